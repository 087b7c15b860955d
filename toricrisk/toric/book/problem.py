"""The fit of a book: every PD, and for each set of pairs the sum of their joint PDs."""

import math
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, cached, working_bits
from toricrisk.arithmetic.balls import midpoint
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.errors import InfeasibleError, InputError, LimitError, ToricRiskError, listed, shown
from toricrisk.toric.book.engine import BookEngine
from toricrisk.toric.book.layout import BETWEEN, PairLayout
from toricrisk.toric.book.pairs import ASSET, JOINT, PairSeries
from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.calibration.newton import approximate
from toricrisk.toric.calibration.problem import Problem
from toricrisk.toric.calibration.reasons import rounded_range
from toricrisk.toric.calibration.sector import MAX_STATES
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.marginals import Marginals

MAX_OBLIGORS = 20_000
MAX_CLASSES = 6_000
_COARSE_FROM = 200  # classes
_BIN_WIDTH = 0.35  # in the log odds of a PD

ROUGH_BITS = 128


class Dependence(NamedTuple):
    """The name and the value of each set of pairs, and the names of the groups."""

    kind: str
    names: Sequence[Hashable]
    values: Sequence[ExactValue]
    groups: Sequence[Hashable]


class BookMarginals(Marginals):
    """Its firms are classes of like obligors, and its links sets of pairs with their mean joint PD."""

    def __init__(
        self, layout: PairLayout, names: Sequence[Hashable], pds: Sequence[ExactValue], dependence: Dependence
    ) -> None:
        is_correlation = dependence.kind != JOINT
        super().__init__(names, layout.sets, pds, dependence.values, [is_correlation] * len(layout.sets))
        self.layout, self.dependence, self.ends = layout, dependence, self.ends[:, :0]
        self.expansion, self.pair_sums = cached(self._expansion), cached(self._pair_sums)
        self._values = cached(self._tabulated)

    def _expansion(self, K: Balls) -> PairSeries:
        reach = max((abs(float(value)) for value in self.link_values), default=0)
        return PairSeries(K, self.pd, self.dependence.kind, reach * (1 + 1e-9))

    def _pair_sums(self, K: Balls) -> np.ndarray:
        return self.layout.pair_sums(self.expansion(K).factors)

    def _tabulated(self, K: Arithmetic) -> np.ndarray:
        if not isinstance(K, Balls):
            with working_bits(ROUGH_BITS) as balls:
                fine = self.values(balls)
            values = fine.astype(float)
            K.escalate_if(lambda: values.min() < 1e-290 or min(x.rel_accuracy_bits() for x in fine) < 56)
            return values
        weights = (self.expansion(K).weights(value)[0] for value in self.link_values)
        sums = np.array([own @ w for own, w in zip(self.pair_sums(K), weights, strict=True)], dtype=object)
        return np.append(K.array(self.pd), sums / K.array(self.layout.multiplicities[len(self.pd) :]))

    def values(self, K: Arithmetic) -> np.ndarray:
        return self._values(K)

    @cached_property
    def link_names(self) -> list[Hashable]:
        return list(self.dependence.names)

    def spread(self, link: int) -> ExactValue:
        spreads = np.array([sympy.sqrt(pd * (1 - pd)) for pd in self.pd])
        return self.layout.pair_sums(spreads)[link] / int(self.layout.multiplicities[len(self.pd) + link])

    @cached_property
    def _parts(self) -> np.ndarray:
        """For each group, its part of the book. Parts that no set of dependent pairs ties are independent."""
        from scipy.sparse.csgraph import connected_components

        tied = np.zeros((len(self.layout.starts) - 1,) * 2, dtype=bool)
        for pair, is_zero in zip(self.links, self._zeros, strict=True):
            tied[... if pair == BETWEEN else pair] |= not is_zero
        return np.where(
            tied.any(axis=0) | tied.any(axis=1), connected_components(tied, directed=False)[1], -1
        )

    @cached_property
    def _zeros(self) -> list[bool]:
        if self.dependence.kind != JOINT:
            return [value == 0 for value in self.link_values]
        sums = self.layout.pair_sums(np.array(self.pd, dtype=object))
        pairs = self.layout.multiplicities[len(self.pd) :].tolist()
        return [value * pairs[k] == sums[k] for k, value in enumerate(self.link_values)]

    def are_apart(self, first: int, second: int) -> bool:
        """Say whether two obligors of these groups are proved to be independent."""
        return bool(self._parts[first] != self._parts[second] or self._parts[first] < 0)

    def _idle_links(self) -> set[int]:
        return {
            k
            for k, pair in enumerate(self.links)
            if self._zeros[k] and (pair == BETWEEN or self.are_apart(*pair))
        }

    def described(self, link: int) -> str:
        s, t = (shown(self.dependence.groups[group]) for group in self.links[link])
        if self.links[link] == BETWEEN:
            return "between the sectors" if len(self.layout.starts) > 2 else "of all pairs"
        return f"within {s}" if s == t else f"between {s} and {t}"


