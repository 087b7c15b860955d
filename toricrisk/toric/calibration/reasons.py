"""Why marginals are infeasible, in the user's own names."""

import decimal
import math
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from functools import partial

import networkx as nx
import numpy as np
import sympy

from toricrisk.arithmetic import Arithmetic, Scalar, evaluate, rational
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.errors import InfeasibleError, listed, shown
from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.marginals import Marginals

_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "#$%&_{} "}
    | {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "<": "{<}", ">": "{>}", "\n": r"\ "}
)
_TERMS_SHOWN = 40


def _approximately(value: ExactValue, digits: int = 6, rounding: str = decimal.ROUND_HALF_EVEN) -> str:
    if not isinstance(value, Fraction):
        value = rational(evaluate(lambda K: K.number(value), digits + 20), "value")
    context = decimal.Context(prec=digits, rounding=rounding, Emin=decimal.MIN_EMIN)
    rounded = context.divide(value.numerator, value.denominator).normalize(context)
    return f"{rounded:f}" if rounded.adjusted() >= 0 else f"{rounded:g}"


class Symbol(sympy.Symbol):
    """SymPy's symbol of that name, and equal to it, except that LaTeX shows the firms' names as text."""

    __slots__ = ()
    __hash__ = sympy.Symbol.__hash__

    def __eq__(self, other: object) -> bool:
        return type(other) in (Symbol, sympy.Symbol) and self._hashable_content() == other._hashable_content()  # type: ignore[attr-defined]

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Basic | None:
        return new if self == old else None

    def _latex(self, printer: object) -> str:
        return rf"{self.name[0]}(\mathrm{{{self.name[2:-1].translate(_LATEX)}}})"


def _probability_name(marginals: Marginals, feature: int) -> str:
    firms = len(marginals.names)
    members = [feature] if feature < firms else marginals.links[feature - firms]
    return f"P({', '.join(str(marginals.names[member]) for member in members)})"


def stated(marginals: Marginals, weights: dict[int, int], level: int) -> tuple[str, sympy.Rel]:
    return stated_in(partial(_probability_name, marginals), weights, level)


