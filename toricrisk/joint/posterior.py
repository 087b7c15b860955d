"""Exact draws of a model's factors, given the fates of some obligors."""

from collections.abc import Callable

import numpy as np

from toricrisk.errors import LimitError

_LEAST_ACCEPTED = 1e-5
_STEP = 1e-5


class Posterior:
    """Standard normals and then gammas, weighted by a concave log-likelihood of rows of their values.

    The likelihood lies below its tangent at the mode, which only shifts the normals and changes the gammas'
    rates. So rejection from that law accepts a good share of the draws, however rare the event.
    """

    def __init__(
        self,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        normals: int,
        shapes: np.ndarray,
        rates: np.ndarray,
    ) -> None:
        from scipy.optimize import minimize

        def placed(x: np.ndarray) -> np.ndarray:
            return np.append(x[:normals], np.exp(np.clip(x[normals:], -200, 200)))

        def energy(x: np.ndarray) -> float:
            prior = shapes @ x[normals:] - rates @ placed(x)[normals:] - x[:normals] @ x[:normals] / 2
            return float(-prior - log_likelihood(placed(x)[None])[0])

        self._log_likelihood, self._normals, self._shapes = log_likelihood, normals, shapes
        start = np.zeros(normals + len(shapes))
        with np.errstate(all="ignore"):
            self._mode = placed(minimize(energy, start, method="BFGS").x) if len(start) else start
        while True:
            steps = _STEP * np.append(np.ones(normals), self._mode[normals:])
            ends = [log_likelihood(self._mode + side * np.diag(steps)) for side in (1, -1)]
            self._tilt = (ends[0] - ends[1]) / (2 * steps)
            self._rates = rates - self._tilt[normals:]
            if not (self._rates <= 0).any():
                break
            self._mode[normals:][self._rates <= 0] *= 1.1  # the search stopped short

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        peak, kept, tried, found = self._log_likelihood(self._mode[None])[0], [], 0, 0
        while found < size:
            count = min(max(size - found, tried), 2**17)
            normals = generator.standard_normal((count, self._normals)) + self._tilt[: self._normals]
            points = np.hstack(
                [normals, generator.gamma(self._shapes, 1 / self._rates, (count, len(self._rates)))]
            )
            with np.errstate(divide="ignore"):
                gaps = self._log_likelihood(points) - peak - (points - self._mode) @ self._tilt
            kept.append(points[generator.standard_exponential(count) > -gaps])
            tried, found = tried + count, found + len(kept[-1])
            if found + 10 < _LEAST_ACCEPTED * tried:
                raise LimitError(
                    "This event is too hard to simulate. Name fewer obligors, or use the computed law."
                )
        return np.concatenate(kept)[:size]
