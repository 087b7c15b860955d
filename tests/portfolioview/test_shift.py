"""The shift algorithm and its fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import toricrisk as tr
from tests.digits import assert_close
from tests.portfolioview.made_up import ratings, shift
from toricrisk.portfolioview.transitions import Transitions

R = sympy.Symbol("r", positive=True)


def test_a_clipped_row_is_rescaled():
    assert shift().conditional(1).entries == ratings().entries
    assert shift().linear(5)[1, :] == sympy.Matrix([[-3, 28, 25]]) / 50
    assert shift().conditional(5).entries[1, :] == sympy.Matrix([[0, 28, 25]]) / 53
    assert shift().linear_range(precision="exact") == (sympy.Rational(1, 6), sympy.Rational(7, 2))
    assert shift().linear_range() == (1 / 6, 3.5)


def test_a_symbolic_product_is_right_on_both_sides_of_the_clipping():
    formula = shift().conditional([R, 2 * R]).entries
    for r in map(sympy.Rational, ("1/10", 1, 3, 20)):
        assert formula.subs(R, r) == shift().conditional(r).entries * shift().conditional(2 * r).entries


@given(st.lists(st.floats(0, 30).map(lambda r: round(r, 6)), min_size=1, max_size=4))
def test_the_fast_path_is_the_exact_product(path):
    fast, rates = Transitions(shift(), ["s"], np.array([0.02])), 0.02 * np.array(path)[:, None]
    expected = shift().conditional(path).to_numpy()
    assert fast.of_sector(0, rates)[0] == pytest.approx(expected, abs=1e-14)
    assert fast.default_chances(0, rates)[0] == pytest.approx(expected[:, -1], abs=1e-14)


@pytest.mark.parametrize("precision", ["float64", 30])
def test_a_root_of_a_yearly_matrix_can_be_shifted(precision):
    quarterly = tr.MigrationShift(ratings().power("1/4"), shift().coefficients / 4)
    row = [max(entry.evalf(60), 0) for entry in quarterly.linear(9)[1, :]]
    found = pickle.loads(pickle.dumps(quarterly.conditional(9, precision=precision))).to_numpy()
    assert row[0] == 0
    for actual, entry in zip(found[1], row, strict=True):
        assert_close(actual, entry / sum(row), precision)
    assert quarterly.linear_range()[1] == pytest.approx(1 + quarterly.matrix.to_numpy()[1, 0] / 0.01)


def test_coefficients_come_as_rows_tables_or_pairs():
    rows = [[-(0.05 + 0.012), 0.05, 0.012], [-0.04, -0.06, 0.1]]
    table = pd.DataFrame(rows, ["A", "B"], ["A", "B", "D"]).iloc[::-1, ::-1]
    for given_as in (rows, table, shift().coefficients):
        assert tr.MigrationShift(ratings(), given_as).coefficients == shift().coefficients


def test_the_fit_recovers_exact_coefficients():
    rates = {2001: 0.01, 2002: 0.05, 2003: 0.02, 2004: 0.04}
    years = {year: shift().conditional(sympy.Rational(str(rate)) * 100 / 3) for year, rate in rates.items()}
    found = tr.MigrationShift.fit(years, pd.Series({2005: 0.3, **rates})[::-1])
    assert found.matrix.entries == ratings().entries
    assert found.to_frame().to_numpy() == pytest.approx(shift().to_frame().to_numpy(), abs=1e-14)
    assert found.r_squared == pytest.approx(1)


def check_against_an_optimiser(years, rates):
    found = tr.MigrationShift.fit(years, rates)
    observed, excess = np.array([year.to_numpy() for year in years]), np.array(rates) / np.mean(rates) - 1
    size = len(found.states)
    for s in range(size - 1):
        gaps = 100 * (observed[:, s] - observed[:, s].mean(axis=0))
        best = optimize.minimize(
            lambda alpha, gaps=gaps: np.sum((gaps - np.outer(excess, alpha)) ** 2),
            np.zeros(size),
            bounds=[
                (None if h <= s else 0, None if h >= s else 0) if observed[:, s, h].any() else (0, 0)
                for h in range(size)
            ],
            constraints={"type": "eq", "fun": np.sum},
            tol=1e-11,
        )
        assert found.to_frame().iloc[s].to_numpy() == pytest.approx(best.x / 100, abs=1e-6)
    line = stats.linregress(excess, observed[:, -2, -1])
    assert found.standard_errors.iloc[-2, -1] == pytest.approx(line.stderr)
    return found


def test_the_constrained_fit_is_the_optimum():
    generator = np.random.default_rng(1)
    years = [tr.MigrationMatrix(generator.dirichlet(np.ones(5), 4), "ABCED", default="D") for _ in range(8)]
    found = check_against_an_optimiser(years, generator.uniform(0.01, 0.05, 8))
    assert not np.allclose(found.unconstrained, found.to_frame())


def test_moodys_years_are_fitted(shared):
    table = pd.read_csv(shared("data/moodys_annual_matrices_1998_2016.csv"), index_col="Rating")
    groups = [year for _, year in table.groupby("Year")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ToricRiskWarning)
        years = [tr.MigrationMatrix(year.iloc[:, 2:], normalize=True) for year in groups]
    found = check_against_an_optimiser(years, [np.average(y["Default"], weights=y["Cnt"]) for y in groups])
    assert found.to_frame()["Default"].idxmax() == "Caa.C"


def upside_down():
    return tr.MigrationMatrix([[0.8, 0.1, 0.1], [0.09, 0.9, 0.01], [0, 0, 1]], ["B", "A", "D"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tr.MigrationShift(ratings(), {("A", "B"): -0.1}),
            "from 'A' to 'B' is -0.1, but a downgrade",
        ),
        (lambda: tr.MigrationShift(ratings(), {("B", "A"): 0.1}), "from 'B' to 'A' is 0.1, but an upgrade"),
        (lambda: tr.MigrationShift(ratings(), {("D", "A"): -0.1}), "default absorbs"),
        (lambda: tr.MigrationShift(ratings(), [[0, 0.1, 0], [0, 0, 0]]), "from 'A' sum to 0.1.*entry -0.1"),
        (lambda: tr.MigrationShift(ratings(), [[0, R, 0], [0, 0, 0]]), "sum to r"),
        (lambda: tr.MigrationShift(ratings(), {("A", "C"): 0.1}), "no state 'C'"),
        (lambda: tr.MigrationShift(ratings(), [[0, 0]]), "3 by 3"),
        (lambda: tr.MigrationShift(upside_down(), {}), "best grade first"),
        (lambda: tr.MigrationShift(np.eye(2), {}), "give a MigrationMatrix"),
        (lambda: shift().conditional(-1), "at least 0"),
        (lambda: shift().conditional([]), "empty"),
        (lambda: tr.MigrationShift.fit([ratings()] * 2, [0.1, 0.2]), "too few"),
        (lambda: tr.MigrationShift.fit([ratings()] * 3, [0.1] * 3), "same in every year"),
        (lambda: tr.MigrationShift.fit([ratings()] * 3, [0.1, 0.2]), "3 matrices but 2"),
        (
            lambda: tr.MigrationShift.fit(dict.fromkeys([1, 2, 3], ratings()), {1: 0.1, 2: 0.2}),
            "missing for 3",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()
