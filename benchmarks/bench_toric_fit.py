"""The toric fit on small complete graphs, beside ipfn and mpmath.findroot."""

import contextlib
import io
import itertools

import mpmath
import networkx as nx
import numpy as np
from ipfn.ipfn import ipfn
from scipy.special import ndtr, ndtri

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

ACCURACY = 1e-10


def gaussian_marginals(firms: int) -> tuple[list[float], dict[tuple[int, int], float]]:
    """Made-up marginals that are surely feasible: a one-factor Gaussian copula's, with PDs of 1e-4 to 0.2."""
    rng = np.random.default_rng(0)
    pd, loading = 10 ** rng.uniform(-4, np.log10(0.2), firms), rng.uniform(0.3, 0.6, firms)
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    given = ndtr((ndtri(pd) - np.outer(nodes, loading)) / np.sqrt(1 - loading**2))
    joint = given.T @ (given * (weights / weights.sum())[:, None])
    pairs = itertools.combinations(range(firms), 2)
    return [float(f"{p:.12g}") for p in pd], {pair: float(f"{joint[pair]:.12g}") for pair in pairs}


def beside_ipfn(firms: int = 16) -> Measurement:
    pd, joint = gaussian_marginals(firms)
    tables = [np.array([[1 - pd[u] - pd[v] + p, pd[v] - p], [pd[u] - p, p]]) for (u, v), p in joint.items()]

    def peer() -> np.ndarray:
        start, axes = np.full((2,) * firms, 0.5**firms), [list(pair) for pair in joint]
        with contextlib.redirect_stdout(io.StringIO()):
            return ipfn(start, tables, axes, convergence_rate=ACCURACY, rate_tolerance=0).iteration()

    def error(law: np.ndarray) -> float:
        cube = law.reshape((2,) * firms)
        return max(abs(np.moveaxis(cube, pair, (0, 1))[1, 1].sum() / p - 1) for pair, p in joint.items())

    ours, fit = timed(lambda: tr.ToricModel(nx.complete_graph(firms)).fit(pd, joint), 7)
    theirs, table = timed(peer, 1)
    errors = (
        f"largest relative marginal error {error(fit.probabilities().to_numpy()):.0e} and {error(table):.0e}"
    )
    detail = f"{ours:.4f} s against {theirs:.2f} s; {errors}"
    return Measurement(f"{firms} firms, beside ipfn", theirs / ours, "times faster", detail, at_least=100)


def beside_findroot(firms: int = 8, digits: int = 50) -> Measurement:
    pd, joint = gaussian_marginals(firms)
    rough = tr.ToricModel(nx.complete_graph(firms)).fit(pd, joint)
    start = [*rough.fields.values(), *rough.couplings.values()]
    sets = [1 << i for i in range(firms)] + [1 << u | 1 << v for u, v in joint]
    present = [[k for k, members in enumerate(sets) if w & members == members] for w in range(1 << firms)]

    def law(eta: tuple) -> list:
        weights = [mpmath.exp(mpmath.fsum(eta[k] for k in features)) for features in present]
        total = mpmath.fsum(weights)
        return [weight / total for weight in weights]

    def superset_sums(eta: tuple) -> list:
        sums = law(eta)
        for bit, w in itertools.product(range(firms), range(1 << firms)):
            if not w >> bit & 1:
                sums[w] += sums[w | 1 << bit]
        return sums

    def residuals(*eta: mpmath.mpf) -> list:
        sums = superset_sums(eta)
        return [sums[s] - mpmath.mpf(str(t)) for s, t in zip(sets, [*pd, *joint.values()], strict=True)]

    def jacobian(*eta: mpmath.mpf) -> list:
        sums = superset_sums(eta)
        return [[sums[s | t] - sums[s] * sums[t] for t in sets] for s in sets]

    def peer() -> mpmath.mpf:
        with mpmath.workdps(digits + 5):
            return law(tuple(mpmath.findroot(residuals, start, J=jacobian)))[-1]

    def job() -> object:
        return (
            tr.ToricModel(nx.complete_graph(firms)).fit(pd, joint, precision=digits).probability("1" * firms)
        )

    (ours, value), (theirs, other) = timed(job, 15), timed(peer)
    with mpmath.workdps(digits + 5):
        gap = float(abs(mpmath.mpf(value) / other - 1))
    detail = f"{ours:.4f} s against {theirs:.2f} s (given the float64 answer and a Jacobian); they differ by {gap:.0e}"
    name = f"{digits} proved digits on {firms} firms, beside findroot"
    return Measurement(name, theirs / ours, "times faster", detail, at_least=20)


def measurements():
    yield beside_ipfn()
    yield beside_findroot()
    pd, joint = gaussian_marginals(24)
    for precision in ("float64", 30):
        code = f"tr.ToricModel(nx.complete_graph(24)).fit({pd}, {joint}, precision={precision!r}).defaults().sf(12)"
        seconds, peak = timed(
            lambda code=code: peak_megabytes(f"import networkx as nx, toricrisk as tr\n{code}"), 1
        )
        name = f"24 firms, fit and law, precision {precision}"
        yield Measurement(name, peak, "MB", f"{seconds:.1f} s with start-up", at_most=2000)
