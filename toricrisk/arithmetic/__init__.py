"""Exact input, and the three precisions at which one formula can be evaluated."""

from toricrisk.arithmetic.balls import Balls, working_bits
from toricrisk.arithmetic.base import Arithmetic, Kernel, NeedsMoreDigits, Scalar, cached
from toricrisk.arithmetic.inputs import (
    Number,
    between,
    choice,
    exact,
    integer,
    non_negative,
    positive,
    probability,
    rational,
)
from toricrisk.arithmetic.integrals import enclosed_integral
from toricrisk.arithmetic.kinds import EXACT, FLOAT64
from toricrisk.arithmetic.precision import Precision, Value, evaluate, resolve_precision

__all__ = [
    "EXACT",
    "FLOAT64",
    "Arithmetic",
    "Balls",
    "Kernel",
    "NeedsMoreDigits",
    "Number",
    "Precision",
    "Scalar",
    "Value",
    "between",
    "cached",
    "choice",
    "enclosed_integral",
    "evaluate",
    "exact",
    "integer",
    "non_negative",
    "positive",
    "probability",
    "rational",
    "resolve_precision",
    "working_bits",
]
