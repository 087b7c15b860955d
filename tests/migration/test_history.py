import datetime
import itertools
import pickle
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr

R = sympy.Rational


def history_of(records, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ToricRiskWarning)
        return tr.RatingHistory(*zip(*records, strict=True), **options)


def test_cohorts_of_yearly_histories():
    fit = tr.RatingHistory.from_paths(["AAB", "ABD", "BBB", "BAA"]).fit()
    assert fit.matrix().entries.tolist() == [[R(1, 2), R(1, 2), 0], [R(1, 4), R(1, 2), R(1, 4)], [0, 0, 1]]
    ragged = tr.RatingHistory.from_paths([["A", "A"], ["A", "D", "D"], [None, "A", "A"]]).fit()
    assert ragged.counts.loc["A"].tolist() == [2, 1]


def test_moves_of_one_day_need_no_order():
    records = [(name, "2020-01-01", "A") for name in range(4)] + [
        (0, "2020-06-30", "B"),
        (1, "2020-06-30", "D"),
    ]
    for rows in list(itertools.permutations(records))[::37]:
        history = history_of(rows)
        for matrix in (
            history.aalen_johansen(end="2021-01-01"),
            history.fit(end="2021-01-01").matrix(no_data="stay"),
        ):
            assert list(matrix.entries[0, :]) == [R(1, 2), R(1, 4), R(1, 4)]


def test_no_defaults_of_fifty_and_no_data():
    fit = tr.MigrationMatrix.fit([[50, 0, 0], [0, 0, 0]], "ABD")
    table = fit.intervals()
    assert table.loc[("A", "D"), ["lower", "upper"]].tolist() == pytest.approx([0, 0.07112], abs=5e-6)
    assert table.loc[("B", "D"), "note"] == "no data"
    assert fit.no_data == ("B",)
    assert fit.to_frame().loc["B"].isna().all()
    with pytest.raises(tr.InputError, match="no data for 'B'"):
        fit.matrix()


@pytest.mark.parametrize(("ours", "theirs"), [("clopper-pearson", "exact"), ("wilson", "wilson")])
def test_cohort_intervals_match_scipy(ours, theirs):
    table = tr.MigrationMatrix.fit(
        [[200, 22, 0, 9], [0, 0, 3, 1]], ["A", "B", "D", "NR"], withdrawn="proportional"
    )
    for row in table.intervals("0.9", method=ours).itertuples():
        expected = scipy.stats.binomtest(row.count, row.total).proportion_ci(0.9, theirs)
        assert (row.lower, row.upper) == pytest.approx(expected, abs=1e-11)
    assert table.counts.sum(axis=1).tolist() == [222, 3, 0]


records = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 12), st.sampled_from(["A", "A", "B", "B", "D", "NR"])),
    min_size=1,
    max_size=25,
)


@given(records, st.integers(0, 4), st.integers(8, 12), st.integers(1, 4))
def test_both_methods_match_a_day_by_day_count(rows, start, end, period):
    rows = [*rows, (9, 0, "A"), (9, 12, "B")]
    history = history_of(rows, states="ABD")

    def state(name, time):
        seen = [
            rating for who, t, rating in sorted(rows, key=lambda row: row[1]) if who == name and t <= time
        ]
        return "D" if "D" in seen else seen[-1] if seen else "NR"

    def moves(step):
        return Counter(
            (state(x, t), state(x, t + step))
            for x in (0, 1, 2, 3, 9)
            for t in range(start, end - step + 1, step)
        )

    cohort, duration = (
        history.fit(start=start, end=end, period=period),
        history.fit("duration", start=start, end=end),
    )
    for i, j in itertools.product("AB", "ABD"):
        assert cohort.counts.loc[i, j] == moves(period)[i, j]
        assert duration.counts.loc[i, j] == (moves(1)[i, j] if i != j else 0)
        assert duration.years_at_risk[i] == sum(n for (source, _), n in moves(1).items() if source == i)
    assert len(history.to_frame()) + len(history.set_aside) == len(rows)
    product = np.eye(3)
    for t in range(start, end):
        day = Counter((state(x, t), state(x, t + 1)) for x in (0, 1, 2, 3, 9))
        counts = np.array([[day[i, j] + day[i, "NR"] * (i == j) for j in "ABD"] for i in "ABD"])
        counts += np.diag(counts.sum(axis=1) == 0)
        product = product @ (counts / counts.sum(axis=1, keepdims=True))
    with warnings.catch_warnings(action="ignore", category=tr.ToricRiskWarning):
        assert np.allclose(history.aalen_johansen(start=start, end=end).to_numpy(), product)


def test_exact_rates_from_dates_and_from_decimals():
    days = history_of(
        [(1, datetime.date(2020, 1, 1), "A"), (1, pd.Timestamp("2020-01-11 15:00", tz="UTC"), "D")]
    )
    assert days.fit("duration").to_frame(precision="exact").loc["A", "D"] == R("365.25") / 10
    fit = history_of([(1, 2000.1, "A"), (1, 2000.1000003, "D")]).fit("duration")
    assert fit.to_frame(precision="exact").loc["A", "D"] == R(10**7, 3)
    assert fit.to_frame().loc["A", "D"] == pytest.approx(1e7 / 3, rel=1e-14)
    assert pickle.loads(pickle.dumps(fit)).matrix("3e-7").entries[0, 0] == sympy.exp(-1)
    row = fit.intervals().loc[("A", "D")]
    assert scipy.stats.poisson.cdf(1, row.upper * row.years) == pytest.approx(0.025)
    assert scipy.stats.poisson.sf(0, row.lower * row.years) == pytest.approx(0.025)


