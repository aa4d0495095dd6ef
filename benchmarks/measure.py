"""Timing whole processes."""

import argparse
import compileall
import contextlib
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import psutil

from bknn_dask import source
from bknn_dask.cores import usable_cores

Command = Sequence[str | Path]
BKNN = (sys.executable, "-m", "bknn_dask")


class Run(NamedTuple):
    seconds: float
    peak_mb: float
    output: str
    cpu_seconds: float = 0.0


def run(command: Command, cpus: set[int] | None = None) -> Run:
    """Run `command` to its end, on `cpus` if given."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start, cpu_start = time.perf_counter(), _children_cpu()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors)
        if cpus:
            psutil.Process(process.pid).cpu_affinity(sorted(cpus))
        peak = 0.0
        while process.poll() is None:
            peak = max(peak, peak_mb(process.pid))
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{command} failed:\n{errors.read()}")
        return Run(seconds, peak, output.read(), _children_cpu() - cpu_start)


def _children_cpu() -> float:
    return os.times().children_user + os.times().children_system


def peak_mb(pid: int) -> float:
    """A live process's peak memory so far. The figure from `wait4` starts at its parent's."""
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1e3 if found else 0.0


def python_in(checkout: Path, *words: str | Path) -> Command:
    return ["env", f"PYTHONPATH={checkout}", sys.executable, "-P", *words]


def bknn_in(checkout: Path, *words: str | Path) -> Command:
    return python_in(checkout, "-m", "bknn_dask", *words)


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def score(inputs: Path, model: Path, output: Path, *options: str) -> Command:
    return [*BKNN, "score", inputs, "--model", model, "--output", fresh(output), "--json", *options]


def take_turns(jobs: Mapping[str, Callable[[], Run]], rounds: int) -> dict[str, list[Run]]:
    """Each job's runs. The jobs take turns, so that a slow spell hits them all."""
    runs: dict[str, list[Run]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            runs[name].append(job())
            print(f"  {name}: {runs[name][-1].seconds:.1f} s", file=sys.stderr, flush=True)
    return runs


def alternate(jobs: Mapping[str, Callable[[], Run]], rounds: int) -> dict[str, Run]:
    """Each job's median run."""
    return {name: statistics.median_low(each) for name, each in take_turns(jobs, rounds).items()}


def with_spread(values: Sequence[float], digits: int) -> str:
    figures = statistics.median(values), min(values), max(values)
    return "{} ({} to {})".format(*(f"{each:.{digits}f}" for each in figures))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    for row in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def print_machine() -> None:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    print(f"{name}, {usable_cores()} cores, Python {platform.python_version()}\n", flush=True)


def run_parts(
    parser: argparse.ArgumentParser, parts: Mapping[str, Callable[[argparse.Namespace], None]]
) -> None:
    """Print the machine, and run the `parts` that the command line names, or all of them."""
    parser.add_argument("parts", nargs="*", help=f"Some of {', '.join(parts)}. Default: all.")
    arguments = parser.parse_args()
    print_machine()
    for name in arguments.parts or parts:
        parts[name](arguments)


def timing_arguments(
    description: str | None, parts: Iterable[str], **folders: str
) -> argparse.Namespace:
    """Parse the command line, and print the machine. `folders` are more options and their help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the queries, for a quick look"
    )
    for name, words in folders.items():
        parser.add_argument(f"--{name}", type=Path, help=words)
    arguments = parser.parse_args()
    print_machine()
    # As pip does for the peers. Where Python may write no bytecode, every run would compile it.
    compileall.compile_dir(source.PACKAGE, quiet=1)
    return arguments
