"""The toric model of a book against enumeration and `SectorModel`. All books are made up."""

import itertools
import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import toricrisk as tr
from tests.digits import assert_digits
from tests.joint.enumeration import Enumerated, on_grid, toric_states
from toricrisk.toric.book.weights import Largest, Logarithms

pytestmark = pytest.mark.filterwarnings("ignore:The toric law has a second mode")

SECTORS = list("XYXZYXYX")
PDS = np.array([0.03, 0.08, 0.03, 0.11, 0.02, 0.06, 0.08, 0.03])
LOSSES = np.array([3, 2.5, 5, 2, 8.2, 1, 4, 6])
BOOK = tr.Portfolio(LOSSES, PDS, sector=SECTORS)
MATRIX = pd.DataFrame([[0.08, 0.02, -0.01], [0.02, 0.05, 0.03], [-0.01, 0.03, 0.5]], list("XYZ"), list("XYZ"))


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=1e-11)


def enumerated(values, name_of, pds=PDS, kind="default_correlation"):
    pairs = list(itertools.combinations(range(len(pds)), 2))
    sets = [
        ([x for x in pairs if name_of(*sorted(SECTORS[i] for i in x)) == name], values[name])
        for name in values
    ]
    return Enumerated(*toric_states(pds, sets, kind), np.array([*map(on_grid, LOSSES)]), 1)


def by_sector(s, t):
    return s if s == t else "between"


SHAPES = {
    "all": ({"all": 0.04}, lambda s, t: "all", lambda x: (x["all"], None)),
    "all, negative": ({"all": -0.01}, lambda s, t: "all", lambda x: (x["all"], None)),
    **{
        f"between {b}": (
            {"X": 0.08, "Y": -0.01, "between": b},
            by_sector,
            lambda x: ({"X": x["X"], "Y": x["Y"]}, x["between"]),
        )
        for b in (0.02, 0, -0.015)
    },
    "matrix": (
        {(s, t): MATRIX.loc[s, t] for s, t in itertools.combinations_with_replacement("XYZ", 2) if s != "Z"},
        lambda s, t: (s, t),
        lambda x: (MATRIX, None),
    ),
}


