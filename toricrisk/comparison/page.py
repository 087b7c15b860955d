"""A comparison as one HTML page that needs no other file."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape

from toricrisk import __version__
from toricrisk.comparison import wording
from toricrisk.comparison.results import Results

_OBLIGORS_SHOWN = 25
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin-top: 2rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .8rem; text-align: left; vertical-align: top; border-bottom: 1px solid #d8dee4; }
thead th { border-bottom: 2px solid #57606a; } tbody th { font-weight: 500; white-space: nowrap; }
.numbers td, .numbers thead th + th { text-align: right; white-space: nowrap; }
.notes { background: #fff8e1; border-left: 4px solid #d4a72c; padding: .6rem 1rem .6rem 2rem; overflow-wrap: anywhere; }
img { max-width: 100%; margin-top: 1.5rem; } footer { margin-top: 2rem; color: #57606a; }
"""


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    head = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f'<div class="scroll"><table class="{kind}">{head}<tbody>{body}</tbody></table></div>'


def _list(items: Sequence[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else ""


def _risk(comparison: Results) -> str:
    def grouped(cell: str) -> str:
        return re.sub(r"(?<![\d.])\d{5,}", lambda digits: f"{int(digits[0]):,}", cell)

    headings, rows = wording.risk(comparison)
    return _table(headings, ([name, *map(grouped, cells)] for name, *cells in rows), "numbers")


def tables(comparison: Results) -> str:
    """Return the figures and what was matched, for a notebook."""
    refusals = _list(wording.refusals(comparison))
    return _risk(comparison) + _table(*wording.matching(comparison)) + refusals


def _plot(comparison: Results) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(8.5, 4.6), layout="constrained"), io.BytesIO()
    comparison.plot(figure.add_subplot())
    figure.savefig(image, format="svg", metadata={"Date": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The chance of exceeding each loss, for each model" src="data:image/svg+xml;base64,{data}">'


def _obligors(comparison: Results) -> str:
    frame = comparison.banding.to_frame()
    frame = frame.iloc[(-(frame["loss"] * frame["pd"]).to_numpy()).argsort(kind="stable")[:_OBLIGORS_SHOWN]]
    columns = {
        "loss": "Loss at default",
        "pd": "PD",
        "banded_loss": "Loss as used",
        "banded_pd": "PD as used",
    }
    rows = ([str(name), *(f"{row[column]:,.10g}" for column in columns)] for name, row in frame.iterrows())
    is_whole = len(frame) == len(comparison.banding.units)
    caption = "The obligors" if is_whole else f"The {len(frame)} obligors with the largest expected losses"
    return f"<p>{caption}:</p>" + _table(["Obligor", *columns.values()], rows, "numbers")


def page(comparison: Results, title: str) -> str:
    heading = escape(f"{title}: the models side by side")
    sections = {
        "Risk figures": _risk(comparison) + _plot(comparison),
        "Warnings": _list([*wording.refusals(comparison), *comparison.warnings], "notes") or "<p>None.</p>",
        "What was matched": _table(*wording.matching(comparison)),
        "Inputs": _table([], wording.inputs(comparison)) + _obligors(comparison),
        "Conventions": _list(wording.CONVENTIONS),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{heading}</h1>\n{body}\n"
        f"<footer>toricrisk {__version__}</footer>\n</body>\n</html>\n"
    )
