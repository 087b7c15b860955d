"""The large-book limit of a normal factor model, and Pykhtin's adjustments for sectors and for granularity.

One effective factor y stands in for them all. The limit is the conditional mean l(y) at that factor's quantile, and
each part of the conditional variance v(y) moves it as `derive_adjustments` finds.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Kernel,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    cached,
    choice,
    evaluate,
    resolve_precision,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.quadrature import normal_density
from toricrisk.arithmetic.vectors import Listed, group_sums, objects
from toricrisk.arithmetic.where import Where
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.errors import InputError, LimitError, listed, warn
from toricrisk.factor.correlation import threshold
from toricrisk.factor.limits import mehler
from toricrisk.factor.limits.derivations import derive_adjustments, q, y
from toricrisk.factor.loadings import Loadings
from toricrisk.factor.thresholds import Thresholds
from toricrisk.joint.model import SPARE_BITS
from toricrisk.joint.shares import each
from toricrisk.portfolio import Portfolio

MEASURES = ("value_at_risk", "expected_shortfall")
TERMS = ("limit", "multi_factor", "granularity")
MAX_KINDS = {"float64": 3000, "digits": 100, "exact": 12}
"""With several factors: the different rows of loadings; for a formula, the classes of like obligors."""
MAX_CLASSES = 200
"""For a formula with one factor."""
_FEW = 10
_TOLERATED = 0.05  # of the limit. On test books the error was then 2% to 3%


@cache
def _shift(measure: str) -> Callable[..., Scalar]:
    """Return the derived adjustment, a rational function of y, phi(y) / (1 - q), l', l'', v and v'."""
    mean, noise, hazard = sympy.Function("l")(y), sympy.Function("v")(y), sympy.Dummy()
    formula = derive_adjustments()[measure.replace("_", " ")].subs(q, 1 - normal_density(EXACT, y) / hazard)
    parts = {part: sympy.Dummy() for part in (mean.diff(y), mean.diff(y, 2), noise, noise.diff(y))}
    # Fractions would print as floats.
    terms = [sympy.fraction(term) for term in sympy.Add.make_args(formula.xreplace(parts))]
    halves = sympy.lambdify([y, hazard, *parts.values()], terms, [])
    return lambda *values: sum(top / bottom for top, bottom in halves(*values))


class _Classes(NamedTuple):
    """Obligors of one PD, asset correlation and kind of factor, whose default is uncertain."""

    of: np.ndarray
    """The class of each such obligor."""
    kinds: np.ndarray
    pds: np.ndarray
    cuts: np.ndarray
    rho: np.ndarray
    losses: np.ndarray
    squares: np.ndarray
    spreads: np.ndarray
    """The sums of the variances of the losses at default."""


class _Stressed(NamedTuple):
    """The classes given the effective factor y: each defaults with Phi(z), and z falls with y at the rate k."""

    y: Scalar
    a: np.ndarray
    z: np.ndarray
    k: np.ndarray
    residual: np.ndarray | None
    """The covariances that the kinds' factors keep; None if there is only one factor."""
    named: dict[sympy.Dummy, sympy.Expr]
    """In a formula, the correlations of the kinds' factors with y have names."""


