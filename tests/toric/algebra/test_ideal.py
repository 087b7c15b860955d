import random
import shutil
import subprocess
import sys
from collections import Counter

import networkx as nx
import numpy as np
import pytest
import sympy
import sympy.combinatorics

import toricrisk as tr
from benchmarks import fourti2
from toricrisk.toric.algebra import groebner, kernels
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.symmetry import automorphism_generators
from toricrisk.toric.firms import FirmGraph

ATLAS = nx.graph_atlas_g()
needs_4ti2 = pytest.mark.skipif(fourti2.PROGRAM is None, reason="4ti2 is not installed")


def multidegrees(model, vectors):
    matrix = np.array(model.design_matrix(), dtype=int)
    assert not (vectors @ matrix.T).any()
    return Counter(map(tuple, (vectors.clip(min=0) @ matrix.T).tolist()))


def shuffled(graph, seed):
    rng, copy = random.Random(seed), nx.Graph()
    copy.add_nodes_from(rng.sample(list(graph), len(graph)))
    copy.add_edges_from(graph.edges)
    return copy


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_match_the_reference(reference, large):
    for case in reference("markov_bases")["graphs"]:
        if (case["name"] in ("C7", "prism")) == large:
            model = tr.ToricModel(nx.Graph(map(tuple, case["edges"])))
            counts = {str(degree): count for degree, count in model.markov_basis().counts_by_degree().items()}
            assert counts == case["generators_by_degree"], case["name"]
            assert len(model.lattice_basis()) == len(model.symbols) - case["rank"]


@needs_4ti2
@pytest.mark.parametrize(
    "numbers", [range(3, 48), pytest.param([48, 49, 50, 51, 53, 61, 83, 105], marks=pytest.mark.slow)]
)
def test_multidegrees_match_a_live_4ti2(numbers, tmp_path):
    for number in numbers:
        model = tr.ToricModel(shuffled(ATLAS[number], number))
        assert fourti2.run(model.export("4ti2", "matrix"), tmp_path, seconds=120)
        ours = model.markov_basis().to_numpy()
        assert multidegrees(model, ours) == multidegrees(model, fourti2.read(tmp_path)), number


@pytest.mark.slow
def test_six_firm_graphs_do_not_depend_on_the_order_of_the_firms():
    for number in (94, 142, 155, 170):
        first, second = (tr.ToricModel(shuffled(ATLAS[number], seed)).markov_basis() for seed in (0, 1))
        assert sorted((o.degree, o.size) for o in first.orbits()) == sorted(
            (o.degree, o.size) for o in second.orbits()
        )


@pytest.mark.parametrize(
    "graph", [nx.empty_graph(4), nx.cycle_graph(4), nx.complete_graph(4), nx.star_graph(4)]
)
def test_moves_connect_a_fibre_that_the_lattice_basis_need_not(graph):
    """Walk between two random tables with the same margins; the right multidegrees alone would not do it."""
    model, rng = tr.ToricModel(graph), np.random.default_rng(1)
    moves = model.markov_basis().to_numpy()
    moves = np.concatenate([moves, -moves])
    targets = model.groebner_basis("lex").to_numpy()
    for vector in [*targets[rng.permutation(len(targets))[:25]], *model.lattice_basis().to_numpy()[:6]]:
        seen = {tuple(vector.clip(min=0))}
        waiting = list(seen)
        while waiting and tuple((-vector).clip(min=0)) not in seen:
            steps = np.array(waiting.pop()) + moves
            new = set(map(tuple, steps[(steps >= 0).all(axis=1)].tolist())) - seen
            seen |= new
            waiting += new
        assert tuple((-vector).clip(min=0)) in seen


def test_the_order_of_the_edges_does_not_matter():
    edges = list(nx.house_graph().edges)
    graphs = [nx.empty_graph(5), nx.empty_graph(5)]
    graphs[0].add_edges_from(edges)
    graphs[1].add_edges_from((v, u) for u, v in reversed(edges))
    assert tr.ToricModel(graphs[0]).markov_basis() == tr.ToricModel(graphs[1]).markov_basis()


def test_compiled_and_interpreted_kernels_agree(monkeypatch):
    bases = []
    monkeypatch.setattr(kernels, "MAX_INTERPRETED_CELLS", 32)
    for seconds in (0, 0.05, 1000):  # the second changes over in the middle of the work
        monkeypatch.setattr(kernels, "run", kernels.Runner(seconds))
        bases.append(tr.ToricModel(nx.house_graph()).markov_basis())
    assert bases[0] == bases[1] == bases[2]


