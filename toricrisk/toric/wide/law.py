"""A law known from weighted samples, and from their repeats without each group."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from toricrisk.arithmetic import FLOAT64, Arithmetic, Number, Value
from toricrisk.distribution import Distribution, Estimate, FiniteLaw
from toricrisk.distribution.functions import UserFunction
from toricrisk.distribution.grid import floor, infinite_sign, position
from toricrisk.distribution.law import Law, elementwise, exact_level
from toricrisk.errors import PrecisionError, shown
from toricrisk.toric.calibration.numerics import as_balls
from toricrisk.toric.wide.weighting import FEWEST_EFFECTIVE, GROUPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDENING = 1.04  # Student's 97.5% point for the groups, over the normal one


def standard_errors(repeats: np.ndarray) -> np.ndarray:
    return _WIDENING * math.sqrt(GROUPS - 1) * repeats.std(axis=-1)


def corrected(values: np.ndarray) -> np.ndarray:
    """Take the bias out of a figure, which comes first on the last axis, before its repeats."""
    return values[..., 0] - (GROUPS - 1) * (values[..., 1:].mean(axis=-1) - values[..., 0])


def estimate(values: np.ndarray, low: float = -math.inf, high: float = math.inf) -> Estimate:
    """The 95% interval spans the correction too. For a figure that the fit fixes, that is only the solver's noise."""
    value = corrected(values)
    error = math.hypot(standard_errors(values[1:]), (value - values[0]) / 1.95)
    return Estimate(float(np.clip(value, low, high)), error)


def too_rare(what: str, found: float) -> PrecisionError:
    return PrecisionError(
        f"The samples of {what} are worth {found:.0f} of equal weight, and an answer needs {FEWEST_EFFECTIVE}. "
        "Raise samples."
    )


def _held(masses: np.ndarray, K: Arithmetic) -> np.ndarray:
    return masses if K is FLOAT64 else as_balls(masses)


class WeightedLaw(Law):
    """A law from weighted samples. Answers are `Estimate`s, and a tail with too few raises `PrecisionError`."""

    def __init__(
        self, values: np.ndarray, weights: np.ndarray, unit: Fraction, ends: tuple[int, int], quantity: str
    ) -> None:
        self.quantity, self._unit, self._ends = quantity, unit, ends
        self._points, places = np.unique(values, return_inverse=True)
        masses = sparse.coo_array((np.ones(len(values)), (places, np.arange(len(values))))) @ weights
        self._masses, self._squares = masses[:, 0], np.bincount(places, weights[:, 0] ** 2)
        laws = (FiniteLaw(partial(_held, own / own.sum()), self._points) for own in masses.T)
        self._laws = [Distribution(law, "float64", unit=unit, quantity=quantity) for law in laws]

    def __repr__(self) -> str:
        return f"<WeightedLaw of {self.quantity}>"

    def _estimate(self, question: Callable[[Distribution], Value], *bounds: float) -> Estimate:
        return estimate(np.array([question(law) for law in self._laws], dtype=float), *bounds)

    def _require(self, x: Number, sides: str) -> None:
        """Refuse unless the samples "above" x, "up to" it or "at" it are enough, or none can be there."""
        place = math.inf * infinite_sign(x) if infinite_sign(x) else position(x, self._unit, "x")
        k, (low, high) = place if infinite_sign(x) else floor(place), self._ends
        is_in, is_possible = {
            "above": (self._points > k, k < high),
            "up to": (self._points <= k, k >= low),
            "at": (self._points == k, low <= k <= high and k == place),
        }[sides]
        found = self._masses[is_in].sum() ** 2 / max(self._squares[is_in].sum(), 1e-300)
        if is_possible and found < FEWEST_EFFECTIVE:
            raise too_rare(f"{self.quantity} {sides} {shown(x)}", found)

    def _at_points(self, name: str, side: str, x: Number, high: float = 1) -> Value:
        def at(x: Number) -> Estimate:
            self._require(x := self._in_currency(x), side)
            return self._estimate(lambda law: getattr(law, name)(x), 0, high)

        return elementwise(at, x)

    def pmf(self, x: Number) -> Value:
        """Return P(L = x)."""
        return self._at_points("pmf", "at", x)

    def cdf(self, x: Number) -> Value:
        return self._at_points("cdf", "up to", x)

    def sf(self, x: Number) -> Value:
        return self._at_points("sf", "above", x)

    def mean_excess(self, x: Number) -> Value:
        return self._at_points("mean_excess", "above", x, math.inf)

    def mean(self) -> Estimate:
        return self._estimate(Distribution.mean)

    def var(self) -> Estimate:
        return self._estimate(Distribution.var, 0)

    def std(self) -> Estimate:
        return self._estimate(Distribution.std, 0)

    def _quantile(self, level: Fraction) -> Fraction:
        """Return the value at risk of all the samples, exactly."""
        tails = np.append(np.cumsum(self._masses[::-1])[::-1][1:], 0)
        return int(self._points[np.argmax(tails <= 1 - level)]) * self._unit

    def value_at_risk(self, level: Number) -> Value:
        def at(level: Number) -> Estimate:
            x = self._quantile(share := exact_level(level))
            self._require(x - self._unit, "above")
            # A quantile moves in jumps, so its error comes from those of the tails on either side.
            errors = (self._estimate(lambda law: law.sf(y)).standard_error for y in (x - self._unit, x))  # noqa: B023
            ends = (
                self._quantile(share + Fraction(side * 3 * error))
                for side, error in zip((-1, 1), errors, strict=True)
            )
            return Estimate(float(x), float(max(abs(end - x) for end in ends)) / 1.95)

        return elementwise(at, level)

    def expected_shortfall(self, level: Number) -> Value:
        def at(level: Number) -> Estimate:
            x, top = self._quantile(share := exact_level(level, "[)")), self._ends[1] * self._unit
            self._require(x - self._unit, "above")
            return self._estimate(lambda law: float(x) + law.tranche_loss(x, top + 1) / float(1 - share))

        return elementwise(at, level)

    def tranche_loss(self, attach: Number, detach: Number) -> Value:
        def at(attach: Number, detach: Number) -> Estimate:
            attach, detach = map(self._in_currency, (attach, detach))
            self._require(attach, "above")
            return self._estimate(lambda law: law.tranche_loss(attach, detach), 0)

        return elementwise(at, attach, detach)

    def support(self) -> tuple[Value, Value]:
        return float(self._ends[0] * self._unit), float(self._ends[1] * self._unit)

    def _expect(self, f: UserFunction) -> Estimate:
        return self._estimate(lambda law: law._expect(f))

    def _moment(self, order: int, central: bool) -> Estimate:
        return self._estimate(lambda law: law.moment(order, central=central))

    def _cumulant(self, order: int) -> Estimate:
        return self._estimate(lambda law: law.cumulant(order))

    def _constant(self, value: int) -> Estimate:
        return Estimate(value, 0)

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self._laws[0].rvs(count, rng=generator)

    def to_frame(self, *, numeric: bool = False) -> pd.DataFrame:
        """Return the law of all the samples, with the standard error of each tail."""
        frame = self._laws[0].to_frame()
        tails = np.array([law.to_frame()["sf"] for law in self._laws[1:]])
        return frame.assign(standard_error=standard_errors(tails.T))

    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        return self._laws[0]._curve(ax, label, least)
