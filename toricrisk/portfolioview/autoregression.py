"""One macro factor, X_t = c + a_1 X_(t-1) + ... + a_p X_(t-p) + shock: equation (51) when p = 2.

A shock moves the factor k periods later by psi_k, where psi_0 = 1 and psi obeys the same recursion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy.printing.printer import Printer

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.sums import FiniteSum


def responses(K: Arithmetic, lags: Sequence[sympy.Expr], count: int) -> list[Scalar]:
    """Return psi_0 to psi_(count - 1)."""
    weights, psi = [K.number(a) for a in lags], [K.number(1)]
    while len(psi) < count:
        psi.append(tidy(sum((a * x for a, x in zip(weights, reversed(psi), strict=False)), K.number(0))))
    return psi


def tidy(value: Scalar) -> Scalar:
    """Multiply out, as a recursion left nested doubles in length at every step."""
    return sympy.expand(value) if isinstance(value, sympy.Expr) and not value.is_Rational else value


class ImpulseResponse(sympy.Function):
    """psi_k for the lag coefficients that follow k. It becomes a polynomial in them once k is a number."""

    @classmethod
    def eval(cls, k: sympy.Expr, *lags: sympy.Expr) -> sympy.Expr | None:
        if not k.is_Integer:
            return None
        return responses(EXACT, lags, int(k) + 1)[-1] if k >= 0 else sympy.S.Zero

    @staticmethod
    def _imp_(k: Any, *lags: Any) -> Any:
        """What `lambdify` calls."""
        if np.ndim(k):
            return np.vectorize(ImpulseResponse._imp_, otypes=[float])(k, *lags)
        psi = [0, 1]
        for _ in range(int(k)):
            psi.append(sum(a * x for a, x in zip(lags, reversed(psi), strict=False)))
        return psi[-1] if k >= 0 else 0

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        if argindex == 1:
            raise sympy.core.function.ArgumentIndexError(self, argindex)
        # The generating function is 1 / (1 - sum a_m z^m), so its derivative is z^m times its square.
        k, *lags = self.args
        z = sympy.Dummy("z")
        square = sympy.Poly(1 - sum(a * z**m for m, a in enumerate(lags, 1)), z) ** 2
        return ImpulseResponse(k - (argindex - 1), *(-square.nth(m) for m in range(1, 2 * len(lags) + 1)))

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        k, *lags = map(printer._print, self.args)
        return rf"\psi_{{{k}}}{'' if exp is None else f'^{{{exp}}}'}\left({', '.join(lags)}\right)"


@dataclass(frozen=True)
class Autoregression:
    """Exact coefficients, and the factor's last values, the latest first."""

    constant: sympy.Expr
    lags: tuple[sympy.Expr, ...]
    recent: tuple[sympy.Expr, ...] = ()

    @cached_property
    def is_stationary(self) -> bool | None:
        """Whether every partial autocorrelation lies inside (-1, 1); None with symbols."""
        if any(a.free_symbols for a in self.lags):
            return None
        lags = list(self.lags)
        while lags:
            last = lags.pop()
            if sign(1 - last**2) <= 0:
                return False
            lags = [(a + last * b) / (1 - last**2) for a, b in zip(lags, reversed(lags), strict=True)]
        return True

    @property
    def long_run_mean(self) -> sympy.Expr:
        return self.constant / (1 - sum(self.lags))

    def expected(self, K: Arithmetic, past: Sequence[Scalar]) -> Scalar:
        """Return the next value without its shock, after a `past` whose latest value is last."""
        terms = (K.number(a) * x for a, x in zip(self.lags, reversed(past), strict=False))
        return sum(terms, K.number(self.constant))

    def after(self, other: "Autoregression") -> "Autoregression":
        """Return a process that responds to a shock as this one does when it is driven by the other."""
        first, second = (np.array([1, *(-a for a in x.lags)], dtype=object) for x in (self, other))
        product = np.convolve(first, second)
        return Autoregression(sympy.S.Zero, tuple(tidy(-a) for a in product[1:]))

    def from_start(self, lag: int) -> "Autoregression":
        """Return the process that is left of a unit change in one of the last values, counted from 0."""
        return Autoregression(
            sympy.S.Zero, self.lags, tuple(sympy.Integer(k == lag) for k in range(len(self.lags)))
        )

    def course(self, K: Arithmetic, count: int) -> np.ndarray:
        """Return the next values without shocks."""
        past = [K.number(x) for x in reversed(self.recent)]
        for _ in range(count):
            past.append(tidy(self.expected(K, past)))
        return np.array(past[len(self.recent) :], dtype=K.dtype)

    def companion(self) -> sympy.Matrix:
        size = max(len(self.lags), 1)
        first = self.lags or (0,)
        return sympy.Matrix(size, size, lambda i, j: first[j] if i == 0 else int(i == j + 1))

    def response(self, k: sympy.Expr) -> sympy.Expr:
        """Return psi_k for a symbolic k >= -1, through the characteristic roots if they are known."""
        if len(self.lags) != 2 or self.is_stationary is None or self.lags[1] == 0:
            return ImpulseResponse(k, *self.lags)
        half, product = self.lags[0] / 2, -self.lags[1]
        kind = sign(half**2 - product)
        if kind == 0:
            return (k + 1) * half**k
        if kind > 0:
            gap = sympy.sqrt(half**2 - product)
            return ((half + gap) ** (k + 1) - (half - gap) ** (k + 1)) / (2 * gap)
        angle = sympy.acos(half / sympy.sqrt(product))
        return sympy.sqrt(product) ** k * sympy.sin((k + 1) * angle) / sympy.sin(angle)

    def state(self, k: sympy.Expr) -> sympy.Matrix:
        """Return psi_k, psi_(k-1), ..., one for each lag, for a symbolic k >= 0."""
        if len(self.lags) == 1:
            return sympy.Matrix([self.lags[0] ** k])
        return sympy.Matrix([self.response(k - m) for m in range(max(len(self.lags), 1))])

    def mean_at(self, horizon: sympy.Expr) -> sympy.Expr:
        """Return E[X] at a symbolic horizon."""
        k = sympy.Dummy("k", integer=True, nonnegative=True)
        if self.is_stationary is None or sum(self.lags) == 1:
            centre, drift = sympy.S.Zero, self.constant * _sum_below(self.state(k)[0], k, horizon)
        else:
            centre = drift = self.long_run_mean
        gaps = [x - centre for x in self.recent]
        loads = [
            gaps[0] if m == 0 else sum(a * gap for a, gap in zip(self.lags[m:], gaps[1:], strict=False))
            for m in range(len(self.lags))
        ]
        return drift + sum(load * psi for load, psi in zip(loads, self.state(horizon), strict=False))


