"""D. V. Bogdanov, "A computationally efficient binomial model of defaults distribution" (in Russian).

Theorem 1, Remark 1 and both examples, with the results that the paper leaves out. It gives no marginals
for Example 2, so those here are made up: Example 1's, and a fourth firm.
"""

from functools import cache
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
import sympy

import toricrisk as tr

OUT_OF_SCOPE = {
    "Figure 1": "A picture of f(0) to f(3), which are claims.",
    "Figure 2": "A picture of the complete graph on four firms.",
    "Equation (10)": "The general shape of T, with no values; its last row has t_12 where t_m2 is meant.",
}
CHANGES_A_RESULT = (
    "Theorem 1: (5) and (6) are sufficient",
    "Example 1, variance",
    "Example 2, the two further binomials and their logarithms",
)

_PD = {1: "0.1", 2: "0.2", 3: "0.3", 4: "0.25"}
_JOINT = {(1, 2): "0.05", (1, 3): "0.07", (2, 3): "0.12", (1, 4): "0.04", (2, 4): "0.08", (3, 4): "0.11"}


def claims() -> list[tr.Claim]:
    """Return the paper's claims, in its order."""
    return [*_model(), *_theorem(), *_remark(), *_triangle_formulas(), *_triangle_figures(), *_four_firms()]


@cache
def _complete(firms: int) -> Any:
    return tr.ToricModel(nx.complete_graph(range(1, firms + 1)))


@cache
def _fit(firms: int, precision: Any) -> Any:
    pd = {firm: value for firm, value in _PD.items() if firm <= firms}
    joint = {link: value for link, value in _JOINT.items() if max(link) <= firms}
    return _complete(firms).fit(pd, joint, precision=precision)


def _product(states: str) -> sympy.Expr:
    return sympy.Mul(*(sympy.Symbol(f"p_{state}") for state in states.split()))


def _vanishes(model: Any, binomial: sympy.Expr) -> bool:
    return bool(binomial.subs(model.parametrization()) == 0)


def _model() -> list[tr.Claim]:
    def matches_any(precision: Any) -> bool:
        try:
            _complete(3).fit(pd="0.5", default_correlation="-0.5", precision=precision)
        except tr.InfeasibleError:
            return False
        return True

    def equation_one(precision: Any) -> Any:
        fit = _fit(3, precision)
        return sympy.exp(sum(fit.fields.values()) + sum(fit.couplings.values())) * fit.probability("000")

    path = tr.ToricModel(nx.path_graph([1, 2, 3, 4]))
    return [
        tr.Claim("Equation (1): Example 1's parameters give p_111", "0.042123", equation_one),
        tr.Claim(
            "Text: any PDs and correlations can be matched",
            True,
            matches_any,
            correction=False,
            kind="error",
            rests_on="the statement that any PDs and any matrix of pairwise correlations can be represented",
            reason="Only those in the marginal polytope. Three firms with PD 1/2 cannot all have correlation "
            "-1/2, though that matrix is positive semi-definite and each pair alone is feasible.",
        ),
        tr.Claim(
            "Text: A_G has M + |E| + 1 rows and 2^M columns (a path of four)",
            True,
            lambda precision: path.design_matrix().shape == (4 + 3 + 1, 2**4),
        ),
        tr.Claim(
            "Equations (2) and (3): binomials with A_G C = A_G D vanish on the model",
            True,
            lambda precision: all(_vanishes(path, binomial.as_expr()) for binomial in path.markov_basis()),
        ),
    ]


