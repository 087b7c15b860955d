"""Every model of a book by brute force: all states of the obligors, with SciPy's rules for the factors."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, special, stats

POINTS = 512


def on_grid(loss):
    """A fixed loss, in units, shared between its two neighbours."""
    return np.maximum(1 - np.abs(np.arange(POINTS) - loss), 0)


def beta_on_grid(exposure, mean, std):
    size = mean * (1 - mean) / std**2 - 1
    density, law = stats.beta(mean * size, (1 - mean) * size, scale=exposure).pdf, np.zeros(POINTS)
    for k in range(math.ceil(exposure)):
        span = k, min(k + 1, exposure)
        law[k] += integrate.quad(lambda x, k=k: (k + 1 - x) * density(x), *span, epsabs=1e-14)[0]
        law[k + 1] += integrate.quad(lambda x, k=k: (x - k) * density(x), *span, epsabs=1e-14)[0]
    return law


def _normal_nodes(level=None):
    if level is not None:
        return np.array([stats.norm.isf(level)]), np.ones(1)
    nodes, weights = special.roots_hermitenorm(60)
    return nodes, weights / weights.sum()


def _all_pairs(*rules):
    nodes = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    return nodes.T[:, :, None], np.prod(list(itertools.product(*(w for _, w in rules))), axis=1)


def _bernoulli(chances, weights):
    states = np.array(list(itertools.product((0, 1), repeat=chances.shape[1])))
    return states, np.array([weights @ np.where(state, chances, 1 - chances).prod(1) for state in states])


def factor_states(pds, rho, dof=math.inf, level=None):
    shocks, cuts = (np.ones(1), np.ones(1)), stats.norm.ppf(pds)
    if dof < math.inf:
        nodes, weights = special.roots_legendre(80)
        nodes = 2.5 * (nodes + 1)
        shocks, cuts = (
            (nodes, 2.5 * weights * stats.chi(dof, scale=dof**-0.5).pdf(nodes)),
            stats.t.ppf(pds, dof),
        )
    (y, w), weights = _all_pairs(_normal_nodes(level), shocks)
    return _bernoulli(stats.norm.cdf((cuts * w - np.sqrt(rho) * y) / np.sqrt(1 - rho)), weights)


def poisson_states(pds, sectors, variances, levels=None):
    def rule(sector, variance):
        if sector in (levels or {}):
            return np.array([stats.gamma.ppf(levels[sector], 1 / variance, scale=variance)]), np.ones(1)
        nodes, weights = special.roots_genlaguerre(24, 1 / variance - 1)
        return nodes * variance, weights / weights.sum()

    factors, weights = _all_pairs(*(rule(*pair) for pair in variances.items()))
    rates = np.hstack([factors[list(variances).index(sector)] for sector in sectors]) * pds
    states = np.array([x for x in itertools.product(range(19), repeat=len(pds)) if sum(x) < 19])
    logs = states @ np.log(rates).T - rates.sum(1) - special.gammaln(states + 1).sum(1)[:, None]
    return states, np.exp(logs) @ weights


def joint_pd(p, q, kind, value):
    if kind == "default_correlation":
        return p * q + value * math.sqrt(p * (1 - p) * q * (1 - q))
    (a, b), (y, weights) = stats.norm.ppf([p, q]), _normal_nodes()
    root = math.sqrt(abs(value))
    return weights @ (
        special.ndtr((a - root * y) / math.sqrt(1 - root**2))
        * special.ndtr((b - np.sign(value) * root * y) / math.sqrt(1 - root**2))
    )


def toric_states(pds, sets, kind="default_correlation"):
    """`sets` lists pairs of obligors that share a coupling, each list with its correlation."""
    states = np.array(list(itertools.product((0, 1), repeat=len(pds))))
    features = np.column_stack(
        [states, *(sum(states[:, i] * states[:, j] for i, j in pairs) for pairs, _ in sets)]
    )
    targets = [*pds, *(sum(joint_pd(pds[i], pds[j], kind, value) for i, j in pairs) for pairs, value in sets)]
    eta = np.append(special.logit(pds), np.zeros(len(sets)))
    for _ in range(60):
        chances = special.softmax(features @ eta)
        step = np.linalg.solve(np.cov(features.T, aweights=chances, bias=True), targets - chances @ features)
        eta += step / max(1, 2 * np.abs(step).max())
    assert np.abs(step).max() < 1e-11
    return states, chances


@dataclass(frozen=True)
class Enumerated:
    states: np.ndarray
    chances: np.ndarray
    severities: np.ndarray
    unit: float

    def given(self, defaulted=(), survived=()):
        kept = (self.states[:, list(defaulted)] > 0).all(1) & (self.states[:, list(survived)] == 0).all(1)
        return replace(self, states=self.states[kept], chances=self.chances[kept] / self.chances[kept].sum())

    def chance(self, *defaulted):
        return self.chances @ (self.states[:, list(defaulted)] > 0).all(1)

    def correlation(self, i, j):
        covariances = np.cov(self.states[:, [i, j]].T, aweights=self.chances, bias=True)
        return covariances[0, 1] / np.sqrt(covariances[0, 0] * covariances[1, 1])

    def defaults(self):
        return np.bincount(self.states.sum(1), self.chances)

    def _transform(self, states):
        powers = np.fft.rfft(self.severities)[:, None] ** np.arange(self.states.max() + 1)[:, None]
        return math.prod(powers[i, counts] for i, counts in enumerate(states.T))

    def losses(self):
        return np.fft.irfft(self.chances @ self._transform(self.states))

    def parts(self):
        """E[X_i; L = x]: one of the obligor's defaults is weighted by its loss."""
        weighted, rows = np.fft.rfft(self.severities * np.arange(POINTS) * self.unit), []
        for i, one in enumerate(np.eye(self.states.shape[1], dtype=int)):
            others = self._transform(np.maximum(self.states - one, 0))
            rows.append(np.fft.irfft((self.chances * self.states[:, i]) @ others * weighted[i]))
        return np.array(rows)

    def _tail_weights(self, law, level):
        at = np.argmax(np.cumsum(law) >= level)
        weights = 1.0 * (np.arange(POINTS) > at)
        weights[at] = (law[: at + 1].sum() - level) / law[at]
        return at, weights / (1 - level)

    def shortfall(self, level):
        law = self.losses()
        return self._tail_weights(law, level)[1] @ (law * np.arange(POINTS)) * self.unit

    def contributions(self, level):
        law, parts, x = self.losses(), self.parts(), np.arange(POINTS) * self.unit
        (at, weights), gaps = self._tail_weights(law, level), x - law @ x
        return {
            "mean": parts.sum(1),
            "std": parts @ gaps / np.sqrt(law @ gaps**2),
            "value_at_risk": parts[:, at] / law[at],
            "expected_shortfall": parts @ weights,
        }
