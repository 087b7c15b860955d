"""The engine of any design matrix: it lists the cells."""

from fractions import Fraction
from functools import cached_property

import flint
import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar
from toricrisk.toric.calibration.engine import LARGEST_ENERGY, Engine, Evaluation, Support
from toricrisk.toric.calibration.faces import basis, whole_product
from toricrisk.toric.calibration.numerics import product


def weighted_rows(K: Arithmetic, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return weights @ rows, for rows of whole numbers."""
    if K is FLOAT64:
        return weights @ rows
    totals = K.zeros(rows.shape[1])
    for weight, row in zip(weights, rows, strict=True):  # most entries are 0
        used = np.flatnonzero(row)
        totals[used] += row[used].astype(object) * weight
    return totals


class MatrixEngine(Engine):
    """`features` has a row for each parameter, whose least entry is 0, and a column for each cell."""

    links = ()

    def __init__(self, features: np.ndarray, support: Support | None = None) -> None:
        self.features, self.support = features, support or Support()
        self.spans = features.max(axis=1).astype(float)
        face = self.support.face
        self.possible = (
            np.ones(features.shape[1], dtype=bool)
            if face is None
            else whole_product(face.normal, features) == face.level
        )
        self.columns = features if face is None else features[:, self.possible]

    @cached_property
    def floats(self) -> np.ndarray:
        return self.columns.astype(float)

    @cached_property
    def contrasts(self) -> tuple[list[int], list[Fraction]]:
        """Cells whose log probabilities fix eta, and the square of each one's largest weight in that."""
        cells, inverse = basis(np.vstack([self.features, np.ones(self.features.shape[1], dtype=np.int64)]))
        return cells, [max(map(abs, row[:-1])) ** 2 for row in inverse]

    def on(self, support: Support) -> "MatrixEngine":
        return MatrixEngine(self.features, support)

    def at(self, K: Arithmetic, eta: np.ndarray) -> "MatrixEvaluation":
        return MatrixEvaluation(self, K, eta)

    def maximum(self, direction: np.ndarray) -> float:
        return float((direction @ self.floats).max(initial=-np.inf))

    def count(self) -> int:
        return self.columns.shape[1]

    def uniform_covariance(self, features: np.ndarray) -> flint.fmpz_mat:
        rows = self.columns[features]
        sums = rows.sum(axis=1, dtype=object)
        scaled = self.count() * whole_product(rows, rows.T).astype(object) - np.outer(sums, sums)
        return flint.fmpz_mat(len(rows), len(rows), scaled.ravel().tolist())


class MatrixEvaluation(Evaluation):
    """Here `units` holds the loss in each cell."""

    engine: MatrixEngine

    def __init__(self, engine: MatrixEngine, K: Arithmetic, eta: np.ndarray) -> None:
        self.engine, self.K = engine, K
        K.escalate_if(lambda: np.abs(eta) @ engine.spans > LARGEST_ENERGY)
        self._columns = engine.floats if K is FLOAT64 else engine.columns
        energies = weighted_rows(K, eta, self._columns)
        shift = energies.max() if K is FLOAT64 else 0
        weights = K.exp(energies - shift)
        total = weights.sum()
        self.log_z, self._chances = K.log(total) + shift, weights / total

    def _sums(self, weights: np.ndarray) -> np.ndarray:
        if self.K is FLOAT64:
            return self._columns @ weights
        sums = self.K.zeros(len(self._columns))
        for number, row in enumerate(self._columns):
            used = np.flatnonzero(row)
            sums[number] += weights[used] @ row[used].astype(object)
        return sums

    @cached_property
    def moments(self) -> np.ndarray:
        return self._sums(self._chances)

    @cached_property
    def _covariance(self) -> np.ndarray:
        if self.K is FLOAT64:
            scaled = (self._columns - self.moments[:, None]) * np.sqrt(self._chances)
            return scaled @ scaled.T
        if not len(self._columns):
            return self.K.zeros((0, 0))
        weighted = self._columns.astype(object) * self._chances
        return product(weighted, self._columns.T) - np.outer(self.moments, self.moments)

    def covariance(self) -> np.ndarray:
        return self._covariance

    def stiffness(self) -> Scalar | None:
        # Each entry of d is a contrast of d . T over some cells; Cauchy-Schwarz bounds it by the variance.
        if not self.engine.support.is_whole:
            return None
        cells, squares = self.engine.contrasts
        return (self.K.array(squares) / self._chances[cells]).sum().upper()

    def state_table(self) -> np.ndarray:
        chances = self.K.zeros(len(self.engine.possible))
        chances[self.engine.possible] = self._chances
        return chances

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        masses = self.K.zeros(len(points))
        np.add.at(masses, np.searchsorted(points, units[self.engine.possible]), self._chances)
        return masses

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        payoffs = np.array([self.K.number(0), at, above])
        return self._sums(self._chances * payoffs[1 + np.sign(units[self.engine.possible] - threshold)])

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        chances = self._chances.astype(float)
        return rng.choice(np.flatnonzero(self.engine.possible), samples, p=chances / chances.sum())
