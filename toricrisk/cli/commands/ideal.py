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
            help="Columns source and target, or a labelled matrix in which a blank means no link. "
            "Or a design matrix: 4ti2's .mat, or bare whole numbers.",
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
    design: Annotated[
        bool, typer.Option("--design", help="Read the file as a design matrix, with a column for each cell.")
    ] = False,
    max_degree: Annotated[
        int | None, typer.Option(metavar="D", help="Give only the generators up to this degree.")
    ] = None,
    column: options.Columns = None,
    decimal: options.Decimal = None,
    sheet: options.SheetName = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
) -> None:
    """Give a minimal set of generators of the toric ideal of a graph or a matrix."""
    if export is not None and json:
        raise InputError("--export and --json both say what to print. Keep one.")
    if matrix_only and export is None:
        raise InputError("--matrix-only needs --export PROGRAM.")
    if export is not None and max_degree is not None:
        raise InputError("--export prints the whole ideal, so it takes no --max-degree. Use --json.")
    settings = options.file_options(column, None, decimal, sheet, encoding, delimiter)
    model, reading, about = _read(links, design, settings)
    budget = {} if time_limit is None else {"time_limit": time_limit}
    try:
        if export is not None:
            script = model.export(export, "matrix" if matrix_only else "ideal", **budget)
        else:
            basis = model.markov_basis(max_degree=max_degree, **budget)
    except (InputError, LimitError) as error:
        text = str(error).replace("time_limit, or pass None for no limit", "time_limit")
        raise type(error)(
            text.replace("time_limit", "--time-limit").replace("max_degree", "--max-degree")
        ) from None
    render.print_readings(reading)
    if export is not None:
        print(script, end="")
    elif json:
        render.print_json(about | _document(basis))
    else:
        _print(about, basis, every)


def _read(path: Path, design: bool, settings: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """Return the model's algebra, which loads faster than all of it, the account of its file, and its JSON."""
    from toricrisk.io.design_file import holds_design, read_design
    from toricrisk.io.graph_file import read_links
    from toricrisk.toric.algebra.base import DesignAlgebra
    from toricrisk.toric.algebra.matrix import Design
    from toricrisk.toric.algebra.model import ToricAlgebra
    from toricrisk.toric.firms import FirmGraph

    if design or holds_design(path, **settings):
        matrix, reading = read_design(path, **settings)
        return DesignAlgebra(Design(matrix)), reading, {"matrix": matrix}
    try:
        graph = read_links(path, **settings)
    except InputError as error:
        if "source" in str(error):  # not even the columns were found
            raise InputError(f"{error} If the file is a design matrix, pass --design.") from None
        raise
    checked = FirmGraph(graph)
    about = {
        "firms": list(checked.firms),
        "links": [[checked.firms[end] for end in link] for link in checked.links],
    }
    return ToricAlgebra(graph), graph.graph["reading"]["links"], about


def _document(basis: Any) -> dict[str, Any]:
    return {
        "complete": basis.complete,
        "max_degree": basis.max_degree,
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


def _print(about: dict[str, Any], basis: Any, every: bool) -> None:
    is_graph = "firms" in about
    if is_graph:
        print(
            render.printable(
                f"Firms, in the order of a state's digits: {', '.join(map(str, about['firms']))}"
            )
        )
    else:
        print(f"The matrix's columns are p_0 to p_{len(about['matrix'][0]) - 1}.")
    if not basis.complete:
        print(f"Incomplete: generators above degree {basis.max_degree} are left out.")
    elif not basis:
        print("The toric ideal is zero, so it has no generators: the marginals alone fix the law.")
        return
    print(f"Generators: {len(basis):,}." + f" Symmetry orbits: {len(basis.orbits()):,}." * is_graph + "\n")
    if not basis:
        return
    render.print_table(["Degree", "Generators"], basis.counts_by_degree().items())
    if every or not is_graph:
        render.print_table(["Degree", "Generator"], ([binomial.degree, binomial] for binomial in basis))
    else:
        rows = ([orbit.degree, orbit.size, orbit.representative] for orbit in basis.orbits())
        render.print_table(["Degree", "Orbit size", "Representative"], rows)
