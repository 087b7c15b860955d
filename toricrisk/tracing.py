"""How each object came to be, in the user's own calls, and what was asked of it.

Those calls are public and so never change. `save` stores them, which leaves the internals free to move.
"""

import copy
import inspect
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, wraps
from numbers import Integral
from typing import Any, ClassVar, TypeVar

T = TypeVar("T")

_WORTH_KEEPING = 0.1  # seconds
_LARGEST_KEPT = 200_000  # numbers
_KEPT_ANSWERS, _KEPT_LAZY = 32, 4
_OF_STORAGE = ("stored", "restored", "tables", "restore")
_OPERATORS = ("__add__", "__radd__", "__matmul__", "__pow__")


@dataclass
class Call:
    """A constructor or a static method of a class, or a member of a `parent`. An attribute has no arguments.

    Attributes
    ----------
    solutions : the fits that it began, which can set out from stored parameters.
    """

    parent: object
    name: str
    arguments: dict[str, Any] | None = None
    solutions: list[weakref.ref[Any]] = field(default_factory=list)
    is_random: bool = False
    starts: Iterator[Any] = field(default_factory=lambda: iter(()))


@dataclass
class Answer:
    """What a call gave. A lazy `value` is a copy that shares its tables, and has `answers` of its own."""

    call: Call
    value: Any
    answers: "list[Answer] | None" = None


@dataclass
class Trace:
    owner: Callable[[], object]
    origin: Call | None = None
    answers: list[Answer] = field(default_factory=list)
    are_alike: Callable[[Mapping[str, Any], Mapping[str, Any]], bool] | None = None
    """Set on what was loaded, whose answers are then given again."""

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()  # a worker process needs no history


_running: ContextVar[Call | None] = ContextVar("running", default=None)
starts: ContextVar[tuple[Any, ...]] = ContextVar("starts", default=())
"""Stored parameters for the fits that the next call begins."""


def trace_of(item: object) -> Trace | None:
    """Return an object's own trace; a copy does not inherit one."""
    trace = getattr(item, "__dict__", {}).get("_trace")
    return trace if isinstance(trace, Trace) and trace.owner() is item else None


def traced(item: object) -> Trace:
    if (trace := trace_of(item)) is None:
        trace = vars(item)["_trace"] = Trace(weakref.ref(item))
    return trace


def begin_solution(solution: object) -> Any:
    """Note a fit that the running call begins, and return any parameters that were stored for it."""
    if (call := _running.get()) is None:
        return None
    call.solutions.append(weakref.ref(solution))
    return next(call.starts, None)


def is_ours(item: object) -> bool:
    is_plain = (
        hasattr(item, "__dict__") and not isinstance(item, type | tuple) and not hasattr(item, "is_Atom")
    )
    return is_plain and (isinstance(item, Traced) or type(item).__module__.startswith("toricrisk."))


def _needs_origin(item: object) -> bool:
    return isinstance(item, Traced) and not item._lists_its_inputs


def snapshot(value: Any) -> Any:
    """Copy what its owner could change afterwards."""
    kind = type(value)
    if kind in (list, tuple):
        is_flat = not any(hasattr(part, "__len__") and part is not str for part in set(map(type, value)))
        return kind(value if is_flat else map(snapshot, value))
    if isinstance(value, dict):
        return dict(zip(value, snapshot(list(value.values())), strict=True))
    is_mutable = kind.__module__.partition(".")[0] in ("numpy", "pandas", "networkx", "sympy") or kind is set
    return value.copy() if is_mutable and hasattr(value, "__len__") and hasattr(value, "copy") else value


def _adopt(result: Any, call: Call) -> None:
    """Note the origin of a result, and of the objects that it holds in the open."""
    if not _needs_origin(result) or result is call.parent or (trace := traced(result)).origin is not None:
        return
    trace.origin = call
    for name, part in list(vars(result).items()):
        if not name.startswith("_") and part is not call.parent:
            _adopt(part, Call(result, name))


def _is_random(arguments: Mapping[str, Any], parameters: Mapping[str, Any]) -> bool:
    """A member that takes a precision simulates only on request."""
    is_asked = bool({"samples", "relative_error"} & arguments.keys()) or arguments.get("method") == "simulate"
    is_seeded = isinstance(arguments.get("rng"), Integral) or hasattr(arguments.get("rng"), "entropy")
    return "rng" in parameters and not is_seeded and (is_asked or "precision" not in parameters)


