"""The names of rating states: which one is default, which mean 'not rated', and their usual order."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from toricrisk.errors import InputError, listed, shown

_DEFAULT = {"d", "def", "default", "defaults", "defaulted", "dflt", "indefault", "sd", "rd", "dsd", "sdd"}
_WITHDRAWN = {"nr", "wr", "wd", "notrated", "unrated", "withdrawn", "withdrawal", "withdrawals"}
_LETTERS = ["aaa", "aa", "a", "bbb", "baa", "bb", "ba", "b", "ccc", "caa", "cc", "ca", "c"]
_NOTCHES = {"+": 0, "1": 0, "": 1, "2": 1, "-": 2, "3": 2}
_GRADE = re.compile(r"([abc]{1,3})([+123-]?)(?:[/.-][abc]{1,3})?")


def _letters(state: Hashable) -> str:
    return "".join(filter(str.isalnum, state.casefold())) if isinstance(state, str) else ""


def means_default(state: Hashable) -> bool:
    return _letters(state) in _DEFAULT


def means_withdrawn(state: Hashable) -> bool:
    return _letters(state) in _WITHDRAWN


def agency_rank(state: Hashable) -> tuple[int, int] | None:
    """Return where a grade such as BB+, Baa2 or CCC/C stands on the agencies' scales."""
    match = _GRADE.fullmatch(str(state).casefold().replace("\N{MINUS SIGN}", "-"))
    return (_LETTERS.index(match[1]), _NOTCHES[match[2]]) if match and match[1] in _LETTERS else None


def in_usual_order(grades: Iterable[Hashable]) -> list[Hashable]:
    """Sort agency grades from best to worst, and any others by their text and the numbers in it."""
    grades = list(grades)
    if all(agency_rank(grade) for grade in grades):
        return sorted(grades, key=lambda grade: (agency_rank(grade), str(grade)))

    def natural(grade: Hashable) -> list[Any]:
        parts = re.split(r"([0-9]{1,18})", str(grade))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(grades, key=natural)


def stray_grades(grades: Iterable[Hashable]) -> list[Hashable]:
    """Return the few grades that do not fit what is otherwise an agency's scale, such as a mistyped one."""
    ranks = {grade: agency_rank(grade) for grade in grades}
    strays = [grade for grade, rank in ranks.items() if not rank]
    is_agency_scale = any(rank and _LETTERS[rank[0]] not in ("a", "b", "c") for rank in ranks.values())
    return strays if is_agency_scale and 2 * len(strays) < len(ranks) else []


def distinct(states: Any, name: str) -> tuple[Hashable, ...]:
    """Return labels as a tuple of plain Python values, refusing repeats."""
    try:
        labels = tuple(state.item() if isinstance(state, np.generic) else state for state in states)
        seen: set[Hashable] = set()
        for state in labels:
            if state in seen:
                raise InputError(f"{shown(state)} appears twice among the {name}. Rename one, or merge them.")
            seen.add(state)
    except TypeError:
        raise InputError(f"The {name} are {shown(states)}; give a list of names.") from None
    return labels


def position_of(state: Any, states: Sequence[Hashable]) -> int:
    try:
        return states.index(state)
    except ValueError:
        raise InputError(f"There is no state {shown(state)}; the states are {listed(states, 24)}.") from None
