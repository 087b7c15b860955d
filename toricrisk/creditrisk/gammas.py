"""The independent gammas behind the sectors' factors. Row 0 of either is the fixed rate."""

from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from itertools import combinations

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Kernel, cached
from toricrisk.arithmetic.inputs import square_root
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import objects
from toricrisk.creditrisk.gamma import GammaQuantile
from toricrisk.creditrisk.matching import match
from toricrisk.errors import InputError, listed, shown, warn

COMMON = "common"
Levels = Iterable[tuple[int, Fraction]]


class Gammas:
    """Each sector has a gamma of its own."""

    def __init__(self, names: Sequence[Hashable], variances: Kernel) -> None:
        self.names, self.variances = names, variances

    def __len__(self) -> int:
        return len(self.names) + 1

    def onto(self, K: Arithmetic, by_sector: np.ndarray) -> np.ndarray:
        """Spread what each sector has, along the first axis, onto the gammas."""
        return by_sector

    def mean_by_sector(self, K: Arithmetic, by_gamma: np.ndarray) -> np.ndarray:
        """Average what each gamma has, along the first axis, by each sector's weights."""
        return by_gamma

    def positions(self) -> dict[Hashable, int]:
        """Return the position of the factor that each name means."""
        return {name: row for row, name in enumerate(self.names, start=1)}

    def _quantile(self, row: int, level: Fraction) -> sympy.Expr:
        return GammaQuantile(EXACT.number(level), self.variances(EXACT)[row])

    def held(self, levels: Levels) -> dict[int, sympy.Expr]:
        """Return the value of each gamma that these factors' levels fix."""
        return {row: self._quantile(row, level) for row, level in levels}

    def question(self, levels: Levels) -> None:
        """Refuse levels that contradict each other, and warn of any that are not given exactly."""


class SharedGammas(Gammas):
    """`weights` has a row for each sector and a column for each gamma."""

    def __init__(
        self, sectors: Sequence[Hashable], names: Sequence[str], variances: np.ndarray, weights: np.ndarray
    ) -> None:
        self._sectors, self._exact = sectors, (variances, weights)
        self._arrays = cached(self._converted)
        super().__init__([_apart(name, sectors) for name in names], self._variances)

    def _converted(self, K: Arithmetic) -> list[np.ndarray]:
        return [K.array(values) for values in self._exact]

    def _variances(self, K: Arithmetic) -> np.ndarray:
        return self._arrays(K)[0]

    def onto(self, K: Arithmetic, by_sector: np.ndarray) -> np.ndarray:
        return _product(K, self._arrays(K)[1].T, by_sector)

    def mean_by_sector(self, K: Arithmetic, by_gamma: np.ndarray) -> np.ndarray:
        return _product(K, self._arrays(K)[1], by_gamma)

    def _drawn_on(self, sector: int) -> list[int]:
        return [row for row in range(1, len(self)) if self._exact[1][sector, row] != 0]

    def positions(self) -> dict[Hashable, int]:
        """A sector that draws on one gamma means that gamma. The others come after the gammas."""
        drawn = {name: (k, self._drawn_on(k)) for k, name in enumerate(self._sectors, start=1)}
        sectors = {name: rows[0] if len(rows) == 1 else len(self) + k for name, (k, rows) in drawn.items()}
        return sectors | super().positions()

    def _fixed_by(self, position: int, level: Fraction) -> dict[int, sympy.Expr]:
        """Given the sum of gammas of one scale, each of them, scaled to mean 1, has the same mean."""
        if position < len(self):
            return {position: self._quantile(position, level)}
        if not (rows := self._drawn_on(position - len(self))):
            return {}
        variance = sympy.factor_terms(1 / sympy.Add(*(1 / self._exact[0][rows])).expand())
        return dict.fromkeys(rows, GammaQuantile(EXACT.number(level), variance))

    def held(self, levels: Levels) -> dict[int, sympy.Expr]:
        values: dict[int, sympy.Expr] = {}
        for row, value in (pair for given in levels for pair in self._fixed_by(*given).items()):
            if values.setdefault(row, value) != value:
                raise InputError(
                    f"These levels put the gamma {shown(self.names[row - 1])} at two values. Give levels to "
                    f"the independent gammas instead: {listed(self.names)}."
                )
        return values

    def question(self, levels: Levels) -> None:
        levels = tuple(levels)
        self.held(levels)
        given = {position - len(self) for position, _ in levels if position >= len(self)}
        rows = {row for k in given for row in self._drawn_on(k)}
        others = set(range(1, len(self._sectors) + 1)) - given
        if any(rows.intersection(self._drawn_on(k)) for k in others):
            warn(
                f"The gammas that {listed(self._sectors[k - 1] for k in sorted(given))} shares with other sectors are "
                "held at their means given its level. The expected losses are the conditional ones, but the tail is "
                f"too light. For a conditional law, give levels to the gammas: {listed(self.names)}."
            )


