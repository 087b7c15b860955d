"""Links written as a labelled square or triangular matrix."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx

from toricrisk.errors import InputError, shown, warn
from toricrisk.io.cell_numbers import has_scale, is_missing, is_number, read_numbers
from toricrisk.io.remarks import is_footnote, is_units, report_skipped
from toricrisk.io.sheet import Row, Sheet
from toricrisk.io.table import FileOptions
from toricrisk.tables.headings import heading_scale, plain_name
from toricrisk.tables.reading import ABOVE_HEADER, Reading
from toricrisk.tables.summaries import is_total
from toricrisk.toric.firms import LINK_KINDS

_UNITS = "a row of units"
_OTHER_QUANTITY = re.compile(
    r"(?:equity|stock|price|return|spread)s?\W+correlation|^(?!.*(?:corr|joint)).*covariance"
)


@dataclass(frozen=True)
class Link:
    """A link as a file gives it."""

    place: str
    ends: tuple[str, str]
    values: dict[str, Fraction]


class LinkMatrix:
    """The filled cells of a labelled matrix, by the names of their row and column."""

    @staticmethod
    def header_position(sheet: Sheet) -> int | None:
        """Find a row whose labels come again down the first column."""
        for position, header in enumerate(sheet.rows[:100]):
            below = [
                row
                for row in sheet.rows[position + 1 : position + len(header.cells) + 6]
                if not _remark(row, header.cells)
            ]
            firsts = {next(cell for cell in row.cells if cell).casefold() for row in below}
            labels = [cell for cell in header.cells if cell]
            repeated = sum(label.casefold() in firsts for label in labels)
            values = [cell for row in below for cell in [cell for cell in row.cells if cell][1:]]
            has_numbers = 2 * sum(map(is_number, values[:200])) > len(values[:200])
            if not has_numbers or repeated < max(len(labels) - 2, 1) or len(below) > len(labels) + 1:
                continue
            # A bare list of pairs can look like this too, but not with so many columns.
            lacks_corner = header[0].casefold() in firsts
            if (
                max(len(row.cells) for row in below) > len(labels)
                if lacks_corner
                else len(header.cells) > 2 or not header[0]
            ):
                return position
        return None

    def __init__(
        self, sheet: Sheet, options: FileOptions, firms: Collection[str] = (), member: str = "firm"
    ) -> None:
        start = self.header_position(sheet) or 0
        self._sheet, self._options, header = sheet, options, sheet.rows[start]
        self._rows, units = [], list[str]()
        self._skipped = dict.fromkeys((row.number for row in sheet.rows[:start]), ABOVE_HEADER)
        self._unused: tuple[str, ...] = ()
        for row in sheet.rows[start + 1 :]:
            if remark := _remark(row, firms or header.cells):
                report_skipped(sheet, row, remark)
                self._skipped[row.number] = remark.partition(":")[0]
                units += row.cells if remark == _UNITS else ()
            else:
                self._rows.append(row)
        self._margin = margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in self._rows)
        names = {plain_name(row[margin]).casefold(): row[margin] for row in self._rows}
        if plain_name(header[margin]).casefold() in names:  # R writes no corner cell
            header = Row(header.number, ["", *header.cells])
        if len(names) == len(self._rows):  # a heading may be its row's label in another case
            header = Row(
                header.number, [names.get(plain_name(cell).casefold(), cell) for cell in header.cells]
            )
        header = self._without_remarks(header, {*names, *map(str.casefold, firms)})
        titles = [cell for row in sheet.rows[:start] for cell in row.cells] + [*header.cells[: margin + 1]]
        self._header, self.title = header, " ".join(titles + units)
        for axis in (header.cells[margin + 1 :], [row[margin] for row in self._rows]):
            if "" in axis or len(set(axis)) < len(axis):
                twice = [label for number, label in enumerate(axis) if label in axis[:number]]
                problem = (
                    f"the label {shown(twice[0])} twice"
                    if twice and twice[0]
                    else "a row or column without a label"
                )
                raise InputError(
                    f"{sheet.name}: the matrix has {problem}. Label each once, with its {member}'s name."
                )
        spots = [(row, column) for row in self._rows for column in range(margin + 1, len(row.cells))]
        for row, column in spots:
            if column >= len(header.cells):
                raise InputError(f"{sheet.name}, row {row.number} has more cells than the matrix has labels.")
        numbers = read_numbers(
            sheet, [row[column] for row, column in spots], lambda i: self._place(*spots[i]), options.decimal
        )
        # A blank, a dash or R's NA is how people say "no link"; these two are how a calculation fails.
        failed = [spot for spot in spots if spot[0][spot[1]].lower() in ("nan", "#n/a")]
        if failed and member == "firm":
            row, column = failed[0]
            warn(
                f"{self._place(row, column)} is {row[column]}. All {len(failed):,} such cells are read as no link."
            )
        self.cells = {
            (plain_name(row[margin]), plain_name(header[column])): (value, row, column)
            for value, (row, column) in zip(numbers, spots, strict=True)
            if value is not None
        }

    def _without_remarks(self, header: Row, names: Collection[str]) -> Row:
        """Drop a last column that is no firm's, and holds totals or no number."""
        last = len(header.cells) - 1
        cells = [row[last] for row in self._rows if not is_missing(row[last])]
        if plain_name(header[last]).casefold() in names or not cells:
            return header
        if is_total(header[last]):
            warn(f"{self._sheet.name}: column {shown(header[last])} was skipped as a column of totals.")
        elif any(map(is_number, cells)):
            return header
        self._unused = (header[last],)
        self._rows = [Row(row.number, [*row.cells[:last], *row.cells[last + 1 :]]) for row in self._rows]
        return Row(header.number, header.cells[:last])

    def reading(self, kind: str) -> Reading:
        columns = {kind: [*map(str, self._header.cells[self._margin + 1 :])]}
        return Reading(self._sheet.name, columns, self._unused, [x.number for x in self._rows], self._skipped)

    def _place(self, row: Row, column: int) -> str:
        return f"{self._sheet.name}, row {row.number}, column {shown(self._header[column])}"

    def labels(self) -> Iterator[tuple[str, str]]:
        """Yield each label with its place. A triangle may lack its first row or its first column."""
        across = [(self._header, label) for label in self._header.cells[self._margin + 1 :]]
        down = [(row, row[self._margin]) for row in self._rows]
        for row, label in across + down if down[0][1] in self._header.cells else down[:1] + across + down:
            yield f"{self._sheet.name}, row {row.number}", plain_name(label)

    def _values(self, kind: str) -> dict[tuple[str, str], Fraction]:
        scale = Fraction(1, 100) if kind in self._options.percent else heading_scale(self.title)
        return {
            pair: value if has_scale(row[column]) else value * scale
            for pair, (value, row, column) in self.cells.items()
        }

    def kind(self, graph: nx.Graph) -> str:
        """Tell what the matrix holds from its title, its diagonal, or values that no joint probability has."""
        title, values = self.title.lower(), self._values("joint")
        if "asset" in title and "corr" in title:
            raise InputError(
                f"{self._sheet.name} says that it holds asset correlations; default correlations are much smaller. "
                "If they are default correlations, pass matrix='default_correlation' (--matrix)."
            )
        if _OTHER_QUANTITY.search(title):
            raise InputError(
                f"{self._sheet.name} is headed {shown(self.title.strip())}, which is neither default correlations nor "
                "joint probabilities. If it holds one of those, name it with matrix= (--matrix)."
            )
        diagonal = {u: value for (u, v), value in values.items() if u == v}
        holds_pds = bool(diagonal) and all(
            _agree(graph.nodes[u]["pd"], value) for u, value in diagonal.items()
        )
        if "correl" in title or re.search(r"\bcorr\b", title):
            if diagonal and all(_agree(value, Fraction(1)) for value in diagonal.values()):
                return "default_correlation"
            if holds_pds != ("joint" in title):
                clue = "has the PDs on its diagonal" if holds_pds else "also says joint"
                raise InputError(
                    f"{self._sheet.name} speaks of correlations, but {clue}. Pass matrix='joint' (--matrix), or "
                    "put 1s on the diagonal for default correlations."
                )
        if "joint" in title or holds_pds:
            return "joint"
        if "corr" in title or diagonal:
            return "default_correlation"
        if all(
            0 <= value <= min(graph.nodes[u]["pd"], graph.nodes[v]["pd"]) for (u, v), value in values.items()
        ):
            raise InputError(
                f"{self._sheet.name} may hold default correlations or joint probabilities. Put 1s or the PDs on "
                "its diagonal, or pass matrix='default_correlation' or matrix='joint' (--matrix)."
            )
        warn(
            f"{self._sheet.name} has no diagonal. It is read as default correlations, as no joint probabilities fit."
        )
        return "default_correlation"

    def links(self, kind: str, graph: nx.Graph | None = None) -> Iterator[Link]:
        """Yield each pair once. Joint probabilities need the `graph`, for the PDs on their diagonal."""
        values, done, least = self._values(kind), set(), LINK_KINDS.get(kind, -1)
        is_scaled = any(value != self.cells[pair][0] for pair, value in values.items())
        if (
            is_scaled
            and kind != "joint"
            and kind not in self._options.percent
            and all(u != v and abs(typed) <= 1 for (u, v), (typed, _, _) in self.cells.items())
        ):
            warn(
                f"{self._sheet.name}: the correlations are scaled by the unit in {shown(self.title.strip())}."
            )
        for (u, v), value in values.items():
            _, row, column = self.cells[u, v]
            place = self._place(row, column)
            if u == v and _agree(value, graph.nodes[u]["pd"] if graph and kind == "joint" else Fraction(1)):
                continue
            if not least <= value <= 1:
                raise InputError(
                    f"{place} is {row[column]}, outside [{least}, 1]. If the matrix is in percent, "
                    f"pass percent=['{kind}'] (--percent {kind})."
                )
            if u == v:
                raise InputError(
                    f"{place} is {row[column]}, but the diagonal is blank, or 1"
                    + (
                        " for default correlations, or the firm's PD for joint probabilities."
                        if graph
                        else "."
                    )
                )
            if not _agree(values.get((v, u), value), value):
                _, other, at = self.cells[v, u]
                raise InputError(
                    f"{place} is {row[column]}, but {self._place(other, at)} is {other[at]}. "
                    "Make them equal, or blank one."
                )
            if (v, u) not in done:
                done.add((u, v))
                yield Link(place, (u, v), {kind: value})


def _agree(first: Fraction, second: Fraction) -> bool:
    """A matrix saved from float64 is symmetric, and 1 on its diagonal, only to rounding."""
    return first == second or (
        abs(first - second) <= abs(first) / 10**14
        and all(
            abs(x) < 2 and x in map(Fraction, (repr(float(x)), f"{float(x):.17g}")) for x in (first, second)
        )
    )


def _remark(row: Row, firms: Collection[str]) -> str | None:
    """Say what a row is, if it is no firm's."""
    label = next(cell for cell in row.cells if cell)
    if plain_name(label) in firms:
        return None
    if is_footnote(row):
        return f"a note: {shown(label)}"
    return _UNITS if is_units(row) else "a row of totals" if is_total(label) else None
