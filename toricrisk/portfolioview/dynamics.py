"""Equations (49) to (51) along a stress path: the moments of the index, and scenarios of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
import sympy
from scipy.special import expit

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, cached
from toricrisk.arithmetic.sums import FiniteSum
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
    periods follows its normal law given them. Each of `indices` is a sector's intercept, own lags and last
    logits. If those logits are estimates, `start_covariance` is theirs, by sector and then by lag.
    """

    indices: tuple[Autoregression, ...]
    weights: np.ndarray
    factors: tuple[Autoregression, ...]
    covariance: np.ndarray
    stress: tuple[tuple[sympy.Expr, ...], ...]
    start_covariance: np.ndarray | None = None

    @property
    def parameters(self) -> list[sympy.Expr]:
        series = [
            (f.constant, *f.lags, *f.recent, *path) for f, path in zip(self.factors, self.stress, strict=True)
        ]
        series += [(index.constant, *index.lags, *index.recent) for index in self.indices]
        return [*self.weights.flat, *self.covariance.flat, *(x for s in series for x in s)]

    def known(self, period: int) -> tuple[int, ...]:
        """Return the factors whose value is given in this period, counted from 0."""
        return tuple(i for i, path in enumerate(self.stress) if period < len(path))

    @cached_property
    def regimes(self) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
        """For each set of given factors, the gain on their shocks and the covariance that is left."""
        sets = {self.known(period) for period in {0, *map(len, self.stress)}}
        return {s: conditioned(self.covariance, [len(self.indices) + i for i in s]) for s in sets}

    def paths(self, sector: int, horizon: int) -> tuple[cached[np.ndarray], cached[np.ndarray]]:
        """Return the kernels of an index's mean and of its variance, in periods 1 to `horizon`."""
        means, variances = (
            partial(self._run, path, sector, horizon) for path in (self._means, self._variances)
        )
        return cached(means), cached(variances)

    def _run(self, path: Callable[..., np.ndarray], sector: int, horizon: int, K: Arithmetic) -> np.ndarray:
        K.escalate()  # these sums can cancel, and are short enough to do in balls
        rational_lags = all(a.is_Rational for each in (*self.indices, *self.factors) for a in each.lags)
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
        sectors = len(self.indices)
        gains = {known: K.array(gain) for known, (gain, _) in self.regimes.items()}
        own, weights = self.indices[sector], K.array(self.weights[sector])
        pasts = [[K.number(x) for x in reversed(factor.recent)] for factor in self.factors]
        index = [K.number(x) for x in reversed(own.recent)]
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
            driven = sum(w * past[-1] for w, past in zip(weights, pasts, strict=True))
            value = own.expected(K, index) + driven + shock[sector]
            index.append(tidy(value) if own.lags else value)
        return np.array(index[-horizon:], dtype=K.dtype)

    def _variances(self, K: Arithmetic, sector: int, horizon: int) -> np.ndarray:
        effects = K.zeros((horizon, len(self.covariance)))  # of each shock on the index, by the shock's age
        own = self.indices[sector]
        effects[:, sector] = responses(K, own.lags, horizon)
        for i, factor in enumerate(self.factors):
            psi = np.array(responses(K, own.after(factor).lags, horizon), dtype=object)
            effects[:, len(self.indices) + i] = psi * K.number(self.weights[sector, i])
        shares = {
            s: ((effects @ K.array(rest)) * effects).sum(axis=1) for s, (_, rest) in self.regimes.items()
        }
        free = max(map(len, self.stress), default=0)
        variances = np.concatenate([K.zeros(free), np.cumsum(shares[()])])[:horizon]
        for t in range(min(free, horizon)):
            variances[t:] += shares[self.known(t)][: horizon - t]
        return variances + self._start_variance(K, sector, lambda each: each.course(K, horizon))

    def _start_variance(
        self, K: Arithmetic, sector: int, effect: Callable[[Autoregression], Scalar]
    ) -> Scalar:
        """Return what the doubt about a sector's last logits adds, given the effect of each."""
        if self.start_covariance is None:
            return 0
        own = self.indices[sector]
        effects = [effect(own.from_start(lag)) for lag in range(len(own.lags))]
        block = self.start_covariance[sector * len(effects) :, sector * len(effects) :]
        return sum(
            effects[i] * effects[j] * K.number(block[i, j]) for i, j in np.ndindex(len(effects), len(effects))
        )

    def mean_formula(self, sector: int, horizon: sympy.Expr | None) -> sympy.Expr:
        """Return the unstressed mean of an index at a symbolic horizon, or in the long run."""
        own, k = self.indices[sector], sympy.Dummy("k", integer=True, nonnegative=True)

        def driven(period: sympy.Expr | None) -> sympy.Expr:
            return sum(
                weight * (factor.long_run_mean if period is None else factor.mean_at(period))
                for weight, factor in zip(self.weights[sector], self.factors, strict=True)
                if weight != 0
            )

        if horizon is None or not own.lags:
            return (own.constant + driven(horizon)) / (1 - sum(own.lags))
        return own.mean_at(horizon) + FiniteSum(own.state(k)[0] * driven(horizon - k), (k, 0, horizon - 1))

    def variance_formula(self, sector: int, horizon: sympy.Expr | None) -> sympy.Expr:
        """Return the unstressed variance of an index at a symbolic horizon, or in the long run."""
        weights, sectors = self.weights[sector], len(self.indices)
        own, total = self.indices[sector], sympy.S.Zero
        shocks = [
            (sector, 1, own),
            *((sectors + i, weights[i], own.after(f)) for i, f in enumerate(self.factors)),
        ]
        for (i, a, first), (k, b, second) in combinations_with_replacement(shocks, 2):
            if (load := (1 if i == k else 2) * a * b * self.covariance[i, k]) != 0:
                total += load * (overlap(first, second, horizon) if first.lags and second.lags else 1)
        if horizon is None:
            return total
        return total + self._start_variance(EXACT, sector, lambda each: each.mean_at(horizon))


