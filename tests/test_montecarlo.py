"""Seeded batches and running moments."""

import multiprocessing
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from toricrisk.distribution.montecarlo import Moments, batches, collect, moments, sample_count, streams

normals = np.random.Generator.standard_normal


class Recorder(Executor):
    """Runs each job at once, and counts them."""

    _max_workers = 2

    def __init__(self, error=None):
        self.submitted, self.error = 0, error

    def submit(self, job, *arguments):
        self.submitted += 1
        future = Future()
        future.set_exception(self.error) if self.error else future.set_result(job(*arguments))
        return future


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    options = {"batch_size": 100, "rng": 7}
    serial = collect(normals, 1050, **options)
    assert len(np.unique(serial)) == 1050
    assert not np.array_equal(serial, collect(normals, 1050, batch_size=100, rng=8))
    spawning = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(1), ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawning)):
        with executor:
            assert np.array_equal(serial, collect(normals, 1050, executor=executor, **options))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result():
    distributed = pytest.importorskip("distributed")
    options = {"batch_size": 100, "rng": 7}
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, distributed.Client(cluster) as client:
        remote = moments(normals, 5000, executor=client.get_executor(), **options)
        with pytest.raises(tr.InputError, match="get_executor"):
            moments(normals, 5000, executor=client)
    assert remote.mean() == moments(normals, 5000, **options).mean()


def test_a_seed_repeats_and_a_generator_moves_on():
    seed, generator = np.random.SeedSequence(3), np.random.default_rng(3)
    assert np.array_equal(collect(normals, 5, rng=seed), collect(normals, 5, rng=seed))
    first = collect(normals, 5, rng=generator)
    assert not np.array_equal(first, collect(normals, 5, rng=generator))
    assert np.array_equal(first, collect(normals, 5, rng=np.random.default_rng(3)))
    pilot, main = (collect(normals, 5, rng=stream) for stream in streams(3, 2))
    assert not set(pilot) & set(main)


def test_few_batches_are_in_flight():
    executor = Recorder()
    for taken, _ in enumerate(batches(normals, 10**9, batch_size=1, executor=executor), 1):
        assert executor.submitted <= taken + 6
        if taken == 50:
            break


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: collect(normals, 5, rng=-1), tr.InputError, "rng is -1"),
        (lambda: collect(normals, 5, rng=1.5), tr.InputError, "rng is 1.5"),
        (lambda: collect(normals, 5, executor=4), tr.InputError, "not a concurrent.futures.Executor"),
        (lambda: collect(normals, 5, executor=Recorder(BrokenExecutor())), tr.ToricRiskError, "broke down"),
        (lambda: collect(normals, 10**10), tr.LimitError, "GiB"),
        (lambda: sample_count(1), tr.InputError, "at least 2"),
        (lambda: sample_count(1e15), tr.LimitError, "limit"),
        (lambda: Moments.of(np.array([1, np.nan])), tr.ToricRiskError, "not finite"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@given(st.integers(1, 59), st.sampled_from([1e-200, 1.0, 1e200]), st.sampled_from([0, 1e6]), st.booleans())
def test_merged_moments_are_those_of_the_whole(cut, scale, offset, crossed):
    values = np.random.default_rng(cut).exponential(size=(60, 2)) + offset
    first, second = (Moments.of(scale * part, crossed=crossed) for part in (values[:cut], values[cut:]))
    merged, (x, y) = first + second, values.T
    assert merged.mean(1).value / scale == pytest.approx(y.mean(), rel=1e-12)
    assert merged.mean(1).standard_error / scale == pytest.approx(y.std(ddof=1) / 60**0.5, rel=1e-7)
    assert merged.effective_samples() == pytest.approx(x.sum() ** 2 / (x @ x))
    if crossed:
        ratio = x.mean() / y.mean()
        assert merged.ratio(0, 1).value == pytest.approx(ratio, rel=1e-12)
        error = (x - ratio * y).std(ddof=1) / 60**0.5 / y.mean()
        assert merged.ratio(0, 1).standard_error == pytest.approx(error, rel=1e-6)


def rare(generator, size):
    return generator.random(size) < 0.01


def test_a_run_stops_at_its_relative_error_whatever_the_executor():
    options = {"relative_error": "0.05", "batch_size": 1000, "rng": 1}
    found = moments(rare, 10**9, **options)
    assert 0.045 < found.mean().standard_error / found.mean().value <= 0.05
    with ThreadPoolExecutor(3) as executor:
        assert moments(rare, 10**9, executor=executor, **options).mean() == found.mean()
    with pytest.warns(tr.ToricRiskWarning, match="did not establish"):
        moments(rare, 5000, **options)


def test_a_few_hits_do_not_end_a_run():
    assert moments(rare, 10**6, relative_error="0.9", batch_size=100, rng=1).hits[0] >= 100


def test_progress_goes_to_standard_error(capsys):
    with tr.show_progress(after=0):
        collect(normals, 100, label="Drawing")
    out, err = capsys.readouterr()
    assert (out, "Drawing" in err) == ("", True)
