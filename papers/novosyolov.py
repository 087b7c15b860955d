"""A. A. Novosyolov, Applying the technique of independent probability calculations in dependent models.

A lecture of 2006, in Russian. Identities with a free length, such as (24), are checked in symbols where the
walk has a closed form, and otherwise for the lengths that their names give.
"""

import itertools
from collections.abc import Callable
from typing import Any

import sympy
from sympy import Eq, FiniteSet, Matrix, Rational

import toricrisk as tr

OUT_OF_SCOPE = {
    "Definitions 2.1 to 2.6, (8), (11), (17) to (21), (27) to (31)": "Definitions and notation.",
    "Remarks 2.2, 2.3, 2.5, 2.6 and 3.2": "Pointers to the literature, and commentary.",
    "Figures 1 to 5 and 8": "Sketches without numbers. Figures 6 and 9 draw Tables 4 and 5.",
    "Section 5": "Only a heading.",
    "Exercises 1, 2 and 9": "Proofs about sets; the results of the first two are Remark 2.1 and (10).",
}

p, q, r, a, b, c, y = sympy.symbols("p q r a b c y", positive=True)
u, v, k, T = sympy.symbols("u v k T", integer=True, nonnegative=True)
m, n = sympy.symbols("m n", integer=True, positive=True)
P, Q = sympy.symbols("P Q", cls=sympy.Function)
STAY = 1 - p - q

TABLE_1 = {
    -4: [(0, 0, 4)],
    -3: [(0, 1, 3)],
    -2: [(1, 0, 3), (0, 2, 2)],
    -1: [(1, 1, 2), (0, 3, 1)],
    0: [(2, 0, 2), (1, 2, 1), (0, 4, 0)],
    1: [(2, 1, 1), (1, 3, 0)],
    2: [(3, 0, 1), (2, 2, 0)],
    3: [(3, 1, 0)],
    4: [(4, 0, 0)],
}
TABLE_2 = [[2, 3, 4, 2], [2, 2, 4, 3], [2, 1, 2, 0]]
TABLE_3 = [[2, 3, 4, 2], [2, 3, 4, 3], [2, 1, 2, 0]]
PATH_WEIGHTS = ["1/4", "1/2", "1/4"]
TABLE_4 = {
    "3/5": "1 0.598 0.356 0.211 0.124 0.072 0.041 0.022 0.011 0.004 0",
    "1": "1 0.9 0.8 0.7 0.6 0.5 0.4 0.3 0.2 0.1 0",
    "5/3": "1 0.996 0.989 0.978 0.959 0.928 0.876 0.789 0.644 0.402 0",
}
TABLE_5 = {
    ("0.5", "0.3"): "1 0.531 0.263 0.120 0.049 0.018 0.006 0.002 0.000 0.000 0",
    ("0.3", "0.5"): "1 0.885 0.730 0.554 0.380 0.232 0.124 0.056 0.020 0.005 0",
}
CHANGES_A_RESULT = ("Example 2.3, eleven conditional probabilities",)


def claims() -> list[tr.Claim]:
    return [
        *_events(),
        *_polynomial_laws(),
        *_processes(),
        *_two_grades(),
        *_free_walk(),
        *_default(),
        *_tables(),
    ]


def _exact(name: str, printed: Any, computed: Callable[[], Any], **notes: Any) -> tr.Claim:
    return tr.Claim(name, printed, lambda precision: computed(), **notes)


