"""The inner loops of Buchberger's algorithm for a graded lattice ideal.

This is plain Python that numba can also compile, and it allocates nothing. A monomial is a *word*: its
variables in increasing order, with repeats. Words sit end to end in one array: binomial k has its lead
from ``starts[2k]`` and its tail from ``starts[2k + 1]``. No exponent is stored, so none can overflow.
"""

import math
from typing import NamedTuple

import numpy as np

DONE, PAUSED, FULL, TOO_HIGH = range(4)
MAX_DEGREE = 4096
BLOCK = 63  # bits of a set in one int64, which keeps the sign out of it
ELEMENTS, NODES, PAIRS, SPARE_PAIR, DEGREE, STAMP, LEVELS, QUEUED, TOP_DEGREE = range(9)


class Work(NamedTuple):
    """The whole state of a completion, so that it can pause and resume."""

    grade: np.ndarray  # of each variable; every binomial is homogeneous in it
    cost: np.ndarray  # of each variable; the cheaper monomial leads
    lexicographic: bool  # how ties are broken; otherwise in reverse lexicographic order
    given: np.ndarray  # the generators' words
    given_starts: np.ndarray
    words: np.ndarray  # the Groebner basis so far
    starts: np.ndarray
    trie: np.ndarray  # [node, variable] on the leads: a node, 0 for nothing, or -1 - element
    above: np.ndarray  # [e, variable]: the set of elements whose lead has an exponent above e
    sets: np.ndarray  # three scratch sets of elements
    pairs: np.ndarray  # rows of (element or -1, element or generator, next row), linked by degree
    first_pair: np.ndarray  # of each degree
    counts: np.ndarray  # indexed by ELEMENTS to TOP_DEGREE
    scratch: np.ndarray  # four words, and the two columns of a stack
    marks: np.ndarray  # by variable: when each side last held it, and a lead's exponents


def exchange(word: np.ndarray, minus: np.ndarray, plus: np.ndarray, out: np.ndarray) -> int:
    """Write (word - minus)^+ + plus, and return its length."""
    size = m = p = 0
    for letter in word:
        while m < len(minus) and minus[m] < letter:
            m += 1
        if m < len(minus) and minus[m] == letter:
            m += 1
            continue
        while p < len(plus) and plus[p] < letter:
            out[size] = plus[p]
            size += 1
            p += 1
        out[size] = letter
        size += 1
    for rest in range(p, len(plus)):
        out[size] = plus[rest]
        size += 1
    return size


def divisor(work: Work, word: np.ndarray) -> int:
    """Return an element whose lead divides the word, or -1."""
    trie, words, starts, nodes, places = work.trie, work.words, work.starts, work.scratch[4], work.scratch[5]
    depth = node = place = 0
    while True:
        if place == len(word):
            if depth == 0:
                return -1
            depth -= 1
            node, place = nodes[depth], places[depth]
            continue
        child = trie[node, word[place]]
        place += 1
        if child > 0:
            nodes[depth], places[depth] = node, place
            node = child
            depth += 1
        elif child < 0:
            element = -1 - child
            at, end = starts[2 * element] + depth + 1, starts[2 * element + 1]
            for later in range(place, len(word)):
                if at < end and words[at] == word[later]:
                    at += 1
            if at == end:
                return element


def reduce_once(work: Work, side: int, size: int) -> int:
    """Reduce the scratch word `side` by one step. Return its new length, or -1 if it is irreducible."""
    word, out, starts = work.scratch[side], work.scratch[2], work.starts
    k = divisor(work, word[:size])
    if k < 0:
        return -1
    middle = starts[2 * k + 1]
    size = exchange(
        word[:size], work.words[starts[2 * k] : middle], work.words[middle : starts[2 * k + 2]], out
    )
    for at in range(size):
        word[at] = out[at]
    return size


def meets_other_side(work: Work, side: int, size: int) -> bool:
    """Mark a word's variables, and say whether the other side has held one of them.

    If so, the two differ by a multiple of a binomial of lower degree, where the basis is complete.
    """
    stamp, met = work.counts[STAMP], False
    for at in range(size):
        letter = work.scratch[side, at]
        work.marks[side, letter] = stamp
        met |= work.marks[1 - side, letter] == stamp
    return met


def leads(work: Work, first: np.ndarray, second: np.ndarray) -> bool:
    """Compare two words that share no variable."""
    gap = 0
    for letter in first:
        gap += work.cost[letter]
    for letter in second:
        gap -= work.cost[letter]
    if gap != 0:
        return gap < 0
    return first[0] < second[0] if work.lexicographic else first[-1] < second[-1]


