"""The walk in closed form. The letters are Novosyolov's: p up, q down, u the grade, m the top, T the horizon.

A formula that divides by p - q has a second branch that is a polynomial in q / p, so that its value and
all its derivatives are right at p = q.
"""

import math
from typing import Any

import numpy as np
import sympy
from flint import arb, fmpq
from sympy import Add, Expr, KroneckerDelta, Ne, Piecewise, S

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar
from toricrisk.arithmetic.binomial import binomial
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.sums import WRITTEN_TERMS, FiniteSum
from toricrisk.errors import LimitError, shown
from toricrisk.migration.matrices.chain import MAX_EXACT_BITS


def _index(name: str) -> sympy.Dummy:
    return sympy.Dummy(name, integer=True, nonnegative=True)


def check_length(p: Expr, q: Expr, exponent: Expr) -> None:
    bits = sum(math.log2(max(x.q, x.p)) if x.is_Rational else 1 for x in (p, q))
    if exponent.is_Integer and exponent > MAX_EXACT_BITS / max(bits, 1):
        raise LimitError(
            f"The exact answer holds powers of {shown(exponent)}, past the limit. Ask for digits."
        )


def _drift(p: Expr, q: Expr) -> int | None:
    """Return the sign of p - q, or None if it depends on symbols."""
    gap = sympy.expand(p - q)
    return None if gap.free_symbols else sign(gap)


def ever(K: Arithmetic, p: Expr, q: Expr, u: Expr, m: Expr) -> Scalar:
    """Return Q_u, the probability of reaching 0 before m: (46) and (47)."""
    if u == 0 or u == m:
        return K.number(int(u == 0))
    if q == 0 or p == 0:
        return K.number(KroneckerDelta(u, 0) if q == 0 else _unless_still(q, u, 1 - KroneckerDelta(u, m)))
    drift = _drift(p, q)
    if drift == 0:
        return K.number(1 - u / m)
    K.escalate()  # the rounding of q / p would be multiplied by u
    if K is not EXACT:
        rate = -K.log1p(K.number(abs(p - q) / sympy.Min(p, q)))
        return (
            K.expm1(rate * int(m - u)) / K.expm1(rate * int(m)) * (K.exp(rate * int(u)) if drift == 1 else 1)
        )
    check_length(p, q, m)
    y, k = q / p, _index("k")
    if drift is not None:
        return (y**u - y**m) / (1 - y**m)
    if u.is_Integer and m.is_Integer and m <= WRITTEN_TERMS:
        terms = [q**j * p ** (m - 1 - j) for j in range(m)]
        return Add(*terms[u:]) / Add(*terms)
    return Piecewise(
        ((q**u * p ** (m - u) - q**m) / (p**m - q**m), Ne(p, q)),
        (FiniteSum(y**k, (k, u, m - 1)) / FiniteSum(y**k, (k, 0, m - 1)), True),
    )


def ever_or_never(K: Arithmetic, p: Expr, q: Expr, u: Expr, m: Expr, survives: bool) -> Scalar:
    """Return Q_u, or 1 - Q_u without subtracting. The formulas have no limit at p = q = 0, where nobody moves."""
    if p == 0 or q == 0:
        return 1 - ever(K, p, q, u, m) if survives else ever(K, p, q, u, m)
    value = ever(K, q, p, m - u, m) if survives else ever(K, p, q, u, m)
    if K is not EXACT:
        return value
    frozen = 1 - KroneckerDelta(u, 0) if survives else KroneckerDelta(u, 0)
    return Piecewise((frozen, sympy.Eq(p, 0) & sympy.Eq(q, 0)), (value, True))


def _unless_still(q: Expr, u: Expr, value: Expr) -> Expr:
    """A walk that never falls defaults only if it starts in default."""
    return Piecewise((value, q > 0), (KroneckerDelta(u, 0), True))


def ever_without_ceiling(K: Arithmetic, p: Expr, q: Expr, u: Expr) -> Scalar:
    """Return the limit of Q_u as m grows."""
    drift = _drift(p, q)
    if drift == 1 and K is not EXACT:
        K.escalate()
        return K.number(q / p) ** int(u) if q != 0 else K.number(int(u == 0))
    if drift is not None and drift < 1:
        return K.number(_unless_still(q, u, S.One))
    check_length(p, q, u)
    return (
        Piecewise(((q / p) ** u, p > q), (_unless_still(q, u, S.One), True))
        if p != 0
        else _unless_still(q, u, S.One)
    )


def ever_with_falling_top(K: Arithmetic, q: Expr, u: Expr) -> Scalar:
    return K.number(_unless_still(q, u, S.One))


def transient_part(K: Arithmetic, p: Expr, q: Expr, grades: list[Expr], m: Expr, T: Expr) -> list[Scalar]:
    """Return Q_u - Q_u(T) for each grade, from the eigenvalues of the recursion (48); p and q are not 0."""

    def eigenvalue(cosine: Any) -> Any:
        return K.number(1 - p - q) + 2 * K.sqrt(K.number(p * q)) * cosine

    def scale(u: Expr) -> Scalar:
        return K.number(2 / m) * K.sqrt(K.number(p * q)) * K.number(q / p) ** K.number(u / 2)

    if K is EXACT:
        j = _index("j")
        angle = sympy.pi * j / m
        weight = eigenvalue(sympy.cos(angle)) ** T / (1 - eigenvalue(sympy.cos(angle))) * sympy.sin(angle)
        return [scale(u) * FiniteSum(weight * sympy.sin(u * angle), (j, 1, m - 1)) for u in grades]
    K.escalate()  # the terms alternate, and can be far larger than their sum
    top, steps = int(m), int(T)
    half = [arb.sin_cos_pi_fmpq(fmpq(j, top)) for j in range(top)]
    sines = np.array([sine for sine, _ in half], dtype=object)
    values = eigenvalue(np.array([cosine for _, cosine in half[1:]], dtype=object))
    weights = np.array([_ball_power(x, steps) for x in values], dtype=object) / (1 - values) * sines[1:]
    sines, j = np.concatenate([sines, -sines]), np.arange(1, top)
    return [scale(u) * np.sum(weights * sines[j * int(u) % (2 * top)]) for u in grades]


