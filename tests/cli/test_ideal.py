import json
import subprocess
import sys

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


def test_max_degree_is_labelled(command, links):
    path = links(nx.complete_graph("ABCD").edges)
    assert "Incomplete: generators above degree 3" in command("ideal", path, "--max-degree", "3").out
    document = json.loads(command("ideal", path, "--max-degree", "4", "--json").out)
    assert (document["complete"], document["counts_by_degree"]) == (False, {"4": "20"})


@pytest.mark.parametrize(
    ("name", "text", "flags"),
    [
        ("cubic.mat", "2 4\n1 1 1 1\n-1 0 1 2\n", []),
        ("cubic.mat", " 2\t4\r\n\r\n1 1 1\t1 -1\r\n 0  1 +2", []),
        ("cubic.txt", "2 4\n1 1 1 1\n-1 0 1 2\n", []),
        ("cubic.txt", "1 1 1 1\n-1 0 1 2\n", []),
        ("cubic.csv", "1;1;1;1,0\n-1;0;1;2\n", []),
        ("cubic.csv", ",0,1,2,3\n0,1,1,1,1\n1,-1,0,1,2\n", ["--design"]),
        ("cubic.csv", "A cubic\nrow,a,b,c,d\nones,1,1,1,1\nscore,-1,0,1,2\nNote: made up\n", ["--design"]),
        ("cubic.csv", "a,b,c,d\n1,1,1,1\n-1,0,1,2\n", ["--design"]),
    ],
)
def test_a_design_matrix_is_read_however_it_is_saved(command, tmp_path, name, text, flags):
    (tmp_path / name).write_bytes(text.encode())
    result = command("ideal", tmp_path / name, "--json", *flags)
    document = json.loads(result.out)
    assert document["matrix"] == [[1, 1, 1, 1], [-1, 0, 1, 2]]
    assert sorted(document["generators"]) == ["p_0*p_2 - p_1**2", "p_0*p_3 - p_1*p_2", "p_1*p_3 - p_2**2"]
    assert "2 x 4" in result.err
    assert command("ideal", tmp_path / name, *flags).out.count(" - p_") == 3


@pytest.mark.parametrize(
    ("name", "text", "flags", "message"),
    [
        ("a.mat", "2 3\n1 1 1\n0 1.5 2\n", [], "row 3, column 2 is '1.5'"),
        ("a.mat", "2 3\n1 1 1\n0 x 2\n", [], "row 3, column 2"),
        ("a.mat", "2 3\n1 1 1\n0 1\n", [], "row 3 has 2 entries"),
        ("a.mat", "1 3\n1 1 1\n0 1 2\n", [], "2 rows follow"),
        ("a.mat", "3 2\n1 1 1\n0 1 2\n", [], "row 2 has 3 entries"),
        ("a.mat", "1 1 1\n0 1 2\n", [], "starts with its numbers of rows"),
        ("a.mat", "999999999 999999999\n1\n", [], "limited to"),
        ("a.csv", "0,1,1\n1,0,0\n1,0,0\n", [], "--design"),
        ("a.csv", "1,2\n2,3\n", [], "--design"),
        ("a.csv", "1,1,1\n0,,2\n", ["--design"], "row 2, column 2"),
        ("a.csv", ",1,1\n0,1,2\n", ["--design"], "row 1, column 1"),
        ("a.csv", "1,1,1\n0,1\n", ["--design"], "row 2 has 2 entries"),
        ("a.csv", "row,0,1,2\nones,1,1,1\n", ["--design"], "could be headings"),
        ("a.csv", "a,b,Total\n1,1,2\n", ["--design"], "'Total'"),
    ],
)
def test_a_bad_design_file_names_the_place(command, tmp_path, name, text, flags, message):
    (tmp_path / name).write_text(text)
    result = command("ideal", tmp_path / name, *flags)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_five_firms_symbols_are_not_written_as_money(command, links):
    lines = command("ideal", links(["AB", "BC", "CD", "DE"]), "--all").out.splitlines()
    model = tr.ToricModel(nx.path_graph("ABCDE"))
    assert [line.split(maxsplit=1)[1] for line in lines if " - p_" in line] == list(
        map(str, model.markov_basis())
    )


def test_the_command_loads_neither_pandas_nor_scipy(links):
    code = (
        f"import sys; from toricrisk.cli.main import main; main(['ideal', {str(links(['AB', 'BC']))!r}]); "
        "sys.exit(', '.join({'pandas', 'scipy'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Generators: 2." in result.stdout
    assert result.returncode == 0, result.stderr
