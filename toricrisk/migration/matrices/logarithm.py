"""The principal logarithm and the exponential of a matrix, enclosed in balls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, NeedsMoreDigits, working_bits
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.matrices import from_flint, to_arb_mat
from toricrisk.errors import LimitError, PrecisionError
from toricrisk.migration.matrices import spectral
from toricrisk.migration.matrices.chain import Chain, identity, to_fractions

MAX_STATES = 60
_ZERO_BITS = 1_700
_MAX_ITERATIONS = 200
_MAX_POLYNOMIAL_BITS = 300_000


def check_size(size: int) -> None:
    if size > MAX_STATES:
        raise LimitError(
            f"Generators and fractional powers are limited to {MAX_STATES} states, not {size:,}. Merge some."
        )


def _norm(matrix: Any) -> arb:
    """Return an upper bound of the largest absolute row sum."""
    return max(sum((x.abs_upper() for x in row), arb(0)).abs_upper() for row in matrix.tolist())


def _inverse(matrix: Any) -> Any:
    try:
        return matrix.inv()
    except ZeroDivisionError:
        raise NeedsMoreDigits from None


def _ball_logarithm(K: Balls, P: np.ndarray) -> np.ndarray:
    """Take square roots until the series of 2 atanh((A - I) / (A + I)) converges quickly.

    The Denman-Beavers iteration keeps Y^2 = A M, so log A = 2 log Y - log M wherever it is stopped.
    """
    A, one = to_arb_mat(P), to_arb_mat(identity(K, len(P)))
    scale, error, budget = arb(2), arb(0), _MAX_ITERATIONS + K.bits
    while not _norm(A - one) < 0.125:
        M, gap, is_improving = A, _norm(A - one), True
        while is_improving:
            if (budget := budget - 1) < 0:
                raise NeedsMoreDigits
            inverse = _inverse(M)
            A, M = A * (one + inverse) / 2, (M + inverse + one * 2) / 4
            last, gap = gap, _norm(M - one)
            is_improving = not last < 0.125 or arb(2) ** -K.bits < gap < last / 4
        scale, error = 2 * scale, error + scale * gap
    Z = (A - one) * _inverse(A + one)
    square, term, total = Z * Z, Z, Z
    for k in range(3, K.bits // 3 + 3, 2):  # the norm of Z is below 1/15
        term = term * square
        total += term / k
    error += scale * _norm(term)
    return np.frompyfunc(lambda x: widened(x * scale, error), 1, 1)(from_flint(total))


def with_balanced_diagonal(K: Arithmetic, rates: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Keep the off-diagonal entries marked in `moves`, and make each row sum to 0."""
    result = K.zeros(rates.shape)
    result[moves] = rates[moves]
    np.fill_diagonal(result, K.number(0))
    np.fill_diagonal(result, K.number(0) - result.sum(axis=1))
    return result


def principal_logarithm(chain: Chain, K: Arithmetic) -> np.ndarray:
    """Return log P for a chain without eigenvalues on the closed negative half-line."""
    K.escalate()  # small rates are differences of large terms
    P = chain.values(K)
    L = _ball_logarithm(K, P) if isinstance(K, Balls) else spectral.matrix_function(P, "logarithm")
    return with_balanced_diagonal(K, L, chain.reach) if K is not EXACT else L


def exponential(K: Arithmetic, rates: np.ndarray, periods: Any, support: np.ndarray) -> np.ndarray:
    """Return exp(periods * rates), whose rows sum to 1 and whose entries outside `support` are 0."""
    K.escalate()
    if K is EXACT:
        return restricted(K, spectral.matrix_function(rates, "exponential", periods), support)
    return restricted(K, from_flint((to_arb_mat(rates) * K.number(periods)).exp()), support)


def restricted(K: Arithmetic, P: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Make exact the zeros of a stochastic matrix, and the ones that they imply."""
    result = K.zeros(P.shape)
    result[support] = P[support]
    result[support & (support.sum(axis=1, keepdims=True) == 1)] = K.number(1)
    return result


def signs(values: Callable[[Arithmetic], np.ndarray], chain: Chain) -> np.ndarray:
    """Return the sign of each value. One that is 500 digits below any path of the chain counts as 0."""
    with working_bits(128) as K:
        smallest = min(x.abs_upper() for x in chain.values(K)[chain.support])
        depth = min(math.ceil(-float(smallest.log()) / math.log(2)) * chain.size, 40_000)
    for bits in (128, 512, _ZERO_BITS + depth + 400):
        with working_bits(bits) as K:
            try:
                balls = values(K)
            except NeedsMoreDigits:
                continue
            negligible = arb(2) ** -(_ZERO_BITS + depth)
            if all(x > 0 or x < 0 or abs(x) < negligible for x in balls.flat):
                return np.array([(x > 0) - (x < 0) for x in balls.flat]).reshape(balls.shape)
    raise PrecisionError("The matrix is too close to singular for its logarithm to be enclosed.")


def has_exact_spectrum(chain: Chain) -> bool:
    return chain.is_rational and chain.size**2 * chain.weight < _MAX_POLYNOMIAL_BITS


def eigenvalues(chain: Chain, K: Balls) -> list[tuple[Any, int | None]]:
    """Return the eigenvalues with their multiplicities.

    Where the characteristic polynomial is irrational or too long, they are approximations, and those that lie
    close together have no multiplicity.
    """
    if has_exact_spectrum(chain):
        return list(to_fractions(chain.values(EXACT)).charpoly().complex_roots())
    noise = arb(2) ** (-K.bits // 4)
    rough = [x.mid() for x in acb_mat(to_arb_mat(chain.values(K))).eig(algorithm="approx")]
    rough = [acb(0) if abs(x) < noise else acb(x.real) if abs(x.imag) < noise else x for x in rough]
    return [(x, 1 if sum(abs(x - other) < noise.sqrt() for other in rough) == 1 else None) for x in rough]
