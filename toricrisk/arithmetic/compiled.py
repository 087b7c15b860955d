"""The one place where numba compiles and caches a kernel, and where a long one stays interruptible."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.progress import check_deadline, counter


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, and keep the machine code on disk if there is anywhere to write it."""
    import numba

    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **options)(function)


def recall(machine: Any, types: tuple[Any, ...]) -> bool:
    """Load the machine code on disk of a `compiled` function that allocates nothing, and say if there was any.

    numba's own way first loads its whole compiler and SciPy, which is a third of a short command's time.
    """
    try:
        found = machine._cache._load_overload(types, machine.targetctx)
        if found is not None:
            machine.add_overload(found)
    except (AttributeError, OSError, TypeError):  # no cache, or a numba that keeps it otherwise
        return False
    return found is not None


def compile_in_view(machine: Any, types: tuple[Any, ...]) -> None:
    """Compile now, and count the functions on a progress bar."""
    from numba.core import event

    class Steps(event.Listener):
        def on_start(self, started: object) -> None:
            with suppress(LimitError):  # numba would report a passed deadline as a fault in the code
                advance(1)

        on_end = on_start

    with counter("Compiling, only this once") as advance, event.install_listener("numba:compile", Steps()):
        machine.compile(types)


def interruptibly(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Run ``kernel(*arguments, stop)`` while Ctrl-C is heard. The kernel returns once ``stop[0]`` is set."""
    return side_by_side(kernel, [arguments])[0]


def side_by_side(
    kernel: Callable[..., Any], jobs: Sequence[Sequence[Any]], *, is_brief: bool = False
) -> list[Any]:
    """Do as `interruptibly` with each job's arguments, in a thread for each.

    Brief work runs in this thread once it is compiled, since starting another would cost more.
    """
    check_deadline()
    stop = np.zeros(1, dtype=np.int64)
    if is_brief and getattr(kernel, "signatures", None):
        return [kernel(*arguments, stop) for arguments in jobs]

    def run(arguments: Sequence[Any], outcome: Future[Any]) -> None:
        try:
            outcome.set_result(kernel(*arguments, stop))
        except BaseException as error:
            outcome.set_exception(error)

    outcomes = [Future[Any]() for _ in jobs]
    try:
        for job in zip(jobs, outcomes, strict=True):
            threading.Thread(target=run, args=job, daemon=True).start()
        while wait(outcomes, 0.2).not_done:  # Windows hears no signal in a wait without an end
            check_deadline()
    finally:
        stop[0] = 1
    return [outcome.result() for outcome in outcomes]
