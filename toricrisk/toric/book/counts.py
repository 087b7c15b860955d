"""The law of the numbers of defaults, on a tree whose every node counts the defaults below it.

Weights are convolved upward, and the weight of all the rest is passed down. Each feature is a function of
one node's count or of its children's, so its mean is a sum of positive terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from toricrisk.arithmetic import FLOAT64, Scalar
from toricrisk.arithmetic.memory import require_memory
from toricrisk.toric.book.weights import WideWeights
from toricrisk.toric.calibration.numerics import product


class Deviations(NamedTuple):
    """By how much some features' means, given each of the `counts`, exceed their means overall."""

    counts: np.ndarray
    terms: np.ndarray
    values: np.ndarray


class FeatureTerms:
    """The terms that the features are sums of, with their means, and then their covariances."""

    covariances: np.ndarray
    floor: float
    """In float64, covariances leave out the counts that are less likely than this."""

    def __init__(self) -> None:
        self.features, self.means = list[int](), list[Scalar]()

    def add(self, feature: int, mean: Scalar) -> int:
        self.features.append(feature)
        self.means.append(mean)
        return len(self.means) - 1

    def relate(self, first: np.ndarray, second: np.ndarray, block: np.ndarray) -> None:
        self.covariances[first[:, None], second], self.covariances[second[:, None], first] = block, block.T


class Node(ABC):
    """Counts the defaults of the obligors below it that are free. Those of `known` more are given."""

    outside: np.ndarray
    """For each count, the weight of all else, over the total weight."""

    def __init__(self, W: WideWeights, weights: np.ndarray, known: int) -> None:
        self.W, self.weights, self.known = W, weights, known

    @cached_property
    def chances(self) -> np.ndarray:
        return self.W.numbers(self.W.times(self.weights, self.outside))

    @cached_property
    def defaults(self) -> np.ndarray:
        return np.arange(self.known, self.known + len(self.weights)).astype(self.W.K.dtype)

    def _likely(self, terms: FeatureTerms) -> np.ndarray:
        return (
            np.flatnonzero(self.chances > terms.floor)
            if self.W.K is FLOAT64
            else np.arange(len(self.weights))
        )

    @abstractmethod
    def descend(self, outside: np.ndarray, terms: FeatureTerms) -> None:
        """Pass the weight of the rest down, and add the means of the terms."""

    @abstractmethod
    def deviations(self, terms: FeatureTerms) -> Deviations:
        """Fill in the covariances of the terms below."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, counts: np.ndarray, out: np.ndarray) -> None:
        """Share each sample's count among the classes below."""


class Class(Node):
    """Obligors with one field."""

    def __init__(self, W: WideWeights, feature: int, field: Scalar, free: int, known: int) -> None:
        defaults = np.arange(known, known + free + 1).astype(W.K.dtype)
        super().__init__(W, W.times(W.binomial(free), W.exp(defaults * field)), known)
        self._feature, self.defaults = feature, defaults

    def descend(self, outside: np.ndarray, terms: FeatureTerms) -> None:
        self.outside = outside
        is_fixed = len(self.weights) == 1
        self._term = terms.add(
            self._feature, self.W.K.number(self.known) if is_fixed else self.chances @ self.defaults
        )

    def free_mean(self) -> Scalar:
        return self.chances @ (self.defaults - self.known)

    def apart(self) -> Scalar:
        """Return the chance that one of the free obligors defaults and another does not."""
        counts, free = self.defaults - self.known, len(self.weights) - 1
        return self.chances @ (counts * (free - counts)) / (free * (free - 1))

    def deviations(self, terms: FeatureTerms) -> Deviations:
        counts = self._likely(terms)
        gaps = self.defaults[counts] - terms.means[self._term]
        terms.covariances[self._term, self._term] = self.chances[counts] @ (gaps * gaps)
        return Deviations(counts, np.array([self._term]), gaps[:, None])

    def draw(self, generator: np.random.Generator, counts: np.ndarray, out: np.ndarray) -> None:
        out[:, self._feature] = counts + self.known


