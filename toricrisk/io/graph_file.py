"""A graph of firms from two files: the firms, and the links as a list or a labelled matrix."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx

from toricrisk.arithmetic import choice
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.link_matrix import Link, LinkMatrix
from toricrisk.io.sheet import FilePath, Sheet
from toricrisk.io.table import FileOptions, SheetTable, find_header
from toricrisk.tables.headings import heading_key
from toricrisk.tables.roles import Role
from toricrisk.toric.firms import LINK_KINDS

_BARE_CORRELATION = ("correlation", "corr", "rho", "\N{GREEK SMALL LETTER RHO}")
_ENDS = [
    Role(
        "source",
        ("from", "u", "firm 1", "firm a", "name 1", "node 1", "obligor 1", "first", "i", "supplier"),
        qualifiers=("name", "id", "firm", "node"),
        required=True,
    ),
    Role(
        "target",
        ("to", "v", "firm 2", "firm b", "name 2", "node 2", "obligor 2", "second", "j", "customer"),
        qualifiers=("name", "id", "firm", "node"),
        required=True,
    ),
]
_VALUES = [
    Role(
        "joint",
        ("joint pd", "joint probability", "joint default probability", "joint default", "jdp", "p uv"),
        kind="share",
    ),
    Role("default_correlation", ("default corr",), weaker=_BARE_CORRELATION, kind="share"),
]
_KEYS = ["name", "exposure", "lgd", "recovery", "pd", "rating", *(role.key for role in _ENDS + _VALUES)]


def read_graph(
    firms: FilePath, links: FilePath, *, matrix: str | None = None, pd_by_rating: Any = None, **options: Any
) -> nx.Graph:
    """Read the graph that `ToricModel` takes, with exact values as attributes.

    ``graph.graph["reading"]`` has a `Reading` for "firms" and one for "links".

    Parameters
    ----------
    firms : path
        Columns ``name`` and ``pd``, and optionally ``exposure`` and ``lgd``.
    links : path
        Columns ``source``, ``target`` and ``joint`` or ``default_correlation``. Or a labelled square
        or triangular matrix, in which a blank means no link and 0 is a constraint.
    matrix : "default_correlation" or "joint", optional
        What a matrix holds, if its diagonal does not tell.
    pd_by_rating : path or mapping, optional
        As for `read_portfolio`; the firms then need a column ``rating``.
    **options
        `columns`, `decimal`, `percent`, `sheet`, `encoding`, `delimiter`; they apply to both files.
        `sheet` may be a pair, for the firms and for the links.
    """
    if matrix is not None:
        choice(matrix, "matrix", LINK_KINDS)
    sheets = options.pop("sheet", None)
    first, second = sheets if isinstance(sheets, tuple | list) and len(sheets) == 2 else (sheets, sheets)
    settings = FileOptions.of(options, _KEYS)
    graph = _read_firms(firms, replace(settings, sheet=first), pd_by_rating, settings)
    sheet = _links_sheet(links, replace(settings, sheet=second))
    if _is_list(sheet, settings):
        table = SheetTable(sheet, _ENDS + _VALUES, settings)
        _linked(graph, _listed(table, with_values=True))
        graph.graph["reading"]["links"] = table.account(served=LINK_KINDS)
        return graph
    grid = LinkMatrix(sheet, settings, graph.nodes)
    for place, label in grid.labels():
        _require_firm(graph, label, place)
    kind = matrix or grid.kind(graph)
    graph.graph["reading"]["links"] = grid.reading(kind)
    return _linked(graph, grid.links(kind, graph))


def read_links(path: FilePath, pds: Mapping[str, Any] | None = None, **options: Any) -> nx.Graph:
    """Read the graph of a links file, with the firms in their order of appearance.

    Given the firms' `pds`, it has the links' values too, if the file holds any.
    """
    settings = FileOptions.of(options, _KEYS)
    sheet, graph = _links_sheet(path, settings), nx.Graph()
    if _is_list(sheet, settings):
        table = SheetTable(sheet, _ENDS + _VALUES * (pds is not None), settings)
        links = list(_listed(table, with_values=False))
        graph.graph["reading"] = {"links": table.account(served=LINK_KINDS)}
        graph.add_nodes_from(end for link in links for end in link.ends)
        return _linked(graph, iter(links))
    grid = LinkMatrix(sheet, settings)
    graph.graph["reading"] = {"links": grid.reading("links")}
    graph.add_nodes_from(label for _, label in grid.labels())
    values = {value for (u, v), (value, _, _) in grid.cells.items() if u != v}
    if pds is not None and not values <= {0, 1} and all(firm in pds for firm in graph):
        nx.set_node_attributes(graph, pds, "pd")
        try:
            links = list(grid.links(kind := grid.kind(graph), graph))
        except InputError as error:
            warn(f"The values of the links are not used. {error}")
        else:
            graph.graph["reading"] = {"links": grid.reading(kind)}
            return _linked(graph, iter(links))
    graph.add_edges_from((u, v) for u, v in grid.cells if u != v)
    if values == {0, 1}:
        warn(
            f"{sheet.name} looks like an adjacency matrix, but a 0 is a link too. Leave unlinked pairs blank."
        )
    return graph


def _links_sheet(path: FilePath, settings: FileOptions) -> Sheet:
    def fits(sheet: Sheet) -> bool:
        return (
            find_header(sheet, _ENDS, settings) is not None or LinkMatrix.header_position(sheet) is not None
        )

    return settings.read(path, fits)


def _read_firms(path: FilePath, own: FileOptions, pd_by_rating: Any, settings: FileOptions) -> nx.Graph:
    # These bring pandas, which links alone do not need.
    from toricrisk.io.portfolio_file import scale_table
    from toricrisk.portfolio.columns import EXPOSURE, LGD, NAME, PD, RATING, RECOVERY, account, loss_columns

    pds = [replace(PD, required=True)] if pd_by_rating is None else [PD, replace(RATING, required=True)]
    names = replace(NAME, names=(*NAME.names, "node"), required=True)
    table = own.table(path, [names, *pds, EXPOSURE, LGD, RECOVERY])
    pd_by_rating = scale_table(pd_by_rating, settings)
    table.drop_summaries()
    if not len(table):
        raise InputError(f"{table.source} has a header but no firms.")
    given, assumed = loss_columns(table, pd_by_rating)
    columns, graph = {key: given[key] for key in ("pd", "exposure", "lgd") if key in given}, nx.Graph()
    for index, name in enumerate(table.names("name")):
        graph.add_node(name, **{key: values[index] for key, values in columns.items()})
    graph.graph["reading"] = {"firms": account(table, given, assumed)}
    return graph


def _require_firm(graph: nx.Graph, name: str, place: str) -> None:
    if name not in graph:
        by_lower = {firm.lower(): firm for firm in graph}
        close = difflib.get_close_matches(name.lower(), by_lower, n=1)
        hint = f"Did you mean {shown(by_lower[close[0]])}?" if close else "Add it there, or remove the link."
        raise InputError(f"{place}: {shown(name)} is not in the file of firms. {hint}")


def _linked(graph: nx.Graph, links: Iterator[Link]) -> nx.Graph:
    places: dict[frozenset[str], str] = {}
    for link in links:
        u, v = link.ends
        for end in link.ends:
            _require_firm(graph, end, link.place)
        if u == v:
            raise InputError(f"{link.place} links {shown(u)} to itself. Delete that row.")
        if graph.has_edge(u, v):
            raise InputError(
                f"{link.place} repeats the link {shown(u)} - {shown(v)} of {places[frozenset(link.ends)]}. Keep one."
            )
        places[frozenset(link.ends)] = link.place
        graph.add_edge(u, v, **link.values)
    return graph


def _is_list(sheet: Sheet, options: FileOptions) -> bool:
    """A file is a list unless it is plainly a matrix, so that a list's faults get a list's messages."""
    start = LinkMatrix.header_position(sheet)
    header = find_header(sheet, _ENDS, options)
    return start is None or (header is not None and header != start)


def _listed(table: SheetTable, with_values: bool) -> Iterator[Link]:
    sheet, options = table.sheet, table.options
    kinds = [kind for kind in LINK_KINDS if kind in table]
    if with_values and not kinds and len(table):
        is_asset = any("asset" in heading.lower() for heading in table.header.cells)
        raise InputError(
            f"{sheet.name} has no column for joint or default_correlation: row {table.header.number} holds "
            f"{listed(table.header.cells)}. "
            + "An asset correlation is another, much larger quantity. " * is_asset
            + "Name the column with columns={'joint': 'HEADING'} (--column joint=HEADING), or likewise."
        )
    if "default_correlation" in kinds and "default_correlation" not in options.columns:
        heading = table.header[table.positions["default_correlation"]]
        if "asset" in heading.lower():
            raise InputError(
                f"{sheet.name}: {shown(heading)} is not a default correlation, which is much smaller."
            )
        if heading_key(heading) in _BARE_CORRELATION:
            warn(
                f"{sheet.name}: {shown(heading)} is read as the default correlation, not the asset correlation."
            )
    columns = {kind: table.shares(kind, optional=len(kinds) > 1, low=LINK_KINDS[kind]) for kind in kinds}
    for index, ends in enumerate(zip(table.texts("source"), table.texts("target"), strict=True)):
        values = {kind: column[index] for kind, column in columns.items() if column[index] is not None}
        if kinds and len(values) != 1:
            raise InputError(
                f"{table.place(index)} has {'both' if values else 'neither'} of joint and default_correlation. "
                "Give each link one of them."
            )
        yield Link(table.place(index), ends, values)
