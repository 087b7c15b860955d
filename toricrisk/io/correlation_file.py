"""The correlations of sectors, from a labelled square or triangular matrix in a file."""

import re
from fractions import Fraction
from typing import Any

import pandas as pd

from toricrisk.errors import InputError, shown
from toricrisk.io.link_matrix import LinkMatrix
from toricrisk.io.sheet import FilePath
from toricrisk.io.table import FileOptions

_KEY = "sector_correlation"


def read_sector_correlation(path: FilePath, **options: Any) -> pd.DataFrame:
    """Read a square or a triangle with the sectors' names across and down, as a table of exact fractions.

    The diagonal may be blank. Each pair needs a value on one side of it. ``attrs["reading"]`` says what
    became of each row and column.

    Parameters
    ----------
    **options
        `decimal`, `sheet`, `encoding` and `delimiter`, as for every reader. With
        ``percent="sector_correlation"``, plain numbers are percentages.
    """
    settings = FileOptions.of(options, [_KEY])
    if settings.columns:
        raise InputError("A matrix of sectors has no columns to name, so leave out columns.")
    sheet = settings.read(path, lambda sheet: LinkMatrix.header_position(sheet) is not None)
    if LinkMatrix.header_position(sheet) is None:
        raise InputError(
            f"{sheet.name} must hold a matrix of numbers, with the same sectors across its header and down its "
            "first column."
        )
    matrix = LinkMatrix(sheet, settings, member="sector")
    if re.search(r"^(?!.*corr).*covarian|default\W+corr", matrix.title.lower()):
        raise InputError(
            f"{sheet.name} is headed {shown(matrix.title.strip())}, but the correlations of the sectors' factors "
            "are wanted. If it holds those, change the title."
        )
    places = {label: place for place, label in reversed(list(matrix.labels()))}
    sectors = list(dict.fromkeys(label for _, label in matrix.labels()))
    down, across = ({pair[side] for pair in matrix.cells} for side in (0, 1))
    # Only a triangle without its diagonal has a label on one side alone.
    strays = [x for x in sectors if (x in down) != (x in across) and any(a == b for a, b in matrix.cells)]
    for label in [*(x for x in sectors if re.fullmatch(r"-?[01]?[.,]\d+%?", x)), *strays][:1]:
        raise InputError(
            f"{places[label]}: {shown(label)} is not a sector's name both across and down. Label every row and "
            "column, and spell each sector the same."
        )
    cells = {link.ends: link.values[_KEY] for link in matrix.links(_KEY)}
    cells |= {(b, a): value for (a, b), value in cells.items()} | {(a, a): Fraction(1) for a in sectors}
    for a in sectors:
        for b in sectors:
            if (a, b) not in cells:
                raise InputError(
                    f"{places[a]}: there is no value for {shown(a)} with {shown(b)}. Give one, even if it is 0."
                )
    frame = pd.DataFrame([[cells[a, b] for b in sectors] for a in sectors], sectors, sectors, object)
    frame.attrs["reading"] = matrix.reading(_KEY)
    return frame
