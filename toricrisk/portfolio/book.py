"""A book of obligors, as every portfolio model takes it."""

import copy
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic import Number
from toricrisk.arithmetic.inputs import square_root
from toricrisk.arithmetic.vectors import (
    Listed,
    Place,
    Vector,
    objects,
    readable,
    repeated,
)
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolio.banding import Banding, band
from toricrisk.portfolio.columns import BOOK, book_arguments
from toricrisk.portfolio.loans import Loans
from toricrisk.portfolio.obligors import Obligors
from toricrisk.portfolio.sector_columns import chosen_weights
from toricrisk.portfolio.weights import from_labels, from_weights, sparse_weights
from toricrisk.portfolio.years import yearly_arguments
from toricrisk.tables.frame import FrameTable
from toricrisk.tables.summaries import SUMMARY_WORD, Label, label_kind, summing_rows
from toricrisk.tables.table import Table
from toricrisk.tables.timeline import are_row_numbers


class Portfolio(Obligors):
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
    lgd_std
        The standard deviation of a random LGD, which has a beta law and is independent of all else.
    obligor
        For rows that are loans, whose each one is. An obligor's loans default together, so they need one PD,
        rating and sector. The book then lists the obligors, each with the sum of its loans.
    maturity
        The years that each loan has left, for `irb_capital`.

    Attributes
    ----------
    names : pandas.Index
    exposure, lgd, loss, specific, pd, pd_std
        Columns: ``numpy.asarray`` gives floats, and indexing gives exact values. `loss` is exposure
        times LGD. The last two are None if they were not given.
    lgd_std
        A column too, or None.
    rating, sector : numpy.ndarray or None
    sectors : tuple
        The names of the sectors, however they were given.
    reading : Reading or None
        For a book from a file or a DataFrame, what became of each row and column.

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
        lgd_std: Any = None,
        obligor: Any = None,
        maturity: Any = None,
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
        lgd_std, obligor, maturity = map(_held, (lgd_std, obligor, maturity))
        shares = {name: _held(values) for name, values in shares.items()}
        columns = [exposure, rating, pd, lgd, pd_std, sector, *shares.values(), lgd_std, obligor, maturity]
        self.names = _checked_names(_implied_names(columns, rating) if names is None else names)
        self._table_index = _table_index(names, columns, self.names)
        self.rating = None if rating is None else self._labels(rating, "rating")
        self.sector = None if sector is None else self._labels(sector, "sector")
        self.exposure = self._numbers(exposure, "exposure", None)
        self.lgd = self._numbers(lgd, "lgd", 1)
        self.pd = None if pd is None else self._numbers(pd, "pd", 1)
        self.pd_std = None if pd_std is None else self._numbers(pd_std, "pd_std", None)
        self.loss = self.exposure * self.lgd
        if self.sector is None:
            shares = {k: self._weights(v, f"weight on {shown(k)}") for k, v in shares.items()}
            self._members, self.specific = from_weights(shares, len(self), self._place("sum of the weights"))
        else:
            self._members, self.specific = from_labels(self.sector)
        self.sectors = tuple(self._members)
        self.lgd_std = None if lgd_std is None else self._numbers(lgd_std, "lgd_std", 1)
        years = None if maturity is None else self._numbers(maturity, "maturity", None)
        self.loans = Loans(np.arange(len(self)), self.exposure, self.lgd, self.lgd_std, years)
        self.loans.check_deviations(self._place("lgd_std"))
        if obligor is not None:
            self._join_loans(self._labels(obligor, "obligor"))
        if names is None and self.names.dtype.kind == "O":
            _question_totals(self.names, self.exposure)

    def _join_loans(self, obligors: np.ndarray) -> None:
        owners, names = pandas.factorize(obligors)
        for row in np.flatnonzero(owners < 0)[:1].tolist():
            raise InputError(
                f"{self._place('obligor')(row)} is missing. Name it; a loan may be its obligor's only one."
            )
        firsts = np.unique(owners, return_index=True)[1]
        later = np.flatnonzero(firsts[owners] != np.arange(len(self)))
        shared = {"pd": self.pd, "pd_std": self.pd_std, "rating": self.rating, "sector": self.sector}
        weights = {f"weight on {shown(k)}": x for k, x in self.weights.items()} if self.sector is None else {}
        for column, values in (shared | weights).items():
            own, first = (
                np.asarray(values[rows], object) if values is not None else rows[:0]
                for rows in (later, firsts[owners[later]])
            )
            for k in np.flatnonzero(own != first)[:1]:
                raise InputError(
                    f"{self._place(column)(later[k])} is {shown(readable(own[k]))}, but that of "
                    f"{self.describe(firsts[owners[later[k]]])} is {shown(readable(first[k]))}, and both are loans to "
                    f"{shown(obligors[later[k]])}. Give them one {column}, or give them different obligors."
                )
        loans = replace(self.loans, owners=owners)
        exposure, loss = (loans.by_obligor(column.exact) for column in (self.exposure, self.loss))
        sizes = np.where(exposure.nonzero, exposure.exact, 1)
        joined = {k: None if x is None else x.take(firsts) for k, x in shared.items()}
        if self.lgd_std is not None:
            variances = loans.by_obligor((self.exposure * self.lgd_std).exact ** 2).exact / sizes**2
            joined["lgd_std"] = Listed(objects(map(square_root, variances)), str)
        for name, (rows, shares) in self._members.items():
            kept = np.flatnonzero(firsts[owners[rows]] == rows)
            self._members[name] = owners[rows[kept]], shares.take(kept)
        vars(self).pop("weights", None)
        vars(self).update(
            joined, exposure=exposure, loss=loss, lgd=Listed(loss.exact / sizes, str), loans=loans
        )
        vars(self).update(
            names=_checked_names(names), specific=self.specific.take(firsts), _first_rows=firsts
        )

    def stored(self) -> dict[str, Any]:
        """Return arguments that give this book, loan by loan."""
        loans = self.loans
        shared = {"pd": self.pd, "pd_std": self.pd_std, "rating": self.rating, "sector": self.sector}
        columns: dict[str, Any] = {
            name: None if x is None else x.take(loans.owners) for name, x in shared.items()
        }
        columns |= {name: getattr(loans, name) for name in ("exposure", "lgd", "lgd_std", "maturity")}
        is_joined = self._first_rows is not None
        columns |= {"obligor": self.names[loans.owners].tolist()} if is_joined else {"names": self.names}
        weights = (
            {name: x.take(loans.owners) for name, x in self.weights.items()} if self.sector is None else {}
        )
        return {name: x for name, x in (columns | {"weights": weights or None}).items() if x is not None}

    def in_order(self, names: Sequence[Hashable]) -> "Portfolio":
        """Return the losses alone, for the same obligors in another order."""
        rows, loans = np.array([self.position(name) for name in names], dtype=np.intp), self.loans
        if len(rows) != len(self):
            raise InputError(
                f"The model lacks {listed(self.names.delete(rows))}. Add them, or drop them from the book."
            )
        owners = np.argsort(rows)[loans.owners]
        order = np.argsort(owners, kind="stable")
        exposure, lgd, std = (x and x.take(order) for x in (loans.exposure, loans.lgd, loans.lgd_std))
        return Portfolio(
            exposure, None, lgd, lgd_std=std, obligor=owners[order] if len(order) > len(rows) else None
        )

    def with_pds(self, pds: Vector) -> "Portfolio":
        """Return the book with other PDs. A deviation keeps its ratio to the PD."""
        book, old = copy.copy(self), self.pd
        vars(book).update(pd=pds)
        if self.pd_std is not None and old is not None:
            ratios = pds.exact / np.where(old.nonzero, old.exact, 1)
            vars(book).update(pd_std=Listed(self.pd_std.exact * ratios, str))
        return book

    def with_sectors_alone(self, are_kept: bool = True) -> "Portfolio":
        """Return the book without weights and PD deviations, and without sectors unless they `are_kept`."""
        book, sector = copy.copy(self), self.sector if are_kept else None
        members, specific = from_labels(np.full(len(self), None) if sector is None else sector)
        vars(book).pop("weights", None)
        vars(book).update(
            pd_std=None, sector=sector, sectors=tuple(members), specific=specific, _members=members
        )
        return book

    def with_fixed_lgds(self, user: str) -> "Portfolio":
        """Return the book for a `user` that takes each LGD at its mean, with a warning if any is random."""
        if not len(self.loans.random):
            return self
        warn(f"{user} takes each LGD at its mean, so lgd_std is not used. The models of a book use it.")
        book = copy.copy(self)
        vars(book).update(lgd_std=None, loans=replace(self.loans, lgd_std=None))
        return book

    @classmethod
    def from_frame(
        cls,
        frame: pandas.DataFrame,
        *,
        columns: Mapping[str, Hashable] | None = None,
        sectors: Any = None,
        percent: Collection[str] = (),
        pd_by_rating: Any = None,
    ) -> "Portfolio":
        """Make a portfolio from a table whose columns have the usual names, such as EAD, PD and LGD.

        The arguments are those of `read_portfolio`. Without a column of names, the index gives them.
        """
        weights = chosen_weights(sectors, list(getattr(frame, "columns", ())))
        table = FrameTable(frame, BOOK, columns, percent, weights)
        if not len(table):
            warn("The table has no rows, so the book is empty.")
        return book_of(table, sectors, pd_by_rating, cls)

    @classmethod
    def over_years(cls, books: "Mapping[Hashable, Portfolio] | Iterable[Portfolio]") -> "Portfolio":
        """Join one book for each year, with that year's exposures and marginal PDs, into one.

        Each obligor and year becomes an obligor called (name, year). A sequence counts years from 1.
        """
        years: dict[Any, Portfolio] = (
            dict(books)
            if isinstance(books, Mapping)
            else dict(enumerate(books if is_array(books) else [], 1))
        )
        if not years or not all(isinstance(book, Portfolio) for book in years.values()):
            raise InputError("Give one Portfolio for each year, in a list or in a mapping by year.")
        return cls(**yearly_arguments({k: x.with_fixed_lgds("over_years") for k, x in years.items()}))

    def _place(self, column: str) -> Place:
        return lambda index: f"The {column} of {self.describe(index)}"

    def _aligned(self, values: Any, column: str, default: Any = None) -> Any:
        """Put a mapping or Series in the order of the names, and check the length of a sequence."""
        if isinstance(values, pandas.Series):
            if values.index.equals(self._table_index) or values.index.equals(self.names):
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
        ratings = set() if self.rating is None else set(self.rating)
        # Whole-number ratings are also the default names, so the keys could mean either.
        fits_ratings = (
            isinstance(self.names, pandas.RangeIndex) and bool(ratings) and ratings <= values.keys()
        )
        fits_names = len(values) == len(keys) if default is None else True
        if fits_ratings and not strangers and fits_names and ratings == values.keys():
            if keys != self.rating.tolist():  # type: ignore[union-attr]
                raise InputError(
                    f"The keys of {column} could be ratings or the obligors' positions. Give the obligors "
                    "names, or give a list."
                )
        elif (strangers and values.keys() & ratings) or (fits_ratings and not fits_names):
            keys, default = self.rating.tolist(), None  # type: ignore[union-attr]
        elif strangers:
            raise InputError(f"{column} is given for {listed(strangers)}, which no obligor is called.")
        if default is None and (lacking := [key for key in dict.fromkeys(keys) if key not in values]):
            raise InputError(f"{column} is missing for {listed(lacking)}.")
        return [values.get(key, default) for key in keys]

    def _numbers(self, values: Any, column: str, high: int | None) -> Vector:
        if not is_array(values):
            repeated(values, column, 1).require_between(0, high, lambda index: column)
            return repeated(values, column, len(self))
        values, place = self._aligned(values, column), self._place(column)
        vector = values if isinstance(values, Vector) else Vector.of(values, place)
        vector.require_between(0, high, place)
        return vector

    def _weights(self, values: Any, column: str) -> tuple[np.ndarray, Vector]:
        if is_array(values):
            values = self._aligned(values, column, 0)
        elif isinstance(values, float) or len(shown(values)) < 12:
            values = self._numbers(values, column, 1)
        else:  # a long decimal must not pass for a float, which may be rescaled
            values = [values] * len(self)
        return sparse_weights(values, self._place(column))

    def _labels(self, values: Any, column: str) -> np.ndarray:
        items = self._aligned(values, column) if is_array(values) else [values] * len(self)
        labels = objects(items.tolist() if isinstance(items, np.ndarray) else items)
        try:
            labels[pandas.factorize(labels)[0] < 0] = None
        except TypeError:
            raise InputError(f"{column} must hold one plain label for each obligor.") from None
        labels.flags.writeable = False
        return labels

    def band(self, unit: Number = None, rounding: str = "up", *, total_units: int | None = None) -> Banding:
        """Round each loss to a whole number of units: ``"up"``, or to the ``"nearest"`` but at least one.

        ``"split"`` shares it between the two nearest, which keeps both its PD and its mean. A random loss is
        always shared so.

        The automatic unit divides every loss if a large enough one does, and is else a round number of
        about a twentieth of the mean loss at a default. With `total_units`, it is also large enough that
        all the losses together are no more than that many units, before rounding.
        """
        return band(self, unit, rounding, total_units)


