from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.digits import assert_close
from toricrisk.arithmetic import FLOAT64, evaluate
from toricrisk.errors import LimitError
from toricrisk.mixture.classes import Classes

PDS = st.sampled_from(
    [Fraction(0), Fraction(1, 10**12), Fraction(1, 7), 1 - Fraction(1, 10**20), Fraction(1)]
)


def one_at_a_time(sizes, losses, pds):
    law = np.zeros(1 + np.dot(sizes, losses), dtype=np.array(pds).dtype)
    law[0] = 1
    for size, loss, pd in zip(sizes, losses, pds, strict=True):
        for _ in range(size):
            law = law * (1 - pd) + np.roll(law, loss) * pd
    return law


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5), PDS), min_size=1, max_size=4))
def test_every_arithmetic_matches_adding_one_obligor_at_a_time(rows):
    sizes, losses, pds = zip(*rows, strict=True)
    classes, expected = Classes(sizes, losses), one_at_a_time(sizes, losses, pds)
    for precision in ("exact", "float64", 20):
        law = evaluate(lambda K: classes.law(K, K.array(pds), K.array(1 - pd for pd in pds)), precision)
        for value, truth in zip(law, expected, strict=True):
            assert_close(value, str(truth), precision)


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_band_keeps_the_far_tail_and_the_impossible_losses(seed):
    generator = np.random.default_rng(seed)
    sizes, losses = generator.choice([1, 1, 2, 9, 60], 30), generator.choice([2, 4, 6, 14, 80], 30)
    pds = generator.choice([0, 1e-9, 0.003, 0.2, 0.9, 1], 30)
    law, expected = Classes(sizes, losses).law(FLOAT64, pds, 1 - pds), one_at_a_time(sizes, losses, pds)
    np.testing.assert_allclose(law, expected, rtol=1e-11, atol=1e-305)
    assert not law[1::2].any()


@pytest.mark.parametrize("n", [5_000, 1_000_000])
def test_a_large_binomial_keeps_its_digits(n):
    law = Classes([n], [1]).law(FLOAT64, np.array([0.25]), np.array([0.75]))
    np.testing.assert_allclose(law, stats.binom.pmf(np.arange(n + 1), n, 0.25), rtol=1e-10, atol=1e-300)


def test_too_many_points_are_refused():
    with pytest.raises(LimitError, match="larger unit"):
        Classes([2], [10**30])


def test_nodes_shared_between_threads_are_each_counted_once():
    sizes, losses, rng = [700, 650, 400], [13, 29, 41], np.random.default_rng(0)
    weights, p = rng.uniform(0.1, 1, 5), rng.uniform(0.01, 0.3, (5, 3))
    classes = Classes(sizes, losses)
    law = classes.mixed(FLOAT64, weights, p, 1 - p)
    assert law.sum() == pytest.approx(weights.sum(), rel=1e-12)
    assert law @ np.arange(len(law)) == pytest.approx(weights @ p @ np.multiply(sizes, losses), rel=1e-12)
    one_by_one = sum(
        weight * classes.law(FLOAT64, pds, 1 - pds) for weight, pds in zip(weights, p, strict=True)
    )
    np.testing.assert_allclose(law, one_by_one, rtol=1e-12, atol=1e-290)
