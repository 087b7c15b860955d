"""What a model is conditioned on."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed

Fixed = tuple[tuple[int, int], ...]
"""An event: sorted pairs of an obligor's position and its state, 1 for default."""


@dataclass(frozen=True)
class Evidence:
    named: Fixed = ()
    factors: tuple[tuple[int, Fraction], ...] = ()
    """Pairs of a factor's position and the level at which it stands, counted toward its bad side."""

    def __bool__(self) -> bool:
        return bool(self.named or self.factors)

    def rows(self, state: int) -> np.ndarray:
        return np.array([row for row, own in self.named if own == state], dtype=np.intp)

    def also(self, event: Iterable[tuple[int, int]]) -> "Evidence | None":
        """Add an event; None if it contradicts this one."""
        named = joined(self.named, event)
        return None if named is None else replace(self, named=named)


def joined(given: Fixed, event: Iterable[tuple[int, int]]) -> Fixed | None:
    pairs = {*given, *event}
    return tuple(sorted(pairs)) if len(dict(pairs)) == len(pairs) else None


def named_event(
    defaulted: Any, survived: Any, names: Any, position: Callable[[Hashable], int]
) -> list[tuple[int, int]]:
    """Read one name or several for each state. `names` are all that there are."""
    event = []
    for state, argument, given in ((1, "defaulted", defaulted), (0, "survived", survived)):
        is_one = isinstance(given, Hashable) and given != () and given in names
        chosen = list(given) if is_array(given) and not is_one else [given]
        # True equals 1, so a mask would silently name the obligors 0 and 1.
        is_mask = any(isinstance(x, bool | np.bool_) for x in chosen) and not any(
            isinstance(x, bool | np.bool_) for x in names
        )
        if is_mask or isinstance(given, Mapping):
            raise InputError(f"{argument} takes the names of firms, one or a list, not a mask or a mapping.")
        event += [(position(name), state) for name in chosen]
    return event


def fates(named: Fixed, names: Sequence[Hashable]) -> str:
    """Describe an event, for a repr."""
    return "".join(
        f", given that {listed(own, 3)} {word}"
        for state, word in ((1, "defaulted"), (0, "survived"))
        if (own := [names[row] for row, value in named if value == state])
    )


def impossible(is_contradiction: bool) -> InputError:
    reason = "names a firm both as defaulted and as surviving" if is_contradiction else "has probability 0"
    return InputError(f"Nothing can be conditioned on this event: it {reason}.")
