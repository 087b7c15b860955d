"""D. Fantazzini, Econometric analysis of financial data in risk management, part 5: section 1, CreditRisk+.

The band data of his example come from Crouhy, Galai and Mark (2000), by way of his table 3.
"""

from functools import cache
from typing import Any

import sympy
from sympy import Rational, exp

import toricrisk as tr

OUT_OF_SCOPE = {
    "Table 2": "It lists notation.",
    "Eq. (26), (31), (38)": "They are definitions.",
    "Table 3, numbers of obligors": "They are inputs that the model does not use.",
    "Figure 1": "It has no printed values; the notebook draws it.",
}
CHANGES_A_RESULT = (
    "Section 1.6, mean and standard deviation",
    "Section 1.6, the quantiles from 50% to 99.75%",
)

EXPECTED_LOSSES = ["1.5", "8.0", "6.0", "25.2", "35.0", "14.4", "38.5", "19.2", "25.2", "4.0"]
EXPECTED_DEFAULTS = ["1.5", "4.0", "2.0", "6.3", "7.0", "2.4", "5.5", "2.4", "2.8", "0.4"]
OBLIGORS = [30, 40, 50, 70, 100, 60, 50, 40, 40, 20]
QUANTILES = {"0.5": 173, "0.75": 207, "0.95": 266, "0.975": 288, "0.99": 315, "0.995": 335, "0.9975": 354}

z, t, s, x = sympy.symbols("z t s x", positive=True)
p, q, v, u, w = sympy.symbols("p q v u w", positive=True)

# The general formulas are checked on two bands, of 1 and 3 units, with expected defaults p and q.
MU = p + q
P = (p * z + q * z**3) / MU
ALPHA, BETA = 1 / v, v * MU
P_K = BETA / (1 + BETA)


@cache
def example() -> Any:
    """The book of section 1.6."""
    bands = [band for band, count in enumerate(OBLIGORS, start=1) for _ in range(count)]
    book = tr.Portfolio(
        exposure=bands,
        pd=[f"{EXPECTED_DEFAULTS[band - 1]}/{OBLIGORS[band - 1]}" for band in bands],
        rating=bands,
        weights={
            1: 0.5,
            2: [0.25 if band <= 5 else 0.5 for band in bands],
            3: [0.25 if band <= 5 else 0 for band in bands],
        },
    )
    return tr.CreditRiskPlus(book, volatility={1: "0.000001", 2: "0.5", 3: "0.5"}, unit=1)


def _two_bands(variance: Any = None, **columns: Any) -> Any:
    return tr.CreditRiskPlus(tr.Portfolio([1, 3], [p, q], **columns), variance, unit=1)


def _formula(name: str, printed: Any, computed: Any, **notes: Any) -> Any:
    return tr.Claim(f"Eq. {name}", printed, lambda precision: computed(), **notes)


def _negative_binomial(argument: Any, beta: Any = BETA, alpha: Any = ALPHA) -> Any:
    return ((1 - beta / (1 + beta)) / (1 - beta / (1 + beta) * argument)) ** alpha


def _gamma_mean(exponent: Any) -> Any:
    """Integrate exp(x exponent) against the gamma density of shape 2 and mean MU, for exponent < 0."""
    return sympy.integrate(exp(-x * s) * x * exp(-x / u) / u**2, (x, 0, sympy.oo)).subs(
        {s: -exponent, u: MU / 2}
    )


def _fixed_rates() -> list[Any]:
    fixed = _two_bands()
    mass = fixed.losses().pmf
    rounded = tr.CreditRiskPlus(tr.Portfolio([50, 250], [p, q]), unit=100, counted_pd="banded")
    return [
        _formula("(1), (2), (8), (9)", p / 2 + Rational(5, 2) * q / 3, lambda: rounded.defaults().mean()),
        _formula("(3)", exp(MU * (z - 1)), lambda: fixed.pgf(z, "defaults")),
        _formula("after (3), p(4)", exp(-MU) * MU**4 / 24, lambda: fixed.defaults().pmf(4)),
        _formula("(4)", exp(-MU + p * z + q * z**3), lambda: fixed.pgf(z)),
        _formula(
            "(5)",
            (p * z**p + q * z**q) / MU,
            lambda: 1 + sympy.expand_log(sympy.log(fixed.pgf(z))) / MU,
            correction=P,
            kind="misprint",
            rests_on="z to the power mu_j, and again to the power epsilon_j / nu_j",
            reason="The exponent is the band's loss nu_j, as in (4), not its expected number of defaults.",
        ),
        _formula("(6)", exp(MU * (P - 1)), lambda: fixed.pgf(z)),
        _formula("(7), A_0", exp(-MU), lambda: mass(0)),
        _formula("(7), A_5", (p * mass(4) + 3 * q * mass(2)) / 5, lambda: mass(5)),
    ]