def book_of(table: Table, sectors: Any, pd_by_rating: Any, kind: type[Portfolio] = Portfolio) -> Portfolio:
    """Return the portfolio that a table with the roles of a book holds."""
    given, reading = book_arguments(table, sectors, pd_by_rating)
    if isinstance(table, FrameTable):
        index = table.frame.index
        is_stacked = (
            are_row_numbers(index) or "obligor" in given
        ) and index.has_duplicates  # as pandas.concat leaves them
        given.setdefault("names", pandas.RangeIndex(len(index)) if is_stacked else index)
    book = kind.__new__(kind)
    book.reading = reading  # first, so that a message can name the file's row
    kind.__init__(book, **given)
    return book


def _question_totals(names: pandas.Index, exposure: Vector) -> None:
    """Warn of a Series or a mapping that holds its own total."""
    texts = [name if isinstance(name, str) else "" for name in names.tolist()]
    if exposure.free_symbols or not SUMMARY_WORD.search("\n".join(texts)):
        return
    labels = {i: kind for i, text in enumerate(texts) if (kind := label_kind(text))}
    sums = summing_rows(exposure.floats, labels) | {i for i, kind in labels.items() if kind == Label.TOTAL}
    if sums:
        warn(
            f"{listed(texts[i] for i in sorted(sums))} was taken as an obligor. If it sums up others, drop it."
        )


