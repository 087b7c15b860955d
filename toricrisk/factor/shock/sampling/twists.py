"""Importance sampling that twists the shock and then the defaults.

After Bassamboo, Juneja and Zeevi. A sampler's `draw` gives the logarithm of each sample's weight, and its
loss. Any twist leaves the estimate unbiased, so the planning here may be rough; the weights may not.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from toricrisk.arithmetic import FLOAT64
from toricrisk.factor.partial_moment import log_gaussian_transform
from toricrisk.factor.shock.asymptotics import break_even
from toricrisk.factor.shock.book import FloatBook
from toricrisk.factor.student import log_shock_cdf, log_shock_constant, log_shock_density, shock_quantile
from toricrisk.factor.twist import log_odds_of, twist_to

Samples = tuple[np.ndarray, np.ndarray]

_CELLS_PER_UNIT = 32
_CELLS = np.arange(-8 * _CELLS_PER_UNIT, 8 * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT
_PARETO_START = 0.5
_WORTH_A_SHIFT = 15  # the factor by which a shift of Z must cut the variance
_NO_TWIST = 100.0  # a break-even shock that no real one comes near


def twist_defaults(
    book: FloatBook, scores: np.ndarray, x: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Raise each row's log odds by tau times the exposures, until its mean loss reaches `x`.

    Return the new PDs, tau, and the cumulant ln E[exp(tau L)].
    """
    log_odds, log_survival = log_odds_of(scores)
    tau = twist_to(log_odds, book.sizes, book.exposures, aim(book, x))
    tilted = log_odds + np.multiply.outer(tau, book.exposures)
    cumulant = np.einsum("ij,j->i", log_survival + np.logaddexp(0, tilted), book.sizes)
    return special.expit(tilted), tau, np.where(tau > 0, cumulant, 0)


def aim(book: FloatBook, x: float) -> float:
    """Return the mean loss to twist to: x, but at least half a default away from none and from all."""
    margin = book.exposures.min() / 2
    return min(max(x, margin), book.total - max(margin, 1e-12 * book.total))


def twisted_losses(
    book: FloatBook, x: float, generator: np.random.Generator, z: np.ndarray, w: np.ndarray
) -> Samples:
    pd, tau, cumulant = twist_defaults(book, book.scores(z, w), x)
    losses = book.draw_losses(generator, pd)
    return cumulant - tau * losses, losses


