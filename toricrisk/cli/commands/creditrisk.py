"""`toricrisk creditrisk`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, LimitError
from toricrisk.figures import grouped

_MODEL = "The model"
_NEGLIGIBLE = 1e-30


def _sector_option(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="[SECTOR=]V", help=text, rich_help_panel=_MODEL)


def creditrisk(
    book: Annotated[Path, typer.Argument(metavar="BOOK", help="A CSV or xlsx file with one obligor a row.")],
    variance: Annotated[
        list[str] | None,
        _sector_option(
            "--variance", "The variance of one sector's factor, or of all; repeatable. Default: from pd_std."
        ),
    ] = None,
    volatility: Annotated[
        list[str] | None, _sector_option("--volatility", "The standard deviation, in place of --variance.")
    ] = None,
    sector_correlation: Annotated[
        str | None,
        typer.Option(
            metavar="R|FILE",
            help="The correlation of the sectors' factors, or a file with their matrix. Default: 0.",
            rich_help_panel=_MODEL,
        ),
    ] = None,
    single_sector: Annotated[
        bool,
        typer.Option(
            "--single-sector",
            help="Put all sectors on one factor that keeps the variance of the loss.",
            rich_help_panel=_MODEL,
        ),
    ] = False,
    unit: Annotated[
        str | None,
        typer.Option(
            metavar="AMOUNT", help="The size of a band. Default: automatic.", rich_help_panel=_MODEL
        ),
    ] = None,
    rounding: Annotated[
        str | None,
        typer.Option(metavar="RULE", help="up (the default), nearest or split.", rich_help_panel=_MODEL),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, positive, recursion or fft.", rich_help_panel=_MODEL)
    ] = "auto",
    spreadsheet_1997: Annotated[
        bool,
        typer.Option(
            "--spreadsheet-1997",
            help="Band as the 1997 spreadsheet does, and add its percentiles and contributions.",
            rich_help_panel=_MODEL,
        ),
    ] = False,
    level: options.Levels = None,
    contributions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the risk contributions (csv or xlsx).")
    ] = None,
    by: Annotated[
        str, typer.Option(metavar="GROUP", help="Split contributions by obligor, sector or rating.")
    ] = "obligor",
    plot: options.Plot = None,
    digits: options.Digits = None,
    json: options.Json = False,
    sector: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HEADING", help="A column of sector weights; repeatable.", rich_help_panel="Reading files"
        ),
    ] = None,
    pd_by_rating: options.PdByRating = None,
    column: options.Columns = None,
    percent: options.Percent = None,
    decimal: options.Decimal = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Give the CreditRisk+ loss law of a book, and its risk contributions."""
    from toricrisk.arithmetic import choice
    from toricrisk.creditrisk.model import CreditRiskPlus
    from toricrisk.io import output
    from toricrisk.io.portfolio_file import read_portfolio
    from toricrisk.joint.groups import GROUPS

    precision, levels = options.precision_of(digits), options.levels_of(level)
    choice(by, "--by", GROUPS)
    options.check_target(contributions, output.TABLE_SUFFIXES, book)
    options.check_target(plot, output.PICTURE_SUFFIXES, book)
    if spreadsheet_1997 and (unit or rounding):
        raise InputError("--spreadsheet-1997 sets the unit and the rounding. Leave those options out.")
    if spreadsheet_1997 and (sector_correlation or single_sector):
        raise InputError("--spreadsheet-1997 has independent sectors. Leave out the options that join them.")
    reading = options.file_options(column, percent, decimal, sheet, encoding, delimiter)
    portfolio = read_portfolio(book, sectors=sector or None, pd_by_rating=pd_by_rating, **reading)
    factors = {
        "variance": options.by_sector(variance, "--variance", portfolio.sectors),
        "volatility": options.by_sector(volatility, "--volatility", portfolio.sectors),
    }
    if spreadsheet_1997:
        original = CreditRiskPlus.spreadsheet_1997(portfolio, **factors, precision=precision)
        model = cast(CreditRiskPlus, original.model)
    else:
        factors |= {
            "sector_correlation": options.sector_correlation_of(sector_correlation, reading),
            "single_sector": single_sector,
        }
        original, model = None, CreditRiskPlus(portfolio, **factors, unit=unit, rounding=rounding or "up")
    law = model.losses(method=method, precision=precision)
    document = _document(model, law, levels)
    if sector_correlation is not None or single_sector:
        document |= _sharing(model, precision)
    if original is not None:
        document["percentile"] = {p: render.number_text(original.percentile(p)) for p in levels}
    if contributions is not None:
        output.write_table(_contributions(model, original, levels, by, precision), contributions)
    if plot is not None:
        with output.picture(plot) as figure:
            law.plot(figure.add_subplot())
    render.print_readings(portfolio.reading)
    if json:
        render.print_json(document)
    else:
        _print(model, law, original, levels, document)


