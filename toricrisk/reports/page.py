"""A report as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from html import escape

from toricrisk import __version__
from toricrisk.reports.report import RiskReport, Section

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; text-align: left; vertical-align: top; border-bottom: 1px solid #d8dee4; }
thead th { border-bottom: 2px solid #57606a; vertical-align: bottom; }
tbody th { font-weight: 500; white-space: nowrap; }
.figure { text-align: right; }
.notes { background: #fff8e1; border-left: 4px solid #d4a72c; padding: .6rem 1rem .6rem 2rem; overflow-wrap: anywhere; }
img { max-width: 100%; margin-top: 1.5rem; } footer { margin-top: 2rem; color: #57606a; }
@media print { body { font-size: 9pt; } table, img { break-inside: avoid; } h2 { break-after: avoid; } }
"""


def table(section: Section) -> str:
    kinds = [' class="figure"' * is_numeric for is_numeric in section.numeric]
    head = "".join(f"<th{kind}>{escape(x)}</th>" for x, kind in zip(section.headings, kinds, strict=False))
    body = "".join(
        f"<tr><th>{escape(name)}</th>"
        + "".join(f"<td{kind}>{escape(cell)}</td>" for cell, kind in zip(cells, kinds[1:], strict=True))
        + "</tr>"
        for name, *cells in section.texts()
    )
    head = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'


def bullets(items: Sequence[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else ""


def _picture(report: RiskReport) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(8.5, 4.6), layout="constrained"), io.BytesIO()
    report.draw(figure.add_subplot())
    figure.savefig(image, format="svg", metadata={"Date": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The chance of exceeding each loss" src="data:image/svg+xml;base64,{data}">'


def page(report: RiskReport) -> str:
    first, *others = report.results
    parts = [
        (first.caption, table(first) + _picture(report)),
        ("Warnings", bullets(report.warnings, "notes") or "<p>None.</p>"),
        *((section.caption, table(section)) for section in (*others, *report.background)),
        ("Conventions", bullets(report.conventions)),
    ]
    body, heading = (
        "\n".join(f"<h2>{escape(name)}</h2>\n{part}" for name, part in parts),
        escape(report.title),
    )
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{heading}</h1>\n{body}\n"
        f"<footer>toricrisk {__version__}</footer>\n</body>\n</html>\n"
    )
