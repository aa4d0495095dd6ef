"""Tables, commands and real servers for the tests of the job and the command line."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from random import SystemRandom

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from click.testing import CliRunner

from bknn_dask import fit, source
from bknn_dask.cli import bknn as commands

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent
SETTINGS = {"hazard": 0.2, "outlier_prior": 0.05, "max_neighbors": 12, "scaling": "standard"}


def points(rows, seed=0, first_id=0):
    """Two features, a class that depends on them, and an id."""
    random = np.random.default_rng(seed)
    a, b, noise = random.normal(size=(3, rows))
    kind = np.where(a + b + noise > 0, "up", "down")
    return pa.table({"id": np.arange(rows) + first_id, "a": a, "b": b, "kind": kind})


def small_model(seed=100, **settings):
    given = {**SETTINGS, "prior": {"concentration": 1}, **settings}
    return fit(points(300, seed), "kind", features=["a", "b"], **given)


def write(path, table, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def write_inputs(folder, files=3, rows=400):
    for number in range(files):
        write(folder / f"day-{number}.parquet", points(rows, number, number * rows))
    return folder


def expected_rows(model, folder, **options):
    """What the job must write for the Parquet files in `folder`, worked out without the job."""
    pieces = []
    for path in sorted(folder.rglob("*.parquet")):
        table = model.predict(pq.read_table(path), cores=1, **options)
        at, name = table.column_names.index("prediction"), path.relative_to(folder).as_posix()
        table = table.add_column(at, "source_row", pa.array(np.arange(len(table))))
        pieces.append(table.add_column(at, "source_file", pa.repeat(name, len(table))))
    return pa.concat_tables(pieces, promote_options="permissive")


def assert_same_rows(output, expected):
    """The folder is complete and tidy, and holds `expected`: no row lost, doubled or changed."""
    others = {path.name for path in output.iterdir()} - set(parts(output))
    assert others == {"_SUCCESS", "_manifest.parquet"}
    assert_equal_tables(pq.read_table(output), expected)


def assert_equal_tables(found, expected):
    order = [("source_file", "ascending"), ("source_row", "ascending")]
    assert (found.column_names, len(found)) == (expected.column_names, len(expected))
    found, expected = found.sort_by(order), expected.sort_by(order)
    assert [name for name in found.column_names if not found[name].equals(expected[name])] == []


def parts(output):
    """What tells each part from a rewritten one, by its name."""
    return snapshot(output, "part-*.parquet")


def snapshot(folder, pattern="**/*"):
    stats = {path: path.stat() for path in folder.glob(pattern) if path.is_file()}
    return {str(p.relative_to(folder)): (s.st_ino, s.st_mtime_ns) for p, s in stats.items()}


def bknn(*arguments):
    """Run a command in this process."""
    return CliRunner().invoke(commands, [str(each) for each in arguments], prog_name="bknn")


def bknn_json(*arguments):
    result = bknn(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def bknn_process(*arguments, **options):
    """Run the installed command to its end."""
    words = [BIN / "bknn", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


def copy_of_package(folder, kernels=False):
    """The source in `folder`, for a process to import in place of the installed package."""
    ignore = shutil.ignore_patterns("*.pyc" if kernels else "__pycache__")
    return shutil.copytree(source.PACKAGE, folder / "bknn_dask", ignore=ignore)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return result


def wait_until_logged(process, text):
    """Wait for `text` in a process's log. If it never comes, fail with the log."""
    with suppress(AssertionError):
        wait_for(lambda: text in process.log() or process.poll() is not None)
    assert text in process.log(), f"no {text!r}; exit code {process.poll()}:\n{process.log()}"


def _own_ports():
    """Ports that no other pytest worker takes, below those that the system hands out by itself.

    A port that the system chose could go to another socket before our server has bound it.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = range(20_000 + worker, 30_000, workers)
    return iter(SystemRandom().sample(ports, len(ports)))  # two test runs may share the machine


_PORTS = _own_ports()


def free_port():
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


class Processes:
    """Starts processes with their output in files, and ends just those on leaving."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def start(self, *words, env=(), cwd=None):
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as file:
            process = psutil.Popen(
                [str(word) for word in words],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env={**os.environ, **dict(env)},
                cwd=cwd or self.folder,
                start_new_session=True,
            )
        process.log = log.read_text
        self.started.append(process)
        return process

    def bknn(self, *arguments, **options):
        return self.start(BIN / "bknn", *arguments, **options)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        kill(*self.started)


