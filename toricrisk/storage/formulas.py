"""SymPy expressions as trees of named heads. No text is parsed, and only the heads listed here are built."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str
from sympy.functions.elementary.piecewise import ExprCondPair

from toricrisk.storage.values import Inner, Json, Unsavable, digits, whole

_CONSTANTS = (
    *("Pi", "Exp1", "ImaginaryUnit", "EulerGamma", "GoldenRatio", "Infinity", "NegativeInfinity"),
    *("ComplexInfinity", "NaN", "true", "false", "EmptySet", "Reals"),
)
_UNEVALUATED = (
    *("Add", "Mul", "Pow", "Min", "Max", "Piecewise", "Equality", "Unequality", "LessThan", "StrictLessThan"),
    *("GreaterThan", "StrictGreaterThan"),
)
_STRUCTURES = (
    *("Tuple", "Sum", "Product", "Integral", "Derivative", "Subs", "Lambda", "And", "Or", "Not", "Interval"),
    *("FiniteSet", "Union", "Indexed", "IndexedBase", "Idx", "UnevaluatedExpr", "Order", "Dict"),
)
_OF_STATS = ("RandomSymbol", "SingleContinuousPSpace", "SingleFinitePSpace")
OWN_HEADS = {
    "AssetCorrelation": "factor.correlation",
    "BreakEven": "factor.shock.asymptotics",
    "CheckedIntegral": "arithmetic.quadrature",
    "Continued": "arithmetic.continued",
    "ContinuedByLimit": "toric.roots.limits",
    "DoubleIntegral": "factor.double_integral",
    "FiniteSum": "arithmetic.sums",
    "FittedRoot": "toric.roots.function",
    "GammaQuantile": "creditrisk.gamma",
    "Homogeneous": "arithmetic.lucas",
    "ImplicitDerivative": "toric.roots.implicit",
    "ImpulseResponse": "portfolioview.autoregression",
    "LinearSolution": "toric.algebra.linear_solve",
    "Logarithm": "factor.time_series.sums",
    "LucasV": "arithmetic.lucas",
    "MertonJoint": "toric.asset_links",
    "NormalCovariance": "factor.limits.mehler",
    "NormalQuantile": "arithmetic.normal",
    "PartialMoment": "factor.partial_moment",
    "PolynomialRoot": "toric.roots.coefficient",
    "Power": "arithmetic.lucas",
    "PowerSum": "factor.time_series.sums",
    "RealRoot": "toric.algebra.root",
    "RisingRatio": "mixture.beta",
    "Series": "factor.time_series.sums",
    "SpectralEntry": "migration.matrices.spectral",
    "StateSum": "toric.state_sums",
    "StudentCDF": "factor.student",
    "StudentQuantile": "factor.student",
    "TailRoot": "creditrisk.asymptote",
    "Transparent": "arithmetic.continued",
    "Where": "arithmetic.where",
    "binomial": "arithmetic.binomial",
    "erfc": "arithmetic.erfc",
    "gamma_coefficient": "creditrisk.gamma",
    "gamma_mgf": "creditrisk.gamma",
    "log1p": "creditrisk.gamma",
    "log_ratio": "creditrisk.gamma",
    "uppergamma": "portfolioview.direct",
}
"""The module of each of our own heads. These names are part of the format."""


def _head(name: str, is_own: bool) -> Any:
    if is_own:
        return getattr(import_module(f"toricrisk.{OWN_HEADS[name]}"), name)
    if name == "ExprCondPair":
        return ExprCondPair
    if name in _OF_STATS or (name.endswith("Distribution") and name[0].isupper()):
        modules = (import_module(f"sympy.stats.{module}") for module in ("rv", "crv_types", "frv_types"))
        head = next((getattr(module, name) for module in modules if hasattr(module, name)), None)
    else:
        head = getattr(sympy if name in _UNEVALUATED + _STRUCTURES else sympy.functions, name)
    if not (isinstance(head, type) and issubclass(head, sympy.Basic)):
        raise KeyError(name)
    return head


def write_formula(value: Any, write: Inner) -> Json:
    if isinstance(value, sympy.MatrixBase):
        is_mutable = not isinstance(value, sympy.Basic)
        return {
            "type": "matrix",
            "shape": list(value.shape),
            "mutable": is_mutable,
            "items": write(list(value)),
        }
    if value.is_Rational:
        return {"type": "rational", "parts": [digits(value.p), digits(value.q)]}
    if value.is_Float:
        sign, mantissa, exponent, _ = value._mpf_
        parts = [digits(-mantissa if sign else mantissa), digits(exponent)]
        return {"type": "digits", "text": str(value), "parts": parts, "bits": value._prec}
    if isinstance(value, sympy.Symbol):
        number = {"dummy": digits(value.dummy_index)} if value.is_Dummy else {}
        return {
            "type": "symbol",
            "name": value.name,
            "assumptions": dict(sorted(value.assumptions0.items())),
        } | number
    if isinstance(value, Str):
        return {"type": "label", "name": value.name}
    for name in _CONSTANTS:
        if value is getattr(sympy.S, name):
            return {"type": "constant", "name": name}
    if isinstance(value, sympy.Poly):
        return {
            "type": "polynomial",
            "variables": write(list(value.gens)),
            "terms": write(dict(value.terms())),
        }
    if isinstance(value, AppliedUndef):
        return {"type": "function", "name": value.name, "arguments": write(list(value.args))}
    name, is_own = type(value).__name__, type(value).__module__.startswith("toricrisk.")
    if isinstance(value, sympy.CRootOf):
        return {"type": "root", "own": is_own, "polynomial": write(value.poly), "index": value.index}
    try:
        is_known = _head(name, is_own) is type(value)
    except (KeyError, AttributeError):
        is_known = False
    if not is_known:
        raise Unsavable(f"A formula with {name} cannot be saved.")
    return {"type": "formula", "head": name, "own": is_own, "arguments": write(list(value.args))}


def _basic(values: list[Any]) -> list[sympy.Basic]:
    """SymPy would parse a text among a head's arguments."""
    if not isinstance(values, list) or not all(isinstance(value, sympy.Basic) for value in values):
        raise TypeError(values)
    return values


