import numpy as np
import pytest
import sympy
from sympy import Rational, exp, pi, sqrt

from tests.digits import assert_close, assert_digits
from toricrisk.arithmetic import evaluate
from toricrisk.arithmetic.quadrature import integrate, integrate_between, normal_mean
from toricrisk.errors import LimitError


def test_every_entry_keeps_its_relative_accuracy():
    centres = [0, 5, -30]

    def kernel(K):
        def weighted_sum(y, weights):
            gaps = y[:, None] - K.array(centres)
            return weights @ K.exp(-gaps * gaps * 200)

        return normal_mean(K, weighted_sum, 0.05)

    for value, centre in zip(evaluate(kernel, "float64"), centres, strict=True):
        assert_close(value, exp(-Rational(200, 401) * centre**2) / sqrt(401), "float64")


def test_a_width_and_a_span_that_were_misjudged_are_mended():
    value = evaluate(lambda K: integrate(K, lambda t: K.exp(-(t - 3) * (t - 3) * 50), (-1, 1), 1), "float64")
    assert_close(value, sqrt(pi / 50), "float64")


def test_calls_nest_and_a_half_line_is_mapped():
    def kernel(K):
        def outer(t):
            w = K.exp(t)
            inner = normal_mean(K, lambda y, weights: weights @ K.exp(-(y * y)[:, None] / (1 + w)), 0.5)
            return inner * K.sqrt((3 + w) / (1 + w)) * w**3 * K.exp(-w)

        return integrate(K, outer, (-2, 3), 0.3)

    assert_close(evaluate(kernel, "float64"), 2, "float64")


def test_singular_ends():
    def kernel(K):
        return integrate_between(K, lambda x, rest: 1 / K.sqrt(x * rest), K.number(0), K.number(1))

    assert_close(evaluate(kernel, "float64"), pi, "float64")


def test_two_grids_give_no_digits():
    with pytest.raises(TypeError, match="proved rules"):
        evaluate(lambda K: normal_mean(K, lambda y, weights: weights.sum(), 1), 20)


def test_a_divergent_integral_is_refused():
    with pytest.raises(LimitError, match="nodes"):
        evaluate(lambda K: integrate(K, np.ones_like, (-1, 1), 1, max_nodes=1000), "float64")


def test_an_exact_integral_keeps_a_users_symbol_of_the_same_name_and_finds_a_narrow_peak():
    y = sympy.Symbol("y", real=True)
    formula = evaluate(lambda K: normal_mean(K, lambda t, w: w @ K.exp(-200 * (t - y) ** 2), 1), "exact")
    assert formula.free_symbols == {y}
    expected = exp(-200 * y**2 / 401) / sqrt(401)
    assert_digits(formula.subs(y, 20).evalf(25), expected.subs(y, 20), 24)
    assert_digits(formula.diff(y).subs(y, 2).evalf(15), expected.diff(y).subs(y, 2), 14)
