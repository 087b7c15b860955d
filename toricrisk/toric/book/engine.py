"""The engine whose features are each class's defaults and each set's pairs of defaults."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import arb

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.book.counts import Class, CountGrid, Coupled, FeatureTerms, Node, joined, pick
from toricrisk.toric.book.layout import BETWEEN, PairLayout
from toricrisk.toric.book.losses import FREE, BookLosses
from toricrisk.toric.book.weights import Largest, Logarithms, WideWeights, weights_in
from toricrisk.toric.calibration.engine import LARGEST_ENERGY, Engine, Evaluation, Support
from toricrisk.toric.calibration.numerics import Solver, on_balls
from toricrisk.toric.measure import step_payoff

_NEGLIGIBLE = 1e-26
_SOLVED_IN_BALLS = 600  # obligors; beyond them a Hessian in balls takes too long for every step


class BookEngine(Engine):
    """Each pair that is `given` names one more obligor of its class."""

    def __init__(self, layout: PairLayout, support: Support | None = None) -> None:
        self.layout, self.links, self.support = layout, layout.sets, support or Support()
        self.spans = layout.multiplicities.astype(float)
        self.solves_directly = layout.sizes.sum() <= 24
        named = Counter(self.support.given)
        self.known, survivors = (np.array([named[c, x] for c in range(len(layout.sizes))]) for x in (1, 0))
        self.free = layout.sizes - self.known - survivors

    def on(self, support: Support) -> "BookEngine":
        return BookEngine(self.layout, support)

    def at(self, K: Arithmetic, eta: np.ndarray) -> "BookEvaluation":
        K.escalate_if(
            lambda: max(np.abs(eta) @ self.spans, math.lgamma(self.free.max() + 1)) > LARGEST_ENERGY
        )
        return BookEvaluation(self, K, eta)

    def tree(self, W: WideWeights, eta: np.ndarray) -> tuple[Node, list[Node], list[Class]]:
        """Return the root, and the nodes of the groups and of the classes."""
        features, starts, groups = self.layout.features, self.layout.starts.tolist(), list[Node]()
        between = features.get(BETWEEN)
        common = 0 * eta[0] if between is None else eta[between]
        classes = [
            Class(W, c, eta[c], *pair)
            for c, pair in enumerate(zip(self.free.tolist(), self.known.tolist(), strict=True))
        ]
        for group in range(len(starts) - 1):
            node, own = joined(classes[starts[group] : starts[group + 1]]), features.get((group, group))
            groups.append(
                Coupled(node, 0 * common, between) if own is None else Coupled(node, eta[own] - common, own)
            )
        if self.layout.is_matrix:
            return (
                CountGrid(groups, {(s, t): (k, eta[k]) for (s, t), k in features.items() if s != t}),
                groups,
                classes,
            )
        return Coupled(joined(groups, between), common), groups, classes

    def maximum(self, direction: np.ndarray) -> float:
        return float(self.tree(Largest(), direction.astype(float))[0].weights.max())


class BookEvaluation(Evaluation):
    engine: BookEngine

    def __init__(self, engine: BookEngine, K: Arithmetic, eta: np.ndarray) -> None:
        self.engine, self.K, self._eta, self._W = engine, K, eta, weights_in(K)
        self._root, self._groups, self._classes = engine.tree(self._W, eta)
        self._total = self._W.total(self._root.weights)
        self.log_z = self._W.log(self._total)

    @cached_property
    def _terms(self) -> FeatureTerms:
        terms, ones = FeatureTerms(), self._W.exp(self.K.zeros(len(self._root.weights)))
        self._root.descend(self._W.over(ones, self._total), terms)
        return terms

    @property
    def classes(self) -> list[Class]:
        """The nodes of the classes, with their laws."""
        return self._classes if self._terms else []

    @cached_property
    def moments(self) -> np.ndarray:
        moments = self.K.zeros(len(self._eta))
        np.add.at(moments, self._terms.features, np.array(self._terms.means, dtype=self.K.dtype))
        return moments

    @cached_property
    def _covariance(self) -> np.ndarray:
        terms, moments = self._terms, self.moments
        terms.floor = (
            max(_NEGLIGIBLE * moments.min(initial=1, where=moments > 0), 1e-300) if self.K is FLOAT64 else 0
        )
        terms.covariances = self.K.zeros((len(terms.means), len(terms.means)))
        self._root.deviations(terms)
        order = np.argsort(terms.features, kind="stable")
        starts = np.searchsorted(np.array(terms.features)[order], np.arange(len(moments)))
        whole = vars(terms).pop("covariances")[np.ix_(order, order)]
        return np.add.reduceat(np.add.reduceat(whole, starts, axis=0), starts, axis=1)

    def covariance(self) -> np.ndarray:
        return self._covariance

    def solver(self, active: np.ndarray, tolerance: float) -> Solver:
        if self.K is FLOAT64 or self.engine.layout.sizes.sum() <= _SOLVED_IN_BALLS:
            return super().solver(active, tolerance)
        with np.errstate(all="ignore"):
            return on_balls(
                BookEvaluation(self.engine, FLOAT64, self._eta.astype(float)).solver(active, tolerance)
            )

    def stiffness(self) -> Scalar:
        # A parameter is a signed sum of f = d . T at up to four states, with no more than two defaults each.
        # By Cauchy-Schwarz its square is at most Var f times the sum of those states' 1/p.
        classes = len(self.engine.free)
        field, coupling = (
            min([arb(0), *(x.lower() for x in part)]) for part in np.split(self._eta, [classes])
        )
        return 4 * (self.log_z - 2 * field - coupling).exp()

    def count_masses(self, group: int | None = None) -> np.ndarray:
        """Return the law of the number of defaults, in all or in a group, from 0 to the number of obligors."""
        layout, known = self.engine.layout, int(self.engine.known.sum())
        if group is None and isinstance(self._root, CountGrid):
            chances, size = self._root.total_chances(), layout.sizes.sum()
        elif group is None:
            chances, size = self._W.shares(self._root.weights, self._total), layout.sizes.sum()
        else:
            node, _ = self._groups[group], self._terms
            chances, size, known = node.chances, layout.sizes[layout.groups == group].sum(), node.known
        masses = self.K.zeros(size + 1)
        masses[known : known + len(chances)] = self.K.at_most_one(chances)
        return masses

    def losses(self, classes: np.ndarray, states: np.ndarray, severities: Severities) -> BookLosses:
        grid = self._root if isinstance(self._root, CountGrid) else None
        return BookLosses(self.K, self.engine.layout, self._eta, grid, classes, states, severities)

    def _like_losses(self, severities: Severities) -> BookLosses:
        """The obligors of each class have one law of loss."""
        engine = self.engine
        classes = np.repeat(np.arange(len(engine.free)), engine.layout.sizes)
        runs = np.column_stack([engine.free, engine.known, engine.layout.sizes - engine.free - engine.known])
        return self.losses(
            classes, np.repeat(np.tile([FREE, 1, 0], len(runs)), runs.ravel()), severities.take(classes)
        )

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        groups, losing = self.engine.layout.groups, np.flatnonzero(units)
        is_all = len(losing) == len(units)
        if len(set(units[losing].tolist())) == 1 and (
            is_all or np.array_equal(units > 0, groups == groups[losing[0]])
        ):
            masses = self.K.zeros(len(points))
            masses[:: units[losing[0]]] = self.count_masses(None if is_all else groups[losing[0]])
            return masses
        return self.shared_masses(Severities(units))

    def shared_masses(self, severities: Severities) -> np.ndarray:
        return self._like_losses(severities).masses()

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        payoff = step_payoff(self.K, int(units @ self.engine.layout.sizes) + 1, threshold, above, at)
        return self.shared_moments(Severities(units), payoff)[0]

    def shared_moments(self, severities: Severities, payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        effects, sizes = self._like_losses(severities).effects(payoff, True), self.engine.layout.sizes
        defaults, losses = (np.add.reduceat(x, np.cumsum(sizes) - sizes) for x in effects[:2])
        return np.append(defaults, effects.pairs), losses

    def probability(self, counts: Sequence[int]) -> Scalar:
        """Return the chance of these numbers of defaults in the classes."""
        K, engine, layout, k = self.K, self.engine, self.engine.layout, np.array(counts)
        if np.any((k < engine.known) | (k > engine.known + engine.free)):
            return K.number(0)
        hit = PairLayout(k, layout.groups, layout.sets)
        n, own = engine.free, k - engine.known
        ways = K.log_gamma(K.array(n + 1)) - K.log_gamma(K.array(own + 1)) - K.log_gamma(K.array(n - own + 1))
        return K.exp(ways.sum() + self._eta @ K.array(hit.multiplicities) - self.log_z)

    def sampler(self) -> "CountDraws":
        return CountDraws(self.engine, self._eta.astype(float))

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        return self.sampler()(rng, samples)


class CountDraws:
    """Exact draws of each class's number of defaults."""

    def __init__(self, engine: BookEngine, eta: np.ndarray) -> None:
        self._root, self._classes = engine.tree(Logarithms(), eta)[0], len(engine.free)
        self._chances = self._root.W.shares(self._root.weights, self._root.weights.max())[None]

    def __call__(self, generator: np.random.Generator, size: int) -> np.ndarray:
        counts = np.empty((size, self._classes), dtype=np.int64, order="F")
        self._root.draw(generator, pick(generator, self._chances, np.zeros(size, dtype=np.intp)), counts)
        return counts
