"""Groebner bases and minimal generators of a lattice ideal, from vectors that generate it."""

from collections.abc import Callable

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.progress import counter
from toricrisk.toric.algebra import completion, kernels, pairs
from toricrisk.toric.algebra.binomial import total_degrees
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.completion import MAX_WEIGHT, Work
from toricrisk.toric.algebra.monomials import BLOCK, MAX_EXPONENT, RETIRED, SUPPORT, Store

MAX_BYTES = 2 * 10**9
# In the order of `completion.shortages`: the part of the work, its array, and the axis that grows.
_GROWING = (
    ("store", "terms", 0),
    ("store", "elements", 0),
    ("store", "trie", 0),
    ("bitsets", "sets", 0),
    ("bitsets", "levels", 1),
    ("queue", "pairs", 0),
    ("queue", "heap", 0),
)


def require_memory(size: float, binomials: int) -> None:
    if size > MAX_BYTES:
        raise LimitError(
            f"The basis has passed {binomials:,} binomials and needs more than {MAX_BYTES / 1e9:g} GB, which is "
            "the limit. Use a smaller model or a low max_degree; lattice_basis() is enough to fix the law."
        )


def too_high() -> LimitError:
    return LimitError(
        "The work needs an exponent above 2^46 or a weighted degree above 2^60, which are the limits. "
        "lattice_basis() is enough to fix the law."
    )


def machine_integers(values: np.ndarray, most: int = MAX_EXPONENT) -> np.ndarray:
    """Return whole numbers of any size as int64, unless one is larger than `most`."""
    if values.size and max(values.max(), -values.min()) > most:
        raise too_high()
    return np.ascontiguousarray(values, dtype=np.int64)


def completed(
    vectors: np.ndarray, grade: np.ndarray, weight: np.ndarray, budget: Budget, *, lexicographic: bool = False
) -> np.ndarray:
    """Return the reduced Groebner basis in which the heavier side leads, as vectors that are positive there.

    The vectors must be homogeneous in `grade`. Where that is 0, `weight` must be positive, or 0 throughout
    for the lexicographic order.
    """
    work = _new_work(vectors, [grade, weight, weight if weight.any() else weight + 1])
    work.counts[completion.LEXICOGRAPHIC] = lexicographic
    work = _finished(work, budget)
    alive = int((work.store.elements[: work.counts[completion.ELEMENTS], SUPPORT] != RETIRED).sum())
    require_memory(2 * 8 * alive * len(grade), alive)
    basis, work.counts[completion.SOURCE] = np.zeros((alive, len(grade)), dtype=np.int64), 0
    while _burst(completion.unload, budget, work, basis) != completion.DONE:
        pass
    return basis


def reduced_basis(vectors: np.ndarray, grade: np.ndarray, order: str, budget: Budget) -> np.ndarray:
    """Return the reduced Groebner basis for "grevlex", "grlex" or "lex", with the first variable largest."""
    weight = np.full(len(grade), int(order != "lex"))
    basis = completed(vectors, grade, weight, budget, lexicographic=order != "grevlex")
    return basis[np.lexsort([*-basis.clip(min=0).T[::-1], total_degrees(basis)])]


def minimal_generators(vectors: np.ndarray, grade: np.ndarray, budget: Budget) -> np.ndarray:
    """Keep the vectors that those of lower positive `grade`, and those kept before them, do not generate."""
    if len(vectors) < 2:
        return vectors
    work = _new_work(vectors, [grade, 0 * grade, 0 * grade])
    if (vectors.clip(min=0) @ grade.astype(float)).max() > MAX_WEIGHT:
        raise too_high()
    work.counts[completion.CEILING] = (work.given.clip(min=0) @ work.weights[completion.GRADE]).max()
    return vectors[_finished(work, budget).needed]


def _burst(kernel: Callable[..., int], budget: Budget, *arguments: object) -> int:
    status = kernels.run(kernel, budget, *arguments, kernels.run.steps)
    budget.check()
    if status == completion.TOO_HIGH:
        raise too_high()
    return status


def _finished(work: Work, budget: Budget) -> Work:
    with counter("Reductions") as advance:
        while (status := _burst(completion.complete, budget, work)) != completion.DONE:
            if status == completion.FULL:
                work = _enlarged(work)
            else:
                advance(kernels.run.steps)
    return work


def _new_work(vectors: np.ndarray, weights: list[np.ndarray]) -> Work:
    variables, elements = vectors.shape[1], 2 * len(vectors) + 256

    def zeros(*shape: int, dtype: type = np.int64) -> np.ndarray:
        return np.zeros(shape, dtype=dtype)

    work = Work(
        machine_integers(np.array(weights), MAX_WEIGHT),
        machine_integers(vectors),
        zeros(len(vectors), dtype=bool),
        Store(
            terms=zeros(12 * elements + variables),
            elements=zeros(elements, 7),
            trie=zeros(elements // 2 + variables, variables + 1, dtype=np.int32),
            scratch=zeros(3, variables + 1),
        ),
        pairs.Levels(
            zeros(4 * variables + 64, elements // BLOCK + 1), zeros(variables, 16, 2), zeros(variables + 1)
        ),
        pairs.Queue(
            zeros(8 * elements, 3, dtype=np.int32), zeros(2 * elements, 3), zeros(pairs.SLOTS, 3), zeros(3)
        ),
        counts=zeros(completion.CEILING + 1),
        words=zeros(4, variables),
        marks=zeros(2, variables),
    )
    work.bitsets.used[-1], work.counts[completion.CEILING] = pairs.FIXED_SETS, 4 * MAX_WEIGHT
    return work


def _enlarged(work: Work) -> Work:
    """Return the same state, with room in whichever arrays were short of it."""
    arrays = {name: getattr(getattr(work, part), name) for part, name, _ in _GROWING}
    shapes = {name: list(array.shape) for name, array in arrays.items()}
    for (_, name, axis), shortage in zip(_GROWING, completion.shortages(work), strict=True):
        if shortage > 0:
            shapes[name][axis] = 2 * (shapes[name][axis] + int(shortage))
    shapes["sets"][1] = shapes["elements"][0] // BLOCK + 1
    size = work.given.nbytes + sum(np.prod(shapes[name]) * array.itemsize for name, array in arrays.items())
    require_memory(size, int(work.counts[completion.ELEMENTS]))
    for part, name, _ in _GROWING:
        if tuple(shapes[name]) != (old := arrays[name]).shape:
            grown = np.zeros(shapes[name], dtype=old.dtype)
            grown[tuple(map(slice, old.shape))] = old
            work = work._replace(**{part: getattr(work, part)._replace(**{name: grown})})
    return work
