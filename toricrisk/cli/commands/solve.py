"""`toricrisk solve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, PrecisionError

_EXAMPLE = Path(__file__).parent.parent / "example"
_ROWS_SHOWN = 30


def solve(
    firms: Annotated[
        Path | None, typer.Argument(metavar="FIRMS", help="Columns name and pd; optionally exposure and lgd.")
    ] = None,
    links: Annotated[
        Path | None,
        typer.Argument(
            metavar="LINKS",
            help="Columns source, target and joint or default_correlation. Or a labelled matrix, in which a "
            "blank means no link and 0 is a constraint.",
        ),
    ] = None,
    example: Annotated[
        bool, typer.Option("--example", help="Solve a built-in, made-up supply chain.")
    ] = False,
    digits: options.Digits = None,
    json: options.Json = False,
    plot: options.Plot = None,
    level: options.Levels = None,
    unit: Annotated[
        str | None, typer.Option(metavar="AMOUNT", help="Round losses up to multiples of this.")
    ] = None,
    matrix: Annotated[
        str | None, typer.Option(metavar="KIND", help="What a matrix holds: default_correlation or joint.")
    ] = None,
    pd_by_rating: options.PdByRating = None,
    column: options.Columns = None,
    percent: options.Percent = None,
    decimal: options.Decimal = None,
    sheet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A workbook's sheet; twice for firms, then links.",
            rich_help_panel=options.FILES,
        ),
    ] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Fit the toric model to firms and links, and give the laws of the defaults and of the loss."""
    from toricrisk.io.graph_file import read_graph
    from toricrisk.io.output import PICTURE_SUFFIXES, check_target, picture
    from toricrisk.toric.model import ToricModel

    if example and firms is None:
        firms, links = _EXAMPLE / "firms.csv", _EXAMPLE / "links.csv"
    elif example or firms is None or links is None:
        raise InputError("Give the two files FIRMS and LINKS, or else --example.")
    if sheet and len(sheet) > 2:
        raise InputError("--sheet is given once for both files, or twice: for the firms, then the links.")
    precision, levels = options.precision_of(digits), options.levels_of(level)
    if plot is not None:
        check_target(plot, PICTURE_SUFFIXES)
    reading = options.file_options(column, percent, decimal, None, encoding, delimiter)
    graph = read_graph(
        firms,
        links,
        matrix=matrix,
        pd_by_rating=pd_by_rating,
        **{**reading, "sheet": (sheet[0], sheet[-1]) if sheet else None},
    )
    fit = ToricModel(graph).fit(precision=precision)
    laws = {"defaults": fit.defaults()}
    if any("exposure" in data for _, data in graph.nodes(data=True)):
        laws["loss"] = fit.losses(unit=unit)
    elif unit is not None:
        raise InputError(f"--unit rounds losses, but {firms.name} has no column for exposure.")
    if plot is not None:
        with picture(plot, (5.5 * len(laws), 4.2)) as figure:
            for law, ax in zip(laws.values(), figure.subplots(1, len(laws), squeeze=False).flat, strict=True):
                law.plot(ax)
    render.print_readings(*graph.graph["reading"].values())
    if json:
        render.print_json(_document(graph, fit, laws, levels))
    else:
        _print(graph, fit, laws, levels, unit)


def _at_least_half(graph: Any, laws: dict[str, Any]) -> Any:
    return laws["defaults"].sf((len(graph) - 1) // 2)


def _parameter_text(values: Any, key: Any) -> str | None:
    try:
        return render.number_text(values[key])
    except PrecisionError:  # it may be exactly 0, and the laws are no less right for that
        return None


def _document(graph: Any, fit: Any, laws: dict[str, Any], levels: list[str]) -> dict[str, Any]:
    document = {
        "firms": list(graph),
        "precision": fit.precision,
        "defaults": [render.number_text(mass) for mass in laws["defaults"].pmf(range(len(graph) + 1))],
        "at_least_half_default": render.number_text(_at_least_half(graph, laws)),
        "risk": {name: render.risk_json(law, levels) for name, law in laws.items()},
    }
    if "loss" in laws:
        masses = laws["loss"].to_frame()["pmf"]
        document["losses"] = [render.number_text(mass) for mass in masses]
        document["loss_values"] = [render.amount_text(value) for value in masses.index]
    document["fields"] = {firm: _parameter_text(fit.fields, firm) for firm in graph}
    document["couplings"] = [
        {"source": u, "target": v, "coupling": _parameter_text(fit.couplings, (u, v))}
        for u, v in fit.couplings
    ]
    return document


def _print(graph: Any, fit: Any, laws: dict[str, Any], levels: list[str], unit: str | None) -> None:
    rows, half = render.risk_rows(list(laws.values()), levels), _at_least_half(graph, laws)
    counts = range(min(len(graph), _ROWS_SHOWN) + 1)
    table = list(zip(counts, laws["defaults"].pmf(counts), laws["defaults"].sf(counts), strict=True))
    accuracy = "in float64" if fit.precision == "float64" else f"to {fit.precision} proved digits"
    rounded = "" if unit is None else f"; losses rounded up to multiples of {unit}"
    print(f"Toric model of {len(graph):,} firms and {graph.number_of_edges():,} links, {accuracy}{rounded}\n")
    render.print_table(["", *(name.capitalize() for name in laws)], rows)
    print(f"Chance that at least half of the firms default: {render.cell_text(half)}\n")
    render.print_table(["Defaults, k", "P(defaults = k)", "P(defaults > k)"], table)
    if len(graph) > _ROWS_SHOWN:
        print(f"--json gives the whole law, up to {len(graph):,} defaults.")
