"""One made-up object of each kind, with a question for it. `python -m tests.storage.samples` writes missing files.

The files of a released version are never written again: they hold the promise that it still opens.
"""

from pathlib import Path

import networkx as nx
import pandas as pd
import sympy

import toricrisk as tr
from toricrisk.storage.file import VERSION

FOLDER = Path(__file__).parent
P, J = sympy.symbols("p j", positive=True)
TRIANGLE = nx.complete_graph(["a", "b", "c"])


def book():
    frame = pd.DataFrame(
        {"name": ["Acme", "Bolt", "Acme", "Cork"], "EAD": [5, 3, 2, 4], "PD": [0.02, 0.1, 0.02, 0.07]}
    )
    return tr.Portfolio.from_frame(
        frame.assign(LGD=[0.5, 1, 0.25, 0.75], sector=list("XYXX"), note="made up"),
        columns={"obligor": "name"},
    )


def fit(precision=30):
    return tr.ToricModel(TRIANGLE).fit(["0.1", "0.2", "0.3"], default_correlation="0.15", precision=precision)


def matrix():
    return tr.MigrationMatrix([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]], states=["A", "B", "D"])


def shortfall(model):
    return model.losses().expected_shortfall("0.97")


def tail(law):
    return law.sf(1)


SAMPLES = {
    "portfolio": (book, lambda x: (x.to_frame().to_dict(), list(x.loans.exposure), x.reading.unused)),
    "factor model": (
        lambda: tr.FactorModel(book(), {"X": "0.2", "Y": 0.3}, dof=7).given(defaulted="Bolt"),
        shortfall,
    ),
    "creditrisk": (lambda: tr.CreditRiskPlus(book(), "0.5", sector_correlation="0.4"), shortfall),
    "toric book": (lambda: tr.ToricBook(book(), "0.05", between="0.02"), shortfall),
    "graph": (lambda: tr.ToricModel(TRIANGLE), lambda x: x.design_matrix()),
    "fit": (fit, lambda x: x.probability("111")),
    "symbolic fit": (
        lambda: tr.ToricModel(TRIANGLE).fit(P, J),
        lambda x: x.minimal_polynomial("111").as_expr(),
    ),
    "estimate": (
        lambda: tr.ToricModel(nx.path_graph(3)).estimate([40, 9, 7, 5, 11, 2, 3, 4]),
        lambda x: x.deviance,
    ),
    "exact test": (lambda: tr.ToricModel(nx.path_graph(3)).exact_test([40, 9, 7, 5, 11, 2, 3, 4]), repr),
    "markov basis": (lambda: tr.ToricModel(nx.path_graph(3)).markov_basis(), lambda x: x.counts_by_degree()),
    "certificates": (
        lambda: tr.ToricModel(TRIANGLE).tail_certificates("0.1", "0.03", defaults_above=1),
        lambda x: x.bounds,
    ),
    "law in float64": (lambda: tr.FactorModel(book(), "0.2").losses(), tail),
    "law in digits": (lambda: fit().defaults(), tail),
    "exact law": (
        lambda: tr.Distribution.from_pmf({0: "1/3", 2: "2/3"}, precision="exact") + fit("exact").defaults(),
        tail,
    ),
    "law without its model": (
        lambda: tr.Distribution.from_pmf(iter(["0.2", "0.3", "0.5"]), precision=25),
        tail,
    ),
    "unbounded law": (lambda: tr.CreditRiskPlus(book(), "0.5").defaults(precision=20), tail),
    "continuous law": (lambda: tr.Vasicek(pd="0.03", asset_correlation="0.2"), repr),
    "migration matrix": (lambda: matrix().power(3), lambda x: x.entries),
    "report": (
        lambda: tr.verify([tr.Claim("A root", "1.414", lambda precision: sympy.sqrt(2))]),
        lambda x: x.counts(),
    ),
    "comparison": (
        lambda: tr.compare(book(), "0.05", models=["toric", "merton"]),
        lambda x: x.laws["toric"].sf(3),
    ),
    "formula": (
        lambda: tr.Merton(pd=P, asset_correlation=J).joint_pd(),
        lambda x: float(x.subs({P: 0.03, J: 0.2})),
    ),
    "simulated law": (lambda: tr.FactorModel(book(), "0.2").simulate_losses(samples=2000, rng=1), tail),
    "weighted law": (
        lambda: tr.FactorModel(book(), "0.2").simulate_losses(samples=2000, level="0.99", rng=1),
        tail,
    ),
}


def path(name, version=VERSION):
    return FOLDER / f"version_{version}" / f"{name.replace(' ', '_')}.json"


if __name__ == "__main__":
    for name, (make, ask) in SAMPLES.items():
        if not path(name).exists():
            path(name).parent.mkdir(exist_ok=True)
            ask(item := make())
            tr.save(item, path(name))
