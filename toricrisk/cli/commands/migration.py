"""`toricrisk migration`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, LimitError, listed, warn

_MATRIX = "Reading the matrix"
_EVENTS = "Estimating from rating events"
_BOUNDS = ["estimate", "lower", "upper"]


def _text(flag: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


def migration(
    matrix: Annotated[
        Path, typer.Argument(metavar="MATRIX", help="Probabilities, percentages or counts; or rating events.")
    ],
    horizon: Annotated[int, _text("--horizon", "N", "Give default probabilities for periods 1 to N.")] = 10,
    power: Annotated[
        str | None, _text("--power", "T", "Also give the matrix of T periods, such as 1/12.")
    ] = None,
    repair: Annotated[
        str | None,
        _text("--repair", "NAME", "diagonal, weighted, proportional, nearest, single-move or linear."),
    ] = None,
    digits: options.Digits = None,
    json: options.Json = False,
    plot: options.Plot = None,
    period: Annotated[
        str | None, _text("--period", "P", "The year or horizon, in a file of several.", _MATRIX)
    ] = None,
    default: Annotated[str | None, _text("--default", "STATE", "The state that is default.", _MATRIX)] = None,
    withdrawn: Annotated[
        str | None,
        _text("--withdrawn", "RULE", "For NR: proportional, non-default, downgrade, stay or keep.", _MATRIX),
    ] = None,
    normalize: Annotated[bool, _text("--normalize", "", "Rescale every row to 1.", _MATRIX)] = False,
    counts: Annotated[bool, _text("--counts", "", "The entries are numbers of moves.", _MATRIX)] = False,
    transpose: Annotated[
        bool, _text("--transpose", "", "The columns are the states moved from.", _MATRIX)
    ] = False,
    events: Annotated[
        str | None,
        _text(
            "--events", "METHOD", "The file lists obligors, dates and ratings: cohort or duration.", _EVENTS
        ),
    ] = None,
    dates: Annotated[
        str | None, _text("--dates", "ORDER", "day-first, month-first, year-first, excel or years.", _EVENTS)
    ] = None,
    start: Annotated[str | None, _text("--start", "DATE", "The start of the window.", _EVENTS)] = None,
    end: Annotated[str | None, _text("--end", "DATE", "The end of the window.", _EVENTS)] = None,
    state: Annotated[
        list[str] | None, _text("--state", "GRADE", "The grades, best first; repeatable.", _EVENTS)
    ] = None,
    column: options.Columns = None,
    decimal: options.Decimal = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Give a migration matrix's default probabilities, absorption times and generator."""
    from toricrisk.arithmetic import choice
    from toricrisk.io.events_file import read_rating_events
    from toricrisk.io.matrix_file import read_matrix
    from toricrisk.io.output import PICTURE_SUFFIXES, check_target, picture
    from toricrisk.migration.matrices.embedding import REPAIRS

    precision = options.precision_of(digits)
    if repair is not None:
        choice(repair, "--repair", REPAIRS)
    if plot is not None:
        check_target(plot, PICTURE_SUFFIXES)
    reading = options.file_options(column, None, decimal, sheet, encoding, delimiter)
    reading["default"] = default
    if events is None:
        _refuse_given({"--dates": dates, "--start": start, "--end": end, "--state": state}, "needs --events")
        fit = None
        model = read_matrix(
            matrix,
            period=period,
            normalize=normalize,
            withdrawn=withdrawn,
            counts=counts or None,
            transpose=transpose,
            **reading,
        )
    else:
        choice(events, "--events", ["cohort", "duration"])
        _refuse_given(
            {"--period": period, "--normalize": normalize, "--counts": counts, "--transpose": transpose},
            "is for a matrix, not for --events",
        )
        history = read_rating_events(matrix, dates=dates, states=state or None, **reading)
        fit = history.fit(events, start=start, end=end, withdrawn=withdrawn)
        if fit.no_data:
            raise InputError(
                f"{matrix.name} has no data for {listed(fit.no_data)}. List the other grades with --state."
            )
        model = fit.matrix()
    tables = {
        "matrix": model.to_frame(precision=precision),
        "cumulative_pd": model.default_curve(horizon, precision=precision).T,
        "marginal_pd": model.default_curve(horizon, kind="marginal", precision=precision).T,
        "absorption_probabilities": model.absorption_probabilities(precision=precision),
    }
    times = model.absorption_times(precision=precision)
    derived: dict[str, tuple[Any, dict[str, Any]]] = {}
    try:
        generator = model.generator(repair=repair, precision=precision)
        facts = {
            "embeddable": generator.embeddable,
            "verdict": generator.verdict,
            "negative_rates": len(generator.negative_rates),
        }
        derived["generator"] = generator, facts
        repair = generator.repair
    except LimitError as error:  # the curves stand without it
        warn(f"No generator is given. {error}")
    if power is not None:
        derived["power"] = model.power(power, repair=repair, precision=precision), {"periods": power}
    if plot is not None:
        with picture(plot, (12.0, 4.6)) as figure:
            left, right = figure.subplots(1, 2)
            model.plot(left)
            model.plot_default_curve(horizon, ax=right)
    render.print_readings(model.reading if events is None else history.reading)
    (_print_json if json else _print_text)(model, tables, times, derived, fit)


