"""What the Newton driver asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import flint
import numpy as np

from toricrisk.arithmetic import Arithmetic, Scalar, working_bits
from toricrisk.joint.evidence import Fixed
from toricrisk.toric.calibration.numerics import Solver, direct_solver, product
from toricrisk.toric.measure import Measure

LARGEST_ENERGY = 3e5
"""Beyond this, float64 rounding of an exponent shows in the ninth digit."""


@dataclass(frozen=True)
class Inequality:
    """normal . T <= level, with whole coefficients."""

    normal: np.ndarray
    level: int

    def plus(self, other: "Inequality", times: int = 1) -> "Inequality":
        return Inequality(self.normal + times * other.normal, self.level + times * other.level)

    def padded(self, count: int) -> "Inequality":
        """Return it for a model that has `count` more features."""
        return Inequality(np.pad(self.normal, (0, count)), self.level)


@dataclass(frozen=True)
class Support:
    """The states that a law may have; None leaves all.

    `firms[i, x]` and `links[e, x, y]` say which values are allowed. `face` keeps the states at which a
    valid inequality is tight. `given` is conditioned on, after the rest.
    """

    firms: np.ndarray | None = None
    links: np.ndarray | None = None
    face: Inequality | None = None
    given: Fixed = ()

    @property
    def is_whole(self) -> bool:
        return self.firms is None and self.links is None and self.face is None and not self.given


class Evaluation(Measure):
    """The model at one value of eta."""

    engine: "Engine"
    log_z: Scalar

    @property
    def links(self) -> Sequence[tuple[int, int]]:  # type: ignore[override]
        return self.engine.links

    @abstractmethod
    def covariance(self) -> np.ndarray:
        """Return Cov(T), the Hessian of log Z."""

    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        return product(self.covariance(), direction[:, None])[:, 0]

    def solver(self, active: np.ndarray, tolerance: float) -> Solver:
        """Return approximate solves with the covariance of the `active` features."""
        return direct_solver(self.covariance()[np.ix_(active, active)])

    def stiffness(self) -> Scalar | None:
        """Return kappa with max|d|^2 <= kappa Var(d . T), if one can be had without the Hessian."""
        return None


class Engine(ABC):
    """One way to sum over the states."""

    support: Support
    links: Sequence[tuple[int, int]]
    spans: np.ndarray
    """The range of each feature."""
    solves_directly = True
    """Whether a solve in balls is cheap enough to double the digits at each step."""

    @abstractmethod
    def at(self, K: Arithmetic, eta: np.ndarray) -> Evaluation:
        """Evaluate the model. Raises `NeedsMoreDigits` where float64 has too little range."""

    @abstractmethod
    def maximum(self, direction: np.ndarray) -> float:
        """Return the largest direction . T on the support, exact for whole numbers; -inf if it is empty."""

    @abstractmethod
    def on(self, support: Support) -> "Engine":
        """Return the same engine on another support."""

    def count(self) -> int:
        """Return the number of states in the support."""
        with working_bits(self._counting_bits()) as K:
            return int(K.exp(self.at(K, K.zeros(len(self.spans))).log_z).unique_fmpz())

    def uniform_covariance(self, features: np.ndarray) -> flint.fmpz_mat:
        """Return the covariance of some features when all states are alike, times their number squared."""
        with working_bits(self._counting_bits()) as K:
            uniform = self.at(K, K.zeros(len(self.spans)))
            scaled = uniform.covariance()[np.ix_(features, features)] * K.exp(2 * uniform.log_z)
            return flint.fmpz_mat([[entry.unique_fmpz() for entry in row] for row in scaled])

    def _counting_bits(self) -> int:
        with working_bits(64) as K:
            return int(3 * float(self.at(K, K.zeros(len(self.spans))).log_z)) + 192
