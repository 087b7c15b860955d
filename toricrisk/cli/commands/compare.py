"""`toricrisk compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, recorded_warnings


def compare(
    book: Annotated[
        Path, typer.Argument(metavar="BOOK", help="A CSV or xlsx file with one obligor a row, or -.")
    ],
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
    report: options.Reports = None,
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
    time_limit: Annotated[
        str, typer.Option(metavar="SECONDS", help="Simulate a model whose law takes longer to sum.")
    ] = "15",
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
    from toricrisk.cli import books
    from toricrisk.comparison import comparison
    from toricrisk.comparison import report as tables
    from toricrisk.comparison.results import MODELS
    from toricrisk.io.portfolio_file import read_portfolio

    precision, levels = options.precision_of(digits), options.levels_of(level)
    if (default_correlation is None) == (asset_correlation is None):
        raise InputError("Give one of --default-correlation and --asset-correlation.")
    left_out = [choice(key.lower().replace("-", "_"), "--without", list(MODELS)) for key in without or ()]
    books.check_targets(book, report, plot)
    reading = options.file_options(column, percent, decimal, sheet, encoding, delimiter)
    with recorded_warnings() as about_files:
        portfolio = read_portfolio(book, pd_by_rating=pd_by_rating, **reading)
        render.print_readings(portfolio.reading)
        graph = None if links is None else books.links_of(links, portfolio, reading)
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
        time_limit=time_limit,
    )
    result.warnings[:0] = about_files
    if report or plot:
        books.write_outputs(
            tables.report(result, portfolio.reading.source if portfolio.reading else ""), report, plot
        )
    if json:
        render.print_json(_document(result))
        return
    render.print_sections(tables.inputs(result), tables.matching(result), tables.risk(result))
    for refusal in tables.refusals(result):
        print(render.printable(refusal))


def _document(result: Any) -> dict[str, Any]:
    models = {}
    for key, figures in result.to_frame().items():
        matched = {name: render.text_or_none(value) for name, value in result.matched.loc[key].items()}
        models[key] = matched | render.figures_json(figures, matched["method"] != "computed")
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
