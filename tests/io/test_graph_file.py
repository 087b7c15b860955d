import zipfile
from fractions import Fraction

import openpyxl
import pytest

import toricrisk as tr
from toricrisk.io.graph_file import read_links

FIRMS = "name,pd,exposure\nÅsa,0.1,1500.5\nB,0.2,3\nC,0.03,2000000\n"
LINKS = "source,target,default_correlation\nÅsa,B,0.25\nB,C,0\n"
NODES = {
    "Åsa": {"pd": Fraction(1, 10), "exposure": Fraction(3001, 2)},
    "B": {"pd": Fraction(1, 5), "exposure": 3},
    "C": {"pd": Fraction(3, 100), "exposure": 2_000_000},
}
EDGES = [("Åsa", "B", {"default_correlation": Fraction(1, 4)}), ("B", "C", {"default_correlation": 0})]


@pytest.fixture
def read(tmp_path):
    def run(firms=FIRMS, links=LINKS, **options):
        for name, content in (("firms.csv", firms), ("links.csv", links)):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tr.read_graph(tmp_path / "firms.csv", tmp_path / "links.csv", **options)

    return run


def assert_is_the_graph(graph):
    assert list(graph.nodes(data=True)) == list(NODES.items())
    assert list(graph.edges(data=True)) == EDGES


@pytest.mark.parametrize(
    "firms",
    [
        FIRMS.encode("utf-8-sig"),
        FIRMS.replace(",", "\t").encode("utf-16"),
        FIRMS.encode("utf-16-le"),
        FIRMS.replace("\n", "\r"),
        FIRMS.replace("Å", "A\N{COMBINING RING ABOVE}"),
        "Our book, at year end\n\n Firm ;Default Probability;EAD;Notes\n"
        "Åsa;0,1;1.500,5;a, b\n;;;\nB;0,2;3\nC;3%;2.000.000\n",
        'sep=,\nID,Name,PD (%),Exposure (USD)\n7,Åsa,10,"$1,500.50"\n8,"B" ,20,3\n9,C,3,"2,000,000"\n',
        "name|pd, bps|exposure\nÅsa|1000|1 500.5\nB|2000|3\nC|300|2E+06\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*not read as a percentage")
def test_files_as_people_save_them(read, firms):
    assert_is_the_graph(read(firms))


@pytest.mark.parametrize(
    ("firms", "message"),
    [
        (FIRMS.encode("cp1252"), "cp1252"),
        (FIRMS + "Total,,2001503.5\n", "row 5 was skipped as a row of totals"),
        (FIRMS + "Source: made up\n", "row 5 was skipped as a note"),
    ],
)
def test_nothing_is_guessed_or_dropped_silently(read, firms, message):
    with pytest.warns(tr.ToricRiskWarning, match=message):
        assert_is_the_graph(read(firms))


@pytest.mark.filterwarnings("ignore:.*was read as a name")
def test_a_firm_may_be_called_total(read):
    assert "Total" in read(FIRMS + "Total,0.01,5\n")


@pytest.mark.parametrize(
    "links",
    [
        ",Åsa,B,C\nÅsa,1,0.25,\nB,0.25,1,0\nC,,0,1\n",
        "Title\n\nfirm;Åsa;B;C\nÅsa;1\nB;0,25;1\nC;;0;1\n",
        "Default correlation (%),B,C\nÅsa,25,\nB,,0\n",
        '"Åsa","B","C"\n"Åsa",1,0.25,NA\n"B",0.25,1,0\n"C",NA,0,1\n',
        ",ÅSA,b,c,Remarks\nÅsa,1,0.25,,checked\nB,0.25,1,0\nC,,0,1\n",
        ",C,B,Åsa\nÅsa,,25%,100%\nB,0%,100%,\nC,100%,,\n",
    ],
)
def test_a_matrix_has_blanks_for_no_link_and_zeros_for_constraints(read, links, tmp_path):
    assert_is_the_graph(read(links=links))
    assert {frozenset(edge) for edge in read_links(tmp_path / "links.csv").edges} == {
        frozenset(e[:2]) for e in EDGES
    }


def test_a_failed_calculation_in_a_matrix_is_not_silently_no_link(read):
    with pytest.warns(tr.ToricRiskWarning, match="row 2, column 'C' is NaN"):
        assert_is_the_graph(read(links=",Åsa,B,C\nÅsa,1,0.25,NaN\nB,0.25,1,0\nC,,0,1\n"))


def test_a_diagonal_of_pds_marks_joint_probabilities(read):
    assert read(links=",Åsa,B\nÅsa,0.1,0.05\nB,0.05,0.2\n").edges["Åsa", "B"] == {"joint": Fraction(1, 20)}


@pytest.mark.parametrize(
    ("files", "message", "cure"),
    [
        (
            {"firms": 'name,pd,exposure\nÅsa,0,"1,234"\nB,0,1\nC,0,1'},
            r"row 2, column 'exposure'.*--decimal",
            {"decimal": "."},
        ),
        (
            {"firms": "name,pd\nÅsa,2\nB,1\nC,1"},
            r"firms.csv, row 2, column 'pd' is 2.*--percent pd",
            {"percent": ["pd"]},
        ),
        ({"firms": "name,risk\nÅsa,0.1\nB,0.1\nC,0.1"}, "--column pd=", {"columns": {"pd": "Risk"}}),
        ({"links": ",Åsa,B\nÅsa,,0.05\nB,,\n"}, "--matrix", {"matrix": "joint"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, files, message, cure):
    with pytest.raises(tr.InputError, match=message):
        read(**files)
    assert len(read(**files, **cure)) == 3


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"firms": FIRMS + "B,0.1,1\n"}, "row 5, column 'name': 'B' is already in row 3"),
        ({"firms": FIRMS + "D,,1\n"}, "row 5, column 'pd' is empty"),
        ({"firms": FIRMS + "D,NaN,1\n"}, "row 5, column 'pd' is 'NaN'"),
        ({"firms": FIRMS + "D,0,1,5\n"}, "row 5 has 4 cells"),
        ({"firms": FIRMS + 'D,"0,1",5\n'}, "different decimal marks"),
        ({"firms": FIRMS + '"D,0.1,5\nE,0.1,5\n'}, "row 5.*quotation marks"),
        ({"firms": FIRMS + "D,=1/10,5\n"}, "not a number"),
        ({"firms": FIRMS + "D,0.1,(5)\n"}, "is -5, but must be at least 0"),
        ({"firms": ""}, "empty"),
        ({"firms": b"\x89PNG\r\n\x1a\n" + bytes(range(256))}, "firms.csv"),
        ({"firms": b"PK\x03\x04broken"}, "not a readable xlsx"),
        ({"links": LINKS + "B,Åsa,0.25\n"}, "row 4 repeats the link"),
        ({"links": LINKS + "B,B,1\n"}, "row 4 links 'B' to itself"),
        ({"links": "source,target,asset correlation\nB,C,0.2\n"}, "asset correlation is another"),
        (
            {"links": ",Åsa,B\nÅsa,1,0.2\nB,0.3,1\n"},
            "row 2, column 'B' is 0.2, but .*row 3, column 'Åsa' is 0.3",
        ),
    ],
)
def test_faults_are_named_with_their_place(read, files, message):
    with pytest.raises(tr.InputError, match=message):
        read(**files)


