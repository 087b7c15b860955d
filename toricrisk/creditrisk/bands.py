"""From a portfolio to a `Compound`: who falls in which band and sector, and each sector's variance."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Scalar, cached, non_negative
from toricrisk.arithmetic.vectors import Packed, Vector, blocks, group_sums, objects, spans
from toricrisk.creditrisk.compound import Compound, log_value
from toricrisk.creditrisk.gamma import GammaQuantile, gamma_mgf
from toricrisk.distribution.law import is_array
from toricrisk.distribution.quantile import FLOAT64_TAIL
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.joint.groups import specific_label
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.sector_columns import sector_of
from toricrisk.portfolio.severities import Severities

GENERAL = "general"
"""The one sector of a book that names none, but has a variance."""
MAX_RATES = 50_000_000
"""Bands times sectors."""


class Sectors:
    """The rows of the model: the specific share, and then each sector with its members and variance."""

    def __init__(self, book: Portfolio, variance: Any, volatility: Any) -> None:
        if variance is not None and volatility is not None:
            raise InputError("Both variance and volatility are given. Give one: it is the other's square.")
        label, given = ("variance", variance) if volatility is None else ("volatility", volatility)
        given = dict(given.items()) if isinstance(given, pd.Series) else given
        if is_array(given) and not isinstance(given, Mapping):
            raise InputError(f"{label} must be one number, or a mapping by sector like {{'US': 0.25}}.")
        self._book, self.names = book, book.sectors
        rows = np.flatnonzero(book.specific.nonzero)
        specific = book.specific if len(rows) == len(book) else book.specific.take(rows)
        self.members = [(rows, specific), *map(book.members, self.names)]
        one_for_all = given is not None and not isinstance(given, Mapping)
        if not self.names and book.sector is None and (one_for_all or book.pd_std is not None):
            self.names = (GENERAL,)
            self.members = [(rows[:0], Packed(np.zeros(0))), self.members[0]]
        if one_for_all:
            given = dict.fromkeys(self.names, non_negative(given, label))
        values = {k: non_negative(v, f"The {label} of sector {shown(k)}") for k, v in (given or {}).items()}
        named = {self._sector_called(name): value for name, value in values.items()}
        if len(named) < len(values):
            raise InputError(f"Two of {listed(values, 20)} name one sector. Give its {label} once.")
        self._given = named if volatility is None else {name: value**2 for name, value in named.items()}
        self._check(label)
        self.variances = cached(self._variances)

    def _sector_called(self, name: Hashable) -> Hashable:
        """A sector may also be called as a file would head it: ``w_US``, or in another letter case."""
        if name in self.names:
            return name
        spellings = {str(name).casefold(), (sector_of(name) or str(name)).casefold()}
        found = [sector for sector in self.names if str(sector).casefold() in spellings]
        return found[0] if len(found) == 1 else name

    def _check(self, label: str) -> None:
        book = self._book
        used = {name: rows for name, (rows, _) in zip(self.names, self.members[1:], strict=True) if len(rows)}
        lacking = [name for name in used if name not in self._given]
        unknown = [name for name in self._given if name not in self.names]
        # Part of a larger book may lack some of its sectors; anything else is likely a slip of the pen.
        if unknown and len(book) and (lacking or book.sector is None):
            raise InputError(
                f"A {label} is given for {listed(unknown)}, but the portfolio's sectors are "
                f"{listed(book.sectors) or 'none'}. Correct the name, or give the obligors weights on it."
            )
        if lacking and book.pd_std is None:
            row = int(used[lacking[0]][0])
            raise InputError(
                f"Sector {shown(lacking[0])} has no variance, but {book.describe(row)} belongs to it. "
                f"Give variance={{{lacking[0]!r}: ...}} (--variance {lacking[0]}=V), with 0 for a fixed "
                "rate, or give each obligor's PD standard deviation."
            )

    def _variances(self, K: Arithmetic) -> np.ndarray:
        variances = K.zeros(len(self.members))
        for row, name in enumerate(self.names, start=1):
            variances[row] = K.number(self._given[name]) if name in self._given else self._implied(K, row)
        return variances

    def _implied(self, K: Arithmetic, row: int) -> Scalar:
        """The square of sum w sd / sum w pd, by (12) and (37), from the PDs before banding."""
        rows, weights = self.members[row]
        rates = weights * self._book.require_pd().take(rows)
        if self._book.pd_std is None or not rates.nonzero.any():
            return K.number(0)
        ratio = np.sum((weights * self._book.pd_std.take(rows)).array(K)) / np.sum(rates.array(K))
        return ratio * ratio

    @property
    def parameters(self) -> list[sympy.Expr]:
        """The variances that were given for the book's sectors."""
        return [self._given[name] for name in self.names if name in self._given]

    def labels(self) -> list[Hashable]:
        """Name the rows."""
        return [specific_label(self.names), *self.names]

    def weights(self, K: Arithmetic, obligors: np.ndarray) -> np.ndarray:
        """Return some obligors' weights, with a column for each row."""
        weights = K.zeros((len(obligors), len(self.members)))
        for row, (members, shares) in enumerate(self.members if len(obligors) else ()):
            inside = np.isin(obligors, members)
            weights[inside, row] = shares.take(np.searchsorted(members, obligors[inside])).array(K)
        return weights


