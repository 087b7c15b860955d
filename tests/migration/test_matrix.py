import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import toricrisk as tr
from tests.digits import assert_close

PRECISIONS = ["exact", 40, "float64"]
R = sympy.Rational
a, b, t = sympy.symbols("a b t", positive=True)
SMALL = tr.MigrationMatrix([["0.9", "0.08", "0.02"], ["0.1", "0.8", "0.1"]], ["A", "B", "D"])
GAPPED = tr.MigrationMatrix([["0.9", "0.1", 0], ["0.1", "0.8", "0.1"]], ["A", "B", "D"])


@st.composite
def matrices(draw, stay=0):
    """Up to four grades and default, with many zeros; `stay` is added to the diagonal weights."""
    size = draw(st.integers(1, 4))
    weight = st.sampled_from([0, 0, 1, 2, 7])
    rows = np.array(
        [draw(st.lists(weight, min_size=size + 1, max_size=size + 1).filter(any)) for _ in range(size)]
    )
    rows += stay * np.eye(size, size + 1, dtype=int)
    return tr.MigrationMatrix([[R(x, row.sum()) for x in row] for row in rows], [*"ABCG"[:size], "D"])


@pytest.fixture
def jlt(shared):
    return pd.read_csv(shared("data/jlt_1997_one_year.csv"), index_col=0)


@given(matrices(), st.integers(0, 9), st.sampled_from(PRECISIONS))
def test_powers_match_sympy(matrix, periods, precision):
    expected = matrix.entries**periods
    for actual, entry in zip(
        matrix.power(periods, precision=precision).to_numpy().flat, expected, strict=True
    ):
        assert_close(actual, entry, precision)
    assert_close(matrix.default_probability("A", periods, precision=precision), expected[0, -1], precision)


@given(matrices(), st.sampled_from(PRECISIONS))
def test_absorption_matches_a_distant_horizon(matrix, precision):
    ends, far = matrix.absorption_probabilities(precision=precision), matrix.power(2**20).to_frame()
    assert np.allclose(ends.astype(float), far[ends.columns], rtol=1e-12, atol=1e-300)
    P, moving = matrix.to_numpy(), ~far.index.isin(ends.columns)
    visits = sum(np.linalg.matrix_power(P, k)[:, moving].sum(axis=1) for k in range(64))
    for state, time, first in zip(
        matrix.states, matrix.absorption_times(precision=precision), visits, strict=True
    ):
        assert np.isinf(float(time)) == (ends.loc[state].astype(float).sum() < 1 - 1e-9)
        if np.isfinite(float(time)):
            later = matrix.power(64).to_frame().loc[state] @ matrix.absorption_times().replace(np.inf, 0)
            assert float(time) == pytest.approx(first + later)


@settings(max_examples=15)
@given(matrices())
def test_closed_form_in_the_horizon(matrix):
    formula = matrix.default_probability("A", sympy.Symbol("n", integer=True, nonnegative=True))
    for periods in (0, 1, 4):
        value = formula.subs(dict.fromkeys(formula.free_symbols, periods))
        roots = {root: root.eval_approx(30) for root in value.atoms(sympy.CRootOf)}
        assert complex(value.xreplace(roots)) == pytest.approx(
            matrix.default_probability("A", periods), abs=1e-13
        )


