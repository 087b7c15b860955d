"""Models keep what they have computed, so their parameters must not change under them."""

from typing import Any

from toricrisk.tracing import Traced


class Immutable(Traced):
    """Each public attribute is set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)

    def _refuse_change(self, name: str) -> None:
        if not name.startswith("_") and name in vars(self):
            raise AttributeError(f"{name} cannot be changed. Build a new {type(self).__name__}.")