def _document(model: Any, law: Any, levels: list[str]) -> dict[str, Any]:
    from toricrisk.arithmetic.vectors import readable

    variances = model.to_frame(precision=law.precision)["variance"].iloc[1:]
    changes = model.banding.summary().drop("unit")
    return {
        "obligors": len(model.portfolio),
        "unit": str(readable(model.unit)),
        "rounding": model.banding.rounding,
        "banding": {key: render.number_text(value) for key, value in changes.items()},
        "variance": {name: render.number_text(value) for name, value in variances.items()},
        **render.risk_json(law, levels),
        **_overshoot(model, law.precision),
    }


def _sharing(model: Any, precision: int | None) -> dict[str, Any]:
    return {
        key: getattr(model, key)(precision=precision).map(render.number_text).to_dict("index")
        for key in ("matched_covariance", "unmatched_covariance")
    }


def _overshoot(model: Any, precision: int | None) -> dict[str, str | None]:
    """Give the chance of losing more than everything, or only a bound if it is out of sight."""
    bound, value = model.probability_above_exposure_at_most(), None
    if not 0 < bound <= _NEGLIGIBLE:
        with suppress(LimitError):
            value = render.number_text(model.probability_above_exposure(precision=precision))
    return {"probability_above_exposure": value, "probability_above_exposure_at_most": value or f"{bound:g}"}


def _contributions(model: Any, original: Any, levels: list[str], by: str, precision: int | None) -> Any:
    import pandas as pd

    columns = {name: model.contributions(name, by=by, precision=precision) for name in ("mean", "std")}
    for level in levels:
        for name in ("value_at_risk", "expected_shortfall"):
            columns[f"{name} {level}"] = model.contributions(name, level, by=by, precision=precision)
        if original is not None:
            columns[f"percentile {level}"] = original.contributions(level, by=by)
    return pd.DataFrame(columns)


def _print(model: Any, law: Any, original: Any, levels: list[str], document: dict[str, Any]) -> None:
    changes = {key: render.cell_text(value) for key, value in model.banding.summary().items()}
    print(
        f"Obligors: {len(model.portfolio):,}. Unit: {grouped(document['unit'])}, rounding {document['rounding']}. "
        f"Losses rounded: {changes['losses_rounded']}, by at most {changes['largest_change']}.\n"
        f"Banding keeps the expected loss, and takes the expected defaults from "
        f"{changes['expected_defaults_before']} to {changes['expected_defaults_after']}.\n"
    )
    if document["variance"]:
        variances = document["variance"].items()
        as_shown = float if law.precision == "float64" else str
        matched = document.get("matched_covariance", {})
        if matched:
            print("The variances given, and the covariances of the sectors' factors in the model:")
        render.print_table(
            ["Sector", "Variance", *matched],
            [[name, *map(as_shown, [value, *matched.get(name, {}).values()])] for name, value in variances],
        )
    else:
        print("There are no sectors, so every default rate is fixed. See --variance and --sector.\n")
    rows = render.risk_rows([law], levels)
    rows += [[f"Percentile of 1997, {level}", original.percentile(level)] for level in levels if original]
    render.print_table(["", "Loss"], rows)
    chance = document["probability_above_exposure"]
    if chance is None:
        chance = f"below {document['probability_above_exposure_at_most']}"
    elif law.precision == "float64":
        chance = render.cell_text(float(chance))
    print(f"Chance of losing more than the whole book, which the Poisson approximation allows: {chance}")
