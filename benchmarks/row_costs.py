"""What scoring costs beside an earlier checkout of bknn and, on the suite, beside LightGBM."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import gmean

from benchmarks import peers, sets, timed_predict
from benchmarks.measure import (
    Command,
    bknn_in,
    fresh,
    print_machine,
    print_table,
    python_in,
    run,
    take_turns,
    with_spread,
)
from benchmarks.workloads import Workload, given_options

Timed = Callable[[], float]

_HERE = Path(__file__).parents[1]
_MOST_TREE_VISITS = 5 * 10**7  # or LightGBM would take minutes for a table of many classes


def _microseconds(folder: Path, name: str, version: str, checkout: Path, *interval: str) -> float:
    """Time a row of `predict` on one core, with a version's default fit of a suite table."""
    train, test = (sets.data_path(f"suite/{name}/{each}.parquet") for each in ("train", "test"))
    if not (model := folder / f"{name}-{version}.bknn").exists():
        task = sets.data_file("suite/reference.csv").set_index("name")["task"][name]
        options = "--target", "target", "--task", task, "--missing", "learn"
        run(bknn_in(checkout, "fit", train, "--model", model, *options))
    return float(run(python_in(checkout, timed_predict.__file__, model, test, *interval)).output)


def _print_costs(jobs: Iterator[tuple[str, list[Timed]]], names: list[str], rounds: int) -> None:
    costs: list[list[float]] = []

    def rows() -> Iterator[list[str]]:
        for name, own in jobs:
            costs.append(np.median([[job() for job in own] for _ in range(rounds)], axis=0))
            yield [name, *shown(costs[-1])]
        yield ["Geometric mean", *shown(gmean(costs))]

    def shown(each: list[float]) -> list[str]:
        return [*(f"{cost:.1f}" for cost in each), *(f"{each[0] / cost:.2f}" for cost in each[1:])]

    print_table(["Table", *(f"{n} (µs)" for n in names), *(f"Over {n}" for n in names[1:])], rows())


def _ours(checkouts: dict[str, Path], folder: Path, name: str, *interval: str) -> list[Timed]:
    return [partial(_microseconds, folder, name, *each, *interval) for each in checkouts.items()]


def suite(checkouts: dict[str, Path], folder: Path, rounds: int) -> None:
    """Each version's default fit of the suite."""
    names = sets.data_file("suite/reference.csv")["name"]
    _print_costs(((name, _ours(checkouts, folder, name)) for name in names), [*checkouts], rounds)


def intervals(checkouts: dict[str, Path], folder: Path, rounds: int) -> None:
    """The suite's numbers, with 90% intervals."""
    names = sets.data_file("suite/reference.csv").query("task == 'regression'")["name"]
    jobs = ((name, _ours(checkouts, folder, name, "0.9")) for name in names)
    _print_costs(jobs, [*checkouts], rounds)


def lightgbm(checkouts: dict[str, Path], folder: Path, rounds: int) -> None:
    """The suite beside LightGBM's five models, which take long to train."""
    reference = sets.data_file("suite/reference.csv").set_index("name")

    def jobs() -> Iterator[tuple[str, list[Timed]]]:
        for name, task in reference["task"].items():
            train, test = sets.one_split(f"suite/{name}")
            classes, labels = np.unique(train.pop("target"), return_inverse=True)
            x, new = peers.with_categories(train, test[train.columns])
            if task == "regression":
                classes, labels = [], classes[labels]
            models = peers.five_lightgbms(x, labels, len(classes))
            new = new[: _MOST_TREE_VISITS // sum(each.num_trees() for each in models)]
            theirs = partial(peers.raw_scores, models, new, threads=1)
            timed = partial(timed_predict.microseconds, theirs, len(new))
            yield name, [*_ours(checkouts, folder, name), timed]

    _print_costs(jobs(), [*checkouts, "LightGBM"], rounds)


def given(checkouts: dict[str, Path], folder: Path, rounds: int) -> None:
    """Whole processes on the race's workload, with every setting given and m = 135."""
    queries = Workload().write_queries(folder / "queries")

    def row(likelihood: str, classes: int) -> list[str]:
        train = replace(Workload(), classes=classes).write_training_set(folder)

        def job(version: str, inputs: Path = queries) -> Command:
            options = "--model", folder / f"{version}.bknn", "--output", fresh(folder / "scores")
            return bknn_in(checkouts[version], "score", inputs, *options)

        for version, checkout in checkouts.items():
            options = "--target", "y", "--model", folder / f"{version}.bknn"
            run(bknn_in(checkout, "fit", train, *options, *given_options(likelihood)))
            run(job(version, min(queries.iterdir())))  # compiles the kernels
        runs = take_turns({name: lambda name=name: run(job(name)) for name in checkouts}, rounds)
        seconds = np.array([[each.seconds for each in runs[name]] for name in checkouts])
        gains = (with_spread(each / seconds[0], 2) for each in seconds[1:])
        return [likelihood, *(f"{statistics.median(each):.1f}" for each in seconds), *gains]

    header = ["Likelihood", *(f"{name} (s)" for name in checkouts), "Times as fast"]
    print_table(header[: 2 * len(checkouts)], [row("normal", 0), row("categorical", 2)])


def main() -> None:
    parts = {part.__name__: part for part in (suite, intervals, lightgbm, given)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    parser.add_argument("--against", type=Path, help="a checkout of an earlier version")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the fits for the next run")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print_machine()
    checkouts = {"bknn": _HERE} | ({"earlier": arguments.against} if arguments.against else {})
    with TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts:
            parts[part](checkouts, folder, arguments.rounds)


if __name__ == "__main__":
    main()
