"""Estimates of the probability of a large loss and of the mean excess, by any of the samplers."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Number, between, choice
from toricrisk.distribution import Estimate
from toricrisk.distribution.montecarlo import (
    UNSEEN_HITS,
    Moments,
    Seed,
    batch_size_for,
    moments,
    sample_count,
    streams,
)
from toricrisk.errors import InputError, LimitError, PrecisionError, warn
from toricrisk.factor.shock.book import Book, FloatBook
from toricrisk.factor.shock.sampling.cells import CellMixture
from toricrisk.factor.shock.sampling.conditional import (
    MAX_OBLIGORS,
    Conditional,
    OneClassConditional,
    Proposal,
)
from toricrisk.factor.shock.sampling.plain import Plain
from toricrisk.factor.shock.sampling.twists import ExponentialTwist, FactorShift, HazardTwist, factor_shift

METHODS = ("plain", "exponential-twist", "hazard-twist", "conditional", "cross-entropy", "mixture")
FEWEST_TO_REPORT = 10
FEWEST_TO_TRUST = 50
"""Runs with fewer effective samples are refused, and come with a warning."""

_USUAL_ERROR = Fraction(1, 100)
_TIE = 1e-14
_UNEVEN_PDS = 10


@dataclass(frozen=True)
class TailEstimate(Estimate):
    """An `Estimate` of a tail figure, with what it took.

    Attributes
    ----------
    method : str
    samples, pilot_samples : int
        The draws behind the value (0 if it is certain), and those spent on tuning.
    effective_samples : float
        How many equally weighted hits the samples are worth.
    variance_reduction : float
        The variance of one plain sample over that of one of these. It is itself an estimate.
    """

    method: str
    samples: int = 0
    pilot_samples: int = 0
    effective_samples: float = math.inf
    variance_reduction: float = 1.0

    @property
    def relative_error(self) -> float:
        """The standard error over the value."""
        return self.standard_error / self.value if self.standard_error else 0.0


def _is_uniform(book: FloatBook) -> bool:
    return bool(np.ptp(book.exposures) == 0 and np.ptp(book.barriers) == 0)


def _obstacle(book: FloatBook, method: str) -> Exception | None:
    """Return the reason, if any, why a method does not apply to this book."""
    other = 'Use method="mixture".'
    if method == "hazard-twist" and book.is_gaussian:
        return InputError(f"The Gaussian copula has no shock whose hazard rate could be twisted. {other}")
    if method not in ("conditional", "cross-entropy"):
        return None
    if book.is_gaussian and book.slope == 0:
        return InputError(
            f"With no shock and no loading there is no common variable to integrate out. {other}"
        )
    if not book.is_gaussian and book.barriers.min() <= 0:
        return InputError(
            f"Conditioning needs every threshold above 0, that is every PD below 50%, so that a smaller shock "
            f"always means a larger loss. {other}"
        )
    if not _is_uniform(book) and book.sizes.sum() > MAX_OBLIGORS:
        return LimitError(f"Conditioning draws every obligor, and takes up to {MAX_OBLIGORS:,}. {other}")
    return None


def _best_method(book: FloatBook) -> str:
    """Like obligors have one route to a large loss, and there cross-entropy needs the fewest samples."""
    is_simple = _is_uniform(book) and not book.is_gaussian and not _obstacle(book, "cross-entropy")
    return "cross-entropy" if is_simple else "mixture"


def _question_routes(book: FloatBook, method: str, x: float) -> None:
    """Warn where a published method, which aims at one route to the loss, is apt to miss another."""
    pds = book.default_probabilities
    is_lumpy = np.ptp(book.exposures) > 0 and 10 * book.exposures.max() > x
    is_uneven = method in ("conditional", "cross-entropy") and pds.max() > _UNEVEN_PDS * pds.min()
    if method not in ("plain", "mixture") and (is_lumpy or is_uneven):
        warn(
            f'With {"loans as large as" if is_lumpy else "PDs as unequal as"} these, "{method}" can miss a route '
            'to the loss, and then its standard error is too small. Check it with method="mixture".'
        )


@dataclass(frozen=True)
class Run:
    """A user's checked request. Without a `relative_error`, `samples` are all drawn; with one, at most those."""

    method: str | None
    samples: int | None
    relative_error: Number
    rng: Seed
    executor: Executor | None

    @classmethod
    def of(cls, method: Any, samples: Number, relative_error: Number, rng: Seed, executor: Any) -> "Run":
        if relative_error is not None:
            relative_error = between(relative_error, "relative_error", 0, 1, ends="()")
        return cls(
            None if method is None else choice(method, "method", METHODS),
            None if samples is None else sample_count(samples),
            _USUAL_ERROR if samples is None and relative_error is None else relative_error,
            streams(rng, 2),
            executor,
        )

    def certain(self, value: float) -> TailEstimate:
        return TailEstimate(value, 0.0, self.method or "plain")

    def estimate(self, exact: Book, x: sympy.Expr, *, of_excess: bool) -> TailEstimate:
        """Estimate P(L > x) or the mean excess, for an x from the certain loss up to below the total."""
        book = exact.in_floats
        place = (x - exact.certain) / (book.unit or 1)
        level = float(place)
        # Sums that are not exact count as ties when they are within rounding of x.
        limit = min(float(sympy.floor(place)) if book.unit else level * (1 + _TIE), book.total * (1 - 2**-52))
        method = self.method or _best_method(book)
        if obstacle := _obstacle(book, method):
            raise obstacle
        _question_routes(book, method, level)
        sampler, width, pilot = self._sampler(book, method, level, limit, float(exact.scale), of_excess)
        heaviest = sampler.largest_weight if isinstance(sampler, CellMixture) else 0.0
        figure_of = partial(_figure, heaviest, book.exposures.min() if of_excess else None)
        found = moments(
            partial(_columns, sampler, level, limit, of_excess),
            self.samples or max(min(10**8, 10**10 // width), 10**4),
            relative_error=self.relative_error,
            figure=figure_of,
            rng=self.rng[1],
            executor=self.executor,
            batch_size=batch_size_for(width),
        )
        effective = _require_spread(found, method)
        chance = _probability(found)
        figure, unit, plain_variance = figure_of(found), 1.0, chance.value * (1 - chance.value)
        if of_excess:
            unit = float(book.unit or 1)
            plain_variance = max(found.ratio(2, 0).value - figure.value**2, 0) / chance.value
        error = figure.standard_error
        reduction = 1.0 if method == "plain" else plain_variance / error / error / found.count
        return TailEstimate(
            figure.value * unit, error * unit, method, found.count, pilot, effective, reduction
        )

    def _sampler(
        self, book: FloatBook, method: str, x: float, limit: float, scale: float, of_excess: bool
    ) -> tuple[Any, int, int]:
        """Return the sampler, the floats that one sample takes, and the number of pilot samples."""
        if method == "plain":
            return Plain(book), 2 * len(book.sizes), 0
        if method == "mixture":
            return CellMixture.plan(book, limit, of_excess), 8 * len(book.sizes), 0
        if method == "hazard-twist":
            return HazardTwist.plan(book, x, scale), 8 * len(book.sizes), 0
        if method == "exponential-twist":
            twist = FactorShift.plan(book, x) if book.is_gaussian else ExponentialTwist.plan(book, x)
            return twist, 8 * len(book.sizes), 0
        kind, pilot = OneClassConditional if _is_uniform(book) else Conditional, 0
        if method == "cross-entropy":
            sampler, pilot = kind(book, limit, of_excess).refined(self.rng[0], self.executor)
        else:
            sampler = kind(book, limit, of_excess, Proposal(0 if book.is_gaussian else factor_shift(book, x)))
        return sampler, sampler.width, pilot


def _columns(
    sampler: Any, x: float, limit: float, of_excess: bool, generator: np.random.Generator, size: int
) -> np.ndarray:
    """Return each sample's weight if it is a hit, and for the excess also that times L - x and its square."""
    log_weights, losses = sampler.draw(generator, size)
    weights = np.exp(np.where(losses > limit, log_weights, -np.inf))
    if not of_excess:
        return weights
    known = (0, *sampler.beyond_cap) if isinstance(sampler, CellMixture) else 0
    return weights[:, np.newaxis] * np.vander(losses - x, 3, increasing=True) + known


def _figure(heaviest: float, step: float | None, found: Moments) -> Estimate:
    """Return the probability, or with a `step` the excess. Its error allows for hits of a weight not yet seen."""
    figure = _probability(found) if step is None else _excess(step, found)
    unseen = UNSEEN_HITS * heaviest / found.count / found.mean().value * figure.value
    return Estimate(figure.value, math.hypot(figure.standard_error, unseen))


def _probability(found: Moments) -> Estimate:
    """A run without a miss has no variance, yet has not shown that misses are impossible."""
    mean = found.mean()
    least = 1 / found.count if mean.value > 0.5 else 1e-12 * mean.value
    return Estimate(min(mean.value, 1.0), max(mean.standard_error, least))


def _excess(step: float, found: Moments) -> Estimate:
    """Likewise, hits that all lost the same have not shown that one more default is impossible."""
    ratio = found.ratio(1, 0)
    return Estimate(ratio.value, max(ratio.standard_error, float(step) / found.effective_samples()))


def _require_spread(found: Moments, method: str) -> float:
    """Return the effective number of samples, unless it is too small to judge the error by."""
    effective, hits = found.effective_samples(), int(found.hits[0])
    others = " or ".join(f'"{name}"' for name in ("mixture", "cross-entropy") if name != method)
    advice = f"Raise samples, or try the method {others}."
    if found.largest[0] < 1e-300:
        weight = "" if method == "plain" else " and a weight that float64 can hold"
        raise PrecisionError(f"None of the {found.count:,} samples had a loss above x{weight}. {advice}")
    seen = f"Only {hits:,} of the {found.count:,} samples had a loss above x"
    if effective < 0.9 * hits:
        seen = f"The weights have collapsed: the {found.count:,} samples count as {effective:.1f} equal ones"
    if effective < FEWEST_TO_REPORT:
        raise PrecisionError(f"{seen}, which is too few to estimate from. {advice}")
    if effective < FEWEST_TO_TRUST:
        warn(f"{seen}, so the true error may be well above the standard error. {advice}")
    return effective
