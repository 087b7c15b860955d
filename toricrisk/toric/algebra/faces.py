"""The order in which project-and-lift constrains a matrix's columns: a flag of faces of the cone they span."""

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.lattices import echelon, primitive, shortened


def grading(matrix: np.ndarray) -> np.ndarray:
    """Return a combination of the rows that is positive on as many columns as any, and zero on the rest.

    Those are the cells that are bounded on every fibre. `positive_combination` proves that the rest are not.
    """
    matrix = matrix.astype(object)
    grade = abs(matrix[(matrix >= 0).all(axis=1) | (matrix <= 0).all(axis=1)]).sum(axis=0)
    if ((grade != 0) == (matrix != 0).any(axis=0)).all():
        return primitive(grade)
    from scipy.optimize import linprog

    rows, size = _scaled(shortened(echelon(matrix)))[0], matrix.shape[1]
    found = linprog(
        np.concatenate([np.zeros(len(rows)), -np.ones(size)]),
        np.hstack([-rows.T, np.eye(size)]),
        np.zeros(size),
        bounds=[(None, None)] * len(rows) + [(0, 1)] * size,
    )
    if not found.success:
        raise _undecided()
    bounded, grade = found.x[len(rows) :] > 0.5, np.zeros(size, dtype=object)
    if bounded.any():
        rows = shortened(vanishing_on(matrix, ~bounded))
        grade[bounded] = primitive(positive_combination(rows) @ rows)
    return grade


def positive_combination(rows: np.ndarray) -> np.ndarray:
    """Return coprime whole multipliers whose combination of the rows is positive, as checked in integers."""
    from scipy.optimize import linprog

    if len(rows):
        scaled, scales = _scaled(rows)
        found = linprog(scaled.sum(axis=1), -scaled.T, -np.ones(rows.shape[1]), bounds=(None, None))
        for bits in range(0, 120, 2) if found.success else ():
            multipliers = np.array([round(x * 2**bits) for x in (found.x / scales).tolist()], dtype=object)
            if (multipliers @ rows > 0).all():
                return primitive(multipliers)
    raise _undecided()


def _scaled(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows as floats with each column and then each row at most 1, and what divided the rows."""
    floats = (rows / np.maximum(abs(rows).max(axis=0), 1)).astype(float)
    scales = abs(floats).max(axis=1)
    return floats / scales[:, None], scales


def _undecided() -> LimitError:
    return LimitError(
        "The matrix's entries differ too much in size to tell which fibres are finite. If a combination "
        "of its rows is positive, add that as a row, which changes no basis."
    )


def vanishing_on(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a basis of the combinations of the rows that are zero on some columns, without those columns."""
    form, count = echelon(np.hstack([rows[:, columns], rows[:, ~columns]])), int(columns.sum())
    return form[~(form[:, :count] != 0).any(axis=1), count:]


def flag(rows: np.ndarray, positive: np.ndarray, budget: Budget) -> np.ndarray:
    """Return a basis of the rows' span in which each is positive on the columns that those before it miss.

    `positive` is a positive vector of the span. Moving it along a row until some entries vanish finds a
    face of the cone. The face and the quotient by it are split in turn, until each has rank one.
    """
    chosen: list[int] = []
    waiting = [(rows.astype(object), positive.astype(object), np.arange(len(positive)))]
    while waiting:
        budget.check()
        span, inside, columns = waiting.pop()
        span = span[(span * inside[0] != np.outer(span[:, 0], inside)).any(axis=1)]
        if not len(span):
            chosen.append(int(columns[inside.argmin()]))
            continue
        # Large faces first keep the early lifts small. Floats only choose the row.
        ratios = (span / inside).astype(float)
        ratios = np.vstack([-ratios, ratios])
        best = int((ratios == ratios.max(axis=1, keepdims=True)).sum(axis=1).argmax())
        row, top = span[best % len(span)] * (-1 if best < len(span) else 1), int(ratios[best].argmax())
        while (outer := row[top] * inside - inside[top] * row).min() < 0:
            top = int(outer.argmin())
        face, span = outer == 0, np.vstack([span, inside])
        rest = primitive(outer[~face])
        waiting.append((span[:, face], inside[face], columns[face]))
        waiting.append((vanishing_on(span, face) if len(rest) > 1 else rest[None], rest, columns[~face]))
    order = [*chosen, *sorted(set(range(len(positive))) - set(chosen))]
    return echelon(rows[:, order])[:, np.argsort(order)]


def unit_generators(basis: np.ndarray) -> np.ndarray:
    """Change the basis of a lattice that holds a positive vector, so that one is first and it generates the ideal."""
    multipliers = positive_combination(basis)
    for row in range(1, len(basis)):  # Euclid's algorithm, which keeps the combination as it is
        while multipliers[row]:
            times = multipliers[0] // multipliers[row]
            multipliers[0], multipliers[row] = multipliers[row], multipliers[0] - times * multipliers[row]
            basis[[0, row]] = basis[row] + times * basis[0], basis[0].copy()
    first = multipliers[0] * basis[0]
    return np.vstack([first, nearest(basis[1:], first[None])])


def nearest(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Shorten vectors by whole multiples of each row of a basis."""
    for row in (*basis, *basis):
        vectors = vectors - np.outer((2 * (vectors @ row) + row @ row) // (2 * (row @ row)), row)
    return vectors