@pytest.mark.parametrize("precision", PRECISIONS)
def test_tiny_exits_lose_nothing(precision):
    matrix = tr.MigrationMatrix(
        [[1 - R(4, 10**18), 1e-18, 3e-18], [0, 1, 0], [0, 0, 1]], ["A", "D", "repaid"]
    )
    assert_close(matrix.default_probability("A", precision=precision), R(1, 4), precision)
    assert_close(matrix.absorption_times(precision=precision)["A"], R(10**18, 4), precision)
    assert_close(matrix.time_to_default("A", precision=precision).mean(), R(10**18, 4), precision)
    assert matrix.default_probability("A", 10**18) == pytest.approx(-np.expm1(-4) / 4, rel=1e-14)
    assert matrix.default_probability("A", 10**8) == pytest.approx(-np.expm1(-4e-10) / 4, rel=1e-13, abs=0)
    assert matrix.generator().to_frame().loc["A", "D"] == pytest.approx(1e-18, rel=1e-14, abs=0)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_curves_under_different_yearly_matrices(precision):
    years = [GAPPED, SMALL, GAPPED, SMALL]
    within = [R(0), *(sympy.prod(year.entries for year in years[:k])[0, 2] for k in range(1, 5))]
    for k in range(1, 5):
        marginal = within[k] - within[k - 1]
        kinds = {"cumulative": within[k], "survival": 1 - within[k], "marginal": marginal}
        for kind, expected in (kinds | {"conditional": marginal / (1 - within[k - 1])}).items():
            curve = SMALL.default_curve(4, kind=kind, first=years[:3], precision=precision)
            assert_close(curve.loc[k, "A"], expected, precision)
    assert tr.MigrationMatrix.product(years).entries[0, 2] == within[4]
    assert (GAPPED @ SMALL).entries == GAPPED.entries * SMALL.entries


def test_conditional_pd_far_out_and_without_survivors():
    curve = tr.MigrationMatrix([[0.01, 0, 0.99], [0, 0, 1]], "ABD").default_curve(300, kind="conditional")
    assert curve.loc[300, "A"] == pytest.approx(0.99, rel=1e-13)
    assert curve.loc[1, "B"] == 1
    assert curve["B"].iloc[1:].isna().all()


def test_time_to_default_matches_the_curve():
    law, marginal = SMALL.time_to_default("A"), SMALL.default_curve(1500, kind="marginal")["A"]
    k = marginal.index.to_numpy()
    assert np.allclose(law.pmf(k), marginal, rtol=1e-11, atol=0)
    assert law.var() == pytest.approx((k - law.mean()) ** 2 @ marginal)
    assert law.value_at_risk("0.99") == k[np.argmax(marginal.cumsum() >= 0.99)]
    assert law.pmf(0) == 0
    certain = tr.MigrationMatrix([[0, "1/3", "2/3", 0], [0, 0, 0, 1], [0, 0, 0, 1]], "ABCD")
    assert certain.time_to_default("A", precision=20).var() is sympy.S.Zero


def test_symbols():
    matrix = tr.MigrationMatrix([[1 - a, a, 0], [0, 1 - b, b]], "ABD")
    assert matrix.default_probability("A", 2) == a * b
    assert sympy.simplify(matrix.absorption_times()["A"] - 1 / a - 1 / b) == 0
    assert matrix.generator().to_frame().loc["B", "B"] == sympy.log(1 - b)
    assert matrix.generator().embeddable is None
    assert (matrix.power("1/2").entries ** 2 - matrix.entries).applyfunc(sympy.simplify).is_zero_matrix
    repeated = tr.MigrationMatrix([[1 - a, a, 0], [0, 1 - a, a]], "ABD")
    assert sympy.simplify(repeated.power(t).entries[0, 1] - t * a * (1 - a) ** (t - 1)) == 0
    flowing = tr.MigrationMatrix.from_generator([[-a, a, 0], [0, -a, a]], "ABD")
    assert sympy.simplify(flowing.default_probability("A", t) - 1 + (1 + a * t) * sympy.exp(-a * t)) == 0


def test_logarithm_and_root_have_their_digits():
    with mpmath.workdps(90):
        P = mpmath.matrix([[mpmath.mpf(x.p) / x.q for x in row] for row in SMALL.entries.tolist()])
        log, root = ([str(mpmath.re(x)) for x in M[0, :]] for M in (mpmath.logm(P), mpmath.sqrtm(P)))
    generator = SMALL.generator(precision=60)
    assert (generator.embeddable, generator.repair, generator.error) == (True, None, 0)
    for j in range(3):
        assert_close(generator.to_frame().iloc[0, j], log[j], 60)
        assert_close(SMALL.power("1/2").to_frame(precision=60).iloc[0, j], root[j], 60)
        assert abs(SMALL.logarithm(precision="exact").iloc[0, j].evalf(60) - R(log[j])) < 1e-58
        assert abs(SMALL.power("1/2").entries[0, j].evalf(60) - R(root[j])) < 1e-58
    assert_close(SMALL.power("1/12").power(12).default_probability("A", 1, precision=50), "0.02", 50)


