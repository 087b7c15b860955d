"""A time budget that long algebra checks between short steps."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from toricrisk.arithmetic import rational
from toricrisk.errors import InputError, LimitError, shown

DEFAULT_SECONDS = 120
_FOREVER = Fraction(10**12)


class Budget:
    """Seconds of this thread's processor time, so that a busy machine does not cut a job short."""

    def __init__(self, seconds: Any, job: str, advice: str = "") -> None:
        unlimited = seconds is None or (isinstance(seconds, float) and seconds == math.inf)
        self._seconds = math.inf if unlimited else float(min(rational(seconds, "time_limit"), _FOREVER))
        if self._seconds <= 0:
            raise InputError(f"time_limit is {shown(seconds)}; give a positive number of seconds, or None.")
        self._job, self._advice, self._start = job, advice, time.thread_time()

    def remaining(self) -> float:
        return self._seconds - (time.thread_time() - self._start)

    @contextmanager
    def excused(self) -> Iterator[None]:
        """Leave a block's time out of the count, as for the compiler's."""
        start = time.thread_time()
        yield
        self._start += time.thread_time() - start

    def charge(self, seconds: float) -> None:
        """Count time that another process spent on the job."""
        self._start -= seconds

    def exceeded(self) -> LimitError:
        return LimitError(
            f"{self._job} was not finished within its time limit of {self._seconds:g} s, and nothing "
            f"partial is returned. Raise time_limit, or pass None for no limit.{self._advice}"
        )

    def check(self) -> None:
        if self.remaining() < 0:
            raise self.exceeded()
