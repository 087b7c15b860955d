"""The same seed gives the same result on a Dask cluster, which these tests start on loopback."""

from concurrent.futures import Executor

import pytest

from tests.extremal.models import METHODS, benchmark, three_classes

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def local_cluster(processes):
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves its health pages even so, by default on a fixed port of every interface.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(processes=False) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_a_cluster_gives_the_serial_result(client, method):
    model, options = benchmark(4), {"method": method, "rng": 5}
    for estimate, size in (
        (model.estimate_sf, {"samples": 45_000}),
        (model.estimate_mean_excess, {"relative_error": 0.03}),
    ):
        assert estimate(62.5, executor=client.get_executor(), **options, **size) == estimate(
            62.5, **options, **size
        )


def test_a_cluster_simulates_the_serial_law(client):
    remote = three_classes().simulate_losses(samples=30_000, rng=5, executor=client.get_executor())
    assert remote.to_frame().equals(three_classes().simulate_losses(samples=30_000, rng=5).to_frame())


class LosingExecutor(Executor):
    """Kills one of the cluster's worker processes once some batches are done and others are under way."""

    def __init__(self, cluster, client):
        self.inner, self.submitted = client.get_executor(), 0
        self.victim = next(iter(cluster.workers.values())).process.process

    def submit(self, *job):
        self.submitted += 1
        if self.submitted == 12:
            distributed.utils.sync(self.inner._client.loop, self.victim.kill)
        return self.inner.submit(*job)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With PDs as unequal")
def test_a_lost_worker_changes_nothing():
    options = {"method": "conditional", "samples": 100_000, "rng": 5}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),  # how long it calls on the dead worker
        local_cluster(processes=True) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        executor = LosingExecutor(cluster, client)
        remote = three_classes().estimate_sf(125, executor=executor, **options)
        assert executor.submitted > 20
        assert executor.victim.exitcode == -9
    assert remote == three_classes().estimate_sf(125, **options)
