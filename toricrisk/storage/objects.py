"""Our own objects: a few by their contents, and the rest by the public calls that made them."""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module
from typing import Any

import sympy

import toricrisk
from toricrisk import tracing
from toricrisk.arithmetic.vectors import Vector
from toricrisk.distribution import Distribution
from toricrisk.errors import InputError, shown
from toricrisk.joint.correlations import SectorCorrelation
from toricrisk.storage.formulas import FORMULA_READERS, write_formula
from toricrisk.storage.values import PLAIN_READERS, Json, Unsavable, write_plain
from toricrisk.tracing import Answer, Call, trace_of, traced

KINDS = {
    "Basis": "toric.algebra.binomial",
    "Comparison": "comparison.comparison",
    "Copula": "factor.copula",
    "Distribution": "distribution.discrete",
    "Estimate": "distribution.estimate",
    "Finding": "verification.report",
    "MarkovBasis": "toric.algebra.markov",
    "Portfolio": "portfolio.book",
    "Reading": "tables.reading",
    "Report": "verification.report",
    "SecondMode": "toric.modes",
    "SimulatedDistribution": "distribution.simulated",
    "ToricModel": "toric.model",
    "WeightedDistribution": "distribution.weighted",
}
"""The module of each class that is stored by its contents: its `stored()`, or else its fields."""


def _kind(name: str) -> Any:
    return getattr(import_module(f"toricrisk.{KINDS[name]}"), name)


class Writer:
    """Each object and formula is listed once, after its parts, and is referred to by its place."""

    def __init__(self, with_work: bool = True) -> None:
        self.objects, self._with_work = list[Json](), with_work
        self._places: dict[int, tuple[object, int | None]] = {}

    def value(self, value: Any) -> Json:
        if isinstance(value, Vector):
            value = list(value)
        elif isinstance(value, SectorCorrelation):
            value = value.to_frame() if value.common is None else value.common
        is_formula = isinstance(value, sympy.Basic | sympy.MatrixBase)
        if not is_formula and not tracing.is_ours(value):
            return write_plain(value, self.value)
        if is_formula and getattr(value, "is_Number", False):
            return write_formula(value, self.value)
        if id(value) not in self._places:
            self._places[id(value)] = value, None
            try:
                node = write_formula(value, self.value) if is_formula else self._object(value)
            finally:
                del self._places[id(value)]
            self._places[id(value)] = value, len(self.objects)
            self.objects.append(node)
        if (place := self._places[id(value)][1]) is None:
            raise Unsavable(f"A {type(value).__name__} that comes from itself cannot be saved.")
        return {"type": "object", "place": place}

    def _named(self, values: Mapping[str, Any], of: str) -> dict[str, Json]:
        written = {}
        for name, value in values.items():
            try:
                written[name] = self.value(value)
            except Unsavable as error:
                advice = (
                    "Give a whole number."
                    if name == "rng"
                    else "Give numbers, lists, tables or SymPy values."
                )
                raise Unsavable(
                    str(error) if " It is " in str(error) else f"{error} It is {name} of {of}. {advice}"
                ) from None
        return written

    def _object(self, item: Any) -> Json:
        name, trace = type(item).__name__, trace_of(item)
        origin = trace and trace.origin
        is_listed = name in KINDS and _kind(name) is type(item)
        if isinstance(item, Distribution):
            node = self._law(item, origin)
        elif is_listed:
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            contents = {x.name: getattr(item, x.name) for x in fields} if fields else item.stored()
            node = {"type": "contents", "kind": name, "contents": self._named(contents, f"a {name}")}
        elif origin is not None:
            node = self._call(origin)
        elif isinstance(item, Mapping):
            return write_plain(item, self.value)
        else:
            raise Unsavable(f"This {name} cannot be saved alone. Save the object that it came from.")
        return node | self._work(item, trace.answers if trace else [])

    def _law(self, law: Distribution, origin: Call | None) -> Json:
        """A law whose model cannot be saved is still a table."""
        try:
            if origin is None:
                raise Unsavable("This law has no last point, and came from no call that can be saved.")
            return self._call(origin)
        except Unsavable:
            if (contents := law.stored()) is None:
                raise
            return {"type": "contents", "kind": "Distribution", "contents": self._named(contents, "a law")}

    def _call(self, call: Call, has_parent: bool = True) -> Json:
        node: Json = {"type": "call", "name": call.name}
        if isinstance(call.parent, type):
            if (
                public := next((x for x in toricrisk.__all__ if x == call.parent.__name__), None)
            ) is None or getattr(toricrisk, public) is not call.parent:
                raise Unsavable(
                    f"A {call.parent.__name__} is not one of toricrisk's models, so it cannot be saved."
                )
            node["class"] = public
        elif has_parent:
            node["of"] = self.value(call.parent)
        if call.is_random:
            raise Unsavable(
                f"What {call.name} drew cannot be drawn again. It is unseeded: give rng a whole number."
            )
        if call.arguments is not None:
            arguments = {name: x for name, x in call.arguments.items() if name != "executor"}
            node["arguments"] = self._named(arguments, node.get("class") or call.name)
        if self._with_work and call.solutions:
            node["parameters"] = [self.value(x and x.stored()) for x in (alive() for alive in call.solutions)]
        return node

    def _work(self, item: Any, answers: list[Answer]) -> Json:
        if not self._with_work:
            return {}
        work: Json = {
            "answers": [],
            "tables": self.value(item.tables()) if isinstance(item, Distribution) else [],
        }
        for answer in answers:
            try:
                is_law = answer.answers is not None and isinstance(answer.value, Distribution | None)
                found = (
                    self._work(answer.value, answer.answers or [])
                    if is_law
                    else {"value": self._answer(answer)}
                )
                if found:
                    work["answers"].append(self._call(answer.call, has_parent=False) | found)
            except Unsavable:
                continue  # it is computed again when it is asked for
        return {key: x for key, x in work.items() if x}

    def _answer(self, answer: Answer) -> Json:
        if tracing.is_ours(answer.value) and type(answer.value).__name__ not in KINDS:
            raise Unsavable("")
        return self.value(answer.value)


