"""Files that we write: whole or not at all, and with users' text kept as text."""

import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from toricrisk.errors import InputError, listed
from toricrisk.io.sheet import FilePath

if TYPE_CHECKING:
    import pandas as pd

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
TABLE_SUFFIXES = (".csv", ".xlsx")


def check_target(path: FilePath, suffixes: tuple[str, ...] | None = None) -> Path:
    """Refuse a path that cannot be written, before any long work is done for it."""
    target = Path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"{target} has no known ending; use one of {listed(suffixes)}.")
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else f"the folder {target.parent} does not exist"
        raise InputError(f"{target} cannot be written: {problem}.")
    return target


@contextmanager
def written_whole(path: FilePath) -> Iterator[Path]:
    """Yield a scratch path, and move it over `path` only if the block succeeds."""
    target = check_target(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be written: {error.strerror}.") from None
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def picture(path: FilePath, size: tuple[float, float] = (7.0, 4.2)) -> Iterator[Any]:
    """Yield a Matplotlib figure that needs no display, and save it to `path` afterwards."""
    from matplotlib.figure import Figure

    check_target(path, PICTURE_SUFFIXES)
    figure = Figure(figsize=size, layout="constrained")
    yield figure
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=150)


def write_table(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a frame and its index to CSV or xlsx. N-digit values keep every digit, as text in a workbook."""
    suffix = check_target(path, TABLE_SUFFIXES).suffix.lower()
    flat = frame.reset_index(allow_duplicates=True)
    rows = [list(flat.columns), *flat.itertuples(index=False, name=None)]
    with written_whole(path) as scratch:
        _WRITERS[suffix](rows, scratch)


def write_csv(rows: list[Any], path: Path) -> None:
    import csv

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return "'" + value if is_formula else value

    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([inert(value) for value in row] for row in rows)


def workbook_text(value: object) -> str:
    """Replace the characters that a workbook cannot hold."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(value))


def _write_xlsx(rows: list[Any], path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(rows) > 1_048_576:
        raise InputError(f"{len(rows):,} rows do not fit in a workbook. Write a .csv file instead.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, int | float):
            return value
        text = WriteOnlyCell(sheet, workbook_text(value))
        text.data_type = "s"  # openpyxl would take a leading = for a formula
        return text

    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(path)


_WRITERS: Mapping[str, Any] = {".csv": write_csv, ".xlsx": _write_xlsx}