def test_the_root_of_a_square_keeps_its_zeros():
    root = (GAPPED @ GAPPED).power(0.5)
    assert (root.repair, root.error) == (None, 0)
    assert root.to_frame(precision=20).loc["A", "D"] is sympy.S.Zero
    assert np.allclose(GAPPED.power("5/2").power(2).to_numpy(), GAPPED.power(5).to_numpy(), rtol=1e-14)


@given(
    matrices(stay=30),
    st.sampled_from(["diagonal", "weighted", "proportional", "nearest", "single-move", "linear"]),
)
def test_every_repair_is_valid_and_states_its_error(matrix, repair):
    generator, P = matrix.generator(repair=repair), matrix.to_numpy()
    Q = generator.to_frame().to_numpy()
    assert np.allclose(matrix.logarithm(), scipy.linalg.logm(P), atol=1e-13)
    assert (Q[~np.eye(len(Q), dtype=bool)] >= 0).all()
    assert np.allclose(Q.sum(axis=1), 0, atol=1e-15)
    assert generator.error == pytest.approx(np.abs(P - scipy.linalg.expm(Q)).sum(), abs=1e-13)
    month = matrix.power("1/12", repair=repair)
    assert (month.to_numpy() >= 0).all()
    assert month.error == pytest.approx(
        np.abs(P - np.linalg.matrix_power(month.to_numpy(), 12)).sum(), abs=1e-13
    )


def test_published_repairs(jlt):
    with pytest.warns(tr.ToricRiskWarning, match="0.9998 to 1.0001.*rescaled"):
        matrix = tr.MigrationMatrix(jlt)
    with pytest.warns(tr.ToricRiskWarning, match="'diagonal' was used"):
        generator = matrix.generator()
    assert (generator.embeddable, len(generator.negative_rates)) == (False, 9)
    assert generator.error == pytest.approx(0.002736, abs=1e-6)
    assert matrix.generator(repair="weighted").error == pytest.approx(0.002686, abs=1e-6)
    with pytest.warns(tr.ToricRiskWarning, match="'diagonal' was used"):
        assert matrix.power("1/12").error == generator.error
    L, nearest = matrix.logarithm().to_numpy(), matrix.generator(repair="nearest").to_frame().to_numpy()
    for i in range(7):  # the projection, as least squares in the off-diagonal rates
        basis = np.delete(np.eye(8) - np.eye(8)[:, [i]], i, axis=1)
        assert np.allclose(nearest[i], basis @ scipy.optimize.nnls(basis, L[i])[0], atol=1e-14)


@pytest.mark.parametrize(("repair", "key"), [("diagonal", "gmDA"), ("proportional", "gmWA")])
def test_generators_match_ctmcd(jlt, shared, reference, repair, key):
    counted = tr.read_matrix(shared("data/sp_2000_transition_counts.csv"), counts=True)
    cases = {
        "sp2000": counted,
        "jlt_diagonal_absorbs_rounding": tr.MigrationMatrix(jlt, normalize="diagonal"),
    }
    for name, matrix in cases.items():
        expected, generator = reference("generators")[name][key], matrix.generator(repair=repair)
        assert np.allclose(generator.to_frame(), expected["Q"], rtol=0, atol=1e-13)
        assert generator.error == pytest.approx(expected["L1"], abs=1e-13)


