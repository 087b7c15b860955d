"""A book of obligors from a CSV, TSV or xlsx file."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from toricrisk.errors import InputError
from toricrisk.io.sheet import FilePath, Sheet
from toricrisk.io.table import FileOptions, SheetTable, find_header
from toricrisk.portfolio.book import Portfolio, book_of
from toricrisk.portfolio.columns import BOOK, SCALE
from toricrisk.portfolio.sector_columns import chosen_weights


def read_portfolio(
    path: FilePath, *, sectors: Iterable[str] | None = None, pd_by_rating: Any = None, **options: Any
) -> Portfolio:
    """Read a portfolio with one obligor in each row. Its `reading` says what became of each row and column.

    The columns are exposure, and pd or rating; name, lgd (or recovery), pd_std and sector are optional.
    Each is also found under its usual other names, such as EAD.

    Parameters
    ----------
    path : str or path
    sectors : list of str, optional
        The headings of the columns of sector weights. By default they are those headed like ``w_US`` or
        ``weight US``, or those after the Default column in a file of the R package GCPM. A blank weight is
        0, and a column called ``w_specific`` is the specific share.
    pd_by_rating : path, mapping, Series or DataFrame, optional
        The PD of each rating. A table has the columns rating and pd, and optionally pd_std.
    **options
        `columns`, `decimal`, `percent`, `sheet`, `encoding` and `delimiter`, as for every reader.
    """
    settings = FileOptions.of(options, [role.key for role in BOOK])
    sectors = list(sectors) if isinstance(sectors, Iterator) else sectors
    table = settings.table(path, BOOK, partial(chosen_weights, sectors))
    if "pd" not in table and "rating" not in table:
        raise table.lacks("pd", "pd or rating")
    if not len(table):
        raise InputError(f"{table.source} has a header but no obligors. Add their rows below it.")
    return book_of(table, sectors, scale_table(pd_by_rating, settings))


def scale_table(pd_by_rating: Any, settings: FileOptions) -> Any:
    """Open a rating scale that is given as a path. It shares the book's decimal mark and encoding."""
    if not isinstance(pd_by_rating, str | os.PathLike):
        return pd_by_rating
    shared = FileOptions(decimal=settings.decimal, encoding=settings.encoding)

    def is_scale(sheet: Sheet) -> bool:
        return find_header(sheet, SCALE, shared) is not None and find_header(sheet, BOOK, shared) is None

    sheet = shared.read(pd_by_rating, is_scale)
    if find_header(sheet, SCALE, shared) is None:  # `columns` is the book's, so it is no way out here
        raise InputError(f"{sheet.name} is no rating scale. Head two of its columns 'rating' and 'pd'.")
    return SheetTable(sheet, SCALE, shared)
