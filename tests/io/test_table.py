import csv
import io
from fractions import Fraction

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import toricrisk as tr
from toricrisk.io.output import write_table, written_whole
from toricrisk.io.table import FileOptions
from toricrisk.tables.roles import Role

COLUMNS = [Role("name", required=True), Role("amount", kind="amount", required=True)]


def read(path, **options):
    return FileOptions.of(options).table(path, COLUMNS)


@settings(max_examples=200)
@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r"[A-Zé][a-z ,;'\"]{0,6}[a-z]", fullmatch=True), st.integers(-(10**9), 10**9)
        ),
        min_size=1,
        max_size=5,
    ),
    places=st.integers(0, 4),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Loans, in euro; made up\r\n\r\n"]),
)
def test_a_saved_table_is_read_right_or_called_ambiguous(
    tmp_path_factory, rows, places, marks, delimiter, encoding, title
):
    mark, gap = marks
    if (delimiter, mark, gap) == (",", ",", "."):
        gap = ""  # in a comma-separated file, a lone 1.234 is read with a decimal point
    text = io.StringIO()
    spelled = [(name, f"{n / 10**places:,.{places}f}".translate({44: gap, 46: mark})) for name, n in rows]
    csv.writer(text, delimiter=delimiter).writerows([("Name", "Amount"), *spelled])
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes((title + text.getvalue()).encode(encoding))
    expected = [Fraction(n, 10**places) for _, n in rows]
    assert read(path).texts("name") == [name for name, _ in rows]
    assert read(path, decimal=mark).numbers("amount") == expected
    try:
        assert read(path).numbers("amount") == expected
    except tr.InputError as error:
        assert "--decimal" in str(error)  # noqa: PT017


def test_a_delimiter_in_the_title_and_a_name_does_not_win(tmp_path):
    (path := tmp_path / "table.csv").write_text("Loans; made up\n\nName\tAmount\nA;a\t7\n")
    assert read(path).numbers("amount") == [7]


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_text("name,amount\nA,1e999999999\n")
    with pytest.raises(tr.LimitError, match="row 2, column 'amount'"):
        read(path).numbers("amount")
    path.write_text("name,amount" + "\n" * 2_000_001)
    with pytest.raises(tr.LimitError, match="2,000,000 rows"):
        read(path)
    path.write_text("name,amount" + "," * 16_384)
    with pytest.raises(tr.LimitError, match="row 1 has more than 16,384 columns"):
        read(path)
    path.write_text("name,amount\nA," + "1" * 200_000)
    with pytest.raises(tr.LimitError, match="row 2 has a cell of more than"):
        read(path)
    with open(path, "wb") as file:
        file.truncate(2**30)
    with pytest.raises(tr.LimitError, match="256 MB"):
        read(path)


def test_written_names_stay_text(tmp_path):
    frame = pd.DataFrame({"share": [-1.5]}, index=pd.Index(["=SUM(A1)"], name="name"))
    write_table(frame, tmp_path / "out.csv")
    write_table(frame, tmp_path / "out.xlsx")
    assert (tmp_path / "out.csv").read_text("utf-8-sig").splitlines() == ["name,share", "'=SUM(A1),-1.5"]
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=SUM(A1)", "s")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")

    def fail():
        with written_whole(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
