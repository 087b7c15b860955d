"""Rows that sum up other rows, told by their labels and their amounts."""

import re
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum

import numpy as np

TOLERANCE = 5e-3  # a printed total is rounded, and so are its terms
_WITHOUT_A_LABEL = 1e-3

_TOTALS = r"(?:grand |sub[ -]?)?(?:totals?|sum|summe|gesamt\w*|totale|totaal|итого|всего)"
_AVERAGES = r"(?:weighted )?(?:average|mean|avg\.?)"
_WHOLES = r"(?:all|overall|whole|entire|portfolio|book|combined|aggregate|consolidated)"
_FILLERS = re.compile(
    rf"\b(?:{_WHOLES}|of|for|the|loans?|exposures?|ead|obligors?|firms?|sectors?|credit)\b|[\W_]",
    re.IGNORECASE,
)
_TOTAL, _AVERAGE, _WHOLE = (re.compile(rf"\b{x}(?!\w)", re.IGNORECASE) for x in (_TOTALS, _AVERAGES, _WHOLES))
_COMPANY = re.compile(r"\b(?:s\.?[ae]|plc|ltd|inc|llc|corp|ag|gmbh|[nb]\.?v|s\.?p\.?a)\.?$", re.IGNORECASE)
SUMMARY_WORD = re.compile(rf"\b(?:{_TOTALS}|{_AVERAGES}|{_WHOLES})(?!\w)", re.IGNORECASE)
PART_OF_A_ROW = re.compile(r"^\W*(?:of which|o/w|thereof|davon)\b.*", re.IGNORECASE | re.MULTILINE)


class Label(IntEnum):
    """What a row's label says of it."""

    NAME = 0
    DOUBTFUL = 1
    """It may be a firm, as Total Quality Foods or Portfolio may."""
    BLANK = 2
    AVERAGE = 3
    TOTAL = 4


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label.removesuffix(":")) is not None


def label_kind(label: str, groups: Collection[str] = ()) -> Label:
    """Judge a label. `groups` are the table's sectors and grades in lower case, as in 'Energy Total'."""
    if not SUMMARY_WORD.search(label) or _COMPANY.search(label):
        return Label.NAME
    for pattern, kind in ((_AVERAGE, Label.AVERAGE), (_TOTAL, Label.TOTAL)):
        rest = pattern.sub("", label).strip(" :-")
        if rest != label and (not _FILLERS.sub("", rest) or rest.casefold() in groups):
            return kind
    return Label.DOUBTFUL


def _near(first: float, second: float, tolerance: float = TOLERANCE) -> bool:
    return abs(first - second) <= tolerance * abs(second)


def summing_rows(amounts: np.ndarray, labels: Mapping[int, Label]) -> set[int]:
    """Return the labelled rows that are the sum, or the average, of a block of other rows.

    A block runs from the row, up or down, to another labelled row or to an end of the table.
    """
    suspects = sorted(labels)
    plain = np.nan_to_num(amounts)
    plain[suspects] = 0
    sums = np.cumsum(plain)[[*suspects, -1]].tolist()
    counts = [row - k for k, row in enumerate([*suspects, len(amounts)])]
    starts, start_counts = [0.0], [0]
    terms: dict[int, int] = {}
    extra, extra_count = 0.0, 0  # from labelled rows that proved to be data
    for k, row in enumerate(suspects):
        value, above, seen = float(amounts[row]), sums[k] + extra, counts[k] + extra_count
        if labels[row] == Label.AVERAGE:
            blocks = [(above - starts[j], seen - start_counts[j]) for j in (0, *range(len(starts))[-2:])]
            if any(count and _near(total / count, value) for total, count in blocks):
                terms[row] = seen
        elif value > 0:
            up = bisect_left(starts, above - value * (1 + TOLERANCE))
            down = bisect_left(sums, sums[k] + value * (1 - TOLERANCE), k + 1)
            if up < len(starts) and _near(above - starts[up], value):
                terms[row] = seen - start_counts[up]
            elif down < len(sums) and _near(sums[down] - sums[k], value):
                terms[row] = counts[down] - counts[k]
        if row in terms or labels[row] > Label.DOUBTFUL:
            starts.append(above)
            start_counts.append(seen)
        elif value > 0:
            extra, extra_count = extra + value, extra_count + 1
    # Two firms may well have one exposure, so a sum of one term proves little by itself.
    has_sums = any(count > 1 for count in terms.values())
    return {row for row in terms if has_sums or labels[row] > Label.DOUBTFUL}


def _is_no_accident(value: float, terms: int) -> bool:
    return terms > 2 or (terms == 2 and not _near(value, float(f"{value:.2g}"), 1e-12))


def unlabelled_sums(amounts: np.ndarray) -> Sequence[int]:
    """Return a row that is the sum of all others, or else rows that cut the table into blocks and sum each."""
    amounts = np.nan_to_num(amounts)
    if len(amounts) < 3 or not np.isfinite(total := amounts.sum()) or total <= 0:
        return []
    largest = int(np.argmax(amounts))
    value = amounts[largest]
    if _near(total - value, value, _WITHOUT_A_LABEL) and _is_no_accident(
        value, int(np.count_nonzero(amounts)) - 1
    ):
        return [largest]
    below = _subtotals(amounts)
    return below or [len(amounts) - 1 - row for row in reversed(_subtotals(amounts[::-1]))]


def _subtotals(amounts: np.ndarray) -> list[int]:
    before = np.cumsum(amounts) - amounts
    if not np.any((np.abs(before - amounts) <= _WITHOUT_A_LABEL * amounts) & (amounts > 0)):
        return []
    found, block, terms, is_telling = [], 0.0, 0, False
    for row, value in enumerate(amounts.tolist()):
        if terms and value > 0 and _near(block, value, _WITHOUT_A_LABEL):
            found.append(row)
            is_telling, block, terms = is_telling or _is_no_accident(value, terms), 0.0, 0
        else:
            block, terms = block + value, terms + 1
    if terms == 1 and _near(float(amounts[found].sum()), block):  # a grand total
        found, terms = [*found, len(amounts) - 1], 0
    return found if is_telling and not terms else []
