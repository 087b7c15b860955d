"""From a portfolio to a `Compound`: who falls in which band and sector, and each sector's variance."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, cached, non_negative
from toricrisk.arithmetic.vectors import Packed, Vector, blocks, objects
from toricrisk.creditrisk.compound import Compound
from toricrisk.distribution.law import is_array
from toricrisk.distribution.quantile import FLOAT64_TAIL
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.sector_columns import sector_of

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

    def _implied(self, K: Arithmetic, row: int) -> Any:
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
        """Name the rows, without taking a sector's name for the specific share."""
        specific = "specific"
        while specific in self.names:
            specific = f"({specific})"
        return [specific, *self.names]


class Bands:
    """Obligors grouped by their loss in `units`. Those who cannot lose anything are left out."""

    def __init__(self, sectors: Sectors, units: np.ndarray, pds: Vector) -> None:
        self.sectors, self._pds = sectors, pds
        self._live = pds.nonzero & (units != 0)
        sizes, self._band = _distinct(units, self._live)
        if len(sizes) * len(sectors.members) > MAX_RATES:
            raise LimitError(
                f"{len(sizes):,} bands in {len(sectors.names):,} sectors are too many. Use a larger unit."
            )
        self.compound = Compound(sizes, self._rates, sectors.variances)

    def __len__(self) -> int:
        return len(self._band)

    def parts(self, K: Arithmetic) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, in pieces: a row, its obligors, their bands, and their weights times their PDs."""
        pds, everyone = self._pds.array(K), self._live.all()
        for row, (members, shares) in enumerate(self.sectors.members):
            weights = shares.array(K)
            for block in blocks(len(members), max(2**15, len(self.compound.sizes))):
                kept = block if everyone else block.start + np.flatnonzero(self._live[members[block]])
                obligors = members[kept]
                rates = weights[kept] * pds[obligors]
                if K is FLOAT64 and rates.min(initial=1) < FLOAT64_TAIL:
                    raise NeedsMoreDigits
                yield row, obligors, self._band[obligors], rates

    def _rates(self, K: Arithmetic) -> np.ndarray:
        sums = K.zeros((len(self.sectors.members), len(self.compound.sizes)))
        sums = sums.astype(np.longdouble) if K is FLOAT64 else sums
        for row, _, bands, rates in self.parts(K):
            sums[row] += group_sums(K, bands, rates, sums.shape[1])
        return sums.astype(K.dtype)


def group_sums(K: Arithmetic, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up non-negative values by group; in float64, to the last bit however many there are."""
    if K is not FLOAT64:
        sums = K.zeros(count)
        np.add.at(sums, groups, values)
        return sums
    # Parts rounded to the spacing of doubles at twice the group's total add up without error.
    groups = groups.astype(np.intp, copy=False)
    pivots = (2 * np.bincount(groups, values, count))[groups]
    coarse = (values + pivots) - pivots
    return np.bincount(groups, coarse, count) + np.bincount(groups, values - coarse, count) + 0.0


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
