"""Factors of integer polynomials, within a time budget."""

import math
import subprocess
import sys

from flint import fmpz_poly

from toricrisk.errors import LimitError
from toricrisk.toric.algebra.budget import Budget

_QUICK_BITS = 5_000_000  # degree times height, up to which FLINT takes about a second
_SCRIPT = """
import sys, flint
polynomial = flint.fmpz_poly([int(word, 16) for word in sys.stdin.read().split()])
for factor, _ in polynomial.factor()[1]:
    print(*(hex(int(c)) for c in factor.coeffs()))
"""


def irreducible_factors(polynomial: fmpz_poly, budget: Budget | None = None) -> list[fmpz_poly]:
    """Return the distinct factors. FLINT cannot be interrupted, so a long job gets a process of its own."""
    if budget is None or polynomial.degree() * polynomial.height_bits() <= _QUICK_BITS:
        return [factor for factor, _ in polynomial.factor()[1]]
    words, seconds = " ".join(hex(int(c)) for c in polynomial.coeffs()), budget.remaining()
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT],
            input=words,
            capture_output=True,
            text=True,
            timeout=None if seconds == math.inf else min(max(seconds, 0), 10**6),
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise budget.exceeded() from None
    except (OSError, subprocess.CalledProcessError) as error:
        raise LimitError(
            f"The process that factors a polynomial of degree {polynomial.degree():,} failed, perhaps for lack "
            "of memory. probability() gives the value exactly without it."
        ) from error
    return [fmpz_poly([int(word, 16) for word in line.split()]) for line in child.stdout.splitlines()]
