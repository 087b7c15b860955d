"""A book of obligors, as every portfolio model takes it."""

import html
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic import Number, choice, positive, rational
from toricrisk.arithmetic.vectors import (
    Derived,
    Listed,
    Packed,
    Place,
    Vector,
    multiples,
    objects,
    readable,
    repeated,
)
from toricrisk.distribution.grid import common_unit
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown

ROUNDINGS = ("up", "nearest")
WEIGHT_SLACK = Fraction(1, 10**12)
MAX_UNITS = 10**15


class Portfolio:
    """A book of obligors.

    Each argument is one value for all, a sequence, or a mapping or Series by name. Numbers may be symbols.

    Parameters
    ----------
    exposure
        The amount at risk. The keys or the index of a mapping or Series name the obligors.
    pd, lgd, pd_std
        The probability of default, the share of the exposure then lost, and the standard deviation of
        the PD. With `rating`, each may also be a mapping by rating.
    weights : mapping or DataFrame
        For each sector, the obligors' weights on it. The rest of 1 is the specific share.
    sector
        In place of `weights`, the one sector of each obligor; None is wholly specific.
    rating, names
        Any labels. Names must differ, and count from 0 by default.

    Attributes
    ----------
    names : pandas.Index
    exposure, lgd, loss, specific, pd, pd_std
        Columns: ``numpy.asarray`` gives floats, and indexing gives exact values. `loss` is exposure
        times LGD. The last two are None if they were not given.
    rating, sector : numpy.ndarray or None
    sectors : tuple
        The names of the sectors, however they were given.

    Examples
    --------
    >>> book = Portfolio(exposure=[200_000, 35_000], pd="1%", lgd=0.55, sector=["US", "Japan"])
    >>> book.loss
    [110000, 19250]
    >>> book.band(10_000).units
    array([11,  2])
    """

    def __init__(
        self,
        exposure: Any,
        pd: Any = None,
        lgd: Any = 1,
        *,
        pd_std: Any = None,
        weights: Any = None,
        sector: Any = None,
        rating: Any = None,
        names: Iterable[Hashable] | None = None,
    ) -> None:
        if isinstance(exposure, pandas.DataFrame):
            raise InputError("exposure is a whole table. Use Portfolio.from_frame(table).")
        if weights is not None and sector is not None:
            raise InputError("Both weights and sector are given. Give one of them.")
        if weights is not None and not isinstance(weights, Mapping | pandas.DataFrame):
            raise InputError("weights must map each sector to its weights, like {'US': [0.5, 1]}.")
        shares = {} if weights is None else dict(weights.items())
        if weights is not None and len(shares) != len(weights.keys()):
            raise InputError("weights has two columns of one name. Rename one, or add them up.")
        exposure, pd, lgd, pd_std, sector, rating = map(_held, (exposure, pd, lgd, pd_std, sector, rating))
        shares = {name: _held(values) for name, values in shares.items()}
        self.names = _names(names, exposure, [pd, lgd, pd_std, sector, rating, *shares.values()])
        self.rating = None
        self.rating = None if rating is None else self._labels(rating, "rating")
        self.sector = None if sector is None else self._labels(sector, "sector")
        self.exposure = self._numbers(exposure, "exposure", None)
        self.lgd = self._numbers(lgd, "lgd", 1)
        self.pd = None if pd is None else self._numbers(pd, "pd", 1)
        self.pd_std = None if pd_std is None else self._numbers(pd_std, "pd_std", None)
        self.loss = self.exposure * self.lgd
        if self.sector is None:
            self._split({k: self._numbers(v, f"weight on {shown(k)}", 1, 0) for k, v in shares.items()})
        else:
            self._group(self.sector)
        self.sectors = tuple(self._members)

    def _place(self, column: str) -> Place:
        if isinstance(self.names, pandas.RangeIndex):
            return lambda index: f"The {column} in row {self.names[index]}"
        return lambda index: f"The {column} of {shown(self.names[index])} (row {index})"

    def _aligned(self, values: Any, column: str, default: Any = None) -> Any:
        """Put a mapping or Series in the order of the names, and check the length of a sequence."""
        if isinstance(values, pandas.Series):
            if values.index.equals(self.names) or _is_unlabelled(values, self.names):
                values = values.to_numpy()
            elif values.index.has_duplicates:
                twice = values.index[values.index.duplicated()][0]
                raise InputError(f"{column} is given twice for {shown(twice)}. Keep one of them.")
            else:
                values = dict(zip(values.index, values.to_numpy(), strict=True))
        if isinstance(values, Mapping):
            return self._looked_up(values, column, default)
        if getattr(values, "ndim", 1) != 1:
            raise InputError(f"{column} has shape {values.shape}; give one value for each obligor.")
        if len(values) != len(self):
            raise InputError(f"{column} has {len(values):,} values, but there are {len(self):,} obligors.")
        return values

    def _looked_up(self, values: Mapping[Any, Any], column: str, default: Any) -> list[Any]:
        keys = self.names.tolist()
        strangers = values.keys() - set(keys)
        if strangers and self.rating is not None and values.keys() & set(self.rating):
            keys, default = self.rating.tolist(), None
        elif strangers:
            raise InputError(f"{column} is given for {listed(strangers)}, which no obligor is called.")
        if default is None and (lacking := [key for key in dict.fromkeys(keys) if key not in values]):
            raise InputError(f"{column} is missing for {listed(lacking)}.")
        return [values.get(key, default) for key in keys]

    def _numbers(self, values: Any, column: str, high: int | None, default: Any = None) -> Vector:
        if not is_array(values):
            repeated(values, column, 1).require_between(0, high, lambda index: column)
            return repeated(values, column, len(self))
        values, place = self._aligned(values, column, default), self._place(column)
        vector = values if isinstance(values, Vector) else Vector.of(values, place)
        vector.require_between(0, high, place)
        return vector

    def _labels(self, values: Any, column: str) -> np.ndarray:
        items = self._aligned(values, column) if is_array(values) else [values] * len(self)
        labels = objects(items.tolist() if isinstance(items, np.ndarray) else items)
        try:
            labels[pandas.factorize(labels)[0] < 0] = None
        except TypeError:
            raise InputError(f"{column} must hold one plain label for each obligor.") from None
        labels.flags.writeable = False
        return labels

    def _group(self, labels: np.ndarray) -> None:
        codes, sectors = pandas.factorize(labels)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.searchsorted(codes[order], np.arange(len(sectors))))[1:]
        self._members: dict[Hashable, tuple[np.ndarray, Vector]] = {
            name: (rows, Packed(np.ones(len(rows)))) for name, rows in zip(sectors, groups, strict=True)
        }
        self.specific: Vector = Packed((codes < 0).astype(float))

    def _split(self, weights: dict[Hashable, Vector]) -> None:
        """Find the specific shares. Float weights that sum to within 1e-12 of 1 are rescaled to 1."""
        columns, place = list(weights.values()), self._place("sum of the weights")
        total: Vector = Packed(np.zeros(len(self)))
        if columns:
            total = Derived(_sum, *columns, nonzero=np.any([c.nonzero for c in columns], axis=0))
        if all(isinstance(column, Packed) for column in columns):
            full = np.abs(total.floats - 1) <= float(WEIGHT_SLACK)
            self.specific = Derived(_rest, Packed(full.astype(float)), total, nonzero=~full)
        else:
            rounded = any(
                column.had_floats if isinstance(column, Listed) else np.any(column.floats % 1 > 0)
                for column in columns
            )
            slack = WEIGHT_SLACK if rounded else 0
            full = np.array([isinstance(t, Fraction) and abs(t - 1) <= slack for t in total], dtype=bool)
            self.specific = Listed(np.where(full, Fraction(0), 1 - total.exact), place)
        for index in np.flatnonzero(~(self.specific.floats > 0) & ~full).tolist():
            rest = self.specific[index]
            if rest < 0 if isinstance(rest, Fraction) else rest.is_negative:
                raise InputError(
                    f"{place(index)} is {shown(readable(total[index]))}, above 1. Scale them down: what "
                    "they leave of 1 is the obligor's specific share."
                )
        divisor = None
        if full.any():
            divisor = Derived(_divisor, Packed(full.astype(float)), total, nonzero=np.ones(len(self), bool))
        self._members = {}
        for name, column in weights.items():
            rows = np.flatnonzero(column.nonzero)
            share = column.take(rows)
            if divisor is not None:
                share = Derived(np.divide, share, divisor.take(rows), nonzero=share.nonzero)
            self._members[name] = rows, share

    def members(self, sector: Hashable) -> tuple[np.ndarray, Vector]:
        """Return the positions of the obligors that have weight on a sector, and those weights."""
        if sector not in self._members:
            raise InputError(f"There is no sector {shown(sector)}; the book has {listed(self.sectors)}.")
        return self._members[sector]

    @cached_property
    def weights(self) -> dict[Hashable, Vector]:
        """For each sector, the column of every obligor's weight on it."""
        columns = {}
        for name, (rows, share) in self._members.items():
            inside, back = np.zeros(len(self)), np.zeros(len(self), dtype=np.intp)
            inside[rows], back[rows] = 1, np.arange(len(rows))
            columns[name] = share.take(back) * Packed(inside) if len(rows) else Packed(inside)
        return columns

    def require_pd(self) -> Vector:
        """Return `pd`, for a model that cannot do without it."""
        if self.pd is None:
            raise InputError("This portfolio has no PDs. Give pd for each obligor, or for each rating.")
        return self.pd

    @property
    def free_symbols(self) -> frozenset[Any]:
        """The symbols in any column."""
        columns = [self.loss, self.pd, self.pd_std, *(share for _, share in self._members.values())]
        return frozenset().union(*(column.free_symbols for column in columns if column is not None))

    def band(self, unit: Number = None, rounding: str = "up", *, total_units: int | None = None) -> "Banding":
        """Round each loss to a whole number of units: ``"up"``, or to the ``"nearest"`` but at least one.

        The automatic unit divides every loss if a large enough one does, and is else a round number of
        about a twentieth of the mean loss at a default. With `total_units`, it is also large enough that
        all the losses together are no more than that many units, before rounding.
        """
        choice(rounding, "rounding", ROUNDINGS)
        self.loss.require_numbers()
        if not np.isfinite(self.loss.floats).all():
            raise LimitError("A loss is above 1e308. State the exposures in a larger currency unit.")
        step = self._automatic_unit(total_units) if unit is None else rational(positive(unit, "unit"), "unit")
        if Fraction(self.loss.floats.max(initial=0)) > MAX_UNITS * step:
            raise LimitError(
                f"With unit {shown(readable(step))}, the largest loss is over {MAX_UNITS:.0e} units. "
                f"Use a unit such as {readable(self._automatic_unit(total_units))}."
            )
        units, whole = multiples(self.loss, step, nearest=rounding == "nearest")
        units = np.maximum(units, self.loss.nonzero)
        units.flags.writeable = False
        return Banding(step, rounding, units, ~whole, self)

    def _automatic_unit(self, total_units: int | None) -> Fraction:
        rows = np.flatnonzero(self.loss.floats > 0)
        if not len(rows):
            return Fraction(1)
        losses = self.loss.floats[rows]
        rates = np.full(len(rows), 0.01) if self.pd is None else self.pd.floats[rows]
        rates = np.where(np.isnan(rates), 0.01, np.maximum(rates, 1e-12))
        largest = Fraction(losses.max())
        expected = largest * Fraction(rates @ (losses / losses.max()))
        finest = max(largest / 20_000, expected / 50_000)
        if total_units is not None:
            finest = max(finest, largest * Fraction(np.sum(losses / losses.max())) / total_units)
        wanted = min(expected / Fraction(rates.sum()) / 20, largest / 100)
        unit = round_unit(max(wanted * Fraction(2, 5), finest))
        for sample in (lambda: rows[:20], lambda: rows[np.unique(losses, return_index=True)[1]]):
            amounts = self.loss.at(sample())
            if not all(isinstance(amount, Fraction) for amount in amounts):
                return unit
            if (common := common_unit(amounts)) < max(finest, unit / 10):
                return unit
        return common

    def to_frame(self) -> pandas.DataFrame:
        """Return the book as a table of floats, or of exact values in a column that holds a symbol."""
        columns = {"exposure": self.exposure, "pd": self.pd, "lgd": self.lgd, "pd_std": self.pd_std}
        table = {name: np.asarray(column) for name, column in columns.items() if column is not None}
        table |= {k: v for k, v in {"rating": self.rating, "sector": self.sector}.items() if v is not None}
        if self.sector is None:
            table |= {f"w_{name}": np.asarray(column) for name, column in self.weights.items()}
        return pandas.DataFrame(table, index=self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Portfolio: {len(self):,} obligors, {len(self.sectors):,} sectors>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=10, max_cols=20)}"


