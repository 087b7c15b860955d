"""Independent gammas, each shared by a set of sectors, that give the sectors' factors a correlation matrix.

Gammas of one scale add up to a gamma. So let each set S have a gamma of shape c_S, and let sector k's factor
be the sum over the sets that hold it, scaled to mean 1. Its variance is then in proportion to 1 / t_k^2 and
its correlation with sector m is r_km, if

    sum of c_S over the sets that hold k and m = r_km t_k t_m.

That needs r_km <= t_k / t_m. A sector too calm for this takes a more volatile gamma, diluted with a fixed rate.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from flint import fmpq, fmpq_mat

from toricrisk.arithmetic import EXACT, FLOAT64
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import objects
from toricrisk.errors import InputError, LimitError

ALL_SETS = 12
"""Up to this many sectors, every set is a candidate."""
MAX_SECTORS = 24
"""For a matrix whose correlations differ."""
_PENALTY = 1000  # on an unmatched correlation, beside a third cumulant of at most 1
_ROUNDS = 30
_NOISE = 1e-11
_WAY_OUT = "or pass single_sector=True (toricrisk creditrisk --single-sector)"

Shapes: TypeAlias = dict[tuple[int, ...], sympy.Expr]


class Match(NamedTuple):
    """Sector k is `kept[k]` times the sum of the gammas, over t_k^2, and for the rest a fixed rate."""

    shapes: Shapes
    t: np.ndarray
    kept: np.ndarray
    largest: sympy.Expr
    """The variance of a gamma of shape 1."""


def match(variances: Sequence[sympy.Expr], r: np.ndarray, names: Sequence[str]) -> Match:
    """Fit positive variances and correlations of at least 0. `names` only break the last ties."""
    n, pairs = len(variances), set(r[np.triu_indices(len(r), 1)])
    ones, are_equal = EXACT.ones(n), len(set(variances)) == 1
    if (any(v.free_symbols for v in variances) and not are_equal) or (
        any(x.free_symbols for x in pairs) and not (are_equal and len(pairs) == 1)
    ):
        raise InputError(
            "Which gammas the sectors share depends on the values of these symbols. Give all sectors one "
            f"variance (and, for a symbolic correlation, one correlation), give numbers, {_WAY_OUT}."
        )
    largest = variances[0] if are_equal else max(variances, key=FLOAT64.number)
    calm = objects(sympy.sqrt(v / largest) for v in variances)
    if len(pairs) == 1 and (are_equal or n > ALL_SETS):
        common = pairs.pop()
        shapes = {tuple(range(n)): common} | {(k,): 1 - common for k in range(n) if common != 1}
        return Match(shapes, ones, calm, largest)
    if n > MAX_SECTORS:
        raise LimitError(
            f"A matrix of {n} sectors is past the limit of {MAX_SECTORS}. Merge some, give one correlation, {_WAY_OUT}."
        )
    floats = FLOAT64.array(r)
    order = sorted(range(n), key=lambda k: (float(calm[k]), sorted(floats[k]), names[k]))
    found = []
    for t in [ones] if are_equal or n > ALL_SETS else [1 / _raised(calm, r), ones]:
        shapes, miss = _fitted(r[np.ix_(order, order)], t[order])
        shapes = {tuple(sorted(order[k] for k in own)): shape for own, shape in shapes.items()}
        found.append((round(miss, 9), Match(shapes, t, calm * t, largest)))
        if not found[-1][0]:
            break
    return min(found, key=lambda pair: pair[0])[1]


def _raised(volatilities: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return the least w, at or above the volatilities, with r_km <= w_k / w_m."""
    w, left = volatilities.copy(), set(range(len(r)))
    while left:
        left.remove(m := max(left, key=lambda k: float(w[k])))
        for k in left:
            w[k] = r[k, m] * w[m] if sign(r[k, m] * w[m] - w[k]) > 0 else w[k]
    return w


