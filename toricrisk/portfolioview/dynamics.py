"""Equations (49) to (51) along a stress path: the moments of the index, and scenarios of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import sympy
from scipy.special import expit

from toricrisk.arithmetic import EXACT, Arithmetic, cached
from toricrisk.errors import InputError, LimitError
from toricrisk.portfolioview.autoregression import Autoregression, overlap, responses, tidy
from toricrisk.portfolioview.covariance import conditioned, root
from toricrisk.portfolioview.economy import Paths
from toricrisk.portfolioview.names import floats

MAX_SYMBOLIC_HORIZON = 40
MAX_EXACT_HORIZON = 200


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Exact parameters. The shocks of a period are those of the sectors, then those of the factors.

    A factor's path in `stress` fixes its shocks for as long as it lasts, and every other shock of those
    periods follows its normal law given them.
    """

    intercepts: np.ndarray
    weights: np.ndarray
    factors: tuple[Autoregression, ...]
    covariance: np.ndarray
    stress: tuple[tuple[sympy.Expr, ...], ...]

    @property
    def parameters(self) -> list[sympy.Expr]:
        series = [
            (f.constant, *f.lags, *f.recent, *path) for f, path in zip(self.factors, self.stress, strict=True)
        ]
        return [*self.intercepts, *self.weights.flat, *self.covariance.flat, *(x for s in series for x in s)]

    def known(self, period: int) -> tuple[int, ...]:
        """Return the factors whose value is given in this period, counted from 0."""
        return tuple(i for i, path in enumerate(self.stress) if period < len(path))

    @cached_property
    def regimes(self) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
        """For each set of given factors, the gain on their shocks and the covariance that is left."""
        sets = {self.known(period) for period in {0, *map(len, self.stress)}}
        return {s: conditioned(self.covariance, [len(self.intercepts) + i for i in s]) for s in sets}

    def paths(self, sector: int, horizon: int) -> tuple[cached[np.ndarray], cached[np.ndarray]]:
        """Return the kernels of an index's mean and of its variance, in periods 1 to `horizon`."""
        means, variances = (
            partial(self._run, path, sector, horizon) for path in (self._means, self._variances)
        )
        return cached(means), cached(variances)

    def _run(self, path: Callable[..., np.ndarray], sector: int, horizon: int, K: Arithmetic) -> np.ndarray:
        K.escalate()  # these sums can cancel, and are short enough to do in balls
        rational_lags = all(a.is_Rational for factor in self.factors for a in factor.lags)
        limit = MAX_EXACT_HORIZON if rational_lags else MAX_SYMBOLIC_HORIZON
        if K is EXACT and horizon > limit:
            raise LimitError(
                f"horizon is {horizon}; exact values of this model stop at {limit} periods. Ask for "
                "digits, or give a symbol for the horizon, which gives a closed form."
            )
        values = path(K, sector, horizon)
        if K is not EXACT:  # only exact arithmetic can prove that a sum cancels to 0
            doubts = [
                t for t, x in enumerate(values[:MAX_SYMBOLIC_HORIZON]) if x.contains(0) and not x.is_zero()
            ]
            if doubts:
                values[doubts] = K.array(path(EXACT, sector, doubts[-1] + 1)[doubts])
        return values

    def _means(self, K: Arithmetic, sector: int, horizon: int) -> np.ndarray:
        sectors = len(self.intercepts)
        gains = {known: K.array(gain) for known, (gain, _) in self.regimes.items()}
        intercept, weights = K.number(self.intercepts[sector]), K.array(self.weights[sector])
        pasts = [[K.number(x) for x in reversed(factor.recent)] for factor in self.factors]
        index = K.zeros(horizon)
        for t in range(horizon):
            known, surprise = self.known(t), K.zeros(len(self.covariance))
            expected = [factor.expected(K, past) for factor, past in zip(self.factors, pasts, strict=True)]
            for i in known:
                surprise[sectors + i] = K.number(self.stress[i][t]) - expected[i]
            shock = gains[known] @ surprise if known else surprise
            for i, past in enumerate(pasts):
                past.append(
                    K.number(self.stress[i][t]) if i in known else tidy(expected[i] + shock[sectors + i])
                )
            index[t] = (
                intercept + sum(w * past[-1] for w, past in zip(weights, pasts, strict=True)) + shock[sector]
            )
        return index

    def _variances(self, K: Arithmetic, sector: int, horizon: int) -> np.ndarray:
        effects = K.zeros((horizon, len(self.covariance)))  # of each shock on the index, by the shock's age
        effects[0, sector] = K.number(1)
        for i, factor in enumerate(self.factors):
            psi = np.array(responses(K, factor.lags, horizon), dtype=object)
            effects[:, len(self.intercepts) + i] = psi * K.number(self.weights[sector, i])
        shares = {
            s: ((effects @ K.array(rest)) * effects).sum(axis=1) for s, (_, rest) in self.regimes.items()
        }
        free = max(map(len, self.stress), default=0)
        variances = np.concatenate([K.zeros(free), np.cumsum(shares[()])])[:horizon]
        for t in range(min(free, horizon)):
            variances[t:] += shares[self.known(t)][: horizon - t]
        return variances

    def mean_formula(self, sector: int, horizon: sympy.Expr | None) -> sympy.Expr:
        """Return the unstressed mean of an index at a symbolic horizon, or in the long run."""
        return self.intercepts[sector] + sum(
            weight * (factor.long_run_mean if horizon is None else factor.mean_at(horizon))
            for weight, factor in zip(self.weights[sector], self.factors, strict=True)
            if weight != 0
        )

    def variance_formula(self, sector: int, horizon: sympy.Expr | None) -> sympy.Expr:
        """Return the unstressed variance of an index at a symbolic horizon, or in the long run."""
        weights, sectors = self.weights[sector], len(self.intercepts)
        total = self.covariance[sector, sector] + 2 * sum(weights * self.covariance[sector, sectors:])
        for i, k in zip(*np.triu_indices(len(self.factors)), strict=True):
            load = (1 if i == k else 2) * weights[i] * weights[k] * self.covariance[sectors + i, sectors + k]
            if load != 0:
                total += load * overlap(self.factors[i], self.factors[k], horizon)
        return total