class Coupled(Node):
    """Weighs each pair of defaults below it by a coupling, and counts the pairs toward a `feature`."""

    def __init__(self, child: Node, coupling: Scalar, feature: int | None = None) -> None:
        W, self._child, self._feature = child.W, child, feature
        self.pairs = child.defaults * (child.defaults - 1) // 2
        self.own = W.exp(self.pairs * coupling)
        super().__init__(W, W.times(child.weights, self.own), child.known)

    def descend(self, outside: np.ndarray, terms: FeatureTerms) -> None:
        self.outside = outside
        self._child.descend(self.W.times(outside, self.own), terms)
        if self._feature is not None:
            self._term = terms.add(self._feature, self.chances @ self.pairs)

    def deviations(self, terms: FeatureTerms) -> Deviations:
        below = self._child.deviations(terms)
        if self._feature is None:
            return below
        gaps = self.pairs[below.counts] - terms.means[self._term]
        whole = Deviations(
            below.counts, np.append(below.terms, self._term), np.column_stack([below.values, gaps])
        )
        terms.relate(
            whole.terms[-1:], whole.terms, product((self.chances[below.counts] * gaps)[None], whole.values)
        )
        return whole

    def draw(self, generator: np.random.Generator, counts: np.ndarray, out: np.ndarray) -> None:
        self._child.draw(generator, counts, out)


