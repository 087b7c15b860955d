"""Which column serves which role."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from toricrisk.errors import InputError, listed, shown
from toricrisk.tables.headings import (
    has_telling_remark,
    heading_key,
    heading_scale,
    heading_text,
    heading_words,
    names_money,
)

_HARMLESS = frozenset({"the", "of", "in", "current", "obligor", "counterparty", "borrower", "customer"})
_ABOUT = frozenset({"date", "type", "class", "flag", "source", "method", "model", "agency", "outlook", "id"})
"""With one of these words a heading is about a quantity, and does not hold it."""


class Fit(NamedTuple):
    """How well a heading fits a role. Less is better, field by field."""

    is_doubtful: bool
    """Its unit, or a remark, does not suit the role."""
    is_weaker: bool
    looseness: int
    """0 as it stands, 1 without its units and dates, 2 without some harmless words."""
    order: int


@dataclass(frozen=True)
class Role:
    """A column that a reader wants, and the words by which it is known."""

    key: str
    names: tuple[str, ...] = ()
    weaker: tuple[str, ...] = ()
    """Names that give way to the others, as Notional does to EAD."""
    qualifiers: tuple[str, ...] = ()
    """Words that may stand beside a name, as Downturn does beside LGD."""
    hints: tuple[str, ...] = ()
    """Words that make an unused column look like this one."""
    kind: Literal["label", "amount", "share", "count"] = "label"
    required: bool = False
    ranked: bool = False
    """Several names are usual, as a name beside an id, and the first one listed is taken."""
    on_request: bool = False
    """It is read only if the user names its column; the reading offers one that fits."""
    otherwise: str = ""
    """What is assumed without the column."""

    @cached_property
    def _order(self) -> dict[str, tuple[bool, int]]:
        names = [(name, False) for name in (self.key, *self.names)] + [(name, True) for name in self.weaker]
        return {
            heading_key(name): (is_weaker, i if self.ranked else min(i, 1))
            for i, (name, is_weaker) in reversed(list(enumerate(names)))
        }

    def _spans(self, words: tuple[str, ...]) -> list[tuple[str, set[str]]]:
        """Find each name among the words, with the words that are left."""
        return [
            (name, {*words[:start], *words[stop:]})
            for start in range(len(words))
            for stop in range(start + 1, len(words) + 1)
            if (name := "".join(words[start:stop])) in self._order
        ]

    def fit(self, heading: str) -> Fit | None:
        """Say how well a heading names this role, if at all."""
        if (name := heading_key(heading)) in self._order:
            found = [(name, 0)]
        else:
            spans = self._spans(heading_words(heading))
            found = [(name, 1 + bool(rest)) for name, rest in spans if rest <= {*_HARMLESS, *self.qualifiers}]
        if not found:
            return None
        is_wrong = names_money(heading) if self.kind == "share" else heading_scale(heading) != 1
        is_wrong |= self.kind == "count" and names_money(heading)
        if is_wrong and found[0][1]:
            return None
        is_wrong |= self.kind != "label" and has_telling_remark(heading)
        return min(Fit(is_wrong, self._order[name][0], loose, self._order[name][1]) for name, loose in found)

    def resembles(self, heading: str) -> bool:
        words = heading_words(heading)
        if any(not self._order[name][0] and not rest & _ABOUT for name, rest in self._spans(words)):
            return not self.ranked
        rest = [word for word in words if not word.startswith(self.hints)]
        return len(rest) < len(words) and _ABOUT.isdisjoint(rest)

    @property
    def option(self) -> str:
        return f"columns={{'{self.key}': 'HEADING'}} (--column {self.key}=HEADING)"


@dataclass
class Casting:
    """The position of each role's column, and what there is to say about the choice."""

    positions: dict[str, int] = field(default_factory=dict)
    rivals: dict[str, list[int]] = field(default_factory=dict)
    """For each role, the other columns that fit it."""
    ties: dict[str, tuple[list[int], bool]] = field(default_factory=dict)
    """For each role, the columns that fit it equally, and whether they do so as they stand."""
    doubtful: set[str] = field(default_factory=set)
    guessed: set[str] = field(default_factory=set)
    """The roles whose heading is not, as it stands, one of their stronger names."""

    def has(self, key: str) -> bool:
        return key in self.positions or key in self.ties


def named_columns(headings: Sequence[Hashable], wanted: Hashable) -> list[int]:
    """Find a heading that the user typed: as it is, or else in another letter case."""
    text = heading_text(wanted).strip().casefold()
    return [i for i, heading in enumerate(headings) if heading == wanted] or [
        i for i, heading in enumerate(headings) if heading_text(heading).casefold() == text
    ]


def cast(
    headings: Sequence[Hashable],
    roles: Sequence[Role],
    chosen: Mapping[str, Hashable],
    reserved: Collection[int] = (),
) -> Casting:
    """Give each role the column that the user chose, or else the one that fits it best.

    A role chosen as None or '' stays empty. `reserved` columns serve only if they are chosen.
    """
    casting, taken = Casting(), set(reserved)
    fits: dict[str, dict[int, Fit]] = {}
    for role in roles:
        if chosen.get(role.key) not in (None, ""):
            fits[role.key] = dict.fromkeys(named_columns(headings, chosen[role.key]), Fit(False, False, 0, 0))
    for heading in chosen.values():
        taken.update(named_columns(headings, heading) if heading not in (None, "") else ())
    texts = {i: heading_text(heading) for i, heading in enumerate(headings) if i not in taken}
    for role in roles:
        if role.key not in chosen and not role.on_request:
            fits[role.key] = {i: fit for i, text in texts.items() if (fit := role.fit(text))}
    closest: dict[int, int] = {}
    for i, fit in (item for found in fits.values() for item in found.items()):
        closest[i] = min(fit.looseness, closest.get(i, fit.looseness))
    for key, found in fits.items():
        found = {i: fit for i, fit in found.items() if fit.looseness == closest[i]}
        if not found:
            continue
        best = min(found.values())
        first, *equals = [i for i, fit in found.items() if fit == best]
        if equals:
            casting.ties[key] = [first, *equals], not best.looseness
            continue
        casting.positions[key], casting.rivals[key] = first, [i for i in found if i != first]
        casting.doubtful |= {key} if best.is_doubtful else set()
        casting.guessed |= {key} if best.looseness or best.is_weaker else set()
    return casting


def needed(roles: Sequence[Role], chosen: Mapping[str, Hashable]) -> list[Role]:
    return [role for role in roles if role.required or chosen.get(role.key) not in (None, "")]


def check_keys(keys: Collection[str], known: Collection[str]) -> None:
    """Refuse an option that names no role."""
    for key in keys:
        if key not in known:
            raise InputError(f"{shown(key)} is not a column that is read; those are {listed(known, 20)}.")
