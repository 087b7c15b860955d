"""What lets `sympy.lambdify` run our own SymPy functions, on floats, arrays and mpmath numbers."""

import math
import pickle
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import mpmath
import numpy as np
import sympy
from sympy.printing.printer import Printer

from toricrisk.errors import warn


class Lambdified:
    """List it before the SymPy base of a function that has `evalf`. `_of_floats` may offer a quicker way."""

    __slots__ = ()

    @classmethod
    def _imp_(cls: Any, *arguments: Any) -> Any:
        if not any(isinstance(x, mpmath.mpf) for x in arguments):
            return cls._of_floats(*arguments)
        value = cls(*map(_exactly, arguments)).evalf(mpmath.mp.dps + 5)
        return mpmath.mpf(value) if value.is_Number else mpmath.nan

    @classmethod
    def _of_floats(cls: Any, *arguments: Any) -> Any:
        def one(*numbers: float) -> float:
            value = cls(*map(_exactly, numbers)).evalf(17)
            return float(value) if value.is_Number else math.nan

        return np.vectorize(one, otypes=[float])(*arguments)[()]

    def _mpmathcode(self: Any, printer: Printer) -> str:
        """A plain float among the arguments must not choose float64."""
        convert = printer._module_format("mpmath.mpmathify")
        return f"{type(self).__name__}({', '.join(f'{convert}({printer._print(x)})' for x in self.args)})"


class Evaluated:
    """Makes `lambdify` take an integral or an endless sum through its own `evalf`. List it before the SymPy base.

    SciPy's and mpmath's quadratures miss narrow peaks without a warning, and their sums must be finite.
    """

    __slots__ = ()

    def _call(self: Any, printer: Printer, function: str) -> str:
        symbols = sorted(self.free_symbols, key=sympy.default_sort_key)
        arguments = [repr(pickle.dumps((self, symbols))), *map(printer._print, symbols)]
        return f"{printer._module_format(f'{__name__}.{function}')}({', '.join(arguments)})"

    def _numpycode(self, printer: Printer) -> str:
        return self._call(printer, "evaluated_in_floats")

    def _mpmathcode(self, printer: Printer) -> str:
        return self._call(printer, "evaluated_in_mpmath")


@lru_cache(maxsize=64)
def _unpacked(packed: bytes) -> tuple[sympy.Expr, list[sympy.Symbol]]:
    """Only code that `Evaluated` printed passes bytes here."""
    return pickle.loads(packed)


def _evaluated(packed: bytes, numbers: Sequence[Any], digits: int, modules: str) -> Any:
    formula, symbols = _unpacked(packed)
    value = formula.subs(list(zip(symbols, map(_exactly, numbers), strict=True))).evalf(digits)
    if value.is_Number or not isinstance(formula, sympy.Integral):
        return value if value.is_Number else sympy.nan
    warn(
        f"This integral could not be proved, so it is an estimate by {modules}, which can miss a narrow peak."
    )
    return sympy.lambdify(symbols, sympy.Integral(*formula.args), modules)(*numbers)


def evaluated_in_floats(packed: bytes, *arguments: Any) -> Any:
    arrays = np.broadcast(0, 0, *arguments)
    return np.reshape([float(_evaluated(packed, each[2:], 17, "scipy")) for each in arrays], arrays.shape)[()]


def evaluated_in_mpmath(packed: bytes, *arguments: Any) -> mpmath.mpf:
    return mpmath.mpf(_evaluated(packed, arguments, mpmath.mp.dps + 5, "mpmath"))


def _exactly(number: Any) -> sympy.Expr:
    value = sympy.sympify(number)
    return sympy.Rational(value) if value.is_Float else value
