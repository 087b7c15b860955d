"""The computed law of correlated sectors, against enumeration, closed forms and simulation."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import special

import toricrisk as tr
from tests.digits import assert_digits
from tests.joint.enumeration import Enumerated, on_grid
from tests.sectors.enumeration import loading_states, sector_states

EXPOSURES, PDS, SECTORS = [3, 1, 2, 4], np.array([0.023, 0.103, 0.089, 0.061]), list("XYXZ")
BOOK = tr.Portfolio(EXPOSURES, PDS, sector=SECTORS)
MATRIX = pd.DataFrame([[1, 0.35, -0.1], [0.35, 1, 0.55], [-0.1, 0.55, 1]], list("XYZ"), list("XYZ"))


def close(expected, rel=1e-8):
    return pytest.approx(expected, rel=rel, abs=1e-12)


def enumerated(states, exposures=EXPOSURES):
    return Enumerated(*states, np.array([on_grid(x) for x in exposures]), 1)


def assert_agree(model, truth, level=0.97, measures=("std", "expected_shortfall")):
    assert model.losses().pmf(np.arange(12)) == close(truth.losses()[:12])
    assert model.default_probabilities().tolist() == close([truth.chance(i) for i in range(4)])
    for measure in measures:
        found = model.contributions(measure, None if measure == "std" else level)
        assert found.tolist() == close(truth.contributions(level)[measure])


@pytest.mark.parametrize("correlation", [0, 0.4, 0.97])
def test_three_sectors_with_their_own_asset_correlations(correlation):
    model = tr.FactorModel(BOOK, {"X": 0.3, "Y": 0, "Z": 0.15}, sector_correlation=correlation)
    assert_agree(model, enumerated(sector_states(PDS, SECTORS, [0.3, 0, 0.3, 0.15], correlation, nodes=24)))


def test_two_given_sectors_and_a_named_survivor():
    levels = {"X": 0.9, "Z": 0.3}
    model = tr.FactorModel(BOOK, 0.25, sector_correlation=0.4).given(factor=levels, survived=2)
    truth = enumerated(sector_states(PDS, SECTORS, 0.25, 0.4, levels=levels)).given(survived=[2])
    assert_agree(model, truth)
    assert model.joint_pd(0, 1) == close(truth.chance(0, 1))
    assert model.default_correlation(0, 1, precision=20) == 0


@pytest.mark.parametrize("levels", [None, {"Y": 0.97}])
def test_two_sectors_may_be_opposed(levels):
    sectors = list("XYXY")
    model = tr.FactorModel(tr.Portfolio(EXPOSURES, PDS, sector=sectors), 0.25, sector_correlation=-0.6)
    truth = enumerated(sector_states(PDS, sectors, 0.25, -0.6, levels=levels))
    assert_agree(model.given(factor=levels, defaulted=0), truth.given([0]))


def test_loadings_on_a_market_and_an_own_factor_are_sectors_too():
    loadings = np.column_stack([np.full(4, 0.3), 0.4 * (np.array(SECTORS)[:, None] == list("XYZ"))])
    found = tr.FactorModel(BOOK, loadings=loadings).losses(precision=25).sf(4)
    assert found == tr.FactorModel(BOOK, "0.25", sector_correlation="0.36").losses(precision=25).sf(4)


def test_sure_and_impossible_defaults_shift_the_law():
    pds = [1, 0.1, 0.08, 0]
    model = tr.FactorModel(tr.Portfolio(EXPOSURES, pds, sector=SECTORS), 0.25, sector_correlation=0.4)
    assert_agree(model, enumerated(sector_states(pds, SECTORS, 0.25, 0.4, nodes=20)))


def test_the_t_copula():
    sectors = list("XYXY")
    model = tr.FactorModel(tr.Portfolio(EXPOSURES, PDS, sector=sectors), 0.25, sector_correlation=0.4, dof=7)
    truth = enumerated(sector_states(PDS, sectors, 0.25, 0.4, 7, nodes=20))
    assert_agree(model, truth, measures=["expected_shortfall"])


@pytest.mark.slow
def test_the_t_copula_given_a_sector_and_its_slopes():
    sectors, h = list("XYXY"), 1e-5
    model = tr.FactorModel(tr.Portfolio(EXPOSURES, PDS, sector=sectors), 0.25, sector_correlation=0.4, dof=7)

    def truth(rho=0.25, r=0.4, levels=None):
        return enumerated(sector_states(PDS, sectors, rho, r, 7, levels, nodes=20))

    found = model.given(factor={"X": 0.97}, defaulted=1).defaults(precision=10).pmf(range(5))
    assert found.astype(float) == close(truth(levels={"X": 0.97}).given([1]).defaults())
    moves = [(truth(0.25 + h), truth(0.25 - h)), (truth(r=0.4 + h), truth(r=0.4 - h))]
    slopes = [(up.shortfall(0.97) - down.shortfall(0.97)) / (2 * h) for up, down in moves]
    assert model.sensitivities(level=0.97).dependence.tolist() == close(slopes, 1e-5)


@pytest.mark.parametrize(
    ("pds", "dof", "digits"),
    [
        (["0.02", "0.1"], math.inf, 60),
        (["1e-60", "1e-90"], math.inf, 20),
        pytest.param(["0.02", "0.1"], 3, 25, marks=pytest.mark.slow),
    ],
)
def test_a_pair_has_the_digits_of_its_copula(pds, dof, digits):
    model = tr.FactorModel(
        tr.Portfolio([1, 1], pds, sector=list("XY")), "0.5", sector_correlation="0.4", dof=dof
    )
    both = tr.Copula(asset_correlation="0.2", dof=dof).cdf(*pds, precision=digits + 5)
    assert_digits(model.defaults(precision=digits).pmf(2), str(both), digits)
    assert model.defaults().pmf(2) == pytest.approx(float(both), rel=1e-9, abs=0)


def test_independent_sectors_convolve_into_the_far_tail():
    book = tr.Portfolio([1] * 90, 1e-3, sector=["X"] * 40 + ["Y"] * 50)
    found = tr.FactorModel(book, 0.03, sector_correlation=0).defaults().pmf(np.arange(91))
    expected = np.convolve(*(tr.Merton(1e-3, 0.03).defaults(n).pmf(np.arange(n + 1)) for n in (40, 50)))
    assert expected[-1] < 1e-100
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_long_law_is_the_same_as_far_as_it_is_asked():
    generator = np.random.default_rng(3)
    sectors = generator.choice(list("XYZ"), 120)
    book = tr.Portfolio(generator.uniform(1, 30, 120), generator.uniform(0.001, 0.02, 120), sector=sectors)
    head, whole = (tr.FactorModel(book, 0.15, sector_correlation=0.4, unit=1).losses() for _ in range(2))
    masses = whole.pmf(np.arange(2200))
    assert masses @ np.arange(2200) == close(book.pd.floats @ book.loss.floats)
    assert head.sf([5, 100]) == close([masses[6:].sum(), masses[101:].sum()], 1e-9)
    assert head.mean_excess(100) == close(masses[101:] @ np.arange(1, 2100) / masses[101:].sum(), 1e-9)
    assert head.var() == close(masses @ (np.arange(2200) - head.mean()) ** 2)


def by_trapezoids(formula, known):
    """Evaluate nested integrals over the real line on one grid each."""
    if isinstance(formula, sympy.Integral):
        nodes = np.arange(-9, 9.1, 0.5).reshape(-1, *[1] * len(known))
        return by_trapezoids(formula.function, known | {formula.variables[0]: nodes}).sum(axis=0) / 2
    if not formula.free_symbols or formula.is_Symbol:
        return known[formula] if formula.is_Symbol else float(formula)
    parts = [by_trapezoids(part, known) for part in formula.args]
    rules = {"Add": sum, "Mul": math.prod, "Pow": lambda x: x[0] ** x[1], "exp": lambda x: np.exp(*x)}
    return rules.get(type(formula).__name__, lambda x: special.erfc(*x))(parts)


def test_a_symbolic_correlation_gives_an_integral():
    r, book = sympy.Symbol("r", positive=True), tr.Portfolio([1, 2], [0.1, 0.05], sector=list("XY"))
    model = tr.FactorModel(book, 0.25, sector_correlation=r)
    both = tr.Copula(asset_correlation=0.1).cdf(0.1, 0.05)
    assert by_trapezoids(model.defaults().pmf(2), {r: 0.4}).item() == close(both)
    assert by_trapezoids(model.given(defaulted=0).default_probabilities()[1], {r: 0.4}).item() == close(
        both / 0.1
    )


@pytest.mark.parametrize("dof", [math.inf, 7])
def test_a_full_matrix_still_gives_pds_under_stress(dof):
    model, levels = tr.FactorModel(BOOK, 0.25, sector_correlation=MATRIX, dof=dof), {"X": 0.99, "Y": 0.2}
    truth = enumerated(sector_states(PDS, SECTORS, 0.25, MATRIX, dof, levels))
    stressed = model.given(factor=levels)
    assert stressed.default_probabilities().tolist() == close([truth.chance(i) for i in range(4)])
    assert stressed.contributions("mean").tolist() == close(truth.contributions(0.9)["mean"])
    pds = model.given(defaulted=0).default_probabilities()
    assert pds[1:].tolist() == close([model.joint_pd(0, i) / PDS[0] for i in (1, 2, 3)])


def test_given_loadings_give_pds_under_stress():
    loadings = [[0.3, 0.4], [0.5, 0], [0.1, -0.2], [0, 0]]
    found = (
        tr.FactorModel(BOOK, loadings=loadings).given(factor={1: 0.99}).default_probabilities(precision=15)
    )
    truth = enumerated(loading_states(PDS, loadings, given=[([0, 1], 0.99)]))
    assert found.astype(float).tolist() == close([truth.chance(i) for i in range(4)])


def test_factors_that_are_one_cannot_stand_at_two_levels():
    model = tr.FactorModel(BOOK, 0.25, sector_correlation={("X", "Y"): 1, ("X", "Z"): 0.3, ("Y", "Z"): 0.3})
    stressed = model.given(factor={"X": 0.9, "Y": 0.99})
    for call in (stressed.losses, stressed.default_probabilities, stressed.simulate_losses):
        with pytest.raises(tr.InputError, match="determine one another"):
            call()
    twice, once = (
        model.given(factor=dict.fromkeys(names, 0.9)).default_probabilities() for names in ("XY", "X")
    )
    assert twice.tolist() == close(once.tolist())


def test_what_is_not_computed_points_to_simulation():
    model = tr.FactorModel(BOOK, 0.25, sector_correlation=MATRIX)
    large = tr.Portfolio(np.arange(1, 2001), 0.01, sector=list("XY") * 1000)
    for call in (
        model.losses,
        model.defaults,
        lambda: model.contributions(level=0.99),
        lambda: model.contributions("std"),
        lambda: model.sensitivities(level=0.99),
        tr.FactorModel(large, 0.25, sector_correlation=0.4, unit=1).losses,
    ):
        with pytest.raises(tr.LimitError, match="simulate_losses"):
            call()


@pytest.mark.slow
def test_a_banks_book_is_computed_and_agrees_with_its_simulation(shared):
    book = tr.read_portfolio(shared("inputs/bank_book.csv"))
    model = tr.FactorModel(book, 0.2, sector_correlation=0.4, unit=500_000)
    simulated = model.simulate_losses(relative_error=0.004, rng=1).expected_shortfall(0.999)
    assert abs(model.losses().expected_shortfall(0.999) - simulated.value) < 3 * simulated.standard_error
