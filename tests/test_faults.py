"""Inputs at the edges of what each model takes, with the right value or message for each."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from fractions import Fraction

import flint
import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from toricrisk.arithmetic import matrices, working_bits
from toricrisk.arithmetic.compiled import interruptibly

a, b = sympy.symbols("a b")
BOOK = tr.Portfolio([100, 300, 600], [0.02, 0.05, 0.01], 0.5, sector="s")


def test_a_symbol_that_shuts_the_way_to_default():
    def ever(a, b):
        return tr.MigrationMatrix([[1 - a, a, 0], [0, 1 - b, b]], list("ABD")).default_probability("A")

    assert [ever(a, b).subs({a: x, b: y}) for x, y in [(0, 0.3), (0.2, 0), (0.2, 0.3)]] == [0, 0, 1]
    assert ever(*sympy.symbols("a b", positive=True)) == 1


def test_samples_do_not_overflow():
    draws = tr.ToricModel(nx.path_graph(3)).fit(pd=0.4, joint=0.2).sample(1000, rng=1)
    assert np.array_equal(np.diag(draws.T @ draws), draws.sum())


@pytest.mark.parametrize(
    "law",
    [
        lambda: tr.CreditRiskPlus(BOOK, 1).losses(),
        lambda: tr.Merton(asset_correlation=0.2).losses(BOOK),
        lambda: tr.Merton(asset_correlation=0.2).simulate_losses(BOOK, rng=1),
        lambda: tr.ToricModel(nx.path_graph(3)).fit(0.1, 0.02).losses([100, 300, 600], 0.5),
        lambda: tr.SectorModel({"s": 10}).fit(pd=0.1, default_correlation=0.05).losses(100, 0.5),
        lambda: tr.HubModel(10, pd=0.1, default_correlation=0.01, bad_year=0.2).losses(100, 0.5),
        lambda: tr.DirectModel({"s": 0.1}, 0.02).losses(
            tr.Portfolio(BOOK.exposure, lgd=0.5, sector="s"), rng=1
        ),
    ],
)
def test_a_percentage_is_a_share_of_the_exposure(law):
    law = law()
    assert (law.sf("5%"), law.tranche_loss("3%", "17%")) == (law.sf(50), law.tranche_loss(30, 170))


def test_a_percentage_without_an_exposure_is_refused():
    shock = tr.CommonShock.from_portfolio(BOOK, asset_correlation=0.2, dof=5)
    for question in (tr.CreditRiskPlus(BOOK, 1).defaults().sf, shock.losses().sf, shock.estimate_sf):
        with pytest.raises(tr.InputError, match="no exposure here"):
            question("5%")


def test_rounding_says_how_far_it_moved_the_mean():
    fit = tr.ToricModel(nx.path_graph(2)).fit([0.1, 0.2], 0.03)
    with pytest.warns(tr.ToricRiskWarning, match=r"by \+25.0%, from 40 to 50"):
        fit.losses([60, 170], unit=100)


def test_granularity_uses_each_obligors_pd():
    book = tr.Portfolio([100] * 5 + [1] * 1000, ["0.01%"] * 5 + ["2%"] * 1000)
    model = tr.FactorModel(book, "0.2")
    terms = model.approximation("value_at_risk", "0.999")
    assert 1500 * tr.Vasicek(0.02, 0.2).granularity_adjustment(book, 0.999) == pytest.approx(
        terms["granularity"]
    )
    # The exact add-on is 4.4, on a grid of 1. The Herfindahl index alone gives 56.7.
    assert terms["total"] == pytest.approx(model.losses().value_at_risk("0.999"), abs=1.5)


def test_large_fits_and_exact_ones_run():
    assert tr.ToricModel(nx.ladder_graph(15)).fit(0.05, 0.004).defaults().mean() == pytest.approx(1.5)
    tied = tr.ToricModel(nx.ladder_graph(15)).fit(0.05, 0)
    assert tied.defaults().sf(15) == 0
    exact = tr.ToricModel(nx.complete_graph(4)).fit(["0.1", "0.2", "0.3", "0.25"], "0.06", precision="exact")
    assert float(exact.probability("1111")) == pytest.approx(
        tr.ToricModel(nx.complete_graph(4)).fit([0.1, 0.2, 0.3, 0.25], 0.06).probability("1111")
    )


@pytest.mark.parametrize("module", ["scipy", "mpmath"])
def test_formulas_go_through_lambdify(module):
    p, rho = sympy.symbols("p rho", positive=True)
    models = [
        lambda p, rho: tr.Merton(p, rho).conditional_pd(-2),
        lambda p, rho: tr.Merton(p, rho).joint_pd(),
        lambda p, rho: tr.Vasicek(p, rho).losses().value_at_risk("0.99"),
        lambda p, rho: tr.Vasicek(p, default_correlation=rho).losses().value_at_risk("0.99"),
        lambda p, rho: tr.Copula(asset_correlation=rho, dof=100 * p).tail_dependence(),
        lambda p, rho: tr.CommonShock(sizes=9, thresholds=50 * p, loading=rho, dof=5).asymptotic_sf(6),
    ]
    for model in models:
        function = sympy.lambdify((p, rho), model(p, rho), module)
        assert float(function(0.03, 0.2)) == pytest.approx(model(0.03, 0.2), rel=1e-7)


def test_lambdify_keeps_arrays_and_digits():
    formula = tr.Merton(a, "0.2").conditional_pd(-2)
    expected = stats.norm.cdf((stats.norm.ppf([1e-30, 0.03]) + 2 * 0.2**0.5) / 0.8**0.5)
    assert sympy.lambdify(a, formula)(np.array([1e-30, 0.03])) == pytest.approx(expected, rel=1e-12, abs=0)
    with mpmath.workdps(40):
        found = sympy.lambdify(a, formula, "mpmath")(mpmath.mpf("0.03"))
        assert abs(found / tr.Merton("0.03", "0.2").conditional_pd(-2, precision=40) - 1) < 1e-37


def test_rounded_counts_are_never_silently_on_another_face(said):
    model, seen = tr.ToricModel(nx.complete_graph(4)), set()
    for seed in range(40):
        table = pd.DataFrame(np.random.default_rng(seed).random((21, 4)) < 0.2).astype(int)
        counts = Fraction(1, len(table))
        right = model.fit(pd=table.sum() * counts, joint=table.T @ table * counts).probabilities() == 0
        try:
            fit, message = said(model.fit, pd=table.mean(), joint=table.T @ table / len(table))
            if np.array_equal(fit.probabilities() == 0, right):
                continue
        except tr.InfeasibleError as error:
            message = str(error)
        assert "rounded to floats" in message
        seen.add(message[:12])
    assert seen


def test_a_very_long_fraction_prints():
    value = tr.RatingWalk(up="0.5", down="0.3", top=7000).default_probability(1, precision="exact")
    ratio = sympy.Rational(3, 5)
    assert value == (ratio - ratio**7000) / (1 - ratio**7000)
    assert str(value) == str(flint.fmpq(int(value.p), int(value.q)))
    assert sympy.latex(value).startswith(r"\frac{")


def test_flint_numbers_are_numbers():
    assert list(tr.Portfolio([flint.fmpz(3), flint.arb("0.1"), flint.fmpq(1, 3)]).exposure) == [
        3,
        Fraction(1, 10),
        Fraction(1, 3),
    ]
    with pytest.raises(tr.InputError, match="too wide"):
        tr.Merton(flint.arb("0.1 +/- 0.01"), 0.2)


def test_contributions_on_a_grid_that_is_nearly_full(monkeypatch):
    rng = np.random.default_rng(0)
    model = tr.CreditRiskPlus(tr.Portfolio(rng.integers(1, 20, 50_000), 0.03), variance=1)
    length = model._law("loss", "float64").float_law()._length
    monkeypatch.setattr("toricrisk.creditrisk.float_law.MAX_POINTS", length + 1)
    shares = model.contributions("expected_shortfall", 0.999)
    assert shares.sum() == pytest.approx(model.losses().expected_shortfall(0.999))


def test_memory_is_estimated_before_it_is_taken():
    with pytest.raises(tr.LimitError, match="would take about 12.4 GiB"):
        tr.BernoulliMixture.beta(".01", ".02").defaults(999_999, precision=3000).sf(1)
    law = tr.PoissonLognormal(3, 4).defaults()
    with pytest.raises(tr.LimitError, match="Give a lower up_to"):
        law.to_frame()
    assert len(law.plot().lines[0].get_xdata()) < 100


def test_a_large_hub_in_digits():
    hub = tr.HubModel(20_000, pd="0.02", default_correlation="1/49", bad_year="0.1")
    expected = 0.1 * stats.binom.sf(1650, 20_000, 2 / 25)
    assert float(hub.defaults(precision=30).sf(1650)) == pytest.approx(expected, rel=1e-10)


def test_firms_names_stay_text_in_latex():
    with pytest.raises(tr.InfeasibleError) as caught:
        tr.ToricModel(nx.Graph([("S&P_500", r"\x{$}")])).fit(0.1, 0.2)
    assert r"P(\mathrm{S\&P\_500,\ \backslash{}x\{\$\}})" in sympy.latex(caught.value.inequality)
    values = {
        sympy.Symbol(symbol.name): 1 + ("," in symbol.name) for symbol in caught.value.inequality.free_symbols
    }
    assert caught.value.inequality.subs(values) is sympy.false


@pytest.mark.skipif(os.name == "nt", reason="it needs POSIX signals")
def test_a_compiled_kernel_hears_ctrl_c():
    stopped = threading.Event()

    def kernel(stop):
        os.kill(os.getpid(), signal.SIGINT)
        while not stop[0]:
            pass
        stopped.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(kernel)
    assert stopped.wait(30)


def test_a_product_of_balls_in_pieces(monkeypatch):
    first, second = np.arange(35).reshape(5, 7), np.arange(21).reshape(7, 3) - 9
    monkeypatch.setattr(matrices, "_PIECE", 300)
    with working_bits(64) as K:
        assert np.array_equal(
            matrices.ball_product(K.array(first), K.array(second)).astype(float), first @ second
        )


def in_a_child():
    assert (flint.ctx.prec, mpmath.mp.prec) == (53, 53)
    assert math.isclose(tr.Vasicek(0.03, 0.2).losses(precision=20).mean(), 0.03)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fork_while_another_thread_holds_the_lock():
    held, done = threading.Event(), threading.Event()

    def hold():
        with working_bits(999):
            held.set()
            done.wait()

    (thread := threading.Thread(target=hold)).start()
    held.wait()
    (child := multiprocessing.get_context("fork").Process(target=in_a_child, daemon=True)).start()
    child.join(60)
    done.set()
    thread.join()
    assert child.exitcode == 0


@pytest.mark.slow
def test_kernels_run_with_nowhere_to_cache_them():
    script = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes = []\n"
        "import toricrisk as tr, toricrisk.creditrisk.compiled\n"
        "print(round(tr.Merton(0.01, 0.2).defaults(6000).pmf(range(6001)).sum(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "1.0\n"
