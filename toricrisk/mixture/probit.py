"""Classes whose PDs are probit functions of one standard normal factor."""

import math

import numpy as np

from toricrisk.arithmetic import EXACT, Arithmetic
from toricrisk.arithmetic.quadrature import MAX_NODES, normal_mean, rough
from toricrisk.mixture.classes import Classes


def probit_shape(
    sizes: np.ndarray, offsets: np.ndarray, slopes: np.ndarray
) -> tuple[float, tuple[float, float] | None]:
    """Return the `width` and the `steep` stretch that `normal_mean` needs for such classes."""
    # One obligor carries the most information on the factor, 2 / pi times its squared slope, at a PD of 1/2.
    width = 1 / math.sqrt(1 + 2 / math.pi * float(np.sum(sizes * slopes**2)))
    moving = (slopes != 0) & (sizes > 0)
    if not moving.any():
        return width, None
    middles, reaches = -offsets[moving] / slopes[moving], 3 / np.abs(slopes[moving])
    centre = float(np.average(middles, weights=sizes[moving] * slopes[moving] ** 2))
    return width, (centre, float(np.max(np.abs(middles - centre) + reaches)))


def probit_mixture(K: Arithmetic, classes: Classes, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the law of the loss when class j has the PD Phi(offsets[j] + slopes[j] Y), Y standard normal.

    `offsets` and `slopes` are finite arrays in `K`. For a second factor, integrate this over it.
    """

    def weighted_sum(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        scores = offsets + y[:, np.newaxis] * slopes
        return classes.mixed(K, weights, K.normal_cdf(scores), K.normal_cdf(-scores))

    if all(slope == 0 for slope in slopes):
        return classes.law(K, K.normal_cdf(offsets), K.normal_cdf(-offsets))
    if K is EXACT:
        return normal_mean(K, weighted_sum, 1)
    width, steep = probit_shape(classes.sizes, rough(offsets), rough(slopes))
    return normal_mean(K, weighted_sum, width, steep=steep, max_nodes=min(MAX_NODES, classes.max_nodes(K)))