def _refuse_given(flags: dict[str, Any], why: str) -> None:
    for flag, value in flags.items():
        if value not in (None, False, []):
            raise InputError(f"{flag} {why}.")


def _print_json(model: Any, tables: dict[str, Any], times: Any, derived: dict[str, Any], fit: Any) -> None:
    def numbers(values: Any) -> dict[str, str]:
        return {str(key): render.number_text(value) for key, value in values.items()}

    def nested(frame: Any) -> dict[str, dict[str, str]]:
        return {str(state): numbers(row) for state, row in frame.iterrows()}

    document: dict[str, Any] = {
        "states": [str(state) for state in model.states],
        "default": str(model.default),
    }
    document |= {name: nested(frame) for name, frame in tables.items()}
    document |= {"absorption_times": numbers(times), "generator": None}
    for name, (result, facts) in derived.items():
        quality = {"repair": result.repair, "error": render.number_text(result.error)}
        document[name] = (
            facts | quality | {"rates" if name == "generator" else "matrix": nested(result.to_frame())}
        )
    if fit is not None:
        intervals, log = fit.intervals(), fit.set_aside
        document["estimate"] = {
            "counts": nested(fit.counts),
            "intervals": [
                {"from": str(source), "to": str(target), **numbers(row)}
                for (source, target), row in intervals[_BOUNDS].iterrows()
            ],
            "set_aside": [{"row": row, "reason": reason} for row, reason in log["reason"].items()],
        }
    render.print_json(document)


def _print_text(model: Any, tables: dict[str, Any], times: Any, derived: dict[str, Any], fit: Any) -> None:
    def show(title: str, frame: Any) -> None:
        print(title)
        render.print_table(["From", *frame.columns], frame.itertuples(name=None))

    if fit is not None:
        intervals = fit.intervals()
        print("Estimated", "yearly rates" if "years" in intervals else "probabilities", "with 95% intervals")
        render.print_table(
            ["From", "To", "Moves", "Estimate", "Lower", "Upper"],
            intervals[["count", *_BOUNDS]].reset_index().itertuples(index=False, name=None),
        )
    show("Migration in one period", tables["matrix"])
    show("Cumulative probability of default, by period", tables["cumulative_pd"])
    show("Marginal probability of default, by period", tables["marginal_pd"])
    ends = tables["absorption_probabilities"].add_prefix("Ends in ")
    show("In the long run", ends.assign(**{"Mean periods": times}))
    for name, (result, facts) in derived.items():
        show(
            "Generator" if name == "generator" else f"Migration in {facts['periods']} periods",
            result.to_frame(),
        )
        if name == "generator":
            answer = {True: "yes", False: "no", None: "undecided"}[result.embeddable]
            print(render.printable(f"Embeddable: {answer}. {result.verdict}"))
            print(f"Negative rates in the logarithm: {facts['negative_rates']}")
        if result.repair:
            print(f"Repair: {result.repair}. Sum of abs(P - exp Q): {render.cell_text(result.error)}")
        print()
