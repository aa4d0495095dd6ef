"""What many workers, a frozen worker and many input files cost a job."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.measure import BKNN, Command, Run, peak_mb, print_machine, print_table, run, score
from benchmarks.servers import servers
from benchmarks.workloads import Workload, fit

_WINDOW_SECONDS = 15
_FILES_A_NIGHT = 1000


def memory(folder: Path) -> None:
    """The scheduler's peak, where each worker is a process and so fetches the model itself."""
    model = _model(folder, Workload(training_rows=875_000))
    inputs = Workload(queries=50_000).write_queries(folder / "queries")

    def row(workers: int) -> list[object]:
        with servers() as cluster:
            cluster.add_workers(workers)
            options = "--scheduler", cluster.address, "--partition-rows", "500"
            run(score(inputs, model, folder / "scores", *options))
            return [workers, f"{peak_mb(cluster.scheduler.pid):.0f}"]

    size = model.stat().st_size / 1e6
    print_table(["Workers", f"Scheduler's peak with a {size:.0f} MB model (MB)"], map(row, (1, 24)))


def frozen(folder: Path) -> None:
    """One worker's rate alone, then beside a frozen one, then alone again."""
    model, output = _model(folder, Workload()), folder / "scores"
    inputs = Workload(queries=20_000_000).write_queries(folder / "queries", 200)

    def rate(windows: int) -> float:
        before = _parts(output)
        time.sleep(windows * _WINDOW_SECONDS)
        return (_parts(output) - before) * 5000 / (windows * _WINDOW_SECONDS)

    with servers() as cluster:
        cluster.add_workers(1)
        options = "--scheduler", cluster.address, "--partition-rows", "5000"
        driver = cluster.start(score(inputs, model, output, *options))
        _wait(driver, lambda: _parts(output) > 5)
        before = rate(1)
        (other,) = cluster.add_workers(1)
        time.sleep(_WINDOW_SECONDS)
        driver.suspend()  # so that the worker freezes with a result that has not been fetched
        _wait(driver, lambda: any(cluster.client.has_what("1").values()))
        other.suspend()
        driver.resume()
        beside = rate(2)
        other.kill()
        alone = (before + rate(1)) / 2
    row = f"{alone:,.0f}", f"{beside:,.0f}", f"{beside / alone:.2f}"
    print_table(["Alone (rows/s)", "Beside a frozen worker", "Ratio"], [row])


def files(folder: Path) -> None:
    """A folder that grows by files of one row. A resume has lost a part, and gets 1,000 files."""
    small = Workload(training_rows=1000)
    model, inputs, output = _model(folder, small), folder / "incoming", folder / "scores"
    command = score(inputs, model, output)

    def deliver(night: int) -> None:
        place = inputs / f"night-{night:05}"
        place.mkdir(parents=True)
        names = (f"part-{n:05}-{os.urandom(16).hex()}.parquet" for n in range(_FILES_A_NIGHT))
        pq.write_table(small.draw(1, night), first := place / next(names))
        for name in names:
            (place / name).hardlink_to(first)

    def row(nights: int) -> list[str]:
        for night in range(len(list(inputs.glob("*"))), nights - 1):
            deliver(night)
        run(command)
        deliver(nights - 1)
        min(output.glob("part-*")).unlink()
        used = [_processor_seconds(each) for each in (command, command, [*BKNN, "info", output])]
        record = (output / "_manifest.parquet").stat().st_size / 1e6
        seconds = (f"{each.seconds:.1f}" for each in used)
        return [f"{nights * _FILES_A_NIGHT:,}", f"{record:.0f}", *seconds, f"{used[0].peak_mb:.0f}"]

    header = "Files", "Record (MB)", "Resume (s)", "Nothing to do (s)", "`info` (s)", "Peak (MB)"
    print_table(header, map(row, (75, 150, 300)))


def tasks(folder: Path) -> None:
    """Processor time for each of 4,000 tasks, on the cluster of the 100-worker drill."""
    small = Workload(training_rows=1000, queries=40_000)
    model, inputs = _model(folder, small), small.write_queries(folder / "queries")
    output = folder / "scores"
    with servers() as cluster:
        cluster.add_workers(10, each=10)
        options = "--scheduler", cluster.address, "--partition-rows", "10"
        driver = cluster.start(score(inputs, model, output, *options))

        def used_after(parts: int) -> list[float]:
            _wait(driver, lambda: _parts(output) >= parts)
            seconds = (sum(each.cpu_times()[:2]) for each in (driver, cluster.scheduler))
            return [_parts(output), *seconds]

        # The queue grows for the first half of a job, so only the whole of it gives a fair mean.
        first, last = used_after(1), used_after(3900)
        count, *seconds = (after - before for before, after in zip(first, last, strict=True))
        peaks = [peak_mb(each.pid) for each in (driver, cluster.scheduler)]
    rows = zip(("Driver", "Scheduler"), seconds, peaks, strict=True)
    print_table(
        ["With 100 workers", "Processor time for a task (ms)", "Peak (MB)"],
        ([name, f"{1000 * used / count:.1f}", f"{peak:.0f}"] for name, used, peak in rows),
    )


def _model(folder: Path, workload: Workload) -> Path:
    model = fit(workload.write_training_set(folder), "categorical")
    pq.write_table(workload.draw(10, 1), folder / "few.parquet")
    run(score(folder / "few.parquet", model, folder / "warm"))  # compiles the kernels
    return model


def _processor_seconds(command: Command) -> Run:
    """The run, timed by what it used and not by the clock, which other work would sway."""
    before = os.times()
    done, after = run(command), os.times()
    return done._replace(seconds=sum(after[2:4]) - sum(before[2:4]))


def _parts(output: Path) -> int:
    return sum(name.startswith("part-") for name in os.listdir(output)) if output.exists() else 0


def _wait(driver: psutil.Popen, condition: Callable[[], bool]) -> None:
    while not condition():
        if driver.poll() is not None:
            raise SystemExit(f"The job ended early, with exit status {driver.returncode}.")
        time.sleep(0.1)


PARTS = {part.__name__: part for part in (memory, frozen, files, tasks)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    parts = parser.parse_args().parts
    print_machine()
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](Path(folder))


if __name__ == "__main__":
    main()
