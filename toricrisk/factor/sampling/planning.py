"""Pilot runs that find the losses to aim at, and share the samples among the routes to them.

The pilots have a seed of their own, so a plan depends on the model and the aim alone.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from toricrisk.distribution.montecarlo import batches
from toricrisk.factor.sampling.mixture import Component, Mixture
from toricrisk.factor.sampling.routes import Route, Routes
from toricrisk.factor.sampling.scores import Scores
from toricrisk.joint.aim import Aim
from toricrisk.joint.simulation import Sampler, Simulation

PLAIN_SHARE = 0.1
"""The share of the samples that come from the model itself, so no weight passes its inverse."""

_EVIDENCE_SHARE = 0.35  # these samples also find the probability of the evidence
_KEPT_SHARE = 0.25  # stays with the routes by their merits, whatever the pilot saw
_SEED = 0x7C1A_55ED_0F_5EC7
_MOST_ROUNDS = 12
_FEWEST_BEYOND = 10
_REACH = 300
_NARROW = ((-0.1, 0.35), (0.35, 0.35), (0.4, 0.6))  # offsets along a route, and spreads
_TRADES = ((1.3, 0.5), (-1.0, 1.25))  # offsets, and factors on the twist


class Rung(NamedTuple):
    """A loss to aim at, with its share of the effort."""

    loss: float
    share: float


class Pilot(NamedTuple):
    losses: np.ndarray
    points: np.ndarray
    large_defaults: np.ndarray
    log_ratios: np.ndarray
    weights: np.ndarray

    def masses(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def tail(self, loss: float) -> float:
        return float(self.masses()[self.losses > loss].sum())

    def quantile(self, tail: float) -> float:
        """Return the loss with this tail, or the greatest that enough samples reach."""
        order = np.argsort(-self.losses)
        rank = np.searchsorted(np.cumsum(self.masses()[order]), tail, side="right")
        return float(self.losses[order[np.clip(rank, _FEWEST_BEYOND, len(order) - 1)]])

    def parts(self, loss: float) -> np.ndarray:
        """Return each sample's part in the probability of passing a loss, and in the excess over it."""
        is_hit = self.losses > loss if self.losses.max() > loss else self.losses == loss
        terms = self.weights * np.array([is_hit, is_hit * (self.losses - loss)])
        return terms / np.maximum(terms.sum(axis=1, keepdims=True), 1e-300)


def _pilot_batch(
    mixture: Mixture, simulation: Simulation, generator: np.random.Generator, size: int
) -> Pilot:
    points, defaults, log_ratios = mixture.drawn(generator, size)
    losses = simulation.losses_of(generator, defaults) * float(simulation.unit or 1)
    return Pilot(losses, points, defaults[:, mixture.book.large], log_ratios, mixture.weights(log_ratios))


