"""The exact solver on any design matrix, and the pieces under it."""

import pickle
from fractions import Fraction

import mpmath
import networkx as nx
import numpy as np
import pytest
import sympy
from flint import arb, fmpz_poly

import toricrisk as tr
from toricrisk.arithmetic import working_bits
from toricrisk.toric.algebra import tracker
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.exact_cells import ExactCells
from toricrisk.toric.algebra.homotopy import Fibre
from toricrisk.toric.algebra.proof import Conditions, Representation
from toricrisk.toric.algebra.reduction import design_of
from toricrisk.toric.algebra.surds import Surd, conjugates

FOREVER = Budget(None, "")


def newton(matrix, marginals):
    with mpmath.workdps(60):
        A, b, eta = mpmath.matrix(matrix), mpmath.matrix(marginals), mpmath.zeros(len(matrix), 1)
        for _ in range(60):
            cells = (A.T * eta).apply(mpmath.exp)
            step = mpmath.lu_solve(A * mpmath.diag(cells) * A.T, b - A * cells)
            eta += step / max(1, mpmath.norm(A.T * step, "inf"))
        return [sympy.Float(cell, 50) for cell in cells]


@pytest.mark.parametrize(
    ("matrix", "counts", "degree"),
    [
        ([[0, 1], [1, 1]], [3, 4], 1),
        ([[0, 1, 2], [1, 1, 1]], [3, 1, 7], 2),
        ([[0, 2, 4], [1, 1, 1]], [3, 1, 7], 2),
        ([[-3, 0, 1, 1, 4], [1] * 5], [3, 1, 7, 2, 5], 7),
        ([[0, 1, 2, 0, 1, 0], [0, 0, 0, 1, 1, 2], [1] * 6], [3, 1, 7, 2, 5, 11], 4),
        ([list(range(13)), [1] * 13], list(range(1, 14)), 12),
    ],
)
def test_any_integer_matrix(matrix, counts, degree):
    marginals = [Fraction(int(total), sum(counts)) for total in np.array(matrix) @ counts]
    near = newton(matrix, [sympy.Rational(x) for x in marginals])
    cells = pickle.loads(pickle.dumps(ExactCells(np.array(matrix), marginals, near, FOREVER)))
    assert max(cells.number(k).degree for k in range(len(counts))) == degree
    assert sum(map(cells.expression, range(len(counts)))) == 1
    for k, value in enumerate(near):
        assert abs(cells.expression(k).evalf(35) - value) < 1e-30
        assert abs(cells.number(k).as_expr().evalf(35) - value) < 1e-30


@pytest.mark.parametrize(
    "name",
    [
        "C4",
        "K4",
        pytest.param("K23", marks=pytest.mark.slow),
        pytest.param("K4_subdivided", marks=pytest.mark.slow),
    ],
)
def test_polynomials_match_the_reference(reference, name):
    case = reference("general_toric")["exact_solutions"][name]
    graph = nx.empty_graph(len(case["pds"]))
    graph.add_edges_from(case["links"])
    joints = dict(zip(map(tuple, case["links"]), case["joints_in_link_order"], strict=True))
    fit = tr.ToricModel(graph).fit(case["pds"], joints, precision="exact")
    polynomial = fit.minimal_polynomial(case["state"])
    assert polynomial.degree() == case["degree"]
    assert polynomial.LC() % 1000000007 == case["leading_mod_1000000007"]
    assert polynomial.TC() % 1000000007 == case["constant_mod_1000000007"]
    assert abs(fit.probability(case["state"]).evalf(30) - sympy.Rational(case["value"])) < 1e-30


def test_the_compiled_solver_agrees_with_numpy(monkeypatch):
    matrix, rng = design_of(4, tuple(nx.complete_graph(4).edges)), np.random.default_rng(1)
    system = tracker.System(matrix, np.ones(16, dtype=np.int64))
    eta, target, velocity = rng.normal(scale=0.5, size=(3, 5, 11, 2)) @ [1, 1j]
    plain = system.steps(eta, target, velocity, FOREVER)
    monkeypatch.setattr(tracker, "_WORK_BEFORE_COMPILING", 0)
    np.testing.assert_allclose(system.steps(eta, target, velocity, FOREVER), plain, rtol=1e-8)


@pytest.mark.parametrize("degree", [2, 12, 40])
def test_monodromy_does_not_stall_on_its_first_solution(degree):
    fibre = Fibre(np.array([range(degree + 1), [1] * (degree + 1)]), np.ones(degree + 1, dtype=np.int64))
    fibre.grow(2, FOREVER, lambda _: None)
    assert fibre.count == degree
    np.testing.assert_allclose(fibre.system.marginals(fibre.points), [fibre.marginals] * degree, rtol=1e-8)


def test_dependent_square_roots_have_fewer_conjugates():
    def count(*radicands):
        return len(conjugates([Surd(Fraction(0), Fraction(1), n) for n in radicands]))

    assert (count(6, 10, 15), count(2, 3, 5), count(2, 8), count(12, 3, 7)) == (4, 8, 2, 4)


@pytest.mark.parametrize(("factor", "radicand", "holds"), [(1, 2, True), (-1, 2, False), (1, 3, False)])
def test_the_proof_tells_a_square_root_from_its_conjugate(factor, radicand, holds):
    """The cells are (2 - alpha) / 4 and (2 + alpha) / 4, with alpha = sqrt(2)."""
    marginals = [Surd(Fraction(1, 2), Fraction(factor, 4), radicand), Surd(Fraction(1))]
    numerators = [fmpz_poly([2, -1]), fmpz_poly([2, 1])]
    with working_bits(64):
        guess = Representation(fmpz_poly([-2, 0, 1]), numerators, fmpz_poly([4]), arb(1.414, 0.01))
        assert Conditions(np.array([[0, 1], [1, 1]]), marginals, [0, 1]).are_met(guess, FOREVER) == holds
