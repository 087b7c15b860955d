import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import toricrisk as tr

# Made-up counts.
DEFAULTS, OBLIGORS = [0, 3, 1, 9, 2, 0, 5, 14], [200, 210, 190, 220, 250, 240, 230, 260]
HISTORY = tr.DefaultHistory(DEFAULTS, OBLIGORS)
IN_QRM = {"probit": "fit.binomialProbitnorm", "logit": "fit.binomialLogitnorm", "beta": "fit.binomialBeta"}


@pytest.fixture(scope="module")
def sp(shared):
    return tr.DefaultHistory.from_frame(pd.read_csv(shared("data/sp_defaults_1981_2000.csv")))


def log_likelihood(model, defaults=DEFAULTS, obligors=OBLIGORS):
    return sum(np.log(model.defaults(n).pmf(k)) for k, n in zip(defaults, obligors, strict=True))


def qrm_likelihoods(link, location, scale, k, n):
    """Return the log likelihood at QRM's estimate: with R's default tolerance, as QRM has it, and accurately."""

    def year(u, k, n):
        pd = link(location + scale * special.ndtri(u))
        return pd**k * (1 - pd) ** (n - k)

    loose = {"epsabs": 2.0**-13, "epsrel": 2.0**-13}
    coarse = [integrate.quad(year, 0, 1, args=counts, **loose)[0] for counts in zip(k, n, strict=True)]
    y = np.linspace(-8, 8, 1601)[:, None]
    fine = np.trapezoid(year(special.ndtr(y), k, n) * stats.norm.pdf(y), y, axis=0)
    return np.log(coarse).sum(), np.log(fine).sum()


@pytest.mark.parametrize("mixing", IN_QRM)
def test_the_sp_fits_match_or_beat_those_of_qrm(sp, reference, mixing):
    for rating, rows in sp.to_frame().groupby("rating"):
        fit = tr.DefaultHistory.from_frame(rows).fit(mixing=mixing)
        k, n = rows["defaults"].to_numpy(), rows["obligors"].to_numpy()
        ours = fit.log_likelihood - np.sum(
            special.gammaln(n + 1) - special.gammaln([k + 1, n - k + 1]).sum(axis=0)
        )
        fits = reference("sp_mixture_fits")[rating]
        theirs = fits[IN_QRM[mixing]]
        if "error" in theirs:
            assert abs(ours - fits["fit.binomialBeta"]["maxloglik"]) < 0.3
            assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model(), k, n), abs=1e-8)
        elif mixing == "beta":
            assert ours > theirs["maxloglik"]
        else:
            link = special.ndtr if mixing == "probit" else special.expit
            coarse, accurate = qrm_likelihoods(link, *theirs["par.ests"], k, n)
            assert coarse == pytest.approx(theirs["maxloglik"], abs=1e-9)
            assert ours > max(accurate, theirs["maxloglik"] - 1e-3)


def test_the_sp_moments_and_shared_factor_match_r(sp, reference):
    theirs, moments = reference("sp_mixture_fits"), sp.fit("moments").to_frame()
    np.testing.assert_allclose(
        moments[["pd", "joint_pd"]], [theirs[r]["momest"] for r in sp.ratings], rtol=1e-12
    )
    assert moments["on_boundary"].tolist() == [False, True, False, False, False]
    fit = sp.fit(shared_factor=True)
    np.testing.assert_allclose(fit.pd, theirs["glmm_nAGQ25"]["PD"], rtol=1e-4)
    np.testing.assert_allclose(fit.asset_correlation, theirs["glmm_nAGQ25"]["asset_corr"], rtol=1e-4)


@pytest.mark.parametrize("mixing", IN_QRM)
def test_the_likelihood_is_that_of_the_fitted_model(mixing):
    fit = pickle.loads(pickle.dumps(HISTORY.fit(mixing=mixing)))
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model()), abs=1e-8)
    assert fit.model().joint_pd(1) == pytest.approx(fit.pd.item(), rel=1e-9)


