"""The fields and couplings of a fit."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any

from toricrisk.arithmetic import Value
from toricrisk.toric.fitted import FittedLaw
from toricrisk.toric.keyed import Keyed


class Parameters(FittedLaw):
    """A fit before any conditioning, which has parameters."""

    def _parameter(self, offset: int, number: int) -> Value:
        limit = self._solved.limit(offset + number)
        if limit is not None:
            return float(limit) if self.precision == "float64" else limit
        is_zero = offset > 0 and number in self._marginals.idle_links
        return self._evaluate(
            lambda K: K.number(0) if is_zero else self._solved.parameter(K, offset + number)
        )

    @cached_property
    def fields(self) -> Mapping[Hashable, Any]:
        """eta_i for each firm. On the boundary it may be infinite, or NaN where the law does not fix it."""
        return Keyed(self._marginals.names, partial(self._parameter, 0))

    @cached_property
    def couplings(self) -> Mapping[Hashable, Any]:
        """eta_uv for each link, under either order of the pair."""
        firms = len(self._marginals.names)
        return Keyed(self._marginals.link_names, partial(self._parameter, firms), pairs=True)
