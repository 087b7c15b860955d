import itertools
import pickle
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from tests.digits import assert_close

PRECISIONS = ["exact", 40, "float64"]
p, q = sympy.symbols("p q", positive=True)
u, m, T = sympy.symbols("u m T", integer=True, positive=True)
R = sympy.Rational


def paths(up, down, top, start, horizon, top_absorbs=True):
    """Every sequence of steps, with its probability and the grades that it visits."""
    up, down = R(up), R(down)
    for steps in itertools.product([1, 0, -1], repeat=horizon):
        grades = [start]
        for step in steps:
            here = grades[-1]
            stuck = here == 0 or (here == top and (top_absorbs or step == 1))
            grades.append(here if stuck else here + step)
        yield sympy.prod({1: up, 0: 1 - up - down, -1: down}[step] for step in steps), grades


@st.composite
def walks(draw):
    up = draw(st.integers(0, 10))
    down = draw(st.integers(0, 10 - up))
    top = draw(st.sampled_from([1, 2, 3, 5, None]))
    return tr.RatingWalk(R(up, 10), R(down, 10), top, top_absorbs=draw(st.booleans()))


@given(walks(), st.integers(0, 5), st.integers(0, 4), st.sampled_from(PRECISIONS))
def test_finite_horizons_match_the_sum_over_paths(walk, start, horizon, precision):
    start = min(start, int(walk.top or 5))
    every = list(paths(walk.up, walk.down, walk.top, start, horizon, walk.top_absorbs))
    law = walk.grade_law(start, horizon, precision=precision)
    for grade in range(7):
        assert_close(law.pmf(grade), sum(w for w, path in every if path[-1] == grade), precision)
    default = sum((w for w, path in every if path[-1] == 0), R(0))
    assert_close(walk.default_probability(start, horizon, precision=precision), default, precision)
    assert_close(walk.survival_probability(start, horizon, precision=precision), 1 - default, precision)
    assert_close(walk.default_probability(start, horizon, method="closed-form", precision=25), default, 25)
    if walk.top:
        reached = sum(w for w, path in every if walk.top in path)
        assert_close(walk.top_probability(start, horizon, precision=precision), reached, precision)


@given(walks().filter(lambda walk: walk.top), st.sampled_from(PRECISIONS))
def test_endless_horizon_matches_elimination_on_the_matrix(walk, precision):
    matrix = walk.matrix()
    times = matrix.absorption_times(precision="exact")
    for grade in matrix.states:
        ever = matrix.default_probability(grade, precision="exact")
        assert_close(walk.default_probability(grade, precision=precision), ever, precision)
        assert_close(walk.survival_probability(grade, precision=precision), 1 - ever, precision)
        if walk.down or (walk.up and walk.top_absorbs):
            assert_close(walk.mean_duration(grade, precision=precision), times[grade], precision)
        if grade and ever:
            ours, theirs = (
                walk.time_to_default(grade, precision=precision),
                matrix.time_to_default(grade, precision="exact"),
            )
            for question in (lambda law: law.mean(), lambda law: law.var(), lambda law: law.sf(3)):
                assert_close(question(ours), question(theirs), precision)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_reference_values(reference, precision):
    cases = reference("worked_examples")["novosyolov"]
    assert len(cases) == 4
    for name, values in cases.items():
        up, down, top = re.search(r"up=(\S+) down=(\S+) m=(\d+)", name).groups()
        walk = tr.RatingWalk(up, down, top)
        for key, horizon in [("ever", None), ("within_10", 10)] if "ever" in values else []:
            computed = walk.default_probability(range(11), horizon, precision=precision)
            for actual, expected in zip(computed, values[key], strict=True):
                assert_close(actual, expected, precision)
        for method in ["recursion", "closed-form"] if "ever" not in values and precision != "exact" else []:
            actual = walk.default_probability(10, 100, method=method, precision=precision)
            assert_close(actual, values["default_within_100"], precision)


@pytest.mark.parametrize("top_absorbs", [True, False])
@pytest.mark.parametrize("top", [m, 4])
def test_formulas_solve_their_equations(top, top_absorbs):
    walk = tr.RatingWalk(p, q, top, top_absorbs=top_absorbs)
    for kind, solution in [("ever", walk.default_probability), ("duration", walk.mean_duration)]:
        for down in (R(1, 5), R(1, 3)):
            for equation in walk.equations(kind):
                gap = (equation.lhs - equation.rhs).subs(sympy.Symbol("u", integer=True, nonnegative=True), 2)
                gap = gap.replace(
                    lambda x: isinstance(x, sympy.core.function.AppliedUndef),
                    lambda x, f=solution: f(x.args[0]),
                )
                assert gap.subs({p: R(1, 3), q: down, m: 4}) == 0


