"""`RatingWalk`: a borrower who rises or falls by one grade at a time (Novosyolov, sections 3 and 4)."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from sympy import Expr

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    choice,
    evaluate,
    integer,
    non_negative,
    probability,
    resolve_precision,
)
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.law import as_array, elementwise, is_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration import plots
from toricrisk.migration.arguments import broadcast, is_endless, whole
from toricrisk.migration.matrices.matrix import MigrationMatrix, from_chain
from toricrisk.migration.matrices.passage import PassageLaw
from toricrisk.migration.walks import equations as walk_equations
from toricrisk.migration.walks import formulas as walk_formulas
from toricrisk.migration.walks import horizon as walk_horizon
from toricrisk.migration.walks import laws as walk_laws
from toricrisk.migration.walks.chain import WalkChain
from toricrisk.migration.walks.steps import Steps
from toricrisk.tracing import Traced, with_recorded_fields

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_PLOTTED_GRADES = 200


@with_recorded_fields
@dataclass(frozen=True, repr=False)
class RatingWalk(Traced):
    """A walk on grades 0 (default) to `top`.

    Parameters
    ----------
    up, down : number or symbol
        The probabilities p and q of rising and of falling one grade in a period.
    top : whole number, symbol or None
        The best grade, m. None (or infinity) leaves the scale without a ceiling.
    top_absorbs : bool
        If false, the top grade falls with probability `down`, as in exercise 10.

    Examples
    --------
    >>> walk = RatingWalk(up="0.5", down="0.3", top=10)
    >>> walk.default_probability(5, precision="exact")
    243/3368
    >>> walk.default_probability(1, horizon=10, precision=12)
    0.530995557600
    """

    up: Expr
    down: Expr
    top: Expr | None
    _: KW_ONLY
    top_absorbs: bool = True

    def __post_init__(self) -> None:
        up, down = probability(self.up, "up"), probability(self.down, "down")
        if (1 - up - down).is_negative:
            raise InputError(
                f"up is {shown(self.up)} and down is {shown(self.down)}, which add up to more than 1. Lower one."
            )
        if not isinstance(self.top_absorbs, bool | np.bool_):
            raise InputError(f"top_absorbs is {shown(self.top_absorbs)}; give True or False.")
        vars(self).update(up=up, down=down, top=None if is_endless(self.top) else whole(self.top, "top", 1))

    @classmethod
    def two_grade(cls, pd: Number) -> "RatingWalk":
        """Return the model of section 3: grade 1 defaults with probability `pd` in each period."""
        return cls(0, probability(pd, "pd"), 1, top_absorbs=False)

    def __repr__(self) -> str:
        falls = "" if self.top_absorbs else ", top_absorbs=False"
        return f"RatingWalk(up={self.up}, down={self.down}, top={self.top}{falls})"

    def _repr_latex_(self) -> str:
        return "$" + r",\quad ".join(map(sympy.latex, self.equations())) + "$"

    def _resolve(self, precision: Precision | None, *more: Any) -> Precision:
        return resolve_precision(precision, [self.up, self.down, self.top, *more])

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self.up, self.down, self.top, self.top_absorbs)

    def equations(self, kind: str = "ever") -> list[sympy.Eq]:
        """Return a difference equation, followed by its conditions at the edges.

        `kind` is "ever" for Q(u), the probability of default; "horizon" for Q(k, u), that of default from
        time k to T; "forward" for P(k, v), that of grade v at time k; or "duration" for `mean_duration`.
        """
        choice(kind, "kind", walk_equations.KINDS)
        return walk_equations.equations(kind, self.up, self.down, self.top, self.top_absorbs)

    def characteristic_equation(self) -> sympy.Eq:
        """Return the equation in lambda whose roots make lambda^u solve the equation for Q(u)."""
        return walk_equations.characteristic_equation(self.up, self.down)

    def general_solution(self) -> sympy.Eq:
        """Return Q(u) with two free constants, before the edges are imposed."""
        return walk_equations.general_solution(self.up, self.down)

    def _ask(
        self, kernel: Callable[..., list[Any]], grade: Number, horizon: Number, precision: Precision | None
    ) -> Any:
        """Run ``kernel(grades, T, K)`` once for each horizon, and shape the answers like the arguments."""
        places, times = broadcast(grade, horizon, "grade")
        grades = [whole(u, "grade", 0, self.top) for u in places.flat]
        groups: dict[Expr | None, list[int]] = {}
        for i, time in enumerate(times.flat):
            groups.setdefault(None if is_endless(time) else whole(time, "horizon"), []).append(i)
        precision = self._resolve(precision, *grades, *groups)
        answers = np.empty(len(grades), dtype=float if precision == "float64" else object)
        for T, rows in groups.items():
            answers[rows] = evaluate(partial(kernel, [grades[i] for i in rows], T), precision)
        return answers.reshape(places.shape) if places.ndim else answers.tolist()[0]

    def _chances(
        self, method: str | None, survives: bool, grades: list[Expr], T: Scalar, K: Arithmetic
    ) -> list[Any]:
        p, q, m = self.up, self.down, self.top
        if T is not None:
            return walk_horizon.within(self._steps, grades, T, method, survives, K)
        if m is None:
            values = [walk_formulas.ever_without_ceiling(K, p, q, u) for u in grades]
        elif not self.top_absorbs:
            values = [walk_formulas.ever_with_falling_top(K, q, u) for u in grades]
        else:
            return [walk_formulas.ever_or_never(K, p, q, u, m, survives) for u in grades]
        return [1 - value for value in values] if survives else values

    def default_probability(
        self,
        grade: Number,
        horizon: Number = None,
        *,
        method: str | None = None,
        precision: Precision | None = None,
    ) -> Any:
        """Return the probability of default within `horizon` periods, or ever.

        The grade and the horizon may be arrays or symbols. `method` is "recursion" or "closed-form" for a
        finite horizon; without it, the quicker one is taken.
        """
        method = method if method is None else choice(method, "method", walk_horizon.METHODS)
        return self._ask(partial(self._chances, method, False), grade, horizon, precision)

    def survival_probability(
        self, grade: Number, horizon: Number = None, *, precision: Precision | None = None
    ) -> Any:
        """Return 1 minus `default_probability`, with its own relative accuracy."""
        return self._ask(partial(self._chances, None, True), grade, horizon, precision)

    def top_probability(
        self, grade: Number, horizon: Number = None, *, precision: Precision | None = None
    ) -> Any:
        """Return the probability of reaching the top grade within `horizon` periods, or ever."""
        if (m := self.top) is None:
            raise InputError("The walk has no top grade to reach. See survival_probability.")
        mirrored = RatingWalk(self.down, self.up, m)
        return self._ask(
            lambda grades, T, K: mirrored._chances(None, False, [m - u for u in grades], T, K),
            grade,
            horizon,
            precision,
        )

    def mean_duration(self, grade: Number, *, precision: Precision | None = None) -> Value:
        """Return the mean number of periods until an absorbing grade; infinity if none need come."""
        p, q, m = self.up, self.down, self.top

        def at(grade: Number) -> Value:
            u = whole(grade, "grade", 0, m)
            chosen = self._resolve(precision, u)
            if u == 0 or (u == m and self.top_absorbs):
                value = sympy.S.Zero
            elif m is None:
                value = sympy.Piecewise(
                    (u / (q - p) if p != q else 0, q > p), (0, sympy.Eq(u, 0)), (sympy.oo, True)
                )
            elif q == 0 and (p == 0 or not self.top_absorbs):
                value = sympy.oo
            else:
                return evaluate(partial(walk_formulas.mean_duration, p, q, u, m, self.top_absorbs), chosen)
            if value is sympy.oo:
                return np.inf if chosen == "float64" else value
            return evaluate(lambda K: K.number(value), chosen)

        return elementwise(at, grade)

    def time_to_default(self, grade: Number, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the period of default, given that default comes at all."""
        u = integer(grade, "grade", 0, self._steps.whole_top)
        if u == 0 or self.down == 0 or (u == self.top and self.top_absorbs):
            raise InputError(
                f"Grade {u} {'is default itself' if u == 0 else 'never defaults'}, so it has no time to default."
            )
        # Given default, swapping p and q changes nothing, and a downward drift makes the condition likelier.
        can_swap = (self.up - self.down).is_positive and (self.top is None or self.top_absorbs)
        walk = replace(self, up=self.down, down=self.up) if can_swap else self
        law = (
            walk_laws.OpenPassageLaw(walk._steps, u)
            if self.top is None
            else PassageLaw(walk._steps.whole_chain, u, [0])
        )
        return Distribution(law, self._resolve(precision), quantity="time to default")

    def grade_law(self, start: Any, horizon: Number, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the grade after `horizon` periods.

        `start` is a grade, a mapping from grades to probabilities, or the probabilities of 0, 1, 2, ...
        """
        law, T = walk_laws.initial_law(start, self._steps.whole_top), integer(horizon, "horizon")
        chain = walk_laws.grade_chain(self._steps, law, T)
        masses = FiniteLaw(partial(walk_laws.grade_masses, chain, law, T), chain.size)
        return Distribution(masses, self._resolve(precision, *law.values()), quantity="grade")

    def grade_probabilities(
        self, start: Any, horizon: Number, *, precision: Precision | None = None
    ) -> "pd.DataFrame":
        """Return the law of the grade at times 0 to `horizon`, a row for each."""
        law, T = walk_laws.initial_law(start, self._steps.whole_top), integer(horizon, "horizon")
        table = partial(walk_laws.grade_table, walk_laws.grade_chain(self._steps, law, T), law, T)
        return _by_time_and_grade(evaluate(table, self._resolve(precision, *law.values())))

    def free_law(self, periods: Number, *, precision: Precision | None = None) -> Distribution:
        """Return the trinomial law (16) of the change of grade, for the walk without default or a top."""
        n = integer(periods, "periods")
        if n > walk_laws.MAX_FREE_PERIODS:
            raise LimitError(f"periods is {shown(periods)}; the limit is {walk_laws.MAX_FREE_PERIODS:,}.")
        law = FiniteLaw(partial(walk_laws.free_masses, self.up, self.down, n), np.arange(-n, n + 1))
        return Distribution(
            law, resolve_precision(precision, [self.up, self.down]), quantity="change of grade"
        )

    def free_probability(
        self, change: Number, periods: Number, *, precision: Precision | None = None
    ) -> Value:
        """Return one probability of `free_law`; the change and the periods may be symbols."""
        y, n = whole(change, "change", None), whole(periods, "periods")
        precision = resolve_precision(precision, [self.up, self.down, y, n])
        if precision == "exact" and (n.free_symbols or y.free_symbols or n <= walk_formulas.WRITTEN_TERMS):
            return evaluate(lambda K: walk_formulas.trinomial(self.up, self.down, n, y), precision)
        return self.free_law(n, precision=precision).pmf(y)

    def _reserves(
        self,
        top: int | None,
        maturity: int,
        exposure: Any,
        lgd: Number,
        interest: Number,
        precision: Precision | None,
    ) -> np.ndarray:
        beyond_reach = top is None or top > maturity + 1
        chain = WalkChain(self.up, self.down, maturity + 1, True) if beyond_reach else self._steps.whole_chain
        walk_laws.check_table(FLOAT64, chain, maturity)
        owed = list(exposure) if is_array(exposure) else [exposure] * maturity
        if len(owed) != maturity:
            raise InputError(
                f"exposure has {len(owed)} values; give one, or one for each of the {maturity} periods."
            )
        share, discount = probability(lgd, "lgd"), 1 / (1 + between(interest, "interest", -1, ends="()"))
        losses = [non_negative(amount, f"exposure in period {k}") * share for k, amount in enumerate(owed, 1)]
        table = partial(walk_laws.reserve_table, chain, losses, discount)
        return evaluate(table, self._resolve(precision, discount, *losses))

    def reserves(
        self,
        maturity: Number,
        *,
        exposure: Any = 1,
        lgd: Number = 1,
        interest: Number = 0,
        precision: Precision | None = None,
    ) -> "pd.DataFrame":
        """Return the expected loss until maturity, for each time and grade; grades too high to default are left out.

        `exposure` is one amount, or what is owed in each period. `interest` discounts by the period.
        """
        T = integer(maturity, "maturity", 1)
        return _by_time_and_grade(
            self._reserves(self._steps.whole_top, T, exposure, lgd, interest, precision)
        )

    def monitor(
        self,
        grades: Iterable[Number],
        maturity: Number,
        *,
        exposure: Any = 1,
        lgd: Number = 1,
        interest: Number = 0,
        precision: Precision | None = None,
    ) -> "pd.DataFrame":
        """Follow a loan whose grades at times 0, 1, 2, ... were seen: its remaining PD and its reserve."""
        import pandas as pd

        T, top = integer(maturity, "maturity", 1), self._steps.whole_top
        path = [integer(u, f"The grade at time {k}", 0, top) for k, u in enumerate(as_array(grades).ravel())]
        if not 0 < len(path) <= T + 1:
            raise InputError(
                f"{len(path)} grades were given; give those at times 0, 1, ... up to the maturity, {T}."
            )
        defaulted = path.index(0) if 0 in path else len(path)
        if any(path[defaulted:]):
            raise InputError(
                f"The loan defaulted at time {defaulted}, so its later grades must be 0 or left out."
            )
        reserves = self._reserves(top, T, exposure, lgd, interest, precision)
        is_exact = reserves.dtype == object and precision is None
        chances = self._reserves(top, T, 1, 1, 0, "exact" if is_exact else precision)
        cells = np.minimum(np.arange(len(path)), defaulted), [min(u, reserves.shape[1] - 1) for u in path]
        columns = {"grade": path, "default_probability": chances[cells], "reserve": reserves[cells]}
        return pd.DataFrame(columns, pd.RangeIndex(len(path), name="time"))

    def matrix(self) -> MigrationMatrix:
        """Return the walk as a `MigrationMatrix` on the states 0 to `top`."""
        chain = self._steps.whole_chain
        return from_chain(chain.dense, tuple(range(chain.size)), 0)

    def plot(self, horizons: Any = None, *, log: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw the probability of default against the grade, for each horizon (Figures 6 and 9)."""
        import pandas as pd

        grades = np.unique(np.linspace(0, self._steps.whole_top or 30, _PLOTTED_GRADES).round().astype(int))
        frame = pd.DataFrame(
            {
                "ever" if is_endless(T) else f"within {T}": self.default_probability(
                    grades, T, precision="float64"
                )
                for T in as_array(horizons).flat
            },
            pd.Index(grades, name="grade"),
        )
        return plots.curves(frame, "probability of default", ax, log=log)

    def plot_surface(self, start: Any, horizon: Number, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the law of the grade through time (Figure 7), on three-dimensional axes."""
        return plots.surface(
            self.grade_probabilities(start, integer(horizon, "horizon", 1), precision="float64"), ax
        )


def _by_time_and_grade(table: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(table).rename_axis(index="time", columns="grade")
