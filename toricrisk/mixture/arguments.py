"""The forms in which a user gives the law of a PD or an intensity."""

import math
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import between
from toricrisk.errors import InputError, shown
from toricrisk.mixture.densities import SciPyDensity
from toricrisk.mixture.expression import RandomExpression
from toricrisk.mixture.mixing import Mixing, Scenarios


def mixing_of(law: Any, name: str, high: int | None) -> Mixing:
    """Read a mapping, a number, an expression in a SymPy random variable, or a frozen SciPy law."""
    if isinstance(law, Mixing):
        return law
    if hasattr(law, "items"):
        return Scenarios(law, name, high)
    if hasattr(law, "logpdf") and hasattr(law, "dist"):
        return SciPyDensity(law, name, math.inf if high is None else high)
    if isinstance(law, sympy.Expr) and not law.is_Number:
        from sympy.stats import density
        from sympy.stats.rv import random_symbols

        variables = random_symbols(law)
        if len(variables) == 1 and variables[0].pspace.is_Continuous:
            return RandomExpression(law, variables[0], name, high)
        if variables and all(variable.pspace.is_Finite for variable in variables):
            return Scenarios(dict(density(law)), name, high)
        if variables:
            raise InputError(
                f"{name} is {shown(law)}, but must depend on one continuous random variable, or only on "
                "finite ones."
            )
    elif not isinstance(law, str | sympy.Number) and not np.isscalar(law) and not hasattr(law, "real"):
        raise InputError(
            f"{name} is {shown(law)}. Give a mapping from values to probabilities, an expression in a "
            "sympy.stats variable, or a frozen continuous law of scipy.stats."
        )
    return Scenarios({between(law, name, 0, high): 1}, name, high)
