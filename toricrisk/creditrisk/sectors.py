"""A book's sectors: their members, their variances, and the gammas that they draw on."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, cached, non_negative
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import Packed, objects
from toricrisk.creditrisk.gammas import Gammas, covariances, shared, single
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.joint.correlations import SectorCorrelation
from toricrisk.joint.groups import specific_label
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.sector_columns import sector_of

GENERAL = "general"
"""The one sector of a book that names none, but has a variance."""


class Sectors:
    """The rows of the model: the specific share, and then each sector with its members and variance."""

    def __init__(
        self,
        book: Portfolio,
        variance: Any,
        volatility: Any,
        correlation: Any = None,
        is_single: bool = False,
    ) -> None:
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
        self._correlation = SectorCorrelation(0 if correlation is None else correlation, self.names)
        self.gammas = Gammas(self.names, self.variances)
        if correlation is not None and not book.sectors and len(book):
            raise InputError(
                "sector_correlation is given, but the book has no sectors. Give it sector or weights."
            )
        if is_single and self.names:
            losses = book.loss * book.require_pd()
            means = (sum((weights * losses.take(rows)).exact) for rows, weights in self.members[1:])
            self.gammas = single(self.names, self._wanted(), EXACT.array(means))
        elif correlation is not None:
            self.gammas = shared(self.names, self.variances, self._correlation.array(EXACT))
            self._question_match()

    def _wanted(self) -> np.ndarray:
        return covariances(self.variances(EXACT)[1:], self._correlation.array(EXACT))

    def matched(self) -> np.ndarray:
        """Return the exact covariances of the sectors' factors in the model."""
        weights = self.gammas.onto(EXACT, np.diag(EXACT.ones(len(self.members))))
        matrix = self.gammas.mean_by_sector(EXACT, weights * self.gammas.variances(EXACT)[:, None])[1:, 1:]
        wanted = self._wanted()
        pairs = zip(matrix.flat, wanted.flat, strict=True)
        return objects(aim if _is_zero(own - aim) else own for own, aim in pairs).reshape(wanted.shape)

    def unmatched(self) -> np.ndarray:
        """Return the covariances that were asked for, less those."""
        return self._wanted() - self.matched()

    def _question_match(self) -> None:
        if self._correlation.common is not None:  # one correlation is always met
            return
        scales = covariances(self.variances(EXACT)[1:], np.ones((len(self.names),) * 2, int))
        pairs = zip(self.unmatched().flat, scales.flat, strict=True)
        misses = np.reshape([float(gap and sympy.cancel(gap / scale)) for gap, scale in pairs], scales.shape)
        if misses.any():
            k, m = np.unravel_index(np.abs(misses).argmax(), misses.shape)
            wanted = float(self._correlation.exact[k, m])
            warn(
                f"No gammas that the sectors share were found to give sector_correlation. Pairs that miss it: "
                f"{np.count_nonzero(misses) // 2}. The worst is {shown(self.names[k])} with {shown(self.names[m])}, "
                f"which gets {wanted - misses[k, m]:.4g} for {wanted:.4g}. See unmatched_covariance()."
            )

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
        """The variances that were given for the book's sectors, and any symbols among their correlations."""
        given = [self._given[name] for name in self.names if name in self._given]
        return [*given, *self._correlation.free_symbols]

    def labels(self) -> list[Hashable]:
        """Name the rows."""
        return [specific_label(self.names), *self.names]

    def weights(self, K: Arithmetic, obligors: np.ndarray) -> np.ndarray:
        """Return some obligors' weights, with a column for the fixed rate and for each gamma."""
        weights = K.zeros((len(obligors), len(self.members)))
        for row, (members, shares) in enumerate(self.members if len(obligors) else ()):
            inside = np.isin(obligors, members)
            weights[inside, row] = shares.take(np.searchsorted(members, obligors[inside])).array(K)
        return self.gammas.onto(K, weights.T).T


def _is_zero(gap: sympy.Expr) -> bool:
    return bool(gap == 0 or (sympy.cancel(gap) == 0 if gap.free_symbols else not sign(gap)))
