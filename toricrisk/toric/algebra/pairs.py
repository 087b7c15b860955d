"""Which S-pairs matter, and the queue that holds them. Plain Python that numba can also compile."""

import math
from typing import NamedTuple

import numpy as np

from toricrisk.toric.algebra.monomials import (
    BLOCK,
    EXPONENT,
    LEAD,
    LEAD_END,
    RETIRED,
    SHIFT,
    SUPPORT,
    Store,
    exchange,
)

EMPTY, ALIVE, WAITING, KEPT, MULTIPLES, FIXED_SETS = range(6)
SLOTS = 509
ROWS, SPARE, LISTS = range(3)


class Levels(NamedTuple):
    """Sets of elements as bits: for each exponent that a lead has of a variable, the leads with as much."""

    sets: np.ndarray  # rows EMPTY to MULTIPLES, then those of the levels
    levels: np.ndarray  # [variable, i]: (exponent, row of `sets`), by increasing exponent
    used: np.ndarray  # the levels of each variable, and last the rows of `sets`


class Queue(NamedTuple):
    """Pairs in order of a key of two numbers. Most keys repeat, so the heap holds lists, not pairs."""

    pairs: np.ndarray  # rows of (element or -1, element or generator, next row)
    heap: np.ndarray  # rows of (the key's two numbers, the list's first row)
    recent: np.ndarray  # copies of some of the heap's rows, by a hash of the key
    used: np.ndarray  # indexed by ROWS, SPARE and LISTS


def level_place(index: Levels, variable: int, exponent: int) -> int:
    low, high = 0, index.used[variable]
    while low < high:
        middle = (low + high) >> 1
        if index.levels[variable, middle, 0] < exponent:
            low = middle + 1
        else:
            high = middle
    return low


def at_least(index: Levels, variable: int, exponent: int) -> int:
    """Return the row of the set of elements whose lead has that much of the variable."""
    place = level_place(index, variable, exponent)
    return index.levels[variable, place, 1] if place < index.used[variable] else EMPTY


def lowest_bit(bits: int) -> int:
    return math.frexp(float(bits & -bits))[1] - 1


def find_multiples(index: Levels, word: np.ndarray, held: np.ndarray, blocks: int) -> None:
    """Leave in the set MULTIPLES the elements whose lead over the monomial `held` is a multiple of the word."""
    multiples = index.sets[MULTIPLES]
    for at in range(len(word)):
        variable = word[at] >> SHIFT
        over = index.sets[at_least(index, variable, held[variable] + (word[at] & EXPONENT))]
        if at == 0:
            for block in range(blocks):
                multiples[block] = over[block]
        else:
            for block in range(blocks):
                multiples[block] &= over[block]


def minimal_partners(store: Store, index: Levels, k: int, excess: np.ndarray) -> None:
    """Leave in the set KEPT the living elements i < k whose (lead_i - lead_k)^+ no other's divides."""
    terms, elements, held, sets = store.terms, store.elements, store.scratch[0], index.sets
    waiting, kept, multiples = sets[WAITING], sets[KEPT], sets[MULTIPLES]
    lead, blocks = terms[elements[k, LEAD] : elements[k, LEAD_END]], k // BLOCK + 1
    for term in lead:
        held[term >> SHIFT] = term & EXPONENT

    # Most minimal quotients are single variables, and these are found for all elements at once.
    once, twice = kept, multiples
    for block in range(blocks):
        waiting[block] = sets[ALIVE, block]
        once[block], twice[block] = 0, ~waiting[block]
    for variable in range(len(index.levels)):
        over = sets[at_least(index, variable, held[variable] + 1)]
        far_over = sets[at_least(index, variable, held[variable] + 2)]
        for block in range(blocks):
            twice[block] |= (once[block] & over[block]) | far_over[block]
            once[block] |= over[block]
    for block in range(blocks):
        kept[block] = 0
    for variable in range(len(index.levels)):
        over = sets[at_least(index, variable, held[variable] + 1)]
        for block in range(blocks):
            single = over[block] & ~twice[block]
            if single:
                kept[block] |= single & -single
                for other in range(blocks):
                    waiting[other] &= ~over[other]
                break

    for block in range(blocks):
        while waiting[block]:
            bit = lowest_bit(waiting[block])
            i = block * BLOCK + bit
            size = exchange(terms[elements[i, LEAD] : elements[i, LEAD_END]], lead, lead[:0], 1, excess)
            find_multiples(index, excess[:size], held, blocks)
            for other in range(block + 1):
                kept[other] &= ~multiples[other]
            for other in range(block, blocks):
                waiting[other] &= ~multiples[other]
            kept[block] |= 1 << bit
    for term in lead:
        held[term >> SHIFT] = 0


