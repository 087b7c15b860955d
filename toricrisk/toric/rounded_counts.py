"""Marginals that are counts over a number of periods, rounded to floats.

Sparse counts often lie on the boundary of what laws can have, and rounding moves them off it.
"""

import math
from fractions import Fraction

from toricrisk.arithmetic import FLOAT64, NeedsMoreDigits
from toricrisk.errors import InfeasibleError, warn
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import Solved

_MOST_PERIODS = 10**6
_NEARLY_INFINITE = 25  # a parameter that makes up for a gap of 1e-17 is about 39


def _advice(marginals: Marginals) -> str | None:
    """Name the way out, if every value is within rounding of a count over one number of periods."""
    periods, is_rounded = 1, False
    for value in marginals.inputs():
        if not isinstance(value, Fraction) or marginals.by_correlation.any():
            return None
        if value.denominator > _MOST_PERIODS:
            near = value.limit_denominator(_MOST_PERIODS)
            if abs(near - value) > abs(value) / 10**15:
                return None
            is_rounded, value = is_rounded or near != value, near
        if (periods := math.lcm(periods, value.denominator)) > _MOST_PERIODS:
            return None
    if not is_rounded:
        return None
    return (
        f"These values look like counts over {periods:,} periods, rounded to floats. Give them exactly, as "
        f"fractions.Fraction(count, {periods}): for a 0/1 table X, pd=X.sum() * Fraction(1, len(X)) and "
        "joint=X.T @ X * Fraction(1, len(X)). Or pass the table itself to estimate()."
    )


def explained(error: InfeasibleError, marginals: Marginals) -> InfeasibleError:
    advice = _advice(marginals)
    return error if advice is None else InfeasibleError(f"{error} {advice}", error.inequality)


def question_face(marginals: Marginals, solved: Solved) -> None:
    if (advice := _advice(marginals)) is None:
        return
    try:
        parameters = solved.parameters(FLOAT64)
        is_near = any(abs(x) > _NEARLY_INFINITE and solved.limit(k) is None for k, x in enumerate(parameters))
    except NeedsMoreDigits:
        is_near = True
    if is_near:
        warn(
            f"The marginals are within rounding of the boundary, so the fit may be on the wrong side. {advice}"
        )