def enqueue(work: Work, first: int, second: int, degree: int) -> None:
    counts = work.counts
    counts[TOP_DEGREE] = max(counts[TOP_DEGREE], degree)
    if degree >= MAX_DEGREE:
        return
    row = counts[SPARE_PAIR]
    if row:
        counts[SPARE_PAIR] = work.pairs[row, 2]
    else:
        counts[PAIRS] += 1
        row = counts[PAIRS]
    work.pairs[row, 0], work.pairs[row, 1], work.pairs[row, 2] = first, second, work.first_pair[degree]
    work.first_pair[degree] = row


def lowest_bit(bits: int) -> int:
    return math.frexp(float(bits & -bits))[1] - 1


def minimal_partners(work: Work, k: int) -> None:
    """Leave in ``sets[1]`` the elements i < k whose (lead_i - lead_k)^+ is minimal under divisibility."""
    words, starts, above, exponents = work.words, work.starts, work.above, work.marks[2]
    waiting, kept, multiples, excess = work.sets[0], work.sets[1], work.sets[2], work.scratch[3]
    lead, blocks = words[starts[2 * k] : starts[2 * k + 1]], k // BLOCK + 1
    for letter in lead:
        exponents[letter] += 1

    # Most minimal quotients are single variables, and these are found for all elements at once.
    once, twice = kept, multiples
    for block in range(blocks):
        once[block] = twice[block] = 0
        waiting[block] = (1 << BLOCK) - 1
    waiting[blocks - 1] = (1 << (k % BLOCK)) - 1
    for letter in range(len(exponents)):
        over, far_over = above[exponents[letter], letter], above[exponents[letter] + 1, letter]
        for block in range(blocks):
            twice[block] |= (once[block] & over[block]) | far_over[block]
            once[block] |= over[block]
    for block in range(blocks):
        kept[block] = 0
    for letter in range(len(exponents)):
        over = above[exponents[letter], letter]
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
            size = exchange(words[starts[2 * i] : starts[2 * i + 1]], lead, lead[:0], excess)
            repeat = 0
            for at in range(size):
                repeat = repeat + 1 if at and excess[at] == excess[at - 1] else 0
                over = above[exponents[excess[at]] + repeat, excess[at]]
                if at == 0:
                    for other in range(blocks):
                        multiples[other] = over[other]
                else:
                    for other in range(blocks):
                        multiples[other] &= over[other]
            for other in range(block + 1):
                kept[other] &= ~multiples[other]
            for other in range(blocks):
                waiting[other] &= ~multiples[other]
            kept[block] |= 1 << bit
    for letter in lead:
        exponents[letter] = 0


