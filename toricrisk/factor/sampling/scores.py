"""A book as the sampler sees it: each default's score as a function of one standard normal point."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from toricrisk.arithmetic import FLOAT64
from toricrisk.factor.draws import AssetDraws
from toricrisk.factor.student import log_shock_density
from toricrisk.joint.evidence import Fixed
from toricrisk.portfolio import Portfolio

LARGE_NAMES = 32
_BAND_RATIO = 1.25
_MOST_BANDS = 64
_LEAST_RESIDUAL = 1e-12


def shock_of(dof: float, y: np.ndarray) -> np.ndarray:
    """Return the shock W that has the same quantile as the standard normal y."""
    squares, is_low = np.empty(y.shape), y < 0
    squares[is_low] = special.gammaincinv(dof / 2, special.ndtr(y[is_low]))
    squares[~is_low] = special.gammainccinv(dof / 2, special.ndtr(-np.minimum(y[~is_low], 37)))
    return np.sqrt(np.maximum(squares, 1e-300) * (2 / dof))


@dataclass(frozen=True, eq=False)
class Scores:
    """Given a point, obligors default independently, each with the probability Phi(coefficients . terms).

    The terms are the factors, the shock and 1. Obligors with the same coefficients are of one grade. Those who
    may lose something are cut into bands of about equal loss, from the largest down; a large name is a band.

    Attributes
    ----------
    grades, bands
        For each obligor; -1 if its fate is known, and for `bands` also if it loses nothing.
    evidence
        The coefficients of the named obligors, with the sign that makes Phi the probability of their fates.
    """

    dof: float
    coefficients: np.ndarray
    grades: np.ndarray
    has_defaulted: np.ndarray
    evidence: np.ndarray
    losses: np.ndarray
    bands: np.ndarray
    large: np.ndarray
    large_losses: np.ndarray
    """What each large name loses when its LGD is rather high."""

    @classmethod
    def of(cls, draws: AssetDraws, named: Fixed, book: Portfolio) -> "Scores":
        is_open, has_defaulted = np.isfinite(draws.thresholds), draws.thresholds == np.inf
        table = np.column_stack([-draws.loadings, draws.thresholds, -draws.shifts + 0 * draws.residuals])
        with np.errstate(over="ignore"):
            table = (table / np.maximum(draws.residuals, _LEAST_RESIDUAL)[:, None]).clip(-1e290, 1e290)
        evidence = np.array([table[row] * (2 * state - 1) for row, state in named if is_open[row]])
        for row, state in named:
            is_open[row], has_defaulted[row] = False, state
        grades, losses = np.full(len(book), -1), book.loss.floats
        coefficients, members = np.unique(table[is_open], axis=0, return_inverse=True)
        grades[is_open] = members.ravel()
        high = losses if book.lgd_std is None else losses + 1.5 * book.lgd_std.floats * book.exposure.floats
        high, losers = np.minimum(high, book.exposure.floats), np.flatnonzero(is_open & (losses > 0))
        ranked = losers[np.argsort(-high[losers], kind="stable")]
        # A name is large only if it stands out from those that there is no room for.
        crowd = high[ranked[LARGE_NAMES:]].max(initial=0)
        large, small = np.split(ranked, [np.count_nonzero(high[ranked] > 1.1 * crowd)])
        steps = np.log(losses[small].max(initial=0) / losses[small]) // math.log(_BAND_RATIO)
        bands = np.full(len(book), -1)
        bands[large] = np.arange(len(large))
        bands[small] = len(large) + np.unique(np.minimum(steps, _MOST_BANDS), return_inverse=True)[1]
        evidence = evidence.reshape(-1, table.shape[1])
        return cls(
            draws.dof, coefficients, grades, has_defaulted, evidence, losses, bands, large, high[large]
        )

    @property
    def has_shock(self) -> bool:
        return not math.isinf(self.dof)

    @property
    def dimension(self) -> int:
        """The length of a point: the factors, and last the normal that stands for the shock."""
        return self.coefficients.shape[1] - 2 + self.has_shock

    def terms(self, points: np.ndarray) -> np.ndarray:
        ones = np.ones(len(points))
        if not self.has_shock:
            return np.column_stack([points, ones, ones])
        return np.column_stack([points[:, :-1], shock_of(self.dof, points[:, -1]), ones])

    def gradients(self, points: np.ndarray, terms: np.ndarray, by_terms: np.ndarray) -> np.ndarray:
        """Turn derivatives in the terms into derivatives in the point."""
        found = by_terms[:, : self.dimension].copy()
        if self.has_shock:
            y, w = points[:, -1], terms[:, -2]
            log_ratio = -y * y / 2 - log_shock_density(FLOAT64, self.dof, np.log(w))
            found[:, -1] *= w * np.exp(log_ratio) / math.sqrt(2 * math.pi)
        return found
