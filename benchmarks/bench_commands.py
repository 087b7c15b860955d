"""Whole commands as a user meets them, imports included, and `toricrisk ideal` beside 4ti2."""

import compileall
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx

import toricrisk as tr
from benchmarks import fourti2
from benchmarks.harness import Measurement, in_turn, timed


def measurements() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _install(folder)
        yield from _ideal(folder)
        (folder / "book.csv").write_text(
            "name,exposure,pd\n" + "".join(f"firm {i},{1 + i % 9},{(1 + i % 5) / 100}\n" for i in range(100))
        )
        example = "toricrisk/cli/example"
        for line in (
            "--version",
            f"solve {example}/firms.csv {example}/links.csv",
            "risk book.csv --model merton --asset-correlation 0.2",
        ):
            yield Measurement(f"toricrisk {line}", timed(partial(_command, folder, *line.split()))[0], "s")


def _install(folder: Path) -> None:
    """Copy the package as pip leaves it: with Python's byte code, and without numba's machine code."""
    package = Path(tr.__file__).parent
    shutil.copytree(package, folder / "toricrisk", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder / "toricrisk", quiet=1)


def _command(folder: Path, *arguments: str) -> str:
    settings = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "numba")}
    command = [sys.executable, "-m", "toricrisk", *arguments]
    return subprocess.run(
        command, cwd=folder, env=settings, check=True, capture_output=True, text=True
    ).stdout


def _five_firms(folder: Path, missing: tuple[int, int]) -> nx.Graph:
    """Write K5 less an edge as a file of links, with the firms first met in their order."""
    graph = nx.complete_graph(5)
    graph.remove_edge(*missing)
    links = sorted(graph.edges, key=max)
    assert list(dict.fromkeys(itertools.chain(*links))) == list(graph)
    (folder / "links.csv").write_text("source,target\n" + "".join(f"{u},{v}\n" for u, v in links))
    return graph


def _ideal(folder: Path) -> Iterator[Measurement]:
    """4ti2's time depends on the order of the firms, so two are taken: the graph atlas's, and an easier one."""
    ours = partial(_command, folder, "ideal", "links.csv")
    _five_firms(folder, (0, 2))
    seconds, printed = timed(ours, 1)
    assert "Generators: 3,316." in printed
    yield Measurement("toricrisk ideal on K5 less an edge, compiling for the first time", seconds, "s")
    if fourti2.PROGRAM is None:
        print("4ti2-markov is not installed (apt-get install 4ti2), so there is nothing to compare with.")
        return
    for missing in (0, 2), (3, 4):
        graph = _five_firms(folder, missing)
        text = tr.ToricModel(graph).export("4ti2", "matrix")
        tr.ToricModel(graph).markov_basis()
        warm, whole, theirs = in_turn(
            lambda graph=graph: tr.ToricModel(graph).markov_basis(), ours, partial(fourti2.run, text, folder)
        )
        assert len(fourti2.read(folder)) == 3316
        for name, seconds, goal in (("warm", warm, 50), ("the whole command", whole, 1.5)):
            yield Measurement(
                f"K5 less the edge {missing}, {name}",
                theirs / seconds,
                "times faster than 4ti2 -p 64",
                f"{seconds:.3f} s against {theirs:.2f} s",
                at_least=goal,
            )
