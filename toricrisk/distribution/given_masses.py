"""A law from a table of its probabilities, as a researcher's own model gives it."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial

import numpy as np
import sympy

from toricrisk.arithmetic import FLOAT64, Arithmetic, Number, probability, rational
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.grid import common_unit, integer_array, require_amount
from toricrisk.distribution.integer_laws import FiniteLaw
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, shown

_FLOAT_SLACK = 1e-12


def given_law(
    pmf: Mapping[Number, Number] | Iterable[Number],
) -> tuple[FiniteLaw, Fraction, list[sympy.Expr]]:
    """Return the law in whole units, its unit, and the probabilities that may hold symbols."""
    if not is_array(pmf) or isinstance(pmf, set | frozenset) or getattr(pmf, "ndim", 1) != 1:
        raise InputError(
            f"pmf is {shown(pmf)}; give a mapping or a Series from values to probabilities, "
            "or the probabilities of 0, 1, 2 and so on."
        )
    pairs = list(pmf.items() if hasattr(pmf, "items") else enumerate(pmf))
    if not pairs:
        raise InputError("pmf is empty; give at least one value with its probability.")
    places: dict[Fraction | int, Number] = {}
    for x, mass in pairs:
        require_amount(x, "A value of pmf")
        value = x if type(x) is int else rational(x, "A value of pmf")
        if value in places:
            raise InputError(f"pmf gives the value {shown(x)} twice. Add its probabilities up.")
        places[value] = mass
    values = sorted(places)
    masses = [places[value] for value in values]
    unit = common_unit(values)  # type: ignore[arg-type]
    points = integer_array(value * unit.denominator // unit.numerator for value in values)
    if all(isinstance(mass, float) and 0 <= mass <= 1 for mass in masses):  # there may be millions
        _require_unit_sum(total := math.fsum(masses), abs(total - 1) <= _FLOAT_SLACK)
        return FiniteLaw(partial(_rescaled_floats, np.array(masses)), points), unit, []
    checked = [probability(mass, f"The probability of {x}") for x, mass in zip(values, masses, strict=True)]
    whole = sympy.Add(*checked)
    if whole.is_Rational and any(isinstance(mass, float | np.floating | sympy.Float) for mass in masses):
        _require_unit_sum(float(whole), abs(whole - 1) <= _FLOAT_SLACK)
        checked = [mass / whole for mass in checked]
    elif whole.free_symbols:
        _require_unit_sum(whole, sympy.expand(whole) == 1 or sympy.simplify(whole) == 1)
    else:
        _require_unit_sum(whole, sign(whole - 1) == 0)
    return FiniteLaw(partial(_converted, checked), points), unit, checked


def _require_unit_sum(total: object, is_one: bool) -> None:
    if not is_one:
        raise InputError(f"The probabilities of pmf sum to {shown(total)}, not 1. Rescale them.")


def _converted(masses: list[sympy.Expr], K: Arithmetic) -> np.ndarray:
    return K.array(masses)


def _rescaled_floats(masses: np.ndarray, K: Arithmetic) -> np.ndarray:
    values = masses if K is FLOAT64 else K.array(rational(mass, "pmf") for mass in masses.tolist())
    return values / np.sum(values)
