"""One loss grid: loans of one obligor, random LGDs and shared rounding, in every model."""

import networkx as nx
import numpy as np
import pytest

import toricrisk as tr
from tests.joint.enumeration import Enumerated, factor_states, on_grid
from tests.joint.test_every_member import BOOK, NAMES, PDS, SEVERITIES, UNIT, close

GRAPH = nx.Graph([("Cork", "Acme"), ("Acme", "Bolt"), ("Bolt", "Cork"), ("Dyne", "Bolt")])


@pytest.mark.parametrize("precision", ["float64", 20])
def test_a_toric_fit_takes_a_book_with_random_lgds(precision):
    fit = tr.ToricModel(GRAPH).fit(
        dict(zip(NAMES, PDS, strict=True)), default_correlation=0.1, precision=precision
    )
    states = factor_states(PDS, 0.1)[0]
    chances = np.array([float(fit.probability(dict(zip(NAMES, x, strict=True)))) for x in states])
    whole, options = Enumerated(states, chances, SEVERITIES, UNIT), {"unit": UNIT, "rounding": "split"}
    for law, truth in ((fit, whole), (fit.given(defaulted="Bolt"), whole.given([1]))):
        assert law.losses(BOOK, **options).pmf(UNIT * np.arange(25)).astype(float) == close(
            truth.losses()[:25]
        )
        for measure, parts in truth.contributions(0.99).items():
            shares = law.contributions(
                measure, None if measure in ("mean", "std") else 0.99, exposure=BOOK, **options
            )
            assert shares[NAMES].astype(float).tolist() == close(parts), measure


def test_split_rounding_gives_one_mean_in_every_model(said):
    exposures, pds = [150, 75, 250], ["0.05", "0.1", "0.035"]
    book, options = tr.Portfolio(exposures, pds), {"unit": 100, "rounding": "split"}
    fit = tr.ToricModel(nx.path_graph(3)).fit(pds, default_correlation="0.1")
    laws = [
        fit.losses(exposures, **options),
        tr.FactorModel(book, 0.2, unit=100).losses(),
        tr.CreditRiskPlus(book, 0.5, **options).losses(),
        tr.Merton(asset_correlation=0.2).losses(book, **options),
    ]
    assert [law.pmf(100 * np.arange(100)) @ (100 * np.arange(100)) for law in laws] == close([23.75] * 4)
    assert "moves the expected loss by +28.4%, from 23.75 to 30.5" in said(fit.losses, exposures, unit=100)[1]


def test_split_rounding_is_exact_with_exact_fits():
    fit = tr.ToricModel(nx.path_graph(2)).fit(["1/10", "1/5"], "1/20", precision="exact")
    assert str(fit.losses([150, 75], unit=100, rounding="split").pmf(0)) == "63/80"


@pytest.mark.parametrize("precision", ["float64", 20])
def test_sectors_given_some_firms_match_the_graph_of_those_firms(precision):
    sectors = tr.SectorModel({"A": 3, "B": 2}).fit(
        {"A": "0.04", "B": "0.11"}, default_correlation="0.07", precision=precision
    )
    pds = ["0.04"] * 3 + ["0.11"] * 2
    graph = tr.ToricModel(nx.complete_graph(5)).fit(pds, default_correlation="0.07")
    ours, theirs = sectors.given(defaulted="A", survived="B"), graph.given(defaulted=0, survived=3)
    assert float(sectors.joint_pd("A", "B")) == close(graph.joint_pd(0, 3))
    assert float(ours.joint_pd("A", "A")) == close(theirs.joint_pd(1, 2))
    assert float(ours.default_correlation("A", "B")) == close(theirs.default_correlation(1, 4))
    assert ours.default_probabilities().astype(float).tolist() == close(
        theirs.default_probabilities()[[1, 4]].tolist()
    )
    options, points = {"unit": 10, "rounding": "split"}, 10 * np.arange(20)
    assert ours.losses({"A": 17, "B": 32}, **options).pmf(points).astype(float) == close(
        theirs.losses([17, 17, 17, 32, 32], **options).pmf(points)
    )
    shares = theirs.contributions(level=0.99, exposure=[17, 17, 17, 32, 32], **options)
    found = ours.contributions(level=0.99, exposure={"A": 17, "B": 32}, **options)
    assert found.astype(float).tolist() == close([shares[:3].sum(), shares[3:].sum()])
    with pytest.raises(tr.InputError, match="takes 3 firms of 'B', which has 2"):
        sectors.given(defaulted={"B": 3})


