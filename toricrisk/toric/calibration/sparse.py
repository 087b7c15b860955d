"""The sparse engine: passes up and down a bucket tree, at a cost of about M 2^width."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.calibration import sparse_losses
from toricrisk.toric.calibration.buckets import BucketTree
from toricrisk.toric.calibration.elimination import best_elimination
from toricrisk.toric.calibration.engine import LARGEST_ENERGY, Engine, Evaluation, Support
from toricrisk.toric.calibration.entropy import Entropy, is_worthwhile
from toricrisk.toric.calibration.numerics import Solver, add_at, conjugate_gradients
from toricrisk.toric.calibration.preconditioner import tree_preconditioner
from toricrisk.toric.measure import step_payoff

# With so few features, the whole Hessian costs less than iterating on an ill-conditioned one.
_DIRECT_FEATURES = 60


class SparseEngine(Engine):
    solves_directly = False

    def __init__(
        self,
        firms: int,
        links: Sequence[tuple[int, int]],
        tree: BucketTree | None = None,
        support: Support | None = None,
    ) -> None:
        self.firms, self.links, self._tree, self.support = firms, links, tree, support or Support()
        self.spans = np.ones(firms + len(links))

    @property
    def tree(self) -> BucketTree:
        """Built on first use, since a forest is fitted without it."""
        if self._tree is None:
            self._tree = BucketTree(self.links, best_elimination(self.firms, self.links))
        return self._tree

    @cached_property
    def entropy(self) -> Entropy | None:
        """The shorter way for graphs with hubs, where it applies."""
        ends = np.array(self.links, dtype=np.int64)
        applies = self.support.is_whole and self.tree.width > 1 and is_worthwhile(self.tree, ends)
        return Entropy(self.tree) if applies else None

    def on(self, support: Support) -> "SparseEngine":
        return SparseEngine(self.firms, self.links, self.tree, support)

    def at(self, K: Arithmetic, eta: np.ndarray) -> "SparseEvaluation":
        return SparseEvaluation(self, K, eta)

    def upward(
        self,
        values: np.ndarray,
        zero: Any,
        reduce: Callable[[np.ndarray, slice], np.ndarray],
        add: Callable[..., None] = np.add.at,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's own part of values . T plus its children's messages, and those messages.

        `reduce(entries, rows)` makes the messages of one level from its two columns of entries.
        """
        tree = self.tree
        table, messages = np.full((tree.rows, 2), zero), np.full(tree.rows, zero)
        np.add.at(messages, tree.feature_rows, values[tree.features])
        table[:, 1] = messages
        for level in tree.levels:
            add(table.reshape(-1), level.entries, messages[level.child_rows])
            messages[level.rows] = reduce(table[level.rows], level.rows)
        return table, messages

    def _best(self, direction: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, best = self.upward(
            direction.astype(float),
            0.0,
            lambda entries, rows: np.where(allowed[rows], entries, -np.inf).max(axis=1),
        )
        return allowed & (table == best[:, None]) & (table > -np.inf), best

    @cached_property
    def allowed(self) -> np.ndarray:
        """The entries that can be extended, through the buckets below, to a state of the support."""
        tree, support = self.tree, self.support
        allowed = np.ones((tree.rows, 2), dtype=bool)
        if support.is_whole:
            return allowed
        if support.firms is not None:
            allowed &= support.firms[tree.firm[tree.row_bucket]]
        if support.links is not None:
            link, rows, other = tree.link_rows()
            cells = np.where(
                tree.link_is_reversed[:, None, None], support.links, support.links.transpose(0, 2, 1)
            )
            np.logical_and.at(allowed, rows, cells[link, other])
        if support.face is not None:  # a state is best exactly when each of its choices is
            allowed = self._best(support.face.normal, allowed)[0]
        conditions = np.ones((len(tree.firm), 2), dtype=bool)
        for firm, state in support.given:
            conditions[firm, 1 - state] = False
        return self._best(0 * self.spans, allowed & conditions[tree.firm[tree.row_bucket]])[0]

    def maximum(self, direction: np.ndarray) -> float:
        return float(self._best(direction, self.allowed)[1][self.tree.root_rows].sum())


class SparseEvaluation(Evaluation):
    engine: SparseEngine

    def __init__(self, engine: SparseEngine, K: Arithmetic, eta: np.ndarray) -> None:
        self.engine, self.tree, self.K = engine, engine.tree, K
        self._free = engine.allowed[:, 0] & engine.allowed[:, 1]
        self._energies, self._messages = engine.upward(eta, K.number(0), self._log_sum, add_at)
        self.log_z = self._messages[self.tree.root_rows].sum()
        K.escalate_if(
            lambda: max(np.abs(x).max() for x in (eta, self._energies, self.log_z)) > LARGEST_ENERGY
        )

    def _log_sum(self, entries: np.ndarray, rows: slice) -> np.ndarray:
        K, free = self.K, self._free[rows]
        messages = np.where(self.engine.allowed[rows, 1], entries[:, 1], entries[:, 0])
        survives, defaults = entries[free].T
        messages[free] = (
            np.logaddexp(survives, defaults) if K is FLOAT64 else K.log(K.exp(survives) + K.exp(defaults))
        )
        return messages

    @cached_property
    def conditionals(self) -> np.ndarray:
        """The chance of each entry, given its row."""
        K, free = self.K, self._free
        chances = K.zeros((self.tree.rows, 2))
        chances[self.engine.allowed] = K.number(1)
        if K is FLOAT64:  # the difference, unlike the message, does not grow with the subtree
            gaps = self._energies[free, 1] - self._energies[free, 0]
            chances[free] = np.exp(-np.logaddexp(0, np.stack([gaps, -gaps], axis=1)))
        else:
            chances[free] = K.exp(self._energies[free] - self._messages[free, None])
        return chances

    def _downward(self, start: Scalar, sources: np.ndarray | None = None) -> np.ndarray:
        """Share each row's total among its entries, add `sources`, and pass the result to the children."""
        tree, totals = self.tree, self.K.zeros(self.tree.rows)
        totals[tree.root_rows] = start
        entries = self.K.zeros((tree.rows, 2)) if sources is None else sources
        for level in reversed(tree.levels):
            entries[level.rows] += self.conditionals[level.rows] * totals[level.rows, None]
            np.add.at(totals, level.child_rows, entries.reshape(-1)[level.entries])
        return entries

    @cached_property
    def marginals(self) -> np.ndarray:
        """The probability of each entry."""
        return self._downward(self.K.number(1))

    def feature_sums(self, entries: np.ndarray) -> np.ndarray:
        sums = self.K.zeros(len(self.engine.spans))
        np.add.at(sums, self.tree.features, entries[self.tree.feature_rows, 1])
        return sums

    @cached_property
    def moments(self) -> np.ndarray:
        return self.feature_sums(self.marginals)

    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        # Learning one firm's state moves the expected direction . T by a step; the steps are uncorrelated.
        chances = self.conditionals

        def expectation(entries: np.ndarray, rows: slice) -> np.ndarray:
            return entries[:, 0] * chances[rows, 0] + entries[:, 1] * chances[rows, 1]

        table, _ = self.engine.upward(direction, self.K.number(0), expectation)
        steps = (table[:, 1] - table[:, 0]) * self.marginals[:, 1] * chances[:, 0]
        return self.feature_sums(self._downward(self.K.number(0), np.stack([-steps, steps], axis=1)))

    def covariance(self) -> np.ndarray:
        identity = np.where(np.eye(len(self.engine.spans), dtype=bool), self.K.number(1), self.K.number(0))
        return np.array([self.covariance_times(row) for row in identity])

    def _near_inverse(self) -> Solver | None:
        """Return the entropy's inverse of Cov(T), unless a trial shows that rounding has spoilt it."""
        if self.K is not FLOAT64 or self.engine.entropy is None:
            return None
        try:
            inverse = self.engine.entropy.inverse_covariance(self.marginals)
        except NeedsMoreDigits:
            return None
        trial = np.random.default_rng(0).normal(size=len(self.engine.spans))
        return inverse if np.abs(inverse(self.covariance_times(trial)) - trial).max() < 1e-3 else None

    def solver(self, active: np.ndarray, tolerance: float) -> Solver:
        if self.K is not FLOAT64 and len(active) <= _DIRECT_FEATURES:
            return super().solver(active, tolerance)
        precondition = self._near_inverse() or tree_preconditioner(
            self.K, self.moments, self.engine.links, active
        )

        def restricted(operator: Solver) -> Solver:
            def apply(vector: np.ndarray) -> np.ndarray:
                whole = self.K.zeros(len(self.engine.spans))
                whole[active] = vector
                return operator(whole)[active]

            return apply

        return lambda vector: conjugate_gradients(
            restricted(self.covariance_times), restricted(precondition), vector, tolerance
        )

    def stiffness(self) -> Scalar | None:
        # f = d . T less its mean is a sum of uncorrelated steps, one a bucket, so by Cauchy-Schwarz
        # (max f - min f)^2 <= 4 Var f sum 1/p over the entries. A coupling of d is a second difference
        # of f, and a field is a first difference less at most its firm's couplings. Empty cells may
        # tie firms into a group that only moves as one, and that group may have all the links. The states
        # left solve a 2-SAT problem, so they form a median graph: some two differ in one group alone, and
        # where a link has all four cells, some four differ in its two groups alone. One link is active there.
        if self.engine.support.face is not None:
            return None
        inverses = sum(1 / p for p in self.marginals[self._free].flat if not p.is_zero())
        ends = np.array(self.engine.links, dtype=np.int64)
        degree = np.bincount(ends.ravel(), minlength=1).max() if self.engine.support.is_whole else len(ends)
        return 4 * inverses * int(2 * degree + 1) ** 2

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.shared_masses(Severities(units))

    def shared_masses(self, severities: Severities) -> np.ndarray:
        return sparse_losses.loss_masses(self.K, self.tree, self.conditionals, severities)

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        payoff = step_payoff(self.K, int(units.sum()) + 1, threshold, above, at)
        return self.shared_moments(Severities(units), payoff)[0]

    def shared_moments(self, severities: Severities, payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, shares = sparse_losses.entry_payoffs(
            self.K, self.tree, self.conditionals, severities, payoff
        )
        return self.feature_sums(entries), shares

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        tree, defaults = self.tree, self.conditionals[:, 1].astype(float)
        pair_start = np.zeros(len(tree.firm), dtype=np.int64)
        pair_start[tree.children] = tree.pair_starts[:-1]
        states = np.empty((samples, len(tree.firm)), dtype=np.int8)
        batch = max(1, 4_000_000 // len(tree.firm))
        for start in range(0, samples, batch):
            entries = np.zeros((len(tree.firm), min(batch, samples - start)), dtype=np.int64)
            for level in reversed(tree.levels):
                parents, firsts = tree.parent[level.buckets], tree.row_starts[level.buckets, None]
                rows, below = np.repeat(firsts, entries.shape[1], axis=1), parents >= 0
                rows[below] = tree.pair_rows[pair_start[level.buckets][below, None] + entries[parents[below]]]
                entries[level.buckets] = 2 * (rows - firsts) + (rng.random(rows.shape) < defaults[rows])
            states[start : start + batch] = (entries[tree.bucket_of] & 1).T
        return states
