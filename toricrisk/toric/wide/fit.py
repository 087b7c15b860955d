"""`SimulatedFit`: the toric law of a graph that is too wide to sum."""

from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import Number, choice, rational
from toricrisk.distribution import Estimate
from toricrisk.distribution.grid import common_unit
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.joint.evidence import Fixed, fates, impossible, joined, named_event
from toricrisk.joint.shares import level_of
from toricrisk.portfolio import Portfolio
from toricrisk.toric.arguments import firm_amounts
from toricrisk.toric.calibration.reasons import check_pairs
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.wide.law import WeightedLaw, estimate, too_rare
from toricrisk.toric.wide.weighting import FEWEST_EFFECTIVE, WIDTH, Weighted, effective, weighted_fit
from toricrisk.tracing import Traced

MAX_FEATURES = 3_000
_USUAL_SAMPLES = 200_000
_FINEST_GRID = 10**15


def simulated_fit(
    graph: FirmGraph, marginals: Marginals, samples: Number, rng: Seed, width: int = WIDTH
) -> "SimulatedFit":
    if any(getattr(value, "free_symbols", None) for value in marginals.inputs()):
        raise InputError("A simulation needs numbers. Give them for the symbols.")
    if len(marginals) > MAX_FEATURES:
        raise LimitError(
            f"There are {len(marginals):,} firms and links; a simulated fit takes {MAX_FEATURES:,}."
        )
    check_pairs(marginals)
    for firm in marginals.certain()[:1]:
        raise InputError(
            f"The fate of {shown(graph.firms[firm])} is certain. To simulate, leave that firm out."
        )
    for link in np.argwhere(marginals.cell_signs == 0)[:1, 0]:
        raise InputError(
            f"The link {graph.link_name(link)} rules out a state of its pair. To simulate, weaken it."
        )
    count = sample_count(_USUAL_SAMPLES if samples is None else samples, fewest=1000)
    return SimulatedFit(
        graph, weighted_fit(marginals, count, np.random.default_rng(seed_sequence(rng)), width)
    )


