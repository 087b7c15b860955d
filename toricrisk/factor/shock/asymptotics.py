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
from functools import partial
from typing import Any

import numpy as np
import sympy
from flint import acb, arb
from scipy import optimize, special

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Number, Scalar
from toricrisk.arithmetic.analytic import Box
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.gauss import Part, gauss, log_upper
from toricrisk.arithmetic.integrals import Integrand, stretches
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import FLOAT64_BITS, normal_density, rough
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.distribution.grid import infinite_sign
from toricrisk.errors import InputError, shown
from toricrisk.factor.partial_moment import PartialMoment, log_partial_moment, over_logarithm, peak
from toricrisk.factor.shock.book import Book
from toricrisk.factor.student import log_shock_constant, shock_constant

_LARGEST_LOGARITHM = 1e4  # float64 keeps eleven digits of a difference of such logarithms
_NEGLIGIBLE = 1e-40
_FARTHEST_SCORE = 1e5
_MOST_SUMMED = 10


def _float_root(level: float, rest: float, masses: np.ndarray, offsets: np.ndarray) -> float:
    """`rest` is the total mass less the level, which the caller knows without cancellation."""
    log_masses = np.log(masses)

    def balance(y: float) -> float:
        """Compare the logarithms of the terms of either sign, which never cancel nor underflow."""
        above = y > offsets
        gap = masses[above].sum() - level if level < rest else rest - masses[~above].sum()
        terms = log_masses + special.log_ndtr(-np.abs(y - offsets))
        gains, falls = (
            np.append(terms[side], np.log(max(0.0, rest))) for side, rest in ((~above, gap), (above, -gap))
        )
        return float(np.logaddexp.reduce(gains) - np.logaddexp.reduce(falls))

    start = math.copysign(special.ndtri(min(level, rest) / masses.sum()), level - rest)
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

    y = arb(_float_root(rough(level), rough(np.sum(masses) - level), rough(masses), rough(offsets)))
    for _ in range(60):
        step = excess(y) / rate(y)
        if not step.abs_lower() > (1 + abs(y)) * arb(2) ** (2 - K.bits):
            near = widened(y, 4 * step.abs_upper() + (1 + abs(y)) * arb(2) ** (4 - K.bits))
            if near.contains(root := y - excess(y) / rate(near)):
                return root
            break
        y = (y - step).mid()
    raise NeedsMoreDigits


class BreakEven(EnclosedFunction):
    """``BreakEven(x, m1, u1, m2, u2, ...)`` is the y at which the sum of m_j Phi(y - u_j) is x."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        pairs = list(zip(self.args[1::2], self.args[2::2], strict=True))
        rates = [mass * normal_density(EXACT, self - offset) for mass, offset in pairs]
        if argindex == 1:
            return 1 / sum(rates)
        j, is_offset = divmod(argindex - 2, 2)
        return (rates[j] if is_offset else -EXACT.normal_cdf(self - pairs[j][1])) / sum(rates)

    def brackets(self) -> dict[sympy.Expr, tuple[sympy.Expr, sympy.Expr]]:
        """Bound the root, and the slope of the sum there, whatever the offsets.

        As phi(v) > 0.79 Phi(-|v|), that slope is at least 0.79 of the way from x to the nearest sum of masses.
        """
        level, masses, offsets = self.args[0], self.args[1::2], self.args[2::2]
        score = NormalQuantile(level / sum(masses))
        found = {
            self: (score + sympy.Min(*offsets, evaluate=False), score + sympy.Max(*offsets, evaluate=False))
        }
        if len(masses) <= _MOST_SUMMED and all(x.is_Rational for x in (level, *masses)):
            gap = min(abs(level - sum(some)) for some in sympy.utilities.iterables.subsets(masses))
            found[1 / self.fdiff(1)] = (gap * 79 / 100, sum(masses) * 2 / 5)
        return found

    def _from_balls(self, K: Balls, level: arb, *pairs: arb) -> arb:
        return _ball_root(K, level, np.array(pairs[::2]), np.array(pairs[1::2]))


def break_even(K: Arithmetic, level: Scalar, rest: Scalar, masses: np.ndarray, offsets: np.ndarray) -> Scalar:
    """Return the y at which the sum of ``masses * Phi(y - offsets)`` is `level`, and `rest` short of all."""
    if K is EXACT:
        return BreakEven(level, *np.column_stack([masses, offsets]).flat)
    if isinstance(K, Balls):
        return _ball_root(K, level, masses, offsets)
    return _float_root(level, rest, masses, offsets)


def require_asymptote(book: Book, x: Number, level: sympy.Expr, mean: float | None) -> None:
    """Say why, if the asymptotes do not hold at the user's `x`, whose exact value is `level`."""
    for fails, reason in (
        (book.dof is sympy.oo, "dof is infinite, so there is no shock"),
        (book.slope == 0, "the loading is 0, so the loss depends on the shock alone"),
        (
            infinite_sign(x) < 0 or (level - book.certain).is_nonpositive,
            f"x is {shown(x)}, which any default exceeds",
        ),
        (
            mean is not None and level <= mean,
            f"x is {shown(x)}, not above the mean loss of {mean or 0:.6g}",
        ),
        ((book.thresholds.floats <= 0).any(), "a threshold is not above 0 (a PD is 50% or more)"),
        (book.sizes.floats.sum() == 1, "one obligor is not a large book"),
    ):
        if fails:
            raise InputError(f"The asymptote does not apply: {reason}. Use losses() or estimate_sf().")


