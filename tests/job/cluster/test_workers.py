"""Scoring through `dask scheduler` and `dask worker` processes that stay healthy."""

import gzip
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cloudpickle
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from distributed import Client

from bknn_dask import InputError, RunError, score
from tests.support import (
    DaskCluster,
    Processes,
    assert_same_rows,
    bknn,
    expected_rows,
    kill,
    leftovers,
    parts,
    points,
    small_model,
    snapshot,
    wait_for,
    write,
)
from tests.test_spelling import assert_spelled_by_each_caller


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        yield DaskCluster(processes).start(workers=2)


@pytest.fixture
def cluster(running):
    yield running
    running.release()


@pytest.fixture
def client(cluster):
    with Client(cluster.address, set_as_default=False) as connected:
        yield connected


def test_the_model_reaches_each_worker_once_and_is_freed(
    cluster, client, command, output, expected
):
    loaded, scored = len(cluster.events("loaded")), len(cluster.events("scored"))
    with ThreadPoolExecutor() as pool:
        cluster.hold()
        run = pool.submit(bknn, *command, "--scheduler", cluster.address)
        cluster.wait_until_held(workers=2)
        sizes = client.run_on_scheduler(
            lambda dask_scheduler: [
                len(cloudpickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values()
            ]
        )
        assert leftovers(client)
        cluster.release()
        assert run.result().exit_code == 0 and "Dashboard" not in run.result().stderr
    assert_same_rows(output, expected)
    pids = sorted(worker.pid for worker in cluster.workers[:2])
    assert sorted(cluster.events("loaded")[loaded:]) == pids
    assert len(cluster.events("scored")) - scored == 24
    assert max(sizes) < command[3].stat().st_size / 2, "a task holds the model"
    wait_for(lambda: not leftovers(client), 20)


def test_concurrent_jobs_on_one_client_each_get_their_own_results(
    cluster, client, inputs, tmp_path
):
    models = {tmp_path / f"out-{seed}": small_model(seed) for seed in (1, 2, 3)}
    cluster.hold()
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(score, inputs, model, output, client=client, partition_rows=100)
            for output, model in models.items()
        ]
        wait_for(lambda: len({n for n in leftovers(client) if str(n).startswith("bknn-")}) == 3)
        cluster.release()
        assert [run.result().rows for run in runs] == [1200] * 3
    assert client.status == "running"
    for output, model in models.items():
        assert_same_rows(output, expected_rows(model, inputs))


def test_a_stream_is_spread_over_the_workers(cluster, client, model, tmp_path, output):
    with gzip.open(tmp_path / "rows.csv.gz", "wb") as file:
        pyarrow.csv.write_csv(points(2000), file)
    cluster.hold()
    with ThreadPoolExecutor() as pool:
        options = {"client": client, "partition_rows": 100, "keep": "kind"}
        run = pool.submit(score, tmp_path / "rows.csv.gz", model, output, **options)
        cluster.wait_until_held(workers=2)
        cluster.release()
        run.result()
    found = pq.read_table(output).drop_columns(["source_file", "source_row"])
    assert found.to_pydict() == model.predict(points(2000), keep="kind").to_pydict()


def test_a_worker_of_another_version_is_named(cluster, client, command, output):
    address = min(client.nthreads())

    def set_version(version):
        import bknn_dask

        version, bknn_dask.__version__ = bknn_dask.__version__, version
        return version

    (version,) = client.run(set_version, "0.0.1", workers=[address]).values()
    try:
        result = bknn(*command, "--scheduler", cluster.address)
    finally:
        client.run(set_version, version, workers=[address])
    assert result.exit_code == 2 and f"Worker {address} runs bknn-dask 0.0.1" in result.stderr
    assert not output.exists()


def test_an_error_on_a_worker_names_a_setting_as_its_caller_spelled_it(
    cluster, model_file, tmp_path
):
    assert_spelled_by_each_caller(tmp_path, model_file, scheduler=cluster.address)


@pytest.mark.parametrize("private", ["input", "output"])
def test_a_worker_that_cannot_see_a_path_is_named(client, model, inputs, output, private):
    import fsspec

    memory = fsspec.filesystem("memory")  # each process has its own
    memory.put(str(inputs), "/private/in", recursive=True)
    places = (
        ("memory:///private/in", output)
        if private == "input"
        else (inputs, "memory:///private/out")
    )
    try:
        with pytest.raises(InputError, match=r"Worker tcp://127\.0\.0\.1:\d+ cannot.*/private/"):
            score(places[0], model, places[1], client=client)
    finally:
        memory.rm("/private", recursive=True)
    assert not output.exists()


