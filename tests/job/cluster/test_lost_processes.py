"""Workers, schedulers and drivers that are killed, frozen, late or absent."""

import random
import signal
import time
from contextlib import suppress

import psutil
import pyarrow.parquet as pq
import pytest
from distributed import Client

from tests.support import (
    BIN,
    assert_equal_tables,
    assert_same_rows,
    bknn,
    expected_rows,
    free_port,
    kill,
    leftovers,
    parts,
    wait_for,
    wait_until_logged,
    write_inputs,
)


@pytest.fixture
def held_run(own_cluster, processes, command):
    """Starts a run, and gives its driver once some parts are done and all workers are mid-task."""

    def start(workers, *options):
        own_cluster.start(workers).hold(after=5)
        driver = processes.bknn(*command, "--scheduler", own_cluster.address, *options)
        own_cluster.wait_until_held(workers)
        return driver

    return start


def test_workers_are_killed_and_others_join(own_cluster, held_run, output, expected):
    driver = held_run(2)
    first, second = own_cluster.workers
    kill(first)
    own_cluster.hold(after=5)
    own_cluster.wait_until_held(1)
    kill(second)
    finished = parts(output)
    own_cluster.release()
    late = own_cluster.add_worker()
    assert driver.wait(120) == 0, driver.log()
    assert own_cluster.events("loaded").count(late.pid) == 1
    assert 5 < len(finished) < 24
    assert_same_rows(output, expected)


def test_a_frozen_worker_with_finished_results_holds_nothing_up(
    own_cluster, processes, command, output, expected
):
    own_cluster.start(workers=0).hold()
    own_cluster.add_worker(wait=False)
    frozen = own_cluster.add_worker("--nthreads", 8, "--name", "frozen")
    wait_for(lambda: "Registered to" in own_cluster.workers[0].log())
    patient = "--connect-timeout", 600, "--lease-timeout", 600, "--retries", 0
    driver = processes.bknn(*command, "--scheduler", own_cluster.address, *patient)
    with Client(own_cluster.address, set_as_default=False) as client:
        own_cluster.wait_until_held(2)
        wait_for(
            lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) == 24
        )
        driver.suspend()  # so that it fetches no result before the worker freezes
        own_cluster.release()
        # More than the five fetches that Dask's client makes at a time.
        wait_for(lambda: len(*client.has_what("frozen").values()) > 5)
        frozen.suspend()
        driver.resume()
        assert driver.wait(120) == 0, driver.log()
        assert len(client.nthreads()) == 2, "it waited for Dask to give the worker up"
        frozen.resume()
        wait_for(lambda: not leftovers(client), 20)
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_a_worker_that_was_frozen_at_the_start_takes_its_share(
    own_cluster, processes, command, output, expected
):
    frozen = own_cluster.start(workers=2).workers[0]
    own_cluster.hold(after=5)
    frozen.suspend()
    driver = processes.bknn(*command, "--scheduler", own_cluster.address, "--retries", 0)
    own_cluster.wait_until_held(1)
    frozen.resume()
    own_cluster.wait_until_held(2)
    own_cluster.release()
    assert driver.wait(120) == 0, driver.log()
    assert_same_rows(output, expected)


def test_a_late_worker_that_lacks_the_package_is_named(own_cluster, processes, command, output):
    driver = processes.bknn(*command, "--scheduler", own_cluster.start(workers=0).address)
    wait_until_logged(driver, "Waiting for workers")
    processes.start(
        *(BIN / "dask", "worker", own_cluster.address, "--no-nanny", *own_cluster.LOOPBACK),
        *("--name", "bare", "--preload", "import sys; sys.modules['bknn_dask'] = None"),
    )
    assert driver.wait(120) == 2 and not output.exists()
    assert "Worker bare (tcp://" in driver.log() and "lacks bknn-dask" in driver.log()


@pytest.mark.drill
def test_a_worker_is_killed_mid_task(own_cluster, held_run, output, expected):
    driver = held_run(2)
    kill(own_cluster.workers[0])
    own_cluster.release()
    assert driver.wait(120) == 0, driver.log()
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_all_workers_are_killed_at_once(own_cluster, held_run, output, expected):
    driver = held_run(2)
    for _ in range(5):  # more often than Dask itself forgives a task
        kill(*own_cluster.workers)
        own_cluster.hold()
        for _ in range(2):
            own_cluster.add_worker(wait=False)
        own_cluster.wait_until_held(2)
    own_cluster.release()
    assert driver.wait(120) == 0, driver.log()
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_a_worker_joins_late_and_takes_its_share(own_cluster, held_run, output, expected):
    driver = held_run(1)
    late = own_cluster.add_worker()
    own_cluster.wait_until_held(2)
    own_cluster.release()
    assert driver.wait(120) == 0, driver.log()
    assert late.pid in own_cluster.events("scored")
    assert_same_rows(output, expected)


