"""From a file's bytes to a `Sheet`, whether it was saved as delimited text or as a workbook."""

import codecs
import csv
import io
import os
import re
import sys
from collections.abc import Callable
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

from toricrisk.errors import InputError, LimitError, shown, warn
from toricrisk.io.archives import ZIP, read_capped, too_large, unpacked
from toricrisk.io.sheet import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, FilePath, Sheet, trimmed_row

_DELIMITERS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@lru_cache(maxsize=1)
def _piped_bytes(stream: BinaryIO, name: str) -> bytes:
    """A pipe empties as it is read, and a command may look at its input before it chooses a reader."""
    return read_capped(stream, name, MAX_BYTES)


def _file_bytes(path: FilePath, name: str) -> bytes:
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise too_large(name, MAX_BYTES)
        return read_capped(file, name, MAX_BYTES)


def read_sheet(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    fits: Callable[[Sheet], bool] = bool,
) -> Sheet:
    """Read a CSV, TSV or xlsx file, compressed or not. The content decides which it is, not the name.

    The path "-" is standard input.
    `fits` is shown the start of each sheet of a workbook, and says whether it is the kind that is wanted.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got {type(path).__name__}.")
    is_piped = os.fspath(path) == "-"
    name = "standard input" if is_piped else Path(path).name or os.fspath(path)
    try:
        data = _piped_bytes(sys.stdin.buffer, name) if is_piped else _file_bytes(path, name)
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be read: {error.strerror}.") from None
    data, left = unpacked(name, data, sheet, MAX_BYTES)
    name = name if left == sheet else f"{name}, {sheet}"
    if data.startswith(ZIP):
        from toricrisk.io.workbook import read_workbook

        result = read_workbook(name, data, left, fits)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    else:
        result = _read_delimited(name, _decode(name, data, encoding), delimiter)
    if not result.rows:
        raise InputError(f"{name} is empty.")
    return result


def _decode(name: str, data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if encoding is None and start.count(0) > len(start) // 8:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding is {shown(encoding)}, which is unknown. Try 'cp1252'.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{name} is not {encoding} text. Name its encoding (--encoding).") from None
        text = _decode_code_page(name, data)
    if "\0" in text:
        raise InputError(f"{name} is not a text table or an xlsx workbook. Save it as CSV or xlsx.")
    return text


def _decode_code_page(name: str, data: bytes) -> str:
    # Cyrillic words are runs of high bytes; Western ones have an accent here and there.
    runs = re.findall(rb"[\x80-\xff]+", data[: 1 << 20])
    code_page = "cp1251" if 2 * sum(len(run) >= 3 for run in runs) > len(runs) else "cp1252"
    try:
        text = data.decode(code_page)
    except UnicodeError:
        raise InputError(f"{name} is in no encoding that could be told. Name it (--encoding).") from None
    if "\0" not in text:
        warn(f"{name} is not UTF-8; it was read as {code_page}. If names look wrong, use --encoding.")
    return text


def _read_delimited(name: str, text: str, delimiter: str | None) -> Sheet:
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise LimitError(f"{name} has more than {MAX_ROWS:,} rows, the limit.")
    declared = re.match(r'\ufeff?"?sep=(.)"?(?=[\r\n])', text)  # Excel's own hint
    if declared:
        text = text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter)
    delimiter = delimiter or (declared[1] if declared else _detect_delimiter(text))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter is {shown(delimiter)}; give one character, or 'tab'.")
    if text.count(delimiter) > MAX_CELLS:
        raise LimitError(f"{name} has more than {MAX_CELLS:,} cells, the limit. Drop unused columns.")
    # Padding after a closing quote is harmless, but an unclosed quote would swallow rows.
    text = re.sub(rf'(?<=") +(?={re.escape(delimiter)}|\r|\n|\Z)', "", text.lstrip("\ufeff"))
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows, line = [], 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise LimitError(f"{name}, row {line} has more than {MAX_COLUMNS:,} columns, the limit.")
            if row := trimmed_row(line, cells):
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise LimitError(
                f"{name}, row {line} has a cell of more than {csv.field_size_limit():,} characters, the limit. "
                "Check that its quotation marks pair up."
            ) from None
        raise InputError(f"{name}, row {line}: {error}. Check that its quotation marks pair up.") from None
    for end in (0, -1):  # a table copied from a README comes inside a code fence
        if rows and len(rows[end].cells) == 1 and re.fullmatch(r"```\w*", rows[end][0]):
            del rows[end]
    return Sheet(name, rows, delimiter)


def _detect_delimiter(text: str) -> str:
    lines = [line for line in text[:30_000].splitlines()[:200] if line.strip()]
    if len(text) > 30_000 and len(lines) > 1:
        lines.pop()
    unquoted = re.sub(r'"[^"]*"', '""', "\n".join(lines))
    present = [mark for mark in _DELIMITERS if mark in unquoted]
    # A comma that only ever stands between digits may be part of a number.
    if len(present) > 1 and not re.search(r"(?<![0-9]),|,(?![0-9])", unquoted):
        present = [mark for mark in present if mark != ","]
    if len(present) <= 1:
        return present[0] if present else ","
    from clevercsv.detect_pattern import pattern_score
    from clevercsv.dialect import SimpleDialect

    def score(mark: str) -> tuple[float, int]:
        # The true delimiter splits an unbroken run of rows, the header among them.
        runs = groupby(mark in line for line in unquoted.split("\n"))
        rows_split = max(sum(run) for _, run in runs)
        return rows_split * pattern_score(unquoted, SimpleDialect(mark, '"', "")), mark != ","

    return max(present, key=score)