def _ball_power(x: Any, exponent: int) -> Any:
    if x.contains(0) and exponent:
        return type(x)(0, (x.abs_upper() ** exponent).abs_upper())
    return x**exponent


def within_never_rising(q: Expr, u: Expr, T: Expr) -> Expr:
    """Return Q_u(T) for p = 0: fewer than u falls mean survival. With u = 1 it is the two-grade model."""
    k = _index("k")
    stays = (1 - q) ** (T - k) if q != 1 else KroneckerDelta(T, k)
    return 1 - FiniteSum(binomial(T, k) * q**k * stays, (k, 0, u - 1))


def within_by_paths(p: Expr, q: Expr, u: Expr, m: Expr, T: Expr) -> Expr:
    """Return Q_u(T) as a polynomial, which needs no division by p or q.

    A path to default has j rises, j + u falls and s stays. Reflection in 0 and m counts the orders of the moves.
    """
    j, s, k = _index("j"), _index("s"), sympy.Dummy("k", integer=True)
    before_last = 2 * j + u - 1
    orders = FiniteSum(
        binomial(before_last, j - k * m) - binomial(before_last, j - k * m - 1), (k, -j - 1, j)
    )
    spare = T - 2 * j - u
    stays = FiniteSum(binomial(before_last + s, s) * (1 - p - q) ** s, (s, 0, sympy.Max(spare, -1)))
    paths = FiniteSum(p**j * q ** (j + u) * orders * stays, (j, 0, sympy.Max(sympy.floor((T - u) / 2), -1)))
    return Piecewise((1, sympy.Eq(u, 0)), (paths, True))


def within_without_ceiling(p: Expr, q: Expr, u: Expr, T: Expr) -> Expr:
    """Return Q_u(T) by the hitting time theorem: of the paths at 0 after n periods, u / n are there first."""
    n = _index("n")
    return KroneckerDelta(u, 0) + FiniteSum(u / n * trinomial(p, q, n, -u), (n, 1, T))


def trinomial(p: Expr, q: Expr, n: Expr, y: Expr) -> Expr:
    """Return B_3(n, y) of (16), summed over k, the number of steps in the rarer direction."""
    rises, falls = (abs(y) + y) / 2, (abs(y) - y) / 2

    def term(k: Any, stays: Expr) -> Expr:
        ways = binomial(n, 2 * k + abs(y)) * binomial(2 * k + abs(y), k)
        return ways * p ** (k + rises) * q ** (k + falls) * (1 - p - q) ** stays

    spare, k = n - abs(y), _index("k")
    if spare.is_Integer and n.is_Integer:
        return Add(*(term(j, spare - 2 * j) for j in range(spare // 2 + 1)))
    # The maxima keep an impossible term at 0 where p + q = 1.
    return FiniteSum(term(k, sympy.Max(spare - 2 * k, 0)), (k, 0, sympy.Max(sympy.floor(spare / 2), 0)))


def mean_duration(p: Expr, q: Expr, u: Expr, m: Expr, top_absorbs: bool, K: Arithmetic) -> Scalar:
    """Return the mean number of periods until an absorbing grade, for a walk that is sure to reach one."""
    drift, k = _drift(p, q), _index("k")
    if drift == 0:
        return K.number(u * (m - u if top_absorbs else 2 * m - u + 1) / (2 * q))
    if p == 0:
        return K.number(u * (1 - KroneckerDelta(u, m) * int(top_absorbs)) / q)
    if q == 0:
        return K.number((m - u) * (1 - KroneckerDelta(u, 0)) / p)
    K.escalate()  # both forms cancel near p = q
    if top_absorbs:  # Wald's identity: the mean change of grade is the drift times the mean duration
        apart = (K.number(m) * ever(K, q, p, m - u, m) - K.number(u)) / K.number(p - q)
    else:
        if K is EXACT:
            check_length(p, q, m)
        x = K.number(p / q)
        bounces = (x ** K.number(m - u + 1) - x ** K.number(m + 1)) / K.number(1 - p / q)
        apart = (K.number(u) - bounces) / K.number(q - p)
    if drift is not None:
        return apart
    y = q / p
    if top_absorbs:
        share = FiniteSum(y**k, (k, 0, u - 1)) / FiniteSum(y**k, (k, 0, m - 1))
        climb, whole_climb = (FiniteSum((n - 1 - k) * y**k, (k, 0, n - 1)) for n in (u, m))
        together = (share * whole_climb - climb) / p
    else:
        together = FiniteSum(sympy.Min(u, m - k) / y**k, (k, 0, m - 1)) / q
    if u.is_Integer and m.is_Integer and m <= 40:
        return sympy.factor(together)
    return Piecewise((apart.subs(Ne(p, q), True).subs(Ne(q, p), True), Ne(p, q)), (together, True))
