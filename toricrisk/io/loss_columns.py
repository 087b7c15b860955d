"""The exposures and LGDs of a table of firms or obligors."""

from fractions import Fraction
from typing import Any

from toricrisk.arithmetic.vectors import readable
from toricrisk.errors import InputError, shown, warn
from toricrisk.io.table import Table, heading_key
from toricrisk.portfolio.weights import WEIGHT_SLACK


def read_exposures(table: Table) -> list[Fraction]:
    values = table.numbers("exposure")
    for index, value in enumerate(values):
        if value.numerator < 0:
            raise InputError(
                f"{table.place(index, 'exposure')} is {readable(value)}, but must be at least 0. Net it against "
                "the obligor's other exposures, or delete the row."
            )
    return values


def read_lgds(table: Table) -> Any:
    """Return the LGDs, from their own column or the recoveries; 1 for all if there is neither."""
    if "lgd" not in table and "recovery" not in table:
        for heading in table.other_columns().values():
            if "lgd" in heading_key(heading) or "recover" in heading_key(heading):
                warn(
                    f"{table.sheet.name}: column {shown(heading)} was not read, so every LGD is 1. To use it, "
                    "pass columns={'lgd': ...} or {'recovery': ...} (--column lgd=HEADING)."
                )
    if "recovery" not in table:
        return table.shares("lgd") if "lgd" in table else 1
    lgds = [1 - recovery for recovery in table.shares("recovery")]
    for index, lgd in enumerate(table.shares("lgd") if "lgd" in table else []):
        if abs(lgd - lgds[index]) > WEIGHT_SLACK:
            raise InputError(
                f"{table.place(index)}: LGD and recovery do not sum to 1. Keep one of the columns."
            )
        lgds[index] = lgd
    return lgds
