"""`SectorFit`: the fitted law of the sectors' default counts."""

import html
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from toricrisk.arithmetic import Arithmetic, Number, Precision, evaluate, integer
from toricrisk.distribution import Distribution
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.toric.arguments import by_name
from toricrisk.toric.calibration.sector import SectorEvaluation
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.derivatives import Derivatives
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.parameters import Parameters

_NOTABLE_MASS = 1e-12


@dataclass(frozen=True)
class SecondMode:
    """A hump of the law of the number of defaults, beyond the one that most outcomes fall in.

    Attributes
    ----------
    defaults : int
        The likeliest count in it.
    above : int
        The least likely count between the two humps.
    probability : float
        The chance of more than `above` defaults.
    """

    defaults: int
    above: int
    probability: float


def find_second_mode(masses: np.ndarray) -> SecondMode | None:
    """Find the highest peak past the first valley that follows the first peak."""
    possible = np.flatnonzero(masses > 0)
    falling = np.flatnonzero(np.diff(masses[possible[0] :]) < -1e-9 * masses[possible[0] : -1]) + possible[0]
    if not len(falling):
        return None
    rising = np.flatnonzero(np.diff(masses[falling[0] :]) > 1e-9 * masses[falling[0] : -1]) + falling[0]
    if not len(rising):
        return None
    peak = int(rising[0] + 1 + masses[rising[0] + 1 :].argmax())
    valley = int(falling[0] + masses[falling[0] : peak].argmin())
    return SecondMode(peak, valley, float(masses[valley + 1 :].sum()))


class SectorFit(Parameters):
    """The law that `SectorModel.fit` returns. Exposures, shares and samples are by sector.

    Attributes
    ----------
    sizes : dict
    second_mode : SecondMode or None
    """

    def __init__(
        self, sizes: dict[Hashable, int], marginals: Marginals, solved: Solution, precision: Precision
    ) -> None:
        super().__init__(marginals, solved, precision)
        self.sizes, self._multiplicities = sizes, solved.problem.multiplicities
        grid = self._grid(1, 1)
        self.second_mode = mode = find_second_mode(
            evaluate(lambda K: self._law(grid).mass(K, grid.points), "float64")
        )
        if mode is not None and mode.probability > _NOTABLE_MASS:
            warn(
                f"The toric law has a second mode at {mode.defaults:,} defaults of {sum(sizes.values()):,} firms: more "
                f"than {mode.above:,} default with probability {mode.probability:.3g}. Quantiles jump when the level "
                "reaches it. That is how this model makes correlation among many firms; "
                "compare HubModel or Merton."
            )

    def __repr__(self) -> str:
        return f"<SectorFit: {self.sizes}, precision={self.precision!r}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(str(name))}</th><td>{size}</td><td>{float(pd):.6g}</td></tr>"
            for (name, size), pd in zip(self.sizes.items(), self._marginals.pd, strict=True)
        )
        header = "<tr><th></th><th>firms</th><th>pd</th></tr>"
        return f"<table><caption>{html.escape(repr(self))}</caption>{header}{rows}</table>"

    def _grid(
        self, exposure: Any = None, lgd: Any = None, unit: Number = None, rounding: str = "up"
    ) -> LossGrid:
        if exposure is None:
            raise InputError(
                "No exposure was given. Pass that of one firm of each sector, as a mapping or one value."
            )
        names = list(self.sizes)
        columns = (
            by_name(exposure, names, "exposure", None, "sector"),
            by_name(1 if lgd is None else lgd, names, "lgd", 1, "sector"),
        )
        return LossGrid.of(*columns, self.precision, unit, rounding, list(self.sizes.values()))

    def defaults(self, sector: Hashable | None = None) -> Distribution:
        """Return the law of the number of defaults: in all, or in one sector."""
        if sector is not None and sector not in list(self.sizes):
            raise InputError(f"{shown(sector)} is not a sector; those are {listed(self.sizes)}.")
        return self._distribution(
            self._grid([int(sector in (None, name)) for name in self.sizes], 1), "defaults"
        )

    def probability(self, counts: Any) -> Any:
        """Return the chance of exactly these numbers of defaults, given by sector or in the sectors' order."""
        values = by_name(counts, list(self.sizes), "counts", None, "sector")
        state = [
            integer(value, f"The count of {shown(name)}", 0, size)
            for value, (name, size) in zip(values, self.sizes.items(), strict=True)
        ]

        def kernel(K: Arithmetic) -> Any:
            measure = self._measure(K)
            assert isinstance(measure, SectorEvaluation)
            return measure.probability(state)

        return self._evaluate(kernel)

    def derivatives(
        self, *, defaults_above: Number = None, loss_above: Number = None, **losses: Any
    ) -> Derivatives:
        """Return the derivatives of P(defaults > k), or of P(loss > x), in every marginal."""
        if (defaults_above is None) == (loss_above is None):
            raise InputError("Name exactly one event: defaults_above= or loss_above=.")
        return self._derivatives_above(defaults_above, loss_above, losses)