class BookProblem(Problem):
    marginals: BookMarginals

    def __init__(self, marginals: BookMarginals) -> None:
        super().__init__(BookEngine(marginals.layout), marginals, marginals.layout.multiplicities)

    def start(self, K: Arithmetic) -> np.ndarray:
        """Most steps go into finding the modes, so a book of many PDs first finds them with like PDs merged."""
        eta, layout, fine = super().start(K), self.marginals.layout, self.marginals
        if K is not FLOAT64 or (count := len(layout.sizes)) < _COARSE_FROM:
            return eta
        bins = np.array([layout.groups, np.rint(eta[:count] / _BIN_WIDTH)])
        (groups, _), places = np.unique(bins, axis=1, return_inverse=True)
        if 2 * len(groups) > count:
            return eta
        sizes = np.bincount(places.ravel(), layout.sizes)
        pds = np.bincount(places.ravel(), self.targets(K)[:count]) / sizes
        merged = PairLayout(sizes.astype(np.int64), groups.astype(np.int64), layout.sets)
        try:
            near = approximate(
                BookProblem(BookMarginals(merged, range(len(pds)), [*map(Fraction, pds)], fine.dependence))
            )
        except (ToricRiskError, ZeroDivisionError):
            return eta
        coarse, odds = near.eta.astype(float), np.log(pds / (1 - pds))
        for group in range(layout.groups[-1] + 1):
            own, nodes = slice(*layout.starts[group : group + 2]), slice(*merged.starts[group : group + 2])
            eta[own] += np.interp(eta[own], odds[nodes], coarse[nodes] - odds[nodes])
        return np.append(eta[:count], coarse[len(pds) :])

    def violation(self, inequality: Inequality) -> int:
        """A gap that 500 bits cannot tell from 0 counts as the boundary, which is refused."""
        for bits in (ROUGH_BITS, 512):
            with working_bits(bits) as K:
                gap = K.array(inequality.normal) @ self.targets(K) - inequality.level
                if gap > 0 or gap < 0:
                    return 1 if gap > 0 else -1
        return 0

    def _involved(self, inequality: Inequality) -> str:
        marginals, kind = self.marginals, self.marginals.dependence.kind
        sizes = np.abs(inequality.normal)[len(marginals.pd) :]
        links = [k for k in np.argsort(-sizes, kind="stable") if sizes[k] > sizes.max() / 50]
        named = [f"{float(marginals.link_values[k]):.6g} {marginals.described(k)}" for k in links]
        return f"{kind} of " + ", ".join(named[:10]) + f" and {len(named) - 10} more" * (len(named) > 10)

    def infeasible(self, inequality: Inequality) -> InfeasibleError:
        marginals, used = self.marginals, np.flatnonzero(inequality.normal).tolist()
        names = [f"defaults({name})" for name in marginals.names]
        names += [f"pairs({marginals.described(k)})" for k in range(len(marginals.links))]
        terms = (int(inequality.normal[k]) * sympy.Symbol(names[k]) for k in used)
        return InfeasibleError(
            f"No law has these PDs with a {self._involved(inequality)}: they break an inequality that holds "
            "for any defaults. Values nearer independence are admissible: bring those between sectors nearer 0, "
            "or raise those within.",
            sympy.Le(sympy.Add(*terms), inequality.level, evaluate=False),
        )

    def restrict(self, face: Inequality) -> None:
        raise InputError(
            f"A {self._involved(face)} lies exactly on the boundary of what these PDs admit, where a coupling "
            "is infinite. Move it slightly toward independence."
        )

    def check_ranges(self) -> None:
        """Refuse a sum of joint PDs that the PDs alone rule out, or they and the variances of the sectors."""
        marginals = self.marginals
        with working_bits(ROUGH_BITS) as K:
            sums = self.targets(K)[len(marginals.pd) :]
            for link, low, high in self._ranges(K, sums):
                if not low < sums[link] < high:
                    raise self._out_of_range(K, link, sums[link], low, high)

    def _ranges(self, K: Balls, sums: np.ndarray) -> Iterator[tuple[int, arb, arb]]:
        layout, pds = self.marginals.layout, K.array(self.marginals.pd)
        order, means = np.argsort(pds.astype(float), kind="stable"), layout.group_sums(pds)

        def extremes(is_in: np.ndarray) -> tuple[arb, arb]:
            """The count is whole; and no pair defaults more often than its safer obligor."""
            sizes = (layout.sizes * is_in)[order]
            mean, riskier = K.array(sizes) @ pds[order], sizes.sum() - np.cumsum(sizes)
            k = math.floor(midpoint(mean))
            return k * mean - k * (k + 1) // 2, K.array(sizes * riskier + sizes * (sizes - 1) // 2) @ pds[
                order
            ]

        within = {s: sums[link] for link, (s, t) in enumerate(layout.sets) if s == t >= 0}
        bounds = {s: extremes(layout.groups == s) for s in range(len(means))}
        yield from ((link, *bounds[s]) for link, (s, t) in enumerate(layout.sets) if s == t >= 0)
        variances = [2 * within.get(s, bounds[s][1]) + mean * (1 - mean) for s, mean in enumerate(means)]
        spreads = [variance.abs_upper().sqrt() for variance in variances]
        for link, (s, t) in enumerate(layout.sets):
            if s < 0:
                (low, high), inner, mean = extremes(layout.groups >= 0), sum(within.values()), means.sum()
                if within:
                    high = high.min((sum(spreads) ** 2 - mean * (1 - mean)) / 2)
                yield link, (low - inner).max(arb(0)), high - inner
            elif s != t:
                most = extremes(np.isin(layout.groups, (s, t)))[1] - bounds[s][1] - bounds[t][1]
                middle, reach = means[s] * means[t], spreads[s] * spreads[t]
                yield link, (middle - reach).max(arb(0)), most.min(middle + reach)

    def _out_of_range(self, K: Balls, link: int, target: arb, low: arb, high: arb) -> InputError:
        marginals, kind, value = (
            self.marginals,
            self.marginals.dependence.kind,
            self.marginals.link_values[link],
        )
        sums = marginals.pair_sums(K)[link]
        if kind == ASSET:
            from scipy.optimize import brentq

            gap = np.polynomial.Polynomial(sums[:-1].astype(float)) - float(high if value > 0 else low)
            end = brentq(gap, 0, float(value)) if gap(0) * gap(float(value)) < 0 else float(value)
            admissible = f"{'below' if value > 0 else 'above'} {math.trunc(end * 1e6) / 1e6:.6g}"
        else:
            ends = ((end - (0 if kind == JOINT else sums[0])) / sums[-1] for end in (low, high))
            admissible = "inside " + rounded_range(*(round(midpoint(end), 25) for end in ends))
        s, t = marginals.links[link]
        given = "these PDs" if s == t >= 0 or len(marginals.links) == 1 else "these PDs and the values within"
        text = f"The {kind} {marginals.described(link)} is {float(value):.12g}, "
        text += f"but with {given} it must lie {admissible}"
        if target < low or target > high:
            return InfeasibleError(f"{text}.")
        return InputError(f"{text}, and not on an end, where a coupling is infinite.")