def enqueue_pairs(work: Work, k: int) -> None:
    """Queue the new element's pairs, except those with disjoint leads or overlapping tails."""
    words, starts, marks, excess = work.words, work.starts, work.marks, work.scratch[3]
    minimal_partners(work, k)
    work.counts[STAMP] += 1
    stamp, lead, kept = work.counts[STAMP], words[starts[2 * k] : starts[2 * k + 1]], work.sets[1]
    for at in range(starts[2 * k + 1], starts[2 * k + 2]):
        marks[0, words[at]] = stamp
    for block in range(k // BLOCK + 1):
        while kept[block]:
            i = block * BLOCK + lowest_bit(kept[block])
            kept[block] &= kept[block] - 1
            overlap = False
            for at in range(starts[2 * i + 1], starts[2 * i + 2]):
                overlap |= marks[0, words[at]] == stamp
            if overlap:
                continue
            other = words[starts[2 * i] : starts[2 * i + 1]]
            size = exchange(other, lead, lead[:0], excess)
            if size < len(other):
                degree = work.counts[DEGREE]
                for at in range(size):
                    degree += work.grade[excess[at]]
                enqueue(work, i, k, degree)


def insert(work: Work, lead: np.ndarray, tail: np.ndarray) -> None:
    """Add a binomial whose lead is irreducible, so that no lead begins with another."""
    words, starts, trie, counts = work.words, work.starts, work.trie, work.counts
    k = counts[ELEMENTS]
    counts[ELEMENTS] += 1
    starts[2 * k + 1] = starts[2 * k] + len(lead)
    starts[2 * k + 2] = starts[2 * k + 1] + len(tail)
    for at in range(len(lead)):
        words[starts[2 * k] + at] = lead[at]
    for at in range(len(tail)):
        words[starts[2 * k + 1] + at] = tail[at]
    enqueue_pairs(work, k)
    repeat = 0
    for at in range(len(lead)):
        repeat = repeat + 1 if at and lead[at] == lead[at - 1] else 0
        work.above[repeat, lead[at], k // BLOCK] |= 1 << int(k % BLOCK)
    node = depth = 0
    while trie[node, lead[depth]] != 0:
        child = trie[node, lead[depth]]
        if child < 0:  # push the leaf one level down
            counts[NODES] += 1
            trie[counts[NODES], words[starts[2 * (-1 - child)] + depth + 1]] = child
            trie[node, lead[depth]] = counts[NODES]
        node = trie[node, lead[depth]]
        depth += 1
    trie[node, lead[depth]] = -1 - k


def load_side(work: Work, row: int, side: int) -> int:
    """Write one monomial of a queued generator or S-pair to the scratch word `side`."""
    out, words, starts = work.scratch[side], work.words, work.starts
    if work.pairs[row, 0] < 0:
        at = 2 * work.pairs[row, 1] + side
        word = work.given[work.given_starts[at] : work.given_starts[at + 1]]
        return exchange(word, word[:0], word[:0], out)
    own, other = 2 * work.pairs[row, side], 2 * work.pairs[row, 1 - side]
    return exchange(
        words[starts[other] : starts[other + 1]],
        words[starts[own] : starts[own + 1]],
        words[starts[own + 1] : starts[own + 2]],
        out,
    )


def settle(work: Work, row: int) -> bool:
    """Reduce a pair, and add what is left of it. Return False if `above` needs more exponents first."""
    work.counts[STAMP] += 1
    left, right = load_side(work, row, 0), load_side(work, row, 1)
    meets_other_side(work, 0, left)
    if meets_other_side(work, 1, right):
        return True
    left_moves = right_moves = True
    while left_moves or right_moves:
        if left_moves:
            size = reduce_once(work, 0, left)
            left_moves, left = size >= 0, size if size >= 0 else left
            if left_moves and meets_other_side(work, 0, left):
                return True
        if right_moves:
            size = reduce_once(work, 1, right)
            right_moves, right = size >= 0, size if size >= 0 else right
            if right_moves and meets_other_side(work, 1, right):
                return True
    lead, tail = work.scratch[0, :left], work.scratch[1, :right]
    if not leads(work, lead, tail):
        lead, tail = tail, lead
    repeat = 0
    for at in range(len(lead)):
        repeat = repeat + 1 if at and lead[at] == lead[at - 1] else 0
        work.counts[LEVELS] = max(work.counts[LEVELS], repeat + 3)
    if work.counts[LEVELS] > len(work.above):
        return False
    insert(work, lead, tail)
    return True


def complete(work: Work, quota: int) -> int:
    """Settle up to `quota` pairs, in increasing degree, and return why it stopped."""
    counts = work.counts
    while counts[QUEUED] < len(work.given_starts) // 2:
        generator, degree = counts[QUEUED], 0
        for at in range(work.given_starts[2 * generator], work.given_starts[2 * generator + 1]):
            degree += work.grade[work.given[at]]
        enqueue(work, -1, generator, degree)
        counts[QUEUED] += 1
    while counts[DEGREE] <= counts[TOP_DEGREE]:
        degree, k = counts[DEGREE], counts[ELEMENTS]
        if counts[TOP_DEGREE] >= MAX_DEGREE:
            return TOO_HIGH
        row = work.first_pair[degree]
        if row == 0:
            counts[DEGREE] += 1
            continue
        if quota <= 0:
            return PAUSED
        quota -= 1
        # No word is longer than its degree, and an element makes at most k pairs.
        if (
            2 * k + 2 >= len(work.starts)
            or work.starts[2 * k] + 2 * degree > len(work.words)
            or counts[NODES] + degree >= len(work.trie)
            or counts[PAIRS] + k >= len(work.pairs)
            or not settle(work, row)
        ):
            return FULL
        work.first_pair[degree] = work.pairs[row, 2]
        work.pairs[row, 2] = counts[SPARE_PAIR]
        counts[SPARE_PAIR] = row
    return DONE


def unload(work: Work, letter: int, out: np.ndarray, out_starts: np.ndarray) -> int:
    """Write the basis with reduced tails, and return the length needed, which `out` may lack.

    Each tail is followed by as many copies of `letter` as it costs more than its lead.
    """
    words, starts, tail, at = work.words, work.starts, work.scratch[0], 0
    for k in range(work.counts[ELEMENTS]):
        lead = words[starts[2 * k] : starts[2 * k + 1]]
        size = reduced = exchange(words[starts[2 * k + 1] : starts[2 * k + 2]], lead[:0], lead[:0], tail)
        while reduced >= 0:
            size, reduced = reduced, reduce_once(work, 0, reduced)
        copies = 0
        for variable in tail[:size]:
            copies += work.cost[variable]
        for variable in lead:
            copies -= work.cost[variable]
        middle, end = at + len(lead), at + len(lead) + size + copies
        if end <= len(out):
            for place in range(len(lead)):
                out[at + place] = lead[place]
            for place in range(size + copies):
                out[middle + place] = tail[place] if place < size else letter
        out_starts[2 * k + 1], out_starts[2 * k + 2], at = middle, end, end
    return at


HELPERS = (
    exchange,
    divisor,
    reduce_once,
    meets_other_side,
    leads,
    enqueue,
    lowest_bit,
    minimal_partners,
    enqueue_pairs,
    insert,
    load_side,
    settle,
)
