"""The inner loops that make a Markov basis minimal, in plain Python that numba can also compile."""

import numpy as np


def search_orbits(images: np.ndarray, order: np.ndarray, steps: np.ndarray) -> None:
    """Walk the orbits of multidegrees, breadth first.

    `images[k, s]` is where symmetry s takes multidegree k, or -1 if that is not among them. This fills
    `order` with the multidegrees as visited, and `steps[k]`, which starts at -1, with k's root, its parent
    and the symmetry between the two.
    """
    seen = done = 0
    for root in range(len(images)):
        if steps[root, 0] >= 0:
            continue
        steps[root, 0], order[seen] = root, root
        seen += 1
        while done < seen:
            parent = order[done]
            done += 1
            for symmetry in range(images.shape[1]):
                k = images[parent, symmetry]
                if k >= 0 and steps[k, 0] < 0:
                    steps[k, 0], steps[k, 1], steps[k, 2], order[seen] = root, parent, symmetry, k
                    seen += 1


def spread(
    order: np.ndarray,
    steps: np.ndarray,
    symmetries: np.ndarray,
    first_row: np.ndarray,
    rows: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Fill in the `rows[k]` binomials of each multidegree k as the images of its parent's."""
    for k in order:
        if steps[k, 0] != k:
            symmetry = symmetries[steps[k, 2]]
            for row in range(rows[k]):
                source, target = vectors[first_row[steps[k, 1]] + row], vectors[first_row[k] + row]
                for state in range(len(symmetry)):
                    target[symmetry[state]] = source[state]


def fibre_components(
    cells: np.ndarray, left: np.ndarray, degree: int, scratch: np.ndarray, monomials: np.ndarray
) -> None:
    """List one fibre, joining two monomials when they share a variable.

    `cells[state]` holds the cells of the marginal tables that the state counts in, and `left` the count
    that each cell must reach. Afterwards `monomials` has one exponent vector for each component, and its
    other rows are zero. `scratch` has five rows, longer than the number of states, of cells and `degree`.
    """
    states = len(cells)
    component, banned, chosen, options, branch = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for state in range(states):
        component[state], banned[state] = state, 0
    depth, descending = 0, True
    while depth >= 0:
        if descending and depth == degree:
            _join(chosen[:degree], component[:states], monomials)
            depth, descending = depth - 1, False
            continue
        if descending:  # branch on the unfilled cell that the fewest states can fill
            for cell in range(len(left)):
                options[cell] = 0
            for state in range(states):
                if _fits(cells[state], left) and not banned[state]:
                    for cell in cells[state]:
                        options[cell] += 1
            best = -1
            for cell in range(len(left)):
                if left[cell] and (best < 0 or options[cell] < options[best]):
                    best = cell
            branch[depth], chosen[depth] = best, -1
        else:  # every monomial with the state just tried has been listed
            for cell in cells[chosen[depth]]:
                left[cell] += 1
            banned[chosen[depth]] = depth + 1
        descending = False
        for state in range(chosen[depth] + 1, states):
            if not banned[state] and _holds(cells[state], branch[depth]) and _fits(cells[state], left):
                chosen[depth], descending = state, True
                break
        if descending:
            for cell in cells[chosen[depth]]:
                left[cell] -= 1
            depth += 1
        else:
            for state in range(states):
                if banned[state] == depth + 1:
                    banned[state] = 0
            depth -= 1


def _fits(cells: np.ndarray, left: np.ndarray) -> bool:
    for cell in cells:  # noqa: SIM110, since numba has no generator expressions
        if left[cell] == 0:
            return False
    return True


def _holds(cells: np.ndarray, wanted: int) -> bool:
    for cell in cells:  # noqa: SIM110
        if cell == wanted:
            return True
    return False


def _join(word: np.ndarray, component: np.ndarray, monomials: np.ndarray) -> None:
    """Merge the components of a monomial's variables, and let it stand for the result."""
    label = component[word[0]]
    for letter in word:
        old = component[letter]
        for state in range(len(component)):
            monomials[old, state] = 0
            if component[state] == old:
                component[state] = label
    for letter in word:
        monomials[label, letter] += 1


HELPERS = (_fits, _holds, _join)
