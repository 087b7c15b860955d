"""What lets `sympy.lambdify` run our own SymPy functions, on floats, arrays and mpmath numbers."""

import math
from typing import Any

import mpmath
import numpy as np
import sympy
from sympy.printing.printer import Printer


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


def _exactly(number: Any) -> sympy.Expr:
    value = sympy.sympify(number)
    return sympy.Rational(value) if value.is_Float else value
