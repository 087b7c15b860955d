"""Which obligors share a factor, and whether the factors have one correlation, so that the law can be computed."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.inputs import simplest
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.errors import InputError, LimitError
from toricrisk.factor.loadings import Loadings
from toricrisk.factor.sectors.grids import Sites
from toricrisk.joint.correlations import MAX_SECTORS

WAY_OUT = "Simulate it: simulate_losses(), sample(), or contributions with samples= or relative_error=."


class Nesting(NamedTuple):
    sites: Sites
    homes: np.ndarray
    """The site of each obligor asked for."""


class UnequalCorrelationsError(LimitError):
    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "This is computed only where the obligors' factors all have one correlation: above -1, and not "
            f"negative if there are more than two. {WAY_OUT}"
        )


def nesting_of(loadings: Loadings, rows: np.ndarray, levels: Sequence[tuple[int, Fraction]]) -> Nesting:
    """Return the distinct factors of some obligors, and of the named factors that are given at `levels`."""
    extended, named = loadings.with_factors([factor for factor, _ in levels])
    kinds, members = np.unique(np.append(loadings.kinds[rows], named), return_inverse=True)
    leaders: list[int] = []
    sites, common = np.zeros(len(kinds), np.intp), None
    is_plain = extended.has_one_factor_each and extended.correlation.common is not None
    by_factor: dict[int, int] = {}
    for k, kind in enumerate(kinds.tolist()):
        if not len(factors := extended.factors_of(kind)):
            continue
        if is_plain:
            sites[k], common = by_factor.setdefault(factors[0], len(by_factor)), extended.correlation.common
            continue
        found = [extended.between_kinds(kind, leader) for leader in leaders]
        sites[k] = found.index(1) if 1 in found else len(leaders)
        if 1 not in found:
            common = simplest(found[0]) if common is None and found else common
            if any(r != common for r in found) or len(leaders) == MAX_SECTORS:
                raise UnequalCorrelationsError
            leaders.append(kind)
    count = sites.max(initial=0) + 1
    correlation = Fraction(0) if count == 1 or common is None else common
    if correlation == -1 or (count > 2 and EXACT.number(correlation).is_negative):
        raise UnequalCorrelationsError
    values: list[sympy.Expr | None] = [None] * count
    given = list(zip(sites[members[len(rows) :]].tolist(), (level for _, level in levels), strict=True))
    if any(a == b and x != y for (a, x), (b, y) in combinations(given, 2)):
        raise InputError(
            "These factors determine one another, so they cannot stand at these levels. Give fewer."
        )
    for site, level in given:
        values[site] = NormalQuantile(EXACT.number(level))
    return Nesting(Sites(correlation, tuple(values)), sites[members[: len(rows)]])
