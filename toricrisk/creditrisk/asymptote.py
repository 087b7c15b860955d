"""The far tail of CreditRisk+, from the singularity of G(z) nearest to 0.

That is the least z_0 > 1 at which some v_k Q_k is 1. Near it G is C (1 - z / z_0)^(-a), where a sums 1 / v_k over
those rows. The tails have the generating function (G(z) - 1) / (z - 1), so by Darboux's method

    P(N > n) ~ C n^(a - 1) z_0^(-n) / ((z_0 - 1) Gamma(a)).

If the losses of those rows are all multiples of d, then z_0 times each dth root of unity adds a term like it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, Balls, NeedsMoreDigits, Precision, Scalar, Value, evaluate
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.arithmetic.where import Where
from toricrisk.creditrisk.compound import Compound
from toricrisk.creditrisk.gamma import gamma_mgf, log1p
from toricrisk.distribution.continuous import without_float64
from toricrisk.errors import InputError, LimitError

MAX_TERMS = 100_000
"""Rates, times the period d."""


class TailRoot(EnclosedFunction):
    """``TailRoot(c_1, n_1, c_2, n_2, ...)``: the z above 1 at which the sum of c_j (z^n_j - 1) is 1."""

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        terms = [(c, n) for c, n in zip(arguments[::2], arguments[1::2], strict=True) if not c.is_zero]
        if len(terms) < 2:
            return (1 + 1 / terms[0][0]) ** (1 / terms[0][1]) if terms else sympy.oo
        return cls(*sympy.flatten(terms)) if 2 * len(terms) < len(arguments) else None

    def _eval_is_positive(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        terms = list(zip(self.args[::2], self.args[1::2], strict=True))
        c, n = terms[(argindex - 1) // 2]
        gain = self**n - 1 if argindex % 2 else c * self**n * sympy.log(self)
        return -gain / sympy.Add(*(c * n * self ** (n - 1) for c, n in terms))

    def _as_ball(self, K: Balls) -> Scalar:
        """The sum is convex in ln z, so Newton's method falls to the root; a change of sign proves it."""
        c, n = K.array(self.args[::2]), K.array(self.args[1::2])
        if not all(x > 0 for x in c):
            raise InputError("The tail has no such root unless its rates and variances are positive.")
        s = min(x.mid() for x in K.log1p(1 / c) / n)
        for _ in range(100 + len(c)):
            step = (c @ K.expm1(n * s) - 1) / (c @ (n * K.exp(n * s)))
            if step.contains(0):
                near = widened(s, 8 * step.abs_upper() + s * arb(2) ** (8 - K.bits))
                if c @ K.expm1(n * near.lower()) < 1 < c @ K.expm1(n * near.upper()):
                    return near.exp()
                break
            s = (s - step).mid()
        raise NeedsMoreDigits


def _nearest(roots: dict[int, sympy.Expr]) -> list[int]:
    """Return the rows whose root is the least."""
    distinct = list(dict.fromkeys(roots.values()))
    if len(distinct) > 1 and any(root.free_symbols for root in distinct):
        raise InputError(
            "Which sector rules the tail depends on the symbols. Give numbers, or use one random sector."
        )
    least = distinct[0]
    for root in distinct[1:]:
        least = root if sign(root - least) < 0 else least
    return [row for row, root in roots.items() if root == least or not sign(root - least)]


