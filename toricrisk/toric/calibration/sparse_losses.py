"""The loss law on a bucket tree: each row passes up the law of the loss below it, as a polynomial.

Products are direct sums of positive terms, since an FFT would drown the far tail in rounding.
"""

from dataclasses import dataclass

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic
from toricrisk.errors import LimitError
from toricrisk.portfolio.severities import Severities
from toricrisk.progress import track
from toricrisk.toric.calibration.buckets import BucketTree

MAX_STORED = {True: 150_000_000, False: 10_000_000}
"""The coefficients that may be held at once, in float64 and in balls."""
MAX_WORK = {True: 3e11, False: 3e10}

_NEGLIGIBLE = 1e-308
_SHORT = 48


@dataclass(slots=True)
class _Laws:
    """One law a row, on the losses from `offset` on; a product remembers its `factors` if asked."""

    offset: int
    masses: np.ndarray
    factors: "tuple[_Laws, _Laws] | None" = None

    def trimmed(self, K: Arithmetic) -> "_Laws":
        if K is FLOAT64 and self.masses.shape[1] > _SHORT:
            kept = np.flatnonzero(self.masses.max(axis=0) > _NEGLIGIBLE)
            first, last = (int(kept[0]), int(kept[-1])) if len(kept) else (0, 0)
            self.offset, self.masses = self.offset + first, self.masses[:, first : last + 1]
        return self


