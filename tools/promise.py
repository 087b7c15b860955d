"""Record what a release offers, for tests/test_promise.py: `python -m tools.promise > tests/releases/NAME.json`."""

import contextlib
import io
import json
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from toricrisk.cli.main import main

FILES = {
    "book.csv": "name,exposure,pd,sector\na,100,0.02,X\nb,200,0.05,X\nc,300,0.03,Y\n",
    "links.csv": "from,to\na,b\nb,c\na,c\n",
    "defaults.csv": "a,b,c\n" + "0,0,0\n" * 9 + "1,0,0\n0,1,0\n0,0,1\n1,1,0\n1,0,1\n0,1,1\n1,1,1\n" * 2,
    "matrix.csv": "from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.8,0.1\n",
}
"""Made-up inputs."""

RUNS = (
    "solve --example",
    "solve --example --digits 20",
    "ideal links.csv",
    "creditrisk book.csv --variance 0.5",
    "creditrisk book.csv --variance 0.5 --spreadsheet-1997",
    "migration matrix.csv",
    "migration matrix.csv --power 0.5 --horizon 3",
    "compare book.csv --default-correlation 0.05",
    "compare book.csv --asset-correlation 0.2 --sector-correlation 0.4 --without t-copula",
    "risk book.csv --model toric --default-correlation 0.05 --defaulted a",
    "risk book.csv --model merton --asset-correlation 0.2 --samples 20000",
    "estimate defaults.csv links.csv",
    "verify pykhtin",
)


def members(reference: str) -> dict[str, str]:
    """Return each name on the reference page with its parameters, or "" if it is not called."""
    found = {}
    for section in reference.split("\n### ")[1:]:
        owner = section.split("\n")[0]
        found[owner] = "".join(re.findall(r"```text\n\w+(.*)\n", section))
        for line in re.findall(r"^Attributes: .*", section, re.MULTILINE):
            found |= {f"{owner}.{name}": "" for name in re.findall(r"`(\w+)`", line)}
        found |= {f"{owner}.{k}": x for k, x in re.findall(r"^\| `(\w+)(.*?)` \|", section, re.MULTILINE)}
    return found


def _printed(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        if main(shlex.split(command)):
            raise RuntimeError(f"{command}: {err.getvalue()}")
    return out.getvalue()


def _paths(value: Any, path: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _paths(inner, f"{path}/{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(inner, path + "[]")
    elif value is not None:
        yield f"{path}: {type(value).__name__}"


def json_keys(run: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in FILES.items():
            Path(name).write_text(text)
        return sorted(set(_paths(json.loads(_printed(f"{run} --json")))))


def options(command: str) -> list[str]:
    return sorted(set(re.findall(r"^[│|*\s]{2,6}(--[\w-]+)", _printed(f"{command} --help"), re.MULTILINE)))


if __name__ == "__main__":
    record = {
        "members": members(Path("docs/reference.md").read_text(encoding="utf-8")),
        "options": {command: options(command) for command in (run.split()[0] for run in RUNS)},
        "json": {run: json_keys(run) for run in RUNS},
    }
    print(json.dumps(record, indent=0))
