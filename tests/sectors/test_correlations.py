"""Sector correlations and loadings as users give them, and as they get them wrong."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy

import toricrisk as tr
from toricrisk.joint.correlations import nearest_correlations

BOOK = tr.Portfolio(
    [8, 5, 4, 3], ["0.02", "0.1", "0.08", "0.05"], sector=list("XYZX"), names=["Acme", "Bolt", "Cork", "Dyne"]
)
PAIRS = {("X", "Y"): "0.35", ("Z", "X"): "-0.1", ("Y", "Z"): "0.55"}


def frame(rows, labels="XYZ"):
    return pd.DataFrame(rows, list(labels), list(labels))


MATRIX = frame([[1, 0.35, -0.1], [0.35, 1, 0.55], [-0.1, 0.55, 1]])


def joint_pds(model):
    return [
        model.joint_pd(*pair)
        for pair in [("Acme", "Bolt"), ("Acme", "Cork"), ("Bolt", "Cork"), ("Acme", "Dyne")]
    ]


def expected(correlations):
    pds = [(0.02, 0.1), (0.02, 0.08), (0.1, 0.08), (0.02, 0.05)]
    return pytest.approx(
        [tr.Copula(asset_correlation=r).cdf(*p) for r, p in zip(correlations, pds, strict=True)]
    )


@pytest.mark.parametrize(
    "given",
    [
        MATRIX,
        MATRIX.loc[list("ZXY"), list("YZX")],
        MATRIX.where(np.tri(3, k=-1) > 0),
        MATRIX.to_dict(),
        MATRIX.stack(),
        PAIRS,
        PAIRS | {("Other", sector): 0 for sector in "XYZ"},
    ],
)
def test_a_matrix_is_aligned_by_name(given):
    model = tr.FactorModel(BOOK, 0.2, sector_correlation=given)
    assert joint_pds(model) == expected([0.07, -0.02, 0.11, 0.2])
    assert model.sector_correlation.astype(float).equals(MATRIX)


def test_weights_on_several_sectors_are_scaled_to_variance_one():
    book = tr.Portfolio([1, 1], 0.1, weights={"X": ["0.5", 0], "Y": ["0.2", 1]})
    found = tr.FactorModel(book, "0.3", sector_correlation="0.2").joint_pd(0, 1, precision=20)
    correlation = sympy.Rational(3, 10) * sympy.Rational(3, 10) / sympy.sqrt(sympy.Rational(33, 100))
    assert found == tr.Copula(asset_correlation=correlation).cdf(0.1, 0.1, precision=20)


ROWS = [[0.3, 0.4], [0.5, 0], [0.1, -0.2], [0.3, 0.4]]


@pytest.mark.parametrize(
    "given",
    [
        ROWS,
        np.array(ROWS),
        pd.DataFrame(ROWS, BOOK.names)[::-1],
        pd.DataFrame(ROWS[:3], list("XYZ"), ["market", "oil"]),
        {"market": [0.3, 0.5, 0.1, 0.3], "oil": ["0.4", 0, "-1/5", "40%"]},
        {"market": {"X": 0.3, "Y": 0.5, "Z": 0.1}, "oil": {"Z": -0.2, "X": 0.4}},
    ],
)
def test_loadings_come_in_order_by_name_or_by_sector(given):
    assert joint_pds(tr.FactorModel(BOOK, loadings=given)) == expected([0.15, -0.05, 0.05, 0.25])


def test_one_column_of_loadings_is_one_factor_whatever_its_sign():
    usual = tr.FactorModel(BOOK, 0.25).given(factor="99%").losses().sf(8)
    for loadings in (0.5, [-0.5] * 4):
        assert tr.FactorModel(BOOK, loadings=loadings).given(factor="99%").losses().sf(8) == pytest.approx(
            usual
        )


def test_an_indefinite_matrix_is_refused_with_the_nearest_valid_one():
    given = frame([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    with pytest.raises(tr.InputError, match=r"least eigenvalue is -0\.414") as caught:
        tr.FactorModel(BOOK, 0.2, sector_correlation=given)
    nearest = pickle.loads(pickle.dumps(caught.value)).nearest
    # On the edge the matrix with a, a and b has b = 2 a^2 - 1, and the nearest has 4 a^3 - a = 1.
    a = np.roots([4, 0, -1, -1]).real.max()
    assert [nearest.loc["X", "Y"], nearest.loc["X", "Z"]] == pytest.approx([a, 2 * a * a - 1], abs=3e-6)
    assert "3 x 3" in repr(tr.FactorModel(BOOK, 0.2, sector_correlation=nearest))


def test_the_nearest_matrix_is_valid_and_beats_clipping_the_eigenvalues():
    upper = np.triu(np.random.default_rng(1).uniform(-0.9, 0.9, (25, 25)), 1)
    given = upper + upper.T + np.eye(25)
    (values, vectors), nearest = np.linalg.eigh(given), nearest_correlations(given)
    clipped = (vectors * values.clip(0)) @ vectors.T
    clipped /= np.sqrt(np.outer(np.diag(clipped), np.diag(clipped)))
    assert np.linalg.eigvalsh(nearest)[0] >= 0
    assert np.linalg.norm(nearest - given) < np.linalg.norm(clipped - given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sector_correlation": MATRIX.drop(index="Y", columns="Y")}, "missing the sector 'Y'"),
        ({"sector_correlation": MATRIX.to_numpy()}, "no labels"),
        ({"sector_correlation": {"X": 0.4, "Y": 0.4, "Z": 0.4}}, "no labels"),
        ({"sector_correlation": MATRIX * 100}, "divide the matrix by 100"),
        ({"sector_correlation": PAIRS | {("Y", "X"): 0.3}}, r"\['X', 'Y'\] is 0.35, but .* is 0.3"),
        ({"sector_correlation": PAIRS | {("X", "Y"): None}}, "no value for 'X' with 'Y'"),
        ({"sector_correlation": PAIRS | {("X", "Y"): 1.2}}, r"must lie in \[-1, 1\]"),
        ({"sector_correlation": frame(np.eye(3), "XXY")}, "'X' twice"),
        ({"sector_correlation": -0.6}, "least eigenvalue -0.2.*'-1/2'"),
        ({"sector_correlation": "sectors.csv"}, "read_sector_correlation"),
        ({"sector_correlation": 0.4, "asset_correlation": np.eye(4)}, "leave out sector_correlation"),
        ({"loadings": ROWS}, "leave out asset_correlation"),
        ({"loadings": [*ROWS[:2], [0.8, 0.7], ROWS[3]], "asset_correlation": None}, "'Cork'.* sum to 1.13"),
        ({"loadings": [*ROWS[:3], [0.1, np.nan]], "asset_correlation": None}, "'Dyne'.* is NaN"),
        ({"loadings": ROWS[:3], "asset_correlation": None}, "for 3 obligors, not 4"),
        ({"loadings": [*ROWS[:3], [0.1]], "asset_correlation": None}, "differ in length"),
        ({"loadings": pd.DataFrame(ROWS[:2], ["X", "Y"]), "asset_correlation": None}, "missing for 'Z'"),
        ({"loadings": pd.DataFrame(ROWS), "asset_correlation": None}, "no names on its rows"),
    ],
)
def test_bad_correlations_name_the_place_and_the_way_out(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.FactorModel(BOOK, **{"asset_correlation": 0.2} | options)


@pytest.mark.parametrize(
    ("sectors", "correlation", "message"),
    [
        ({}, 0.4, "has no sectors"),
        ({"sector": ["X", None, "Y"]}, 0.4, "row 1 has none"),
        ({"sector": ["X", None, "X"]}, 0.4, "row 1 has none"),
        ({"weights": {"X": [1, 0.5, 0], "Y": [0, 0.5, 1]}}, -1, "row 1 cancel out"),
    ],
)
def test_every_obligor_needs_a_factor(sectors, correlation, message):
    with pytest.raises(tr.InputError, match=message):
        tr.FactorModel(tr.Portfolio([1, 2, 3], 0.1, **sectors), 0.2, sector_correlation=correlation)


def read(tmp_path, text, **options):
    (tmp_path / "sectors.csv").write_text(text)
    return tr.read_sector_correlation(tmp_path / "sectors.csv", **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Sector,X,Y,Z\nX,1,0.35,-0.1\nY,0.35,1,0.55\nZ,-0.1,0.55,1\n", {}),
        ("Equity correlations\n\n;Z;X;Y\nZ;1\nX;-0,1;1\nY;0,55;0,35;1\n", {}),
        (",X,Y\nY,35%\nZ,-10%,55%\n", {}),
        (",X,Y,Z\nX,100,35,-10\nY,,100,55\nZ,,,100\n", {"percent": "sector_correlation"}),
    ],
)
def test_a_file_gives_the_exact_matrix(tmp_path, text, options):
    found = read(tmp_path, text, **options)
    assert [found.loc[pair[::-1]] for pair in PAIRS] == [*map(Fraction, PAIRS.values())]
    assert joint_pds(tr.FactorModel(BOOK, 0.2, sector_correlation=found)) == expected(
        [0.07, -0.02, 0.11, 0.2]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",X,Y,Z\nX,1,0.35,\nY,0.35,1,0.55\nZ,,0.55,1\n", "no value for 'X' with 'Z'"),
        (",X,Y,Z\nEx,1,0.35,0.1\nY,0.35,1,0.55\nZ,0.1,0.55,1\n", "row 2: 'Ex' is not a sector's name both"),
        (",X,Y\nX,1,0.35\nY,0.53,1\n", "row 2, column 'Y' is 0.35, but"),
        (",X,Y\nX,100,35\nY,35,100\n", "percent="),
        (",X,Y\nX,0.2,0.1\nY,0.1,0.3\n", "the diagonal is blank, or 1"),
        ("Covariances,X,Y\nX,1,0.35\nY,0.35,1\n", "is headed"),
        ("X,Y,Z,W\n1,0.35,0.42,0.1\n0.35,1,0.5,0.2\n0.42,0.5,1,0.3\n0.1,0.2,0.3,1\n", "across and down"),
        ("name,pd\nAcme,0.1\n", "must hold a matrix"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(tr.InputError, match=message):
        read(tmp_path, text)