def test_the_ends_of_the_intervals_are_where_the_profile_falls_by_the_chi_squared_bound():
    fit = HISTORY.fit()
    row, nodes = fit.to_frame("0.9").iloc[0], np.linspace(-9, 9, 1500)[:, None]

    def depth(pd, correlation):
        pds = special.ndtr((special.ndtri(pd) + np.sqrt(correlation) * nodes) / np.sqrt(1 - correlation))
        masses = stats.binom.pmf(DEFAULTS, OBLIGORS, pds.clip(1e-200)) * stats.norm.pdf(nodes)
        return fit.log_likelihood - np.log(np.trapezoid(masses, nodes, axis=0)).sum()

    for end in ("low", "high"):
        by_pd = optimize.minimize_scalar(lambda r, e=end: depth(row[f"pd_{e}"], r), bounds=(0, 0.9))
        by_correlation = optimize.minimize_scalar(
            lambda p, e=end: depth(p, row[f"asset_correlation_{e}"]), bounds=(0.001, 0.2)
        )
        assert [by_pd.fun, by_correlation.fun] == pytest.approx([stats.chi2.ppf(0.9, 1) / 2] * 2, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "mixing"), [*(("likelihood", each) for each in IN_QRM), ("moments", "probit")]
)
def test_estimates_on_the_boundary(method, mixing):
    steady = tr.DefaultHistory([2, 2, 2, 2], 100).fit(method, mixing=mixing)
    assert (steady.pd.item(), steady.asset_correlation.item(), steady.default_correlation.item()) == (
        0.02,
        0,
        0,
    )
    together = tr.DefaultHistory([0, 10, 0, 0], 10).fit(method, mixing=mixing)
    assert (together.pd.item(), together.asset_correlation.item()) == (0.25, 1)
    with pytest.warns(tr.ToricRiskWarning, match="say nothing"):
        empty = tr.DefaultHistory([0] * 20, 500).fit(method, mixing=mixing).to_frame().iloc[0]
    assert (empty["pd"], empty["pd_low"], empty["on_boundary"]) == (0, 0, True)
    assert np.isnan(empty["asset_correlation"])
    assert 0.09 < empty["pd_high"] < 0.14


def test_a_rating_without_defaults_borrows_the_shared_correlation():
    history = tr.DefaultHistory([0] * 8 + DEFAULTS, OBLIGORS * 2, rating=["A"] * 8 + ["B"] * 8)
    fit = history.fit(shared_factor=True)
    assert fit.pd["A"] == 0
    assert fit.asset_correlation["A"] == pytest.approx(HISTORY.fit().asset_correlation.item(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "fewest"), [("likelihood", 53), ("moments", 48)])
