"""`SectorFit`: the fitted law of the sectors' default counts."""

import html
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from toricrisk.arithmetic import Arithmetic, Number, Precision, Scalar, Value, evaluate, integer
from toricrisk.distribution import Distribution
from toricrisk.errors import InputError, listed, shown
from toricrisk.joint.evidence import Fixed, fates
from toricrisk.toric.arguments import Amounts, by_name, sector_amounts
from toricrisk.toric.calibration.solution import Summed
from toricrisk.toric.derivatives import Derivatives
from toricrisk.toric.fitted import FittedLaw
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Members
from toricrisk.toric.modes import SecondMode, find_second_mode, warn_of_second_mode
from toricrisk.toric.parameters import Parameters


class _Counts(Protocol):
    def probability(self, counts: Sequence[int]) -> Scalar: ...


class SectorLaw(FittedLaw):
    """A fit of sectors, or a fit given the fates of some firms. Exposures, shares and samples are by sector.

    Attributes
    ----------
    sizes : dict
    """

    _solved: Summed

    def __init__(
        self,
        sizes: dict[Hashable, int],
        marginals: Members,
        solved: Summed,
        precision: Precision,
        given: Fixed = (),
    ) -> None:
        super().__init__(marginals, solved, precision, given)
        self.sizes, self._multiplicities = sizes, solved.engine.spans.astype(np.int64)

    def __repr__(self) -> str:
        given = fates(self._given, list(self.sizes))
        return f"<{type(self).__name__}: {self.sizes}{given}, precision={self.precision!r}>"

    def _repr_html_(self) -> str | None:
        if self._has_symbols:
            return None
        rows = "".join(
            f"<tr><th>{html.escape(str(name))}</th><td>{size}</td><td>{float(chance):.6g}</td></tr>"
            for (name, size), chance in zip(self.sizes.items(), self.default_probabilities(), strict=True)
        )
        header = "<tr><th></th><th>firms</th><th>pd</th></tr>"
        return f"<table><caption>{html.escape(repr(self))}</caption>{header}{rows}</table>"

    def _on_grid(self, amounts: Amounts, exposure: Any, unit: Number, rounding: str) -> LossGrid:
        sizes = list(self.sizes.values())
        return LossGrid.of(*amounts, self.precision, unit, rounding, sizes)

    def _amounts(self, exposure: Any, lgd: Any) -> Amounts:
        return sector_amounts(list(self.sizes), exposure, lgd)

    def _position(self, name: Hashable) -> int:
        if name not in list(self.sizes):
            raise InputError(f"{shown(name)} is not a sector; those are {listed(self.sizes)}.")
        return list(self.sizes).index(name)

    def _with_given(self, event: Iterable[tuple[int, int]]) -> Fixed:
        whole = tuple(sorted([*self._given, *event]))
        for sector, count in Counter(self._marginals.names[sector] for sector, _ in whole).items():
            if count > self.sizes[sector]:
                raise InputError(
                    f"That takes {count:,} firms of {shown(sector)}, which has {self.sizes[sector]:,}."
                )
        return whole

    def given(self, *, defaulted: Any = (), survived: Any = ()) -> "SectorLaw":
        """Return the law given that some particular firms default and others survive.

        Each mention of a sector is one more of its firms: ``"B"``, ``["B", "B"]`` or ``{"B": 2}``.
        """
        named = [
            [
                s
                for s, n in own.items()
                for _ in range(integer(n, f"The count of {shown(s)}", 0, sum(self.sizes.values())))
            ]
            if isinstance(own, Mapping)
            else own
            for own in (defaulted, survived)
        ]
        return SectorLaw(self.sizes, self._marginals, self._solved, self.precision, self._condition(*named))

    def default_probability(self, sector: Hashable) -> Value:
        """Return the PD of a firm of this sector, other than those that are given."""
        return self._evaluate(lambda K: self._chance(K, [(self._position(sector), 1)]))

    def default_probabilities(self) -> pd.Series:
        """Return the PD of a firm of each sector, other than those that are given; NaN if there is none."""
        named = Counter(sector for sector, _ in self._given)
        left = np.array([named[s] < size for s, size in enumerate(self.sizes.values())])

        def kernel(K: Arithmetic) -> list[Any]:
            return [self._chance(K, [(s, 1)] * int(is_left)) for s, is_left in enumerate(left)]

        return pd.Series(self._evaluate(kernel), self._index(), name="pd").where(left)

    def defaults(self, sector: Hashable | None = None) -> Distribution:
        """Return the law of the number of defaults: in all, or in one sector."""
        if sector is not None:
            self._position(sector)
        return self._distribution(
            self._grid([int(sector in (None, name)) for name in self.sizes], 1), "defaults"
        )

    def probability(self, counts: Any) -> Value:
        """Return the chance of exactly these numbers of defaults, given by sector or in the sectors' order."""
        values = by_name(counts, list(self.sizes), "counts", None, "sector")
        state = [
            integer(value, f"The count of {shown(name)}", 0, size)
            for value, (name, size) in zip(values, self.sizes.items(), strict=True)
        ]

        return self._evaluate(lambda K: cast(_Counts, self._measure(K)).probability(state))

    def derivatives(
        self, *, defaults_above: Number = None, loss_above: Number = None, **losses: Any
    ) -> Derivatives:
        """Return the derivatives of P(defaults > k), or of P(loss > x), in every marginal."""
        if (defaults_above is None) == (loss_above is None):
            raise InputError("Name exactly one event: defaults_above= or loss_above=.")
        return self._derivatives_above(defaults_above, loss_above, losses)


class SectorFit(SectorLaw, Parameters):
    """The law that `SectorModel.fit` returns."""

    def __init__(
        self, sizes: dict[Hashable, int], marginals: Members, solved: Summed, precision: Precision
    ) -> None:
        super().__init__(sizes, marginals, solved, precision)
        if not self._has_symbols:
            warn_of_second_mode(self.second_mode, sum(sizes.values()), "HubModel or Merton")

    @cached_property
    def second_mode(self) -> SecondMode | None:
        """A second hump of the law of the number of defaults, if it has one."""
        grid = self._grid(1, 1)
        return find_second_mode(evaluate(lambda K: self._law(grid).mass(K, grid.points), "float64"))
