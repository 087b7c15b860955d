"""From a portfolio to a `Compound`: who falls in which band, and at what rate through each gamma."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Scalar, cached
from toricrisk.arithmetic.vectors import Vector, blocks, group_sums, objects, spans
from toricrisk.creditrisk.compound import Compound, log_value
from toricrisk.creditrisk.gamma import gamma_mgf
from toricrisk.creditrisk.sectors import Sectors
from toricrisk.distribution.quantile import FLOAT64_TAIL
from toricrisk.errors import LimitError
from toricrisk.portfolio.severities import Severities

MAX_RATES = 50_000_000
"""Bands times gammas."""


class Bands:
    """Obligors grouped by their loss, given that the `absent` ones survive and some factors' `levels`.

    The rows are the fixed rate and the gammas. Survival divides a row's rates by 1 + v m, where m is the
    survivors' rate in it.
    """

    def __init__(
        self,
        sectors: Sectors,
        severities: Severities,
        pds: Vector,
        absent: np.ndarray | None = None,
        levels: Iterable[tuple[int, Fraction]] = (),
    ) -> None:
        self.sectors, self._severities, self._pds = sectors, severities, pds
        self._gammas, self._held = sectors.gammas, sectors.gammas.held(levels)
        self._absent = np.arange(0) if absent is None else absent
        self._live = pds.nonzero & (severities.highest != 0)
        self._is_point = (
            self._live if severities.is_certain else self._live[severities.owners] & (severities.units != 0)
        )
        sizes, self._band = _distinct(severities.units, self._is_point)
        if len(sizes) * max(len(sectors.members), len(self._gammas)) > MAX_RATES:
            raise LimitError(
                f"{len(sizes):,} bands in {len(sectors.names):,} sectors are too many. Use a larger unit."
            )
        self._live[self._absent] = False
        self.is_empty = not self._live.any()
        self._given, self._sector_rates = cached(self._given_factors), cached(self._rates_by_sector)
        self.compound = Compound(sizes, self._rates, self._variances)

    def __len__(self) -> int:
        return len(self._live)

    def _given_factors(self, K: Arithmetic) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's mean factor at the given levels, and the survivors' rate in it."""
        means = K.ones(len(self._gammas))
        means[list(self._held)] = K.array(self._held.values())
        pds = self._pds.take(self._absent).array(K)
        return means, (pds @ self.sectors.weights(K, self._absent) + K.number(0)) * means

    def _variances(self, K: Arithmetic) -> np.ndarray:
        variances = self._gammas.variances(K).copy()
        variances[list(self._held)] = K.number(0)
        return variances

    def _scales(self, K: Arithmetic) -> np.ndarray:
        means, absent = self._given(K)
        scales = means / (1 + self.compound.variances(K) * absent)
        K.escalate_if(lambda: scales.min() < 1e-17)
        return scales

    def _spread(self, K: Arithmetic, by_sector: np.ndarray) -> np.ndarray:
        """Turn a table of rates by sector into the rates through each row, given the evidence."""
        return self._gammas.onto(K, by_sector) * self._scales(K)[:, None]

    def chance(self, K: Arithmetic) -> Scalar:
        """Return the probability that the absent obligors survive."""
        return self.compound.value(K, -self._given(K)[1])

    def rates_of(self, K: Arithmetic, obligors: np.ndarray) -> np.ndarray:
        """Return some obligors' expected defaults through each row."""
        pds = self._pds.take(obligors).array(K) * K.array(self._live[obligors].astype(int))
        return self.sectors.weights(K, obligors) * np.multiply.outer(pds, self._scales(K))

    def parts(self, K: Arithmetic) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield, in pieces: a sector, its obligors, and their expected defaults through it before any evidence."""
        pds, everyone = self._pds.array(K), self._live.all()
        for row, (members, shares) in enumerate(self.sectors.members):
            weights = shares.array(K)
            for block in blocks(len(members), max(2**15, len(self.compound.sizes))):
                kept = block if everyone else block.start + np.flatnonzero(self._live[members[block]])
                obligors = members[kept]
                rates = weights[kept] * pds[obligors]
                if K is FLOAT64 and rates.min(initial=1) < FLOAT64_TAIL:
                    K.escalate()
                yield row, obligors, rates

    def parts_by_row(self, K: Arithmetic) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield the same for each row, given the evidence. An obligor comes once in a row."""
        weights, parts = self._spread(K, np.diag(K.ones(len(self.sectors.members)))), list(self.parts(K))
        for row, own in enumerate(weights):
            if used := [(whose, rates * own[k]) for k, whose, rates in parts if not own[k] == 0]:  # noqa: SIM201
                obligors, places = np.unique(np.concatenate([x for x, _ in used]), return_inverse=True)
                yield (
                    row,
                    obligors,
                    group_sums(K, places, np.concatenate([x for _, x in used]), len(obligors)),
                )

    def _points(self, K: Arithmetic, obligors: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each loss that these obligors can have: whose it is, its band and its rate."""
        if self._severities.is_certain:
            return obligors, self._band[obligors], rates
        whose, points = spans(self._severities.starts, obligors)
        whose, points = whose[self._is_point[points]], points[self._is_point[points]]
        return obligors[whose], self._band[points], rates[whose] * self._severities.chances(K)[points]

    def _rates(self, K: Arithmetic) -> np.ndarray:
        return self._spread(K, self._sector_rates(K))

    def _rates_by_sector(self, K: Arithmetic) -> np.ndarray:
        sums = K.zeros((len(self.sectors.members), len(self.compound.sizes)))
        sums = sums.astype(np.longdouble) if K is FLOAT64 else sums
        for row, *part in self.parts(K):
            _, bands, rates = self._points(K, *part)
            sums[row] += group_sums(K, bands, rates, sums.shape[1])
        return sums.astype(K.dtype)

    def sizes_in_use(self) -> np.ndarray:
        """Return the losses of those who may default."""
        return np.unique(self._severities.units[self._is_point & self._live[self._severities.owners]])

    def allocate(self, K: Arithmetic, factors: np.ndarray, by_sector: bool) -> np.ndarray:
        """Add up rate x factor, which is by row and band, for each obligor or for each sector."""
        factors = self._gammas.mean_by_sector(K, factors * self._scales(K)[:, None])
        if by_sector:
            return np.sum(self._sector_rates(K) * factors, axis=1) + K.number(0)
        shares = K.zeros(len(self))
        for row, *part in self.parts(K):
            obligors, bands, rates = self._points(K, *part)
            np.add.at(shares, obligors, rates * factors[row][bands])
        return shares

    def default_probabilities(self, K: Arithmetic) -> np.ndarray:
        """Return the chance of at least one default, for each obligor who can lose."""
        survivals, v = (K.ones if K is EXACT else K.zeros)(len(self)), self.compound.variances(K)
        for row, obligors, rates in self.parts_by_row(K):
            if K is EXACT:
                survivals[obligors] *= objects(gamma_mgf(-rate, v[row]) for rate in rates)
            else:
                survivals[obligors] += log_value(K, [(-rates, v[row])])
        return 1 - survivals if K is EXACT else 0 - K.expm1(survivals)


def _distinct(units: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of the bands, and the band of each live obligor."""
    used = units if live.all() else units[live]
    if units.dtype == object:
        positions = {size: index for index, size in enumerate(sorted(set(used), key=sympy.default_sort_key))}
        return objects(positions), np.array([positions.get(size, 0) for size in units], dtype=np.intp)
    if units.max(initial=0) > 4 * len(units):
        sizes = np.unique(used)
        return sizes, np.searchsorted(sizes, units)
    present = np.zeros(units.max(initial=0) + 1, dtype=bool)
    present[used] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[units]
