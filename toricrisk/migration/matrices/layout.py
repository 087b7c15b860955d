"""From a table as it is printed (percent, rounded, without a default row, with NR) to rows that sum to 1."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import choice, exact, non_negative
from toricrisk.arithmetic.precision import sign
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.migration.matrices.cells import cells_of
from toricrisk.migration.states import position_of
from toricrisk.tables.grades import agency_rank, means_default, means_repaid, means_withdrawn
from toricrisk.tables.summaries import label_kind

WITHDRAWN_RULES = {
    "proportional": "shared among all other entries of its row, in proportion",
    "non-default": "shared among the entries of its row other than default, in proportion",
    "downgrade": "shared among the downgrades and default of its row, in proportion",
    "stay": "added to the diagonal",
    "keep": "kept as a state",
}
_FLOAT_NOISE = Fraction(1, 10**12)
_CANCELLATION = 1e-15
_LEAST_ROUNDING, _MOST_ROUNDING = Fraction(5, 10_000), Fraction(5, 1_000)


@dataclass
class Layout:
    """A table of exact values being put in order. `notes` say what was changed."""

    values: np.ndarray
    rows: tuple[Hashable, ...]
    states: tuple[Hashable, ...]
    source: str = "The matrix"
    default: Hashable | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, table: Any, states: Any = None, source: str = "The matrix", check: Any = non_negative
    ) -> "Layout":
        """Take nested lists, an array, a SymPy matrix, a DataFrame or a mapping of mappings."""
        cells, rows, columns = cells_of(table, states, source)
        known: dict[tuple[type, Any], sympy.Expr] = {}
        values = np.empty((len(rows), len(columns)), dtype=object)
        for i, row in enumerate(cells):
            for j, cell in enumerate(row):
                if isinstance(cell, float) and -_CANCELLATION < cell < 0 and check is non_negative:
                    cell = 0  # what float64 leaves of 1 - 0.9 - 0.1
                key = (type(cell), cell if isinstance(cell, Hashable) else id(cell))
                if key not in known:
                    known[key] = check(cell, f"{source}, row {shown(rows[i])}, column {shown(columns[j])}")
                values[i, j] = known[key]
        layout = cls(values, rows, columns, source)
        layout._drop_totals()
        return layout

    def _drop_totals(self) -> None:
        """Drop a last row and a last column that are called like totals and add up, as a crosstab's margins do."""
        for axis, name in enumerate(("rows", "states")):
            labels, lines = getattr(self, name), np.moveaxis(self.values, axis, 0)
            is_margin = len(labels) > 2 and isinstance(labels[-1], str) and label_kind(labels[-1])
            if is_margin and all(
                _near(x - y, 0, _MOST_ROUNDING) for x, y in zip(lines[:-1].sum(0), lines[-1], strict=True)
            ):
                warn(
                    f"{self.source}: the {('row', 'column')[axis]} {shown(labels[-1])} was skipped as totals."
                )
                self.values = np.moveaxis(lines[:-1], 0, axis)
                setattr(self, name, labels[:-1])

    @classmethod
    def of_rates(cls, table: Any, states: Any, default: Any) -> "Layout":
        """Take a generator. A diagonal entry that misses by rounding gives way to the rest of its row."""
        layout = cls.of(table, states, "The generator", exact)
        layout.find_default(default)
        layout.make_square()
        for i, (state, row) in enumerate(zip(layout.states, layout.values, strict=True)):
            for to, rate in zip(layout.states, row, strict=True):
                if to != state:
                    non_negative(rate, f"{layout.place(state)}, column {shown(to)}")
            gap = sympy.simplify(sympy.Add(*row))
            if gap != 0 and (
                gap.free_symbols or row[i].free_symbols or abs(gap) > _MOST_ROUNDING * abs(row[i])
            ):
                raise InputError(
                    f"{layout.place(state)} sums to {_figure(gap)}, not 0. Check its diagonal entry."
                )
            if gap != 0 and abs(gap) > _FLOAT_NOISE * abs(row[i]):
                warn(
                    f"{layout.place(state)} sums to {_figure(gap)}; its diagonal entry was changed to make that 0."
                )
            row[i] -= gap
        if layout.default is not None and layout._is_left(layout.default):
            raise InputError(
                f"{layout.place(layout.default)} has moves out of default. Pass default=False to keep them."
            )
        return layout

    def place(self, row: Hashable) -> str:
        return f"{self.source}, row {shown(row)}"

    def find_default(self, default: Any) -> None:
        """Take the named state; else the one called default; else a last state that alone is never left."""
        if default is not None:
            self.default = None if default is False else self.states[position_of(default, self.states)]
            return
        named = [state for state in self.states if means_default(state)]
        grades = [state for state in self.states if not means_withdrawn(state) and not means_repaid(state)]
        stuck = [state for state in grades if not self._is_left(state)]
        if len(named) > 1:
            raise InputError(f"{self.source}: {listed(named)} could each be default. Choose with default=.")
        if named or (len(stuck) == 1 and stuck[0] in (grades[-1], 0)):
            self.default = (named or stuck)[0]
        if named and named[0] == "D" and "E" in self.states and self._is_left("D"):
            self.default = stuck[0] if stuck == grades[-1:] else None  # a scale that runs A, B, C, D, E

    def _is_left(self, state: Hashable) -> bool:
        if state not in self.rows:
            return False
        return any(
            x != 0
            for x, to in zip(self.values[self.rows.index(state)], self.states, strict=True)
            if to != state
        )

    def make_square(self, *, need_every_row: bool = True) -> None:
        """Put the rows in the order of the columns; a missing row of default or NR is all zero."""
        if strays := [row for row in self.rows if row not in self.states]:
            self._refuse_if_transposed(_MOST_ROUNDING)
            raise InputError(
                f"{self.place(strays[0])} has no column; the columns are {listed(self.states, 24)}."
            )
        square = np.full((len(self.states),) * 2, sympy.S.Zero, dtype=object)
        for i, state in enumerate(self.states):
            if state in self.rows:
                square[i] = self.values[self.rows.index(state)]
            elif need_every_row and not self._may_be_empty(state):
                raise InputError(
                    f"{self.source} has a column {shown(state)}, but no such row. Add the row, drop the "
                    "column, or name it as default=."
                )
        self.values, self.rows = square, self.states

    def _may_be_empty(self, state: Hashable) -> bool:
        return state == self.default or means_withdrawn(state) or means_repaid(state)

    def make_stochastic(self, normalize: Any) -> None:
        """Read percentages, and rescale rows that miss 1 by no more than their rounding explains."""
        normalize = bool(normalize) if isinstance(normalize, np.bool_) else normalize
        if not isinstance(normalize, bool) and normalize != "diagonal":
            raise InputError(f"normalize is {shown(normalize)}; give True, False or 'diagonal'.")
        sums = [_total(row) for row in self.values]
        if 2 * sum(_near(total, 100, 10) for total in sums) > sum(total not in (0, 1) for total in sums):
            for i, state in enumerate(self.states):
                if not (sums[i] == 1 and self.values[i, i] == 1 and self._may_be_empty(state)):
                    self.values[i], sums[i] = self.values[i] / 100, sums[i] / 100
        slack = self._rounding_slack()
        used = [i for i, total in enumerate(sums) if total != 0 or not self._may_be_empty(self.states[i])]
        if wrong := [i for i in used if not _near(sums[i], 1, slack)]:
            self._refuse(wrong, sums, slack, normalize)
        for i, total in enumerate(sums):
            if total == 0:
                self.values[i, i] = sympy.S.One
            elif total != 1 and normalize == "diagonal":
                name = f"{self.place(self.states[i])}: the diagonal entry that makes the sum 1"
                self.values[i, i] = non_negative(self.values[i, i] + 1 - total, name)
            elif total != 1:
                self.values[i] = self.values[i] / total
        moved = [i for i in used if not _near(sums[i], 1, _FLOAT_NOISE)]
        if moved and normalize is False:
            low, high = (_figure(pick(sums[i] for i in moved)) for pick in (min, max))
            self.notes.append(
                f"{self.source}: rows {listed(self.states[i] for i in moved)} sum to "
                f"{low if low == high else f'{low} to {high}'}, as if rounded for print, and were rescaled to 1."
            )

    def _rounding_slack(self) -> Fraction:
        """Half a unit of the last printed decimal for each entry of a row."""
        denominators = {x.q for x in self.values.flat if x.is_Rational}
        decimals = next((d for d in range(9) if all(10**d % q == 0 for q in denominators)), 9)
        return min(max(Fraction(len(self.states), 2 * 10**decimals), _LEAST_ROUNDING), _MOST_ROUNDING)

    def _refuse_if_transposed(self, slack: Fraction) -> None:
        columns = [(state, _total(column)) for state, column in zip(self.states, self.values.T, strict=True)]
        for whole in (1, 100):
            if all(_near(x, whole, whole * slack) or (x == 0 and self._may_be_empty(s)) for s, x in columns):
                raise InputError(
                    f"{self.source} looks transposed: its columns sum to {whole} and its rows do not. A row "
                    "must hold the moves from one state. Transpose it (for a file, pass transpose=True)."
                )

    def _refuse(self, wrong: list[int], sums: list[sympy.Expr], slack: Fraction, normalize: Any) -> None:
        self._refuse_if_transposed(slack)
        for i in wrong:
            if sums[i] == 0:
                raise InputError(
                    f"{self.place(self.states[i])} is all zero: there is no data for it. Fill it, drop the "
                    "state, or name it as default=."
                )
        if normalize is not False:
            return
        first, *others = wrong
        also = ", ".join(f"{shown(self.states[i])} ({_figure(sums[i])})" for i in others[:8])
        if sums[first].free_symbols:
            hint = "Write one entry as 1 minus the others, or pass normalize=True."
        elif all(x.is_Integer for x in self.values.flat):
            hint = (
                "If these are counts, use MigrationMatrix.fit (for a file, counts=True), or normalize=True."
            )
        elif sums[first] < 1:
            hint = "If a 'not rated' column was left out, pass normalize=True."
        else:
            hint = "Check its entries, or pass normalize=True to rescale it."
        raise InputError(
            f"{self.place(self.states[first])} sums to {_figure(sums[first])}, not 1. "
            + (f"Also off: {also}. " if others else "")
            + hint
        )

    def absorb_default(self) -> None:
        if self.default is not None and self._is_left(self.default):
            i = self.states.index(self.default)
            self.values[i] = [sympy.Integer(j == i) for j in range(len(self.states))]
            self.notes.append(
                f"{self.place(self.default)} has moves out of default, which were dropped, since default "
                "absorbs. To keep them, pass default=False."
            )

    def remove_withdrawn(self, rule: str | None, *, are_counts: bool = False) -> None:
        """Share out the 'not rated' columns. Counts stay in proportion if these are just dropped."""
        chosen = "proportional" if rule is None else choice(rule, "withdrawn", WITHDRAWN_RULES)
        gone = [i for i, state in enumerate(self.states) if means_withdrawn(state) and state != self.default]
        if not gone or chosen == "keep":
            return
        if rule is None:
            self.notes.append(
                f"{self.source}: {listed(self.states[i] for i in gone)} was removed by the rule 'proportional': "
                f"{WITHDRAWN_RULES[chosen]}. Name one with withdrawn=: {listed(WITHDRAWN_RULES)}."
            )
        kept = [i for i in range(len(self.states)) if i not in gone]
        for i in kept:
            row, lost = self.values[i], _total(self.values[i, gone])
            takers = [j for j in kept if self._takes_a_share(chosen, i, j)]
            held = _total(row[takers])
            if chosen == "stay":
                row[i] += lost
            elif are_counts:
                continue
            elif lost != 0 and held == 0:
                raise InputError(
                    f"{self.place(self.states[i])} has no entry that can take its 'not rated' share by the "
                    f"rule {chosen!r}. Choose another with withdrawn=, such as 'stay'."
                )
            elif lost != 0:
                row[takers] = row[takers] * ((held + lost) / held)
        self.values = self.values[np.ix_(kept, kept)]
        self.rows = self.states = tuple(self.states[i] for i in kept)

    def _takes_a_share(self, rule: str, i: int, j: int) -> bool:
        is_default = self.states[j] == self.default
        if rule != "downgrade":
            return not (is_default and rule == "non-default")
        here, there = agency_rank(self.states[i]), agency_rank(self.states[j])
        if here and there and here != there:
            return there > here
        is_worst_first = self.default in self.states[:2] and self.states.index(self.default) < i
        return is_default or (j < i if is_worst_first else j > i)

    def looks_like_counts(self) -> bool:
        """Say whether the entries are whole numbers, and neither rows nor columns add up like shares."""
        if not all(x.is_Integer for x in self.values.flat):
            return False
        sums = ([int(x) for x in self.values.sum(axis=axis) if x != 0] for axis in (0, 1))
        return not any(
            set(totals) <= {1, 100} or 2 * sum(abs(x - 100) <= 3 for x in totals) > len(totals)
            for totals in sums
        )

    def announce(self) -> None:
        for note in self.notes:
            warn(note)

    def settle(self, default: Any, normalize: Any, withdrawn: str | None) -> "Layout":
        self.find_default(default)
        self.make_square()
        self.make_stochastic(normalize)
        self.absorb_default()
        self.remove_withdrawn(withdrawn)
        return self


def _total(values: Any) -> sympy.Expr:
    total = sympy.Add(*(x for x in values if x is not sympy.S.Zero))
    if total.is_Rational:
        return total
    is_one = sympy.simplify(total) == 1 if total.free_symbols else sign(total - 1) == 0
    return sympy.S.One if is_one else total


def unit_sum(values: list[sympy.Expr], name: str) -> list[sympy.Expr]:
    """Return probabilities that sum to 1; floats that miss by their rounding are rescaled."""
    total = _total(values)
    if not _near(total, 1, _FLOAT_NOISE):
        raise InputError(f"{name} sum to {_figure(total)}, not 1.")
    return [value / total for value in values]


def _near(total: sympy.Expr, target: int, slack: Fraction | int) -> bool:
    return not total.free_symbols and bool(abs(total - target) <= slack)


def _figure(total: sympy.Expr) -> str:
    return shown(total) if total.free_symbols else f"{float(total):.13g}"
