"""Whether a matrix is exp(Q) for a valid generator Q, and the repairs for when it is not.

The tests and the diagonal and weighted repairs are those known from Israel, Rosenthal and Wei.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, Arithmetic, cached, working_bits
from toricrisk.errors import InputError, shown
from toricrisk.migration.matrices import logarithm, spectral
from toricrisk.migration.matrices.chain import Chain, by_reach, multiply
from toricrisk.migration.matrices.logarithm import with_balanced_diagonal

REPAIRS = ("diagonal", "weighted", "proportional", "nearest", "single-move", "linear")
WITHOUT_LOGARITHM = ("single-move", "linear")


class Rates:
    """A valid generator: ``values(K)``, and in `moves` its off-diagonal entries that are not zero."""

    def __init__(
        self, values: Callable[[Arithmetic], np.ndarray], moves: np.ndarray, symbols: frozenset
    ) -> None:
        self.values, self.moves, self.symbols = cached(values), moves, symbols

    @classmethod
    def given(cls, entries: np.ndarray) -> "Rates":
        """Take exact rates whose rows sum to 0."""
        chain = Chain.given(entries)
        return cls(chain.values, chain.support & ~np.eye(chain.size, dtype=bool), chain.symbols)

    def _times(self, factor: sympy.Expr, K: Arithmetic) -> np.ndarray:
        return self.values(K) * K.number(factor)

    def _exponential(self, support: np.ndarray, periods: sympy.Expr, K: Arithmetic) -> np.ndarray:
        return logarithm.exponential(K, self.values(K), periods, support)

    def over(self, periods: sympy.Expr) -> "Rates":
        return Rates(
            partial(self._times, periods), self.moves & (periods != 0), self.symbols | periods.free_symbols
        )

    def chain(self, periods: sympy.Expr) -> Chain:
        logarithm.check_size(len(self.moves))
        support = by_reach(self.moves & (periods != 0))
        return Chain(
            partial(self._exponential, support, periods), support, self.symbols | periods.free_symbols
        )


class Embedding:
    """What the logarithm of a chain says about it."""

    def __init__(self, chain: Chain, states: Sequence[Hashable]) -> None:
        logarithm.check_size(chain.size)
        self.chain, self.states = chain, states
        self._enclosure = cached(partial(logarithm.principal_logarithm, chain))
        self._off_diagonal = ~np.eye(chain.size, dtype=bool)

    @cached_property
    def _spectrum(self) -> list[tuple[float, float, int | None]]:
        """The logarithm of each eigenvalue's modulus, the size of its angle, and its multiplicity."""
        with working_bits(320) as K:
            return [
                (-math.inf, math.pi, times)
                if x.is_zero()
                else (float(abs(x).log()), math.pi if x.imag == 0 and x.real < 0 else _angle(x), times)
                for x, times in logarithm.eigenvalues(self.chain, K)
            ]

    @property
    def has_logarithm(self) -> bool:
        return bool(self.chain.symbols) or all(angle != math.pi for _, angle, _ in self._spectrum)

    @cached_property
    def signs(self) -> np.ndarray:
        """The signs of the logarithm's off-diagonal entries; a symbol's counts as positive."""
        if not self.has_logarithm:
            raise InputError(
                f"The matrix has no real principal logarithm. {self.verdict[1]} For a generator that needs none, "
                "leave out repair=."
            )
        found = self.chain.reach * 1 if self.chain.symbols else logarithm.signs(self._enclosure, self.chain)
        return found * self._off_diagonal

    def logarithm(self, K: Arithmetic) -> np.ndarray:
        moves = self.signs != 0
        if K is EXACT:
            return np.where(moves | ~self._off_diagonal, self._enclosure(K), sympy.S.Zero)
        return with_balanced_diagonal(K, self._enclosure(K), moves)

    @property
    def is_valid(self) -> bool:
        return self.has_logarithm and not (self.signs < 0).any()

    @cached_property
    def verdict(self) -> tuple[bool | None, str]:
        """Whether some valid generator has this exponential (None if that is undecided), and why."""
        if self.chain.symbols:
            return None, "Whether the logarithm is a valid generator depends on the symbols."
        if self.is_valid:
            return True, "The logarithm is a valid generator."
        log_determinant = sum(size * (times or 1) for size, _, times in self._spectrum)
        if log_determinant == -math.inf and not logarithm.has_exact_spectrum(self.chain):
            return None, "The matrix cannot be told from a singular one."
        if log_determinant == -math.inf:
            return False, "The matrix is singular, which no exponential is."
        if any(angle == math.pi and (times or 0) % 2 for _, angle, times in self._spectrum):
            return False, "A negative eigenvalue is unpaired, so the matrix has no real logarithm."
        if len(gaps := np.argwhere(self.chain.reach & ~self.chain.support)):
            start, end = (shown(self.states[i]) for i in gaps[0])
            return False, (
                f"The entry from {start} to {end} is 0 although that move can be made in several steps; "
                "in continuous time it would be positive."
            )

        def has_one_branch(size: float, angle: float, times: int | None) -> bool:
            # A generator's eigenvalues lie within |trace| of the real axis, and in Runnenberg's sector.
            height = min(-log_determinant, -size / math.tan(math.pi / self.chain.size))
            return (angle == 0 and times == 1) or 2 * math.pi - angle > height + 1e-6

        if not all(has_one_branch(*eigenvalue) for eigenvalue in self._spectrum):
            return (
                None,
                "The principal logarithm is no valid generator; another branch, not searched, may be.",
            )
        if not self.has_logarithm:
            return False, "No generator of this size gives a negative eigenvalue so large."
        return False, "The logarithm has a negative rate, and no other branch of it can be a generator."

    def choose(self, repair: str | None) -> str | None:
        """Return the repair that is needed, if any: the named one, or else the usual one."""
        if repair in WITHOUT_LOGARITHM or (repair is not None and not self.is_valid):
            return repair
        if self.has_logarithm:
            return None if self.is_valid else "diagonal"
        return "single-move" if self.chain.support.diagonal().all() else "linear"

    def rates(self, repair: str | None) -> Rates:
        if repair == "single-move" and not (stays := self.chain.support.diagonal()).all():
            raise InputError(
                f"Nobody stays in {shown(self.states[int(np.argmin(stays))])} for a period, which the repair "
                "'single-move' cannot express. Use 'linear'."
            )
        if repair in WITHOUT_LOGARITHM:
            values = self._single_move if repair == "single-move" else self._linear
            return Rates(values, self.chain.support & self._off_diagonal, self.chain.symbols)
        moves = self._nearest_moves() if repair == "nearest" else self.signs > 0
        if repair == "proportional" or repair == "weighted":
            with working_bits(512) as K:
                if not all(x < 0 for x in self.logarithm(K).diagonal()[(self.signs < 0).any(axis=1)]):
                    raise InputError(
                        f"The logarithm has a diagonal entry that is not negative, which the repair {repair!r} "
                        "cannot mend. Use 'diagonal' or 'nearest'."
                    )
        return Rates(partial(self._repaired, repair, moves), moves, self.chain.symbols)

    def _repaired(self, repair: str | None, moves: np.ndarray, K: Arithmetic) -> np.ndarray:
        L = self.logarithm(K).copy()
        if repair is None:
            return L
        for i in np.flatnonzero((self.signs != 0).any(axis=1) & ((self.signs != 0) != moves).any(axis=1)):
            kept, dropped = L[i, moves[i]].sum(), -L[i, ~moves[i] & self._off_diagonal[i]].sum()
            if repair == "weighted":
                L[i] = L[i] * (1 - dropped / (kept - L[i, i]))
            elif repair == "proportional":
                L[i] = L[i] * (1 - dropped / kept)
            elif repair == "nearest":
                L[i] = L[i] - dropped / (int(moves[i].sum()) + 1)
        return with_balanced_diagonal(K, L, moves)

    def _nearest_moves(self) -> np.ndarray:
        """Find the rates that stay positive when each row is projected on the valid ones."""
        moves = self.signs > 0
        with working_bits(1024) as K:
            for row, kept, others in zip(self.logarithm(K), moves, self._off_diagonal, strict=True):
                while True:
                    shift = -sum(row[others & ~kept], arb(0)) / (int(kept.sum()) + 1)
                    if not (small := [j for j in np.flatnonzero(kept) if not row[j] > shift]):
                        break
                    kept[small] = False
        return moves

    def _linear(self, K: Arithmetic) -> np.ndarray:
        """P - I, the first term of the logarithm's series, which is always valid."""
        return with_balanced_diagonal(K, self.chain.values(K), self.chain.support)

    def _single_move(self, K: Arithmetic) -> np.ndarray:
        """Jarrow, Lando and Turnbull's rates, which suppose at most one move in a period."""
        K.escalate()
        P, moves = self.chain.values(K).copy(), self.chain.support & self._off_diagonal
        for i in np.flatnonzero(moves.any(axis=1)):
            P[i] = P[i] * (-K.log(P[i, i]) / P[i, moves[i]].sum())
        return with_balanced_diagonal(K, P, moves)

    def principal_power(self, periods: sympy.Expr) -> Chain | None:
        """Return exp(periods log P), unless it does not exist or has a negative entry."""
        if not self.has_logarithm:
            return None
        support, symbols = self.chain.reach, self.chain.symbols | periods.free_symbols
        values = cached(partial(self._power, periods))
        if not symbols and not self.is_valid:
            found = logarithm.signs(values, self.chain)
            if (found < 0).any():
                return None
            support = found > 0
        return Chain(partial(_restricted, values, support), support, symbols)

    def _power(self, periods: sympy.Expr, K: Arithmetic) -> np.ndarray:
        if K is EXACT:
            return spectral.matrix_function(self.chain.values(K), "power", periods)
        whole = int(sympy.floor(periods))
        part = logarithm.exponential(K, self.logarithm(K), periods - whole, self.chain.reach)
        return multiply(K, self.chain.power(K, whole), part) if whole else part


def _angle(x: object) -> float:
    return min(abs(float(x.arg())), math.pi - 1e-15)  # type: ignore[attr-defined]


def _restricted(values: Callable[[Arithmetic], np.ndarray], support: np.ndarray, K: Arithmetic) -> np.ndarray:
    return logarithm.restricted(K, values(K), support)
