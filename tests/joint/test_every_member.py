"""Every model of a book through every member, against enumeration."""

import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest

import toricrisk as tr
from tests.digits import assert_digits
from tests.joint.enumeration import (
    POINTS,
    Enumerated,
    beta_on_grid,
    factor_states,
    on_grid,
    poisson_states,
    toric_states,
)
from tests.sectors.enumeration import sector_states

NAMES, SECTORS, RATINGS = ["Acme", "Bolt", "Cork", "Dyne"], ["X", "Y", "X", "Y"], ["A", "B", "B", "C"]
PDS, UNIT, LEVEL = np.array([0.023, 0.103, 0.089, 0.061]), 10, 0.99
LOANS = [0, 1, 0, 2, 3]
BOOK = tr.Portfolio(
    exposure=[55, 50, 34, 80, 42],
    pd=PDS[LOANS],
    lgd=[0.45, 0.62, 0.5, 0.5, 0.3],
    lgd_std=[0.2, 0, 0, 0, 0.15],
    **{
        key: [labels[i] for i in LOANS]
        for key, labels in {"obligor": NAMES, "sector": SECTORS, "rating": RATINGS}.items()
    },
)
SEVERITIES = np.array(
    [
        np.convolve(beta_on_grid(5.5, 0.45, 0.2), on_grid(1.7))[:POINTS],
        on_grid(3.1),
        on_grid(4),
        beta_on_grid(4.2, 0.3, 0.15),
    ]
)


@dataclass(frozen=True)
class Case:
    """`states` enumerates at some PDs and `dependence`; `factor` puts one factor at 97%."""

    build: Callable
    states: Callable
    dependence: dict
    factor: object = None

    def enumerated(self, pds=PDS, level=None, changed=None):
        return Enumerated(*self.states(pds, self.dependence | (changed or {}), level), SEVERITIES, UNIT)


PAIRS = {"X": [(0, 2)], "Y": [(1, 3)], "between": [(0, 1), (0, 3), (1, 2), (2, 3)]}
CASES = {
    "merton": Case(
        lambda rho: tr.FactorModel(BOOK, rho, unit=UNIT),
        lambda pds, rho, level: factor_states(pds, np.array([rho[s] for s in SECTORS]), level=level),
        {"X": 0.25, "Y": 0.4},
        "97%",
    ),
    "t-copula": Case(
        lambda rho: tr.FactorModel(BOOK, **rho, dof=7, unit=UNIT),
        lambda pds, rho, level: factor_states(pds, rho["asset_correlation"], 7, level),
        {"asset_correlation": 0.2},
        "97%",
    ),
    "sectors": Case(
        lambda rho: tr.FactorModel(BOOK, **rho, unit=UNIT),
        lambda pds, rho, level: sector_states(pds, SECTORS, **rho, levels=level and {"Y": level}),
        {"asset_correlation": 0.25, "sector_correlation": 0.4},
        {"Y": "97%"},
    ),
    "creditrisk": Case(
        lambda variance: tr.CreditRiskPlus(BOOK, variance, unit=UNIT, rounding="split"),
        lambda pds, variance, level: poisson_states(pds, SECTORS, variance, level and {"Y": level}),
        {"X": 0.7, "Y": 1.3},
        {"Y": "97%"},
    ),
    "toric": Case(
        lambda rho: tr.ToricBook(BOOK, {s: rho[s] for s in "XY"}, between=rho["between"], unit=UNIT),
        lambda pds, rho, level: toric_states(pds, [(PAIRS[name], rho[name]) for name in rho]),
        {"X": 0.09, "Y": 0.05, "between": 0.02},
    ),
    "toric, negative asset correlation": Case(
        lambda rho: tr.ToricBook(
            BOOK, asset_correlation={s: rho[s] for s in "XY"}, between=rho["between"], unit=UNIT
        ),
        lambda pds, rho, level: toric_states(
            pds, [(PAIRS[name], rho[name]) for name in rho], "asset_correlation"
        ),
        {"X": 0.3, "Y": 0.2, "between": -0.1},
    ),
    "toric, links": Case(
        lambda rho: tr.ToricBook(BOOK, asset_correlation=rho, links=nx.Graph(list(rho)), unit=UNIT),
        lambda pds, rho, level: toric_states(
            pds, [([[*map(NAMES.index, link)]], rho[link]) for link in rho], "asset_correlation"
        ),
        {("Acme", "Bolt"): 0.3, ("Acme", "Dyne"): 0.15, ("Bolt", "Dyne"): -0.1, ("Bolt", "Cork"): 0.2},
    ),
}
EVIDENCE = {
    "plain": ({}, {}),
    "default": ({"defaulted": "Acme"}, {"defaulted": [0]}),
    "both": ({"defaulted": ["Cork"], "survived": "Acme"}, {"defaulted": [2], "survived": [0]}),
    "bad year": ({"factor": True}, {}),
    "default in a bad year": ({"defaulted": "Cork", "factor": True}, {"defaulted": [2]}),
}


