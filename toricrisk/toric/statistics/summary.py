"""The report of an estimate, as text and as a table in a notebook."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or show it in a notebook."""

    _title: str
    _figures: Rows
    _table: Rows
    _notes: Sequence[str]

    def __repr__(self) -> str:
        figures, (heading, *rows) = _aligned(self._figures), _aligned(self._table)
        rule = max(map(len, [self._title, heading, *figures]))
        lines = [self._title, "=" * rule, *figures, "=" * rule, heading, "-" * rule, *rows, "=" * rule]
        return "\n".join([*lines, *self._notes])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str = "td") -> str:
            first, *rest = map(html.escape, cells)
            return f"<tr><th>{first}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        return (
            f"<table><caption>{html.escape(self._title)}</caption>{''.join(map(row, self._figures))}</table>"
            f"<table>{row(self._table[0], 'th')}{''.join(map(row, self._table[1:]))}</table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        )


def _aligned(rows: Rows) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]
