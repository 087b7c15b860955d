"""The package as a whole: what it exports, what ships, and that it runs once installed."""

import ast
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import toricrisk as tr

ROOT = Path(__file__).parent.parent


def test_every_public_name_loads_and_is_documented():
    assert [name for name in tr.__all__ if not getattr(tr, name).__doc__] == []


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("toricrisk/**/__init__.py")]
    assert sorted(listed) == sorted([*found, "toricrisk.papers"])


@pytest.mark.parametrize("path", sorted(ROOT.glob("papers/*.py")), ids=lambda path: path.stem)
def test_papers_use_only_public_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith("toricrisk.") or node.module.startswith(
                "toricrisk.papers"
            )
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_"), node.attr
            assert not (isinstance(node.value, ast.Name) and node.value.id == "tr") or node.attr in tr.__all__


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "__pycache__"))
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True)
    shutil.rmtree(source)
    # Without `site`, the editable install of this checkout cannot be found.
    paths = os.pathsep.join([str(site), *(path for path in sys.path if path.endswith("-packages"))])

    def run(*arguments):
        program = [sys.executable, "-S", "-m", "toricrisk", *arguments, "--json"]
        environment = {**os.environ, "PYTHONPATH": paths}
        return json.loads(
            subprocess.run(program, cwd=tmp_path, env=environment, check=True, stdout=-1).stdout
        )

    assert sum(map(float, run("solve", "--example")["defaults"])) == pytest.approx(1)
    assert {finding["verdict"] for finding in run("verify", "bogdanov")} >= {"confirmed", "erratum"}
