"""Every correlation at which a price is met. A mezzanine tranche's price rises and then falls, so there may be two."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

HIGHEST = 0.99
MOST_ROOTS = 4
"""More than this are the rounding errors of a flat price."""
_GRID = (0, 0.02, 0.06, 0.12, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85, 0.95, HIGHEST)
_NOISE = 1e-11


def roots(gap: Callable[[float], float]) -> list[float]:
    """Return the zeros of a smooth function of the correlation, which is scaled to be of order 1."""
    from scipy.optimize import brentq, minimize_scalar

    values = {float(x): gap(x) for x in _GRID}
    sizes = np.array([np.inf, *map(abs, values.values()), np.inf])
    for k, x in enumerate(_GRID):  # two zeros may hide where the grid comes nearest to 0
        ends, side = (_GRID[max(k - 1, 0)], _GRID[min(k + 1, len(_GRID) - 1)]), np.sign(values[x])
        is_nearest = sizes[k + 1] < min(sizes[k], sizes[k + 2])
        if is_nearest and all(side * values[end] > 0 for end in ends):
            turn = minimize_scalar(lambda x, side=side: side * gap(x), bounds=ends, options={"xatol": 1e-6})
            values[float(turn.x)] = side * turn.fun
    points = [(x, value if abs(value) > _NOISE else 0) for x, value in sorted(values.items())]
    crossings = [brentq(gap, a, b, xtol=1e-12) for (a, low), (b, high) in pairwise(points) if low * high < 0]
    return sorted([*crossings, *(x for x, value in points if value == 0)])