def _read_formula(node: Json, read: Inner) -> sympy.Basic:
    head, arguments = _head(node["head"], node["own"]), _basic(read(node["arguments"]))
    is_held = issubclass(head, sympy.Function) or (node["head"] in _UNEVALUATED and not node["own"])
    return head(*arguments, evaluate=False) if is_held else head(*arguments)


def _read_symbol(node: Json, read: Inner) -> sympy.Symbol:
    if "dummy" in node:
        return sympy.Dummy(node["name"], dummy_index=whole(node["dummy"]), **node["assumptions"])
    return sympy.Symbol(node["name"], **node["assumptions"])


def _read_digits(node: Json, read: Inner) -> sympy.Float:
    mantissa, exponent = map(whole, node["parts"])
    parts = int(mantissa < 0), abs(mantissa), exponent, mantissa.bit_length()
    return sympy.Float._new(parts, int(node["bits"]), zero=False)


def _read_polynomial(node: Json, read: Inner) -> sympy.Poly:
    terms = read(node["terms"])
    _basic(list(terms.values()))
    return sympy.Poly.from_dict(
        {tuple(map(int, x)): terms[x] for x in terms}, *_basic(read(node["variables"]))
    )


def _read_root(node: Json, read: Inner) -> sympy.Expr:
    [polynomial] = _basic([read(node["polynomial"])])
    return (_head("RealRoot", True) if node["own"] else sympy.CRootOf)._new(polynomial, int(node["index"]))


def _read_matrix(node: Json, read: Inner) -> sympy.MatrixBase:
    kind = sympy.Matrix if node["mutable"] else sympy.ImmutableMatrix
    return kind(*map(int, node["shape"]), _basic(read(node["items"])))


FORMULA_READERS: Mapping[str, Callable[[Json, Inner], Any]] = {
    "rational": lambda node, read: sympy.Rational(*map(whole, node["parts"])),
    "digits": _read_digits,
    "symbol": _read_symbol,
    "label": lambda node, read: Str(node["name"]),
    "constant": lambda node, read: getattr(sympy.S, _CONSTANTS[_CONSTANTS.index(node["name"])]),
    "polynomial": _read_polynomial,
    "function": lambda node, read: sympy.Function(str(node["name"]))(*_basic(read(node["arguments"]))),
    "root": _read_root,
    "formula": _read_formula,
    "matrix": _read_matrix,
}
