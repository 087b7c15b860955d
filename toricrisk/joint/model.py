"""`BookModel`: the members that every model of a book has."""

import copy
import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Kernel,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    choice,
    evaluate,
    rational,
)
from toricrisk.arithmetic.memory import require_memory
from toricrisk.distribution import Distribution
from toricrisk.distribution.law import level_label
from toricrisk.distribution.montecarlo import Seed, batch_size_for, collect, sample_count
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.errors import InputError, listed, shown
from toricrisk.immutable import Immutable
from toricrisk.joint.aim import Aim, Request
from toricrisk.joint.evidence import Evidence, fates, impossible, named_event
from toricrisk.joint.groups import Groups
from toricrisk.joint.shares import Joint, each, level_of, shares
from toricrisk.joint.simulated_shares import simulated_shares
from toricrisk.joint.simulation import Defaults, Sampler, Simulation
from toricrisk.portfolio import Portfolio
from toricrisk.tracing import Traced

SPARE_BITS = 1600
"""Each rise in precision redoes a fit or an integral, so a value is declared indistinguishable from 0 early."""


def require_portfolio(portfolio: object) -> Portfolio:
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"portfolio is a {type(portfolio).__name__}. Make one with Portfolio(...), "
            "Portfolio.from_frame(table) or read_portfolio(path)."
        )
    portfolio.require_pd()
    return portfolio


class Slopes(NamedTuple):
    """The derivatives of E[max(L - threshold, 0)], in units: in the PDs, and in the parameters with these names."""

    to_pds: Kernel
    to_dependence: Kernel
    names: Sequence[Hashable]
    undefined: np.ndarray
    """The PDs in which there is none."""


class Sensitivities(Traced):
    """The derivatives of a risk figure, each with all else held fixed."""

    def __init__(self, to_pds: Callable[[], pd.Series], to_dependence: Callable[[], pd.Series]) -> None:
        self._to_pds, self._to_dependence = to_pds, to_dependence

    @cached_property
    def dependence(self) -> pd.Series:
        """The derivative in the asset correlation, or in each sector's variance."""
        return self._to_dependence()

    @cached_property
    def pd(self) -> pd.Series:
        """The derivative in each obligor's PD. In a `FactorModel` it is NaN at a PD of 0 or 1."""
        return self._to_pds()

    def __repr__(self) -> str:
        return "<Sensitivities: see .pd and .dependence>"


