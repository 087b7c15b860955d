"""`toricrisk ideal`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from toricrisk.cli import options, render
from toricrisk.errors import InputError, LimitError


def ideal(
    links: Annotated[
        Path,
        typer.Argument(
            metavar="LINKS",
            help="Columns source and target, or a labelled matrix in which a blank means no link.",
        ),
    ],
    json: options.Json = False,
    every: Annotated[
        bool, typer.Option("--all", help="List every generator, not one for each orbit.")
    ] = False,
    export: Annotated[
        str | None, typer.Option(metavar="PROGRAM", help="Print the ideal for 4ti2, macaulay2 or singular.")
    ] = None,
    matrix_only: Annotated[
        bool, typer.Option("--matrix-only", help="With --export, print only the design matrix.")
    ] = False,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Give up after this long. Default: 120.")
    ] = None,
    column: options.Columns = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Give a minimal set of generators of a graph's toric ideal."""
    from toricrisk.io.graph_file import read_links
    from toricrisk.toric.model import ToricModel

    if export is not None and json:
        raise InputError("--export and --json both say what to print. Keep one.")
    if matrix_only and export is None:
        raise InputError("--matrix-only needs --export PROGRAM.")
    graph = read_links(links, **options.file_options(column, None, None, sheet, encoding, delimiter))
    model = ToricModel(graph)
    budget = {} if time_limit is None else {"time_limit": time_limit}
    try:
        if export is not None:
            script = model.export(export, "matrix" if matrix_only else "ideal", **budget)
        else:
            basis = model.markov_basis(**budget)
    except LimitError as error:
        raise LimitError(
            str(error).replace("time_limit, or pass None for no limit", "--time-limit")
        ) from None
    render.print_readings(graph.graph["reading"]["links"])
    if export is not None:
        print(script, end="")
    elif json:
        render.print_json(_document(model, basis))
    else:
        _print(model, basis, every)


def _document(model: Any, basis: Any) -> dict[str, Any]:
    return {
        "firms": list(model.firms),
        "links": [list(link) for link in model.links],
        "counts_by_degree": {str(degree): str(count) for degree, count in basis.counts_by_degree().items()},
        "orbits": [
            {
                "degree": str(orbit.degree),
                "size": str(orbit.size),
                "representative": str(orbit.representative),
            }
            for orbit in basis.orbits()
        ],
        "generators": [str(binomial) for binomial in basis],
    }


def _print(model: Any, basis: Any, every: bool) -> None:
    print(render.printable(f"Firms, in the order of a state's digits: {', '.join(map(str, model.firms))}"))
    if not basis:
        print("The toric ideal is zero, so it has no generators: the marginals alone fix the law.")
        return
    print(f"Generators: {len(basis):,}. Symmetry orbits: {len(basis.orbits()):,}.\n")
    render.print_table(["Degree", "Generators"], basis.counts_by_degree().items())
    if every:
        render.print_table(["Degree", "Generator"], ([binomial.degree, binomial] for binomial in basis))
    else:
        rows = ([orbit.degree, orbit.size, orbit.representative] for orbit in basis.orbits())
        render.print_table(["Degree", "Orbit size", "Representative"], rows)
