"""A binomial in the symbols p_w, and a sequence of them that stays readable at any length."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy.printing.printer import Printer

from toricrisk.toric.algebra.notation import Shape, cell_symbols, cell_text

_SHOWN_ROWS = 30
_SHOWN_DEGREES = 8


@dataclass(frozen=True, repr=False)
class Binomial:
    """The difference of two monomials with no common factor.

    Attributes
    ----------
    vector : tuple of int
        An exponent for each state, in the order of `symbols`: positive in the first monomial, negative in
        the second.
    """

    vector: tuple[int, ...]
    _table: Shape = field(default=(), compare=False)

    def stored(self) -> dict[str, Any]:
        return {"vector": self.vector, "levels": self._table}

    @classmethod
    def restored(cls, vector: tuple[int, ...], levels: Shape) -> "Binomial":
        return cls(vector, levels)

    @property
    def degree(self) -> int:
        """The total degree, which is the larger of the two monomials' if they differ."""
        return max(sum(side.values()) for side in self._sides())

    def as_expr(self) -> sympy.Expr:
        """Return the binomial in the model's `symbols`."""
        p = cell_symbols(self._shape)
        first, second = (sympy.Mul(*(p[w] ** power for w, power in side.items())) for side in self._sides())
        return first - second

    @property
    def _shape(self) -> Shape:
        return self._table or (2,) * (len(self.vector).bit_length() - 1)

    def _sides(self) -> list[dict[int, int]]:
        return [{w: sign * x for w, x in enumerate(self.vector) if sign * x > 0} for sign in (1, -1)]

    def _written(self, symbol: str = "p_{}", power: str = "**{}", times: str = "*") -> str:
        """Write the binomial with its first monomial first, which SymPy's printers would not keep."""
        return " - ".join(
            times.join(
                symbol.format(cell_text(w, self._shape)) + (power.format(exponent) if exponent > 1 else "")
                for w, exponent in side.items()
            )
            or "1"
            for side in self._sides()
        )

    def _latex(self, printer: Printer = None) -> str:
        return re.sub("(?<=[0-9])_", ",", self._written("p_{{{}}}", "^{{{}}}", " "))

    def _sympy_(self) -> sympy.Expr:
        return self.as_expr()

    def __repr__(self) -> str:
        return self._written()

    def _repr_latex_(self) -> str:
        return f"${self._latex()}$"


class Basis(Sequence[Binomial]):
    """Binomials of one model, held as the rows of an integer matrix."""

    def __init__(self, vectors: np.ndarray, kind: str, shape: Shape) -> None:
        self._vectors, self._kind, self._shape = vectors, kind, shape

    def stored(self) -> dict[str, Any]:
        return {"vectors": self._vectors, "kind": self._kind, "shape": self._shape}

    def __len__(self) -> int:
        return len(self._vectors)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Basis(self._vectors[index], "Binomials", self._shape)
        return Binomial(tuple(self._vectors[index].tolist()), self._shape)

    def __iter__(self) -> Iterator[Binomial]:
        return (Binomial(tuple(row.tolist()), self._shape) for row in self._vectors)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis | list | tuple):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def counts_by_degree(self) -> dict[int, int]:
        """Return how many binomials have each degree."""
        degrees, counts = np.unique(total_degrees(self._vectors), return_counts=True)
        return dict(zip(degrees.tolist(), counts.tolist(), strict=True))

    def to_numpy(self) -> np.ndarray:
        """Return the binomials' vectors as the rows of an array."""
        return self._vectors.astype(np.int64)

    def _heading(self) -> str:
        by_degree = self.counts_by_degree()
        counts = ", ".join(f"{count:,} of degree {d}" for d, count in by_degree.items())
        if len(by_degree) > _SHOWN_DEGREES:
            counts = f"{len(self):,} of degrees {min(by_degree)} to {max(by_degree)}"
        return f"{self._kind}: {counts or 'empty'}"

    def __repr__(self) -> str:
        return f"<{self._heading()}>"

    def _repr_latex_(self) -> str:
        return latex_lines(self._heading(), (binomial._latex() for binomial in self), len(self))


def total_degrees(vectors: np.ndarray) -> np.ndarray:
    """Return the larger degree of each binomial's two monomials."""
    first = vectors.clip(min=0).sum(axis=1)
    return np.maximum(first, first - vectors.sum(axis=1))


def latex_lines(heading: str, lines: Iterable[str], total: int) -> str:
    """Typeset a heading and the first lines of a list, and count those that are left out."""
    rows = [rf"\text{{{heading}}}", *(line for line, _ in zip(lines, range(_SHOWN_ROWS), strict=False))]
    if total > _SHOWN_ROWS:
        rows.append(rf"\text{{and {total - _SHOWN_ROWS:,} more}}")
    return r"$\begin{array}{l}" + r" \\ ".join(rows) + r"\end{array}$"


def plain_text(binomial: Binomial) -> str:
    """Write a binomial as other algebra systems read it."""
    return binomial._written("p{}", "^{}")