def test_intervals_cover_a_simulated_truth():
    rng, rates = np.random.default_rng(1), np.array([[-0.3, 0.25, 0.05], [0.2, -0.6, 0.4], [0, 0, 0]])
    truth, covered = tr.MigrationMatrix.from_generator(rates, "ABD").default_probability("A", 2), 0
    for _ in range(100):
        names, times, codes, parts = np.arange(150), np.zeros(150), np.zeros(150, dtype=int), []
        while len(names):
            parts.append(pd.DataFrame({"name": names, "time": times, "rating": np.array([*"ABD"])[codes]}))
            names, times, codes = names[codes < 2], times[codes < 2], codes[codes < 2]
            times = times + rng.exponential(-1 / rates[codes, codes])
            codes = np.where(rng.random(len(names)) < rates[codes, 2] / -rates[codes, codes], 2, 1 - codes)
            names, times, codes = names[times < 5], times[times < 5], codes[times < 5]
        events = pd.concat(parts)
        row = (
            tr.RatingHistory(events.name, events.time, events.rating)
            .fit("duration", end=5)
            .default_intervals(2, "0.8")
            .loc["A"]
        )
        covered += row.lower < truth < row.upper
    assert 68 <= covered <= 92


def test_cohorts_keep_to_month_ends():
    history = history_of([(1, "2020-02-29", "A"), (1, "2020-03-31", "B"), (1, "2020-05-31", "D")])
    assert history.fit(period="1/12").counts.to_numpy()[:2].tolist() == [[0, 1, 0], [0, 1, 1]]


DIRTY = [
    (1, 0, "A"),
    (1, 0, "A"),
    (1, 1, "B"),
    (1, 1, "A"),
    (None, 1, "A"),
    (1, None, "A"),
    (1, 2, ""),
    (1, 2, "Z"),
    (1, 3, "D"),
    (1, 3, "A"),
    (1, 4, "NR"),
    (1, 5, "B"),
    (1, 6, "A"),
]


def test_every_record_set_aside_has_its_reason():
    with pytest.warns(tr.ToricRiskWarning, match="10 of 13 records were set aside"):
        history = tr.RatingHistory(*zip(*DIRTY, strict=True), states="ABD")
    outranked = "another rating on the same day was kept"
    assert history.set_aside.reason.to_dict() == {
        0: "same-day duplicate",
        2: outranked,
        4: "no obligor",
        5: "no readable date",
        6: "no rating",
        7: "rating not among the states",
        9: outranked,
        **dict.fromkeys([10, 11, 12], "after default"),
    }
    assert history.fit("duration", end=2).set_aside.reason[8] == "after the end of the window"
    for rule in ("first", "worst"):
        assert history_of(DIRTY, states="ABD", same_day=rule).to_frame().rating.tolist() == ["A", "B", "D"]
    reborn = history_of(DIRTY, states="ABD", after_default="new")
    assert reborn.fit("duration").counts.loc["B", "A"] == 1
    assert reborn.set_aside.reason[10] == "after default"


def test_grades_take_the_agencies_order():
    grades = ["Aaa", "Aa1", "A3", "Baa2", "B1", "Caa-C"]
    assert history_of([(i, i, grade) for i, grade in enumerate(["SD", "WR", *grades[::-1], "D"])]).states == (
        *grades,
        "D",
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.RatingHistory([1], [1, 2], ["A"]), "1, 2, 1 values"),
        (lambda: tr.RatingHistory([], [], []), "No record"),
        (lambda: history_of([(1, "03/04/2001", "A")]), "read_rating_events"),
        (lambda: history_of(DIRTY, same_day="refuse"), "Row 2.*differing ratings"),
        (lambda: history_of(DIRTY, default="X"), "default is 'X'"),
        (lambda: history_of([(1, 0, "D"), (2, 0, "E")]), "may be a grade"),
        (lambda: history_of(DIRTY).fit(start=5, end=5), "empty"),
        (lambda: history_of(DIRTY).fit(period=7), "No whole period"),
        (lambda: history_of(DIRTY).fit("best"), "choose one"),
        (
            lambda: history_of([(1, "2020-01-01", "A"), (1, "2022-01-01", "B")]).fit(period="0.1"),
            "whole months",
        ),
        (lambda: history_of([(1, "2020-01-01", "A"), (1, "2022-01-01", "B")]).fit(start=2020), "give a date"),
        (lambda: tr.MigrationMatrix.fit([[1.5, 2]], "AD"), "whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_a_placeholder_date_is_pointed_out():
    history = history_of([(1, "2020-01-01", "A"), (1, "2021-01-01", "B"), (2, "9999-12-31", "A")])
    with pytest.warns(tr.ToricRiskWarning, match="9999-12-31 is far.*end="):
        history.fit("duration")