def _theorem() -> list[tr.Claim]:
    triangle, path = _complete(3), tr.ToricModel(nx.path_graph([1, 2, 3]))
    unequal = _product("011 101 110") - _product("001 010 100 111")
    independence = _product("000 101") - _product("001 100")

    def meets_printed_conditions(binomial: sympy.Expr) -> bool:
        return all(failure.kind == "degree" for failure in triangle.check_binomial(binomial).failures)

    def forms_agree(precision: Any) -> bool:
        binomials = (_product("000 111") - a * b for a, b in combinations(triangle.symbols[1:-1], 2))
        return all(
            triangle.check_binomial(binomial) == triangle.check_binomial(binomial, form="differential")
            for binomial in binomials
        )

    return [
        tr.Claim(
            "Theorem 1: (5) and (6) are necessary on a complete graph",
            True,
            lambda precision: all(map(_complete(4).check_binomial, _complete(4).markov_basis())),
        ),
        tr.Claim(
            "Theorem 1: (5) and (6) are sufficient",
            True,
            lambda precision: not meets_printed_conditions(unequal) or _vanishes(triangle, unequal),
            correction=False,
            kind="error",
            rests_on="the sentence before Theorem 1, which calls its conditions necessary and sufficient",
            reason="Both monomials must also have the same degree, for the factor 1/Z. Equation (8) without "
            "p_000 meets (5) and (6), and does not vanish.",
        ),
        tr.Claim(
            "Theorem 1: (6) is needed for all pairs",
            True,
            lambda precision: not _vanishes(path, independence) or meets_printed_conditions(independence),
            correction=False,
            kind="remark",
            rests_on="(6) is asked of all pairs u < v",
            reason="That suits the paper's examples, which are complete graphs. On other graphs it holds only "
            "for links: on the path 1-2-3, p_000 p_101 - p_001 p_100 vanishes and breaks (6) for the pair"
            " 1, 3.",
        ),
        tr.Claim("Theorem 1: the differential conditions are (5) and (6)", True, forms_agree),
    ]


def _remark() -> list[tr.Claim]:
    def holds(firms: int) -> bool:
        return bool(_complete(firms).in_ideal(_complete(firms).even_odd_binomial()))

    def multilinear_binomials(precision: Any) -> int:
        """Try every way to deal the 16 variables into two monomials, with p_0000 in the first."""
        signs = 1 - 2 * ((np.arange(2**15)[:, None] >> np.arange(15, -1, -1)) & 1)
        matrix = np.array(_complete(4).design_matrix(), dtype=int)
        return int((~(signs @ matrix.T).any(axis=1)).sum())

    return [
        *tr.Claim.table(
            "Remark 1: the even-odd binomial holds",
            {f"M = {firms}": True for firms in range(3, 7)},
            lambda key, precision: holds(int(key[-1])),
        ),
        tr.Claim(
            "Remark 1: the even-odd binomial holds, M = 1 or 2",
            True,
            lambda precision: holds(1) or holds(2),
            correction=False,
            kind="remark",
            rests_on="Remark 1 sets no lower bound on M",
            reason="With one firm or one link the marginals alone fix the law, and no binomial holds.",
        ),
        tr.Claim(
            "Remark 1: multilinear binomials in all 16 variables of K4",
            1,
            multilinear_binomials,
            correction=5,
            kind="error",
            rests_on="Remark 1, which calls the even-odd rule necessary and sufficient",
            reason="It is not necessary: on K4 the parity of any three firms serves as well, which makes five "
            "such binomials.",
        ),
    ]


