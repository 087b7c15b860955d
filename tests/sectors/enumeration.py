"""All states of a few obligors under several factors, by SciPy's rules over independent normals."""

import itertools
import math

import numpy as np
from scipy import special, stats


def loading_states(pds, loadings, dof=math.inf, given=(), nodes=40):
    """`given` pairs a row of coefficients on the independent normals with the level of that sum."""
    loadings, shift = np.array(loadings, dtype=float), 0
    residuals = np.sqrt(1 - np.sum(loadings**2, axis=1))
    if given:
        rows, levels = map(np.array, zip(*given, strict=True))
        shift = loadings @ np.linalg.pinv(rows) @ stats.norm.isf(levels)
        loadings = loadings @ np.linalg.svd(rows)[2][len(rows) :].T
    rules, cuts = [special.roots_hermitenorm(nodes)] * loadings.shape[1], stats.norm.ppf(pds)
    shocks = np.ones(1), np.ones(1)
    if dof < math.inf:
        points, weights = special.roots_legendre(60)
        shocks = 2.5 * (points + 1), weights * stats.chi(dof, scale=dof**-0.5).pdf(2.5 * (points + 1))
        cuts = stats.t.ppf(pds, dof)
    points, weights = (
        np.array(list(itertools.product(*sides))) for sides in zip(shocks, *rules, strict=True)
    )
    chances = special.ndtr((cuts * points[:, :1] - shift - points[:, 1:] @ loadings.T) / residuals)
    weights = weights.prod(1) / weights.prod(1).sum()
    states = np.array(list(itertools.product((0, 1), repeat=len(pds))))
    return states, np.array([weights @ np.where(state, chances, 1 - chances).prod(1) for state in states])


def sector_states(pds, sectors, asset_correlation, sector_correlation, dof=math.inf, levels=None, nodes=40):
    """`sector_correlation` is a number, or a matrix in the sorted order of the sectors."""
    names, homes = np.unique(sectors, return_inverse=True)
    matrix = np.where(np.eye(len(names)) == 1, 1, sector_correlation)
    root = np.linalg.cholesky(matrix)
    given = [(root[list(names).index(name)], level) for name, level in (levels or {}).items()]
    return loading_states(
        pds, np.sqrt(np.reshape(asset_correlation, (-1, 1))) * root[homes], dof, given, nodes
    )