def _keep(trace: Trace, call: Call, result: Any) -> None:
    call = Call(
        None, call.name, call.arguments, call.solutions
    )  # no cycle, so that large tables are freed at once
    if getattr(result, "_is_lazy", False):
        twin = copy.copy(result)
        del vars(twin)["_trace"]
        answer = Answer(call, twin, traced(result).answers)
    else:
        answer = Answer(call, snapshot(result))
    lazy = [x for x in trace.answers if x.answers is not None][:-_KEPT_LAZY]
    kept = [x for x in trace.answers if not any(x is old for old in lazy)]
    trace.answers[:] = [*kept[-_KEPT_ANSWERS:], answer]


def _recalled(parent: object, trace: Trace, name: str, arguments: dict[str, Any]) -> list[Any]:
    """Return the stored answer to a call, if there is one."""
    for answer in trace.answers if trace.are_alike else ():
        if (
            answer.call.name == name
            and trace.are_alike
            and trace.are_alike(answer.call.arguments or {}, arguments)
        ):
            if answer.answers is None:
                return [snapshot(answer.value)]
            own = traced(result := copy.copy(answer.value))
            own.origin = Call(parent, name, answer.call.arguments, answer.call.solutions)
            own.answers, own.are_alike = answer.answers, trace.are_alike
            return [result]
    return []


def _recording(function: Callable[..., Any], owner: type, kind: str) -> Callable[..., Any]:
    name, skipped = function.__name__, int(kind != "static")
    signatures: list[inspect.Signature] = []

    def named(given: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
        if not signatures:
            signatures.append(inspect.signature(function))
        bound = dict(list(signatures[0].bind(*given, **keywords).arguments.items())[skipped:])
        for key in [
            key for key in bound if signatures[0].parameters[key].kind is inspect.Parameter.VAR_KEYWORD
        ]:
            bound |= bound.pop(key)
        return bound

    @wraps(function)
    def recorded(*given: Any, **keywords: Any) -> Any:
        if _running.get() is not None:
            return function(*given, **keywords)
        parent = owner if kind == "static" else given[0]
        trace = trace_of(parent) if kind == "method" else None
        if (
            trace is not None
            and trace.are_alike
            and (known := _recalled(parent, trace, name, named(given, keywords)))
        ):
            return known[0]
        call = Call(type(parent) if kind == "new" else parent, name, starts=iter(starts.get()))
        token, began = _running.set(call), time.perf_counter()
        try:
            result = function(*given, **keywords)
        finally:
            _running.reset(token)
        made = parent if kind == "new" else result
        is_small = all(
            getattr(x, "size", 0) <= _LARGEST_KEPT for x in (result, *given[1:]) if hasattr(x, "ndim")
        )
        is_slow = kind == "method" and time.perf_counter() - began > _WORTH_KEEPING and is_small
        if not (is_slow or _needs_origin(made)):
            return result
        if kind != "attribute":
            call.arguments = snapshot(named(given, keywords))
            call.is_random = _is_random(call.arguments, signatures[0].parameters)
        if kind != "new" or not getattr(made, "_is_lazy", False):  # a law that is built by hand is its table
            _adopt(made, call)
        is_kept = getattr(made, "_is_lazy", False) or (is_slow and not isinstance(made, Traced))
        if kind == "method" and is_kept and not call.is_random and "ax" not in signatures[0].parameters:
            _keep(traced(parent), call, result)
        return result

    recorded.is_recorded = True  # type: ignore[attr-defined]
    return recorded


def with_recorded_fields(cls: type[T]) -> type[T]:
    """Record a dataclass's constructor, which does not exist yet when its class is made."""
    cls.__init__ = _recording(cls.__init__, cls, "new")  # type: ignore[method-assign]
    return cls


class Traced:
    """Records the user's calls of its public members. Calls that the package makes within those are not."""

    _is_lazy: ClassVar[bool] = False
    """Whether it fills tables as it is asked, which the object that made it should then keep."""
    _lists_its_inputs: ClassVar[bool] = False
    """Whether it can say what it was made from, so that its large arguments need no copy."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                setattr(cls, name, _recording(member, cls, "new"))
            elif (name.startswith("_") and name not in _OPERATORS) or name in _OF_STORAGE:
                continue
            elif isinstance(member, staticmethod | classmethod):
                kind = "static" if isinstance(member, staticmethod) else "class"
                setattr(cls, name, type(member)(_recording(member.__func__, cls, kind)))
            elif isinstance(member, cached_property):
                member.func = _recording(member.func, cls, "attribute")
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(_recording(member.fget, cls, "attribute")))
            elif inspect.isfunction(member):
                setattr(cls, name, _recording(member, cls, "method"))
