"""Laws that the walk gives: of the free walk, of the grade, and of the time to default without a ceiling."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Scalar, integer, probability
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.law import is_array
from toricrisk.distribution.moments import cumulants_from_moments, moments_from_cumulants
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration.matrices.chain import at_most_one, by_squaring, check_steps, exact_weight, tidy
from toricrisk.migration.matrices.layout import unit_sum
from toricrisk.migration.matrices.passage import (
    ENDED,
    EVER,
    NEXT,
    TIME,
    TRIANGLE,
    PassageLaw,
    require_convergence,
)
from toricrisk.migration.walks.chain import WalkChain
from toricrisk.migration.walks.formulas import trinomial
from toricrisk.migration.walks.horizon import within
from toricrisk.migration.walks.steps import Steps
from toricrisk.progress import track

MAX_FREE_PERIODS = 50_000
MAX_TABLE_ENTRIES = 20_000_000
_MAX_EXACT_FREE_PERIODS = 2_000


def free_masses(p: sympy.Expr, q: sympy.Expr, n: int, K: Arithmetic) -> np.ndarray:
    """Return B_3(n, y) for y from -n to n, as the coefficients of (q + (1 - p - q) z + p z^2)^n."""
    if n == 0:
        return K.ones(1)
    if K is not EXACT:
        return by_squaring(K.convolve, K.array([q, 1 - p - q, p]), n)
    check_steps(K, n, exact_weight([p, q]), n)
    if not (p.is_Rational and q.is_Rational):
        return K.array([trinomial(p, q, sympy.Integer(n), sympy.Integer(y)) for y in range(-n, n + 1)])
    if n > _MAX_EXACT_FREE_PERIODS:
        raise LimitError(f"The exact law is limited to {_MAX_EXACT_FREE_PERIODS:,} periods. Ask for digits.")
    coefficients = (sympy.Poly([p, 1 - p - q, q], sympy.Dummy(), domain="QQ") ** n).all_coeffs()[::-1]
    return K.array(coefficients + [0] * (2 * n + 1 - len(coefficients)))


def initial_law(start: Any, top: int | None) -> dict[int, sympy.Expr]:
    """Take a grade, a mapping from grades to probabilities, or the probabilities of grades 0, 1, 2, ..."""
    if not is_array(start):
        return {integer(start, "grade", 0, top): sympy.S.One}
    items = start.items() if isinstance(start, Mapping) or hasattr(start, "iloc") else enumerate(start)
    law: dict[int, sympy.Expr] = {}
    for grade, share in items:
        u = integer(grade, "A grade of the initial law", 0, top)
        law[u] = law.get(u, 0) + probability(share, f"The initial probability of grade {u}")
    return dict(zip(law, unit_sum(list(law.values()), "The initial probabilities"), strict=True))


def grade_chain(walk: Steps, law: dict[int, sympy.Expr], horizon: int) -> WalkChain:
    return (
        walk.whole_chain
        if walk.top is not None
        else WalkChain(walk.up, walk.down, max(law) + max(horizon, 1), True)
    )


def _as_row(K: Arithmetic, chain: WalkChain, law: dict[int, sympy.Expr]) -> np.ndarray:
    row = K.zeros((1, chain.size))
    row[0, list(law)] = K.array(law.values())
    return row


def grade_masses(chain: WalkChain, law: dict[int, sympy.Expr], horizon: int, K: Arithmetic) -> np.ndarray:
    return at_most_one(chain.forward(K, _as_row(K, chain, law), horizon)[0])


def grade_table(chain: WalkChain, law: dict[int, sympy.Expr], horizon: int, K: Arithmetic) -> np.ndarray:
    check_table(K, chain, horizon)
    rows = [_as_row(K, chain, law)]
    for _ in track(range(horizon), "Following the periods"):
        rows.append(chain.forward(K, rows[-1], 1))
    return at_most_one(np.vstack(rows))


def check_table(K: Arithmetic, chain: WalkChain, periods: int) -> None:
    most = MAX_TABLE_ENTRIES if K is FLOAT64 else MAX_TABLE_ENTRIES // 40
    if (periods + 1) * max(chain.size, 40) > most:
        raise LimitError(
            f"A table of {shown(periods)} periods by {chain.size:,} grades is past the limit of {most:,} entries. "
            "Ask about one horizon."
        )
    if K is EXACT:
        chain.check_cost(K, periods, periods + 1)


def reserve_table(
    chain: WalkChain, losses: list[sympy.Expr], discount: sympy.Expr, K: Arithmetic
) -> np.ndarray:
    """Solve (48) from maturity back, with period k's loss in place of the 1 at grade 0."""
    check_table(K, chain, len(losses))
    amounts, factor = K.array([losses[0], *losses]), K.number(discount)
    rows = [K.zeros((chain.size, 1))]
    rows[0][0] = amounts[-1]
    for amount in track(amounts[-2::-1], "Working back from maturity"):
        rows.append(chain.backward(K, rows[-1], 1) * factor)
        rows[-1][0] = amount
    return np.hstack(rows[::-1]).T


