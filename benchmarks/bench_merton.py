"""Merton's law beside SciPy's and mpmath's quadratures, count by count, and a large mixed book."""

import math

import mpmath
import numpy as np
from scipy.integrate import quad
from scipy.special import ndtri

import toricrisk as tr
from benchmarks.harness import Measurement, timed

PD, RHO = "0.01", "0.2"
# Over the whole line both peers are slower, and miss the narrow peaks of high counts without a warning.
LOWEST, HIGHEST = -18, 13


def _ours(obligors, precision):
    return tr.Merton(PD, RHO).defaults(obligors, precision=precision).pmf(np.arange(obligors + 1))


def _by_scipy(n):
    offset = float(ndtri(float(PD))) / math.sqrt(2 * (1 - float(RHO)))
    slope = math.sqrt(float(RHO) / (2 * (1 - float(RHO))))

    def integrand(y, k, log_ways):
        z = offset - slope * y
        p, q = math.erfc(-z) / 2, math.erfc(z) / 2
        return math.exp(log_ways + k * math.log(p) + (n - k) * math.log(q) - y * y / 2) if p and q else 0.0

    def mass(k):
        log_ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        return quad(integrand, LOWEST, HIGHEST, args=(k, log_ways), epsabs=0, epsrel=1e-10)[0]

    return np.array([mass(k) for k in range(n + 1)]) / math.sqrt(2 * math.pi)


def _by_mpmath(n):
    with mpmath.workdps(30):
        cut = mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.mpf(PD) - 1)
        loading, residual = mpmath.sqrt(mpmath.mpf(RHO)), mpmath.sqrt(1 - mpmath.mpf(RHO))

        def mass(k):
            ways = mpmath.binomial(n, k)

            def integrand(y):
                p = mpmath.ncdf((cut - loading * y) / residual)
                return ways * p**k * (1 - p) ** (n - k) * mpmath.npdf(y)

            peak = (cut - residual * float(ndtri((k + 0.5) / (n + 1)))) / loading
            return mpmath.quad(integrand, [LOWEST, peak, HIGHEST])

        return [mass(k) for k in range(n + 1)]


def _race(name, obligors, precision, peer, repeats, goal):
    ours, law = timed(lambda: _ours(obligors, precision), repeats=7)
    theirs, other = timed(lambda: peer(obligors), repeats=repeats)
    with mpmath.workdps(40):
        pairs = zip(map(mpmath.mpf, law), map(mpmath.mpf, other), strict=True)
        gaps = np.array([float(abs(b / a - 1)) for a, b in pairs])
    detail = (
        f"{ours * 1e3:.1f} ms against {theirs * 1e3:,.0f} ms; the two differ by {np.median(gaps):.0e} at the "
        f"median count, and by {gaps.max():.0e} at worst"
    )
    return Measurement(name, theirs / ours, "times faster", detail, at_least=goal)


def _mixed_book():
    generator = np.random.default_rng(1)  # a made-up book in which every PD differs
    exposure = generator.integers(1, 21, 10_000)
    pd = np.exp(generator.uniform(math.log(0.001), math.log(0.05), len(exposure)))
    merton = tr.Merton(asset_correlation=RHO)
    merton.losses(tr.Portfolio(exposure[:200], pd[:200])).sf(0)  # loads the compiled loop
    points = np.arange(exposure.sum() + 1)
    seconds, masses = timed(lambda: merton.losses(tr.Portfolio(exposure, pd)).pmf(points), repeats=1)
    detail = (
        f"{len(points):,} points, down to {masses[-1]:.1e}; their mean is off the expected loss by "
        f"{abs(masses @ points / (exposure @ pd) - 1):.0e}"
    )
    return Measurement(
        "Mixed book of 10,000 obligors, exposures of 1 to 20", seconds, "s", detail, at_most=10
    )


def _t_copula():
    book = tr.Portfolio(range(1, 8), ["0.01", "0.02", "0.005", "0.03", "0.001", "0.05", "0.015"])  # made up
    model, points = lambda: tr.FactorModel(book, asset_correlation=RHO, dof=4), np.arange(29)
    seconds, masses = timed(lambda: model().losses(precision=12).pmf(points), repeats=3)
    gap = np.abs(masses.astype(float) / model().losses().pmf(points) - 1).max()
    detail = f"float64 differs by {gap:.0e} at worst"
    return Measurement("t-copula of 7 different obligors at 12 digits", seconds, "s", detail, at_most=5)


def measurements():
    yield _race("1,000 obligors in float64, beside scipy.integrate.quad", 1000, "float64", _by_scipy, 3, 50)
    yield _race("100 obligors at 30 digits, beside mpmath.quad", 100, 30, _by_mpmath, 1, 200)
    yield _t_copula()
    yield _mixed_book()
