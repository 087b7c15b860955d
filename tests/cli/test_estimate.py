"""`toricrisk estimate`, on made-up files."""

import json
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import toricrisk as tr

COUNTS = [60, 5, 4, 0, 6, 1, 0, 2, 3, 0, 1, 1, 0, 2, 1, 0]
FIRMS = ["Acme", "Bolt", "Crane", "N"]
CELLS = pd.DataFrame(product((0, 1), repeat=4), columns=FIRMS)
ROWS = CELLS.loc[CELLS.index.repeat(COUNTS)].set_axis(pd.RangeIndex(1930, 2016, name="Year"))


@pytest.fixture
def run(command, tmp_path):
    def estimate(text, *options):
        (path := tmp_path / "defaults.csv").write_text(text)
        return command("estimate", path, *options)

    return estimate


def test_it_fits_and_tests(run):
    done = run(ROWS.to_csv(), "--graph", "complete", "--json", "--digits", 20)
    document, result = (
        json.loads(done.out),
        tr.ToricModel(nx.complete_graph(FIRMS)).estimate(COUNTS, precision=20),
    )
    assert document["exact_test"]["fraction"] == "166036255/2391340167"
    assert (document["deviance"], document["dof"]) == (str(result.deviance), "5")
    assert document["couplings"][0]["standard_error"] == str(result.standard_errors["Acme:Bolt"])
    assert "read 86 rows: period = 'Year'; firms = 'Acme', 'Bolt', 'Crane', 'N'" in done.err
    assert "p = 0.0694323, exact over 86 tables" in run(ROWS.to_csv(), "--graph", "complete").out


def test_links_are_chosen_or_read(run, tmp_path):
    chosen = tr.ToricModel(nx.complete_graph(FIRMS)).select(ROWS).model.links
    assert json.loads(run(ROWS.to_csv(), "--json", "--no-test").out)["links"] == [*map(list, chosen)]
    (links := tmp_path / "links.csv").write_text("source,target\nCrane,Acme\n")
    document = json.loads(run(ROWS.to_csv(), links, "--json", "--no-test").out)
    assert (document["firms"], document["links"], document["exact_test"]) == (
        FIRMS,
        [["Acme", "Crane"]],
        None,
    )
    links.write_text("source,target\nCrane,Zed\n")
    assert "The links name 'Zed'" in run(ROWS.to_csv(), links).err


TOTAL = "Total," + ",".join(map(str, ROWS.sum())) + "\n"


@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        (ROWS.to_csv(index=False), [], "Not used: nothing"),
        (ROWS.reset_index(drop=True).to_csv(), [], "column 1"),
        (ROWS.astype(float).to_csv(float_format="%.6e"), [], "86 rows"),
        (ROWS.astype(bool).to_csv(sep="\t"), [], "86 rows"),
        (ROWS.astype(float).to_csv(sep=";", decimal=","), [], "86 rows"),
        ("Defaults of 4 firms\n\n" + ROWS.to_csv() + TOTAL + "Source: made up\n", [], "a row of totals"),
        (ROWS.assign(growth=2.5).to_csv(), [], "'growth' holds no 0 or 1"),
        (ROWS.assign(crisis=1).to_csv(), [x for firm in FIRMS for x in ("--firm", firm)], "columns 'crisis'"),
        (
            CELLS.assign(count=COUNTS).to_csv(index=False),
            ["--column", "frequency=count"],
            "frequency = 'count'",
        ),
        (ROWS.T.to_csv(), ["--firms-in", "rows"], "read 4 rows"),
        (ROWS.set_axis(range(4), axis=1).to_csv(index=False), [], "'0', '1', '2', '3'"),
    ],
    ids=range(11),
)
def test_ordinary_files_give_the_clean_result(run, text, options, told):
    done = run(text, "--graph", "complete", "--json", "--no-test", *options)
    assert float(json.loads(done.out)["deviance"]) == pytest.approx(12.666455350615216)
    assert told in done.err


def test_a_workbook(command, tmp_path):
    ROWS.astype(bool).to_excel(path := tmp_path / "defaults.xlsx", startrow=2)
    assert "exact over 86 tables" in command("estimate", path, "--graph", "complete").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,B\n0,1\n1,2\n0,0\n", "row 3, column 'B' is '2', but must be 0 or 1"),
        ("A,B\n2,1\n1,0\n0,0\n1,1\n", "row 2, column 'A' is '2'"),
        ("A,B,C\n0,1,0\n1,,0\n0,0,1\n", "row 3, column 'B' is missing"),
        ("A,B,C\n0,1,\n1,0,\n", "column 'C' is empty"),
        ("0,1,0\n1,0,0\n", "no row of names"),
        ("A,A\n0,1\n1,0\n", "'A' heads two columns"),
        ("year,firm,default\n1990,A,0\n1990,B,1\n", "1 column of 0 and 1"),
        ("firm,1990,1991\nA,0,1\nB,1,0\n", "--firms-in rows"),
        ("A,B,count\n0,1,5\n1,0,7\n", "--column frequency=count"),
        ("A,B,n\n0,1,5\n1,0,1\n", "--column frequency=n"),
    ],
)
def test_bad_files_are_named(run, text, message):
    done = run(text)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_a_graph_too_large_for_the_test_is_still_estimated(run):
    rows = pd.DataFrame(np.random.default_rng(1).random((50, 25)) < 0.3).add_prefix("F")
    done = run(rows.to_csv(), "--graph", "empty")
    assert (done.status, "F24" in done.out, "There is no exact test" in done.err) == (0, True, True)
