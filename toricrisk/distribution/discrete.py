"""`Distribution`: a computed law on a grid, read at the precision of the call that made it."""

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
    rational,
    resolve_precision,
)
from toricrisk.arithmetic.enclosure import SPARE_BITS, mapped
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.arithmetic.readable import shortest
from toricrisk.arithmetic.vectors import objects
from toricrisk.distribution.expectation import Expectation
from toricrisk.distribution.functions import UserFunction
from toricrisk.distribution.given_masses import given_law
from toricrisk.distribution.grid import (
    common_unit,
    float_points,
    floor,
    floors,
    infinite_sign,
    integer_array,
    position,
)
from toricrisk.distribution.integer_laws import FiniteLaw, IntegerLaw
from toricrisk.distribution.law import Law, as_array, elementwise, exact_level, is_array
from toricrisk.distribution.moments import moments_from_cumulants, weighted_sum
from toricrisk.distribution.quantile import FLOAT64_TAIL, ends, inverse_tail, quantile
from toricrisk.distribution.sums import Term, independent_sum
from toricrisk.distribution.tables import StoredLaw, restore_tables, written_tables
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
_PLOTTED_WHOLE = 30
_MAX_POWER_BITS = 2_000_000
_MAX_POLYNOMIAL_TERMS = 100_000


def _fineness(precision: Precision) -> float:
    return 0 if precision == "float64" else math.inf if precision == "exact" else int(precision)


