"""Fields and couplings as a user states them, for defaults of 0 and 1 or for spins of -1 and +1."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.inputs import ExactValue, simplest
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, shown
from toricrisk.toric.arguments import by_pair, checked, firm_values
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.marginals import Members


def check_spins(spins: object) -> bool:
    if not isinstance(spins, bool | np.bool_):
        raise InputError(f"spins is {shown(spins)}; give True for states of -1 and +1, or False for 0 and 1.")
    return bool(spins)


class Stated(Members):
    """The parameters of a law.

    Attributes
    ----------
    eta : the fields and then the couplings, for defaults of 0 and 1.
    offset : what the stated exponent is when nobody defaults, which for spins is not 0.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        links: Sequence[tuple[int, int]],
        fields: Sequence[ExactValue],
        couplings: Sequence[ExactValue],
        spins: bool,
        sizes: Sequence[int | sympy.Expr] | None = None,
    ) -> None:
        super().__init__(names, links)
        self.eta, self.offset = [*fields, *couplings], Fraction(0)
        if check_spins(spins):
            sizes = sizes or [1] * len(names)
            self.eta = [*(2 * field for field in fields), *(4 * coupling for coupling in couplings)]
            terms = [-size * field for size, field in zip(sizes, fields, strict=True)]
            for (u, v), coupling in zip(links, couplings, strict=True):
                for own, other in {(u, v), (v, u)}:
                    self.eta[own] -= 2 * coupling * (sizes[other] - int(u == v))
                terms.append(coupling * sizes[u] * (sizes[v] - int(u == v)) / (1 + (u == v)))
            self.eta, self.offset = [simplest(x) for x in self.eta], sympy.Add(*map(EXACT.number, terms))

    def inputs(self) -> list[ExactValue]:
        return self.eta

    def _idle_links(self) -> set[int]:
        return {link for link, coupling in enumerate(self.eta[len(self.names) :]) if coupling == 0}

    @cached_property
    def theta(self) -> list[sympy.Expr]:
        """exp(eta)."""
        return [sympy.exp(EXACT.number(value)) for value in self.eta]


def graph_parameters(graph: FirmGraph, fields: Any, couplings: Any, spins: bool) -> Stated:
    """Gather the arguments of `ToricModel.law`; what is not given comes from the graph's attributes."""
    own = firm_values(graph, fields, "fields", None, low=None, attribute="field")
    if couplings is not None and not is_array(couplings):
        same = checked(couplings, lambda: "couplings", None, None)
        return Stated(graph.firms, graph.links, own, [same] * len(graph.links), spins)
    if couplings is None:
        column = [data.get("coupling") for data in graph.link_data]
    else:
        given = by_pair(couplings, graph.positions, "couplings")
        for pair in given.keys() - set(graph.links):
            name = " - ".join(shown(graph.firms[end]) for end in pair)
            if checked(given[pair], lambda: f"couplings of {name}", None, None) != 0:  # noqa: B023
                raise InputError(
                    f"couplings has a value for {name}, which is not a link. Add the link, or give 0."
                )
        column = [given.get(link) for link in graph.links]
    values = []
    for link, value in enumerate(column):
        if value is None:
            raise InputError(
                f"The link {graph.link_name(link)} has no coupling. Give one in couplings=, or as the edge's "
                "attribute 'coupling'; it may be 0."
            )
        values.append(checked(value, lambda: f"couplings of {graph.link_name(link)}", None, None))  # noqa: B023
    return Stated(graph.firms, graph.links, own, values, spins)
