"""The matrix and the ideal as input for 4ti2, Macaulay2 and Singular. No firm's name is written."""

from collections.abc import Callable, Iterable

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.toric.algebra.binomial import Basis, plain_text
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.algebra.notation import cell_text

PROGRAMS = ("4ti2", "macaulay2", "singular")
_LARGEST_INT = 2**31 - 1


def exported(program: str, design: Design, basis: Basis | None) -> str:
    """Return the text of a file with the matrix, and with the ideal if there is a `basis`."""
    matrix = design.matrix
    if program == "4ti2":  # one matrix to a file
        rows = matrix if basis is None else basis.to_numpy()
        return f"{len(rows)} {rows.shape[1]}\n" + "".join(_joined(row, " ") + "\n" for row in rows.tolist())
    exponents = np.abs(basis.to_numpy()).max() if basis else 0
    if exponents > _LARGEST_INT or (program == "singular" and np.abs(matrix).max() > _LARGEST_INT):
        raise LimitError(f"{program} would hold these numbers in 32 bits, which is too few. Export for 4ti2.")
    joiner = "x" if program == "macaulay2" else "_"  # there an underscore is an operator
    variables = _joined((f"p{cell_text(cell, design.shape)}" for cell in range(design.size)), ", ")
    binomials = None if basis is None else [plain_text(binomial).replace("_", joiner) for binomial in basis]
    return _WRITERS[program](matrix.tolist(), variables.replace("_", joiner), binomials)


def _joined(items: Iterable[object], separator: str = ",\n  ") -> str:
    return separator.join(map(str, items))


def _macaulay2(rows: list[list[int]], variables: str, binomials: list[str] | None) -> str:
    text = "A = matrix {\n  " + _joined("{" + _joined(row, ", ") + "}" for row in rows) + "};\n"
    text += f"R = QQ[{variables}];\n"
    return text if binomials is None else text + f"I = ideal {{\n  {_joined(binomials) or '0_R'}}};\n"


def _singular(rows: list[list[int]], variables: str, binomials: list[str] | None) -> str:
    text = f"intmat A[{len(rows)}][{len(rows[0])}] =\n  {_joined(_joined(row, ', ') for row in rows)};\n"
    text += f"ring R = 0, ({variables}), dp;\n"
    return text if binomials is None else text + f"ideal I =\n  {_joined(binomials) or '0'};\n"


_WRITERS: dict[str, Callable[..., str]] = {"macaulay2": _macaulay2, "singular": _singular}