def test_one_workbook_holds_both_tables_and_percent_formats_count_once(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Firms"
    for row in [["Name", "PD (%)", "EAD"], ["Åsa", 0.1, 1500.5], ["B", 20, 3], ["C", "3", 2e6]]:
        book.active.append(row)
    book.active["B2"].number_format = "0.0%"
    links = book.create_sheet("Links")
    for row in [["From", "To", "Default correlation"], ["Åsa", "B", 0.25], ["B", "C", 0]]:
        links.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert_is_the_graph(tr.read_graph(path, path, sheet=("Firms", "Links")))


def test_workbooks_past_the_limits_are_refused_unread(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "name", 1
    book.save(path := tmp_path / "far.xlsx")
    with pytest.raises(tr.LimitError, match="17,179,869,184 cells"):
        tr.read_graph(path, path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 3_000_000)
    monkeypatch.setattr("toricrisk.io.workbook.MAX_UNPACKED_BYTES", 2**21)
    with pytest.raises(tr.LimitError, match="unpacks to more than 2 MB"):
        tr.read_graph(path, path)


@pytest.mark.filterwarnings("ignore:.*was read as a name")
def test_a_triangle_may_end_in_a_firm_called_total(read):
    graph = read(firms="name,pd\nA,0.1\nB,0.2\nTotal,0.1\n", links="Correlation,A,B\nB,0.25\nTotal,0.1,0\n")
    assert graph.edges["A", "Total"] == {"default_correlation": Fraction(1, 10)}


def test_a_row_of_units_sets_the_scale(read):
    firms = "name,pd,exposure\n,[%],EUR\nÅsa,10,1500.5\nB,20,3\nC,3,2000000\n"
    with pytest.warns(tr.ToricRiskWarning, match="row 2 was read as the units"):
        assert_is_the_graph(read(firms=firms))
    with pytest.warns(tr.ToricRiskWarning, match="a row of units"):
        assert_is_the_graph(read(links=",Åsa,B,C\n,%,%,%\nÅsa,100\nB,25,100\nC,,0,100\n"))


@pytest.mark.filterwarnings("ignore:.*its heading says more")
def test_a_percentage_in_a_title_or_heading_is_no_unit(read):
    links = "Default correlations for the 99% run\n,Åsa,B\nB,0.25\nC,,0\n"
    assert_is_the_graph(read(firms=FIRMS.replace("pd", "pd (upper 95%)"), links=links))
    assert read(firms=FIRMS.replace("pd", "PD12%"), columns={"pd": "PD12%"}).nodes["B"]["pd"] == Fraction(
        1, 500
    )


def test_totals_round_a_matrix_and_a_code_fence_are_not_firms(read):
    links = ",Åsa,B,C,Total\nÅsa,1,0.25,,1.25\nB,0.25,1,0,1.25\nC,,0,1,1\nTotal,1.25,1.25,1,3.5\n"
    with pytest.warns(tr.ToricRiskWarning, match="of totals"):
        assert_is_the_graph(read(firms=f"```csv\n{FIRMS}```\n", links=links))


@pytest.mark.filterwarnings("ignore:.*never calculated")
@pytest.mark.parametrize(("cell", "text"), [("#DIV/0!", "#DIV/0!"), ("=1/4", "#UNCALCULATED")])
def test_a_failed_formula_is_not_a_missing_link(read, tmp_path, cell, text):
    book = openpyxl.Workbook()
    for row in [[None, "Åsa", "B", "C"], ["Åsa", 1], ["B", cell, 1], ["C", None, 0, 1]]:
        book.active.append(row)
    book.save(path := tmp_path / "links.xlsx")
    with pytest.raises(tr.InputError, match=f"row 3, column 'Åsa' is '{text}'"):
        read(links=path.read_bytes())


def test_far_cells_that_are_only_formatted_do_not_count(read, tmp_path):
    book = openpyxl.Workbook()
    for line in LINKS.splitlines():
        book.active.append(line.split(","))
    book.active["BZ1048576"].number_format = "0.0"
    book.save(path := tmp_path / "links.xlsx")
    assert_is_the_graph(read(links=path.read_bytes()))


PAIR = "name,pd\nA,0.1\nB,0.2\n"


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ("Default correlations\n,A,B\nA,0.1,0.05\nB,,0.2\n", "PDs on its diagonal"),
        ("Joint ventures: default correlations\n,A,B\nA,,0.05\nB,0.05,\n", "also says joint"),
        ("Equity correlations\n,A,B\nA,1,0.05\nB,,1\n", "neither"),
        ("Covariances\n,A,B\nA,,-0.01\nB,-0.01,\n", "neither"),
        (",A,B\nA,1,0.1\nB,0.10000000000000000000001,1\n", "Make them equal"),
        (",A,B\nA,1,0.1\nB,0.1000000001,1\n", "Make them equal"),
    ],
)
def test_a_matrix_that_contradicts_itself_is_refused(read, links, message):
    with pytest.raises(tr.InputError, match=message):
        read(PAIR, links)


@pytest.mark.parametrize(
    "links",
    [
        ",A,B\nA,1.0000000000000002,0.1\nB,0.10000000000000002,0.9999999999999999\n",
        "Default correlations, not joint PDs\n,A,B\nA,1,0.1\nB,,1\n",
    ],
)
def test_a_diagonal_of_ones_means_correlations_even_if_rounded(read, links):
    assert read(PAIR, links).edges["A", "B"] == {"default_correlation": Fraction(1, 10)}


def test_doubtful_readings_warn(read, tmp_path):
    with pytest.warns(tr.ToricRiskWarning, match="scaled by the unit"):
        read(PAIR, "Correlations of loans with PD in %\n,A,B\nA,,0.1\nB,0.1,\n")
    with pytest.warns(tr.ToricRiskWarning, match="every LGD is 1"):
        read("name,pd,exposure,Our LGD guess\nA,0.1,5,0.4\n", "source,target,joint\n")
    (path := tmp_path / "adjacency.csv").write_text(",A,B,C\nA,0,1,0\nB,1,0,1\nC,0,1,0\n")
    with pytest.warns(tr.ToricRiskWarning, match="adjacency"):
        assert read_links(path).number_of_edges() == 3
