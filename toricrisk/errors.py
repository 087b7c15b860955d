"""The errors and the warning that toricrisk raises."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class ToricRiskError(Exception):
    """Base of every error that toricrisk raises on purpose."""


class InputError(ToricRiskError, ValueError):
    """A value, a file or a combination of arguments that cannot be used."""


class InfeasibleError(InputError):
    """Marginals that no law has.

    Attributes
    ----------
    inequality : sympy.Rel or None
        An inequality that every law satisfies and the marginals break.
    """

    def __init__(self, message: str, inequality: Any = None) -> None:
        super().__init__(message)
        self.inequality = inequality


class LimitError(ToricRiskError):
    """A job past a stated limit of size, time or memory."""


class PrecisionError(ToricRiskError, ArithmeticError):
    """A value whose digits could not be earned.

    Attributes
    ----------
    enclosure : sympy.Interval or None
        Where the value is known to lie.
    """

    def __init__(self, message: str, enclosure: Any = None) -> None:
        super().__init__(message)
        self.enclosure = enclosure


class ToricRiskWarning(UserWarning):
    """The result stands, but there is something about it that its user should know."""


_records: ContextVar[tuple[list[str], ...]] = ContextVar("warning_records", default=())


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Keep a copy of the warnings issued in a block, without touching the warning filters."""
    messages: list[str] = []
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def warn(message: str) -> None:
    """Issue a `ToricRiskWarning` that points at the first caller outside the package."""
    for messages in _records.get():
        messages.append(message)
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ToricRiskWarning, stacklevel=level)


def shown(value: object, width: int = 60) -> str:
    """Quote a user's value in a message, cut to a readable length."""
    try:
        text = repr(str(value)) if isinstance(value, str) else str(value)
    except ValueError:  # Python refuses to print integers of thousands of digits
        return "a very long number"
    return text if len(text) <= width else text[: width - 3] + "..."


def listed(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few of a user's values, and count the rest."""
    items = list(values)
    text = ", ".join(shown(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"
