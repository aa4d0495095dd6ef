"""Threads take turns at many tiny local files, and at nothing else."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bknn_dask.job import pieces
from bknn_dask.tables import InputFile


def files(count=100, size=500, folder="/data"):
    return [InputFile(f"{folder}/{i}.csv", f"{i}.csv", size, "") for i in range(count)]


@pytest.mark.parametrize(
    ("group", "waits"),
    [
        (files(), True),
        (files(count=3), False),
        (files(size=10**7), False),
        (files(folder="s3://bucket"), False),
    ],
)
def test_who_waits_for_a_turn(group, waits):
    with pieces.in_turn(group):
        assert pieces._turn.locked() == waits
    assert not pieces._turn.locked()


def test_a_stuck_reader_holds_no_other_back(monkeypatch):
    monkeypatch.setattr(pieces, "_WAIT_SECONDS", 0.01)
    both_inside = threading.Barrier(2, timeout=60)

    def read(_):
        with pieces.in_turn(files()):
            return both_inside.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(read, range(2))) == [0, 1]
    assert not pieces._turn.locked()


def test_a_failure_gives_up_the_turn():
    with pytest.raises(OSError, match="bad sector"), pieces.in_turn(files()):
        raise OSError("bad sector")
    assert not pieces._turn.locked()
