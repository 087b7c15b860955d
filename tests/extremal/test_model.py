import math

import numpy as np
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from tests.extremal.models import benchmark, from_pds, three_classes


def test_pds_and_asset_correlation():
    model = three_classes()
    scores = np.array([0.4, 0.5, 0.7]) * math.sqrt(250 / 8.5)
    assert model.default_probabilities() == pytest.approx(stats.t.sf(scores, 8), rel=1e-13)
    assert model.asset_correlation == sympy.Rational(1, 136)
    assert repr(model) == "<CommonShock: 250 obligors, 3 classes, asset_correlation=1/136, dof=8>"
    assert r"\chi^2_{8}" in model._repr_latex_()


def test_another_dof_keeps_the_pds_exactly():
    model = three_classes()
    other = model.with_dof("inf")
    assert list(other.default_probabilities(precision="exact")) == list(
        model.default_probabilities(precision="exact")
    )
    assert stats.norm.sf(np.asarray(other.thresholds) * math.sqrt(250 / 8.5)) == pytest.approx(
        model.default_probabilities(), rel=1e-12
    )


def test_a_portfolio_is_grouped_into_classes():
    book = tr.Portfolio(exposure=[10, 4, 5, 10], pd=[0.02, 0.01, 0.02, 0.02], lgd=[0.5, 1, 1, 1])
    model = tr.CommonShock.from_portfolio(book, asset_correlation="0.2", dof=4)
    assert (list(model.sizes), list(model.exposures)) == ([2, 1, 1], [5, 4, 10])
    assert list(model.default_probabilities()) == [0.02, 0.01, 0.02]
    assert model.asset_correlation == sympy.Rational(1, 5)


def test_default_correlation_matches_the_variance_of_two_obligors():
    model = from_pds([1, 1], [0.02, 0.1], "0.2", 4)
    first, second = 0.02 * 0.98, 0.1 * 0.9
    expected = (model.defaults().var() - first - second) / 2 / math.sqrt(first * second)
    assert model.default_correlation(0, 1) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": [2.5]}, r"sizes\[0\] is 2.5"),
        ({"sizes": ["1/2"]}, "whole number"),
        ({"sizes": [-1]}, r"sizes\[0\] is -1"),
        ({"sizes": [1, 2]}, "sizes has 2, exposures has 1"),
        ({"sizes": [], "exposures": [], "thresholds": []}, "at least one class"),
        ({"sizes": {"A": 5}}, "flat list"),
        ({"exposures": [-1]}, r"exposures\[0\] is -1"),
        ({"thresholds": [math.nan]}, r"thresholds\[0\] is NaN"),
        ({"thresholds": ["high"]}, r"thresholds\[0\]"),
        ({"loading": 1}, "loading is 1"),
        ({"loading": -0.2}, "loading is -0.2"),
        ({"scale": 0}, "scale is 0"),
        ({"idiosyncratic_sd": 0}, "idiosyncratic_sd is 0"),
        ({"dof": 0}, "dof is 0"),
        ({"dof": -math.inf}, "dof is -inf"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(tr.InputError, match=message):
        benchmark(**changes)


def test_limits_and_missing_pds():
    with pytest.raises(tr.LimitError, match="math.inf"):
        benchmark(10**6)
    with pytest.raises(tr.LimitError, match="simulate"):
        benchmark(n=10**9).losses()
    with pytest.raises(tr.InputError, match="no PDs"):
        from_pds([1], None, "0.2", 4)
    with pytest.raises(tr.InputError, match="give a Portfolio"):
        tr.CommonShock.from_portfolio("book.csv", asset_correlation="0.2", dof=4)
    with pytest.raises(tr.InputError, match="has no value"):
        benchmark(sympy.Symbol("nu", positive=True)).estimate_sf(62.5)


def test_a_class_that_cannot_default_has_no_correlation():
    model = from_pds([1, 2], [0, "0.1"], "0.2", 4)
    with pytest.raises(tr.InputError, match="PD of class 0 is 0"):
        model.default_correlation(0, 1)
    assert model.compare_copulas(1).loc[4, "default_correlation"] == model.copula.default_correlation("0.1")