class BookSolution(Solution):
    problem: BookProblem

    def _parameters(self, K: Arithmetic) -> np.ndarray:
        eta, marginals = super()._parameters(K).copy(), self.problem.marginals
        eta[[len(marginals.pd) + link for link in marginals.idle_links]] = K.number(0)
        return eta

    def solve_covariance(self, K: Arithmetic, vector: np.ndarray) -> np.ndarray:
        if K is FLOAT64:  # a large book is always polished, and its callers estimate the error themselves
            return self.evaluation(K).solver(self.active, 1e-13)(vector)
        return super().solve_covariance(K, vector)


def solve_book(marginals: BookMarginals) -> BookSolution:
    """Fit, or raise `InfeasibleError`."""
    layout, problem = marginals.layout, BookProblem(marginals)
    if any(not isinstance(value, Fraction) and value.free_symbols for value in marginals.inputs()):
        raise InputError("A book is fitted numerically. Give numbers for the symbols, or use ToricModel.")
    for count, limit, what, way_out in (
        (layout.sizes.sum(), MAX_OBLIGORS, "obligors", "Use FactorModel, or SectorModel without between."),
        (len(layout.sizes), MAX_CLASSES, "different PDs by sector", "Round the PDs to grades."),
    ):
        if count > limit:
            raise LimitError(f"There are {count:,} {what}; the limit is {limit:,}. {way_out}")
    problem.check_ranges()
    if layout.is_matrix:
        sizes = layout.group_sums(np.ones(len(layout.sizes)))
        if (states := np.log10(sizes + 1).sum()) > math.log10(MAX_STATES):
            raise LimitError(
                f"A matrix of the sectors {listed(marginals.dependence.groups)} has about 1e{states:.0f} states of "
                f"their default counts; the limit is {MAX_STATES:,}. Give one value for each sector and between=, "
                "which has no such limit."
            )
    solution = BookSolution(problem)
    solution.settle()
    return solution
