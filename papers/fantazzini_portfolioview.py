"""D. Fantazzini, Econometric analysis of financial data in risk management, part 5: section 2.

The regression tables of section 2.4 come from a run with an unknown seed. Their estimates are held to three
printed standard errors of the truth, and their other sampled figures to three deviations of one such run.
The panel's data are secret, so only the arithmetic inside its tables can be checked. Its z values are
printed with two decimals and a padding zero, which is dropped here.
"""

import itertools
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import sympy
from scipy import special

import toricrisk as tr

OUT_OF_SCOPE = {
    "Section 2.1, the shapes of v, e and E": "Notation: column vectors are given the shape 1 x K, for K x 1.",
    "Section 2.1, diagonal covariances": "An assumption, which the example of section 2.4 itself drops.",
    "Section 2.3, the vector p": "Notation: its first entry is printed twice.",
    "Section 2.3, the signs of alpha": "An assumption. MigrationShift enforces it.",
    "Section 2.4, the second gllamm command": "It names solvency, though it refits the simulated response.",
    "Figure 2": "One path from an unknown seed. The notebook draws another.",
    "Section 2.5 and Table 4": "A comparison of four models in words.",
}

PERIODS, RUNS = 1000, 100
SECRET = "The panel of small firms is not published."
_LOST_COMMA = {
    "correction": "-0.036",
    "kind": "doubtful text",
    "rests_on": "-0036",
    "reason": "The decimal comma of -0.036 is missing.",
}

# Estimate, standard error, t, p, standardized estimate, correlation with the dependent variable.
REGRESSIONS = {
    ("x1", "intercept"): "0.086 0.012 7.432 0.000",
    ("x1", "lag 1"): "0.354 0.031 11.315 0.000 0.354 0.302",
    ("x1", "lag 2"): "-0.169 0.031 -5.418 0.000 -0.169 -0.062",
    ("x2", "intercept"): "0.089 0.010 8.505 0.000",
    ("x2", "lag 1"): "0.498 0.030 16.411 0.000 0.498 0.385",
    ("x2", "lag 2"): "-0.293 0.030 -9.649 0.000 -0.293 -0.101",
    ("logit", "intercept"): "-3.005 0.036 -83.239 0.000",
    ("logit", "x1"): "-0.916 0.130 -7.052 0.000 -0.300 -0.244",
    ("logit", "x2"): "0.260 0.136 1.906 0.057 0.081 -0.127",
}
SAMPLED = {1: "standard error", 4: "standardized estimate", 5: "correlation with the dependent variable"}

# Coefficient, standard error, z, p, and the ends of the 95% interval.
PANELS = {
    "fit": {
        "finratio1": "-2.592 1.473 -1.76 0.078 -5.479 0.295",
        "finratio2": "1.029 1.822 0.57 0.572 -2.541 4.600",
        "macro1": "0.150 0.067 2.22 0.026 0.018 0.281",
        "macro2": "-0.364 0.231 -1.57 0.116 -0.817 0.090",
        "_cons": "-15.986 7.424 -2.15 0.031 -30.536 -1.435",
    },
    "refit": {
        "finratio1": "-3.086 1.587 -1.94 0.052 -6.197 0.026",
        "finratio2": "1.560 1.928 0.81 0.418 -2.219 5.338",
        "macro1": "0.168 0.063 2.64 0.008 0.043 0.292",
        "macro2": "-0.464 0.219 -2.12 0.034 -0.893 -0036",
        "_cons": "-17.554 7.046 -2.49 0.013 -31.363 -3.745",
    },
}
PANEL_FIGURES = ("rows", "firms", "condition number", "log-likelihood", "variance", "its standard error")
PANEL_TOTALS = {
    "fit": "999 318 6209.3743 -247.17223 2.995e-18 9.672e-10",
    "refit": "999 318 6253.9837 -265.1514 2.366e-24 9.461e-13",
}


