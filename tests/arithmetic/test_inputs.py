from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from toricrisk.arithmetic import exact, integer, probability, rational


@pytest.mark.parametrize(
    "value",
    [
        *("0.1", " 1/10 ", "10%", "10 %", "1e-1", ".1", "+0.10", 0.1, Decimal("0.1"), Fraction(1, 10)),
        *(
            np.float64(0.1),
            np.float32(0.1),
            np.array(0.1),
            mpmath.mpf("0.1"),
            sympy.Float(0.1),
            sympy.Float("0.1", 50),
        ),
    ],
)
def test_every_spelling_of_a_tenth(value):
    assert rational(value, "x") == Fraction(1, 10)


def test_an_mpf_keeps_its_digits_outside_its_context():
    with mpmath.workdps(50):
        third = mpmath.mpf(1) / 3
    assert abs(rational(third, "x") - Fraction(1, 3)) < Fraction(1, 10**49)


def test_floats_inside_expressions_become_exact():
    p = sympy.Symbol("p")
    assert exact(0.1 * p, "x") == p / 10


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_float_means_what_it_prints(value):
    assert rational(value, "x") == Fraction(repr(value)) == rational(repr(value), "x")


@given(st.decimals(allow_nan=False, allow_infinity=False, places=40), st.integers(-400, 400))
def test_text_is_never_rounded(value, exponent):
    assert rational(f"{value:f}e{exponent}%", "x") == Fraction(value) * Fraction(10) ** (exponent - 2)


@given(st.text("0123456789.,e+-/% _x", max_size=9))
def test_any_text_is_a_number_or_a_clear_error(text):
    try:
        value = rational(text, "The value")
    except tr.ToricRiskError as error:
        assert str(error).startswith("The value")  # noqa: PT017
    else:
        top, _, bottom = text.partition("/")
        parts = [
            Fraction(part.strip().rstrip("% ")) / (100 if "%" in part else 1) for part in (top, bottom or "1")
        ]
        assert value == parts[0] / parts[1]


@pytest.mark.parametrize(
    "value", [None, True, float("nan"), "inf", "1/0", "2**3", "1,5", 1j, sympy.I, sympy.oo, [1]]
)
def test_what_is_no_real_number_is_refused(value):
    with pytest.raises(tr.InputError, match="The PD"):
        exact(value, "The PD")


@pytest.mark.parametrize("value", ["1e999999999", "1e-999999999", "1" * 30_000, Decimal("1e999999999")])
def test_enormous_numbers_are_refused_before_they_are_built(value):
    with pytest.raises(tr.LimitError):
        rational(value, "x")


def test_ranges():
    assert probability(sympy.sqrt(2) / 2, "pd") == sympy.sqrt(2) / 2
    with pytest.raises(tr.InputError, match=r"must lie in \[0, 1\]"):
        probability(sympy.sqrt(2), "pd")
    with pytest.raises(tr.InputError, match="whole number"):
        integer(2.5, "n")
