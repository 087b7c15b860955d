"""Sparse monomials, and the index that finds a lead dividing one. Plain Python that numba can also compile.

A monomial is a *word* of terms in increasing order, and a term is ``variable << SHIFT | exponent``.
"""

from typing import NamedTuple

import numpy as np

SHIFT = 48
EXPONENT = (1 << SHIFT) - 1
MAX_EXPONENT = 1 << (SHIFT - 2)  # so that a sum of three stays within a term
BLOCK = 63  # bits of a set in one int64, which keeps the sign out of it
LEAD, LEAD_END, TAIL, TAIL_END, SUPPORT, NEXT, GRADED_TAIL = range(7)
# GRADED_TAIL has a bit for each graded variable of the tail that is below BLOCK.
RETIRED = -1  # the support of an element whose lead a later one divides


class Store(NamedTuple):
    """The binomials of a Groebner basis so far."""

    terms: np.ndarray  # every word, end to end
    elements: np.ndarray  # rows indexed by LEAD to GRADED_TAIL; the support is the lead's, modulo BLOCK
    trie: np.ndarray  # [node, variable]: a node, 0 or -1 - element; [node, -1]: 1 + the last to end there
    scratch: np.ndarray  # rows: exponents by variable, zero between uses; then a stack's nodes and places


def exchange(word: np.ndarray, minus: np.ndarray, plus: np.ndarray, times: int, out: np.ndarray) -> int:
    """Write (word - times * minus)^+ + times * plus, and return its length."""
    size = m = p = 0
    for term in word:
        variable = term >> SHIFT
        while m < len(minus) and minus[m] >> SHIFT < variable:
            m += 1
        exponent = term & EXPONENT
        if m < len(minus) and minus[m] >> SHIFT == variable:
            exponent -= times * (minus[m] & EXPONENT)
            if exponent <= 0:
                continue
        while p < len(plus) and plus[p] >> SHIFT <= variable:
            if plus[p] >> SHIFT == variable:
                exponent += times * (plus[p] & EXPONENT)
            else:
                out[size] = plus[p] + (times - 1) * (plus[p] & EXPONENT)
                size += 1
            p += 1
        out[size] = variable << SHIFT | exponent
        size += 1
    for rest in range(p, len(plus)):
        out[size] = plus[rest] + (times - 1) * (plus[rest] & EXPONENT)
        size += 1
    return size


def copy(word: np.ndarray, out: np.ndarray) -> int:
    for at in range(len(word)):
        out[at] = word[at]
    return len(word)


def weighed(word: np.ndarray, weights: np.ndarray) -> int:
    total = 0
    for term in word:
        total += weights[term >> SHIFT] * (term & EXPONENT)
    return total


def divisor(store: Store, word: np.ndarray, support: int) -> int:
    """Return an element whose lead divides the word, or -1. The word's exponents must be in the scratch."""
    terms, elements, trie, scratch = store
    depth = node = place = 0
    while True:
        if place == len(word):
            if depth == 0:
                return -1
            depth -= 1
            node, place = scratch[1, depth], scratch[2, depth]
            continue
        child = trie[node, word[place] >> SHIFT]
        place += 1
        element = -1 - child
        if child > 0:
            scratch[1, depth], scratch[2, depth] = node, place
            node, element = child, trie[child, -1] - 1
            depth += 1
        while element >= 0:
            if not elements[element, SUPPORT] & ~support:
                at, end = elements[element, LEAD], elements[element, LEAD_END]
                while at < end and terms[at] & EXPONENT <= scratch[0, terms[at] >> SHIFT]:
                    at += 1
                if at == end:
                    return element
            element = elements[element, NEXT]


def reduced(store: Store, word: np.ndarray, out: np.ndarray) -> int:
    """Write the word reduced by one element, as often as that goes. Return the length, or -1 if none does."""
    terms, elements, held, support = store.terms, store.elements, store.scratch[0], 0
    for term in word:
        held[term >> SHIFT] = term & EXPONENT
        support |= 1 << int((term >> SHIFT) % BLOCK)
    k, size = divisor(store, word, support), -1
    if k >= 0:
        lead, tail = (
            terms[elements[k, LEAD] : elements[k, LEAD_END]],
            terms[elements[k, TAIL] : elements[k, TAIL_END]],
        )
        times = MAX_EXPONENT
        for term in lead:
            if held[term >> SHIFT] < 2 * (term & EXPONENT):
                times = 1
                break
            times = min(times, held[term >> SHIFT] // (term & EXPONENT))
        if times > 1:
            for term in tail:
                times = min(times, MAX_EXPONENT // (term & EXPONENT))
        size = exchange(word, lead, tail, times, out)
    for term in word:
        held[term >> SHIFT] = 0
    return size


def index_lead(store: Store, k: int, nodes: int) -> int:
    """Enter an element in the trie, and return the new number of its last node."""
    terms, elements, trie, _ = store
    elements[k, SUPPORT], elements[k, NEXT], node = 0, -1, 0
    lead = terms[elements[k, LEAD] : elements[k, LEAD_END]]
    for term in lead:
        elements[k, SUPPORT] |= 1 << int((term >> SHIFT) % BLOCK)
    for depth in range(len(lead)):
        variable = lead[depth] >> SHIFT
        child = trie[node, variable]
        if child == 0:
            trie[node, variable] = -1 - k
            return nodes
        if child < 0:  # push the leaf one level down
            nodes += 1
            trie[node, variable] = nodes
            following = elements[-1 - child, LEAD] + depth + 1
            if following == elements[-1 - child, LEAD_END]:
                trie[nodes, -1] = -child
            else:
                trie[nodes, terms[following] >> SHIFT] = child
        node = trie[node, variable]
    elements[k, NEXT], trie[node, -1] = trie[node, -1] - 1, k + 1
    return nodes


HELPERS = (exchange, copy, weighed, divisor, reduced, index_lead)
