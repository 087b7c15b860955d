"""Losses that are laws on the grid, summed over a table with an axis for each member's number of defaults."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic
from toricrisk.errors import LimitError
from toricrisk.portfolio.severities import Severities
from toricrisk.progress import track

Powers = list[tuple[int, np.ndarray]]
"""For each number of a member's defaults, their lowest loss and the chances from there on."""


def _powers(K: Arithmetic, shape: tuple[int, ...], severities: Severities) -> list[Powers]:
    lengths = np.cumsum(((np.array(shape) - 1) * severities.highest)[::-1].astype(float))[::-1] + 1
    cells = np.cumprod(np.array(shape, dtype=float)) * np.append(lengths[1:], 1)
    work, scale = cells @ (np.array(shape) * severities.counts), 1 if K is FLOAT64 else 200
    if scale * work > 4e10 or scale * max(cells.max(), lengths.max(), *(cells / shape * 2)) > 2e8:
        raise LimitError(
            'Losses that are shared among points need too long a sum here. Use a larger unit, or rounding="up".'
        )
    return [
        [
            (count * int(severities.lowest[member]), law)
            for count, law in enumerate(
                accumulate([severities.of(K, member)] * (size - 1), K.convolve, initial=K.ones(1))
            )
        ]
        for member, size in enumerate(shape)
    ]


def masses(K: Arithmetic, table: np.ndarray, severities: Severities) -> np.ndarray:
    """Return the law of the loss, by summing out the last member first."""
    laws = table[..., None]
    for powers in track(_powers(K, table.shape, severities)[::-1], "Summing over states"):
        length = laws.shape[-1]
        summed = K.zeros((*laws.shape[:-2], length + powers[-1][0] + len(powers[-1][1]) - 1))
        for count, (lowest, chances) in enumerate(powers):
            for loss, chance in enumerate(chances, lowest):
                summed[..., loss : loss + length] += laws[..., count, :] * chance
        laws = summed
    return laws


def _payoffs(K: Arithmetic, means: np.ndarray, members: Sequence[Powers]) -> np.ndarray:
    """Return each state's mean payoff, from the payoff of each loss."""
    for powers in members:
        length = means.shape[-1] - powers[-1][0] - len(powers[-1][1]) + 1
        split = K.zeros((*means.shape[:-1], len(powers), length))
        for count, (lowest, chances) in enumerate(powers):
            for loss, chance in enumerate(chances, lowest):
                split[..., count, :] += means[..., loss : loss + length] * chance
        means = split
    return means[..., 0]


def moments(
    K: Arithmetic,
    table: np.ndarray,
    links: Sequence[tuple[int, int]],
    severities: Severities,
    payoff: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return E[T payoff[L]], and E[X payoff[L]] for each member's loss X."""
    members, counts = _powers(K, table.shape, severities), np.ogrid[tuple(map(slice, table.shape))]
    weights, shares = table * _payoffs(K, payoff, members), K.zeros(len(members))
    features = [
        *counts,
        *(counts[s] * (counts[s] - 1) // 2 if s == t else counts[s] * counts[t] for s, t in links),
    ]
    for member, powers in enumerate(track(members, "Sharing among firms")):
        weighted = [(lowest, law * K.array(lowest + np.arange(len(law)))) for lowest, law in powers]
        shares[member] = np.sum(
            table * _payoffs(K, payoff, [*members[:member], weighted, *members[member + 1 :]])
        )
    return np.array([np.sum(weights * K.array(feature)) for feature in features], dtype=K.dtype), shares
