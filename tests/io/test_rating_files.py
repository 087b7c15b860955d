"""Made-up rating files in the forms that the field has."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import toricrisk as tr


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "ratings.csv").write_text(text)
        return tmp_path / "ratings.csv"

    return save


def moves(history):
    counts = history.fit("duration").counts.stack()
    return {pair: count for pair, count in counts.items() if count and pair[0] != pair[1]}


def test_a_history_belongs_to_a_firm_and_an_agency(saved, said):
    rows = "Ash,N,2015-01-15,A\nAsh,S,2015-07-15,BBB\nAsh,N,2016-01-15,A\nAsh,S,2016-07-15,BB\n"
    history, warnings = said(tr.read_rating_events, saved("Issuer,Rating Agency,Date,Rating\n" + rows))
    assert (moves(history), history.reading.columns["agency"]) == ({("BBB", "BB"): 1}, "Rating Agency")
    assert "not independent" in warnings
    assert (
        "'Source' may hold agency"
        in said(tr.read_rating_events, saved("Issuer,Source,Date,Rating\n" + rows))[1]
    )


@pytest.mark.parametrize("times", [("2015-03-01", "2016-05-01", "2017-02-01"), (1, 1.5, 3)])
def test_from_and_to_keep_the_first_moves(saved, said, times):
    text = "ID,Date,Old rating,New rating\n1,{},A,BBB\n2,{},BB,D\n1,{},BBB,A\n".format(*times)
    history, warnings = said(tr.read_rating_events, saved(text))
    assert moves(history) == {("A", "BBB"): 1, ("BB", "D"): 1, ("BBB", "A"): 1}
    assert "taken to have held since" in warnings
    assert "row 4 moves from 'B'" in said(tr.read_rating_events, saved(text.replace(",BBB,A", ",B,A")))[1]


def test_from_and_to_may_be_dates(saved):
    path = saved("ID,Rating,From,To\n1,A,2015-01-01,2016-01-01\n1,BB,2016-01-01,\n")
    assert moves(tr.read_rating_events(path, columns={"date": "From"})) == {("A", "BB"): 1}


def test_marks_are_no_grades(saved):
    ratings = ["(P)Baa1", "Baa1 *-", "Baa1u", "A2 (sf)", "A2/Watch Neg", "D (sf)"]
    text = "id,year,rating\n" + "".join(f"1,{2010 + t},{rating}\n" for t, rating in enumerate(ratings))
    for history in (tr.read_rating_events(saved(text)), tr.RatingHistory([1] * 6, range(6), ratings)):
        assert (history.states, moves(history)) == (("A2", "Baa1", "D"), {("Baa1", "A2"): 1, ("A2", "D"): 1})
    assert "A *-" in tr.RatingHistory([1, 1], [0, 1], ["A", "A *-"], states=["A", "A *-"]).states


def test_series_and_dated_columns_are_aligned():
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 1, 0, 1], "rating": ["A", "B", "B", "B"]})
    assert moves(tr.RatingHistory(frame.id, frame.year, frame.rating[::-1])) == {("A", "B"): 1}
    assert moves(tr.RatingHistory.from_paths(pd.DataFrame({2021: ["B"], 2020: ["A"]}))) == {("A", "B"): 1}


def test_grades_in_alphabetical_order():
    rows = {"AA": [0.88, 0.09, 0.02, 0.01], "A": [0.05, 0.85, 0.07, 0.03], "BB": [0.01, 0.06, 0.8, 0.13]}
    table = pd.DataFrame(rows, ["AA", "A", "BB", "D"]).T.sort_index().sort_index(axis=1)
    found = tr.Merton(asset_correlation=0.2).conditional_migration(tr.MigrationMatrix(table), y=-3)
    worse = norm.cdf((norm.ppf([0.12, 0.03]) + 3 * np.sqrt(0.2)) / np.sqrt(0.8))
    assert found.loc["AA", "A"] == pytest.approx(worse[0] - worse[1], rel=1e-9)


def test_a_matrix_with_row_labels_only(saved, said):
    matrix, warnings = said(tr.read_matrix, saved("A,92,7,1\nB,6,81,13\n"))
    assert (matrix.default_probability("B", 1), "taken to be 'A', 'B', 'D'" in warnings) == (0.13, True)


def test_a_matrix_says_what_was_read(saved):
    reading = tr.read_matrix(saved("Made up\nfrom,Issuers,A,B,D\nA,50,92,7,1\nB,70,6,81,13\n")).reading
    assert (reading.columns["to"], reading.unused, reading.rows) == (["A", "B", "D"], ("Issuers",), [3, 4])


def test_repayment_is_not_default(saved):
    matrix = tr.read_matrix(
        saved("From,Current,Late,Charged Off,Paid Off\nCurrent,90,4,1,5\nLate,30,48,20,2\n")
    )
    assert (matrix.default, matrix.default_probability("Late", 1)) == ("Charged Off", 0.2)
    assert tr.read_matrix(saved("From,S1,S2,Repaid\nS1,85,5,10\nS2,30,68,2\n")).default is None


def test_the_margins_of_a_crosstab(said):
    table = pd.crosstab(pd.Series(list("AAABBBB")), pd.Series(list("AABABBD")), margins=True)
    fit, warnings = said(tr.MigrationMatrix.fit, table)
    assert (fit.matrix().default_probability("B", 1), warnings.count("skipped as totals")) == (0.25, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,date,rating,default_flag\n1,202001,B,0\n1,202101,B,1\n", "'default_flag' holds '0', '1'"),
        ("id,valid_from,rating\n1,Jan-20,BBB\n1,31DEC2021:00:00:00,Baa2\n", "mix two agencies' scales"),
        ("id,year,rating\n1,2020,B\n1,2021,PIF\n", "'PIF' are not agency grades"),
        ("id,year,rating\n1.2345E+11,2020,B\n1.2345E+11,2021,A\n", "has cut an id"),
    ],
)
def test_events_that_may_mean_something_else(saved, text, message):
    with pytest.warns(tr.ToricRiskWarning, match=message):
        assert tr.read_rating_events(saved(text)).set_aside.empty


def test_a_diagonal_that_cancels_below_zero():
    assert tr.MigrationMatrix([[1 - 0.9 - 0.1, 0.9, 0.1], [0.2, 0.7, 0.1]], "ABD").entries[0, 0] == 0


def test_sample_files(shared, said):
    for name, count in {"two_agencies": 0, "from_to": 2, "rating_marks": 2}.items():
        assert sum(moves(said(tr.read_rating_events, shared(f"inputs/{name}.csv"))[0]).values()) == count
    matrix = tr.read_matrix(shared("inputs/matrix_pivot.csv"), withdrawn="downgrade")
    stressed = tr.Merton(asset_correlation=0.2).conditional_migration(matrix, y=-3)
    assert round(stressed.loc["AA", "A"], 3) == 0.478
    assert said(tr.read_matrix, shared("inputs/row_labels_only.csv"))[0].default_probability("B", 1) == 0.1
