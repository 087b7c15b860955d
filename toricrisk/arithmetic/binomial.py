"""The binomial coefficient of a formula in n and k."""

import sympy
from sympy.printing.printer import Printer


class binomial(sympy.binomial):
    """SymPy's own is lambdified as a ratio of gammas, which overflows from n = 171 on and fails for k > n."""

    def _call(self, printer: Printer, function: str) -> str:
        return f"{printer._module_format(function)}({', '.join(map(printer._print, self.args))})"

    def _numpycode(self, printer: Printer) -> str:
        return self._call(printer, "scipy.special.binom")

    def _mpmathcode(self, printer: Printer) -> str:
        return self._call(printer, "mpmath.binomial")
