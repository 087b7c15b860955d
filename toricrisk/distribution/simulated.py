"""`SimulatedDistribution`: a law known from samples, whose every answer carries its standard error."""

import math
from collections.abc import Callable, Iterable
from contextlib import closing
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from toricrisk.arithmetic import Number, Value, exact
from toricrisk.arithmetic.base import require_number
from toricrisk.distribution.estimate import Estimate
from toricrisk.distribution.functions import UserFunction, undefined_at
from toricrisk.distribution.grid import common_unit, float_points, floor, infinite_sign, position
from toricrisk.distribution.law import Law, elementwise, exact_level, level_label
from toricrisk.distribution.montecarlo import Draw, batches, sample_count
from toricrisk.distribution.sample_means import sample_mean, shape_and_influence
from toricrisk.distribution.tally import Tally
from toricrisk.errors import InputError, PrecisionError, ToricRiskError, shown
from toricrisk.figures import figure_text
from toricrisk.plotting import plot_tail

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FEWEST_BEYOND = 10
"""A quantile or a mean of a tail needs this many samples in that tail."""

_USUAL_SCORE = 1.95
_EXACT_SUMS = 2**53
_PLOTTED_POINTS = 4000
_CELLS = ("low", "high", "count", "total", "weights")


def in_whole_units(amounts: Iterable[Fraction], copies: int = 1) -> tuple[np.ndarray, Fraction | None]:
    """Return amounts as whole floats and their unit, so that sums of `copies` of each stay exact.

    If float64 cannot hold such sums, the amounts come back as plain floats, with None for the unit.
    """
    items = list(amounts)
    unit = common_unit(items)
    whole = [x.numerator * (unit.denominator // x.denominator) // unit.numerator for x in items]
    if copies * sum(map(abs, whole)) < _EXACT_SUMS:
        return np.array(whole, dtype=float), unit
    return np.array(items, dtype=float), None


def possible_cells(tails: np.ndarray, errors: np.ndarray | float, tail: float) -> tuple[int, int]:
    """Return the first and last cells that the errors of their tails leave possible for a quantile, at 95%."""
    cell, is_ruled_out = int(np.argmax(tails <= tail)), np.abs(tails - tail) > _USUAL_SCORE * errors
    high = cell + np.flatnonzero(is_ruled_out[cell:]).min(initial=len(tails) - 1 - cell)
    return np.flatnonzero(is_ruled_out[:cell]).max(initial=-1) + 1, high


def _distinct(draw: Draw[Any], generator: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
    drawn = draw(generator, size)
    if not isinstance(drawn, tuple):
        return np.unique(np.asarray(drawn, dtype=float), return_counts=True)
    values, cells, counts = np.unique(drawn[0], return_inverse=True, return_counts=True)
    return values, counts, np.bincount(cells, drawn[1]), np.bincount(cells, drawn[1] ** 2)


def tally_of(
    draw: Draw[Any], samples: int, is_enough: Callable[[Tally], bool] | None = None, **options: Any
) -> Tally:
    """Tally the values that `draw` gives, alone or in a pair with their weights, until there are enough."""
    tally, count, next_look = Tally(), 0, 0.0
    with closing(batches(partial(_distinct, draw), samples, **options)) as results:
        for batch in results:
            tally.add(*batch)
            count += batch[1].sum()
            if is_enough is not None and count >= next_look:
                if is_enough(tally):
                    break
                next_look = 1.1 * count
    return tally


def simulate_law(
    draw: Draw[np.ndarray],
    samples: Number,
    *,
    quantity: str = "loss",
    unit: Fraction | None = None,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    **options: Any,
) -> "SimulatedDistribution":
    """Return the law of ``draw(generator, size)``. `options` are those of `montecarlo.batches`.

    With a `unit`, `draw` gives whole numbers of it, and questions follow the exact decimals of x. `bounds`
    are the least and the greatest value that `draw` can give: beyond them answers are exact, not refused.
    """
    tally = tally_of(draw, sample_count(samples), **options)
    return SimulatedDistribution(tally, quantity=quantity, unit=unit, bounds=bounds)


class SimulatedDistribution(Law):
    """A simulated law. Answers are `Estimate`s, and a tail that was never sampled raises `PrecisionError`.

    Attributes
    ----------
    samples : int
        The number of samples behind every answer.
    """

    _lists_its_inputs = True

    def __init__(
        self,
        tally: Tally,
        *,
        quantity: str = "loss",
        unit: Fraction | None = None,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        if not np.isfinite(tally.total).all():
            raise ToricRiskError("A simulated value is not finite. The inputs are too extreme for float64.")
        self.quantity, self.samples = quantity, int(tally.count.sum())
        self._tally, self._unit, self._bounds = tally, unit, bounds
        self._low, self._high, self._count = tally.low, tally.high, tally.count
        self._centre, self._ranks = tally.centres(), np.cumsum(tally.count)

    def stored(self) -> dict[str, Any]:
        """Return the cells of the sample, and the arguments that go with them."""
        cells = {name: getattr(self._tally, name) for name in _CELLS}
        total = None if self._exposures is None else sum(self._exposures)
        return cells | {
            "quantity": self.quantity,
            "unit": self._unit,
            "bounds": self._bounds,
            "exposure": total,
        }

    @classmethod
    def restored(cls, quantity: str, exposure: Fraction | None, **contents: Any) -> Self:
        tally = Tally()
        vars(tally).update({name: contents.pop(name) for name in _CELLS})
        law = cls(tally, **contents)
        law.quantity, law._exposures = quantity, None if exposure is None else [exposure]
        return law

    def __repr__(self) -> str:
        return f"<SimulatedDistribution of {self.quantity}: {self.samples:,} samples>"

    def _place(self, x: Number, name: str = "x") -> tuple[float, float]:
        """Return x on the scale of the samples, and the greatest possible sample that does not exceed it."""
        if infinite_sign(x):
            return (infinite_sign(x) * math.inf,) * 2
        require_number(exact(x, name))
        place = position(self._in_currency(x), self._unit or Fraction(1), name)
        if abs(place) > 10**300:
            return (math.inf if place > 0 else -math.inf,) * 2
        return float(place), float(place if self._unit is None else floor(place))

    def _amount(self, value: float) -> float:
        return float(value if self._unit is None else Fraction(value) * self._unit)

    def _text(self, value: float) -> str:
        return figure_text(self._amount(value))

    def _amounts(self, estimate: Estimate) -> Estimate:
        return Estimate(self._amount(estimate.value), self._amount(estimate.standard_error))

    def _unsampled(self, what: str, found: float = 0) -> PrecisionError:
        seen = f"Only {found:.0f}" if found else "None"
        return PrecisionError(
            f"{seen} of the {self.samples:,} samples had the {self.quantity} {what}, which is too few to "
            f"answer from: they run from {self._text(self._low[0])} to "
            f"{self._text(self._high[-1])}. Raise samples, or use a law that is computed."
        )

    def _share(self, hits: float, blur: float = 0) -> Estimate:
        """Return hits / samples. All or none counts as one short, since its error is not 0."""
        n = self.samples
        inner = min(max(hits, 1), n - 1)
        return Estimate(hits / n, math.sqrt(inner * (n - inner) / (n - 1) + blur**2 / 12) / n)

    def _count_up_to(self, point: float) -> tuple[float, float]:
        """Return how many samples are at most `point`, and the count of a merged cell that it splits."""
        cell = int(np.searchsorted(self._high, point, side="right"))
        whole = float(self._ranks[cell - 1]) if cell else 0.0
        if cell == len(self._low) or point < self._low[cell]:
            return whole, 0.0
        part = (point - self._low[cell]) / (self._high[cell] - self._low[cell])
        return whole + float(1 + part * (self._count[cell] - 2)), float(self._count[cell])

    def _probability(self, x: Number, above: bool) -> Estimate:
        point = self._place(x)[1]
        if point >= self._bounds[1] or point < self._bounds[0] or point == -math.inf:
            return Estimate(float(above != (point >= self._bounds[1])), 0.0)
        return self._side(point, x, above)

    def _side(self, point: float, x: Number, above: bool) -> Estimate:
        below, blur = self._count_up_to(point)
        hits = self.samples - below if above else below
        if not hits:
            raise self._unsampled(f"{'above' if above else 'at or below'} {shown(x)}")
        return self._share(hits, blur)

    def cdf(self, x: Number) -> Value:
        return elementwise(partial(self._probability, above=False), x)

    def sf(self, x: Number) -> Value:
        """Return P(L > x)."""
        return elementwise(partial(self._probability, above=True), x)

    def pmf(self, x: Number) -> Value:
        """Return P(L = x)."""

        def at(x: Number) -> Estimate:
            place, point = self._place(x)
            if place != point or math.isinf(point) or not self._bounds[0] <= point <= self._bounds[1]:
                return Estimate(0.0, 0.0)
            if self._bounds[0] == self._bounds[1]:
                return Estimate(1.0, 0.0)
            if not self._low[0] <= point <= self._high[-1]:
                raise self._unsampled(f"as far out as {shown(x)}")
            cell = int(np.searchsorted(self._high, point))
            if point < self._low[cell]:
                return self._atom(cell, is_hit=False)
            if self._low[cell] < self._high[cell]:
                raise PrecisionError(
                    f"The samples near {shown(x)} took too many values to count each. Use cdf or sf."
                )
            return self._atom(cell, is_hit=True)

        return elementwise(at, x)

    def _atom(self, cell: int, is_hit: bool) -> Estimate:
        """Return the probability of a cell's one value, or of a value just below it that no sample had."""
        return self._share(float(self._count[cell] * is_hit))

    def _excess(self, start: float, end: float, what: str) -> Estimate:
        """Return the mean of the part of a sample that lies from `start` to `end`."""
        return self._average(np.clip(self._centre, start, end) - start)

    def _average(self, values: np.ndarray) -> Estimate:
        """Return the mean of a function of the samples, given its value in each cell."""
        weights = self._count / self.samples
        mean = float(values[0] + np.sum(weights * (values - values[0])))
        return Estimate(mean, math.sqrt(np.sum(weights * (values - mean) ** 2) / (self.samples - 1)))

    def _require_spread(self) -> None:
        if len(self._low) == 1 and self._bounds[0] != self._bounds[1]:
            raise self._unsampled(f"other than {self._text(self._low[0])}")

    def mean(self) -> Estimate:
        self._require_spread()
        return self._amounts(self._average(self._centre))

    def var(self) -> Estimate:
        self._require_spread()
        deviations = (self._centre - self._average(self._centre).value) * self._amount(1)
        squares, n = self._average(deviations**2), self.samples
        # The second term is all that is left for two equally likely values.
        error = math.hypot(squares.standard_error, squares.value * math.sqrt(2) / n)
        return Estimate(squares.value * n / (n - 1), error * n / (n - 1))

    def std(self) -> Estimate:
        variance = self.var()
        root = math.sqrt(variance.value)
        return Estimate(root, variance.standard_error / (2 * root) if root else 0.0)

    def _quantile(self, level: Fraction) -> Estimate:
        n = self.samples
        rank, end = math.ceil(level * n), -1 if 2 * level > 1 else 0
        beyond = min(level, 1 - level) * n
        at_bound = self._low[end] == self._high[end] == self._bounds[end]
        if beyond < FEWEST_BEYOND and not (at_bound and self._count[end] >= min(2 * FEWEST_BEYOND, n)):
            needed = f"{math.ceil(FEWEST_BEYOND * n / beyond):,} samples" if beyond else "every outcome"
            raise PrecisionError(
                f"level is {level_label(level)}, which needs {needed}; this law has {n:,} samples. "
                "Raise samples, or ask for a level further from the end."
            )
        cell = np.searchsorted(self._ranks, rank)
        part = 1 - (self._ranks[cell] - rank) / max(self._count[cell] - 1, 1)
        width = self._high[cell] - self._low[cell]
        value = self._low[cell] + part * width
        return self._quantile_near(value, float(1 - level))

    def _possible_cells(self, tail: float) -> tuple[int, int]:
        n = self.samples
        return possible_cells((n - self._ranks) / n, math.sqrt(tail * (1 - tail) / n), tail)

    def _quantile_near(self, value: float, tail: float) -> Estimate:
        """Return a quantile whose 95% interval spans the possible cells, since it moves in jumps."""
        low, high = self._possible_cells(tail)
        reach = max(value - self._low[low], self._high[high] - value)
        return Estimate(float(value if self._unit is None else round(value)), float(reach / _USUAL_SCORE))

    def value_at_risk(self, level: Number) -> Value:
        def at(level: Number) -> Estimate:
            found = self._quantile(exact_level(level, "(]"))
            return Estimate(
                float(self._points(np.array([found.value]))[0]), self._amount(found.standard_error)
            )

        return elementwise(at, level)

    def expected_shortfall(self, level: Number) -> Value:
        def at(level: Number) -> Estimate:
            share = exact_level(level, "[)")
            if share == 0:
                return self.mean()
            start, what = self._quantile(share), f"above its value at risk at {level_label(share)}"
            if start.value >= self._bounds[1]:
                return self._amounts(start)
            if start.value >= self._high[-1]:
                raise self._unsampled(what)
            excess, tail = self._excess(start.value, math.inf, what), float(1 - share)
            return self._amounts(
                Estimate(start.value + excess.value / tail, self._shortfall_error(excess, tail))
            )

        return elementwise(at, level)

    def _shortfall_error(self, excess: Estimate, tail: float) -> float:
        """The true value at risk may be a step lower, where the excess is less certain."""
        lower = self._average(np.maximum(self._centre - self._centre[self._possible_cells(tail)[0]], 0))
        return max(excess.standard_error, lower.standard_error) / tail

    def mean_excess(self, x: Number) -> Value:
        def at(x: Number) -> Estimate:
            place, point = self._place(x)
            if point >= self._bounds[1]:
                raise InputError(f"The {self.quantity} cannot exceed {shown(x)}, so it has no excess.")
            if point == -math.inf:
                raise InputError(f"x is {shown(x)}; give a finite number.")
            mean = self._mean_above(point, x)
            if np.sum(self._centre > point) == 1 and self._centre[-1] < self._bounds[1]:
                raise self._unsampled(f"above {self._text(self._centre[-1])}")
            return self._amounts(Estimate(mean.value - place, mean.standard_error))

        return elementwise(at, x)

    def _mean_above(self, point: float, x: Number) -> Estimate:
        above = self._centre > point
        values, counts = self._centre[above], self._count[above]
        hits = int(counts.sum())
        if hits < FEWEST_BEYOND:
            raise self._unsampled(f"above {shown(x)}", hits)
        mean = np.average(values, weights=counts)
        return Estimate(float(mean), math.sqrt(np.average((values - mean) ** 2, weights=counts) / (hits - 1)))

    def effective_samples(self, above: Number) -> float:
        """Return how many equally weighted samples those above an amount are worth."""
        return float(self._count[self._centre > self._place(above, "above")[1]].sum())

    def tranche_loss(self, attach: Number, detach: Number) -> Value:
        def at(attach: Number, detach: Number) -> Estimate:
            (low, point), high = self._place(attach, "attach"), self._place(detach, "detach")[0]
            if high < low:
                raise InputError(f"detach is {shown(detach)}, below attach, {shown(attach)}. Swap them.")
            if low == -math.inf:
                raise InputError(f"attach is {shown(attach)}; give a finite number.")
            if high == low or point >= self._bounds[1]:
                return Estimate(0.0, 0.0)
            if point >= self._high[-1]:
                raise self._unsampled(f"above {shown(attach)}")
            if self._bounds[0] < high <= self._low[0]:  # wiped out in every sample, but not for certain
                return self._amounts(Estimate(high - low, (high - low) / self.samples))
            if high > self._bounds[0]:
                self._require_spread()
            return self._amounts(self._excess(low, high, f"above {shown(attach)}"))

        return elementwise(at, attach, detach)

    def support(self) -> tuple[float, float]:
        """Return bounds on the values that the model can give, which the samples need not reach."""
        low, high = (x if math.isinf(x) else float(self._points(np.array([x]))[0]) for x in self._bounds)
        return low, high

    def _constant(self, value: int) -> Estimate:
        return Estimate(float(value), 0.0)

    def _judged_mean(self, values: np.ndarray) -> Estimate:
        """Return the mean of any function, unless too few samples decide it."""
        return sample_mean(values, self._count, is_certain=self._bounds[0] == self._bounds[1])

    def _cell_masses(self) -> np.ndarray:
        return self._count / self.samples

    def _shape(self, order: int, *, cumulant: bool) -> Estimate:
        values = self._centre * self._amount(1)
        value, influence = shape_and_influence(values, self._cell_masses(), order, cumulant=cumulant)
        return Estimate(value, self._judged_mean(influence).standard_error)

    def _expect(self, f: UserFunction) -> Estimate:
        points = np.where(self._low == self._high, self._points(self._low), self._centre * self._amount(1))
        values = f.floats(points.tolist())
        if not np.isfinite(values).all():
            raise undefined_at(points[~np.isfinite(values)][0])
        return self._judged_mean(values)

    def _moment(self, order: int, central: bool) -> Estimate:
        if central:
            return self._shape(order, cumulant=False)
        with np.errstate(over="ignore"):
            return self._judged_mean((self._centre * self._amount(1)) ** order)

    def _cumulant(self, order: int) -> Estimate:
        return self._shape(order, cumulant=True)

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Resample; within a merged cell, evenly."""
        cells = generator.choice(len(self._low), count, p=self._cell_masses())
        values = generator.uniform(self._low[cells], self._high[cells])
        return self._points(values if self._unit is None else values.round())

    def _points(self, samples: np.ndarray) -> np.ndarray:
        return samples.copy() if self._unit is None else float_points(map(int, samples), self._unit)

    def to_frame(self, *, numeric: bool = False) -> "pd.DataFrame":
        """Return the shares of the samples at, up to and above each sampled value, as floats.

        `standard_error` is that of `cdf` and `sf`. A row of merged values stands at the highest of them.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(), index=pd.Index(self._points(self._high), name=self.quantity))

    def _columns(self) -> dict[str, np.ndarray]:
        n = self.samples
        inner = self._ranks.clip(1, n - 1).astype(float)
        errors = np.where(self._high >= self._bounds[1], 0, np.sqrt(inner * (n - inner) / (n - 1)) / n)
        return {
            "pmf": self._count / n,
            "cdf": self._ranks / n,
            "sf": (n - self._ranks) / n,
            "standard_error": errors,
        }

    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        """Draw the tail on a logarithmic scale, within a band of two standard errors; return the axes."""
        frame = self.to_frame()
        if len(frame) > _PLOTTED_POINTS:
            from_the_end = np.unique(np.geomspace(1, len(frame), _PLOTTED_POINTS).round().astype(int))
            frame = frame.iloc[len(frame) - from_the_end[::-1]]
        x, tail, error = frame.index.to_numpy(), frame["sf"].to_numpy(), frame["standard_error"].to_numpy()
        ax = plot_tail(x, tail, quantity=self.quantity, steps=True, ax=ax, label=label)
        band = {"where": tail > 3 * error, "step": "post", "color": ax.lines[-1].get_color()}
        ax.fill_between(x, tail - 2 * error, np.minimum(tail + 2 * error, 1), alpha=0.2, linewidth=0, **band)
        return ax
