"""A system of linear equations with normal errors, by least squares and by maximum likelihood."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview.series import dependent_column


@dataclass(frozen=True, eq=False)
class Equation:
    """The regression of `outcome` on the columns of `design`, which `terms` names."""

    name: Hashable
    terms: tuple[Hashable, ...]
    outcome: np.ndarray
    design: np.ndarray

    def require_identified(self) -> None:
        place = dependent_column(np.column_stack([self.design, self.outcome]))
        if place == len(self.terms):
            raise InputError(
                f"{shown(self.name)} is constant or follows exactly from {listed(self.terms)}, so it has no "
                "shock to estimate. Leave it out."
            )
        if place is not None:
            raise InputError(
                f"In the equation of {shown(self.name)}, {shown(self.terms[place])} is constant or a "
                "combination of the terms before it. Leave it out."
            )

    def last(self, count: int) -> "Equation":
        return Equation(self.name, self.terms, self.outcome[-count:], self.design[-count:])

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return self.outcome - self.design @ coefficients

    @property
    def dof(self) -> int:
        return len(self.outcome) - len(self.terms)


def least_squares(equation: Equation, newey_west: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and their standard errors."""
    from statsmodels.regression.linear_model import OLS

    # Unit columns keep a series in billions from hiding one in thousandths.
    lengths = np.linalg.norm(equation.design, axis=0)
    robust = {} if newey_west is None else {"cov_type": "HAC", "cov_kwds": {"maxlags": newey_west}}
    fit = OLS(equation.outcome, equation.design / lengths).fit(**robust)
    return fit.params / lengths, fit.bse / lengths


def log_likelihood(residuals: np.ndarray, covariance: np.ndarray) -> float:
    """Return the normal log-likelihood of rows of residuals."""
    factor = np.linalg.cholesky(covariance)
    squares = np.sum(solve_triangular(factor, residuals.T, lower=True) ** 2)
    return float(
        -(squares + residuals.size * np.log(2 * np.pi)) / 2 - len(residuals) * np.log(factor.diagonal()).sum()
    )


def maximum_likelihood(equations: Sequence[Equation]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each equation's coefficients and standard errors, with a free covariance of all the errors.

    The system is triangular, so its Jacobian is 1 and the likelihood is greatest where the determinant of
    the residuals' covariance is least. The errors come from that Hessian: those of a seemingly unrelated
    regression would be too small, as the factors are themselves outcomes.
    """
    starts = [least_squares(equation)[0] for equation in equations]
    first = np.column_stack([e.residuals(start) for e, start in zip(equations, starts, strict=True)])
    count, scales = len(first), first.std(axis=0)
    # In orthonormal regressors and unit residuals, a step of 1 is about one standard error.
    bases, triangles = zip(*(np.linalg.qr(equation.design) for equation in equations), strict=True)
    X, owner = np.hstack(bases), np.repeat(np.arange(len(equations)), [len(start) for start in starts])
    spread = np.eye(len(equations))[owner]

    def expand(step: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        E = first / scales - X @ (spread * step[:, None])
        inverse, moments = np.linalg.inv(E.T @ E / count), X.T @ E
        pulls = moments @ inverse
        hessian = inverse[np.ix_(owner, owner)] * (X.T @ X - pulls @ moments.T / count)
        hessian -= pulls[:, owner] * pulls[:, owner].T / count
        return -count / 2 * np.linalg.slogdet(inverse)[1], -pulls[np.arange(len(owner)), owner], hessian

    try:
        step = minimize(
            lambda s: expand(s)[:2],
            np.zeros(len(owner)),
            jac=True,
            hess=lambda s: expand(s)[2],
            method="trust-exact",
        ).x
        for _ in range(2):  # Newton's steps go on where differences of the likelihood are lost in rounding
            _, gradient, hessian = expand(step)
            step = step - np.linalg.solve(hessian, gradient)
        _, gradient, hessian = expand(step)
        curvatures = np.linalg.eigvalsh(hessian)
        settled = (
            curvatures[0] > 1e-9 * max(curvatures[-1], 1)
            and gradient @ np.linalg.solve(hessian, gradient) < 1e-12
        )
    except (np.linalg.LinAlgError, ValueError):
        settled = False
    if not settled:
        raise InputError(
            "The likelihood has no clear maximum: the series are too short, or the factors' own pasts "
            "predict them too little, to tell their weights from the correlation of the errors. Use fewer "
            'factors, or method="least-squares".'
        )
    back = block_diag(*(scale * np.linalg.inv(R) for scale, R in zip(scales, triangles, strict=True)))
    estimates = np.concatenate(starts) + back @ step
    errors = np.sqrt((back @ np.linalg.inv(hessian) @ back.T).diagonal())
    return [(estimates[owner == i], errors[owner == i]) for i in range(len(equations))]