class Distribution(Law):
    """The discrete law of a number of defaults or a loss, as a model's `defaults()` or `losses()` gives it.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    unit : fractions.Fraction
        Every possible value is a whole multiple of this.
    """

    _is_lazy = True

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

    @staticmethod
    def from_pmf(
        pmf: Mapping[Number, Number] | Iterable[Number],
        *,
        precision: Precision | None = None,
        quantity: str = "loss",
    ) -> "Distribution":
        """Return the law with these probabilities: a mapping or a Series by value, or those of 0, 1, 2, ...

        Examples
        --------
        >>> law = Distribution.from_pmf({0: "0.5", 1: "0.3", 5: "0.2"}, precision="exact")
        >>> law.moment(3), (law + law).sf(5)
        (253/10, 4/25)
        """
        law, unit, masses = given_law(pmf)
        return Distribution(law, resolve_precision(precision, masses), unit=unit, quantity=str(quantity))

    def __add__(self, other: Any) -> "Distribution":
        """Return the law of the sum of two independent amounts, at the coarser precision. A number shifts it."""
        if not isinstance(other, Law):
            amount = rational(self._in_currency(other), "The amount added to a law")
            if amount == 0:
                return self
            other = self.from_pmf({other if self._exposures is None else amount: 1}, precision="exact")
            other.quantity, other._exposures = self.quantity, ()
        if not isinstance(other, Distribution):
            return other + self
        unit = common_unit([self.unit, other.unit])
        total = Distribution(
            independent_sum(*(Term(each._law, int(each.unit / unit)) for each in (self, other))),
            min(self.precision, other.precision, key=_fineness),
            unit=unit,
            quantity=self.quantity if self.quantity == other.quantity else "sum",
            spare_bits=min(self._spare_bits, other._spare_bits),
        )
        if self._exposures is not None and other._exposures is not None:
            total._exposures = [sum(self._exposures) + sum(other._exposures)]
        return total

    def __repr__(self) -> str:
        size = "unbounded" if self._law.size is None else f"{self._law.size:,} points"
        return f"<Distribution of {self.quantity}: {size}, precision={self.precision!r}>"

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Value:
        value = evaluate(kernel, self.precision, spare_bits=self._spare_bits)
        return mapped(self._law.finished, value, object) if self.precision == "exact" else value

    def _look_up(self, table: Callable[..., np.ndarray], x: Number, limits: tuple[int, int]) -> Value:
        """Read `table` at floor(x / unit); `limits` are its values at minus and plus infinity."""
        places = as_array(x)
        flat = places.ravel()
        sides = np.zeros(len(flat), int) if flat.dtype.kind in "iu" else np.array([*map(infinite_sign, flat)])
        asked = np.flatnonzero(sides == 0)
        k, on_grid = floors(
            flat[asked] if flat.dtype.kind in "iuf" else objects(map(self._in_currency, flat[asked])),
            self.unit,
        )
        if table == self._law.mass:
            k, asked = k[on_grid], asked[on_grid]

        def kernel(K: Arithmetic) -> np.ndarray:
            values = K.zeros(len(flat))
            values[sides < 0], values[sides > 0] = K.number(limits[0]), K.number(limits[1])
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

    def _constant(self, value: int) -> Value:
        return self._evaluate(lambda K: K.number(value))

    def _tidied(self, kernel: Callable[[Arithmetic], Scalar]) -> Value:
        value = self._evaluate(kernel)
        return shortest(value) if self.precision == "exact" else value

    def _moment(self, order: int, central: bool) -> Value:
        def kernel(K: Arithmetic) -> Scalar:
            if not central:
                return self._law.moments(K, order)[order] * K.number(self.unit**order)
            centred = [K.number(0), K.number(0), *self._law.cumulants(K, order)[2:]]
            return moments_from_cumulants(K, centred)[order] * K.number(self.unit**order)

        return self._tidied(kernel)

    def _cumulant(self, order: int) -> Value:
        return self._tidied(lambda K: self._law.cumulants(K, order)[order] * K.number(self.unit**order))

    def _expect(self, f: UserFunction) -> Value:
        return self._tidied(Expectation(self._law, self.unit, f).kernel(self.precision))

    def _pgf(self, z: sympy.Expr) -> Value:
        law, unit = self._law, sympy.Rational(self.unit)
        if z.is_negative and not unit.is_Integer:
            return super()._pgf(z)
        if z == 0:
            if law.points(0, 1)[0] < 0 and ends(law, self.precision)[0] < 0:
                raise InputError(f"z is 0, but the {self.quantity} can be negative, so E[z^L] is infinite.")
            return self.pmf(0)
        if z.free_symbols and self.precision != "exact":
            return self._rounded_polynomial(z)
        if self.precision == "exact" and z.is_Rational and z != -1:
            reach = unit * max(abs(law.points(0, law.size or 2)[[0, -1]]))
            if reach * (z.p * z.q).bit_length() > _MAX_POWER_BITS:
                raise LimitError(
                    f"z^{shown(reach)} is too long to write out. Ask for digits, or give a symbol."
                )

        def kernel(K: Arithmetic) -> Scalar:
            if K is not FLOAT64:
                return law.generating(K, K.number(z) ** (int(unit) if unit.is_Integer else K.number(unit)))
            K.escalate_if(lambda: law.size is None)
            k = law.points(0, law.size or 0)
            signs = np.where(k % 2 == 1, -1, 1) if z.is_negative and unit % 2 else 1
            powers = signs * K.exp(K.array(k) * K.number(unit * sympy.log(abs(z))))
            return weighted_sum(K, law.mass(K, k), powers)

        return self._evaluate(kernel)

    def _rounded_polynomial(self, z: sympy.Expr) -> sympy.Expr:
        """Return the generating function, with coefficients at this law's precision."""
        size = self._law.size
        if size is None:
            raise InputError('This law has no last point, so a formula in z needs precision="exact".')
        if size > _MAX_POLYNOMIAL_TERMS:
            raise LimitError(f"That polynomial has {size:,} terms; the limit is {_MAX_POLYNOMIAL_TERMS:,}.")
        k = self._law.points(0, size)
        pairs = zip(k.tolist(), self._evaluate(lambda K: self._law.mass(K, k)).tolist(), strict=True)
        return sympy.Add(*(mass * z ** sympy.Rational(point * self.unit) for point, mass in pairs))

    def _point(self, k: int) -> Value:
        return self._evaluate(
            lambda K: float_points([k], self.unit)[0] if K is FLOAT64 else K.number(k * self.unit)
        )

    def support(self) -> tuple[Value, Value]:
        low, high = ends(self._law, self.precision)
        endless = math.inf if self.precision == "float64" else sympy.oo
        return self._point(low), endless if high is None else self._point(high)

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        k, back = np.unique(inverse_tail(self._law, 1 - generator.random(count)), return_inverse=True)
        if self.unit.denominator == 1:
            return integer_array(point * self.unit.numerator for point in k.tolist())[back]
        return float_points(k.tolist(), self.unit)[back]

    def _quantile(self, level: Fraction) -> int:
        """Return the value at risk in units."""
        return quantile(self._law, level, self.precision)

    def value_at_risk(self, level: Number) -> Value:
        return elementwise(lambda level: self._point(self._quantile(exact_level(level, "(]"))), level)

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

    def tables(self) -> list[dict[str, Any]]:
        """Return the masses that have been computed."""
        return written_tables(self._law)

    def restore(self, stored: list[dict[str, Any]]) -> None:
        restore_tables(self._law, stored)

    def stored(self) -> dict[str, Any] | None:
        """Return a finite law apart from its model, and have all its masses among its `tables`."""
        if not isinstance(law := self._law, FiniteLaw):
            return None
        points = law.points(0, law.size or 0)
        self._evaluate(lambda K: law.above(K, points))
        total = None if self._exposures is None else sum(self._exposures)
        return {
            "points": points,
            "precision": self.precision,
            "unit": self.unit,
            "quantity": self.quantity,
            "exposure": total,
        }

    @classmethod
    def restored(
        cls,
        points: np.ndarray,
        precision: Precision,
        unit: Fraction,
        quantity: str,
        exposure: Fraction | None,
    ) -> "Distribution":
        law = cls(StoredLaw(points), precision, unit=unit, quantity=quantity)
        law._exposures = None if exposure is None else [exposure]
        return law

    def _plain_float(self, value: Any) -> float:
        if isinstance(self.precision, Enclosed):
            value = value.inf
        return evaluate(lambda K: K.number(value), "float64") if self.precision == "exact" else float(value)

    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        law = self._law
        is_short = law.size is not None and law.size <= _PLOTTED_WHOLE
        count = law.size if law.size and is_short else law.count_up_to(quantile(law, 1 - least, "float64"))
        count = min(max(count + 1, 2), law.size or count + 2)
        rows = np.unique(np.linspace(0, count - 1, _PLOTTED_POINTS).astype(int))
        if count > (law.size or MAX_ROWS):  # a tail this long falls slowly, and each point costs an integral
            rows = np.unique(np.geomspace(1, count, _PLOTTED_POINTS // 100).astype(int)) - 1
        k = np.concatenate([law.points(row, row + 1) for row in rows.tolist()])
        tails = self._evaluate(lambda K: law.above(K, k))
        if self.precision != "float64":
            tails = np.array([self._plain_float(tail) for tail in tails])
        x = k.astype(float) * float(self.unit)
        return plot_tail(x, tails, quantity=self.quantity, steps=True, ax=ax, label=label)
