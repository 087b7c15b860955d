"""A program written against a release keeps working: its names, parameters, options and JSON keys stay."""

import ast
import json
from pathlib import Path

import pytest

from tools import pages, promise

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("releases/*.json"))]


def promised(kind):
    return [pytest.param(*pair, id=pair[0]) for release in RELEASES for pair in release[kind].items()]


def parameters(text):
    """Return the names that may be given by position, every default (None if required), and the catch-alls."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    named = {
        a.arg: d and ast.unparse(d) for a, d in zip(found.args + found.kwonlyargs, defaults, strict=True)
    }
    return [a.arg for a in found.args], named, (bool(found.vararg), bool(found.kwarg))


def still_works(old, new):
    if not old or not new:
        return not old
    (order, named, rest), (new_order, new_named, new_rest) = parameters(old), parameters(new)
    return (
        new_order[: len(order)] == order
        and all(name in new_named and default in (None, new_named[name]) for name, default in named.items())
        and all(default is not None or name in named for name, default in new_named.items())
        and all(now >= before for before, now in zip(rest, new_rest, strict=True))
    )


@pytest.mark.parametrize(
    "broken",
    [
        "",
        "(b, a=1, *, c=2)",
        "(a, b=2, *, c=2)",
        "(a, b, *, c=2)",
        "(a, b=1)",
        "(a, *, b=1, c=2)",
        "(a, b=1, *, c=2, d)",
    ],
)
def test_the_comparison_sees_each_kind_of_break(broken):
    assert still_works("(a, b=1, *, c=2)", "(a=0, b=1, c=2, *, d=3)")
    assert not still_works("(a, b=1, *, c=2)", broken)


def test_names_and_parameters_stay():
    now = promise.members(pages.reference())
    before = [pair for release in RELEASES for pair in release["members"].items()]
    assert len(before) > 500
    assert [name for name, old in before if name not in now or not still_works(old, now[name])] == []


@pytest.mark.parametrize(("name", "options"), promised("options"))
def test_options_stay(name, options):
    assert "--json" in options
    assert set(options) - set(promise.options(name)) == set()


@pytest.mark.parametrize(("run", "keys"), promised("json"))
def test_json_keys_stay(run, keys):
    assert set(keys) - set(promise.json_keys(run)) == set()