def _one_sector() -> list[Any]:
    model, half = _two_bands(v), _two_bands(Rational(1, 2))
    implied, counts = _two_bands(pd_std=[s, t]), model.defaults()

    def sigma_squared(plus: Any) -> Any:  # the variance of the sector's mean number of defaults
        return plus.defaults().var() - plus.defaults().mean()

    return [
        _formula("(10), (11)", (s + t) ** 2, lambda: sigma_squared(implied)),
        _formula("(12)", (s + t) / MU, lambda: sympy.sqrt(implied.variance["general"])),
        _formula("(13), (14)", _gamma_mean(z - 1), lambda: half.pgf(z, "defaults")),
        _formula(
            "before (15), the mean",
            ALPHA / BETA,
            counts.mean,
            correction=ALPHA * BETA,
            kind="misprint",
            rests_on="the mean alpha / beta, and the variance alpha / beta^2",
            reason="The system treats beta as a rate, while (16) and everything after it treat it as a scale.",
        ),
        _formula("(15)", ALPHA, lambda: counts.mean() ** 2 / sigma_squared(model)),
        _formula("(16)", BETA, lambda: sigma_squared(model) / counts.mean()),
        _formula("(17)", _negative_binomial(z), lambda: model.pgf(z, "defaults")),
        _formula(
            "(18), p(3)", (1 - P_K) ** ALPHA * sympy.binomial(2 + ALPHA, 3) * P_K**3, lambda: counts.pmf(3)
        ),
        _formula("(20), (21), (23)", _negative_binomial(P), lambda: model.pgf(z)),
        _formula(
            "(22)",
            exp(x * P - 1),
            lambda: tr.CreditRiskPlus(tr.Portfolio([1, 3], [x * p / MU, x * q / MU])).pgf(z),
            correction=exp(x * (P - 1)),
            kind="doubtful text",
            rests_on="the exponent x_k P_k(z) - 1",
            reason="A bracket is missing round P_k(z) - 1.",
        ),
        _formula("(24)", _gamma_mean(P - 1), lambda: half.pgf(z)),
    ]


def _several_sectors() -> list[Any]:
    model = _two_bands({"a": v, "b": u}, sector=["a", "b"])
    shared = _two_bands({"a": v, "b": u}, weights={"a": [w, 1], "b": [1 - w, 0]})
    first, second = _negative_binomial(z, v * p), _negative_binomial(z, u * q, 1 / u)
    top, bottom = model.log_derivative(z)
    a, b = (sympy.Poly(side, z).all_coeffs()[::-1] for side in (top, bottom))
    mass = model.losses().pmf
    terms = [p / (1 + v * p - v * p * z), 3 * q * z**2 / (1 + u * q - u * q * z**3)]
    mu_a = w * p + q
    implied = _two_bands(pd_std=[s, t], weights={"a": [w, 1], "b": [1 - w, 0]})
    return [
        _formula("(19)", first * second, lambda: model.pgf(z, "defaults")),
        _formula(
            "after (19), a mixture",
            True,
            # The chance of no default in a mixture lies between those of its parts.
            lambda: bool((mass(0) - sympy.Min(first, second).subs(z, 0)).subs({p: 1, q: 2, u: 1, v: 1}) >= 0),
            correction=False,
            kind="remark",
            rests_on="the law of (19) is called a mixture of negative binomial laws",
            reason="It is their convolution. The formula is right.",
        ),
        _formula("(25), (30), (41), (42)", first * second.subs(z, z**3), lambda: model.pgf(z)),
        _formula("(27)", model.pgf(z).diff(z) / model.pgf(z), lambda: top / bottom),
        _formula(
            "(27), the degree of B",
            len(a) - 1,
            lambda: len(b) - 1,
            correction=len(a),
            kind="doubtful text",
            rests_on="the last term b_r z^r of B",
            reason="The degree of B is the s of (28), here r + 1.",
        ),
        _formula(
            "(28), A_4",
            (
                sum(a[i] * mass(3 - i) for i in range(4))
                - sum(b[j + 1] * (3 - j) * mass(3 - j) for j in range(3))
            )
            / (4 * b[0]),
            lambda: mass(4),
        ),
        _formula(
            "(29)",
            terms[0],
            lambda: top / bottom,
            correction=sum(terms),
            kind="doubtful text",
            rests_on="one sector's fraction, with a free index k",
            reason="The sum over the sectors is missing.",
        ),
        _formula(
            "(32) to (36), (48)",
            _negative_binomial((w * p * z + q * z**3) / mu_a, v * mu_a)
            * _negative_binomial(z, u * (1 - w) * p, 1 / u),
            lambda: shared.pgf(z),
        ),
        _formula("(37)", w * s + t, lambda: mu_a * sympy.sqrt(implied.variance["a"])),
    ]