class Bands:
    """Obligors grouped by their loss, given that the `absent` ones survive and some factors' `levels`.

    Survival divides a sector's rates by 1 + v m, where m is the survivors' rate in it.
    """

    def __init__(
        self,
        sectors: Sectors,
        severities: Severities,
        pds: Vector,
        absent: np.ndarray | None = None,
        levels: Iterable[tuple[int, Fraction]] = (),
    ) -> None:
        self.sectors, self._severities, self._pds, self._levels = sectors, severities, pds, dict(levels)
        self._absent = np.arange(0) if absent is None else absent
        self._live = pds.nonzero & (severities.highest != 0)
        self._is_point = (
            self._live if severities.is_certain else self._live[severities.owners] & (severities.units != 0)
        )
        sizes, self._band = _distinct(severities.units, self._is_point)
        if len(sizes) * len(sectors.members) > MAX_RATES:
            raise LimitError(
                f"{len(sizes):,} bands in {len(sectors.names):,} sectors are too many. Use a larger unit."
            )
        self._live[self._absent] = False
        self.is_empty = not self._live.any()
        self._given = cached(self._given_factors)
        self.compound = Compound(sizes, self._rates, self._variances)

    def __len__(self) -> int:
        return len(self._live)

    def _given_factors(self, K: Arithmetic) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's mean factor at the given levels, and the survivors' rate in it."""
        means = K.ones(len(self.sectors.members))
        for row, level in self._levels.items():
            means[row] = K.number(GammaQuantile(EXACT.number(level), self.sectors.variances(EXACT)[row]))
        pds = self._pds.take(self._absent).array(K)
        return means, (pds @ self.sectors.weights(K, self._absent) + K.number(0)) * means

    def _variances(self, K: Arithmetic) -> np.ndarray:
        variances = self.sectors.variances(K).copy()
        variances[list(self._levels)] = K.number(0)
        return variances

    def _scales(self, K: Arithmetic) -> np.ndarray:
        means, absent = self._given(K)
        return means / (1 + self.compound.variances(K) * absent)

    def chance(self, K: Arithmetic) -> Scalar:
        """Return the probability that the absent obligors survive."""
        return self.compound.value(K, -self._given(K)[1])

    def rates_of(self, K: Arithmetic, obligors: np.ndarray) -> np.ndarray:
        """Return some obligors' expected defaults through each row."""
        pds = self._pds.take(obligors).array(K) * K.array(self._live[obligors].astype(int))
        return self.sectors.weights(K, obligors) * np.multiply.outer(pds, self._scales(K))

    def parts(self, K: Arithmetic) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield, in pieces: a row, its obligors, and their expected defaults through it."""
        pds, everyone, scales = self._pds.array(K), self._live.all(), self._scales(K)
        for row, (members, shares) in enumerate(self.sectors.members):
            weights = shares.array(K) if scales[row] == 1 else shares.array(K) * scales[row]
            for block in blocks(len(members), max(2**15, len(self.compound.sizes))):
                kept = block if everyone else block.start + np.flatnonzero(self._live[members[block]])
                obligors = members[kept]
                rates = weights[kept] * pds[obligors]
                if K is FLOAT64 and rates.min(initial=1) < FLOAT64_TAIL:
                    K.escalate()
                yield row, obligors, rates

    def _points(self, K: Arithmetic, obligors: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each loss that these obligors can have: whose it is, its band and its rate."""
        if self._severities.is_certain:
            return obligors, self._band[obligors], rates
        whose, points = spans(self._severities.starts, obligors)
        whose, points = whose[self._is_point[points]], points[self._is_point[points]]
        return obligors[whose], self._band[points], rates[whose] * self._severities.chances(K)[points]

    def _rates(self, K: Arithmetic) -> np.ndarray:
        sums = K.zeros((len(self.sectors.members), len(self.compound.sizes)))
        sums = sums.astype(np.longdouble) if K is FLOAT64 else sums
        for row, *part in self.parts(K):
            _, bands, rates = self._points(K, *part)
            sums[row] += group_sums(K, bands, rates, sums.shape[1])
        return sums.astype(K.dtype)

    def sizes_in_use(self) -> np.ndarray:
        """Return the losses of those who may default."""
        return np.unique(self._severities.units[self._is_point & self._live[self._severities.owners]])

    def allocate(self, K: Arithmetic, factors: np.ndarray, by_row: bool) -> np.ndarray:
        """Add up rate x factor, which is by row and band, for each obligor or for each row."""
        if by_row:
            return np.sum(self.compound.rates(K) * factors, axis=1) + K.number(0)
        shares = K.zeros(len(self))
        for row, *part in self.parts(K):
            obligors, bands, rates = self._points(K, *part)
            np.add.at(shares, obligors, rates * factors[row][bands])
        return shares

    def default_probabilities(self, K: Arithmetic) -> np.ndarray:
        """Return the chance of at least one default, for each obligor who can lose."""
        survivals, v = (K.ones if K is EXACT else K.zeros)(len(self)), self.compound.variances(K)
        for row, obligors, rates in self.parts(K):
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
