"""The usual headings of a book, and a portfolio's arguments from a DataFrame or from several years."""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from toricrisk.arithmetic.vectors import Packed, Vector
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolio.weights import WEIGHT_SLACK

if TYPE_CHECKING:
    from toricrisk.portfolio.book import Portfolio

HEADINGS = {
    "name": (
        *("obligor name", "borrower name", "counterparty name", "company name", "firm name", "issuer name"),
        *("obligor", "borrower", "counterparty", "company", "firm", "issuer", "entity", "customer", "client"),
        *("ticker", "id", "obligor id", "firm id", "issuer id", "loan id"),
    ),
    "exposure": ("ead", "exposure at default", "notional", "amount", "balance", "outstanding", "principal"),
    "pd": (
        *(
            "default probability",
            "probability of default",
            "default rate",
            "mean default rate",
            "probability",
        ),
        *("prob default", "default prob", "one year pd", "pd 1y", "1y pd"),
    ),
    "lgd": ("loss given default", "severity"),
    "recovery": ("recovery rate",),
    "pd_std": (
        *("pd sd", "sd", "std", "pd stdev", "pd std dev", "pd standard deviation", "standard deviation"),
        *("pd volatility", "pd vol", "default rate standard deviation", "default rate volatility"),
    ),
    "rating": ("credit rating", "grade", "rating class"),
    "sector": ("industry", "sector name"),
}
"""Each column, and its other names. Of several names for an obligor, the first is taken."""

_WEIGHT = re.compile(
    r"(?:w|weight|sector[ _]weight)[ _.:]+(.*?)[ _]*(?:[(\[]?(?:in )?%[)\]]?)?", re.IGNORECASE
)
_SPECIFIC = ("specific", "idiosyncratic")


def sector_of(heading: Hashable) -> str | None:
    """Return the sector that a heading such as ``w_US`` or ``Weight US (%)`` stands for."""
    match = _WEIGHT.fullmatch(str(heading).strip()[:200])
    return (match[1] or None) if match else None


def is_specific(sector: Hashable) -> bool:
    """Say whether a column of weights is the specific share, and so no sector."""
    return str(sector).casefold() in _SPECIFIC


def _key(heading: Hashable) -> str:
    return "".join(filter(str.isalnum, str(heading).casefold()))


def _find(frame: pandas.DataFrame, key: str, taken: list[Hashable]) -> Hashable | None:
    names = [_key(name) for name in (key, *HEADINGS[key])]
    for group in [[name] for name in names] if key == "name" else [names[:1], names[1:]]:
        found = [heading for heading in frame.columns if _key(heading) in group and heading not in taken]
        if len(found) > 1:
            raise InputError(f"{listed(found)} could each be {key}. Choose with columns={{'{key}': ...}}.")
        if found:
            if "%" in str(found[0]):
                raise InputError(f"Column {shown(found[0])} is in percent. Divide it by 100, and rename it.")
            return found[0]
    return None


def frame_arguments(frame: pandas.DataFrame, columns: Mapping[str, Hashable], sectors: Any) -> dict[str, Any]:
    """Return the arguments of `Portfolio` that a table holds."""
    if not isinstance(frame, pandas.DataFrame):
        raise InputError(f"frame is a {type(frame).__name__}; give a pandas DataFrame.")
    if unknown := [key for key in columns if key not in HEADINGS]:
        raise InputError(f"{listed(unknown)} is not a column that is read; those are {listed(HEADINGS)}.")
    if sectors is None:
        sectors = [heading for heading in frame.columns if sector_of(heading) and "sector" not in columns]
    sectors = list(sectors) if is_array(sectors) else [sectors]
    taken = [*columns.values(), *sectors]
    if absent := [heading for heading in taken if heading not in frame.columns]:
        raise InputError(f"The table has no column {listed(absent)}; it has {listed(frame.columns, 20)}.")
    found = {key: columns[key] if key in columns else _find(frame, key, taken) for key in HEADINGS}
    given = {key: frame[heading].to_numpy() for key, heading in found.items() if heading is not None}
    if "exposure" not in given:
        raise InputError(
            f"None of {listed(frame.columns, 20)} is an exposure. Name it with columns={{'exposure': ...}}."
        )
    given["names"] = given.pop("name", frame.index)
    if (recovery := given.pop("recovery", None)) is not None and "lgd" not in given:
        given["lgd"] = 1 - _shares(recovery, "recovery").exact
    if sectors:
        given.pop("sector", None)
        weights = {sector_of(heading) or heading: frame[heading].to_numpy() for heading in sectors}
        if len(weights) < len(sectors):
            raise InputError(f"Two of the columns {listed(sectors)} name one sector. Rename one.")
        given["weights"] = {name: values for name, values in weights.items() if not is_specific(name)}
        if len(given["weights"]) < len(weights):
            totals = sum(_shares(values, f"weight on {shown(k)}").floats for k, values in weights.items())
            for row in np.flatnonzero(np.abs(totals - 1) > float(WEIGHT_SLACK))[:1]:
                raise InputError(f"The weights in row {row}, with the specific share, do not sum to 1.")
        if not given["weights"]:  # wholly specific, which is not the same as naming no sectors
            given["weights"], given["sector"] = None, [None] * len(frame)
    return given


def _shares(values: np.ndarray, column: str) -> Vector:
    place = (f"The {column} in row ".replace("{", "{{").replace("}", "}}") + "{}").format
    vector = Vector.of(values, place)
    vector.require_between(0, 1, place)
    return vector


def yearly_arguments(years: "Mapping[Hashable, Portfolio]") -> dict[str, Any]:
    """Return the arguments of the `Portfolio` that has one obligor for each obligor and year."""
    books = list(years.values())
    pairs = [(name, year) for year, book in years.items() for name in book.names]
    given: dict[str, Any] = {"names": pandas.MultiIndex.from_tuples(pairs, names=["name", "year"])}
    for column in ("exposure", "lgd", "pd", "pd_std", "rating"):
        parts = [getattr(book, column) for book in books]
        if lacking := [year for year, part in zip(years, parts, strict=True) if part is None]:
            if len(lacking) < len(books):
                raise InputError(
                    f"Year {listed(lacking)} has no {column}. Give it for every year or for none."
                )
        else:
            given[column] = np.concatenate(parts) if column == "rating" else _joined(parts)
    if all(book.sector is not None for book in books):
        return given | {"sector": [label for book in books for label in book.sector]}  # type: ignore[union-attr]
    sectors = dict.fromkeys(name for book in books for name in book.sectors)
    given["weights"] = {
        name: _joined([book.weights.get(name, Packed(np.zeros(len(book)))) for book in books])
        for name in sectors
    }
    return given


def _joined(parts: list[Vector]) -> np.ndarray:
    if all(isinstance(part, Packed) and part.floats.max(initial=0) < 2**53 for part in parts):
        return np.concatenate([part.floats for part in parts])
    return np.concatenate([part.exact for part in parts])
