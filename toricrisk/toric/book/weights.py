"""Arrays of positive weights whose range no float holds: between two modes a law can fall to 1e-1000."""

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar

_NOTHING = -1e18
_COMPILED_FROM = 30_000  # terms


class Weights:
    """The weights as they are, for balls."""

    def __init__(self, K: Arithmetic) -> None:
        self.K = K

    def exp(self, energies: Scalar) -> Scalar:
        return self.K.exp(energies)

    def log(self, weights: Scalar) -> Scalar:
        return self.K.log(weights)

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """Hold numbers that are not negative."""
        return numbers

    def numbers(self, weights: Scalar) -> Scalar:
        return weights

    def times(self, first: Scalar, second: Scalar) -> Scalar:
        return first * second

    def over(self, first: Scalar, second: Scalar) -> Scalar:
        return first / second

    def plus(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + second

    def total(self, weights: np.ndarray, axis: int | None = None) -> Scalar:
        return weights.sum(axis=axis)

    def binomial(self, n: int) -> np.ndarray:
        steps = self.K.array(np.arange(n, 0, -1)) / self.K.array(np.arange(1, n + 1))
        return np.cumprod(np.append(self.K.ones(1), steps))

    def _window(self, first: np.ndarray, second: np.ndarray, start: int, stop: int) -> np.ndarray:
        return self.K.convolve(first, second)[start:stop]

    def convolve(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._window(first, second, 0, len(first) + len(second) - 1)

    def correlate(self, long: np.ndarray, short: np.ndarray) -> np.ndarray:
        """Return the sum over j of long[k + j] short[j], for each k at which all of those exist."""
        return self._window(long, short[::-1], len(short) - 1, len(long))

    def shares(self, parts: np.ndarray, whole: Scalar) -> np.ndarray:
        return self.numbers(self.over(parts, whole))


class Logarithms(Weights):
    """The weights' logarithms, in float64."""

    _is_sum = True

    def __init__(self) -> None:
        super().__init__(FLOAT64)

    def exp(self, energies: Scalar) -> Scalar:
        return energies

    def log(self, weights: Scalar) -> Scalar:
        return weights

    def of(self, numbers: np.ndarray) -> np.ndarray:
        return np.log(numbers, out=np.full(numbers.shape, _NOTHING), where=numbers > 0)

    def numbers(self, weights: Scalar) -> Scalar:
        # Subnormal numbers are slow to make and to use.
        return np.exp(weights, out=np.zeros(np.shape(weights)), where=weights > -707)

    def times(self, first: Scalar, second: Scalar) -> Scalar:
        return first + second

    def over(self, first: Scalar, second: Scalar) -> Scalar:
        return first - second

    def plus(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.logaddexp(first, second)

    def total(self, weights: np.ndarray, axis: int | None = None) -> Scalar:
        peaks = weights.max(axis=axis, keepdims=True)
        return np.log(np.exp(np.maximum(weights - peaks, -60)).sum(axis=axis)) + peaks.squeeze(axis)

    def binomial(self, n: int) -> np.ndarray:
        factorials = FLOAT64.log_gamma(np.arange(1.0, n + 2))
        return factorials[n] - factorials - factorials[::-1]

    def _window(self, first: np.ndarray, second: np.ndarray, start: int, stop: int) -> np.ndarray:
        short, long = (first, second) if len(first) < len(second) else (second, first)
        if len(short) * len(long) > _COMPILED_FROM:
            from toricrisk.toric.book.loops import log_convolution

            return log_convolution(short.copy(), long[::-1].copy(), start, stop, self._is_sum)
        # Rows that are read one entry short slide along each other.
        terms = np.full((len(short), len(short) + len(long)), 4 * _NOTHING)
        terms[:, : len(long)] = short[:, None] + long
        return self.total(terms.ravel()[: -len(short)].reshape(len(short), -1)[:, start:stop], 0)


class Largest(Logarithms):
    """The largest energy in place of each sum, which is exact for whole numbers."""

    _is_sum = False

    def total(self, weights: np.ndarray, axis: int | None = None) -> Scalar:
        return weights.max(axis=axis)

    def binomial(self, n: int) -> np.ndarray:
        return np.zeros(n + 1)


def weights_in(K: Arithmetic) -> Weights:
    return Logarithms() if K is FLOAT64 else Weights(K)
