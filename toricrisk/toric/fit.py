"""`ToricFit`: the toric law that matches a graph's marginals, and that law given some firms' fates."""

import html
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from toricrisk.arithmetic import EXACT, Arithmetic, Number, Precision, Value, evaluate
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.joint.evidence import Fixed, fates
from toricrisk.portfolio import Portfolio
from toricrisk.toric.arguments import Amounts, firm_amounts, is_sequence
from toricrisk.toric.calibration.dense import MAX_FIRMS
from toricrisk.toric.derivatives import Derivatives
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.fitted import FittedLaw
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Members
from toricrisk.toric.measure import SolvedGraph
from toricrisk.toric.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd
    import sympy
    from matplotlib.axes import Axes

_MAX_LISTED_WITH_DIGITS = 20


class ToricLaw(FittedLaw):
    """A law on the firms' defaults: a fit, or a fit given that some firms default or survive."""

    _solved: SolvedGraph

    def __init__(
        self,
        graph: FirmGraph,
        marginals: Members,
        solved: SolvedGraph,
        precision: Precision,
        given: Fixed = (),
    ) -> None:
        super().__init__(marginals, solved, precision, given)
        self._graph = graph

    def __repr__(self) -> str:
        size = f"{len(self._graph):,} firms, {len(self._graph.links):,} links"
        return f"<{type(self).__name__}: {size}{fates(self._given, self._graph.firms)}, precision={self.precision!r}>"

    def _repr_html_(self) -> str | None:
        if self.precision == "exact" and not self._matched:
            return None  # each PD would be a long formula
        rows = "".join(
            f"<tr><th>{html.escape(str(firm))}</th><td>{html.escape(str(self.default_probability(firm)))}</td></tr>"
            for firm in self._graph.firms[:12]
        )
        more = "<tr><th>...</th><td></td></tr>" * (len(self._graph) > 12)
        return f"<table><caption>{html.escape(repr(self))}</caption><tr><th></th><th>pd</th></tr>{rows}{more}</table>"

    def _on_grid(self, amounts: Amounts, exposure: Any, unit: Number, rounding: str) -> LossGrid:
        book = exposure.in_order(self._graph.firms) if isinstance(exposure, Portfolio) else None
        return LossGrid.of(*amounts, self.precision, unit, rounding, book=book)

    def _amounts(self, exposure: Any, lgd: Any) -> Amounts:
        return firm_amounts(self._graph, exposure, lgd)

    def _event(self, state: Any) -> list[tuple[int, int]]:
        """Read a whole state, as text or a sequence, or a mapping from some firms to their states."""
        if hasattr(state, "items"):
            pairs = [(self._graph.position(firm), value) for firm, value in state.items()]
        elif (isinstance(state, str) or is_sequence(state)) and len(state := list(state)) == len(self._graph):
            pairs = list(enumerate(state))
        else:
            raise InputError(
                f"A state has one digit for each of the {len(self._graph)} firms, 1 for default, like "
                f"'{'1'.ljust(min(len(self._graph), 30), '0')}'. For some firms only, give a mapping like {{firm: 1}}."
            )
        for firm, value in pairs:
            if is_array(value) or value not in (0, 1, "0", "1"):
                raise InputError(
                    f"The state of {shown(self._graph.firms[firm])} is {shown(value)}; give 0 or 1."
                )
        return [(firm, int(value)) for firm, value in pairs]

    def _position(self, name: Hashable) -> int:
        return self._graph.position(name)

    def probability(self, state: Any) -> Value:
        """Return the probability of a state such as ``"101"`` (the first firm first), or of ``{firm: 1, ...}``."""
        event = self._event(state)
        return self._evaluate(lambda K: self._chance(K, event))

    def probabilities(self) -> "pd.Series":
        """Return the probabilities of all 2^M states, in binary order.

        The index holds the states as text, and beyond 20 firms (float64 only) as numbers.
        """
        import pandas as pd

        firms = len(self._graph)
        if firms > (limit := MAX_FIRMS if self.precision == "float64" else _MAX_LISTED_WITH_DIGITS):
            raise LimitError(
                f"2^{firms} states are too many to list; the limit is {limit} firms. Use probability()."
            )
        values = self._evaluate(lambda K: self._solved.state_probabilities(K, self._given))
        states = range(1 << firms)
        labels = [f"{state:0{firms}b}" for state in states] if firms <= _MAX_LISTED_WITH_DIGITS else states
        return pd.Series(values, index=pd.Index(labels, name="state"), name="probability")

    def _pds(self, K: Arithmetic) -> np.ndarray:
        if marginals := self._matched:
            return marginals.firm_cells(K)[:, 1]
        if K is EXACT:
            return K.array(self._chance(K, [(firm, 1)]) for firm in range(len(self._graph)))
        chances = self._measure(K).moments[: len(self._graph)]
        return K.at_most_one(chances)

    def default_probability(self, firm: Hashable) -> Value:
        """Return one firm's PD under this law."""
        position = self._graph.position(firm)
        if self.precision == "exact":
            return self.probability({firm: 1})
        return self._evaluate(lambda K: self._pds(K)[position])

    def default_probabilities(self) -> "pd.Series":
        """Return every firm's PD under this law."""
        import pandas as pd

        return pd.Series(self._evaluate(self._pds), index=self._index(), name="pd")

    def _known_correlation(self, i: int, j: int) -> int | None:
        return 1 if i == j else super()._known_correlation(i, j)

    def given(self, *, defaulted: Any = (), survived: Any = ()) -> "ToricLaw":
        """Return the law given that these firms (one, or a list) default and those survive.

        Its defaults and losses include those of the firms named.
        """
        return ToricLaw(
            self._graph, self._marginals, self._solved, self.precision, self._condition(defaulted, survived)
        )

    def derivatives(
        self, state: Any = None, *, defaults_above: Number = None, loss_above: Number = None, **losses: Any
    ) -> Derivatives:
        """Return the derivatives of one probability in every marginal.

        Name one of: a `state` as in `probability`; `defaults_above=k` for P(defaults > k); or
        `loss_above=x` for P(loss > x), with the arguments of `losses`.
        """
        if (state is not None) + (defaults_above is not None) + (loss_above is not None) != 1:
            raise InputError("Name exactly one event: a state, defaults_above= or loss_above=.")
        if state is None:
            return self._derivatives_above(defaults_above, loss_above, losses)
        self._refuse_unused(losses)
        event = self._with_given(self._event(state))
        is_uncertain = event is not None and event != self._given
        return self._derivatives(partial(self._within, event or ()) if is_uncertain else None)

    def _within(self, event: Fixed, K: Arithmetic) -> tuple[Any, np.ndarray]:
        chance = self._chance(K, event)
        return chance, self._solved.measure(K, event).moments * chance

    def plot(
        self, ax: "Axes | None" = None, *, level: Number = "0.99", positions: Any = None, **losses: Any
    ) -> "Axes":
        """Draw the graph: colour for PDs, line width for couplings, area for shares of the shortfall.

        `positions` maps firms to points, and `losses` takes the arguments of `losses`; without any
        exposures, every firm counts 1. Returns the Matplotlib axes.
        """
        from toricrisk.toric.picture import draw_graph

        if "exposure" not in losses and not any("exposure" in data for data in self._graph.firm_data):
            losses["exposure"] = 1
        rough, firms = (
            ToricLaw(self._graph, self._marginals, self._solved, "float64", self._given),
            len(self._graph),
        )
        couplings = evaluate(self._solved.parameters, "float64")[firms:].copy()
        for link in range(len(couplings)):
            if (limit := self._solved.limit(firms + link)) is not None:
                couplings[link] = float(limit)
        shares = rough.contributions("expected_shortfall", level, **losses).to_numpy()
        return draw_graph(
            self._graph, rough.default_probabilities().to_numpy(), couplings, shares, level, positions, ax
        )


class ToricFit(ToricLaw, Parameters):
    """The one toric law with the given marginals, as `ToricModel.fit` returns it."""

    def minimal_polynomial(self, state: Any) -> "sympy.Poly":
        """Return the integer polynomial of least degree that has a state's probability as a root."""
        raise InputError('Minimal polynomials need a fit with precision="exact".')

    def isolating_interval(self, state: Any) -> "sympy.Set":
        """Return an interval with rational ends that holds a state's probability and no other root."""
        raise InputError(
            'Isolating intervals need a fit with precision="exact"; with digits, see enclosures().'
        )
