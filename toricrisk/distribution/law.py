"""The questions that every law answers, whether it is discrete, continuous or simulated."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Context
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import sympy

from toricrisk.arithmetic import Number, Value, between, exact, integer, rational
from toricrisk.distribution.estimate import Estimate
from toricrisk.distribution.functions import Function, UserFunction
from toricrisk.distribution.grid import is_percentage
from toricrisk.distribution.integer_laws import MAX_ORDER
from toricrisk.distribution.montecarlo import seed_sequence
from toricrisk.errors import InputError, LimitError, ToricRiskError, shown
from toricrisk.figures import figure_text
from toricrisk.plotting import frame_tail, mark_risk
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

USUAL_LEVELS = ("0.95", "0.99", "0.999")
MAX_DRAWS = 50_000_000


def is_array(argument: Any) -> bool:
    """Say whether a user's argument holds several values."""
    if isinstance(argument, np.ndarray):
        return argument.ndim > 0
    return isinstance(argument, Iterable) and not isinstance(argument, str | bytes)


def as_array(argument: Any) -> np.ndarray:
    """Return one value or several as an array, without rounding any of them."""
    if not is_array(argument):
        single = np.empty((), dtype=object)
        single[()] = argument[()] if isinstance(argument, np.ndarray) else argument
        return single
    if hasattr(argument, "dtype"):
        return np.asarray(argument)
    return np.array(list(argument), dtype=object)


def elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a scalar function to arguments that may be arrays."""
    if not any(is_array(argument) for argument in arguments):
        return function(*arguments)
    given = [as_array(argument) for argument in arguments]
    try:
        arrays = np.broadcast_arrays(*given)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in given)
        raise InputError(
            f"The arguments have the shapes {shapes}. Give each as many values, or one."
        ) from None
    values = [function(*items) for items in zip(*(array.flat for array in arrays), strict=True)]
    results = np.empty(len(values), dtype=float if all(isinstance(v, float) for v in values) else object)
    results[:] = values
    return results.reshape(arrays[0].shape)


def exact_level(level: Number, ends: str = "()") -> Fraction:
    """Return a confidence level as a checked fraction."""
    return rational(between(level, "level", 0, 1, ends=ends), "level")


def level_label(level: Number) -> str:
    """Write a level as the shortest decimal, or as a fraction if it has none."""
    value = rational(level, "level")
    decimal = Context(prec=value.denominator.bit_length() + 1).divide(value.numerator, value.denominator)
    return f"{decimal:f}" if Fraction(decimal) == value else str(value)


def _order(order: Number, lowest: int) -> int:
    if (n := integer(order, "order", lowest)) > MAX_ORDER:
        raise LimitError(f"order is {shown(order)}; the limit is {MAX_ORDER}.")
    return n


class Law(Traced, ABC):
    """The law of a number of defaults, a loss or a time. Arguments may be single values or arrays.

    For the loss of a book, an amount such as "3%" is that share of the book's total exposure.

    Attributes
    ----------
    quantity : str
        What the law is of, such as ``"defaults"`` or ``"loss"``.
    """

    quantity: str
    _exposures: Iterable[Any] | None = None

    def _in_currency(self, x: Number) -> Number:
        """Turn a percentage into that share of the total exposure, if there is one."""
        if self._exposures is None or not is_percentage(x):
            return x
        return rational(x, "x") * sum(self._exposures)

    @abstractmethod
    def cdf(self, x: Number) -> Any:
        """Return P(L <= x)."""

    @abstractmethod
    def sf(self, x: Number) -> Any:
        """Return P(L > x), with its relative accuracy however small it is."""

    @abstractmethod
    def mean(self) -> Any:
        """Return E[L]."""

    @abstractmethod
    def var(self) -> Any:
        """Return the variance."""

    @abstractmethod
    def std(self) -> Any:
        """Return the standard deviation."""

    @abstractmethod
    def value_at_risk(self, level: Number) -> Any:
        """Return the smallest x with P(L <= x) >= level."""

    @abstractmethod
    def expected_shortfall(self, level: Number) -> Any:
        """Return the mean of `value_at_risk` over the levels above this one."""

    @abstractmethod
    def mean_excess(self, x: Number) -> Any:
        """Return E[L - x given L > x]."""

    @abstractmethod
    def tranche_loss(self, attach: Number, detach: Number) -> Any:
        """Return E[min(L, detach) - min(L, attach)]."""

    @abstractmethod
    def to_frame(self, *, numeric: bool = False) -> "pd.DataFrame":
        """Return the law as a table; `numeric` turns its values into floats."""

    @abstractmethod
    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        """Draw the tail, at least as far down as `least`."""

    def plot(
        self,
        ax: "Axes | None" = None,
        label: str | None = None,
        *,
        level: Number = "0.99",
        down_to: Number = "1e-6",
    ) -> "Axes":
        """Draw the tail on a logarithmic scale, and return the Matplotlib axes.

        The value at risk and the shortfall at `level` are marked, unless it is None.
        """
        least = rational(between(down_to, "down_to", 0, 1, ends="()"), "down_to")
        share = None if level is None else exact_level(level)
        least = least if share is None else min(least, (1 - share) / 10)
        ax = self._curve(ax, label, least)
        frame_tail(ax, self.quantity, float(least))
        if share is not None:
            with suppress(ToricRiskError):  # the level may lie beyond the samples, or beyond the law's end
                found = [ask(share) for ask in (self.value_at_risk, self.expected_shortfall)]
                figures = [self._plain_float(value) for value in found]
                texts = [
                    figure_text(
                        value if isinstance(value, Estimate) else x if abs(x) < 1e5 else float(round(x))
                    )
                    for value, x in zip(found, figures, strict=True)
                ]
                mark_risk(ax, figures, float(share), texts if label is None else None)
        return ax

    @abstractmethod
    def support(self) -> tuple[Value, Value]:
        """Return the least and the greatest possible value, which may be infinite."""

    @abstractmethod
    def _expect(self, f: UserFunction) -> Value:
        """Return E[f(L)]."""

    @abstractmethod
    def _moment(self, order: int, central: bool) -> Value:
        """Return a moment: about 0 from order 2 on, or about the mean from order 3 on."""

    @abstractmethod
    def _cumulant(self, order: int) -> Value:
        """Return a cumulant of order 3 or more."""

    @abstractmethod
    def _constant(self, value: int) -> Value:
        """Return a number in the form that answers have."""

    @abstractmethod
    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Return this many independent values."""

    def _pgf(self, z: sympy.Expr) -> Value:
        if z.is_nonpositive:
            raise InputError(
                f"z is {shown(z)}, but must be above 0, as the {self.quantity} need not be whole."
            )
        x = sympy.Dummy("x", real=True)
        return self._expect(UserFunction(z**x, x))

    def expect(self, f: Function, variable: sympy.Symbol | None = None) -> Value:
        """Return E[f(L)], for a Python function or a SymPy expression; that of an event is its probability.

        If the expression holds several symbols, `variable` says which one stands for L.
        """
        return self._expect(UserFunction(f, variable))

    def pgf(self, z: Number) -> Value:
        """Return E[z^L], for a number or a symbol. ``pgf(sympy.exp(t))`` generates the moments."""
        return elementwise(lambda z: self._constant(1) if (at := exact(z, "z")) == 1 else self._pgf(at), z)

    def moment(self, order: Number, *, central: bool = False) -> Value:
        """Return E[L^order], or with `central` the moment about the mean."""

        def at(order: Number) -> Value:
            n = _order(order, 0)
            if n <= central:
                return self._constant(1 - n)
            return self.cumulant(n) if n == 1 + central else self._moment(n, central)

        return elementwise(at, order)

    def cumulant(self, order: Number) -> Value:
        """Return a cumulant: the first is the mean, the second the variance, and those of a sum add up."""

        def at(order: Number) -> Value:
            n = _order(order, 1)
            return self.mean() if n == 1 else self.var() if n == 2 else self._cumulant(n)

        return elementwise(at, order)

    def ppf(self, q: Number) -> Value:
        """Return `value_at_risk` under SciPy's name; at 0 and 1, the ends of the `support`."""

        def at(q: Number) -> Value:
            share = between(q, "q", 0, 1)
            return self.support()[int(share)] if share in (0, 1) else self.value_at_risk(q)

        return elementwise(at, q)

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Any = None, *, rng: Any = None
    ) -> Value:
        """Return one random value, or an array of this shape. `random_state` is SciPy's name for `rng`."""
        if rng is not None and random_state is not None:
            raise InputError("Give rng or random_state, not both: they are two names for the seed.")
        shape = () if size is None else tuple(integer(n, "size") for n in as_array(size).flat)
        if (count := math.prod(shape)) > MAX_DRAWS:
            raise LimitError(f"size asks for {count:,} values; the limit is {MAX_DRAWS:,} in one call.")
        generator = np.random.default_rng(seed_sequence(random_state if rng is None else rng))
        return self._draw(generator, count).reshape(shape)[()]

    def __add__(self, other: Any) -> "Law":
        raise InputError(
            f"{self!r} cannot be added to: only computed laws on a grid have sums. Add draws from rvs(), "
            "or put the law on a grid with Distribution.from_pmf."
        )

    def __radd__(self, other: Any) -> "Law":
        return self + other

    def summary(self, levels: Iterable[Number] = USUAL_LEVELS, *, numeric: bool = False) -> "pd.Series":
        """Return the mean, the standard deviation, and the VaR and expected shortfall at each level."""
        import pandas as pd

        figures = {"mean": self.mean(), "std": self.std()}
        for level in as_array(levels).flat:
            figures[f"value_at_risk {level_label(level)}"] = self.value_at_risk(level)
            figures[f"expected_shortfall {level_label(level)}"] = self.expected_shortfall(level)
        if numeric:
            figures = {name: self._plain_float(value) for name, value in figures.items()}
        return pd.Series(figures, name=self.quantity)

    def _plain_float(self, value: Any) -> float:
        return float(value)

    def _repr_html_(self) -> str | None:
        try:
            figures = self.summary()
        except ToricRiskError:  # symbols have no quantiles; the plain repr still shows
            return None
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(figure_text(value, on_grid='value_at_risk' in name))}</td></tr>"
            for name, value in figures.items()
        )
        return f"<table><caption>{html.escape(repr(self))}</caption>{rows}</table>"


L = TypeVar("L", bound=Law)


def of_exposures(law: L, exposures: Iterable[Any]) -> L:
    """Tell a new law of a loss the exact exposures, of whose sum a percentage is a share."""
    law._exposures = exposures
    return law
