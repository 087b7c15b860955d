"""Labelled tables, and their form in a notebook."""

import html
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from toricrisk.errors import ToricRiskError

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_ROWS = 40


def labels(states: Sequence[Hashable], name: str | None) -> "pd.Index":
    import pandas as pd

    return pd.Index(list(states), name=name, tupleize_cols=False)


def square_frame(values: np.ndarray, states: Sequence[Hashable]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(values, labels(states, "from"), labels(states, "to"), copy=True)


def table_html(frame: Callable[[], "pd.DataFrame"], caption: str, rows: int) -> str | None:
    """Return a small table with its names escaped; None leaves a notebook to show the repr."""
    try:
        table = frame().to_html() if rows <= _SHOWN_ROWS else None
    except ToricRiskError:
        return None
    # The class keeps MathJax from typesetting a name that holds dollar signs.
    return table and f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(caption)}</p>{table}</div>'
