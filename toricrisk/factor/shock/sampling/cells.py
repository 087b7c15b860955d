"""Importance sampling whose weights have a known bound, so that no route to a large loss goes unseen.

The plane of Z and of the shock's normal score U is cut into cells. Each is drawn in proportion to its
probability times Chernoff's bound on the event at its worst corner, and the defaults are then twisted. The
two factors cancel against the weight, which so never passes their sum over the cells.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from toricrisk.distribution.montecarlo import batch_size_for
from toricrisk.factor.shock.book import FloatBook
from toricrisk.factor.shock.sampling.twists import Samples, twist_defaults, twisted_losses

_FAR, _HARMLESS, _FIRST_WIDTH = 38.0, -10.0, 4.0
_ROUNDS, _SPLITS_IN_A_ROUND, _SETTLED = 24, 48, 0.03


@dataclass(frozen=True, eq=False)
class CellMixture:
    """`low` and `high` are the corners of the cells: a row for each, with the columns Z and U."""

    book: FloatBook
    target: float
    low: np.ndarray
    high: np.ndarray
    cumulative: np.ndarray
    log_weights: np.ndarray
    largest_weight: float
    beyond_cap: tuple[float, float]
    """The mean and the mean square, to first order, of the losses that `book` has cut off."""

    @classmethod
    def plan(cls, whole: FloatBook, limit: float, for_excess: bool) -> "CellMixture":
        """Plan for the event that the loss is above `limit`."""
        target = max(limit + bool(whole.unit), float(whole.exposures.min()))
        # A loan that passes the limit by itself would take all of the twist, and leave none for the others.
        book = replace(whole, exposures=np.minimum(whole.exposures, max(target, limit * (1 + 1e-9))))
        low, high, (log_bounds, means) = _cells(book, target)
        log_masses = _log_masses(low, high)
        shares = special.softmax(log_masses + log_bounds)
        if for_excess:  # rare cells may hold much of the excess
            excess = shares * (np.maximum(means - target, 0) + book.exposures.min())
            shares = (shares + excess / excess.sum()) / 2
        kept = shares > 0
        cumulative = np.cumsum(shares[kept])
        log_weights = log_masses[kept] - np.log(shares[kept] / cumulative[-1])
        cut, pd = whole.exposures - book.exposures, whole.sizes * whole.default_probabilities
        beyond = float(pd @ cut), float(pd @ cut**2)
        largest = float(np.exp(np.max(log_weights + log_bounds[kept])))
        return cls(
            book, target, low[kept], high[kept], cumulative / cumulative[-1], log_weights, largest, beyond
        )

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        cell = np.searchsorted(self.cumulative, generator.random(size), side="right")
        z, u = _normal_between(generator, self.low[cell], self.high[cell]).T
        log_weights, losses = twisted_losses(self.book, self.target, generator, z, _shock(self.book, u))
        return log_weights + self.log_weights[cell], losses


def _shock(book: FloatBook, u: np.ndarray) -> np.ndarray:
    """Return the W that is as far into its lower tail as U is into its upper one."""
    if book.is_gaussian:
        return np.ones(len(u))
    half, tail, squares = book.dof / 2, special.ndtr(-np.minimum(np.abs(u), 37.5)), np.empty(len(u))
    squares[u > 0] = special.gammaincinv(half, tail[u > 0])
    squares[u <= 0] = special.gammainccinv(half, tail[u <= 0])
    w = np.sqrt(squares / half)
    tiny = (u > 0) & (squares < 1e-200)  # W is in range where its square is not
    w[tiny] = np.exp((np.log(tail[tiny]) + special.gammaln(half + 1)) / book.dof - np.log(half) / 2)
    return w


def _log_tails(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mirror intervals into the lower half; return the signs, ln Phi of the near end, and the share beyond."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    near, far = (special.log_ndtr(pick(sign * low, sign * high)) for pick in (np.maximum, np.minimum))
    return sign, near, -np.expm1(far - near)


def _log_masses(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    _, near, share = _log_tails(low, high)
    return np.sum(near + np.log(share), axis=1)


def _normal_between(generator: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    sign, near, share = _log_tails(low, high)
    return np.clip(sign * special.ndtri_exp(near + np.log1p(-share * generator.random(low.shape))), low, high)


def _worst_corners(book: FloatBook, target: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return two rows: the logarithm of a bound on the event within each cell, and on the mean loss."""
    found, step = np.empty((2, len(low))), batch_size_for(8 * len(book.sizes))
    for rows in (slice(start, start + step) for start in range(0, len(low), step)):
        ends = (book.scores(high[rows, 0], _shock(book, u[rows, 1])) for u in (low, high))
        scores = np.maximum(*ends)
        _, tau, cumulant = twist_defaults(book, scores, target)
        found[:, rows] = cumulant - tau * target, special.ndtr(scores) @ (book.sizes * book.exposures)
    return found


def _cells(book: FloatBook, target: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep halving the cells that add most to the bound."""
    matters = np.array([book.slope != 0, not book.is_gaussian])
    starts = _HARMLESS, _HARMLESS if book.barriers.min() >= 0 else -_FAR
    edges = [
        np.arange(start, _FAR + 1, _FIRST_WIDTH) if used else np.array([-_FAR, _FAR])
        for start, used in zip(starts, matters, strict=True)
    ]
    low, high = (
        np.dstack(np.meshgrid(edges[0][end], edges[1][end])).reshape(-1, 2) for end in np.s_[:-1, 1:]
    )
    corners = np.unique(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * matters, axis=0)
    found, totals = _worst_corners(book, target, low, high), [np.inf] * 3
    for _ in range(_ROUNDS if matters.any() else 0):
        parts = _log_masses(low, high) + found[0]
        totals.append(special.logsumexp(parts))
        if totals[-3] - totals[-1] < _SETTLED:
            break
        is_split = np.zeros(len(low), dtype=bool)
        is_split[np.argsort(-parts, kind="stable")[:_SPLITS_IN_A_ROUND]] = True
        is_split &= parts > totals[-1] - 12
        width = ((high - low) / (1 + matters))[is_split, np.newaxis]
        starts_of_halves = low[is_split, np.newaxis] + corners * width
        new_low, new_high = starts_of_halves.reshape(-1, 2), (starts_of_halves + width).reshape(-1, 2)
        low, high = np.vstack([low[~is_split], new_low]), np.vstack([high[~is_split], new_high])
        found = np.hstack([found[:, ~is_split], _worst_corners(book, target, new_low, new_high)])
    return low, high, found
