"""Numbers, containers, arrays, tables and graphs as JSON. All but JSON's own are objects with a "type"."""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import mpmath
import networkx as nx
import numpy as np
import pandas as pd
from flint import arb, fmpz

from toricrisk.arithmetic import working_bits
from toricrisk.errors import InputError

Json = Any
Inner = Callable[[Any], Any]
"""Writes, or reads, a part."""

_EXACT_IN_JSON = 2**53
_DTYPE_KINDS = "biuf"


class Unsavable(InputError):
    pass


def digits(number: int) -> str:
    """Python's own conversion refuses thousands of digits."""
    return str(fmpz(int(number)))


def whole(text: str) -> int:
    return int(fmpz(text))


def _number(value: Any) -> Json:
    if isinstance(value, int | np.integer):
        return (
            int(value) if abs(int(value)) < _EXACT_IN_JSON else {"type": "int", "digits": digits(int(value))}
        )
    if isinstance(value, np.float32 | np.float16):  # it means the decimal that it prints as
        return {"type": "float", "text": str(value)}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"type": "float", "text": repr(float(value))}
    if isinstance(value, Fraction):
        return {"type": "fraction", "parts": [digits(value.numerator), digits(value.denominator)]}
    if isinstance(value, Decimal):
        return {"type": "decimal", "text": str(value)}
    if isinstance(value, arb):
        return {
            "type": "ball",
            "parts": [digits(x) for part in (value.mid(), value.rad()) for x in part.man_exp()],
        }
    sign, mantissa, exponent, _ = value._mpf_
    return {"type": "binary", "parts": [digits(-mantissa if sign else mantissa), digits(exponent)]}


def _index(index: pd.Index, write: Inner) -> Json:
    names = write(list(index.names))
    if isinstance(index, pd.RangeIndex):
        return {"type": "index", "names": names, "range": [index.start, index.stop, index.step]}
    return {"type": "index", "names": names, "labels": write(index.tolist())}


def _column(values: pd.Series, write: Inner) -> Json:
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in _DTYPE_KINDS + "O"
    return write(values.to_numpy() if is_plain else values.tolist())


def write_plain(value: Any, write: Inner) -> Json:
    """Return a plain value's JSON, or raise `Unsavable`."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(
        value, int | float | np.integer | np.float32 | np.float16 | Fraction | Decimal | arb | mpmath.mpf
    ):
        return _number(value)
    if isinstance(value, list):
        return [*map(write, value)]
    for kind in (tuple, set, frozenset):
        if isinstance(value, kind):
            return {"type": kind.__name__, "items": [*map(write, value)]}
    if isinstance(value, range):
        return {"type": "range", "parts": [*map(write, (value.start, value.stop, value.step))]}
    if isinstance(value, np.ndarray) and value.dtype.kind in _DTYPE_KINDS + "OU":
        is_native = value.dtype.kind == "b" or (
            value.dtype.kind in "iuf" and np.all(np.abs(value) < _EXACT_IN_JSON)
        )
        items = value.ravel().tolist()
        dtype = "str" if value.dtype.kind == "U" else value.dtype.name
        return {
            "type": "array",
            "dtype": dtype,
            "shape": list(value.shape),
            "items": items if is_native else write(items),
        }
    return _write_composite(value, write)


def _write_composite(value: Any, write: Inner) -> Json:
    if value is pd.NA or value is pd.NaT:
        return {"type": "missing", "is_time": value is pd.NaT}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": int(value.ordinal), "frequency": value.freqstr}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"type": "time", "text": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"type": "date", "text": value.isoformat()}
    if isinstance(value, pd.Index):
        return _index(value, write)
    if isinstance(value, pd.Series):
        return {
            "type": "series",
            "name": write(value.name),
            "index": write(value.index),
            "values": _column(value, write),
        }
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, k], write) for k in range(value.shape[1])]
        return {
            "type": "frame",
            "index": write(value.index),
            "columns": write(value.columns),
            "values": columns,
        }
    if type(value) is nx.Graph:
        parts = {"nodes": value.nodes(data=True), "edges": value.edges(data=True)}
        return {"type": "graph"} | {name: write([*map(list, items)]) for name, items in parts.items()}
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[write(key), write(x)] for key, x in value.items()]}
    if isinstance(value, np.random.SeedSequence):
        return {"type": "seed", "entropy": write(value.entropy), "spawn_key": list(value.spawn_key)}
    raise Unsavable(f"A {type(value).__name__} cannot be saved.")


def _read_array(node: Json, read: Inner) -> np.ndarray:
    if (dtype := np.dtype(node["dtype"])).kind not in _DTYPE_KINDS + "OU":
        raise ValueError(dtype)
    items = [read(x) if isinstance(x, dict | list) else x for x in node["items"]]
    values = np.fromiter(items, object, len(items)) if dtype.kind == "O" else np.array(items, dtype)
    return values.reshape(node["shape"])


def _read_index(node: Json, read: Inner) -> pd.Index:
    names = read(node["names"])
    if "range" in node:
        return pd.RangeIndex(*node["range"], name=names[0])
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(read(node["labels"]), names=names)
    return pd.Index(read(node["labels"]), name=names[0], tupleize_cols=False)


def _read_series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index, getattr(values, "dtype", None), name)


def _read_frame(node: Json, read: Inner) -> pd.DataFrame:
    index = read(node["index"])
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({k: _read_series(read(x), rows) for k, x in enumerate(node["values"])}, index=rows)
    return frame.set_axis(index, axis=0).set_axis(read(node["columns"]), axis=1)


def _read_graph(node: Json, read: Inner) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(map(tuple, read(node["nodes"])))
    graph.add_edges_from(map(tuple, read(node["edges"])))
    return graph


def _read_ball(node: Json, read: Inner) -> arb:
    mantissa, exponent, *radius = map(whole, node["parts"])
    with working_bits(mantissa.bit_length() + 64):
        return arb((mantissa, exponent), tuple(radius)) if radius[0] else arb((mantissa, exponent))


def _read_binary(node: Json, read: Inner) -> mpmath.mpf:
    mantissa, exponent = map(whole, node["parts"])
    return mpmath.mpf((mantissa, exponent), prec=max(mantissa.bit_length(), 53))


PLAIN_READERS: Mapping[str, Callable[[Json, Inner], Any]] = {
    "int": lambda node, read: whole(node["digits"]),
    "float": lambda node, read: float(node["text"]),
    "fraction": lambda node, read: Fraction(*map(whole, node["parts"])),
    "decimal": lambda node, read: Decimal(node["text"]),
    "ball": _read_ball,
    "binary": _read_binary,
    "tuple": lambda node, read: tuple(read(node["items"])),
    "set": lambda node, read: set(read(node["items"])),
    "frozenset": lambda node, read: frozenset(read(node["items"])),
    "range": lambda node, read: range(*read(node["parts"])),
    "mapping": lambda node, read: dict(read(node["items"])),
    "array": _read_array,
    "missing": lambda node, read: pd.NaT if node["is_time"] else pd.NA,
    "period": lambda node, read: pd.Period(ordinal=node["ordinal"], freq=node["frequency"]),
    "time": lambda node, read: pd.Timestamp(node["text"]),
    "date": lambda node, read: datetime.date.fromisoformat(node["text"]),
    "index": _read_index,
    "series": lambda node, read: _read_series(*(read(node[key]) for key in ("values", "index", "name"))),
    "frame": _read_frame,
    "graph": _read_graph,
    "seed": lambda node, read: np.random.SeedSequence(read(node["entropy"]), spawn_key=node["spawn_key"]),
}