def _by_age(processes: tuple[Autoregression, ...]) -> np.ndarray:
    """Return the lags' coefficients and the last values, each by age (the oldest first) and process."""
    depth = max((len(each.lags) for each in processes), default=0)
    table = np.zeros((2, depth, len(processes)))
    for i, each in enumerate(processes):
        table[:, depth - len(each.lags) :, i] = floats(each.lags[::-1]), floats(each.recent[::-1])
    return table


class MacroSampler:
    """Draws scenarios in float64. It runs the recursion (51) itself, so the closed forms can test it."""

    def __init__(self, dynamics: Dynamics, horizon: int) -> None:
        self.horizon, self.width = horizon, horizon * len(dynamics.covariance)
        self.intercepts = floats([index.constant for index in dynamics.indices])
        self.weights = floats(dynamics.weights)
        self.own_lags, self.own_start = _by_age(dynamics.indices)
        self.start_root = None if dynamics.start_covariance is None else root(dynamics.start_covariance)
        self.constants = floats([factor.constant for factor in dynamics.factors])
        self.lags, self.start = _by_age(dynamics.factors)
        regimes = {known: (floats(gain), root(rest)) for known, (gain, rest) in dynamics.regimes.items()}
        self.periods = []
        for t in range(horizon):
            known = dynamics.known(t)
            self.periods.append(
                (list(known), floats([dynamics.stress[i][t] for i in known]), *regimes[known])
            )

    def __call__(self, generator: np.random.Generator, size: int) -> Paths:
        sectors, depth = len(self.weights), len(self.lags)
        levels = np.empty((depth + self.horizon, len(self.constants), size))
        levels[:depth] = self.start[:, :, None]
        own = len(self.own_lags)
        index = np.empty((own + self.horizon, sectors, size))
        index[:own] = self.own_start[:, :, None]
        if self.start_root is not None:
            doubts = self.start_root @ generator.standard_normal((len(self.start_root), size))
            index[:own] += doubts.reshape(sectors, own, size).swapaxes(0, 1)[::-1]
        with np.errstate(over="ignore", invalid="ignore"):
            for t, (known, given, gain, factor) in enumerate(self.periods):
                shock = factor @ generator.standard_normal((len(factor), size))
                expected = self.constants[:, None] + np.einsum("li,lin->in", self.lags, levels[t : t + depth])
                if known:
                    shock += gain[:, sectors:][:, known] @ (given[:, None] - expected[known])
                levels[depth + t] = expected + shock[sectors:]
                levels[depth + t, known] = given[:, None]
                index[own + t] = self.intercepts[:, None] + self.weights @ levels[depth + t] + shock[:sectors]
                if own:
                    index[own + t] += np.einsum("li,lin->in", self.own_lags, index[t : t + own])
        if not np.isfinite(index).all():
            raise InputError(
                f"A factor or an index explodes past 1e308 within {self.horizon} periods. Check its lags."
            )
        return Paths(expit(index[own:]), levels[depth:], 0)