def close(expected, rel=1e-8):
    return pytest.approx(expected, rel=rel, abs=1e-9)


def conditioned(name, evidence):
    case, (given, rows) = CASES[name], EVIDENCE[evidence]
    level = 0.97 if "factor" in given else None
    model = case.build(case.dependence).given(**given | {"factor": level and case.factor})
    return model, case.enumerated(level=level).given(**rows)


def by_label(values, labels):
    return {label: values[np.array(labels) == label].sum() for label in labels}


def runs(name, evidence, precision):
    is_long = precision != "float64" and name == "t-copula" and "bad year" not in evidence
    return not is_long and (CASES[name].factor or "bad year" not in evidence)


@pytest.mark.parametrize(
    ("name", "evidence", "precision"),
    [(n, e, p) for n in CASES for e in EVIDENCE for p in ("float64", 15) if runs(n, e, p)],
)
def test_every_member_agrees_with_enumeration(name, evidence, precision):
    (model, truth), options = conditioned(name, evidence), {"precision": precision}

    def floats(values):
        return np.asarray(values, dtype=float)

    assert floats(model.losses(**options).pmf(UNIT * np.arange(25))) == close(truth.losses()[:25])
    assert floats(model.defaults(**options).pmf(range(5))) == close(np.append(truth.defaults(), 0)[:5])
    assert float(model.losses(**options).expected_shortfall(LEVEL)) == close(truth.shortfall(LEVEL))
    assert floats(model.default_probabilities(**options)) == close([truth.chance(i) for i in range(4)])
    assert float(model.joint_pd("Bolt", "Dyne", **options)) == close(truth.chance(1, 3))
    assert float(model.default_correlation("Bolt", "Dyne", **options)) == close(truth.correlation(1, 3))
    for measure, parts in truth.contributions(LEVEL).items():
        level = None if measure in ("mean", "std") else LEVEL
        for by, labels in {"obligor": NAMES, "sector": SECTORS, "rating": RATINGS}.items():
            shares = model.contributions(measure, level, by=by, **options).drop("specific", errors="ignore")
            assert shares.astype(float).to_dict() == close(by_label(parts, labels)), (measure, by)


@pytest.mark.parametrize(
    ("name", "precision"), [(n, p) for n in CASES for p in ("float64", 12) if runs(n, "", p)]
)
def test_sensitivities_are_the_slopes_of_the_enumerated_shortfall(name, precision):
    case, h = CASES[name], 1e-5

    def slope(moved):
        return (moved(h).shortfall(LEVEL) - moved(-h).shortfall(LEVEL)) / (2 * h)

    found = case.build(case.dependence).sensitivities("expected_shortfall", LEVEL, precision=precision)
    to_pds = [slope(lambda h, one=one: case.enumerated(PDS + h * one)) for one in np.eye(4)]
    to_dependence = {
        key: slope(lambda h, key=key: case.enumerated(changed={key: case.dependence[key] + h}))
        for key in case.dependence
    }
    assert found.pd.astype(float).tolist() == close(to_pds, 1e-5)
    assert found.dependence.astype(float).to_dict() == close(to_dependence, 1e-5)


