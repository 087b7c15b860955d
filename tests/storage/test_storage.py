import datetime
import json
import pkgutil
from decimal import Decimal
from fractions import Fraction
from importlib import import_module

import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from tests.storage.samples import SAMPLES, book, fit, path
from toricrisk import tracing
from toricrisk.distribution import FiniteLaw
from toricrisk.storage import file
from toricrisk.storage.formulas import OWN_HEADS
from toricrisk.toric.book.engine import BookEngine


@pytest.fixture
def again(tmp_path):
    def run(item):
        tr.save(item, tmp_path / "item.json")
        return tr.load(tmp_path / "item.json")

    return run


@pytest.mark.parametrize("name", SAMPLES)
def test_each_kind_comes_back_and_so_does_its_file_of_version_1(again, name):
    make, ask = SAMPLES[name]
    expected = ask(item := make())
    assert ask(again(again(item))) == expected
    old = ask(tr.load(path(name, 1)))
    if isinstance(expected, tr.Estimate):  # a later sampler may draw otherwise
        assert abs(old.value - expected.value) < 4 * expected.standard_error
    else:
        assert old == (pytest.approx(expected, rel=1e-10) if isinstance(expected, float) else expected)


def test_plain_values_keep_every_digit(again):
    x, k = sympy.Symbol("x $ y", positive=True), sympy.Dummy("k", integer=True)
    with mpmath.workdps(60):
        third = mpmath.mpf(1) / 3
    values = [
        *(
            None,
            True,
            "=1+1",
            0.1 + 0.2,
            -np.inf,
            7**6000,
            Fraction(-1, 3),
            Decimal("1.10"),
            third,
            range(2, 9, 3),
        ),
        *(
            {(1, "a"): {2}},
            datetime.date(2024, 2, 29),
            pd.Period("2024Q3"),
            sympy.pi.evalf(80),
            sympy.Interval(0, x),
        ),
        sympy.Piecewise(
            (sympy.Sum(x**k / sympy.factorial(k), (k, 0, sympy.oo)), x < 1), (sympy.erf(x), True)
        ),
        *(sympy.CRootOf(x**5 - x - 1, 0), sympy.Poly(x**2 / 3 - k, x), sympy.Matrix([[1, x]])),
    ]
    assert again(values) == values
    frame = pd.DataFrame(
        {"a": [1.5, np.nan], ("b", 2): [Fraction(1, 3), "z"]}, pd.period_range("2020", periods=2, freq="Y")
    )
    pd.testing.assert_frame_equal(again(frame), frame)
    assert again(np.float32(0.1)) == 0.1


def test_what_was_computed_is_not_computed_again(again, monkeypatch):
    monkeypatch.setattr(tracing, "_WORTH_KEEPING", 0)
    model = tr.FactorModel(book(), "0.2")
    law, shares = model.losses(precision=25), model.contributions(level="0.97")
    law.sf(3)
    loaded_law, loaded_model, expected = again(law), again(model), law.sf(5)
    monkeypatch.setattr(FiniteLaw, "_tabulate", None)
    monkeypatch.setattr(tr.FactorModel, "_joint", None)
    for loaded in (loaded_law, loaded_model.losses(precision=25)):
        loaded._law._masses = None
        assert loaded.sf(5) == expected
    assert loaded_model.contributions(level="0.97").equals(shares)


def test_a_long_law_keeps_its_head_and_can_go_on(again):
    law = tr.FactorModel(
        tr.Portfolio(np.arange(60) % 9 + 1, np.linspace(0.001, 0.004, 60).round(6)), "0.1"
    ).losses()
    near, loaded = law.sf(20), again(law)
    assert len(loaded.tables()[0]["masses"]) < 100
    assert (loaded.sf(20), loaded.sf(250)) == (near, pytest.approx(law.sf(250), rel=1e-9))


def test_a_fit_sets_out_from_its_stored_parameters(again, monkeypatch):
    model, steps, at = tr.ToricBook(tr.Portfolio([1] * 40, [0.01, 0.04] * 20), "0.05"), [], BookEngine.at
    monkeypatch.setattr(BookEngine, "at", lambda *arguments: steps.append(1) or at(*arguments))
    assert again(model).parameters().couplings["all"] == pytest.approx(
        model.parameters().couplings["all"], rel=1e-12
    )
    assert len(steps) <= 2


def test_inputs_are_saved_as_they_were_given(again):
    pds, graph = {0: "0.1", 1: "0.2"}, nx.path_graph(2)
    fitted = tr.ToricModel(graph).fit(pds, "0.05")
    pds[0] = "0.3"
    graph.add_node(2)
    assert again(fitted).default_probabilities().tolist() == [0.1, 0.2]


def test_a_stressed_model_does_not_take_the_answers_of_its_base(again):
    model = tr.FactorModel(book(), "0.2")
    model.losses().sf(3)
    assert again(model).given(defaulted="Bolt").losses().sf(3) == model.given(defaulted="Bolt").losses().sf(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tr.BernoulliMixture(stats.beta(2, 30)), "of BernoulliMixture"),
        (lambda: tr.ToricModel(nx.path_graph(2)).fit(0.3, 0.1, method="simulate", samples=2000), "give rng"),
        (lambda: print, "cannot be saved"),
    ],
)
def test_a_failed_save_leaves_the_old_file(tmp_path, make, message):
    (target := tmp_path / "old.json").write_text("old")
    with pytest.raises(tr.InputError, match=message):
        tr.save(make(), target)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def sealed(text, old, new):
    document = json.loads(text.replace(old, new))
    return json.dumps(document | {"sha256": file._checksum(document)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: text.replace("0.15", "0.16"), "altered"),
        (lambda text: text.replace('"version":1', '"version":2'), "Upgrade toricrisk"),
        (lambda text: "name,pd\na,0.1\n", "not written by toricrisk.save"),
        (lambda text: sealed(text, '"name":"fit"', '"name":"__reduce__"'), "no public member"),
        (lambda text: sealed(text, '"kind":"ToricModel"', '"kind":"Popen"'), "not as `save` writes"),
    ],
)
def test_a_spoilt_file_gets_a_clear_error(tmp_path, spoil, message):
    tr.save(fit(), target := tmp_path / "fit.json")
    target.write_text(spoil(target.read_text()))
    with pytest.raises(tr.InputError, match=f"fit.json .*{message}"):
        tr.load(target)


def test_text_in_a_formula_is_never_parsed(tmp_path):
    tr.save(sympy.exp(sympy.Symbol("x")), target := tmp_path / "formula.json")
    target.write_text(
        sealed(target.read_text(), '"arguments":[{"type":"object","place":0}]', '"arguments":["1+1"]')
    )
    with pytest.raises(tr.InputError, match="not as `save` writes"):
        tr.load(target)


def test_a_file_may_be_laid_out_again(tmp_path):
    tr.save(fit(), target := tmp_path / "fit.json")
    target.write_text(json.dumps(json.loads(target.read_text()), indent=2), encoding="utf-16")
    assert tr.load(target).probability("111") == fit().probability("111")


def test_every_head_of_our_own_is_listed():
    modules = [x.name for x in pkgutil.walk_packages(tr.__path__, "toricrisk.") if "__main__" not in x.name]
    heads = {
        name: module.removeprefix("toricrisk.")
        for module in modules
        for name, x in vars(import_module(module)).items()
        if isinstance(x, type) and issubclass(x, sympy.Basic) and x.__module__ == module and name[0] != "_"
    }
    assert {
        name: heads[name] for name in heads.keys() - {"EnclosedFunction", "Rational", "Symbol"}
    } == OWN_HEADS
