"""What `ToricBook` asks of a fit, and the fit in which sets of pairs share a coupling."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, working_bits
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.vectors import objects
from toricrisk.distribution.montecarlo import Draw
from toricrisk.distribution.quantile import FLOAT64_ERROR
from toricrisk.errors import InputError, LimitError, warn
from toricrisk.joint.evidence import Fixed
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.book.dependence import Sets
from toricrisk.toric.book.engine import BookEngine, BookEvaluation, CountDraws
from toricrisk.toric.book.layout import BETWEEN, PairLayout
from toricrisk.toric.book.losses import FREE, BookLosses
from toricrisk.toric.book.problem import ROUGH_BITS, BookMarginals, Dependence, solve_book
from toricrisk.toric.calibration.engine import Support
from toricrisk.toric.calibration.numerics import as_balls
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import MOMENT_ERROR, Measure, step_payoff

_REDONE_IN_BALLS = 300  # obligors


class BookFit(ABC):
    """The toric law of a book's obligors, at some PDs.

    Attributes
    ----------
    features : the feature of each obligor, or -1 if its fate is certain.
    couplings : the feature of each coupling that the law has, by name.
    names : the names of the values that the dependence was given by.
    """

    solution: Solution
    marginals: Marginals
    features: np.ndarray
    couplings: dict[Hashable, int]
    names: Sequence[Hashable]

    def event(self, named: Fixed) -> Fixed:
        return tuple(sorted((int(self.features[row]), x) for row, x in named if self.features[row] >= 0))

    @abstractmethod
    def measure(self, K: Arithmetic, named: Fixed) -> Measure:
        """Return the law given some fates. Its first features are the obligors."""

    @abstractmethod
    def draw(self, named: Fixed) -> Draw[np.ndarray]: ...

    @abstractmethod
    def are_independent(self, first: int, second: int) -> bool: ...

    @abstractmethod
    def slopes(
        self, K: Arithmetic, measure: Measure, severities: Severities, payoff: np.ndarray
    ) -> np.ndarray:
        """Return the derivatives of a payoff's mean in each PD, and then in each of `names`."""

    def require_affordable(self, K: Arithmetic, named: Fixed, severities: Severities) -> None:  # noqa: B027
        """Refuse a loss law at once, if that can be told before the fit is proved."""

    @abstractmethod
    def _chained_in_balls(self, K: Balls, to_sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def _chained(self, K: Arithmetic, to_sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the derivatives in the sums of joint PDs to those through them, in each PD and each value."""
        if not isinstance(K, Balls):
            with working_bits(ROUGH_BITS) as balls:
                pulls, to_values = self._chained_in_balls(balls, as_balls(to_sums))
            return pulls.astype(float), to_values.astype(float)
        return self._chained_in_balls(K, to_sums)

    def _solved(self, K: Arithmetic, within: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the derivatives in the targets, from E[T payoff] and E[T] E[payoff]."""
        solution = self.solution
        slopes = solution.solve_covariance(K, within - expected)
        if K is FLOAT64:  # see what the rounding of the moments and of their covariances does to the answer
            point, signs = solution.measure(K), np.random.default_rng(0).normal(size=len(within))
            errors = (
                (within + expected + np.abs(point.covariance_times(np.abs(slopes)))) * signs * MOMENT_ERROR
            )
            errors += within - expected - point.covariance_times(slopes)
            noise = np.abs(solution.solve_covariance(K, errors) * point.moments).max()
            scale = np.abs(slopes * point.moments).max()
            if not noise <= FLOAT64_ERROR * scale:
                if len(self.features) <= _REDONE_IN_BALLS:
                    raise NeedsMoreDigits
                if not noise < scale / 1000:
                    raise LimitError("float64 cannot resolve these sensitivities. Use a smaller book.")
                warn(
                    f"In float64 these sensitivities are good only to about {10 * noise / scale:.0e} of the largest."
                )
        return slopes


class PooledFit(BookFit):
    """Obligors with one group and one PD form a class. Those with a PD of 0 or 1 stay outside."""

    marginals: BookMarginals

    def __init__(
        self, book: Portfolio, pds: Sequence[ExactValue], groups: np.ndarray, sets: Sets, kind: str
    ) -> None:
        self._states = np.array([int(p) if p in (0, 1) else FREE for p in pds], dtype=np.int64)
        if not len(rows := np.flatnonzero(self._states == FREE)):
            raise InputError("No obligor has a PD between 0 and 1, so there is nothing to fit.")
        kept, places = np.unique(groups[rows], return_inverse=True)
        codes = pd.factorize(objects(pds)[rows])[0]
        firsts, classes, sizes = np.unique(places * len(rows) + codes, True, True, True)[1:]
        self.features = np.full(len(book), -1)
        self.features[rows] = classes
        place = {group: k for k, group in enumerate(kept.tolist())} | {-1: -1}
        given = {(place[s], place[t]): x for (s, t), x in sets.items() if s in place and t in place}
        pairs = PairLayout(sizes, places[firsts], tuple(given)).multiplicities[len(sizes) :]
        given = {pair: x for (pair, x), count in zip(given.items(), pairs, strict=True) if count}
        self._layout, self.names = (
            PairLayout(sizes, places[firsts], tuple(given)),
            [name for name, _ in given.values()],
        )
        labels = [[*book.sectors, None][group] for group in kept]
        self.marginals = BookMarginals(
            self._layout,
            [
                f"{book.names[rows[k]]}{' and alike' * (n > 1)}"
                for k, n in zip(firsts, sizes.tolist(), strict=True)
            ],
            [pds[row] for row in rows[firsts]],
            Dependence(kind, self.names, [value for _, value in given.values()], labels),
        )
        self.couplings = {name: len(sizes) + k for k, name in enumerate(self.names)}
        self.solution = solve_book(self.marginals)

    def _given_states(self, named: Fixed) -> np.ndarray:
        states = self._states.copy()
        for row, state in named:
            states[row] = state
        return states

    def measure(self, K: Arithmetic, named: Fixed) -> "ObligorLaw":
        point = self.solution.measure(K, self.event(named))
        assert isinstance(point, BookEvaluation)
        return ObligorLaw(point, self.features, self._given_states(named))

    def _rough_parameters(self) -> np.ndarray:
        near = self.solution.settle()
        assert near is not None
        eta = near.eta.astype(float)
        eta[[len(self._layout.sizes) + link for link in self.marginals.idle_links]] = 0
        return eta

    def require_affordable(self, K: Arithmetic, named: Fixed, severities: Severities) -> None:
        eta = self._rough_parameters() if K is FLOAT64 else as_balls(self._rough_parameters())
        BookLosses(K, self._layout, eta, None, self.features, self._given_states(named), severities)

    def draw(self, named: Fixed) -> Draw[np.ndarray]:
        engine = BookEngine(self._layout, Support(given=self.event(named)))
        counts = CountDraws(engine, self._rough_parameters())
        return partial(_draw_obligors, counts, engine, self.features, self._given_states(named))

    def are_independent(self, first: int, second: int) -> bool:
        return self.marginals.are_apart(*self._layout.groups[self.features[[first, second]]].tolist())

    def slopes(
        self, K: Arithmetic, measure: Measure, severities: Severities, payoff: np.ndarray
    ) -> np.ndarray:
        assert isinstance(measure, ObligorLaw)
        layout, losses, point = self._layout, measure.losses(severities), measure.point
        rows = np.flatnonzero(self.features >= 0)
        classes, effects = self.features[rows], losses.effects(payoff, True)
        sums = measure.class_sums(effects.defaults)
        to_targets = self._solved(
            K, np.append(sums, effects.pairs), point.moments * (losses.masses() @ payoff)
        )
        to_classes, to_sums = np.split(to_targets, [len(sums)])
        pulls, to_values = self._chained(K, to_sums)
        # Moving apart the PDs of one class moves no other target.
        gaps = effects.defaults[rows] - (sums / K.array(layout.sizes))[classes]
        to_pds = K.zeros(len(self.features))
        to_pds[rows] = (to_classes + pulls)[classes] + gaps / measure.apart[classes]
        return np.append(to_pds, to_values)

    def _chained_in_balls(self, K: Balls, to_sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout, marginals = self._layout, self.marginals
        expansion, pulls, to_values = (
            marginals.expansion(K),
            K.zeros(len(layout.sizes)),
            K.zeros(len(to_sums)),
        )
        sums = layout.group_sums(expansion.factors)
        for k, (s, t) in enumerate(layout.sets):
            weights, moves = expansion.weights(marginals.link_values[k])
            to_values[k] = to_sums[k] * (moves @ marginals.pair_sums(K)[k])
            for group in range(sums.shape[1]) if s < 0 else {s, t}:
                own = slice(*layout.starts[group : group + 2])
                partners = sums.sum(axis=1)[:, None] if s < 0 else sums[:, [s + t - group]]
                if s == t:
                    is_apart = (s, t) == BETWEEN and (group, group) in layout.features
                    partners = partners - (sums[:, [group]] if is_apart else expansion.factors[:, own])
                pulls[own] += to_sums[k] * (weights @ (expansion.slopes[:, own] * partners))
        return pulls, to_values


class ObligorLaw(Measure):
    """A law of classes, seen obligor by obligor."""

    links = ()

    def __init__(self, point: BookEvaluation, classes: np.ndarray, states: np.ndarray) -> None:
        self.K, self.point, self._classes, self._states = point.K, point, classes, states
        self._free, self._counts = np.flatnonzero(states == FREE), point.engine.free
        self._sizes = self.K.array(np.maximum(self._counts, 1))
        self._losses: dict[Hashable, BookLosses] = {}

    def losses(self, severities: Severities) -> BookLosses:
        """The last tables are kept, since the shares need those of the law."""
        key = severities.lowest.tobytes() if severities.is_certain else severities
        if (losses := self._losses.get(key)) is None:
            losses = self.point.losses(self._classes, self._states, severities)
            self._losses = {key: losses}
        return losses

    def class_sums(self, values: np.ndarray) -> np.ndarray:
        sums = self.K.zeros(len(self._counts))
        np.add.at(sums, self._classes[self._free], values[self._free])
        return sums

    @cached_property
    def _pds(self) -> np.ndarray:
        return np.array([node.free_mean() for node in self.point.classes]) / self._sizes

    @cached_property
    def moments(self) -> np.ndarray:
        pds = self.K.array(self._states.clip(0))
        pds[self._free] = self._pds[self._classes[self._free]]
        return pds

    @cached_property
    def apart(self) -> np.ndarray:
        """For each class, the chance that one obligor defaults and another does not; 1 if it has no two."""
        chances, has_two = self.K.ones(len(self._counts)), np.flatnonzero(self._counts > 1)
        chances[has_two] = [self.point.classes[c].apart() for c in has_two.tolist()]
        return chances

    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        K, classes, count = self.K, self._classes[self._free], len(self._counts)
        means, results = self.class_sums(direction) / self._sizes, K.zeros(len(direction))
        shared = self.point.covariance()[:count, :count] @ means / self._sizes
        results[self._free] = shared[classes] + (direction[self._free] - means[classes]) * self.apart[classes]
        return results

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        if np.any(units != 1):
            return self.shared_masses(Severities(units))
        masses, sure = self.K.zeros(len(points)), int(np.sum((self._classes < 0) & (self._states == 1)))
        counts = self.point.count_masses()
        masses[sure : sure + len(counts)] = counts
        return masses

    def shared_masses(self, severities: Severities) -> np.ndarray:
        return self.losses(severities).masses()

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        payoff = step_payoff(self.K, int(units.sum()) + 1, threshold, above, at)
        return self.shared_moments(Severities(units), payoff)[0]

    def shared_moments(self, severities: Severities, payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.losses(severities).effects(payoff, False)[:2]

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        return _draw_obligors(
            self.point.sampler(), self.point.engine, self._classes, self._states, rng, samples
        )


def _draw_obligors(
    counts: CountDraws,
    engine: BookEngine,
    classes: np.ndarray,
    states: np.ndarray,
    generator: np.random.Generator,
    size: int,
) -> np.ndarray:
    """Each obligor in turn takes one of its class's defaults that are left, with an even chance."""
    left, defaults = (
        (counts(generator, size) - engine.known).T,
        np.repeat((states == 1)[:, None], size, axis=1),
    )
    free = np.flatnonzero(states == FREE)
    rows, starts = free[np.argsort(classes[free], kind="stable")], np.cumsum(engine.free) - engine.free
    for turn in range(engine.free.max()):
        own = np.flatnonzero(engine.free > turn)
        hits = generator.random((len(own), size)) * (engine.free[own, None] - turn) < left[own]
        defaults[rows[starts[own] + turn]] = hits
        left[own] -= hits
    return np.ascontiguousarray(defaults.T)