def _waves(
    rows: list[list[tuple[sympy.Expr, int]]], variances: np.ndarray, z: sympy.Expr, period: int
) -> Iterator[tuple[sympy.Expr, sympy.Expr, sympy.Expr]]:
    """Yield each angle t, with the modulus and the argument of the other rows' G, over z - 1, at z exp(i t)."""
    for j in range(period // 2 + 1):
        t = 2 * sympy.pi * j / period
        if 2 * j in (0, period):
            modulus, phase = 1 / (z - sympy.cos(t)), -t
        else:  # with its conjugate
            modulus = 2 / sympy.sqrt(z**2 - 2 * z * sympy.cos(t) + 1)
            phase = sympy.atan((z * sympy.cos(t) - 1) / (z * sympy.sin(t))) - sympy.pi / 2
        for terms, v in zip(rows, variances, strict=True):
            real = sympy.Add(*(rate * (z**n * sympy.cos(n * t) - 1) for rate, n in terms))
            imaginary = sympy.Add(*(rate * z**n * sympy.sin(n * t) for rate, n in terms))
            if v == 0 or imaginary == 0:
                modulus, phase = modulus * gamma_mgf(real, v), phase + imaginary
            else:
                modulus *= ((1 - v * real) ** 2 + (v * imaginary) ** 2) ** (-1 / (2 * v))
                phase += sympy.atan(v * imaginary / (1 - v * real)) / v
        yield t, modulus, phase


def tail_asymptote(compound: Compound, place: sympy.Expr, precision: Precision) -> Value:
    """Return the leading term of P(N > place), for a place on the grid."""
    if compound.sizes.dtype == object and len(compound.sizes):
        raise InputError("A symbolic loss has no place on the grid. Use pgf, mgf or cumulant instead.")
    _require_few(len(compound.sizes) * len(compound.variances(EXACT)))
    step, v = math.gcd(*compound.sizes.tolist()), compound.variances(EXACT)
    rows = [
        [(rate, size // step) for rate, size in zip(rates, compound.sizes.tolist(), strict=True) if rate != 0]
        for rates in compound.rates(EXACT)
    ]
    roots = {
        k: TailRoot(*(x for rate, n in terms for x in (v[k] * rate, n)))
        for k, terms in enumerate(rows)
        if terms and v[k] != 0
    }
    if not roots:
        raise InputError("No factor is random, so the tail falls faster than any z^(-x). Use sf.")
    ruling = _nearest(roots)
    root, z = roots[ruling[0]], sympy.Dummy("z")  # if positive, SymPy would seek the sign of each long sum
    others = [k for k in range(len(rows)) if k not in ruling]
    period = math.gcd(*(n for k in ruling for _, n in rows[k]))
    _require_few(period * sum(map(len, rows)))
    power = sympy.Add(*(1 / v[ruling]))
    slopes = [(sympy.Add(*(v[k] * rate * n * z**n for rate, n in rows[k])), v[k]) for k in ruling]
    scale = sympy.Mul(*(gamma_mgf((1 - slope) / own, own) for slope, own in slopes)) / sympy.gamma(power)
    waves = [
        (t, scale * size, phase) for t, size, phase in _waves([rows[k] for k in others], v[others], z, period)
    ]
    n = place if step == 1 else sympy.floor(place / step)

    def numbers(*values: sympy.Expr) -> Value:
        named = [
            Where(x, [z], [root]) if isinstance(root, TailRoot) else x.xreplace({z: root}) for x in values
        ]
        return evaluate(without_float64(lambda K: K.array(named)), precision)

    def formula(waves: Iterable[Sequence[Value]], z: Value, power: Value) -> sympy.Expr:
        factor = sympy.Add(*(size * sympy.cos(phase - n * t) for t, size, phase in waves)) * n ** (power - 1)
        # SymPy would multiply out a long power of a fraction.
        return factor * (sympy.exp(-n * log1p(z - 1)) if n.is_number and n > 1000 else z**-n)

    if precision == "exact" or not place.free_symbols:
        return continued(numbers(formula(waves, z, power)).tolist()[0], *((each,) for each in v[ruling]))
    return formula([(t, *numbers(*wave)) for t, *wave in waves], *numbers(z, power))


def _require_few(terms: int) -> None:
    if terms > MAX_TERMS:
        raise LimitError(
            f"The asymptote would have {terms:,} terms; the limit is {MAX_TERMS:,}. Use a larger unit."
        )
