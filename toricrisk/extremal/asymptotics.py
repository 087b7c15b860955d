"""The sharp asymptotes of a large loss.

In a large book the loss is near its conditional mean r(z, w), the sum of mass_j Phi(slope z - barrier_j w).
So a loss above x means that W is below the root w(Z) of r = x, where its density is alpha w^(dof - 1):

    P(L > x) ~ alpha / dof E[w(Z)^dof]
    E[L - x given L > x] ~ the mean of r - x over that region, under the weight w^(dof - 1)

With one threshold both come down to partial moments of Z. Otherwise the order of integration is swapped:
for each w, Z must exceed the root y(w) of r = x, divided by the slope.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import sympy
from flint import arb
from scipy import optimize, special

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import from_floats, normal_density, rough
from toricrisk.extremal.book import Book
from toricrisk.extremal.partial_moment import PartialMoment, log_partial_moment, over_logarithm, peak
from toricrisk.extremal.student import BallFunction, log_shock_constant, shock_constant


def _float_root(level: float, masses: np.ndarray, offsets: np.ndarray) -> float:
    log_masses = np.log(masses)

    def balance(y: float) -> float:
        """Compare the logarithms of the terms of either sign, which never cancel nor underflow."""
        above = y > offsets
        gap = masses[above].sum() - level
        terms = log_masses + special.log_ndtr(-np.abs(y - offsets))
        gains, falls = (
            np.append(terms[side], np.log(max(0.0, rest))) for side, rest in ((~above, gap), (above, -gap))
        )
        return float(np.logaddexp.reduce(gains) - np.logaddexp.reduce(falls))

    start = special.ndtri(level / masses.sum())
    if not np.isfinite([start, *offsets[[offsets.argmin(), offsets.argmax()]]]).all():
        raise NeedsMoreDigits
    with np.errstate(divide="ignore"):
        ends = start + offsets.min() * (1 - 1e-12) - 1, start + offsets.max() * (1 + 1e-12) + 1
        return optimize.brentq(balance, *ends, xtol=1e-16, maxiter=500)


def _ball_root(K: Balls, level: arb, masses: np.ndarray, offsets: np.ndarray) -> arb:
    """Polish the float64 root by Newton's method, and prove it by one interval step."""

    def excess(y: arb) -> arb:
        signs = np.where(offsets < y, -1, 1)
        return (
            np.sum(masses[signs < 0]) - level + np.sum(masses * signs * K.normal_cdf((-offsets + y) * signs))
        )

    def rate(y: arb) -> arb:
        return np.sum(masses * normal_density(K, offsets - y))

    y = arb(_float_root(rough(level), rough(masses), rough(offsets)))
    for _ in range(60):
        step = excess(y) / rate(y)
        if not step.abs_lower() > abs(y) * arb(2) ** (2 - K.bits):
            near = widened(y, 4 * step.abs_upper() + abs(y) * arb(2) ** (4 - K.bits))
            if near.contains(root := y - excess(y) / rate(near)):
                return root
            break
        y = (y - step).mid()
    raise NeedsMoreDigits


