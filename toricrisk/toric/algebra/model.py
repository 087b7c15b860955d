"""`ToricAlgebra`: everything about a toric model that needs only its graph."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import sympy

from toricrisk.arithmetic import choice
from toricrisk.toric.algebra import design, equations, groebner, markov, membership
from toricrisk.toric.algebra.binomial import Basis, Binomial
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.kernels import kernels_for
from toricrisk.toric.algebra.notation import NORMALISER, Notation, StateSymbols, state_symbols
from toricrisk.toric.firms import FirmGraph


class ToricAlgebra:
    """The matrix, equations, ideal and polytope of a graph. Nothing of size 2^M is built until asked for."""

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = FirmGraph(graph)

    @cached_property
    def _notation(self) -> Notation:
        return Notation(self._graph)

    def design_matrix(self) -> sympy.Matrix:
        """Return A_G. Rows: firms, links by node position, ones. Columns: the states in binary order."""
        design.require_size(self._graph, "The design matrix")
        return sympy.Matrix(design.design(self._graph).tolist())