@pytest.mark.parametrize("precision", ["float64", 14])
@pytest.mark.parametrize("kind", ["default_correlation", "asset_correlation"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_dependence_agrees_with_enumeration(shape, kind, precision):
    values, name_of, arguments = SHAPES[shape]
    given, between = arguments(values)
    model, truth = (
        tr.ToricBook(BOOK, **{kind: given}, between=between, unit=1),
        enumerated(values, name_of, kind=kind),
    )
    for stressed, known in [
        (model, truth),
        (model.given(defaulted=[0, 4], survived=2), truth.given([0, 4], [2])),
    ]:
        assert np.float64(stressed.losses(precision=precision).pmf(range(30))) == close(known.losses()[:30])
        assert np.float64(stressed.defaults(precision=precision).pmf(range(8))) == close(
            np.append(known.defaults(), 0)[:8]
        )
        for measure, level in (("std", None), ("expected_shortfall", 0.98)):
            shares = stressed.contributions(measure, level, precision=precision)
            assert shares.astype(float).tolist() == close(known.contributions(0.98)[measure], 1e-8)
    found, h = model.sensitivities(level=0.98, precision=precision), 1e-5
    for row in (0, 4):  # one of a class of three, and one alone
        ends = [
            enumerated(values, name_of, PDS + x * (np.arange(8) == row), kind).shortfall(0.98)
            for x in (h, -h)
        ]
        assert float(found.pd[row]) == close((ends[0] - ends[1]) / (2 * h), 1e-6)
    for name in values:
        ends = [
            enumerated(values | {name: values[name] + x}, name_of, kind=kind).shortfall(0.98) for x in (h, -h)
        ]
        assert float(found.dependence.to_dict()[name]) == close((ends[0] - ends[1]) / (2 * h), 1e-6)


@pytest.mark.parametrize("shape", ["between 0.02", "matrix"])
def test_samples_have_the_law_of_the_states(shape):
    values, name_of, arguments = SHAPES[shape]
    given, between = arguments(values)
    draws = tr.ToricBook(BOOK, given, between=between).given(defaulted=2).sample(100_000, rng=1).to_numpy()
    truth = enumerated(values, name_of).given([2])
    expected = truth.states.T @ (truth.states * truth.chances[:, None])
    assert np.all(np.abs(draws.T @ draws / len(draws) - expected) <= 4 * np.sqrt(expected / len(draws)))


def test_like_firms_give_the_sector_model_to_30_digits():
    sizes, pds = {"B": 7, "C": 5}, {"B": "0.03", "C": "0.11"}
    names = [name for name, size in sizes.items() for _ in range(size)]
    book = tr.Portfolio([2 + (name == "C") for name in names], [pds[name] for name in names], sector=names)
    pairs = {("B", "B"): "0.04", ("C", "C"): "0.07", ("B", "C"): "0.015"}
    old, within = (
        tr.SectorModel(sizes).fit(pds, default_correlation=pairs, precision=35),
        {"B": "0.04", "C": "0.07"},
    )
    new = tr.SectorModel(sizes).fit(pds, default_correlation=within, between="0.015", precision=30)
    laws = [new.losses({"B": 2, "C": 3})]
    laws += [
        model.losses(precision=30)
        for model in (tr.ToricBook(book, pairs), tr.ToricBook(book, within, between="0.015"))
    ]
    for law, x in itertools.product(laws, (0, 7, 28)):
        assert_digits(law.sf(x), old.losses({"B": 2, "C": 3}).sf(x), 30)
    for question in (
        lambda fit: fit.couplings["C", "C"],
        lambda fit: fit.given(defaulted={"B": 2}, survived="C").probability([3, 1]),
        lambda fit: fit.defaults("C").sf(2),
        lambda fit: fit.joint_pd("B", "C"),
        lambda fit: fit.contributions(level="0.99", exposure=[2, 3])["C"],
        lambda fit: fit.derivatives(defaults_above=4).default_correlation["B", "B"],
    ):
        assert_digits(question(new), question(old), 30)
    assert_digits(new.couplings["between"], old.couplings["B", "C"], 30)


def test_between_takes_eight_sectors_of_fifteen():
    pds = np.linspace(0.005, 0.06, 8)
    fit = tr.SectorModel(dict.fromkeys(range(8), 15)).fit(pds, default_correlation=0.05, between=0.01)
    spreads = np.sqrt(pds * (1 - pds))
    own = spreads @ spreads
    assert fit.defaults().var() == close(
        15 * own + 15 * 14 * 0.05 * own + 225 * 0.01 * (spreads.sum() ** 2 - own)
    )


def made_up(size, seed=1):
    rng = np.random.default_rng(seed)
    pds = np.exp(rng.uniform(math.log(0.001), math.log(0.08), size)).round(7)
    return tr.Portfolio(rng.integers(1, 9, size), pds, sector=np.arange(size) % 8)


def count_variance(book, within, between):
    spreads = np.sqrt(book.pd.floats * (1 - book.pd.floats))
    sums = np.array([spreads[book.members(sector)[0]].sum() for sector in book.sectors])
    return (1 - within) * spreads @ spreads + (within - between) * sums @ sums + between * sums.sum() ** 2


def test_the_far_tail_of_125_names_keeps_its_digits():
    model = tr.ToricBook(book := made_up(125), "0.05", between="0.02")
    law, fine = model.losses(), model.losses(precision=12)
    points = np.linspace(0, book.loss.floats.sum() - 1, 12).round()
    assert law.sf(points) == pytest.approx(np.float64(fine.sf(points)), rel=1e-9, abs=0)
    assert model.defaults().var() == close(count_variance(book, 0.05, 0.02))


def test_the_value_at_risk_jumps_at_the_level_of_the_second_mode():
    model = tr.ToricBook(made_up(400), "0.02")
    with pytest.warns(tr.ToricRiskWarning, match="second mode"):
        law, mode = model.defaults(), model.second_mode
    assert law.sf(mode.above) == close(mode.probability)
    below, above = (law.value_at_risk(mode.level + x * mode.probability) for x in (-0.1, 0.1))
    assert below < 60
    assert above > 0.9 * mode.defaults > 300


def test_certain_fates_and_missing_sectors():
    sectors = [*SECTORS[:3], None, *SECTORS[4:], "X", "W"]
    with pytest.warns(tr.ToricRiskWarning, match="No sector is given for 3"):
        model = tr.ToricBook(
            tr.Portfolio([*LOSSES, 7, 9], [*PDS, 1, 0], sector=sectors), 0.05, between=0.01, unit=1
        )
    truth = enumerated({"X": 0.05, "Y": 0.05, "between": 0.01}, by_sector)
    assert model.losses().pmf(range(7, 30)) == close(truth.losses()[:23])
    assert model.defaults().pmf(range(1, 10)) == close(truth.defaults())
    assert model.contributions(level=0.98).tolist() == close(
        [*truth.contributions(0.98)["expected_shortfall"], 7, 0]
    )
    assert [model.parameters().fields[row] for row in (8, 9)] == [math.inf, -math.inf]
    assert model.sample(50, rng=1)[[8, 9]].sum().tolist() == [50, 0]


def test_independence_is_exact():
    model = tr.ToricBook(BOOK, {"X": "0.05", "Y": 0}, between=0)
    assert [model.parameters(precision=20).couplings[name] for name in ("Y", "between")] == [0, 0]
    assert [model.default_correlation(*pair, precision=20) for pair in ((0, 1), (1, 4))] == [0, 0]


def test_rounding_up_keeps_the_mean():
    assert (
        tr.ToricBook(BOOK, 0.03, unit=4, rounding="up").losses().var()
        > tr.ToricBook(BOOK, 0.03).losses().var()
    )
    assert tr.ToricBook(BOOK, 0.03, unit=4, rounding="up").losses().pmf(range(0, 60, 4)) @ range(
        0, 60, 4
    ) == close(PDS @ LOSSES)


def test_the_admissible_range_is_sharp():
    with pytest.raises(tr.InfeasibleError, match=r"within 'Y' is 0.9.*inside \[-0.0\d+, 0.\d+\]") as caught:
        tr.ToricBook(BOOK, {"X": 0.05, "Y": 0.9}, between=0)
    for end, outward in zip(str(caught.value).split("[")[1].rstrip("].").split(", "), (-1, 1), strict=True):
        tr.ToricBook(BOOK, {"X": 0.05, "Y": end}, between=0)
        with pytest.raises(tr.InfeasibleError):
            tr.ToricBook(BOOK, {"X": 0.05, "Y": Fraction(end) + Fraction(outward, 10**5)}, between=0)


INDEFINITE = pd.DataFrame(
    [[0.1, 0.15, -0.05], [0.15, 0.1, 0.15], [-0.05, 0.15, 0.1]], list("XYZ"), list("XYZ")
)
THREE = tr.Portfolio([1] * 30, "0.2", sector=list("XYZ") * 10)


@pytest.mark.parametrize(
    ("book", "arguments", "error", "message"),
    [
        (
            THREE,
            {"default_correlation": 0.01, "between": 0.3},
            tr.InfeasibleError,
            "between the sectors is 0.3.*inside",
        ),
        (THREE, {"default_correlation": INDEFINITE}, tr.InfeasibleError, "between 'X' and 'Z'"),
        (THREE, {"asset_correlation": -0.5}, tr.InfeasibleError, "of all pairs is -0.5.*above -0.0"),
        (THREE, {"default_correlation": 1}, tr.InputError, "not on an end"),
        (
            THREE,
            {"default_correlation": {"X": 0.1, "Y": 0.1}, "between": 0},
            tr.InputError,
            "missing for the sector 'Z'",
        ),
        (THREE, {"default_correlation": {"Q": 0.1}, "between": 0}, tr.InputError, "names 'Q'"),
        (THREE, {"default_correlation": dict.fromkeys("XYZ", 0.1)}, tr.InputError, "Give between"),
        (THREE, {"default_correlation": INDEFINITE + 0.9 * np.eye(3)}, tr.InputError, "diagonal"),
        (THREE, {"default_correlation": 0.1, "asset_correlation": 0.2}, tr.InputError, "Give one of"),
        (THREE, {"default_correlation": 0.1, "links": nx.Graph([(0, 99)])}, tr.InputError, "name 99"),
        (
            tr.Portfolio([1, 2], 0.1, weights={"X": [1, 0.5]}),
            {"default_correlation": 0.1, "between": 0},
            tr.InputError,
            "row 1 is only partly",
        ),
        (
            made_up(125),
            {"default_correlation": pd.DataFrame(np.full((8, 8), 0.01))},
            tr.LimitError,
            "between=",
        ),
        (tr.Portfolio([1] * 20_001, 0.1), {"default_correlation": 0.1}, tr.LimitError, "20,000"),
    ],
)
def test_bad_input_is_named(book, arguments, error, message):
    with pytest.raises(error, match=message):
        tr.ToricBook(book, **arguments)


@pytest.mark.parametrize("slope", [0.5, 8, 200])
def test_long_convolutions_of_logarithms(slope):
    rng = np.random.default_rng(2)
    first, second = (np.cumsum(rng.uniform(-slope, slope / 2, size)) for size in (90, 203))
    terms = np.fliplr(first[:, None] + second)
    diagonals = [terms.diagonal(k) for k in range(202, -90, -1)]
    assert Logarithms().convolve(first, second) == pytest.approx([*map(logsumexp, diagonals)], abs=1e-11)
    assert Largest().convolve(first, second).tolist() == [*map(max, diagonals)]


@pytest.mark.slow
def test_a_bank_book_meets_its_targets(shared, said):
    book = said(tr.read_portfolio, shared("inputs/bank_book.csv"))[0]
    model = tr.ToricBook(book, "0.03", between="0.01", unit=500000)
    pds = model.contributions("mean").to_numpy() / book.loss.floats
    assert pds == pytest.approx(book.pd.floats, rel=1e-9, abs=0)
    points = 500000 * np.arange(model.banding.units.sum() + 1)
    assert model.losses().pmf(points) @ points == close(book.pd.floats @ book.loss.floats)
    assert model.defaults().var() == close(count_variance(book, 0.03, 0.01))
    simulated = model.simulate_losses(samples=20_000, rng=1).sf(2e8)
    assert abs(simulated.value - model.losses().sf(2e8)) < 4 * simulated.standard_error
