"""`MigrationMatrix`: one period's probabilities of moving between rating states."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Number, Precision, evaluate, integer, resolve_precision
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.migration.chain import Chain
from toricrisk.migration.layout import Layout
from toricrisk.migration.states import position_of

if TYPE_CHECKING:
    import pandas as pd


class MigrationMatrix:
    """One period's probabilities of moving from the state of each row to the state of each column."""

    def __init__(
        self,
        probabilities: Any,
        states: Iterable[Hashable] | None = None,
        *,
        default: Hashable | None = None,
        normalize: bool | str = False,
        withdrawn: str | None = None,
    ) -> None:
        layout = Layout.of(probabilities, states).settle(default, normalize, withdrawn)
        self._chain, self.states, self.default = Chain.given(layout.values), layout.states, layout.default
        self.precision: Precision | None = None
        for note in layout.notes:
            warn(note)

    def _with(self, chain: Chain, precision: Precision | None) -> "MigrationMatrix":
        result = object.__new__(MigrationMatrix)
        result._chain, result.states, result.default = chain, self.states, self.default
        result.precision = (
            self.precision if precision is None else resolve_precision(precision, chain.symbols)
        )
        return result

    def _resolve(self, precision: Precision | None) -> Precision:
        return resolve_precision(self.precision if precision is None else precision, self._chain.symbols)

    def __repr__(self) -> str:
        return f"<MigrationMatrix on {listed(self.states)}>"

    @property
    def entries(self) -> sympy.ImmutableMatrix:
        """The exact probabilities."""
        return sympy.ImmutableMatrix(self._chain.values(EXACT).tolist())

    def to_numpy(self, *, precision: Precision | None = None) -> np.ndarray:
        """Return the probabilities as an array."""
        return np.array(evaluate(self._chain.values, self._resolve(precision)))

    def to_frame(self, *, precision: Precision | None = None, numeric: bool = False) -> "pd.DataFrame":
        """Return the probabilities as a table; `numeric` turns them into floats."""
        import pandas as pd

        values = self.to_numpy(precision="float64" if numeric else precision)
        return pd.DataFrame(values, pd.Index(self.states, name="from"), pd.Index(self.states, name="to"))

    @staticmethod
    def product(matrices: Iterable["MigrationMatrix"]) -> "MigrationMatrix":
        """Return the matrix of these periods in turn, the earliest first."""
        items = list(matrices)
        if not items or any(item.states != items[0].states for item in items):
            raise InputError(f"Give matrices on the same states, not {shown(items)}.")
        return items[0]._with(Chain.product([(item._chain, 1) for item in items]), None)

    def __matmul__(self, later: "MigrationMatrix") -> "MigrationMatrix":
        return self.product([self, later]) if isinstance(later, MigrationMatrix) else NotImplemented

    def power(self, periods: Number, *, precision: Precision | None = None) -> "MigrationMatrix":
        """Return the matrix of this many periods."""
        return self._with(Chain.product([(self._chain, integer(periods, "periods"))]), precision)

    def default_probability(
        self, state: Hashable, horizon: Number, *, precision: Precision | None = None
    ) -> Any:
        """Return the probability of default within `horizon` periods."""
        i, j = position_of(state, self.states), position_of(self.default, self.states)
        return self.power(horizon).to_numpy(precision=precision)[i, j]
