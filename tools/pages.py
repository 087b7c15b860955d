"""Write the two pages of the manual that follow from the code: the reference and the errata."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import toricrisk as tr
from toricrisk.cli.commands.verify import bundled_papers
from toricrisk.verification.claim import KINDS

DOCS = Path(__file__).parent.parent / "docs"
_NOTICE = "This page is written from the code by `python run.py docs`."

ATTRIBUTE_CLASSES = ("Finding", "Reading", "SecondMode", "SimulatedFit", "TailCertificate")
"""Classes that users reach through an attribute or an option, and so through no return annotation."""

_MEMORY_HOOKS = ("at", "decay", "draw", "growth", "lag_sum", "pair_sum")
INTERNAL = {
    *("free_symbols", "restore", "restored", "stored", "tables"),
    *(f"{kind}Memory.{hook}" for kind in ("Exponential", "Power") for hook in _MEMORY_HOOKS),
    "Banding.is_coarse",
    "Banding.rescaled",
    "Banding.scales",
    "Banding.severities",
    *(f"FittedRoot.{name}" for name in ("eval", "is_number", "of", "polynomial")),
    "Generator.distance",
    "Portfolio.describe",
    "Portfolio.in_order",
    "Portfolio.members",
    "Portfolio.position",
    "Portfolio.require_pd",
    "Portfolio.with_fixed_lgds",
    "Portfolio.with_pds",
    "Portfolio.with_sectors_alone",
    "Reading.left_out",
    "Series",
    "Symbol",
    "binomial",
    "Vector",
}
"""Classes and members that other parts of the package use, and that are no promise to users."""


def _cell(text: object) -> str:
    return " ".join(str(text).replace("``", "`").split()).replace("|", r"\|")


def _summary(item: Any) -> str:
    return _cell((inspect.getdoc(item) or "").split("\n\n")[0])


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _attributes(cls: type) -> Iterator[str]:
    """Yield the names in the Attributes sections of a class's docstrings, or a plain record's fields."""
    for base in cls.__mro__:
        section = re.search(
            r"Attributes\n-+\n(.*?)(?:\n\n|\Z)", inspect.cleandoc(base.__doc__ or ""), re.DOTALL
        )
        for line in section[1].splitlines() if section else []:
            if not line.startswith(" "):
                yield from line.partition(" : ")[0].split(", ")
    yield from (name for name in getattr(cls, "__dataclass_fields__", {}) if not name.startswith("_"))


def _members(cls: type) -> list[str]:
    keys = {key for base in cls.__mro__ if base.__module__.startswith("toricrisk") for key in vars(base)}
    return sorted(
        key for key in keys if not key.startswith("_") and not {key, f"{cls.__name__}.{key}"} & INTERNAL
    )


def _describe(name: str, item: Any, is_constructed: bool) -> str:
    is_error = inspect.isclass(item) and issubclass(item, Exception)
    lines = [f"### {name}", ""]
    if is_constructed and not is_error:
        lines += ["```text", _call(name, item), "```", ""]
    lines += [_summary(item), ""]
    if not inspect.isclass(item):
        return "\n".join(lines)
    attributes = [key for key in dict.fromkeys(_attributes(item)) if f"{name}.{key}" not in INTERNAL]
    lines += [f"Attributes: {', '.join(f'`{key}`' for key in attributes)}.", ""] * bool(attributes)
    rows = []
    for key in (key for key in _members(item) if key not in attributes):
        member = getattr(item, key)
        if isinstance(member, property | cached_property):
            rows.append(f"| `{key}` | {_summary(member)} |")
        elif callable(member):
            rows.append(f"| `{_call(key, member)}` | {_summary(member)} |")
    return "\n".join(lines + ["| Member | |", "|---|---|", *rows, ""] * bool(rows))


def _package_classes() -> dict[str, list[type]]:
    classes: dict[str, list[type]] = {}
    for module in pkgutil.walk_packages(tr.__path__, "toricrisk."):
        for name, item in vars(import_module(module.name)).items():
            if inspect.isclass(item) and item.__module__ == module.name:
                classes.setdefault(name, []).append(item)
    return classes


def _returned(item: Any) -> Iterator[str]:
    """Yield the names in the annotations of what a function, or a class's public members, give."""
    members = [item]
    if inspect.isclass(item):
        members = [getattr(item, key) for key in _members(item)]
    for member in members:
        function = getattr(member, "fget", getattr(member, "func", member))
        yield from re.findall(r"\w+", str(getattr(function, "__annotations__", {}).get("return", "")))


