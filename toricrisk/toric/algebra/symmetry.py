"""The permutations of a hierarchy's cells that keep its kernel: swaps of levels, and automorphisms."""

import numpy as np

from toricrisk.toric.algebra.hierarchy import Hierarchy


def cell_symmetries(design: Hierarchy) -> np.ndarray:
    """Return generators of that group, each as the image of every cell."""
    table = np.arange(design.size).reshape(design.shape)
    found = []
    for variable, levels in enumerate(design.shape):
        found.append(np.roll(table, 1, axis=variable))
        if levels > 2:
            found.append(table.take([1, 0, *range(2, levels)], axis=variable))
    found += [table.transpose(images) for images in automorphism_generators(design)]
    return np.array([images.ravel() for images in found], dtype=np.int64)


def automorphism_generators(design: Hierarchy) -> list[list[int]]:
    """Return a few automorphisms that generate them all, along a chain of stabilisers.

    Listing the whole group with networkx would take longer than a small graph's Markov basis.
    """
    count, terms = len(design.shape), set(design.terms)
    kinds = [(design.shape[v], sorted(len(t) for t in terms if v in t)) for v in range(count)]
    ending = [[term for term in terms if term[-1] == v] for v in range(count)]

    def extended(images: list[int]) -> list[int] | None:
        last = len(images) - 1
        if kinds[last] != kinds[images[last]]:
            return None
        moved = {tuple(sorted(images[v] for v in term)) for term in ending[last]}
        if moved != {term for term in terms if images[last] in term and set(term) <= set(images)}:
            return None
        if len(images) == count:
            return images
        return next(filter(None, (extended([*images, v]) for v in range(count) if v not in images)), None)

    found: list[list[int]] = []
    for variable in reversed(range(count)):
        for target in range(variable + 1, count):
            orbit = [variable]
            for member in orbit:
                orbit.extend({images[member] for images in found} - set(orbit))
            if target not in orbit and (images := extended([*range(variable), target])):
                found.append(images)
    return found


def subgroup(generators: np.ndarray, most: int) -> np.ndarray:
    """List the group of as many of the generators as keep it to `most` elements, a coset at a time."""
    group, used = np.arange(generators.shape[1], dtype=np.int16)[None], list[np.ndarray]()
    for generator in generators:
        cosets, known = [group], {row.tobytes() for row in group}
        for coset in cosets:
            for step in (*used, generator):
                if coset[0][step].tobytes() not in known and len(known) <= most:
                    cosets.append(coset[:, step])
                    known.update(row.tobytes() for row in cosets[-1])
        if len(known) <= most:
            group, used = np.vstack(cosets), [*used, generator]
    return group
