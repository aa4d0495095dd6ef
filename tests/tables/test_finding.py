import os
import zipfile

import fsspec
import pytest

from bknn_dask import InputError
from bknn_dask.tables import find_files, stamp
from tests.tables.helpers import put, read


def names(*inputs, **options):
    return [file.name for file in find_files(inputs, **options)]


@pytest.fixture
def tree(tmp_path):
    data = ["a.csv", "b.parquet", "sub/c.TSV.gz", "sub/000000_0", "sub/deep/part-0.c000"]
    side = ["_SUCCESS", ".a.csv.crc", "_temporary/0/d.csv", "README.txt", "notes.md", "a.csv.bak"]
    for name in [*data, *side, "~$a.xlsx", "sub_$folder$"]:
        put(tmp_path / "in" / name, "x\n1\n")
    return tmp_path / "in"


def test_a_folder_gives_its_tables_and_no_side_files(tree):
    expected = ["a.csv", "b.parquet", "sub/000000_0", "sub/c.TSV.gz", "sub/deep/part-0.c000"]
    assert names(tree) == names(f"{tree}/") == names(f"file://{tree}") == expected
    assert names(tree / "*") == names(tree / "**") == expected


def test_a_named_file_is_taken_whatever_it_is_called(tree):
    assert names(tree / "a.csv.bak") == names(tree / "*.bak") == ["a.csv.bak"]
    assert names(tree / "_temporary") == ["0/d.csv"]


def test_names_are_relative_to_what_the_inputs_as_given_share(tree):
    put(tree / "sub2/e.csv", "x\n1\n")
    assert names(tree / "sub/deep", tree / "sub2/e.csv") == ["sub/deep/part-0.c000", "sub2/e.csv"]
    # A name must not change when a glob gains files.
    assert names(tree / "*/e.csv") == ["sub2/e.csv"]


def test_a_file_that_is_given_twice_is_read_once(tree):
    assert names(tree / "a.csv", tree / "*.csv", tree / "sub/../a.csv") == ["a.csv"]


def test_relative_paths_become_absolute(tree, monkeypatch):
    monkeypatch.chdir(tree)
    assert [file.url for file in find_files("a.csv")] == [str(tree / "a.csv")]


@pytest.mark.parametrize("folder", ["run [1]", "a*b", "é 底", "a::b", "50%"])
def test_odd_characters_in_a_path_are_literal(tmp_path, folder):
    path = put(tmp_path / folder / "x[0].csv", "x\n1\n")
    for given in path, path.parent, path.parent / "*.csv":
        assert read(given, {"x": "number"}) == {"x": [1]}


def test_a_name_that_is_not_utf8_is_escaped(tmp_path):
    put(tmp_path / os.fsdecode(b"caf\xe9.csv"), "x\n1\n")
    assert names(tmp_path) == ["caf\\xe9.csv"]
    assert read(tmp_path, {"x": "number"}) == {"x": [1]}


def test_links_are_followed_but_not_in_circles(tree, tmp_path):
    put(tmp_path / "other/z.csv", "x\n1\n")
    (tmp_path / "other/back").symlink_to(tmp_path / "other")
    (tmp_path / "other/sub").symlink_to(tree / "sub/deep")
    assert names(tmp_path / "other") == ["sub/part-0.c000", "z.csv"]


def test_the_output_is_passed_over(tree):
    assert names(tree, exclude=[tree / "sub", tree / "a"]) == ["a.csv", "b.parquet"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("nope.csv", "nope.csv does not exist"),
        ("*.nope", "matches no file"),
        ("empty", "matches no file"),
        ("a.csv/x", "is a file"),
        ("pipe", "pipe or a device"),
        ("delta", "Delta table"),
    ],
)
def test_an_input_with_nothing_to_read_is_refused(tree, given, message):
    (tree / "empty").mkdir()
    os.mkfifo(tree / "pipe")
    put(tree / "delta/_delta_log/0.json", "{}")
    with pytest.raises(InputError, match=message):
        find_files([tree / "a.csv", tree / given])


def test_the_stamp_changes_with_the_file(tree):
    (file,) = find_files(tree / "a.csv")
    assert stamp(file) == file.stamp
    put(tree / "a.csv", "x\n2\n")
    os.utime(tree / "a.csv", ns=(1, 1))
    assert stamp(file) != file.stamp


def test_finding_opens_no_file(tmp_path, monkeypatch):
    for number in range(50):
        put(tmp_path / f"{number}.parquet", "not even Parquet")
    monkeypatch.setattr("builtins.open", None)
    assert len(find_files(tmp_path)) == 50


def test_urls_of_other_file_systems(tmp_path):
    root = f"memory://{tmp_path.name}"
    fs = fsspec.filesystem("memory")
    fs.pipe({f"{root}/k=1/a.csv": b"x\n1\n", f"{root}/_SUCCESS": b"", f"{root}/k=2/b": b"x\n2\n"})
    try:
        for given in root, f"{root}/*/*", f"{root}/k=*":
            assert names(given) == ["k=1/a.csv", "k=2/b"]
            assert read(given, {"x": "number", "k": "number"}) == {"x": [1, 2], "k": [1, 2]}
        local = put(tmp_path / "a.csv", "x\n3\n")
        assert sorted(read([root, local], {"x": "number"})["x"]) == [1, 2, 3]
    finally:
        fs.rm(root, recursive=True)


def test_a_chained_url_reads_within_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")
    for inner in "*.csv", "":
        assert read(f"zip://{inner}::file://{tmp_path}/all.zip", {"x": "number"}) == {"x": [1, 2]}


def test_a_literal_name_wins_over_a_pattern_at_any_level(tmp_path):
    for name in "d/p[0].csv", "d/p0.csv", "e/p0.csv":
        put(tmp_path / name, "x\n1\n")
    assert names(tmp_path / "*/p[0].csv") == ["d/p[0].csv", "e/p0.csv"]


def test_a_glob_does_not_follow_links_in_circles(tmp_path):
    put(tmp_path / "d/a.csv", "x\n1\n")
    (tmp_path / "d/back").symlink_to(tmp_path)
    assert names(tmp_path / "**/*.csv") == ["d/a.csv"]


def test_names_that_are_escaped_alike_stay_two_files(tmp_path):
    put(tmp_path / os.fsdecode(b"caf\xe9.csv"), "x\n1\n")
    put(tmp_path / "caf\\xe9.csv", "x\n2\n")
    assert len(set(names(tmp_path))) == 2


def test_many_files_that_are_passed_over_are_counted(tree):
    for number in range(150):
        put(tree / f"{number}.png", "")
    notes = []
    find_files(tree, notes=notes)
    assert len(notes) == 1 and "'0.png'" in notes[0] and notes[0].endswith(" and 53 more.")