class BookModel(Immutable, ABC):
    """A model of a book.

    Attributes
    ----------
    portfolio : Portfolio
    """

    _evidence = Evidence()

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio = require_portfolio(portfolio)
        self._kept: dict[Hashable, Any] = {}

    def _repr_html_(self) -> str:
        return (
            f"<p>{html.escape(repr(self))}</p>{self.portfolio.to_frame().to_html(max_rows=10, max_cols=20)}"
        )

    def _keep(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what was made for this key under the present evidence."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @abstractmethod
    def losses(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the loss."""

    @abstractmethod
    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults."""

    @abstractmethod
    def _precision(self, precision: Precision | None) -> Precision: ...

    @abstractmethod
    def _joint(self, groups: Groups, precision: Precision) -> Joint:
        """Return the loss jointly with each group's."""

    def _groups(self, by: str) -> Groups:
        return Groups(self.portfolio, by)

    @abstractmethod
    def _factors(self) -> dict[Hashable, int]:
        """Return the position of the factor that each name means."""

    @abstractmethod
    def _is_possible(self, row: int, state: int) -> bool: ...

    @abstractmethod
    def _chance(self, K: Arithmetic, evidence: Evidence) -> Scalar:
        """Return the probability of a possible event's named states, given its factors."""

    @abstractmethod
    def _pds(self, K: Arithmetic) -> np.ndarray: ...

    @abstractmethod
    def _draws(self) -> Defaults: ...

    @abstractmethod
    def _excess_slopes(self, threshold: int) -> Slopes: ...

    def _fates(self) -> str:
        """Describe what is given, for a repr."""
        factors = self._factors()
        is_one = len(set(factors.values())) == 1
        names = {k: "the factor" if is_one else shown(name) for name, k in reversed(factors.items())}
        levels = (f", given {names[k]} at {level_label(level)}" for k, level in self._evidence.factors)
        return fates(self._evidence.named, self.portfolio.names) + "".join(levels)

    def given(self, *, defaulted: Any = (), survived: Any = (), factor: Any = None) -> Self:
        """Return the model given that these obligors (one, or a list) default and those survive.

        Its losses include theirs. `factor` puts a factor at a level, counted toward its bad side: "99%" is
        the worst year in a hundred. For one of several factors, give a mapping by sector.
        """
        event = named_event(defaulted, survived, self.portfolio.names, self.portfolio.position)
        evidence = self._evidence.also(event)
        if evidence is None or not all(self._is_possible(*pair) for pair in event):
            raise impossible(evidence is None)
        model = copy.copy(self)
        model._evidence, model._kept = replace(evidence, factors=self._with_levels(factor)), {}
        return model

    def _with_levels(self, factor: Any) -> tuple[tuple[int, Fraction], ...]:
        names, levels = self._factors(), dict(self._evidence.factors)
        if factor is not None and not names:
            raise InputError(
                "The model has no factor. Stress it by defaulted or survived, or use FactorModel."
            )
        if factor is not None and not isinstance(factor, Mapping | pd.Series):
            if len(set(names.values())) != 1:
                raise InputError(
                    f"The model's factors are {listed(names)}. Give factor as a mapping by those."
                )
            factor = {next(iter(names)): factor}
        for name, level in () if factor is None else factor.items():
            if name not in names:
                raise InputError(f"There is no factor {shown(name)}; the model has {listed(names)}.")
            share = rational(between(level, "factor", 0, 1, ends="()"), "factor")
            if levels.setdefault(names[name], share) != share:
                raise InputError(f"The factor {shown(name)} is already given at another level.")
        return tuple(sorted(levels.items()))

    def _settled_pds(self, K: Arithmetic) -> np.ndarray:
        pds = self._pds(K).copy()
        for row, state in self._evidence.named:
            pds[row] = K.number(state)
        return K.at_most_one(pds)

    def default_probabilities(self, *, precision: Precision | None = None) -> pd.Series:
        """Return every obligor's PD under this model."""
        return pd.Series(
            evaluate(self._settled_pds, self._precision(precision)), self.portfolio.names, name="pd"
        )

    def _probability(self, K: Arithmetic, *event: tuple[int, int]) -> Scalar:
        evidence = self._evidence.also(event)
        if evidence is None or not all(self._is_possible(*pair) for pair in event):
            return K.number(0)
        if evidence == self._evidence:
            return K.number(1)
        return self._chance(K, evidence) / self._chance(K, self._evidence)

    def joint_pd(self, first: Hashable, second: Hashable, *, precision: Precision | None = None) -> Value:
        """Return the probability that both obligors default."""
        event = [(self.portfolio.position(name), 1) for name in (first, second)]
        return evaluate(lambda K: self._probability(K, *event), self._precision(precision))

    def _are_independent(self, first: int, second: int) -> bool:
        return False

    def default_correlation(
        self, first: Hashable, second: Hashable, *, precision: Precision | None = None
    ) -> Value:
        """Return the correlation of two obligors' defaults."""
        i, j = map(self.portfolio.position, (first, second))
        for row in (i, j):
            if row in dict(self._evidence.named) or not (
                self._is_possible(row, 0) and self._is_possible(row, 1)
            ):
                raise InputError(
                    f"{self.portfolio.describe(row)} has no default correlation, since its fate is certain."
                )

        def kernel(K: Arithmetic) -> Scalar:
            if i == j or self._are_independent(i, j):
                return K.number(int(i == j))
            return correlation(K, [self._probability(K, (i, x), (j, y)) for x in (0, 1) for y in (0, 1)])

        return evaluate(kernel, self._precision(precision), spare_bits=SPARE_BITS)

    def contributions(
        self,
        measure: str = "expected_shortfall",
        level: Number = None,
        *,
        by: str = "obligor",
        precision: Precision | None = None,
        samples: Number = None,
        relative_error: Number = None,
        method: str | None = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> pd.Series:
        """Split a measure of the loss into parts that add up to it.

        Parameters
        ----------
        measure : "mean", "std", "value_at_risk" or "expected_shortfall"
        level : number
            Needed by the last two.
        by : "obligor", "sector" or "rating"
            A sector gets its members' parts by their weights, and ``"specific"`` the rest.
        samples, relative_error : number, optional
            With either, simulate the mean or the shortfall instead, and give `Estimate`s. These and `method` are
            as in `simulate_losses`, so the relative error is that of the sum.
        """
        share, groups = level_of(measure, level), self._groups(by)
        if samples is not None or relative_error is not None:
            if measure not in ("mean", "expected_shortfall"):
                raise InputError(
                    f'Only "mean" and "expected_shortfall" are split by simulation. For {measure}, leave out samples.'
                )
            request = Request.of(self.portfolio, samples, share, None, relative_error, method)
            simulation = self._aimed(self._simulated(groups), request)
            return pd.Series(
                simulated_shares(simulation, groups, request, rng, executor), groups.index, name=measure
            )
        if rng is not None or executor is not None or method is not None:
            raise InputError(
                "rng, executor and method belong to a simulation. Give samples too, or leave them out."
            )
        chosen, index = self._precision(precision), groups.index
        return pd.Series(
            each(shares(self._joint(groups, chosen), measure, share, chosen), index, chosen, SPARE_BITS),
            index,
            name=measure,
        )

    def sensitivities(
        self, measure: str = "expected_shortfall", level: Number = None, *, precision: Precision | None = None
    ) -> Sensitivities:
        """Return the derivatives of the shortfall in each PD and in the dependence."""
        share, chosen = (
            level_of(choice(measure, "measure", ["expected_shortfall"]), level),
            self._precision(precision),
        )
        if self._evidence:
            raise InputError("Sensitivities are of the model itself. Ask for them before given().")
        joint = self._joint(self._groups("obligor"), chosen)
        # The shortfall is the least of x + E[max(L - x, 0)] / (1 - level), so a move of that x does not count.
        slopes = self._excess_slopes(joint.quantile(share, chosen) if share else 0)

        def series(kernel: Kernel, names: Sequence[Hashable]) -> pd.Series:
            values = each(lambda K: kernel(K) * K.number(joint.unit / (1 - share)), names, chosen, SPARE_BITS)
            return pd.Series(values, pd.Index(names, tupleize_cols=False), name=measure)

        return Sensitivities(
            lambda: series(slopes.to_pds, self.portfolio.names).mask(slopes.undefined),
            lambda: series(slopes.to_dependence, slopes.names),
        )

    def _simulated(self, groups: Groups | None = None) -> Simulation:
        self._precision("float64")  # refuses symbols
        return Simulation(self.portfolio, self._draws())

    def _sampler(self, simulation: Simulation, aim: Aim, is_required: bool) -> Sampler | None:
        """Return a sampler that is aimed at a tail, or None for plain samples."""
        if is_required:
            raise InputError(f'{type(self).__name__} has no importance sampling. Use method="plain".')
        return None

    def _aimed(self, simulation: Simulation, request: Request) -> Simulation:
        if request.method == "plain" or (request.method is None and request.aim.level == 0):
            return simulation
        return simulation.by(self._sampler(simulation, request.aim, request.method == "importance"))

    def sample(self, samples: Number, *, rng: Seed = None) -> pd.DataFrame:
        """Return independent draws, one a row, with each obligor's number of defaults."""
        count, size = sample_count(samples, fewest=1), len(self.portfolio)
        require_memory(FLOAT64, 2 * count * size, f"{count:,} samples", "Draw fewer, or use simulate_losses.")
        draws = collect(self._simulated().defaults.draw, count, rng=rng, batch_size=batch_size_for(size))
        return pd.DataFrame(draws.astype(np.int64, copy=False), columns=self.portfolio.names, copy=False)

    def simulate_losses(
        self,
        *,
        samples: Number = None,
        level: Number = None,
        above: Number = None,
        relative_error: Number = None,
        method: str | None = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> SimulatedDistribution:
        """Return the law of the loss from samples. No loss is rounded.

        Parameters
        ----------
        samples : int, optional
            How many to draw: 100,000 by default. With `relative_error`, the most to draw.
        level, above : number, optional
            The figure that matters most: the shortfall at a level, or the probability of a loss above an amount.
        relative_error : number, optional
            Stop once that figure's standard error is this share of it. By default it is the shortfall at 99.9%.
        method : "plain" or "importance", optional
            A `FactorModel` uses importance sampling if it has several factors, or a figure to aim at.
        """
        request = Request.of(self.portfolio, samples, level, above, relative_error, method)
        return self._aimed(self._simulated(), request).law(request, rng=rng, executor=executor)


def correlation(K: Arithmetic, cells: Sequence[Scalar], resolved: float = 1e-3) -> Scalar:
    """Return the correlation of two indicators from the chances of 00, 01, 10 and 11."""
    neither, second, first, both = cells
    covariance = both * neither - first * second
    K.escalate_if(lambda: not abs(covariance) > max(resolved * both * neither, 1e-290))
    value = (
        covariance / K.sqrt((both + first) * (neither + second)) / K.sqrt((both + second) * (neither + first))
    )
    return -K.at_most_one(-K.at_most_one(value))
