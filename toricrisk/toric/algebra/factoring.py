"""Factors of integer polynomials, within a time budget."""

from flint import fmpz_poly

from toricrisk.toric.algebra.apart import run_apart
from toricrisk.toric.algebra.budget import Budget

_QUICK_BITS = 5_000_000  # degree times height, up to which FLINT takes about a second


def irreducible_factors(polynomial: fmpz_poly, budget: Budget | None = None) -> list[fmpz_poly]:
    """Return the distinct factors."""
    if budget is None or polynomial.degree() * polynomial.height_bits() <= _QUICK_BITS:
        return [factor for factor, _ in polynomial.factor()[1]]
    return list(map(fmpz_poly, run_apart(_factors, [int(c) for c in polynomial.coeffs()], budget=budget)))


def _factors(coefficients: list[int]) -> list[list[int]]:
    return [[int(c) for c in factor.coeffs()] for factor in irreducible_factors(fmpz_poly(coefficients))]
