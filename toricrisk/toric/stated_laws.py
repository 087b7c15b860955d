"""The laws that `law(fields=, couplings=)` returns. They answer all that a fit does."""

from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any

import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, Value
from toricrisk.arithmetic.continued import continued
from toricrisk.errors import InputError, shown
from toricrisk.toric.algebra.algebraic import Algebraic, of_radicals
from toricrisk.toric.fit import ToricFit
from toricrisk.toric.parameters import Parameters
from toricrisk.toric.sector_fit import SectorFit
from toricrisk.toric.stated import Stated
from toricrisk.toric.stated_solution import StatedGraph, StatedSolution


class StatedLaw(Parameters):
    """A law from its fields and couplings."""

    _marginals: Stated
    _solved: StatedSolution

    def partition_function(self) -> Value:
        """Return Z, the sum of the states' weights in the convention that the parameters were given in."""

        def kernel(K: Arithmetic) -> Scalar:
            K.escalate()  # the rounding of log Z grows with the number of firms
            return self._solved.total(K) * K.exp(K.number(self._marginals.offset))

        return self._evaluate(kernel)

    def _combination(self, weights: Mapping[int, Fraction]) -> Value:
        value = sympy.Add(*(EXACT.number(weight * self._marginals.eta[k]) for k, weight in weights.items()))
        return self._evaluate(lambda K: K.number(value))

    def default_correlation(self, u: Hashable, v: Hashable) -> Value:
        value = super().default_correlation(u, v)
        if self.precision != "exact":
            return value
        return continued(value, *((self._chance(EXACT, [(self._position(name), 1)]),) for name in (u, v)))


class StatedGraphLaw(StatedLaw, ToricFit):
    """The law that `ToricModel.law` returns."""

    _solved: StatedGraph

    def _algebraic(self, state: Any) -> Algebraic:
        if self.precision != "exact":
            raise InputError('Minimal polynomials need a law with precision="exact".')
        if others := [x for x in self._marginals.theta if not (x.is_number and x.is_algebraic)]:
            raise InputError(
                f"A minimal polynomial needs algebraic weights, and {shown(others[0])} is none. Give each "
                "parameter as a logarithm, such as sympy.log(3), or read the formula of probability()."
            )
        return of_radicals(self.probability(state).doit())

    def minimal_polynomial(self, state: Any) -> sympy.Poly:
        """Return the integer polynomial of least degree that has a state's probability as a root."""
        return self._algebraic(state).polynomial()

    def isolating_interval(self, state: Any) -> sympy.Set:
        """Return an interval with rational ends that holds a state's probability and no other root."""
        return self._algebraic(state).interval()


class StatedSectorLaw(StatedLaw, SectorFit):
    """The law that `SectorModel.law` returns."""

    _solved: StatedSolution
