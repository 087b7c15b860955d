"""The statistics that graphs and log-linear models share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

from toricrisk.arithmetic import Precision, resolve_precision
from toricrisk.distribution.montecarlo import Seed
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.statistics.conditional import DEFAULT_STEPS, ExactTest, Question
from toricrisk.toric.statistics.likelihood import Likelihood
from toricrisk.toric.statistics.result import ToricEstimate
from toricrisk.tracing import Traced


class Statistics(Traced, ABC):
    """Estimates and tests from observations or counts."""

    @abstractmethod
    def _likelihood(self, data: Any, frequency: Hashable | None) -> Likelihood: ...

    def estimate(
        self,
        data: Any,
        *,
        frequency: Hashable | None = None,
        precision: Precision | None = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> ToricEstimate:
        """Return the maximum-likelihood estimate from independent observations; on the boundary, its limit.

        Parameters
        ----------
        data : DataFrame, array or mapping
            Observations, one a row, with a column for each firm (1 for a default) or variable. Or counts:
            of all cells in row-major order, flat or as a table, or by cell in a mapping or a Series.
        frequency : heading, optional
            The DataFrame's column that says how often each row occurred.
        precision : "exact", "float64" or int
        time_limit : float or None
            The processor seconds that an exact fit may take.
        """
        precision = resolve_precision(precision)
        return ToricEstimate(self, self._likelihood(data, frequency), precision, time_limit)

    def exact_test(
        self,
        data: Any,
        *,
        statistic: str = "probability",
        frequency: Hashable | None = None,
        method: str = "auto",
        steps: int = DEFAULT_STEPS,
        rng: Seed = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> ExactTest:
        """Test the model's fit by comparing the data with all tables that have the same margins.

        Parameters
        ----------
        data, frequency
            As for `estimate`.
        statistic : "probability", "pearson" or "deviance"
            What makes a table extreme. The first, being no likelier than the data, is Fisher's.
        method : "auto", "list" or "walk"
            Listing gives an exact fraction. A walk by the Markov basis gives an `Estimate`. "auto" lists if
            that takes about a second, and "list" tries eight times as long.
        steps : int
            The length of a walk.
        time_limit : float or None
            The processor seconds that finding the Markov basis may take.
        """
        return Question(statistic, method, steps, rng, time_limit).answer(self._likelihood(data, frequency))
