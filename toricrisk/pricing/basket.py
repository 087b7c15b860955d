"""`Basket`: the two legs of a tranche or of an nth-to-default swap, as sums over the premium dates."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    Number,
    Precision,
    Value,
    between,
    evaluate,
    integer,
    non_negative,
    probability,
    rational,
    resolve_precision,
)
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.vectors import objects, readable
from toricrisk.distribution.law import as_array
from toricrisk.errors import InputError, LimitError, shown, warn
from toricrisk.factor.model import FactorModel
from toricrisk.immutable import Immutable
from toricrisk.joint.model import BookModel
from toricrisk.portfolio import Portfolio
from toricrisk.pricing import curves, implied
from toricrisk.progress import track

MAX_DATES = 1200
_SPARE_BITS = 200  # each rise in precision redoes every date's law

Model: TypeAlias = Callable[[Portfolio], BookModel]
Share: TypeAlias = Callable[[BookModel, Precision], tuple[np.ndarray, np.ndarray]]
"""Gives what each contract is expected to have written off by a model's date, and its exact notional."""


class Basket(Immutable):
    """Protection on a book until a maturity: its tranches and its nth-to-default swaps.

    A default is paid at the middle of its period, with the premium accrued until then. Each method's `model` is a
    function that makes a model of a book, and is called with the book at each date's PDs. A spread is a yearly
    share of the notional that is left, so 0.01 is 100 basis points.

    Parameters
    ----------
    portfolio : Portfolio
        Its PDs are for one year, and their hazard rates stay constant.
    maturity : number
        In years.
    rate : number
        A flat interest rate, continuously compounded.
    discount_factors : mapping by year, or function of the year
        In place of `rate`. A mapping is log-linear between its points.
    frequency : int
        The number of premiums a year. They count back from the maturity, so the first period may be short.
    cumulative_pds : mapping by year, optional
        The PDs up to each of these years, in any form that `Portfolio` takes, in place of the book's.

    Attributes
    ----------
    portfolio : Portfolio
    dates : tuple of fractions.Fraction
        The premium dates, in years.

    Examples
    --------
    >>> basket = Basket(Portfolio([100] * 10, pd="1%", lgd="60%"), maturity=5, rate="5%")
    >>> round(basket.nth_to_default_spread(lambda book: FactorModel(book, "0.3"), 2), 6)
    0.014033
    """

    def __init__(
        self,
        portfolio: Portfolio,
        maturity: Number,
        *,
        rate: Number = None,
        discount_factors: Any = None,
        frequency: Number = 4,
        cumulative_pds: Any = None,
    ) -> None:
        if not isinstance(portfolio, Portfolio):
            raise InputError(
                f"portfolio is {shown(portfolio)}; give a Portfolio. Each method takes the model."
            )
        if not portfolio.exposure.nonzero.any():
            raise InputError("The portfolio has no exposure, so there is nothing to protect.")
        end, step = curves.years(maturity, "maturity"), Fraction(1, integer(frequency, "frequency", 1))
        if (count := math.ceil(end / step)) > MAX_DATES:
            raise LimitError(
                f"There would be {shown(count)} premium dates; the limit is {MAX_DATES:,}. Is maturity in years?"
            )
        self.portfolio, self.dates = portfolio, tuple(end - step * k for k in reversed(range(count)))
        self._periods = np.diff(objects([0, *self.dates]))
        middles = objects(self.dates) - self._periods / 2
        self._discounts = curves.discount_factors(rate, discount_factors, [*self.dates, *middles]).reshape(
            2, -1
        )
        self._curves = curves.PDCurves(portfolio, cumulative_pds, end)

    def __repr__(self) -> str:
        years = readable(self.dates[-1])
        return f"<Basket: {len(self.portfolio):,} obligors, {years} years, {len(self.dates):,} dates>"

    def _model_at(self, model: Model, date: Fraction, in_floats: bool) -> BookModel:
        book = self._curves.book_at(date, in_floats)
        made = model(book) if callable(model) else None
        if not isinstance(made, BookModel):
            raise InputError(
                "Each date has its own PDs, so model must be a function that makes a model of a book, such as "
                "`lambda book: FactorModel(book, asset_correlation='0.3')`."
            )
        if not np.array_equal(made.portfolio.require_pd().floats, book.require_pd().floats, equal_nan=True):
            raise InputError(
                "model did not use the book that it was called with, which holds that date's PDs."
            )
        return made

    def _precision(self, precision: Precision | None, model: Model, *others: Any) -> Precision:
        own = [self._curves, self.portfolio.loss, *self._discounts.flat, *others]
        if precision is None and resolve_precision(None, own) != "exact":  # the model may hold a symbol
            probe = self._model_at(model, self.dates[0], True).default_probabilities()
            return "exact" if probe.dtype == object else "float64"
        return resolve_precision(precision, own)

    def _legs(self, K: Arithmetic, model: Model, share: Share) -> tuple[np.ndarray, np.ndarray]:
        """Return the worth of the protection, and of a premium of 1 a year, for a notional of 1."""
        models = (self._model_at(model, date, K is FLOAT64) for date in track(self.dates, "Premium dates"))
        gone = np.array([_in_arithmetic(K, partial(share, made)) for made in models], dtype=K.dtype)
        (ends, middles), periods = K.array(self._discounts), K.array(self._periods)
        steps = np.diff(gone, axis=0, prepend=K.zeros((1, gone.shape[1])))
        annuity = (periods * ends) @ (1 - gone) + (periods * middles / 2) @ steps
        return middles @ steps, annuity

    def _tranches(self, attach: Any, detach: Any) -> tuple[Share, np.ndarray, np.ndarray]:
        try:
            ends = np.broadcast_arrays(as_array(attach), as_array(detach))
        except ValueError:
            raise InputError(
                "attach and detach have different lengths. Give each as many values, or one."
            ) from None
        low, high = (
            objects(
                rational(probability(x, f"{name}, a share of the total exposure,"), name) for x in values.flat
            )
            for name, values in zip(("attach", "detach"), ends, strict=True)
        )
        for a, b in zip(low[low >= high][:1], high[low >= high][:1], strict=True):
            raise InputError(f"detach is {readable(b)}, but must be above attach, {readable(a)}.")
        self.portfolio.exposure.require_numbers()
        total = sum(self.portfolio.exposure)

        def share(model: BookModel, precision: Precision) -> Value:
            return model.losses(precision=precision).tranche_loss(low * total, high * total), (
                high - low
            ) * total

        return share, low.reshape(ends[0].shape), high.reshape(ends[0].shape)

    def tranche_spread(
        self, model: Model, attach: Any, detach: Any, *, precision: Precision | None = None
    ) -> Value:
        """Return the fair spread of the losses between two shares of the total exposure. Arrays share the work."""
        share, low, _ = self._tranches(attach, detach)
        spreads = evaluate(
            lambda K: np.divide(*self._legs(K, model, share)),
            self._precision(precision, model),
            spare_bits=_SPARE_BITS,
        )
        return _shaped(spreads, low.shape)

    def tranche_legs(
        self,
        model: Model,
        attach: Any,
        detach: Any,
        *,
        coupon: Number = None,
        precision: Precision | None = None,
    ) -> pd.DataFrame:
        """Return each tranche's `protection`, `annuity` (a premium of 1 a year) and `spread`, for a notional of 1.

        With a running `coupon`, the `upfront` is what the buyer of protection pays beside it.
        """
        share, low, high = self._tranches(attach, detach)
        running = None if coupon is None else non_negative(coupon, "coupon")

        def kernel(K: Arithmetic) -> dict[str, np.ndarray]:
            protection, annuity = self._legs(K, model, share)
            table = {"protection": protection, "annuity": annuity, "spread": protection / annuity}
            return table if running is None else table | {"upfront": protection - annuity * K.number(running)}

        index = pd.MultiIndex.from_arrays(
            [x.ravel().astype(float) for x in (low, high)], names=["attach", "detach"]
        )
        return pd.DataFrame(
            evaluate(kernel, self._precision(precision, model, running), spare_bits=_SPARE_BITS), index
        )

    def nth_to_default_spread(self, model: Model, n: Any, *, precision: Precision | None = None) -> Value:
        """Return the fair spread of a swap that pays the LGD at the nth default. All need the same mean LGD."""
        book, lgds = self.portfolio, self.portfolio.lgd.exact
        ranks = np.array([integer(rank, "n", 1, len(book)) for rank in as_array(n).flat], dtype=int)
        for row in np.flatnonzero(lgds != lgds[0])[:1].tolist():
            raise InputError(
                f"The LGDs of {book.describe(0)} and {book.describe(row)} differ, so the payment depends on who "
                "defaults nth, which a model of one date does not say. Give them one LGD."
            )

        def share(model: BookModel, precision: Precision) -> Value:
            return model.defaults(precision=precision).sf(ranks - 1), np.ones(len(ranks), int)

        def kernel(K: Arithmetic) -> np.ndarray:
            return np.divide(*self._legs(K, model, share)) * K.number(lgds[0])

        return _shaped(
            evaluate(kernel, self._precision(precision, model), spare_bits=_SPARE_BITS), as_array(n).shape
        )

    def _gaussian_legs(self, share: Share, unit: Number) -> Callable[[float], np.ndarray]:
        self._precision("float64", FactorModel)  # refuses symbols

        @cache
        def legs(rho: float) -> np.ndarray:
            model = partial(FactorModel, asset_correlation=float(rho), unit=unit)
            return np.array(evaluate(lambda K: self._legs(K, model, share), "float64"))

        return legs

    def _quotes(self, spread: Any, upfront: Any, count: int) -> np.ndarray:
        try:
            spreads, upfronts = (np.broadcast_to(as_array(x).ravel(), count) for x in (spread, upfront))
        except ValueError:
            raise InputError(
                f"There are {count} tranches. Give spread and upfront for each, or one for all."
            ) from None
        quotes = [
            [non_negative(x, "spread") for x in spreads],
            [between(x, "upfront", -1, 1) for x in upfronts],
        ]
        return FLOAT64.array(quotes)

    def implied_correlations(
        self, spread: Any, attach: Any, detach: Any, *, upfront: Any = 0, unit: Number = None
    ) -> Any:
        """Return every asset correlation up to 0.99 at which the one-factor normal model gives a tranche this spread.

        These compound correlations come in float64, as a list of none, one or two; for arrays, a list of such lists.
        `upfront` is paid beside the spread, and `unit` is that of `FactorModel`.
        """
        share, low, high = self._tranches(attach, detach)
        legs, quotes = self._gaussian_legs(share, unit), self._quotes(spread, upfront, low.size)

        def gap(k: int, rho: float) -> float:
            protection, annuity = legs(rho)[:, k]
            paid = quotes[0, k] * annuity + quotes[1, k]
            return float((protection - paid) / (protection + abs(paid) or 1))

        found = [implied.roots(partial(gap, k)) for k in range(low.size)]
        for k in (k for k, own in enumerate(found) if len(own) > implied.MOST_ROOTS):
            raise InputError(
                f"The price of the tranche from {readable(low.flat[k])} to {readable(high.flat[k])} does not depend "
                "on the correlation, so it implies none."
            )
        return found if low.shape else found[0]

    def base_correlations(
        self, spread: Any, detach: Any, *, upfront: Any = 0, unit: Number = None
    ) -> pd.Series:
        """Return the correlation of each tranche from 0 to `detach`, from the spreads of those between the points.

        A tranche is the difference of two such base tranches, each priced by the one-factor normal model at its own
        correlation. Where no correlation up to 0.99 fits, that one and the later ones are NaN, with a warning.
        """
        points = as_array(detach).ravel()
        high = self._tranches([0, *points[:-1]], points)[2].astype(float)
        legs, quotes = (
            self._gaussian_legs(self._tranches(0, points)[0], unit),
            self._quotes(spread, upfront, len(high)),
        )
        found, below = np.full(len(high), np.nan), np.zeros(2)

        def gap(k: int, rho: float) -> float:
            width = high[k] - (high[k - 1] if k else 0)
            protection, annuity = (legs(rho)[:, k] * high[k] - below) / width
            return float(protection - quotes[0, k] * annuity - quotes[1, k])

        for k in range(len(high)):
            if len(fits := implied.roots(partial(gap, k))) != 1:
                warn(
                    f"No one base correlation up to {implied.HIGHEST} prices the tranche that ends at {high[k]:g}."
                )
                break
            found[k], below = fits[0], legs(fits[0])[:, k] * high[k]
        return pd.Series(found, pd.Index(high, name="detach"), name="base_correlation")


def _in_arithmetic(K: Arithmetic, share: Callable[[Precision], Value]) -> np.ndarray:
    """Ask a model's law at the precision of K. Its N digits are proved, so they give a ball."""
    if not isinstance(K, Balls):
        values, notionals = share("exact" if K is EXACT else "float64")
        return values / K.array(notionals)
    digits = math.floor((K.bits - 40) * math.log10(2))
    values, notionals = share(digits)
    balls = K.array(map(sympy.Rational, values))
    return np.frompyfunc(widened, 2, 1)(balls, balls * K.number(Fraction(2, 10 ** (digits - 1)))) / K.array(
        notionals
    )


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> Value:
    return values.reshape(shape) if shape else values.tolist()[0]
