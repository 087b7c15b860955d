import json
import re
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.stats
import sympy

import toricrisk as tr
from tests.digits import assert_digits
from toricrisk.comparison.pairs import Pairs
from toricrisk.comparison.task import normal_pairs

pytestmark = pytest.mark.filterwarnings("ignore:The toric law has a second mode")

MODELS = ["independent", "toric", "creditrisk", "merton", "t_copula"]
BOOK = tr.Portfolio({"a": 3, "b": 1, "c": 4, "d": 2, "e": 5}, pd=[0.02, 0.05, 0.1, 0.05, 0.03])


def matched_deviation(losses, pds, rho):
    each = np.asarray(losses) * np.sqrt(np.asarray(pds) * (1 - np.asarray(pds)))
    return np.sqrt((1 - rho) * each @ each + rho * each.sum() ** 2)


def test_every_model_has_the_mean_and_the_variance_that_were_asked_for():
    result = tr.compare(BOOK, "0.05")
    figures, losses, pds = result.to_frame(), np.asarray(BOOK.loss), np.asarray(BOOK.pd)
    assert list(figures) == MODELS
    assert figures.loc["mean"].tolist() == pytest.approx([losses @ pds] * 5, rel=1e-9)
    wanted = matched_deviation(losses, pds, 0.05)
    assert figures.loc["std", ["toric", "merton", "t_copula"]].tolist() == pytest.approx(
        [wanted] * 3, rel=1e-8
    )
    assert figures.loc["std", "independent"] == pytest.approx(matched_deviation(losses, pds, 0))
    variance = float(result.matched.loc["creditrisk", "parameters"].split()[-1])
    repeats = (1 + variance) * np.sum((losses * pds) ** 2)
    assert figures.loc["std", "creditrisk"] ** 2 == pytest.approx(wanted**2 + repeats, rel=1e-8)
    assert result.matched["default_correlation"].tolist() == pytest.approx([0, 0.05, 0.05, 0.05, 0.05])


def test_like_obligors_give_the_textbook_laws():
    result = tr.compare(tr.Portfolio([1] * 40, pd="0.05"), "0.03", dof=30)
    counts, variance = np.arange(20), 0.03 * 0.95 / 0.05
    expected = {
        "independent": scipy.stats.binom.sf(counts, 40, 0.05),
        "creditrisk": scipy.stats.nbinom.sf(counts, 1 / variance, 1 / (1 + 2 * variance)),
        "merton": tr.Merton(pd="0.05", default_correlation="0.03").defaults(40).sf(counts),
        "toric": tr.SectorModel({"all": 40}).fit(pd="0.05", default_correlation="0.03").defaults().sf(counts),
    }
    for model, tails in expected.items():
        np.testing.assert_allclose(result.laws[model].sf(counts), tails, rtol=1e-8)


def test_interpolating_many_pds_matches_all_pairs():
    rng = np.random.default_rng(0)
    pds, losses = 10 ** rng.uniform(-4, -0.5, 60), rng.uniform(1, 9, 60)
    first, second = np.triu_indices(60, 1)
    each = losses * np.sqrt(pds * (1 - pds))
    expected = np.average(normal_pairs(0.3)(pds[first], pds[second], 1), weights=each[first] * each[second])
    assert Pairs(pds, losses).achieved(normal_pairs(0.3)).mean == pytest.approx(expected, rel=1e-6)


def test_a_large_book_keeps_every_pd_and_uses_its_sectors():
    rng = np.random.default_rng(3)
    book = tr.Portfolio(np.arange(30) % 7 + 1, rng.uniform(0.002, 0.1, 30).round(4), sector=np.arange(30) % 3)
    result, points = tr.compare(book, "0.01", models="toric"), np.arange(100)
    assert result.matched.loc["toric", "method"] == "computed"
    assert result.laws["toric"].sf(points) == pytest.approx(
        tr.ToricBook(book, "0.01", between="0.01").losses().sf(points)
    )


@pytest.mark.parametrize("between", ["0.4", {("X", "Y"): "0.2", ("X", "Z"): "0.5", ("Y", "Z"): "0.35"}])
def test_asset_and_sector_correlations_reach_every_model(between):
    losses, pds, sectors = np.array([3, 1, 4, 2, 5, 2]), np.array([2, 5, 10, 5, 3, 7]) / 100, list("XYZXYZ")
    book = tr.Portfolio(losses, pds, sector=sectors)
    result = tr.compare(book, asset_correlation="0.25", sector_correlation=between, samples=20_000)
    assert list(result.laws) == MODELS
    merton, (first, second) = tr.FactorModel(book, "0.25", sector_correlation=between), np.triu_indices(6, 1)
    covariances = np.array([*map(merton.joint_pd, first, second)]) - pds[first] * pds[second]
    each = losses * np.sqrt(pds * (1 - pds))
    shared = covariances @ (losses[first] * losses[second])
    mean = shared / (each[first] @ each[second])
    assert result.matched.loc[["merton", "creditrisk"], "default_correlation"].tolist() == pytest.approx(
        [mean] * 2
    )
    variance = float(result.matched.loc["creditrisk", "parameters"].split()[-1])
    repeats = (1 + variance) * np.sum((losses * pds) ** 2)
    assert result.laws["creditrisk"].var() == pytest.approx(each @ each + 2 * shared + repeats)
    assert result.laws["toric"].var() == pytest.approx(each @ each + 2 * shared, rel=0.02)
    assert result.matched.loc["t_copula", "default_correlation"] > mean


