"""Sectors of like firms with one coupling between them, on the engine of a book."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from toricrisk.arithmetic import Number
from toricrisk.errors import InputError, shown
from toricrisk.toric.arguments import by_name
from toricrisk.toric.book.dependence import sector_sets
from toricrisk.toric.book.layout import PairLayout
from toricrisk.toric.book.pairs import DEFAULT, JOINT
from toricrisk.toric.book.problem import BookMarginals, BookSolution, Dependence, solve_book


def solve_between(
    sizes: Mapping[Hashable, int], pd: Any, joint: Any, default_correlation: Any, between: Number
) -> tuple[BookMarginals, BookSolution]:
    if (joint is None) == (default_correlation is None):
        raise InputError(
            "With between, give one of joint and default_correlation, for the pairs within sectors."
        )
    kind, given = (DEFAULT, default_correlation) if joint is None else (JOINT, joint)
    names, counts = list(sizes), np.array(list(sizes.values()))
    pds = by_name(pd, names, "pd", 1, "sector")
    for name, value in zip(names, pds, strict=True):
        if value in (0, 1):
            raise InputError(f"pd of sector {shown(name)} is {value}. With between, leave that sector out.")
    if hasattr(given, "keys") and all(isinstance(key, tuple) and key == key[:1] * 2 for key in given.keys()):  # noqa: SIM118
        given = {key[0]: value for key, value in given.items()}
    sets = sector_sets(names, counts.tolist(), kind, given, between)
    sets = {(s, t): x for (s, t), x in sets.items() if (counts[s] if s >= 0 else len(names)) > 1}
    labels = [name if s < 0 else (name, name) for (s, _), (name, _) in sets.items()]
    dependence = Dependence(kind, labels, [value for _, value in sets.values()], names)
    marginals = BookMarginals(PairLayout(counts, np.arange(len(names)), tuple(sets)), names, pds, dependence)
    return marginals, solve_book(marginals)