def test_intervals_cover_the_truth(method, fewest):
    paths = tr.Merton("0.03", "0.1").over_time(tr.ExponentialMemory(0), 500).simulate(30, samples=60, rng=1)
    rows = pd.concat(tr.DefaultHistory(path, 500).fit(method).to_frame() for path in paths)
    for name, truth in [("pd", 0.03), ("asset_correlation", 0.1)]:
        assert ((rows[f"{name}_low"] <= truth) & (truth <= rows[f"{name}_high"])).sum() >= fewest


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tr.DefaultHistory([1, 30], 20, year=[1990, 1991], rating="B"),
            r"row 1 \('B', 1991\) there are 30",
        ),
        (lambda: tr.DefaultHistory({1990: 1, 1991: 30}, {1991: 20, 1990: 40}), "row 1991 there are 30"),
        (lambda: tr.DefaultHistory([1, np.nan], 20), "row 1 is NaN"),
        (lambda: tr.DefaultHistory([1, 0.5], 20), "whole number"),
        (lambda: tr.DefaultHistory([1, 2], [20]), "has 1 values"),
        (lambda: tr.DefaultHistory([1, 2], 20, year=[1990, 1990]), "twice"),
        (lambda: tr.DefaultHistory([1, 2]).fit(), "Give obligors"),
        (lambda: tr.DefaultHistory([1], 20).fit(), "needs two"),
        (lambda: tr.DefaultHistory([0, 0], 20).fit_memory(), "No year has a default"),
        (lambda: tr.DefaultHistory.from_frame(pd.DataFrame({"bad": [1]})), "columns="),
        (lambda: HISTORY.fit(mixing="beta", shared_factor=True), "shared factor"),
        (lambda: HISTORY.fit_memory("AAA"), "choose one of"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_evidence_matches_sampling_from_the_prior_with_gaps_and_changing_sizes():
    counts, years, sizes = np.array([2, 0, 7]), np.array([2000, 2001, 2004]), np.array([100, 150, 350])
    fit = tr.DefaultHistory(counts, sizes, year=years).fit_memory(alpha_range=("0.5", 4), rng=1)
    generator, draws, lags = np.random.default_rng(2), 400_000, abs(years - years[:, None])
    first = generator.uniform(size=(draws, 1, 1))
    for kernel, matrices in {"exponential": first**lags, "power": (lags + 1) ** np.log2(first)}.items():
        factor = (np.linalg.cholesky(matrices) @ generator.standard_normal((draws, 3, 1)))[..., 0]
        logs = generator.normal(2, 5, (draws, 1)) + 0.5 * 8 ** generator.uniform(size=(draws, 1)) * factor
        weights = stats.poisson.pmf(counts, np.exp(logs) * sizes / sizes.mean()).prod(axis=1)
        error = weights.std() / weights.mean() / draws**0.5
        assert abs(fit.log_evidence[kernel].value - np.log(weights.mean())) < 4 * error + 0.01
    assert fit.preferred is None
    assert "too short" in fit.verdict
    early = (
        tr.DefaultHistory(counts[:2], 1000).fit_memory(alpha_range=("0.5", 4), rng=1).log_evidence["power"]
    )
    steady = tr.DefaultHistory(counts, 1000).fit_memory(alpha_range=("0.5", 4), rng=1)
    assert steady.predictive_score(2)["power"] == pytest.approx(
        steady.log_evidence["power"].value - early.value, abs=0.03
    )
    assert len(fit.plot().patches) == 2


def test_the_sampled_likelihood_of_a_long_series_matches_a_grid_filter():
    process = tr.PoissonLognormal(18, "1.4").over_time(tr.ExponentialMemory("0.88"))
    counts, y = process.simulate(60, rng=3)[0], np.linspace(-7, 7, 1401)
    step, state, total = (
        stats.norm.pdf(y[:, None], 0.88 * y, np.sqrt(1 - 0.88**2)) / 100,
        stats.norm.pdf(y) / 100,
        0,
    )
    for count in counts:
        state = state * stats.poisson.pmf(count, 18 * np.exp(1.4 * y))
        total, state = total + np.log(state.sum()), step @ state / state.sum()
    estimate = process.log_likelihood(counts, samples=20_000, rng=1)
    assert abs(estimate.value - total) < 4 * estimate.standard_error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "preferred"), [(1, None), (2, "exponential")])
def test_a_long_history_leans_to_its_kernel_and_may_settle_it(seed, preferred):
    counts = tr.PoissonLognormal(200, 1).over_time(tr.ExponentialMemory("0.95")).simulate(150, rng=seed)[0]
    fit = tr.DefaultHistory(counts).fit_memory(samples=1000, rng=1)
    assert fit.log_bayes_factor.value < 0
    assert fit.preferred == preferred
    _, low, high = fit.to_frame("0.99").loc["exponential", "theta"]
    assert 0.85 < low < 0.95 < high


def test_a_short_history_is_said_to_be_too_short():
    fit = HISTORY.fit_memory(samples=400, rng=1)
    assert fit.preferred is None
    assert "too short" in fit._repr_html_()
    table = fit.to_frame()
    assert (table["low"] < table["median"]).all()
    assert table.loc[("power", "gamma"), "low"] < 1 < table.loc[("power", "gamma"), "high"]


def test_a_table_may_give_dates_and_other_usual_headings():
    dates = pd.to_datetime(["2001-12-31", "2003-12-31"])
    table = pd.DataFrame(
        {"Date": dates, "sector": "banks", "Grade": "B", "firms": [10, 5], "Defaults": [1, 2]}
    )
    with pytest.raises(tr.InputError, match="could each be rating"):
        tr.DefaultHistory.from_frame(table)
    history = tr.DefaultHistory.from_frame(table.set_index("Date"), columns={"rating": "Grade"})
    assert history.to_frame().to_numpy().tolist() == [[2001, "B", 10, 1], [2003, "B", 5, 2]]
