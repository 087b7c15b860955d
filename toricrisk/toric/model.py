"""`ToricModel`: a graph of firms, its algebra, and its fit."""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any, cast

import networkx as nx
import sympy

from toricrisk.arithmetic import Number, Precision, choice, resolve_precision
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InfeasibleError, InputError
from toricrisk.toric import bounds
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.arguments import firm_amounts, graph_marginals
from toricrisk.toric.calibration.engine import Engine
from toricrisk.toric.calibration.graph_solution import choose_engine, solve_graph
from toricrisk.toric.fit import ToricFit
from toricrisk.toric.rounded_counts import explained, question_face
from toricrisk.toric.stated import graph_parameters
from toricrisk.toric.stated_laws import StatedGraphLaw
from toricrisk.toric.stated_solution import StatedGraph
from toricrisk.toric.statistics.graph import GraphStatistics


class ToricModel(GraphStatistics):
    """The toric (Ising) model of defaults on an undirected networkx graph of firms.

    Firms may be any hashable labels, and keep the graph's node order.

    References
    ----------
    .. [1] D. V. Bogdanov, A computationally efficient binomial model of defaults distribution, eq. (1).

    Examples
    --------
    >>> import networkx as nx
    >>> model = ToricModel(nx.complete_graph([1, 2, 3]))
    >>> joint = {(1, 2): "0.05", (1, 3): "0.07", (2, 3): "0.12"}
    >>> model.fit(pd={1: "0.1", 2: "0.2", 3: "0.3"}, joint=joint, precision=25).probability("111")
    0.04212296514240164245217373
    """

    _lists_its_inputs = True

    def stored(self) -> dict[str, nx.Graph]:
        """Return the graph, with its attributes as they were."""
        graph, firms = nx.Graph(), self._graph.firms
        graph.add_nodes_from(zip(firms, self._graph.firm_data, strict=True))
        graph.add_edges_from(
            (*link, data) for link, data in zip(self.links, self._graph.link_data, strict=True)
        )
        return {"graph": graph}

    @property
    def firms(self) -> tuple[Hashable, ...]:
        """The firms, in the order of a state's digits."""
        return self._graph.firms

    @property
    def links(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The links, in the order of the rows of A_G."""
        return tuple((self.firms[u], self.firms[v]) for u, v in self._graph.links)

    def __repr__(self) -> str:
        return f"<ToricModel: {len(self._graph):,} firms, {len(self._graph.links):,} links>"

    @cached_property
    def _engine(self) -> Engine:
        return choose_engine(len(self._graph), self._graph.links)

    def fit(
        self,
        pd: Any = None,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        asset_correlation: Any = None,
        precision: Precision | None = None,
        time_limit: float | None = DEFAULT_SECONDS,
        method: str = "sum",
        samples: Number = None,
        rng: Seed = None,
    ) -> ToricFit:
        """Return the one toric law with these marginals; on the boundary, the limit of such laws.

        Parameters
        ----------
        pd : mapping, sequence or one value for all
            By default the nodes' attribute ``pd``.
        joint, default_correlation, asset_correlation : mapping by pair, labelled matrix or one value for all
            Each link needs one of the three. By default the edges' attributes of these names. An asset
            correlation stands for the joint PD that it gives in Merton's model.
        precision : "exact", "float64" or int
            An integer asks for that many proved digits. The default is "exact" with symbols, else "float64".
        time_limit : float or None
            The processor seconds that an exact fit may take, and each of its minimal polynomials.
        method : "sum" or "simulate"
            The second takes a graph that is too wide to sum, and gives a `SimulatedFit`, whose answers are
            `Estimate`s. It draws `samples` states, 200,000 by default, from the seed `rng`.

        Raises
        ------
        InfeasibleError
            If no law has these marginals. It holds an inequality that they break.
        LimitError
            If the graph has more than 24 firms and is too wide.
        """
        if choice(method, "method", ["sum", "simulate"]) == "simulate":
            from toricrisk.toric.wide.fit import simulated_fit

            if precision not in (None, "float64"):
                raise InputError("A simulation gives estimates, not digits. Leave out precision.")
            marginals = graph_marginals(self._graph, pd, joint, default_correlation, asset_correlation)
            # It answers a fit's questions, with estimates.
            return cast(ToricFit, simulated_fit(self._graph, marginals, samples, rng))
        if samples is not None or rng is not None:
            raise InputError('samples and rng belong to method="simulate". Give that too, or leave them out.')
        engine = self._engine
        marginals = graph_marginals(self._graph, pd, joint, default_correlation, asset_correlation)
        precision = resolve_precision(precision, marginals.inputs())
        try:
            if precision == "exact":
                from toricrisk.toric.exact_fit import exact_fit

                return exact_fit(self._graph, marginals, time_limit)
            solved = solve_graph(marginals, engine)
        except InfeasibleError as error:
            raise explained(error, marginals) from None
        question_face(marginals, solved)
        return ToricFit(self._graph, marginals, solved, precision)

    def law(
        self,
        fields: Any = None,
        couplings: Any = None,
        *,
        spins: bool = False,
        precision: Precision | None = None,
    ) -> StatedGraphLaw:
        """Return the law with these parameters, numbers or symbols. It answers all that a fit does.

        A state w of 0s and 1s weighs exp(sum fields_i w_i + sum couplings_uv w_u w_v).

        Parameters
        ----------
        fields : mapping, sequence or one value for all
            By default the nodes' attribute ``field``.
        couplings : mapping by pair, labelled matrix or one value for all
            By default the edges' attribute ``coupling``. Each link counts once.
        spins : bool
            Read the parameters as physicists write them: for the states -1 and +1, the latter a default.
        precision : "exact", "float64" or int

        Examples
        --------
        >>> import networkx as nx
        >>> ToricModel(nx.cycle_graph(4)).law(fields=-2, couplings="0.5", precision=20).probability("1111")
        0.0014343032959432589936
        """
        stated = graph_parameters(self._graph, fields, couplings, spins)
        precision = resolve_precision(precision, stated.inputs())
        return StatedGraphLaw(self._graph, stated, StatedGraph(self._graph, stated, self._engine), precision)

    def tail_bounds(
        self,
        pd: Any = None,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        asset_correlation: Any = None,
        defaults_above: Number = None,
        loss_above: Number = None,
        exposure: Any = None,
        lgd: Any = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> sympy.Set:
        """Return the exact range of a tail probability over all laws with these marginals, toric or not.

        The marginals are those of `fit`. The event is more than `defaults_above` defaults, or a loss of more
        than `loss_above` with the `exposure` and `lgd` of `losses`.

        Examples
        --------
        >>> import networkx as nx
        >>> ToricModel(nx.complete_graph(5)).tail_bounds(pd="0.1", joint="0.028", defaults_above=2)
        Interval(1/250, 7/75)
        """
        return self.tail_certificates(
            pd,
            joint,
            default_correlation=default_correlation,
            asset_correlation=asset_correlation,
            defaults_above=defaults_above,
            loss_above=loss_above,
            exposure=exposure,
            lgd=lgd,
            time_limit=time_limit,
        ).bounds

    def tail_certificates(
        self,
        pd: Any = None,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        asset_correlation: Any = None,
        defaults_above: Number = None,
        loss_above: Number = None,
        exposure: Any = None,
        lgd: Any = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> bounds.TailCertificates:
        """Return, for each end of `tail_bounds`, a law that attains it and the inequality that proves it."""
        bounds.check_size(sizes := [1] * len(self._graph))
        marginals = graph_marginals(self._graph, pd, joint, default_correlation, asset_correlation)
        amounts = partial(firm_amounts, self._graph)
        tail = bounds.Tail.of(sizes, defaults_above, loss_above, amounts, exposure, lgd)
        try:
            return bounds.certificates(marginals, None, tail, solve_graph, time_limit)
        except InfeasibleError as error:
            raise explained(error, marginals) from None
