"""The likelihood of a logit with a normal intercept for each firm, by adaptive Gauss-Hermite quadrature.

A firm's intercept is written as sigma z with a standard normal z. The likelihood is then smooth and even in
sigma, so a variance of 0 is an ordinary point of it. Parameters are the coefficients, then sigma.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from toricrisk.errors import InputError, PrecisionError
from toricrisk.estimation.random_effect import RandomEffect, logit

NODES = (15, 31, 63, 127, 255, 511, 1023)
LARGEST_SIGMA = 15
_SEPARATED_SIGMA = 10
_BLOCK_NUMBERS = 2**18
_MOST_STEPS = 200

Expansion = tuple[float, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by firm. `firm` counts from 0, and `outcome` is 0 or 1."""

    design: np.ndarray
    outcome: np.ndarray
    firm: np.ndarray

    @cached_property
    def _effect(self) -> RandomEffect:
        return RandomEffect(logit, self.outcome, 1 - self.outcome, self.firm)

    def modes(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._effect.modes(self.design @ parameters[:-1], parameters[-1])

    def expand(self, parameters: np.ndarray, nodes: int) -> Expansion:
        """Return the log-likelihood, its gradient and its Hessian, from blocks of firms."""
        nodes = nodes if parameters[-1] else 3  # without intercepts, three nodes are exact
        starts = self._effect.starts
        firsts = starts[np.unique(starts // max(_BLOCK_NUMBERS // nodes, 1), return_index=True)[1]]
        parts = [
            Panel(self.design[a:b], self.outcome[a:b], self.firm[a:b] - self.firm[a])._expand(
                parameters, nodes
            )
            for a, b in zip(firsts, [*firsts[1:], len(self.firm)], strict=True)
        ]
        values, gradients, hessians = zip(*parts, strict=True)
        return sum(values), np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def _expand(self, parameters: np.ndarray, nodes: int) -> Expansion:
        """The derivatives are moments of the score given the data (the identities of Fisher and Louis)."""
        points, weights = _rule(nodes)
        mode, width = self.modes(parameters)
        z, by_firm = mode + width * points, self._effect.total
        rows_logs, surprise, bends = self._effect.terms(self.design @ parameters[:-1], parameters[-1], z)
        terms = by_firm(rows_logs) + np.log(weights) + (points**2 - z**2) / 2 + np.log(width)
        logs = logsumexp(terms, axis=1, keepdims=True)
        posterior, rows_z = np.exp(terms - logs), z[self.firm]
        information = -bends * posterior[self.firm]
        scores = np.stack([*(by_firm(surprise * x[:, None]) for x in self.design.T), by_firm(surprise) * z])
        means = (scores * posterior).sum(axis=2)
        spread = ((scores - means[:, :, None]) * np.sqrt(posterior)).reshape(len(scores), -1)
        hessian, cross = spread @ spread.T, self.design.T @ (information * rows_z).sum(axis=1)
        hessian[:-1, :-1] -= self.design.T @ (self.design * information.sum(axis=1)[:, None])
        hessian[:-1, -1] -= cross
        hessian[-1, :-1] -= cross
        hessian[-1, -1] -= np.sum(information * rows_z**2)
        return float(logs.sum()), means.sum(axis=1), hessian

    def maximize(self, start: np.ndarray, *, hold_sigma: bool = False) -> tuple[np.ndarray, Expansion]:
        """Climb from `start` by Newton's method, doubling the nodes until more of them change nothing."""
        free, parameters = len(start) - hold_sigma, start
        least = min(16 * start[-1] ** 1.5, NODES[-2])  # fewer would only waste steps on a wide intercept
        for nodes, finer in pairwise(nodes for nodes in NODES if nodes == NODES[-1] or 2 * nodes >= least):
            parameters, (value, _, _) = self._climb(parameters, free, nodes)
            expansion = self.expand(parameters, finer)
            step, gain, is_peak = _newton(expansion, free)
            if is_peak and gain < 1e-12 and abs(expansion[0] - value) < 1e-7 + 1e-10 * abs(value):
                return parameters + step, expansion
        if abs(parameters[-1]) >= _SEPARATED_SIGMA:
            raise InputError(
                f"The variance of the intercepts grows past {_SEPARATED_SIGMA**2}: the firms "
                "separate the responses almost perfectly. Use a panel in which more of them change."
            )
        raise PrecisionError(
            f"The likelihood did not settle on {NODES[-1]} nodes, at variance {parameters[-1] ** 2:.3g}. "
            "The responses are close to perfect separation; use fewer covariates or more data."
        )

    def _climb(self, parameters: np.ndarray, free: int, nodes: int) -> tuple[np.ndarray, Expansion]:
        expansion = self.expand(parameters, nodes)
        for _ in range(_MOST_STEPS):
            step, gain, _ = _newton(expansion, free)
            if gain < 1e-14:
                break
            step[-1] = np.clip(parameters[-1] + step[-1], -LARGEST_SIGMA, LARGEST_SIGMA) - parameters[-1]
            for size in (1, 1 / 4, 1 / 16, 1 / 64):
                trial = self.expand(parameters + size * step, nodes)
                # At the very top, the rise is below the rounding of the likelihood.
                if trial[0] > expansion[0] or (gain < 1e-7 and _newton(trial, free)[1] < gain / 2):
                    break
            else:
                break
            parameters, expansion = parameters + size * step, trial
            if free == len(parameters) and abs(parameters[-1]) >= LARGEST_SIGMA:
                break
        return parameters, expansion


@cache
def _rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes and weights for the normal law, without those too far out to count."""
    points, weights = roots_hermitenorm(nodes)
    return points[weights > 1e-200], weights[weights > 1e-200] / weights.sum()


def _newton(expansion: Expansion, free: int) -> tuple[np.ndarray, float, bool]:
    """Return an uphill step, its squared length in standard errors, and whether the surface curves down."""
    gradient, step = expansion[1][:free], np.zeros(len(expansion[1]))
    curvatures, axes = np.linalg.eigh(-expansion[2][:free, :free])
    step[:free] = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), 1e-10))
    return step / max(np.abs(step).max() / 2, 1), float(gradient @ step[:free]), bool(curvatures[0] > -1e-8)


def separating_direction(design: np.ndarray, outcome: np.ndarray) -> np.ndarray | None:
    """Return few coefficients whose index is never below 0 at a 1 nor above 0 at a 0, if there are any."""
    from scipy.optimize import linprog

    signed = design * (2 * outcome[:, None] - 1)
    costs = np.ones(design.shape[1])
    costs[0] = 1e-6
    rows = np.arange(0, len(signed), max(len(signed) // 1000, 1))
    while True:  # constraints are added as they are broken, which keeps a long panel's programme small
        bounds = np.vstack([-signed[rows], -signed.sum(axis=0)])
        limits = np.append(np.zeros(len(rows)), -len(signed))
        result = linprog(np.tile(costs, 2), A_ub=np.hstack([bounds, -bounds]), b_ub=limits)
        if result.status != 0:
            return None
        direction = np.subtract(*result.x.reshape(2, -1))
        margins = signed @ direction
        broken = np.setdiff1d(np.flatnonzero(margins < -1e-9), rows)
        if not len(broken):
            return direction
        rows = np.append(rows, broken[np.argsort(margins[broken])[:1000]])