def _events() -> list[tr.Claim]:
    pair, free = tr.Terraces.of_pair(a, b, c), tr.Terraces.of_pair(a, b, a * b)
    nested, apart = tr.Terraces.of_pair(a, b, a), tr.Terraces.of_pair(a, b, 0)
    points = tr.Terraces({i: [i] for i in range(3)}, {0: a, 1: b, 2: 1 - a - b})
    weights = sympy.symbols("w0:7", positive=True)
    space = dict(enumerate([*weights, 1 - sum(weights)]))
    three = tr.Terraces({name: [w for w in space if w >> bit & 1] for bit, name in enumerate("ABC")}, space)
    chance = three.probability

    def event_count() -> int:
        subsets = (s for size in (1, 2, 3) for s in itertools.combinations(range(3), size))
        return len({points.probability(0, 1), *(points.union(*subset) for subset in subsets)})

    def independent_only_if(terraces: tr.Terraces) -> sympy.Set:
        gap = terraces.probability("A", "B") - terraces.probability("A") * terraces.probability("B")
        return FiniteSet(*(factor for factor, _ in sympy.factor_list(gap)[1]))

    def total_probability() -> sympy.Expr:
        parts = [chance("A", given="B") * chance("B"), chance("A", without="B")]
        return sympy.Add(*parts) - chance("A")

    return [
        _exact("Example 2.1, number of events", 8, event_count),
        _exact("(1), the four terraces add up", 1, lambda: pair.to_frame()["probability"].sum()),
        _exact("(2) and (5)", a, lambda: pair.probability("A", without="B") + pair.probability("A", "B")),
        _exact("(3) and (6)", b, lambda: pair.probability("B", without="A") + pair.probability("A", "B")),
        _exact("(4) and (7)", 1, lambda: pair.union() + pair.probability(without=["A", "B"])),
        _exact("Remark 2.1, terraces of three events", 8, lambda: len(set(three.to_frame()["probability"]))),
        _exact("Lemma 2.1", a + b - c, pair.union),
        _exact(
            "Lemma 2.2",
            Matrix([a * b, a * (1 - b), (1 - a) * b, (1 - a) * (1 - b)]),
            lambda: list(free.to_frame()["probability"]),
        ),
        _exact("Lemma 2.3, what must vanish", FiniteSet(a, b - 1), lambda: independent_only_if(nested)),
        _exact("Lemma 2.4, what must vanish", FiniteSet(a, b), lambda: independent_only_if(apart)),
        _exact(
            "Remark 2.4, upper Frechet bound", sympy.Min(a, b), lambda: tr.Terraces.frechet_bounds([a, b])[1]
        ),
        _exact(
            "Remark 2.4, lower Frechet bound", 0, lambda: tr.Terraces.frechet_bounds([a / 2, (1 - a) / 2])[0]
        ),
        _exact(
            "(9), three events",
            1,
            lambda: (
                chance("C", given=["A", "B"]) * chance("B", given="A") * chance("A") / chance("A", "B", "C")
            ),
        ),
        _exact("Lemma 2.5 and (10), two hypotheses", 0, total_probability),
    ]


def _trinomial_terms(periods: int, change: int) -> dict[tuple[int, ...], Any]:
    """Read the coefficient of each p^k1 r^k2 q^k3 off the free walk's law, with r = 1 - p - q."""
    table = tr.RatingWalk(p, q, None).grade_probabilities(periods + 1, periods)
    law = sympy.Poly(table.loc[periods, periods + 1 + change], p, q)
    lifted = sum(x * p**i * q**j * (p + q + r) ** (periods - i - j) for (i, j), x in law.terms())
    return dict(sympy.Poly(lifted, p, r, q).terms())


def _polynomial_laws() -> list[tr.Claim]:
    def index_set(periods: int, change: int) -> sympy.Set:
        return FiniteSet(*_trinomial_terms(periods, change))

    def parity_rule(periods: int) -> bool:
        return all(
            {k2 for _, k2, _ in _trinomial_terms(periods, change)}
            == set(range(periods - abs(change), -1, -2))
            for change in range(-periods, periods + 1)
        )

    def program_agrees() -> bool:
        walk = tr.RatingWalk("0.35", "0.1", None)
        return all(
            walk.free_probability(change, periods, precision="exact") == mass
            for periods in (1, 2, 7, 100)
            for change, mass in walk.free_law(periods, precision="exact").to_frame()["pmf"].items()
        )

    falling = tr.RatingWalk(0, p, 9)
    return [
        _exact(
            "(12), n = 7, k = 3",
            35 * p**3 * (1 - p) ** 4,
            lambda: tr.RatingWalk(p, 0, None).free_law(7).pmf(3),
        ),
        _exact("(13), r = 3, k = 7", 15 * p**3 * (1 - p) ** 4, lambda: falling.time_to_default(3).pmf(7)),
        _exact("(14), k = 7", p * (1 - p) ** 6, lambda: falling.time_to_default(1).pmf(7)),
        _exact(
            "(15), coefficient at (2, 2, 1)", sympy.factorial(5) / 4, lambda: _trinomial_terms(5, 1)[2, 2, 1]
        ),
        _exact("(16), the rule for k2, n = 6", True, lambda: parity_rule(6)),
        *tr.Claim.table(
            "Table 1",
            {f"y = {change}": FiniteSet(*triples) for change, triples in TABLE_1.items()},
            lambda key, precision: index_set(4, int(key[4:])),
        ),
        *tr.Claim.table(
            "Exercise 3",
            {f"y = {j}": None for j in range(-5, 6)},
            lambda key, precision: index_set(5, int(key[4:])),
        ),
        _exact("Exercise 4, (16) against convolution for n = 1, 2, 7, 100", True, program_agrees),
    ]


