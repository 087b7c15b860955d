"""`Distribution`: a computed law on a grid, read at the precision of the call that made it."""

from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
)
from toricrisk.arithmetic.enclosure import SPARE_BITS
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.arithmetic.vectors import objects
from toricrisk.distribution.grid import float_points, floor, floors, infinite_sign, integer_array, position
from toricrisk.distribution.integer_laws import IntegerLaw
from toricrisk.distribution.law import Law, as_array, elementwise, exact_level, is_array
from toricrisk.distribution.quantile import FLOAT64_TAIL, quantile
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.plotting import plot_tail

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# Tables and plots of a law without a last point stop once this little is left.
_SHOWN_LEVEL = 1 - Fraction(1, 10**6)
_EXACT_ROWS = 10
MAX_ROWS = 10_000_000
_PLOTTED_POINTS = 4000


class Distribution(Law):
    """The discrete law of a number of defaults or a loss, as a model's `defaults()` or `losses()` gives it.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    unit : fractions.Fraction
        Every possible value is a whole multiple of this.
    """

    def __init__(
        self,
        law: IntegerLaw,
        precision: Precision,
        *,
        unit: Fraction = Fraction(1),
        quantity: str = "loss",
        spare_bits: int = SPARE_BITS,
    ) -> None:
        self._law, self._spare_bits = law, spare_bits
        self.precision, self.unit, self.quantity = precision, unit, quantity

    def __repr__(self) -> str:
        size = "unbounded" if self._law.size is None else f"{self._law.size:,} points"
        return f"<Distribution of {self.quantity}: {size}, precision={self.precision!r}>"

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Value:
        return evaluate(kernel, self.precision, spare_bits=self._spare_bits)

    def _look_up(self, table: Callable[..., np.ndarray], x: Number, limits: tuple[int, int]) -> Value:
        """Read `table` at floor(x / unit); `limits` are its values at minus and plus infinity."""
        places = as_array(x)
        flat = places.ravel()
        ends = np.zeros(len(flat), int) if flat.dtype.kind in "iu" else np.array([*map(infinite_sign, flat)])
        asked = np.flatnonzero(ends == 0)
        k, on_grid = floors(
            flat[asked] if flat.dtype.kind in "iuf" else objects(map(self._in_currency, flat[asked])),
            self.unit,
        )
        if table == self._law.mass:
            k, asked = k[on_grid], asked[on_grid]

        def kernel(K: Arithmetic) -> np.ndarray:
            values = K.zeros(len(flat))
            values[ends < 0], values[ends > 0] = K.number(limits[0]), K.number(limits[1])
            if len(k):
                values[asked] = table(K, k)
            return values.reshape(places.shape) if is_array(x) else values[0]

        return self._evaluate(kernel)

    def pmf(self, x: Number) -> Any:
        """Return P(L = x)."""
        return self._look_up(self._law.mass, x, (0, 0))

    def cdf(self, x: Number) -> Any:
        return self._look_up(self._law.at_most, x, (0, 1))

    def sf(self, x: Number) -> Any:
        return self._look_up(self._law.above, x, (1, 0))

    def mean(self) -> Value:
        return self._evaluate(lambda K: K.number(self.unit) * self._law.mean(K))

    def var(self) -> Value:
        return self._evaluate(lambda K: K.number(self.unit**2) * self._law.variance(K))

    def std(self) -> Value:
        return self._evaluate(lambda K: K.number(self.unit) * K.sqrt(self._law.variance(K)))

    def _quantile(self, level: Fraction) -> int:
        """Return the value at risk in units."""
        return quantile(self._law, level, self.precision)

    def value_at_risk(self, level: Number) -> Value:
        def at(level: Number) -> Value:
            k = self._quantile(exact_level(level, "(]"))
            return self._evaluate(
                lambda K: float_points([k], self.unit)[0] if K is FLOAT64 else K.number(k * self.unit)
            )

        return elementwise(at, level)

    def expected_shortfall(self, level: Number) -> Value:
        def at(level: Number) -> Value:
            share = exact_level(level, "[)")
            if share == 0:
                return self.mean()
            k = self._quantile(share)
            return self._evaluate(
                lambda K: (
                    K.number(self.unit)
                    * (K.number(k) + self._law.excess(K, integer_array([k]))[0] / K.number(1 - share))
                )
            )

        return elementwise(at, level)

    def _tail(self, K: Arithmetic, place: Any) -> tuple[Scalar, Scalar]:
        """Return P(N > place) and E[max(N - place, 0)] for a real place on the grid."""
        k = floor(place)
        above = self._law.above(K, integer_array([k]))[0]
        return above, self._law.excess(K, integer_array([k + 1]))[0] + K.number(k + 1 - place) * above

    def mean_excess(self, x: Number) -> Value:
        def at(x: Number) -> Value:
            place = position(self._in_currency(x), self.unit)

            def kernel(K: Arithmetic) -> Scalar:
                past_the_end = self._law.count_up_to(floor(place)) == self._law.size
                above, excess = self._tail(K, place)
                K.escalate_if(lambda: above < FLOAT64_TAIL and not past_the_end)
                if above == 0:
                    raise InputError(f"The {self.quantity} cannot exceed {shown(x)}, so it has no excess.")
                return K.number(self.unit) * excess / above

            return self._evaluate(kernel)

        return elementwise(at, x)

    def tranche_loss(self, attach: Number, detach: Number) -> Value:
        def at(attach: Number, detach: Number) -> Value:
            low = position(self._in_currency(attach), self.unit, "attach")
            high = (
                None
                if infinite_sign(detach) > 0
                else position(self._in_currency(detach), self.unit, "detach")
            )
            if high is not None and high < low:
                raise InputError(f"detach is {shown(detach)}, below attach, {shown(attach)}. Swap them.")
            return self._evaluate(lambda K: K.number(self.unit) * self._layer(K, low, high))

        return elementwise(at, attach, detach)

    def _layer(self, K: Arithmetic, low: Any, high: Any) -> Scalar:
        if high == low:
            return K.number(0)
        whole = self._tail(K, low)[1]
        if high is None:
            return whole
        negligible = self._law.negligible_tail(K, floor(high))
        if negligible is not None and self._law.negligible_tail(K, floor(low)) is None:
            return whole - negligible
        above, beyond = self._tail(K, high)
        if K is not FLOAT64 or beyond <= whole / 2:
            return whole - beyond
        # A thin layer would cancel, so add it up point by point.
        first, last = (floor(place) for place in (low, high))
        inside = self._law.points(self._law.count_up_to(first), self._law.count_up_to(last))
        depths = K.array(inside - (first + 1)) + K.number(first + 1 - low)
        return np.sum(depths * self._law.mass(K, inside)) + K.number(high - low) * above

    def _shown_count(self, up_to: Number = None) -> int:
        if up_to is not None:
            count = self._law.count_up_to(floor(position(self._in_currency(up_to), self.unit, "up_to")))
        elif self._law.size is not None:
            count = self._law.size
        elif self.precision == "exact":
            count = _EXACT_ROWS
        else:
            count = self._law.count_up_to(quantile(self._law, _SHOWN_LEVEL, "float64"))
        return count

    def to_frame(self, *, up_to: Number = None, numeric: bool = False) -> "pd.DataFrame":
        """Return `pmf`, `cdf` and `sf` at each point; `numeric` turns the values into floats.

        Without `up_to`, an unbounded law stops where `sf` falls to 1e-6 (after ten rows if it is exact).
        """
        import pandas as pd

        count, law = self._shown_count(up_to), self._law
        if count > (law.size or MAX_ROWS):
            raise LimitError(
                f"This table would have {count:,} rows; the limit is {MAX_ROWS:,}. Give a lower up_to."
            )
        k = law.points(0, count)
        columns = self._evaluate(
            lambda K: {"pmf": law.mass(K, k), "cdf": law.at_most(K, k), "sf": law.above(K, k)}
        )
        if self.unit.denominator == 1:
            values = integer_array(point * self.unit.numerator for point in k.tolist())
        elif numeric or self.precision == "float64":
            values = float_points(k.tolist(), self.unit)
        else:
            values = np.array([point * self.unit for point in k.tolist()], dtype=object)
        frame = pd.DataFrame(columns, index=pd.Index(values, name=self.quantity))
        return frame.map(self._plain_float) if numeric and self.precision != "float64" else frame

    def _plain_float(self, value: Any) -> float:
        if isinstance(self.precision, Enclosed):
            value = value.inf
        return evaluate(lambda K: K.number(value), "float64") if self.precision == "exact" else float(value)

    def plot(self, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        law = self._law
        count = law.size or law.count_up_to(quantile(law, _SHOWN_LEVEL, "float64"))
        rows = np.unique(np.linspace(0, count - 1, _PLOTTED_POINTS).astype(int))
        if count > (law.size or MAX_ROWS):  # a tail this long falls slowly, and each point costs an integral
            rows = np.unique(np.geomspace(1, count, _PLOTTED_POINTS // 100).astype(int)) - 1
        k = np.concatenate([law.points(row, row + 1) for row in rows.tolist()])
        tails = self._evaluate(lambda K: law.above(K, k))
        if self.precision != "float64":
            tails = np.array([self._plain_float(tail) for tail in tails])
        x = k.astype(float) * float(self.unit)
        return plot_tail(x, tails, quantity=self.quantity, steps=True, ax=ax, label=label)