@pytest.mark.parametrize(
    ("rows", "embeddable", "reason", "repair"),
    [
        ([[0.2, 0.8], [0.7, 0.3]], False, "negative eigenvalue", "single-move"),
        ([[0.5, 0.5], [0.5, 0.5]], False, "singular", "single-move"),
        ([[0, 1], [1, 0]], False, "negative eigenvalue", "linear"),
        ([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], False, "several steps", "diagonal"),
        ([[0.9, 0.0999, 0.0001], [0, 0.8, 0.2], [0, 0, 1]], False, "no other branch", "diagonal"),
        ([[0.2, 0.4, 0.4], [0.4, 0.2, 0.4], [0.4, 0.4, 0.2]], False, "so large", "single-move"),
        (
            [[0.333, 0.3335, 0.3335], [0.3335, 0.333, 0.3335], [0.3335, 0.3335, 0.333]],
            None,
            "branch",
            "single-move",
        ),
    ],
)
def test_verdicts(rows, embeddable, reason, repair):
    with pytest.warns(tr.ToricRiskWarning, match=repair):
        generator = tr.MigrationMatrix(rows).generator()
    assert (generator.embeddable, generator.repair) == (embeddable, repair)
    assert reason in generator.verdict
    assert generator.error > 0


def test_complex_eigenvalues_far_from_one():
    rates = 3 * (np.roll(np.eye(3), 1, axis=1) - np.eye(3)) + 0.01 * (1 - 3 * np.eye(3))
    generator = tr.MigrationMatrix(scipy.linalg.expm(rates)).generator()
    assert generator.embeddable
    assert np.allclose(generator.to_frame(), rates, atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("proportional", ["1/8", "5/8", "1/8", "1/8"]),
        ("non-default", ["9/70", "45/70", "9/70", "1/10"]),
        ("downgrade", ["0.1", "0.5", "0.2", "0.2"]),
        ("stay", ["0.1", "0.7", "0.1", "0.1"]),
        ("keep", ["0.1", "0.5", "0.1", "0.1", "0.2"]),
    ],
)
def test_percent_without_default_row_and_with_not_rated(rule, expected):
    rows = [[90, 10, 0, 0, 0], [10, 50, 10, 10, 20], [0, 0, 50, 50, 0]]
    matrix = tr.MigrationMatrix(rows, ["A", "B", "C", "D", "NR"], withdrawn=rule)
    assert list(matrix.entries[1, :]) == [R(x) for x in expected]
    assert matrix.entries[3, 3] == 1


