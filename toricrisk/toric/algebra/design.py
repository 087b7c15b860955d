"""The matrix A_G and its kernel, by graph: the `Hierarchy` of two levels and pairs.

A state is the integer whose binary digits say who defaults, with the first firm most significant.
The *faces* are the states in which nobody, one firm, or the two ends of one link default.
"""

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.firms import FirmGraph

MAX_SYMBOLIC_FIRMS = 12


def require_size(graph: FirmGraph, job: str, most: int = MAX_SYMBOLIC_FIRMS) -> None:
    """Refuse a job that grows with the 2^M states, before any of them is listed."""
    if len(graph) > most:
        raise LimitError(
            f"{job} is limited to {most} firms, and this graph has {len(graph):,}. "
            "Take a subgraph, or use fit(), which gives numbers for far larger graphs."
        )


def faces(graph: FirmGraph) -> list[int]:
    """Return the face of each row of A_G: firms, links, then the empty state."""
    return Hierarchy.of_graph(graph).face_cells()


def free_states(graph: FirmGraph) -> list[int]:
    """Return the states that are not faces. The marginals fix all the others in terms of these."""
    return sorted(set(range(2 ** len(graph))) - set(faces(graph)))


def design(graph: FirmGraph) -> np.ndarray:
    """Return A_G: an entry is 1 where the column's state contains the row's face."""
    return Hierarchy.of_graph(graph).matrix


def face_inverse(graph: FirmGraph) -> np.ndarray:
    return Hierarchy.of_graph(graph).face_inverse()


def face_entries(graph: FirmGraph) -> np.ndarray:
    """Return the lattice basis at the faces, with a row for each face and a column for each free state."""
    return lattice(graph)[:, faces(graph)].T.astype(np.int64)


def lattice(graph: FirmGraph) -> np.ndarray:
    return Hierarchy.of_graph(graph).lattice()
