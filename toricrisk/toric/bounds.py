"""Sharp bounds on a tail probability, over all laws with given marginals, toric or not.

Averaging a law over the firms of each sector keeps its marginals and its tails, so the sectors' counts are
all the states needed. A graph's firms are sectors of one.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import Number, rational
from toricrisk.distribution.grid import common_unit, floor, is_percentage, position
from toricrisk.errors import InputError, LimitError, PrecisionError, listed, shown
from toricrisk.portfolio import Portfolio
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.arguments import Amounts
from toricrisk.toric.calibration.reasons import Symbol, broken_inequality
from toricrisk.toric.calibration.sector import SectorEngine
from toricrisk.toric.calibration.simplex import NoLaw, Optimum, Program
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.marginals import Marginals

MAX_STATES = 2**21
MAX_FIRMS = 20


@dataclass(frozen=True, eq=False)
class TailCertificate:
    """One end of the range of a tail probability, with the two things that prove it.

    Attributes
    ----------
    bound : sympy.Expr
    law : pandas.Series
        A law with the given marginals whose tail probability is `bound`. It lists only the states that
        occur: as text such as ``"101"``, or for sectors as their numbers of defaults.
    inequality : sympy.Rel
        Holds for every law, whatever its marginals. At the given ones it is the bound.
    constant, pd, joint : a rational, and mappings by firm and by link
        The inequality's coefficients.
    """

    bound: sympy.Expr
    law: pd.Series
    inequality: sympy.Rel
    constant: sympy.Rational
    pd: Mapping[Hashable, sympy.Rational]
    joint: Mapping[Hashable, sympy.Rational]

    def __repr__(self) -> str:
        size = f"{len(self.law):,} states"
        return f"<TailCertificate: {shown(self.bound)}, attained on {size}; {shown(self.inequality, 200)}>"


class TailCertificates(NamedTuple):
    """The proofs of both ends.

    Attributes
    ----------
    lower, upper : TailCertificate
    """

    lower: TailCertificate
    upper: TailCertificate

    @property
    def bounds(self) -> sympy.Set:
        """The range; SymPy writes an interval of one point as the set of that point."""
        return sympy.Interval(self.lower.bound, self.upper.bound)


@dataclass(frozen=True)
class Tail:
    """The event that the defaulters' `units` add up to more than `threshold`."""

    name: str
    units: Sequence[int]
    threshold: int

    @classmethod
    def of(
        cls,
        sizes: Sequence[int],
        defaults_above: Number,
        loss_above: Number,
        amounts: Callable[[object, object], Amounts],
        exposure: object,
        lgd: object,
    ) -> "Tail":
        """Read the event. `amounts` reads the exposures and LGDs."""
        if (defaults_above is None) == (loss_above is None):
            raise InputError("Name exactly one event: defaults_above= or loss_above=.")
        if loss_above is None:
            if exposure is not None or lgd is not None:
                raise InputError(
                    "This event does not depend on exposure or lgd. Drop that, or use loss_above=."
                )
            count = floor(position(defaults_above, Fraction(1), "defaults_above"))
            return cls(f"defaults > {count}", [1] * len(sizes), count)
        if isinstance(exposure, Portfolio) and len(exposure.loans.random):
            raise InputError(
                "Tail bounds need fixed losses, but the portfolio has random LGDs. Drop lgd_std."
            )
        exposures, lgds = amounts(exposure, lgd)
        own = [rational(x * share, "exposure times lgd") for x, share in zip(exposures, lgds, strict=True)]
        unit, name = common_unit(own), f"loss > {loss_above}"
        if is_percentage(loss_above):
            total = sum(size * x for size, x in zip(sizes, exposures, strict=True))
            loss_above = rational(loss_above, "loss_above") * total
        return cls(name, [int(x / unit) for x in own], floor(position(loss_above, unit, "loss_above")))

    def indicator(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return 1 or 0 for each state, in row-major order."""
        most = sum(unit * length for unit, length in zip(self.units, shape, strict=True))
        losses = np.zeros((), dtype=np.int64 if most < 2**62 else object)
        for unit, length in zip(self.units, shape, strict=True):
            losses = np.add.outer(losses, np.arange(length).astype(losses.dtype) * unit)
        return (losses.ravel() > min(max(self.threshold, -1), most)).astype(np.int64)


def check_size(sizes: Sequence[int]) -> None:
    if len(sizes) > MAX_FIRMS or math.prod(size + 1 for size in sizes) > MAX_STATES:
        raise LimitError(
            f"Tail bounds look at every state, and are limited to {MAX_FIRMS} firms, or to sectors with "
            f"{MAX_STATES:,} states of their counts. Group alike firms with SectorModel, or merge sectors."
        )


def certificates(
    marginals: Marginals,
    sizes: Sequence[int] | None,
    tail: Tail,
    fit: Callable[[Marginals], object],
    time_limit: float | None,
) -> TailCertificates:
    """Prove both bounds. `sizes` is None for a graph. `fit` has the better words for marginals with no law."""
    budget = Budget(time_limit, "The tail bound")
    if symbols := {symbol for x in marginals.inputs() for symbol in getattr(x, "free_symbols", ())}:
        raise InputError(
            f"Tail bounds need an ordering, so give a number for {listed(sorted(symbols, key=str))}. "
            "The inequalities of tail_certificates then hold for all marginals."
        )
    with suppress(PrecisionError, LimitError):
        fit(marginals)
    engine = SectorEngine(sizes or [1] * len(marginals.names), marginals.links)
    counts = engine.multiplicities.tolist()
    program = Program(engine, [count * marginals.value(k) for k, count in enumerate(counts)], budget.check)
    indicator = tail.indicator(engine.shape)

    def certificate(side: int, optimum: Optimum) -> TailCertificate:
        states = np.unravel_index(list(optimum.law), engine.shape)
        if sizes is None:
            index = pd.Index(["".join(map(str, state)) for state in zip(*states, strict=True)], name="state")
        else:
            index = pd.MultiIndex.from_arrays(states, names=marginals.names)
        *weights, constant = (side * y * n for y, n in zip(optimum.multipliers, [*counts, 1], strict=True))
        firms = len(marginals.names)
        names = [
            *map(str, marginals.names),
            *(f"{marginals.names[u]}, {marginals.names[v]}" for u, v in marginals.links),
        ]
        limit = sympy.Add(
            constant, *(w * Symbol(f"P({name})") for w, name in zip(weights, names, strict=True))
        )
        return TailCertificate(
            side * optimum.value,
            pd.Series(list(optimum.law.values()), index, name="probability", dtype=object),
            (sympy.Ge if side > 0 else sympy.Le)(Symbol(f"P({tail.name})"), limit, evaluate=False),
            constant,
            Keyed(marginals.names, weights[:firms].__getitem__),
            Keyed(marginals.link_names, weights[firms:].__getitem__, pairs=True),
        )

    try:
        return TailCertificates(*(certificate(side, program.least(side * indicator)) for side in (1, -1)))
    except NoLaw as proof:
        advice = "Change one of the values named in it."
        raise broken_inequality(marginals, engine.multiplicities, proof.inequality, advice) from None