def example(entangled: str = "0") -> Any:
    """The model of section 2.4; `entangled` is a covariance between the errors of the logit and of x1."""
    return tr.MacroModel(
        {"logit": ["-3", "-0.9", "0.3"]},
        {"x1": ["0.1", "0.4", "-0.2"], "x2": ["0.1", "0.5", "-0.3"]},
        {"x1": "0.11", "x2": "0.09", "logit": "1.14", ("x1", "x2"): "0.07", ("logit", "x1"): entangled},
        history={"x1": [0, 0], "x2": [0, 0]},
    )


def _fits(model: Any, runs: int, method: str = "least-squares") -> list[tuple[pd.DataFrame, Any]]:
    paths = model.simulate(PERIODS, samples=runs, rng=2009).to_frame()
    with warnings.catch_warnings():  # among so many runs, a test at 1% rings by chance
        warnings.simplefilter("ignore", tr.ToricRiskWarning)
        tables = [paths.loc[run] for run in range(runs)]
        return [(table, tr.MacroModel.fit(table, "logit", ["x1", "x2"], method=method)) for table in tables]


@cache
def _example_fits() -> list[tuple[pd.DataFrame, Any]]:
    return _fits(example(), RUNS)


def _sampled(key: tuple[str, str], column: int, precision: Any) -> Any:
    """Return a figure's mean over many runs, with its deviation in one."""
    (equation, term), figures = key, []
    for table, fit in _example_fits():
        y = special.logit(table[equation]) if equation == "logit" else table[equation]
        estimate, error = fit.estimates.loc[key].iloc[:2]
        if column == 1:
            figures.append(error)
            continue
        x = y.shift(int(term[-1])) if term.startswith("lag") else table[term]
        figures.append(estimate * x.std() / y.std() if column == 4 else x.corr(y))
    return tr.Estimate(float(np.mean(figures)), float(np.std(figures, ddof=1)))


def _from_printed(name: str, printed: str, formula: Callable[..., float], *inputs: str, **more: Any) -> Any:
    """Claim that a figure follows from others, for some values that round to them."""

    def computed(precision: Any) -> Any:
        halves = [10.0 ** int(Decimal(text).as_tuple().exponent) / 2 for text in inputs]
        ends = [(float(text) - half, float(text) + half) for text, half in zip(inputs, halves, strict=True)]
        values = [formula(*corner) for corner in itertools.product(*ends)]
        return tr.Estimate((max(values) + min(values)) / 2, (max(values) - min(values)) / 2)

    return tr.Claim(name, printed, computed, sigmas=1, checks="print", evidence="proved", **more)


def _truth(key: tuple[str, str], precision: Any) -> Any:
    return example().to_frame(precision=precision).loc[key, "coefficient"]


def _regression_claims() -> list[Any]:
    found = []
    for key, line in REGRESSIONS.items():
        name, row = f"Section 2.4, regression of {key[0]}, {key[1]}", line.split()
        found += [
            tr.Claim(
                f"{name}, estimate", row[0], partial(_truth, key), standard_error=row[1], checks="print"
            ),
            _from_printed(f"{name}, t", row[2], lambda b, error: b / error, row[0], row[1]),
            _from_printed(f"{name}, p", row[3], lambda t: 2 * special.stdtr(PERIODS - 3, -abs(t)), row[2]),
        ]
        found += [
            tr.Claim(f"{name}, {figure}", row[column], partial(_sampled, key, column))
            for column, figure in SAMPLED.items()
            if column < len(row)
        ]
    return found


