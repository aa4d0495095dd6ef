import errno
import os

import fsspec
import pytest

from bknn_dask import InputError, extras, storage


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://key:secret@bucket/a.csv", "s3://bucket/a.csv"),
        ("at ftp://me:p@ss/word@host/a failed", "at ftp://host/a failed"),
        ("sftp://me:pa/ss@host/a", "sftp://host/a"),
        ("'https://host:8443/a.csv?sig=secret&x=1' is gone", "'https://host:8443/a.csv' is gone"),
        ("s3://bucket/me@home/day-?.csv", "s3://bucket/me@home/day-?.csv"),
        ("https://host/a.csv?bare-secret", "https://host/a.csv"),
        ("abfs://box@me.dfs.core.windows.net/a", "abfs://box@me.dfs.core.windows.net/a"),
        ("https://secret@me.blob.core.windows.net/a", "https://me.blob.core.windows.net/a"),
        ("/data/me@home/a?b=c", "/data/me@home/a?b=c"),
    ],
)
def test_redacting(text, expected):
    assert storage.redact(text) == expected


def test_writing_makes_folders_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "a/b/model"
    storage.write_bytes(path, b"old")
    storage.write_bytes(f"file://{path}", b"new")
    assert storage.read_bytes(path, 3) == b"new"
    assert os.listdir(path.parent) == ["model"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left")

    storage.write_bytes(tmp_path / "model", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        storage.write_bytes(tmp_path / "model", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"model": b"old"}


def test_urls_are_written_and_read(tmp_path):
    url = f"memory://{tmp_path.name}/a/model"
    storage.write_bytes(url, b"data")
    assert storage.read_bytes(url, 4) == b"data"
    with pytest.raises(InputError, match="over the limit of 3 bytes"):
        storage.read_bytes(url, 3)
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nope", "nope does not exist"),
        (".", "is a folder"),
        ("big", "over the limit"),
        ("big/x", "is a file"),
    ],
)
def test_reading_names_what_is_wrong(tmp_path, name, message):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(InputError, match=message):
        storage.read_bytes(tmp_path / name, 2**35)


def test_an_unknown_protocol_is_named_without_its_password():
    with pytest.raises(InputError, match="nope://host/a") as caught:
        storage.resolve("nope://me:secret@host/a")
    assert "secret" not in str(caught.value)


def test_the_colons_of_an_ipv6_address_are_no_chain():
    pytest.importorskip("aiohttp")
    assert storage.resolve("http://[::1]:8000/a.csv")[1] == "http://[::1]:8000/a.csv"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '\.\[s3\]'"):
        storage.resolve("s3://bucket/a")
