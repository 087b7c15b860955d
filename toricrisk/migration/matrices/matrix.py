"""`MigrationMatrix`: one period's probabilities of moving between rating states."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    choice,
    evaluate,
    integer,
    non_negative,
    resolve_precision,
)
from toricrisk.distribution import Distribution
from toricrisk.distribution.law import elementwise, is_array
from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.migration import plots
from toricrisk.migration.arguments import broadcast, duration
from toricrisk.migration.frames import labels, square_frame, table_html
from toricrisk.migration.matrices import curves, spectral
from toricrisk.migration.matrices.chain import Chain, at_most_one
from toricrisk.migration.matrices.counts import Cohorts, checked_counts
from toricrisk.migration.matrices.embedding import REPAIRS, WITHOUT_LOGARITHM, Embedding, Rates
from toricrisk.migration.matrices.generator import RateTable
from toricrisk.migration.matrices.layout import Layout
from toricrisk.migration.matrices.passage import PassageLaw
from toricrisk.migration.states import position_of
from toricrisk.tables.reading import Reading
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MAX_CURVE_ENTRIES = 10_000_000


class Generator(RateTable):
    """A valid generator Q, whose exponential exp(t Q) is the migration matrix of t periods."""

    def matrix(self, periods: Number = 1) -> "MigrationMatrix":
        """Return exp(periods Q)."""
        t = non_negative(periods, "periods")
        repaired = (self,) if self.repair else ()
        return from_chain(
            self._rates.chain(t), self.states, self.default, self.precision, repaired, self._rates.over(t)
        )


class CohortFit(Cohorts):
    """The share of those who start a period in one state that end it in another."""

    def matrix(self, *, no_data: str | None = None) -> "MigrationMatrix":
        """Return the estimated matrix. A grade without data is refused, unless `no_data` is "stay"."""
        self._require_data(no_data)
        return from_chain(Chain.given(evaluate(self._values, "exact")), self.states, self.default)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class MigrationMatrix(Traced):
    """One period's probabilities of moving from the state of each row to the state of each column.

    Parameters
    ----------
    probabilities : rows of numbers or symbols, DataFrame, or mapping of mappings
        They may be in percent, lack the row of default, and have a 'not rated' column.
    states : list, optional
        The names, best grade first. Without them, a DataFrame's labels or 0, 1, 2, ...
    default : state or False, optional
        Without it, the state called D or Default, or else a last state that alone absorbs.
    normalize : bool or "diagonal"
        Rows that miss 1 by their rounding are rescaled with a warning, and others are refused.
        True rescales every row; "diagonal" lets the diagonal take up the difference.
    withdrawn : "proportional", "non-default", "downgrade", "stay" or "keep", optional
        Where the share of a 'not rated' column goes. Without it, the first, with a warning.

    Attributes
    ----------
    reading : Reading or None
        For a matrix from a file, what became of each row and column.

    Examples
    --------
    >>> matrix = MigrationMatrix([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]], states=["A", "B", "D"])
    >>> matrix.default_probability("A", horizon=2, precision="exact")
    23/500
    """

    states: tuple[Hashable, ...]
    default: Hashable | None
    precision: Precision | None
    _chain: Chain
    _repaired: tuple[Generator, ...]
    _rates: Rates | None
    reading: Reading | None = None

    def __init__(
        self,
        probabilities: Any,
        states: Iterable[Hashable] | None = None,
        *,
        default: Hashable | None = None,
        normalize: bool | str = False,
        withdrawn: str | None = None,
    ) -> None:
        vars(self).update(
            vars(matrix_of(Layout.of(probabilities, states).settle(default, normalize, withdrawn)))
        )

    @staticmethod
    def from_generator(
        rates: Any, states: Iterable[Hashable] | None = None, *, default: Hashable | None = None
    ) -> "MigrationMatrix":
        """Return exp(Q) for a square table of rates whose rows sum to 0."""
        layout = Layout.of_rates(rates, states, default)
        return Generator(Rates.given(layout.values), layout.states, layout.default).matrix()

    @staticmethod
    def fit(
        counts: Any,
        states: Iterable[Hashable] | None = None,
        *,
        default: Hashable | None = None,
        withdrawn: str | None = None,
    ) -> "CohortFit":
        """Estimate a matrix, with confidence intervals, from the number of moves between each pair of states."""
        return CohortFit(
            *checked_counts(Layout.of(counts, states, "The table of counts"), default, withdrawn)
        )

    def stored(self) -> dict[str, Any] | None:
        """Return arguments that give this matrix, unless it holds more than its entries."""
        default = False if self.default is None else self.default
        is_plain = self.precision is None and self._rates is None and not self._repaired
        return (
            {"probabilities": self.entries.tolist(), "states": self.states, "default": default}
            if is_plain
            else None
        )

    @classmethod
    def restored(cls, **arguments: Any) -> "MigrationMatrix":
        return cls(**arguments, withdrawn="keep")

    def __repr__(self) -> str:
        repair = f", repair={self.repair!r}" if self._repaired else ""
        return f"<MigrationMatrix on {listed(self.states)}{repair}>"

    def _repr_html_(self) -> str | None:
        return table_html(self.to_frame, repr(self), len(self.states))

    def _resolve(self, precision: Precision | None, *more: Any) -> Precision:
        chosen = self.precision if precision is None else precision
        return resolve_precision(chosen, [*self._chain.symbols, *more])

    def _inherited(self, precision: Precision | None, *more: Any) -> Precision | None:
        return self.precision if precision is None else self._resolve(precision, *more)

    @property
    def entries(self) -> sympy.ImmutableMatrix:
        """The exact probabilities."""
        return sympy.ImmutableMatrix(evaluate(self._chain.values, "exact").tolist())

    def to_numpy(self, *, precision: Precision | None = None) -> np.ndarray:
        """Return the probabilities as an array."""
        return np.array(evaluate(self._chain.values, self._resolve(precision)))

    def to_frame(self, *, precision: Precision | None = None, numeric: bool = False) -> "pd.DataFrame":
        """Return the probabilities as a table; `numeric` turns them into floats."""
        return square_frame(self.to_numpy(precision="float64" if numeric else precision), self.states)

    def _aligned(self, matrices: Iterable["MigrationMatrix"]) -> list["MigrationMatrix"]:
        items = _matrices(matrices)
        for item in items:
            if (item.states, item.default) != (self.states, self.default):
                raise InputError(
                    f"One matrix is on {listed(self.states, 24)} with default {shown(self.default)}, and another "
                    f"on {listed(item.states, 24)} with default {shown(item.default)}. Give them the same "
                    "states in the same order."
                )
        return items

    @staticmethod
    def product(matrices: Iterable["MigrationMatrix"]) -> "MigrationMatrix":
        """Return the matrix of these periods in turn, the earliest first. ``a @ b`` does it for two."""
        if not (items := _matrices(matrices)):
            raise InputError("A product needs at least one matrix.")
        first = items[0]
        chain = Chain.product([(item._chain, 1) for item in first._aligned(items)])
        precisions = {item.precision for item in items} - {None}
        repaired = tuple(dict.fromkeys(generator for item in items for generator in item._repaired))
        precision = precisions.pop() if len(precisions) == 1 else None
        return from_chain(chain, first.states, first.default, precision, repaired)

    def __matmul__(self, later: "MigrationMatrix") -> "MigrationMatrix":
        return self.product([self, later]) if isinstance(later, MigrationMatrix) else NotImplemented

    def power(
        self, periods: Number, *, repair: str | None = None, precision: Precision | None = None
    ) -> "MigrationMatrix":
        """Return the matrix of this many periods, which may be a fraction or a symbol.

        A fractional power that is no valid matrix is replaced by P^n exp(f Q), for the whole part n,
        the fraction f and the repaired `generator` Q. Its `repair` and `error` then say so.
        """
        t = non_negative(periods, "periods")
        precision, repaired = self._inherited(precision, t), self._repaired
        repair = repair if repair is None else choice(repair, "repair", REPAIRS)
        if self._rates is not None:
            return from_chain(
                self._rates.chain(t), self.states, self.default, precision, repaired, self._rates.over(t)
            )
        chain: Chain | None
        if t.is_Integer:
            chain = Chain.product([(self._chain, int(t))])
        elif t.free_symbols:
            chain = Chain(
                partial(_closed_power, self._chain, t),
                self._chain.reach,
                self._chain.symbols | t.free_symbols,
            )
        else:
            chain = self._embedding.principal_power(t)
        if chain is None:
            generator, whole = self.generator(repair=repair, precision=precision), int(sympy.floor(t))
            chain = Chain.product([(self._chain, whole), (generator.matrix(t - whole)._chain, 1)])
            repaired = (*repaired, generator)
        return from_chain(chain, self.states, self.default, precision, repaired)

    @property
    def repair(self) -> str | None:
        """The repair on which this matrix rests, if it comes from an invalid fractional power."""
        return ", ".join(dict.fromkeys(str(generator.repair) for generator in self._repaired)) or None

    @property
    def error(self) -> Value:
        """The sum of abs(P - exp Q) for that repair, and 0 without one. For an n-th root R, exp Q is R^n."""
        return evaluate(
            lambda K: sum((generator.distance(K) for generator in self._repaired), K.number(0)),
            self._resolve(None),
        )

    @cached_property
    def _embedding(self) -> Embedding:
        return Embedding(self._chain, self.states)

    def logarithm(self, *, precision: Precision | None = None) -> "pd.DataFrame":
        """Return the principal logarithm as it is, with any negative rates."""
        return square_frame(evaluate(self._embedding.logarithm, self._resolve(precision)), self.states)

    def generator(self, *, repair: str | None = None, precision: Precision | None = None) -> Generator:
        """Return a valid generator, with a verdict on embeddability and the error of any repair.

        `repair` is "diagonal", "weighted", "proportional", "nearest", "single-move" or "linear". Without it,
        one is used only if needed, with a warning.
        """
        repair = repair if repair is None else choice(repair, "repair", REPAIRS)
        precision = self._inherited(precision)
        if self._rates is not None and repair not in WITHOUT_LOGARITHM:
            return Generator(self._rates, self.states, self.default, precision)
        embedding = self._embedding
        used, (embeddable, verdict) = embedding.choose(repair), embedding.verdict
        rates = embedding.rates(used)
        if used != repair and used is not None:
            warn(
                f"The matrix has no valid generator as its logarithm, so the repair {used!r} was used. See its "
                f"`error`, or name one with repair=: {listed(REPAIRS)}."
            )
        places: Any = np.argwhere(embedding.signs < 0) if embedding.has_logarithm else []
        negative = tuple((self.states[i], self.states[j]) for i, j in places)
        return Generator(
            rates, self.states, self.default, precision, embeddable, verdict, used, negative, self._chain
        )

    def default_probability(
        self,
        state: Hashable,
        horizon: Number = None,
        *,
        repair: str | None = None,
        precision: Precision | None = None,
    ) -> Value:
        """Return the probability of default within `horizon` periods, or ever. Both arguments may be lists."""
        default, is_one = default_position(self), isinstance(state, str | tuple) or not is_array(state)
        starts = position_of(state, self.states) if is_one else [position_of(x, self.states) for x in state]  # type: ignore[attr-defined]
        broadcast(starts, horizon, "state")

        def within(start: int, horizon: Number) -> Value:
            t = duration(horizon)
            if t is None:
                return evaluate(
                    lambda K: self._chain.hitting(K, [default])[start, 0], self._resolve(precision)
                )
            chain, steps = (self._chain, int(t)) if t.is_Integer else (self.power(t, repair=repair)._chain, 1)

            def kernel(K: Arithmetic) -> Scalar:
                law = K.zeros((1, chain.size))
                law[0, start] = K.number(1)
                return at_most_one(chain.forward(K, law, steps)[0, default])

            return evaluate(kernel, self._resolve(precision, t))

        return elementwise(within, starts, horizon)

    def default_curve(
        self,
        horizon: Number,
        *,
        kind: str = "cumulative",
        first: Iterable["MigrationMatrix"] = (),
        precision: Precision | None = None,
    ) -> "pd.DataFrame":
        """Return a table of periods 1 to `horizon` by starting state.

        `kind` is "cumulative", "marginal" (default in just that period), "conditional" (the same, for those
        who start the period; NaN if nobody does) or "survival". The matrices `first` rule the first periods.
        """
        import pandas as pd

        count, default = integer(horizon, "horizon", 1), default_position(self)
        choice(kind, "kind", curves.KINDS)
        if count * max(len(self.states), 10) ** 2 > MAX_CURVE_ENTRIES:
            raise LimitError(f"A curve of {shown(count)} periods is past the limit. Use default_probability.")
        periods = ([item._chain for item in self._aligned(first)] + [self._chain] * count)[:count]
        precision = self._resolve(precision, *(symbol for chain in set(periods) for symbol in chain.symbols))
        if precision == "exact":
            for chain in set(periods):
                chain.check_cost(EXACT, periods.count(chain), count)
        values = evaluate(partial(curves.default_curve, periods, default, kind), precision)
        if kind == "conditional":
            values[~curves.can_start(periods, default)] = np.nan
        grades = labels([state for state in self.states if state != self.default], "from")
        return pd.DataFrame(values, pd.RangeIndex(1, count + 1, name="period"), grades)

    def _absorbing(self) -> list[int]:
        if not self._chain.absorbing.any():
            raise InputError(f"None of {listed(self.states)} absorbs: each can be left.")
        return np.flatnonzero(self._chain.absorbing).tolist()

    def absorption_probabilities(self, *, precision: Precision | None = None) -> "pd.DataFrame":
        """Return the probability of ending in each absorbing state, from each state."""
        import pandas as pd

        ends = self._absorbing()
        values = evaluate(lambda K: self._chain.hitting(K, ends), self._resolve(precision))
        return pd.DataFrame(values, labels(self.states, "from"), labels([self.states[i] for i in ends], "to"))

    def absorption_times(self, *, precision: Precision | None = None) -> "pd.Series":
        """Return the mean number of periods until an absorbing state; infinity where none may ever come."""
        import pandas as pd

        chain, precision = self._chain, self._resolve(precision)
        is_certain = chain.is_certain(self._absorbing())
        inside = is_certain & ~chain.absorbing
        times = evaluate(lambda K: chain.until_exit(K, inside, K.ones((chain.size, 1)))[:, 0], precision)
        times[~is_certain] = np.inf if precision == "float64" else sympy.oo
        return pd.Series(times, labels(self.states, "from"), name="mean periods")

    def time_to_default(self, state: Hashable, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the period of default, given that default comes at all."""
        start, default = position_of(state, self.states), default_position(self)
        if not self._chain.leads_to([default])[start]:
            problem = "is default itself" if start == default else "never leads to default"
            raise InputError(f"{shown(state)} {problem}, so it has no time to default.")
        law = PassageLaw(self._chain, start, [default])
        return Distribution(law, self._resolve(precision), quantity="time to default")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the matrix as a heat map, and return the Matplotlib axes."""
        return plots.heat_map(self.to_frame(numeric=True), ax)

    def plot_default_curve(
        self, horizon: Number, *, kind: str = "cumulative", log: bool = True, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `default_curve`, and return the Matplotlib axes."""
        frame = self.default_curve(horizon, kind=kind, precision="float64")
        return plots.curves(
            frame, "survival probability" if kind == "survival" else f"{kind} PD", ax, log=log
        )