def _log_tail_bound(book: FloatBook, x: float, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return Chernoff's bound on ln P(L > x) given each (z, w), which also bounds the twisted weights."""
    _, tau, cumulant = twist_defaults(book, book.scores(z, w), x)
    return cumulant - tau * aim(book, x)


def _log_factor_weight(shift: Any, z: np.ndarray) -> np.ndarray:
    """Return the logarithm of the weight of a Z that was drawn with the mean `shift`."""
    return shift * (shift / 2 - z)


@dataclass(frozen=True)
class FactorShift:
    """The exponential twist where there is no shock: it falls on Z, whose mean moves to the likeliest cause."""

    book: FloatBook
    x: float
    shift: float

    @classmethod
    def plan(cls, book: FloatBook, x: float) -> "FactorShift":
        z = np.linspace(0, 40, 801)
        return cls(book, x, z[np.argmax(_log_tail_bound(book.sketch(16), x, z, np.ones(len(z))) - z * z / 2)])

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        z = self.shift + generator.standard_normal(size)
        log_weights, losses = twisted_losses(self.book, self.x, generator, z, np.ones(size))
        return log_weights + _log_factor_weight(self.shift, z), losses


def log_laplace(dof: float, theta: np.ndarray) -> np.ndarray:
    """Return ln E[exp(-theta W)]."""
    constant = log_shock_constant(FLOAT64, dof) - dof / 2 * math.log(dof)
    return constant + log_gaussian_transform(dof, theta / math.sqrt(dof))


def draw_twisted_shock(generator: np.random.Generator, dof: float, theta: np.ndarray) -> np.ndarray:
    """Draw from the shock's density times exp(-theta w), by rejection from a gamma law."""
    rate = (theta + np.hypot(theta, 2 * dof)) / 2
    w, waiting = np.empty(len(theta)), np.arange(len(theta))
    while len(waiting):
        w[waiting] = generator.standard_gamma(dof, len(waiting)) / rate[waiting]
        misfit = dof * (w[waiting] - dof / rate[waiting]) ** 2 / 2
        waiting = waiting[generator.standard_exponential(len(waiting)) < misfit]
    return w


def break_even_shock(book: FloatBook, x: float, z: np.ndarray) -> np.ndarray:
    """Return w(z), the shock at which the mean loss is x; 0 where no shock is enough."""
    barriers, masses = np.maximum(book.barriers, 0), book.sizes * book.exposures
    w = np.append(0, np.geomspace(1e-2 / max(barriers.max(), 1), _NO_TWIST, 40 if len(barriers) > 1 else 2))
    level = aim(book, x)
    needed = [break_even(FLOAT64, level, book.total - level, masses, barriers * shock) for shock in w]
    return np.interp(book.slope * z, np.maximum.accumulate(needed), w)


def factor_shift(book: FloatBook, x: float) -> float:
    """Return the mean to draw Z with: 0, as the methods' authors have it, unless the loss needs an extreme Z.

    A run would then seldom reach the values of Z that make up its variance, and so understate its error.
    """
    if book.slope == 0:
        return 0.0
    sketch, z = book.sketch(4), np.arange(-6, 38, 0.5)
    if book.is_gaussian:
        log_chances = _log_tail_bound(sketch, x, z, np.ones(len(z)))
    else:
        # P(L > x given z) is near the best of P(W < w) P(L > x given z and w). A large book breaks even there.
        shocks = shock_quantile(book.dof, special.ndtr(-np.append(np.arange(-2, 8, 0.5), np.arange(8, 37))))
        w = np.column_stack([np.tile(shocks, (len(z), 1)), break_even_shock(sketch, x, z)])
        bounds = _log_tail_bound(sketch, x, np.repeat(z, w.shape[1]), w.ravel()).reshape(w.shape)
        log_chances = np.max(bounds + log_shock_cdf(book.dof, w), axis=1)
    shifts = np.arange(0, 38, 0.25)[:, np.newaxis]
    squares = special.logsumexp(2 * log_chances - z * z / 2 + _log_factor_weight(shifts, z), axis=1)
    return (
        float(shifts[np.argmin(squares), 0]) if squares[0] > squares.min() + math.log(_WORTH_A_SHIFT) else 0.0
    )


def log_second_moments(book: FloatBook, x: float, floors: np.ndarray, shift: float = 0) -> np.ndarray:
    """Bound ln E[weight^2; L > x] under the twist theta = dof / max(floor, w(z)), for each floor.

    A run cannot show this: a low floor does its harm at values of Z and W that are all but never drawn.
    """
    z = np.linspace(-12, 12, 49) + shift
    log_w = np.linspace(math.log(min(floors.min(), 1)) - 3, math.log(1 + 12 / math.sqrt(book.dof)), 120)
    w, cell = np.exp(log_w), (z[1] - z[0]) * (log_w[1] - log_w[0]) / math.sqrt(2 * math.pi)
    inner = _log_tail_bound(book, x, np.repeat(z, len(w)), np.tile(w, len(z))).reshape(len(z), -1)
    factor = (_log_factor_weight(shift, z) - z**2 / 2 + math.log(cell))[:, np.newaxis]
    common = 2 * inner + log_shock_density(FLOAT64, book.dof, log_w) + factor
    theta = book.dof / np.maximum.outer(floors, break_even_shock(book, x, z))
    log_weights = theta[..., None] * w + log_laplace(book.dof, theta.ravel()).reshape(*theta.shape, 1)
    return special.logsumexp(common + log_weights, axis=(1, 2))


@dataclass(frozen=True, eq=False)
class ExponentialTwist:
    """W is twisted by theta = dof / max(floor, w(z)), held constant over narrow cells of z."""

    book: FloatBook
    x: float
    shift: float
    floor: float
    theta: np.ndarray
    log_laplace: np.ndarray

    @classmethod
    def plan(cls, book: FloatBook, x: float, first_floor: float | None = None) -> "ExponentialTwist":
        """Start from half of w(z) at the likeliest z, and double the floor while the variance calls for it."""
        sketch, z, shift = book.sketch(), np.linspace(-8, 40, 4801), factor_shift(book, x)
        shocks = break_even_shock(sketch, x, np.append(_CELLS + shift, z))
        if first_floor is None:
            with np.errstate(divide="ignore"):
                likeliest = np.argmax(book.dof * np.log(shocks[len(_CELLS) :]) - z * z / 2)
            first_floor = shocks[len(_CELLS) + likeliest] / 2 or 1e-2 / max(book.barriers.max(), 1)
        floors = first_floor * 2.0 ** np.arange(math.ceil(math.log2(10 * _NO_TWIST / first_floor)))
        bounds = log_second_moments(sketch, x, floors, shift)
        floor = floors[np.argmax(bounds <= bounds.min() + math.log(2))]
        theta = book.dof / np.maximum(floor, shocks[: len(_CELLS)])
        return cls(book, x, shift, floor, theta, log_laplace(book.dof, theta))

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        z = generator.standard_normal(size)
        cell = np.clip(np.rint((z - _CELLS[0]) * _CELLS_PER_UNIT), 0, len(_CELLS) - 1).astype(np.intp)
        z, w = z + self.shift, draw_twisted_shock(generator, self.book.dof, self.theta[cell])
        log_weights, losses = twisted_losses(self.book, self.x, generator, z, w)
        log_weights += _log_factor_weight(self.shift, z)
        return log_weights + self.theta[cell] * w + self.log_laplace[cell], losses


@dataclass(frozen=True)
class HazardTwist:
    """1 / W gets a Pareto tail of this index, and keeps its own law below that tail."""

    book: FloatBook
    x: float
    shift: float
    index: float

    @classmethod
    def plan(cls, book: FloatBook, x: float, scale: float) -> "HazardTwist":
        """The index is 1 / ln(scale). Only threshold times scale matters, so sqrt(n) stands in for a scale of 1."""
        log_scale = math.log(scale) if scale > 1 else math.log(book.sizes.sum()) / 2
        # With a larger index, small shocks could become rarer than they are.
        return cls(book, x, factor_shift(book, x), 1 / max(log_scale, 1, 1 / book.dof))

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        z = self.shift + generator.standard_normal(size)
        dof, u = self.book.dof, generator.random(size) + 2.0**-55
        twisted = special.gammainc(dof / 2, dof / 2 / _PARETO_START**2)
        log_w = np.log(u / twisted) / self.index - math.log(_PARETO_START)
        ratio = log_shock_density(FLOAT64, dof, log_w) - np.log(self.index * u)
        w, own = np.exp(log_w), u > twisted
        w[own], ratio[own] = shock_quantile(dof, u[own]), 0
        log_weights, losses = twisted_losses(self.book, self.x, generator, z, w)
        return log_weights + ratio + _log_factor_weight(self.shift, z), losses
