"""`toricrisk estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, LimitError, listed, warn

if TYPE_CHECKING:
    import networkx as nx

    from toricrisk.toric.statistics.conditional import ExactTest
    from toricrisk.toric.statistics.result import ToricEstimate

_FIGURES = ("log_likelihood", "aic", "bic", "deviance", "pearson", "dof", "p_value")
_LINK_COLUMNS = ("source", "target")


def estimate(
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA", help="A row for each period, and a column for each firm with 1 for a default."
        ),
    ],
    links: Annotated[
        Path | None,
        typer.Argument(
            metavar="LINKS",
            help="Columns source and target, or a labelled matrix. Without it, the links are chosen.",
        ),
    ] = None,
    graph: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="bic or aic chooses the links stepwise, among LINKS if given; complete links all, and empty none.",
        ),
    ] = None,
    statistic: Annotated[
        str, typer.Option(metavar="NAME", help="For the exact test: probability, pearson or deviance.")
    ] = "probability",
    test: Annotated[bool, typer.Option(help="Run the exact conditional test.")] = True,
    steps: Annotated[int, typer.Option(metavar="N", help="The length of the test's walk.")] = 10_000_000,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of that walk.")] = 0,
    time_limit: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="For the choice of links, and for the walk's Markov basis."),
    ] = 60,
    digits: options.Digits = None,
    json: options.Json = False,
    level: options.Levels = None,
    firm: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Read only this firm; repeatable.", rich_help_panel=options.FILES),
    ] = None,
    firms_in: Annotated[
        str | None, typer.Option(metavar="WAY", help="columns, or rows.", rich_help_panel=options.FILES)
    ] = None,
    column: options.Columns = None,
    decimal: options.Decimal = None,
    sheet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A workbook's sheet; twice for data, then links.",
            rich_help_panel=options.FILES,
        ),
    ] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Estimate a toric model from a 0/1 table of defaults, and test its fit."""
    from toricrisk.arithmetic import choice
    from toricrisk.io.graph_file import read_links
    from toricrisk.io.outcomes_file import read_outcomes
    from toricrisk.toric.model import ToricModel
    from toricrisk.toric.statistics.conditional import Question

    precision, levels = options.precision_of(digits), options.levels_of(level)
    how = choice(graph, "--graph", ("bic", "aic", "complete", "empty")) if graph else None if links else "bic"
    if links is not None and how in ("complete", "empty"):
        raise InputError(f"LINKS and --graph {how} both say what the links are. Keep one.")
    if sheet and len(sheet) > 2:
        raise InputError("--sheet is given once for both files, or twice: for the data, then the links.")
    Question(statistic, "auto", steps, seed, time_limit)  # refuses bad options before any work
    settings = options.file_options(column, None, decimal, sheet[0] if sheet else None, encoding, delimiter)
    ends = {key: settings["columns"].pop(key) for key in _LINK_COLUMNS if key in settings["columns"]}
    read = read_outcomes(data, firms=firm or (), firms_in=firms_in, **settings)
    render.print_readings(read.reading)
    given = None
    if links is not None:
        given = read_links(links, **{**settings, "columns": ends, "sheet": sheet[-1] if sheet else None})
        render.print_readings(given.graph["reading"]["links"])
    model = ToricModel(_graph(read.firms, given, how))
    shared: dict[str, Any] = {"frequency": read.frequency, "precision": precision, "time_limit": time_limit}
    try:
        is_chosen = how in ("bic", "aic")
        result = (
            model.select(read.table, criterion=str(how), **shared)
            if is_chosen
            else model.estimate(read.table, **shared)
        )
    except LimitError as error:
        raise LimitError(_in_options(error)) from None
    if not json:  # the test may take a while
        _print(result, levels)
    outcome = None
    try:
        if test:
            outcome = result.exact_test(statistic=statistic, steps=steps, rng=seed, time_limit=time_limit)
    except LimitError as error:
        warn(f"There is no exact test. {_in_options(error)}")
    if json:
        render.print_json(_document(result, outcome, levels))
    elif outcome is not None:
        print(f"Exact conditional test {outcome}")


def _in_options(error: LimitError) -> str:
    return str(error).replace("time_limit, or pass None for no limit", "--time-limit")


def _graph(firms: list[str], given: "nx.Graph | None", how: str | None) -> "nx.Graph":
    import networkx as nx

    if given is None:
        return nx.empty_graph(firms) if how == "empty" else nx.complete_graph(firms)
    if unknown := [name for name in given if name not in firms]:
        raise InputError(f"The links name {listed(unknown)}, but the data's firms are {listed(firms, 20)}.")
    graph = nx.empty_graph(firms)
    graph.add_edges_from(given.edges)
    return graph


def _document(result: "ToricEstimate", outcome: "ExactTest | None", levels: list[str]) -> dict[str, Any]:
    model, law, text = result.model, result.law.defaults(), render.number_text
    frame = result.to_frame()
    rows = [{name: text(frame[name].iloc[k]) for name in frame} for k in range(len(frame))]
    document = {
        "firms": list(model.firms),
        "links": [list(link) for link in model.links],
        "precision": result.precision,
        "observations": str(result.observations),
        "on_boundary": result.on_boundary,
        **{name: text(getattr(result, name)) for name in _FIGURES},
        "fields": dict(zip(model.firms, rows, strict=False)),
        "couplings": [
            {"source": u, "target": v, **row}
            for (u, v), row in zip(model.links, rows[len(model.firms) :], strict=True)
        ],
        "defaults": [text(mass) for mass in law.pmf(range(len(model.firms) + 1))],
        "risk": {"defaults": render.risk_json(law, levels)},
        "exact_test": None,
    }
    if outcome is not None:
        p = outcome.p_value
        figures = {
            "p_value": text(float(p)),
            "fraction": p if outcome.steps is None else None,
            "standard_error": getattr(p, "standard_error", None),
            "fibre_size": outcome.fibre_size,
            "steps": outcome.steps,
        }
        texts = {name: None if value is None else text(value) for name, value in figures.items()}
        document["exact_test"] = {"statistic": outcome.statistic, **texts}
    return document


def _print(result: "ToricEstimate", levels: list[str]) -> None:
    summary, rows = str(result.summary()), render.risk_rows([result.law.defaults()], levels)
    print(render.printable(summary), end="\n\n")
    render.print_table(["Under the fitted law", "Defaults"], rows)
