"""Checks of the promises about numbers."""

import sympy


def as_rational(value):
    """Return a value as the decimal that it prints as; an irrational one to 1,100 digits."""
    if isinstance(value, sympy.Expr) and not value.is_Number:
        value = value.evalf(1100)
    return sympy.Rational(str(value))


def assert_digits(actual, expected, digits):
    """Assert that `actual` is a SymPy float within one unit of the last of `digits` significant digits."""
    target = as_rational(expected)
    if target == 0:
        assert actual is sympy.S.Zero
        return
    assert isinstance(actual, sympy.Float), type(actual)
    leading = sympy.floor(sympy.log(abs(target).evalf(digits + 20), 10).evalf(digits + 20))
    assert abs(as_rational(actual) - target) <= sympy.Integer(10) ** (leading + 1 - digits), (
        actual,
        expected,
    )


def assert_close(actual, expected, precision):
    """Assert what `precision` promises: equality, N digits, or a relative error below 1e-9."""
    if precision == "exact":
        assert isinstance(actual, sympy.Expr)
        assert not actual.has(sympy.Float)
        assert (
            sympy.simplify(
                actual - sympy.Rational(str(expected)) if isinstance(expected, str) else actual - expected
            )
            == 0
        )
    elif precision == "float64":
        assert isinstance(actual, float), type(actual)
        assert abs(as_rational(actual) - as_rational(expected)) <= abs(as_rational(expected)) / 10**9, (
            actual,
            expected,
        )
    else:
        assert_digits(actual, expected, precision)