def test_values_on_links_are_used(command, tmp_path):
    book, links = tmp_path / "book.csv", tmp_path / "links.csv"
    book.write_text("name,EAD,PD\na,3,2%\nb,1,5%\nc,4,10%\n")
    for text in ("from,to,joint pd\na,b,0.01\n", ",a,b\na,0.02,0.01\nb,0.01,0.05\n"):
        links.write_text(text)
        arguments = "--default-correlation", "0.01", "--links", links, "--without", "t-copula", "--json"
        models = json.loads(command("compare", book, *arguments).out)["models"]
        assert list(models) == MODELS[:-1]
        assert float(models["toric"]["std"]) ** 2 == pytest.approx(
            float(models["independent"]["std"]) ** 2 + 6 * 0.009
        )


def test_a_correlation_that_no_pair_can_have_is_matched_on_average():
    book = tr.Portfolio([1, 2, 3], pd=["0.0001", "0.2", "0.3"])
    result = tr.compare(book, "0.1")
    assert "Merton's" in result.matched.loc["toric", "parameters"]
    assert float(result.laws["toric"].std()) == pytest.approx(
        matched_deviation([1, 2, 3], [1e-4, 0.2, 0.3], 0.1)
    )


def test_a_target_out_of_reach_is_approached_and_flagged():
    with pytest.warns(tr.ToricRiskWarning, match="mean default correlation over all pairs is 0.449"):
        result = tr.compare(tr.Portfolio([1, 2, 3], pd=[0.01, 0.1, 0.3]), "0.9")
    assert result.laws["toric"].std() == pytest.approx(result.laws["merton"].std(), rel=1e-8)


def test_a_model_that_cannot_take_the_book_says_why_and_the_rest_go_on():
    result = tr.compare(tr.Portfolio([1] * 26, pd="0.05"), "0.05", links=nx.complete_graph(26))
    assert "width 25" in result.refused["toric"]
    assert list(result.laws) == [model for model in MODELS if model != "toric"]
    assert "Toric could not take this book" in result.to_html()


def test_links_leave_other_pairs_less_correlated():
    with pytest.warns(tr.ToricRiskWarning, match="Toric: the mean default correlation"):
        result = tr.compare(BOOK, "0.05", links=nx.Graph([("a", "b")]))
    pair = 2 * 0.05 * 3 * np.sqrt(0.02 * 0.98 * 0.05 * 0.95)
    assert result.laws["toric"].var() == pytest.approx(result.laws["independent"].var() + pair)


@pytest.mark.slow
def test_digits():
    figures = tr.compare(tr.Portfolio([1] * 4, pd="0.1"), "0.1", precision=20).to_frame()
    for model in MODELS:
        assert_digits(figures.loc["mean", model], "0.4", 20)
    assert_digits(figures.loc["std", "toric"], sympy.sqrt(sympy.Rational("0.468")), 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"default_correlation": 5}, "'5%'"),
        ({"asset_correlation": 0.2}, "Give one of"),
        ({"sector_correlation": 0.4}, "has no sector"),
        ({"models": ["vasicek"]}, "merton"),
        ({"dof": -1}, "dof"),
        ({"links": nx.Graph([("a", "z")])}, "'z'"),
        ({"precision": "exact"}, "numerically"),
        ({"portfolio": "book.csv"}, "read_portfolio"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(tr.InputError, match=message):
        tr.compare(**{"portfolio": BOOK, "default_correlation": "0.05", **changes})


def test_the_command_and_its_page(command, tmp_path):
    book, report = tmp_path / "<i>.csv", tmp_path / "report.html"
    book.write_text("name,EAD,PD\n<script>x</script>,2,5%\nB,3,10%\nSource: made up\n")
    result = command("compare", book, "--default-correlation", "0.1", "--report", report, "--json")
    document, page = json.loads(result.out), report.read_text()
    assert list(document["models"]) == MODELS
    assert Fraction(document["models"]["independent"]["value_at_risk"]["0.99"]) == 3
    assert "skipped as a note" in document["warnings"][0]
    assert "skipped as a note" in page
    assert f"toricrisk {tr.__version__}" in page
    assert "<script>" not in page
    assert "<i>" not in page
    assert [target[:5] for target in re.findall(r'(?:src|href)="(.*?)"', page)] == ["data:"]
    assert "Expected shortfall, 0.999" in command("compare", book, "--default-correlation", "0.1").out
