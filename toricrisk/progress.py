"""Long work: its progress bars, silent unless the caller asks for them, and its deadline."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from toricrisk.errors import LimitError

T = TypeVar("T")

_delay: ContextVar[float | None] = ContextVar("progress_delay", default=None)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Within this block, long work raises `LimitError` once it has taken this much processor time."""
    token = _deadline.set(min(_deadline.get(), time.process_time() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline(steps: int = 0) -> None:
    if (end := _deadline.get()) < math.inf and time.process_time() > end:
        raise LimitError("The work was not finished within its time limit. Raise time_limit.")


@contextmanager
def show_progress(after: float = 2.0) -> Iterator[None]:
    """Within this block, work that runs for more than `after` seconds shows a bar on standard error."""
    token = _delay.set(after)
    try:
        yield
    finally:
        _delay.reset(token)


@contextmanager
def counter(label: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with the number of steps just finished."""
    delay = _delay.get()
    if delay is None:
        yield check_deadline
        return
    from tqdm import tqdm

    # All bars share one line, so that a log file gets no cursor movements.
    with tqdm(
        desc=label, total=total, delay=delay, leave=False, position=0, mininterval=0.5, unit=" steps"
    ) as bar:
        yield lambda steps: (check_deadline(), bar.update(steps))  # type: ignore[func-returns-value]


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Iterate over `items`, counting each as one step."""
    if total is None and hasattr(items, "__len__"):
        total = len(items)  # type: ignore[arg-type]
    with counter(label, total) as advance:
        for item in items:
            yield item
            advance(1)
