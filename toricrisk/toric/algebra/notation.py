"""The symbols of a model. A firm's name enters one only if it is plain letters and digits."""

import math
import re
from functools import cached_property, lru_cache
from typing import Any

import sympy

from toricrisk.errors import InputError, shown
from toricrisk.toric.algebra.hierarchy import Hierarchy, cell_digits
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.firms import FirmGraph

NORMALISER = sympy.Symbol("Z")


Shape = tuple[int, ...]


def _joiner(shape: Shape) -> str:
    return "_" if max(shape) > 10 else ""


def cell_text(cell: int, shape: Shape) -> str:
    """Write a cell's levels as digits, with underscores between them if a variable has more than ten."""
    return _joiner(shape).join(map(str, cell_digits(cell, shape)))


def cell_number(text: str, shape: Shape) -> int | None:
    """Undo `cell_text`, or return None if the text is no cell's."""
    parts, cell = text.split("_") if _joiner(shape) else list(text), 0
    if len(parts) != len(shape):
        return None
    for part, levels in zip(parts, shape, strict=True):
        if not re.fullmatch("0|[1-9][0-9]{0,8}", part) or int(part) >= levels:
            return None
        cell = cell * levels + int(part)
    return cell


class StateSymbols(tuple[sympy.Symbol, ...]):
    """The symbols p_w in row-major order. Index them by number, or by a state such as ``"011"``."""

    _shape: Shape

    def __new__(cls, shape: Shape) -> "StateSymbols":
        names = (f"p_{cell_text(cell, shape)}" for cell in range(math.prod(shape)))
        symbols = super().__new__(cls, map(sympy.Symbol, names))
        symbols._shape = shape
        return symbols

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self._shape,)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            shape, text = self._shape, key
            if (key := cell_number(text, shape)) is None:
                rule = f"run from {cell_text(0, shape)!r} to {cell_text(len(self) - 1, shape)!r}"
                if set(shape) == {2}:
                    rule = f"be {len(shape)} characters, each 0 or 1"
                raise InputError(f"The state {shown(text)} must {rule}.")
        return super().__getitem__(key)


@lru_cache(maxsize=32)
def cell_symbols(shape: Shape) -> StateSymbols:
    return StateSymbols(shape)


def state_symbols(firms: int) -> StateSymbols:
    return cell_symbols((2,) * firms)


def row_symbols(design: Design, letter: str) -> list[sympy.Symbol]:
    """Return a symbol for each row, except a hierarchy's last row of ones."""
    return [sympy.Symbol(f"{letter}_{subscript}") for subscript in design.subscripts() if subscript]


class Notation:
    """A graph's symbols by firm and link."""

    def __init__(self, graph: FirmGraph) -> None:
        self._design = Hierarchy.of_graph(graph)

    @cached_property
    def marginals(self) -> list[sympy.Symbol]:
        """P_i, then P_uv."""
        return row_symbols(self._design, "P")