def _panel_claims() -> list[Any]:
    found = [
        tr.Claim(
            "Section 2.4, panel, observations in the text", "1000", reason=f"{SECRET} Its tables say 999."
        )
    ]
    quantile = special.ndtri(0.975)
    for run, table in PANELS.items():
        for figure, printed in zip(PANEL_FIGURES, PANEL_TOTALS[run].split(), strict=True):
            found.append(tr.Claim(f"Section 2.4, panel {run}, {figure}", printed, reason=SECRET))
        for term, line in table.items():
            name, (b, error, z, p, low, high) = f"Section 2.4, panel {run}, {term}", line.split()
            slip = _LOST_COMMA if high == "-0036" else {}
            found += [
                tr.Claim(f"{name}, coefficient", b, reason=SECRET),
                tr.Claim(f"{name}, standard error", error, reason=SECRET),
                _from_printed(f"{name}, z", z, lambda b, s: b / s, b, error),
                _from_printed(f"{name}, p", p, lambda z: 2 * special.ndtr(-abs(z)), z),
                _from_printed(f"{name}, lower end", low, lambda b, s: b - quantile * s, b, error),
                _from_printed(f"{name}, upper end", high, lambda b, s: b + quantile * s, b, error, **slip),
            ]
    return found


@cache
def _made_up_panel() -> dict[str, Any]:
    """Fit and refit a made-up panel of the paper's size, whose firms have no intercepts of their own."""
    generator = np.random.default_rng(318)
    table = pd.DataFrame({"firm": np.arange(999) % 318, "ratio": generator.normal(0, 0.5, 999)})
    truth = tr.PanelLogit({"intercept": "-2.5", "ratio": "-1.5"}, variance=0)
    table["default"] = truth.simulate(table, firm="firm", rng=generator)
    fit = tr.PanelLogit.fit(table, "default", ["ratio"], firm="firm")
    return {"fit": fit, "refit": fit.refit(rng=generator)}


def _made_up_figure(key: tuple[str, str], precision: Any) -> Any:
    fit = _made_up_panel()[key[0]]
    return fit.variance if key[1] == "variance" else tr.Estimate(*fit.estimates.loc["ratio"].iloc[:2])


def _macro_claims() -> list[Any]:
    t = sympy.Symbol("t", integer=True)
    p, Y, X, v, e = (sympy.Function(f"{letter}_1") for letter in ("p", "Y", "X", "v", "epsilon"))
    beta, gamma = sympy.symbols("beta_0:2", real=True), sympy.symbols("gamma_0:3", real=True)
    model = tr.MacroModel({"sector": beta}, {"factor": gamma}, {"sector": 1, "factor": 1})
    printed = {
        49: sympy.Eq(p(t), 1 / (1 + sympy.exp(-Y(t)))),
        50: sympy.Eq(Y(t), beta[0] + beta[1] * X(t) + v(t)),
        51: sympy.Eq(X(t), gamma[0] + gamma[1] * X(t - 1) + gamma[2] * X(t - 2) + e(t)),
    }
    rate = sympy.Symbol("p", positive=True)

    def logit(precision: Any) -> Any:
        equation = model.equations()[0].subs(p(t), rate)
        return sympy.solve(equation, Y(t))[0]

    def shock_covariance(precision: Any) -> Any:
        first = example().simulate(rng=1).factor_values[:, 0]
        products = np.prod(first - first.mean(axis=0), axis=1)
        return tr.Estimate(products.mean(), products.std() / len(products) ** 0.5)

    def recovers(method: str) -> bool:
        slopes = [
            fit.estimates.loc[("logit", "x1"), "estimate"] for _, fit in _fits(example("0.1"), 20, method)
        ]
        return bool(abs(np.mean(slopes) + 0.9) < 3 * np.std(slopes, ddof=1) / len(slopes) ** 0.5)

    return [
        *tr.Claim.table("Equation", printed, lambda number, precision: model.equations()[number - 49]),
        tr.Claim("Section 2.1, the Cholesky draws have the given covariance", "0.0700", shock_covariance),
        tr.Claim("Section 2.4, the logit transform", sympy.log(rate / (1 - rate)), logit),
        tr.Claim(
            "Section 2.4, correlated errors need maximum likelihood",
            True,
            lambda precision: recovers("maximum-likelihood") and not recovers("least-squares"),
            evidence="statistical",
        ),
        tr.Claim(
            "Section 2.4, the covariance matrix",
            kind="doubtful text",
            rests_on="a third row of two entries, 0.00 and 1.14",
            reason="We take it as 0.00, 0.00 and 1.14, which symmetry demands.",
        ),
        tr.Claim(
            "Section 2.4, long-run mean PD", None, lambda precision: example().mean_pd(precision=precision)
        ),
    ]


