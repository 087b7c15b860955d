"""The questions that every law answers, whether it is discrete, continuous or simulated."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from decimal import Context
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from toricrisk.arithmetic import Number, between, rational
from toricrisk.distribution.grid import is_percentage
from toricrisk.errors import InputError, ToricRiskError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

USUAL_LEVELS = ("0.95", "0.99", "0.999")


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


class Law(ABC):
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
    def plot(self, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        """Draw the tail on a logarithmic scale, and return the Matplotlib axes."""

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
            f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>" for name, value in figures.items()
        )
        return f"<table><caption>{html.escape(repr(self))}</caption>{rows}</table>"


L = TypeVar("L", bound=Law)


def of_exposures(law: L, exposures: Iterable[Any]) -> L:
    """Tell a new law of a loss the exact exposures, of whose sum a percentage is a share."""
    law._exposures = exposures
    return law