def _triangle_formulas() -> list[tr.Claim]:
    model = _complete(3)
    p, x = model.symbols, model.symbols["111"]
    P1, P2, P3, P12, P13, P23 = sympy.symbols("P_1 P_2 P_3 P_12 P_13 P_23")
    t1, t2, t3, t12, t13, t23 = sympy.symbols("theta_1 theta_2 theta_3 theta_12 theta_13 theta_23")
    rows = ["00001111", "00110011", "01010101", "00000011", "00000101", "00010001", "11111111"]
    monomials = sympy.Matrix(
        [1, t3, t2, t2 * t3 * t23, t1, t1 * t3 * t13, t1 * t2 * t12, t1 * t2 * t3 * t12 * t13 * t23]
    )
    cells = {
        "000": 1 - P1 - P2 - P3 + P12 + P13 + P23 - x,
        "001": P3 - P13 - P23 + x,
        "010": P2 - P12 - P23 + x,
        "100": P1 - P12 - P13 + x,
        "011": P23 - x,
        "101": P13 - x,
        "110": P12 - x,
    }
    top = cells["000"] * cells["011"] * cells["101"] * cells["110"]
    bottom = cells["001"] * cells["010"] * cells["100"]
    figures = [*(_PD[firm] for firm in model.firms), *(_JOINT[link] for link in model.links)]
    values = dict(zip((P1, P2, P3, P12, P13, P23), map(sympy.Rational, figures), strict=True))
    return [
        tr.Claim(
            "Example 1, matrix (7)",
            sympy.Matrix([[int(entry) for entry in row] for row in rows]),
            lambda precision: model.design_matrix(),
        ),
        tr.Claim(
            "Example 1, the parametrization",
            monomials,
            lambda precision: sympy.Matrix(list(model.parametrization().values())),
            correction=monomials / sympy.Symbol("Z"),
            kind="remark",
            rests_on="p_000 = 1 in the list of monomials",
            reason="The factor 1/Z of equation (2) is left out, as is usual for projective coordinates.",
        ),
        tr.Claim(
            "Example 1, a hypersurface: generators of the ideal",
            1,
            lambda precision: len(model.markov_basis()),
        ),
        tr.Claim(
            "Example 1, equation (8)",
            sympy.Eq(_product("000 011 101 110"), _product("001 010 100 111")),
            lambda precision: sympy.Eq(model.markov_basis()[0].as_expr(), 0),
        ),
        tr.Claim("Example 1, rank of A_G", 7, lambda precision: model.design_matrix().rank()),
        *tr.Claim.table(
            "Example 1, the linear system solved",
            cells,
            lambda state, precision: model.linear_solution()[p[state]],
        ),
        tr.Claim("Example 1, equation (9)", x * bottom - top, lambda precision: model.cubic()),
        tr.Claim("Example 1, degree of (9)", 3, lambda precision: model.cubic().degree()),
        tr.Claim("Example 1, Cardano's formula", None, lambda precision: model.cardano()),
        tr.Claim(
            "Example 1, Cardano's formula gives p_111",
            "0.042123",
            lambda precision: model.cardano().subs(values),
        ),
        tr.Claim("Example 1, facets of the polytope", None, lambda precision: len(model.facets())),
    ]


def _triangle_figures() -> list[tr.Claim]:
    def complex_root(precision: Any) -> sympy.Expr:
        digits = precision if isinstance(precision, int) else 30
        return max(_fit(3, "exact").minimal_polynomial("111").nroots(n=digits), key=sympy.im)

    def defaults(precision: Any) -> Any:
        return _fit(3, precision).defaults()

    states = {
        "111": "0.042123",
        "000": "0.597877",
        "001": "0.152123",
        "010": "0.072123",
        "100": "0.022123",
        "011": "0.077877",
        "101": "0.027877",
        "110": "0.00787703",
    }
    return [
        tr.Claim("Example 1, the cubic", None, lambda precision: _fit(3, "exact").minimal_polynomial("111")),
        tr.Claim("Example 1, complex roots, real part", "0.0644385", lambda n: sympy.re(complex_root(n))),
        tr.Claim(
            "Example 1, complex roots, imaginary part", "0.0472122", lambda n: sympy.im(complex_root(n))
        ),
        *tr.Claim.table(
            "Example 1, p", states, lambda state, precision: _fit(3, precision).probability(state)
        ),
        tr.Claim("Example 1, normalisation", 1, lambda precision: sum(_fit(3, "exact").probabilities())),
        *tr.Claim.table(
            "Example 1, f",
            {0: "0.597877", 1: "0.246369", 2: "0.113631", 3: "0.042123"},
            lambda count, precision: defaults(precision).pmf(count),
        ),
        tr.Claim(
            "Example 1, f(2) in the mean and the variance",
            "0.113611",
            lambda precision: defaults(precision).pmf(2),
            correction="0.113631",
            kind="misprint",
            rests_on="0.113611, where the lines above have 0.113631",
            reason="One digit differs. The mean is not affected.",
        ),
        tr.Claim("Example 1, mean", "0.6", lambda precision: defaults("exact").mean()),
        tr.Claim(
            "Example 1, variance",
            "1.53",
            lambda precision: defaults("exact").var(),
            correction="18/25",
            kind="error",
            rests_on="the variance 1.53",
            reason="The variance is 0.72. The printed terms add up to that, and the marginals alone give it "
            "exactly.",
        ),
        tr.Claim(
            "Example 1, dp_111 / dP_12",
            None,
            lambda precision: _fit(3, precision).derivatives("111").joint[1, 2],
        ),
    ]


