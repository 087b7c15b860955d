"""Linear algebra that works alike on float64 arrays and on arrays of balls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb

from toricrisk.arithmetic import NeedsMoreDigits
from toricrisk.arithmetic.matrices import ball_product, from_flint, to_arb_mat

Solver = Callable[[np.ndarray], np.ndarray]

_midpoints = np.frompyfunc(arb.mid, 1, 1)


def centres(values: Any) -> Any:
    """Drop the radii: an iteration needs points, and the proof comes afterwards."""
    if isinstance(values, arb):
        return values.mid()
    return _midpoints(values) if isinstance(values, np.ndarray) and values.dtype == object else values


def as_balls(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == object else np.frompyfunc(arb, 1, 1)(values.astype(object))


def log2_size(values: Any) -> float:
    """Return log2 of the largest magnitude, also beyond the range of floats. NaN counts as infinite."""
    values = np.asarray(values)
    if values.dtype != object:
        largest = float(np.max(np.abs(values), initial=0))
        return math.inf if math.isnan(largest) else math.log2(largest) if largest else -math.inf
    if not all(value.is_finite() for value in values.flat):
        return math.inf
    mantissa, exponent = max((value.abs_upper() for value in values.flat), default=arb(0)).man_exp()
    return math.log2(int(mantissa)) + int(exponent) if mantissa else -math.inf


def add_at(totals: np.ndarray, places: np.ndarray, terms: np.ndarray) -> None:
    """As `np.add.at`, but without a rounding error for each of a hub's thousands of terms."""
    if totals.dtype == object:
        np.add.at(totals, places, terms)
    elif len(places):
        first, coarse = places.min(), np.rint(terms * 2**16) / 2**16  # these add up exactly
        for part in (coarse, terms - coarse):
            sums = np.bincount(places - first, part)
            totals[first : first + len(sums)] += sums


def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply two matrices. For balls, Arb's product beats a loop unless they are tiny."""
    if first.dtype != object and second.dtype != object:
        return first @ second
    return ball_product(first, second)


def _unit_scale(matrix: np.ndarray) -> np.ndarray:
    """Return exact factors that scale a matrix of balls to about a unit diagonal."""
    return centres(1 / np.array([entry.sqrt() for entry in matrix.diagonal()]))


def enclosed_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return balls that hold the inverse of a positive definite matrix of balls."""
    scale = _unit_scale(matrix)
    try:
        inverse = from_flint(to_arb_mat(matrix * np.outer(scale, scale)).inv())
    except ZeroDivisionError:
        raise NeedsMoreDigits from None
    return inverse * np.outer(scale, scale)


def direct_solver(matrix: np.ndarray) -> Solver:
    """Factor a covariance matrix, scaled to a unit diagonal, for approximate solves."""
    if not np.all(matrix.diagonal() > 0):
        raise NeedsMoreDigits
    if matrix.dtype == object:
        return _ball_solver(centres(matrix))
    from scipy.linalg.lapack import dpotrf, dpotrs

    scale = matrix.diagonal() ** -0.5
    scaled = matrix * scale[:, None] * scale
    for ridge in (0, 1e-14, 1e-11, 1e-8):
        factor, failed = dpotrf(scaled + ridge * np.eye(len(scaled)) if ridge else scaled)
        if not failed:
            return lambda vector: scale * dpotrs(factor, scale * vector)[0]
    raise NeedsMoreDigits


def _ball_solver(matrix: np.ndarray) -> Solver:
    scale = _unit_scale(matrix)
    scaled = to_arb_mat(centres(matrix * np.outer(scale, scale)))

    def solve(vector: np.ndarray) -> np.ndarray:
        try:
            solution = scaled.solve(to_arb_mat((scale * vector)[:, None]), algorithm="approx")
        except ZeroDivisionError:
            raise NeedsMoreDigits from None
        return centres(scale * from_flint(solution)[:, 0])

    return solve


def on_balls(solver: Solver) -> Solver:
    """Let a float64 solver take balls of any size, by rescaling them."""

    def solve(vector: np.ndarray) -> np.ndarray:
        size = log2_size(vector)
        if size == -math.inf:
            return vector
        scale = arb(2) ** round(size)
        return as_balls(solver((vector / scale).astype(float))) * scale

    return solve


def conjugate_gradients(
    multiply: Solver, precondition: Solver, vector: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve a positive definite system. SciPy's `cg` takes no balls, and measures its residual unscaled."""
    size = log2_size(vector)
    if size == -math.inf:
        return vector
    scale = (arb(2) if vector.dtype == object else 2.0) ** max(round(size), -1000)
    residual = centres(vector / scale)
    solution, direction = 0 * residual, centres(precondition(residual))
    energy = first_energy = centres(residual @ direction)
    for _ in range(200 + 2 * min(len(vector), 2000)):
        image = centres(multiply(direction))
        curvature = centres(direction @ image)
        if not (curvature > 0 and energy > 0):
            break
        solution = centres(solution + direction * (energy / curvature))
        residual = centres(residual - image * (energy / curvature))
        preconditioned = centres(precondition(residual))
        energy, previous = centres(residual @ preconditioned), energy
        if abs(energy) <= first_energy * tolerance**2:
            return solution * scale
        direction = centres(preconditioned + direction * (energy / previous))
    raise NeedsMoreDigits
