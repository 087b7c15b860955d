"""A user's coefficients of (50) and (51), with the values that their lags start from."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import sympy

from toricrisk.arithmetic import between
from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview.autoregression import Autoregression
from toricrisk.portfolioview.names import INTERCEPT, MAX_LAGS, exact_list, for_each, lag_terms, named


def read_sector(
    factors: Sequence[Hashable], name: Hashable, beta: Any
) -> tuple[list[sympy.Expr], tuple[sympy.Expr, ...]]:
    """Return the intercept with the factors' weights, and the weights of the sector's own lags."""
    what, terms, lags = f"Sector {shown(name)}", (INTERCEPT, *factors), []
    if isinstance(beta, Mapping | pd.Series):
        beta = {**dict.fromkeys(factors, 0), **named(beta, what, "")}
        own = [None if term in terms else term for term in lag_terms(MAX_LAGS)]
        order = max((k for k, term in enumerate(own, 1) if term is not None and term in beta), default=0)
        lags = exact_list([beta.pop(term, 0) for term in own[:order]], f"{what}: the lags")
        beta = for_each(beta, terms, f"{what}: the coefficient", "term")
    values = exact_list(beta, what)
    if len(values) != len(terms):
        raise InputError(f"{what} has {len(values)} coefficients, but needs one for each of {listed(terms)}.")
    return values, tuple(lags)


def read_index(
    processes: Sequence[Autoregression],
    name: Hashable,
    beta: list[sympy.Expr],
    lags: tuple[sympy.Expr, ...],
    rates: list[sympy.Expr] | None,
) -> Autoregression:
    index = Autoregression(beta[0], lags)
    if not lags:
        return index
    if rates is not None:
        checked = (between(x, f"A past default rate of {shown(name)}", 0, 1, ends="()") for x in rates)
        return _started(index, name, [sympy.log(x / (1 - x)) for x in checked])
    drivers = [(weight, factor) for weight, factor in zip(beta[1:], processes, strict=True) if weight != 0]
    if any(each.is_stationary is False for each in (index, *(factor for _, factor in drivers))):
        raise InputError(
            f"Sector {shown(name)} is non-stationary, so it has no long-run mean to start from. Give its "
            "latest default rates with history=."
        )
    level = (beta[0] + sum(weight * factor.long_run_mean for weight, factor in drivers)) / (1 - sum(lags))
    return _started(index, name, [level] * len(lags))


def read_factor(name: Hashable, gamma: Any, past: list[sympy.Expr] | None) -> Autoregression:
    values = exact_list(gamma, f"Factor {shown(name)}")
    if not values:
        raise InputError(
            f"Factor {shown(name)} has no coefficients. Give its constant, then one for each lag."
        )
    process = Autoregression(values[0], tuple(values[1:]))
    if past is None:
        if process.is_stationary is False:
            raise InputError(
                f"Factor {shown(name)} is non-stationary, so it has no long-run mean to start from. Give its "
                "latest values with history=."
            )
        past = [process.long_run_mean] * len(process.lags)
    return _started(process, name, past)


def _started(process: Autoregression, name: Hashable, past: list[sympy.Expr]) -> Autoregression:
    if len(past) < (order := len(process.lags)):
        raise InputError(f"The history of {shown(name)} is too short: its {order} lags need {order} values.")
    return replace(process, recent=tuple(past[::-1][:order]))
