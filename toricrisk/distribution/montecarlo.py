"""Simulation in seeded batches, whose result depends on the seed and never on the number of workers.

A model supplies ``draw(generator, size)``. For an executor it must pickle, so it is a module-level
function, a `functools.partial` of one, or a method of a model.
"""

import math
import numbers
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from toricrisk.arithmetic import Number, between, integer
from toricrisk.distribution.estimate import Estimate
from toricrisk.errors import InputError, LimitError, ToricRiskError, shown, warn
from toricrisk.progress import counter

T = TypeVar("T")
Seed: TypeAlias = Any
"""None, a whole number, or NumPy's SeedSequence, Generator, BitGenerator or RandomState."""
Draw: TypeAlias = Callable[[np.random.Generator, int], T]

BATCH_SIZE = 10_000
MAX_SAMPLES = 10**12
MAX_KEPT_BYTES = 2**31
FEWEST_EFFECTIVE = 100
"""A run stops early only on this many effective samples, since fewer misjudge their own error."""

UNSEEN_HITS = 1.5
"""A route that was due three hits gets none once in 20 runs, so two standard errors must span three."""

_BATCH_NUMBERS = 2**21
_MOST_IN_FLIGHT = 256


def seed_sequence(rng: Seed) -> np.random.SeedSequence:
    """Return the root seed of a run. A generator is advanced, so that its next run differs."""
    if isinstance(rng, np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.BitGenerator):
        rng = np.random.Generator(rng)
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(int.from_bytes(rng.bytes(16), "little"))
    if rng is None:
        return np.random.SeedSequence()
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return np.random.SeedSequence(int(rng))
    raise InputError(f"rng is {shown(rng)}; give a whole number from 0 up, a numpy.random.Generator or None.")


def _child(root: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    # SeedSequence.spawn would change the root, and the same seed must give the same run again.
    return np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, index), pool_size=root.pool_size)


def streams(rng: Seed, count: int) -> list[np.random.SeedSequence]:
    """Split `rng` into independent seeds, such as one for a pilot run and one for the main run."""
    root = seed_sequence(rng)
    return [_child(root, index) for index in range(count)]


def sample_count(samples: Number, fewest: int = 2) -> int:
    """Check a user's `samples`; a standard error needs two."""
    count = integer(samples, "samples", fewest)
    if count > MAX_SAMPLES:
        raise LimitError(f"samples is {shown(samples)}; the limit is {MAX_SAMPLES:,}.")
    return count


