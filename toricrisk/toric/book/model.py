"""`ToricBook`: the toric model of a book in which every obligor has its own PD and loss."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, Self

import networkx as nx
import numpy as np
import sympy

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    cached,
    choice,
    evaluate,
    positive,
    resolve_precision,
    working_bits,
)
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import ROUNDINGS
from toricrisk.distribution.law import of_exposures
from toricrisk.errors import InputError, listed, shown
from toricrisk.joint.evidence import Evidence, impossible
from toricrisk.joint.groups import Groups
from toricrisk.joint.model import SPARE_BITS, BookModel, Slopes
from toricrisk.joint.shares import Joint
from toricrisk.joint.simulation import Defaults
from toricrisk.mixture.laws import MixedLaw
from toricrisk.mixture.rounding import banded, warn_if_rounded
from toricrisk.portfolio import Banding, Portfolio
from toricrisk.toric.book.dependence import book_sets
from toricrisk.toric.book.fits import BookFit, PooledFit
from toricrisk.toric.book.links import LinkedFit, book_graph
from toricrisk.toric.book.pairs import ASSET, DEFAULT
from toricrisk.toric.contributions import ToricJoint
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.measure import Measure
from toricrisk.toric.modes import SecondMode, find_second_mode, warn_if_unsampled, warn_of_second_mode
from toricrisk.tracing import Traced

_TOTAL_UNITS = 10_000


@dataclass(frozen=True)
class BookParameters(Traced):
    """The parameters of a `ToricBook`.

    Attributes
    ----------
    fields : mapping by obligor
        Infinite for a PD of 0 or 1.
    couplings : mapping
        By sector and ``"between"``; by pair of sectors; by link; or ``"all"``, as the dependence was given.
    """

    fields: Mapping[Hashable, Any]
    couplings: Mapping[Hashable, Any]


class ToricBook(BookModel):
    """The law of greatest entropy with every obligor's PD and, for each set of pairs, their summed joint PDs.

    The pairs of a set share one coupling. The book is fitted at once, so bad targets raise here.

    Parameters
    ----------
    portfolio : Portfolio
    default_correlation, asset_correlation
        One of the two: a number for all pairs; with `between`, a number or a mapping for the pairs within
        each sector; a labelled matrix of sectors; or with `links`, a number or a mapping by link. An asset
        correlation gives each pair Merton's joint PD.
    between : number, optional
        The same kind of correlation, for all pairs that share no sector.
    links : networkx.Graph, optional
        The only pairs with a coupling, each its own. Without a correlation, its edges' attributes are used.
    unit : number, optional
        The step of the grid of losses. By default it divides every loss, if that grid is short enough.
    rounding : "split", "up" or "nearest"
        As in `Portfolio.band`.

    Attributes
    ----------
    portfolio : Portfolio

    Examples
    --------
    >>> book = Portfolio([8, 5, 4], ["0.023", "0.103", "0.089"], sector=["X", "X", "Y"])
    >>> model = ToricBook(book, default_correlation={"X": "0.06"}, between="0.02")
    >>> model.default_correlation(0, 1, precision=10)
    0.06000000000
    """

    def __init__(
        self,
        portfolio: Portfolio,
        default_correlation: Any = None,
        *,
        asset_correlation: Any = None,
        between: Number = None,
        links: nx.Graph | None = None,
        unit: Number = None,
        rounding: str = "split",
    ) -> None:
        super().__init__(portfolio)
        if symbols := portfolio.require_pd().free_symbols:
            raise InputError(
                f"A book is fitted numerically. Give numbers for {listed(symbols)}, or use ToricModel."
            )
        self._unit = None if unit is None else positive(unit, "unit")
        self._rounding = choice(rounding, "rounding", ROUNDINGS)
        kind, given = (
            (DEFAULT, default_correlation) if asset_correlation is None else (ASSET, asset_correlation)
        )
        if (default_correlation is None) == (asset_correlation is None) and (
            links is None or given is not None
        ):
            raise InputError("Give one of default_correlation and asset_correlation.")
        self._fitter: Callable[..., BookFit]
        if links is None:
            groups, sets = book_sets(portfolio, kind, given, between)
            self._fitter = partial(PooledFit, portfolio, groups=groups, sets=sets, kind=kind)
        elif between is not None:
            raise InputError("With links, only linked pairs have a coupling. Leave out between.")
        else:
            self._fitter = partial(LinkedFit, book_graph(portfolio, links), kind=kind, given=given)
        self._fit = self._fitter(list(portfolio.require_pd()))
        self._shared: dict[str, Any] = {}  # also by the models that `given` makes
        self._text = f"{len(self._fit.couplings):,} coupling{'s' * (len(self._fit.couplings) != 1)} by {kind}"

    def __repr__(self) -> str:
        return f"<ToricBook: {len(self.portfolio):,} obligors, {self._text}{self._fates()}>"

    @cached_property
    def banding(self) -> Banding:
        """What the grid of losses changed."""
        book = self.portfolio
        return banded(
            book, self._unit, self._rounding, lambda row: shown(book.names[row]), most_units=_TOTAL_UNITS
        )

    @property
    def unit(self) -> Fraction:
        """The step of the grid of losses."""
        return self.banding.unit

    def _precision(self, precision: Precision | None) -> Precision:
        if (chosen := resolve_precision(precision, [self.portfolio.lgd_std])) == "exact":
            raise InputError(
                'A book is fitted numerically: give "float64" or a number of digits as precision.'
            )
        return chosen

    def _loss_fit(self) -> BookFit:
        """Rounding a loss up rescales its PD, which needs a fit of its own."""
        if "fit" not in self._shared:
            self._shared["fit"] = (
                self._fitter(list(self.banding.pd)) if self.banding.rescaled.any() else self._fit
            )
        return self._shared["fit"]

    def _measure(self, fit: BookFit) -> Callable[[Arithmetic], Measure]:
        return self._keep(fit, lambda: cached(partial(fit.measure, named=self._evidence.named)))

    def parameters(self, *, precision: Precision | None = None) -> BookParameters:
        """Return the fields and couplings, whose values are computed when they are read."""
        fit, chosen, pds = self._fit, self._precision(precision), self.portfolio.require_pd()
        solution, features = fit.solution, list(fit.couplings.values())
        idle = {len(fit.marginals.names) + link for link in fit.marginals.idle_links}

        def value(feature: int, row: int | None = None) -> Value:
            limit = solution.limit(feature) if feature >= 0 else (2 * pds[row] - 1) * sympy.oo
            if limit is not None:
                return float(limit) if chosen == "float64" else limit
            is_zero = feature in idle
            return evaluate(
                lambda K: K.number(0) if is_zero else solution.parameter(K, feature),
                chosen,
                spare_bits=SPARE_BITS,
            )

        return BookParameters(
            Keyed(self.portfolio.names.tolist(), lambda row: value(int(fit.features[row]), row)),
            Keyed(list(fit.couplings), lambda k: value(features[k]), pairs=True),
        )

    def _count_masses(self, K: Arithmetic) -> np.ndarray:
        size = len(self.portfolio)
        return self._measure(self._fit)(K).loss_masses(np.ones(size, dtype=np.int64), np.arange(size + 1))

    @property
    def second_mode(self) -> SecondMode | None:
        """A further hump of the law of the number of defaults, if it has one."""
        return self._keep("mode", lambda: find_second_mode(evaluate(self._count_masses, "float64")))

    def _warn_once(self) -> None:
        self._keep(
            "warned", lambda: warn_of_second_mode(self.second_mode, len(self.portfolio), "FactorModel")
        )

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        chosen = self._precision(precision)
        law = self._keep("defaults", partial(FiniteLaw, self._count_masses, len(self.portfolio) + 1))
        self._warn_once()
        return Distribution(law, chosen, quantity="defaults", spare_bits=SPARE_BITS)

    def _masses(self, K: Arithmetic) -> np.ndarray:
        measure, severities = self._measure(self._loss_fit())(K), self.banding.severities
        if severities.is_certain:
            return measure.loss_masses(severities.lowest, np.arange(severities.lowest.sum() + 1))
        return measure.shared_masses(severities)

    def _means(self, K: Arithmetic) -> Scalar:
        pds = self._measure(self._loss_fit())(K).moments[: len(self.portfolio)]
        return pds @ self.banding.severities.moments(K, 1)

    def _law(self, precision: Precision) -> FiniteLaw:
        fit, severities = self._loss_fit(), self.banding.severities
        with working_bits(64 if precision == "float64" else 64 + 4 * int(precision)) as K:
            fit.require_affordable(FLOAT64 if precision == "float64" else K, self._evidence.named, severities)
        if self._unit is None:
            warn_if_rounded(self.banding, precision)
        self._warn_once()
        points = int(severities.highest.sum()) + 1
        return self._keep("losses", partial(MixedLaw, self._masses, points, self._means))

    def losses(self, *, precision: Precision | None = None) -> Distribution:
        chosen = self._precision(precision)
        law = Distribution(self._law(chosen), chosen, unit=self.unit, spare_bits=SPARE_BITS)
        return of_exposures(law, self.portfolio.exposure)

    def _joint(self, groups: Groups, precision: Precision) -> Joint:
        severities, fit = self.banding.severities, self._loss_fit()
        grid = LossGrid(self.unit, severities, np.arange(severities.highest.sum() + 1), (), np.zeros(0))
        certain = [row for row, _ in self._evidence.named] + [
            row for row in range(len(self.portfolio)) if self.portfolio.require_pd()[row] in (0, 1)
        ]
        return _Grouped(self._measure(fit), grid, partial(self._law, precision), certain, groups)

    def _factors(self) -> dict[Hashable, int]:
        return {}

    def _is_possible(self, row: int, state: int) -> bool:
        return bool(self.portfolio.require_pd()[row] != 1 - state)

    def given(self, *, defaulted: Any = (), survived: Any = (), factor: Any = None) -> Self:
        """Return the model given that these obligors (one, or a list) default and those survive.

        Its losses include theirs. The model has no `factor`.
        """
        model = super().given(defaulted=defaulted, survived=survived, factor=factor)
        if not self._fit.solution.is_possible(self._fit.event(model._evidence.named)):
            raise impossible(False)
        return model

    def _are_independent(self, first: int, second: int) -> bool:
        return self._fit.are_independent(first, second)

    def _chance(self, K: Arithmetic, evidence: Evidence) -> Scalar:
        event = self._fit.event(evidence.named)
        chance = self._fit.solution.chance(K, event) if event else K.number(1)
        K.escalate_if(lambda: chance < 1e-290 and self._fit.solution.is_possible(event))
        return chance

    def _pds(self, K: Arithmetic) -> np.ndarray:
        if not self._evidence:
            return self.portfolio.require_pd().array(K)
        return self._measure(self._fit)(K).moments[: len(self.portfolio)]

    def _draws(self) -> Defaults:
        pds = self.portfolio.require_pd()
        fewest, most = np.array([float(p == 1) for p in pds]), 1.0 * pds.nonzero
        fewest[self._evidence.rows(1)], most[self._evidence.rows(0)] = 1, 0
        return Defaults(self._fit.draw(self._evidence.named), fewest, most, self._check_size)

    def _check_size(self, samples: int) -> None:
        warn_if_unsampled(self.second_mode, samples, float(self.portfolio.require_pd().floats.sum()))

    def _excess_slopes(self, threshold: int) -> Slopes:
        fit, severities, size = self._loss_fit(), self.banding.severities, len(self.portfolio)
        payoff = np.maximum(np.arange(severities.highest.sum() + 1) - threshold, 0)
        slopes = cached(lambda K: fit.slopes(K, self._measure(fit)(K), severities, K.array(payoff)))
        return Slopes(
            lambda K: slopes(K)[:size] * self.banding.scales.array(K),
            lambda K: slopes(K)[size:],
            fit.names,
            fit.features < 0,
        )


class _Grouped(ToricJoint):
    def __init__(
        self,
        measure: Callable[[Arithmetic], Measure],
        grid: LossGrid,
        law: Callable[[], FiniteLaw],
        certain: list[int],
        groups: Groups,
    ) -> None:
        super().__init__(lambda K, grid=None: measure(K), grid, law, certain)
        self._groups = groups

    def means(self, K: Arithmetic) -> np.ndarray:
        return self._groups.total(K, super().means(K))

    def covariances(self, K: Arithmetic) -> np.ndarray:
        return self._groups.total(K, super().covariances(K))

    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        return self._groups.total(K, super().tail_means(K, threshold, above, at))
