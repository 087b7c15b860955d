"""Exact sums over the states of firms whose weight is a product of small tables, without listing the states.

The firms are summed out one at a time, in polynomials whose variables are the tables' irrational entries
and a z that counts the loss. Like firms give short polynomials. Where they would be long, the sum stays a
`StateSum`, whose length is that of the tables.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy
from flint import arb, arb_poly, fmpq, fmpq_mpoly, fmpq_mpoly_ctx
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, working_bits
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import LimitError
from toricrisk.progress import track

Masses = dict[int, sympy.Expr]
"""A weight for each loss."""
Table = tuple[tuple[int, ...], tuple[sympy.Expr, ...]]
"""Some firms, and a weight for each of their states in binary order."""

MAX_WIDTH = 15
_WRITTEN_TERMS, _MOST_TERMS = 5_000, 100_000  # unasked, and by `doit`
_MOST_VARIABLES = 200
_MOST_ARGUMENTS = 1_000_000  # of all the unevaluated masses of one law
_MOST_RATIONAL_WORK = 5_000_000  # losses times firms
_ASK_FOR_DIGITS = "Pass a larger unit, give numbers and ask for digits, or see LikeFirms."


class Weights(Protocol):
    """Exact weights of the states, which need not add up to 1."""

    def masses(self, event: Mapping[int, int], units: Mapping[int, int]) -> Masses:
        """Return the weight of the event with each possible loss, which adds the `units` of those who default."""

    def forest_variance(self, amounts: Mapping[int, Any]) -> sympy.Expr | None:
        """Return the variance of that loss, if a forest's marginals give it a short formula."""


class _TooLong(Exception):
    pass


class Network(NamedTuple):
    """`units` pairs each firm with its loss, in the order in which they are summed out."""

    units: tuple[tuple[int, int], ...]
    tables: tuple[Table, ...]

    def summed(
        self, convert: Callable[[sympy.Expr], Any], z: Any, multiply: Callable[[Any, Any], Any] = operator.mul
    ) -> Any:
        """Return the sum of weight times z^loss, in the ring of `z`."""
        turn, times = {firm: k for k, (firm, _) in enumerate(self.units)}, np.frompyfunc(multiply, 2, 1)
        buckets: dict[int | None, list[tuple[list[int], np.ndarray]]] = defaultdict(list)

        def file(turns: Sequence[int], entries: Sequence[Any]) -> None:
            table = np.fromiter(entries, object, len(entries)).reshape((2,) * len(turns))
            buckets[min(turns, default=None)].append((sorted(turns), table.transpose(np.argsort(turns))))

        for firms, entries in self.tables:
            file([turn[firm] for firm in firms], [convert(entry) for entry in entries])
        for k, (_, unit) in enumerate(track(self.units, "Summing over firms")):
            file([k], [z**0, z**unit])
            own = buckets.pop(k)
            turns = sorted({t for members, _ in own for t in members})
            if len(turns) > MAX_WIDTH + 1:
                raise LimitError(f"An exact sum is limited to graphs of width {MAX_WIDTH}. Ask for digits.")
            product = reduce(times, (x.reshape([1 + (t in members) for t in turns]) for members, x in own))
            file(turns[1:], (product[:1] + product[1:]).ravel())
        return reduce(multiply, (table.item() for _, table in buckets[None]), z**0)

    def expanded(self, most: int) -> Masses:
        """Write the masses out, or raise `_TooLong` past about this many terms."""
        atoms = list(dict.fromkeys(x for _, entries in self.tables for x in entries if not x.is_Rational))
        if len(atoms) > _MOST_VARIABLES:
            raise _TooLong
        ring = fmpq_mpoly_ctx.get(("x", len(atoms) + 1))
        z, *variables = ring.gens()
        known = dict(zip(atoms, variables, strict=True))

        def multiply(a: fmpq_mpoly, b: fmpq_mpoly) -> fmpq_mpoly:
            if atoms and (len(a) * len(b) > 400 * most or max(len(a), len(b)) > most):
                raise _TooLong
            return a * b

        whole = self.summed(
            lambda x: ring.constant(fmpq(x.p, x.q)) if x.is_Rational else known[x], z, multiply
        )
        if atoms and len(whole) > most:
            raise _TooLong
        terms = defaultdict(list)
        for (loss, *powers), c in whole.terms():
            terms[int(loss)].append((sympy.Rational(int(c.p), int(c.q)), [int(power) for power in powers]))
        return {loss: _written(atoms, own) for loss, own in terms.items()}

    def arguments(self) -> list[Any]:
        tables = (x for firms, entries in self.tables for x in (len(firms), *firms, *entries))
        return [len(self.units), *(x for pair in self.units for x in pair), *tables]

    @classmethod
    def of(cls, arguments: Sequence[sympy.Expr]) -> "Network":
        """Undo `arguments`."""
        rest = iter(arguments)
        units = tuple((int(next(rest)), int(next(rest))) for _ in range(next(rest)))
        tables = [(tuple(map(int, islice(rest, int(n)))), tuple(islice(rest, 2 ** int(n)))) for n in rest]
        return cls(units, tuple(tables))


def _written(atoms: Sequence[sympy.Expr], terms: list[tuple[sympy.Rational, list[int]]]) -> sympy.Expr:
    """Write a polynomial, with the common factor of its terms in front."""
    common = [min(column) for column in zip(*(powers for _, powers in terms), strict=True)]
    rest = (
        sympy.Mul(c, *(x ** (k - m) for x, k, m in zip(atoms, powers, common, strict=True) if k > m))
        for c, powers in terms
    )
    return sympy.Mul(*(x**m for x, m in zip(atoms, common, strict=True) if m), sympy.Add(*rest))