def test_four_firms_need_no_compiler():
    code = (
        "import sys, networkx, toricrisk; toricrisk.ToricModel(networkx.complete_graph(4)).groebner_basis();"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.path_graph(2)])
def test_a_zero_ideal_has_an_empty_basis(graph):
    model = tr.ToricModel(graph)
    assert model.markov_basis() == model.groebner_basis() == model.lattice_basis() == []
    assert (model.markov_basis().orbits(), model.markov_basis().counts_by_degree()) == ([], {})
    assert "empty" in model.markov_basis()._repr_latex_()


def test_k5_shows_as_24_orbits():
    basis = tr.ToricModel(nx.complete_graph(5)).markov_basis()
    assert len(basis.orbits()) == 24
    assert sum(orbit.size for orbit in basis.orbits()) == len(basis) == 5538
    assert all(set(orbit.binomials.counts_by_degree()) == {orbit.degree} for orbit in basis.orbits())
    assert basis._repr_latex_().count("orbit of") == 24
    assert len(repr(basis)) < 120


@pytest.mark.parametrize("number", range(19, 209, 9))
def test_automorphisms_generate_the_whole_group(number):
    graph = ATLAS[number]
    found = automorphism_generators(Hierarchy.of_graph(FirmGraph(graph)))
    generators = [sympy.combinatorics.Permutation(x) for x in found]
    order = sympy.combinatorics.PermutationGroup(generators).order()
    assert order == sum(1 for _ in nx.isomorphism.GraphMatcher(graph, graph).isomorphisms_iter())


@pytest.mark.parametrize("order", ["grevlex", "grlex", "lex"])
@pytest.mark.parametrize("graph", [nx.empty_graph(3), nx.path_graph(4), nx.cycle_graph(4)])
def test_groebner_basis_matches_sympy(graph, order):
    model = tr.ToricModel(graph)
    expected = sympy.groebner([b.as_expr() for b in model.markov_basis()], *model.symbols, order=order)
    assert {binomial.as_expr() for binomial in model.groebner_basis(order)} == set(expected.exprs)


def test_exponents_beyond_a_byte_are_safe():
    vectors = np.array([[200, -199, -1, 0], [0, 1, -2, 1]])
    basis = groebner.reduced_basis(vectors, np.ones(4, dtype=int), "lex", Budget(None, ""))
    assert basis.tolist() == [[0, 1, -2, 1], [200, -199, -1, 0]]


def test_limits_stop_cleanly_and_leave_nothing_partial(monkeypatch):
    model = tr.ToricModel(nx.complete_graph(5))
    with pytest.raises(tr.LimitError, match="Raise time_limit"):
        model.markov_basis(time_limit=0.01)
    with monkeypatch.context() as patch:
        patch.setattr(groebner, "MAX_BYTES", 1000)
        with pytest.raises(tr.LimitError, match="GB"):
            model.markov_basis()
    assert len(model.markov_basis(time_limit=None)) == 5538
    with pytest.raises(tr.InputError, match="time_limit"):
        model.markov_basis(time_limit=0)


@pytest.mark.parametrize(
    ("program", "command", "question"),
    [
        (
            "singular",
            ["Singular", "-q"],
            'print(string(size(minbase(I))) + " " + string(dim(std(I)))); quit;',
        ),
        (
            "macaulay2",
            ["M2", "--script"],
            'print(numColumns mingens I | " " | dim I); assert(rank A == dim I)',
        ),
    ],
)
@pytest.mark.parametrize(("graph", "answer"), [(nx.complete_graph(4), "60 11"), (nx.path_graph(2), "0 4")])
def test_other_programs_read_the_export(program, command, question, graph, answer, tmp_path):
    if shutil.which(command[0]) is None:
        pytest.skip(f"{command[0]} is not installed")
    script = tmp_path / "ideal.txt"
    script.write_text(tr.ToricModel(graph).export(program) + question + "\n")
    result = subprocess.run(
        [*command, script], capture_output=True, text=True, check=True, stdin=subprocess.DEVNULL
    )
    assert result.stdout.strip() == answer


def test_the_text_of_each_export():
    model = tr.ToricModel(nx.empty_graph(2))
    assert model.export("4ti2", "matrix") == "3 4\n0 0 1 1\n0 1 0 1\n1 1 1 1\n"
    assert model.export("4ti2") == "1 4\n1 -1 -1 1\n"
    assert model.export("Macaulay2").endswith(
        "R = QQ[p00, p01, p10, p11];\nI = ideal {\n  p00*p11 - p01*p10};\n"
    )
    assert model.export("singular").endswith("(p00, p01, p10, p11), dp;\nideal I =\n  p00*p11 - p01*p10;\n")