def test_a_long_law_is_the_same_whether_its_head_or_all_of_it_is_asked_for():
    rng = np.random.default_rng(3)
    book = tr.Portfolio(rng.uniform(0.3, 9, 150), rng.uniform(0.001, 0.02, 150), 0.4, lgd_std=0.15)
    head, whole = (tr.FactorModel(book, 0.15, unit=1).losses() for _ in range(2))
    masses = whole.pmf(np.arange(1000))
    assert masses @ np.arange(1000) == close(book.pd.floats @ book.loss.floats)
    for x in (5, 30, 70, 150, 500):
        assert head.sf(x) == pytest.approx(masses[x + 1 :].sum(), rel=1e-9)
    assert head.var() == close(masses @ (np.arange(1000) - head.mean()) ** 2)


def test_simulated_shortfall_contributions_cover_the_computed_ones():
    exposures = [8, 5, 4, 12]
    model = tr.FactorModel(tr.Portfolio(exposures, PDS), 0.2, dof=7)
    truth = Enumerated(*factor_states(PDS, 0.2, 7), np.array([on_grid(x) for x in exposures]), 1)
    parts = truth.contributions(0.97)["expected_shortfall"]
    runs = [model.contributions(level=0.97, samples=8000, rng=seed) for seed in range(60)]
    covered = [
        abs(x.value - y) < 1.96 * x.standard_error for run in runs for x, y in zip(run, parts, strict=True)
    ]
    assert 0.91 <= np.mean(covered) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lgd_std": [0.1, 0.5, 0.1]}, "lgd_std of the obligor in row 1 is 0.5.*less than 0.4899"),
        (
            {"obligor": ["a", "b", "a"], "pd": [0.1, 0.1, 0.2]},
            "row 2 is 0.2.*row 0 is 0.1.*different obligors",
        ),
        ({"obligor": ["a", "b", "a"], "sector": ["X", "X", "Y"]}, "sector of the obligor in row 2 is 'Y'"),
        ({"obligor": ["a", None, "a"]}, "row 1 is missing"),
    ],
)
def test_bad_loans_name_the_row_and_the_way_out(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Portfolio(**{"exposure": [1, 2, 3], "pd": 0.1, "lgd": 0.4} | options)


def test_a_repeated_counterparty_is_one_obligor(shared):
    book = tr.read_portfolio(shared("inputs/facilities.csv"))
    assert dict(zip(book.names, book.loss, strict=True)) == {"Acme": 95, "Bolt": 80}


def test_users_of_fixed_lgds_say_so(said):
    assert "compare takes each LGD at its mean" in said(tr.compare, BOOK, 0.05, unit=UNIT)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["creditrisk", "merton", "t-copula"])
def test_a_bank_book_with_random_lgds(shared, said, name):
    path = shared("inputs/bank_book.csv")
    book = said(tr.read_portfolio, path, columns={"lgd_std": "LGD_sd"})[0]
    largest = book.names[book.exposure.floats.argmax()]
    if name == "t-copula":
        model = tr.FactorModel(book, 0.2, dof=12)
        law = model.simulate_losses(samples=20_000, level=0.99, rng=1)
        shares = model.contributions(level=0.99, by="sector", samples=20_000, rng=1)
        assert sum(share.value for share in shares) == close(law.expected_shortfall(0.99).value)
        stressed = model.given(defaulted=largest).simulate_losses(samples=5000, rng=2).mean()
        assert (
            stressed.value - 4 * stressed.standard_error
            > law.mean().value + book.loss[book.position(largest)]
        )
        return
    model = (
        tr.FactorModel(book, 0.2, unit=500000)
        if name == "merton"
        else tr.CreditRiskPlus(book, 1, unit=500000)
    )
    assert model.losses().mean() == close(book.pd.floats @ book.loss.floats)
    assert model.contributions(level=0.999).sum() == close(model.losses().expected_shortfall(0.999))
    stressed = model.given(defaulted=largest)
    simulated = stressed.simulate_losses(samples=10_000, rng=2)
    for found, estimate in [
        (stressed.losses().mean(), simulated.mean()),
        (stressed.losses().expected_shortfall(0.9), simulated.expected_shortfall(0.9)),
    ]:
        assert abs(found - estimate.value) < 4 * estimate.standard_error
