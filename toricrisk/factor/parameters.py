"""How the models of this family take their parameters and show themselves."""

from typing import Any

import sympy

from toricrisk.arithmetic import Number, Precision, probability, resolve_precision
from toricrisk.errors import InputError, shown
from toricrisk.factor.correlation import AssetCorrelation
from toricrisk.immutable import Immutable


def asset_correlation_from(pd: sympy.Expr | None, asset: Number, default: Number) -> sympy.Expr:
    """Return the exact asset correlation, from whichever of the two correlations was given."""
    if (asset is None) == (default is None):
        raise InputError(
            "Give either asset_correlation or default_correlation. They differ widely: at a PD of 1%, "
            "an asset correlation of 0.2 is a default correlation of 0.024."
        )
    if default is None:
        return probability(asset, "asset_correlation")
    value = probability(default, "default_correlation")
    if value != 0 and (pd is None or pd in (0, 1)):
        raise InputError(
            f"default_correlation is {shown(default)}, which needs a pd above 0 and below 1. "
            "Give one, or give asset_correlation."
        )
    return value if value == 0 else AssetCorrelation(pd, value)


def _written(value: Any) -> str:
    if isinstance(value, sympy.Rational) and max(abs(value.p), value.q) < 10**300:
        decimal = repr(float(value)).removesuffix(".0")
        if sympy.Rational(decimal) == value:
            return decimal
    return shown(value, 80)


class Parametrized(Immutable):
    """A model that is fixed by the attributes named in `_fields`."""

    _fields: tuple[str, ...]

    def _given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields if getattr(self, name) is not None}

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        """The symbols in the parameters."""
        return set().union(*(getattr(value, "free_symbols", ()) for value in self._given().values()))

    def _precision(self, precision: Precision | None, *others: Any) -> Precision:
        return resolve_precision(precision, [*self.free_symbols, *others])

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_written(value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({arguments})"

    def _formula(self) -> Any:
        """Return the defining equation, for a notebook."""
        return None

    def _repr_latex_(self) -> str | None:
        formula = self._formula()
        return None if formula is None else rf"$\displaystyle {sympy.latex(formula)}$"


def equation(name: str, argument: sympy.Symbol, value: sympy.Expr) -> sympy.Eq:
    """Return name(argument) = value, for display."""
    return sympy.Eq(sympy.Function(name)(argument), value, evaluate=False)
