"""`WeightedDistribution`: a simulated law whose samples carry the weights of importance sampling."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from toricrisk.arithmetic import Number
from toricrisk.distribution.estimate import Estimate
from toricrisk.distribution.law import level_label
from toricrisk.distribution.simulated import FEWEST_BEYOND, SimulatedDistribution, possible_cells
from toricrisk.distribution.tally import Tally
from toricrisk.errors import PrecisionError, shown, warn

_FEWEST_TO_TRUST = 30


def _beyond(values: np.ndarray) -> np.ndarray:
    """Return the sum of the values after each one, from the far end so that a small tail keeps its digits."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0)


class WeightedDistribution(SimulatedDistribution):
    """Where the weights are known to have the mean 1, they serve as a control variate; else they are rescaled.

    Either way the masses sum to 1. `reach` is the least tail probability that the samples were aimed to cover;
    a law without one gives no warnings, for a look at a run that goes on.
    """

    def __init__(
        self,
        tally: Tally,
        *,
        has_mean_one: bool,
        reach: float | None,
        unit: Fraction | None = None,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        super().__init__(tally, unit=unit, bounds=bounds)
        (first, second), n, self._reach = tally.weights, self.samples, reach
        mean, self._has_mean_one = first.sum() / n, has_mean_one
        self._spread = second.sum() - n * mean**2
        slope = n * (1 - mean) / self._spread if has_mean_one and self._spread > 1e-6 * n else math.nan
        self.scales = (1 - slope * mean) / n, slope / n
        """A sample's mass is its weight and the square of that, times these."""
        if not np.all(self.scales[0] * first + self.scales[1] * second >= 0):
            self.scales, self._spread = (1 / mean / n, 0.0), 0.0
        self._masses = self.scales[0] * first + self.scales[1] * second
        divisor = 1.0 if self._spread else mean
        self._first: np.ndarray = first / divisor
        self._second: np.ndarray = second / divisor**2

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"has_mean_one": self._has_mean_one, "reach": self._reach}

    def __repr__(self) -> str:
        return f"<SimulatedDistribution of {self.quantity}: {self.samples:,} weighted samples>"

    def _control(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return what to take from a function, given its sums by the weights and by their squares."""
        if not self._spread:
            return first / self.samples
        return (second - first * self._first.sum() / self.samples) / self._spread

    def _error(self, sum_of_squares: np.ndarray, total: np.ndarray) -> np.ndarray:
        n = self.samples
        return np.sqrt(np.maximum(sum_of_squares - total**2 / n, 0) / (n - 1) / n)

    def _average(self, values: np.ndarray) -> Estimate:
        gaps = values - values[0]
        rest = gaps - self._control(np.sum(self._first * gaps), np.sum(self._second * gaps))
        error = self._error(np.sum(self._second * rest**2), np.sum(self._first * rest))
        return Estimate(float(values[0] + np.sum(self._masses * gaps)), float(error))

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability beyond each cell, and its error."""
        first, second = _beyond(self._first), _beyond(self._second)
        control = self._control(first, second)
        squares = second * (1 - control) ** 2 + np.cumsum(self._second) * control**2
        return _beyond(self._masses), self._error(squares, first - control * self._first.sum())

    def _worth(self, values: np.ndarray) -> float:
        """Return how many equally weighted samples the mean of a function rests on, by Kish's measure."""
        terms = self._first * values
        if not (largest := terms.max()) > 0:
            return 0.0
        with np.errstate(under="ignore"):
            squares = np.sum(self._second * values**2) / largest / largest
        return float(np.sum(terms / largest) ** 2 / squares) if squares else 0.0

    def effective_samples(self, above: Number) -> float:
        return self._worth(1.0 * (self._centre > self._place(above, "above")[1]))

    def _require_worth(self, values: np.ndarray, what: str, chance: float) -> None:
        """Refuse a mean that rests on a few samples, and question one in a tail that they were not aimed at."""
        advice = "Raise samples, or aim them there with level= or above=."
        if not (worth := self._worth(values)):
            raise self._unsampled(what)
        seen = f"The samples with the {self.quantity} {what} count as {worth:.1f} equal ones"
        if worth < FEWEST_BEYOND:
            raise PrecisionError(f"{seen}, which is too few to answer from. {advice}")
        if self._reach is None:
            return
        if chance < self._reach:
            warn(
                f"The samples were not aimed at a {self.quantity} {what}, so they may miss a route to it. {advice}"
            )
        elif worth < _FEWEST_TO_TRUST:
            warn(f"{seen}, so the true error may be well above the standard error. {advice}")

    def _one_more(self, cells: np.ndarray | slice) -> float:
        """Return the mass of one more sample like these, which a small count has not ruled out."""
        first = self._first[cells].sum()
        return (
            float(self._second[cells].sum() / first / self.samples) if first else self._one_more(slice(None))
        )

    def _side(self, point: float, x: Number, above: bool) -> Estimate:
        widths = self._high - self._low
        with np.errstate(all="ignore"):
            share = np.where(widths > 0, (self._high - point) / widths, self._high > point).clip(0, 1)
        share = share if above else 1 - share
        found, blur = self._average(share), self._masses[(share > 0) & (share < 1)].sum() / math.sqrt(12)
        chance = min(float(np.sum(self._masses * share)), 1.0)
        what = f"{'above' if above else 'at or below'} {shown(x)}"
        self._require_worth(share, what, chance if above else 1)
        unseen = self._one_more(share > 0 if chance < 0.5 else share < 1)
        return Estimate(chance, math.hypot(found.standard_error, blur, unseen))

    def _atom(self, cell: int, is_hit: bool) -> Estimate:
        error = self._average((np.arange(len(self._low)) == cell) * float(is_hit)).standard_error
        unseen = self._one_more(slice(max(cell - 5, 0), cell + 6))
        return Estimate(float(self._masses[cell] * is_hit), math.hypot(error, unseen))

    def _possible_cells(self, tail: float) -> tuple[int, int]:
        return possible_cells(*self._tails, tail)

    def _quantile(self, level: Fraction) -> Estimate:
        tails, tail = self._tails[0], float(1 - level)
        cell, cells = int(np.argmax(tails <= tail)), np.arange(len(tails))
        if not tail and self._high[-1] < self._bounds[1]:
            raise PrecisionError(
                "level is 1, which needs every outcome. Ask for a level further from the end."
            )
        side = cells >= cell if 2 * level > 1 else cells <= cell
        self._require_worth(1.0 * side, f"at the level {level_label(level)}", tail or 1)
        width = self._high[cell] - self._low[cell]
        value = self._high[cell] - width * min((tail - tails[cell]) / (self._masses[cell] or 1), 1)
        return self._quantile_near(value, tail)

    def _excess(self, start: float, end: float, what: str) -> Estimate:
        values = np.clip(self._centre, start, end) - start
        self._require_worth(values, what, self._masses[self._centre >= start].sum())
        return self._average(values)

    def _mean_above(self, point: float, x: Number) -> Estimate:
        above = self._centre > point
        chance = self._masses[above].sum()
        self._require_worth(1.0 * above, f"above {shown(x)}", chance)
        mean = np.sum(self._masses[above] * self._centre[above]) / chance
        error = self._average(above * (self._centre - mean)).standard_error
        return Estimate(float(mean), float(error / chance))

    def _judged_mean(self, values: np.ndarray) -> Estimate:
        with np.errstate(all="ignore"):
            scale = np.abs(values).max() or 1.0
            found = self._average(values / scale)
            is_judged = self._worth(np.abs(values / scale - found.value)) >= FEWEST_BEYOND
        if not is_judged:
            raise PrecisionError(
                f"This mean rests on too few of the {self.samples:,} samples to have an error bar. Raise samples."
            )
        return Estimate(float(found.value * scale), float(found.standard_error * scale))

    def _cell_masses(self) -> np.ndarray:
        return self._masses

    def _columns(self) -> dict[str, np.ndarray]:
        tails, errors = self._tails
        cdf = np.where(tails < 0.5, 1 - tails, np.cumsum(self._masses))
        return {"pmf": self._masses, "cdf": cdf, "sf": tails, "standard_error": errors}
