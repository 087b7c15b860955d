"""`FiniteProcess`: a process given as a table of paths (Novosyolov, sections 2.6 and 2.7)."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import Number, Precision, exact, integer
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration.finite.outcomes import are_equal, at_precision, outcome_weights, ratio
from toricrisk.migration.frames import labels, table_html
from toricrisk.migration.matrices.cells import MAX_STATES
from toricrisk.migration.matrices.chain import Chain
from toricrisk.migration.matrices.matrix import MigrationMatrix, from_chain
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    import pandas as pd

Path = tuple[Hashable, ...]
MAX_COMPARISONS = 20_000_000


@dataclass(frozen=True)
class Counterexample:
    """P(event | given) is `probability`, where the property asks for `expected`, which is P(event | rather_than).

    Each event maps a time to a state, or a pair of times to the increment between them.
    """

    event: dict[Any, Any]
    given: dict[Any, Any]
    probability: sympy.Expr
    rather_than: dict[Any, Any]
    expected: sympy.Expr

    def __str__(self) -> str:
        def text(event: dict[Any, Any]) -> str:
            return ", ".join(
                f"X_{t[1]} - X_{t[0]} = {x}" if isinstance(t, tuple) else f"X_{t} = {x}"
                for t, x in event.items()
            )

        other = f" | {text(self.rather_than)}" if self.rather_than else ""
        event = text(self.event)
        return (
            f"P({event} | {text(self.given)}) = {self.probability}, but P({event}{other}) = {self.expected}"
        )


@dataclass(frozen=True)
class Check:
    """The outcome of a test: true if the property holds, else false with a `counterexample`."""

    counterexample: Counterexample | None = None

    def __bool__(self) -> bool:
        return self.counterexample is None

    def __repr__(self) -> str:
        return "<holds>" if self else f"<fails: {self.counterexample}>"


@dataclass(frozen=True, init=False, repr=False)
class FiniteProcess(Traced):
    """A process with finitely many paths, each a sequence of states at times 0, 1, 2, ...

    Parameters
    ----------
    paths : rows of states
        A list, an array or a DataFrame.
    probabilities : list of numbers or symbols, optional
        One for each path. Without them, the paths are equally likely.

    Examples
    --------
    >>> FiniteProcess([[2, 3, 4, 2], [2, 2, 4, 3], [2, 1, 2, 0]], ["1/4", "1/2", "1/4"]).check_markov()
    <fails: P(X_3 = 2 | X_0 = 2, X_1 = 3, X_2 = 4) = 1, but P(X_3 = 2 | X_2 = 4) = 1/3>
    """

    paths: tuple[Path, ...]
    probabilities: tuple[sympy.Expr, ...]

    def __init__(self, paths: Any, probabilities: Iterable[Number] | None = None) -> None:
        rows = path_rows(paths)
        for i, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"Path {i} has {len(row)} states, but path 1 has {len(rows[0])}. Repeat a last state to fill one."
                )
            if any(state is None or state != state for state in row):
                raise InputError(f"Path {i} has a missing state. Fill it, or drop the path.")
        given = [sympy.Rational(1, len(rows))] * len(rows) if probabilities is None else probabilities
        vars(self).update(paths=rows, probabilities=tuple(outcome_weights(given, len(rows), "path")))

    def __repr__(self) -> str:
        return f"<FiniteProcess: {len(self.paths):,} paths over times 0 to {self.horizon}>"

    def _repr_html_(self) -> str | None:
        return table_html(self.to_frame, repr(self), len(self.paths))

    @property
    def horizon(self) -> int:
        """The last time."""
        return len(self.paths[0]) - 1

    def _law(self, quantity: Callable[[Path], Any]) -> dict[Any, sympy.Expr]:
        """Return the probability of each possible value of a function of the path."""
        terms = defaultdict(list)
        for path, weight in zip(self.paths, self.probabilities, strict=True):
            if weight != 0:
                terms[quantity(path)].append(weight)
        return {value: sympy.Add(*weights) for value, weights in terms.items()}

    def to_frame(self, *, precision: Precision | None = None) -> "pd.DataFrame":
        """Return the paths, with their probabilities in the last column."""
        import pandas as pd

        return pd.DataFrame(list(self.paths)).assign(probability=at_precision(self.probabilities, precision))

    def law(self, time: Number, *, precision: Precision | None = None) -> "pd.Series":
        """Return the probability of each possible state at this time."""
        import pandas as pd

        t = integer(time, "time", 0, self.horizon)
        law = self._law(lambda path: path[t])
        return pd.Series(
            at_precision(law.values(), precision), labels(list(law), "state"), name="probability"
        )

    def probability(
        self,
        event: Mapping[int, Any],
        given: Mapping[int, Any] | None = None,
        *,
        precision: Precision | None = None,
    ) -> Any:
        """Return P(event | given). Each maps times to states, like ``{1: 3, 2: 4}``."""

        def chance(*events: Any) -> sympy.Expr:
            if not all(isinstance(one, Mapping) for one in events):
                raise InputError("An event maps times to states, like {1: 3, 2: 4}.")
            wanted = [(integer(t, "time", 0, self.horizon), x) for one in events for t, x in one.items()]
            return self._law(lambda path: all(path[t] == x for t, x in wanted)).get(True, sympy.S.Zero)

        given = {} if given is None else given
        return at_precision([ratio(chance(event, given), chance(given), given)], precision).tolist()[0]

    def _steps(self, memory: int | None = None) -> Iterator[tuple[int, Path, Hashable, sympy.Expr]]:
        """Yield each time, remembered history, next state and its conditional probability."""
        for t in range(self.horizon + 1):
            first = 0 if memory is None else max(t - memory, 0)
            before, after = (self._law(itemgetter(slice(first, stop))) for stop in (t, t + 1))
            for stretch, weight in after.items():
                yield t, stretch[:-1], stretch[-1], ratio(weight, before[stretch[:-1]])

    def conditional_laws(
        self, *, memory: Number = None, precision: Precision | None = None
    ) -> "pd.DataFrame":
        """Return (17) and (18): each positive P(state at a time | history), of the last `memory` states if given."""
        import pandas as pd

        steps = self._steps(None if memory is None else integer(memory, "memory"))
        frame = pd.DataFrame(steps, columns=["time", "history", "state", "probability"])
        return frame.assign(probability=at_precision(frame["probability"], precision))

    def check_markov(self) -> Check:
        """Test (19) exactly. With symbols, it must hold whatever their values."""
        short = {(t, history, state): chance for t, history, state, chance in self._steps(1)}
        for t, history, state, chance in self._steps():
            if not are_equal(chance, expected := short[t, history[-1:], state]):
                return Check(
                    Counterexample(
                        {t: state}, dict(enumerate(history)), chance, {t - 1: history[-1]}, expected
                    )
                )
        return Check()

    def check_independent_increments(self, *, mutual: bool = False) -> Check:
        """Test definition 2.6 exactly: X_t - X_s and X_u - X_t are independent whenever s < t < u.

        With `mutual`, test the stronger and more usual property, that all one-period increments are.
        """
        times = range(self.horizon + 1)
        if len(self.paths) * len(times) ** (2 if mutual else 3) > MAX_COMPARISONS:
            raise LimitError(
                f"This test is limited to {MAX_COMPARISONS:,} comparisons. Use fewer paths or times."
            )
        number = {x: exact(x, "For increments, a state") for path in self.paths for x in path}

        def increments(spans: list[tuple[int, int]], path: Path) -> tuple[sympy.Expr, ...]:
            return tuple(number[path[b]] - number[path[a]] for a, b in spans)

        if mutual:
            cases = [([(k, k + 1) for k in range(t)], (t, t + 1)) for t in times[1:-1]]
        else:
            cases = [([(s, t)], (t, u)) for s, t, u in itertools.combinations(times, 3)]
        for earlier, later in cases:
            spans = [*earlier, later]
            joint = self._law(partial(increments, spans))
            past: dict[Any, Any] = defaultdict(int)
            future: dict[Any, Any] = defaultdict(int)
            for changes, weight in joint.items():
                past[changes[:-1]] += weight
                future[changes[-1]] += weight
            for changes, weight in joint.items():
                chance, expected = ratio(weight, past[changes[:-1]]), future[changes[-1]]
                if not are_equal(chance, expected):
                    given = dict(zip(earlier, changes[:-1], strict=True))
                    return Check(Counterexample({later: changes[-1]}, given, chance, {}, expected))
        return Check()

    def on_histories(self) -> "FiniteProcess":
        """Return the Markov process of section 2.7, whose state is the whole path so far."""
        return FiniteProcess(
            [[path[: t + 1] for t in range(len(path))] for path in self.paths], self.probabilities
        )

    def history_matrix(self) -> MigrationMatrix:
        """Return the transition probabilities (20) between histories. A whole path absorbs."""
        steps = list(self._steps())
        places = {(*history, state): i for i, (_, history, state, _) in enumerate(steps)}
        if len(places) > MAX_STATES:
            raise LimitError(f"There are {len(places):,} histories; a matrix may have {MAX_STATES:,} states.")
        entries = np.full((len(places),) * 2, sympy.S.Zero, dtype=object)
        for i, (t, history, _, chance) in enumerate(steps):
            if history:
                entries[places[history], i] = chance
            if t == self.horizon:
                entries[i, i] = sympy.S.One
        return from_chain(Chain.given(entries), tuple(places), None)


def path_rows(paths: Any) -> tuple[Path, ...]:
    """Return a table of paths as tuples of plain states."""
    from toricrisk.tables.timeline import timeline_of  # pandas is slow to load

    if (
        hasattr(paths, "columns")
        and (dates := timeline_of(paths.T.iloc[:, :0])) is not None
        and dates.is_calendar
    ):
        dates.take(dates.order).require_even("the columns of paths")
        paths = paths.iloc[:, dates.order]
    source = paths.to_numpy(dtype=object) if hasattr(paths, "to_numpy") else paths
    try:
        rows = tuple(
            tuple(x.item() if isinstance(x, np.generic) else x for x in row)
            for row in (source.values() if isinstance(source, Mapping) else source)
        )
        hash(rows)
    except TypeError:
        raise InputError(f"paths is {shown(paths)}; give rows of states, like [[2, 3], [2, 1]].") from None
    if not rows or not rows[0] or isinstance(paths, str):
        raise InputError(f"paths is {shown(paths)}; give at least one row of states.")
    return rows