def index_levels(store: Store, index: Levels, k: int) -> None:
    """Retire the elements whose lead the new one's divides, and enter it in the sets."""
    sets, levels, used, elements = index.sets, index.levels, index.used, store.elements
    lead, blocks, bit = (
        store.terms[elements[k, LEAD] : elements[k, LEAD_END]],
        k // BLOCK + 1,
        1 << int(k % BLOCK),
    )
    find_multiples(index, lead, store.scratch[0], blocks)
    for block in range(blocks):
        retired = sets[MULTIPLES, block] & sets[ALIVE, block]
        sets[ALIVE, block] ^= retired
        while retired:
            elements[block * BLOCK + lowest_bit(retired), SUPPORT] = RETIRED
            retired &= retired - 1
    sets[ALIVE, blocks - 1] |= bit
    for term in lead:
        variable, exponent = term >> SHIFT, term & EXPONENT
        place = level_place(index, variable, exponent)
        if place == used[variable] or levels[variable, place, 0] != exponent:
            higher = sets[at_least(index, variable, exponent)]
            for block in range(blocks):
                sets[used[-1], block] = higher[block]
            for at in range(used[variable], place, -1):
                levels[variable, at, 0] = levels[variable, at - 1, 0]
                levels[variable, at, 1] = levels[variable, at - 1, 1]
            levels[variable, place, 0], levels[variable, place, 1] = exponent, used[-1]
            used[variable] += 1
            used[-1] += 1
        for at in range(place + 1):
            sets[levels[variable, at, 1], blocks - 1] |= bit


def slot_of(major: int, minor: int) -> int:
    return (major % SLOTS * 37 + minor % SLOTS) % SLOTS


def precedes(heap: np.ndarray, place: int, major: int, minor: int) -> bool:
    return heap[place, 0] < major or (heap[place, 0] == major and heap[place, 1] < minor)


def move_list(heap: np.ndarray, source: int, target: int) -> None:
    for column in range(3):
        heap[target, column] = heap[source, column]


def enqueue(queue: Queue, first: int, second: int, major: int, minor: int) -> None:
    pairs, heap, recent, used = queue
    row, slot = used[SPARE], slot_of(major, minor)
    if row:
        used[SPARE] = pairs[row, 2]
    else:
        used[ROWS] += 1
        row = used[ROWS]
    pairs[row, 0], pairs[row, 1], pairs[row, 2] = first, second, 0
    head = recent[slot, 2]
    if head and recent[slot, 0] == major and recent[slot, 1] == minor:
        pairs[row, 2], pairs[head, 2] = pairs[head, 2], row
        return
    recent[slot, 0], recent[slot, 1], recent[slot, 2] = major, minor, row
    place = used[LISTS]
    used[LISTS] += 1
    while place and not precedes(heap, (place - 1) >> 1, major, minor):
        move_list(heap, (place - 1) >> 1, place)
        place = (place - 1) >> 1
    heap[place, 0], heap[place, 1], heap[place, 2] = major, minor, row


def dequeue(queue: Queue) -> tuple[int, int]:
    """Remove and return a pair with the least key."""
    pairs, heap, recent, used = queue
    head = heap[0, 2]
    row = pairs[head, 2]
    if row:
        pairs[head, 2] = pairs[row, 2]
    else:
        row, slot = head, slot_of(heap[0, 0], heap[0, 1])
        if recent[slot, 2] == head:
            recent[slot, 2] = 0
        used[LISTS] -= 1
        last, place = used[LISTS], 0
        while 2 * place + 1 < last:
            child = 2 * place + 1
            if child + 1 < last and precedes(heap, child + 1, heap[child, 0], heap[child, 1]):
                child += 1
            if not precedes(heap, child, heap[last, 0], heap[last, 1]):
                break
            move_list(heap, child, place)
            place = child
        move_list(heap, last, place)
    pairs[row, 2], used[SPARE] = used[SPARE], row
    return pairs[row, 0], pairs[row, 1]


HELPERS = (
    level_place,
    at_least,
    lowest_bit,
    find_multiples,
    minimal_partners,
    index_levels,
    slot_of,
    precedes,
    move_list,
    enqueue,
    dequeue,
)
