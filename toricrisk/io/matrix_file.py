"""Migration matrices as agencies print them."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import is_missing, read_numbers
from toricrisk.io.events_file import EVENT_COLUMNS
from toricrisk.io.matrix_grid import LONG_COLUMNS, Grid, find_grids, holds_matrix, state_key
from toricrisk.io.sheet import FilePath, Sheet
from toricrisk.io.table import FileOptions, find_header
from toricrisk.migration.matrices.counts import checked_counts
from toricrisk.migration.matrices.layout import Layout
from toricrisk.migration.matrices.matrix import CohortFit, MigrationMatrix, matrix_of
from toricrisk.tables.grades import agency_rank, means_default
from toricrisk.tables.reading import Reading

_ZEROS = ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}")


def read_matrix(
    path: FilePath,
    *,
    period: Any = None,
    default: Any = None,
    normalize: bool | str = False,
    withdrawn: str | None = None,
    counts: bool | None = None,
    transpose: bool = False,
    **options: Any,
) -> MigrationMatrix:
    """Read a square table of probabilities, percentages or counts, or a list of from, to and probability.

    Parameters
    ----------
    period : optional
        Which matrix to take, from a file with a column of years or horizons.
    default, normalize, withdrawn
        As for `MigrationMatrix`.
    counts : bool, optional
        Whether the entries are numbers of moves. Without it, whole numbers that are not percentages are.
    transpose : bool
        The file's columns are the states moved from.
    """
    sheet, settings, grids, reading = _find(path, default, options)
    if period is not None and list(grids) == [None]:
        raise InputError(f"{sheet.name} has no column of periods, so leave out period (--period).")
    chosen = [key for key in grids if period is None or _period(key) == _period(str(period))]
    if len(chosen) != 1:
        problem = f"holds {len(grids)} matrices" if period is None else f"has no period {shown(period)}"
        raise InputError(
            f"{sheet.name} {problem}. Choose one of {listed(map(_period, grids), 24)} with period= (--period)."
        )
    grid = grids[chosen[0]]
    matrix = _matrix(sheet, settings, chosen[0], grid, default, normalize, withdrawn, counts, transpose)
    return _with_reading(matrix, reading, grid)


def read_matrices(
    path: FilePath,
    *,
    default: Any = None,
    normalize: bool | str = False,
    withdrawn: str | None = None,
    counts: bool | None = None,
    transpose: bool = False,
    **options: Any,
) -> dict[Hashable, MigrationMatrix]:
    """Read the matrix of every period in a file, in the file's order. The arguments are `read_matrix`'s."""
    sheet, settings, grids, reading = _find(path, default, options)
    return {
        _period(key): _with_reading(
            _matrix(sheet, settings, key, grid, default, normalize, withdrawn, counts, transpose),
            reading,
            grid,
        )
        for key, grid in grids.items()
    }


def _with_reading(matrix: MigrationMatrix, reading: Reading, grid: Grid) -> MigrationMatrix:
    others = dict.fromkeys(sorted({*reading.rows} - {*grid.rows}), "another period")
    vars(matrix)["reading"] = replace(reading, rows=grid.rows, skipped={**reading.skipped, **others})
    return matrix


def _find(
    path: FilePath, default: Any, options: dict[str, Any]
) -> tuple[Sheet, FileOptions, dict[str | None, Grid], Reading]:
    settings = FileOptions.of(options, [column.key for column in LONG_COLUMNS])
    sheet = settings.read(path, partial(holds_matrix, options=settings))
    events = None if default is not None or settings.columns else find_header(sheet, EVENT_COLUMNS, settings)
    if events is not None and not any(agency_rank(x) or means_default(x) for x in sheet.rows[events].cells):
        raise InputError(
            f"{sheet.name} lists rating events, not a matrix. Use read_rating_events (--events cohort)."
        )
    grids, reading = find_grids(sheet, settings, default)
    if not grids:
        raise InputError(f"{sheet.name} has no rows below its header.")
    return sheet, settings, grids, reading


def _period(text: str | None) -> Hashable:
    return int(text) if text and text.isdecimal() and len(text) < 18 else text


def _matrix(
    sheet: Sheet,
    settings: FileOptions,
    period: str | None,
    grid: Grid,
    default: Any,
    normalize: bool | str,
    withdrawn: str | None,
    counts: bool | None,
    transpose: bool,
) -> MigrationMatrix:
    source = sheet.name if period is None else f"{sheet.name}, period {period}"
    entries = [entry for row in grid.cells.values() for entry in row.values()]
    for cell, place in entries:
        if is_missing(cell) and cell not in _ZEROS:
            raise InputError(f"{place} is {shown(cell)}. Give a number; a blank or a dash means 0.")
    numbers = iter(
        read_numbers(sheet, [cell for cell, _ in entries], lambda i: entries[i][1], settings.decimal)
    )
    values = [{to: next(numbers) or 0 for to in row} for row in grid.cells.values()]
    frame = pd.DataFrame(
        [[row.get(to, 0) for to in grid.states] for row in values], list(grid.cells), grid.states, object
    )
    if transpose:
        frame = frame.T
    if default is not None and default is not False:
        default = next(
            (state for state in frame.columns if state_key(str(state)) == state_key(str(default))), default
        )
    layout = Layout.of(frame, None, source)
    if counts is None and (counts := layout.looks_like_counts()):
        warn(
            f"{source} holds whole numbers, which were read as counts of moves. To confirm it, pass counts=True."
        )
    if not counts:
        return matrix_of(layout.settle(default, normalize, withdrawn))
    if blanks := [place for cell, place in entries if not cell]:  # no row sum would show a lost count
        warn(f"{blanks[0]} is blank. Blank counts ({len(blanks):,} in all) were read as 0.")
    fit = CohortFit(*checked_counts(layout, default, withdrawn))
    if fit.no_data:
        raise InputError(
            f"{source} has no data for {listed(fit.no_data)}. Fill the row or drop the state; "
            "MigrationMatrix.fit gives the other rows."
        )
    return fit.matrix()
