"""Read-only mappings by firm or by link, whose values are computed when they are read."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from toricrisk.errors import PrecisionError

_SHOWN = 6


class Keyed(Mapping[Hashable, Any]):
    """One value that cannot be told from zero must not stop the others from being read."""

    def __init__(self, keys: Sequence[Hashable], value: Callable[[int], Any], *, pairs: bool = False) -> None:
        self._numbers, self._value, self._pairs = {key: n for n, key in enumerate(keys)}, value, pairs

    def _number(self, key: Any) -> int | None:
        is_reversed = self._pairs and isinstance(key, tuple) and key not in self._numbers
        return self._numbers.get(key[::-1] if is_reversed else key)

    def __getitem__(self, key: Any) -> Any:
        if (number := self._number(key)) is None:
            raise KeyError(key)
        return self._value(number)

    def __contains__(self, key: Any) -> bool:
        return self._number(key) is not None

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __repr__(self) -> str:
        def text(key: Hashable) -> str:
            try:
                return f"{key!r}: {self[key]}"
            except PrecisionError:
                return f"{key!r}: (cannot be told from 0)"

        more = [f"... {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN)
        return "{" + ", ".join([*map(text, islice(self, _SHOWN)), *more]) + "}"
