"""A model together with its data: what estimates and tests need from any family of toric models.

The likelihood is greatest where the model's marginals are the sample's, so the estimate is a fit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import flint
import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, NeedsMoreDigits, Precision, Scalar, cached
from toricrisk.arithmetic.matrices import from_flint
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.toric.algebra.base import DesignAlgebra
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.calibration.faces import dimension, whole_product
from toricrisk.toric.calibration.matrix import weighted_rows
from toricrisk.toric.calibration.numerics import enclosed_inverse
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.statistics.sample import Sample

MAX_LISTED_ENTRIES = 20_000_000
MAX_COVARIANCE = 4000
_SMALL_FACE = 0.85  # with fewer of the cells, the face's own basis is the quicker to find
_PIECE = 2**22
_CANCELLED = 1e-5  # a float64 difference this much smaller than its terms is redone in balls


def margin_rows(cells: np.ndarray, shape: Sequence[int], facets: Iterable[Sequence[int]]) -> np.ndarray:
    """Return a row for each entry of each facet's margin, which marks the cells that add up to it."""
    rows = []
    for facet in map(list, facets):
        entries = np.ravel_multi_index(tuple(cells[:, facet].T), [shape[v] for v in facet])
        rows.append(entries == np.unique(entries)[:, None])
    return np.vstack(rows).astype(np.int64)


def mean_log_weight(solution: Solution, K: Arithmetic) -> tuple[Scalar, Scalar]:
    """Return the greatest log-likelihood of one observation, apart from arrangements, and the size of its terms."""
    terms = np.append(solution.parameters(K) * solution.problem.targets(K), -solution.evaluation(K).log_z)
    return terms.sum(), 1 + np.abs(terms).sum()


