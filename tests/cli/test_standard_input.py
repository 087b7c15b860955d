"""A piped file gives what the same file gives by name. The data are made up."""

import io
import sys

import pytest

BOOK = "name,EAD,PD\na,5,2%\nb,3,7%\nc,8,4%\n"
EVENTS = (
    "obligor,date,rating\n1,2020-01-01,A\n1,2020-09-15,B\n1,2021-06-30,D\n2,2020-01-01,A\n2,2022-01-01,A\n"
)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("ideal", "source,target\na,b\nb,c\n"),
        ("ideal", "2 4\n1 1 1 1\n0 1 2 3\n"),
        ("estimate", "A,B\n0,0\n0,0\n0,1\n1,0\n1,1\n0,0\n"),
        ("creditrisk --variance 0.5", BOOK),
        ("compare --default-correlation 0.05 --without t_copula --without toric", BOOK),
        ("migration", "from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.8,0.1\nD,0,0,1\n"),
        ("migration --events duration", EVENTS),
    ],
    ids=["links", "design", "estimate", "creditrisk", "compare", "matrix", "events"],
)
def test_a_pipe_is_read_like_a_file(command, monkeypatch, tmp_path, line, text):
    (path := tmp_path / "table.csv").write_text(text)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    piped, named = (command(*line.split(), source, "--json").out for source in ("-", path))
    assert piped.replace("standard input", path.name) == named != ""