def kill(*processes):
    alive = [process for process in processes if process.poll() is None]
    for process in alive:
        with suppress(psutil.NoSuchProcess):
            for each in (*process.children(recursive=True), process):
                each.kill()
    for process in alive:
        process.wait()


class DaskCluster:
    """`dask scheduler` and `dask worker` processes on loopback.

    Workers load tests/job/worker_probe.py, through which `hold` stops tasks half way.
    """

    LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")

    def __init__(self, processes):
        self.processes = processes
        self.port = free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.probe = processes.folder / f"probe-{self.port}"
        self.probe.mkdir()
        self.workers = []

    def start(self, workers):
        self.scheduler = self.processes.start(
            BIN / "dask", "scheduler", "--port", self.port, *self.LOOPBACK
        )
        started = [self.add_worker(wait=False) for _ in range(workers)]
        wait_until_logged(self.scheduler, "Scheduler at")
        for worker in started:
            wait_until_logged(worker, "Registered to")
        return self

    def add_worker(self, *options, wait=True, env=()):
        worker = self.processes.start(
            *(BIN / "dask", "worker", self.address, "--no-nanny", "--nthreads", 1, *self.LOOPBACK),
            *("--preload", ROOT / "tests/job/worker_probe.py", *options),
            env={"PROBE_FOLDER": str(self.probe), **dict(env)},
        )
        self.workers.append(worker)
        if wait:
            wait_until_logged(worker, "Registered to")
        return worker

    def add_workers(self, count):
        """One process with `count` workers. It is not waited for."""
        options = {"nthreads": 1, "memory_limit": 0, "host": "127.0.0.1", "dashboard": False}
        options["dashboard_address"] = "127.0.0.1:0"
        names = [f"{len(self.workers)}-{number}" for number in range(count)]
        spec = {
            name: {"cls": "distributed.Worker", "opts": {**options, "name": name}} for name in names
        }
        spec[names[0]]["opts"]["preload"] = str(ROOT / "tests/job/worker_probe.py")
        process = self.processes.start(
            *(BIN / "dask", "spec", self.address, "--spec", json.dumps(spec)),
            env={"PROBE_FOLDER": str(self.probe)},
        )
        self.workers.append(process)
        return process

    @contextmanager
    def told(self, name, text=""):
        """Tell the probe to misbehave in the way that it knows by `name`."""
        (self.probe / name).write_text(text)
        try:
            yield
        finally:
            (self.probe / name).unlink()

    def events(self, name):
        """The pid of a worker for each time that it noted `name`."""
        path = self.probe / name
        return [int(pid) for pid in path.read_text().split()] if path.exists() else []

    def hold(self, after=0):
        """Let `after` more batches be scored, and stop each later one until `release`."""
        (self.probe / "held").unlink(missing_ok=True)
        (self.probe / "limit").write_text(str(len(self.events("scored")) + after))

    def wait_until_held(self, workers):
        wait_for(lambda: len(set(self.events("held"))) >= workers)

    def release(self):
        (self.probe / "limit").unlink(missing_ok=True)


def leftovers(client):
    """The models, plugins and tasks of any job that the cluster still holds."""

    def on_worker(dask_worker):
        import gc

        from bknn_dask.job.cluster.model_store import models

        gc.collect()
        return [*models, *dask_worker.plugins, *dask_worker.metrics]

    def on_scheduler(dask_scheduler):
        plugins = [*dask_scheduler.worker_plugins, *dask_scheduler.plugins]
        return [*plugins, *dask_scheduler.tasks, *dask_scheduler.task_metadata]

    held = [client.run_on_scheduler(on_scheduler), *client.run(on_worker).values()]
    return [name for names in held for name in names if "bknn" in str(name) or len(name) == 64]
