"""One BLAS thread for work on small matrices, where more threads mostly wait for each other."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limits = threading.Lock(), ExitStack()
_users = 0


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """SciPy may bring a BLAS of its own, so the search is made again once that is loaded."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so it is restored when the last of its threads leaves this block."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
