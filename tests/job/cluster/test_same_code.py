"""A process is refused if it has other source than the driver, or another version of Python."""

import os
import platform
import shutil

import pytest
from distributed import Client

from bknn_dask import __version__, source
from bknn_dask.job.cluster import version_check
from tests.support import BIN, assert_same_rows, bknn, copy_of_package, wait_until_logged


@pytest.fixture
def edited(tmp_path):
    """The environment of a process that runs an edited copy of the package."""
    package = copy_of_package(tmp_path / "edited")
    with (package / "limits.py").open("a") as file:
        file.write("MAX_CLASSES = 2\n")
    return {"PYTHONPATH": str(package.parent)}


def assert_refused(message, who):
    assert who in message and f"runs bknn-dask {__version__} (source " in message
    assert f"but the driver runs {source.build()}" in message


def test_a_scheduler(own_cluster, processes, edited, command, output):
    words = BIN / "dask", "scheduler", "--port", own_cluster.port, *own_cluster.LOOPBACK
    scheduler = processes.start(*words, env=edited)
    wait_until_logged(scheduler, "Scheduler at")
    result = bknn(*command, "--scheduler", own_cluster.address)
    assert result.exit_code == 2 and not output.exists()
    assert_refused(result.stderr, "The scheduler")


def test_a_late_worker_and_then_a_present_one(own_cluster, processes, edited, command, output):
    command = [*command, "--scheduler", own_cluster.start(workers=0).address]
    driver = processes.bknn(*command)
    wait_until_logged(driver, "Waiting for workers")
    own_cluster.add_worker("--name", "late", env=edited)
    assert driver.wait(120) == 2
    assert_refused(driver.log(), "Worker late (tcp://")

    result = bknn(*command)
    assert result.exit_code == 2 and "Waiting" not in result.stderr
    assert_refused(result.stderr, "Worker late (tcp://")
    assert not own_cluster.events("loaded") and not output.exists()


def test_the_same_source_elsewhere_is_accepted(own_cluster, tmp_path, command, output, expected):
    package = copy_of_package(tmp_path / "elsewhere", kernels=True)
    limits = package / "limits.py"
    limits.write_bytes(limits.read_bytes().replace(b"\n", b"\r\n"))  # as git may check it out
    (package / ".#limits.py").write_text("an editor's lock")
    own_cluster.start(workers=0).add_worker(env={"PYTHONPATH": str(package.parent)})
    assert bknn(*command, "--scheduler", own_cluster.address).exit_code == 0
    assert_same_rows(output, expected)


def test_a_package_uploaded_as_a_zip(own_cluster, tmp_path, command):
    archive = shutil.make_archive(tmp_path / "code", "zip", copy_of_package(tmp_path / "c").parent)
    with Client(own_cluster.start(workers=0).address, set_as_default=False) as client:
        client.upload_file(archive)
    result = bknn(*command, "--scheduler", own_cluster.address)
    assert result.exit_code == 2 and "cannot run from a zip file. Install it" in result.stderr


def test_python_is_compared_before_any_code_is_sent(own_cluster, command, output, monkeypatch):
    def report(version):
        platform.python_version = lambda: version

    monkeypatch.setattr(version_check, "make_checked_call", Crash)
    command = [*command, "--scheduler", own_cluster.start(workers=1).address]
    with Client(own_cluster.address, set_as_default=False) as client:
        client.run(report, "3.99.0")
        late = client.submit(version_check.make_task_maker()(b""), key="late").result()
        assert "Worker tcp://" in str(late) and "runs Python 3.99.0, but the driver" in str(late)
        for who in "Worker tcp://", "The scheduler":
            result = bknn(*command)
            assert result.exit_code == 2 and not output.exists()
            assert who in result.stderr and "runs Python 3.99.0" in result.stderr
            client.run_on_scheduler(report, "3.99.0")


class Crash:
    """This ends the process that unpickles it, as another Python's bytecode would."""

    def __reduce__(self):
        return os._exit, (1,)