class SimulatedFit(Traced):
    """A fit on weighted samples. Every answer is an `Estimate`, whose error includes that of the fit.

    Attributes
    ----------
    effective_samples : float
        How many samples of equal weight they are worth.
    """

    def __init__(self, graph: FirmGraph, fit: Weighted, given: Fixed = ()) -> None:
        self._graph, self._fit, self._given = graph, fit, given
        rows = np.flatnonzero(self._within(fit.states, given))
        self._states, weights = (fit.states[rows], fit.weights[rows]) if given else fit[:2]
        self.effective_samples = effective(weights[:, 0])
        if self.effective_samples < FEWEST_EFFECTIVE:
            raise too_rare("that event", self.effective_samples)
        self._weights = weights / weights.sum(axis=0)

    def __repr__(self) -> str:
        size = f"{len(self._graph):,} firms, {len(self._graph.links):,} links{fates(self._given, self._graph.firms)}"
        return f"<SimulatedFit: {size}, {self.effective_samples:,.0f} effective samples>"

    @staticmethod
    def _within(states: Any, event: Fixed) -> np.ndarray:
        return (states[:, [firm for firm, _ in event]].toarray() == [state for _, state in event]).all(axis=1)

    @property
    def fields(self) -> Mapping[Hashable, Estimate]:
        """eta_i for each firm."""
        return Keyed(self._graph.firms, lambda k: estimate(self._fit.parameters[k]))

    @property
    def couplings(self) -> Mapping[Hashable, Estimate]:
        """eta_uv for each link, under either order of the pair."""
        firms = self._graph.firms
        links = [(firms[u], firms[v]) for u, v in self._graph.links]
        return Keyed(links, lambda k: estimate(self._fit.parameters[len(firms) + k]), pairs=True)

    def given(self, *, defaulted: Any = (), survived: Any = ()) -> "SimulatedFit":
        """Return the law given that these firms (one, or a list) default and those survive."""
        event = joined(
            self._given, named_event(defaulted, survived, self._graph.positions, self._graph.position)
        )
        if event is None:
            raise impossible(True)
        return SimulatedFit(self._graph, self._fit, event)

    def _by_firm(self, payoffs: np.ndarray, amounts: np.ndarray, name: str) -> pd.Series:
        """A firm with few defaults in the payoff has shown little of its spread, so one more is allowed for."""
        means, weights = self._states.T @ payoffs, payoffs[:, 0]
        counts, one = self._states.T @ (weights > 0), weights @ weights / weights.sum()
        found = (estimate(own, 0, 1) for own in means)
        errors = (
            one
            * (counts < 10 * FEWEST_EFFECTIVE)
            * ~np.isin(np.arange(len(counts)), [x for x, _ in self._given])
        )
        values = [
            Estimate(x.value * amount, float(np.hypot(x.standard_error, error)) * amount)
            for x, amount, error in zip(found, amounts.tolist(), errors, strict=True)
        ]
        return pd.Series(values, pd.Index(self._graph.firms, tupleize_cols=False), name=name)

    def default_probabilities(self) -> pd.Series:
        """Return every firm's PD under this law."""
        return self._by_firm(self._weights, np.ones(len(self._graph)), "pd")

    def joint_pd(self, u: Hashable, v: Hashable) -> Estimate:
        """Return the probability that both firms default, whether or not they are linked."""
        event = tuple((self._graph.position(firm), 1) for firm in (u, v))
        weights = self._weights[self._within(self._states, event)]
        if (found := effective(weights[:, 0])) < FEWEST_EFFECTIVE and joined(self._given, event) is not None:
            raise too_rare("that event", found)
        return estimate(weights.sum(axis=0), 0, 1)

    def _law(self, units: np.ndarray, unit: Fraction, quantity: str) -> WeightedLaw:
        fixed = [sum(int(units[firm]) for firm, own in self._given if own == state) for state in (0, 1)]
        ends = fixed[1], int(units.sum()) - fixed[0]
        return WeightedLaw((self._states @ units).astype(np.int64), self._weights, unit, ends, quantity)

    def defaults(self) -> WeightedLaw:
        """Return the law of the number of defaults."""
        return self._law(np.ones(len(self._graph)), Fraction(1), "defaults")

    def _losses(self, exposure: Any, lgd: Any) -> tuple[np.ndarray, Fraction, list[Any]]:
        book = exposure.with_fixed_lgds("A simulated fit") if isinstance(exposure, Portfolio) else exposure
        exposures, lgds = firm_amounts(self._graph, book, lgd)
        amounts = [
            rational(x * share, "exposure times lgd") for x, share in zip(exposures, lgds, strict=True)
        ]
        unit = max(common_unit(amounts), sum(amounts, Fraction(0)) / _FINEST_GRID)
        return np.array([round(amount / unit) for amount in amounts], dtype=float), unit, exposures

    def losses(self, exposure: Any = None, lgd: Any = None) -> WeightedLaw:
        """Return the law of the loss, with the `exposure` and `lgd` of an exact fit's. Nothing is banded."""
        units, unit, exposures = self._losses(exposure, lgd)
        return of_exposures(self._law(units, unit, "loss"), exposures)

    def contributions(
        self,
        measure: str = "expected_shortfall",
        level: Number = None,
        *,
        exposure: Any = None,
        lgd: Any = None,
    ) -> pd.Series:
        """Return each firm's share of the "mean" or of the "expected_shortfall" of `losses`."""
        tail = float(1 - level_of(choice(measure, "measure", ["mean", "expected_shortfall"]), level))
        units, unit, _ = self._losses(exposure, lgd)
        losses = self._states @ units
        order = np.argsort(-losses, kind="stable")
        payoffs = np.zeros(self._weights.shape)
        for weights, own in zip(self._weights.T, payoffs.T, strict=True):
            at = losses[order[np.searchsorted(np.cumsum(weights[order])[:-1], tail)]]
            beyond, atom = weights * (losses > at), weights * (losses == at)
            own[:] = (beyond + atom * max(tail - beyond.sum(), 0) / max(atom.sum(), 1e-300)) / tail
        if (found := effective(payoffs[:, 0])) < FEWEST_EFFECTIVE:
            raise too_rare("that tail", found)
        return self._by_firm(payoffs, units * float(unit), measure)
