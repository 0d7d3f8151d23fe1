"""A Dask worker with another version of gpu_vr, or none, is refused before it opens a job."""

import re

import pytest
from distributed import Client, LocalCluster, wait

import gpu_vr as vr
from bench.problems import STOCK
from gpu_vr.host.cluster import Cluster

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
FAULTS = {"0.0.7": "has gpu_vr 0.0.7", None: "cannot import gpu_vr"}


def install(client, version, workers=None):
    """Give the workers a gpu_vr that has this version and nothing else, or with None no gpu_vr.

    They then cannot unpickle any of today's functions or classes.
    """

    def replace_package():
        import sys
        import types

        for name in [name for name in sys.modules if name.startswith("gpu_vr.")]:
            del sys.modules[name]
        package = types.ModuleType("gpu_vr")
        package.__version__ = version
        sys.modules["gpu_vr"] = package if version else None

    (address,) = client.run(replace_package, workers=workers)
    return address


def refusal(address, version):
    versions = f"{address} {FAULTS[version]}, but the client has gpu_vr {vr.__version__}."
    return re.escape(f"{versions} Install the same version")


@pytest.fixture(scope="module")
def one_worker():
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("device", ["cpu", "auto"])
@pytest.mark.parametrize("version", FAULTS)
def test_a_worker_is_refused_before_a_job_is_sent(one_worker, version, device, monkeypatch):
    monkeypatch.setattr(Cluster, "share", None)
    address = install(one_worker, version)
    with pytest.raises(vr.DeviceError, match=refusal(address, version)):
        vr.simulate(STOCK, steps=2, paths=9, device=device, client=one_worker)


@pytest.mark.parametrize("version", FAULTS)
def test_a_worker_that_joins_later_is_refused(version, monkeypatch):
    """It takes over the job from a sound worker that leaves."""
    share = Cluster.share
    joined = []
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:

        def share_and_change_workers(self, job):
            shared = share(self, job)
            wait(shared)
            (first,) = client.nthreads()
            cluster.scale(2)
            client.wait_for_workers(2, timeout=120)
            joined.extend(set(client.nthreads()) - {first})
            install(client, version, joined)
            client.retire_workers([first])
            return shared

        monkeypatch.setattr(Cluster, "share", share_and_change_workers)
        with pytest.raises(vr.DeviceError, match="Dask worker") as raised:
            vr.simulate(STOCK, steps=2, paths=9, device="cpu", client=client)
    assert raised.match(refusal(joined[0], version))