@pytest.mark.parametrize(
    ("name", "evidence"), [(n, e) for n in CASES for e in EVIDENCE if runs(n, e, "float64")]
)
def test_simulations_agree_with_enumeration(name, evidence):
    (model, truth), samples = conditioned(name, evidence), 60_000
    draws, means = model.sample(samples, rng=1), truth.contributions(LEVEL)["mean"]
    for i, j in [(0, 0), (1, 1), (2, 2), (1, 3), (0, 2)]:
        chance, seen = truth.chance(i, j), (draws.iloc[:, [i, j]] > 0).all(axis=1).mean()
        assert abs(seen - chance) <= 4 * np.sqrt(abs(chance * (1 - chance)) / samples) + 1e-9
    mean = model.simulate_losses(samples=samples, rng=2).mean()
    assert abs(mean.value - means.sum()) < 4 * mean.standard_error
    for share, expected in zip(model.contributions("mean", samples=samples, rng=3), means, strict=True):
        assert abs(share.value - expected) <= 4 * share.standard_error + 1e-9


@pytest.mark.parametrize("name", CASES)
def test_a_model_is_immutable_pickles_and_ignores_the_number_of_workers(name):
    model = conditioned(name, "default")[0]
    alone = model.simulate_losses(samples=20_000, rng=5).mean()
    with ThreadPoolExecutor(2) as pool:
        assert model.simulate_losses(samples=20_000, rng=5, executor=pool).mean().value == alone.value
    assert model.losses().sf(50) == pickle.loads(pickle.dumps(model)).losses().sf(50)
    assert "given that 'Acme' defaulted" in repr(model)
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.portfolio = BOOK


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.given(defaulted="Acne"), "No obligor is called 'Acne'"),
        (lambda model: model.given(defaulted="Acme", survived="Acme"), "both as defaulted and as surviving"),
        (lambda model: model.given(defaulted=[True, False, False, False]), "not a mask"),
        (lambda model: model.given(factor={"Z": "99%"}), "no factor"),
        (lambda model: model.contributions("expected_shortfall"), "needs a level"),
        (lambda model: model.contributions("mean", by="country"), "obligor"),
        (lambda model: model.contributions("mean", rng=1), "Give samples too"),
        (lambda model: model.given(survived="Acme").sensitivities(level=0.99), "before given"),
    ],
)
def test_bad_questions_name_the_way_out(name, call, message):
    with pytest.raises(tr.InputError, match=message):
        call(CASES[name].build(CASES[name].dependence))


@pytest.mark.parametrize("key", ["FactorModel", "FactorModel, two sectors", "ToricBook"])
def test_reference_values_to_30_digits(reference, key):
    case = reference("book_models")[key]
    book = tr.Portfolio(case["exposure"], case["pd"], sector=case["sector"])
    options = ("asset_correlation", "sector_correlation", "default_correlation", "between")
    model = getattr(tr, key.split(",")[0])(book, **{name: case[name] for name in options if name in case})
    law, level = model.losses(precision=30), case["level"]
    assert int(law.value_at_risk(level)) == case["value_at_risk"]
    found = {
        "defaults": model.defaults(precision=30).pmf(range(len(book) + 1)),
        "expected_shortfall": [law.expected_shortfall(level)],
        "shortfall_contributions": model.contributions("expected_shortfall", level, precision=30),
        "pds_given_first_defaults": model.given(defaulted=0).default_probabilities(precision=30),
    }
    for name, values in found.items():
        for value, expected in zip(values, np.atleast_1d(case[name]), strict=True):
            assert_digits(value, expected, 30)
