"""The arguments of `fit` and `losses`, in each form that users give them, made exact and checked."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Number, between, rational
from toricrisk.arithmetic.inputs import ExactValue, simplest
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, ToricRiskError, listed, shown
from toricrisk.portfolio import Portfolio
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.marginals import Marginals

_GRAPH_KINDS = {
    "joint": (0, "a joint probability"),
    "default_correlation": (-1, "a default correlation"),
    "asset_correlation": (-1, "an asset correlation"),
}

Amounts = tuple[list[ExactValue], list[ExactValue]]
"""The exposure and the LGD of each firm, or of one firm of each sector."""

# Matrices computed in float64 are symmetric, and 1 on the diagonal, only to rounding.
_ROUNDING = 1e-13


def checked(value: Number, name: Callable[[], str], low: int | None, high: int | None) -> ExactValue:
    """Make a value exact. Its name is built only for a message, since there may be 100,000 of them."""
    if not isinstance(value, sympy.Basic):
        try:
            number = rational(value, "")
            top, bottom = number.numerator, number.denominator
            if (low is None or low * bottom <= top) and (high is None or top <= high * bottom):
                return number
        except ToricRiskError:
            pass
    return simplest(between(value, name(), low, high))


def is_sequence(given: Any) -> bool:
    """Say whether an argument holds several values in an order."""
    return is_array(given) and not isinstance(given, set | frozenset)


def _items(given: Any) -> Any:
    """A Series' own `items` widens a float32 0.1 to 0.10000000149."""
    return zip(given.index, given.to_numpy(), strict=True) if hasattr(given, "to_numpy") else given.items()


def by_name(
    given: Any,
    names: Sequence[Hashable],
    what: str,
    high: int | None,
    kind: str = "firm",
    low: int | None = 0,
) -> list[ExactValue]:
    """Return a value for each name, from a mapping, a sequence in their order, or one value for all."""
    if hasattr(given, "columns") or isinstance(given, set | frozenset):
        raise InputError(
            f"{what} is a {type(given).__name__}. Give a mapping, a Series, a list or one value."
        )
    if hasattr(given, "items"):
        mapping, known = dict(_items(given)), set(names)
        if len(mapping) != len(given):
            raise InputError(f"{what} names a {kind} twice. Keep one value for each.")
        if unknown := [name for name in mapping if name not in known]:
            raise InputError(f"{what} names {listed(unknown)}, not among the {kind}s: {listed(names)}.")
        values = [mapping.get(name) for name in names]
    elif is_array(given):
        values = list(given)
        if len(values) != len(names):
            raise InputError(
                f"{what} has {len(values)} values for {len(names)} {kind}s. Give a mapping or a list with one each."
            )
    else:
        return [checked(given, lambda: what, low, high)] * len(names)
    if missing := [name for name, value in zip(names, values, strict=True) if value is None]:
        raise InputError(f"{what} is missing for {kind} {listed(missing)}. Give a value for every {kind}.")
    return [
        checked(value, lambda: f"{what} of {kind} {shown(name)}", low, high)  # noqa: B023
        for name, value in zip(names, values, strict=True)
    ]


def firm_values(
    graph: FirmGraph,
    given: Any,
    what: str,
    high: int | None,
    default: Number = None,
    *,
    low: int | None = 0,
    attribute: str = "",
) -> list[ExactValue]:
    """Return an argument's value for each firm, or else the node `attribute`, by default of that name."""
    if given is None:
        attribute = attribute or what
        given = [data.get(attribute) for data in graph.firm_data]
        if all(value is None for value in given):
            if default is None:
                raise InputError(
                    f"No {what} was given. Pass {what}=, or set the nodes' '{attribute}' attribute."
                )
            given = default
    return by_name(given, graph.firms, what, high, low=low)


def firm_amounts(graph: FirmGraph, exposure: Any, lgd: Any) -> Amounts:
    """Read the arguments of `losses`, or else the nodes' attributes."""
    if not isinstance(exposure, Portfolio):
        return firm_values(graph, exposure, "exposure", None), firm_values(graph, lgd, "lgd", 1, 1)
    if lgd is not None:
        raise InputError("The portfolio has its own LGDs. Leave out lgd.")
    book = exposure.in_order(graph.firms)
    return list(book.exposure), list(book.lgd)


def sector_amounts(names: Sequence[Hashable], exposure: Any, lgd: Any) -> Amounts:
    if exposure is None:
        raise InputError(
            "No exposure was given. Pass that of one firm of each sector, as a mapping or one value."
        )
    return (
        by_name(exposure, names, "exposure", None, "sector"),
        by_name(1 if lgd is None else lgd, names, "lgd", 1, "sector"),
    )


def is_blank(value: Any) -> bool:
    """Say whether a matrix cell holds nothing."""
    if isinstance(value, str):
        return not value.strip()
    return (
        value is None
        or type(value).__name__ == "NAType"
        or (isinstance(value, float | np.floating) and value != value)
    )