def _are_alike(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    def text(arguments: Mapping[str, Any]) -> str:
        writer = Writer(with_work=False)
        return json.dumps(
            [{name: writer.value(arguments[name]) for name in sorted(arguments)}, writer.objects]
        )

    try:
        return first.keys() == second.keys() and text(first) == text(second)
    except Unsavable:
        return False


class Reader:
    def __init__(self, nodes: list[Json]) -> None:
        self._objects: list[Any] = []
        for node in nodes:
            self._objects.append(self.value(node))

    def value(self, node: Json) -> Any:
        if not isinstance(node, dict):
            return [*map(self.value, node)] if isinstance(node, list) else node
        if node["type"] == "object":
            return self._objects[node["place"]]
        if node["type"] == "call":
            return self._with_work(self._called(node, None), node)
        if node["type"] == "contents":
            kind, contents = _kind(node["kind"]), self._named(node["contents"])
            return self._with_work(getattr(kind, "restored", kind)(**contents), node)
        return (PLAIN_READERS.get(node["type"]) or FORMULA_READERS[node["type"]])(node, self.value)

    def _named(self, nodes: Mapping[str, Json]) -> dict[str, Any]:
        return {name: self.value(node) for name, node in nodes.items()}

    def _called(self, node: Json, parent: Any) -> Any:
        """Only what could have been recorded is called: a public member of one of our own classes."""
        name = node["name"]
        if "class" in node:
            parent = getattr(toricrisk, toricrisk.__all__[toricrisk.__all__.index(node["class"])])
        elif parent is None:
            parent = self.value(node["of"])
        is_class = isinstance(parent, type) and issubclass(parent, tracing.Traced)
        if not (is_class or tracing.is_ours(parent)) or not _is_recorded(parent, name, "arguments" in node):
            raise InputError(f"it asks for {shown(name)}, which is no public member of a model.")
        token = tracing.starts.set(tuple(self.value(node.get("parameters", []))))
        try:
            member = parent if name == "__init__" else getattr(parent, name)
            return member(**self._named(node["arguments"])) if "arguments" in node else member
        finally:
            tracing.starts.reset(token)

    def _with_work(self, item: Any, node: Json) -> Any:
        if isinstance(item, Distribution):
            item.restore(self.value(node.get("tables", [])))
        for answer in node.get("answers", []):
            if "value" in answer:
                call = Call(None, answer["name"], self._named(answer["arguments"]))
                traced(item).answers.append(Answer(call, self.value(answer["value"])))
            else:
                self._with_work(self._called(answer, item), answer)
        if node.get("answers"):
            traced(item).are_alike = _are_alike
        return item


def _is_recorded(parent: Any, name: str, is_called: bool) -> bool:
    member = inspect.getattr_static(parent, name, None)
    if is_called:
        return hasattr(getattr(member, "__func__", member), "is_recorded")
    return not name.startswith("_") and (
        isinstance(member, property | cached_property) or name in vars(parent)
    )