class Joined(Node):
    """Adds two counts. The pairs of one default on each side count toward a `feature`."""

    def __init__(self, left: Node, right: Node, feature: int | None = None) -> None:
        super().__init__(left.W, left.W.convolve(left.weights, right.weights), left.known + right.known)
        self._left, self._right, self._feature = left, right, feature

    def descend(self, outside: np.ndarray, terms: FeatureTerms) -> None:
        W, left, right, self.outside = self.W, self._left, self._right, outside
        left.descend(W.correlate(outside, right.weights), terms)
        right.descend(W.correlate(outside, left.weights), terms)
        if self._feature is not None:
            counted = W.correlate(outside, W.times(right.weights, W.of(right.defaults)))
            self._term = terms.add(self._feature, W.numbers(W.times(left.weights, counted)) @ left.defaults)

    def deviations(self, terms: FeatureTerms) -> Deviations:
        W, left, right = self.W, self._left.deviations(terms), self._right.deviations(terms)
        counts, sums = self._likely(terms), left.counts[:, None] + right.counts
        require_memory(W.K, 8 * sums.size, "The covariances of this book", "Use float64, or fewer obligors.")
        inside = W.times(self._left.weights[left.counts, None], self._right.weights[right.counts])
        weights = W.times(inside, self.outside[sums])
        is_felt = weights > np.log(terms.floor) if W.K is FLOAT64 else np.ones(sums.shape, dtype=bool)
        # Only a narrow band about each mode is felt, so the pairs of counts are listed.
        (i, j), joint = np.nonzero(is_felt), W.numbers(weights[is_felt])
        k = np.searchsorted(counts, sums[is_felt]).clip(0, len(counts) - 1)

        def times(rows: np.ndarray, length: int, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
            if W.K is FLOAT64 and sums.size > 5000:
                from scipy.sparse import coo_array

                return coo_array((joint, (rows, columns)), (length, len(values))) @ values
            table = W.K.zeros((length, len(values)))
            table[rows, columns] = joint
            return product(table, values)

        terms.relate(
            left.terms, right.terms, product(left.values.T, times(i, len(left.counts), j, right.values))
        )
        below = np.append(left.terms, right.terms)
        values = [times(k, len(counts), i, left.values), times(k, len(counts), j, right.values)]
        if self._feature is not None:
            gaps = (
                self._left.defaults[left.counts[i]] * self._right.defaults[right.counts[j]]
                - terms.means[self._term]
            )
            by_left, by_right, by_sum = (W.K.zeros(len(x)) for x in (left.counts, right.counts, counts))
            for totals, places in ((by_left, i), (by_right, j), (by_sum, k)):
                np.add.at(totals, places, joint * gaps)
            row = np.concatenate([by_left @ left.values, by_right @ right.values, [joint @ (gaps * gaps)]])
            below, values = np.append(below, self._term), [*values, by_sum]
            terms.relate(below[-1:], below, row[None])
        return Deviations(counts, below, np.column_stack(values) / self.chances[counts, None])

    def draw(self, generator: np.random.Generator, counts: np.ndarray, out: np.ndarray) -> None:
        totals, rows = np.unique(counts, return_inverse=True)
        left, right = self._left.weights[: totals[-1] + 1], self._right.weights
        rest = totals[:, None] - np.arange(len(left))
        logs = np.where(
            (rest >= 0) & (rest < len(right)), left + right[rest.clip(0, len(right) - 1)], -np.inf
        )
        taken = pick(generator, self.W.shares(logs, self.weights[totals, None]), rows)
        self._left.draw(generator, taken, out)
        self._right.draw(generator, counts - taken, out)


class CountGrid(Node):
    """A root that lists every combination of its children's counts, so that each two have a coupling."""

    def __init__(
        self, children: Sequence[Node], couplings: dict[tuple[int, int], tuple[int, Scalar]]
    ) -> None:
        W, self._children, self._couplings = children[0].W, children, couplings
        require_memory(
            W.K,
            4 * int(np.prod([len(x.weights) for x in children])),
            "A matrix of sectors",
            "Use between= instead.",
        )
        table = children[0].weights
        for t, child in enumerate(children[1:], 1):
            last = child.weights
            for s in range(t):
                last = last[..., None, :]
                if (s, t) in couplings:
                    last = W.times(
                        last, W.exp(np.outer(children[s].defaults, child.defaults) * couplings[s, t][1])
                    )
            table = W.times(table[..., None], last)
        super().__init__(W, np.array([W.total(table)], dtype=W.K.dtype), 0)
        self.table = W.shares(table, self.weights[0])  # the probability of each combination

    def total_chances(self) -> np.ndarray:
        """Return the law of the sum of the counts."""
        sums = self.table[..., None]
        while sums.ndim > 1:
            *outer, counts, length = sums.shape
            sums, parts = self.W.K.zeros((*outer, counts + length - 1)), sums
            for n in range(counts):
                sums[..., n : n + length] += parts[..., n, :]
        return sums

    def link_sums(self, margins: dict[tuple[int, int], np.ndarray]) -> list[Scalar]:
        """Return the sum of each link's pairs of defaults, from the `pair_margins` of a table."""
        return [
            self._children[s].defaults @ margins[s, t] @ self._children[t].defaults
            for s, t in self._couplings
        ]

    def descend(self, outside: np.ndarray, terms: FeatureTerms) -> None:
        self._margins = pair_margins(self.table)
        for s, child in enumerate(self._children):
            child.descend(self.W.over(self.W.of(self._margins[s, s]), child.weights), terms)
        features = (feature for feature, _ in self._couplings.values())
        self._terms = np.array([*map(terms.add, features, self.link_sums(self._margins))], dtype=np.intp)

    def deviations(self, terms: FeatureTerms) -> Deviations:
        below, axes = (
            [child.deviations(terms) for child in self._children],
            np.ix_(*(x.defaults for x in self._children)),
        )
        for (s, first), (t, second) in combinations(enumerate(below), 2):
            joint = self._margins[s, t][np.ix_(first.counts, second.counts)]
            terms.relate(first.terms, second.terms, product(first.values.T, product(joint, second.values)))
        for term, (s, t) in zip(self._terms[:, None], self._couplings, strict=True):
            margins = pair_margins(self.table * (axes[s] * axes[t] - terms.means[term[0]]))
            terms.relate(term, self._terms, np.array([self.link_sums(margins)]))
            for u, own in enumerate(below):
                terms.relate(term, own.terms, product(margins[u, u][None, own.counts], own.values))
        return below[0]

    def draw(self, generator: np.random.Generator, counts: np.ndarray, out: np.ndarray) -> None:
        places = np.unravel_index(pick(generator, self.table.reshape(1, -1), counts), self.table.shape)
        for child, own in zip(self._children, places, strict=True):
            child.draw(generator, own, out)


def pair_margins(table: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Sum a table over all axes but s and t, for each s <= t."""
    margins = {}
    for t in range(table.ndim)[::-1]:
        rest = table
        for s in range(t):
            margins[s, t], rest = rest.reshape(len(rest), -1, rest.shape[-1]).sum(axis=1), rest.sum(axis=0)
        margins[t, t], table = rest, table.sum(axis=-1)
    return margins


def pick(generator: np.random.Generator, chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Draw a column for each of `rows`."""
    sums = np.cumsum(chances, axis=1)
    ladder = (sums / sums[:, -1:] + 2 * np.arange(len(sums))[:, None]).ravel()
    # The draws stay below the top of their row, even when adding the row's number rounds them.
    places = 2 * rows + generator.random(len(rows)) * (1 - 2.0**-50 * len(sums))
    return np.searchsorted(ladder, places, side="right") - rows * sums.shape[1]


def joined(nodes: Sequence[Node], feature: int | None = None) -> Node:
    """Join nodes by halves of about equal size."""
    if len(nodes) == 1:
        return nodes[0]
    sizes = np.cumsum([len(node.weights) for node in nodes])
    middle = 1 + int(np.abs(2 * sizes[:-1] - sizes[-1]).argmin())
    return Joined(joined(nodes[:middle], feature), joined(nodes[middle:], feature), feature)
