"""Three linked firms: Bogdanov's cubic (9) for p_111, and its one admissible root in radicals."""

from collections.abc import Sequence

import sympy

from toricrisk.toric.algebra.equations import all_cells
from toricrisk.toric.firms import FirmGraph

_EVEN, _ODD = (0b000, 0b011, 0b101, 0b110), (0b001, 0b010, 0b100, 0b111)


def cubic(graph: FirmGraph, marginals: Sequence[sympy.Expr], x: sympy.Symbol) -> sympy.Poly:
    """Return (9) in x = p_111, with its denominator cleared. The quartic terms cancel, and leave it monic."""
    cells = all_cells(graph, marginals, [x])
    return sympy.Poly(sympy.Mul(*(cells[w] for w in _ODD)) - sympy.Mul(*(cells[w] for w in _EVEN)), x)


def cardano(graph: FirmGraph, marginals: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return p_111 for any feasible marginals, with real quantities throughout.

    The cubic rises through zero once while all eight cells are non-negative. So of three real roots, ours
    is the largest if it lies to the right of the point of inflection, and otherwise the smallest.
    """
    _, b, c, d = cubic(graph, marginals, sympy.Dummy()).all_coeffs()
    inflection = -b / 3
    p, q = c - b**2 / 3, 2 * b**3 / 27 - b * c / 3 + d  # of t^3 + p t + q, with t = x - inflection
    discriminant = q**2 / 4 + p**3 / 27

    def one_real(sign: int) -> sympy.Expr:
        cube_root = sympy.cbrt(sympy.sqrt(discriminant) - sign * q / 2)
        return inflection + sign * (cube_root - p / (3 * cube_root))

    def outer(sign: int) -> sympy.Expr:
        radius = sympy.sqrt(-p / 3)
        return inflection + 2 * sign * radius * sympy.cos(sympy.acos(-sign * q / (2 * radius**3)) / 3)

    cells = all_cells(graph, marginals, [inflection])
    is_too_small = sympy.Or(*(cells[w] < 0 for w in _ODD))
    is_to_the_right = is_too_small | sympy.And(q < 0, *(cells[w] > 0 for w in _EVEN))
    return sympy.Piecewise(
        (one_real(1), (discriminant > 0) & (q <= 0)),
        (one_real(-1), discriminant > 0),
        (inflection, p >= 0),
        (outer(1), is_to_the_right),
        (outer(-1), True),
    )