def _processes() -> list[tr.Claim]:
    second, third = tr.FiniteProcess(TABLE_2, PATH_WEIGHTS), tr.FiniteProcess(TABLE_3, PATH_WEIGHTS)

    def chance(path: int, t: int, times: tuple[int, ...]) -> Any:
        return second.probability(
            {t: TABLE_2[path][t]}, {s: TABLE_2[path][s] for s in times}, precision="exact"
        )

    def conditional(path: int, t: int, times: tuple[int, ...]) -> tr.Claim:
        row = TABLE_2[path]
        given = " | " * bool(times) + ", ".join(f"X_{s} = {row[s]}" for s in times)
        name = f"Example 2.3, P(X_{t} = {row[t]}{given})"
        return _exact(name, PATH_WEIGHTS[path], lambda: chance(path, t, times))

    later = [(path, t, tuple(range(t))) for t in (2, 3) for path in range(3)]
    later += [(0, 2, (1,)), (1, 2, (1,)), (0, 3, (1, 2)), (1, 3, (1, 2)), (2, 3, (2,))]

    def last_state() -> Any:
        steps = second.conditional_laws()
        return int(steps["state"][steps["history"] == (2, 3, 4)].item())

    def summed_steps() -> tr.FiniteProcess:
        laws = [{0: c, 5: 1 - c}, {1: p, 0: STAY, -1: q}, {2: a, 0: 1 - a}, {1: b, -1: 1 - b}]
        draws = list(itertools.product(*laws))
        weights = [sympy.prod(law[x] for law, x in zip(laws, draw, strict=True)) for draw in draws]
        return tr.FiniteProcess([list(itertools.accumulate(draw)) for draw in draws], weights)

    return [
        _exact(
            "Example 2.2, end of the first path",
            5,
            last_state,
            correction=2,
            kind="misprint",
            rests_on="the path ends in 5",
            reason="Table 2 has 2 there, and 5 is not a state.",
        ),
        *(
            _exact(f"Example 2.2 and Table 2, P(X_{t} = {x})", printed, lambda t=t, x=x: second.law(t)[x])  # type: ignore[misc]
            for t, x, printed in [(0, 2, "1"), (1, 3, "1/4"), (1, 2, "1/2"), (1, 1, "1/4")]
        ),
        *(conditional(path, 1, (0,)) for path in range(3)),
        conditional(2, 2, ()),
        _exact(
            "Example 2.3, eleven conditional probabilities",
            Matrix([Rational(PATH_WEIGHTS[path]) for path, _, _ in later]),
            lambda: [chance(*question) for question in later],
            correction=sympy.ones(len(later), 1),
            kind="error",
            rests_on="the values 1/4, 1/2 and 1/4 at t = 2 and at t = 3",
            reason="Each is 1. The values given are the joint probabilities of the paths.",
        ),
        _exact("Example 2.3, Table 2 is not Markov", True, lambda: not second.check_markov()),
        _exact("Example 2.4 and exercise 5, Table 3 is Markov", True, lambda: bool(third.check_markov())),
        _exact(
            "Example 2.5 and exercise 6, T = 3",
            True,
            lambda: bool(summed_steps().check_independent_increments()),
        ),
        _exact("Section 2.7, histories are Markov", True, lambda: bool(second.on_histories().check_markov())),
        _exact("Exercise 7, the chain on histories", None, lambda: second.history_matrix().entries),
    ]


def _two_grades() -> list[tr.Claim]:
    two = tr.RatingWalk.two_grade(p)
    outcomes = [p * (1 - p) ** j for j in range(4)] + [(1 - p) ** 4]

    def alive(horizon: Any) -> Any:
        return two.survival_probability(1, horizon)

    def in_period(period: Any) -> Any:
        return two.default_probability(1, period) - two.default_probability(1, period - 1)

    def total() -> Any:
        # Adding a period leaves the sum as it was, and with no period it is 1.
        return alive(0) + sympy.simplify(in_period(n) + alive(n) - alive(n - 1))

    return [
        _exact("(22) and (23)", 1 - p, lambda: alive(n) / alive(n - 1)),
        _exact("(24)", (1 - p) ** n, lambda: alive(n)),
        _exact("(25), (26) and Remark 3.1", p * (1 - p) ** (n - 1), lambda: in_period(n)),
        _exact("Section 3.1, default by period k", 1 - (1 - p) ** n, lambda: two.default_probability(1, n)),
        _exact(
            "Example 3.1, outcomes",
            Matrix(outcomes),
            lambda: [*two.time_to_default(1).pmf(range(1, 5)), alive(4)],
        ),
        _exact(
            "Example 3.1, events A_k", Matrix([(1 - p) ** j for j in range(5)]), lambda: list(alive(range(5)))
        ),
        _exact("Example 3.1, P(B(4))", 1 - (1 - p) ** 4, lambda: two.default_probability(1, 4)),
        _exact("Exercise 8, the outcomes of (26) add up", 1, total),
    ]


