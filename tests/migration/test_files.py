import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import sympy

import toricrisk as tr

CLEAN = "from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.9,0\nD,0,0,1\n"
EXPECTED = sympy.Matrix([[90, 8, 2], [10, 90, 0], [0, 0, 100]]) / 100


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "One-year rates (%)\n\nFrom/To;A;B;Default\nA;90,0;8,0;2,0\nB;10;90;-\n",
        ",A,B,D\nB,10%,90%,\nA,90%,8%,2%\nD,0%,0%,0%\n",
        '"A" "B" "D"\n"A" 0.9 0.08 0.02\n"B" 0.1 0.9 0\n'.replace(" ", "\t"),
        "Rating,Issuers,a (%),b (%),D (%),Total\nA,120,90,8,2,100\nB,40,10,90,0,100\n",
        ",,To\n,,A,B,D\nFrom,A,90,8,2\n,B,10,90,0\n",
        "A,B,D\n0.9,0.08,0.02\n0.1,0.9,0\n0,0,1\n",
        "0.9,0.08,0.02\n0.1,0.9,0\n0,0,1\n",
        "0,1,2\n0.9,0.08,0.02\n0.1,0.9,0\n0,0,1\n",
        "grade,1,2,3\n1,90,8,2\n2,10,90,0\n",
        "A,B,D,from\n90,8,2,A\n10,90,0,B\n",
        "from,to,probability\nA,A,0.9\nA,D,0.02\nA,B,0.08\nB,A,0.1\nB,B,0.9\n",
        "year,from,A,B,D\n2020,A,90,8,2\n,B,10,90,0\n",
    ],
)
def test_layouts_give_the_same_matrix(saved, text):
    matrix = tr.read_matrix(saved(text))
    assert matrix.entries == EXPECTED
    assert matrix.default == matrix.states[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "Source: made up\n", "skipped as a note"),
        ("from,A,B,D\nA,90,8,2\n,(1.5),(0.7),(0.1)\nB,10,90,0\n", "standard deviations"),
        ("from,A,B,D\nA,45,4,1\nB,3,27,0\nTotal,48,31,1\n", "totals|counts"),
        ("from,A,B,D\nA,45,4,1\nB,3,27,\n", "Blank counts|read as counts"),
        ("from,A,B,D,NR\nA,45,4,1,50\nB,10,90,0,0\n", "rule 'proportional'"),
        ("from,A,B,D,spread\nA,90,8,2,35\nB,10,90,0,80\n", "'spread' names no state"),
    ],
)
def test_what_is_left_out_is_said(saved, text, message):
    with pytest.warns(tr.ToricRiskWarning, match=message):
        assert tr.read_matrix(saved(text)).entries == EXPECTED


