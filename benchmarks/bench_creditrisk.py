"""CreditRisk+ on a made-up book of 100,000 obligors in 10 sectors, from arrays to VaR and shortfall."""

import warnings
from collections.abc import Iterator

import numpy as np

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

VARIANCES = np.arange(3, 13) / 10
LEVELS = (0.95, 0.99, 0.999, 0.9999)
GRID_BITS = 17


def arrays(count):
    """Return the exposures, the PDs and a row of weights for each sector."""
    i = np.arange(count)
    pd = np.array([0.0003, 0.001, 0.002, 0.005, 0.01, 0.03, 0.06])[i % 7]
    weights = np.zeros((10, count))
    weights[i % 10, i], weights[(i + 1 + (i // 10) % 9) % 10, i] = 0.6, 0.2
    return 1.0 + 4000 // (20 + (7919 * i) % 1009), pd, weights


def model_of(exposure, pd, weights):
    book = tr.Portfolio(exposure, pd, weights=dict(enumerate(weights)))
    return tr.CreditRiskPlus(book, dict(enumerate(VARIANCES)), unit=1)


def figures(law):
    return np.array([law.value_at_risk(LEVELS), law.expected_shortfall(LEVELS)])


def ours(*book):
    return figures(model_of(*book).losses())


def _figures_of(masses):
    points, levels = np.arange(len(masses)), np.array(LEVELS)
    quantiles = np.searchsorted(np.cumsum(masses), levels)
    return np.array(
        [quantiles, quantiles + [masses[q:] @ (points[q:] - q) for q in quantiles] / (1 - levels)]
    )


def _banded(exposure, pd, weights):
    units = np.ceil(exposure).astype(int)
    rescaled = pd * exposure / units
    return [np.bincount(units, share * rescaled) for share in (1 - weights.sum(axis=0), *weights)]


def bare_fft(*book):
    """No checks, no error bound, and a grid chosen by hand."""
    logs = 0
    for rates, v in zip(_banded(*book), (0, *VARIANCES), strict=True):
        q = np.fft.rfft(rates, 2**GRID_BITS) - rates.sum()
        logs = logs + (-np.log(1 - v * q) / v if v else q)
    return _figures_of(np.fft.irfft(np.exp(logs)))


def with_aggregate(*book):
    import aggregate

    lines = []
    for index, (rates, v) in enumerate(zip(_banded(*book), (0, *VARIANCES), strict=True)):
        sizes = np.flatnonzero(rates)
        frequency = {"freq_name": "gamma", "freq_a": v**0.5} if v else {"freq_name": "poisson"}
        severity = {"sev_name": "dhistogram", "sev_xs": sizes, "sev_ps": rates[sizes] / rates.sum()}
        lines.append({"name": f"sector{index}", "exp_en": rates.sum(), **severity, **frequency})
    with warnings.catch_warnings(action="ignore"):
        book = aggregate.Portfolio("book", lines)
        book.update(log2=GRID_BITS, bs=1, approx_freq_ge=1e12, add_exa=False)
        return np.array([[book.q(level) for level in LEVELS], [book.tvar(level) for level in LEVELS]])


def measurements() -> Iterator[Measurement]:
    book = arrays(100_000)
    seconds, answer = timed(lambda: ours(*book), 7)

    def beside(peer, repeats):
        theirs, result = timed(lambda: peer(*book), repeats)
        np.testing.assert_allclose(result, answer, rtol=1e-6)
        return theirs, f"ours {seconds:.3f} s, theirs {theirs:.3f} s"

    theirs, detail = beside(bare_fft, 7)
    yield Measurement("Time beside a bare NumPy FFT", seconds / theirs, "times", detail, at_most=3)
    try:
        theirs, detail = beside(with_aggregate, 3)
    except ImportError:
        print("The aggregate package is not installed; the benchmarks extra has it.")
    else:
        yield Measurement("Faster than aggregate", theirs / seconds, "times", detail, at_least=10)

    split, parts = timed(lambda: model_of(*book).contributions("expected_shortfall", 0.999), 5)
    np.testing.assert_allclose(parts.sum(), answer[1, 2], rtol=1e-9)
    detail = f"{split:.3f} s from the arrays, the law included"
    yield Measurement(
        "All shortfall contributions, beside the law", split / seconds, "times", detail, at_most=5
    )

    far, tail = timed(lambda: model_of(*book).losses().sf(1_500_000), 3)
    yield Measurement("The far tail by the recursion", far, "s", f"P(L > 1,500,000) = {tail:.6g}")

    large = arrays(1_000_000)
    slow, _ = timed(lambda: ours(*large), 7)
    yield Measurement(
        "A million obligors, beside 100,000", slow / seconds, "times", f"{slow:.3f} s", at_most=12
    )
    code = "from benchmarks.bench_creditrisk import arrays, ours; ours(*arrays(1_000_000))"
    yield Measurement("Peak memory for a million obligors", peak_megabytes(code), "MB", at_most=2000)