@dataclass(frozen=True, eq=False)
class Banding:
    """A portfolio's losses as whole numbers of a unit.

    Attributes
    ----------
    unit : fractions.Fraction
    rounding : "up" or "nearest"
    units : numpy.ndarray
        The banded loss of each obligor, in units; 0 only where the loss is 0.
    changed : numpy.ndarray
        Which losses the rounding moved.
    """

    unit: Fraction
    rounding: str
    units: np.ndarray = field(repr=False)
    changed: np.ndarray = field(repr=False)
    portfolio: Portfolio = field(repr=False)

    @cached_property
    def pd(self) -> Vector:
        """The PDs, rescaled so that each expected loss is kept. Rounding down can take one above 1."""
        pd, loss = self.portfolio.require_pd(), self.portfolio.loss
        if not self.changed.any():
            return pd
        banded = Packed(self.units) * repeated(self.unit, "unit", len(pd))
        return Derived(_rescaled, pd, loss, banded, Packed(1.0 * (self.units == 0)), nonzero=pd.nonzero)


def round_unit(least: Fraction) -> Fraction:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = Fraction(10) ** math.floor(math.log10(least.numerator) - math.log10(least.denominator))
    return next(step * power for step in (1, 2, 5, 10, 20) if step * power >= least)


def _held(values: Any) -> Any:
    """Run through an iterator once, and leave any other argument as it is."""
    if isinstance(values, set | frozenset):
        raise InputError("A set has no order. Give the obligors' values as a list.")
    if isinstance(values, np.ma.MaskedArray):
        return values.tolist()
    if not is_array(values) or isinstance(values, Mapping | np.ndarray | pandas.Series | Vector):
        return values
    return np.asarray(values) if hasattr(values, "__array__") else list(values)


