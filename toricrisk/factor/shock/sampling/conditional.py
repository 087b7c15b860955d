"""Conditional Monte Carlo, after Chan and Kroese: everything is drawn but the shock, which is integrated out.

Obligor i defaults when W is below R_i = (slope Z + eta_i) / barrier_i. So the loss exceeds x when W is below
the R at which the exposures, taken from the highest R down, first add up to more than x. Where there is no
shock, -Z takes its place, with R_i = (eta_i - barrier_i) / slope.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from toricrisk.distribution.montecarlo import Seed, batch_size_for, collect, streams
from toricrisk.factor.shock.book import FloatBook
from toricrisk.factor.shock.sampling.twists import Samples
from toricrisk.factor.student import log_shock_cdf, shock_quantile

MAX_OBLIGORS = 10_000_000

_PILOT_ROUNDS = 30
_PILOT_EFFECTIVE = 40
_LEAST_NOISE_SD = 0.8  # below 0.71 the weights would have no variance
_UNTILTED_SHARE = 0.05


@dataclass(frozen=True)
class Proposal:
    """The normal laws that Z and the idiosyncratic terms are drawn from."""

    factor_mean: float = 0.0
    factor_sd: float = 1.0
    noise_mean: float = 0.0
    noise_sd: float = 1.0


class _Noise(NamedTuple):
    """The idiosyncratic terms of a batch, as far as they matter."""

    log_ratio: np.ndarray | float
    critical: np.ndarray  # the R that decides the event
    mean: np.ndarray  # the two moments that the proposal is fitted to
    mean_square: np.ndarray
    detail: np.ndarray  # what `_losses` needs


@dataclass(frozen=True)
class Conditional:
    """The sampler for any book: it draws every obligor's own term. `limit` is the largest loss not above x."""

    book: FloatBook
    limit: float
    needs_losses: bool
    proposal: Proposal = Proposal()

    @property
    def width(self) -> int:
        """About how many floats a sample takes."""
        return 2 * int(self.book.sizes.sum())

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        log_weights, log_chances, z, noise = self._sample(generator, size)
        if not self.needs_losses:
            return log_weights, np.full(size, self.book.total)
        # Given the rest, the shock has its own law cut off at the critical R.
        log_share = log_chances - generator.standard_exponential(size)
        if self.book.is_gaussian:
            shock = special.ndtri_exp(log_share)
        else:
            shock = shock_quantile(self.book.dof, np.exp(log_share))
        return log_weights, self._losses(generator, z, noise, np.minimum(shock, noise.critical))

    def _sample(
        self, generator: np.random.Generator, size: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, _Noise]:
        standard = np.zeros(size) if self.book.is_gaussian else generator.standard_normal(size)
        z = self.proposal.factor_mean + self.proposal.factor_sd * standard
        noise = self._noise(generator, z)
        if self.book.is_gaussian:
            log_chances = special.log_ndtr(noise.critical)
        else:
            log_chances = log_shock_cdf(self.book.dof, noise.critical)
        log_ratio = (standard**2 - z**2) / 2 + math.log(self.proposal.factor_sd) + noise.log_ratio
        return log_chances + log_ratio, log_chances, z, noise

    def _levels(self, z: np.ndarray, eta: np.ndarray, barriers: np.ndarray) -> np.ndarray:
        """Turn the idiosyncratic terms into the R_i, in place."""
        eta += -barriers if self.book.is_gaussian else self.book.slope * z[:, np.newaxis]
        eta /= self.book.slope if self.book.is_gaussian else barriers
        return eta

    def _noise(self, generator: np.random.Generator, z: np.ndarray) -> _Noise:
        book, shift, sd = self.book, self.proposal.noise_mean, self.proposal.noise_sd
        exposures, barriers = np.repeat(book.exposures, book.sizes), np.repeat(book.barriers, book.sizes)
        n = len(exposures)
        eta = generator.standard_normal((len(z), n))
        first, second = eta.mean(axis=1), np.einsum("ij,ij->i", eta, eta) / n
        mean, mean_square = shift + sd * first, shift**2 + 2 * shift * sd * first + sd**2 * second
        eta *= sd
        eta += shift
        levels = self._levels(z, eta, barriers)
        if np.ptp(exposures) == 0:
            rank = n - 1 - int(self.limit // exposures[0])
            levels.partition(rank, axis=1)
            critical = levels[:, rank]
        else:
            order = np.argsort(levels, axis=1)[:, ::-1]
            crossing = np.count_nonzero(np.cumsum(exposures[order], axis=1) <= self.limit, axis=1)
            rows = np.arange(len(z))
            critical = levels[rows, order[rows, np.minimum(crossing, n - 1)]]
        return _Noise(n * ((second - mean_square) / 2 + math.log(sd)), critical, mean, mean_square, levels)

    def _losses(
        self, generator: np.random.Generator, z: np.ndarray, noise: _Noise, shock: np.ndarray
    ) -> np.ndarray:
        exposures = np.repeat(self.book.exposures, self.book.sizes)
        return np.einsum("ij,j->i", noise.detail >= shock[:, np.newaxis], exposures)

    def _pilot(self, generator: np.random.Generator, size: int) -> np.ndarray:
        log_weights, _, z, noise = self._sample(generator, size)
        return np.column_stack([log_weights, noise.critical, z, noise.mean, noise.mean_square])

    def refined(self, rng: Seed, executor: Executor | None) -> tuple["Conditional", int]:
        """Fit the proposal by cross-entropy, and also return the number of pilot samples.

        One round does if its weights are spread well enough. Otherwise each round goes part of the way.
        """
        sampler, size, spent = self, int(np.clip(10**8 // self.width, 500, 5000)), 0
        for seed in streams(rng, _PILOT_ROUNDS):
            options = {"batch_size": batch_size_for(self.width), "label": "Pilot run"}
            log_weights, critical, z, mean, square = collect(
                sampler._pilot, size, rng=seed, executor=executor, **options
            ).T
            weights, arrived = _pilot_weights(log_weights, critical)
            z_mean, z_square, mean, square = (float(np.sum(weights * v)) for v in (z, z * z, mean, square))
            noise_sd = math.sqrt(max(square - mean**2, _LEAST_NOISE_SD**2))
            proposal = Proposal(z_mean, math.sqrt(max(z_square - z_mean**2, 1)), mean, noise_sd)
            sampler, spent = replace(self, proposal=proposal), spent + size
            if arrived:
                break
        return sampler, spent


def _pilot_weights(log_weights: np.ndarray, critical: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return weights to fit by, and whether they are the true ones rather than a step towards them."""
    possible = np.isfinite(log_weights)
    if possible.sum() <= 2 * _PILOT_EFFECTIVE:  # the event is hardly in sight: follow the nearest misses
        best = critical >= np.sort(critical)[-2 * _PILOT_EFFECTIVE]
        return best / best.sum(), False
    logs = np.where(possible, log_weights - log_weights.max(), 0)

    def tempered(power: float) -> np.ndarray:
        weights = np.exp(power * logs) * possible
        return weights / weights.sum()

    def surplus(power: float) -> float:
        return float(1 / np.sum(tempered(power) ** 2) - _PILOT_EFFECTIVE)

    arrived = surplus(1) >= 0
    return tempered(1 if arrived else optimize.brentq(surplus, 0, 1, xtol=1e-300, rtol=1e-3)), arrived


class OneClassConditional(Conditional):
    """The same for like obligors, at a cost that does not grow with their number.

    Only the k-th largest idiosyncratic term matters, and its tail probability is a beta variable. The
    proposal moves and stretches that one term, measured in its own standard deviations.
    """

    @property
    def width(self) -> int:
        return 1

    def _ranks(self) -> tuple[int, int]:
        """Return the fewest defaults that lose more than x, and how many obligors that leaves."""
        k = int(self.limit // self.book.exposures[0]) + 1
        return k, int(self.book.sizes.sum()) - k

    def _noise(self, generator: np.random.Generator, z: np.ndarray) -> _Noise:
        k, rest = self._ranks()
        share = (k - 0.375) / (k + rest + 0.25)  # Blom's position of a normal order statistic
        centre = -special.ndtri(share)
        spread = math.sqrt(2 * math.pi * share * (1 - share) / (k + rest + 0.57)) * math.exp(centre**2 / 2)
        eta = -special.ndtri(generator.beta(k, rest + 1, len(z)))
        log_ratio: np.ndarray | float = 0.0
        if (self.proposal.noise_mean, self.proposal.noise_sd) != (0, 1):
            shift, sd = self.proposal.noise_mean * spread, self.proposal.noise_sd
            # An extreme order statistic has one very thin tail. Untilted draws keep its weights bounded.
            eta = np.where(
                generator.random(len(z)) < _UNTILTED_SHARE, eta, centre + shift + sd * (eta - centre)
            )
            gain = self._log_density(centre + (eta - centre - shift) / sd) - self._log_density(eta)
            log_ratio = -np.logaddexp(math.log(_UNTILTED_SHARE), math.log((1 - _UNTILTED_SHARE) / sd) + gain)
        standard = (eta - centre) / spread
        critical = self._levels(z, eta[:, np.newaxis].copy(), self.book.barriers[:1])[:, 0]
        return _Noise(log_ratio, critical, standard, standard**2, eta)

    def _log_density(self, eta: np.ndarray) -> np.ndarray:
        k, rest = self._ranks()
        return (k - 1) * special.log_ndtr(-eta) + rest * special.log_ndtr(eta) - eta * eta / 2

    def _losses(
        self, generator: np.random.Generator, z: np.ndarray, noise: _Noise, shock: np.ndarray
    ) -> np.ndarray:
        """The other obligors' terms are independent normal variables below the k-th largest."""
        k, rest = self._ranks()
        rate = self.book.slope if self.book.is_gaussian else self.book.barriers[0]
        needed = noise.detail - rate * (noise.critical - shock)
        pd = -np.expm1(np.minimum(special.log_ndtr(needed) - special.log_ndtr(noise.detail), 0))
        return (k + generator.binomial(rest, pd)) * self.book.exposures[0]