def from_chain(
    chain: Chain,
    states: tuple[Hashable, ...],
    default: Hashable | None,
    precision: Precision | None = None,
    repaired: tuple[Generator, ...] = (),
    rates: Rates | None = None,
) -> MigrationMatrix:
    """Return the matrix of probabilities that need no checking."""
    matrix = object.__new__(MigrationMatrix)
    vars(matrix).update(
        states=states, default=default, precision=precision, _chain=chain, _repaired=repaired, _rates=rates
    )
    return matrix


def default_position(matrix: MigrationMatrix) -> int:
    if matrix.default is None:
        raise InputError(f"None of {listed(matrix.states)} is known to be default. Name it with default=.")
    return matrix.states.index(matrix.default)


def matrix_of(layout: Layout) -> MigrationMatrix:
    """Return the matrix of a settled table, and warn of what settling changed."""
    layout.announce()
    return from_chain(Chain.given(layout.values), layout.states, layout.default)


def chain_of(matrix: MigrationMatrix) -> Chain:
    """Return a matrix's probabilities in the form that kernels of any arithmetic use."""
    return matrix._chain


def with_chain(matrix: MigrationMatrix, chain: Chain) -> MigrationMatrix:
    """Return a matrix with the same states and precision, and other probabilities."""
    return from_chain(chain, matrix.states, matrix.default, matrix.precision)


def _matrices(matrices: Any) -> list[MigrationMatrix]:
    source = matrices.values() if isinstance(matrices, Mapping) else matrices
    items = list(source) if isinstance(source, Iterable) else [source]
    for item in items:
        if not isinstance(item, MigrationMatrix):
            raise InputError(f"Expected a MigrationMatrix, but got {type(item).__name__}.")
    return items


def _closed_power(chain: Chain, periods: sympy.Expr, K: Arithmetic) -> np.ndarray:
    return spectral.matrix_function(chain.values(K), "power", periods)
