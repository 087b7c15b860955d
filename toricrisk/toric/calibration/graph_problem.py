"""The calibration problem of a graph of firms: its empty cells, and readable reasons for infeasibility."""

import math
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits
from toricrisk.errors import InfeasibleError, LimitError, PrecisionError
from toricrisk.toric.calibration.dense import DenseEngine
from toricrisk.toric.calibration.engine import Engine, Inequality, Support
from toricrisk.toric.calibration.literals import Implications, Paths
from toricrisk.toric.calibration.newton import approximate
from toricrisk.toric.calibration.problem import Problem
from toricrisk.toric.calibration.reasons import broken_inequality, check_pairs
from toricrisk.toric.calibration.sparse import SparseEngine
from toricrisk.toric.marginals import Marginals

_ADVICE = "Change one of the values named in it."
_CHEAP_PROGRAM = 100  # features
_CUTTING_ROUNDS = 40
_GROUP, _GROUPS_TRIED = 8, 12


class GraphProblem(Problem):
    """Starts on the face where the firms and cells with probability 0 never occur."""

    def __init__(self, engine: Engine, marginals: Marginals, is_forest: bool) -> None:
        super().__init__(engine, marginals)
        check_pairs(marginals)
        firms = np.array([(pd != 1, pd != 0) for pd in marginals.pd])
        cells = marginals.cell_signs > 0
        if firms.all() and cells.all():
            return
        self.engine = engine.on(Support(firms, cells))
        is_free = firms[:, 0] & firms[:, 1]
        among_free = is_free[marginals.ends[0]] & is_free[marginals.ends[1]]
        empty = np.argwhere(~cells & among_free[:, None, None]).tolist()
        self.face = self._paths.bound(
            [[2 * marginals.links[e][0] + x, 2 * marginals.links[e][1] + 1 - y] for e, x, y in empty]
        )
        certain = np.pad(firms[:, 1].astype(np.int64) - firms[:, 0], (0, len(cells)))
        self.face = self.face.plus(Inequality(certain, int(np.sum(certain > 0))))
        implications = Implications(marginals, is_free)
        if not is_forest:
            self._check_implied_cells(implications, np.argwhere(cells & among_free[:, None, None]).tolist())
        self._drop_tied_features(implications, is_free, among_free & cells.all(axis=(1, 2)))

    def start(self, K: Arithmetic) -> np.ndarray:
        if K is FLOAT64 and isinstance(self.engine, SparseEngine) and self.engine.entropy is not None:
            with suppress(NeedsMoreDigits):
                return self.engine.entropy.maximise(self.targets(K))
        return super().start(K)

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.marginals)

    def _check_implied_cells(self, implications: Implications, occupied: list[list[int]]) -> None:
        """Refuse a positive probability for what the empty cells elsewhere rule out."""
        links = self.marginals.links
        events = [(literal, literal) for literal in implications.graph]
        for one, other in events + [(2 * links[e][0] + x, 2 * links[e][1] + y) for e, x, y in occupied]:
            if implications.forces(one, other ^ 1):
                raise self._as_stated(self._paths.bound([implications.path(one, other ^ 1)], (one, other)))

    def _drop_tied_features(
        self, implications: Implications, is_free: np.ndarray, is_open: np.ndarray
    ) -> None:
        """Keep one of the firms that always move together, and one link between two such groups."""
        marginals, firms = self.marginals, len(is_free)
        kept = [
            firm
            for firm in np.flatnonzero(is_free).tolist()
            if implications.representative(2 * firm) == 2 * firm
        ]
        between: dict[tuple[int, int], tuple[int, tuple[int, int]]] = {}
        for link in np.flatnonzero(is_open).tolist():
            # The literals of this link's ends that say that their groups' first firms default.
            (first, one), (second, other) = sorted(
                (
                    implications.representative(2 * end) // 2,
                    2 * end + 1 - implications.representative(2 * end) % 2,
                )
                for end in marginals.links[link]
            )
            twin, literals = between.setdefault((first, second), (link, (one, other)))
            if twin == link:
                kept.append(firms + link)
                continue
            # Twins differ by a field on one group if their ends in the other are opposites.
            self.dependent.add(firms + twin)
            self.dependent.update(
                [first] * ((other - literals[1]) % 2) + [second] * ((one - literals[0]) % 2)
            )
            for (a, b), (c, d) in ((literals, (one, other)), ((one, other), literals)):
                detour = [implications.path(a, c), [c, d ^ 1], implications.path(d ^ 1, b ^ 1)]
                if self.violation(inequality := self._paths.bound(detour, (a, b))) > 0:
                    raise self._as_stated(inequality)
        self.active = np.array(kept, dtype=np.int64)
        self.dependent.update(np.setdiff1d(np.arange(len(marginals)), kept).tolist())
        for link in np.flatnonzero(~is_open).tolist():
            (u, v), empty = marginals.links[link], marginals.cell_signs[link] == 0
            if is_free[u] and is_free[v]:
                self.dependent.update([u] * bool(empty[:, 0].any()) + [v] * bool(empty[0].any()))
            elif 1 in (marginals.pd[u], marginals.pd[v]):  # beside a sure default, a coupling acts as a field
                self.dependent.update((u, v))

    def _as_stated(self, inequality: Inequality) -> InfeasibleError:
        return broken_inequality(self.marginals, self.multiplicities, inequality, _ADVICE)

    def look_for_violations(self, step: np.ndarray) -> None:
        for inequality in self._paths.suspect_cycles(step):
            if self.violation(inequality) > 0:
                raise self._as_stated(inequality)

    def infeasible(self, inequality: Inequality) -> InfeasibleError:
        self.look_for_violations(inequality.normal)
        if len(self.marginals.names) > 2 * _GROUP and np.count_nonzero(inequality.normal) > 4 * _GROUP:
            self._look_in_groups(inequality.normal)
        is_clumsy = len(self.marginals) <= _CHEAP_PROGRAM or np.abs(inequality.normal).max() > 12
        if isinstance(self.whole, DenseEngine) and is_clumsy and np.count_nonzero(inequality.normal) > 6:
            shorter = self._shortest_inequality(self.whole)
            if shorter is not None and np.abs(shorter.normal).sum() < np.abs(inequality.normal).sum():
                inequality = shorter
        return self._as_stated(inequality)

    def _look_in_groups(self, normal: np.ndarray) -> None:
        """Raise the shorter error of a few firms that have no law, growing groups along the heaviest links."""
        marginals, firms = self.marginals, len(self.marginals.names)
        weights, (u, v) = np.abs(normal[firms:]), marginals.ends
        for seed in np.argsort(-weights)[:_GROUPS_TRIED]:
            inside = np.zeros(firms, dtype=bool)
            inside[marginals.ends[:, seed]] = True
            for _ in range(_GROUP - 2):
                pull = np.bincount(u, weights * inside[v], firms) + np.bincount(v, weights * inside[u], firms)
                inside[np.where(inside, -1, pull).argmax()] = True
            group = marginals.restricted(np.flatnonzero(np.append(inside, inside[u] & inside[v])).tolist())
            with suppress(PrecisionError, LimitError):
                approximate(GraphProblem(DenseEngine(_GROUP, group.links), group, is_forest=False))

    def _shortest_inequality(self, engine: DenseEngine) -> Inequality | None:
        """Minimise |normal|_1 over broken inequalities, adding the states that refute one as they are met."""
        from scipy.optimize import linprog

        count, firms = len(self.marginals), engine.firms
        targets = np.array([float(self.marginals.value(k)) for k in range(count)])
        # Defaults are rare, so the states with at most two of them bind most often.
        states = {0} | {1 << i | 1 << j for i in range(firms) for j in range(firms)}
        for _ in range(_CUTTING_ROUNDS if count <= _CHEAP_PROGRAM else _CUTTING_ROUNDS // 8):
            gaps = engine.features(np.array(sorted(states))) - targets
            bounds = np.full(len(gaps), -targets.max())
            result = linprog(np.ones(2 * count), A_ub=np.hstack([gaps, -gaps]), b_ub=bounds)
            if not result.success:
                return None
            direction = result.x[:count] - result.x[count:]
            level = direction @ targets - targets.max() * (1 - 1e-6)
            best = sorted(engine.best_states(direction), reverse=True)[:50]
            refuting = {state for value, state in best if value > level} - states
            if not refuting:
                ratios = [Fraction(x).limit_denominator(60) for x in direction / np.abs(direction).max()]
                scale = min(math.lcm(*(ratio.denominator for ratio in ratios)), 10**6)
                normal = np.array([round(ratio * scale) for ratio in ratios])
                inequality = Inequality(normal, int(engine.maximum(normal)))
                return inequality if self.violation(inequality) > 0 else None
            states |= refuting
        return None
