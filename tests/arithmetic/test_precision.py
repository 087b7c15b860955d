import decimal
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import flint
import mpmath
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk.arithmetic import evaluate, resolve_precision
from toricrisk.arithmetic.normal import NormalQuantile


def test_cancellation_is_paid_for_with_more_bits():
    tiny = Fraction(1, 10**500)
    assert_digits(evaluate(lambda K: K.exp(K.number(tiny)) - 1, 25), "1e-500", 25)


@given(st.fractions(), st.integers(1, 60))
def test_the_last_digit_is_rounded_once(value, digits):
    printed = Fraction(str(evaluate(lambda K: K.number(value), digits)))
    nearest = Fraction(decimal.Context(prec=digits).divide(value.numerator, value.denominator))
    assert abs(printed - value) == abs(nearest - value)


def test_digits_print_and_pickle():
    value = pickle.loads(pickle.dumps(evaluate(lambda K: K.number(Fraction(2, 3)), 6000)))
    assert str(value) == "0." + "6" * 5999 + "7"


def test_a_proved_zero_and_an_unproved_one():
    assert evaluate(lambda K: K.pi * 0, 10) is sympy.S.Zero
    with pytest.raises(tr.PrecisionError, match="cannot be told from zero") as caught:
        evaluate(lambda K: K.sin(K.pi), 10)
    assert 0 in caught.value.enclosure


def test_float64_falls_back_to_balls_outside_its_range():
    assert evaluate(lambda K: K.exp(K.number(1000)) / K.exp(K.number(999)), "float64") == pytest.approx(
        2.718281828459
    )
    assert evaluate(lambda K: K.sqrt(K.number(Fraction(1, 10**400))), "float64") == 1e-200


@pytest.mark.parametrize("precision", ["float64", 40])
def test_the_normal_quantile_holds_in_the_far_tail(precision):
    p = sympy.Rational(1, 10**200)
    with mpmath.workdps(60):
        x = sympy.Float(mpmath.findroot(lambda x: mpmath.log(mpmath.ncdf(x)) + 200 * mpmath.log(10), -30), 60)
    assert_close(evaluate(lambda K: K.normal_quantile(K.number(p)), precision), x, precision)
    assert_digits(NormalQuantile(1 - p).evalf(40), -x, 40)


def test_threads_do_not_disturb_each_other_or_the_globals():
    before = mpmath.mp.prec, flint.ctx.prec
    with ThreadPoolExecutor(4) as pool:
        results = list(
            pool.map(lambda n: evaluate(lambda K: K.exp(K.ones(50)).sum() / 50, n), [10, 300] * 20)
        )
    for value, digits in zip(results, [10, 300] * 20, strict=True):
        assert_digits(value, sympy.E, digits)
    assert (mpmath.mp.prec, flint.ctx.prec) == before


def test_the_default_follows_the_symbols():
    p = sympy.Symbol("p")
    assert (resolve_precision(None, [p]), resolve_precision(None, [sympy.pi])) == ("exact", "float64")
    with pytest.raises(tr.InputError, match="p has no value"):
        resolve_precision(30, [p])
    with pytest.raises(tr.LimitError):
        resolve_precision(10**9)
    for wrong in (True, 2.5, "float", -1):
        with pytest.raises(tr.InputError):
            resolve_precision(wrong)
