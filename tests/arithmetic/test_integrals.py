"""Enclosures of SymPy's constants, of expressions over whole regions, and of their integrals."""

import mpmath
import numpy as np
import pytest
import sympy
from flint import acb, arb
from sympy import Abs, I, Max, Piecewise, cos, erf, erfc, exp, log, oo, pi, sin, sqrt
from sympy import Rational as R

from tests.digits import assert_digits
from toricrisk.arithmetic import evaluate, working_bits
from toricrisk.arithmetic.analytic import Box, Unbounded, t
from toricrisk.arithmetic.growth import Beyond
from toricrisk.arithmetic.quadrature import CheckedIntegral
from toricrisk.errors import InputError, PrecisionError

x = sympy.Symbol("x", real=True)
BELL = exp(-(x**2) / 2) / sqrt(2 * pi)


@pytest.mark.parametrize(
    "value",
    [
        sympy.CRootOf(x**5 - 4 * x + 1, 1),
        sympy.re(sympy.CRootOf(x**5 - 4 * x + 1, 3), evaluate=False),
        (1 + I) ** R(1, 3) + (1 - I) ** R(1, 3),
        sympy.Sum(1 / (x**2 + 1), (x, 1, 30)),
        sympy.Product(1 + 1 / x**2, (x, 1, 9)),
        sympy.Sum(1 / x**3, (x, 1, oo)),
        sympy.Integral(exp(-(x**3)), (x, 0, 1)),
        sympy.binomial(pi, R(1, 3)) + sympy.beta(pi, R(1, 3)) + sympy.ff(pi, R(1, 3)),
        sympy.harmonic(pi) + sympy.LambertW(R(-1, 5), -1) + sympy.polylog(3, R(1, 3)),
        sympy.hyper([1, R(1, 2)], [3], R(1, 3)) + sympy.besselk(R(1, 3), 2) + sympy.uppergamma(pi, 2),
        sympy.erfinv(R(1, 3)) + sympy.acot(-3) + sympy.EulerGamma + sympy.expint(pi, 2),
    ],
    ids=str,
)
def test_constants_match_sympy(value):
    assert_digits(evaluate(lambda K: K.number(value), 15), sympy.re(value.evalf(25)), 15)


def test_a_constant_without_a_rule_has_an_estimate_but_no_digits():
    value = sympy.appellf1(1, R(1, 3), R(1, 5), 2, R(1, 7), R(1, 9))
    assert evaluate(lambda K: K.number(value), "float64") == pytest.approx(float(value.evalf()))
    with pytest.raises(PrecisionError, match="float64"):
        evaluate(lambda K: K.number(value), 10)
    with pytest.raises(InputError, match="real"):
        evaluate(lambda K: K.number(sqrt(pi) + I), 10)


def random_formula(generator, depth):
    if depth == 0:
        return [t, t, exp(-t), exp(t), R(int(generator.integers(1, 30)), 10)][generator.integers(5)]
    a, b = (random_formula(generator, generator.integers(depth)) for _ in range(2))
    power = R(int(generator.integers(-30, 30)), 10)
    shapes = (a + b, a - b, a * b, a / (1 + b**2), exp(-a), exp(power * a), (1 + a**2) ** power, a**7)
    shapes += (
        log(1 + a**2),
        erfc(a - 2),
        erf(a),
        cos(a),
        sympy.atan(a),
        sympy.tanh(a),
        sympy.gamma(1 + exp(-(a**2))),
    )
    return shapes[generator.integers(len(shapes))]


def as_ball(function, point):
    value = mpmath.mpmathify(function(point))
    return acb(arb(value.real), arb(value.imag))


