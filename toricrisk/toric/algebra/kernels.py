"""Runs the inner loops in short bursts: as they are while the work is small, and compiled once it is not."""

import inspect
import time
import zlib
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from toricrisk.arithmetic.compiled import compile_in_view, compiled, recall
from toricrisk.toric.algebra import completion, fibres, monomials, pairs
from toricrisk.toric.algebra.budget import Budget

MAX_INTERPRETED_CELLS = 16
_MODULES = (monomials, pairs, completion, fibres)
_STEPS = {False: 500, True: 4_000}


class Runner:
    """Loading the compiler takes a second or two, so a process may first spend as long without it."""

    def __init__(self, seconds: float = 2.0) -> None:
        self._seconds = seconds

    def expect(self, cells: int) -> None:
        """Go straight to the compiler if a model is large."""
        if cells > MAX_INTERPRETED_CELLS:
            self._seconds = 0

    @property
    def steps(self) -> int:
        """A number of steps after which time and Ctrl-C should be seen to."""
        return _STEPS[self._seconds <= 0]

    def __call__(self, kernel: Callable[..., Any], budget: Budget, *arguments: Any) -> Any:
        if self._seconds > 0:
            start = time.thread_time()
            outcome = kernel(*arguments)
            self._seconds -= time.thread_time() - start
            return outcome
        if kernel not in _loaded:
            with budget.excused():
                _loaded[kernel] = _compiled(kernel, arguments)
        return _loaded[kernel](*arguments)


run = Runner()
_loaded: dict[Callable[..., Any], Callable[..., Any]] = {}

# The loops allocate nothing, and counting references to their slices would dominate the time.
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}


@cache
def _register_helpers() -> None:
    from numba.extending import register_jitable

    for module in _MODULES:
        for helper in module.HELPERS:
            register_jitable(**_OPTIONS)(helper)


def _compiled(kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    from numba import typeof

    # numba checks only the kernel's own file against its cache, so the helpers' text goes into the name.
    text = "".join(map(inspect.getsource, _MODULES)) + repr(_OPTIONS)
    named = FunctionType(kernel.__code__, kernel.__globals__)
    named.__qualname__ += f"_{zlib.crc32(text.encode()):x}"
    machine, types = compiled(named, **_OPTIONS), tuple(map(typeof, arguments))
    if not recall(machine, types):
        _register_helpers()
        compile_in_view(machine, types)
    return machine