class Likelihood(ABC):
    """A family sets the attributes, and says what its features and its law are.

    Attributes
    ----------
    names : a label for each parameter.
    title : what the model is, for a summary.
    algebra : the model, if it knows a Markov basis of all its cells.
    terms : the sets of variables that interact, or None for a bare matrix.
    """

    names: Sequence[Hashable]
    title: str
    terms: frozenset[frozenset[Hashable]] | None = None
    algebra: DesignAlgebra | None = None
    solution: Solution
    is_by_moments = False

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.log_chances = cached(self._log_chances)
        self.covariance = cached(self._covariance)
        self._laws: dict[Precision, Any] = {}

    @abstractmethod
    def features(self, cells: np.ndarray) -> np.ndarray:
        """Return T, as the engine has it, with a column for each row of level numbers."""

    @abstractmethod
    def _law(self, precision: Precision, time_limit: float | None) -> Any: ...

    def exact_parameters(self, law: Any) -> list[sympy.Expr]:
        """Return the parameters of an exact law, in the order of `names`."""
        return [*law.fields.values(), *law.couplings.values()]

    def arrangements(self, cells: np.ndarray) -> list[int] | None:
        """Return the number of ways in which each cell can come about; None if that is 1 throughout."""
        return None

    def margins(self, cells: np.ndarray) -> np.ndarray:
        """Return rows with no negative entry that the features fix. The more, the faster a fibre is listed."""
        return self.features(cells)

    def is_idle(self, feature: int) -> bool:
        """Say whether a parameter is known to be 0."""
        return False

    def in_full(self) -> Self:
        """Return this, for the figures that an estimate by moments lacks."""
        if self.is_by_moments:
            raise InputError(
                "The history's numbers of obligors are not the model's sizes, so the estimate is by moments, and "
                "has no likelihood or test. Those need the same number of firms in every period."
            )
        return self

    def law(self, precision: Precision, time_limit: float | None = None) -> Any:
        if precision not in self._laws:
            self._laws[precision] = self._law(precision, time_limit)
        return self._laws[precision]

    @property
    def observations(self) -> int:
        return self.sample.total

    def _pieces(self) -> Iterator[slice]:
        step = max(_PIECE // max(len(self.names), 1), 1)
        return (slice(start, start + step) for start in range(0, len(self.sample.counts), step))

    def means(self) -> list[Fraction]:
        """Return the sample's mean of each feature."""
        seen, counts = self.sample.seen, self.sample.counts
        parts = (whole_product(self.features(seen[at]), counts[at]).astype(object) for at in self._pieces())
        total = self.observations
        return [Fraction(part, total) for part in np.sum(list(parts), axis=0)]

    @property
    def is_listable(self) -> bool:
        return self.sample.cells.size * (len(self.names) + 1) <= MAX_LISTED_ENTRIES

    def all_cells(self, job: str) -> np.ndarray:
        if not self.is_listable:
            raise LimitError(
                f"{job} lists all {shown(self.sample.cells.size)} cells for {len(self.names):,} parameters, and the "
                f"limit is {MAX_LISTED_ENTRIES:,} entries. Use fewer variables, or likelihood_ratio_test()."
            )
        return self.sample.cells.digits()

    @cached_property
    def possible(self) -> np.ndarray:
        """Which of all the cells have a positive probability under the estimate."""
        face = self.solution.problem.face
        return np.asarray(whole_product(face.normal, self.features(self.all_cells("This"))) == face.level)

    @cached_property
    def possible_count(self) -> int:
        return self.solution.engine.count() if self.on_boundary else self.sample.cells.size

    @property
    def on_boundary(self) -> bool:
        return not self.solution.engine.support.is_whole

    def moves(self, time_limit: float | None) -> np.ndarray:
        """Return a Markov basis for the `possible` cells, with a column for each of them."""
        if self.algebra is None or self.possible.mean() < _SMALL_FACE:
            rows = self.features(self.all_cells("The walk")[self.possible])[self.solution.active]
            face = Design(np.vstack([rows, np.ones(rows.shape[1], dtype=np.int64)]))
            return DesignAlgebra(face).markov_basis(time_limit=time_limit).to_numpy()
        moves = self.algebra.markov_basis(time_limit=time_limit).to_numpy()
        return moves[~moves[:, ~self.possible].any(axis=1)][:, self.possible]

    @property
    def dof(self) -> int:
        return self.possible_count - 1 - len(self.solution.active)

    def log_chances_of(self, K: Arithmetic, cells: np.ndarray) -> np.ndarray:
        """Return the log probabilities of some cells that are possible."""
        logs = weighted_rows(K, self.solution.parameters(K), self.features(cells))
        ways = self.arrangements(cells)
        if ways is not None:
            logs = logs + (np.array([*map(math.log, ways)]) if K is FLOAT64 else K.log(K.array(ways)))
        return logs - self.solution.evaluation(K).log_z

    def _log_chances(self, K: Arithmetic) -> np.ndarray:
        if K == EXACT:
            return K.log(self._exact_chances())
        return np.concatenate([self.log_chances_of(K, self.sample.seen[at]) for at in self._pieces()])

    def _exact_chances(self) -> np.ndarray:
        law, levels = self.law("exact"), self.sample.cells.levels
        cells = (
            tuple(own[k] for own, k in zip(levels, row, strict=True)) for row in self.sample.seen.tolist()
        )
        return EXACT.array(law.probability(cell if len(cell) > 1 else list(cell)) for cell in cells)

    def _is_cancelled(self, value: Scalar) -> bool:
        return bool(abs(value) < _CANCELLED * self.observations * mean_log_weight(self.solution, FLOAT64)[1])

    def log_likelihood(self, K: Arithmetic) -> Scalar:
        if self.possible_count == 1 and self.arrangements(self.sample.seen) in (None, [1]):
            return K.number(0)
        total = K.array(self.sample.counts) @ self.log_chances(K)
        K.escalate_if(lambda: self._is_cancelled(total))
        return total

    def deviance(self, K: Arithmetic) -> Scalar:
        if self.fits_perfectly:
            return K.number(0)
        counts = K.array(self.sample.counts)
        total = 2 * (counts @ (K.log(counts / K.number(self.observations)) - self.log_chances(K)))
        K.escalate_if(lambda: self._is_cancelled(total))
        return total

    def pearson(self, K: Arithmetic) -> Scalar:
        if self.fits_perfectly:
            return K.number(0)
        counts, size = K.array(self.sample.counts), K.number(self.observations)
        inverses = 1 / self._exact_chances() if K == EXACT else K.exp(-self.log_chances(K))
        total = (counts * counts) @ inverses / size - size
        K.escalate_if(lambda: total < size * self.solution.smallest_resolved())
        return total

    @cached_property
    def fits_perfectly(self) -> bool:
        """Whether the sample is itself a law of the model: then each prime's exponents in it are linear in T."""
        seen, counts = self.sample.seen, self.sample.counts.tolist()
        if len(counts) < self.possible_count or not self.dof:
            return not self.dof
        try:
            if np.ptp(np.log(counts) - self.log_chances(FLOAT64)) > 1e-6:
                return False
        except NeedsMoreDigits:
            pass
        exponents: dict[int, np.ndarray] = {}
        for sign, numbers in ((1, counts), (-1, self.arrangements(seen) or ())):
            for cell, number in enumerate(numbers):
                for prime, power in flint.fmpz(number).factor():
                    exponents.setdefault(int(prime), np.zeros(len(counts), dtype=np.int64))[cell] += (
                        sign * power
                    )
        return dimension(np.vstack([self.features(seen), *exponents.values()])) == len(self.solution.active)

    def inverse_information(self, K: Arithmetic) -> np.ndarray:
        """Return the inverse of Cov(T), for the features that are independent on the face."""
        active = self.solution.active
        if len(active) > MAX_COVARIANCE:
            raise LimitError(
                f"Standard errors are limited to {MAX_COVARIANCE:,} parameters, and this model has "
                f"{len(active):,}. The estimates and the likelihood have no such limit."
            )
        if not len(active):
            return K.zeros((0, 0))
        if K == EXACT:
            return self._exact_inverse()
        covariance = self.solution.evaluation(K).covariance()[np.ix_(active, active)]
        if K is not FLOAT64:
            return enclosed_inverse(covariance)
        # An engine may take a variance as a second moment less a square.
        variances, means = covariance.diagonal(), self.solution.problem.targets(K)[active]
        K.escalate_if(lambda: not np.all(variances > 0))
        scale = np.outer(variances**-0.5, variances**-0.5)
        try:
            inverse = np.linalg.inv(covariance * scale)
        except np.linalg.LinAlgError:
            raise NeedsMoreDigits from None
        K.escalate_if(
            lambda: not np.max(np.abs(inverse.diagonal()) * (1 + means**2 / variances)) < 1 / _CANCELLED
        )
        return inverse * scale

    def _exact_inverse(self) -> np.ndarray:
        rows = self.features(self.all_cells("An exact standard error"))[self.solution.active].astype(object)
        chances = self.law("exact").probabilities().to_numpy()
        if not all(chance.is_Rational for chance in chances):
            raise InputError(
                "Standard errors are exact only where the fitted probabilities are rational. For proved digits, "
                "estimate with a number such as precision=50."
            )
        weighted = rows * np.array([flint.fmpq(int(chance.p), int(chance.q)) for chance in chances])
        means = weighted.sum(axis=1)
        inverse = from_flint(flint.fmpq_mat((weighted @ rows.T - np.outer(means, means)).tolist()).inv())
        return np.frompyfunc(lambda x: sympy.Rational(int(x.p), int(x.q)), 1, 1)(inverse)

    def _covariance(self, K: Arithmetic) -> np.ndarray:
        """Return the covariance of the estimates of those features."""
        return self.inverse_information(K) / K.number(self.observations)

    def has_same_data(self, other: "Likelihood") -> bool:
        mine, theirs = self.sample, other.sample
        if (order := self.order_of(other)) is None:
            is_alike = mine.cells.size == theirs.cells.size and np.array_equal(mine.counts, theirs.counts)
            is_bare = self.terms is None or other.terms is None
            return (
                is_bare and is_alike and self.is_listable and np.array_equal(mine.numbers(), theirs.numbers())
            )
        moved = Sample.of(theirs.cells, mine.seen[:, order], mine.counts)
        return np.array_equal(moved.seen, theirs.seen) and np.array_equal(moved.counts, theirs.counts)

    def order_of(self, other: "Likelihood") -> list[int] | None:
        """Return where another model's variables stand among these; None if they or their levels differ."""
        mine, theirs = self.sample.cells, other.sample.cells
        places = {name: k for k, name in enumerate(mine.variables)}
        if places.keys() != set(theirs.variables):
            return None
        order = [places[name] for name in theirs.variables]
        return order if [tuple(mine.levels[k]) for k in order] == [*map(tuple, theirs.levels)] else None

    def _features_of(self, other: "Likelihood") -> np.ndarray:
        """Return another model's features on all the cells, in their order here."""
        cells, order = other.all_cells("Comparing these models"), self.order_of(other)
        return other.features(cells if order is None else self.sample.cells.digits()[:, order])

    def lies_in(self, other: "Likelihood") -> bool:
        """Say whether every law of this model is one of another."""
        if (self.arrangements(self.sample.seen[:1]) is None) != (
            other.arrangements(other.sample.seen[:1]) is None
        ):
            return False
        if self.terms is not None and other.terms is not None:
            return self.terms <= other.terms
        return dimension(np.vstack([self._features_of(other), self._features_of(self)])) == len(other.names)

    def dimension_of(self, larger: "Likelihood") -> int:
        """Return the number of a larger model's parameters that count on this estimate's face."""
        return dimension(self._features_of(larger)[:, self.possible])
