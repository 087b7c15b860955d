"""An approximate inverse of Cov(T), exact on a forest and positive definite on any graph.

On a forest the inverse is the sum of the links' own inverses, less the firms' counted too often. Off
a spanning forest of the strongest links, only the part of that sum which cannot be negative is kept.
"""

from collections.abc import Sequence

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits
from toricrisk.toric.calibration.numerics import Solver, centres


def _strongest_forest(firms: int, u: np.ndarray, v: np.ndarray, strength: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    order = np.argsort(-strength)
    ends = u[order].astype(np.int32), v[order].astype(np.int32)  # csgraph took no others before SciPy 1.17
    ranked = coo_array((np.arange(1.0, len(u) + 1), ends), shape=(firms, firms))
    chosen = np.zeros(len(u), dtype=bool)
    chosen[order[minimum_spanning_tree(ranked.tocsr()).data.astype(int) - 1]] = True
    return chosen


def tree_preconditioner(
    K: Arithmetic, moments: np.ndarray, links: Sequence[tuple[int, int]], active: np.ndarray
) -> Solver:
    """Return the map from a change of the moments to the change of eta that about makes it."""
    firms, moments = len(moments) - len(links), centres(moments)
    free, used = active[active < firms], active[active >= firms]
    u, v = np.array(links, dtype=np.int64).reshape(-1, 2)[used - firms].T
    pd, both = moments[:firms], moments[used]
    cells = centres(np.array([1 - pd[u] - pd[v] + both, pd[v] - both, pd[u] - both, both]))
    variances = centres(pd * (1 - pd))
    if not (np.all(cells > 0) and np.all(variances[free] > 0)):
        raise NeedsMoreDigits
    # What a link's moment adds to those of its firms, and the precision of that remainder.
    precision = (1 / cells).sum(axis=0)
    along_u, along_v = (1 / cells[0] + 1 / cells[2]) / precision, (1 / cells[0] + 1 / cells[1]) / precision
    scale_u, scale_v = 1 / K.sqrt(variances[u]), 1 / K.sqrt(variances[v])
    rho = centres((cells[0] * cells[3] - cells[1] * cells[2]) * scale_u * scale_v)
    if not np.all(rho * rho < 1):
        raise NeedsMoreDigits
    own = rho * rho / (1 - rho * rho)
    in_forest = _strongest_forest(firms, u, v, own if K is FLOAT64 else own.astype(float))
    shared = np.where(in_forest, rho / (1 - rho * rho), np.where(rho > 0, own, -own))

    def precondition(change: np.ndarray) -> np.ndarray:
        result = K.zeros(len(change))
        result[free] = change[free] / variances[free]
        result[used] = remainder = precision * (change[used] - along_u * change[u] - along_v * change[v])
        z_u, z_v = change[u] * scale_u, change[v] * scale_v
        np.add.at(result, u, (own * z_u - shared * z_v) * scale_u - along_u * remainder)
        np.add.at(result, v, (own * z_v - shared * z_u) * scale_v - along_v * remainder)
        return result

    return precondition
