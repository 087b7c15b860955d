"""What the commands on a book share: their options as a model, and their files."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import networkx as nx

from toricrisk.cli import options, render
from toricrisk.creditrisk.model import CreditRiskPlus
from toricrisk.errors import InputError, shown
from toricrisk.factor.model import FactorModel
from toricrisk.io import output
from toricrisk.io.graph_file import read_links
from toricrisk.io.report_file import REPORT_SUFFIXES, write_report
from toricrisk.joint.model import BookModel
from toricrisk.portfolio import Portfolio
from toricrisk.reports.report import RiskReport
from toricrisk.toric.book.model import ToricBook

_TAKES = {
    "merton": ("asset_correlation", "sector_correlation"),
    "t_copula": ("asset_correlation", "sector_correlation", "dof"),
    "creditrisk": ("variance", "sector_correlation"),
    "toric": ("default_correlation", "asset_correlation", "between", "links"),
}
_NEEDS = {"merton": ["asset_correlation"], "t_copula": ["asset_correlation", "dof"]}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def model_key(model: str, given: dict[str, Any]) -> str:
    """Check a model's name and options, before any file is read."""
    key = model.lower().replace("-", "_").removesuffix("+")
    if key not in _TAKES:
        raise InputError(f"--model is {shown(model)}; give merton, t-copula, creditrisk or toric.")
    for name in given.keys() - set(_TAKES[key]):
        raise InputError(f"{model} has no {flag(name)}. It takes {', '.join(map(flag, _TAKES[key]))}.")
    for name in (name for name in _NEEDS.get(key, ()) if name not in given):
        raise InputError(f"{model} needs {flag(name)}.")
    if key == "toric" and not given.keys() - {"between"}:
        raise InputError("toric needs --default-correlation, --asset-correlation or --links.")
    return key


def links_of(path: Path, book: Portfolio, reading: dict[str, Any]) -> nx.Graph:
    pds = dict(zip(map(str, book.names), book.require_pd(), strict=True))
    graph = read_links(path, pds, decimal=reading["decimal"], encoding=reading["encoding"])
    render.print_readings(*graph.graph["reading"].values())
    return graph


def build_model(
    key: str, book: Portfolio, given: dict[str, Any], reading: dict[str, Any], **grid: Any
) -> BookModel:
    arguments = {
        name: options.by_sector(x, flag(name), book.sectors) if isinstance(x, list) else x
        for name, x in given.items()
    }
    if "sector_correlation" in given:
        arguments["sector_correlation"] = options.sector_correlation_of(given["sector_correlation"], reading)
    if "links" in given:
        arguments["links"] = links_of(given["links"], book, reading)
    return {"creditrisk": CreditRiskPlus, "toric": ToricBook}.get(key, FactorModel)(book, **arguments, **grid)


def stressed(
    model: BookModel, defaulted: list[str], survived: list[str], factor: list[str]
) -> BookModel | None:
    if not (defaulted or survived or factor):
        return None
    names: dict[str, Hashable] = {str(name): name for name in model.portfolio.names}
    fates = {
        "defaulted": [names.get(x, x) for x in defaulted],
        "survived": [names.get(x, x) for x in survived],
    }
    return model.given(**fates, factor=options.by_sector(factor, "--factor", model.portfolio.sectors))


def check_targets(book: Path, reports: list[Path] | None, plot: Path | None) -> None:
    for path in reports or ():
        options.check_target(path, REPORT_SUFFIXES, book)
    options.check_target(plot, output.PICTURE_SUFFIXES, book)


def write_outputs(report: RiskReport, paths: list[Path] | None, plot: Path | None) -> None:
    for path in paths or ():
        write_report(report, path)
    if plot is not None:
        with output.picture(plot) as figure:
            report.draw(figure.add_subplot())