class BreakEven(BallFunction):
    """``BreakEven(x, m1, u1, m2, u2, ...)`` is the y at which the sum of m_j Phi(y - u_j) is x."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        pairs = list(zip(self.args[1::2], self.args[2::2], strict=True))
        rates = [mass * normal_density(EXACT, self - offset) for mass, offset in pairs]
        if argindex == 1:
            return 1 / sum(rates)
        j, is_offset = divmod(argindex - 2, 2)
        return (rates[j] if is_offset else -EXACT.normal_cdf(self - pairs[j][1])) / sum(rates)

    def _from_balls(self, K: Balls, level: arb, *pairs: arb) -> arb:
        return _ball_root(K, level, np.array(pairs[::2]), np.array(pairs[1::2]))


def break_even(K: Arithmetic, level: Scalar, masses: np.ndarray, offsets: np.ndarray) -> Scalar:
    """Return the y at which the sum of ``masses * Phi(y - offsets)`` is `level`."""
    if K is EXACT:
        return BreakEven(level, *np.column_stack([masses, offsets]).flat)
    return (
        _ball_root(K, level, masses, offsets) if isinstance(K, Balls) else _float_root(level, masses, offsets)
    )


class Asymptotes:
    """Both asymptotes of a book, at the level `x`, in one arithmetic. The scale is kept out of the barriers."""

    def __init__(self, K: Arithmetic, book: Book, x: sympy.Expr) -> None:
        self.K, self.book, self.dof, self.slope = K, book, K.number(book.dof), K.number(book.slope)
        self.level, self.total = K.number(x - book.certain), K.number(book.total - book.certain)
        share = sympy.cancel((x - book.certain) / (book.total - book.certain))
        self.score = K.number(NormalQuantile(share))  # the common score at which the mean loss is x
        if K is FLOAT64 and not book.has_one_threshold and share > 1 - sympy.Rational(1, 10**4):
            raise NeedsMoreDigits
        grouped: dict[Any, Any] = defaultdict(int)
        for threshold, mass in zip(
            book.thresholds.array(K) if K is FLOAT64 else book.thresholds.exact,
            book.sizes.exact * book.exposures.exact,
            strict=True,
        ):
            grouped[threshold] += mass
        self.masses = K.array(grouped.values())
        self.barriers = (np.array([*grouped]) if K is FLOAT64 else K.array(grouped)) / K.number(book.noise)

    def sf(self) -> Scalar:
        K, dof, scale = self.K, self.dof, self.K.number(self.book.scale)
        if not self.book.has_one_threshold:
            log_unit, (area,) = self._over_shock(with_excess=False)
            if K is EXACT:
                return shock_constant(dof) * area / scale**dof
            return K.exp(log_shock_constant(K, dof) + log_unit - dof * K.log(scale)) * area
        ratio, start = self.slope / self.barriers[0] / scale, self.score / self.slope
        if K is EXACT:
            return shock_constant(dof) / dof * ratio**dof * PartialMoment(dof, start)
        moment = log_partial_moment(K, dof, np.array([start]))[0]
        return K.exp(log_shock_constant(K, dof) + dof * K.log(ratio) + moment) / dof

    def mean_excess(self) -> Scalar:
        K, dof = self.K, self.dof
        if not self.book.has_one_threshold:
            area, excess = self._over_shock(with_excess=True)[1]
            return excess / area
        whole = log_partial_moment(K, dof, np.array([self.score / self.slope]))[0]

        def share_above(u: np.ndarray) -> np.ndarray:
            return normal_density(K, u) * K.exp(log_partial_moment(K, dof, u / self.slope) - whole)

        return self.total * self._above(self.score, share_above)

    def _above(self, start: Scalar, function: Any) -> Scalar:
        """Integrate from `start` up a function that falls like the normal density times the factor's tail."""
        K, unit = self.K, 1
        if K is not EXACT:
            y, slope = rough(start), rough(self.slope)
            unit = from_floats(K, 1 / (1 + max(y, 0) * (1 + slope**-2) + 1 / (slope + max(-y, 0))))

        def integrand(s: np.ndarray) -> np.ndarray:
            step = K.exp(s) * unit
            return function(step + start) * step

        return over_logarithm(K, integrand, 0.35)

    def _root(self, w: Scalar) -> Scalar:
        return break_even(self.K, self.level, self.masses, self.barriers * w)

    def _log_tail(self, y: Any) -> Any:
        """Return ln P(slope Z > y)."""
        K = self.K
        return special.log_ndtr(-y / self.slope) if K is FLOAT64 else K.log(K.normal_cdf(-y / self.slope))

    def _excess(self, w: Scalar, y: Scalar) -> Scalar:
        """Return the mean of r - x given W = w and slope Z > y, integrated by parts so that nothing cancels."""
        K, offsets, whole = self.K, self.barriers * w, self._log_tail(y)

        def integrand(u: np.ndarray) -> np.ndarray:
            rates = np.array([np.sum(self.masses * normal_density(K, offsets - value)) for value in u])
            return rates * K.exp(self._log_tail(u) - whole)

        return self._above(y, integrand)

    def _over_shock(self, *, with_excess: bool) -> tuple[Scalar, np.ndarray]:
        """Return the integral of w^(dof - 1) P(slope Z > y(w)), and that weighted by the excess.

        They are in a unit that keeps float64 in range, whose logarithm comes first.
        """
        K, dof = self.K, self.dof
        first, log_unit, width, reach = 0, 0, 1.0, 0.0
        if K is not EXACT:
            # The peaks lie between those of the books with only the highest and only the lowest barrier.
            top, barriers = float(peak(rough(dof), rough(self.score / self.slope))), rough(self.barriers)
            ends = np.log(top * rough(self.slope) / np.array([barriers.max(), barriers.min()]))
            width = 1 / math.sqrt(top**2 + rough(dof) + 2)
            first, reach = from_floats(K, ends[0]), (ends[1] - ends[0]) / width
            if K is FLOAT64:
                log_unit = max(
                    dof * s + self._log_tail(self._root(math.exp(s))) for s in np.linspace(*ends, 9)
                )

        def row(log_w: Scalar) -> list[Scalar]:
            w = K.exp(log_w)
            y = self._root(w)
            weight = K.exp(dof * log_w - log_unit + self._log_tail(y))
            return (
                [weight, weight * self._excess(w, y) if weight != 0 else weight] if with_excess else [weight]
            )

        def integrand(s: np.ndarray) -> np.ndarray:
            return np.array([row(log_w + first) for log_w in s.reshape(len(s), -1)[:, 0]], dtype=K.dtype)

        return log_unit, over_logarithm(K, integrand, np.array([width]), reach)
