"""The permutations of the states that keep the kernel of A_G: bit flips and the graph's automorphisms."""

import numpy as np

from toricrisk.toric.algebra.design import firm_bit, state_bits
from toricrisk.toric.firms import FirmGraph


def state_symmetries(graph: FirmGraph) -> np.ndarray:
    """Return generators of that group, each as the image of every state."""
    firms = len(graph)
    bits = np.array([firm_bit(firms, position) for position in range(firms)])
    flips = np.arange(2**firms) ^ bits[:, None]
    automorphisms = np.array(automorphism_generators(graph), dtype=np.int64).reshape(-1, firms)
    return np.concatenate([flips, bits[automorphisms] @ state_bits(firms)])


def automorphism_generators(graph: FirmGraph) -> list[list[int]]:
    """Return a few automorphisms that generate them all, along a chain of stabilisers.

    Listing the whole group with networkx would take longer than a small graph's Markov basis.
    """
    firms, linked = len(graph), graph.link_numbers

    def extended(images: list[int]) -> list[int] | None:
        last = len(images) - 1
        if any(((u, last) in linked) != ((images[u], images[last]) in linked) for u in range(last)):
            return None
        if len(images) == firms:
            return images
        return next(filter(None, (extended([*images, v]) for v in range(firms) if v not in images)), None)

    found: list[list[int]] = []
    for firm in reversed(range(firms)):
        for target in range(firm + 1, firms):
            orbit = [firm]
            for member in orbit:
                orbit.extend({images[member] for images in found} - set(orbit))
            if target not in orbit and (images := extended([*range(firm), target])):
                found.append(images)
    return found
