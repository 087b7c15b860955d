"""The exact conditional test: given its margins, a table's law holds no parameter of the model."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import flint
import numpy as np
import sympy

from toricrisk.arithmetic import Balls, NeedsMoreDigits, choice, evaluate, integer, working_bits
from toricrisk.arithmetic.balls import midpoint
from toricrisk.arithmetic.enclosure import bit_ladder
from toricrisk.distribution import Estimate
from toricrisk.distribution.montecarlo import MAX_SAMPLES, Seed, seed_sequence
from toricrisk.errors import LimitError, PrecisionError, shown
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.statistics.fibre import Fibre, TooLarge
from toricrisk.toric.statistics.likelihood import Likelihood
from toricrisk.toric.statistics.walk import FEWEST_STEPS, Walk, count_ranges

DEFAULT_STEPS = 10_000_000
STATISTICS = ("probability", "pearson", "deviance")

_WORK = {"auto": 2_000_000, "list": 16_000_000}
_SCORE_BITS = 160
_TIE = 2**32  # scores that agree to 2^-128 are equal


@dataclass(frozen=True, repr=False)
class ExactTest:
    """What `exact_test` gives.

    Attributes
    ----------
    p_value : sympy.Rational or Estimate
        The chance, given the margins, of a table at least as extreme as the observed one. Ties count.
    statistic : str
    observed : float or None
        The statistic of the data. For "probability" it is their chance given the margins, if that was listed.
    fibre_size : int or None
        The number of tables with these margins, if they were listed.
    steps : int or None
        The length of the walk, if there was one.
    """

    p_value: sympy.Rational | Estimate
    statistic: str
    observed: float | None
    fibre_size: int | None = None
    steps: int | None = None

    def __str__(self) -> str:
        if self.steps is not None:
            return f"by {self.statistic}: p = {self.p_value}, from a walk of {self.steps:,} steps"
        tables = f"{self.fibre_size:,} table{'s' * (self.fibre_size != 1)}"
        return f"by {self.statistic}: p = {sympy.N(self.p_value, 6)!s}, exact over {tables}"

    def __repr__(self) -> str:
        return f"<ExactTest {self}>"


def _fraction(top: flint.fmpz, bottom: flint.fmpz) -> sympy.Rational:
    """Reduce it in FLINT, and keep it printable however long it is."""
    share = flint.fmpq(top, bottom)
    return evaluate(lambda _: sympy.Rational.from_coprime_ints(int(share.p), int(share.q)), "exact")


class Question:
    """The options of `exact_test`, checked before any work."""

    def __init__(self, statistic: str, method: str, steps: int, rng: Seed, time_limit: float | None) -> None:
        self._statistic = choice(statistic, "statistic", STATISTICS)
        self._method = choice(method, "method", ("auto", "list", "walk"))
        self._steps = integer(steps, "steps", FEWEST_STEPS)
        if self._steps > MAX_SAMPLES:
            raise LimitError(f"steps is {shown(steps)}; the limit is {MAX_SAMPLES:,}.")
        self._seed, self._time_limit = seed_sequence(rng), time_limit
        Budget(time_limit, "The Markov basis")  # refuses a bad limit

    def answer(self, likelihood: Likelihood) -> ExactTest:
        observed = (
            None
            if self._statistic == "probability"
            else evaluate(getattr(likelihood, self._statistic), "float64")
        )
        if not likelihood.dof:
            return ExactTest(sympy.S.One, self._statistic, 1.0 if observed is None else observed, 1)
        # No table of the fibre has a count in a cell to which the estimate gives no probability.
        cells = likelihood.all_cells("The exact test")[likelihood.possible]
        table, margins = likelihood.sample.table()[likelihood.possible], likelihood.margins(cells)
        if self._method != "walk":
            try:
                return self._listed(likelihood, cells, table, margins, observed)
            except TooLarge:
                if self._method == "list":
                    raise LimitError(
                        'These margins have too many tables to list. Pass method="walk" for an estimate.'
                    ) from None
        ranges = count_ranges(margins, table)
        try:
            basis = likelihood.moves(self._time_limit)
        except LimitError as error:
            raise LimitError(
                f"The exact test needs a whole Markov basis for its walk, and there is none: {error} "
                "The likelihood_ratio_test() of two estimates needs no basis."
            ) from None
        fitted = evaluate(lambda K: K.exp(likelihood.log_chances_of(K, cells)), "float64") * table.sum()
        walk = Walk(table, fitted, ranges, basis, self._statistic)
        p_value = walk.p_value(self._steps, np.random.default_rng(self._seed))
        return ExactTest(p_value, self._statistic, observed, steps=self._steps)

    def _listed(
        self,
        likelihood: Likelihood,
        cells: np.ndarray,
        table: np.ndarray,
        margins: np.ndarray,
        observed: float | None,
    ) -> ExactTest:
        rows = np.vstack(
            [np.ones(len(table), np.int64), likelihood.features(cells)[likelihood.solution.active]]
        )
        fibre = Fibre(rows, margins, table, _WORK[self._method])
        ways = likelihood.arrangements(cells) or [1] * len(table)
        for bits in bit_ladder(70):
            with working_bits(bits) as K:
                try:
                    own, tail, total = fibre.chances(
                        table, ways, self._score(likelihood, K, cells, ways), _TIE
                    )
                except NeedsMoreDigits:
                    continue
            p_value = _fraction(tail, total)
            chance = float(Fraction(int(own * 2**1100 // total), 2**1100))
            return ExactTest(p_value, self._statistic, chance if observed is None else observed, fibre.size())
        raise PrecisionError('The tables could not be put in order. Use statistic="probability".')

    def _score(
        self, likelihood: Likelihood, K: Balls, cells: np.ndarray, ways: list[int]
    ) -> Callable[[int, int], int]:
        """Return what a cell's count adds to the statistic, apart from terms that the margins fix."""
        if self._statistic == "pearson":
            inverses = K.exp(-likelihood.log_chances_of(K, cells))

        def score(cell: int, count: int) -> int:
            if self._statistic == "pearson":
                term = count**2 * inverses[cell]
            else:
                own = (
                    K.log_gamma(count + 1)
                    if self._statistic == "probability"
                    else count * K.log(max(count, 1))
                )
                term = own - count * K.log(ways[cell])
            if not (term := term * 2**_SCORE_BITS).rad() < 1:
                raise NeedsMoreDigits
            return round(midpoint(term))

        return score