def _convolve_rows(K: Arithmetic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.shape[1] < second.shape[1]:
        first, second = second, first
    (rows, long), short = first.shape, second.shape[1]
    result = K.zeros((rows, long + short - 1))
    if short <= (min(rows, _SHORT) if K is FLOAT64 else 2):
        for shift in range(short):
            result[:, shift : shift + long] += first * second[:, shift, None]
    else:
        for row in range(rows):
            result[row] = K.convolve(first[row], second[row])
    return result


def _multiply(K: Arithmetic, laws: list[_Laws], remember: bool) -> _Laws:
    """Multiply by halves, so that a hub with thousands of children costs little more than the last product."""
    if len(laws) == 1:
        return laws[0]
    left, right = (_multiply(K, half, remember) for half in (laws[: len(laws) // 2], laws[len(laws) // 2 :]))
    masses = _convolve_rows(K, left.masses, right.masses)
    return _Laws(left.offset + right.offset, masses, (left, right) if remember else None).trimmed(K)


def _below(K: Arithmetic, tree: BucketTree, bucket: int, laws: dict[int, _Laws], remember: bool) -> _Laws:
    """Return the law of the children's loss for each entry of a bucket."""
    parts = [_Laws(laws[child].offset, laws[child].masses[rows]) for child, rows in tree.children_of(bucket)]
    return _multiply(K, parts, remember) if parts else _Laws(0, K.ones((2 * tree.row_counts[bucket], 1)))


def _upward(
    K: Arithmetic, tree: BucketTree, conditionals: np.ndarray, severities: Severities, keep: bool
) -> dict[int, _Laws]:
    check_size(tree, severities.highest, K is FLOAT64, keep)
    laws: dict[int, _Laws] = {}
    starts, children, first_child = (
        tree.row_starts.tolist(),
        tree.children.tolist(),
        tree.first_child.tolist(),
    )
    for bucket, unit in enumerate(track(severities.highest[tree.firm].tolist(), "Summing over firms")):
        below, chances = (
            _below(K, tree, bucket, laws, False),
            conditionals[starts[bucket] : starts[bucket + 1]],
        )
        length = below.masses.shape[1]
        masses = K.zeros((len(chances), length + unit))
        masses[:, :length] = below.masses[0::2] * chances[:, :1]
        defaulted = below.masses[1::2] * chances[:, 1:]
        if not severities.is_certain:
            defaulted = _convolve_rows(
                K, defaulted, np.tile(severities.of(K, tree.firm[bucket]), (len(chances), 1))
            )
        masses[:, -defaulted.shape[1] :] += defaulted
        laws[bucket] = _Laws(below.offset, masses).trimmed(K)
        for child in () if keep else children[first_child[bucket] : first_child[bucket + 1]]:
            del laws[child]
    return laws


def loss_masses(
    K: Arithmetic, tree: BucketTree, conditionals: np.ndarray, severities: Severities
) -> np.ndarray:
    """Return P(L = k) for k from 0 to the largest loss."""
    laws = _upward(K, tree, conditionals, severities, keep=False)
    whole, masses = _multiply(K, list(laws.values()), False), K.zeros(int(severities.highest.sum()) + 1)
    masses[whole.offset : whole.offset + whole.masses.shape[1]] = whole.masses[0]
    return masses


def _window(K: Arithmetic, payoffs: _Laws, offset: int, length: int) -> np.ndarray:
    """Return the payoffs of `length` losses from `offset` on; those that were trimmed away count as 0."""
    window = K.zeros((len(payoffs.masses), length))
    low, high = max(offset, payoffs.offset), min(offset + length, payoffs.offset + payoffs.masses.shape[1])
    if low < high:
        window[:, low - offset : high - offset] = payoffs.masses[
            :, low - payoffs.offset : high - payoffs.offset
        ]
    return window


def _spread(K: Arithmetic, product: _Laws, payoffs: np.ndarray) -> list[np.ndarray]:
    """Turn the payoff of each loss of a product into that of each loss of every factor."""
    if product.factors is None:
        return [payoffs]
    left, right = product.factors
    length = left.masses.shape[1] + right.masses.shape[1] - 1
    whole = _window(K, _Laws(product.offset, payoffs), left.offset + right.offset, length)
    return [
        result
        for own, other in ((left, right), (right, left))
        for result in _spread(
            K, own, _convolve_rows(K, whole, other.masses[:, ::-1])[:, other.masses.shape[1] - 1 : length]
        )
    ]


def entry_payoffs(
    K: Arithmetic, tree: BucketTree, conditionals: np.ndarray, severities: Severities, payoff: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the upward pass backwards, for E[payoff[L]; entry] and for E[X payoff[L]] of each firm's loss X."""
    laws, roots = _upward(K, tree, conditionals, severities, keep=True), tree.roots.tolist()
    shares = K.zeros(len(tree.firm))
    whole = _multiply(K, [laws[root] for root in roots], True)
    top = _window(K, _Laws(0, payoff[None, :]), whole.offset, whole.masses.shape[1])
    payoffs, result = dict(zip(roots, _spread(K, whole, top), strict=True)), K.zeros((tree.rows, 2))
    for bucket in track(range(len(tree.firm))[::-1], "Sharing among firms"):
        rows = slice(tree.row_starts[bucket], tree.row_starts[bucket + 1])
        below, own = _below(K, tree, bucket, laws, True), _Laws(laws.pop(bucket).offset, payoffs.pop(bucket))
        firm, length = tree.firm[bucket], below.masses.shape[1]
        defaulted, weights = K.number(0), below.masses[1::2] * conditionals[rows, 1:]
        for loss, chance in enumerate(severities.of(K, firm), int(severities.lowest[firm])):
            window = _window(K, own, below.offset + loss, length) * chance
            defaulted, shares[firm] = window + defaulted, shares[firm] + np.sum(window * weights) * loss
        windows = np.stack([_window(K, own, below.offset, length), defaulted], axis=1)
        entries = (windows * conditionals[rows, :, None]).reshape(-1, length)
        result[rows] = (entries * below.masses).sum(axis=1).reshape(-1, 2)
        for (child, child_rows), part in zip(
            tree.children_of(bucket), _spread(K, below, entries), strict=False
        ):
            payoffs[child] = K.zeros(laws[child].masses.shape)
            np.add.at(payoffs[child], child_rows, part)
    return result, shares


def fits(tree: BucketTree, units: np.ndarray, in_float64: bool, keep: bool = False) -> bool:
    """Estimate the memory and the work of a loss law from the size of each subtree, before doing any."""
    own = np.minimum(units[tree.firm], 2**60).astype(float)
    totals, squares, widest, second = own.copy(), own**2, np.zeros(len(own)), np.zeros(len(own))
    lengths = totals + 1
    for level in tree.levels:
        here = np.arange(level.buckets.start, level.buckets.stop)
        # Float64 keeps about 38 standard deviations on each side.
        lengths[here] = 1 + (
            np.minimum(totals[here], 38 * squares[here] ** 0.5) if in_float64 else totals[here]
        )
        here = here[tree.parent[here] >= 0]
        for sums, values in ((totals, totals), (squares, squares), (second, lengths)):
            np.add.at(sums, tree.parent[here], values[here])
        np.maximum.at(widest, tree.parent[here], lengths[here])
    sizes = 2 * tree.row_counts * lengths
    work = np.sum(sizes * (np.minimum(second - widest, lengths) + 20))
    across = lengths[tree.roots]
    work += min(across.sum() - across.max(), 38 * squares[tree.roots].sum() ** 0.5) ** 2
    stored = max(sizes.sum() / 2 if keep else sizes.max(), 10 * own.sum())
    return bool(stored <= MAX_STORED[in_float64] and work <= MAX_WORK[in_float64])


def check_size(tree: BucketTree, units: np.ndarray, in_float64: bool, keep: bool) -> None:
    if not fits(tree, units, in_float64, keep):
        way_out = "Pass a larger unit" if in_float64 else "Pass a larger unit, or use float64"
        raise LimitError(
            f"The loss grid of {int(units.sum()) + 1:,} points is too long for this graph's tables "
            f"(limits: {MAX_STORED[in_float64]:,} coefficients, {MAX_WORK[in_float64]:.0e} products). {way_out}."
        )
