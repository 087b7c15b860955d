"""A rated portfolio, arranged to draw its loss in many scenarios at once."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import rational
from toricrisk.distribution.simulated import in_whole_units
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolio import Portfolio
from toricrisk.portfolioview.names import named
from toricrisk.portfolioview.transitions import Transitions

_FEWEST_IN_A_CLASS = 24  # from here one multinomial draw is cheaper than a uniform for each obligor
_RARE = 0.15
_CHUNK_NUMBERS = 2**17
_MOST_MATRIX_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class Cell:
    """The obligors of one sector and rating. A payoff is an obligor's loss in each outcome."""

    rating: int
    sizes: np.ndarray
    shared_payoffs: np.ndarray
    own_payoffs: np.ndarray

    def draw(self, generator: np.random.Generator, chances: np.ndarray) -> np.ndarray:
        """Return the cell's loss in each scenario, given a row of chances of the outcomes for each."""
        total = np.zeros(len(chances))
        for size, payoff in zip(self.sizes, self.shared_payoffs, strict=True):
            total += generator.multinomial(size, chances) @ payoff
        if not len(self.own_payoffs):
            return total
        if chances.shape[1] == 2 and not self.own_payoffs[:, 1].any() and chances[:, 0].mean() < _RARE:
            return total + _by_skipping(generator, chances[:, 0], self.own_payoffs[:, 0])
        return total + _one_by_one(generator, chances, self.own_payoffs)


def _by_skipping(generator: np.random.Generator, chance: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Jump from one default to the next by geometric gaps, so that the cost follows the defaults."""
    total, scenario = np.zeros(len(chance)), np.flatnonzero(chance > 0)
    with np.errstate(divide="ignore", over="ignore"):
        rate, place = -np.log1p(-chance[scenario]), np.full(len(scenario), -1.0)
        while len(scenario):
            place += np.floor(generator.standard_exponential(len(scenario)) / rate) + 1
            inside = place < len(losses)
            if not inside.all():
                scenario, rate, place = scenario[inside], rate[inside], place[inside]
            total[scenario] += losses[place.astype(np.intp)]
    return total


def _one_by_one(generator: np.random.Generator, chances: np.ndarray, payoffs: np.ndarray) -> np.ndarray:
    """Give each obligor a uniform number: below the kth running sum of chances, it ends at k or before."""
    edges, steps = chances.cumsum(axis=1), (payoffs[:, :-1] - payoffs[:, 1:]).T.copy()
    total, rows = np.full(len(chances), payoffs[:, -1].sum()), max(1, _CHUNK_NUMBERS // len(payoffs))
    for start in range(0, len(chances), rows):
        chunk = slice(start, start + rows)
        uniforms = generator.random((len(edges[chunk]), len(payoffs)))
        below = np.empty_like(uniforms)
        for k, step in enumerate(steps):
            total[chunk] += np.less(uniforms, edges[chunk, k, None], out=below, casting="unsafe") @ step
    return total


class RatedBook:
    """Losses in whole multiples of `unit` where float64 can hold their sums, and else as they are.

    The outcomes are the final grades when marked to market, and otherwise default and survival.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        sectors: Sequence[Hashable],
        transitions: Transitions | None,
        values: Any = None,
        *,
        counting: bool = False,
    ) -> None:
        if not isinstance(portfolio, Portfolio):
            raise InputError(f"portfolio is {shown(portfolio)}; give a Portfolio.")
        portfolio = portfolio if counting else portfolio.with_fixed_lgds("CreditPortfolioView")
        self.transitions, self.is_marked = transitions, values is not None
        homes, ratings = _sectors(portfolio, sectors), _ratings(portfolio, transitions, self.is_marked)
        if transitions is not None and self.is_marked:
            payoffs = _marked_payoffs(portfolio, transitions, ratings, values)
        elif counting:
            payoffs = [(Fraction(1), Fraction(0))] * len(portfolio)
        else:
            payoffs = [(loss, Fraction(0)) for loss in _fractions(portfolio.loss, "loss")]
        amounts, self.unit = in_whole_units((x for payoff in payoffs for x in payoff), copies=2)
        table = amounts.reshape(len(payoffs), -1)
        self.cells: dict[int, list[Cell]] = defaultdict(list)
        lowest = highest = 0.0
        for sector, rating in np.unique(np.column_stack([homes, ratings]), axis=0).tolist():
            members = table[(homes == sector) & (ratings == rating)]
            distinct, sizes = np.unique(members, axis=0, return_counts=True)
            shared = sizes >= _FEWEST_IN_A_CLASS
            own = np.repeat(distinct[~shared], sizes[~shared], axis=0)
            self.cells[sector].append(Cell(rating, sizes[shared], distinct[shared], own))
            possible = members[:, self._possible(sector, rating)]
            lowest, highest = lowest + possible.min(axis=1).sum(), highest + possible.max(axis=1).sum()
        self.bounds = (lowest, highest)

    def _possible(self, sector: int, rating: int) -> Any:
        if self.transitions is None:
            return [True, True]
        reachable = self.transitions.reachable(sector)[rating]
        return reachable if self.is_marked else [reachable[-1], True]

    def draw(self, generator: np.random.Generator, pd: np.ndarray) -> np.ndarray:
        """Return the loss in each scenario, from PDs by period, sector and scenario."""
        total = np.zeros(pd.shape[-1])
        step = (
            len(total) if self.transitions is None else _MOST_MATRIX_NUMBERS // self.transitions.base[0].size
        )
        for start in range(0, len(total), max(step, 1)):
            chunk = slice(start, start + max(step, 1))
            for sector, cells in self.cells.items():
                chances = self._chances(sector, pd[:, sector, chunk])
                for cell in cells:
                    total[chunk] += cell.draw(generator, chances[:, cell.rating])
        return total.clip(*self.bounds)

    def _chances(self, sector: int, pd: np.ndarray) -> np.ndarray:
        """Return the chances by scenario, rating and outcome."""
        if self.transitions is None:
            with np.errstate(divide="ignore"):
                default = -np.expm1(np.log1p(-pd).sum(axis=0))[:, None]
        elif self.is_marked:
            return np.minimum(self.transitions.of_sector(sector, pd), 1)
        else:
            default = np.minimum(self.transitions.default_chances(sector, pd), 1)
        return np.stack([default, 1 - default], axis=-1)


