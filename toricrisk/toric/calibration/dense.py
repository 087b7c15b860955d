"""The dense engine: sums over all 2^M states as products of small matrices.

Split the firms into three groups x, y, z. Interactions are pairwise, so a state's weight is
F[x, y] G[y, z] H[z, x], and summing z out is a matrix product. Nothing larger than 2^(2M/3) is
stored, every term is positive, and the same products run on balls.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar
from toricrisk.progress import track
from toricrisk.toric.calibration.engine import Engine, Evaluation, Support
from toricrisk.toric.calibration.numerics import product

MAX_FIRMS = 24

# Float64 tables are lifted by this power of two, so that their largest entries may miss each other by
# `_SMALLEST_TOTAL` and a state of probability 1e-300 still does not underflow.
_LIFT = 288
_SMALLEST_TOTAL = 2.0**-280

Tables = Sequence[np.ndarray]


@cache
def _bits(size: int) -> np.ndarray:
    """Row s holds the binary digits of s, the most significant first."""
    return (np.arange(1 << size)[:, None] >> np.arange(size)[::-1]) & 1


@cache
def _subsets(size: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which states contain each subset of up to `most` firms, and each subset's column in that."""
    states = np.arange(1 << size)
    small = states[np.bitwise_count(states) <= most]
    column = np.zeros(1 << size, dtype=np.int64)
    column[small] = np.arange(len(small))
    return ((states[:, None] & small) == small).astype(float), column


