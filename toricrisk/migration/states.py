"""Lists of states, as users give them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from toricrisk.errors import InputError, listed, shown


def distinct(states: Any, name: str) -> tuple[Hashable, ...]:
    """Return labels as a tuple of plain Python values, refusing repeats."""
    try:
        labels = tuple(state.item() if isinstance(state, np.generic) else state for state in states)
        seen: set[Hashable] = set()
        for state in labels:
            if state in seen:
                raise InputError(f"{shown(state)} appears twice among the {name}. Rename one, or merge them.")
            seen.add(state)
    except TypeError:
        raise InputError(f"The {name} are {shown(states)}; give a list of names.") from None
    return labels


def position_of(state: Any, states: Sequence[Hashable]) -> int:
    try:
        return states.index(state)
    except ValueError:
        raise InputError(f"There is no state {shown(state)}; the states are {listed(states, 24)}.") from None