def test_ways_to_give_a_matrix():
    frame = SMALL.to_frame()
    mapping = {"A": {"A": 0.9, "B": 0.08, "D": 0.02}, "B": {"A": 0.1, "B": 0.8, "D": 0.1}}
    zero_row = frame.assign(D=[0.02, 0.1, 0])
    for table in [
        frame,
        frame.iloc[::-1],
        frame.astype("float32"),
        mapping,
        zero_row,
        frame.to_numpy(),
        SMALL.entries,
    ]:
        assert tr.MigrationMatrix(table).entries == SMALL.entries
    with pytest.warns(tr.ToricRiskWarning, match="rule 'proportional'"):
        assert tr.MigrationMatrix([[0.8, 0.1, 0.1]], ["A", "D", "WR"]).states == ("A", "D")
    with pytest.warns(tr.ToricRiskWarning, match="moves out of default"):
        assert tr.MigrationMatrix([[0.9, 0.1], [0.5, 0.5]], "AD").entries[1, 1] == 1
    assert tr.MigrationMatrix([[0.9, 0.1], [0.5, 0.5]], "AD", default=False).entries[1, 1] == R(1, 2)
    assert tr.MigrationMatrix([[0.9, 0.1], [0, 1]], ["good", "bad"]).default == "bad"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tr.MigrationMatrix([[0.9, 0.0354], [0, 1]], "AD"),
            "row 'A' sums to 0.9354, not 1.*normalize=True",
        ),
        (lambda: tr.MigrationMatrix(SMALL.to_frame().T), "looks transposed"),
        (lambda: tr.MigrationMatrix(100 * SMALL.entries.T), "looks transposed"),
        (lambda: tr.MigrationMatrix([[1.1, -0.1], [0, 1]], "AD"), "row 'A', column 'D' is -0.1"),
        (lambda: tr.MigrationMatrix([[np.nan, 1], [0, 1]]), "NaN"),
        (lambda: tr.MigrationMatrix([[1], [0, 1]]), "rows|entries"),
        (lambda: tr.MigrationMatrix([]), "empty"),
        (lambda: tr.MigrationMatrix([0.5, 0.5]), "give rows"),
        (lambda: tr.MigrationMatrix("matrix.csv"), "read_matrix"),
        (lambda: tr.MigrationMatrix([[1, 0], [0, 1]], "AA"), "twice"),
        (lambda: tr.MigrationMatrix([[0.9, 0, 0.1], [0, 0, 0]], "ABD"), "'B' is all zero"),
        (lambda: tr.MigrationMatrix([[20, 3], [0, 0]], "AD"), "counts"),
        (lambda: tr.MigrationMatrix([[a, b], [0, 1]]), "1 minus the others"),
        (
            lambda: tr.MigrationMatrix([[1, 0, 0], [0.2, 0.5, 0.3], [0, 0, 1]]).default_probability(1),
            "default=",
        ),
        (lambda: tr.MigrationMatrix.from_generator([[-1, 0.5], [0, 0]]), "sums to -0.5, not 0"),
        (lambda: tr.MigrationMatrix.from_generator([[1, -1], [0, 0]]), "at least 0"),
        (lambda: SMALL.default_probability("AAA", 1), "no state 'AAA'"),
        (lambda: SMALL.default_probability("A", -1), "horizon is -1"),
        (lambda: SMALL.power(-1), "periods is -1"),
        (lambda: SMALL.generator(repair="best"), "choose one"),
        (lambda: SMALL @ tr.MigrationMatrix([[0.9, 0.1]], "AD"), "same states"),
        (lambda: SMALL.time_to_default("D"), "default itself"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_limits():
    for call in [
        lambda: SMALL.power(10**9).entries,
        lambda: SMALL.default_curve(10**9),
        lambda: tr.MigrationMatrix(np.eye(61)).generator(),
        lambda: tr.MigrationMatrix(np.eye(2001)),
    ]:
        with pytest.raises(tr.LimitError):
            call()


def test_display_plots_and_pickling():
    matrix = tr.MigrationMatrix(GAPPED.entries, ["<b>", "$x^$", "D"])
    month = matrix.power("1/12", repair="weighted", precision=20)
    assert month.to_frame().equals(pickle.loads(pickle.dumps(month)).to_frame())
    assert "weighted" in repr(month)
    assert "<b>" not in matrix._repr_html_() + matrix.generator(repair="diagonal")._repr_html_()
    matrix.plot().figure.canvas.draw()
    assert matrix.plot_default_curve(5).lines[0].get_ydata()[1] == pytest.approx(0.01)
    frame = matrix.to_frame()
    frame.iloc[0, 0] = matrix.to_numpy()[0, 0] = 5
    assert matrix.to_numpy()[0, 0] == 0.9


def test_many_states_of_floats():
    rates = np.random.default_rng(0).random((25, 25)) ** 4 / 20
    rates -= np.diag(rates.sum(axis=1))
    generator = tr.MigrationMatrix(scipy.linalg.expm(rates)).generator(repair="diagonal")
    assert np.allclose(generator.to_frame(), rates, atol=1e-13)


def test_downgrades_do_not_depend_on_the_order_of_the_columns():
    for names in (["A", "B", "C", "D", "NR"], ["x", "y", "z", "D", "NR"]):
        frame = pd.DataFrame([[90, 10, 0, 0, 0], [10, 50, 10, 10, 20], [0, 0, 50, 50, 0]], names[:3], names)
        matrix = tr.MigrationMatrix(frame.iloc[:, ::-1], withdrawn="downgrade")
        assert matrix.to_frame().loc[names[1], names[:4]].tolist() == [0.1, 0.5, 0.2, 0.2]
    assert tr.MigrationMatrix(SMALL.to_frame().reset_index()).default_probability(["A", "B"], 1).tolist() == [
        0.02,
        0.1,
    ]
