"""The exponential twist of independent defaults: each one's log odds rise in proportion to its loss."""

import numpy as np
from scipy import special


def log_odds_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log odds of defaults with the probabilities Phi(scores), and the logarithms of survival."""
    smaller = special.log_ndtr(-np.abs(scores))
    larger = np.log1p(-np.exp(smaller))
    return np.copysign(larger - smaller, scores), np.where(scores > 0, smaller, larger)


def twist_to(
    log_odds: np.ndarray, sizes: np.ndarray, losses: np.ndarray, target: np.ndarray | float
) -> np.ndarray:
    """Return for each row the least twist from 0 up that brings the mean loss of these classes to its target.

    Newton's method is kept within the values that bring each class alone there. Each row may have its own `losses`.
    """
    masses, targets = sizes * losses, np.broadcast_to(target, len(log_odds))
    alone = (special.logit(targets / masses.sum(axis=-1))[:, None] - log_odds) / losses
    low, high = np.maximum(alone.min(axis=1), 0), np.maximum(alone.max(axis=1), 0)
    tau, rows = low.copy(), np.flatnonzero(high > low)
    for _ in range(100):
        if not len(rows):
            break
        at, wanted = tau[rows], targets[rows]
        each, stakes = (losses, masses) if losses.ndim == 1 else (losses[rows], masses[rows])
        pd = special.expit(log_odds[rows] + at[:, None] * each)
        mean = np.einsum("...j,...j->...", pd, stakes)
        variance = np.einsum("...j,...j->...", pd * (1 - pd), stakes * each)
        low[rows], high[rows] = (
            np.where(mean < wanted, at, low[rows]),
            np.where(mean < wanted, high[rows], at),
        )
        with np.errstate(all="ignore"):
            step = at + np.log(wanted / mean) * mean / variance
        step = np.where((step > low[rows]) & (step < high[rows]), step, (low[rows] + high[rows]) / 2)
        going = ((mean - wanted) ** 2 > 1e-3 * variance) & (high[rows] > low[rows])
        rows = rows[going]
        tau[rows] = step[going]
    return tau
