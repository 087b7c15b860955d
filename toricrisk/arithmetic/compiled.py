"""The one place where numba compiles and caches a kernel, and where a long one stays interruptible."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from toricrisk.progress import check_deadline


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, and keep the machine code on disk if there is anywhere to write it."""
    import numba

    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **options)(function)


def interruptibly(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Run ``kernel(*arguments, stop)`` while Ctrl-C is heard. The kernel returns once ``stop[0]`` is set."""
    check_deadline()
    stop, outcome = np.zeros(1, dtype=np.int64), Future[Any]()

    def run() -> None:
        try:
            outcome.set_result(kernel(*arguments, stop))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, daemon=True).start()
        while not wait([outcome], 0.2).done:  # Windows hears no signal in a wait without an end
            check_deadline()
    finally:
        stop[0] = 1
    return outcome.result()
