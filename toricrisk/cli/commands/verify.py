"""`toricrisk verify`."""

import contextlib
import pkgutil
import runpy
import sys
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, ToricRiskError, listed, shown

_BUNDLE = "toricrisk.papers"


def verify(
    papers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PAPER ...]",
            help="Bundled papers by name (default: all), or Python files that define `claims`.",
        ),
    ] = None,
    digits: Annotated[int, typer.Option("--digits", metavar="N", help="Compute to N digits.")] = 30,
    json: options.Json = False,
) -> None:
    """Check what papers print. Exits with 1 if a claim fails.

    A file is run as Python code, so give only files that you trust.
    """
    from toricrisk.verification.report import verify as run

    chosen = [name for paper in papers or bundled_papers() for name in _expanded(paper)]
    with _as_scripts([paper for paper in chosen if paper.lower() not in bundled_papers()]):
        with contextlib.redirect_stdout(sys.stderr):  # a file's own prints must not spoil the JSON
            claims = [claim for paper in dict.fromkeys(chosen) for claim in _load(paper)]
            report = run(claims, precision=options.precision_of(digits))
        if json:
            render.print_json([_as_json(finding) for finding in report])
        else:
            _print(report)
    raise typer.Exit(0 if report.passed else 1)


@contextlib.contextmanager
def _as_scripts(files: list[str]) -> Iterator[None]:
    """Let files import the modules beside them, and exact values print however long they are."""
    path, most_digits = sys.path[:], sys.get_int_max_str_digits()
    sys.path += [str(Path(file).resolve().parent) for file in files]
    sys.set_int_max_str_digits(0)
    try:
        yield
    finally:
        sys.path[:] = path
        sys.set_int_max_str_digits(most_digits)


def bundled_papers() -> list[str]:
    modules = pkgutil.iter_modules(import_module(_BUNDLE).__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def _expanded(paper: str) -> list[str]:
    """An author's name stands for every part of that author's paper."""
    return [name for name in bundled_papers() if paper.lower() in name.split("_")[:1]] or [paper]


def _load(paper: str) -> list[Any]:
    from toricrisk.verification.report import flatten

    if paper.lower() in bundled_papers():
        name, claims = paper.lower(), import_module(f"{_BUNDLE}.{paper.lower()}").claims()
    elif Path(paper).is_file():
        name, claims = Path(paper).stem, _run_file(paper)
    else:
        raise InputError(
            f"{shown(paper)} is neither a file nor a bundled paper ({listed(bundled_papers())})."
        )
    return [replace(claim, paper=claim.paper or name) for claim in flatten(claims)]


def _run_file(path: str) -> list[Any]:
    import traceback

    from toricrisk.verification.report import flatten

    try:
        names = runpy.run_path(path)
        found = names.get("claims", names.get("CLAIMS", []))
        claims = list(flatten(found() if callable(found) else found))
    except (Exception, SystemExit) as error:  # an exit with 0 would pass for success
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, ToricRiskError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from None
    if not claims:
        raise InputError(f"{path} has no claims. Define `claims`: a list of Claim, or a function giving one.")
    return claims


def _as_json(finding: Any) -> dict[str, str | None]:
    return {key: None if value is None else render.number_text(value) for key, value in vars(finding).items()}


def _print(report: Any) -> None:
    def brief(value: Any) -> str:
        text = " ".join(render.cell_text(value).split())
        is_long_formula = (
            len(text) > 44 and not getattr(value, "is_Float", False) and not isinstance(value, str)
        )
        return "(formula: see --json)" if is_long_formula else text

    def evidence(finding: Any) -> str:
        return (finding.evidence or "") + ", print only" * bool(
            finding.evidence and finding.checks == "print"
        )

    def gap(finding: Any) -> str:
        return (
            f"{finding.difference:.2g}"
            if isinstance(finding.difference, float)
            else brief(finding.difference)
        )

    for paper in dict.fromkeys(finding.paper for finding in report):
        findings = [finding for finding in report if finding.paper == paper]
        render.print_table(
            [paper, "Verdict", "Evidence", "Printed", "Computed", "Difference"],
            (
                [f.claim, f.verdict, evidence(f), brief(f.printed), brief(f.computed), gap(f)]
                for f in findings
            ),
        )
        notes: dict[tuple[str, str], list[str]] = {}
        for finding in findings:
            if finding.reason and (finding.kind or finding.verdict in ("unverifiable", "failed")):
                why = f"It rests on: {finding.rests_on}. " * bool(finding.rests_on) + finding.reason
                notes.setdefault((finding.kind or finding.verdict, why), []).append(finding.claim)
        for (verdict, reason), names in notes.items():
            others = f" and {len(names) - 1} more" * (len(names) > 1)
            print(render.printable(f"{names[0]}{others} ({verdict}): {reason}"))
        if notes:
            print()
    print(", ".join(f"{count} {verdict}" for verdict, count in report.counts().items()))
    if own := sum(f.verdict == "confirmed" and f.checks == "print" for f in report):
        print(f"Of those confirmed, {own} only check the print against itself, and reproduce no result.")
