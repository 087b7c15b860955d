"""Losses whose exposures or LGDs hold symbols."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Number, Precision
from toricrisk.arithmetic.inputs import ExactValue, simplest
from toricrisk.distribution.symbolic_loss import Outcomes, UnorderedLoss
from toricrisk.errors import InputError, LimitError, listed
from toricrisk.toric.arguments import Amounts
from toricrisk.toric.exact_sums import gathered
from toricrisk.toric.measure import Measure

MAX_OUTCOMES = 4096


def symbolic_losses(amounts: Amounts, precision: Precision, unit: Number = None) -> list[sympy.Expr] | None:
    """Return each member's loss at default if any holds a symbol, and None otherwise."""
    values = (x for column in amounts for x in column if not isinstance(x, Fraction))
    if not (symbols := sorted({symbol for x in values for symbol in x.free_symbols}, key=str)):
        return None
    if precision != "exact":
        raise InputError(f'The losses hold {listed(symbols)}, so they need a law with precision="exact".')
    if unit is not None:
        raise InputError(f"The losses hold {listed(symbols)}, which cannot be rounded. Leave out unit.")
    return [EXACT.number(exposure * lgd) for exposure, lgd in zip(*amounts, strict=True)]


def common_factor(losses: Sequence[sympy.Expr]) -> tuple[sympy.Expr, list[ExactValue]] | None:
    """Write the losses as rational multiples of one of them, if they are."""
    first = next((loss for loss in losses if loss != 0), sympy.S.One)
    scale = first.as_content_primitive()[1]
    ratios = {loss: loss / scale for loss in set(losses)}
    ratios = {loss: x if x.is_Rational else sympy.cancel(x) for loss, x in ratios.items()}
    if all(ratio.is_Rational and ratio >= 0 for ratio in ratios.values()):
        return scale, [simplest(ratios[loss]) for loss in losses]
    return None


class SymbolicShares:
    """The loss of an exact law whose members have `sizes` firms, each of which loses its one of `losses`."""

    def __init__(self, measure: Measure, losses: Sequence[sympy.Expr], sizes: Sequence[int]) -> None:
        self._measure, self._losses, self._sizes = measure, EXACT.array(losses), sizes

    def law(self) -> UnorderedLoss:
        return UnorderedLoss(self._outcomes, self._mean, self._variance)

    def of(self, measure: str) -> np.ndarray:
        """Return each member's contribution to a risk figure."""
        if measure == "mean":
            return self._means()
        if measure != "std":
            raise InputError(
                f"The {measure} needs the losses in order, and these have none. Give their symbols numbers, or "
                "make all of them multiples of one."
            )
        covariances = self._covariances()
        return (
            covariances / sympy.sqrt(variance) if (variance := sympy.Add(*covariances)) != 0 else covariances
        )

    def _means(self) -> np.ndarray:
        return self._measure.moments[: len(self._losses)] * self._losses

    def _covariances(self) -> np.ndarray:
        """Return the covariance of each member's loss with the whole."""
        direction = np.append(self._losses, EXACT.zeros(len(self._measure.links)))
        return self._measure.covariance_times(direction)[: len(self._losses)] * self._losses

    def _mean(self) -> sympy.Expr:
        return gathered(sympy.Add(*self._means()))

    def _variance(self) -> sympy.Expr:
        short = self._measure.forest_variance(dict(enumerate(self._losses)))
        return sympy.Add(*self._covariances()) if short is None else short

    def _outcomes(self) -> Outcomes:
        """Firms with one amount are counted together, each count as a digit of one whole number."""
        counts: dict[sympy.Expr, int] = defaultdict(lambda: 1)
        for loss, size in zip(self._losses, self._sizes, strict=True):
            counts[loss] += size * (loss != 0)
        if (total := math.prod(counts.values())) > MAX_OUTCOMES:
            raise LimitError(
                f"These symbols give the loss more than {MAX_OUTCOMES:,} forms, which is the limit. Use fewer "
                "symbols; mean() and var() have no such limit."
            )
        places = dict(zip(counts, np.cumprod([1, *counts.values()]).tolist(), strict=False))
        units = np.array([places[loss] * (loss != 0) for loss in self._losses])
        masses = defaultdict(list)
        for code, mass in enumerate(self._measure.loss_masses(units, np.arange(total))):
            if mass != 0:
                masses[sympy.Add(*(x * (code // places[x] % counts[x]) for x in counts))].append(mass)
        return [(loss, gathered(sympy.Add(*own))) for loss, own in masses.items()]
