"""The loss law of a book, and each obligor's part in a payoff of it.

Given their counts, the sectors' losses are independent. The counts are drawn one sector after another, in a
chain whose state is all that the later sectors depend on:

- with a positive coupling b between the sectors, a normal Y, since exp(b N^2 / 2) = E exp(sqrt(b) Y N);
- with any one coupling, the count so far;
- with a matrix of couplings, every count so far.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import arb

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, Scalar
from toricrisk.arithmetic.memory import require_memory
from toricrisk.arithmetic.trapezoid import normal_rule
from toricrisk.errors import LimitError
from toricrisk.portfolio.severities import Severities
from toricrisk.progress import counter
from toricrisk.toric.book.counts import CountGrid, pair_margins
from toricrisk.toric.book.layout import BETWEEN, PairLayout
from toricrisk.toric.book.tables import CountTable, add_convolved
from toricrisk.toric.book.weights import weights_in
from toricrisk.toric.calibration.numerics import product

FREE = -1
"""The state of an obligor whose fate is not given."""

_CHUNK = 64  # obligors with no coupling of their own are tabulated this many at a time
_FLOAT64_BITS = 42
_BATCH_CELLS = 10_000_000
_BATCH_WORK = 5e9  # multiplications between two chances to hear Ctrl-C
_BUDGET = 1e12  # in float64 multiplications: some minutes
_WAY_OUT = "Use a larger unit, or simulate: simulate_losses(), or contributions with samples=."


class SectorRows(NamedTuple):
    """Some `rows` of one group. `known` more of its obligors are given to default."""

    rows: np.ndarray
    group: int | None
    known: int = 0


class Branch(NamedTuple):
    """From each state, with its weight, to one of the `targets`, drawing the `counts` by a row of `mixture`."""

    counts: slice
    mixture: np.ndarray
    weights: np.ndarray
    targets: slice


class SectorChain(NamedTuple):
    first: np.ndarray
    stages: list[list[Branch]]
    last: np.ndarray
    """The weight of each state at the end."""


class Effects(NamedTuple):
    """The means of a payoff times each obligor's default, its loss, and each set's pairs of defaults."""

    defaults: np.ndarray
    losses: np.ndarray
    pairs: np.ndarray


class BookLosses:
    """Obligor i is of class `classes[i]`, or of none (-1) if it is outside the model, and has `states[i]`."""

    def __init__(
        self,
        K: Arithmetic,
        layout: PairLayout,
        eta: np.ndarray,
        grid: CountGrid | None,
        classes: np.ndarray,
        states: np.ndarray,
        severities: Severities,
    ) -> None:
        self._K, self._W, self._layout, self._grid, self._severities = (
            K,
            weights_in(K),
            layout,
            grid,
            severities,
        )
        self._eta, self._classes = eta, classes
        self._couplings: dict[Hashable, Scalar] = {
            pair: eta[feature] for pair, feature in layout.features.items()
        }
        self._between: Scalar = eta[-1] if BETWEEN in self._couplings else K.number(0)
        self._is_mixture = not layout.is_matrix and bool(self._between > 0 or self._between == 0)
        self._sectors = list(self._cut(np.where(classes < 0, -1, layout.groups[classes]), states))
        self._widths = np.array([1.0 + severities.highest[x.rows].sum() for x in self._sectors])
        self._counts = np.array([1 if x.group is None else len(x.rows) + 1 for x in self._sectors])
        self._require_affordable()

    def _cut(self, groups: np.ndarray, states: np.ndarray) -> Iterator[SectorRows]:
        # Small losses first keep the tables narrow.
        order = np.argsort(self._severities.highest, kind="stable")
        for group in range(self._layout.groups[-1] + 1):
            own = order[groups[order] == group]
            rows, known = own[states[own] == FREE], int(np.sum(states[own] == 1))
            is_whole = (group, group) in self._couplings or not self._is_mixture
            parts = [rows] if is_whole else np.array_split(rows, len(rows) // _CHUNK + 1)
            yield from (SectorRows(part, group, known * (k == 0)) for k, part in enumerate(parts))
        if len(certain := order[states[order] == 1]):
            yield SectorRows(certain, None)

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, Scalar]:
        """Return the values of Y, and a factor about 1 that covers the rule's error in any state's weight.

        Each state's integrand is a normal density about sqrt(b) N, so that error is the same for all.
        """
        K, known = self._K, sum(sector.known for sector in self._sectors)
        if self._between == 0:
            return K.zeros(1), K.number(1)
        bits = K.bits - 24 if isinstance(K, Balls) else _FLOAT64_BITS
        (step, error), reach = normal_rule(1, bits), math.ceil(math.sqrt(2 * (bits + 2) * math.log(2)))
        low, high = (math.sqrt(float(self._between)) * n for n in (known, known + np.sum(self._counts - 1)))
        places = np.arange(math.floor((low - reach - 1) / step), math.ceil((high + reach + 1) / step) + 1)
        if K is FLOAT64:
            return places * step, 1.0
        return K.array(places) * arb(step), arb(1, (3 * (error + 2 * arb(-(reach**2) / 2).exp())).upper())

    def _require_affordable(self) -> None:
        K, counts, losses = self._K, self._counts, self._severities
        later = np.cumsum(self._widths[::-1])[::-1]
        if self._is_mixture:
            states, branches = np.full(len(counts), len(self._nodes[0])), np.ones(len(counts))
        else:
            before = np.append(1.0, counts[:-1])
            states, branches = (
                np.cumprod(before) if self._layout.is_matrix else np.cumsum(before - 1) + 1,
                counts,
            )
        steps = sum(
            (np.arange(len(x.rows)) * (x.group is not None) + 1.0)
            * np.cumsum(losses.highest[x.rows] + 0.0)
            @ (losses.counts[x.rows] + 8.0)
            for x in self._sectors
        )
        rest = later - self._widths + 1
        if K is FLOAT64:
            work = steps + states * branches * self._widths @ (rest / 2 + 10)
        else:
            work = 300 * steps + 20_000 * (states * branches) @ later
        if work > _BUDGET:
            digits = "" if K is FLOAT64 else "Ask for float64. "
            raise LimitError(
                f"This law of {later[0]:,.0f} points needs about {work:.0e} products, and the limit is "
                f"{_BUDGET:.0e}. {digits}{_WAY_OUT}"
            )
        cells = counts * self._widths
        held = 2 * cells.sum() + 8 * cells.max() + (0 if self._is_mixture else 3 * states @ later)
        require_memory(K, int(held), "The tables of this law", _WAY_OUT)

    @cached_property
    def _tables(self) -> list[CountTable]:
        return [
            CountTable(
                self._W,
                None if x.group is None else self._eta[self._classes[x.rows]],
                self._severities.take(x.rows),
            )
            for x in self._sectors
        ]

    def _defaults(self, s: int) -> np.ndarray:
        return (self._sectors[s].known + np.arange(self._counts[s])).astype(self._K.dtype)

    def _weights(self, s: int) -> np.ndarray:
        """Return the weight of each count of a sector, with the part of its coupling that is its own."""
        W, n, group = self._W, self._defaults(s), self._sectors[s].group
        own = self._couplings.get((group, group))
        weights = self._tables[s].weights
        return weights if own is None else W.times(weights, W.exp(n * (n - 1) // 2 * (own - self._between)))

    def _mixtures(self) -> Iterator[SectorChain]:
        K, W, (y, margin) = self._K, self._W, self._nodes
        tilts, weights, mixtures = y * K.sqrt(self._between) - self._between / 2, W.exp(-y * y / 2), []
        for s in range(len(self._sectors)):
            tilted = W.times(self._weights(s), W.exp(np.outer(tilts, self._defaults(s))))
            total = W.total(tilted, 1)
            weights = W.times(weights, total)
            mixtures.append(W.shares(tilted, total[:, None]))
        chances = W.shares(weights, W.total(weights)) * margin
        kept = np.flatnonzero(chances) if K is FLOAT64 else np.arange(len(y))
        points = self._widths.sum()
        size = min(_BATCH_CELLS / points / len(mixtures), _BATCH_WORK / points / self._widths.max())
        for nodes in np.array_split(kept, min(len(kept), math.ceil(len(kept) / size))):
            ones = K.ones(len(nodes))
            stages = [[Branch(slice(None), mixture[nodes], ones, slice(None))] for mixture in mixtures]
            yield SectorChain(chances[nodes], stages, ones)

    def _running_counts(self) -> SectorChain:
        K, W, stages = self._K, self._W, list[list[Branch]]()
        total = (sum(x.known for x in self._sectors) + np.arange(np.sum(self._counts - 1) + 1)).astype(
            K.dtype
        )
        later = W.exp(total * (total - 1) // 2 * self._between)
        for s in range(len(self._sectors))[::-1]:
            weights = self._weights(s)
            now = W.correlate(later, weights)
            spans = [slice(n, n + len(now)) for n in range(len(weights))]
            chances = (W.shares(W.times(later[span], x), now) for span, x in zip(spans, weights, strict=True))
            stages.insert(0, self._branches(chances, spans))
            later = now
        return SectorChain(K.ones(1), stages, K.ones(len(total)))

    def _all_counts(self, grid: CountGrid) -> SectorChain:
        states = np.cumprod(np.append(1, self._counts)).tolist()
        stages = [
            self._branches([self._K.ones(before)] * count, [slice(n, None, count) for n in range(count)])
            for before, count in zip(states, self._counts.tolist(), strict=False)
        ]
        return SectorChain(self._K.ones(1), stages, grid.table.ravel())

    def _branches(
        self, weights: Iterator[np.ndarray] | list[np.ndarray], targets: Sequence[slice]
    ) -> list[Branch]:
        one = self._K.ones((1, 1))
        return [
            Branch(slice(n, n + 1), one, *pair) for n, pair in enumerate(zip(weights, targets, strict=True))
        ]

    def _chains(self, label: str) -> Iterator[SectorChain]:
        with counter("Tabulating the sectors", len(self._sectors)) as advance:
            for table in self._tables:
                advance(len(table.laws) > 0)
        if not self._is_mixture:
            yield self._running_counts() if self._grid is None else self._all_counts(self._grid)
            return
        with counter(label, len(self._nodes[0])) as advance:
            for chain in self._mixtures():
                yield chain
                advance(len(chain.first))

    def _laws(self, s: int, branch: Branch, factors: np.ndarray | None = None) -> np.ndarray:
        mixture = branch.mixture if factors is None else branch.mixture * factors[branch.counts]
        return product(mixture, self._tables[s].laws[branch.counts])

    def _later_laws(self, chain: SectorChain, first: int = 0) -> Iterator[np.ndarray]:
        """Yield the law of the loss that is still to come from each state, from the end back to a stage."""
        yield (later := chain.last[:, None])
        for s in range(first, len(chain.stages))[::-1]:
            laws = self._K.zeros(
                (len(chain.stages[s][0].weights), later.shape[1] + self._tables[s].width - 1)
            )
            for branch in chain.stages[s]:
                add_convolved(self._K, laws, later[branch.targets], self._laws(s, branch), branch.weights)
            yield (later := laws)

    def masses(self) -> np.ndarray:
        """Return the law of the loss, from 0 to the sum of all the highest losses."""
        masses = self._K.zeros(int(self._severities.highest.sum()) + 1)
        for chain in self._chains("Summing the losses"):
            for laws in self._later_laws(chain):
                whole = laws
            masses[: whole.shape[1]] += chain.first @ whole
        return self._K.at_most_one(masses)

    def _passed(
        self, payoffs: np.ndarray, s: int, chain: SectorChain, later: np.ndarray, counted: bool = False
    ) -> np.ndarray:
        """Move a payoff of the loss still to come past a stage; `counted` weighs it by that stage's count."""
        passed = self._K.zeros(later.shape)
        for branch in chain.stages[s]:
            laws = self._laws(s, branch, self._defaults(s) if counted else None)
            add_convolved(
                self._K, passed[branch.targets], payoffs, laws[:, ::-1], branch.weights, laws.shape[1] - 1
            )
        return passed

    def effects(self, payoff: np.ndarray, of_pairs: bool) -> Effects:
        """Return the effects of a payoff of the loss that is nowhere negative."""
        K, layout, size = self._K, self._layout, len(self._severities)
        by_count = [K.zeros((n, table.width)) for n, table in zip(self._counts, self._tables, strict=True)]
        pairs = dict.fromkeys(layout.sets, K.number(0))
        for chain in self._chains("Sharing the tail"):
            laters = list(self._later_laws(chain, 1))
            payoffs = np.outer(chain.first, payoff[: int(np.sum(self._widths - 1)) + 1])
            earlier = K.zeros(payoffs.shape)  # the payoffs times the count so far
            for s, branches in enumerate(chain.stages):
                later = laters.pop()
                for branch in branches:
                    own = K.zeros((len(payoffs), self._tables[s].width))
                    add_convolved(
                        K, own, payoffs, later[branch.targets, ::-1], branch.weights, later.shape[1] - 1
                    )
                    is_shared = len(branch.mixture) < len(own)
                    by_count[s][branch.counts] += product(
                        branch.mixture.T, own.sum(0)[None] if is_shared else own
                    )
                if of_pairs and BETWEEN in pairs:
                    pairs[BETWEEN] += np.sum(self._passed(earlier, s, chain, later, True) * later)
                    earlier = self._passed(earlier, s, chain, later) + self._passed(
                        payoffs, s, chain, later, True
                    )
                payoffs = self._passed(payoffs, s, chain, later)
            if of_pairs and self._grid is not None:
                margins = pair_margins(payoffs.reshape(self._grid.table.shape) * self._grid.table)
                pairs |= zip(
                    [x for x in layout.sets if x[0] != x[1]], self._grid.link_sums(margins), strict=True
                )
        defaults, losses = K.zeros(size), K.zeros(size)
        with counter("Sharing among obligors", size) as advance:
            for s, (sector, table) in enumerate(zip(self._sectors, self._tables, strict=True)):
                n, within = self._defaults(s), (sector.group, sector.group)
                if (inner := within if within in pairs else BETWEEN) in pairs:
                    pairs[inner] += (by_count[s] * table.laws).sum(axis=1) @ (n * (n - 1) // 2)
                defaults[sector.rows], losses[sector.rows] = table.effects(by_count[s])
                advance(len(sector.rows))
        return Effects(defaults, losses, np.array(list(pairs.values()), dtype=K.dtype))
