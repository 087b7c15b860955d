"""The values that one link may take, given the marginals of everything else."""

from collections.abc import Hashable
from functools import cmp_to_key
from typing import Any

import networkx as nx
import sympy

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.law import is_array
from toricrisk.errors import InfeasibleError, InputError, shown
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.notation import Notation
from toricrisk.toric.algebra.polytope import Facet, facets
from toricrisk.toric.arguments import by_pair, graph_marginals
from toricrisk.toric.firms import FirmGraph


def link_range(
    graph: FirmGraph, pair: tuple[Hashable, Hashable], given: tuple[Any, Any, Any], kind: str, budget: Budget
) -> sympy.Set:
    """Return the interval for a pair; `given` holds the arguments pd, joint and default_correlation."""
    i, j = sorted(graph.position(firm) for firm in pair)
    if i == j:
        raise InputError(f"A link joins two firms, but both ends are {shown(pair[0])}.")
    linked = _rebuilt(graph, (i, j), keep=True)
    row, symbols = len(graph) + linked.link_numbers[i, j], Notation(linked).marginals
    values = list(symbols)
    if any(argument is not None for argument in given) or any("pd" in data for data in graph.firm_data):
        has_own = any(
            is_array(x) and (i, j) in by_pair(x, graph.positions, "A link's value") for x in given[1:]
        )
        marginals = graph_marginals(linked if has_own else _rebuilt(graph, (i, j), keep=False), *given)
        values = [EXACT.number(marginals.value(feature)) for feature in range(len(marginals))]
        values[row : row + has_own] = [symbols[row]]
    values[row] = sympy.S.Zero

    lower: dict[sympy.Expr, Facet] = {}
    upper: dict[sympy.Expr, Facet] = {}
    for facet in facets(linked, budget):
        slack, coefficient = facet.slack(values), dict(facet.terms).get(row)
        if coefficient:
            (lower if coefficient > 0 else upper)[-slack / coefficient] = facet
        elif slack.is_number and sign(slack) < 0:
            raise _infeasible(facet.slack(symbols), slack)
    low, high = _extreme(lower, 1), _extreme(upper, -1)
    if low[0].is_number and high[0].is_number and sign(gap := high[0] - low[0]) < 0:
        sides = [facet.slack(symbols) for facet in (lower[low[0]], upper[high[0]])]
        raise _infeasible(sympy.Add(*(side / abs(side.coeff(symbols[row])) for side in sides)), gap)
    ends = [sympy.Max(*low, evaluate=False), sympy.Min(*high, evaluate=False)]
    if kind == "default_correlation":
        spread = sympy.sqrt(values[i] * (1 - values[i]) * values[j] * (1 - values[j]))
        if spread == 0:
            raise InputError(
                f"{linked.link_name(row - len(graph))} has no default correlation: a PD is 0 or 1."
            )
        ends = [(end - values[i] * values[j]) / spread for end in ends]
    return sympy.Interval(*ends)


def _rebuilt(graph: FirmGraph, pair: tuple[int, int], keep: bool) -> FirmGraph:
    """Return the graph with or without one link."""
    links = dict(zip(graph.links, graph.link_data, strict=True))
    own = links.pop(pair, {})
    copy = nx.Graph()
    copy.add_nodes_from(zip(graph.firms, graph.firm_data, strict=True))
    for (u, v), data in [*links.items(), *[(pair, own)] * keep]:
        copy.add_edges_from([(graph.firms[u], graph.firms[v], data)])
    return FirmGraph(copy)


def _extreme(bounds: dict[sympy.Expr, Facet], direction: int) -> list[sympy.Expr]:
    """Return the tightest of the bounds that are numbers, and then all those that hold symbols."""

    def looser(first: sympy.Expr, second: sympy.Expr) -> int:
        return direction * sign(second - first)

    numbers = sorted((bound for bound in bounds if bound.is_number), key=cmp_to_key(looser))
    return [*numbers[:1], *(bound for bound in bounds if not bound.is_number)]


def _infeasible(side: sympy.Expr, value: sympy.Expr) -> InfeasibleError:
    return InfeasibleError(
        f"No value of this link will do, since the other marginals break {side} >= 0: the left side is "
        f"{value.evalf(6)}. Change one of those.",
        sympy.Ge(side, 0, evaluate=False),
    )