def _direct_claims() -> list[Any]:
    mean, std = sympy.symbols("mu sigma", positive=True)
    made_up = tr.DirectModel({"sector": "0.03"}, "0.03")
    return [
        *tr.Claim.table(
            "Section 2.2, moment matching",
            {"shape": mean**2 / std**2, "scale": std**2 / mean},
            lambda name, precision: tr.DirectModel({"sector": mean}, std).to_frame().loc["sector", name],
        ),
        tr.Claim(
            "Section 2.2, a PD above 1 is possible but unlikely (made-up mean and deviation of 3%)",
            True,
            lambda precision: 0 < made_up.discard_probability(precision=precision) < 1e-9,
        ),
    ]


def _shift_claims() -> list[Any]:
    """Check the algorithm on a made-up matrix, since the paper prints none."""
    r, alpha, mean = sympy.symbols("r alpha mbar", positive=True)
    general = tr.MigrationShift(tr.MigrationMatrix([[1 - mean, mean], [0, 1]], "AD"), {("A", "D"): alpha})
    matrix = tr.MigrationMatrix([["0.9", "0.09", "0.01"], ["0.1", "0.8", "0.1"], [0, 0, 1]], "ABD")
    shift = tr.MigrationShift(matrix, {("A", "B"): "0.05", ("B", "A"): "-0.04", ("B", "D"): "0.1"})

    def mean_risk_index(precision: Any) -> Any:
        years = [shift.conditional(x) for x in ("0.5", "0.75", "1.75")]
        return tr.MigrationShift.fit(years, ["0.02", "0.03", "0.07"]).risk_index.mean()

    def responds(precision: Any) -> bool:
        boom, usual, slump = (shift.conditional(x).entries for x in ("0.5", 1, 2))
        return bool(boom[1, 2] < usual[1, 2] < slump[1, 2] and boom[1, 0] > usual[1, 0] > slump[1, 0])

    return [
        tr.Claim("Section 2.3, default absorbs", sympy.Matrix([[0, 0, 1]]), lambda _: shift.linear(r)[2, :]),
        tr.Claim("Section 2.3, the risk index has mean 1", 1, mean_risk_index),
        tr.Claim("Section 2.3, a recession adds defaults and takes away upgrades", True, responds),
        tr.Claim("Equation, 52", alpha * (r - 1) + mean, lambda precision: general.linear(r)[0, 1]),
        tr.Claim(
            "Section 2.3, a row of alpha sums to 0", 0, lambda precision: sum(general.coefficients[0, :])
        ),
        tr.Claim("Section 2.3, a row of (52) sums to 1", 1, lambda precision: sum(shift.linear(r)[1, :])),
        tr.Claim(
            "Section 2.3, step 3, a row's sum once negative entries are 0 (made-up row, r = 5)",
            computed=lambda precision: sum(max(entry, 0) for entry in shift.linear(5)[1, :]),
            kind="remark",
            rests_on="a negative entry is set to 0",
            reason="That lifts the row's sum above 1, and the paper does not say what follows. We rescale the row.",
        ),
        tr.Claim(
            "Section 2.3, step 4, matrices multiply over periods",
            shift.linear(2) * shift.linear("1/2"),
            lambda precision: shift.conditional([2, "1/2"]).entries,
        ),
    ]


def claims() -> list[Any]:
    """Return the claims of section 2."""
    made_up = dict.fromkeys(itertools.product(("fit", "refit"), ("slope (made with -1.5)", "variance")))
    return [
        *_macro_claims(),
        *_direct_claims(),
        *_shift_claims(),
        *_regression_claims(),
        *_panel_claims(),
        *tr.Claim.table("Section 2.4, the method on a made-up panel", made_up, _made_up_figure),
    ]
