"""The floor: read the input and write output of the job's size, with no search and no recursion.

python -m benchmarks.floor QUERIES SCORED OUTPUT

Each input file is answered with as many rows, copied from the first part in SCORED.
"""

import sys
from pathlib import Path

import pyarrow.parquet as pq

from bknn_dask.cores import thread_map, usable_cores
from bknn_dask.output.writing import parquet_writer


def main(queries: Path, scored: Path, output: Path) -> None:
    results = pq.ParquetFile(min(scored.glob("part-*.parquet"))).read()
    output.mkdir()

    def answer(file: Path) -> None:
        rows = pq.ParquetFile(file).read(use_threads=False).num_rows
        with parquet_writer(output / file.name, results.schema) as writer:
            for start in range(0, rows, len(results)):
                writer.write_table(results.slice(0, rows - start))

    thread_map(answer, sorted(queries.iterdir()), usable_cores())


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
