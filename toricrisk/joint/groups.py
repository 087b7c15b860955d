"""Obligors' figures added up by rating or by sector."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from toricrisk.arithmetic import FLOAT64, Arithmetic, choice
from toricrisk.arithmetic.vectors import Packed, Vector
from toricrisk.errors import InputError
from toricrisk.portfolio import Portfolio

GROUPS = ("obligor", "sector", "rating")


def specific_label(sectors: Sequence[Hashable]) -> str:
    """Name the specific share, without taking a sector's name."""
    label = "specific"
    while label in sectors:
        label = f"({label})"
    return label


class Groups:
    """An obligor counts toward each sector by its weight, and toward "specific" by the rest."""

    def __init__(self, book: Portfolio, by: str, rows: Sequence[Hashable] | None = None) -> None:
        """`rows` names the specific share and the sectors, for a model that lists them all."""
        self.by, self._size = choice(by, "by", GROUPS), len(book)
        self._members: list[tuple[np.ndarray, Vector]] = []
        names: Sequence[Hashable] = ()
        if by == "rating":
            if book.rating is None:
                raise InputError(
                    'by is "rating", but the portfolio has no ratings. Give rating, or use "sector".'
                )
            codes, names = pd.factorize(book.rating, use_na_sentinel=False)
            alike = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))[:-1]
            self._members = [(members, Packed(np.ones(len(members)))) for members in alike]
        elif by == "sector":
            names, self._members = book.sectors, [*map(book.members, book.sectors)]
            if len(rest := np.flatnonzero(book.specific.nonzero)) or rows:
                names, self._members = (
                    [specific_label(names), *names],
                    [(rest, book.specific.take(rest)), *self._members],
                )
            names = rows or names
        self.index = book.names if by == "obligor" else pd.Index(list(names), name=by, tupleize_cols=False)

    def total(self, K: Arithmetic, values: np.ndarray) -> np.ndarray:
        if self.by == "obligor":
            return values
        sums = [np.sum(values[rows] * weights.array(K)) + K.number(0) for rows, weights in self._members]
        return np.array(sums, dtype=K.dtype)

    def matrix(self) -> sparse.csr_array:
        """Return the same sums as a matrix, with a row for each obligor."""
        if self.by == "obligor":
            return sparse.eye_array(self._size, format="csr")
        rows, weights = zip(*((rows, weights.array(FLOAT64)) for rows, weights in self._members), strict=True)
        starts = np.cumsum([0, *map(len, rows)])
        return sparse.csc_array(
            (np.concatenate(weights), np.concatenate(rows), starts), (self._size, len(rows))
        ).tocsr()
