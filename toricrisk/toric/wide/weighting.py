"""The fit on a fixed sample: weights exp(eta . T) / proposal under which the features have their targets.

It is repeated without each of some groups of the sample. The spread of an answer over those repeats is its
standard error, the fit's own error included, and their mean shows its bias.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp, softmax

from toricrisk.arithmetic import FLOAT64, NeedsMoreDigits
from toricrisk.arithmetic.memory import require_memory
from toricrisk.errors import PrecisionError, shown
from toricrisk.progress import track
from toricrisk.toric.calibration.numerics import conjugate_gradients
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.wide.proposal import NarrowMixture

GROUPS = 32
WIDTH = 10
FEWEST_EFFECTIVE = 40
"""An answer needs this many effective samples of the event that it rests on."""

_PILOTS = (0.1, 0.1, 0.2)  # their sizes, as shares of the sample
_WAY_OUT = "Raise samples, weaken the strongest links, or remove links until the graph can be summed."


class Weighted(NamedTuple):
    """Column 0 of `weights` and of `parameters` is the fit, and each other one leaves out a group."""

    states: sparse.csr_array
    weights: np.ndarray
    parameters: np.ndarray


def effective(weights: np.ndarray) -> float:
    """Return how many samples of equal weight these are worth."""
    scaled = weights / max(weights.max(initial=0), 1e-300)
    return float(scaled.sum() ** 2 / (scaled @ scaled)) if scaled.any() else 0.0


def _covariance(features: sparse.csr_array, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    total, step = np.zeros((len(means),) * 2), max(2_000_000 // len(means), 1)
    for start in range(0, len(weights), step):
        gaps = features[start : start + step].astype(np.float32).toarray() - means.astype(np.float32)
        roots = np.sqrt(weights[start : start + step, None])
        gaps *= np.where(roots > 1e-12, roots, 0).astype(np.float32)
        total += gaps.T @ gaps
    return total


def _step(
    features: sparse.csr_array,
    weights: np.ndarray,
    means: np.ndarray,
    gap: np.ndarray,
    ridge: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """Solve with the covariance, preconditioned by that of some rows which count most."""
    leverage = weights * (1 + np.diff(features.indptr)) ** 2
    counts = generator.multinomial(6 * len(gap), leverage / leverage.sum())
    rows = np.flatnonzero(counts)
    rough = _covariance(
        features[rows], weights[rows] * counts[rows] * leverage.sum() / leverage[rows] / counts.sum(), means
    )
    factor = cho_factor(rough + np.diag(0.1 * means * (1 - means) + 1e-5 * rough.diagonal() + ridge + 1e-14))

    def times(direction: np.ndarray) -> np.ndarray:
        return (weights * (features @ direction - means @ direction)) @ features + (ridge + 1e-14) * direction

    return conjugate_gradients(times, lambda vector: cho_solve(factor, vector), gap, 0.03)


def _move(
    features: sparse.csr_array,
    logs: np.ndarray,
    targets: np.ndarray,
    ridge: float,
    generator: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Return the change of the parameters that meets the targets, and whether it does. A `ridge` holds it back."""
    move, tolerance = np.zeros(len(targets)), (1 if ridge else 1e-10) / len(logs)
    for _ in range(40):
        weights = softmax(logs)
        means = weights @ features
        gap = targets - means - ridge * move
        try:
            step = _step(features, weights, means, gap, ridge, generator)
        except (NeedsMoreDigits, np.linalg.LinAlgError):
            break
        if gap @ step < tolerance:
            return move, True
        changes, now = features @ step, logsumexp(logs)
        for length in min(1, 2 / np.abs(step).max()) * 0.5 ** np.arange(30):
            gain = (
                length * step @ (targets - ridge * (move + length * step / 2))
                - logsumexp(logs + length * changes)
                + now
            )
            if gain > 0.1 * length * (gap @ step) - 1e-13:
                break
        move, logs = move + length * step, logs + length * changes
    return move, False


def _repeats(
    features: sparse.csr_array, logs: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Fit again without each group, all at once and with one Hessian."""
    covariance = _covariance(features, softmax(logs), targets)
    factor = cho_factor(covariance + np.diag(1e-6 * covariance.diagonal()))
    left_out = np.arange(len(logs))[:, None] % GROUPS == np.arange(GROUPS)
    moves, first, logs = np.zeros((len(targets), GROUPS)), None, np.where(left_out, -np.inf, logs[:, None])
    for _ in range(25):
        weights = softmax(logs + features @ moves, axis=0)
        gaps = targets[:, None] - features.T @ weights
        steps = cho_solve(factor, gaps)
        distance = np.sum(gaps * steps)
        if distance <= 1e-7 * (first := first or distance):
            return weights, moves
        moves += steps
    return None


def weighted_fit(
    marginals: Marginals, samples: int, generator: np.random.Generator, width: int = WIDTH
) -> Weighted:
    """Fit by weighing samples, or refuse if they cannot be trusted."""
    targets, firms = marginals.values(FLOAT64), len(marginals.names)
    numbers = samples * (len(targets) // 3 + 5 * GROUPS) + 4 * len(targets) ** 2
    require_memory(FLOAT64, numbers, f"{samples:,} samples of this graph", "Draw fewer, or remove links.")
    proposal = NarrowMixture(marginals, width)
    eta = proposal.start
    for share in track((*_PILOTS, 1), "Fitting on samples"):
        size = max(int(share * samples), 100)
        features, chances = proposal.draw(eta, size, generator)
        move, is_met = _move(
            features, features @ eta - chances, targets, 0 if share == 1 else 4 / size, generator
        )
        eta = eta + move
    weights = softmax(logs := features @ eta - chances)
    if not is_met:
        raise PrecisionError(
            f"No weights on {samples:,} samples give these marginals, which may have no law. {_WAY_OUT}"
        )
    counts = targets**2 / (weights**2 @ features)
    if counts.min() < FEWEST_EFFECTIVE or effective(weights) < 10 * len(targets):
        rarest = [*marginals.names, *marginals.link_names][counts.argmin()]
        raise PrecisionError(
            f"The {samples:,} samples are worth {effective(weights):,.0f} of equal weight, and {counts.min():,.0f} for "
            f"the default of {shown(rarest)}. The fit needs {10 * len(targets):,} and {FEWEST_EFFECTIVE}. {_WAY_OUT}"
        )
    if (repeats := _repeats(features, logs, targets)) is None:
        raise PrecisionError(f"The fit depends too much on a few of the {samples:,} samples. {_WAY_OUT}")
    parameters = np.column_stack([eta, eta[:, None] + repeats[1]])
    return Weighted(features[:, :firms], np.column_stack([weights, repeats[0]]), parameters)
