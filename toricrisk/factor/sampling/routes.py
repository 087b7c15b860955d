"""The routes to a large loss: for each, the likeliest point, and the twist of the defaults there.

As in Glasserman and Li, the point maximises its own density times Chernoff's bound on the loss given it. That
has a maximum for each sector that can cause the loss, so the search starts from many points. The event is also
split by its largest defaulter: that name is made to default, larger ones are left alone, and the rest twisted.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from toricrisk.factor.sampling.scores import Scores
from toricrisk.factor.twist import log_odds_of, twist_to

_SKETCH = 300  # classes of obligors that stand for the book
_STEEPEST = 6.0
_STEPS = 40
_MOST_STARTS = 40
_MOST_ROUTES = 80
_NEGLIGIBLE = 12.0  # in logarithms, below the best route
_LOOSE = 3.0  # and above the known probability of all routes
_UNKNOWN = 60.0  # so low that every route counts alike
_SLIGHT_TILT, _SLIGHT_INFORMATION = 0.5, 0.1
_FORCED = 200.0
_LEFT_OUT = -1e6


class Start(NamedTuple):
    """The large names in `forced` default, and the bands from `first` on are twisted to make up the `loss`.

    If there are too many large names to force each, then about one default comes from the band `crowd`.
    """

    loss: float
    point: np.ndarray
    first: int = 0
    forced: tuple[int, ...] = ()
    crowd: int = -1


class Route(NamedTuple):
    point: np.ndarray
    tilts: np.ndarray
    merit: float
    """About the logarithm of its part in the excess loss."""
    is_forced: bool

    def rescaled(self, factor: float) -> np.ndarray:
        """Return the tilts times a factor. Forced names stay so."""
        return np.where(self.tilts < _FORCED, _on_grid(self.tilts * factor), _FORCED)


class _Goal(NamedTuple):
    """For each start: the loss to twist to, the most that one default counts for, and each class's role."""

    wanted: np.ndarray
    caps: np.ndarray
    twisted: np.ndarray
    forced: np.ndarray
    crowd: np.ndarray


class _State(NamedTuple):
    """For each start: the objective, its gradient apart from the twisted loss, and that loss's linear model."""

    merit: np.ndarray
    pull: np.ndarray
    slope: np.ndarray
    variance: np.ndarray
    gap: np.ndarray
    twist: np.ndarray
    information: np.ndarray
    log_crowd: np.ndarray
    """Of the mean number of defaults in the crowd, up to 1."""


def _softened(coefficients: np.ndarray) -> np.ndarray:
    """A default that the factors all but settle gives the search no slope to follow."""
    lengths = np.maximum(np.linalg.norm(coefficients[:, :-2], axis=1), np.abs(coefficients[:, -1]) / 10)
    return coefficients / np.maximum(lengths / _STEEPEST, 1)[:, None]


def _hazard(scores: np.ndarray, log_chances: np.ndarray) -> np.ndarray:
    return np.exp(-scores * scores / 2 - log_chances) / math.sqrt(2 * math.pi)


def _on_grid(tilts: np.ndarray) -> np.ndarray:
    """Round the tilts to a few values, since each distinct one costs every sample some logarithms."""
    geometric = 3.5 * 1.15 ** np.round(np.log(np.maximum(tilts, 1e-9) / 3.5) / math.log(1.15))
    return np.where(tilts > 3.5, np.round(2 * np.minimum(tilts, _FORCED)) / 2, geometric * (tilts > 1e-4))


