"""Arrays of positive weights whose range no float holds: between two modes a law can fall to 1e-1000."""

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar

_NOTHING = -1e18
_BY_BLOCKS_FROM = 6_000  # terms
_BLOCK_RANGE = 150  # of the logarithms in a block, so that no product of two is subnormal


class WideWeights:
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


class Logarithms(WideWeights):
    """The weights' logarithms, in float64."""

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
        if len(short) * len(long) > _BY_BLOCKS_FROM:
            return self._long_convolution(short, long)[start:stop]
        return self.total(self._slid(short[:, None] + long)[:, start:stop], 0)

    def _long_convolution(self, short: np.ndarray, long: np.ndarray) -> np.ndarray:
        """Cut both into blocks that plain floats can hold, each beside its peak, and multiply those."""
        slope = max(np.abs(np.diff(x[x > _NOTHING / 2])).max(initial=1) for x in (short, long))
        size = int(np.clip(_BLOCK_RANGE / slope, 1, 32))
        (first, heights), (second, others) = _blocks(short, size), _blocks(long, size)
        pairs, places = heights[:, None] + others, np.arange(len(first))[:, None] + np.arange(len(second))
        peaks = self._slid(pairs).max(axis=0)
        gaps = pairs - peaks[places]
        scales, sums = np.exp(gaps) * (gaps > -2 * _BLOCK_RANGE - 45), np.zeros((len(peaks), 2 * size))
        padded = np.pad(first, ((0, 0), (size, size)))[
            :, size + np.arange(2 * size) - np.arange(size)[:, None]
        ]
        for i, shifts in enumerate(padded):
            sums[i : i + len(second)] += scales[i, :, None] * second @ shifts
        logs, whole = self.of(sums) + peaks[:, None], np.full((len(peaks) + 1, size), _NOTHING)
        whole[:-1] = logs[:, :size]
        whole[1:] = np.logaddexp(whole[1:], logs[:, size:])
        return whole.ravel()

    @staticmethod
    def _slid(terms: np.ndarray) -> np.ndarray:
        """Move each row right by its number. Rows that are read one entry short do that."""
        rows, width = terms.shape
        padded = np.full((rows, rows + width), 4 * _NOTHING)
        padded[:, :width] = terms
        return padded.ravel()[:-rows].reshape(rows, -1)


def _blocks(logs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    blocks = np.append(logs, np.full(-len(logs) % size, _NOTHING)).reshape(-1, size)
    peaks = blocks.max(axis=1)
    return np.exp(blocks - peaks[:, None]), peaks


class Largest(Logarithms):
    """The largest energy in place of each sum, which is exact for whole numbers."""

    def total(self, weights: np.ndarray, axis: int | None = None) -> Scalar:
        return weights.max(axis=axis)

    def binomial(self, n: int) -> np.ndarray:
        return np.zeros(n + 1)

    def _long_convolution(self, short: np.ndarray, long: np.ndarray) -> np.ndarray:
        best = np.full(len(short) + len(long) - 1, -np.inf)
        for j, energy in enumerate(short):
            np.maximum(best[j : j + len(long)], long + energy, out=best[j : j + len(long)])
        return best


def weights_in(K: Arithmetic) -> WideWeights:
    return Logarithms() if K is FLOAT64 else WideWeights(K)
