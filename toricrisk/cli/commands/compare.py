"""`toricrisk compare`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, recorded_warnings


def compare(
    book: Annotated[Path, typer.Argument(metavar="BOOK", help="A CSV or xlsx file with one obligor a row.")],
    default_correlation: Annotated[
        str | None,
        typer.Option(metavar="R", help="The default (not asset) correlation that every model is matched to."),
    ] = None,
    asset_correlation: Annotated[
        str | None,
        typer.Option(metavar="R", help="Instead, Merton's asset correlation, which the others match."),
    ] = None,
    sector_correlation: Annotated[
        str | None,
        typer.Option(
            metavar="R", help="Of the sectors' factors: a number, or a file with a matrix. Default: 1."
        ),
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="MODEL", help="Leave out independent, toric, creditrisk, merton or t_copula."),
    ] = None,
    links: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The pairs that the toric model links, at their values or R. Default: all."
        ),
    ] = None,
    dof: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="The t-copula's degrees of freedom. Default: the least of 4, 8, 16, ... that fits.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save one self-contained HTML page.")
    ] = None,
    plot: options.Plot = None,
    level: options.Levels = None,
    digits: options.Digits = None,
    json: options.Json = False,
    unit: Annotated[
        str | None, typer.Option(metavar="AMOUNT", help="The size of a band. Default: automatic.")
    ] = None,
    rounding: Annotated[str, typer.Option(metavar="RULE", help="up, nearest or split.")] = "up",
    samples: Annotated[
        int, typer.Option(metavar="N", help="For a model that has to simulate the book.")
    ] = 200_000,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of those samples.")] = 0,
    pd_by_rating: options.PdByRating = None,
    column: options.Columns = None,
    percent: options.Percent = None,
    decimal: options.Decimal = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Put one book through every model, at the same PDs and default correlation."""
    from toricrisk.arithmetic import choice
    from toricrisk.comparison import comparison, wording
    from toricrisk.comparison.results import MODELS
    from toricrisk.io import output
    from toricrisk.io.graph_file import read_links
    from toricrisk.io.portfolio_file import read_portfolio

    precision, levels = options.precision_of(digits), options.levels_of(level)
    if (default_correlation is None) == (asset_correlation is None):
        raise InputError("Give one of --default-correlation and --asset-correlation.")
    left_out = [choice(key.lower().replace("-", "_"), "--without", list(MODELS)) for key in without or ()]
    for target, suffixes in ((report, (".html", ".htm")), (plot, output.PICTURE_SUFFIXES)):
        if target is not None:
            output.check_target(target, suffixes)
    reading = options.file_options(column, percent, decimal, sheet, encoding, delimiter)
    with recorded_warnings() as about_files:
        portfolio = read_portfolio(book, pd_by_rating=pd_by_rating, **reading)
        pds = (
            {} if links is None else dict(zip(map(str, portfolio.names), portfolio.require_pd(), strict=True))
        )
        graph = None if links is None else read_links(links, pds, decimal=decimal, encoding=encoding)
        sectors = options.sector_correlation_of(sector_correlation, reading)
    result = comparison.compare(
        portfolio,
        default_correlation,
        asset_correlation=asset_correlation,
        sector_correlation=sectors,
        models=[key for key in MODELS if key not in left_out],
        links=graph,
        dof=dof,
        levels=levels,
        unit=unit,
        rounding=rounding,
        samples=samples,
        rng=seed,
        precision=precision,
    )
    result.warnings[:0] = about_files
    if report is not None:
        with output.written_whole(report) as scratch:
            scratch.write_text(result.to_html(book.name), encoding="utf-8", errors="replace")
    if plot is not None:
        with output.picture(plot) as figure:
            result.plot(figure.add_subplot())
    render.print_readings(portfolio.reading, *([] if graph is None else graph.graph["reading"].values()))
    if json:
        render.print_json(_document(result))
        return
    print("\n".join(f"{name}: {value}" for name, value in wording.inputs(result)), end="\n\n")
    render.print_table(*wording.matching(result))
    render.print_table(*wording.risk(result))
    for refusal in wording.refusals(result):
        print(render.printable(refusal))


def _document(result: Any) -> dict[str, Any]:
    def text(value: Any) -> str | None:
        return (
            None
            if value is None or (isinstance(value, float) and math.isnan(value))
            else render.number_text(value)
        )

    def nested(figures: Any, part: str) -> dict[str, Any]:
        tree: dict[str, Any] = {}
        for name, value in figures.items():
            measure, _, level = name.partition(" ")
            branch = tree.setdefault(measure, {}) if level else tree
            branch[level or measure] = text(getattr(value, part, value))
        return tree

    models = {}
    for key, figures in result.to_frame().items():
        matched = {name: text(value) for name, value in result.matched.loc[key].items()}
        errors = None if matched["method"] == "computed" else nested(figures, "standard_error")
        models[key] = {**matched, **nested(figures, "value"), "standard_errors": errors}
    return {
        "obligors": len(result.banding.units),
        "default_correlation": render.amount_text(result.default_correlation),
        "unit": render.amount_text(result.banding.unit),
        "rounding": result.banding.rounding,
        "precision": result.precision,
        "models": models,
        "refused": result.refused,
        "warnings": result.warnings,
    }
