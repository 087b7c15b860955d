"""One book for several years."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic.vectors import Packed, Vector
from toricrisk.errors import InputError, listed
from toricrisk.portfolio.obligors import Obligors


def yearly_arguments(years: Mapping[Hashable, Obligors]) -> dict[str, Any]:
    """Return the arguments of the `Portfolio` that has one obligor for each obligor and year."""
    books = list(years.values())
    pairs = [(name, year) for year, book in years.items() for name in book.names]
    given: dict[str, Any] = {"names": pandas.MultiIndex.from_tuples(pairs, names=["name", "year"])}
    for column in ("exposure", "lgd", "pd", "pd_std", "rating"):
        parts = [getattr(book, column) for book in books]
        if lacking := [year for year, part in zip(years, parts, strict=True) if part is None]:
            if len(lacking) < len(books):
                raise InputError(
                    f"Year {listed(lacking)} has no {column}. Give it for every year or for none."
                )
        else:
            given[column] = np.concatenate(parts) if column == "rating" else _joined(parts)
    if all(book.sector is not None for book in books):
        return given | {"sector": [label for book in books for label in book.sector]}  # type: ignore[union-attr]
    sectors = dict.fromkeys(name for book in books for name in book.sectors)
    given["weights"] = {
        name: _joined([book.weights.get(name, Packed(np.zeros(len(book)))) for book in books])
        for name in sectors
    }
    return given


def _joined(parts: list[Vector]) -> np.ndarray:
    if all(isinstance(part, Packed) and part.floats.max(initial=0) < 2**53 for part in parts):
        return np.concatenate([part.floats for part in parts])
    return np.concatenate([part.exact for part in parts])