def _apart(name: str, sectors: Sequence[Hashable]) -> str:
    return _apart(f"({name})", sectors) if name in sectors else name


def _product(K: Arithmetic, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Most weights are 0, which is worth knowing outside float64."""
    if K is FLOAT64:
        return weights @ values
    used = (np.flatnonzero([not x == 0 for x in row]) for row in weights)  # noqa: SIM201
    sums = [row[own] @ values[own] + K.number(0) for row, own in zip(weights, used, strict=True)]
    return np.array(sums, dtype=object)


def covariances(variances: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return the exact covariance matrix."""
    spreads = np.frompyfunc(lambda v, w: v if v == w else square_root(v) * square_root(w), 2, 1)
    return r * spreads.outer(variances, variances)


def single(sectors: Sequence[Hashable], covariance: np.ndarray, means: np.ndarray) -> Gammas:
    """Return Bürgisser's one gamma for all sectors, which keeps the variance of the loss."""
    total, weights = sympy.Add(*means), EXACT.zeros((len(sectors) + 1, 2))
    weights[0, 0] = weights[1:, 1] = sympy.S.One
    variance = sympy.S.Zero if total == 0 else means @ covariance @ means / total**2
    return SharedGammas(sectors, [COMMON], objects([sympy.S.Zero, variance]), weights)


def shared(sectors: Sequence[Hashable], variances: Kernel, r: np.ndarray) -> Gammas:
    """Return gammas that give the sectors' factors these correlations, as nearly as can be."""
    exact = variances(EXACT)[1:]
    random = [k for k, v in enumerate(exact) if v != 0]
    names, r = [sectors[k] for k in random], r[np.ix_(random, random)]
    for k, m in combinations(range(len(r)), 2):
        if r[k, m].is_negative:
            raise InputError(
                f"The correlation of {shown(names[k])} and {shown(names[m])} is {float(r[k, m]):g}, but sectors "
                "that share gammas cannot move against each other. "
                "Put 0, or pass single_sector=True (toricrisk creditrisk --single-sector)."
            )
    if all(x == 0 for x in r[np.triu_indices(len(r), 1)]):
        return Gammas(sectors, variances)
    fit = match(exact[random].tolist(), r, list(map(str, names)))
    sets = sorted(fit.shapes, key=lambda own: (-len(own), own))
    weights = EXACT.zeros((len(sectors) + 1, len(sets) + 1))
    weights[:, 0] = sympy.S.One
    for k, row in enumerate(random):
        weights[row + 1, 0] = 1 - fit.kept[k] if sign(1 - fit.kept[k]) else sympy.S.Zero
        weights[row + 1, 1:] = [fit.kept[k] / fit.t[k] ** 2 * fit.shapes[own] * int(k in own) for own in sets]
    labels = [
        COMMON if len(own) == len(r) else " + ".join(str(names[k]) for k in own) + " alone" * (len(own) == 1)
        for own in sets
    ]
    own_variances = objects([sympy.S.Zero, *(fit.largest / fit.shapes[own] for own in sets)])
    return SharedGammas(sectors, labels, own_variances, weights)
