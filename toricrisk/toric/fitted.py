"""What every fitted toric law answers, whether its members are single firms or sectors."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    choice,
    evaluate,
)
from toricrisk.arithmetic.enclosure import mapped
from toricrisk.arithmetic.memory import require_memory
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.arithmetic.readable import cancelled
from toricrisk.arithmetic.vectors import nearest_float, readable
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import ROUNDINGS, floor, integer_array, position
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.distribution.symbolic_loss import Multiple
from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.figures import figure_text
from toricrisk.joint.evidence import Fixed, impossible, joined, named_event
from toricrisk.joint.model import SPARE_BITS, correlation
from toricrisk.joint.shares import each, level_of, shares
from toricrisk.portfolio import Portfolio
from toricrisk.toric.amounts import SymbolicShares, common_factor, symbolic_losses
from toricrisk.toric.arguments import Amounts
from toricrisk.toric.contributions import ToricJoint
from toricrisk.toric.derivatives import Derivatives, Event, Gradient
from toricrisk.toric.exact_sums import GatheredLaw
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals, Members
from toricrisk.toric.measure import Measure, Solved, step_payoff
from toricrisk.tracing import Traced

MAX_SAMPLED = 10**9


class FittedLaw(Traced, ABC):
    """The loss laws, their shares and their derivatives.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    def __init__(self, marginals: Members, solved: Solved, precision: Precision, given: Fixed = ()) -> None:
        self._marginals, self._solved, self.precision, self._given = marginals, solved, precision, given
        self._laws: dict[tuple[int, ...], FiniteLaw] = {}
        self._multiplicities = np.ones(len(marginals), dtype=np.int64)  # the firms or pairs in each feature

    def _grid(
        self, exposure: Any = None, lgd: Any = None, unit: Number = None, rounding: str = "up"
    ) -> LossGrid:
        """Return the grid for the arguments of `losses`."""
        return self._on_grid(self._amounts(exposure, lgd), exposure, unit, rounding)

    @abstractmethod
    def _on_grid(self, amounts: Amounts, exposure: Any, unit: Number, rounding: str) -> LossGrid:
        """The same, once the `amounts` have been read."""

    @abstractmethod
    def _amounts(self, exposure: Any, lgd: Any) -> Amounts:
        """Read the exposures and the LGDs."""

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Value:
        value = evaluate(kernel, self.precision, spare_bits=SPARE_BITS)
        return mapped(cancelled, value, object) if self.precision == "exact" else value

    @cached_property
    def _has_symbols(self) -> bool:
        return any(getattr(value, "free_symbols", None) for value in self._marginals.inputs())

    @property
    def _matched(self) -> Marginals | None:
        """The marginals that this law was fitted to, if they still hold."""
        return self._marginals if isinstance(self._marginals, Marginals) and not self._given else None

    def _measure(self, K: Arithmetic, grid: LossGrid | None = None) -> Measure:
        return self._solved.measure(K, self._given, by_state=grid is not None and grid.has_gaps)

    def _masses(self, grid: LossGrid, K: Arithmetic) -> np.ndarray:
        if not grid.severities.is_certain:
            return self._measure(K).shared_masses(grid.severities)
        return self._measure(K, grid).loss_masses(grid.units, grid.points)

    def _law(self, grid: LossGrid) -> FiniteLaw:
        """The last few laws are kept, so that shares and repeated calls need no second summation."""
        if not grid.severities.is_certain:
            return FiniteLaw(partial(self._masses, grid), grid.points)
        key = tuple(grid.units.tolist())
        if (law := self._laws.get(key)) is None:
            law = (GatheredLaw if self.precision == "exact" else FiniteLaw)(
                partial(self._masses, grid), grid.points
            )
            self._laws = {**dict(list(self._laws.items())[-1:]), key: law}
        return law

    def _distribution(self, grid: LossGrid, quantity: str) -> Distribution:
        return Distribution(
            self._law(grid), self.precision, unit=grid.unit, quantity=quantity, spare_bits=SPARE_BITS
        )

    def _index(self) -> pd.Index:
        return pd.Index(self._marginals.names, tupleize_cols=False)

    def defaults(self) -> Distribution:
        """Return the law of the number of defaults."""
        return self._distribution(self._grid(1, 1), "defaults")

    def losses(
        self, exposure: Any = None, lgd: Any = None, *, unit: Number = None, rounding: str = "up"
    ) -> Distribution:
        """Return the law of the loss.

        Parameters
        ----------
        exposure, lgd : mapping, sequence or one value for all
            By default the graph's attributes of these names; `lgd` is 1 if there are none. A `Portfolio`
            of the graph's firms gives both; its PDs are not used. An exact law also takes symbols, and then
            answers with formulas.
        unit : number, optional
            Round each firm's loss to a multiple of this. Without it, nothing is rounded.
        rounding : "up", "nearest" or "split"
            The last shares a loss between two multiples, and so keeps the mean.
        """
        amounts = self._amounts(exposure, lgd)
        if (losses := self._symbolic(amounts, exposure, unit, rounding)) is not None:
            factor, sizes = common_factor(losses), self._multiplicities[: len(losses)].tolist()
            law = Multiple(self.losses(factor[1], 1), factor[0]) if factor else self._shares(losses).law()
            # It answers the questions of a Distribution, as far as they need no order.
            return cast(
                Distribution, of_exposures(law, [n * x for n, x in zip(sizes, amounts[0], strict=True)])
            )
        grid = self._on_grid(amounts, exposure, unit, rounding)
        if unit is not None:
            self._question_rounding(grid)
        return of_exposures(self._distribution(grid, "loss"), grid.exposures)

    def _symbolic(
        self, amounts: Amounts, exposure: Any, unit: Number, rounding: str
    ) -> list[sympy.Expr] | None:
        choice(rounding, "rounding", ROUNDINGS)
        losses = symbolic_losses(amounts, self.precision, unit)
        if losses is not None and isinstance(exposure, Portfolio) and len(exposure.loans.random):
            raise InputError(
                "Random LGDs are spread over a grid, which symbols have no place on. Drop lgd_std."
            )
        return losses

    def _shares(self, losses: list[sympy.Expr]) -> SymbolicShares:
        return SymbolicShares(self._measure(EXACT), losses, self._multiplicities[: len(losses)].tolist())

    def _question_rounding(self, grid: LossGrid) -> None:
        marginals, members = self._marginals, slice(len(grid.units))
        if isinstance(marginals, Marginals):
            pds = np.array([nearest_float(pd) for pd in marginals.pd]) * self._multiplicities[members]
        elif self._has_symbols:
            return
        else:
            pds = evaluate(lambda K: self._solved.measure(K).moments[members], "float64")
        before, after = pds @ grid.unrounded, pds @ grid.severities.moments(FLOAT64, 1) * float(grid.unit)
        if abs(after - before) > before / 100:
            warn(
                f"Rounding to multiples of {readable(grid.unit)} moves the expected loss by {after / before - 1:+.1%}, "
                f"from {figure_text(float(before))} to {figure_text(float(after))}. "
                'A smaller unit moves it less, and rounding="split" not at all.'
            )

    def contributions(
        self,
        measure: str = "expected_shortfall",
        level: Number = None,
        *,
        exposure: Any = None,
        lgd: Any = None,
        unit: Number = None,
        rounding: str = "up",
    ) -> pd.Series:
        """Return each firm's share of a risk figure of `losses`; the shares add up to it.

        `measure` is "expected_shortfall" or "value_at_risk" (the mean loss given that the total is the
        VaR), which need a `level`; or "mean", or "std" (the covariance with the total, over its standard
        deviation).
        """
        share, amounts = level_of(measure, level), self._amounts(exposure, lgd)
        if (losses := self._symbolic(amounts, exposure, unit, rounding)) is not None:
            if factor := common_factor(losses):
                return self.contributions(measure, level, exposure=factor[1], lgd=1) * factor[0]
            return pd.Series(self._shares(losses).of(measure), self._index(), name=measure)
        grid = self._on_grid(amounts, exposure, unit, rounding)
        if unit is not None:
            self._question_rounding(grid)
        joint = ToricJoint(self._measure, grid, partial(self._law, grid), self._certain())
        kernel = shares(joint, measure, share, self.precision)
        return pd.Series(
            each(kernel, self._marginals.names, self.precision, SPARE_BITS), self._index(), name=measure
        )

    def _certain(self) -> list[int]:
        """Return the members whose state is known."""
        named = Counter(member for member, _ in self._given)
        return sorted(
            {*self._marginals.certain(), *(k for k in named if named[k] == self._multiplicities[k])}
        )

    @abstractmethod
    def _position(self, name: Hashable) -> int: ...

    def _with_given(self, event: Iterable[tuple[int, int]]) -> Fixed | None:
        """Join an event to what is given; None if they contradict each other."""
        return joined(self._given, event)

    def _condition(self, defaulted: Any, survived: Any) -> Fixed:
        event = self._with_given(named_event(defaulted, survived, set(self._marginals.names), self._position))
        if event is None or not self._solved.is_possible(event):
            raise impossible(event is None)
        return event

    def _chance(self, K: Arithmetic, event: Iterable[tuple[int, int]]) -> Scalar:
        whole = self._with_given(event)
        if whole is None or whole == self._given:
            return K.number(int(whole is not None))
        return self._solved.chance(K, whole, self._given)

    @cached_property
    def _link_numbers(self) -> dict[tuple[int, int], int]:
        return {link: number for number, link in enumerate(self._marginals.links)}

    def joint_pd(self, u: Hashable, v: Hashable) -> Value:
        """Return the probability that both firms default, whether or not they are linked.

        Of sectors, these are two different firms, other than any that are given.
        """
        i, j = sorted(map(self._position, (u, v)))
        if (marginals := self._matched) and (link := self._link_numbers.get((i, j))) is not None:
            return self._evaluate(lambda K: K.number(marginals.joint(link)))
        return self._evaluate(lambda K: self._chance(K, [(i, 1), (j, 1)]))

    def _known_correlation(self, i: int, j: int) -> int | None:
        parts = self._independent_parts
        is_alone = i == j and not any(i in self._marginals.links[link] for link in self._live_links)
        return 0 if is_alone or parts[i] != parts[j] or self._marginals.are_apart(i, j) else None

    @cached_property
    def _live_links(self) -> set[int]:
        return set(range(len(self._marginals.links))) - self._marginals.idle_links

    @cached_property
    def _independent_parts(self) -> dict[int, int]:
        """Members are independent if every path between them passes a known member or an idle link."""
        import networkx as nx

        graph = nx.empty_graph(len(self._marginals.names))
        graph.add_edges_from(self._marginals.links[link] for link in self._live_links)
        graph.remove_nodes_from(self._certain())
        return {
            member: part for part, members in enumerate(nx.connected_components(graph)) for member in members
        }

    def default_correlation(self, u: Hashable, v: Hashable) -> Value:
        """Return the correlation of the defaults of the two firms of `joint_pd`."""
        marginals, (i, j) = self._matched, sorted(map(self._position, (u, v)))
        for name in (u, v):
            events = (self._with_given([(self._position(name), x)]) for x in (0, 1))
            if not all(event and self._solved.is_possible(event) for event in events):
                raise InputError(f"{shown(name)} has no default correlation, since its fate is certain.")
        value: Any
        if marginals and (link := self._link_numbers.get((i, j))) is not None:
            value = marginals.link_values[link]
            if not marginals.by_correlation[link]:
                value = (value - marginals.pd[i] * marginals.pd[j]) / marginals.spread(link)
        elif (value := self._known_correlation(i, j)) is None:
            cells = [[(i, x), (j, y)] for x in (0, 1) for y in (0, 1)]
            resolved = self._solved.smallest_resolved
            return self._evaluate(
                lambda K: correlation(
                    K, [self._chance(K, cell) for cell in cells], resolved() if K is FLOAT64 else 0
                )
            )
        return self._evaluate(lambda K: K.number(value))

    def sample(self, samples: int, *, rng: Seed = None) -> pd.DataFrame:
        """Return independent draws, one a row, with each firm's (or sector's) number of defaults."""
        count, names = sample_count(samples, fewest=1), len(self._marginals.names)
        if count * (names + 40) > MAX_SAMPLED:
            raise LimitError(
                f"{count:,} samples do not fit; draw up to {MAX_SAMPLED // (names + 40):,} at a time."
            )
        require_memory(FLOAT64, count * names, f"{count:,} samples", "Draw fewer at a time.")
        draws = self._solved.draw(self._given, np.random.default_rng(seed_sequence(rng)), count)
        return pd.DataFrame(draws.astype(np.int64), columns=self._index(), copy=False)

    @staticmethod
    def _refuse_unused(losses: dict[str, Any]) -> None:
        if losses:
            raise InputError(
                f"This event does not depend on {listed(losses)}. Drop that, or use loss_above=."
            )

    def _derivatives_above(self, defaults: Number, loss: Number, losses: dict[str, Any]) -> Derivatives:
        if loss is None:
            self._refuse_unused(losses)
            grid, x, name = self._grid(1, 1), defaults, "defaults_above"
        else:
            grid, x, name = self._grid(**losses), loss, "loss_above"
        threshold = floor(position(x, grid.unit, name))
        is_uncertain = 0 <= threshold < grid.points[-1]
        return self._derivatives(partial(self._above, grid, threshold) if is_uncertain else None)

    def _above(self, grid: LossGrid, threshold: int, K: Arithmetic) -> tuple[Scalar, np.ndarray]:
        tail = self._law(grid).above(K, integer_array([threshold]))[0]
        measure, step = self._measure(K, grid), (threshold, K.number(1), K.number(0))
        if grid.severities.is_certain:
            return tail, measure.tail_moments(grid.units, *step)
        return tail, measure.shared_moments(grid.severities, step_payoff(K, len(grid.points), *step))[0]

    def _derivatives(self, event: Event | None) -> Derivatives:
        gradient = Gradient(event, self._given, self._solved, self._marginals, self._multiplicities)
        return gradient.read(self._evaluate)

    def enclosures(self) -> Self:
        """Return this law with every answer as the `sympy.Interval` that is proved to hold it.

        The intervals are the balls from which the digits of an N-digit fit are read.
        """
        if not isinstance(self.precision, int):
            raise InputError(
                f"A fit with precision={self.precision!r} has no enclosures. Fit with precision=30, say."
            )
        view = copy.copy(self)
        for kept in ("fields", "couplings", "spin_fields", "spin_couplings"):
            view.__dict__.pop(kept, None)
        view.precision = Enclosed(self.precision)
        return view