@pytest.mark.parametrize("top", [m, 10])
@pytest.mark.parametrize("grade", [u, 3])
def test_value_and_derivatives_are_right_where_up_equals_down(grade, top):
    formula, y = tr.RatingWalk(p, q, top).default_probability(grade), sympy.Symbol("y")
    printed = sympy.cancel((y**3 - y**10) / (1 - y**10)).subs(y, q / p)
    for order in range(3):
        for point in [{p: R(2, 5), q: R(2, 5)}, {p: R(1, 2), q: R(3, 10)}]:
            assert formula.diff(p, order).subs({**point, u: 3, m: 10}) == printed.diff(p, order).subs(point)
    assert formula.subs({u: 3, m: 10}).subs(p, 0) == 1
    assert sympy.simplify(formula.subs(p, q) - (1 - sympy.S(grade) / top)) == 0
    assert pickle.loads(pickle.dumps(formula)) == formula


@pytest.mark.parametrize(
    ("up", "top", "top_absorbs"),
    [(p, m, True), (p, None, True), (0, m, True), (p, 2, False), (R(1, 2), 3, False)],
)
@pytest.mark.parametrize("down", [R(3, 10), R(1, 2)])
def test_symbolic_horizon_matches_the_recursion(up, down, top, top_absorbs):
    point = {p: R(1, 2), q: down, u: 2, m: 5, T: 7}
    formula = tr.RatingWalk(up, q if top != 3 else down, top, top_absorbs=top_absorbs).default_probability(
        u, T
    )
    walk = tr.RatingWalk(sympy.S(up).subs(point), down, 5 if top == m else top, top_absorbs=top_absorbs)
    assert abs(formula.subs(point).evalf(40) - walk.default_probability(2, 7, precision="exact")) < 1e-35


def test_symbolic_recursion_and_two_grades():
    assert tr.RatingWalk(p, q, 5).default_probability(1, 2) == sympy.expand(q + (1 - p - q) * q)
    two = tr.RatingWalk.two_grade(p)
    assert two.default_probability(1, T) == 1 - (1 - p) ** T
    assert sympy.factor(two.time_to_default(1).pmf(3)) == p * (p - 1) ** 2
    assert two.mean_duration(1) == 1 / p
    assert tr.RatingWalk.two_grade("1e-30").default_probability(1, 10**30) == pytest.approx(
        1 - np.exp(-1), rel=1e-12
    )


