"""A book of obligors from a CSV, TSV or xlsx file."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from toricrisk.arithmetic.vectors import readable
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import is_number, readings
from toricrisk.io.loss_columns import read_exposures, read_lgds
from toricrisk.io.sheet import FilePath
from toricrisk.io.table import Column, FileOptions, Table, heading_key
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.tables import HEADINGS, is_specific, sector_of
from toricrisk.portfolio.weights import WEIGHT_SLACK

_COLUMNS = [
    Column(key, aliases, required=key == "exposure", ranked=key == "name")
    for key, aliases in HEADINGS.items()
]
_GCPM_KINDS = {"poisson", "bernoulli"}


def read_portfolio(path: FilePath, *, sectors: Iterable[str] | None = None, **options: Any) -> Portfolio:
    """Read a portfolio with one obligor in each row.

    The columns are exposure, and pd or rating; name, lgd (or recovery), pd_std and sector are optional.
    Each is also found under its usual other names, such as EAD.

    Parameters
    ----------
    path : str or path
    sectors : list of str, optional
        The headings of the columns of sector weights. By default they are those headed like ``w_US`` or
        ``weight US``, or those after the Default column in a file of the R package GCPM. A blank weight is
        0, and a column called ``w_specific`` is the specific share.
    **options
        `columns`, `decimal`, `percent`, `sheet`, `encoding` and `delimiter`, as for every reader.
    """
    chosen = FileOptions.of(options, HEADINGS)
    table = Table(chosen.read(path), _COLUMNS, chosen)
    if "pd" not in table and "rating" not in table:
        raise InputError(
            f"{table.sheet.name} has no column for pd or rating: row {table.header.number} holds "
            f"{listed(table.header.cells)}. Head one column 'pd', or name it with "
            "columns={'pd': 'HEADING'} (--column pd=HEADING)."
        )
    given: dict[str, Any] = {"exposure": read_exposures(table), "lgd": read_lgds(table)}
    if "name" in table:
        given["names"] = table.require_distinct("name")
    if "pd" in table:
        given["pd"] = table.shares("pd")
    if "pd_std" in table:
        given["pd_std"] = table.shares("pd_std")
    if "rating" in table:
        given["rating"] = [text or None for text in table.texts("rating", optional="pd" in table)]
    if positions := _weight_columns(table, sectors):
        weights = _weights(table, positions)
        given |= {"weights": weights} if weights else {"sector": [None] * len(table)}
    elif "sector" in table and any(table.texts("sector", optional=True)):
        given["sector"] = _sector_labels(table)
    book = Portfolio(**given)
    book._origin = table.sheet.name, [row.number for row in table.rows]
    _question(table, book)
    return book


def _question(table: Table, book: Portfolio) -> None:
    """Warn of what can be read, but was probably meant otherwise."""
    if book.pd is not None and book.pd_std is not None:
        pds, stds = book.pd.floats, book.pd_std.floats
        for index in ((stds**2 > pds) & (pds > 0)).nonzero()[0][:1]:
            warn(
                f"{table.place(index, 'pd_std')} is {stds[index]:g}, more than a probability of mean "
                f"{pds[index]:g} can vary. If it is in percent, pass percent=['pd_std'] (--percent pd_std)."
            )


def _sector_labels(table: Table) -> list[str | None]:
    labels = table.texts("sector", optional=True)
    spellings: dict[str, str] = {}
    for index, label in enumerate(labels):
        if spellings.setdefault(label.casefold(), label) != label:
            raise InputError(
                f"{table.place(index, 'sector')} is {shown(label)}, but an earlier row has "
                f"{shown(spellings[label.casefold()])}. Spell a sector one way, or give the two distinct names."
            )
    if "" in labels and any(labels):
        warn(
            f"{table.place(labels.index(''), 'sector')} is empty. The {labels.count(''):,} obligors without "
            "a sector have a fixed default rate; write 'specific' there if that is meant."
        )
    return [None if not label or is_specific(label) else label for label in labels]


def _weight_columns(table: Table, sectors: Iterable[str] | None) -> list[int]:
    """Return the positions of the columns of weights."""
    others = table.other_columns()
    if sectors is not None:
        return [_named(table, str(name)) for name in ([sectors] if isinstance(sectors, str) else sectors)]
    if "sector" in table.options.columns:
        return []
    if marked := [position for position, heading in others.items() if sector_of(heading)]:
        return marked
    for position in (position for position, heading in others.items() if heading_key(heading) == "default"):
        kinds = {text.casefold() for text in table.texts(position, optional=True)}
        if kinds and kinds <= _GCPM_KINDS:
            if "bernoulli" in kinds:
                warn(
                    f"{table.sheet.name}: the Default column is not read; the model decides how obligors default."
                )
            return [later for later in others if later > position and _holds_shares(table, later)]
    unmarked = [position for position in others if _holds_shares(table, position)]
    if "sector" not in table and len(unmarked) > 1 and len(table) > 1:
        rows = zip(*(table.numbers(position, optional=True) for position in unmarked), strict=True)
        if all(abs(sum(filter(None, row)) - 1) <= WEIGHT_SLACK for row in rows):
            warn(
                f"{table.sheet.name}: {listed(others[i] for i in unmarked)} sum to 1 in every row, and were "
                "read as sector weights. Choose with sectors=[...] (--sector HEADING)."
            )
            return unmarked
    return []


def _named(table: Table, name: str) -> int:
    others, wanted = table.other_columns(), name.strip().casefold()
    found = [
        i for i, text in others.items() if wanted in (text.casefold(), (sector_of(text) or "").casefold())
    ]
    if len(found) != 1:
        raise InputError(
            f"{table.sheet.name} has {'several columns' if found else 'no column'} of weights called "
            f"{shown(name)}; its other columns are {listed(others.values()) or 'none'}."
        )
    return found[0]


def _holds_shares(table: Table, position: int) -> bool:
    """Say whether a column is mostly numbers of at most 1; a stray cell is then reported."""
    cells = [row[position] for row in table.rows[:200] if row[position]]
    small = sum(is_number(cell) and min(map(abs, readings(cell).values())) <= 1 for cell in cells)
    return 2 * small > len(cells) or (not cells and bool(table.rows))


def _weights(table: Table, positions: list[int]) -> dict[str, list[Fraction]]:
    names = [sector_of(table.header[position]) or table.header[position] for position in positions]
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.sheet.name}: two of the columns {listed(names)} name one sector. Rename one."
        )
    columns = [[value or Fraction(0) for value in table.shares(i, optional=True)] for i in positions]
    has_specific = any(map(is_specific, names))
    for index, row in enumerate(zip(*columns, strict=True)):
        total = sum(filter(None, row), Fraction(0))
        if total == 1:
            continue
        if abs(total - 1) <= WEIGHT_SLACK:  # a spreadsheet's thirds
            for column in columns:
                column[index] /= total
        elif total > 1 or has_specific:
            advice = "With the specific share they must sum to 1" if has_specific else "Scale them down to 1"
            raise InputError(f"{table.place(index)}: the weights sum to {readable(total)}. {advice}.")
    return {name: column for name, column in zip(names, columns, strict=True) if not is_specific(name)}
