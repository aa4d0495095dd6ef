"""Preloaded by the tests' workers, to count what they do and to stop a task half way."""

import os
import time
from contextlib import suppress
from pathlib import Path

import bknn_dask
from bknn_dask.model.model import Model

FOLDER = Path(os.environ["PROBE_FOLDER"])


def note(name):
    with (FOLDER / name).open("a") as file:
        file.write(f"{os.getpid()}\n")


def must_wait():
    with suppress(FileNotFoundError, ValueError):
        scored = FOLDER / "scored"
        count = len(scored.read_text().split()) if scored.exists() else 0
        return count >= int((FOLDER / "limit").read_text())
    return False


def dask_setup(worker):
    from_bytes, score_table = Model.from_bytes, Model.score_table

    def counted_from_bytes(*arguments):
        note("loaded")
        return from_bytes(*arguments)

    def held_score_table(*arguments, **options):
        if must_wait():
            note("held")
            while must_wait():
                time.sleep(0.01)
        note("scored")
        return score_table(*arguments, **options)

    Model.from_bytes, Model.score_table = staticmethod(counted_from_bytes), held_score_table
    bknn_dask.__version__ = os.environ.get("PROBE_VERSION", bknn_dask.__version__)
