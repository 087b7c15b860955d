import itertools

import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr

R = sympy.Rational
WEIGHTS = ["1/4", "1/2", "1/4"]
TABLE_2 = tr.FiniteProcess([[2, 3, 4, 2], [2, 2, 4, 3], [2, 1, 2, 0]], WEIGHTS)
TABLE_3 = tr.FiniteProcess([[2, 3, 4, 2], [2, 3, 4, 3], [2, 1, 2, 0]], WEIGHTS)
processes = st.lists(st.tuples(*[st.integers(0, 1)] * 4), min_size=1, max_size=6).map(tr.FiniteProcess)


def test_the_lectures_tables():
    assert TABLE_3.check_markov()
    assert TABLE_2.check_markov().counterexample.expected == R(1, 3)
    assert TABLE_2.law(2, precision="exact").to_dict() == {4: R(3, 4), 2: R(1, 4)}
    assert TABLE_2.conditional_laws().query("time >= 2").probability.tolist() == [1] * 6
    assert TABLE_2.conditional_laws(memory=1, precision="exact").probability.tolist()[-3:] == [
        R(1, 3),
        R(2, 3),
        1,
    ]


@given(processes)
def test_markov_exactly_when_paths_factorize(process):
    def chance(event, given=None):
        return process.probability(event, given, precision="exact")

    factorizes = all(
        chance(dict(enumerate(x)))
        == chance({0: x[0]}) * sympy.prod(chance({t: x[t]}, {t - 1: x[t - 1]}) for t in (1, 2, 3))
        for x in process.paths
    )
    check = process.check_markov()
    assert bool(check) == factorizes
    if not check:
        case = check.counterexample
        assert (
            chance(case.event, case.given)
            == case.probability
            != case.expected
            == chance(case.event, case.rather_than)
        )
    assert process.on_histories().check_markov()
    ends = process.history_matrix().power(3).to_frame(precision="exact")
    for path in process.paths:
        assert ends[path][path[:1]] == chance(dict(enumerate(path)), {0: path[0]})


def test_independent_increments():
    p = sympy.Symbol("p")
    steps = list(itertools.product([1, -1], repeat=3))
    paths = [list(itertools.accumulate(row, initial=0)) for row in steps]
    walk = tr.FiniteProcess(paths, [p ** row.count(1) * (1 - p) ** row.count(-1) for row in steps])
    assert walk.check_independent_increments()
    assert walk.check_independent_increments(mutual=True)
    assert walk.check_markov()
    found = TABLE_3.check_independent_increments()
    assert str(found.counterexample) == "P(X_3 - X_1 = -1 | X_1 - X_0 = 1) = 1/3, but P(X_3 - X_1 = -1) = 1/2"
    parity = tr.FiniteProcess([path for path, row in zip(paths, steps, strict=True) if sympy.prod(row) == 1])
    assert parity.check_independent_increments(mutual=True).counterexample.given == {(0, 1): 1, (1, 2): 1}


@given(st.lists(st.sets(st.integers(0, 7)), min_size=2, max_size=4))
def test_terraces_match_counting(sets):
    terraces = tr.Terraces(dict(enumerate(sets)), range(8))
    frame, singles = terraces.to_frame(precision="exact"), [R(len(one), 8) for one in sets]
    assert len(frame) == 2 ** len(sets)
    for flags, chance in frame.probability.items():
        assert chance == R(
            sum(all((w in one) == flag for one, flag in zip(sets, flags, strict=True)) for w in range(8)), 8
        )
    assert terraces.probability(0, without=1) == len(sets[0] - sets[1]) / 8
    assert terraces.are_independent(0, 1) == (R(len(sets[0] & sets[1]), 8) == singles[0] * singles[1])
    low, high = tr.Terraces.frechet_bounds(singles)
    assert low <= terraces.probability(*terraces.events) <= high
    low, high = tr.Terraces.frechet_bounds(singles, union=True)
    assert low <= terraces.union() == len(set().union(*sets)) / 8 <= high


def test_pairs_and_their_bounds():
    a, b, c = sympy.symbols("a b c")
    assert tr.Terraces.of_pair(a, b, c).union() == a + b - c
    assert tr.Terraces.of_pair(a, b, c).probability("A", given="B") == c / b
    assert tr.Terraces.of_pair(a, b, a * b).are_independent()
    assert tr.Terraces.frechet_bounds([0.7, 0.6], precision="exact") == (R(3, 10), R(3, 5))
    with pytest.raises(tr.InfeasibleError, match=r"\[3/10, 3/5\]"):
        tr.Terraces.of_pair(0.7, 0.6, 0.2)
    pairwise = tr.Terraces({"A": [0, 1], "B": [0, 2], "C": [0, 3]}, range(4))
    assert pairwise.are_independent("A", "C")
    assert not pairwise.are_independent()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.FiniteProcess([[1, 2], [1]]), "Path 2 has 1"),
        (lambda: tr.FiniteProcess([[1], [2]], [0.5, 0.4]), "sum to 0.9"),
        (lambda: tr.FiniteProcess([[1], [2]], [1]), "1 probabilities for 2"),
        (lambda: tr.FiniteProcess([]), "at least one"),
        (lambda: tr.FiniteProcess(["AAB", "ABB"]).check_independent_increments(), "not a number"),
        (lambda: TABLE_2.probability({1: 3}, {0: 5}), "probability 0"),
        (lambda: TABLE_2.law(4), "time is 4"),
        (lambda: tr.Terraces({"A": [9]}, range(3)), "not among the outcomes"),
        (lambda: tr.Terraces({"A": [1]}, range(3)).probability("B"), "no event 'B'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()
