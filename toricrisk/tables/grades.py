"""The names of rating states: which one is default, which mean 'not rated', and their usual order."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

_DEFAULT = {"d", "def", "default", "defaults", "defaulted", "dflt", "indefault", "sd", "rd", "dsd", "sdd"}
_WITHDRAWN = {"nr", "wr", "wd", "notrated", "unrated", "withdrawn", "withdrawal", "withdrawals"}
_REPAID = re.compile(
    r"(?:pre|re)?pa(?:id|yment)(?:off|infull|out)?|pif|derecogni[sz]ed|matured|exit(?:ed)?|closed|sold"
)
_WRITTEN_OFF = re.compile(r"(?:charged?|writ(?:e|ten))offs?|loss|npl")
_LETTERS = ["aaa", "aa", "a", "bbb", "baa", "bb", "ba", "b", "ccc", "caa", "cc", "ca", "c"]
_NOTCHES = {"+": 0, "1": 0, "(high)": 0, "(h)": 0, "": 1, "2": 1, "-": 2, "3": 2, "(low)": 2, "(l)": 2}
_GRADE = re.compile(r"([abc]{1,3})([+123-]?|\((?:high|low|h|l)\))(?:[/.-][abc]{1,3})?")
_MARK = (
    r"\*[+-]?|sf|pi|u|\(?(?:sf|exp|p|u|prelim)\)|prelim|/?\(?(?:(?:credit ?)?watch|cw|outlook|review)\b[ a-z]*\)?|"
    r"[/(]?(?:stable|positive|negative|developing|pos|neg|rw[npe]|rur)\)?"
)
_MARKED = re.compile(rf"(?:\(p\) ?)?(?P<grade>.+?)(?:[ /,]*(?:{_MARK})){{0,4}}", re.IGNORECASE)


def _letters(state: Hashable) -> str:
    return "".join(filter(str.isalnum, state.casefold())) if isinstance(state, str) else ""


def means_default(state: Hashable) -> bool:
    return _letters(state) in _DEFAULT


def means_withdrawn(state: Hashable) -> bool:
    return _letters(state) in _WITHDRAWN


def means_repaid(state: Hashable) -> bool:
    return _REPAID.fullmatch(_letters(state)) is not None


def means_written_off(state: Hashable) -> bool:
    return _WRITTEN_OFF.fullmatch(_letters(state)) is not None


def mixes_agencies(grades: Iterable[Hashable]) -> bool:
    """Say whether some grades are written as Moody's does, and others as S&P does."""
    letters = {_LETTERS[rank[0]] for rank in map(agency_rank, grades) if rank}
    return not letters.isdisjoint({"baa", "ba", "caa"}) and not letters.isdisjoint({"bbb", "bb", "ccc"})


def rating_key(rating: str) -> str:
    """Reduce a rating so that case, spaces, the width of letters and the kind of dash do not matter."""
    text = "".join(unicodedata.normalize("NFKC", rating).casefold().split())
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def without_marks(rating: Hashable) -> Hashable:
    """Drop the marks of a watch, an outlook, or a provisional, unsolicited or structured rating.

    >>> [without_marks(x) for x in ["BBB+ *-", "(P)Baa1", "D (sf)", "A-/Watch Neg", "BBu", "Beau"]]
    ['BBB+', 'Baa1', 'D', 'A-', 'BB', 'Beau']
    """
    match = _MARKED.fullmatch(rating) if isinstance(rating, str) and len(rating) < 60 else None
    grade = match["grade"].strip() if match else ""
    return grade if agency_rank(grade) or means_default(grade) or means_withdrawn(grade) else rating


def agency_rank(state: Hashable) -> tuple[int, int] | None:
    """Return where a grade such as BB+, Baa2 or CCC/C stands on the agencies' scales."""
    match = _GRADE.fullmatch(rating_key(str(state)))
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


def best_first(states: Sequence[Hashable], default: Hashable | None = None) -> list[int]:
    """Return the positions of states from the best to default. Only agency grades and default are moved."""
    last = [i for i, x in enumerate(states) if (means_default(x) if default is None else x == default)]
    rest = [i for i in range(len(states)) if i not in last]
    ranks = {i: rank for i in rest if (rank := agency_rank(states[i]))}
    if all(i in ranks or means_withdrawn(states[i]) for i in rest):
        ordered = iter(sorted(ranks, key=ranks.__getitem__))
        return [next(ordered) if i in ranks else i for i in rest] + last
    is_a_grade = default is None and "E" in states  # a scale that runs A, B, C, D, E
    return list(range(len(states))) if is_a_grade else rest[:: -1 if last == [0] else 1] + last


def stray_grades(grades: Iterable[Hashable]) -> list[Hashable]:
    """Return the few grades that do not fit what is otherwise an agency's scale, such as a mistyped one."""
    ranks = {grade: agency_rank(grade) for grade in grades}
    strays = [grade for grade, rank in ranks.items() if not rank]
    is_agency_scale = any(rank and _LETTERS[rank[0]] not in ("a", "b", "c") for rank in ranks.values())
    return strays if is_agency_scale and 2 * len(strays) < len(ranks) else [*filter(means_repaid, strays)]