def test_a_bound_over_a_region_holds_at_its_points():
    generator, checked = np.random.default_rng(1), {"box": 0, "tail": 0}
    with working_bits(200) as K:
        for _ in range(150):
            formula = random_formula(generator, 3)
            function, centre, radius = (
                sympy.lambdify(t, formula, "mpmath"),
                generator.uniform(0.5, 2.5),
                generator.choice([0.02, 0.4]),
            )
            line = Box(K, {}, acb(arb(centre, radius)))
            for region, up in (
                (line, 0),
                (Box(K, {}, acb(arb(centre, radius), arb(0, radius)), line), radius),
            ):
                try:
                    ball, size = region.plain(region.of(formula)), region.log_size(formula)
                except Unbounded:
                    continue
                checked["box"] += 1
                for across, height in (
                    generator.choice([-0.999, -0.3, 0.6, 0.999], (4, 2)) if size < 1e4 else ()
                ):
                    value = as_ball(
                        function,
                        mpmath.mpc(centre + across * radius, height * up)
                        if up
                        else mpmath.mpf(centre + across * radius),
                    )
                    assert ball.overlaps(value + acb(arb(0, 1e-40), arb(0, 1e-40)) * (1 + abs(value))), (
                        formula
                    )
                    assert not abs(value) > arb(size + 1e-9).exp() + 1e-40, formula
            far = Beyond(K, {}, 4)
            try:
                size = far.log_integral(far.of(formula * exp(-3 * t)))
            except Unbounded:
                continue
            checked["tail"] += 1
            for point in (4, 4.5, 5.25):  # the bound is that of a multiple of 1 / t^2
                value = K.substituted(formula * exp(-3 * t), {t: arb(point)})
                assert not abs(value) * point**2 / 4 > arb(size + 1e-9).exp(), formula
    assert checked["box"] > 200
    assert checked["tail"] > 80


@pytest.mark.parametrize(
    ("function", "low", "high", "expected"),
    [
        (exp(-x), 2, oo, exp(-2)),
        (exp(x), -oo, -200, exp(-200)),
        (exp(x), 1, 0, 1 - exp(1)),
        (1 / sqrt(1 - x**2), 0, 1, pi / 2),
        (log(x), 0, 1, -1),
        (x ** R(-99, 100) * (1 - x) ** R(-2, 3), 0, 1, sympy.beta(R(1, 100), R(1, 3))),
        (1 / (1 + x**2), -oo, oo, pi),
        (x * exp(-(log(x) ** 2) / 2), 0, oo, sqrt(2 * pi) * exp(2)),
        (exp(-(x ** R(13, 10))), 0, oo, sympy.gamma(R(23, 13))),
        (exp(3 * x - 2 * exp(R(7, 5) * x)), -oo, oo, sympy.gamma(R(15, 7)) / 2 ** R(15, 7) * R(5, 7)),
        (BELL + exp(-((x - 1000) ** 2) * 10**12), -oo, oo, 1 + sqrt(pi) / 10**6),
        (BELL * erfc(x + 40), -oo, oo, erfc(40 / sqrt(3))),
        (
            BELL * Max(exp(x), 3),
            -oo,
            oo,
            (3 * erfc(-log(3) / sqrt(2)) + exp(R(1, 2)) * erfc((log(3) - 1) / sqrt(2))) / 2,
        ),
        (1 / sqrt(Abs(x - R(1, 3))), 0, 1, 2 * (1 + sqrt(2)) / sqrt(3)),
        (Abs(sin(x)), 0, 4, 3 + cos(4)),
        (Piecewise((x, sin(x) > R(1, 2)), (0, True)), 0, 3, pi**2 / 3),
        (x * sympy.floor(x), 0, R(5, 2), R(15, 4)),
        (sympy.erfinv(x), 0, R(1, 2), (1 - exp(-(sympy.erfinv(R(1, 2)) ** 2))) / sqrt(pi)),
    ],
    ids=lambda value: str(value)[:30],
)
def test_integrals_with_kinks_jumps_peaks_and_singular_ends(function, low, high, expected):
    integral, truth = CheckedIntegral(function, (x, low, high)), sympy.S(expected).evalf(40)
    assert_digits(integral.evalf(15), truth, 15)
    with working_bits(64) as K:  # so few bits that the rule's error outweighs the rounding
        assert K.number(integral).contains(arb(str(truth)))


@pytest.mark.parametrize(
    ("function", "low", "high", "message"),
    [
        (1 / x, 1, oo, "may be infinite"),
        (1 / (3 * x - 1) ** 2, 0, 1, "no bound at a point"),
        (CheckedIntegral(exp(-x * t), (t, 0, 1)) ** 2, 0, 1, "one variable"),
        pytest.param(sin(1 / x), 0, 1, "too rough", marks=pytest.mark.slow),
    ],
)
def test_what_cannot_be_proved_is_refused(function, low, high, message):
    integral = CheckedIntegral(function, (x, low, high))
    with pytest.raises(PrecisionError, match=f"{message}.*float64"):
        evaluate(lambda K: K.number(integral), 10)
    assert not integral.evalf().is_Number
