"""The masses that a law has computed, as a saved file holds them."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, Scalar, working_bits
from toricrisk.distribution.integer_laws import FiniteLaw, IntegerLaw
from toricrisk.errors import LimitError

_NAMED: dict[str, Arithmetic] = {"float64": FLOAT64, "exact": EXACT}


def written_tables(law: IntegerLaw) -> list[dict[str, Any]]:
    return [
        {
            "arithmetic": K.bits if isinstance(K, Balls) else "float64" if K is FLOAT64 else "exact",
            "ends": [int(sums.points[0]), int(sums.points[-2])],
            "masses": sums.masses[:-1],
            "rest": None if len(sums.masses) - 1 == law.size else (sums.onward[-1], sums.excesses[-1]),
        }
        for K, sums in (law.tabulated() if isinstance(law, FiniteLaw) else ())
    ]


def restore_tables(law: IntegerLaw, tables: list[dict[str, Any]]) -> None:
    """A table on other points than the law now has is left out, and so computed again."""
    if not isinstance(law, FiniteLaw):
        return
    for table in tables:
        kind, masses = table["arithmetic"], table["masses"]
        if len(points := law.points(0, len(masses))) == len(masses):
            with working_bits(kind) if isinstance(kind, int) else nullcontext(_NAMED[kind]) as K:
                if [points[0], points[-1]] == table["ends"]:
                    law.restore(K, masses, table["rest"])


class StoredLaw(FiniteLaw):
    """A law that was saved without its model, so that its tables are all there is."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__(self._from_finest, points)

    def _from_finest(self, K: Arithmetic) -> np.ndarray:
        known = {own: sums.masses[:-1] for own, sums in self.tabulated()}
        if EXACT in known:
            return K.array(known[EXACT])
        if K is EXACT or not (balls := [own for own in known if isinstance(own, Balls)]):
            raise LimitError(
                "This law was saved without its model, so it has no more digits than it had then."
            )
        masses: Scalar = known[max(balls, key=lambda own: own.bits)]
        return masses.astype(K.dtype)