def test_no_ceiling():
    assert tr.RatingWalk("0.5", "0.3", None).default_probability(3, precision="exact") == R(27, 125)
    assert tr.RatingWalk("0.5", "0.3", sympy.oo).default_probability(3, 10**9) == pytest.approx(
        0.216, rel=1e-12
    )
    assert tr.RatingWalk("0.3", "0.3", float("inf")).default_probability(3) == 1
    assert tr.RatingWalk(0, 0, None).default_probability([0, 3]).tolist() == [1, 0]
    assert tr.RatingWalk(p, q, None).default_probability(u).subs({p: R(1, 2), q: R(1, 4), u: 2}) == R(1, 4)
    assert tr.RatingWalk("0.5", "0.3", None).mean_duration(3) == np.inf
    assert tr.RatingWalk("0.3", "0.5", None).mean_duration(3) == 15
    # Reflection: the plain walk survives T steps from 1 with probability C(T, T/2) / 2^T.
    with mpmath.workdps(40):
        expected = str(mpmath.binomial(10**5, 10**5 // 2) / mpmath.mpf(2) ** 10**5)
    assert_close(tr.RatingWalk("1/2", "1/2", None).survival_probability(1, 10**5, precision=30), expected, 30)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_time_to_default_is_conditional_on_default(precision):
    for top in (4, None):
        walk = tr.RatingWalk("0.5", "0.3", top)
        law, ever = (
            walk.time_to_default(2, precision=precision),
            walk.default_probability(2, precision="exact"),
        )
        within = walk.default_probability(2, range(7), precision="exact")
        for k in range(1, 7):
            assert_close(law.pmf(k), (within[k] - within[k - 1]) / ever, precision)
            assert_close(law.sf(k), 1 - within[k] / ever, precision)
    floats, k = walk.time_to_default(2), np.arange(1500)
    assert floats.mean() == pytest.approx(k @ floats.pmf(k))
    assert floats.var() == pytest.approx((k - 10) ** 2 @ floats.pmf(k))
    assert floats.tranche_loss(-2, np.inf) == pytest.approx(12)
    assert floats.value_at_risk("0.9") == np.argmax(floats.cdf(k) >= 0.9)


@pytest.mark.parametrize("gap", [Fraction(1, 10**15), Fraction(-1, 10**16), Fraction(1, 10**60)])
@pytest.mark.parametrize("precision", [40, "float64"])
def test_up_nearly_equal_to_down(gap, precision):
    walk, y = tr.RatingWalk(Fraction(2, 5) + gap, "0.4", 10), R(2, 5) / (R(2, 5) + R(gap))
    assert_close(walk.default_probability(3, precision=precision), (y**3 - y**10) / (1 - y**10), precision)
    assert_close(
        walk.mean_duration(3, precision=precision),
        walk.matrix().absorption_times(precision="exact")[3],
        precision,
    )
    exact = walk.default_probability(3, 20, precision="exact")
    assert_close(walk.default_probability(3, 20, method="closed-form", precision=precision), exact, precision)


def test_far_tails_keep_their_digits():
    walk = tr.RatingWalk("0.5", "0.01", 200)
    for method in ("recursion", "closed-form"):
        assert_close(walk.default_probability(140, 140, method=method), R(1, 100) ** 140, "float64")
        assert_close(walk.default_probability(140, 140, method=method, precision=30), R(1, 100) ** 140, 30)
    assert walk.default_probability(141, 140, precision=30) is sympy.S.Zero
    assert_close(
        tr.RatingWalk("0.5", "0.25", 10**18).default_probability(10**4, precision=20),
        sympy.Float(2, 40) ** -(10**4),
        20,
    )
    falling = tr.RatingWalk("0.1", "0.6", 5, top_absorbs=False)
    assert_close(
        falling.survival_probability(5, 600),
        falling.survival_probability(5, 600, precision="exact"),
        "float64",
    )


@pytest.mark.parametrize(
    ("up", "down", "top"), [("0.3", "0.3", 300), ("0.31", "0.29", 300), ("1e-5", "2e-5", 30)]
)
def test_a_million_periods_by_squaring_match_the_closed_form(up, down, top):
    walk, grades = tr.RatingWalk(up, down, top), [1, top // 2, top - 1]
    proved = walk.default_probability(grades, 10**6, method="closed-form", precision=20)
    for actual, expected in zip(
        walk.default_probability(grades, 10**6, method="recursion"), proved, strict=True
    ):
        assert actual == pytest.approx(float(expected), rel=1e-11, abs=0)
    assert walk.time_to_default(1).sf(10**6) == pytest.approx(
        float(
            1
            - R(walk.default_probability(1, 10**6, precision=330))
            / walk.default_probability(1, precision="exact")
        ),
        rel=1e-10,
        abs=0,
    )


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(("up", "down"), [("0.5", "0.3"), ("0.5", "0.5"), (0, "0.2")])
def test_free_law_matches_the_sum_over_paths(up, down, precision):
    walk = tr.RatingWalk(up, down, None)
    for change in range(-6, 7):
        expected = sum((w for w, path in paths(up, down, None, 50, 5) if path[-1] == 50 + change), R(0))
        assert_close(walk.free_law(5, precision=precision).pmf(change), expected, precision)
        assert_close(walk.free_probability(change, 5, precision=precision), expected, precision)
        assert walk.free_probability(change, T).subs(T, 5) == expected


def test_any_initial_law_and_the_forward_equations():
    for top, top_absorbs in [(1, False), (2, True), (5, True), (5, False)]:
        walk = tr.RatingWalk(p, q, top, top_absorbs=top_absorbs)
        table = walk.grade_probabilities({1: "1/3", top: "2/3"} if top > 1 else [0, 1], 3)
        for equation in walk.equations("forward")[1 if top < 4 else 0 :]:
            gap = (equation.lhs - equation.rhs).replace(lambda x: x.is_Symbol and x.name in "kv", lambda x: 3)
            assert (
                gap.replace(sympy.Function("P"), lambda k, v, table=table: table.loc[int(k), int(v)]).expand()
                == 0
            )


@pytest.mark.parametrize("precision", PRECISIONS)
def test_reserve_is_the_discounted_loss_over_paths(precision):
    owed, walk = [100, 75, 50, 25], tr.RatingWalk("0.2", "0.3", 3)
    seen = walk.monitor([2, 1, 1, 0, 0], 4, exposure=owed, lgd="0.4", interest="5%", precision=precision)
    for time, grade in enumerate([2, 1, 1]):
        losses = [(w, path.index(0)) for w, path in paths("0.2", "0.3", 3, grade, 4 - time) if 0 in path]
        expected = sum(w * owed[time + k - 1] * R(2, 5) / R(21, 20) ** k for w, k in losses)
        assert_close(seen.reserve[time], expected, precision)
        assert_close(seen.default_probability[time], sum(w for w, _ in losses), precision)
    assert [float(x) for x in seen.reserve[3:]] == [20, 20]
    assert tr.RatingWalk("0.2", "0.3", None).monitor([90], 4).reserve[0] == 0
    assert walk.reserves(4).loc[0, 2] == pytest.approx(walk.default_probability(2, 4))


WALK = tr.RatingWalk("0.5", "0.3", 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.RatingWalk("0.6", "0.5", 10), "more than 1"),
        (lambda: tr.RatingWalk(-0.1, "0.5", 10), "up is -0.1"),
        (lambda: tr.RatingWalk("0.1", "0.5", 0), "top is 0"),
        (lambda: WALK.default_probability(11), r"grade is 11.*\[0, 10\]"),
        (lambda: WALK.default_probability([1, 2], [1, 2, 3]), "shape"),
        (lambda: WALK.default_probability(-1), "grade is -1"),
        (lambda: WALK.default_probability(1.5), "whole number"),
        (lambda: WALK.default_probability(1, -1), "horizon is -1"),
        (lambda: WALK.default_probability(1, float("nan")), "NaN"),
        (lambda: WALK.default_probability(1, 3, method="guess"), "closed-form"),
        (lambda: WALK.default_probability(u, precision=30), "no value"),
        (lambda: WALK.grade_law([0.5, 0.4], 2), "sum to 0.9"),
        (lambda: WALK.time_to_default(10), "never defaults"),
        (lambda: WALK.monitor([1, 0, 1], 5), "defaulted at time 1"),
        (lambda: WALK.reserves(3, exposure=[1, 2]), "3 periods"),
        (lambda: tr.RatingWalk("0.3", "0.3", None).time_to_default(1).mean(), "infinite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: WALK.default_probability(3, 10**9, precision="exact"),
        lambda: WALK.grade_probabilities(3, 10**9),
        lambda: WALK.reserves(10**9),
        lambda: WALK.free_law(10**9),
        lambda: tr.RatingWalk("0.5", "0.3", 10**12).default_probability(3, precision="exact"),
        lambda: tr.RatingWalk("0.5", "0.3", 10**12).grade_law(3, 5),
        lambda: tr.RatingWalk("0.3", "0.3", None).default_probability(3, 10**30),
        lambda: tr.RatingWalk(p, q, 10).default_probability(3, 10**4),
    ],
)
def test_limits(call):
    with pytest.raises(tr.LimitError):
        call()


def test_display_plots_and_pickling():
    law = WALK.time_to_default(3, precision=20)
    assert law.mean() == pickle.loads(pickle.dumps(law)).mean()
    assert pickle.loads(pickle.dumps(WALK)) == WALK
    assert repr(WALK) == "RatingWalk(up=1/2, down=3/10, top=10)"
    assert "Q" in WALK._repr_latex_()
    assert WALK.plot([10, None]).lines[1].get_ydata()[5] == pytest.approx(243 / 3368)
    assert WALK.plot_surface(3, 5).name == "3d"


def test_long_sums_evaluate_and_far_quantiles_are_found():
    formula = tr.RatingWalk("0.3", "0.3", m).default_probability(3, 50).subs(m, 1200)
    assert (
        abs(formula.evalf(25) - tr.RatingWalk("0.3", "0.3", 1200).default_probability(3, 50, precision=25))
        < 1e-24
    )
    # By reflection, the plain walk outlasts 2n periods with probability C(2n, n) / 4^n.
    period = int(tr.RatingWalk("1/2", "1/2", None).time_to_default(1).value_at_risk("0.995"))
    outlasts = [sympy.binomial(2 * n, n) / 4**n for n in ((period - 1) // 2, (period + 1) // 2)]
    assert outlasts[0] > R(1, 200) >= outlasts[1]


@pytest.mark.parametrize(("up", "down"), [(0, "1/3"), ("1/3", 0), (0, 0)])
def test_formulas_keep_their_value_and_slope_where_a_probability_is_zero(up, down):
    a, b = sympy.symbols("a b", nonnegative=True)
    grade, top, horizon = sympy.symbols("grade top horizon", integer=True, nonnegative=True)
    point, sizes = {a: sympy.Rational(up), b: sympy.Rational(down)}, {grade: 2, top: 3, horizon: 7}
    walk = tr.RatingWalk(a, b, top)
    closed = walk.default_probability(grade, horizon).subs(sizes)
    by_matrix = (tr.RatingWalk(a, b, 3).matrix().entries ** 7)[2, 0]
    assert closed.subs(point) == by_matrix.subs(point)
    assert closed.diff(a).subs(point) == by_matrix.diff(a).subs(point)
    ever = walk.default_probability(grade).subs(sizes).subs(point)
    assert ever == int(down != 0)
    assert walk.survival_probability(grade).subs(sizes).subs(point) == 1 - ever
