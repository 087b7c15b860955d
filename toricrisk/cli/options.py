"""The options that several commands share, so that each is spelled and explained once."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.errors import InputError, listed, shown

FILES = "Reading files"

Digits = Annotated[
    int | None,
    typer.Option("--digits", metavar="N", help="Give N correct digits. Without it, float64 is used."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, with computed numbers as strings.")]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Save a picture (png, svg or pdf).")
]
Reports = Annotated[
    list[Path] | None,
    typer.Option(
        "--report",
        metavar="FILE",
        help="Save the report as an html page, an xlsx workbook or csv; repeatable.",
    ),
]
Levels = Annotated[
    list[str] | None,
    typer.Option(
        "--level", metavar="P", help="A level for VaR and shortfall; repeatable. Default: 95, 99, 99.9%."
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="KEY=HEADING",
        help="Name a column, or with KEY= leave one out; repeatable.",
        rich_help_panel=FILES,
    ),
]
PdByRating = Annotated[
    Path | None,
    typer.Option(
        "--pd-by-rating", metavar="FILE", help="A table of ratings and their PDs.", rich_help_panel=FILES
    ),
]
Percent = Annotated[
    list[str] | None,
    typer.Option(
        "--percent", metavar="KEY", help="This column is in percent; repeatable.", rich_help_panel=FILES
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option("--decimal", metavar="MARK", help="The decimal mark: . or ,", rich_help_panel=FILES),
]
SheetName = Annotated[
    str | None,
    typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook.", rich_help_panel=FILES),
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="Such as cp1252.", rich_help_panel=FILES)
]
Delimiter = Annotated[
    str | None, typer.Option("--delimiter", metavar="CHAR", help="Such as ; or tab.", rich_help_panel=FILES)
]


def precision_of(digits: int | None) -> Any:
    """Return the `precision` that --digits asks for."""
    if digits is not None and digits < 1:
        raise InputError(f"--digits is {digits}; give a positive number.")
    return "float64" if digits is None else digits


def levels_of(levels: list[str] | None) -> list[str]:
    """Return the checked levels of --level, or the usual ones."""
    from toricrisk.distribution.law import USUAL_LEVELS, exact_level, level_label

    return [level_label(exact_level(level)) for level in levels or USUAL_LEVELS]


def assignments(items: list[str] | None, flag: str) -> dict[str, str]:
    """Split the KEY=VALUE items of a repeatable option."""
    for item in items or []:
        if "=" not in item:
            raise InputError(f"{flag} is {shown(item)}; write it as KEY=VALUE.")
    return dict(item.split("=", 1) for item in items or [])


def by_sector(items: Sequence[str] | None, flag: str, sectors: tuple[Any, ...]) -> Any:
    """Read SECTOR=V items; a bare V serves every sector that is not named."""
    from toricrisk.portfolio.sector_columns import sector_of

    pairs = [item.rpartition("=") for item in items or []]
    values = {name if mark else None: value for name, mark, value in pairs}
    if len(values) < len(pairs):
        raise InputError(f"{flag} is given twice for one sector. Keep one.")
    rest = values.pop(None, None)
    if rest is None or not values:
        return values or rest
    spellings = {name: {str(name).casefold(), (sector_of(name) or "").casefold()} for name in values}
    known = {sector.casefold() for sector in sectors}
    if unknown := [name for name in values if not spellings[name] & known]:  # or the bare V would hide a slip
        raise InputError(
            f"{flag} names {listed(unknown)}, but the book's sectors are {listed(sectors) or 'none'}."
        )
    named = set().union(*spellings.values())
    return {sector: rest for sector in sectors if sector.casefold() not in named} | values


def check_target(target: Path | None, suffixes: tuple[str, ...], book: Path) -> None:
    from toricrisk.io import output

    if target is not None and output.check_target(target, suffixes).resolve() == book.resolve():
        raise InputError(f"{target} is the book itself. Save to another file.")


def file_options(
    column: list[str] | None,
    percent: list[str] | None,
    decimal: str | None,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> dict[str, Any]:
    """Return the keyword arguments of a reader."""
    return {
        "columns": assignments(column, "--column"),
        "percent": percent,
        "decimal": decimal,
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
    }


def sector_correlation_of(text: str | None, reading: dict[str, Any]) -> Any:
    """Return the number that --sector-correlation gives, or the matrix in the file that it names."""
    if text is None or not (Path(text).suffix[1:].isalpha() or Path(text).is_file()):
        return text
    from toricrisk.cli import render
    from toricrisk.io.correlation_file import read_sector_correlation

    matrix = read_sector_correlation(text, **{key: reading[key] for key in ("decimal", "encoding")})
    render.print_readings(matrix.attrs["reading"])
    return matrix