def _sum_below(term: sympy.Expr, k: sympy.Symbol, end: sympy.Expr) -> sympy.Expr:
    total = FiniteSum(term, (k, 0, end - 1))
    return total.doit() if term.is_polynomial(k) else total


def overlap(first: Autoregression, second: Autoregression, horizon: sympy.Expr | None) -> sympy.Expr:
    """Return the sum over k < horizon of the product of two factors' psi_k; None sums over all k.

    With companion matrices A and B, the solution W of W = e1 e1' + A' W B makes the sum telescope.
    """
    A, B = first.companion(), second.companion()
    system = sympy.eye(A.rows * B.rows) - sympy.Matrix(np.kron(np.array(A.T), np.array(B.T)))
    domain = system.to_DM().to_field()
    if horizon is not None and (system.free_symbols or domain.rank() < system.rows):
        # The closed form would divide by zero where two roots multiply to 1.
        k = sympy.Dummy("k", integer=True, nonnegative=True)
        return _sum_below(first.state(k)[0] * second.state(k)[0], k, horizon)
    W = domain.lu_solve(domain.eye(system.rows, domain.domain)[:, :1]).to_Matrix().reshape(A.rows, B.rows)
    return W[0, 0] - (0 if horizon is None else (first.state(horizon).T * W * second.state(horizon))[0])