def _fitted(r: np.ndarray, t: np.ndarray) -> tuple[Shapes, float]:
    """Return exact shapes, and the sum of what they miss of the correlations."""
    sets, misses = _best_sets(FLOAT64.array(r), FLOAT64.array(t))
    first, second = np.triu_indices(len(r))
    met = np.abs(misses) < _NOISE
    targets = (r * np.multiply.outer(t, t))[first[met], second[met]]
    values = _solved((sets[:, first[met]] * sets[:, second[met]]).T.astype(int), targets)
    members = (tuple(np.flatnonzero(row).tolist()) for row in sets)
    shared = {own: x for own, x in zip(members, values, strict=True) if len(own) > 1 and sign(x) > 0}
    used = objects(sympy.Add(*(x for own, x in shared.items() if k in own)) for k in range(len(r)))
    # The search ran in float64, so a sector may be overdrawn by a rounding error.
    scale = sympy.S.One
    for k in range(len(r)):
        scale = t[k] ** 2 / used[k] if sign(scale * used[k] - t[k] ** 2) > 0 else scale
    alone = {(k,): x for k, x in enumerate(t**2 - scale * used) if sign(x) > 0}
    return {own: scale * x for own, x in shared.items()} | alone, float(np.abs(misses).sum())


def _solved(matrix: np.ndarray, targets: np.ndarray) -> list[sympy.Expr]:
    """Solve integer equations of full column rank, whose right sides are fractions times roots."""
    from scipy.linalg import qr

    rows = qr(matrix.T.astype(float), mode="r", pivoting=True)[1][: matrix.shape[1]]
    terms = [targets[row].as_coeff_Mul(rational=True) for row in rows]
    roots = list(dict.fromkeys(root for _, root in terms))
    sides = [[fmpq(int(x.p), int(x.q)) * int(own == root) for root in roots] for x, own in terms]
    return [
        sympy.Add(*(sympy.Rational(int(x.p), int(x.q)) * root for x, root in zip(row, roots, strict=True)))
        for row in fmpq_mat(matrix[rows].tolist()).solve(fmpq_mat(sides)).tolist()
    ]


def _best_sets(r: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among the fits that miss least, find the one in which the factors' sum is most skewed.

    That puts as much as can be into the widest sets. Return its sets, as rows of 0 and 1, and each entry's miss.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    n, (first, second) = len(r), np.triu_indices(len(r))
    sizes = (1 + np.sqrt(np.arange(n)) / 100) / t  # slightly uneven, so that one fit is best
    sizes /= sizes.sum()
    slack = sparse.eye_array(len(first), format="csc")[:, np.flatnonzero(first != second)]
    sets = _first_sets(r)
    for rounds in range(1, _ROUNDS + 1):
        most = np.where(sets > 0, t * t, np.inf).min(axis=1)
        columns = (sets[:, first] * sets[:, second] * most[:, None] / (t[first] * t[second])).T
        result = linprog(
            np.append(-((sets @ sizes) ** 3) * most, np.full(2 * slack.shape[1], _PENALTY)),
            A_eq=sparse.hstack([sparse.csc_array(columns), slack, -slack]),
            b_eq=r[first, second],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        used = sets[result.x[: len(sets)] > _NOISE]
        if n <= ALL_SETS or rounds == _ROUNDS:
            break
        prices = np.zeros((n, n))
        prices[first, second] = result.eqlin.marginals
        if not len(better := _better_sets(used, (prices + prices.T) / 2, sizes)):
            break
        sets = np.unique(np.vstack([used, better, np.eye(n)]), axis=0)
    under, over = np.split(result.x[len(sets) :], 2)
    return used, slack @ (under - over)


def _first_sets(r: np.ndarray) -> np.ndarray:
    """Return every set, or else those that suffice for nested groups, and the pairs."""
    n = len(r)
    if n <= ALL_SETS:
        return (np.arange(1, 2**n)[:, None] >> np.arange(n) & 1).astype(float)
    alone = np.eye(n)
    pairs = [alone[k] + alone[m] for k, m in combinations(range(n), 2)]
    return np.unique(np.vstack([(r[:, None, :] >= r[:, :, None]).reshape(-1, n), pairs, alone]), axis=0)


def _better_sets(sets: np.ndarray, prices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From each set, add or drop one sector at a time for as long as that gains; keep those worth adding."""

    def gains(rows: np.ndarray) -> np.ndarray:
        return (rows @ sizes) ** 3 + np.sum(rows @ prices * rows, axis=-1)

    flips, found = np.vstack([np.zeros(len(sizes)), np.eye(len(sizes))]), []
    for _ in sizes:
        near = np.abs(sets[:, None, :] - flips)
        sets = np.unique(near[np.arange(len(sets)), gains(near).argmax(axis=1)], axis=0)
        found.append(sets[gains(sets) > 1e-7])
    return np.unique(np.vstack(found), axis=0)
