"""Default within a finite horizon: the choice between the recursion and the closed form."""

import math

import sympy
from sympy import Expr

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, Scalar, working_bits
from toricrisk.arithmetic.balls import widened
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration.matrices import spectral
from toricrisk.migration.matrices.chain import at_most_one
from toricrisk.migration.walks import formulas as walk_formulas
from toricrisk.migration.walks.chain import MAX_SECONDS, WalkChain
from toricrisk.migration.walks.steps import Steps

METHODS = ("recursion", "closed-form")
_FLOAT64_RANGE_BITS = 1_100


def within(
    walk: Steps, grades: list[Expr], T: Expr, method: str | None, survives: bool, K: Arithmetic
) -> list[Scalar]:
    """Return each grade's probability of default within T periods, or of no default."""
    sizes = [T, *grades, *([] if walk.top is None else [walk.top])]
    if any(size.free_symbols for size in sizes) or (K is EXACT and method == "closed-form"):
        if method == "recursion":
            raise InputError(
                "The recursion needs numbers for the grade, the top and the horizon. Leave out method."
            )
        return [1 - x if survives else x for x in (_formula(walk, u, T) for u in grades)]
    is_stuck = walk.down == 0
    open_grades = sorted(
        {u for u in grades if 0 < u <= T and not is_stuck and not (u == walk.top and walk.top_absorbs)}
    )
    found = dict(zip(open_grades, _numbers(walk, open_grades, int(T), method, survives, K), strict=True))
    return [found[u] if u in found else K.number(int((u == 0) != survives)) for u in grades]


def _formula(walk: Steps, u: Expr, T: Expr) -> Expr:
    p, q, m = walk.up, walk.down, walk.top
    if T.is_Integer:
        walk_formulas.check_length(p, q, T)
    if q == 0 or u == 0:
        return sympy.KroneckerDelta(u, 0)
    if p == 0 or (m == 1 and not walk.top_absorbs):
        never = sympy.KroneckerDelta(u, m) if m is not None and walk.top_absorbs else 0
        return walk_formulas.within_never_rising(q, u, T) * (1 - never)
    if m is None:
        return walk_formulas.within_without_ceiling(p, q, u, T)
    if walk.top_absorbs:
        closed = (
            walk_formulas.ever(EXACT, p, q, u, m) - walk_formulas.transient_part(EXACT, p, q, [u], m, T)[0]
        )
        if (p * q).is_zero is False:
            return closed
        return sympy.Piecewise(
            (closed, sympy.Ne(p * q, 0)), (walk_formulas.within_by_paths(p, q, u, m, T), True)
        )
    if not m.is_Integer:
        raise InputError(
            "Where the top grade can fall, the closed form for a horizon needs a number for the top."
        )
    spectral.check_size(int(m) + 1)
    column = spectral.matrix_function(walk.whole_chain.dense.values(EXACT), "power", T)[:, 0]
    return sympy.Add(*(sympy.KroneckerDelta(u, v) * x for v, x in enumerate(column)))


def _log2_odds(walk: Steps) -> float:
    with working_bits(64) as K:
        return float(K.log1p(K.number(abs(walk.down - walk.up) / sympy.Min(walk.up, walk.down)))) / math.log(
            2
        )


def _headroom(walk: Steps, T: int, bits: int) -> int:
    """Return d such that what happens d grades above the start moves the answer by less than 2^-bits.

    Such a path runs d grades against the drift, in one of T stretches. The chance of each is bounded by
    gambler's ruin and by Hoeffding's inequality.
    """
    bits += T.bit_length() + 2
    by_time, odds = math.isqrt(2 * T * bits) + 1, _log2_odds(walk)
    return min(by_time, math.ceil(bits / odds) + 1) if odds > 1e-200 else by_time


def _numbers(
    walk: Steps, grades: list[Expr], T: int, method: str | None, survives: bool, K: Arithmetic
) -> list[Scalar]:
    if not grades:
        return []
    p, q, highest = walk.up, walk.down, int(grades[-1])
    bits = 2 * K.bits if isinstance(K, Balls) else _FLOAT64_RANGE_BITS
    needless = highest + (1 if p == 0 else max(T - highest, 0) // 2 + 1)  # too high to come back from in time
    cut = needless if K is EXACT or p == 0 else min(needless, highest + _headroom(walk, T, bits))
    is_whole = walk.top is not None and walk.top <= cut
    m, absorbs = (int(walk.top), walk.top_absorbs) if is_whole else (cut, True)  # type: ignore[arg-type]
    if method == "closed-form" and (p == 0 or not absorbs):
        K.escalate()
        return [K.number(_formula(walk, u, sympy.Integer(T))) for u in grades]
    closed = math.inf if K is EXACT or p == 0 or not absorbs else _closed_seconds(walk, grades, m, T, K)
    if method == "closed-form" or (method is None and closed < _recursion_seconds(walk, m, absorbs, T, K)):
        if closed > MAX_SECONDS:
            raise LimitError(
                f"{shown(T)} periods on {shown(m)} grades are past the limit of work. Use fewer of either."
            )
        top = sympy.Integer(m)
        parts = walk_formulas.transient_part(K, p, q, grades, top, sympy.Integer(T))
        values = [
            walk_formulas.ever(K, q, p, top - u, top) + part
            if survives
            else walk_formulas.ever(K, p, q, u, top) - part
            for u, part in zip(grades, parts, strict=True)
        ]
    else:
        chain = walk.whole_chain if is_whole else WalkChain(p, q, m, absorbs)
        payoffs = K.ones((m + 1, 1)) if survives else K.zeros((m + 1, 1))
        payoffs[0] = K.number(int(not survives))
        values = list(at_most_one(chain.backward(K, payoffs, T)[[int(u) for u in grades], 0]))
    if isinstance(K, Balls) and not is_whole and cut < needless:
        return [widened(value, K.number(2) ** -bits) for value in values]
    return values


def _recursion_seconds(walk: Steps, m: int, absorbs: bool, T: int, K: Arithmetic) -> float:
    try:
        return WalkChain(walk.up, walk.down, m, absorbs).seconds(K, T)
    except LimitError:
        return math.inf


def _closed_seconds(walk: Steps, grades: list[Expr], m: int, T: int, K: Arithmetic) -> float:
    """The sum cancels by about (q / p)^(u / 2), and by more where u is large for the horizon."""
    u = min(int(grades[-1]), 10**100)
    lost = u * _log2_odds(walk) / 2 + min(u * u / (2 * float(min(T, 10**200))), _FLOAT64_RANGE_BITS)
    bits = max(K.bits if isinstance(K, Balls) else 128, lost)
    if lost > 12_000:
        return math.inf
    return 1e-3 + min(m, 10**100) * (2e-5 + 1e-6 * len(grades)) * (1 + (bits / 500) ** 1.5)
