"""A table whose columns have roles, and which accounts for every row and column."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from toricrisk.arithmetic.vectors import nearest_float, readable
from toricrisk.errors import InputError, ToricRiskError, listed, shown, warn
from toricrisk.tables.headings import PERCENT, heading_scale, heading_text, heading_words
from toricrisk.tables.reading import Reading
from toricrisk.tables.roles import Role, cast, needed
from toricrisk.tables.summaries import (
    PART_OF_A_ROW,
    SUMMARY_WORD,
    Label,
    label_kind,
    summing_rows,
    unlabelled_sums,
)

Column: TypeAlias = str | int
"""The key of a role, or a position."""

_SAMPLE = 200
_WARNED_ROWS = 5


class Table(ABC):
    """The rows below a header. Files and DataFrames differ only in how they give their cells."""

    tells_blanks = True
    """Whether a blank cell can be told from a value that failed. In a DataFrame both are NaN."""

    def __init__(
        self,
        source: str,
        headings: Sequence[Hashable],
        row_numbers: Sequence[int],
        roles: Sequence[Role],
        chosen: Mapping[str, Hashable],
        percent: Collection[str],
        reserved: Collection[int] = (),
    ) -> None:
        self.source, self.headings, self.row_numbers = source, headings, row_numbers
        self.roles, self.chosen, self.percent = {role.key: role for role in roles}, chosen, percent
        self.skipped: dict[int, str] = {}
        self._casting = casting = cast(headings, roles, chosen, reserved)
        self.positions = casting.positions
        self._groups: dict[str, list[int]] = {}
        self._numbers: dict[int, Any] = {}
        self._floats: dict[int, np.ndarray] = {}
        for role in needed(roles, chosen):
            if not casting.has(role.key):
                raise self.lacks(role.key)
        for key, (tied, are_plain) in casting.ties.items():
            if are_plain or self.roles[key].required:
                raise InputError(self._tie(key, tied))

    @abstractmethod
    def cells(self, position: int) -> Any:
        """Return a column as it is stored."""

    @abstractmethod
    def labels(self, column: Column) -> list[Any]:
        """Return a column of labels, with None for a blank."""

    @abstractmethod
    def _texts(self, position: int) -> Sequence[str]:
        """Return a column as text, or nothing if it holds none."""

    @abstractmethod
    def _parse(self, position: int) -> Any:
        """Return a column in its own unit: exact values with None for a missing one, or floats with NaN."""

    @abstractmethod
    def _keep(self, indices: list[int]) -> None:
        """Keep only these rows."""

    @abstractmethod
    def sample(self, position: int, count: int = _SAMPLE) -> list[float]:
        """Return the first cells that are not blank, as floats; NaN is one that is no number."""

    def __contains__(self, key: object) -> bool:
        return key in self.positions

    def __len__(self) -> int:
        return len(self.row_numbers)

    def position(self, column: Column) -> int:
        return column if isinstance(column, int) else self.positions[column]

    def heading(self, column: Column) -> Hashable:
        position = self.position(column)
        is_named = position < len(self.headings) and self.headings[position] != ""
        return self.headings[position] if is_named else f"column {position + 1}"

    def place(self, index: int, column: Column | None = None) -> str:
        """Name a data row, or a cell of it, for a message."""
        row = f"{self.source}, row {self.row_numbers[index]}"
        return row if column is None else f"{row}, column {shown(self.heading(column))}"

    def lacks(self, key: str, what: str | None = None) -> InputError:
        """Return the error for a role that no column serves."""
        if key in self._casting.ties:
            return InputError(self._tie(key, self._casting.ties[key][0]))
        role = self.roles[key]
        names = [self.chosen[key]] if self.chosen.get(key) else [key, *role.names[:3]]
        return InputError(
            f"{self.source} has no column for {what or key}: {self._header_place()} holds "
            f"{listed(self.headings, 20)}. Head one column {listed(names)}, or name it with {role.option}."
        )

    def _header_place(self) -> str:
        return "its header"

    def _tie(self, key: str, tied: list[int]) -> str:
        return (
            f"{self.source}: {listed(map(self.heading, tied))} could each be {key}. Rename one, or choose: "
            f"{self.roles[key].option}."
        )

    def is_guessed(self, key: str) -> bool:
        """Say whether a role's heading is only like one of its names."""
        return key in self._casting.guessed

    def claim(self, key: str, positions: list[int]) -> None:
        """Record that these columns served a role which takes several."""
        self._groups[key] = positions

    def release(self, key: str) -> None:
        """Record that a role's column was not used after all."""
        del self.positions[key]

    def other_columns(self) -> dict[int, str]:
        """Return the position and heading of each column that serves no role."""
        used = {*self.positions.values(), *(i for group in self._groups.values() for i in group)}
        return {i: heading_text(x) for i, x in enumerate(self.headings) if x != "" and i not in used}

    def _unused(self) -> list[Hashable]:
        return [self.headings[i] for i in self.other_columns()]

    def scale(self, column: Column) -> Fraction:
        """Return what a plain 1 means in a column."""
        position = self.position(column)
        if any(self.positions.get(key) == position for key in self.percent):
            return PERCENT
        return heading_scale(self._unit_text(position))

    def _unit_text(self, position: int) -> str:
        return heading_text(self.heading(position))

    def has_own_signs(self, column: Column) -> bool:
        """Say whether any cell of a column says percent or basis points itself."""
        return any(text.endswith(("%", "bp", "bps", "%)")) for text in self._texts(self.position(column)))

    def numbers(self, column: Column, *, optional: bool = False) -> Any:
        """Return a column of numbers. If it is `optional`, a missing one is None, or NaN among floats."""
        position = self.position(column)
        if position not in self._numbers:
            self._numbers[position] = self._parse(position)
        values = self._numbers[position]
        if not optional:
            is_float = isinstance(values, np.ndarray) and values.dtype != object
            gaps = np.isnan(values) if is_float else [value is None for value in values]
            for index in np.flatnonzero(gaps)[:1]:
                cell = self.cells(position)[index]
                found = "is empty" if isinstance(cell, str) and not cell else f"is {shown(cell)}"
                raise InputError(f"{self.place(index, column)} {found}. Give a number, or delete the row.")
        return values

    def floats(self, column: Column) -> np.ndarray:
        """Return a column for screening, with NaN for a missing value or a symbol."""
        position, values = self.position(column), self.numbers(column, optional=True)
        if isinstance(values, np.ndarray) and values.dtype != object:
            return values.astype(float, copy=False)
        if position not in self._floats:
            self._floats[position] = np.array([math.nan if x is None else nearest_float(x) for x in values])
        return self._floats[position]

    def first_outside(self, column: Column, low: int, high: float) -> int | None:
        """Return the first row whose number is not within the bounds."""
        values, floats = self.numbers(column, optional=True), self.floats(column)
        if isinstance(values, np.ndarray) and values.dtype != object:
            return next(iter(np.flatnonzero((floats < low) | (floats > high)).tolist()), None)
        suspects = np.flatnonzero((floats <= low) | (floats >= high)).tolist()
        return next((i for i in suspects if not low <= values[i] <= high), None)

    def amounts(self, column: Column, advice: str) -> Any:
        """Return a column of numbers of at least 0."""
        values = self.numbers(column)
        if (index := self.first_outside(column, 0, math.inf)) is not None:
            raise InputError(
                f"{self.place(index, column)} is {readable(values[index])}, but must be at least 0. {advice}"
            )
        return values

    def shares(self, column: Column, *, optional: bool = False, low: int = 0) -> Any:
        """Return a column of probabilities or weights; with ``low=-1``, of correlations."""
        values = self.numbers(column, optional=optional)
        if (index := self.first_outside(column, low, 1)) is not None:
            cell, hint = self.cells(self.position(column))[index], ""
            if low <= values[index] / 100 <= 1 and "%" not in str(cell) and self.scale(column) == 1:
                hint = " If the column is in percent, add % to its heading"
                hint += f", or pass percent=['{column}'] (--percent {column})." if column in self else "."
            raise InputError(f"{self.place(index, column)} is {cell}, outside [{low}, 1].{hint}")
        return values

    def holds_shares(self, position: int) -> bool:
        """Say whether a column is mostly numbers of at most 1; a stray cell is reported if it is read."""
        values = self.sample(position)
        return 2 * sum(abs(value) <= 1 for value in values) > len(values) or (not values and bool(len(self)))

    def first_repeat(self, column: Column) -> tuple[int, int] | None:
        """Return the first row that repeats a label, and the row that had it before."""
        labels, seen = self.labels(column), dict[Hashable, int]()
        if len(set(labels)) == len(labels):
            return None
        return next(
            ((i, seen[x]) for i, x in enumerate(labels) if x is not None and seen.setdefault(x, i) != i), None
        )

    def distinct_texts(self, position: int) -> list[str]:
        """Return the different cells of a column that is not read, without blanks."""
        return [
            x for x in dict.fromkeys(map(str, self.cells(position))) if x not in ("", "nan", "None", "NaT")
        ]

    def varying(self, words: Collection[str]) -> dict[int, list[str]]:
        """Find the unused columns that have one of these words in their heading, and several values."""
        found = (
            i
            for i, heading in self.other_columns().items()
            if set(heading_words(heading)).intersection(words)
        )
        return {i: texts for i in found if len(texts := self.distinct_texts(i)) > 1}

    def is_empty(self, index: int, column: Column) -> InputError:
        return InputError(f"{self.place(index, column)} is empty. Fill it, or delete the row.")

    def names(self, column: Column) -> list[Any]:
        """Return a column of names, refusing a blank or one that appears twice."""
        names = self.labels(column)
        if None in names:
            raise self.is_empty(names.index(None), column)
        if repeat := self.first_repeat(column):
            raise InputError(
                f"{self.place(repeat[0], column)}: {shown(names[repeat[0]])} is already in row "
                f"{self.row_numbers[repeat[1]]}. Rename one, or merge them."
            )
        return names

    def skip(self, row_number: int, why: str, detail: str = "") -> None:
        self.skipped[row_number] = why
        count = (
            sum(reason == why for reason in self.skipped.values()) if len(self.skipped) < 1000 else math.inf
        )
        if count <= _WARNED_ROWS:
            more = " Further such rows are listed only in the reading." * (count == _WARNED_ROWS)
            warn(f"{self.source}, row {row_number} was skipped as {why}{detail}.{more}")

    def _label_columns(self) -> list[int]:
        """Return the columns in which a total's label may stand."""
        labels = [i for key, i in self.positions.items() if self.roles[key].kind == "label"]
        numeric = set(self.positions.values()) - set(labels)
        return [i for i in dict.fromkeys([*labels, *range(min(len(self.headings), 2))]) if i not in numeric]

    def _summary_labels(self) -> dict[int, tuple[Label, str]]:
        columns = {i: texts for i in self._label_columns() if len(texts := self._texts(i))}
        names = columns.get(self._name_position(), ())
        groups = {x.casefold() for texts in columns.values() if texts is not names for x in set(texts)}
        found: dict[int, tuple[Label, str]] = {}
        for texts in columns.values():
            distinct = set(texts)
            kinds = dict[str, Label]()
            if SUMMARY_WORD.search("\n".join(distinct)):
                kinds = {text: kind for text in distinct if (kind := label_kind(text, groups))}
            if texts is names:
                sectors = set(columns.get(self.positions.get("sector", -1), ()))
                kinds = dict.fromkeys(distinct & sectors, Label.DOUBTFUL) | kinds
                kinds |= {"": Label.BLANK} if "" in distinct else {}
            for index, text in enumerate(texts) if kinds else ():
                # A named firm may well be in a sector called Aggregates or All other.
                if text in kinds and (texts is names or kinds[text] > Label.DOUBTFUL or not len(names)):
                    found[index] = max(found.get(index, (Label.NAME, "")), (kinds[text], text))
        return found

    def _name_position(self) -> int:
        return self.positions.get("name", -1)

    def _is_whole(self, index: int) -> bool:
        return all(
            not self._is_blank(index, i) for key, i in self.positions.items() if self.roles[key].required
        )

    @abstractmethod
    def _is_blank(self, index: int, position: int) -> bool: ...

    def drop(self, summaries: Mapping[int, Label]) -> None:
        """Skip these rows of totals or averages."""
        for i, kind in sorted(summaries.items()):
            self.skip(
                self.row_numbers[i], "a row of averages" if kind == Label.AVERAGE else "a row of totals"
            )
        if summaries:
            self._keep([i for i in range(len(self)) if i not in summaries])
            self._numbers, self._floats = {}, {}

    def drop_summaries(self) -> None:
        """Skip the rows that are labelled like totals and add up, and warn of rows that only may be such."""
        found, sums = self._summary_labels(), set[int]()
        keys = {
            kind: [k for k in self.positions if self.roles[k].kind == kind] for kind in ("amount", "share")
        }
        for key in (keys["amount"] or keys["share"]) if found else ():
            sums |= summing_rows(self._screened(key), {i: kind for i, (kind, _) in found.items()})
        sums |= {i for i, (kind, _) in found.items() if kind >= Label.AVERAGE and not self._is_whole(i)}
        if doubtful := [
            i for i, (kind, _) in sorted(found.items()) if kind >= Label.AVERAGE and i not in sums
        ]:
            warn(
                f"{self.place(doubtful[0])}: {listed(dict.fromkeys(found[i][1] for i in doubtful))} was read as "
                "a name. If such a row sums up others, delete it."
            )
        self.drop({i: found[i][0] for i in sums})
        for position in self._label_columns():
            if part := PART_OF_A_ROW.search("\n".join(self._texts(position))):
                warn(
                    f"{self.source}: {shown(part[0])} was read like the other rows. If it is part of one, delete it."
                )
        for key in keys["amount"] if not doubtful else ():
            if rows := unlabelled_sums(self._screened(key)):
                warn(
                    f"{self.source}, row {listed(self.row_numbers[i] for i in rows)}: {shown(self.heading(key))} "
                    "is the sum of other rows, but the row was read like them. If it is a total, delete it."
                )

    def _screened(self, key: str) -> np.ndarray:
        try:
            return self.floats(key)
        except ToricRiskError:  # whoever reads the column reports it, unless its row is skipped
            return np.full(len(self), math.nan)

    def account(self, *assumed: str, served: Collection[str] = ()) -> Reading:
        """Warn of each doubt about the columns, and return what was read. `served` roles need no column."""
        others, offers = self.other_columns(), dict[Hashable, str]()
        for key, role in self.roles.items():
            tied = self._casting.ties.get(key, ([], False))[0]
            so = f", so {role.otherwise}" * bool(role.otherwise)
            if key in self:
                rivals = [i for i in self._casting.rivals.get(key, ()) if i in others]
                if key in self._casting.doubtful:
                    warn(
                        f"{self.source}: {shown(self.heading(key))} was read as plain {key}, though its heading says "
                        f"more. Confirm it, or choose another column, with {role.option}."
                    )
                elif rivals and not role.ranked:
                    warn(
                        f"{self.source}: {listed(map(self.heading, [self.positions[key], *rivals]))} each fit "
                        f"{key}; {shown(self.heading(key))} was read. Choose with {role.option}."
                    )
                continue
            if role.on_request:
                offers |= {self.headings[i]: key for i, text in others.items() if role.fit(text)}
                continue
            alike = tied or [i for i, text in others.items() if role.resembles(text)]
            if alike and key not in served and key not in self.chosen:
                warn(
                    f"{self.source}: {listed(map(self.heading, alike))} may hold {key}, but was not read{so}. "
                    f"Name the column with {role.option}, or confirm that there is none with "
                    f"columns={{'{key}': None}} (--column {key}=)."
                )
        columns: dict[str, Any] = {key: self.heading(key) for key in self.roles if key in self}
        columns |= {key: [*map(self.heading, group)] for key, group in self._groups.items() if group}
        skipped = dict(sorted(self.skipped.items()))
        return Reading(
            self.source, columns, tuple(self._unused()), self.row_numbers, skipped, assumed, offers
        )
