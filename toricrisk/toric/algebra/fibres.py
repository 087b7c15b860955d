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
    cells: np.ndarray, left: np.ndarray, lists: np.ndarray, frames: np.ndarray, words: np.ndarray, quota: int
) -> int:
    """List one fibre, joining two monomials when they share a variable. Return -1 if that needs more steps.

    `cells[state]` holds the cells of the marginal tables that the state counts in, and `left` the count
    that each cell must reach. `words` has a row for each state, of its component or -1 and then a monomial's
    states. A component is named by its least state, whose row ends with one of its monomials.
    `lists[depth]` holds the states that may still be chosen, and `frames[:, depth]` their number, the
    cell to fill and the choice. The last entry of `frames[0]` is the depth, which is -1 at the start.
    """
    degree, component, options = words.shape[1] - 1, words[:, 0], lists[-1]
    sizes, branch, chosen, depth = frames[0], frames[1], frames[2], frames[0, -1]
    if depth < 0:
        for state in range(len(cells)):
            component[state], lists[1, state] = -1, state
        depth, sizes[0] = 0, _fitting(cells, left, lists[1, : len(cells)], lists[0])
        branch[0] = _scarcest(cells, left, lists[0, : sizes[0]], options)
    for _ in range(quota):
        states, at = lists[depth], 0
        while at < sizes[depth] and not _holds(cells[states[at]], branch[depth]):
            at += 1
        if at < sizes[depth]:
            chosen[depth] = states[at]
            for cell in cells[chosen[depth]]:
                left[cell] -= 1
            size = _fitting(cells, left, states[: sizes[depth]], lists[depth + 1])
            sizes[depth] -= 1  # every monomial with this state is listed now
            states[at] = states[sizes[depth]]
            if depth + 1 == degree:
                _join(chosen[:degree], words)
            elif not _within_one(component, chosen[: depth + 1], lists[depth + 1, :size]):
                depth += 1
                sizes[depth], branch[depth] = size, _scarcest(cells, left, lists[depth, :size], options)
                continue
        elif depth == 0:
            sizes[-1], count = -1, 0
            for state in range(len(cells)):
                count += component[state] == state
            return count
        else:
            depth -= 1
        for cell in cells[chosen[depth]]:
            left[cell] += 1
    sizes[-1] = depth
    return -1


def _fitting(cells: np.ndarray, left: np.ndarray, states: np.ndarray, out: np.ndarray) -> int:
    size = 0
    for state in states:
        if _fits(cells[state], left):
            out[size] = state
            size += 1
    return size


def _scarcest(cells: np.ndarray, left: np.ndarray, states: np.ndarray, options: np.ndarray) -> int:
    """Return the unfilled cell that the fewest of the states can fill."""
    for cell in range(len(left)):
        options[cell] = 0
    for state in states:
        for cell in cells[state]:
            options[cell] += 1
    best = 0
    for cell in range(len(left)):
        if left[cell] and options[cell] < options[best]:
            best = cell
    return best


def _within_one(component: np.ndarray, chosen: np.ndarray, states: np.ndarray) -> bool:
    """Say whether no monomial with the states chosen and some of the others can join anything new."""
    label = component[chosen[0]]
    for some in (chosen, states):
        for state in some:
            if component[state] != label:
                return False
    return label >= 0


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


def _join(word: np.ndarray, words: np.ndarray) -> None:
    """Merge the components of a monomial's variables, and let it stand for the result."""
    component, label = words[:, 0], word[0]
    for state in word:
        if component[state] < 0:
            component[state] = state
        label = min(label, component[state])
    for at in range(len(word)):
        old, words[label, at + 1] = component[word[at]], word[at]
        if old != label:
            for state in range(old, len(component)):
                if component[state] == old:
                    component[state] = label


HELPERS = (_fitting, _scarcest, _within_one, _fits, _holds, _join)
