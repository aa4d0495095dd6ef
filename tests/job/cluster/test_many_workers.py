"""Clusters that are large, or that grow."""

import re
import time
from pathlib import Path

import dask
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

from bknn_dask import fit, score
from tests.support import (
    SETTINGS,
    assert_same_rows,
    bknn,
    expected_rows,
    kill,
    leftovers,
    parts,
    points,
    wait_for,
    write_inputs,
)

LOOPBACK = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def no_profiler():
    """In Python 3.11, that of a worker in this process can crash it."""
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        yield


def peak_bytes(process):
    return 1024 * int(
        re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
    )


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux's /proc")
def test_the_scheduler_holds_one_copy_of_the_model(own_cluster, inputs, output):
    own_cluster.start(workers=0).add_workers(12)
    settings = {**SETTINGS, "prior": {"concentration": 1}}
    model = fit(points(600_000), "kind", features=["a", "b"], **settings)
    with Client(own_cluster.address, set_as_default=False) as client:
        client.wait_for_workers(12, timeout=120)
        before = peak_bytes(own_cluster.scheduler)
        score(inputs, model, output, client=client, partition_rows=50)
    assert peak_bytes(own_cluster.scheduler) - before < 3 * len(model.to_bytes())
    assert len(own_cluster.events("loaded")) == 1, "workers in one process did not share the model"
    assert_same_rows(output, expected_rows(model, inputs))


@pytest.mark.drill
def test_the_model_is_sent_only_once_a_worker_is_in_another_process(
    own_cluster, model, inputs, output, expected, tmp_path, monkeypatch
):
    options = {"processes": False, "n_workers": 1, "scheduler_port": own_cluster.port, **LOOPBACK}
    with LocalCluster(**options) as local, Client(local, set_as_default=False) as client:
        with monkeypatch.context() as patch:
            patch.delattr(type(model), "to_bytes")
            score(inputs, model, tmp_path / "shared", client=client)
        local.scale(0)
        wait_for(lambda: not client.nthreads())
        own_cluster.add_worker()
        score(inputs, model, output, client=client, retries=0)
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_an_adaptive_cluster_reaches_its_maximum(model, inputs, output, expected, before_batch):
    options = {"processes": False, "n_workers": 0, "threads_per_worker": 1, "memory_limit": 0}
    with (
        LocalCluster(**options, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        local.adapt(minimum=0, maximum=30)
        sizes = [0]

        def take_a_second(_):
            sizes.append(len(local.scheduler.workers))
            time.sleep(max(sizes) < 30)

        before_batch(take_a_second)
        score(inputs, model, output, client=client, partition_rows=2)
    assert max(sizes) == 30
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_a_hundred_workers_are_killed_frozen_and_late(own_cluster, processes, model_file, tmp_path):
    inputs = write_inputs(tmp_path / "many", files=20, rows=5000)
    command = ["score", inputs, "--model", model_file, "--partition-rows", 100, "--output"]
    calm, output = tmp_path / "undisturbed", tmp_path / "disturbed"
    assert bknn(*command, calm).exit_code == 0

    def carry_on(tasks, processes):
        own_cluster.hold(after=tasks)
        wait_for(lambda: {each.pid for each in processes} <= set(own_cluster.events("held")), 300)

    own_cluster.start(workers=0).hold(after=100)
    early = [own_cluster.add_workers(10) for _ in range(8)]
    with Client(own_cluster.address, set_as_default=False) as client:
        client.wait_for_workers(80, timeout=300)
        driver = processes.bknn(*command, output, "--scheduler", own_cluster.address)
        carry_on(100, early)
        late = [own_cluster.add_workers(10) for _ in range(2)]
        client.wait_for_workers(100, timeout=300)
        carry_on(100, early + late)

        # These strike while tasks run and results travel. One frozen process thaws mid-run.
        own_cluster.hold(after=400)
        for strike, victim in zip([kill, type(driver).suspend] * 2, early, strict=False):
            count = len(parts(output))
            wait_for(lambda count=count: len(parts(output)) > count + 20)
            strike(victim)
        wait_for(lambda: own_cluster.events("held"), 300)
        early[1].resume()
        own_cluster.release()
        assert driver.wait(300) == 0, driver.log()

        assert {each.pid for each in late} <= set(own_cluster.events("scored"))
        assert sorted(own_cluster.events("loaded")) == sorted(each.pid for each in early + late)
        early[3].resume()
        wait_for(lambda: not leftovers(client))
    assert_same_rows(output, pq.read_table(calm))