class MacroSampler:
    """Draws scenarios in float64. It runs the recursion (51) itself, so the closed forms can test it."""

    def __init__(self, dynamics: Dynamics, horizon: int) -> None:
        self.horizon, self.width = horizon, horizon * len(dynamics.covariance)
        self.intercepts, self.weights = floats(dynamics.intercepts), floats(dynamics.weights)
        self.constants = floats([factor.constant for factor in dynamics.factors])
        self.depth = max((len(factor.lags) for factor in dynamics.factors), default=0)
        self.lags, self.start = np.zeros((2, self.depth, len(dynamics.factors)))  # the oldest first
        for i, factor in enumerate(dynamics.factors):
            self.lags[self.depth - len(factor.lags) :, i] = floats(factor.lags[::-1])
            self.start[self.depth - len(factor.lags) :, i] = floats(factor.recent[::-1])
        regimes = {known: (floats(gain), root(rest)) for known, (gain, rest) in dynamics.regimes.items()}
        self.periods = []
        for t in range(horizon):
            known = dynamics.known(t)
            self.periods.append(
                (list(known), floats([dynamics.stress[i][t] for i in known]), *regimes[known])
            )

    def __call__(self, generator: np.random.Generator, size: int) -> Paths:
        sectors, depth = len(self.intercepts), self.depth
        levels = np.empty((depth + self.horizon, len(self.constants), size))
        levels[:depth] = self.start[:, :, None]
        index = np.empty((self.horizon, sectors, size))
        with np.errstate(over="ignore", invalid="ignore"):
            for t, (known, given, gain, factor) in enumerate(self.periods):
                shock = factor @ generator.standard_normal((len(factor), size))
                expected = self.constants[:, None] + np.einsum("li,lin->in", self.lags, levels[t : t + depth])
                if known:
                    shock += gain[:, sectors:][:, known] @ (given[:, None] - expected[known])
                levels[depth + t] = expected + shock[sectors:]
                levels[depth + t, known] = given[:, None]
                index[t] = self.intercepts[:, None] + self.weights @ levels[depth + t] + shock[:sectors]
        if not np.isfinite(index).all():
            raise InputError(f"A factor explodes past 1e308 within {self.horizon} periods. Check its lags.")
        return Paths(expit(index), levels[depth:], 0)
