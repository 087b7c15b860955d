"""Portfolios from Python and from DataFrames, and their banding."""

import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr


def test_every_kind_of_number_means_its_decimal():
    tenths = [0.1, "10%", "1/10", Decimal("0.1"), Fraction(1, 10), np.float32(0.1), sympy.Float("0.1")]
    for column in (tenths, np.full(7, 0.1), np.full(7, 0.1, dtype=np.float32), iter([0.1] * 7), "0.1"):
        book = tr.Portfolio(range(7), column)
        assert list(book.pd) == [Fraction(1, 10)] * 7
        assert list(np.asarray(book.pd)) == [0.1] * 7
    assert list(tr.Portfolio([2**60 + 1, 0.5]).loss) == [2**60 + 1, Fraction(1, 2)]
    assert tr.Portfolio(2**60 + 1).loss[0] == 2**60 + 1


def test_arrays_are_copied_and_made_exact_only_on_demand():
    exposure = np.array([1.5, 2.5])
    book = tr.Portfolio(exposure, 0.1, 0.3)
    exposure[0] = 9
    book.band(0.2)
    assert "exact" not in vars(book.loss)
    assert list(pickle.loads(pickle.dumps(book)).loss) == [Fraction(9, 20), Fraction(3, 4)]


def test_mappings_and_series_are_matched_by_name_or_rating():
    book = tr.Portfolio(
        pd.Series({"a": 1, "b": 2}),
        pd.Series({"b": 0.2, "a": 0.1}),
        {"AA": 0.4, "B": 0.7, "C": 0.9},
        rating={"b": "B", "a": "AA"},
        weights={"s": {"b": 0.25}},
    )
    assert book.to_frame().loc["b"].to_dict() == {
        "exposure": 2,
        "pd": 0.2,
        "lgd": 0.7,
        "rating": "B",
        "w_s": 0.25,
    }
    assert list(book.specific) == [1, Fraction(3, 4)]


def test_columns_of_a_shuffled_table_stay_together():
    frame = pd.DataFrame({"id": [1, 2, 0], "ead": [1, 2, 3], "pd": [0.1, 0.2, 0.3]}).iloc[[2, 0, 1]]
    for book in (
        tr.Portfolio(frame.ead, frame.pd),
        tr.Portfolio(frame.ead.to_numpy(), frame.pd),
        tr.Portfolio(frame.ead, frame.pd, names=frame.id),
        tr.Portfolio(frame.ead, frame.pd, names=list("xyz")),
        tr.Portfolio([3, 1, 2], pd.Series({"A": 0.1, "B": 0.2, "C": 0.3}), rating=list("CAB")),
    ):
        assert list(book.exposure) == [3, 1, 2]
        assert list(np.asarray(book.pd)) == [0.3, 0.1, 0.2]
    assert list(np.asarray(tr.Portfolio(9, {"A": 0.1, "B": 0.2}, rating=["B", "A"]).pd)) == [0.2, 0.1]


def test_sector_names_are_weights_of_one():
    book = tr.Portfolio([1, 2, 3, 4], 0.1, sector=["x", None, "y", "x"])
    assert {name: list(column) for name, column in book.weights.items()} == {
        "x": [1, 0, 0, 1],
        "y": [0, 0, 1, 0],
    }
    assert list(book.specific) == [0, 1, 0, 0]


@pytest.mark.parametrize("last", [[1 / 3, 0.7, 0.2], [1 / 3, "0.7", "0.2"]])
def test_float_weights_near_one_are_rescaled(last):
    book = tr.Portfolio([1, 1, 1], 0.1, weights={"a": [1 / 3, 0.1, 0.1], "b": [1 / 3, 0.2, 0.2], "c": last})
    assert list(book.specific) == [0, 0, Fraction(1, 2)]
    assert list(book.weights["a"]) == [Fraction(1, 3), Fraction(1, 10), Fraction(1, 10)]


def test_exact_weights_are_left_alone():
    assert tr.Portfolio(1, weights={"a": ["0.9999999999999"]}).specific[0] == Fraction(1, 10**13)
    assert tr.Portfolio(1, weights={"a": "0.9999999999999"}).specific[0] == Fraction(1, 10**13)


@given(
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from([0.55, 0.07, 1, 0.1, 1 / 3])), max_size=8),
    st.sampled_from([1000, 0.1, 1e-7, 1e12]),
    st.sampled_from(["1", "0.35", "1/3", "11", "0.1"]),
)
def test_banding_follows_the_exact_decimals(rows, scale, step):
    exposure, lgd = [float(count * Fraction(str(scale))) for count, _ in rows], [lgd for _, lgd in rows]
    book, unit = tr.Portfolio(exposure, 0.1, lgd), Fraction(step) * Fraction(str(scale))
    losses = [Fraction(str(e)) * Fraction(str(share)) for e, share in zip(exposure, lgd, strict=True)]
    rules = {"up": math.ceil, "nearest": lambda x: max(math.floor(x + Fraction(1, 2)), x > 0)}
    for rounding, rule in rules.items():
        banding = book.band(unit, rounding)
        assert list(banding.units) == [rule(loss / unit) for loss in losses]
        assert list(banding.changed) == [loss % unit != 0 for loss in losses]
        assert list(banding.pd.exact * banding.units * unit) == [loss / 10 for loss in losses]


