"""A calibration problem, and the face of the marginal polytope that its targets lie on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Protocol

import flint
import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, working_bits
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.precision import sign
from toricrisk.errors import InfeasibleError, LimitError
from toricrisk.toric.calibration.engine import Engine, Inequality
from toricrisk.toric.marginals import Marginals

MAX_FEATURES_ON_A_FACE = 400
EXACT_IN_FLOAT64 = 2**52


class Targets(Protocol):
    """The exact values that a fit must match, one for each feature."""

    def __len__(self) -> int: ...

    def value(self, feature: int) -> ExactValue: ...

    def values(self, K: Arithmetic) -> np.ndarray: ...


class MomentProblem(ABC):
    """Find eta with E[T] = `multiplicities` * marginals, on the smallest face known to hold that point.

    T(w) is column w of a design matrix with no negative entry, which only the engine needs to know.

    Attributes
    ----------
    whole, engine : the engine on all states, and on the face.
    face : a valid inequality that is tight exactly on the face.
    active : features that are independent on the face, and determine the rest there.
    dependent : features that take part in some linear relation on the face.
    """

    def __init__(self, engine: Engine, marginals: Targets, multiplicities: np.ndarray | None = None) -> None:
        self.whole = self.engine = engine
        self.marginals = marginals
        self.multiplicities = (
            np.ones(len(marginals), dtype=np.int64) if multiplicities is None else multiplicities
        )
        self.face = Inequality(np.zeros(len(marginals), dtype=np.int64), 0)
        self.active = np.arange(len(marginals))
        self.dependent: set[int] = set()

    def targets(self, K: Arithmetic) -> np.ndarray:
        values = self.marginals.values(K)
        return values * self.multiplicities.astype(values.dtype)

    def start(self, K: Arithmetic) -> np.ndarray:
        """Return the eta from which Newton's method sets out."""
        return K.zeros(len(self.marginals))

    def degrees(self) -> np.ndarray:
        """Return, for each parameter, how many others it has to offset."""
        return np.zeros(len(self.marginals), dtype=np.int64)

    def strides(self) -> np.ndarray:
        """Return how far apart neighbouring states can be in each feature."""
        return np.ones(len(self.marginals))

    def units(self, direction: np.ndarray) -> set[float]:
        """Return the sizes in a direction of which a face's normal may be a small multiple."""
        return {np.abs(direction).max()}

    def suspect_normals(self, position: np.ndarray) -> Iterable[np.ndarray]:
        """Return whole vectors that may be the normal of a face, seeing how far eta has run."""
        return ()

    def violation(self, inequality: Inequality) -> int:
        """Return the exact sign of normal . targets - level."""
        used = np.flatnonzero(inequality.normal)
        weights = [int(inequality.normal[k]) * int(self.multiplicities[k]) for k in used]
        with working_bits(128) as K:
            gap = sum(w * value for w, value in zip(weights, self.marginals.values(K)[used], strict=True))
            if gap > inequality.level or gap < inequality.level:
                return 1 if gap > inequality.level else -1
        terms = [w * self.marginals.value(int(k)) for w, k in zip(weights, used, strict=True)]
        return sign(sum(terms, Fraction(-inequality.level)))

    @abstractmethod
    def infeasible(self, inequality: Inequality) -> InfeasibleError:
        """Return the error for a valid inequality that the targets break."""

    def look_for_violations(self, step: np.ndarray) -> None:  # noqa: B027
        """Test the families of inequalities that have a quick search; called once Newton is slow."""

    def test_direction(self, normal: np.ndarray) -> bool:
        """Raise if the targets lie beyond the face's extent in a direction; shrink it if they lie at it."""
        if not normal.any() or np.abs(normal) @ self.whole.spans > EXACT_IN_FLOAT64:
            return False
        if self.engine.support.is_whole and self._is_plainly_inside(normal):
            return False
        inequality = Inequality(normal, int(self.engine.maximum(normal)))
        violation = self.violation(inequality)
        if violation > 0:
            raise self.infeasible(self._valid_everywhere(inequality))
        if violation == 0:
            self.restrict(self._valid_everywhere(inequality).plus(self.face))
        return violation == 0

    def _is_plainly_inside(self, normal: np.ndarray) -> bool:
        """Say whether a direction is refuted without a search."""
        return False

    def _valid_everywhere(self, inequality: Inequality) -> Inequality:
        """Add enough of the face's inequality that one which holds on the face holds off it too."""
        times = 0
        while self.whole.maximum((lifted := inequality.plus(self.face, times)).normal) > lifted.level:
            times = max(1, 2 * times)
        self._within_reach(lifted.normal)
        return lifted

    def restrict(self, face: Inequality) -> None:
        """Keep the states at which a valid inequality is tight, and drop the features that this ties."""
        self.face, self.engine = face, self.whole.on(replace(self.engine.support, face=face))
        # The last feature comes first, so that links are dropped rather than firms.
        relations, count = self.engine.uniform_covariance(self.active[::-1]).nullspace()
        echelon = flint.fmpz_mat(relations.transpose().tolist()[:count]).rref()[0]
        dropped = []
        for row in range(count):
            coefficients = [int(echelon[row, column]) for column in range(len(self.active))]
            divisor, normal = math.gcd(*coefficients), np.zeros(len(self.marginals), dtype=object)
            normal[self.active[::-1]] = [coefficient // divisor for coefficient in coefficients]
            self._require_relation(normal)
            self.dependent.update(np.flatnonzero(normal).tolist())
            dropped.append(np.flatnonzero(normal)[-1])
        self.active = np.setdiff1d(self.active, dropped)

    def _require_relation(self, normal: np.ndarray) -> None:
        """Refuse targets at which normal . T is not the constant that it is on the face."""
        normal = self._within_reach(normal)
        constant = int(self.engine.maximum(normal))
        if side := self.violation(Inequality(normal, constant)):
            raise self.infeasible(self._valid_everywhere(Inequality(side * normal, side * constant)))

    def _within_reach(self, normal: np.ndarray) -> np.ndarray:
        if np.abs(normal) @ self.whole.spans > EXACT_IN_FLOAT64:
            raise LimitError("These marginals lie on too intricate a boundary. Move them slightly inside it.")
        return normal.astype(np.int64)


class Problem(MomentProblem):
    """The features are the defaults of firms, or of sectors, and then those of their pairs."""

    marginals: Marginals

    def start(self, K: Arithmetic) -> np.ndarray:
        """Return the eta of independent defaults."""
        eta, firms = K.zeros(len(self.marginals)), self.active[self.active < len(self.marginals.names)]
        survives, defaults = self.marginals.firm_cells(K)[firms].T
        eta[firms] = K.log(defaults / survives)
        return eta

    def degrees(self) -> np.ndarray:
        return np.bincount(self.marginals.ends.ravel(), minlength=len(self.marginals))

    def units(self, direction: np.ndarray) -> set[float]:
        # A sector's fields are larger than its couplings by a factor that is not small.
        couplings = np.abs(direction[len(self.marginals.names) :]).max(initial=0)
        largest = np.abs(direction).max()
        return {largest, couplings if couplings * self.whole.spans.max() > largest else largest}

    def _is_plainly_inside(self, normal: np.ndarray) -> bool:
        """Most directions are refuted, without a search, by no default, one default or all."""
        try:
            terms = normal * self.targets(FLOAT64)
        except NeedsMoreDigits:
            return False
        reached = max(0, normal[: len(self.marginals.names)].max(), normal @ self.multiplicities)
        return bool(terms.sum() + 1e-9 * np.abs(terms).sum() < reached)

    def restrict(self, face: Inequality) -> None:
        if len(self.active) > MAX_FEATURES_ON_A_FACE:
            raise LimitError(
                f"These marginals lie exactly on a boundary that involves several links. That is solved for up "
                f"to {MAX_FEATURES_ON_A_FACE} firms and links, and there are {len(self.active):,}. "
                "Move them slightly inside it."
            )
        super().restrict(face)
