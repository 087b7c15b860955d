"""`LikeFirms`: a path, a ring or a star whose number of firms is a symbol."""

import sympy
from sympy import S, exp

from toricrisk.arithmetic import Number, Precision, between, choice, exact, probability, resolve_precision
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.inputs import simplest
from toricrisk.distribution.formula import whole_or_symbol
from toricrisk.errors import InputError
from toricrisk.immutable import Immutable
from toricrisk.toric.calibration.reasons import check_pairs
from toricrisk.toric.formulas import Formulas
from toricrisk.toric.graph_formulas import (
    FEWEST,
    MatchedPath,
    MatchedStar,
    PathFormulas,
    RingFormulas,
    StarFormulas,
)
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.stated import check_spins


def _require_exact(precision: Precision | None) -> None:
    if precision is not None and resolve_precision(precision) != "exact":
        raise InputError(
            "LikeFirms gives only formulas. Call evalf(digits) on one, or give the graph itself to ToricModel."
        )


class LikeFirms(Immutable):
    """The toric model of n like firms, in formulas. For numbers, use `ToricModel` on the graph itself.

    Parameters
    ----------
    shape : "path", "ring" or "star"
        Firms are numbered from 0, as in networkx. The centre of a star is firm 0, and counts.
    size : symbol or int
        The number of firms; a ring has at least 3.

    Examples
    --------
    >>> import sympy
    >>> n, p, r = sympy.symbols("n p r")
    >>> LikeFirms("star", n).fit(pd=p, default_correlation=r).defaults().var()
    p*(1 - p)*(n + r**2*(n - 2)*(n - 1) + r*(2*n - 2))
    """

    def __init__(self, shape: str, size: Number) -> None:
        self.shape = choice(shape, "shape", FEWEST)
        self.size = whole_or_symbol(size, "size", FEWEST[shape])

    def __repr__(self) -> str:
        return f"LikeFirms({self.shape!r}, {self.size})"

    def law(
        self, fields: Number, couplings: Number, *, spins: bool = False, precision: Precision | None = None
    ) -> Formulas:
        """Return the law with one field for all firms and one coupling for all links, as `ToricModel.law` does."""
        _require_exact(precision)
        n, h, J = self.size, exact(fields, "fields"), exact(couplings, "couplings")
        if check_spins(spins):
            # For defaults of 0 and 1, each of a firm's links takes 2 J from its field.
            field, b, link, scale = (
                exp(2 * h),
                exp(4 * J),
                -2 * J,
                exp(J * (n if self.shape == "ring" else n - 1) - h * n),
            )
        else:
            field, b, link, scale = exp(h), exp(J), S.Zero, S.One
        if self.shape == "star":
            a = field * exp(link)
            return StarFormulas(n, (S.One, field * exp((n - 1) * link)), ((S.One, a), (S.One, a * b)), scale)
        a = field * exp(2 * link)
        return (
            RingFormulas(n, a, b, scale) if self.shape == "ring" else PathFormulas(n, a, b, exp(-link), scale)
        )

    def fit(
        self,
        pd: Number,
        joint: Number = None,
        *,
        default_correlation: Number = None,
        precision: Precision | None = None,
    ) -> Formulas:
        """Return the law of a path or a star with one PD, and one joint PD or default correlation on every link."""
        _require_exact(precision)
        if self.shape == "ring":
            raise InputError(
                "A ring's parameters solve an equation whose degree grows with its size, so no formula in the size "
                "takes marginals. Use law(fields, couplings), or ToricModel(nx.cycle_graph(n)).fit for one size."
            )
        if (joint is None) == (default_correlation is None):
            raise InputError("Give one of joint= and default_correlation=.")
        p = probability(pd, "pd")
        if joint is None:
            value = r = between(default_correlation, "default_correlation", -1, 1)
            steps = (1 - p + p * r, p * (1 - r)), ((1 - p) * (1 - r), p + r * (1 - p))
        else:
            value = j = probability(joint, "joint")
            # At a PD of 0 or 1 these ratios are of states that never occur, so any chances will do.
            r = continued((j - p**2) / (p * (1 - p)), (p, 0), (1 - p, 0))
            starts, stays = continued((p - j) / (1 - p), (1 - p, 1)), continued(j / p, (p, 0))
            steps = (1 - starts, starts), (1 - stays, stays)
        if not sympy.Tuple(p, value).free_symbols:
            check_pairs(
                Marginals(
                    ["a firm", "the next"], [(0, 1)], [simplest(p)] * 2, [simplest(value)], [joint is None]
                )
            )
        if p in (0, 1):
            r, steps = S.Zero, ((1 - p, p), (1 - p, p))
        return (MatchedPath if self.shape == "path" else MatchedStar)(self.size, p, r, steps)
