import networkx as nx
import pytest
import scipy.linalg  # noqa: F401, so that its BLAS is among those that are set
from threadpoolctl import threadpool_info, threadpool_limits

import toricrisk as tr
from toricrisk.arithmetic.threads import one_blas_thread


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("This BLAS cannot be given two threads.")
        yield


def test_blocks_that_overlap_restore_the_setting_once_all_have_ended():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


def test_a_fit_leaves_the_setting_as_it_was_even_if_it_fails():
    model = tr.ToricModel(nx.complete_graph(5))
    model.fit(pd=0.1, joint=0.02)
    with pytest.raises(tr.InfeasibleError):
        model.fit(pd=0.3, joint=0.04)
    assert threads() == {2}
