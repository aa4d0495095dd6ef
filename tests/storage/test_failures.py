"""What each error means. Those of libraries that are not installed are made as they make them."""

import errno
import ftplib
import ssl

import pytest

from bknn_dask import RunError, score, tables
from bknn_dask.storage import Meaning, meaning_of

WRONG_CALL, TRY_AGAIN, OUR_FAULT = Meaning


def foreign(name, **attributes):
    return type(name, (Exception,), attributes)()


@pytest.mark.parametrize(
    ("error", "meaning"),
    [
        (PermissionError(), WRONG_CALL),
        (OSError(errno.EROFS, "Read-only file system"), WRONG_CALL),
        (OSError(errno.ENOSPC, "No space left"), TRY_AGAIN),
        (OSError(errno.ESTALE, "Stale file handle"), TRY_AGAIN),
        (ssl.SSLCertVerificationError(), WRONG_CALL),
        (ssl.SSLEOFError(), TRY_AGAIN),
        (ftplib.error_perm("530 Login incorrect"), WRONG_CALL),
        (ftplib.error_temp("421 Too many connections"), TRY_AGAIN),
        (EOFError(), TRY_AGAIN),
        (NotImplementedError(), WRONG_CALL),
        # gcsfs
        (OSError("Forbidden: b/bucket/o\nno access"), WRONG_CALL),
        (ValueError("Bucket is requester pays. Set `requester_pays=True`"), WRONG_CALL),
        (foreign("HttpError", code=401), WRONG_CALL),
        (foreign("HttpError", code="503"), TRY_AGAIN),
        (foreign("ChecksumError"), TRY_AGAIN),
        # adlfs
        (foreign("ClientAuthenticationError", status_code=None), WRONG_CALL),
        (foreign("HttpResponseError", status_code=403), WRONG_CALL),
        (foreign("HttpResponseError", status_code=500), TRY_AGAIN),
        (foreign("ServiceRequestError"), TRY_AGAIN),
        # WebHDFS
        (RuntimeError("Name node is in safe mode"), TRY_AGAIN),
        (KeyError("a"), OUR_FAULT),
    ],
)
def test_meanings(error, meaning):
    assert meaning_of(error) is meaning


@pytest.mark.parametrize(
    ("code", "status", "meaning"),
    [
        ("AccessDenied", 403, WRONG_CALL),
        ("InvalidBucketName", 400, WRONG_CALL),
        ("PermanentRedirect", 301, WRONG_CALL),
        ("NotImplemented", 501, WRONG_CALL),
        ("RequestTimeout", 400, TRY_AGAIN),
        ("IncompleteBody", 400, TRY_AGAIN),
        ("OperationAborted", 409, TRY_AGAIN),
        ("SlowDown", 503, TRY_AGAIN),
    ],
)
def test_meanings_as_s3fs_raises_them(code, status, meaning):
    translate = pytest.importorskip("s3fs.errors").translate_boto_error
    answer = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    error = pytest.importorskip("botocore.exceptions").ClientError(answer, "GetObject")
    assert meaning_of(translate(error)) is meaning


@pytest.mark.parametrize("kind", [MemoryError, NameError, ImportError, RecursionError])
def test_a_fault_that_cannot_pass_is_reported_at_once(model, inputs, output, monkeypatch, kind):
    calls = []

    def failing(*arguments):
        calls.append(arguments)
        raise kind("the cause")

    monkeypatch.setattr(tables, "read_partition", failing)
    with pytest.raises(RunError, match=f"{kind.__name__}: the cause"):
        score(inputs, model, output, cores=1)
    assert len(calls) == 1