def stated_in(name_of: Callable[[int], str], weights: dict[int, int], level: int) -> tuple[str, sympy.Rel]:
    """Write sum of weights * marginals <= level with positive terms on both sides, as text and in SymPy."""
    divisor = math.gcd(level, *weights.values())
    texts, expressions = [], []
    for side in (1, -1):
        terms = [(side * w // divisor, name_of(k)) for k, w in weights.items() if side * w > 0]
        constant = max(-side * level // divisor, 0)
        words = [name if weight == 1 else f"{weight} {name}" for weight, name in terms[:_TERMS_SHOWN]]
        words += [f"... ({len(terms):,} terms)"] * (len(terms) > _TERMS_SHOWN)
        texts.append(" + ".join([str(constant)] * bool(constant) + words) or "0")
        expressions.append(sympy.Add(constant, *(weight * Symbol(name) for weight, name in terms)))
    return " <= ".join(texts), sympy.Le(*expressions, evaluate=False)


def _cycle(marginals: Marginals, features: Sequence[int]) -> list[Hashable] | None:
    firms = len(marginals.names)
    graph = nx.Graph(marginals.links[k - firms] for k in features if k >= firms)
    if len(graph) < 3 or any(degree != 2 for _, degree in graph.degree) or not nx.is_connected(graph):
        return None
    return [marginals.names[u] for u, _ in nx.find_cycle(graph, min(graph))]


def broken_inequality(
    marginals: Marginals, multiplicities: np.ndarray, inequality: Inequality, advice: str
) -> InfeasibleError:
    """Report an inequality that holds for every law and, as was checked exactly, not for these marginals."""
    weights = {
        int(k): int(inequality.normal[k]) * int(multiplicities[k]) for k in np.flatnonzero(inequality.normal)
    }
    text, relation = stated(marginals, weights, inequality.level)
    divisor = math.gcd(inequality.level, *weights.values())

    def excess(K: Arithmetic) -> Scalar:
        values = marginals.values(K)
        return (sum(weight * values[k] for k, weight in weights.items()) - inequality.level) / divisor

    amount = _approximately(rational(evaluate(excess, 8), "excess"))
    cycle = _cycle(marginals, list(weights))
    where = ""
    if cycle is not None:
        names = [shown(name) for name in cycle]
        names = (
            names
            if len(names) <= _TERMS_SHOWN
            else [*names[:30], f"... ({len(names):,} in all)", *names[-3:]]
        )
        where = f" Each pair is feasible alone, but not the cycle {' - '.join([*names, names[0]])}."
    return InfeasibleError(
        f"No law has these marginals.{where} Every law obeys {text}, where P(u, v) is the chance that both "
        f"default, but here the left side is larger by {amount}. {advice}",
        relation,
    )


def cell_inequality(marginals: Marginals, link: int, first: int, second: int) -> tuple[dict[int, int], int]:
    """Return the weights and level of "this cell of a link is not negative"."""
    u, v = marginals.links[link]
    slope_u, slope_v = 2 * first - 1, 2 * second - 1
    weights = {u: 0, v: 0, len(marginals.names) + link: -slope_u * slope_v}
    weights[u] -= slope_u * (1 - second)
    weights[v] -= slope_v * (1 - first)
    return {feature: weight for feature, weight in weights.items() if weight}, (1 - first) * (1 - second)


def rounded_range(low: ExactValue, high: ExactValue) -> str:
    """Write an interval with its ends rounded inwards, so that they can be typed back in."""
    for digits in (6, 12, 30):
        ends = (
            _approximately(low, digits, decimal.ROUND_CEILING),
            _approximately(high, digits, decimal.ROUND_FLOOR),
        )
        if decimal.Decimal(ends[0]) < decimal.Decimal(ends[1]):
            break
    return f"[{ends[0]}, {ends[1]}]"


def admissible(marginals: Marginals, link: int, low: ExactValue, high: ExactValue) -> str:
    """Say what range a link's value may take, in both its forms."""
    first, second = (marginals.pd[end] for end in marginals.links[link])
    ranges = {"joint probability": (low, high)}
    if marginals.spread(link) != 0:
        ranges["default correlation"] = tuple(
            (end - first * second) / marginals.spread(link) for end in (low, high)
        )  # type: ignore[assignment]
    texts = [f"a {name} in {rounded_range(*ends)}" for name, ends in ranges.items()]
    return ", that is ".join(texts[::-1] if marginals.by_correlation[link] else texts)


def given_value(marginals: Marginals, link: int) -> str:
    """Quote a link and its value."""
    u, v = (shown(marginals.names[end]) for end in marginals.links[link])
    kind = "default correlation" if marginals.by_correlation[link] else "joint default probability"
    return f"The {kind} of {u} - {v} is {_approximately(marginals.link_values[link], 30)}"


def check_pairs(marginals: Marginals) -> None:
    """Refuse a link whose value breaks the Frechet bounds, giving the range that it may take."""
    broken = np.argwhere(marginals.cell_signs < 0).tolist()
    if not broken:
        return
    link = broken[0][0]
    first, second = (marginals.pd[end] for end in marginals.links[link])
    text, relation = stated(marginals, *cell_inequality(marginals, *broken[0]))
    allowed = admissible(marginals, link, max(first + second - 1, Fraction(0)), min(first, second))
    others = [
        " - ".join(str(marginals.names[end]) for end in marginals.links[other])
        for other in dict.fromkeys(cell[0] for cell in broken)
        if other != link
    ]
    raise InfeasibleError(
        f"{given_value(marginals, link)}, which breaks {text}. With PDs of {_approximately(first, 12)} and "
        f"{_approximately(second, 12)} the pair admits {allowed}."
        + (f" Also out of range: {listed(others)}." if others else ""),
        relation,
    )
