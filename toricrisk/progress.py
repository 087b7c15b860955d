"""Progress bars for long work: silent unless the caller asks for them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_delay: ContextVar[float | None] = ContextVar("progress_delay", default=None)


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
        yield lambda steps: None
        return
    from tqdm import tqdm

    # All bars share one line, so that a log file gets no cursor movements.
    with tqdm(
        desc=label, total=total, delay=delay, leave=False, position=0, mininterval=0.5, unit=" steps"
    ) as bar:
        yield bar.update


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Iterate over `items`, counting each as one step."""
    if total is None and hasattr(items, "__len__"):
        total = len(items)  # type: ignore[arg-type]
    with counter(label, total) as advance:
        for item in items:
            yield item
            advance(1)