def by_pair(
    given: Any, positions: Mapping[Hashable, int], what: str, kind: str = "firm"
) -> dict[tuple[int, int], Any]:
    """Return the values of a mapping of pairs, a list of triples or a labelled matrix, by sorted positions."""
    is_matrix, given = hasattr(given, "columns"), list(given) if isinstance(given, Iterator) else given
    if is_matrix:
        columns = [given.iloc[:, number].to_numpy() for number in range(given.shape[1])]
        entries: Any = [
            ((row, label), value)
            for label, column in zip(given.columns, columns, strict=True)
            for row, value in zip(given.index, column, strict=True)
            if not is_blank(value)
        ]
    elif hasattr(given, "items"):
        entries = _items(given)
    elif isinstance(given, np.ndarray) or not all(
        isinstance(item, tuple) and len(item) == 3 for item in given
    ):
        raise InputError(
            f"{what} needs labels: give a mapping from pairs, a list of (u, v, value) tuples, "
            f"or a DataFrame with the {kind}s as its index and columns."
        )
    else:
        entries = [((u, v), value) for u, v, value in given]
    values: dict[tuple[int, int], Any] = {}
    seen: set[tuple[int, int]] = set()
    for pair, value in entries:
        if not isinstance(pair, tuple | frozenset) or len(pair) != 2:
            raise InputError(f"{what} has the key {shown(pair)}, which is not a pair of {kind}s.")
        u, v = pair
        if u not in positions or v not in positions:
            unknown = v if u in positions else u
            raise InputError(f"{what} names {shown(unknown)}, not among the {kind}s: {listed(positions)}.")
        i, j = positions[u], positions[v]
        key = (i, j) if i <= j else (j, i)
        if key in values:
            name = f"{what} of {shown(u)} - {shown(v)}"
            if not is_matrix or (i, j) in seen:
                raise InputError(f"{name} is given twice. Keep one.")
            if not agree(values[key], value, name):
                raise InputError(
                    f"{name} is {value} on one side of the matrix and {values[key]} on the other."
                )
        if key not in values or i < j:
            values[key] = value
        seen.add((i, j))
    return values


def agree(first: Number, second: Number, name: str) -> bool:
    """Say whether two cells of a matrix are equal, to rounding where one is a float."""
    a, b = (checked(value, lambda: name, None, None) for value in (first, second))
    is_rounded = any(isinstance(value, float | np.floating) for value in (first, second))
    if is_rounded and isinstance(a, Fraction) and isinstance(b, Fraction):
        return bool(abs(a - b) <= _ROUNDING * abs(a))
    return bool(a == b)


def graph_marginals(
    graph: FirmGraph, pd: Any, joint: Any, default_correlation: Any, asset_correlation: Any = None
) -> Marginals:
    """Gather the arguments of `ToricModel.fit`; what is not given comes from the graph's attributes."""
    probabilities = firm_values(graph, pd, "pd", 1)
    arguments = dict(zip(_GRAPH_KINDS, (joint, default_correlation, asset_correlation), strict=True))
    if all(given is None for given in arguments.values()):
        columns = [[data.get(what) for data in graph.link_data] for what in arguments]
    else:
        columns = [_link_column(graph, given, what, probabilities) for what, given in arguments.items()]
    values: list[ExactValue] = []
    kinds: list[str] = []
    last: Any = None
    for link, own in enumerate(zip(*columns, strict=True)):
        found = [(what, value) for what, value in zip(arguments, own, strict=True) if value is not None]
        if len(found) != 1:
            words = [
                _GRAPH_KINDS[what][1] for what, _ in found or [("joint", None), ("default_correlation", None)]
            ]
            problem = f"both {words[0]} and {words[1]}" if found else f"neither {words[0]} nor {words[1]}"
            raise InputError(
                f"The link {graph.link_name(link)} has {problem}. "
                "Give it one of joint=, default_correlation= and asset_correlation=, or remove the link."
            )
        what, value = found[0]
        if value is last and what == kinds[-1]:  # one value for all links is checked once
            values.append(values[-1])
        else:
            low = _GRAPH_KINDS[what][0]
            values.append(checked(value, lambda: f"{what} of {graph.link_name(link)}", low, 1))  # noqa: B023
        last = value
        kinds.append(what)
    for link, what in enumerate(kinds):
        if what == "asset_correlation":
            from toricrisk.toric.asset_links import merton_joint

            values[link] = merton_joint(*(probabilities[end] for end in graph.links[link]), values[link])
    by_correlation = [what == "default_correlation" for what in kinds]
    return Marginals(graph.firms, graph.links, probabilities, values, by_correlation)


def _link_column(graph: FirmGraph, given: Any, what: str, pd: Sequence[ExactValue]) -> list[Any]:
    if given is None:
        return [None] * len(graph.links)
    if not is_array(given):
        return [checked(given, lambda: what, _GRAPH_KINDS[what][0], 1)] * len(graph.links)
    values, is_matrix = by_pair(given, graph.positions, what), hasattr(given, "columns")
    links = set(graph.links)
    for (i, j), value in values.items():
        if (i, j) in links:
            continue
        u, v = shown(graph.firms[i]), shown(graph.firms[j])
        if i != j:
            way_out = "leave that cell blank" if is_matrix else "drop the value"
            raise InputError(
                f"{what} has a value for {u} - {v}, which is not a link. Add the link, or {way_out}."
            )
        if not is_matrix:
            raise InputError(f"{what} links firm {u} to itself. Drop that value.")
        check_diagonal(value, what, pd[i], f"The diagonal of {what} at {u}")
    return [values.get(link) for link in graph.links]


def check_diagonal(value: Number, what: str, pd: ExactValue | None, name: str) -> None:
    """Refuse a diagonal which shows that a matrix holds something else than it is said to."""
    expected = pd if what == "joint" else 1
    if expected is not None and not agree(value, expected, name):
        meaning = "the firm's PD" if what == "joint" else "1"
        raise InputError(f"{name} is {value}, but in a matrix of {what} values it is blank or {meaning}.")
