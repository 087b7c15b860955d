"""A report as a page, a formatted workbook or a CSV file. Users' text stays text."""

import re
from collections.abc import Iterator
from pathlib import Path

from toricrisk.distribution import Estimate
from toricrisk.io.output import check_target, workbook_text, write_csv, written_whole
from toricrisk.io.sheet import FilePath
from toricrisk.reports.page import page
from toricrisk.reports.report import Cell, Figure, RiskReport, Section

REPORT_SUFFIXES = (".html", ".htm", ".xlsx", ".csv")
_WIDEST = 70


def write_report(report: RiskReport, path: FilePath) -> None:
    suffix = check_target(path, REPORT_SUFFIXES).suffix.lower()
    with written_whole(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(report, scratch)
        elif suffix == ".csv":
            write_csv([("table", "row", "column", "value", "standard_error"), *_cells(report)], scratch)
        else:
            scratch.write_text(page(report), encoding="utf-8", errors="replace")


def _sections(report: RiskReport) -> list[Section]:
    lists = ("Warnings", report.warnings), ("Conventions", report.conventions)
    notes = [
        Section(title, [], [[str(k), text] for k, text in enumerate(texts, 1)])
        for title, texts in lists
        if texts
    ]
    return [*report.results, *report.background, *notes]


def _parts(cell: Cell) -> tuple[object, float | None]:
    """Return a value and its standard error."""
    if isinstance(cell, str) or cell.is_blank:
        return cell if isinstance(cell, str) else None, None
    if isinstance(cell.value, Estimate):
        return float(cell.value.value), float(cell.value.standard_error)
    return float(cell.value) if isinstance(cell.value, float) else cell.value, None


def _cells(report: RiskReport) -> Iterator[tuple[object, ...]]:
    for section in _sections(report):
        headings = list(section.headings[1:]) or [""]
        for k, heading in enumerate(headings):  # a share of exposure belongs to the column before it
            headings[k] = f"{headings[k - 1]}: {heading}" if heading == "Of exposure" else heading
        for name, *cells in section.rows:
            yield from (
                (section.title, name, x, *_parts(cell)) for x, cell in zip(headings, cells, strict=True)
            )


def _write_workbook(report: RiskReport, path: Path) -> None:
    import openpyxl
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook()
    book.remove(book.active)
    for section in _sections(report):
        sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]'\x00-\x1f]", " ", section.title)[:28].strip())
        amounts = "#,##0" if section.is_whole else "#,##0.00##"
        columns = list(_columns(section))
        title = sheet.cell(1, 1, workbook_text(f"{report.title}. {section.title}"))
        title.data_type, title.font = "s", Font(bold=True, size=13)
        for number, (heading, values, styles) in enumerate(columns, 1):
            width = len(heading) * 0.6
            for row, (value, style) in enumerate(zip([heading, *values], [None, *styles], strict=True), 3):
                cell = sheet.cell(
                    row, number, value if isinstance(value, int | float | None) else workbook_text(value)
                )
                if isinstance(cell.value, str):
                    cell.data_type, cell.alignment = "s", Alignment(wrap_text=True, vertical="top")
                    width = max(width, len(cell.value) * (row > 3))
                elif style is not None and value is not None:
                    cell.number_format, width = (
                        "0.00%" if style == "share" else amounts,
                        max(width, len(f"{value:,.2f}")),
                    )
            head = sheet.cell(3, number)
            head.font, head.border = Font(bold=True), Border(bottom=Side(style="thin"))
            head.alignment = Alignment(wrap_text=True, horizontal="right" if any(styles) else "left")
            sheet.column_dimensions[get_column_letter(number)].width = min(max(width, 10), _WIDEST) + 2
        sheet.freeze_panes = "B4"
    book.save(path)


def _columns(section: Section) -> Iterator[tuple[str, list[object], list[str | None]]]:
    """Yield each column's heading, values and styles. One of estimates is followed by their errors."""
    for k, cells in enumerate(zip(*section.rows, strict=True)):
        values, errors = map(list, zip(*map(_parts, cells), strict=True))
        styles: list[str | None] = [cell.style if isinstance(cell, Figure) else None for cell in cells]
        yield section.headings[k] if section.headings else "", values, styles
        if any(error is not None for error in errors):
            yield "Standard error", errors, styles
