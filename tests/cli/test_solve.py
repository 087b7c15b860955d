import json
import subprocess
import sys
from fractions import Fraction

import pytest
import sympy

from tests.digits import assert_digits


@pytest.fixture
def files(tmp_path):
    (tmp_path / "firms.csv").write_text("name,pd,exposure\nA,0.1,5\nB,0.2,3\nC,0.3,2.5\n")
    (tmp_path / "links.csv").write_text("source,target,joint\nA,B,0.05\nA,C,0.07\nB,C,0.12\n")
    return tmp_path / "firms.csv", tmp_path / "links.csv"


def test_the_real_basket_matches_to_thirty_digits(command, shared, reference):
    paths = shared("data/sp_basket_firms.csv"), shared("data/sp_basket_links.csv")
    document = json.loads(command("solve", *paths, "--digits", 30, "--json").out)
    for key, expected in reference("sp_basket").items():
        if key in ("defaults", "losses"):
            for actual, value in zip(document[key], expected, strict=True):
                assert_digits(sympy.Float(actual, 30), value, 30)


def test_json_holds_strings(command, files):
    document = json.loads(command("solve", *files, "--json", "--digits", 20, "--level", "90%").out)
    assert document["defaults"][3] == "0.042122965142401642452"
    assert Fraction(document["at_least_half_default"]) == pytest.approx(0.24 - 2 * 0.0421229651424)
    assert Fraction(document["risk"]["loss"]["value_at_risk"]["0.9"]) == Fraction("5.5")
    assert document["losses"][document["loss_values"].index("10.5")] == document["defaults"][3]


def test_the_table_and_the_plot(command, files, tmp_path):
    result = command("solve", *files, "--plot", tmp_path / "tails.png")
    assert (result.status, result.err.count("Not used: nothing.\n")) == (0, 2)
    assert ["Mean", "0.6", "1.85"] in [line.split() for line in result.out.splitlines()]
    assert (tmp_path / "tails.png").read_bytes().startswith(b"\x89PNG")


def test_the_built_in_example(command):
    document = json.loads(command("solve", "--example", "--json").out)
    assert float(document["risk"]["defaults"]["mean"]) == pytest.approx(0.21)


@pytest.mark.parametrize(
    ("links", "more", "message"),
    [
        ("source,target,default_correlation\nA,C,0.9\n", [], "admits a default correlation in"),
        ("source,target,joint\nA,b,0.01\n", [], "row 2: 'b' is not in the file of firms. Did you mean 'B'?"),
        ("source,target,joint\n", ["--digits", "0"], "--digits is 0"),
        ("source,target,joint\n", ["--plot", "tails.bmp"], "no known ending"),
        ("source,target,joint\n", ["--level", "99"], "'99%'"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(command, files, links, more, message):
    files[1].write_text(links)
    result = command("solve", *files, *more)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from toricrisk.cli.main import main; main(['--help']);"
        "sys.exit(', '.join({'numpy', 'sympy', 'pandas', 'networkx', 'flint'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
