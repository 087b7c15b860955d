"""The function whose mean `expect` takes: a formula that can be reasoned about, or one that is only called."""

import dis
import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np
import sympy
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from toricrisk.arithmetic import exact
from toricrisk.errors import InputError, listed, shown

Function: TypeAlias = Callable[..., object] | sympy.Basic

_TYPED_DIGITS = 10  # a float with more has been computed, and so rounded
_UNDEFINED = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)
_BOUNDED = (sympy.sin, sympy.cos, sympy.tanh, sympy.atan, sympy.erf, sympy.erfc, sympy.sign, sympy.frac)
USE_SYMPY = "Write f with SymPy's functions, such as sympy.sqrt, sympy.Max and sympy.Piecewise"


def _as_number(value: object) -> object:
    """An event counts as 1 where it happens."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, Boolean) and not isinstance(value, sympy.Expr):
        return sympy.Piecewise((1, value), (0, True))
    return value


class UserFunction:
    """A SymPy expression in `variable`, a `Lambda`, or a Python function of one number."""

    def __init__(self, f: Function, variable: sympy.Symbol | None = None) -> None:
        self.x = sympy.Dummy("x", real=True)
        self._call: Callable[..., object] | None = None
        if isinstance(f, sympy.Lambda) and len(f.variables) == 1:
            f, variable = f.expr, f.variables[0]
        if variable is not None and not (isinstance(variable, sympy.Symbol) and isinstance(f, sympy.Basic)):
            raise InputError("variable must be a SymPy symbol, and f an expression in it.")
        if isinstance(f, sympy.Expr | Boolean) and not isinstance(f, sympy.Lambda):
            symbols = sorted(f.free_symbols, key=str)
            if variable is None and len(symbols) > 1:
                raise InputError(f"f holds {listed(symbols)}. Say which is the value, with variable=.")
            named = symbols if variable is None else [variable]
            self.formula = exact(_as_number(f), "f").xreplace(dict.fromkeys(named, self.x))
        elif callable(f) and not isinstance(f, sympy.Lambda):
            self._call = f
        else:
            raise InputError(f"f is {shown(f)}; give a function of one number, or a SymPy expression.")

    @property
    def is_python(self) -> bool:
        return self._call is not None

    @cached_property
    def formula(self) -> sympy.Expr | None:
        """The function as an expression in `x`, or None if it does not take a symbol."""
        assert self._call is not None
        code = getattr(self._call, "__code__", None)
        # A symbol is simply unequal to every number, so such a test would take the wrong branch unseen.
        if code and any(
            step.opname == "CONTAINS_OP" or (step.opname == "COMPARE_OP" and step.argval in ("==", "!="))
            for step in dis.get_instructions(code)
        ):
            return None
        try:
            return exact(_as_number(self._call(self.x)), "f")
        except (TypeError, ValueError, AttributeError, LookupError):
            return None

    def confirmed(self, points: Iterable[Fraction]) -> sympy.Expr | None:
        """Return `formula`, unless the Python function that it was read from differs at one of these points."""
        if self.formula is None or self._call is None:
            return self.formula
        for point in points:
            read = self.formula.xreplace({self.x: sympy.Rational(point)})
            if not read.free_symbols and read.is_real:
                called = self._rounded(sympy.Rational(point))
                if math.isfinite(float(read)) and not math.isclose(read, called, rel_tol=1e-6, abs_tol=1e-12):
                    return None
        return self.formula

    def exactly(self, point: Fraction) -> sympy.Expr:
        """Return the exact value, or NaN where there is no finite real one."""
        at = sympy.Rational(point)
        if self._call is None:
            assert self.formula is not None
            value = self.formula.xreplace({self.x: at})
        else:
            try:
                value = self._unrounded(_as_number(self._call(at)), at)
            except (TypeError, AttributeError) as error:
                raise InputError(f"f fails on the exact number {shown(at)}: {error}. {USE_SYMPY}.") from error
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                return sympy.nan
        is_undefined = value.has(*_UNDEFINED) if value.is_number else value in _UNDEFINED
        return sympy.nan if is_undefined or value.is_extended_real is False else value

    def _unrounded(self, value: object, at: sympy.Rational) -> sympy.Expr:
        if isinstance(value, float | np.floating) or hasattr(value, "_mpf_"):
            value = sympy.Float(value)
        if not isinstance(value, sympy.Expr):
            return exact(value, f"f({shown(at)})")
        if any(Fraction(f"{x:.{_TYPED_DIGITS}g}") != Fraction(str(x)) for x in value.atoms(sympy.Float)):
            raise InputError(
                f"f({shown(at)}) is {shown(value)}, a rounded float. {USE_SYMPY}, or use float64."
            )
        return value.xreplace({x: exact(x, "f") for x in value.atoms(sympy.Float)})

    def _rounded(self, point: object) -> float:
        assert self._call is not None
        try:
            value = _as_number(self._call(point))
        except (ArithmeticError, ValueError):
            return math.nan
        if isinstance(value, complex) or getattr(value, "is_extended_real", None) is False:
            return math.nan
        try:
            return float(value + 0)  # type: ignore[operator]
        except OverflowError:
            return math.nan
        except (TypeError, ValueError):
            raise InputError(
                f'f({shown(point)}) is {shown(value)}, which is not a number. Symbols need precision="exact".'
            ) from None

    def floats(self, points: Iterable[int | float]) -> np.ndarray:
        """Return the values in float64, which are not finite where the function has no real value."""
        with np.errstate(all="ignore"):
            if self._call is not None:
                return np.array([self._rounded(point) for point in points], dtype=float)
            assert self.formula is not None
            if others := self.formula.free_symbols - {self.x}:
                raise InputError(f"f also holds {listed(sorted(others, key=str))}. Give numbers for them.")
            at = np.array(list(points), dtype=float)
            return np.zeros(len(at)) + sympy.lambdify(self.x, self.formula, "scipy")(at)


def undefined_at(point: object) -> InputError:
    return InputError(f"f has no finite real value at {shown(point)}, which the law can reach.")


def eventual_form(formula: sympy.Expr, x: sympy.Symbol) -> tuple[sympy.Expr, int | None]:
    """Return a formula without cases that holds above some whole number, and that number if there is one.

    Cases whose conditions are not polynomials in `x` with numbers for coefficients stay as they are.
    """
    cased = formula.replace(
        lambda part: isinstance(part, sympy.Max | sympy.Min | sympy.Abs | sympy.Heaviside | sympy.sign),
        lambda part: part.rewrite(sympy.Piecewise),
    )
    last = None
    while True:
        settled = {}
        for condition in cased.atoms(Relational):
            gap = condition.lhs - condition.rhs
            if gap.free_symbols == {x} and gap.is_polynomial(x):
                leading, *others = sympy.Poly(gap, x).all_coeffs()
                beyond = int(
                    sympy.ceiling(1 + max(abs(c / leading) for c in [0 * leading, *others]))
                )  # Cauchy
                last = max(last or 0, beyond)
                settled[condition] = condition.xreplace({x: sympy.Integer(beyond)})
        if not settled:
            return cased, last
        cased = cased.xreplace(settled)


def majorant(formula: sympy.Expr, t: sympy.Symbol) -> sympy.Expr | None:
    """Return a polynomial with positive coefficients that bounds |formula| for t >= 0, if one is evident."""
    if not formula.has(t):
        return abs(formula)
    if formula == t:
        return t
    if isinstance(formula, _BOUNDED):
        return sympy.Integer(2) if formula.args[0].is_extended_real else None
    if isinstance(formula, sympy.exp) or (formula.is_Pow and not formula.base.has(t)):
        base, exponent = formula.as_base_exp()
        constant, rest = sympy.expand(exponent * sympy.log(abs(base))).as_independent(t, as_Add=True)
        return sympy.exp(constant) if rest.is_nonpositive else None
    if formula.is_Pow and formula.exp.is_negative:
        constant, rest = sympy.expand(formula.base).as_independent(t, as_Add=True)
        if not (constant.is_positive and rest.is_nonnegative):
            return majorant(1 / formula.base.subs(t, 0), t) if _is_rising(formula, t) else None
        return constant**formula.exp if not formula.exp.has(t) else None
    if isinstance(formula, sympy.log):  # |ln u| <= u + 1 / u
        parts = [majorant(formula.args[0], t), majorant(sympy.Pow(formula.args[0], -1, evaluate=False), t)]
    elif formula.is_Pow and formula.exp.is_positive and not formula.exp.has(t):
        base = majorant(formula.base, t)
        return None if base is None else (1 + base) ** sympy.ceiling(formula.exp)
    elif isinstance(formula, sympy.floor | sympy.ceiling):
        parts = [sympy.S.One, majorant(formula.args[0], t)]
    elif isinstance(formula, sympy.Mod):
        parts = [majorant(formula.args[1], t)]
    elif isinstance(formula, sympy.Piecewise) and formula.args[-1].cond is sympy.true:
        parts = [majorant(case.expr, t) for case in formula.args]
    elif formula.is_Add or formula.is_Mul:
        parts = [majorant(part, t) for part in formula.args]
    else:
        return None
    return None if None in parts else (sympy.Mul if formula.is_Mul else sympy.Add)(*parts)


def _is_rising(power: sympy.Expr, t: sympy.Symbol) -> bool:
    """Say whether this is the reciprocal of something that starts above 0 and never falls."""
    base = power.base
    return bool(power.exp == -1 and base.subs(t, 0).is_positive and base.diff(t).is_nonnegative)
