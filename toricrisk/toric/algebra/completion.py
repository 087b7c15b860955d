"""Buchberger's algorithm for a lattice ideal, in plain Python that numba can also compile.

It allocates nothing, and can pause after any step. The generators must generate the whole ideal, and be
homogeneous in the grade. Variables of grade 0 are allowed, but the shortcuts do not apply to them.
"""

from typing import NamedTuple

import numpy as np

from toricrisk.toric.algebra.monomials import (
    BLOCK,
    EXPONENT,
    GRADED_TAIL,
    LEAD,
    LEAD_END,
    MAX_EXPONENT,
    RETIRED,
    SHIFT,
    SUPPORT,
    TAIL,
    TAIL_END,
    Store,
    copy,
    exchange,
    index_lead,
    reduced,
    weighed,
)
from toricrisk.toric.algebra.pairs import (
    KEPT,
    LISTS,
    ROWS,
    Levels,
    Queue,
    dequeue,
    enqueue,
    index_levels,
    lowest_bit,
    minimal_partners,
)

DONE, PAUSED, FULL, TOO_HIGH = range(4)
MAX_WEIGHT = 2**60
GRADE, WEIGHT, URGENCY = range(3)
# What is known of the two sides in hand. They have shared a graded variable, or another; or one is too high.
SETTLED, COMMON, OVERFLOW = 1, 2, 4
LEFT, RIGHT, MOVING, SOURCE, ELEMENTS, TERMS, NODES, QUEUED, TIDIED, STAMP, LEXICOGRAPHIC, CEILING = range(12)


class Work(NamedTuple):
    """The whole state of a completion.

    The heavier monomial leads, and ties go by reverse lexicographic order unless LEXICOGRAPHIC is set.
    Pairs are taken by grade, then by urgency, then before generators, and none above the CEILING.
    """

    weights: np.ndarray  # rows GRADE, WEIGHT and URGENCY, by variable
    given: np.ndarray  # the generators' vectors
    needed: np.ndarray  # whether each generator added an element
    store: Store
    bitsets: Levels
    queue: Queue
    counts: np.ndarray  # LEFT and RIGHT are the lengths of the sides, and MOVING has a bit for each
    words: np.ndarray  # the two sides in hand, and two more
    marks: np.ndarray  # when each side last held each variable


def mark(word: np.ndarray, side: int, marks: np.ndarray, weights: np.ndarray, stamp: int) -> int:
    """Mark a side's variables, and say which kinds the other side has held.

    Sides that share a graded one differ by a multiple of a binomial of lower grade, where all is complete.
    """
    news = 0
    for term in word:
        variable = term >> SHIFT
        marks[side, variable] = stamp
        if marks[1 - side, variable] == stamp:
            news |= SETTLED if weights[GRADE, variable] else COMMON
        if term & EXPONENT > MAX_EXPONENT:
            news |= OVERFLOW
    return news


def too_heavy(word: np.ndarray, weights: np.ndarray) -> bool:
    """Say in floating point whether a word's weights, or those of its pairs, could overflow."""
    total = 0.0
    for term in word:
        for row in range(3):
            total += abs(float(weights[row, term >> SHIFT])) * float(term & EXPONENT)
    return total > MAX_WEIGHT


def load_generator(work: Work, generator: int) -> None:
    counts, vector = work.counts, work.given[generator]
    counts[LEFT] = counts[RIGHT] = 0
    for variable in range(len(vector)):
        if vector[variable]:
            side = LEFT if vector[variable] > 0 else RIGHT
            work.words[side, counts[side]] = variable << SHIFT | abs(vector[variable])
            counts[side] += 1


def cancel(words: np.ndarray, counts: np.ndarray) -> None:
    """Divide the sides by their common factor, as a lattice ideal allows."""
    left, right = words[LEFT, : counts[LEFT]], words[RIGHT, : counts[RIGHT]]
    size = exchange(left, right, left[:0], 1, words[2])
    counts[RIGHT] = copy(words[3, : exchange(right, left, left[:0], 1, words[3])], words[RIGHT])
    counts[LEFT] = copy(words[2, :size], words[LEFT])


