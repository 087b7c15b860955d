"""Numbers as they are typed in files: separators, signs, currencies and percentages."""

import re
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

from toricrisk.arithmetic.numerals import parse_number
from toricrisk.errors import InputError, ToricRiskError, shown
from toricrisk.io.sheet import Sheet, Stored
from toricrisk.tables.headings import CURRENCY

MISSING = frozenset({"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none"})

_FULL_WIDTH = {0xFEE0 + ord(character): character for character in "0123456789.,+-"}
_SPACES = " \xa0\u202f\u2009"
_CURRENCY = re.compile(CURRENCY)
_ACCOUNTING_ZERO = re.compile(rf"(?:{CURRENCY}) *-|- *(?:{CURRENCY})")
_ERROR = re.compile(
    r"#(?:N/A\b.*|NV|N/[BD]|\u041d/\u0414|[\xa1\xbf]?[^\W\d][\w/]{1,15}[!?]|UNCALCULATED|MERGED|ERROR|#{2,})|Err:\d{3}",
    re.IGNORECASE,
)
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?)[{_SPACES}]?(?:(?:{CURRENCY})[{_SPACES}]?)?(?P<inner>[+-]?)"
    rf"(?P<body>[0-9.,](?:[0-9.,'\u2019{_SPACES}]*[0-9.,])?(?:[eE][+-]?[0-9]+)?)"
    rf"[{_SPACES}]?(?:(?P<scale>%|bps?)|{CURRENCY})?(?P<trailing>-?)"
)


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{other}'\u2019{_SPACES}])(?:[0-9]{{3}}(?P=gap))*[0-9]{{3}}"
    indian = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    whole = rf"(?:[0-9]+|{grouped}{indian})"
    return re.compile(rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_SCALES = {None: Fraction(1), "%": Fraction(1, 100), "bp": Fraction(1, 10_000), "bps": Fraction(1, 10_000)}


def is_missing(cell: str) -> bool:
    """Say whether a cell is blank or holds one of the usual marks for no value."""
    return cell.lower() in MISSING


def is_error(cell: str) -> bool:
    """Say whether a cell holds a spreadsheet's error value, in any language, or a failure that we marked."""
    return _ERROR.fullmatch(cell) is not None


def currency_of(cell: str) -> str:
    if type(cell) is Stored:
        return cell.currency
    return mark[0] if (mark := _CURRENCY.search(cell)) else ""


def has_scale(cell: str) -> bool:
    """Say whether a cell carries its own percent or basis-point sign."""
    return cell.endswith(("%", "bp", "bps", "%)"))


def _plain(cell: str, place: str) -> Fraction:
    return (
        parse_number(cell[:-2], place) * _SCALES["bp"] if cell.endswith("bp") else parse_number(cell, place)
    )


def readings(cell: str, place: str = "A cell") -> dict[str, Fraction]:
    """Return what a cell means under each decimal mark that makes it a number."""
    if type(cell) is Stored or re.fullmatch(r"[0-9]+(/[0-9]+)?", cell):
        return dict.fromkeys(".,", _plain(cell, place))
    text = cell.translate(_FULL_WIDTH).replace("\N{MINUS SIGN}", "-").removeprefix("'")
    if _ACCOUNTING_ZERO.fullmatch(text):
        return dict.fromkeys(".,", Fraction(0))
    bracketed = text.startswith("(") and text.endswith(")")
    match = _DRESSED.fullmatch(text[1:-1] if bracketed else text)
    signs = "" if match is None else match["sign"] + match["inner"] + match["trailing"] + "-" * bracketed
    if match is None or len(signs) > 1:
        return {}
    factor, values = _SCALES[match["scale"]] * (-1 if signs == "-" else 1), {}
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(match["body"]):
            plain = re.sub(rf"[^0-9eE+\-{mark}]", "", match["body"]).replace(",", ".")
            values[mark] = factor * parse_number(plain, place)
    if match["scale"] == "%" and len(set(values.values())) > 1:  # nobody means thousands of percent
        del values[max(values, key=lambda mark: abs(values[mark]))]
    return values


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under some convention."""
    try:
        return bool(readings(cell))
    except ToricRiskError:  # written like a number; the error is for whoever reads it
        return True


def read_numbers(
    sheet: Sheet,
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: str | None = None,
    context: Iterable[str] = (),
) -> list[Fraction | None]:
    """Read cells that share one decimal mark; a missing value is None.

    A cell such as ``1,234`` is settled by `decimal`, by the other cells, or by those of `context`.
    `place(i)` names cell i in a message.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {shown(decimal)}; give '.' or ','.")
    meanings: dict[str, dict[str, Fraction]] = {}
    stored: dict[str, Fraction] = {}
    first_seen: dict[str, int] = {}
    witnesses: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if type(cell) is Stored:
            if cell not in stored:
                stored[cell] = _plain(cell, place(index))
        elif cell not in meanings and not is_missing(cell):
            meanings[cell], first_seen[cell] = readings(cell, place(index)), index
            if not meanings[cell] or (decimal and decimal not in meanings[cell]):
                under = f" with the decimal mark '{decimal}'" if meanings[cell] else ""
                raise InputError(f"{place(index)} is {shown(cell)}, which is not a number{under}.")
            if len(meanings[cell]) == 1:
                witnesses.setdefault(next(iter(meanings[cell])), index)
    if len(witnesses) > 1:
        early, late = sorted(witnesses.values())
        raise InputError(
            f"{place(late)} is {shown(cells[late])}, but {place(early)} is {shown(cells[early])}: "
            "they use different decimal marks. Write both the same way."
        )
    mark = decimal or next(iter(witnesses), None)
    doubtful = [cell for cell, values in meanings.items() if len(set(values.values())) > 1]
    if mark is None and doubtful:
        mark = _mark_of(context)
        # In a comma-separated file a point is the decimal mark unless something says otherwise.
        unsettled = [cell for cell in doubtful if sheet.delimiter != "," or "," in cell]
        if mark is None and unsettled:
            low, high = sorted(meanings[unsettled[0]].values(), key=abs)
            raise InputError(
                f"{place(first_seen[unsettled[0]])} is {shown(unsettled[0])}, which may be {float(low):g} or "
                f"{high}. Name the decimal mark: decimal='.' or decimal=',' (--decimal)."
            )
    values = {cell: options[mark or "."] for cell, options in meanings.items()}
    return [stored[cell] if type(cell) is Stored else values.get(cell) for cell in cells]


def _mark_of(cells: Iterable[str]) -> str | None:
    marks: set[str] = set()
    for cell in {cell for cell in cells if type(cell) is not Stored and len(cell) < 100}:
        if is_number(cell) and len(options := readings(cell)) == 1:
            marks.update(options)
    return marks.pop() if len(marks) == 1 else None
