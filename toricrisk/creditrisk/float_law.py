"""The law in float64: by the FFT where its error bound allows, and else by the positive recursion."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import FLOAT64
from toricrisk.creditrisk import fourier
from toricrisk.creditrisk.chernoff import Chernoff
from toricrisk.creditrisk.compound import Compound
from toricrisk.creditrisk.masses import Masses, Question
from toricrisk.creditrisk.recursion import float_masses
from toricrisk.distribution.quantile import FLOAT64_ERROR, FLOAT64_TAIL
from toricrisk.errors import LimitError

MAX_POINTS = 10_000_000
MAX_CELLS = 100_000_000
"""Points held at once, over all sectors."""
MAX_TERMS = 100_000_000_000
"""Points times bands times sectors, in one recursion."""

_SHORT_GRID = 2000  # up to here the recursion is quick, and it keeps more digits
_FOURIER_ERROR = FLOAT64_ERROR / 2
_CUT_OFF_ERROR = 1e-15
_LOG_UNDERFLOW = -790.0
_LOG_CERTAIN = -40.0


class FloatLaw:
    """Answers about the law of each row. With `use_fourier` off, all come from the recursion."""

    def __init__(self, compound: Compound, use_fourier: bool = True) -> None:
        self._compound, self.bounds = compound, Chernoff(compound)
        self._tilt = fourier.usual_tilt(self.bounds)
        self._length = fourier.grid_length(self.bounds, self._tilt)
        self._use_fourier = use_fourier and self._length > _SHORT_GRID and self.crowding() <= 1
        self._tables: list[Masses] = []

    def crowding(self) -> float:
        """Return the grid that the usual questions need, as a multiple of what is allowed."""
        rows = len(self.bounds.variances)
        return self._length / min(MAX_POINTS, 10 * MAX_CELLS / rows)

    @cached_property
    def _spectrum(self) -> fourier.Spectrum:
        return fourier.Spectrum(self.bounds, self._tilt, fourier.fast_length(self._length))

    @cached_property
    def _fourier(self) -> Masses:
        return self._spectrum.table(0)

    def _recursion(self, length: int, row: int) -> Masses:
        have = len(self._tables[0]) if self._tables else 0
        if length <= have and row < len(self._tables):
            return self._tables[row]
        sectors, bands = self.bounds.rates.shape
        rows = sectors if row else 1
        # It takes over from a full grid where that is too noisy, and must reach further than the grid does.
        most = min(3 * MAX_POINTS // 2, MAX_CELLS // rows, MAX_TERMS // (sectors * bands))
        if length > most or 2 * sectors * min(length, self.bounds.sizes[-1]) > MAX_CELLS:
            raise LimitError(
                f"This question needs a recursion over {length:,} points, each of {bands * sectors:,} terms, "
                "which is past the limit. Ask about a value nearer the mean, or use a larger unit."
            )
        length = min(max(length, 2 * have if length > have else 0), most)
        tables = [
            Masses(masses, self.bounds.log_bound(length, index))
            for index, masses in enumerate(float_masses(self.bounds, length, rows))
        ]
        self._tables = tables
        return tables[row]

    def answer(self, question: Question, points: np.ndarray, row: int = 0) -> np.ndarray:
        """Return P(N = k), P(N <= k), P(N > k) or E[max(N - k, 0)] at each point."""
        row = row if self.bounds.variances[row] else 0
        end = self.bounds.reach(_LOG_CERTAIN if question == "at_most" else _LOG_UNDERFLOW, row)
        below, beyond = points < 0, points >= end
        values = np.zeros(len(points))
        values[beyond] = question == "at_most"
        values[below] = question == "above"
        if question == "excess":
            values[below] = self._compound.moments(FLOAT64, row)[0] - points[below].astype(float)
        pending = np.flatnonzero(~below & ~beyond)
        k = np.minimum(points, 2**62)[pending].astype(np.int64)
        if self._use_fourier and len(k):
            table = self._spectrum.table(row) if row else self._fourier
            found, errors = table.read(question, np.minimum(k, len(table) - 1))
            # The recursion also takes over near 1, so that the tail never rises by a rounding error.
            scale = np.minimum(found, 1 - found) if question == "above" else found
            settled = (errors <= _FOURIER_ERROR * scale) & (k < len(table))
            values[pending[settled]] = found[settled]
            pending, k = pending[~settled], k[~settled]
        if len(k):
            values[pending] = self._by_recursion(question, k, row)
        return values

    def _by_recursion(self, question: Question, k: np.ndarray, row: int) -> np.ndarray:
        length, log_rest = int(k.max()) + 1, self.bounds.log_bound(int(k.max()), row)
        if question == "excess" or (question == "above" and log_rest < 0):
            length = self.bounds.reach(log_rest - 50, row)
        while True:
            values, errors = self._recursion(length, row).read(question, k)
            short = errors > np.maximum(_CUT_OFF_ERROR * values, 1e-312)
            if not short.any():
                return values
            # What was found is a lower bound, so it says how much may be left out.
            least = values[short].min()
            log_rest = min(log_rest - 50, math.log(least) - 55 if least else 0)
            length = self.bounds.reach(max(log_rest, _LOG_UNDERFLOW), row)

    def quantile(self, level: Fraction) -> int | None:
        """Return the smallest k with P(N <= k) >= level, or None if float64 cannot tell."""
        if min(level, 1 - level) < FLOAT64_TAIL:
            return None
        lower = level < Fraction(1, 2)
        question: Question = "at_most" if lower else "above"
        target, sign = (float(level), 1) if lower else (float(1 - level), -1)
        for table in self._sources(math.log(1 - level)):
            high = min(table.crossing(question, target), len(table) - 1)
            low = high - 1
            values, errors = table.read(question, np.array([max(low, 0), high]))
            gaps, margins = sign * (values - target), errors + FLOAT64_ERROR * target
            if gaps[1] > margins[1] and (low < 0 or -gaps[0] > margins[0]):
                return high
        return None

    def _sources(self, log_tail: float) -> Iterator[Masses]:
        if self._use_fourier:
            yield self._fourier
        yield self._recursion(self.bounds.reach(log_tail - 50), 0)
