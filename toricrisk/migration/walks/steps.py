"""A walk's checked parameters."""

from dataclasses import dataclass
from functools import cached_property

from sympy import Expr

from toricrisk.errors import InputError, shown
from toricrisk.migration.walks.chain import WalkChain


@dataclass(frozen=True)
class Steps:
    up: Expr
    down: Expr
    top: Expr | None
    top_absorbs: bool

    @property
    def whole_top(self) -> int | None:
        if self.top is not None and not self.top.is_Integer:
            raise InputError(f"top is {shown(self.top)}, but this needs a number for it.")
        return None if self.top is None else int(self.top)

    @cached_property
    def whole_chain(self) -> WalkChain:
        if (top := self.whole_top) is None:
            raise InputError("This needs a top grade, and the walk has none. Give a number for top.")
        return WalkChain(self.up, self.down, top, self.top_absorbs)
