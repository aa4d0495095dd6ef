"""Reading output folders, with a stored sample of each format version."""

import json
import shutil
from itertools import product
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import InputError, score
from bknn_dask.output import footer, writing
from bknn_dask.output.folder import MANIFEST, OutputFolder
from bknn_dask.output.footer import FOOTER_KEY
from bknn_dask.output.manifest import FORMAT_VERSION
from tests.support import bknn, small_model, write_inputs

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED / f"v{FORMAT_VERSION}", tmp_path / "copy")


def edit_manifest(folder, **changes):
    schema = pq.read_schema(folder / MANIFEST)
    fields = json.loads(pq.read_metadata(folder / MANIFEST).metadata[FOOTER_KEY]) | changes
    with pq.ParquetWriter(folder / MANIFEST, schema.remove_metadata()) as writer:
        writer.add_key_value_metadata({FOOTER_KEY: json.dumps(fields)})


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_stored_version_is_read(version):
    folder = OutputFolder(STORED / f"v{version}")
    manifest = folder.manifest()
    assert folder.complete and manifest.job.options == {"keep": ["id"]}
    assert (manifest.rows, manifest.input_rows, manifest.unscored) == (6, 6, 1)
    assert manifest.kept.columns.names == ["id"]
    assert {part.kept for part in manifest.parts.values()} == {manifest.kept.digest()}
    rows = [row for batch in folder.batches(sorted(manifest.parts)) for row in batch.to_pylist()]
    assert [row["id"] for row in rows] == list(range(6))
    assert [(r.source_row, r.text) for r in manifest.reasons] == [(4, rows[4]["error"])]
    assert bknn("info", folder.url).exit_code == 0


def test_parts_that_the_manifest_does_not_list_speak_for_themselves(copy):
    listed = OutputFolder(copy).manifest().parts
    edit_manifest(copy, parts={})
    assert OutputFolder(copy).manifest().parts == listed


def test_a_manifest_longer_than_the_first_read(copy):
    edit_manifest(copy, k_prior=[0.125] * 50_000)
    assert len(OutputFolder(copy).manifest().k_prior) == 50_000


def test_a_long_record_is_cut_between_characters(monkeypatch):
    monkeypatch.setattr(footer, "_MOST_VALUE_BYTES", 5)
    record = "aé€😀" * 20
    entries = footer.as_entries(record.encode())
    assert max(map(len, entries.values())) == 5
    assert "".join(value.decode() for value in entries.values()) == record
    assert footer.record_in(dict(sorted(entries.items()))).decode() == record


def test_a_manifest_too_long_to_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MOST_RECORD_BYTES", 100)
    with pytest.raises(InputError, match="cannot record 3 input files"):
        score(write_inputs(tmp_path / "in"), small_model(), tmp_path / "out")
    assert not (tmp_path / "out" / MANIFEST).exists()


def test_a_later_version_is_named(copy):
    edit_manifest(copy, format_version=FORMAT_VERSION + 1)
    with pytest.raises(InputError, match=f"format version {FORMAT_VERSION + 1}"):
        OutputFolder(copy).manifest()


def test_info_notices_a_part_that_has_gone(copy):
    min(copy.glob("part-*")).unlink()
    assert "parts were removed" in bknn("info", copy).stdout


@pytest.mark.parametrize("rows", [0, 3])
def test_every_flipped_bit_and_every_cut_is_noticed(rows):
    sink, table = pa.BufferOutputStream(), pa.table({"x": pa.array([1.5] * rows, pa.float64())})
    with footer.ParquetWriter(sink, table.schema) as writer:
        writer.write(table)
        writer.finish(b"{}")
    data = sink.getvalue().to_pybytes()
    assert footer.read_footer(data, is_whole=True).read().equals(table)
    body = len(data) - footer.footer_length(data)
    for at, bit in product(range(len(data)), range(8)):
        flipped = data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
        for damaged in flipped, data[:at]:
            with pytest.raises(footer.DamagedFileError):
                footer.read_footer(damaged, is_whole=at < body)


def test_a_long_table_of_nested_and_coded_columns_is_one_row_group_with_the_same_values():
    numbers = [None if row % 7 == 0 else row for row in range(5000)]
    pairs = [each and [each, None] for each in numbers]
    words = pa.array([each and f"word number {each % 900}" for each in numbers])
    table = pa.table(
        {
            "lists": pairs,
            "vectors": pa.array([[row, -row] for row in range(5000)], pa.list_(pa.float32(), 2)),
            "structs": [each and {"pair": pairs[each - 1]} for each in numbers],
            "maps": pa.array([[("key", each)] for each in numbers], pa.map_(pa.utf8(), pa.int64())),
            "levels": words.dictionary_encode(),
            "views": words.cast(pa.string_view()),
        }
    )
    sink = pa.BufferOutputStream()
    with footer.ParquetWriter(sink, table.schema) as writer:
        writer.write(table)
        writer.finish(b"{}")
    file = footer.read_footer(sink.getvalue().to_pybytes(), is_whole=True)
    assert file.num_row_groups == 1
    assert file.read().to_pylist() == table.to_pylist()


def test_a_manifest_without_a_checksum_is_not_trusted_over_the_parts(copy):
    listed, data = OutputFolder(copy).manifest().parts, (copy / MANIFEST).read_bytes()
    assert b'"start":0' in data
    (copy / MANIFEST).write_bytes(data.replace(b'"start":0', b'"start":1'))
    assert OutputFolder(copy).manifest().parts == listed


def test_parts_without_checksums_are_verified_by_decoding_them(copy):
    assert OutputFolder(copy).verify() == {}
    part = min(copy.glob("part-*"))
    part.write_bytes(b"PAR1" + bytes(50) + part.read_bytes()[54:])
    assert OutputFolder(copy).verify() == {part.name: "damaged"}
