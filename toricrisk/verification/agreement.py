"""Whether a computed value agrees with what is printed."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Number, evaluate, exact, rational
from toricrisk.arithmetic.numerals import parse_decimal, parse_number
from toricrisk.arithmetic.vectors import nearest_float
from toricrisk.distribution import Estimate
from toricrisk.distribution.grid import is_percentage
from toricrisk.errors import InputError, ToricRiskError, shown
from toricrisk.verification.formulas import Evidence, by_name, same_equation, same_value

EVIDENCE = ("proved", "sampled", "statistical")

_TRUTHS = (bool, np.bool_, sympy.logic.boolalg.BooleanAtom)


def check_printed(printed: Any, name: str) -> None:
    """Refuse a printed value that has no tolerance."""
    if isinstance(printed, str):
        parse_number(printed, name)
    elif isinstance(printed, float | np.floating | sympy.Float):
        raise InputError(f"{name} is a float, which loses trailing zeros. Give it as text: '{printed}'.")
    elif printed is not None and not isinstance(
        printed, (*_TRUTHS, int, np.integer, Fraction, sympy.Basic, sympy.MatrixBase)
    ):
        raise InputError(f"{name} is {shown(printed)}; give text, an integer, True or a SymPy value.")


def printed_digits(printed: Any) -> int:
    """Return how many significant digits a printed figure has; 0 if it is not a decimal."""
    if not isinstance(printed, str) or "/" in printed:
        return 0
    return len(parse_decimal(printed, "printed").as_tuple().digits)


@dataclass(frozen=True)
class Allowance:
    """How far a computed value may be from the print. A `tolerance` replaces the rule of the last digit."""

    standard_error: float
    sigmas: float
    tolerance: Number = None

    def around(self, figure: Any) -> Any:
        return rational(self.tolerance, "tolerance") * (abs(figure) if is_percentage(self.tolerance) else 1)

    def is_close(self, printed: Any, computed: Any) -> bool:
        return bool(abs(printed - computed) <= self.around(printed))


def agreement(printed: Any, computed: Any, allowance: Allowance) -> Evidence | None:
    """Say how the two were found to agree, or None: a figure to its last digit, and anything else exactly."""
    if isinstance(printed, _TRUTHS) or isinstance(computed, _TRUTHS):
        if not (isinstance(printed, _TRUTHS) and isinstance(computed, _TRUTHS)) or bool(printed) != bool(
            computed
        ):
            return None
        return "sampled" if printed else "proved"  # one case refutes a statement, but does not prove it
    error = allowance.standard_error
    if isinstance(computed, Estimate):
        computed, error = computed.value, math.hypot(error, computed.standard_error)
    noise, digits = rational(allowance.sigmas * error, "the standard error"), printed_digits(printed)
    if not digits and not noise:
        target = exact(printed, "printed") if isinstance(printed, str) else printed
        return _identical(*by_name(target, computed), allowance)
    figure, value = rational(printed, "printed"), _as_fraction(computed, digits + 20)
    last = (
        Fraction(10) ** int(parse_decimal(printed, "printed").as_tuple().exponent) if digits else Fraction(0)
    )
    if allowance.tolerance is not None:
        is_near = abs(value - figure) <= allowance.around(figure) + noise
    else:
        was_cut = (value < 0) == str(printed).lstrip().startswith(("-", "\N{MINUS SIGN}")) and 0 <= abs(
            value
        ) - abs(figure) < last
        is_near = abs(value - figure) <= last / 2 + noise or was_cut
    return None if not is_near else "statistical" if noise else "proved"


def difference(printed: Any, computed: Any) -> Any:
    """Return computed less printed: a float, a formula or a matrix; None where that means nothing."""
    printed, computed = by_name(printed, computed.value if isinstance(computed, Estimate) else computed)
    try:
        if isinstance(printed, sympy.MatrixBase):
            return sympy.ImmutableMatrix(sympy.Matrix(computed) - printed)
        first, second = (
            exact(x.as_expr() if isinstance(x, sympy.Poly) else x, "") for x in (printed, computed)
        )
        if first.free_symbols or second.free_symbols:
            return second - first
        digits = printed_digits(printed) + 20
        return nearest_float(_as_fraction(second, digits) - _as_fraction(first, digits))
    except (ToricRiskError, TypeError, ValueError):
        return None


def _as_fraction(computed: Any, digits: int) -> Fraction:
    number = exact(computed, "the computed value")
    if not number.is_Rational:
        number = evaluate(lambda K: K.number(number), digits)
    return rational(number, "the computed value")


def _identical(printed: Any, computed: Any, allowance: Allowance) -> Evidence | None:
    if isinstance(printed, sympy.MatrixBase):
        printed, other = by_name(printed, sympy.Matrix(computed))
        if printed.shape != other.shape:
            return None
        found = {_identical(*pair, allowance) for pair in zip(printed, other, strict=True)}
        return None if None in found else "sampled" if "sampled" in found else "proved"
    if isinstance(printed, sympy.Equality):
        computed = sympy.Eq(computed.as_expr(), 0) if isinstance(computed, sympy.Poly) else computed
        return same_equation(printed, computed) if isinstance(computed, sympy.Equality) else None
    printed, computed = (x.as_expr() if isinstance(x, sympy.Poly) else x for x in (printed, computed))
    if isinstance(printed, sympy.Basic) and not (
        isinstance(printed, sympy.Expr) and printed.is_finite is not False
    ):
        return "proved" if printed == computed else None
    if isinstance(computed, float | np.floating | sympy.Float) and allowance.tolerance is None:
        # An exact printed value beside a rounded computation: compare at the computation's accuracy.
        bits = computed._prec - 7 if isinstance(computed, sympy.Float) else 30
        target, value = _as_fraction(printed, bits // 3 + 5), rational(computed, "the computed value")
        if (
            isinstance(computed, float)
            and target.denominator == value.denominator == 1
            and abs(value) < 2**53
        ):
            return "proved" if value == target else None  # counts, which a float holds exactly
        return "sampled" if abs(value - target) <= abs(target) / 2 ** max(bits, 10) else None
    first, second = (
        x if isinstance(x, sympy.Expr) and not x.is_Float else exact(x, "the value")
        for x in (printed, computed)
    )
    if allowance.tolerance is not None and first.is_Rational and second.is_Rational:
        return "proved" if allowance.is_close(first, second) else None
    return same_value(first, second, None if allowance.tolerance is None else allowance.is_close)