def test_paused_workers_end_the_run_with_the_reason(cluster, client, command, output, expected):
    def set_status(status, dask_worker):
        from distributed.core import Status

        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status[status]

    client.run(set_status, "paused")
    try:
        result = bknn(*command, "--scheduler", cluster.address, "--stall-timeout", 1)
    finally:
        client.run(set_status, "running")
    assert result.exit_code == 1 and "2 of 2 workers are paused" in result.stderr
    assert bknn(*command, "--scheduler", cluster.address).exit_code == 0
    assert_same_rows(output, expected)


@pytest.mark.parametrize("moment", ["open", "score"])
def test_a_library_that_a_worker_lacks_is_named_at_once(cluster, inputs, output, tmp_path, moment):
    small_model(seed=len(moment)).save(tmp_path / "new.bknn")  # one that no worker holds
    command = "score", inputs, "--model", tmp_path / "new.bknn", "--output", output
    with cluster.told(f"no library to {moment}"):
        result = bknn(*command, "--scheduler", cluster.address)
    assert result.exit_code == 2 and "Retry" not in result.stderr
    assert "Worker tcp://" in result.stderr and "No module named 'absent_library'" in result.stderr


def test_a_long_computation_is_no_stall_but_a_long_wait_is(cluster, client, model, tmp_path):
    rows = write(tmp_path / "rows.parquet", points(10))
    with cluster.told("busy", "4"):
        assert score(rows, model, tmp_path / "busy", client=client, stall_timeout=2).rows == 10
    cluster.hold()
    with pytest.raises(RunError, match="the workers are stuck"):
        score(rows, model, tmp_path / "stuck", client=client, stall_timeout=1)


def test_a_file_that_is_slow_to_inspect_is_no_stall(client, model, output):
    lines = [b"a,b\n", *(b"%d,1\n" % number for number in range(30))]
    pauses = [0.13] * len(lines)  # for the first download only

    class Trickle(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.send_header("Content-Length", str(sum(map(len, lines))))
            self.send_header("ETag", "same")
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            for line in lines:
                self.wfile.write(line)
                time.sleep(pauses.pop() if pauses else 0)

    with ThreadingHTTPServer(("127.0.0.1", 0), Trickle) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/rows.csv"
        try:
            assert score(url, model, output, client=client, stall_timeout=2).rows == 30
        finally:
            server.shutdown()


def test_the_queue_grows_to_show_an_adaptive_cluster_the_work(cluster, client, processes, command):
    cluster.hold(after=100)
    driver = processes.bknn(*command, "--partition-rows", 2, "--scheduler", cluster.address)
    cluster.wait_until_held(workers=2)
    # Dask asks for a worker for each 5 s of queued work, so 30 workers take 150 tasks of 1 s.
    wait_for(
        lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) > 150
    )
    kill(driver)
    cluster.release()
    wait_for(lambda: not leftovers(client), 20)


def test_a_second_run_is_refused_and_tasks_that_outlive_a_driver_spoil_nothing(
    cluster, client, processes, command, inputs, output
):
    cluster.hold(after=4)
    driver = processes.bknn(*command, "--scheduler", cluster.address)
    cluster.wait_until_held(workers=2)
    second = bknn(*command)
    assert second.exit_code == 1 and f"process {driver.pid} on" in second.stderr

    kill(driver)
    other = small_model(seed=5)
    score(inputs, other, output, overwrite=True)
    published, scored = snapshot(output), len(cluster.events("scored"))
    cluster.release()
    wait_for(lambda: len(cluster.events("scored")) == scored + 2)
    wait_for(lambda: not leftovers(client), 20)
    assert snapshot(output) == published
    assert_same_rows(output, expected_rows(other, inputs))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_a_resumable_folder(
    cluster, client, processes, command, output, expected, stop
):
    cluster.hold(after=4)
    driver = processes.bknn(*command, "--scheduler", cluster.address)
    cluster.wait_until_held(workers=2)
    driver.send_signal(stop)
    assert driver.wait(60) == 1
    assert f"Stopped by {stop.name}" in driver.log() and "Traceback" not in driver.log()
    finished = parts(output)
    assert {path.name for path in output.iterdir()} == {*finished, "_manifest.parquet"}
    cluster.release()
    assert bknn(*command, "--scheduler", cluster.address).exit_code == 0
    assert finished and finished.items() < parts(output).items()
    assert_same_rows(output, expected)
    wait_for(lambda: not leftovers(client), 20)


def test_the_dashboard_of_a_running_cluster_is_named(model, inputs, output, caplog):
    pytest.importorskip("bokeh")
    caplog.set_level("INFO", "bknn_dask")
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **options) as client:
        score(inputs, model, output, client=client)
        assert f"Dashboard: {client.dashboard_link}" in caplog.messages