def _pilot(mixture: Mixture, simulation: Simulation, turn: int) -> Pilot:
    size = min(max(10**7 // len(simulation.book), 600), 3000)
    draw = partial(_pilot_batch, mixture, simulation)
    runs = batches(draw, size, rng=_SEED + turn, batch_size=simulation.batch_size, label="Planning")
    return Pilot(*map(np.concatenate, zip(*runs, strict=True)))


def _tails(aim: Aim) -> dict[float, float]:
    """Return the tail probabilities to aim at, with their shares. The first must be reached."""
    if aim.level is None:
        return {1e-4: 0.3, 1e-3: 0.4, 1e-2: 0.3}
    tail = float(1 - aim.level)
    return {tail: 0.8, tail / 10: 0.12} | ({tail**0.6: 0.08} if tail < 3e-3 else {})


def _rungs(pilot: Pilot, aim: Aim) -> list[Rung]:
    if aim.above is not None:
        loss = float(aim.above)
        midway = pilot.quantile(max(pilot.tail(loss), 1e-4) ** 0.6)
        return [
            Rung(loss, 0.95),
            *([Rung(midway, 0.05)] if midway < loss and pilot.tail(loss) < 3e-3 else []),
        ]
    shares: dict[float, float] = {}
    for tail, share in _tails(aim).items():
        loss = pilot.quantile(tail)
        shares[loss] = shares.get(loss, 0) + share
    return [Rung(*pair) for pair in shares.items()]


def _by_merit(routes: list[Route]) -> np.ndarray:
    """Share by the root of each route's merit, which is rough. The many large names must not crowd out the rest."""
    merits, is_forced = np.array([[route.merit, route.is_forced] for route in routes]).T
    shares = np.exp((merits - merits.max()) / 2)
    for kind in np.unique(is_forced):
        shares[is_forced == kind] *= shares[is_forced == kind].max() / shares[is_forced == kind].sum()
    return shares / shares.sum()


def _mixture(plain: Mixture, rungs: list[Rung], routes: list[list[Route]]) -> tuple[Mixture, np.ndarray]:
    """Return a mixture to try, and the shares that its components keep whatever the trial shows."""
    base, tilts = plain.components[0], [plain.tilts[0]]
    components, kept = [base], [0.0]
    for rung, own in zip(rungs, routes, strict=True):
        for route, share in zip(own, _by_merit(own) if own else (), strict=True):
            if route.tilts.any():
                tilts.append(route.tilts)
            distance = float(np.linalg.norm(route.point - base.centre))
            direction = (route.point - base.centre) / max(distance, 1e-9)
            shifted = Component(route.point, direction, (len(tilts) - 1) * bool(route.tilts.any()))
            components.append(shifted)
            kept.append(rung.share * share)
            if share * rung.share < 0.04 or distance < 0.5:
                continue
            # Beyond a sharp edge the density falls fast, so a narrow law there gives more even weights.
            for offset, spread in _NARROW:
                components.append(shifted._replace(centre=route.point + offset * direction, spread=spread))
                kept.append(0)
            # A twist suits its own point. Further out less is needed, and nearer in more.
            for offset, scale in _TRADES if np.any(route.rescaled(0) != route.tilts) else ():
                tilts.append(route.rescaled(scale))
                components.append(Component(route.point + offset * direction, direction, len(tilts) - 1))
                kept.append(rung.share * share / 2)
    # Routes that the search missed, such as pairs of sectors, lie about as far out as those that it found.
    radius = max(np.linalg.norm(component.centre - base.centre) for component in components)
    if len(base.centre):
        components.append(base._replace(scale=math.sqrt(1 + radius**2 / max(len(base.centre), 2))))
        kept.append(0.08)
    merits = np.array(kept) / (sum(kept) or 1)
    own_share = _EVIDENCE_SHARE if len(plain.book.evidence) else PLAIN_SHARE
    floors = np.append(own_share, merits[1:] * _KEPT_SHARE)
    free = merits + (merits == 0) * 0.4 / np.sum(merits == 0)
    shares = floors + (1 - floors.sum()) * free / free.sum()
    return replace(plain, components=components, shares=shares, tilts=np.array(tilts)), floors


def _tuned(mixture: Mixture, floors: np.ndarray, pilot: Pilot, rungs: list[Rung]) -> Mixture:
    """Move the shares above the floors to where they cut the second moments that the pilot estimates."""
    squares = sum(rung.share * np.sum(pilot.parts(rung.loss) ** 2, axis=0) for rung in rungs)
    if not len(hits := np.flatnonzero(squares)):
        return mixture
    ratios = np.exp(np.minimum(pilot.log_ratios[hits], 700)) * pilot.weights[hits, None]
    free = mixture.shares - floors
    for _ in range(30):
        free *= (np.asarray(squares)[hits] / (ratios @ (floors + free)) ** 2) @ ratios
        free *= (1 - floors.sum()) / free.sum()
    kept = np.flatnonzero((floors > 0) | (free > 2e-3))
    shares = (floors + free)[kept]
    return replace(mixture, components=[mixture.components[k] for k in kept], shares=shares / shares.sum())


def _hints(pilot: Pilot, loss: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the heaviest samples, which came by a route that the mixture serves badly."""
    parts = pilot.parts(loss).max(axis=0)
    heaviest = np.argsort(-parts)[:8]
    return [(pilot.points[k], pilot.large_defaults[k]) for k in heaviest if parts[k] > 50 / len(parts)]


def plan(book: Scores, simulation: Simulation, aim: Aim) -> Sampler:
    """Return a sampler for a book in which some loss is uncertain."""
    with np.errstate(all="ignore"):
        finder = Routes(book)
    base = Component(finder.base, 0 * finder.base, 0)
    fates = special.log_ndtr(book.evidence @ book.terms(finder.base[None])[0])
    log_chance = fates.sum() - finder.base @ finder.base / 2
    plain = Mixture(book, [base], np.ones(1), np.zeros((1, book.bands.max() + 1)), log_chance)
    hints: list[tuple[np.ndarray, np.ndarray]] = []
    pilot, tail = _pilot(plain, simulation, 0), next(iter(_tails(aim)))
    for turn in range(1, _MOST_ROUNDS + 1):
        rungs = _rungs(pilot, aim)
        routes = [finder.to(rung.loss, pilot.tail(rung.loss), hints) for rung in rungs]
        (mixture, floors), was_seen = _mixture(plain, rungs, routes), pilot.tail(rungs[0].loss) > 0
        pilot = _pilot(mixture, simulation, turn)
        if aim.above is not None:
            tail = pilot.tail(rungs[0].loss)
        is_there = pilot.tail(rungs[0].loss) <= 2 * tail and (
            aim.above is not None or pilot.quantile(4 * tail) <= rungs[0].loss <= pilot.quantile(tail / 4)
        )
        if (
            is_there
            and (was_seen or turn > 1)
            and (len(hints) >= 12 or turn > 4 or not _hints(pilot, rungs[0].loss))
        ):
            break
        hints += _hints(pilot, rungs[0].loss) if is_there else []
    return Sampler(_tuned(mixture, floors, pilot, rungs), not len(book.evidence), tail / _REACH)
