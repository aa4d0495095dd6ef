"""Reading files the way a job and a fit do, without either."""

import pickle

import pyarrow as pa

from bknn_dask import tables
from bknn_dask.settings.tables import TableSettings


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def request(columns=(), keep=(), **settings):
    return tables.Request(dict(columns), tuple(keep), TableSettings.parse(settings))


def layouts(path, asked, rows=1000):
    """As they would come back from a worker."""
    found = [tables.inspect_file(file, asked, rows) for file in tables.find_files(path)]
    return pickle.loads(pickle.dumps(found))


def batches(path, asked, rows=1000):
    partitions = [p for layout in layouts(path, asked, rows) for p in layout.partitions]
    return [batch for p in partitions for batch in tables.read_partition(p, asked, rows)]


def read(path, columns, rows=1000, **settings):
    """The model's columns, as lists."""
    found = batches(path, request(columns, **settings), rows)
    return tables.stack([batch.table for batch in found]).to_pydict()


def kept(path, keep, rows=1000, **settings):
    asked = request(keep=keep, **settings)
    found = layouts(path, asked, rows)
    schema = tables.common_schema({str(i): layout.kept for i, layout in enumerate(found)})
    pieces = [tables.conform(batch.kept, schema) for batch in batches(path, asked, rows)]
    return pa.concat_tables([schema.empty_table(), *pieces])


def notes(path, columns, **settings):
    found = layouts(path, request(columns, **settings))
    return " ".join(note for layout in found for note in layout.notes)


def training(path, target="y", features=(), ignore=(), categorical=(), **settings):
    options = TableSettings.parse(settings)
    return tables.read_table(path, options, target, features, ignore, categorical)[0]
