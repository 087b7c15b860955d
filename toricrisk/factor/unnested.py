"""What is still computed when the factors' correlations are unequal, so that the law is not."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NoReturn

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Kernel, Scalar
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.factor.book import FactorBook
from toricrisk.factor.grades import GradedBook
from toricrisk.factor.latent import Latent
from toricrisk.factor.loadings import Loadings
from toricrisk.factor.sectors.nesting import UnequalCorrelationsError
from toricrisk.joint.evidence import Evidence
from toricrisk.joint.shares import Joint

_MOST_KINDS = 1000


def _refuse() -> NoReturn:
    raise UnequalCorrelationsError


class MeansOnly(Joint):
    """The parts' mean losses, which need no grid."""

    def __init__(self, means: Kernel) -> None:
        super().__init__(_refuse, Fraction(1))
        self._means = means

    def means(self, K: Arithmetic) -> np.ndarray:
        return self._means(K)

    def covariances(self, K: Arithmetic) -> np.ndarray:
        _refuse()

    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        _refuse()


def pds_by_kind(
    K: Arithmetic, loadings: Loadings, evidence: Evidence, book_of: Callable[[np.ndarray], GradedBook]
) -> np.ndarray:
    """Return the PDs one kind at a time, since that kind and the evidence may have but one correlation."""
    if len(loadings.weights) > _MOST_KINDS:
        raise UnequalCorrelationsError
    pds, named = K.zeros(len(loadings.kinds)), np.array([row for row, _ in evidence.named], dtype=np.intp)
    for kind in range(len(loadings.weights)):
        rows = np.union1d(np.flatnonzero(loadings.kinds == kind), named)
        pds[rows] = book_of(rows).book.pds(K)
    return pds


def stressed_pds(
    K: Arithmetic, graded: GradedBook, loadings: Loadings, levels: Sequence[tuple[int, Fraction]]
) -> np.ndarray:
    """Return the PDs given some factors. An obligor's own is still normal, by its regression on those."""
    given = [factor for factor, _ in levels]
    among = sympy.Matrix(loadings.correlation.exact[np.ix_(given, given)].tolist())
    independent = list(among.rref()[1])
    inverse = K.array(np.array(among[independent, independent].inv(), dtype=object))
    K.escalate_if(lambda: np.abs(inverse).max() > 1e3)
    values = K.array(NormalQuantile(EXACT.number(levels[k][1])) for k in independent)
    rows = np.flatnonzero(graded.grades >= 0)
    pairs, members = np.unique([graded.grades[rows], loadings.kinds[rows]], axis=1, return_inverse=True)
    covariances = (loadings.directions(K) @ loadings.correlation.array(K)[:, given][:, independent])[pairs[1]]
    shares, residuals = graded.roots(K)[:, pairs[0]]
    unexplained = 1 - np.sum(covariances @ inverse * covariances, axis=1)
    spreads = K.sqrt(residuals * residuals + shares * shares * unexplained)
    K.escalate_if(lambda: np.any(spreads < 1e-2))
    barriers, shifts = (
        -graded.thresholds(K)[pairs[0]] / spreads,
        shares * (covariances @ (inverse @ values)) / spreads,
    )
    grades = graded.grades.copy()
    grades[rows] = members.ravel()
    latent = Latent(lambda K: barriers, lambda K: shifts, graded.book.latent.dof, True, z=sympy.S.One)
    return FactorBook(latent, grades, graded.book.severities).pds(K)
