"""The float64 loss law of many independent defaults, compiled, over the band where it does not underflow.

Obligors with one loss are counted first, and that count is then convolved in with the loss as its stride.
"""

from functools import partial

import numpy as np

from toricrisk.arithmetic.compiled import compiled

# Laws are stored times this, so that the products of two tails are seldom subnormal.
_SCALE = 2.0**500
_SMALLEST = 1e-318 * _SCALE
_TAPS = 8
_TILE = 1024

_compiled = partial(compiled, fastmath={"contract"}, error_model="numpy")


@_compiled
def _trimmed(law: np.ndarray, low: int, high: int, floor: float) -> tuple[int, int]:
    while high - low > 1 and law[low] < floor:
        low += 1
    while high - low > 1 and law[high - 1] < floor:
        high -= 1
    return low, high


@_compiled
def _binomial(out: np.ndarray, n: int, p: float, q: float, floor: float) -> tuple[int, int]:
    """Write a binomial law outward from its mode, and return the band."""
    mode = min(n, int((n + 1) * p))
    out[mode] = total = _SCALE
    low = high = mode
    while high < n and out[high] >= floor:
        out[high + 1] = out[high] * ((n - high) * p / ((high + 1) * q))
        high += 1
        total += out[high]
    while low > 0 and out[low] >= floor:
        out[low - 1] = out[low] * (low * q / ((n - low + 1) * p))
        low -= 1
        total += out[low]
    out[low : high + 1] *= _SCALE / total
    return low, high + 1


@_compiled
def _convolve(out: np.ndarray, law: np.ndarray, taps: np.ndarray, stride: int, padded: np.ndarray) -> int:
    """Write `law` convolved with `taps`, which lie `stride` apart, and return its length."""
    length, margin = len(law) + (len(taps) - 1) * stride, (_TAPS - 1) * stride
    out[:length] = 0
    grouped = len(taps) - len(taps) % _TAPS if margin < len(law) else 0
    if grouped:
        padded[:margin] = 0
        target = padded[margin:]
        for i in range(len(law)):
            target[i] = law[i]
        padded[margin + len(law) : 2 * margin + len(law)] = 0
    # A tile of the result stays in the cache, and eight taps share each store to it.
    for tile in range(0, length if grouped else 0, _TILE):
        for k in range(0, grouped, _TAPS):
            start, stop = max(tile, k * stride), min(tile + _TILE, k * stride + len(law) + margin)
            if start >= stop:
                continue
            at, target = start - k * stride + margin, out[start:stop]
            a0, a1, a2, a3 = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            a4, a5, a6, a7 = taps[k + 4], taps[k + 5], taps[k + 6], taps[k + 7]
            x0, x1, x2 = padded[at:], padded[at - stride :], padded[at - 2 * stride :]
            x3, x4, x5 = padded[at - 3 * stride :], padded[at - 4 * stride :], padded[at - 5 * stride :]
            x6, x7 = padded[at - 6 * stride :], padded[at - 7 * stride :]
            for i in range(stop - start):
                near = target[i] + a0 * x0[i] + a1 * x1[i] + a2 * x2[i] + a3 * x3[i]
                target[i] = near + a4 * x4[i] + a5 * x5[i] + a6 * x6[i] + a7 * x7[i]
    for k in range(grouped, len(taps)):
        target, tap = out[k * stride :], taps[k]
        for i in range(len(law)):
            target[i] += tap * law[i]
    for i in range(length):
        out[i] *= 1 / _SCALE
    return length


@_compiled
def _add_obligor(out: np.ndarray, count: np.ndarray, p: float, q: float) -> int:
    out[0], out[len(count)] = q * count[0], p * count[-1]
    target, above = out[1:], count[1:]
    for i in range(len(above)):
        target[i] = q * above[i] + p * count[i]
    return len(count) + 1


@_compiled
def _add_spread(
    out: np.ndarray, law: np.ndarray, lowest: int, chances: np.ndarray, p: float, q: float, padded: np.ndarray
) -> int:
    size, target = len(law), out[lowest:]
    out[:lowest] = 0
    if len(chances) == 2:
        low, high, above = p * chances[0], p * chances[1], law[1:]
        target[0], target[size], inner = low * law[0], high * law[-1], target[1:]
        for i in range(size - 1):
            inner[i] = low * above[i] + high * law[i]
    else:
        _convolve(target, law, chances * (p * _SCALE), 1, padded)
    for i in range(size):
        out[i] += q * law[i]
    return size + lowest + len(chances) - 1


@_compiled
def _folded(law: np.ndarray, length: int, room: int, rest: np.ndarray) -> int:
    """Move what lies from `room` on into `rest`, its mass and its excess, and return the length left."""
    for i in range(max(room, 0), length):
        rest[0] += law[i]
        rest[1] += law[i] * (i - room)
        law[i] = 0
    return max(min(length, room), 1)


@_compiled
def add_laws(
    total: np.ndarray,
    points: int,
    sizes: np.ndarray,
    losses: np.ndarray,
    lowest: np.ndarray,
    starts: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    interrupted: np.ndarray,
) -> None:
    """Add each node's law, times its weight, to `total`. The classes are sorted by loss, and a `Spread` follows.

    The last two entries of `total` get the mass and the excess beyond the others.
    """
    law, next_law, padded = np.empty(points), np.empty(points), np.empty(3 * points)
    cut, rest = len(total) - 2, np.zeros(2)
    obligors = sizes.sum() + 1
    count, next_count, binomial = np.empty(obligors), np.empty(obligors), np.empty(obligors)
    for node in range(len(weights)):
        if weights[node] == 0:
            continue
        floor = _SMALLEST / min(weights[node], 1.0)
        # law[low:high] holds the losses from `least` on, and count[first:last] the counts from `fewest` on.
        law[0], low, high, least, rest[:] = _SCALE, 0, 1, 0, 0
        count[0], first, last, fewest = _SCALE, 0, 1, 0
        for j in range(len(sizes)):
            if interrupted[0]:
                return
            rest[1] += rest[0] * p[node, j] * sizes[j] * losses[j]
            if sizes[j] == 1:
                length = _add_obligor(next_count, count[first:last], p[node, j], q[node, j])
            else:
                start, stop = _binomial(binomial, sizes[j], p[node, j], q[node, j], floor)
                length = _convolve(next_count, count[first:last], binomial[start:stop], 1, padded)
                fewest += start
            count, next_count = next_count, count
            first, last = _trimmed(count, 0, length, floor)
            fewest += first
            if j + 1 == len(sizes) or losses[j + 1] != losses[j]:
                length = _convolve(next_law, law[low:high], count[first:last], losses[j], padded)
                law, next_law = next_law, law
                least += fewest * losses[j]
                low, high = _trimmed(law, 0, _folded(law, length, cut - least, rest), floor)
                least = min(least + low, cut - 1)
                count[0], first, last, fewest = _SCALE, 0, 1, 0
        for i in range(len(lowest)):
            if interrupted[0]:
                return
            own, j = chances[starts[i] : starts[i + 1]], len(sizes) + i
            for k in range(len(own)):
                rest[1] += rest[0] * p[node, j] * own[k] * (lowest[i] + k)
            length = _add_spread(next_law, law[low:high], lowest[i], own, p[node, j], q[node, j], padded)
            law, next_law = next_law, law
            low, high = _trimmed(law, 0, _folded(law, length, cut - least, rest), floor)
            least += low
        target, source, weight = total[least:], law[low:high], weights[node]
        for i in range(high - low):
            target[i] += source[i] * weight * (1 / _SCALE)
        total[cut:] += rest * weight * (1 / _SCALE)