class Asymptotes:
    """Both asymptotes of a book, at the level `x`, in one arithmetic. The scale is kept out of the barriers."""

    def __init__(self, K: Arithmetic, book: Book, x: sympy.Expr) -> None:
        self.K, self.book, self.dof, self.slope = K, book, K.number(book.dof), K.number(book.slope)
        self._x, self._origin = x, 0
        self.level, self.rest = K.number(x - book.certain), K.number(book.total - x)
        share = sympy.cancel((x - book.certain) / (book.total - book.certain))
        self.score = K.number(NormalQuantile(share))  # the common score at which the mean loss is x
        grouped: dict[Any, Any] = defaultdict(int)
        for threshold, mass in zip(
            book.thresholds.array(K) if K is FLOAT64 else book.thresholds.exact,
            book.sizes.exact * book.exposures.exact,
            strict=True,
        ):
            grouped[threshold] += mass
        self.masses = K.array(grouped.values())
        self.barriers = (np.array([*grouped]) if K is FLOAT64 else K.array(grouped)) / K.number(book.noise)

    def _formulas(self) -> "Asymptotes":
        """Return the same in exact arithmetic, with the root measured from the class that it stays near."""
        exact, order = Asymptotes(EXACT, self.book, self._x), np.argsort(rough(self.barriers))
        marginal = np.searchsorted(np.cumsum(rough(self.masses)[order])[:-1], rough(self.level))
        exact._origin = exact.barriers[order[marginal]]
        return exact

    def sf(self) -> Scalar:
        K, dof, scale = self.K, self.dof, self.K.number(self.book.scale)
        if isinstance(K, Balls) and not self.book.has_one_threshold:
            return K.number(self._formulas().sf())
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
        if isinstance(K, Balls):
            return (
                K.number(self._formulas().mean_excess())
                if self.book.has_one_threshold
                else self._proved_excess(K)
            )
        if not self.book.has_one_threshold:
            area, excess = self._over_shock(with_excess=True)[1]
            return excess / area
        whole = log_partial_moment(K, dof, np.array([self.score / self.slope]))[0]
        K.escalate_if(lambda: abs(whole) > _LARGEST_LOGARITHM)

        def share_above(u: np.ndarray) -> np.ndarray:
            return normal_density(K, u) * K.exp(log_partial_moment(K, dof, u / self.slope) - whole)

        return K.number(self.book.total - self.book.certain) * self._above(
            self.score, share_above, K.zeros(1)
        )

    def _proved_excess(self, K: Balls) -> arb:
        """Enclose the mean excess of a mixed book: a mean over ln w of `_enclosed_excess`."""
        exact, log_w = self._formulas(), sympy.Dummy(real=True)
        y = exact._root(sympy.exp(log_w))
        formulas = sympy.Tuple(sympy.exp(exact.dof * log_w), y, sympy.exp(log_w), exact._tail(y, 0))
        log_rest = float(log_upper(self.rest))

        def part(f: Integrand) -> Part:
            def total(nodes: np.ndarray, weights: np.ndarray) -> Scalar:
                rows = zip(weights, map(f.at, nodes), strict=True)
                return sum(
                    np.array([tail, self._enclosed_excess(K, w, y)]) * (a * b) for a, (b, y, w, tail) in rows
                )

            def log_size(region: Box, weight: float) -> np.ndarray:
                area = weight + region.log_size(f.stretch.values[2])
                if region.is_real:  # the mean loss exceeds x by no more than the rest
                    return np.array([area, area + log_rest])
                y, w = (region.plain(region.of(value)) for value in f.stretch.values[:2])
                rates = self.masses @ [((y - b * w).imag.abs_upper() ** 2 / 2).exp() for b in self.barriers]
                excess = rates * self._tail(y.real.lower(), (y.imag.abs_upper() / self.slope) ** 2 / 2)
                return np.array([area, weight + log_upper(excess)])

            def log_tail(start: float) -> np.ndarray:
                return f.log_tail(start, f.stretch.values[2]) + np.array([0, log_rest])

            return Part(total, partial(f.bounded, log_size=log_size), 0, f.stretch.length, log_tail)

        area, excess = gauss(
            K, [part(Integrand(K, s)) for s in stretches(formulas, log_w, -sympy.oo, sympy.oo)]
        )
        return excess / area

    def _enclosed_excess(self, K: Balls, w: arb, y: arb) -> arb:
        """Enclose `_excess`, whose variable starts at y and is scaled to the narrower of its two factors."""
        unit, offsets = self.slope.min(arb(1)).mid(), self.barriers * w
        if y > _FARTHEST_SCORE * self.slope:  # the balls of so far a tail are too vague to integrate
            return widened(arb(0), self.rest * self._tail(y, 0))

        def total(v: np.ndarray, weights: np.ndarray) -> arb:
            u = v * unit + y
            return weights @ (
                (normal_density(K, np.subtract.outer(u, offsets)) @ self.masses) * self._tail(u, 0)
            )

        def log_size(piece: arb, box: acb) -> float:
            u, height = box.real * unit + y, box.imag.abs_upper() * unit
            rates = (
                normal_density(K, np.array([(u - offset).abs_lower() for offset in offsets])) @ self.masses
            )
            return log_upper(rates * self._tail(u.lower(), height**2 * (1 + self.slope**-2) / 2))

        def log_tail(v: float) -> float:
            return log_upper(
                K.normal_cdf(offsets - (y + v * unit)) @ self.masses * self._tail(y + v * unit, 0) / unit
            )

        return gauss(K, [Part(total, log_size, 0, math.inf, log_tail)]) * unit

    def _above(self, start: Scalar, function: Any, bumps: np.ndarray) -> Scalar:
        """Integrate from `start` up a function that is the factor's tail times normal densities at `bumps`."""
        K, unit, width, reach = self.K, 1.0, 0.35, 0.0
        if K is not EXACT:
            y, slope = rough(start), rough(self.slope)
            unit = 1 / (1 + max(y, 0) * (1 + slope**-2) + 1 / (slope + max(-y, 0)))
            # The nodes must reach, and resolve, the last bump that the factor's tail leaves standing.
            places = rough(bumps)
            last = places[places < math.hypot(max(y, 0), slope * math.sqrt(2 * FLOAT64_BITS))].max(initial=y)
            width = min(width, 2 / (1 + last - y))
            reach = math.log1p((last - y) / unit) / width

        def integrand(s: np.ndarray) -> np.ndarray:
            step = K.exp(s) * (1 if K is EXACT else unit)
            return function(step + start) * step

        return over_logarithm(K, integrand, width, reach)

    def _root(self, w: Scalar) -> Scalar:
        offsets = (self.barriers - self._origin) * w
        return break_even(self.K, self.level, self.rest, self.masses, offsets) + self._origin * w

    def _tail(self, y: Any, log_factor: Scalar) -> Any:
        """Return P(slope Z > y) times exp(log_factor); in float64 either alone may be out of range."""
        if self.K is FLOAT64:
            return np.exp(special.log_ndtr(-y / self.slope) + log_factor)
        return self.K.normal_cdf(-(y / self.slope)) * self.K.exp(log_factor)

    def _excess(self, w: Scalar, y: Scalar, log_factor: Scalar) -> Scalar:
        """Return E[r - x; slope Z > y] times exp(log_factor), integrated by parts so that nothing cancels."""
        K, offsets = self.K, self.barriers * w

        def integrand(u: np.ndarray) -> np.ndarray:
            parts = np.array_split(u, min(len(u), 1 + len(u) * len(offsets) // 2**16))
            rates = np.concatenate(
                [normal_density(K, np.subtract.outer(part, offsets)) @ self.masses for part in parts]
            )
            return rates * self._tail(u, log_factor)

        return self._above(y, integrand, offsets)

    def _locate(self) -> tuple[float, float, float, float]:
        """Return where in ln w the peaks start, their width, how many widths they span, and their height."""
        dof, slope, level, rest, masses, barriers = map(
            rough, (self.dof, self.slope, self.level, self.rest, self.masses, self.barriers)
        )
        top = float(peak(dof, rough(self.score) / slope))
        width = 1 / math.sqrt(top**2 + dof + 2)
        # They lie between the peaks of the books with only the highest and only the lowest barrier.
        low, high = np.log(top * slope / np.array([barriers.max(), barriers.min()]))
        for _ in range(4):
            grid = np.linspace(low, high, 17)
            roots = np.array([_float_root(level, rest, masses, barriers * w) for w in np.exp(grid)])
            heights = dof * grid + special.log_ndtr(-roots / slope)
            # The tail only falls, so within a step the height gains at most dof times that step.
            matters = heights + dof * (grid[1] - low) > heights.max() - FLOAT64_BITS - 20
            low, high = (
                grid[max(int(np.argmax(heights)) - 1, 0)],
                grid[min(np.flatnonzero(matters)[-1] + 1, 16)],
            )
            if high - low < 30 * width:
                break
        return low, width, (high - low) / width, heights.max()

    def _over_shock(self, *, with_excess: bool) -> tuple[Scalar, np.ndarray]:
        """Return the integral of w^(dof - 1) P(slope Z > y(w)), and that weighted by the excess.

        They are in a unit that keeps float64 in range, whose logarithm comes first.
        """
        K, dof = self.K, self.dof
        first: float = 0
        log_unit: float = 0
        width, reach = 1.0, 0.0
        if K is not EXACT:
            start, width, reach, log_peak = self._locate()
            first, log_unit = start, log_peak
            if with_excess and abs(log_unit) > 10 * _LARGEST_LOGARITHM:
                raise NeedsMoreDigits

        def row(log_w: Scalar) -> list[Scalar]:
            w, log_factor = K.exp(log_w), dof * log_w - log_unit
            y = self._root(w)
            weight = self._tail(y, log_factor)
            if not with_excess:
                return [weight]
            if K is FLOAT64:
                return [weight, self._excess(w, y, log_factor) if weight > _NEGLIGIBLE else 0]
            return [weight, K.exp(log_factor) * self._excess(w, y, 0)]

        def integrand(s: np.ndarray) -> np.ndarray:
            return np.array([row(log_w + first) for log_w in s.reshape(len(s), -1)[:, 0]], dtype=K.dtype)

        return log_unit, over_logarithm(K, integrand, np.array([width]), reach)
