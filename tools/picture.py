"""Draw the README's picture, from the example that ships with `toricrisk solve`."""

from pathlib import Path

import networkx as nx
from matplotlib.figure import Figure

import toricrisk as tr

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "toricrisk" / "cli" / "example"


def picture() -> Figure:
    """Return the fitted graph beside the tail of its loss, with its links and without."""
    graph = tr.read_graph(EXAMPLE / "firms.csv", EXAMPLE / "links.csv")
    fit, unlinked = (tr.ToricModel(x).fit() for x in (graph, nx.create_empty_copy(graph)))
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    fit.plot(left, level="0.999")
    fit.losses().plot(right, "With the links", level="0.999")
    unlinked.losses().plot(right, "Independent firms", level="0.999")
    return figure


if __name__ == "__main__":
    picture().savefig(ROOT / "docs" / "example.png", dpi=90, metadata={"Software": None})
