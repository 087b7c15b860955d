"""The fields and couplings of a fit."""

from collections.abc import Hashable, Mapping
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from toricrisk.arithmetic import Arithmetic, Scalar, Value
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

    def _spin_parameter(self, feature: int) -> Value:
        """With w = (1 + s) / 2, a link gives a quarter of its coupling to itself and to the field of each end."""
        firms, ends = len(self._marginals.names), self._marginals.ends
        weights = {feature: Fraction(1, 2 if feature < firms else 4)}
        for end, link in np.argwhere(ends == feature).tolist():
            other = ends[1 - end, link]
            weights[firms + link] = Fraction(int(self._multiplicities[other] - (other == feature)), 4)
        zeros = {
            k for k in weights if k - firms in self._marginals.idle_links and self._solved.limit(k) is None
        }
        return self._combination({k: weight for k, weight in weights.items() if k not in zeros})

    def _combination(self, weights: Mapping[int, Fraction]) -> Value:
        """Return a sum of the parameters with positive weights."""
        if limits := [limit for k in weights if (limit := self._solved.limit(k)) is not None]:
            return float(sum(limits)) if self.precision == "float64" else sum(limits)

        def kernel(K: Arithmetic) -> Scalar:
            terms = [K.number(weight) * self._solved.parameter(K, k) for k, weight in weights.items()]
            K.escalate_if(lambda: len(terms) > 1)  # they often cancel
            return sum(terms, K.number(0))

        return self._evaluate(kernel)

    @cached_property
    def spin_fields(self) -> Mapping[Hashable, Any]:
        """h_i of the same law written as exp(sum h_i s_i + sum J_uv s_u s_v), where s = 2 w - 1."""
        return Keyed(self._marginals.names, self._spin_parameter)

    @cached_property
    def spin_couplings(self) -> Mapping[Hashable, Any]:
        """J_uv of that form."""
        return Keyed(self._marginals.link_names, self._spin_coupling, pairs=True)

    def _spin_coupling(self, link: int) -> Value:
        return self._spin_parameter(len(self._marginals.names) + link)
