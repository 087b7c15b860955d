"""The symbols of a model. A firm's name enters one only if it is plain letters and digits."""

import re
from functools import cache, cached_property
from typing import Any

import sympy

from toricrisk.errors import InputError, shown
from toricrisk.toric.firms import FirmGraph

NORMALISER = sympy.Symbol("Z")


def state_text(state: int, firms: int) -> str:
    return format(state, f"0{firms}b")


class StateSymbols(tuple[sympy.Symbol, ...]):
    """The symbols p_w in binary order. Index them by number, or by a state such as ``"011"``."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            firms = len(self).bit_length() - 1
            if not re.fullmatch(f"[01]{{{firms}}}", key):
                raise InputError(f"The state {shown(key)} must be {firms} characters, each 0 or 1.")
            key = int(key, 2)
        return super().__getitem__(key)


@cache
def state_symbols(firms: int) -> StateSymbols:
    return StateSymbols(sympy.Symbol(f"p_{state_text(state, firms)}") for state in range(2**firms))


class Notation:
    """Subscripts for firms and links: the firms' own names if all are plain, else 1 to M."""

    def __init__(self, graph: FirmGraph) -> None:
        names = [str(firm) for firm in graph.firms]
        if len(set(names)) < len(names) or not all(re.fullmatch("[A-Za-z0-9]{1,24}", name) for name in names):
            names = [str(position + 1) for position in range(len(graph))]
        self._names, self._links = names, graph.links
        self._joiner = "" if all(len(name) == 1 for name in names) else "_"

    def _symbols(self, letter: str) -> list[sympy.Symbol]:
        pairs = [self._names[u] + self._joiner + self._names[v] for u, v in self._links]
        return [sympy.Symbol(f"{letter}_{subscript}") for subscript in (*self._names, *pairs)]

    @cached_property
    def marginals(self) -> list[sympy.Symbol]:
        """P_i, then P_uv."""
        return self._symbols("P")

    @cached_property
    def parameters(self) -> list[sympy.Symbol]:
        """theta_i, then theta_uv."""
        return self._symbols("theta")
