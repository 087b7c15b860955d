"""The matrix A_G and a closed-form basis of its kernel.

A state is the integer whose binary digits say who defaults, with the first firm most significant.
The *faces* are the states in which nobody, one firm, or the two ends of one link default.
"""

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.toric.firms import FirmGraph

MAX_SYMBOLIC_FIRMS = 12


def require_size(graph: FirmGraph, job: str, most: int = MAX_SYMBOLIC_FIRMS) -> None:
    """Refuse a job that grows with the 2^M states, before any of them is listed."""
    if len(graph) > most:
        raise LimitError(
            f"{job} is limited to {most} firms, and this graph has {len(graph):,}. "
            "Take a subgraph, or use fit(), which gives numbers for far larger graphs."
        )


def firm_bit(firms: int, position: int) -> int:
    """Return the state in which only this firm defaults."""
    return 1 << (firms - 1 - position)


def state_bits(firms: int) -> np.ndarray:
    """Return w_i, with a row for each firm and a column for each state."""
    return (np.arange(2**firms) >> np.arange(firms - 1, -1, -1)[:, None]) & 1


def faces(graph: FirmGraph) -> list[int]:
    """Return the face of each row of A_G: firms, links, then the empty state."""
    bits = [firm_bit(len(graph), position) for position in range(len(graph))]
    return [*bits, *(bits[u] | bits[v] for u, v in graph.links), 0]


def free_states(graph: FirmGraph) -> list[int]:
    """Return the states that are not faces. The marginals fix all the others in terms of these."""
    return sorted(set(range(2 ** len(graph))) - set(faces(graph)))


def design(graph: FirmGraph) -> np.ndarray:
    """Return A_G: an entry is 1 where the column's state contains the row's face."""
    rows = np.array(faces(graph))[:, None]
    return (np.arange(2 ** len(graph)) & rows == rows).astype(np.int64)


def face_inverse(graph: FirmGraph) -> np.ndarray:
    """Return the inverse of A_G's face columns, which is inclusion and exclusion."""
    states = np.array(faces(graph))
    signs = 1 - 2 * (np.bitwise_count(states).astype(np.int64) % 2)
    return (states & states[:, None] == states[:, None]) * np.outer(signs, signs)


def face_entries(graph: FirmGraph) -> np.ndarray:
    """Return the lattice basis at the faces, with a row for each face and a column for each free state."""
    return -face_inverse(graph) @ design(graph)[:, free_states(graph)]


def lattice(graph: FirmGraph) -> np.ndarray:
    """Return a Z-basis of the kernel of A_G, as rows. It is the identity on the free states."""
    free = free_states(graph)
    basis = np.zeros((len(free), 2 ** len(graph)), dtype=np.int16)
    basis[np.arange(len(free)), free] = 1
    basis[:, faces(graph)] = face_entries(graph).T
    return basis