class DenseEngine(Engine):
    """Table g joins group g (rows) to group g + 1 (columns), and also holds what lies within group g."""

    def __init__(self, firms: int, links: Sequence[tuple[int, int]], support: Support | None = None) -> None:
        self.firms, self.links, self.support = firms, links, support or Support()
        self.spans = np.ones(firms + len(links))
        bounds = [firms * part // 3 for part in range(4)]
        self.groups = [np.arange(bounds[g], bounds[g + 1]) for g in range(3)]
        self._feature = np.full((firms, firms), len(self.spans))  # one past the end stands for no link
        self._feature[np.diag_indices(firms)] = np.arange(firms)
        self.ends = np.array([(i, i) for i in range(firms)] + list(links)).T
        self._feature[self.ends[0], self.ends[1]] = self._feature[self.ends[1], self.ends[0]] = np.arange(
            len(self.spans)
        )

    def on(self, support: Support) -> "DenseEngine":
        return DenseEngine(self.firms, self.links, support)

    def at(self, K: Arithmetic, eta: np.ndarray) -> "DenseEvaluation":
        return DenseEvaluation(self, K, eta)

    def tables(self, values: np.ndarray, combine: np.ufunc, neutral: Any) -> list[np.ndarray]:
        """Combine, for every entry of each table, the `values` of the features that are 1 there."""
        pairs = np.append(values, neutral)[self._feature]
        tables = []
        for rows, columns in zip(self.groups, self.groups[1:] + self.groups[:1], strict=True):
            # pull[s, j] is what firm j would add to the partial state s; firms are added last first.
            total, start = (
                np.full(1, neutral, dtype=values.dtype),
                np.full(len(columns), neutral, dtype=values.dtype),
            )
            pull, order = np.concatenate([start, pairs[rows, rows]])[None, :], np.concatenate([columns, rows])
            for firm in rows[::-1]:
                total, pull = np.concatenate([total, combine(total, pull[:, -1])]), pull[:, :-1]
                pull = np.concatenate([pull, combine(pull, pairs[firm, order[: pull.shape[1]]])])
            table = total[:, None]
            for column in range(len(columns))[::-1]:
                table = np.concatenate([table, combine(table, pull[:, column, None])], axis=1)
            tables.append(table)
        return tables

    def _firm_states(self, g: int) -> dict[int, np.ndarray]:
        """Each firm's state across table g, shaped to broadcast."""
        rows, columns = self.groups[g], self.groups[(g + 1) % 3]
        states = {firm: bits[:, None] for firm, bits in zip(rows.tolist(), _bits(len(rows)).T, strict=True)}
        return states | dict(zip(columns.tolist(), _bits(len(columns)).T[:, None, :], strict=True))

    @cached_property
    def layers(self) -> list[list[np.ndarray]] | None:
        """The support as disjoint pieces, each a mask on the three tables; None if it is whole."""
        support = self.support
        if support.is_whole:
            return None
        masks = []
        for g in range(3):
            states = self._firm_states(g)
            mask = np.ones((1 << len(self.groups[g]), 1 << len(self.groups[(g + 1) % 3])), dtype=bool)
            for firm, state in support.given:
                mask &= states.get(firm, state) == state
            for firm in states if support.firms is not None else ():
                mask &= support.firms[firm][states[firm]]  # type: ignore[index]
            for allowed, (u, v) in (
                zip(support.links, self.links, strict=True) if support.links is not None else ()
            ):
                if u in states and v in states and not allowed.all():
                    mask &= allowed[states[u], states[v]]
            masks.append(mask)
        pieces = [masks]
        if support.face is not None:
            first, second, third = self.tables(support.face.normal, np.add, 0)
            pieces = [
                [
                    masks[0] & (first == support.face.level - j - k),
                    masks[1] & (second == j),
                    masks[2] & (third == k),
                ]
                for j in np.unique(second[masks[1]])
                for k in np.unique(third[masks[2]])
            ]
        return [
            piece for piece in pieces if piece[0].any() and (piece[0].T * (1.0 * piece[1] @ piece[2])).any()
        ]

    def best_states(self, direction: np.ndarray) -> Iterator[tuple[float, int]]:
        """Yield the largest direction . T, and a state that has it, for each state of the first group."""
        tables = self.tables(direction.astype(float), np.add, 0.0)
        for layer in [[np.array(True)] * 3] if self.layers is None else self.layers:
            first, second, third = (
                np.where(mask, table, -np.inf) for mask, table in zip(layer, tables, strict=True)
            )
            for x in np.flatnonzero(first.max(axis=1) > -np.inf).tolist():
                totals = first[x][:, None] + second + third[:, x]
                best = int(totals.argmax())
                yield float(totals.flat[best]), x * second.size + best

    def maximum(self, direction: np.ndarray) -> float:
        return max(self.best_states(direction), default=(-np.inf,))[0]

    def features(self, states: np.ndarray) -> np.ndarray:
        """Return T(w) for numbered states, one a row."""
        bits = (states[:, None] >> np.arange(self.firms)[::-1]) & 1
        return bits[:, self.ends[0]] * bits[:, self.ends[1]]

    def _split(self, sets: np.ndarray) -> np.ndarray:
        """Cut sets of firms, written as state numbers, into their parts in the three groups."""
        shifts = self.firms - np.cumsum([len(group) for group in self.groups])
        return np.array([(sets >> s) & ((1 << len(g)) - 1) for s, g in zip(shifts, self.groups, strict=True)])

    @cached_property
    def _sets(self) -> np.ndarray:
        return np.bitwise_or(*(1 << (self.firms - 1 - self.ends)))

    @cached_property
    def moment_places(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each table: its features, and where they stand among its sums over subsets."""
        parts, places = self._split(self._sets), []
        for g in range(3):
            own = np.flatnonzero((parts[g] > 0) & (parts[(g + 2) % 3] == 0))
            rows, columns = _subsets(len(self.groups[g]), 2)[1], _subsets(len(self.groups[(g + 1) % 3]), 1)[1]
            places.append((own, rows[parts[g][own]], columns[parts[(g + 1) % 3][own]]))
        return places

    @cached_property
    def product_places(self) -> list[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """A product of two features has up to four firms, so some group holds at most one of them."""
        parts = self._split((self._sets[:, None] | self._sets).ravel())
        left_out, places = np.bitwise_count(parts).argmin(axis=0), []
        for g in range(3):
            here = np.flatnonzero(left_out == (g + 2) % 3)
            rows, columns = (_subsets(len(self.groups[h]), 4)[1][parts[h][here]] for h in (g, (g + 1) % 3))
            extras = parts[(g + 2) % 3][here]
            for extra in np.unique(extras).tolist():
                chosen = extras == extra
                places.append((g, extra, here[chosen], rows[chosen], columns[chosen]))
        return places


class DenseEvaluation(Evaluation):
    engine: DenseEngine

    def __init__(self, engine: DenseEngine, K: Arithmetic, eta: np.ndarray) -> None:
        self.engine, self.K, self._eta = engine, K, eta
        if K is FLOAT64:
            tables, shift = self._float_tables()
        else:
            tables, shift = engine.tables(K.exp(eta), np.multiply, K.number(1)), 0
        self._layers: list[Tables] = [tables]
        if engine.layers is not None:
            zero = K.number(0)
            self._layers = [
                [np.where(*pair, zero) for pair in zip(layer, tables, strict=True)] for layer in engine.layers
            ]
        self._first_weights = self._pair_weights(0)
        self._total = self._first_weights.sum()
        total = np.ldexp(self._total, -3 * _LIFT) if K is FLOAT64 else self._total
        K.escalate_if(lambda: not total > _SMALLEST_TOTAL)
        self.log_z = K.log(total) + shift

    def _float_tables(self) -> tuple[list[np.ndarray], float]:
        energies, layers = self.engine.tables(self._eta, np.add, 0.0), self.engine.layers
        if layers is not None:
            energies = [
                np.where(np.any([layer[g] for layer in layers], axis=0), energies[g], -np.inf)
                for g in range(3)
            ]
        peaks = [table.max() for table in energies]
        halves = [
            np.ldexp(np.exp((table - peak) / 2), _LIFT // 2)
            for table, peak in zip(energies, peaks, strict=True)
        ]
        return [half * half for half in halves], sum(peaks)

    def _pair_weights(self, g: int, kept: Any = slice(None)) -> np.ndarray:
        """Return the weight of each entry of table g, summed over the `kept` states of the third group."""
        terms = [
            layer[g] * product(layer[(g + 2) % 3][kept].T, layer[(g + 1) % 3][:, kept].T)
            for layer in self._layers
        ]
        return sum(terms[1:], terms[0])

    def _subset_sums(self, g: int, weights: np.ndarray, most: tuple[int, int]) -> np.ndarray:
        rows, columns = (_subsets(len(self.engine.groups[(g + side) % 3]), most[side])[0] for side in (0, 1))
        return product(rows.T, product(weights, columns))

    def _feature_sums(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        sums = self.K.zeros(len(self.engine.spans))
        for g, (own, rows, columns) in enumerate(self.engine.moment_places):
            sums[own] = self._subset_sums(g, weights[g], (2, 1))[rows, columns]
        return sums / self._total

    @cached_property
    def moments(self) -> np.ndarray:
        return self._feature_sums([self._first_weights, self._pair_weights(1), self._pair_weights(2)])

    @cached_property
    def _covariance(self) -> np.ndarray:
        count = len(self.engine.spans)
        products = self.K.zeros(count * count)
        for g, extra, entries, rows, columns in self.engine.product_places:
            third = np.arange(1 << len(self.engine.groups[(g + 2) % 3]))
            weights = self._pair_weights(g, (third & extra) == extra)
            products[entries] = self._subset_sums(g, weights, (4, 4))[rows, columns]
        return products.reshape(count, count) / self._total - np.outer(self.moments, self.moments)

    def covariance(self) -> np.ndarray:
        return self._covariance

    def stiffness(self) -> Scalar | None:
        # A coupling of d is a second difference of d . T over the states in which only u or v defaults.
        if not self.engine.support.is_whole:
            return None
        inverse, firms = self.K.exp(-self._eta), self.engine.firms
        u, v = inverse[self.engine.ends[0]], inverse[self.engine.ends[1]]
        sums = np.concatenate([1 + u[:firms], (1 + u + v + u * v * inverse)[firms:]]) * self.K.exp(self.log_z)
        return max(total.upper() for total in sums)

    def _by_third_loss(
        self, g: int, units: np.ndarray
    ) -> tuple[np.ndarray, Iterator[tuple[Any, np.ndarray]]]:
        """Return the loss at each entry of table g, and its weights for each loss of the third group."""
        rows, columns, third = (
            _bits(len(group)) @ units[group] for group in (self.engine.groups * 2)[g : g + 3]
        )
        amounts = track(np.unique(third), "Summing over states")
        return rows[:, None] + columns, (
            (amount, self._pair_weights(g, third == amount)) for amount in amounts
        )

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        losses, pieces = self._by_third_loss(0, units)
        order = np.argsort(losses, axis=None, kind="stable")
        distinct, starts = np.unique(losses.ravel()[order], return_index=True)
        masses = self.K.zeros(len(points))
        for amount, weights in pieces:
            masses[np.searchsorted(points, distinct + amount)] += np.add.reduceat(
                weights.ravel()[order], starts
            )
        return masses / self._total

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        sums = []
        for g in range(3):
            losses, pieces = self._by_third_loss(g, units)
            beyond, on = self.K.zeros(losses.shape), self.K.zeros(losses.shape)
            for amount, weights in pieces:
                for total, inside in (
                    (beyond, losses > threshold - amount),
                    (on, losses == threshold - amount),
                ):
                    total[inside] += weights[inside]
            sums.append(beyond * above + on * at)
        return self._feature_sums(sums)

    def state_probabilities(self) -> np.ndarray:
        terms = (first[:, :, None] * second * (third.T[:, None, :]) for first, second, third in self._layers)
        return (sum(terms) / self._total).ravel()

    def state_table(self) -> np.ndarray:
        return self.state_probabilities().reshape((2,) * self.engine.firms)

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        pairs = (self._first_weights / self._total).astype(float)
        drawn = rng.choice(pairs.size, size=samples, p=pairs.ravel() / pairs.sum())
        thirds, chances = np.zeros(samples, dtype=np.int64), rng.random(samples)
        order = np.argsort(drawn, kind="stable")
        distinct, starts = np.unique(drawn[order], return_index=True)
        for pair, members in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            x, y = divmod(pair, pairs.shape[1])
            running = np.cumsum(
                sum(first[x, y] * second[y] * third[:, x] for first, second, third in self._layers)
            )
            thirds[members] = np.searchsorted(
                (running / running[-1]).astype(float), chances[members], side="right"
            )
        parts = (*np.divmod(drawn, pairs.shape[1]), thirds)
        return np.hstack(
            [_bits(len(g)).astype(np.int8)[part] for g, part in zip(self.engine.groups, parts, strict=True)]
        )