def _transforms() -> list[Any]:
    model, half = _two_bands(v), _two_bands(Rational(1, 2))
    exponent = p * (s - 1) + q * (t - 1)
    two_sectors = tr.CreditRiskPlus(tr.Portfolio([1, 3], [1, "1/2"], sector=["a", "b"]), 1, unit=1)
    product = 1 / (1 - (z - 1)) / (1 - (z**3 - 1) / 2)  # of step 4's transforms, with variance 1

    def inverted(transform: Any) -> Any:  # the coefficient of z in a transform, which is P(L = 1)
        return transform.diff(z).subs(z, 0)

    return [
        _formula("(39)", _negative_binomial(P.subs(z, exp(-t))), lambda: model.mgf(-t)),
        _formula(
            "(40)", _negative_binomial(P.subs(z, exp(sympy.I * t))), lambda: model.characteristic_function(t)
        ),
        _formula("(43)", (1 + BETA * t) ** -ALPHA, lambda: model.pgf(1 - t, "defaults")),
        _formula("(44), (45)", exp(exponent), lambda: _two_bands().joint_pgf([s, t])),
        _formula("(46)", _gamma_mean(exponent / MU), lambda: half.joint_pgf([s, t])),
        _formula(
            "(47)",
            (1 - v * p * (s - 1) + v * q * (t - 1)) ** -ALPHA,
            lambda: model.joint_pgf([s, t]),
            correction=(1 - v * exponent) ** -ALPHA,
            kind="doubtful text",
            rests_on="1 - beta mu_1 (t_1 - 1) + ... + beta mu_n (t_n - 1)",
            reason="Every term takes a minus sign, so a pair of brackets is missing.",
        ),
        tr.Claim("FFT, steps 1 to 4", (1 - MU * v * (P - 1)) ** -ALPHA, lambda precision: model.pgf(z)),
        tr.Claim(
            "FFT, step 5",
            inverted(P),
            lambda precision: model.losses().pmf(1),
            correction=inverted((1 - MU * v * (P - 1)) ** -ALPHA),
            kind="doubtful text",
            rests_on="the inverse transform of f, not of f_Z",
            reason="That only gives f back, so the subscript Z is missing.",
        ),
        tr.Claim(
            "FFT of several sectors, steps 1 to 3 (two sectors, a loss of 4)",
            product.diff(z, 4).subs(z, 0) / 24,
            lambda precision: two_sectors.losses(method="fft", precision=30).pmf(4),
        ),
    ]


def _figures() -> list[Any]:
    table_1 = tr.Portfolio([150_000, 460_000, 435_000, 370_000, 190_000, 480_000], names=range(1, 7))

    def losses(precision: Any) -> Any:
        return example().losses(method="auto" if precision == "exact" else "fft", precision=precision)

    def quantile(level: str, precision: Any) -> int:
        return int(losses(precision).value_at_risk(level))

    def expected_loss(band: int, precision: Any) -> Any:
        return example().contributions("mean", by="rating", precision=precision)[band]

    return [
        *tr.Claim.table(
            "Table 1, loss in units",
            dict(enumerate(["1.5", "4.6", "4.35", "3.7", "1.9", "4.8"], start=1)),
            lambda name, precision: table_1.loss[name - 1] / table_1.band(100_000).unit,
            checks="print",
        ),
        *tr.Claim.table(
            "Table 1, band",
            dict(enumerate([2, 5, 5, 4, 2, 5], start=1)),
            lambda name, precision: int(table_1.band(100_000).units[name - 1]),
        ),
        *tr.Claim.table(
            "Table 3, expected loss", dict(enumerate(EXPECTED_LOSSES, start=1)), expected_loss, checks="print"
        ),
        tr.Claim(
            "Section 1.6, mean and standard deviation",
            sympy.Matrix([Rational("176.98605"), Rational("48.761539")]),
            lambda precision: [losses(precision).mean(), losses(precision).std()],
            correction=sympy.Matrix([177, Rational("48.860097")]),
            tolerance="0.000001",
            kind="error",
            rests_on="the program's output, 176.98605 and 48.761539",
            reason="They are 177 and 48.860097. The first sector has an exponent of -1e12, which in float64 "
            "magnifies the rounding error of its base.",
        ),
        tr.Claim(
            "Section 1.6, the quantiles from 50% to 99.75%",
            sympy.Matrix([*QUANTILES.values()]),
            lambda precision: [quantile(level, precision) for level in QUANTILES],
            correction=sympy.Matrix([position - 1 for position in QUANTILES.values()]),
            kind="error",
            rests_on="the program's output, 173 to 354, and its loop, which starts at j = 1",
            reason="Each is 1 too high: the program prints a position that counts from 1, and losses count from 0.",
        ),
        tr.Claim(
            "Section 1.6, the quantile at 99.9%",
            378,
            lambda precision: quantile("0.999", precision),
            reason="Here the two faults of the program cancel.",
        ),
    ]


def claims() -> list[Any]:
    """Return every formula and figure of section 1."""
    return [*_fixed_rates(), *_one_sector(), *_several_sectors(), *_transforms(), *_figures()]