def enqueue_pairs(work: Work, k: int) -> None:
    """Queue a new element's pairs, except those with disjoint leads or with tails that share a grade."""
    weights, store, counts, marks, excess = work.weights, work.store, work.counts, work.marks, work.words[2]
    terms, elements, kept = store.terms, store.elements, work.bitsets.sets[KEPT]
    lead = terms[elements[k, LEAD] : elements[k, LEAD_END]]
    grade, urgency = weighed(lead, weights[GRADE]), weighed(lead, weights[URGENCY])
    support = graded_tail = 0
    for term in lead:
        support |= 1 << int((term >> SHIFT) % BLOCK)
    for term in terms[elements[k, TAIL] : elements[k, TAIL_END]]:
        if term >> SHIFT < BLOCK and weights[GRADE, term >> SHIFT]:
            graded_tail |= 1 << int(term >> SHIFT)
    elements[k, GRADED_TAIL] = graded_tail
    if grade >= counts[CEILING]:
        return
    minimal_partners(store, work.bitsets, k, excess)
    counts[STAMP] += 1
    stamp = counts[STAMP]
    for term in lead:
        marks[LEFT, term >> SHIFT] = stamp
    for term in terms[elements[k, TAIL] : elements[k, TAIL_END]]:
        if weights[GRADE, term >> SHIFT]:
            marks[RIGHT, term >> SHIFT] = stamp
    for block in range(k // BLOCK + 1):
        while kept[block]:
            i = block * BLOCK + lowest_bit(kept[block])
            kept[block] &= kept[block] - 1
            if not elements[i, SUPPORT] & support or elements[i, GRADED_TAIL] & graded_tail:
                continue
            other, leads_meet, tails_meet = terms[elements[i, LEAD] : elements[i, LEAD_END]], False, False
            for term in other:
                leads_meet |= marks[LEFT, term >> SHIFT] == stamp
            for at in range(elements[i, TAIL], elements[i, TAIL_END]):
                tails_meet |= marks[RIGHT, terms[at] >> SHIFT] == stamp
            if leads_meet and not tails_meet:
                more = excess[: exchange(other, lead, lead[:0], 1, excess)]
                total = grade + weighed(more, weights[GRADE])
                if total <= counts[CEILING]:
                    enqueue(work.queue, i, k, total, 2 * (urgency + weighed(more, weights[URGENCY])))


def insert(work: Work) -> bool:
    """Add the sides, which are irreducible and share no variable. Return False if they are too high."""
    counts, store = work.counts, work.store
    lead, tail = work.words[LEFT, : counts[LEFT]], work.words[RIGHT, : counts[RIGHT]]
    if too_heavy(lead, work.weights) or too_heavy(tail, work.weights):
        return False
    gap = weighed(lead, work.weights[WEIGHT]) - weighed(tail, work.weights[WEIGHT])
    if len(lead) == 0 or len(tail) == 0:
        gap = len(lead) - len(tail)
    elif gap == 0:
        gap = tail[0] - lead[0] if counts[LEXICOGRAPHIC] else tail[-1] - lead[-1]
    if gap < 0:
        lead, tail = tail, lead
    k, row = counts[ELEMENTS], store.elements[counts[ELEMENTS]]
    row[LEAD] = counts[TERMS]
    row[LEAD_END] = row[TAIL] = row[LEAD] + copy(lead, store.terms[row[LEAD] :])
    row[TAIL_END] = counts[TERMS] = row[TAIL] + copy(tail, store.terms[row[TAIL] :])
    counts[ELEMENTS] += 1
    if counts[SOURCE] >= 0:
        work.needed[counts[SOURCE]] = True
    enqueue_pairs(work, k)
    index_levels(store, work.bitsets, k)
    counts[NODES] = index_lead(store, k, counts[NODES])
    return True


def shortages(work: Work) -> tuple[int, int, int, int, int, int, int]:
    """Return how much one more element could lack of each array: see `groebner._GROWING`."""
    counts, store, index, queue, variables = (
        work.counts,
        work.store,
        work.bitsets,
        work.queue,
        len(work.marks[0]),
    )
    k, levels = counts[ELEMENTS], 0
    for variable in range(variables):
        levels = max(levels, index.used[variable])
    return (
        counts[TERMS] + variables - len(store.terms),
        k + 1 - len(store.elements),
        counts[NODES] + variables + 1 - len(store.trie),
        index.used[-1] + variables - len(index.sets),
        levels + 1 - index.levels.shape[1],
        queue.used[ROWS] + k + 1 - len(queue.pairs),
        queue.used[LISTS] + k - len(queue.heap),
    )


def queue_generators(work: Work) -> bool:
    counts, weights = work.counts, work.weights
    while counts[QUEUED] < len(work.given):
        load_generator(work, counts[QUEUED])
        left, right = work.words[LEFT, : counts[LEFT]], work.words[RIGHT, : counts[RIGHT]]
        if too_heavy(left, weights) or too_heavy(right, weights):
            return False
        urgency = max(weighed(left, weights[URGENCY]), weighed(right, weights[URGENCY]))
        enqueue(work.queue, -1, counts[QUEUED], weighed(left, weights[GRADE]), 2 * urgency + 1)
        counts[QUEUED] += 1
    return True


def complete(work: Work, quota: int) -> int:
    """Take up to `quota` steps of reduction, and return why it stopped."""
    weights, store, counts, words, marks = work.weights, work.store, work.counts, work.words, work.marks
    terms, elements = store.terms, store.elements
    if not queue_generators(work):
        return TOO_HIGH
    if max(shortages(work)) > 0:
        return FULL
    side = LEFT
    for _ in range(quota):
        if counts[MOVING]:
            side = 1 - side if counts[MOVING] >> (1 - side) & 1 else side
            size = reduced(store, words[side, : counts[side]], words[2])
            if size < 0:
                counts[MOVING] ^= 1 << side
                if not counts[MOVING] and counts[LEFT] + counts[RIGHT]:
                    if not insert(work):
                        return TOO_HIGH
                    if max(shortages(work)) > 0:
                        return FULL
                continue
            counts[side] = copy(words[2, :size], words[side])
            news = mark(words[side, :size], side, marks, weights, counts[STAMP])
        elif work.queue.used[LISTS]:
            i, k = dequeue(work.queue)
            counts[SOURCE], counts[MOVING], side = k if i < 0 else -1, 3, RIGHT
            if i < 0:
                load_generator(work, k)
            else:
                first, second = (
                    terms[elements[i, LEAD] : elements[i, LEAD_END]],
                    terms[elements[k, LEAD] : elements[k, LEAD_END]],
                )
                counts[LEFT] = exchange(
                    second, first, terms[elements[i, TAIL] : elements[i, TAIL_END]], 1, words[LEFT]
                )
                counts[RIGHT] = exchange(
                    first, second, terms[elements[k, TAIL] : elements[k, TAIL_END]], 1, words[RIGHT]
                )
            counts[STAMP] += 1
            news = mark(words[LEFT, : counts[LEFT]], LEFT, marks, weights, counts[STAMP])
            news |= mark(words[RIGHT, : counts[RIGHT]], RIGHT, marks, weights, counts[STAMP])
        else:
            return DONE
        if news & SETTLED:
            counts[MOVING] = 0
        elif news & OVERFLOW:
            return TOO_HIGH
        elif news:
            cancel(words, counts)
    return PAUSED


def unload(work: Work, out: np.ndarray, quota: int) -> int:
    """Write the vector of each element that is not retired, with its tail reduced, and return as `complete`.

    `out` starts at zero. SOURCE counts its rows, and starts at zero too.
    """
    store, counts, words = work.store, work.counts, work.words
    for _ in range(quota):
        if counts[TIDIED] == counts[ELEMENTS]:
            return DONE
        row = store.elements[counts[TIDIED]]
        if row[SUPPORT] == RETIRED:
            counts[TIDIED] += 1
            continue
        if not counts[MOVING]:
            counts[MOVING], counts[LEFT] = 1, copy(store.terms[row[TAIL] : row[TAIL_END]], words[LEFT])
        tail = words[LEFT, : counts[LEFT]]
        size = reduced(store, tail, words[2])
        if size >= 0:
            counts[LEFT] = copy(words[2, :size], words[LEFT])
            if mark(words[2, :size], LEFT, work.marks, work.weights, 0) & OVERFLOW:
                return TOO_HIGH
            continue
        if too_heavy(tail, work.weights):
            return TOO_HIGH
        for term in store.terms[row[LEAD] : row[LEAD_END]]:
            out[counts[SOURCE], term >> SHIFT] += term & EXPONENT
        for term in tail:
            out[counts[SOURCE], term >> SHIFT] -= term & EXPONENT
        counts[SOURCE] += 1
        counts[TIDIED] += 1
        counts[MOVING] = 0
    return PAUSED


HELPERS = (mark, too_heavy, load_generator, cancel, enqueue_pairs, insert, shortages, queue_generators)
