"""Refusing a table before its memory is taken. Arb aborts the interpreter when it gets none."""

import os
import sys

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.base import Arithmetic
from toricrisk.arithmetic.kinds import FLOAT64
from toricrisk.errors import LimitError

MAX_BYTES = 8 * 2**30

_OBJECT_BYTES = 80


def allowed_bytes() -> int:
    """Return `MAX_BYTES`, or half of the machine's memory or of the process's cap if that is less."""
    if sys.platform == "win32":
        return MAX_BYTES
    import resource

    caps = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    ]
    return min(MAX_BYTES, *(cap // 2 for cap in caps if cap > 0))


def require_memory(K: Arithmetic, numbers: int, what: str, way_out: str) -> None:
    """Refuse to hold this many numbers at once, if they would not fit."""
    needed = numbers * (8 if K is FLOAT64 else _OBJECT_BYTES + (K.bits // 8 if isinstance(K, Balls) else 0))
    if needed > 2**26 and needed > (allowed := allowed_bytes()):
        raise LimitError(
            f"{what} would take about {needed / 2**30:,.1f} GiB, and the limit is {allowed / 2**30:,.1f} GiB. {way_out}"
        )