def batch_size_for(width: int, most: int = BATCH_SIZE) -> int:
    """Return a batch size that keeps an array of `width` floats a sample within 16 MB."""
    return max(1, min(most, _BATCH_NUMBERS // max(width, 1)))


def _run_batch(draw: Draw[T], root: np.random.SeedSequence, index: int, size: int) -> T:
    return draw(np.random.default_rng(_child(root, index)), size)


def batches(
    draw: Draw[T],
    samples: int,
    *,
    rng: Seed = None,
    executor: Executor | None = None,
    batch_size: int = BATCH_SIZE,
    label: str = "Simulating",
) -> Generator[T, None, None]:
    """Yield ``draw(generator, size)`` for each batch, in order. Closing it cancels the batches in flight."""
    if executor is not None and not isinstance(executor, Executor):
        hint = " Pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise InputError(f"executor is {shown(executor)}, not a concurrent.futures.Executor.{hint}")
    job = partial(_run_batch, draw, seed_sequence(rng))
    work = enumerate(min(batch_size, samples - start) for start in range(0, samples, batch_size))
    results = (job(*batch) for batch in work) if executor is None else _in_order(executor, job, work)
    with counter(label, samples) as advance, closing(results):
        for index, result in enumerate(results):
            advance(min(batch_size, samples - index * batch_size))
            yield result


def _workers(executor: Executor) -> int:
    """Executors have no public size, so look where the standard library and Dask keep it."""
    client = getattr(executor, "_client", None)
    if hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _in_order(
    executor: Executor, job: Callable[[int, int], T], work: Iterator[tuple[int, int]]
) -> Generator[T, None, None]:
    window = min(2 * _workers(executor) + 2, _MOST_IN_FLIGHT)
    pending: deque[Future[T]] = deque()
    try:
        for batch in work:
            pending.append(executor.submit(job, *batch))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenExecutor as error:
        raise ToricRiskError(
            f"The executor broke down ({error}). Run again on a new one, with the same seed."
        ) from error
    except GeneratorExit:
        if hasattr(executor, "_client"):  # Dask logs a traceback for a future that is cancelled as it ends
            wait(pending)
        raise
    finally:
        for future in pending:
            future.cancel()


def collect(draw: Draw[np.ndarray], samples: int, **options: Any) -> np.ndarray:
    """Return every sample, along the first axis. `options` are those of `batches`."""
    kept, start = np.empty(0), 0
    with closing(batches(draw, samples, **options)) as results:
        for batch in results:
            if start == 0:
                size = batch.nbytes // len(batch) * samples
                if size > MAX_KEPT_BYTES:
                    raise LimitError(
                        f"Keeping {samples:,} samples takes {size / 2**30:,.1f} GiB; the limit is "
                        f"{MAX_KEPT_BYTES // 2**30} GiB. Ask for fewer, or for a law, which keeps no paths."
                    )
                kept = np.empty((samples, *batch.shape[1:]), dtype=batch.dtype)
            kept[start : start + len(batch)] = batch
            start += len(batch)
    return kept


@dataclass(frozen=True, eq=False)
class Moments:
    """Running means and covariances of a few columns; ``a + b`` merges two runs without cancellation.

    Each column is held relative to its largest magnitude, so that weights of 1e-200 keep their variance.

    Attributes
    ----------
    count : int
        The number of samples.
    hits, largest : numpy.ndarray
        For each column, how many samples are not 0, and the largest magnitude.
    """

    count: int
    hits: np.ndarray
    largest: np.ndarray
    _means: np.ndarray
    _products: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, *, crossed: bool = True) -> "Moments":
        """Summarise an array of shape (samples,) or (samples, columns). Only `ratio` needs them `crossed`."""
        columns = np.ascontiguousarray(np.asarray(values, dtype=float).reshape(len(values), -1).T)
        largest = np.abs(columns).max(axis=1)
        if not np.isfinite(largest).all():
            raise ToricRiskError("A simulated value is not finite. The inputs are too extreme for float64.")
        scaled = columns / np.where(largest > 0, largest, 1)[:, None]
        means = scaled.mean(axis=1)
        scaled -= means[:, None]
        # BLAS would sum in an order that depends on the worker's threads.
        products = np.einsum("in,jn->ij" if crossed else "in,in->i", scaled, scaled)
        return cls(len(values), np.count_nonzero(columns, axis=1), largest, means, products)

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by the pairwise update of Chan, Golub and LeVeque."""
        count, largest = self.count + other.count, np.maximum(self.largest, other.largest)
        mine, theirs = (part.largest / np.where(largest > 0, largest, 1) for part in (self, other))
        gap = other._means * theirs - self._means * mine
        times: Any = np.outer if self._products.ndim == 2 else np.multiply
        products = (
            self._products * times(mine, mine)
            + other._products * times(theirs, theirs)
            + times(gap, gap) * (self.count * other.count / count)
        )
        means = self._means * mine + gap * (other.count / count)
        return Moments(count, self.hits + other.hits, largest, means, products)

    def _squares(self, column: int) -> float:
        return float(self._products[(column,) * self._products.ndim])

    def _error(self, sum_of_squares: float) -> float:
        if self.count < 2:
            return math.inf
        return math.sqrt(max(sum_of_squares, 0) / (self.count - 1) / self.count)

    def mean(self, column: int = 0) -> Estimate:
        """Return the mean of a column. With no `hits` it is 0 with no error, which callers must refuse."""
        scale = float(self.largest[column])
        return Estimate(scale * float(self._means[column]), scale * self._error(self._squares(column)))

    def ratio(self, top: int, bottom: int) -> Estimate:
        """Return the ratio of two columns' means, with its error by the delta method."""
        ratio, products = float(self._means[top]) / float(self._means[bottom]), self._products
        residual = (
            products[top, top] - 2 * ratio * products[top, bottom] + ratio**2 * products[bottom, bottom]
        )
        scale = float(self.largest[top] / self.largest[bottom])
        return Estimate(scale * ratio, scale * self._error(residual) / abs(float(self._means[bottom])))

    def effective_samples(self, column: int = 0) -> float:
        """Return Kish's (sum y)^2 / sum y^2: the hits of an indicator, and near 1 if weights collapse."""
        square = self.count * self._means[column] ** 2
        return float(self.count * square / (square + self._squares(column))) if square else 0.0


def _summarise(draw: Draw[np.ndarray], generator: np.random.Generator, size: int) -> Moments:
    return Moments.of(draw(generator, size))


def moments(
    draw: Draw[np.ndarray],
    samples: int,
    *,
    relative_error: Number = None,
    figure: Callable[[Moments], Estimate] = Moments.mean,
    **options: Any,
) -> Moments:
    """Return the moments of the columns that `draw` gives. `options` are those of `batches`.

    With `relative_error`, the run stops after the first batch at which `figure` has a standard error within
    that share of its value and column 0 has `FEWEST_EFFECTIVE` effective samples. `samples` is then the most
    to draw, and a run that uses them up first warns.
    """
    target = None
    if relative_error is not None:
        target = float(between(relative_error, "relative_error", 0, 1, ends="()"))
    total = None
    with closing(batches(partial(_summarise, draw), samples, **options)) as results:
        for batch in results:
            total = batch if total is None else total + batch
            if target is not None and total.effective_samples() >= FEWEST_EFFECTIVE:
                estimate = figure(total)
                if estimate.standard_error <= target * abs(estimate.value):
                    return total
    assert total is not None
    if target is not None and total.hits[0]:
        warn(f"{samples:,} samples did not establish a relative error of {target:g}. Raise samples.")
    return total