@lru_cache(maxsize=8)
def _expanded(network: Network, most: int) -> Masses:
    return network.expanded(most)


@lru_cache(maxsize=8)
def _enclosed(network: Network, bits: int) -> arb_poly:
    with working_bits(bits) as K:
        known: dict[sympy.Expr, arb] = {}
        return network.summed(lambda x: arb_poly([K.substituted(x, known)]), arb_poly([0, 1]))


class StateSum(EnclosedFunction):
    """The total weight of the states with one loss. The arguments are that loss, and then the `Network`'s.

    It becomes a number once its tables are rational, and `doit` writes it out where that is bearable.
    """

    @classmethod
    def eval(cls, loss: sympy.Expr, *arguments: sympy.Expr) -> sympy.Expr | None:
        if all(x.is_Rational for x in arguments):
            return _expanded(Network.of(arguments), 0).get(int(loss), sympy.S.Zero)
        return None

    def doit(self, **hints: Any) -> sympy.Expr:
        try:
            return _expanded(Network.of(self.args[1:]), _MOST_TERMS).get(int(self.args[0]), sympy.S.Zero)
        except _TooLong:
            return self

    def _eval_is_real(self) -> bool | None:
        return all(x.is_real for x in self.args) or None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        units, tables = Network.of(self.args[1:])
        varied = (
            Network(units, (*tables[:k], (firms, tuple(x.diff(symbol) for x in entries)), *tables[k + 1 :]))
            for k, (firms, entries) in enumerate(tables)
            if any(x.has(symbol) for x in entries)
        )
        return sympy.Add(*(StateSum(self.args[0], *network.arguments()) for network in varied))

    def _as_ball(self, K: Balls) -> arb:
        return _enclosed(Network.of(self.args[1:]), K.bits)[int(self.args[0])]

    @classmethod
    def _of_floats(cls, *arguments: Any) -> Any:
        """NumPy maps a function over at most 64 arrays."""
        columns = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in arguments))
        values = [
            float(cls(*map(sympy.Rational, row))) if all(map(math.isfinite, row)) else math.nan
            for row in np.reshape(columns, (len(columns), -1)).T.tolist()
        ]
        return np.reshape(values, columns[0].shape)[()]

    def _sympystr(self, printer: Printer) -> str:
        """The tables would fill pages, and LaTeX shows them better."""
        return f"StateSum({self.args[0]}, ...)"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        units, tables = Network.of(self.args[1:])
        loss = sympy.Add(*(unit * sympy.Symbol(f"w_{firm}") for firm, unit in units))
        factors = (
            printer._print(sympy.Matrix(2, len(entries) // 2, entries))
            + f"_{{{' '.join(f'w_{{{firm}}}' for firm in firms)}}}"
            for firms, entries in tables
        )
        states = rf"w :\, {printer._print(loss)} = {self.args[0]}" if loss else "w"
        return rf"\left(\sum_{{{states}}} {' '.join(factors)}\right)" + (f"^{{{exp}}}" if exp else "")


def state_sums(
    order: Sequence[int], tables: Sequence[Table], event: Mapping[int, int], units: Mapping[int, int]
) -> Masses:
    """Return the weight of the event with each possible loss, which adds the `units` of those who default.

    `order` lists the tables' firms, as they are to be summed out.
    """
    free: list[Table] = []
    settled: list[sympy.Expr] = []
    for firms, entries in tables:
        place = (*(event.get(firm, slice(None)) for firm in firms), ...)
        kept = tuple(np.array(entries, dtype=object).reshape((2,) * len(firms))[place].ravel())
        if len(kept) == 1:
            settled.extend(kept)
        elif any(entry != 1 for entry in kept):
            free.append((tuple(firm for firm in firms if firm not in event), kept))
    network = Network(tuple((firm, units.get(firm, 0)) for firm in order if firm not in event), tuple(free))
    scale, shift = sympy.Mul(*settled), sum(unit for firm, unit in units.items() if event.get(firm))
    if scale == 0:
        return {}
    losses = min(sum(unit for _, unit in network.units) + 1, 2 ** min(len(units), 60))
    if losses * len(network.units) > _MOST_RATIONAL_WORK:
        raise LimitError(
            f"An exact law of {len(order):,} firms and {losses:,} losses is too long. {_ASK_FOR_DIGITS}"
        )
    try:
        masses = network.expanded(_WRITTEN_TERMS)
    except _TooLong:
        masses = _unevaluated(network)
    return {loss + shift: scale * mass for loss, mass in masses.items()}


def _unevaluated(network: Network) -> Masses:
    arguments = [sympy.S(x) for x in network.arguments()]
    if (losses := sum(unit for _, unit in network.units) + 1) * len(arguments) > _MOST_ARGUMENTS:
        raise LimitError(
            f"A formula for each of {losses:,} losses of {len(network.units):,} firms is past the limit of "
            f"{_MOST_ARGUMENTS:,} entries in all. {_ASK_FOR_DIGITS}"
        )
    counting = [
        (firms, tuple(sympy.Integer(int(x != 0)) for x in entries)) for firms, entries in network.tables
    ]
    return {loss: StateSum(loss, *arguments) for loss in Network(network.units, tuple(counting)).expanded(0)}
