"""Numbers written as text, read exactly and never evaluated."""

import re
from decimal import Decimal
from fractions import Fraction

from toricrisk.errors import InputError, LimitError, shown

MAX_CHARACTERS = 20_000
MAX_EXPONENT = 20_000

_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE](?P<exponent>[+-]?[0-9]+))?")


def parse_decimal(text: str, name: str) -> Decimal:
    """Read a decimal such as ``0.10``, ``1e-3`` or ``5%``, keeping the place of its last digit."""
    if len(text) > MAX_CHARACTERS:
        raise LimitError(f"{name} has {len(text):,} characters; a number may have {MAX_CHARACTERS:,}.")
    body = text.strip().replace("\N{MINUS SIGN}", "-")
    percent = body.endswith("%")
    match = _DECIMAL.fullmatch(body[:-1].rstrip() if percent else body)
    if match is None:
        raise InputError(
            f"{name} is {shown(text)}, which is not a number. Write it like 0.05, 5e-2, 5% or 1/20."
        )
    if match["exponent"] and abs(float(match["exponent"])) > MAX_EXPONENT:
        raise LimitError(f"{name} is {shown(text)}; exponents are limited to {MAX_EXPONENT:,} either way.")
    value = Decimal(match[0])
    if not percent:
        return value
    sign, digits, exponent = value.as_tuple()
    return Decimal((sign, digits, int(exponent) - 2))  # scaleb would round to the caller's context


def parse_number(text: str, name: str) -> Fraction:
    """Read a decimal, a percentage or a ratio such as ``1/3``."""
    if text.count("/") != 1:
        return Fraction(parse_decimal(text, name))
    top, bottom = (Fraction(parse_decimal(part, name)) for part in text.split("/"))
    if bottom == 0:
        raise InputError(f"{name} is {shown(text)}, which divides by zero.")
    return top / bottom
