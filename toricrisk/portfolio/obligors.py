"""The checked columns of a book, and what is looked up in them."""

import html
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic.vectors import (
    Scattered,
    Vector,
)
from toricrisk.errors import InputError, listed, shown
from toricrisk.immutable import Immutable
from toricrisk.portfolio.loans import Loans
from toricrisk.tables.reading import Reading


class Obligors(Immutable):
    """What a `Portfolio` holds, apart from how its arguments are read."""

    _lists_its_inputs = True

    names: pandas.Index
    exposure: Vector
    lgd: Vector
    loss: Vector
    specific: Vector
    pd: Vector | None
    pd_std: Vector | None
    lgd_std: Vector | None
    sector: np.ndarray | None
    sectors: tuple[Hashable, ...]
    loans: Loans
    _members: dict[Hashable, tuple[np.ndarray, Vector]]
    reading: Reading | None = None
    rating: np.ndarray | None = None  # read while the ratings themselves are looked up
    _first_rows: np.ndarray | None = None

    def describe(self, index: int) -> str:
        """Name the obligor at a position, and its row, for a message."""
        at = index if self._first_rows is None else self._first_rows[index]
        row = f"row {at}" if self.reading is None else f"{self.reading.source}, row {self.reading.rows[at]}"
        unnamed = isinstance(self.names, pandas.RangeIndex) and self.names[index] == index
        return f"the obligor in {row}" if unnamed else f"{shown(self.names[index])} ({row})"

    def position(self, name: Hashable) -> int:
        """Return the position of the obligor with this name."""
        found = self.names.get_loc(name) if isinstance(name, Hashable) and name in self.names else None
        if not isinstance(found, int | np.integer):
            raise InputError(f"No obligor is called {shown(name)}; there are {listed(self.names)}.")
        return int(found)

    def members(self, sector: Hashable) -> tuple[np.ndarray, Vector]:
        """Return the positions of the obligors that have weight on a sector, and those weights."""
        if sector not in self._members:
            raise InputError(f"There is no sector {shown(sector)}; the book has {listed(self.sectors)}.")
        return self._members[sector]

    @cached_property
    def weights(self) -> dict[Hashable, Vector]:
        """For each sector, the column of every obligor's weight on it."""
        return {name: Scattered([part], len(self)) for name, part in self._members.items()}

    def require_pd(self) -> Vector:
        """Return `pd`, for a model that cannot do without it."""
        if self.pd is None:
            raise InputError("This portfolio has no PDs. Give pd for each obligor, or for each rating.")
        return self.pd

    @property
    def free_symbols(self) -> frozenset[Any]:
        """The symbols in any column."""
        columns = [self.loss, self.pd, self.pd_std, *(share for _, share in self._members.values())]
        return frozenset().union(*(column.free_symbols for column in columns if column is not None))

    def to_frame(self) -> pandas.DataFrame:
        """Return the book as a table of floats, or of exact values in a column that holds a symbol."""
        columns = {
            "exposure": self.exposure,
            "pd": self.pd,
            "lgd": self.lgd,
            "pd_std": self.pd_std,
            "lgd_std": self.lgd_std,
        }
        table = {name: np.asarray(column) for name, column in columns.items() if column is not None}
        table |= {k: v for k, v in {"rating": self.rating, "sector": self.sector}.items() if v is not None}
        if self.sector is None:
            table |= {f"w_{name}": np.asarray(column) for name, column in self.weights.items()}
        return pandas.DataFrame(table, index=self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Portfolio: {len(self):,} obligors, {len(self.sectors):,} sectors>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=10, max_cols=20)}"
