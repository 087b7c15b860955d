"""The large-book limit with its adjustments, and Basel's risk weights. The books are made up."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk.factor.limits.mehler import NormalCovariance

COUNTS, EXPOSURE = [300, 500, 200], [3, 1, 4]
PD, RHO = ["0.004", "0.03", "0.011"], ["0.3", "0.12", "0.22"]
LGD, LGD_STD = ["0.45", "0.6", "0.3"], ["0.2", 0, "0.1"]
MATRIX = [["1", "0.5", "-0.1"], ["0.5", "1", "0.3"], ["-0.1", "0.3", "1"]]


def sectors(pds=PD):
    exposure, pds, lgd, std, sector = (
        np.repeat(np.array(x, object), COUNTS) for x in (EXPOSURE, pds, LGD, LGD_STD, range(3))
    )
    book = tr.Portfolio(exposure, pds, lgd, lgd_std=std, sector=sector)
    return tr.FactorModel(book, np.repeat(RHO, COUNTS), sector_correlation=pd.DataFrame(MATRIX))


def by_quadrature(level):
    """Pykhtin's terms from their definitions, with mpmath's integrals and numerical derivatives."""
    n, w, p, rho, lgd, std = (
        [mpmath.mpf(x) for x in row] for row in (COUNTS, EXPOSURE, PD, RHO, LGD, LGD_STD)
    )
    C, Phi, three = mpmath.matrix(MATRIX), mpmath.ncdf, range(3)
    *cuts, y = (mpmath.sqrt(2) * mpmath.erfinv(2 * x - 1) for x in (*p, 1 - mpmath.mpf(level)))
    e = [n[i] * w[i] * lgd[i] for i in three]
    c = mpmath.matrix([e[i] * Phi((cuts[i] - rho[i] ** 0.5 * y) / (1 - rho[i]) ** 0.5) for i in three])
    a = [rho[i] ** 0.5 * (C * c)[i] / (c.T * C * c)[0] ** 0.5 for i in three]

    def z(i, y):
        return (cuts[i] - a[i] * y) / (1 - a[i] ** 2) ** 0.5

    def cov(i, j, y):
        r = ((rho[i] * rho[j]) ** 0.5 * C[i, j] - a[i] * a[j]) / ((1 - a[i] ** 2) * (1 - a[j] ** 2)) ** 0.5
        s, t = z(i, y), z(j, y)

        def density(u):
            return mpmath.exp(-(s * s - 2 * u * s * t + t * t) / (2 - 2 * u * u)) / (1 - u * u) ** 0.5

        return mpmath.quad(density, [0, r], method="gauss-legendre") / (2 * mpmath.pi)

    def mean(y):
        return sum(e[i] * Phi(z(i, y)) for i in three)

    def systematic(y):
        return sum(e[i] * e[j] * cov(i, j, y) for i in three for j in three)

    def own(y):
        pds = [Phi(z(i, y)) for i in three]
        parts = (lgd[i] ** 2 * (pds[i] - pds[i] ** 2 - cov(i, i, y)) + std[i] ** 2 * pds[i] for i in three)
        return sum(n[i] * w[i] ** 2 * part for i, part in enumerate(parts))

    _, slope, bend = mpmath.diffs(mean, y, 2)
    at_risk = [-(mpmath.diff(v, y) - v(y) * (bend / slope + y)) / (2 * slope) for v in (systematic, own)]
    shortfall = [-mpmath.npdf(y) * v(y) / (2 * slope) for v in (systematic, own)]
    beyond = mpmath.quad(lambda u: mean(u) * mpmath.npdf(u), [-16, -8, y], method="gauss-legendre")
    return {
        "value_at_risk": [mean(y), *at_risk],
        "expected_shortfall": [x / Phi(y) for x in (beyond, *shortfall)],
    }


def test_the_terms_are_those_of_the_definition_at_every_precision():
    with mpmath.workdps(32):
        expected, model = by_quadrature("0.999"), sectors()
    for measure, values in expected.items():
        for precision in ("float64", 25, "exact"):
            terms = model.approximation(measure, "0.999", precision=precision)
            for actual, value in zip(terms, values, strict=False):
                actual, digits = (actual.evalf(25), 24) if precision == "exact" else (actual, precision)
                assert_close(actual, mpmath.nstr(value, 30), digits)
        total = getattr(model, f"approximate_{measure}")(["0.99", "0.999"])
        assert total[1] == pytest.approx(float(sum(values)), rel=1e-12)


@pytest.mark.slow
def test_the_approximation_is_near_the_law_of_the_loss():
    model = tr.FactorModel(sectors().portfolio, np.repeat(RHO, COUNTS), sector_correlation="0.5")
    law = model.simulate_losses(samples=10_000, rng=1, level="0.999")
    assert model.approximate_expected_shortfall("0.999") == pytest.approx(
        law.expected_shortfall("0.999").value, rel=0.02
    )
    one = tr.FactorModel(
        tr.Portfolio(np.repeat(EXPOSURE, COUNTS), np.repeat(PD, COUNTS)), np.repeat(RHO, COUNTS)
    )
    terms = one.approximation("expected_shortfall", "0.999")
    assert terms["multi_factor"] == 0
    assert terms["granularity"] == pytest.approx(
        one.losses().expected_shortfall("0.999") - terms["limit"], rel=0.02
    )


@pytest.mark.slow
def test_a_formula_in_a_pd_has_the_right_slope():
    p, step = sympy.Symbol("p", positive=True), Rational(1, 10**10)
    formula = pickle.loads(pickle.dumps(sectors([p, *PD[1:]]).approximate_value_at_risk("0.999")))
    low, high = (
        sectors([Rational(PD[0]) + side * step, *PD[1:]]).approximate_value_at_risk("0.999", precision=30)
        for side in (-1, 1)
    )
    assert abs(formula.xreplace({p: Rational(PD[0]) + step}).evalf(20) / high - 1) < 1e-18
    slope = formula.diff(p).xreplace({p: Rational(PD[0])}).evalf(15)
    assert abs(slope * 2 * step / (high - low) - 1) < 1e-13
    assert sympy.lambdify(p, formula)(0.004) == pytest.approx(float(high), rel=1e-7)


def test_the_normal_covariance_and_its_slopes():
    step = Rational(1, 10**10)
    a, b, r = variables = sympy.symbols("a b r")
    point = {a: Rational(-3, 2), b: Rational(2, 5), r: Rational(-7, 10)}
    value = NormalCovariance(a, b, r)
    both = stats.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]]).cdf([-1.5, 0.4])
    assert float(value.subs(point)) == pytest.approx(both - stats.norm.cdf([-1.5, 0.4]).prod(), abs=1e-5)
    for x in variables:
        ends = [value.subs(point | {x: point[x] + side * step}).evalf(30) for side in (-1, 1)]
        assert abs(value.diff(x).subs(point).evalf(20) - (ends[1] - ends[0]) / (2 * step)) < 1e-16


def test_like_obligors_give_vasiceks_figures_and_certain_ones_only_add():
    vasicek, book = tr.Vasicek("0.013", "0.17"), tr.Portfolio([1] * 400 + [7, 9], ["0.013"] * 400 + [1, 0])
    for measure in ("value_at_risk", "expected_shortfall"):
        terms = tr.FactorModel(book, "0.17").approximation(measure, "0.995", precision=25)
        assert_digits(terms["limit"], 7 + 400 * getattr(vasicek.losses(precision=30), measure)("0.995"), 25)
        assert_digits(
            terms["granularity"],
            400 * vasicek.granularity_adjustment(400, "0.995", measure=measure, precision=30),
            25,
        )


def test_loadings_give_what_the_sector_matrix_gives():
    model = sectors()
    root = np.linalg.cholesky(np.array(MATRIX, float)) * np.sqrt(np.array(RHO, float))[:, None]
    loaded = tr.FactorModel(model.portfolio, loadings=np.repeat(root, COUNTS, axis=0))
    assert loaded.approximate_value_at_risk("0.999") == pytest.approx(
        model.approximate_value_at_risk("0.999"), rel=1e-12
    )


@pytest.mark.parametrize("level", ["0.01", "0.5", 1 - Rational(1, 10**12)])
@pytest.mark.parametrize(
    ("pd_", "rho"), [("1e-14", "0.3"), ("0.999999", "0.2"), ("0.02", "0.8"), ("0.02", "1e-9")]
)
def test_float64_holds_at_the_extremes(said, level, pd_, rho):
    book = tr.Portfolio([1, 2], pd_, sector=["X", "Y"])
    model = tr.FactorModel(book, rho, sector_correlation="0.6")
    for measure in ("value_at_risk", "expected_shortfall"):
        quick, proved = (said(model.approximation, measure, level, precision=x)[0] for x in ("float64", 15))
        assert quick.tolist() == pytest.approx(proved.astype(float).tolist(), rel=1e-8, abs=0)


def test_the_derivation_of_the_shortfall_differentiates_to_that_of_the_value_at_risk():
    steps = tr.FactorModel.derivation()
    y, q = steps.symbols["y"], steps.symbols["q"]
    density = sympy.exp(-(y**2) / 2) / sympy.sqrt(2 * sympy.pi)
    assert (
        sympy.simplify(((1 - q) * steps["expected shortfall"]).diff(y) - density * steps["value at risk"])
        == 0
    )


def test_large_names_warn_and_other_models_are_refused():
    book = tr.Portfolio([200] + [1] * 1000, "0.02", names=["Giant", *range(1000)])
    with pytest.warns(tr.ToricRiskWarning, match="too large.* above all 'Giant'\\."):
        tr.FactorModel(book, "0.2").approximate_value_at_risk("0.999")
    with pytest.warns(tr.ToricRiskWarning, match="too large"):
        tr.Vasicek("0.01", "0.2").granularity_adjustment(book, "0.999")
    with pytest.warns(tr.ToricRiskWarning, match="explains too little"):
        tr.FactorModel(tr.Portfolio([1] * 1000, "0.02"), "0.001").approximate_value_at_risk("0.999")
    opposed = tr.Portfolio([100, 1], "0.02", sector=["X", "Y"])
    for model, message in [
        (tr.FactorModel(book, "0.2", dof=5), "normal factors"),
        (tr.FactorModel(book, "0.2").given(defaulted="Giant"), "before given"),
        (tr.FactorModel(book, 0), "No loss"),
        (tr.FactorModel(book, 1), "jumps"),
        (tr.FactorModel(opposed, "0.2", sector_correlation="-0.5"), "row 1 does better"),
    ]:
        with pytest.raises(tr.InputError, match=message):
            model.approximate_value_at_risk("0.999")


def basel(pd_, lgd, maturity, scale=1):
    share = -mpmath.expm1(-50 * pd_) / -mpmath.expm1(-50)
    rho = Rational(str(scale * (12 * share + 24 * (1 - share)) / 100))
    stressed = tr.Vasicek(Rational(str(pd_)), rho).losses(precision=40).value_at_risk("0.999")
    b = (mpmath.mpf("0.11852") - mpmath.mpf("0.05478") * mpmath.log(pd_)) ** 2
    return 12.5 * lgd * (mpmath.mpf(str(stressed)) - pd_) * (1 + (maturity - 2.5) * b) / (1 - 1.5 * b)


def test_the_risk_weight_is_the_limit_less_the_mean_times_the_maturity_factor():
    p, m = sympy.symbols("p m", positive=True)
    formula = tr.irb_risk_weight(p, "0.4", m)
    for maturity, counted in (("3.7", "3.7"), ("0.25", 1), (30, 5)):
        with mpmath.workdps(45):
            values = [mpmath.mpf(x) for x in ("0.007", "0.4", counted)]
            expected, financial = (str(basel(*values, scale)) for scale in (1, 1.25))
        for precision in ("float64", 30):
            assert_close(
                tr.irb_risk_weight("0.7%", "0.4", maturity, precision=precision), expected, precision
            )
        assert_digits(formula.subs({p: Rational("0.007"), m: Rational(maturity)}).evalf(30), expected, 29)
        assert_digits(
            tr.irb_risk_weight("0.7%", "0.4", maturity, asset_class="financial", precision=30), financial, 30
        )
    assert tr.irb_risk_weight([0, 1], "0.4", pd_floor=0).tolist() == [0, 0]
    assert tr.irb_risk_weight("1e-4", 1, pd_floor="0.05%", scaling="1.06") == pytest.approx(
        1.06 * tr.irb_risk_weight("0.05%", 1)
    )
    assert tr.irb_risk_weight("1%", 1, 5, asset_class="mortgage") == tr.irb_risk_weight(
        "1%", 1, 1, asset_class="mortgage"
    )
    assert tr.irb_risk_weight(pd.Series({"A": 0.01, "B": 0.02}), 0.45).index.tolist() == ["A", "B"]


def test_a_book_is_weighted_loan_by_loan(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "obligor,EAD,PD,LGD,Sector,Maturity\nA,100,0.01,0.4,Firms,1.5\nB,50,0.03,0.2,Homes,20\nA,300,0.01,0.6,Firms,4\n"
    )
    book = tr.read_portfolio(path, columns={"maturity": "Maturity", "obligor": "obligor"})
    classes = {"Firms": "corporate", "Homes": "mortgage"}
    table = tr.irb_capital(book, asset_class=classes, turnover={"A": 12, "B": None})
    first = tr.irb_risk_weight(0.01, [0.4, 0.6], [1.5, 4], turnover=12) @ [100, 300]
    second = 50 * tr.irb_risk_weight(0.03, 0.2, asset_class="mortgage")
    assert table["risk_weighted_assets"].tolist() == pytest.approx([first, second])
    assert table.loc["A", ["risk_weight", "capital"]].tolist() == pytest.approx([first / 400, first * 0.08])
    assert_close(
        tr.irb_capital(book).loc["A", "capital"],
        tr.irb_capital(book, precision=20).loc["A", "capital"],
        "float64",
    )
    with pytest.warns(tr.ToricRiskWarning, match="'Maturity' was not read"):
        tr.irb_capital(tr.read_portfolio(path, columns={"obligor": "obligor"}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pd": [0.01, 2]}, r"pd\[1\] is 2"),
        ({"lgd": 45}, "45%"),
        ({"maturity": 46_000}, "not months or a date"),
        ({"maturity": -1}, "at least 0"),
        ({"pd": "1e-6"}, "pd_floor"),
        ({"asset_class": "retail"}, "other retail"),
        ({"turnover": 20_000_000}, "millions"),
        ({"turnover": 20, "asset_class": "mortgage"}, "only for"),
        ({"pd": [0.01, 0.02], "lgd": [1, 1, 1]}, "lengths"),
        ({"pd": pd.Series([0.01, 0.02]), "lgd": pd.Series([1, 0.5], [1, 0])}, "one index"),
    ],
)
def test_bad_input_to_the_risk_weight(arguments, message):
    with pytest.raises(tr.InputError, match=message):
        tr.irb_risk_weight(**{"pd": "1%", "lgd": "45%"} | arguments)
    with pytest.warns(tr.ToricRiskWarning, match="no floor"):
        tr.irb_risk_weight("0.01%", "45%")