def _is_unlabelled(values: pandas.Series, names: pandas.Index) -> bool:
    return values.index.equals(pandas.RangeIndex(len(names))) and not values.index.isin(names).all()


def _names(names: Iterable[Hashable] | None, exposure: Any, others: list[Any]) -> pandas.Index:
    if names is None:
        first = next((values for values in [exposure, *others] if is_array(values)), [0])
        if not isinstance(first, Mapping | pandas.Series):
            return pandas.RangeIndex(len(first), name="name")
        names = first.keys()
    if not is_array(names):
        raise InputError(f"names is {shown(names)}; give a list with one name for each obligor.")
    index = names if isinstance(names, pandas.Index) else pandas.Index(list(names), tupleize_cols=False)
    try:
        again = np.flatnonzero(index.duplicated())
    except TypeError:
        raise InputError("names must hold one plain label for each obligor.") from None
    if len(again):
        codes = pandas.factorize(index, use_na_sentinel=False)[0]
        raise InputError(
            f"The name {shown(index[again[0]])} is in rows {np.argmax(codes == codes[again[0]])} and "
            f"{again[0]}. Rename one, or merge them."
        )
    return index if index.nlevels > 1 else index.rename("name")


def _sum(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)


def _rest(full: np.ndarray, total: np.ndarray) -> np.ndarray:
    return (1 - full) * np.subtract(1, total) + 0


def _divisor(full: np.ndarray, total: np.ndarray) -> np.ndarray:
    return full * total + (1 - full)


def _rescaled(pd: np.ndarray, loss: np.ndarray, banded: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
    return pd * ((loss + is_zero) / (banded + is_zero))