@pytest.mark.drill
def test_a_late_worker_of_another_version_scores_nothing(own_cluster, held_run, output):
    driver = held_run(1)
    late = own_cluster.add_worker("--name", "old", env={"PROBE_VERSION": "0.0.1"})
    assert driver.wait(120) == 2
    assert "Worker old (tcp://" in driver.log() and "runs bknn-dask 0.0.1" in driver.log()
    assert late.pid not in own_cluster.events("loaded") and not (output / "_SUCCESS").exists()


@pytest.mark.parametrize(
    "how", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.drill)]
)
def test_the_scheduler_is_lost(own_cluster, held_run, command, output, expected, how):
    driver = held_run(1, "--connect-timeout", 20)
    own_cluster.scheduler.send_signal(how)
    assert driver.wait(120) == 1
    assert "scheduler" in driver.log().splitlines()[-1] and "Traceback" not in driver.log()
    finished = parts(output)
    assert len(finished) == 5 and not (output / "_SUCCESS").exists()
    assert bknn(*command).exit_code == 0
    assert finished.items() < parts(output).items()
    assert_same_rows(output, expected)


def test_the_job_starts_before_its_scheduler_and_workers_never_arrive(
    own_cluster, processes, command, output
):
    driver = processes.bknn(*command, "--scheduler", own_cluster.address, "--stall-timeout", 1)
    wait_until_logged(driver, "Connecting to")
    own_cluster.start(workers=0)
    assert driver.wait(120) == 1
    assert (
        "No task has finished in 1 s (--stall-timeout): the cluster has no workers" in driver.log()
    )
    assert not output.exists()


def test_the_scheduler_never_arrives(command, output):
    address = f"tcp://127.0.0.1:{free_port()}"
    result = bknn(*command, "--scheduler", address, "--connect-timeout", 1)
    assert result.exit_code == 1
    assert f"Could not connect to the scheduler {address} in 1 s" in result.stderr
    assert not output.exists()


def test_a_signal_stops_a_local_cluster(processes, model, model_file, tmp_path, output):
    inputs = write_inputs(tmp_path / "many", files=10, rows=2000)
    command = ["score", inputs, "--model", model_file, "--output", output]
    driver = processes.bknn(*command, "--partition-rows", 20)
    wait_for(lambda: parts(output))
    family = driver.children(recursive=True)
    driver.terminate()
    assert driver.wait(60) == 1
    assert driver.log().endswith("Stopped by SIGTERM. Run the same command to carry on.\n")
    assert not any(each.is_running() for each in family)
    assert {path.name for path in output.iterdir()} == {*parts(output), "_manifest.parquet"}
    assert bknn(*command).exit_code == 0
    assert_same_rows(output, expected_rows(model, inputs))


@pytest.mark.drill
def test_a_frozen_driver_loses_its_lease(own_cluster, held_run, command, output, expected):
    driver = held_run(1, "--lease-timeout", 2)
    time.sleep(3)
    assert bknn(*command).exit_code == 1, "the lease was not renewed"
    driver.suspend()
    wait_for(lambda: bknn(*command).exit_code == 0)
    published = parts(output)
    driver.resume()
    own_cluster.release()
    assert driver.wait(120) == 1 and "lost its lease" in driver.log()
    assert parts(output) == published
    assert_same_rows(output, expected)


@pytest.mark.drill
@pytest.mark.parametrize("remote", [False, True], ids=["local cluster", "running cluster"])
def test_the_driver_is_killed_at_twenty_moments(
    own_cluster, processes, model, model_file, tmp_path, remote
):
    inputs = write_inputs(tmp_path / "many", files=4, rows=5000)
    expected, chance = expected_rows(model, inputs), random.Random(int(remote))
    cluster = ["--scheduler", own_cluster.start(workers=2).address] if remote else []

    def words(output):
        options = ["--partition-rows", chance.choice([200, 330]), *cluster]
        return ["score", inputs, "--model", model_file, "--output", output, *options]

    def start(output):
        """A driver, from the moment that it first touches the output."""
        driver = processes.bknn(*words(output))
        wait_for(lambda: any(output.glob(f"_leases/*_{driver.pid}_*")) or driver.poll() is not None)
        return driver

    assert bknn(*words(tmp_path / "warm-up")).exit_code == 0
    driver, began = start(tmp_path / "undisturbed"), time.monotonic()
    assert driver.wait(120) == 0
    duration, outcomes = time.monotonic() - began, []
    for moment in range(20):
        output = tmp_path / f"out-{moment}"
        driver = start(output)
        # Half are spread over the whole run, and half over the time in which parts are written.
        if moment % 2:
            wanted = chance.randrange(1, 64)
            wait_for(lambda: len(parts(output)) >= wanted or driver.poll() is not None)  # noqa: B023
        else:
            with suppress(psutil.TimeoutExpired):
                driver.wait(chance.uniform(0, duration))
        kill(driver)
        finished, marked = parts(output), (output / "_SUCCESS").exists()
        outcomes.append((len(finished), marked))
        if marked:
            assert_equal_tables(pq.read_table(output), expected)
        assert bknn(*words(output)).exit_code == 0
        assert finished.items() <= parts(output).items()
        assert_same_rows(output, expected)
    print("parts and _SUCCESS at each kill:", outcomes)
    assert sum(count > 0 and not marked for count, marked in outcomes) >= 8
