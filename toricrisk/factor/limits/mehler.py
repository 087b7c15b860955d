"""The covariance of the events X <= a and Y <= b of two standard normals, as Mehler's series in their correlation.

    cov(a, b; r) = sum over m >= 1 of r^m psi_(m-1)(a) psi_(m-1)(b) / m,    psi_n = phi He_n / sqrt(n!).

Each term is a product, so a sum over all pairs of obligors costs no more than a sum over the obligors. By Cramér's
inequality |psi_n(z)| < exp(-z^2 / 4) / 2, which bounds what is left out.
"""

import math
from collections.abc import Iterator

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.quadrature import normal_density
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import LimitError

MAX_TERMS = 20_000


class NormalCovariance(EnclosedFunction):
    """``NormalCovariance(a, b, r)``: Phi2(a, b; r) - Phi(a) Phi(b)."""

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr, r: sympy.Expr) -> sympy.Expr | None:
        if r.is_zero or a.is_infinite or b.is_infinite:
            return sympy.S.Zero
        return sympy.asin(r) / (2 * sympy.pi) if a.is_zero and b.is_zero else None

    def _eval_is_extended_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        a, b, r = self.args
        if argindex < 3:
            return slope(EXACT, *((a, b) if argindex == 1 else (b, a)), r)
        rest = sympy.sqrt(1 - r * r)
        return normal_density(EXACT, a) * normal_density(EXACT, (b - r * a) / rest) / rest

    def _from_balls(self, K: Balls, *arguments: Scalar) -> Scalar:
        return covariances(K, *(np.array([x], dtype=object) for x in arguments))[0]

    def _as_ball(self, K: Balls) -> Scalar:
        return self._from_balls(K, *map(K.number, self.args))


def slope(K: Arithmetic, a: Scalar, b: Scalar, r: Scalar) -> Scalar:
    """Return the derivative of the covariance in a."""
    return normal_density(K, a) * (K.normal_cdf((b - r * a) / K.sqrt(1 - r * r)) - K.normal_cdf(b))


def _hermite(K: Arithmetic, z: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield m, psi_(m-1) and psi_m."""
    before, now = K.zeros(len(z)), normal_density(K, z)
    for m in range(1, count + 1):
        before, now = now, (z * now - before * K.sqrt(K.number(m - 1))) / K.sqrt(K.number(m))
        yield m, before, now


def _length(K: Arithmetic, r: np.ndarray) -> tuple[int, Scalar]:
    """Return how many terms to take, and a bound on the sum of the later powers of any |r|."""
    largest = np.abs(r).max() if K is FLOAT64 else max(x.abs_upper() for x in r)
    if not math.isfinite(float(largest)):
        raise NeedsMoreDigits
    bits, size = K.bits if isinstance(K, Balls) else 70, max(float(largest), 1e-300)
    count = math.ceil(bits / -math.log2(size)) + 1 if size < 1 else math.inf
    if count > MAX_TERMS:
        raise LimitError(
            f"A correlation of {size:.6g} is too near 1 for this approximation at this precision. "
            "Use the law of the loss, or fewer digits."
        )
    return int(count), largest ** (count + 1) / (1 - largest)


def _envelope(K: Arithmetic, z: np.ndarray) -> np.ndarray:
    return K.exp(-z * z / 4) / 2


def covariances(K: Arithmetic, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return cov(a, b; r) entry by entry. In float64 the error is absolute, on the scale of the envelopes."""
    if K is EXACT:
        return np.frompyfunc(NormalCovariance, 3, 1)(a, b, r)
    (count, rest), total, powers = _length(K, r), K.zeros(len(r)), K.ones(len(r))
    for (m, first, _), (_, second, _) in zip(_hermite(K, a, count), _hermite(K, b, count), strict=True):
        powers = powers * r
        total = total + powers * first * second / m
    return (
        total
        if K is FLOAT64
        else np.frompyfunc(widened, 2, 1)(total, _envelope(K, a) * _envelope(K, b) * rest)
    )


def pair_sums(
    K: Arithmetic,
    weights: np.ndarray,
    z: np.ndarray,
    moves: np.ndarray,
    g: np.ndarray,
    kinds: np.ndarray,
    D: np.ndarray,
) -> tuple[Scalar, Scalar]:
    """Return the sum of w_i w_j cov(z_i, z_j; r_ij) over all i and j, and its slope as each z moves.

    r_ij is g_i g_j D[kind of i, kind of j], where D is positive semi-definite.
    """
    if K is EXACT:
        r, (a, b) = np.multiply.outer(g, g) * D[np.ix_(kinds, kinds)], np.meshgrid(z, z, indexing="ij")
        upper = np.triu_indices(len(z))
        twice = np.multiply.outer(weights, weights) * (2 - np.eye(len(z), dtype=int))
        terms = twice[upper] * covariances(K, a[upper], b[upper], r[upper])
        return sympy.Add(*terms), 2 * (weights * moves) @ slope(K, a, b, r) @ weights
    count, rest = _length(K, g * g * D.diagonal()[kinds])
    if K is FLOAT64:  # so that no power overflows
        np.maximum.at(scales := np.full(len(D), 1e-100), kinds, g)
        g, D = g / scales[kinds], D * np.outer(scales, scales)

    def by_kind(values: np.ndarray) -> np.ndarray:
        np.add.at(sums := K.zeros(len(D)), kinds, values)
        return sums

    total, change, parts, powers = K.number(0), K.number(0), weights, K.ones(D.shape)
    for m, before, now in _hermite(K, z, count):
        parts, powers = parts * g, powers * D
        pulls = powers @ (own := by_kind(parts * before))
        total += own @ pulls / m
        change -= 2 * by_kind(parts * moves * now) @ pulls / K.sqrt(K.number(m))
    if K is FLOAT64:
        return total, change
    sizes = weights * _envelope(K, z)
    return widened(total, sizes.sum() ** 2 * rest), widened(
        change, 2 * sizes.sum() * (sizes @ abs(moves)) * rest
    )
