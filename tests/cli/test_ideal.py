import json

import networkx as nx
import pytest

import toricrisk as tr


@pytest.fixture
def links(tmp_path):
    def write(edges):
        path = tmp_path / "links.csv"
        path.write_text("source,target\n" + "".join(f"{u},{v}\n" for u, v in edges))
        return path

    return write


def test_table_gives_counts_and_one_line_an_orbit(command, links):
    result = command("ideal", links(nx.complete_graph("ABCD").edges))
    assert result.status == 0
    assert "A, B, C, D" in result.out
    assert "Generators: 60. Symmetry orbits: 4." in result.out
    assert result.out.count(" - p_") == 4
    assert command("ideal", links(nx.complete_graph("ABCD").edges), "--all").out.count(" - p_") == 60


def test_json_lists_generators_that_lie_in_the_ideal(command, links):
    graph = nx.cycle_graph("ABCD")
    document = json.loads(command("ideal", links(["AB", "BC", "CD", "DA"]), "--json").out)
    assert document["firms"] == list("ABCD")
    assert document["counts_by_degree"] == {"2": "8", "4": "8"}
    assert sum(int(orbit["size"]) for orbit in document["orbits"]) == len(document["generators"]) == 16
    assert all(map(tr.ToricModel(graph).check_binomial, document["generators"]))


def test_one_link_has_a_zero_ideal(command, links):
    assert "ideal is zero" in command("ideal", links(["AB"])).out
    assert json.loads(command("ideal", links(["AB"]), "--json").out)["generators"] == []


def test_export_prints_only_the_file(command, links):
    model, path = tr.ToricModel(nx.path_graph(3)), links(["AB", "BC"])
    assert command("ideal", path, "--export", "singular").out == model.export("singular")
    assert command("ideal", path, "--export", "4ti2", "--matrix-only").out == model.export("4ti2", "matrix")


@pytest.mark.parametrize(
    ("edges", "flags", "message"),
    [
        (nx.path_graph(30).edges, [], "limited to 8 firms"),
        (nx.complete_graph(4).edges, ["--time-limit", "1e-6"], "Raise --time-limit"),
        (["AB"], ["--export", "maple"], "choose one of"),
        (["AB"], ["--export", "4ti2", "--json"], "Keep one"),
        (["AB"], ["--matrix-only"], "needs --export"),
        (["AA"], [], "itself"),
    ],
)
def test_bad_input_gets_one_message(command, links, edges, flags, message):
    result = command("ideal", links(edges), *flags)
    assert (result.status, result.out) == (2, "")
    assert message in result.err