def _free_walk() -> list[tr.Claim]:
    walk = tr.RatingWalk(p, q, None)
    B = walk.free_probability

    def moved(low: int, high: int, event: dict[int, int]) -> Any:
        steps = list(itertools.product([1, 0, -1], repeat=high))
        weights = [sympy.prod({1: p, 0: STAY, -1: q}[step] for step in row) for row in steps]
        return tr.FiniteProcess(
            [list(itertools.accumulate(row, initial=low)) for row in steps], weights
        ).probability(event)

    recurrences = {
        "(33)": (1, lambda: p * B(0, 4) + STAY * B(1, 4) + q * B(2, 4)),
        "(34)": (4, lambda: p * B(3, 4) + STAY * B(4, 4)),
        "(35)": (-4, lambda: q * B(-3, 4) + STAY * B(-4, 4)),
        "(36)": (5, lambda: p * B(4, 4)),
        "(37)": (-5, lambda: q * B(-4, 4)),
    }
    return [
        _exact("Section 4.1.4, the law is trinomial, k = 3, v = 1", B(1, 3), lambda: moved(0, 3, {3: 1})),
        _exact(
            "Section 4.1.5, P_u(A_u(k, u)) for u = 2, v = 3, k = 3",
            B(1, 3),
            lambda: moved(2, 3, {3: 2}),
            correction=B(0, 3),
            kind="doubtful text",
            rests_on="A_u(k, u) on the left of the paragraph's last identity",
            reason="It holds for A_u(k, v), and u and v are easily confused in extraction.",
        ),
        _exact(
            "(32), from grade 1 at time 1 to grade 2 at time 3",
            B(1, 2),
            lambda: moved(0, 3, {1: 1, 3: 2}),
            correction=p * B(1, 2),
            kind="remark",
            rests_on="the probability of an intersection of two events",
            reason="It is the probability of the second given the first. The words around it, and all later "
            "uses, mean that.",
        ),
        *(_exact(f"{name}, k = 5", B(change, 5), right) for name, (change, right) in recurrences.items()),
        _exact("(38)", Matrix([0, 1, 0]), lambda: list(walk.free_law(0).pmf([-1, 0, 1]))),
    ]


