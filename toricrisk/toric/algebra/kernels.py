"""The inner loops, run as they are for small graphs and compiled for the rest."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from toricrisk.arithmetic.compiled import compiled
from toricrisk.toric.algebra import completion, fibres

MAX_INTERPRETED_FIRMS = 4


class Kernels(NamedTuple):
    complete: Callable[..., int]
    unload: Callable[..., int]
    search_orbits: Callable[..., None]
    spread: Callable[..., None]
    fibre_components: Callable[..., None]


INTERPRETED = Kernels(
    completion.complete, completion.unload, fibres.search_orbits, fibres.spread, fibres.fibre_components
)


def kernels_for(firms: int) -> Kernels:
    return INTERPRETED if firms <= MAX_INTERPRETED_FIRMS else compiled_kernels()


@cache
def compiled_kernels() -> Kernels:
    from numba.extending import register_jitable

    # The loops allocate nothing, and counting references to their slices would dominate the time.
    options: dict[str, Any] = {"_nrt": False}
    for helper in (*completion.HELPERS, *fibres.HELPERS):
        register_jitable(**options)(helper)

    return Kernels(*(compiled(kernel, **options) for kernel in INTERPRETED))
