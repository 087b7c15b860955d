"""Each rule's bound holds on a coarse grid, where its error shows, and a coarser grid would break it."""

import math

import numpy as np
import pytest
from flint import acb, arb
from sympy import Rational

from toricrisk.arithmetic import FLOAT64, working_bits
from toricrisk.arithmetic.gauss import Part, concave_tail, exponential_integral, gauss, upper
from toricrisk.arithmetic.trapezoid import normal_rule, proved_normal_mean, strip_rule
from toricrisk.errors import LimitError
from toricrisk.factor.shock_rule import shock_mean, shock_rule
from toricrisk.factor.student import StudentCDF


def coarser(rule, times):
    return rule._replace(step=rule.step * times)


@pytest.mark.parametrize("bits", [6, 20, 60])
def test_the_normal_rule_has_one_relative_error_for_a_large_and_a_tiny_probability(bits):
    with working_bits(192) as K:
        # Three obligors with a PD of 1/2, and one whose PD is 1e-200.
        truths = [(1 + 6 * (arb(4) / 5).asin() / K.pi) / 8, K.normal_cdf(-109 / arb(13).sqrt())]

        def weighted_sum(y, weights):
            return weights @ np.stack([K.normal_cdf(2 * y) ** 3, K.normal_cdf(y * arb(12).sqrt() - 109)], 1)

        rule = normal_rule(13, bits)
        for ball, truth in zip(proved_normal_mean(K, weighted_sum, rule), truths, strict=True):
            assert ball.contains(truth)
            assert bits - 1 <= ball.rel_accuracy_bits() <= bits + 4
        assert not proved_normal_mean(K, weighted_sum, coarser(rule, 1.25))[1].contains(truths[1])


def test_a_signed_mean_has_an_error_beside_its_bound_and_a_zero_stays_zero():
    with working_bits(128) as K:

        def weighted_sum(y, weights):
            return weights @ np.stack([y * K.normal_cdf(3 * y), y * 0], 1)

        rule, truth = normal_rule(11, 20), 3 / (20 * K.pi).sqrt()
        slope, nothing = proved_normal_mean(K, weighted_sum, rule, bound=2, signed=True)
        assert slope.contains(truth)
        assert slope.rad() < 1e-5
        assert nothing.is_zero()
        assert not proved_normal_mean(K, weighted_sum, coarser(rule, 1.5), bound=2, signed=True)[0].contains(
            truth
        )


def test_the_rule_for_a_strip_with_poles():
    with working_bits(128) as K:

        def weighted_sum(y, weights):
            return weights @ (1 / (1 + K.exp(-y * 5)) ** 2)

        rule = strip_rule(lambda a: a * a / 2 - 2 * (a * 2.5).cos().log(), math.pi / 5, 20)

        truth = acb.integral(lambda y, _: (-y * y / 2).exp() / (1 + (-5 * y).exp()) ** 2, -15, 15).real
        truth /= (2 * K.pi).sqrt()
        assert proved_normal_mean(K, weighted_sum, rule).contains(truth)
        assert not proved_normal_mean(K, weighted_sum, coarser(rule, 1.5)).contains(truth)


@pytest.mark.parametrize(
    ("dof", "barrier"), [(Rational(1, 2), 3000), (Rational(9, 2), 4), (300, -2), (30, 40)]
)
def test_the_shock_rule_gives_students_law(dof, barrier):
    with working_bits(128) as K:
        truth, nu = K.number(StudentCDF(-barrier, dof)), K.number(dof)

        def mean(rule):
            return shock_mean(
                K, lambda w, weights: weights @ K.normal_cdf(-w * barrier), rule, nu, barrier**2
            )

        for bits in (12, 80):
            rule = shock_rule(float(dof) + 1, bits)
            assert mean(rule).contains(truth)
            assert mean(rule).rel_accuracy_bits() >= bits - 1
            assert not mean(coarser(rule, 2.5)).contains(truth)


def bump(x):
    return -((x - 0.3) * (x - 0.3)) * 2**21


@pytest.mark.parametrize("bits", [56, 80, 200])
def test_gauss_finds_a_narrow_peak_by_its_bound_alone(bits):
    with working_bits(400) as K:
        truth = (K.pi / 2**21).sqrt()
    with working_bits(bits) as K:
        ball = exponential_integral(K, bump, arb(1))
        assert ball.contains(truth)
        assert ball.rel_accuracy_bits() >= bits - 44
        blind = Part(lambda x, weights: weights @ K.exp(bump(x)), lambda piece, box: -1e3, 0, 1)
        assert not gauss(K, [blind]).contains(truth)


def test_gauss_gives_each_entry_its_own_digits_in_float64_and_refuses_too_many_nodes():
    rates = np.array([1, 30, 600])

    def function(x):
        return np.frompyfunc(arb.exp, 1, 1)(-np.multiply.outer(x + 1, rates))

    def log_size(piece, box):
        return np.array([upper(-(box.real + 1) * int(rate)) for rate in rates])

    part = Part(
        lambda x, weights: (weights @ function(x)).astype(float),
        log_size,
        0,
        math.inf,
        concave_tail(function),
    )
    np.testing.assert_allclose(gauss(FLOAT64, [part]), np.exp(-rates) / rates, rtol=1e-12)
    with pytest.raises(LimitError, match="nodes"):
        gauss(FLOAT64, [part], max_nodes=10)
