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
    name: module
    for module, names in {
        "comparison.comparison": "Comparison",
        "distribution.discrete": "Distribution",
        "distribution.estimate": "Estimate",
        "distribution.simulated": "SimulatedDistribution",
        "distribution.weighted": "WeightedDistribution",
        "factor.copula": "Copula",
        "factor.histories.memory_test": "MemoryTest",
        "factor.shock.sampling.estimation": "TailEstimate",
        "migration.finite.process": "Check Counterexample",
        "migration.matrices.matrix": "MigrationMatrix",
        "portfolio.banding": "Banding",
        "portfolio.book": "Portfolio",
        "portfolioview.scenarios": "ScenarioDistribution",
        "tables.reading": "Reading",
        "toric.algebra.binomial": "Basis Binomial",
        "toric.algebra.markov": "MarkovBasis Orbit",
        "toric.algebra.membership": "BinomialCheck Condition",
        "toric.algebra.ml_degree": "MLDegree",
        "toric.bounds": "TailCertificate TailCertificates",
        "toric.model": "ToricModel",
        "toric.modes": "SecondMode",
        "toric.statistics.conditional": "ExactTest",
        "toric.statistics.result": "LikelihoodRatioTest",
        "verification.report": "Finding Report",
    }.items()
    for name in names.split()
}
"""The module of each class that can be stored by its contents: its `stored()`, or else its fields."""

_PUBLIC: list[str] = vars(toricrisk)["__all__"]


def _kind(name: str) -> Any:
    return getattr(import_module(f"toricrisk.{KINDS[name]}"), name)


def _is_listed(item: object) -> bool:
    return (name := type(item).__name__) in KINDS and _kind(name) is type(item)


def _contents(item: Any) -> tuple[str, dict[str, Any]] | None:
    name = "Distribution" if isinstance(item, Distribution) else type(item).__name__
    if name != "Distribution" and not _is_listed(item):
        return None
    if hasattr(item, "stored"):
        return None if (contents := item.stored()) is None else (name, contents)
    fields = getattr(item, "_fields", None) or [field.name for field in dataclasses.fields(item)]
    return name, {field: getattr(item, field) for field in fields}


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
        if not is_formula and not tracing.is_ours(value) and not _is_listed(value):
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
        """By its origin if that can be saved, and else by its contents."""
        name, trace = type(item).__name__, trace_of(item)
        refusal = Unsavable(f"This {name} cannot be saved alone. Save the object that it came from.")
        node: Json = None
        if trace and trace.origin:
            try:
                node = self._call(trace.origin)
            except Unsavable as error:
                refusal = error
        if node is None and (found := _contents(item)) is not None:
            node = {"type": "contents", "kind": found[0], "contents": self._named(found[1], f"a {found[0]}")}
        if node is None and isinstance(item, Mapping):
            return write_plain(item, self.value)
        if node is None:
            raise refusal
        if getattr(item, "__dict__", {}).get("reading") is not None:
            node["reading"] = self.value(item.reading)
        return node | self._work(item, trace.answers if trace else [])

    def _call(self, call: Call, has_parent: bool = True) -> Json:
        node: Json = {"type": "call", "name": call.name}
        if isinstance(call.parent, type):
            if (public := next((x for x in _PUBLIC if x == call.parent.__name__), None)) is None or getattr(
                toricrisk, public
            ) is not call.parent:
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
        if tracing.is_ours(answer.value) and not _is_listed(answer.value):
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
            parent = getattr(toricrisk, _PUBLIC[_PUBLIC.index(node["class"])])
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
        if "reading" in node:
            vars(item)["reading"] = self.value(node["reading"])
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