def _four_firms() -> list[tr.Claim]:
    model = _complete(4)
    p = model.symbols
    even_odd = _product("0000 0011 0101 0110 1001 1010 1100 1111") - _product(
        "0001 0010 0100 0111 1000 1011 1101 1110"
    )
    further = {
        "first": (_product("0001 0010 0100 0111"), _product("0011 0101 0110")),
        "second": (_product("0001 0001 0010 0111 1011 1100"), _product("0011 0011 0101 1001 1110")),
    }

    def mended(key: str) -> tuple[sympy.Expr, sympy.Expr]:
        """Find the power of p_0000 that puts a printed binomial in the ideal."""
        first, second = further[key]
        return next((first, side) for k in range(4) if model.in_ideal(first - (side := second * p[0] ** k)))

    def logarithm(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
        return sympy.expand_log(sympy.log(first / second), force=True)

    def both_forms(pairs: Any) -> sympy.Matrix:
        return sympy.Matrix([[first - second, logarithm(first, second)] for first, second in pairs])

    def two_columns(precision: Any) -> bool:
        columns = [[logarithm(*mended(key)).coeff(sympy.log(symbol)) for symbol in p] for key in further]
        matrix = sympy.Matrix(columns).T
        return bool(
            (model.design_matrix() * matrix).is_zero_matrix and (matrix.rows, matrix.rank()) == (16, 2)
        )

    def broken_by_impostor(precision: Any) -> int:
        """This law has the uniform law's marginals, and meets the even-odd binomial."""
        law = {symbol: sympy.Rational(1 if (w >> 1).bit_count() % 2 else 3, 32) for w, symbol in enumerate(p)}
        return sum(binomial.as_expr().subs(law) != 0 for binomial in model.markov_basis())

    return [
        tr.Claim("Example 2, columns of A_G", 16, lambda precision: model.design_matrix().cols),
        tr.Claim("Example 2, rows of A_G", 11, lambda precision: model.design_matrix().rows),
        tr.Claim("Example 2, the even-odd binomial", even_odd, lambda n: model.even_odd_binomial().as_expr()),
        tr.Claim(
            "Example 2, a hypersurface: codimension",
            1,
            lambda precision: len(model.lattice_basis()),
            correction=5,
            kind="error",
            rests_on="the model of four firms is called a hypersurface, given by one equation",
            reason="That equation does not define the model: ten parameters in a simplex of dimension 15 need "
            "five. The paper goes on to add more.",
        ),
        tr.Claim(
            "Example 2, independent rows",
            10,
            lambda precision: model.design_matrix().rank(),
            correction=11,
            kind="misprint",
            rests_on="10 independent rows, of the 11 of A_G",
            reason="There are 11: the row of ones is independent of the other ten, and Example 1 counts it.",
        ),
        tr.Claim(
            "Example 2, the two further binomials and their logarithms",
            both_forms(further.values()),
            lambda precision: both_forms(map(mended, further)),
            correction=both_forms((first, p[0] * second) for first, second in further.values()),
            kind="error",
            rests_on="monomials of degrees 4 and 3, and 6 and 5, whose logarithms are printed likewise",
            reason="Each second monomial lacks a factor p_0000, so neither binomial vanishes on the model.",
        ),
        tr.Claim("Example 2, the mended binomials give T 16 rows and 2 columns", True, two_columns),
        tr.Claim("Example 2, the whole matrix T", None, lambda precision: model.lattice_matrix()),
        *tr.Claim.table(
            "Example 2, generators of the ideal",
            {"degree 4": None, "degree 6": None},
            lambda key, precision: model.markov_basis().counts_by_degree()[int(key[-1])],
        ),
        tr.Claim("Example 2, generators that a law on the hypersurface can break", None, broken_by_impostor),
        tr.Claim("Example 2, facets of the polytope", None, lambda precision: len(model.facets())),
        tr.Claim("Example 2, ML degree (counted numerically)", None, lambda precision: model.ml_degree()),
        tr.Claim(
            "Example 2 (made-up marginals), minimal polynomial of p_1111",
            None,
            lambda precision: _fit(4, "exact").minimal_polynomial("1111"),
        ),
        *tr.Claim.table(
            "Example 2 (made-up marginals), p",
            {f"{state:04b}": None for state in range(16)},
            lambda state, precision: _fit(4, precision).probability(state),
        ),
        tr.Claim(
            "Conclusion (made-up marginals), at least half of Example 2's firms default",
            None,
            lambda precision: _fit(4, precision).defaults().sf(1),
        ),
    ]
