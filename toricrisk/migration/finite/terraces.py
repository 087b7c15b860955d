"""`Terraces`: the 2^n parts into which n events cut the outcomes (Novosyolov, sections 2.1 to 2.3)."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from toricrisk.arithmetic import Number, Precision, probability
from toricrisk.distribution.law import is_array
from toricrisk.errors import InfeasibleError, InputError, LimitError, listed, shown
from toricrisk.migration.finite.outcomes import are_equal, at_precision, outcome_weights, ratio
from toricrisk.migration.frames import table_html
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    import pandas as pd

MAX_LISTED_EVENTS = 16


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Terraces(Traced):
    """Named events on a finite space.

    Parameters
    ----------
    events : mapping
        The outcomes that make up each event.
    outcomes : mapping or list
        The probability of each outcome; a plain list of outcomes makes them equally likely.

    Examples
    --------
    >>> die = Terraces({"even": [2, 4, 6], "low": [1, 2]}, range(1, 7))
    >>> die.probability("even", "low", precision="exact"), die.are_independent()
    (1/6, True)
    """

    events: tuple[Hashable, ...]
    _weights: dict[frozenset, sympy.Expr]

    def __init__(self, events: Mapping[Hashable, Iterable[Hashable]], outcomes: Any) -> None:
        if not isinstance(events, Mapping) or not events or not all(map(is_array, events.values())):
            raise InputError("Give events as a mapping from names to lists of outcomes, like {'A': [1, 2]}.")
        if not is_array(outcomes) or not len(
            space := list(outcomes.keys() if hasattr(outcomes, "keys") else outcomes)
        ):
            raise InputError("Give outcomes as a mapping to their probabilities, or as a list.")
        given = outcomes if hasattr(outcomes, "keys") else [sympy.Rational(1, len(space))] * len(space)
        members = {name: set(items) for name, items in events.items()}
        for name, items in members.items():
            if strays := items - set(space):
                raise InputError(
                    f"Event {shown(name)} holds {listed(strays)}, which is not among the outcomes."
                )
        weights: dict[frozenset, sympy.Expr] = defaultdict(int)
        for outcome, weight in zip(space, outcome_weights(given, len(space), "outcome"), strict=True):
            weights[frozenset(name for name in members if outcome in members[name])] += weight
        vars(self).update(events=tuple(members), _weights=dict(weights))

    @classmethod
    def of_pair(cls, first: Number, second: Number, joint: Number) -> "Terraces":
        """Return events "A" and "B" with these probabilities, and `joint` for both."""
        a, b, both = probability(first, "first"), probability(second, "second"), probability(joint, "joint")
        parts = {"both": both, "A only": a - both, "B only": b - both, "neither": 1 - a - b + both}
        if any(part.is_negative for part in parts.values()):
            low, high = _bounds([a, b])
            raise InfeasibleError(f"joint is {shown(joint)}, outside the Frechet bounds [{low}, {high}].")
        return cls({"A": ["both", "A only"], "B": ["both", "B only"]}, parts)

    @staticmethod
    def frechet_bounds(
        probabilities: Iterable[Number], *, union: bool = False, precision: Precision | None = None
    ) -> tuple[Any, Any]:
        """Return the least and the greatest probability that all (or, with `union`, any) of such events happen."""
        values = probabilities.values() if isinstance(probabilities, Mapping) else probabilities
        if not is_array(values) or not (
            chances := [probability(x, f"Probability {i}") for i, x in enumerate(values, 1)]
        ):
            raise InputError("Give a list with the probability of each event.")
        bounds = (sympy.Max(*chances), sympy.Min(1, sympy.Add(*chances))) if union else _bounds(chances)
        low, high = at_precision(bounds, precision).tolist()
        return low, high

    def __repr__(self) -> str:
        return f"<Terraces of {listed(self.events)}>"

    def _repr_html_(self) -> str | None:
        return table_html(self.to_frame, repr(self), 2 ** len(self.events))

    def _named(self, names: Any) -> frozenset:
        is_one = not is_array(names) or (isinstance(names, Hashable) and names in self.events)
        for name in (chosen := [names] if is_one else list(names)):
            if name not in self.events:
                raise InputError(f"There is no event {shown(name)}; the events are {listed(self.events)}.")
        return frozenset(chosen)

    def _chance(self, holds: Callable[[frozenset], Any]) -> sympy.Expr:
        return sympy.Add(*(weight for happened, weight in self._weights.items() if holds(happened)))

    def _subsets(self, names: Collection[Hashable]) -> list[tuple[bool, ...]]:
        if len(names) > MAX_LISTED_EVENTS:
            raise LimitError(
                f"The terraces of {len(names)} events are too many; the limit is {MAX_LISTED_EVENTS}."
            )
        return list(itertools.product([True, False], repeat=len(names)))

    def to_frame(self, *, precision: Precision | None = None) -> "pd.DataFrame":
        """Return the probability of each terrace, indexed by whether each event happens on it."""
        import pandas as pd

        flags = self._subsets(self.events)
        weights = (
            self._weights.get(frozenset(itertools.compress(self.events, row)), sympy.S.Zero) for row in flags
        )
        index = pd.MultiIndex.from_tuples(flags, names=self.events)
        return pd.DataFrame({"probability": at_precision(weights, precision)}, index)

    def probability(
        self, *events: Hashable, without: Any = (), given: Any = (), precision: Precision | None = None
    ) -> Any:
        """Return the probability that all `events` happen and none of `without`, if all of `given` do."""
        wanted, barred, known = self._named(list(events)), self._named(without), self._named(given)
        joint = self._chance(lambda happened: wanted | known <= happened and not barred & happened)
        return at_precision([ratio(joint, self._chance(known.issubset), given)], precision).tolist()[0]

    def union(self, *events: Hashable, precision: Precision | None = None) -> Any:
        """Return the probability that at least one of these events (or of all) happens."""
        return at_precision(
            [self._chance(self._named(list(events or self.events)).intersection)], precision
        ).tolist()[0]

    def are_independent(self, *events: Hashable) -> bool:
        """Say whether these events (or all) are mutually independent; with symbols, for all their values."""
        names = self._named(list(events or self.events))
        single = {name: self._chance(frozenset([name]).issubset) for name in names}
        parts: dict[frozenset, sympy.Expr] = defaultdict(int)
        for happened, weight in self._weights.items():
            parts[happened & names] += weight
        # If the terraces that occur have the product law, it leaves nothing for the others.
        return all(
            are_equal(weight, sympy.Mul(*(x if name in happened else 1 - x for name, x in single.items())))
            for happened, weight in parts.items()
        )


def _bounds(chances: list[sympy.Expr]) -> tuple[sympy.Expr, sympy.Expr]:
    return sympy.Max(0, sympy.Add(*chances) - len(chances) + 1), sympy.Min(*chances)