def test_banding_of_constants_and_of_near_ties():
    exposure = [sympy.sqrt(2), "2.0000000000000000000001", "1e-400", 2]
    assert list(tr.Portfolio(exposure).band(1).units) == [2, 3, 1, 2]
    assert tr.Portfolio(200_000, lgd=0.55).band(10_000).units[0] == 11


def test_the_automatic_unit():
    assert tr.Portfolio([250_000, 1_000_000], 0.1, 0.4).band().unit == 100_000
    book = tr.Portfolio(np.random.default_rng(0).lognormal(12, 1, 500), 0.02)
    assert book.band().unit == 10_000
    assert np.asarray(book.loss).sum() / book.band(total_units=1000).unit <= 1000


def test_banding_reports_what_it_changed():
    banding = tr.Portfolio([150, 200], 0.1).band(100)
    assert list(banding.summary()) == pytest.approx([100, 1, 1, 50, 350, 400, 0.2, 0.175])
    assert list(banding.to_frame().loc[0]) == pytest.approx([150, 2, 200, 0.1, 0.075])


def test_from_frame():
    frame = pd.DataFrame(
        {"Obligor": ["a", "b"], "EAD": [1, 2], "Rate": 0.1, "Recovery rate": 0.7, "w_US": [0.2, 1]}
    ).assign(w_specific=[0.8, 0])
    book = tr.Portfolio.from_frame(frame, columns={"pd": "Rate"})
    assert (list(book.names), book.sectors, book.lgd[0]) == (["a", "b"], ("US",), Fraction(3, 10))
    pd.testing.assert_frame_equal(tr.Portfolio.from_frame(book.to_frame()).to_frame(), book.to_frame())
    with pytest.raises(tr.InputError, match="row 0.* With the specific share"):
        tr.Portfolio.from_frame(frame.assign(w_specific=0))
    with pytest.raises(tr.InputError, match="in percent"):
        tr.Portfolio.from_frame(frame.assign(**{"LGD (%)": 1}))


def test_years_with_different_sectors():
    first, second = tr.Portfolio({"a": 1}, "1/3", sector="x"), tr.Portfolio({"a": 2}, 0.1, weights={"y": 0.5})
    book = tr.Portfolio.over_years({2030: first, 2031: second})
    assert list(book.names) == [("a", 2030), ("a", 2031)]
    assert (list(book.pd), list(book.specific)) == ([Fraction(1, 3), Fraction(1, 10)], [0, Fraction(1, 2)])
    with pytest.raises(tr.InputError, match="Year 2 has no pd"):
        tr.Portfolio.over_years([first, tr.Portfolio(1)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exposure": [1, -2]}, "exposure of the obligor in row 1 is -2"),
        ({"exposure": {"a": 1, "b": "-1e-400"}}, r"exposure of 'b' \(row 1\)"),
        ({"exposure": [1, np.inf]}, "row 1 is inf"),
        ({"exposure": [1, None]}, "row 1 is missing"),
        ({"exposure": [True, False]}, "not a number"),
        ({"exposure": np.ones((2, 2))}, "shape"),
        ({"exposure": {1, 2}}, "no order"),
        ({"pd": [0.1, 2]}, "pd of the obligor in row 1 is 2.*'2%'"),
        ({"pd": [0.1, "1.00000000000000000001"]}, "row 1"),
        ({"pd": np.array([np.nan, 0.1])}, "row 0 is NaN"),
        ({"pd": [0.1]}, "1 values, but there are 2"),
        ({"pd": {0: 0.1}}, "missing for 1"),
        ({"pd": {"x": 0.1}}, "no obligor is called"),
        ({"lgd": -0.1}, "lgd is -0.1"),
        ({"weights": {"a": [0.5, 0.6], "b": 0.5}}, "weights of the obligor in row 1 is 1.1"),
        ({"weights": {"a": ["1/2", "2/3"], "b": 0.5}}, "row 1 is 7/6"),
        ({"weights": {"a": [0, -0.5]}}, "weight on 'a' of the obligor in row 1"),
        ({"weights": {"a": 1}, "sector": "a"}, "Give one of them"),
        ({"names": ["a", "a"]}, "'a' is in rows 0 and 1"),
    ],
)
def test_bad_input_is_reported_with_its_row(arguments, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Portfolio(**{"exposure": [1, 2], "pd": 0.1, **arguments})


def test_whole_number_ratings_are_not_taken_for_positions():
    book = tr.Portfolio([5, 5, 5, 5], {1: 0.01, 2: 0.02}, rating=[2, 1, 1, 2])
    assert np.asarray(book.pd).tolist() == [0.02, 0.01, 0.01, 0.02]
    with pytest.raises(tr.InputError, match="ratings or the obligors' positions"):
        tr.Portfolio([5, 5], {0: 0.01, 1: 0.02}, rating=[1, 0])
    with pytest.raises(tr.InputError, match="ratings or the obligors' positions"):
        tr.Portfolio([5, 5, 5], 0.1, weights={"US": {1: 0.5, 2: 1}}, rating=[1, 2, 2])
