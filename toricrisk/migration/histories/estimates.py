"""What the duration method estimates, with confidence intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    positive,
    rational,
    resolve_precision,
)
from toricrisk.migration.frames import labels
from toricrisk.migration.matrices.counts import MoveCounts, tail_of
from toricrisk.migration.matrices.embedding import Rates
from toricrisk.migration.matrices.logarithm import with_balanced_diagonal
from toricrisk.migration.matrices.matrix import Generator, MigrationMatrix, default_position


@dataclass(frozen=True, eq=False, repr=False)
class DurationFit(MoveCounts):
    """The number of moves out of a state for each year spent in it: the generator of greatest likelihood."""

    _years: Callable[[Arithmetic], np.ndarray]

    @property
    def years_at_risk(self) -> pd.Series:
        """The time that all obligors together spent in each state."""
        return pd.Series(self._years(FLOAT64), labels(self.states, "state"), name="years")

    def _values(self, K: Arithmetic) -> np.ndarray:
        years = np.where(self._seen, self._years(K), K.number(1))
        return with_balanced_diagonal(K, K.array(self._counts) / years[:, None], self._counts > 0)

    def generator(self, *, no_data: str | None = None, precision: Precision | None = None) -> Generator:
        """Return the estimated yearly rates. A grade without data is refused, unless `no_data` is "stay"."""
        self._require_data(no_data)
        rates = Rates(self._values, self._counts > 0, frozenset())
        return Generator(
            rates, self.states, self.default, None if precision is None else resolve_precision(precision)
        )

    def matrix(self, years: Number = 1, *, no_data: str | None = None) -> MigrationMatrix:
        """Return the migration matrix of this many years."""
        return self.generator(no_data=no_data).matrix(years)

    def intervals(self, level: Number = "0.95") -> pd.DataFrame:
        """Return Garwood's two-sided Poisson interval for each rate, in float64."""
        from scipy.special import gammainccinv, gammaincinv

        tail, k, years = tail_of(level), self._counts, self._years(FLOAT64)
        lower = np.where(k == 0, 0, gammaincinv(np.maximum(k, 1), tail))
        lower, upper = np.array([lower, gammainccinv(k + 1, tail)]) / np.where(self._seen, years, 1)[:, None]
        return self._interval_frame({"years": years}, lower, upper, ~np.eye(len(k), dtype=bool))

    def default_intervals(
        self, horizon: Number = 1, level: Number = "0.95", *, no_data: str | None = None
    ) -> pd.DataFrame:
        """Return each grade's PD with a large-sample interval, by the delta method on its logit, in float64.

        A move that was never seen adds no variance, so the best grades' intervals are too narrow.
        """
        from scipy.linalg import expm_frechet
        from scipy.special import expit, ndtri

        t = float(rational(positive(horizon, "horizon"), "horizon"))
        matrix = self.matrix(horizon, no_data=no_data)
        P, default = matrix.to_numpy(), default_position(matrix)
        rates, years, variance = self._values(FLOAT64), self._years(FLOAT64), np.zeros(len(P))
        for i, j in np.argwhere(self._counts > 0):
            nudge = np.zeros(P.shape)
            nudge[i, j], nudge[i, i] = t, -t
            variance += expm_frechet(t * rates, nudge)[1][:, default] ** 2 * rates[i, j] / years[i]
        chance, rest, error = P[:, default], P[:, self._is_grade].sum(axis=1), np.sqrt(variance)
        with np.errstate(all="ignore"):  # a PD of 0 has no logit, and so no interval
            centre, reach = np.log(chance / rest), -ndtri(tail_of(level)) * error / (chance * rest)
            columns = {
                "estimate": chance,
                "standard_error": error,
                "lower": expit(centre - reach),
                "upper": expit(centre + reach),
            }
        frame = pd.DataFrame(columns, labels(self.states, "from"))
        frame.iloc[self._is_unseen] = np.nan
        return frame[self._is_grade]
