"""The mean of a function of one standard normal variable, from a formula or from calls alone."""

from collections.abc import Callable

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.quadrature import normal_mean
from toricrisk.errors import PrecisionError

_REACH = 37.0  # the density underflows beyond it
_PANELS = 592
_TOLERANCE = 1e-12
_MOST_HALVINGS = 48
_MOST_PANELS = 20_000


def formula_mean(formula: sympy.Expr, y: sympy.Symbol) -> sympy.Expr:
    """Return E[formula] in closed form if it is a sum of exponentials of y, and else as an integral."""
    closed = []
    for term in sympy.Add.make_args(sympy.expand_mul(formula)):
        weight, varying = term.as_independent(y, as_Add=False)
        base, exponent = sympy.powsimp(varying).as_base_exp()
        slope = exponent.diff(y)
        if varying != 1 and (base is not sympy.E or slope.has(y)):
            return normal_mean(EXACT, lambda nodes, weights: weights[0] * formula.subs(y, nodes[0]), 1)
        closed.append(weight if varying == 1 else weight * sympy.exp(exponent.subs(y, 0) + slope**2 / 2))
    return sympy.Add(*closed)


def estimated_mean(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return E[function(Y)] by halving panels. Lobatto's nodes include the ends, so no jump hides beside one."""
    legendre = np.polynomial.Legendre.basis(8)
    nodes = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    weights = 1 / (72 * legendre(nodes) ** 2)

    def panels(starts: np.ndarray, width: float) -> np.ndarray:
        y = starts[:, np.newaxis] + width * (nodes + 1) / 2
        values = function(y.ravel()).reshape(y.shape) * np.exp(-y * y / 2) / np.sqrt(2 * np.pi)
        return width * values @ weights

    width = 2 * _REACH / _PANELS
    starts = np.arange(_PANELS) * width - _REACH
    coarse, total = panels(starts, width), 0.0
    size = np.abs(coarse).sum()
    for _ in range(_MOST_HALVINGS if np.abs(coarse[[0, -1]]).sum() <= _TOLERANCE * size else 0):
        width /= 2
        starts = np.stack([starts, starts + width])
        halves = panels(starts.ravel(), width).reshape(starts.shape)
        is_open = ~(np.abs(halves.sum(axis=0) - coarse) <= _TOLERANCE * size)
        total += halves[:, ~is_open].sum()
        starts, coarse = starts[:, is_open].ravel(), halves[:, is_open].ravel()
        if not len(starts):
            return float(total)
        if len(starts) > _MOST_PANELS:
            break
    raise PrecisionError(
        "The mean of f does not settle, and may be infinite. Check f for a pole, or for fast growth."
    )