class Routes:
    """Searches a sketch of the book, in which losses are shares of the largest."""

    def __init__(self, book: Scores) -> None:
        self._book, rows = book, np.flatnonzero(book.bands >= 0)
        self._certain, self._scale = book.losses[book.has_defaulted].sum(), book.losses[rows].max()
        bands, losses = book.bands[rows], book.losses[rows] / self._scale
        self._band_losses = np.bincount(bands, losses) / np.bincount(bands)
        keys = book.grades[rows] * len(self._band_losses) + bands
        _, firsts, members, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        stakes, is_large = np.bincount(members, losses), bands[firsts] < len(book.large)
        # Every so much of the stake picks a class, so each part of the book is there in proportion.
        chances = np.where(
            is_large | (len(stakes) <= _SKETCH), 1, stakes * _SKETCH / (stakes[~is_large].sum() or 1)
        )
        chances = chances.clip(0, 1)
        kept = (chances == 1) | (np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0)
        self._sizes, self._losses = counts[kept] / chances[kept], (stakes / counts)[kept]
        self._bands = bands[firsts[kept]]
        self._coefficients = _softened(book.coefficients[book.grades[rows[firsts[kept]]]])
        self._evidence, self._log_evidence = _softened(book.evidence), 0.0
        origin = Start(-math.inf, np.zeros(book.dimension))
        self.base = origin.point
        """The likeliest point of all."""
        if len(book.evidence):
            points, state, _ = self._climbed([origin])
            self.base, self._log_evidence = points[0], state.merit[0]

    def _state(self, points: np.ndarray, goal: _Goal) -> _State:
        wanted, caps, twisted, forced, crowd = goal
        book, sizes, losses = self._book, self._sizes, np.minimum(self._losses, caps[:, None])
        terms = book.terms(points)
        scores = (terms @ self._coefficients.T).clip(-1e3, 1e3)
        log_odds, log_survivals = log_odds_of(scores)
        log_pds, free = log_odds + log_survivals, np.where(twisted, log_odds, _LEFT_OUT)
        twist, needs = np.zeros(len(points)), np.flatnonzero(wanted > 0)
        twist[needs] = twist_to(free[needs], sizes, losses[needs], wanted[needs])
        tilts = twist[:, None] * losses * twisted
        raised, pds = special.expit(log_odds + tilts) * twisted, np.exp(log_pds) * twisted
        cumulants = (log_survivals + np.logaddexp(0, log_odds + tilts)) * twisted
        fates = (terms @ self._evidence.T).clip(-1e3, 1e3)
        log_fates = special.log_ndtr(fates)
        merit = cumulants @ sizes - twist * np.maximum(wanted, 0) + np.sum(log_pds * forced, axis=1)
        log_crowd, rows = np.zeros(len(points)), np.flatnonzero(crowd.any(axis=1))
        if len(rows):
            logs, forced = np.where(crowd[rows], log_pds[rows] + np.log(sizes), -np.inf), 1.0 * forced
            log_crowd[rows] = np.minimum(special.logsumexp(logs, axis=1), 0)
            forced[rows] += special.softmax(logs, axis=1) * (log_crowd[rows, None] < 0)
        steepness, spreads = _hazard(scores, log_pds + log_survivals), raised * (1 - raised)
        pulls = steepness * (raised - pds - tilts * spreads) * sizes + _hazard(scores, log_pds) * forced
        pull = pulls @ self._coefficients + _hazard(fates, log_fates) @ self._evidence
        variance = (spreads * losses**2) @ sizes + 1e-30
        return _State(
            merit + log_crowd + log_fates.sum(axis=1) - np.sum(points**2, axis=1) / 2,
            book.gradients(points, terms, pull) - points,
            book.gradients(points, terms, (steepness * spreads * sizes * losses) @ self._coefficients),
            variance,
            np.where(twist > 0, twist * variance, wanted - (raised * losses) @ sizes),
            twist,
            (raised * tilts - cumulants) * sizes,
            log_crowd,
        )

    def _sure(self, starts: list[Start]) -> np.ndarray:
        """Return what each start loses apart from its twisted bands."""
        crowds = np.append(self._band_losses * self._scale, 0)
        return np.array(
            [self._book.large_losses[list(start.forced)].sum() + crowds[start.crowd] for start in starts]
        )

    def _wanted(self, starts: list[Start]) -> np.ndarray:
        return (np.array([start.loss for start in starts]) - self._certain - self._sure(starts)) / self._scale

    def _caps(self, starts: list[Start]) -> np.ndarray:
        """What one default loses beyond all that is wanted is of no help, and would draw the twist to itself."""
        return np.maximum(self._wanted(starts), 0) + self._losses.min()

    def _climbed(self, starts: list[Start]) -> tuple[np.ndarray, _State, np.ndarray]:
        """Climb by damped Gauss-Newton steps. Return the points, their states, and who can reach the loss."""
        points, losses = np.array([start.point for start in starts]), self._losses
        forced = np.array([np.isin(self._bands, start.forced) for start in starts])
        twisted = (self._bands >= np.array([[start.first] for start in starts])) & ~forced
        crowd = self._bands == np.array([[start.crowd] for start in starts])
        wanted = self._wanted(starts)
        caps, least = self._caps(starts), losses.min() / 2
        room = (twisted * np.minimum(losses, caps[:, None])) @ self._sizes
        can_reach = (wanted < room) | ((twisted | forced).all(axis=1))
        wanted = np.minimum(wanted + least, room - np.maximum(least, 1e-9 * room))
        goal = _Goal(wanted, caps, twisted, forced, crowd)
        state, damping = self._state(points, goal), np.full(len(starts), 0.3)
        going = np.flatnonzero(can_reach)
        for _ in range(_STEPS):
            now, inertia = _State(*(part[going] for part in state)), 1 + damping[going, None]
            free, aimed = now.pull / inertia, now.slope / inertia
            push = (now.gap - np.sum(now.slope * free, axis=1)) / (
                now.variance + np.sum(now.slope * aimed, axis=1)
            )
            steps = np.nan_to_num(free + np.maximum(push, 0)[:, None] * aimed)
            lengths = np.linalg.norm(steps, axis=1)
            steps *= (np.minimum(lengths, 2 / np.sqrt(inertia[:, 0])) / np.maximum(lengths, 1e-9))[:, None]
            going, steps = going[lengths > 0.02], steps[lengths > 0.02]
            if not len(going):
                break
            moved = (points[going] + steps).clip(-30, 30)
            trial = self._state(moved, _Goal(*(part[going] for part in goal)))
            is_better = trial.merit > state.merit[going]
            points[going[is_better]] = moved[is_better]
            for part, new in zip(state, trial, strict=True):
                part[going[is_better]] = new[is_better]
            damping[going] = np.where(is_better, damping[going] / 3, 4 * damping[going] + 1)
        return points, state, can_reach & np.isfinite(state.merit)

    def _bad_points(self) -> list[np.ndarray]:
        """Return a bad point for the whole book, then for each factor or sector, and for the shock."""
        slopes, stakes = self._coefficients[:, :-2], self._sizes * self._losses
        units = slopes / np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)[:, None]
        kinds, members = np.unique(np.round(units, 6), axis=0, return_inverse=True)
        sectors = kinds[np.argsort(-np.bincount(members.ravel(), stakes))]
        if len(sectors) > _MOST_STARTS:
            sides = [np.maximum(side * slopes, 0).T @ stakes for side in (1, -1)]
            axes = np.vstack([side * np.eye(slopes.shape[1]) for side in (1, -1)])
            sectors = axes[np.argsort(-np.append(*sides))[: np.count_nonzero(np.append(*sides))]]
        market = stakes @ slopes / max(np.linalg.norm(stakes @ slopes), 1e-9)
        factors = [2 * market, *(3 * sectors[:_MOST_STARTS] if len(sectors) > 1 else ())]
        if self._book.has_shock:
            factors = [
                *(np.append(z, -1) for z in factors),
                np.append(market / 2, -3),
                np.append(4 * market, 0),
            ]
        return [self.base + point for point in factors]

    def to(
        self, loss: float, chance: float, hints: Iterable[tuple[np.ndarray, np.ndarray]] = ()
    ) -> list[Route]:
        """Return the routes to more than a loss, whose `chance` is roughly known, or else given as 0.

        A hint is a point, with which of the large names defaulted there.
        """
        large, bad = self._book.large_losses, self._bad_points()
        needed = max(loss - self._certain, 0)
        sizable = int(np.sum(large > needed / 25))
        cuts = {int(np.sum(self._band_losses * self._scale > needed / share)) for share in (1, 3, 10)}
        starts = [Start(loss, point, first) for first in {0, sizable} for point in bad]
        starts += [Start(loss, bad[0], first) for first in sorted(cuts - {0, sizable})]
        starts += [Start(loss, (self.base + bad[0]) / 2, name + 1, (name,)) for name in range(sizable)]
        crowds = range(len(large), int(np.sum(self._band_losses * self._scale > needed / 10)))
        starts += [
            Start(loss, (self.base + bad[0]) / 2, band + 1, (), band)
            for band in crowds[:16]
            if band in self._bands
        ]
        for point, has_defaulted in hints:
            names = tuple(np.flatnonzero(has_defaulted[:sizable]).tolist())
            starts += [Start(loss, point, sizable, names), Start(loss, point)]
        with np.errstate(all="ignore"):
            points, state, can_reach = self._climbed(starts)
        sure = self._sure(starts)
        # Chernoff's bound may be far too high, and must not push the true routes aside.
        merits = np.minimum(
            state.merit - self._log_evidence, math.log(chance) + _LOOSE if chance else -_UNKNOWN
        )
        merits = np.where(
            can_reach, merits + np.log1p(4 * sure / (needed + self._losses.min() * self._scale)), -np.inf
        )
        routes: list[Route] = []
        for k in np.lexsort([-state.merit, -merits]):
            if not merits[k] > merits.max() - _NEGLIGIBLE or len(routes) == _MOST_ROUTES:
                break
            tilts = self._tilts(starts[k], _State(*(part[k] for part in state)))
            if not any(
                np.linalg.norm(points[k] - known.point) < 0.5 and np.allclose(tilts, known.tilts, 0.4, 0.02)
                for known in routes
            ):
                routes.append(Route(points[k], tilts, merits[k], bool(starts[k].forced)))
        return routes

    def _tilts(self, start: Start, state: _State) -> np.ndarray:
        """Return each band's tilt. Slight ones that together change the law but little are dropped, for speed."""
        tilts = _on_grid(state.twist * np.minimum(self._band_losses, self._caps([start])))
        by_band = np.bincount(self._bands, state.information, len(tilts))
        slight = np.flatnonzero(tilts < _SLIGHT_TILT)
        order = slight[np.argsort(by_band[slight], kind="stable")]
        tilts[order[np.cumsum(by_band[order]) < _SLIGHT_INFORMATION]] = tilts[: start.first] = 0
        tilts[list(start.forced)] = _FORCED
        if start.crowd >= 0:
            tilts[start.crowd] = _on_grid(-state.log_crowd)
        return tilts
