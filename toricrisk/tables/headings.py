"""The words and the units of a heading."""

import re
import unicodedata
from collections.abc import Hashable
from fractions import Fraction
from functools import lru_cache

_CODES = [
    "USD",
    "EUR",
    "GBP",
    "JPY",
    "CHF",
    "RUB",
    "CAD",
    "AUD",
    "CNY",
    "INR",
    "SEK",
    "NOK",
    "DKK",
    "PLN",
    "CZK",
    "HUF",
    "NZD",
    "HKD",
    "SGD",
    "KRW",
    "BRL",
    "MXN",
    "ZAR",
]
CURRENCY = "|".join(["(?:US)?[$\u20ac\xa3\xa5\u20bd\u20b9]", *_CODES])
PERCENT = Fraction(1, 100)

_LONGEST = 200
_A_PERCENTAGE = re.compile(r"(?<![\w.,])[0-9]{1,3}(?:[.,][0-9]+)?%")  # "VaR at 99%" names no unit
_PERCENT = re.compile(r"%|(?<![a-z])(?:in )?(?:pct|percent|per cent|percentage)(?![a-z])")
_BASIS_POINTS = re.compile(r"(?<![a-z])(?:in )?(?:bps?|basis points)(?![a-z])")
_REMARK = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_ANOTHER_QUANTITY = re.compile(
    r"\b(?:min|max|minimum|maximum|lower|upper|life ?time|cumulative|monthly|quarterly|sd|std|stdev|vol|volatility|"
    r"prior|previous|last|stress(?:ed)?|(?:[2-9]|[1-9]\d) ?(?:y|yrs?|years?))\b",
    re.IGNORECASE,
)
_PER_MILLE = re.compile(r"\u2030|per ?mille")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_MONEY = re.compile(
    rf"(?:(?<![a-z])in )?(?:[$\u20ac\xa3\xa5\u20bd\u20b9](?:k|mn?|bn)?(?![a-z])|(?<![a-z0-9])(?:"
    rf"[kmt]?(?:{'|'.join(_CODES).lower()})(?:k|mn?|bn)?|euros?|dollars|lcy|mn|mm|mio|bn|'?000s?|thousands?|millions?"
    r")(?![a-z0-9])|(?<= )[km]$)"
)
_DATE = re.compile(
    r"(?:(?<![a-z])(?:as (?:of|at)|at|per|fy|ye) ?)?(?<![0-9])(?:[0-9]{1,2}[./ -][0-9]{1,2}[./ -]|q[1-4] ?)?"
    r"(?:19|20)[0-9]{2}(?:[./ -]?[0-9]{2}[./ -]?[0-9]{2}| ?q[1-4])?(?![0-9])"
)
_ONE_YEAR = re.compile(r"(?<![a-z0-9])(?:(?:1|one)[ -]?(?:y|yr|year)|12[ -]?(?:m|months?))(?![a-z0-9])")


def heading_text(heading: Hashable) -> str:
    """Spell a label of any type, such as the tuple of a two-level heading."""
    return " ".join(map(str, heading)) if isinstance(heading, tuple) else str(heading)


def _without_units(text: str) -> str:
    return _BASIS_POINTS.sub("", _PERCENT.sub("", _REMARK.sub("", text.casefold().replace("_", " "))))


@lru_cache(maxsize=4096)
def heading_key(heading: str) -> str:
    """Reduce a heading to its letters and digits, without case, percent signs or remarks in brackets."""
    text = _without_units(unicodedata.normalize("NFKC", heading[:_LONGEST]))
    return "".join(filter(str.isalnum, text))


@lru_cache(maxsize=4096)
def heading_words(heading: str) -> tuple[str, ...]:
    """Split a heading into the words that say what it holds, without units and dates.

    >>> heading_words("DownturnLGD_12m (%)"), heading_words("EAD in EUR m 2024")
    (('downturn', 'lgd', 'annual'), ('ead',))
    """
    text = _without_units(_CAMEL.sub(" ", unicodedata.normalize("NFKC", heading[:_LONGEST]))).strip()
    text = re.sub(r"(?<=[a-z]{2})(?=[0-9])|(?<=[a-z])\.[1-9]$", " ", text)  # pandas calls a second PD 'PD.1'
    text = _MONEY.sub(" ", _DATE.sub(" ", _ONE_YEAR.sub(" annual ", text)).strip())
    return tuple(re.findall(r"[^\W_]+", text))[:16]


def heading_scale(heading: str) -> Fraction:
    """Return what a plain 1 means under a heading, which may say percent or basis points."""
    text = _CAMEL.sub(" ", heading).casefold()
    if _PERCENT.search(_A_PERCENTAGE.sub("", text)):
        return PERCENT
    if _PER_MILLE.search(text):
        return Fraction(1, 1000)
    return Fraction(1, 10_000) if _BASIS_POINTS.search(text) else Fraction(1)


def has_telling_remark(heading: str) -> bool:
    """Say whether a remark in brackets makes a column another quantity, as in 'PD (lifetime)'."""
    return any(map(_ANOTHER_QUANTITY.search, _REMARK.findall(heading[:_LONGEST])))


def names_money(heading: str) -> bool:
    """Say whether a heading has a currency or a multiple such as 'mn'."""
    return _MONEY.search(_CAMEL.sub(" ", heading[:_LONGEST]).casefold().replace("_", " ")) is not None


def plain_name(cell: str) -> str:
    """Spell accents and spaces one way, so that names which look equal are equal."""
    return unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ")


def currencies(marks: set[str]) -> list[str]:
    """Return the different currencies among signs and codes; a sign and its own code are one."""
    codes = {"\u20ac": "EUR", "\xa3": "GBP", "US$": "USD", "\u20bd": "RUB", "\u20b9": "INR"}
    repeats = {sign for sign, code in codes.items() if code in marks}
    repeats |= {"$"} if marks & {"USD", "US$"} else set()
    repeats |= {"\xa5"} if marks & {"JPY", "CNY"} else set()
    return sorted(marks - repeats - {""})
