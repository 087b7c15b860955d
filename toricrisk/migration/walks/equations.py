"""The walk's difference equations as SymPy equations, numbered as in Novosyolov's lecture."""

import sympy
from sympy import Eq, Expr

KINDS = ("ever", "horizon", "forward", "duration")

Q, P, D = sympy.symbols("Q P D", cls=sympy.Function)
u, v, k, T = sympy.symbols("u v k T", integer=True, nonnegative=True)
root = sympy.Symbol("lambda")


def _one_step(value: sympy.Lambda, p: Expr, q: Expr) -> Expr:
    return p * value(u + 1) + (1 - p - q) * value(u) + q * value(u - 1)


def equations(kind: str, p: Expr, q: Expr, m: Expr | None, top_absorbs: bool) -> list[Eq]:
    """Return the equation for inner grades first, and then the conditions at the edges."""
    if kind == "forward":
        return _forward(p, q, m, top_absorbs)
    if kind == "horizon":  # (48) to (50)
        later = sympy.Lambda(u, Q(k + 1, u))
        found = [Eq(Q(k, u), _one_step(later, p, q)), Eq(Q(k, 0), 1)]
        if m is not None:
            found.append(Eq(Q(k, m), 0 if top_absorbs else (1 - q) * later(m) + q * later(m - 1)))
        return [*found, Eq(Q(T, u), 0)]
    f, each_period, in_default = (Q, 0, 1) if kind == "ever" else (D, 1, 0)  # (43) and (44)
    found = [
        Eq(p * f(u + 1) - (p + q) * f(u) + q * f(u - 1), -each_period, evaluate=False),
        Eq(f(0), in_default),
    ]
    if m is not None:
        found.append(Eq(f(m), 0 if top_absorbs else each_period + (1 - q) * f(m) + q * f(m - 1)))
    return found


def _forward(p: Expr, q: Expr, m: Expr | None, top_absorbs: bool) -> list[Eq]:
    """(39), and exercise 10 for a top grade that can fall."""

    def into(grade: Expr) -> Eq:
        is_top = m is not None and grade == m
        rises = 0 if grade in (0, 1) else p
        stays = 1 if grade == 0 or (is_top and top_absorbs) else 1 - q if is_top else 1 - p - q
        falls = 0 if is_top or (m is not None and grade == m - 1 and top_absorbs) else q
        return Eq(
            P(k, grade), rises * P(k - 1, grade - 1) + stays * P(k - 1, grade) + falls * P(k - 1, grade + 1)
        )

    edges = [sympy.S.One, *([] if m is None else [m - 1, m]), sympy.S.Zero]
    return [into(grade) for grade in dict.fromkeys([v, *edges])]


def characteristic_equation(p: Expr, q: Expr) -> Eq:
    """(45), multiplied by p so that it also holds for p = 0."""
    return Eq(p * root**2 - (p + q) * root + q, 0, evaluate=False)


def general_solution(p: Expr, q: Expr) -> Eq:
    first, second = sympy.symbols("C1 C2")
    if p == 0 or q == 0:
        return Eq(Q(u), first if p != q else Q(u), evaluate=False)
    return Eq(Q(u), first + second * (u if sympy.expand(p - q) == 0 else (q / p) ** u))