class LargeBook:
    def __init__(self, book: Portfolio, rho: Sequence[ExactValue], loadings: Loadings) -> None:
        pds, self._book, self._loadings = book.require_pd(), book, loadings
        near_one = np.flatnonzero(pds.floats >= 1)
        self._certain = near_one[pds.at(near_one) == 1]
        self._live = np.setdiff1d(np.flatnonzero(pds.nonzero & book.loss.nonzero), self._certain)
        self._rho = Listed(objects(rho)[self._live], str)
        for row in self._live[self._rho.exact == 1][:1].tolist():
            raise InputError(
                f"{book.describe(row)} has an asset correlation of 1, so its PD jumps with the factor and the "
                "approximation does not apply. Use the law of the loss."
            )
        if not self._rho.nonzero.any():
            raise InputError(
                "No loss of this book depends on a factor, so there is no limit to adjust. Use the law of the loss."
            )
        self._used, self._kinds = np.unique(loadings.kinds[self._live], return_inverse=True)
        self._is_single = loadings.is_single or len(self._used) == 1
        self._classes = cached(self._grouped)
        self._parameters = [book, book.lgd_std, self._rho, loadings]

    def _spreads(self, K: Arithmetic) -> np.ndarray:
        """Return the variance of each obligor's loss at default."""
        loans = self._book.loans
        if not len(loans.random) or loans.lgd_std is None:
            return K.zeros(len(self._book))
        sizes = (loans.exposure * loans.lgd_std).array(K)
        return group_sums(K, loans.owners, sizes * sizes, len(self._book))

    def _grouped(self, K: Arithmetic) -> _Classes:
        pds, of = self._book.require_pd().take(self._live), np.arange(len(self._live))
        if K is not FLOAT64:  # where grouping would cost more than it saves
            found: dict[tuple[ExactValue, ExactValue, int], int] = {}
            of = np.array(
                [found.setdefault(x, len(found)) for x in zip(pds, self._rho, self._kinds, strict=True)]
            )
        first, losses = np.unique(of, return_index=True)[1], self._book.loss.take(self._live).array(K)
        size, way = (
            (len(first), "exact")
            if K is EXACT
            else (len(self._used), "float64" if K is FLOAT64 else "digits")
        )
        if size > (most := MAX_CLASSES if self._is_single else MAX_KINDS[way]):
            raise LimitError(
                f"This book has {size:,} different kinds of obligor; the limit for the approximation is {most:,} "
                'at this precision. Use precision="float64", or one row of loadings for each sector.'
            )
        cuts = -Thresholds(pds.take(first), sympy.oo, sympy.S.One).array(K)
        sums = (
            group_sums(K, of, x, len(first)) for x in (losses, losses * losses, self._spreads(K)[self._live])
        )
        return _Classes(
            of, self._kinds[first], pds.take(first).array(K), cuts, self._rho.take(first).array(K), *sums
        )

    def _stressed(self, K: Arithmetic, level: sympy.Expr) -> _Stressed:
        classes, y = self._classes(K), -threshold(K, level)
        K.escalate_if(lambda: classes.rho.max() > 1 - 1e-6)
        a, residual, named = K.sqrt(classes.rho), None, {}
        if not self._is_single:
            alone = classes.losses * K.normal_cdf((classes.cuts - a * y) / K.sqrt(1 - classes.rho))
            weights = group_sums(K, classes.kinds, alone, len(self._used))
            directions = self._loadings.directions(K)[self._used]
            between_kinds = directions @ self._loadings.correlation.array(K) @ directions.T
            pulls = between_kinds @ weights
            self._require_one_direction(K, pulls, classes)
            b = pulls / K.sqrt(weights @ pulls)
            if K is EXACT:
                named = {sympy.Dummy(f"b_{k}", real=True): value for k, value in enumerate(b, start=1)}
                b = objects(named)
            a, residual = a * b[classes.kinds], between_kinds - np.multiply.outer(b, b)
        rest = K.sqrt(1 - a * a)
        return _Stressed(y, a, (classes.cuts - a * y) / rest, a / rest, residual, named)

    def _require_one_direction(self, K: Arithmetic, pulls: np.ndarray, classes: _Classes) -> None:
        against = np.array([bool(x.is_negative if K is EXACT else x < 0) for x in pulls])
        for row in self._live[against[self._kinds] & self._rho.nonzero][:1].tolist():
            raise InputError(
                f"{self._book.describe(row)} does better as the rest of the book does worse, so the loss does not "
                "fall with one effective factor, as the approximation needs. Use simulate_losses."
            )

    def _variances(self, K: Arithmetic, at: _Stressed) -> tuple[Sequence[Scalar], Sequence[Scalar]]:
        """Return v and v', for the other factors and for the obligors' own noise."""
        classes, pds, survivals = self._classes(K), K.normal_cdf(at.z), K.normal_cdf(-at.z)
        own, rates = pds * survivals, normal_density(K, at.z) * (survivals - pds)
        systematic = K.number(0), K.number(0)
        if at.residual is not None:
            g = K.sqrt(classes.rho / (1 - at.a * at.a))
            r = g * g * at.residual.diagonal()[classes.kinds]
            systematic = mehler.pair_sums(K, classes.losses, at.z, -at.k, g, classes.kinds, at.residual)
            own, rates = (
                own - mehler.covariances(K, at.z, at.z, r),
                rates - 2 * mehler.slope(K, at.z, at.z, r),
            )
            K.escalate_if(lambda: classes.losses @ np.exp(-at.z * at.z / 4) > 1e4 * (classes.losses @ pds))
        variance = classes.squares @ own + classes.spreads @ pds + self._spreads(K)[self._certain].sum()
        return systematic, (
            variance,
            -at.k @ (classes.squares * rates + classes.spreads * normal_density(K, at.z)),
        )

    def terms(self, measure: str, level: sympy.Expr, with_limit: bool = True) -> Kernel:
        """Return the kernel of the limit and the two adjustments."""

        def kernel(K: Arithmetic) -> np.ndarray:
            classes, at, tail = self._classes(K), self._stressed(K, level), K.number(1 - level)
            if measure == "value_at_risk" or not with_limit:
                pds = K.normal_cdf(at.z)
            else:
                pds = (
                    classes.pds + mehler.covariances(K, classes.cuts, at.y + K.zeros(len(at.a)), at.a) / tail
                )
                K.escalate_if(
                    lambda: (
                        classes.losses @ np.exp(-(classes.cuts**2 + at.y**2) / 4)
                        > 1e5 * tail * (classes.losses @ pds)
                    )
                )
            limit = classes.losses @ pds + self._book.loss.take(self._certain).array(K).sum()
            falls = classes.losses * at.k * normal_density(K, at.z)
            K.escalate_if(lambda: not 1e-100 < falls.sum() < 1e100)
            known = at.y, normal_density(K, at.y) / tail, -falls.sum(), -falls @ (at.k * at.z)
            shifts = [_shift(measure)(*known, *variance) for variance in self._variances(K, at)]
            if at.residual is not None and len(at.residual) <= MAX_KINDS["digits"]:
                K.escalate_if(lambda: abs(shifts[0]) < 1e-6 * falls.sum())  # its leading terms have cancelled
            terms = [limit, *shifts]
            return np.array(
                [Where(x, at.named, at.named.values()) for x in terms] if at.named else terms, K.dtype
            )

        return cached(kernel)

    def question_sizes(self, level: sympy.Expr) -> None:
        """Warn if the terms beyond the second order are not small.

        The limit's tail falls by the factor e over a length h. A loss of x such lengths, with the conditional PD p,
        then moves the value at risk by about h p (exp(x) - 1 - x), of which the adjustment has h p x^2 / 2. It cannot
        add more to the tail than its own PD. Many like names offset this, so only the largest few count.
        """
        if resolve_precision(None, [*self._parameters, level]) == "exact":
            return

        def kernel(K: Arithmetic) -> tuple[Scalar, ...]:
            classes, at = self._classes(K), self._stressed(K, level)
            pds, fall = K.normal_cdf(at.z), classes.losses @ (at.k * normal_density(K, at.z))
            length = fall * K.normal_cdf(at.y) / normal_density(K, at.y)
            return length, fall, at.y, pds[classes.of], self._spreads(K)[self._live]

        length, fall, y, pds, spreads = evaluate(kernel, "float64")
        limit, *shifts = evaluate(self.terms("value_at_risk", level), "float64")
        with np.errstate(all="ignore"):
            x = np.minimum(np.sqrt(self._book.loss.floats[self._live] ** 2 + spreads) / length, 700)
            most = self._book.require_pd().floats[self._live] / float(1 - level)
            missed = length * np.minimum(
                pds * (np.expm1(x) - x - x * x / 2), np.maximum(most, pds * x * x / 2)
            )
        largest = np.argsort(-missed, kind="stable")[:_FEW]
        if not missed[largest].sum() <= _TOLERATED * limit:
            names = self._book.names[self._live[largest[missed[largest] >= missed.max() / 4]]]
            reason = f"Some names are too large for this approximation, above all {listed(names, 3)}"
        elif abs(sum(shifts)) > fall * max(abs(y), 1) / 2:
            reason = "One factor explains too little of this book's risk for this approximation"
        else:
            return
        warn(f"{reason}. Check it against the law of the loss.")

    def _asked(self, measure: str, level: Number) -> Kernel:
        share = between(level, "level", 0, 1, ends="()")
        terms = self.terms(choice(measure, "measure", MEASURES), share)
        self.question_sizes(share)
        return terms

    def total(self, measure: str, level: Number, precision: Precision | None) -> Value:
        chosen = resolve_precision(precision, [*self._parameters, *as_array(level).flat])

        def at(level: Number) -> Value:
            terms = self._asked(measure, level)
            value = evaluate(lambda K: terms(K).sum(), chosen, spare_bits=SPARE_BITS)
            if not getattr(value, "free_symbols", None):
                return value
            shares = {*self._book.require_pd().take(self._live).exact, *self._rho.exact}
            return continued(value, *((x * (1 - x),) for x in sorted(shares, key=str)))

        return elementwise(at, level)

    def table(self, measure: str, level: Number, precision: Precision | None) -> pd.Series:
        chosen, names = resolve_precision(precision, [*self._parameters, level]), [*TERMS, "total"]
        terms = self._asked(measure, level)
        return pd.Series(
            each(lambda K: np.append(terms(K), terms(K).sum()), names, chosen, SPARE_BITS),
            names,
            name=measure,
        )