def test_workbook_and_transposed_file(saved, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Made-up rates"], [None, "A", "B", "D"], ["A", 0.9, 0.08, 0.02], ["B", 0.1, 0.9, 0]]:
        book.active.append(row)
    book.save(tmp_path / "matrix.xlsx")
    assert tr.read_matrix(tmp_path / "matrix.xlsx").entries == EXPECTED
    for text in ["to,A,B,D\nA,0.9,0.1,0\nB,0.08,0.9,0\nD,0.02,0,1\n", "to,A,B\nA,90,10\nB,8,90\nD,2,0\n"]:
        with pytest.raises(tr.InputError, match="transposed"):
            tr.read_matrix(saved(text))
        assert tr.read_matrix(saved(text), transpose=True).entries == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.08", "x"), "row 2, column 'B' is 'x'"),
        (CLEAN.replace("0.08", "n/a"), "row 2, column 'B' is 'n/a'"),
        (CLEAN.replace("0.08", "0.01"), "table.csv, row 'A' sums to 0.93"),
        (CLEAN + "A,1,0,0\n", "row 5 is a second row for 'A'"),
        (CLEAN + "C,1,0,0\n", "row 'C' has no column"),
        ("from,A,B,D\nA,0.9,0.08,0.02\n", "column 'B', but no such row"),
        ("from,A,A,D\nA,0.9,0.08,0.02\n", "two columns"),
        ("from,A,B,D\nA,45,4,1\nB,0,0,0\n", "no data for 'B'"),
        ("name,city\nAcme,Oslo\n", "no migration matrix"),
        ("from,A,B,D\n", "no migration matrix"),
        ("from,to,p\nA,A,1\nA,A,1\n", "repeats the move"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as counts")
def test_bad_matrix_files(saved, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_matrix(saved(text))


def test_agency_files(shared):
    for name, key, labels, wrong in [
        ("sp_1981_2016_multiyear_with_NR_pct", "years", 2, {}),
        (
            "moodys_annual_matrices_1998_2016",
            "Year",
            3,
            {2006: "'Ba' sums to 0.9981.*0.9888.*'Caa.C' .0.9354", 2012: "'Ba' sums to 1.0152"},
        ),
    ]:
        path = shared(f"data/{name}.csv")
        with pytest.raises(tr.InputError, match="holds .* matrices.*period="):
            tr.read_matrix(path)
        forced = tr.read_matrices(path, normalize=True, withdrawn="proportional")
        for period, rows in pd.read_csv(path).groupby(key):
            expected = rows.iloc[:, labels : labels + 8].to_numpy()
            assert np.allclose(
                forced[period].to_numpy()[:7], expected / expected.sum(axis=1, keepdims=True), rtol=1e-14
            )
            if period in wrong:
                with pytest.raises(tr.InputError, match=wrong[period]):
                    tr.read_matrix(path, period=period)
            else:
                with warnings.catch_warnings(action="ignore", category=tr.ToricRiskWarning):
                    assert tr.read_matrix(path, period=period).entries == forced[period].entries
    with pytest.warns(tr.ToricRiskWarning, match="read as counts"):
        assert tr.read_matrix(shared("data/sp_2000_transition_counts.csv")).entries[0, 0] == sympy.Rational(
            208, 232
        )
    with pytest.warns(tr.ToricRiskWarning, match="rescaled"):
        assert tr.read_matrix(shared("data/jlt_1997_one_year.csv")).entries[2, 7] == sympy.Rational(9, 9998)


def test_raw_events(shared):
    with pytest.warns(tr.ToricRiskWarning, match="set aside"):
        history = tr.read_rating_events(shared("data/rating_events_raw.csv"))
    summary, raw = history.summary(), pd.read_csv(shared("data/rating_events_raw.csv"))
    assert summary["same-day duplicate"] + summary["another rating on the same day was kept"] == 92
    assert summary.iloc[-2:].tolist() == [49, 71]
    kept = history.to_frame()
    assert sorted([*kept.index, *history.set_aside.index]) == list(range(2, 4002))
    assert kept.date.tolist() == pd.to_datetime(raw.Date, format="%d-%m-%Y")[kept.index - 2].tolist()
    held = kept.pivot(index="date", columns="obligor", values="rating").ffill()
    start, end = held.loc[:"2001-12-31"].iloc[-1], held.loc[:"2002-12-31"].iloc[-1]
    expected = pd.crosstab(start, end).reindex(
        index=history.states[:-1], columns=history.states, fill_value=0
    )
    assert np.array_equal(history.fit(start="2001-12-31", end="2002-12-31").counts.iloc[:-1], expected)


@pytest.mark.parametrize(
    ("first", "second", "dates"),
    [
        ("2001-04-03", "2001-05-30", None),
        ("03/04/2001", "30/05/2001", None),
        ("4/3/2001 9:05 AM", "5/30/2001 11:00 PM", None),
        ("03.04.01", "30.05.01", "day-first"),
        ("3 Apr 2001", '"Wednesday, May 30th, 2001"', None),
        ("03-Apr-01", "30MAY2001", None),
        ("20010403", "20010530", None),
        ("2001-04-03T10:00:00+02:00", "2001/5/30", None),
        ("36984", "37041", "excel"),
    ],
)
def test_dates(saved, first, second, dates):
    history = tr.read_rating_events(
        saved(f"Issuer,Rating date,Grade\nx,{first},BB\nx,{second},d\n"), dates=dates
    )
    assert history.fit("duration").years_at_risk["BB"] == pytest.approx(57 / 365.25)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            "03/04/2001",
            "05/06/2001",
            "row 2, column 'date' is '03/04/2001'.*2001-03-04 or 2001-04-03.*day-first",
        ),
        ("13/04/2001", "05/30/2001", "row 3.*month-first, but.*row 2"),
        ("36984", "37041", "dates='excel'"),
        ("soon", "later", "not a date"),
    ],
)
def test_doubtful_dates(saved, first, second, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_rating_events(saved(f"id,date,rating\nx,{first},A\nx,{second},D\n"))


def test_events_are_logged_by_their_row_in_the_file(saved):
    path = saved(
        "Made up\n\nid,date,rating\nx,2001-01-31,BB+\nx,2001-02-31,A\ny,2001-03-01,bb +\nx,2002-01-31,n/a\n"
    )
    with pytest.warns(tr.ToricRiskWarning, match="2 of 4"):
        history = tr.read_rating_events(path)
    assert history.set_aside.reason.to_dict() == {5: "no readable date", 7: "no rating"}
    assert history.to_frame().rating.tolist() == ["BB+", "BB+"]
    plain = tr.read_rating_events(saved("ID,Time,State\n1,0,0\n1,0.5,2\n2,0,1\n"), default=2)
    assert plain.fit("duration").to_frame().loc["0", "2"] == 2


def test_command(saved, command, tmp_path):
    result = command("migration", saved(CLEAN), "--json", "--digits", 30, "--power", "1/12", "--horizon", 2)
    document = json.loads(result.out)
    assert document["cumulative_pd"]["A"]["2"] == "0.0380000000000000000000000000000"
    assert document["generator"]["embeddable"] is False
    assert document["power"]["error"] == document["generator"]["error"]
    assert "'diagonal' was used" in result.err
    result = command("migration", saved(CLEAN), "--repair", "weighted", "--plot", tmp_path / "plot.png")
    assert (result.status, result.err.splitlines()[-1]) == (0, "Not used: nothing.")
    assert "Embeddable: no" in result.out
    assert (tmp_path / "plot.png").stat().st_size > 0
    for arguments in (
        ["--horizon", -1],
        ["--power", "x"],
        ["--period", 3],
        ["--default", "Z"],
        ["--repair", "x"],
    ):
        result = command("migration", saved(CLEAN), *arguments)
        assert (result.status, result.out) == (2, "")
        assert "Traceback" not in result.err


def test_spaces_in_a_name_do_not_split_an_obligor(saved):
    history = tr.read_rating_events(saved("name,year,rating\nAcme Corp,2000,A\nAcme\xa0 Corp,2001,D\n"))
    assert history.fit().counts.loc["A", "D"] == 1
    with pytest.warns(tr.ToricRiskWarning, match="differ in case"):
        tr.read_rating_events(saved("name,year,rating\nAcme,2000,A\nACME,2001,D\n"))


EVENTS = "obligor,date,rating\nX,2000-01-01,A\nX,2001-01-01,B\nX,2002-01-01,D\nY,2000-01-01,A\nY,bad,B\n"


def test_command_estimates_from_events(saved, command):
    cohort = json.loads(command("migration", saved(EVENTS), "--events", "cohort", "--json").out)
    assert float(cohort["matrix"]["A"]["B"]) == 1 / 3
    assert cohort["estimate"]["counts"]["A"] == {"A": "2", "B": "1", "D": "0"}
    assert cohort["estimate"]["set_aside"] == [{"row": 6, "reason": "no readable date"}]
    duration = json.loads(command("migration", saved(EVENTS), "--events", "duration", "--json").out)
    assert float(duration["generator"]["rates"]["B"]["D"]) == pytest.approx(365.25 / 365)
    assert "yearly rates" in command("migration", saved(EVENTS), "--events", "duration").out
    for arguments, message in [
        ([], "lists rating events"),
        (["--start", "2000-01-01"], "--start needs --events"),
        (["--events", "cohort", "--counts"], "--counts is for a matrix"),
        (["--events", "cohort", "--end", "2001-01-01"], "no data for 'B'"),
    ]:
        result = command("migration", saved(EVENTS), *arguments)
        assert (result.status, result.out) == (2, "")
        assert message in result.err


@pytest.mark.parametrize("header", ["", "From,A,B,D\n"])
def test_a_blank_first_column_is_no_state(saved, header):
    matrix = tr.read_matrix(saved(header + ",0.9,0.08,0.02\n,0.1,0.8,0.1\n,0,0,1\n"))
    assert matrix.states == (("A", "B", "D") if header else (0, 1, 2))
    assert matrix.to_numpy()[0].tolist() == [0.9, 0.08, 0.02]


def test_a_name_that_opens_like_a_note_is_an_obligor(saved):
    text = "obligor,date,rating\nSource Energy,2000-01-01,A\n#17,2001-01-01,B\nSource: S&P, Moody's, Fitch\n"
    with pytest.warns(tr.ToricRiskWarning, match="row 4 was skipped as a note"):
        assert list(tr.read_rating_events(saved(text)).to_frame()["obligor"]) == ["Source Energy", "#17"]


def test_ratings_are_spelled_one_way_and_a_mistyped_one_is_reported(saved):
    ratings = ["bbb", "\uff22\uff22\uff22", "BBB", "AA", "BB."]
    text = "obligor,date,rating\n" + "".join(f"X,{2000 + k},{x}\n" for k, x in enumerate(ratings))
    with pytest.warns(tr.ToricRiskWarning, match="'BB.' are not agency grades"):
        assert set(tr.read_rating_events(saved(text)).states) == {"AA", "BBB", "BB."}


def test_a_time_too_large_for_a_float_is_refused(saved):
    with pytest.raises(tr.InputError, match="row 2, column 'date' is '1e400'"):
        tr.read_rating_events(saved("obligor,date,rating\nX,1e400,A\n"))


def test_a_month_or_a_quarter_is_its_last_day(saved):
    cells = ["2000-02", "Mar 2001", "2002Q2", "Q3 2003", "11/2004"]
    history = tr.read_rating_events(saved("id,date,rating\n" + "".join(f"X,{cell},A\n" for cell in cells)))
    days = ["2000-02-29", "2001-03-31", "2002-06-30", "2003-09-30", "2004-11-30"]
    assert list(history.to_frame()["date"]) == list(pd.to_datetime(days))