def _held(values: Any) -> Any:
    """Run through an iterator once, and leave any other argument as it is."""
    if isinstance(values, set | frozenset):
        raise InputError("A set has no order. Give the obligors' values as a list.")
    if isinstance(values, np.ma.MaskedArray):
        return values.tolist()
    if not is_array(values) or isinstance(values, Mapping | np.ndarray | pandas.Series | Vector):
        return values
    return np.asarray(values) if hasattr(values, "__array__") else list(values)


def _implied_names(columns: list[Any], rating: Any) -> Any:
    """Take names from the first column, or else from a Series that runs beside it."""
    first = next((values for values in columns if is_array(values)), [0])
    if isinstance(first, Mapping | pandas.Series):
        return first.keys()
    for values in columns:
        if isinstance(values, pandas.Series) and len(values) == len(first):
            ratings = (
                rating.values() if isinstance(rating, Mapping) else rating if is_array(rating) else [rating]
            )
            if values is rating or not set(ratings) <= set(values.index):
                return values.index
    return pandas.RangeIndex(len(first))


def _table_index(given: Any, columns: list[Any], names: pandas.Index) -> pandas.Index:
    """Return the index of Series that are columns of one table, and so already in the order of the names."""
    if isinstance(given, pandas.Series):
        return given.index
    index = pandas.RangeIndex(len(names))
    if isinstance(columns[0], pandas.Series):
        index = columns[0].index
    return names if index.equals(names) or index.isin(names).all() else index


def _checked_names(names: Iterable[Hashable]) -> pandas.Index:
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
