"""`toricrisk risk`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import recorded_warnings

_MODEL, _STRESS = "The model", "Stress"


def _option(metavar: str, text: str, panel: str | None = _MODEL) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


def risk(
    book: Annotated[
        Path, typer.Argument(metavar="BOOK", help="A CSV or xlsx file with one obligor a row, or -.")
    ],
    model: Annotated[str, _option("NAME", "merton, t-copula, creditrisk or toric.")],
    asset_correlation: Annotated[
        list[str] | None,
        _option("[SECTOR=]R", "Within a sector; repeatable. For merton, t-copula and toric."),
    ] = None,
    default_correlation: Annotated[list[str] | None, _option("[SECTOR=]R", "Likewise, for toric.")] = None,
    sector_correlation: Annotated[
        str | None,
        _option("R|FILE", "Of the sectors' factors. Default: 1 for merton and t-copula, 0 for creditrisk."),
    ] = None,
    between: Annotated[
        str | None, _option("R", "For toric: the correlation of obligors in different sectors.")
    ] = None,
    links: Annotated[
        Path | None, _option("FILE", "For toric: the only pairs with a coupling, and their values.")
    ] = None,
    dof: Annotated[str | None, _option("N", "The t-copula's degrees of freedom.")] = None,
    variance: Annotated[
        list[str] | None,
        _option("[SECTOR=]V", "For creditrisk: of a factor; repeatable. Default: from pd_std."),
    ] = None,
    unit: Annotated[
        str | None, _option("AMOUNT", "The step of the grid of losses. Default: automatic.")
    ] = None,
    rounding: Annotated[str, _option("RULE", "split, up or nearest.")] = "split",
    defaulted: Annotated[
        list[str] | None, _option("NAME", "This obligor defaults; repeatable.", _STRESS)
    ] = None,
    survived: Annotated[
        list[str] | None, _option("NAME", "This obligor survives; repeatable.", _STRESS)
    ] = None,
    factor: Annotated[
        list[str] | None,
        _option("[SECTOR=]P", "A factor's level: 0.99 is the worst year in a hundred.", _STRESS),
    ] = None,
    level: options.Levels = None,
    by: Annotated[
        str | None, _option("GROUP", "Add the contributions up by sector (the default) or by rating.", None)
    ] = None,
    report: options.Reports = None,
    plot: options.Plot = None,
    digits: options.Digits = None,
    json: options.Json = False,
    samples: Annotated[
        int | None, _option("N", "Simulate. By default only a book that is too large to sum is.", None)
    ] = None,
    seed: Annotated[int, _option("N", "The seed of the samples.", None)] = 0,
    pd_by_rating: options.PdByRating = None,
    column: options.Columns = None,
    percent: options.Percent = None,
    decimal: options.Decimal = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Give a book's risk figures and contributions under one model, and under stress."""
    from toricrisk.cli import books
    from toricrisk.cli.assessment import Assessment
    from toricrisk.io.portfolio_file import read_portfolio

    precision, levels = options.precision_of(digits), options.levels_of(level)
    given = {
        "asset_correlation": asset_correlation,
        "default_correlation": default_correlation,
        "sector_correlation": sector_correlation,
        "between": between,
        "links": links,
        "dof": dof,
        "variance": variance,
    }
    given = {name: value for name, value in given.items() if value is not None}
    key = books.model_key(model, given)
    books.check_targets(book, report, plot)
    reading = options.file_options(column, percent, decimal, sheet, encoding, delimiter)
    with recorded_warnings() as warnings:
        portfolio = read_portfolio(book, pd_by_rating=pd_by_rating, **reading)
        render.print_readings(portfolio.reading)
        base = books.build_model(key, portfolio, given, reading, unit=unit, rounding=rounding)
        stressed = books.stressed(base, defaulted or [], survived or [], factor or [])
        result = Assessment(key, base, stressed, levels, by, precision, samples, seed)
    fates = {"Default of": defaulted, "Survival of": survived, "Factor level": factor}
    stress = ". ".join(f"{what} {', '.join(names)}" for what, names in fates.items() if names)
    whole = result.report(portfolio.reading.source if portfolio.reading else "", given, stress, warnings)
    books.write_outputs(whole, report, plot)
    if json:
        render.print_json(result.document() | {"warnings": warnings})
    else:
        render.print_sections(whole.background[0], *whole.results)
