"""The package as a whole: what it exports, what ships, and that it runs once installed."""

import ast
import json
import os
import re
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


HOOKS = {"_as_ball", "_from_balls"}  # how our SymPy classes enclose themselves
OF_LIBRARIES = {"_at_fork_reinit", "_from_mpmath", "_cache", "_getframe", "_load_overload", "_mpf_", "_new"}
OF_SYMPY = {"_eval_evalf", "_helper_print_function", "_module_format", "_prec", "_print", "_print_log"}


def test_no_module_reaches_into_the_private_members_of_another():
    crossings = []
    for path in ROOT.glob("toricrisk/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        uses = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)]
        inner = [node for node in uses if ast.unparse(node.value) in ("self", "cls", "super()")]
        own = {node.attr for node in inner} | {
            getattr(node, "name", getattr(node, "id", "")) for node in nodes
        }
        allowed = own | HOOKS | OF_LIBRARIES | OF_SYMPY | {"_replace"}
        crossings += [f"{path.name}: {node.attr}" for node in uses if node.attr not in allowed]
        imported = (alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names)
        crossings += [f"{path.name}: {name}" for name in imported if re.match("_[^_]", name)]
    assert not crossings, "; ".join(crossings)


def test_models_are_immutable():
    for model, name in [
        (tr.SectorModel({"A": 3}), "sizes"),
        (tr.Merton("0.1", "0.2"), "pd"),
        (tr.PanelLogit({"x": 1}), "covariates"),
        (tr.Portfolio([1, 2], "0.1"), "exposure"),
    ]:
        with pytest.raises(AttributeError, match="cannot be changed|no setter"):
            setattr(model, name, None)