def _fractions(column: Any, what: str) -> list[Fraction]:
    column.require_numbers()
    exact = zip(column.exact, column.floats, strict=True)
    return [value if isinstance(value, Fraction) else rational(rounded, what) for value, rounded in exact]


def _sectors(portfolio: Portfolio, sectors: Sequence[Hashable]) -> np.ndarray:
    if not len(portfolio):
        raise InputError("The portfolio has no obligors.")
    homes = np.full(len(portfolio), 0 if len(sectors) == 1 and not portfolio.sectors else -1)
    for sector in portfolio.sectors:
        rows, weights = portfolio.members(sector)
        if len(rows) and sector not in sectors:
            raise InputError(
                f"Obligor {shown(portfolio.names[rows[0]])} is in sector {shown(sector)}, but the model has "
                f"{listed(sectors, 20)}. Use the same names."
            )
        if len(rows):
            homes[rows[weights.floats == 1]] = sectors.index(sector)
    if (homes < 0).any():
        raise InputError(
            f"Obligors {listed(portfolio.names[homes < 0])} are not wholly in one sector. Give the portfolio "
            f"sector=, from {listed(sectors, 20)}."
        )
    return homes


def _ratings(portfolio: Portfolio, transitions: Transitions | None, is_marked: bool) -> np.ndarray:
    if transitions is None:
        if is_marked:
            raise InputError("values need the grades of a migration matrix. Give a shift too.")
        if portfolio.pd is not None or portfolio.rating is not None:
            warn("Without a shift each obligor has its sector's PD; its own PD and rating are not used.")
        return np.zeros(len(portfolio), dtype=int)
    if portfolio.rating is None:
        raise InputError("The portfolio has no ratings. Give it rating=, or leave out the shift.")
    places = {state: place for place, state in enumerate(transitions.states[:-1])}
    for name, rating in zip(portfolio.names, portfolio.rating, strict=True):
        if rating == transitions.default:
            raise InputError(f"Obligor {shown(name)} is already in default. Leave it out of the portfolio.")
        if rating not in places:
            raise InputError(
                f"Obligor {shown(name)} is rated {shown(rating)}, but the grades are {listed(places, 24)}."
            )
    return np.array([places[rating] for rating in portfolio.rating])


def _marked_payoffs(portfolio: Portfolio, transitions: Transitions, ratings: np.ndarray, values: Any) -> Any:
    states, given = transitions.states, named(values, "values", "{'A': 1.01, 'B': 0.97}")
    if strays := [grade for grade in given if grade not in states]:
        raise InputError(f"values has {listed(strays)}, but the grades are {listed(states, 24)}.")
    if missing := [grade for grade in states[:-1] if grade not in given]:
        raise InputError(f"values is missing for {listed(missing)}. Every grade needs one.")
    exposures, lgds = _fractions(portfolio.exposure, "exposure"), _fractions(portfolio.lgd, "lgd")
    listed_states = [state for state in states if state in given]
    if states[-1] in given and any(lgd != 1 for lgd in lgds):
        raise InputError(
            f"Both values and the portfolio's lgd say what {shown(states[-1])} is worth. Give only one."
        )
    if isinstance(values, pd.DataFrame):
        if values.index.has_duplicates or not portfolio.names.isin(values.index).all():
            raise InputError(f"values needs one row for each obligor, labelled {listed(portfolio.names)}.")
        rows = values.loc[portfolio.names, listed_states].astype(object).itertuples(name=None)
        worth = [[rational(x, f"The value of obligor {shown(name)}") for x in row] for name, *row in rows]
    else:
        prices = [rational(given[state], f"The value of grade {shown(state)}") for state in listed_states]
        if states[-1] not in given and min(prices) > 5:
            raise InputError(
                "values look like prices for 100 of exposure, while default is worth 1 - lgd for 1. "
                f"Divide them by 100, or give {shown(states[-1])} a value too."
            )
        by_exposure = {exposure: [exposure * price for price in prices] for exposure in set(exposures)}
        worth = [by_exposure[exposure] for exposure in exposures]
    if states[-1] not in given:
        worth = [
            [*row, exposure * (1 - lgd)] for row, exposure, lgd in zip(worth, exposures, lgds, strict=True)
        ]
    return [tuple(row[rating] - value for value in row) for row, rating in zip(worth, ratings, strict=True)]