class OpenPassageLaw(PassageLaw):
    """The time to default without a top grade, for a walk whose drift does not point up."""

    def __init__(self, walk: Steps, start: int) -> None:
        if not ((walk.down - walk.up).is_nonnegative):
            raise InputError(
                "Without a top grade, the time to default depends on which of up and down is larger. Give numbers."
            )
        self._walk, self._start = walk, start

    def latest_end(self) -> int | None:
        return self._start

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        """Each fall by one grade takes an independent time, whose generating function is h = z (q + r h + p h^2)."""
        p, q, r = (K.number(x) for x in (self._walk.up, self._walk.down, 1 - self._walk.up - self._walk.down))
        margin = 1 - abs(z) * (r + 2 * K.sqrt(p * q))
        if not (margin == 0 and self._walk.up != 0):  # at its branch point the series still converges
            require_convergence(K, margin)
        root = K.sqrt((1 - r * z) ** 2 - 4 * p * q * z * z) if self._walk.up != 0 else 1 - r * z
        return (2 * q * z / (1 - r * z + root)) ** self._start

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        """One fall takes a period, and then no time, another fall or two more."""
        self._reaching(K, 0, True)
        p, q, drift = (K.number(x) for x in (self._walk.up, self._walk.down, self._walk.down - self._walk.up))
        fall, later = [K.number(1)], [K.number(1)]
        for n in range(1, order + 1):
            crossed = p * sum(K.number(math.comb(n, j)) * fall[j] * fall[n - j] for j in range(1, n))
            fall.append(tidy((crossed + sum(K.number(math.comb(n, j)) * later[j] for j in range(n))) / drift))
            later.append(crossed + (1 - q + p) * fall[n])
        return [tidy(self._start * each) for each in cumulants_from_moments(K, fall)]

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        return moments_from_cumulants(K, self.cumulants(K, order)) if order else [K.number(1)]

    def _read(self, K: Arithmetic, times: np.ndarray, column: int) -> np.ndarray:
        if len(times) != 1 or column not in (ENDED, EVER):
            return super()._read(K, times, column)
        # The search for a quantile asks about single far times, where the closed form is quicker.
        u, T = sympy.Integer(self._start), sympy.Integer(max(int(times[0]), 0))
        return np.array(within(self._walk, [u], T, None, column == EVER, K), dtype=K.dtype)

    def _reaching(self, K: Arithmetic, last: int, needs_times: bool) -> tuple[Any, np.ndarray]:
        p, q = self._walk.up, self._walk.down
        chain = WalkChain(p, q, self._start + last + 2, True)
        weights, grades = K.zeros((chain.size, 5)), K.array(np.arange(chain.size))
        weights[0, ENDED], weights[1, NEXT], weights[1:, EVER] = K.number(1), K.number(q), K.number(1)
        if needs_times:
            if sign(q - p) == 0:
                raise InputError(
                    "With up equal to down and no top grade, the mean time to default is infinite."
                )
            means = grades / K.number(q - p)
            variances = grades * K.number((p + q - (q - p) ** 2) / (q - p) ** 3)
            weights[:, TIME], weights[:, TRIANGLE] = means, (variances + means * means + means) / 2
            K.escalate_if(lambda: not np.isfinite(weights).all())
        return chain, weights
