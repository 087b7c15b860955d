"""CreditPortfolioView's 100,000 scenarios, beside the bare NumPy cost of their normals and matrix products."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

SCENARIOS, SECTORS, FACTORS, YEARS = 100_000, 5, 3, 5
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
VALUES = dict(zip(GRADES[:-1], [1.03, 1.028, 1.02, 1.0, 0.95, 0.9, 0.75], strict=True))

LME4 = """suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
cat(sum(system.time(m <- glmer(y ~ a + b + (1 | firm), d, binomial, nAGQ = 25))[1:2]), logLik(m))"""


def made_up(obligors: int = 3500, alike: bool = True) -> tuple:
    """Return a made-up economy, shift and book."""
    generator, size = np.random.default_rng(1), len(GRADES)
    gaps = np.arange(size) - np.arange(size)[:, None]
    rows = 0.12 ** np.abs(gaps)
    rows[-1] = gaps[-1] == 0
    rows /= rows.sum(axis=1, keepdims=True)
    alpha = np.where(gaps > 0, 0.8, -0.4) * rows * (gaps != 0)
    shift = tr.MigrationShift(tr.MigrationMatrix(rows, GRADES), alpha - np.diag(alpha.sum(axis=1)))
    model = tr.MacroModel(
        {f"sector {j}": [-4, *generator.normal(0, 0.5, FACTORS).round(2)] for j in range(SECTORS)},
        {f"factor {i}": [0.1, 0.5, -0.2] for i in range(FACTORS)},
        0.08 * np.eye(SECTORS + FACTORS) + 0.02,
    )
    book = tr.Portfolio(
        np.full(obligors, 1000) if alike else generator.integers(100, 100_000, obligors),
        lgd=0.45,
        rating=np.resize(GRADES[:-1], obligors),
        sector=np.resize(model.sectors, obligors),
    )
    return model, shift, book


def bare_numpy(batch: int) -> None:
    """Draw the normals and multiply ready-made matrices. Nothing is shifted, clipped, rescaled or averaged."""
    generator = np.random.default_rng(1)
    matrices = np.full((YEARS, batch, SECTORS, len(GRADES), len(GRADES)), 1 / len(GRADES))
    for _ in range(SCENARIOS // batch):
        generator.standard_normal((batch, YEARS, SECTORS + FACTORS))
        product = matrices[0]
        for year in matrices[1:]:
            product = product @ year


def _panel() -> Iterator[Measurement]:
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.normal(size=(10_000, 2)), columns=["a", "b"]).assign(
        firm=np.arange(10_000) // 5
    )
    table["y"] = tr.PanelLogit({"intercept": -2, "a": 1, "b": -0.5}, 1).simulate(table, firm="firm", rng=2)
    ours, fit = timed(lambda: tr.PanelLogit.fit(table, "y", ["a", "b"], firm="firm"))
    yield Measurement("Panel logit, 10,000 rows", ours, "s")
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder, "panel.csv"), index=False)
            run = subprocess.run(
                ["Rscript", "-e", LME4.replace("\n", "; "), path], capture_output=True, text=True
            )
        if run.returncode == 0:
            theirs, likelihood = map(float, run.stdout.split())
            detail = f"lme4 {theirs:.2f} s; log-likelihoods {fit.log_likelihood:.3f} and {likelihood:.3f}"
            yield Measurement(
                "Panel logit beside R's lme4 with 25 nodes", theirs / ours, "times faster", detail
            )


def measurements() -> Iterator[Measurement]:
    model, shift, book = made_up()
    direct = tr.DirectModel(dict.fromkeys(model.sectors, 0.02), 0.015, copula_correlation=0.4)
    floor = min(timed(lambda batch=batch: bare_numpy(batch))[0] for batch in (100, 1000, 10_000))
    run = {"samples": SCENARIOS, "rng": 1}
    jobs = {
        "Macro, mean matrices with standard errors": lambda: model.migration(shift, YEARS, **run),
        "Direct, mean matrices with standard errors": lambda: direct.migration(shift, YEARS, **run),
        "Macro, default losses of 35 pools of 100": lambda: model.losses(book, shift, YEARS, **run),
    }
    for name, job in jobs.items():
        ours = timed(job)[0]
        yield Measurement(
            name, ours / floor, "times bare NumPy", f"{ours:.2f} s beside {floor:.2f} s", at_most=5
        )
    # Marking to market also draws each pool's final grades, which the floor above leaves out.
    ours = timed(lambda: model.losses(book, shift, YEARS, values=VALUES, **run), 3)[0]
    rows = model.simulate(YEARS, samples=SCENARIOS // 10, rng=1).matrices(shift, "sector 0")[:, :-1]
    draws = 10 * SECTORS * timed(lambda: np.random.default_rng(1).multinomial(100, rows))[0]
    detail = f"{ours:.2f} s; NumPy's multinomial draws alone take {draws:.2f} s"
    yield Measurement("Macro, the same marked to market", ours / floor, "times bare NumPy", detail, at_most=5)
    mixed = made_up(alike=False)[2]
    for name, values in [("default losses", None), ("marked to market", VALUES)]:
        seconds = timed(lambda values=values: model.losses(mixed, shift, YEARS, values=values, **run), 1)[0]
        yield Measurement(f"Macro, 3,500 different obligors, {name}", seconds, "s")
    setup = "from benchmarks.bench_portfolioview import *; model, shift, book = made_up(70, alike=False); "
    calls = {"mean matrices": "model.migration(shift", "losses": "model.losses(book, shift"}
    for name, call in calls.items():
        small, large = (
            peak_megabytes(f"{setup}{call}, 5, samples={n}, rng=1)") for n in (SCENARIOS, 10 * SCENARIOS)
        )
        detail = f"{small:.0f} MB and {large:.0f} MB"
        yield Measurement(
            f"Memory at ten times the scenarios, {name}", large / small, "times", detail, at_most=1.1
        )
    yield from _panel()