def _default() -> list[tr.Claim]:
    walk, fair, scaled = tr.RatingWalk(p, q, m), tr.RatingWalk(p, p, m), tr.RatingWalk(p, y * p, m)
    root, constants = sympy.Symbol("lambda"), sympy.symbols("C1 C2")
    forward = [
        Eq(P(k, v), p * P(k - 1, v - 1) + STAY * P(k - 1, v) + q * P(k - 1, v + 1)),
        Eq(P(k, 1), STAY * P(k - 1, 1) + q * P(k - 1, 2)),
        Eq(P(k, m - 1), p * P(k - 1, m - 2) + STAY * P(k - 1, m - 1)),
        Eq(P(k, m), p * P(k - 1, m - 1) + P(k - 1, m)),
        Eq(P(k, 0), P(k - 1, 0) + q * P(k - 1, 1)),
    ]
    backward = [
        Eq(Q(k, u), p * Q(k + 1, u + 1) + STAY * Q(k + 1, u) + q * Q(k + 1, u - 1)),
        Eq(Q(k, 0), 1),
        Eq(Q(k, m), 0),
        Eq(Q(T, u), 0),
    ]

    def sides(equations: list[Any]) -> Matrix:
        return Matrix([equation.lhs - equation.rhs for equation in equations])

    def fitted(model: tr.RatingWalk) -> list[Any]:
        general = sympy.Lambda(u, model.general_solution().rhs)
        solution = sympy.solve([edge.replace(Q, general) for edge in model.equations()[1:]], constants)
        return [solution[constant] for constant in constants]

    def joint_with_default() -> Any:
        ten = tr.RatingWalk("0.5", "0.3", 10)
        return ten.grade_law(3, 1, precision="exact").pmf(4) * ten.default_probability(4, precision="exact")

    def without_ceiling(up: Any, down: Any) -> Any:
        return tr.RatingWalk(up, down, None).default_probability(u)

    four, q_4 = tr.RatingWalk(p, q, 4), Rational(75411, 606661)
    return [
        _exact("(39)", sides(forward), lambda: sides(walk.equations("forward"))),
        _exact(
            "(40)", Matrix([0, 1, 0]), lambda: list(tr.RatingWalk(p, q, 2).grade_probabilities(1, 0).loc[0])
        ),
        _exact(
            "(41), a mixed start; m = 4, k = 3",
            a * four.grade_law(1, 3).pmf(2) + (1 - a) * four.grade_law(3, 3).pmf(2),
            lambda: four.grade_law({1: a, 3: 1 - a}, 3).pmf(2),
        ),
        _exact(
            "(42), grade 4 at time 1 from grade 3; p = 0.5, q = 0.3, m = 10",
            q_4,
            joint_with_default,
            correction=q_4 / 2,
            kind="remark",
            rests_on="the probability of an intersection with A(l, u)",
            reason="The probability is given A(l, u), as the words before it say.",
        ),
        _exact("(43)", Q(u + 1) - (p + q) / p * Q(u) + q / p * Q(u - 1), lambda: walk.equations()[0].lhs / p),
        _exact("(44)", Matrix([Q(0) - 1, Q(m)]), lambda: sides(walk.equations()[1:])),
        _exact("(45)", root**2 - (p + q) / p * root + q / p, lambda: walk.characteristic_equation().lhs / p),
        _exact(
            "(45), roots",
            FiniteSet(1, q / p),
            lambda: FiniteSet(*sympy.solve(walk.characteristic_equation(), root)),
        ),
        _exact("Constants of (46)", Matrix([-(y**m), 1]) / (1 - y**m), lambda: fitted(scaled)),
        _exact("(46)", (y**u - y**m) / (1 - y**m), lambda: scaled.default_probability(u)),
        _exact("Constants of (47)", Matrix([1, -1 / m]), lambda: fitted(fair)),
        _exact("(47)", 1 - u / m, lambda: fair.default_probability(u)),
        _exact(
            "Exercise 11",
            1 - u / m,
            lambda: sympy.limit(scaled.default_probability(u).args[0].expr.subs(p, 1), y, 1),
        ),
        _exact("S_u", (1 - y**u) / (1 - y**m), lambda: scaled.top_probability(u)),
        _exact("S_u for p = q", u / m, lambda: fair.top_probability(u)),
        _exact("Q_u + S_u", 1, lambda: walk.default_probability(u) + walk.top_probability(u)),
        _exact("Section 4.2.6, p = q", 1, lambda: without_ceiling(p, p)),
        _exact("Section 4.2.6, p < q", 1, lambda: without_ceiling(p, p + a)),
        _exact("Section 4.2.6, p > q", (q / (q + a)) ** u, lambda: without_ceiling(q + a, q)),
        _exact("(48) to (50)", sides(backward), lambda: sides(walk.equations("horizon"))),
        _exact("(48) in closed form", None, lambda: walk.default_probability(u, T)),
        _exact(
            "Exercise 10",
            None,
            lambda: sympy.Tuple(*tr.RatingWalk(p, q, m, top_absorbs=False).equations("forward")),
        ),
    ]


def _tables() -> list[tr.Claim]:
    def row(name: str, printed: str, up: Any, down: Any, horizon: int | None) -> list[tr.Claim]:
        walk = tr.RatingWalk(up, down, 10)
        return tr.Claim.table(
            name,
            {
                f"u = {grade}": int(cell) if cell.isdigit() else cell
                for grade, cell in enumerate(printed.split())
            },
            lambda key, precision: walk.default_probability(int(key[4:]), horizon, precision=precision),
        )

    rows = [
        row(f"Table 4, y = {ratio}", cells, "0.3", Rational(ratio) * Rational(3, 10), None)
        for ratio, cells in TABLE_4.items()
    ]
    rows += [
        row(f"Table 5, p = {up}, q = {down}", cells, up, down, 10) for (up, down), cells in TABLE_5.items()
    ]
    figure = tr.Claim(
        "Figure 7, default by T = 100",
        computed=lambda precision: (
            tr.RatingWalk("0.35", "0.1", 50).grade_law(10, 100, precision=precision).pmf(0)
        ),
    )
    return [*itertools.chain.from_iterable(rows), figure]