def _results(exported: dict[str, Any]) -> dict[str, type]:
    """Find the classes that users receive but never construct."""
    classes, found = _package_classes(), dict[str, type]()
    found.update((name, classes[name][0]) for name in ATTRIBUTE_CLASSES)
    waiting = [*exported.values(), *found.values()]
    while waiting:
        giver = waiting.pop()
        for name in set(_returned(giver)) & classes.keys() - exported.keys() - found.keys() - INTERNAL:
            family = giver.__module__.split(".")[1]
            found[name] = max(classes[name], key=lambda cls: cls.__module__.split(".")[1] == family)
            waiting.append(found[name])
    return found


def reference() -> str:
    public = {name: getattr(tr, name) for name in sorted(vars(tr)["__all__"], key=str.lower)}
    exported = [_describe(name, item, name != "Distribution") for name, item in public.items()]
    results = [_describe(name, item, False) for name, item in sorted(_results(public).items())]
    opening = f"Every public name and member; `help()` gives the details. {_NOTICE}"
    return "\n".join(
        [
            "# Reference",
            "",
            opening,
            "",
            "## In `toricrisk`",
            "",
            *exported,
            "## What they return",
            "",
            *results,
        ]
    )


_WHAT_WE_READ = """\
We read text that was extracted from each paper, not its printed pages, and extraction damages formulas: it drops
brackets, signs and letters. For Hisakado and Mori we read a reader's notes, not the authors' paper. So look at the
original before you quote a finding. `toricrisk verify` reruns them all. Each has one of four kinds:

| Kind | Meaning |
|---|---|
| error | The text is beyond doubt, and what it states or computes is wrong |
| misprint | The text is beyond doubt, and the paper itself shows what was meant |
| doubtful text | Our copy is wrong there, but the fault may be the extraction's or the note-taker's |
| remark | Wording, a convention, a choice or a degenerate case |

Only errors and misprints are errata."""


def _findings(claims: list[Any]) -> list[str]:
    rows = (f"| {_cell(c.name)} | {c.kind} | {_cell(c.rests_on)} | {_cell(c.reason)} |" for c in claims)
    return ["| Place | Kind | Rests on | Finding |", "|---|---|---|---|", *rows, ""] if claims else []


def errata() -> str:
    papers = {name: import_module(f"toricrisk.papers.{name}") for name in bundled_papers()}
    claims = {name: paper.claims() for name, paper in papers.items()}
    lines = ["# Errata", "", _WHAT_WE_READ, _NOTICE, "", "## Findings that change a result", ""]
    for name, paper in papers.items():
        by_name = {claim.name: claim for claim in claims[name]}
        for place in getattr(paper, "CHANGES_A_RESULT", ()):
            lines.append(f"- [{name}](#{name}), {_cell(place)}. {_cell(by_name[place].reason)}")
    for name, paper in papers.items():
        checked = [c for c in claims[name] if c.computed and c.printed is not None]
        own = sum(claim.checks == "print" for claim in checked)
        tally = f"Of {len(checked)} claims that are computed, {own} only check the print against itself."
        lines += ["", f"## {name}", "", " ".join([_summary(paper), *[tally] * bool(own)]), ""]
        lines += _findings(sorted((c for c in claims[name] if c.kind), key=lambda c: KINDS.index(c.kind)))
        lines += ["Out of scope:", ""]
        lines += [f"- {_cell(place)}: {_cell(reason)}" for place, reason in paper.OUT_OF_SCOPE.items()]
    return "\n".join([*lines, ""])


PAGES = {"reference.md": reference, "errata.md": errata}

if __name__ == "__main__":
    for file_name, write in PAGES.items():
        (DOCS / file_name).write_text(write(), encoding="utf-8")
