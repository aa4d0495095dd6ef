"""Opening a file as what its first bytes say it is, whatever its name says."""

import io
import lzma
import re
import traceback
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, BinaryIO

import pyarrow as pa

from bknn_dask.errors import InputError, RunError
from bknn_dask.storage import open_file, redact
from bknn_dask.tables.layout import InputFile

_SMALL = 2**20
_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}
_OTHER_FORMATS = {
    "an Excel workbook (.xls, or one with a password)": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an ORC file": rb"ORC[\0-\x08\n\x11]",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a SQLite database": rb"SQLite format 3\0",
    "a NumPy array": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x02-\x05][\x95c}\]]",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0",
    "a PDF document": rb"%PDF-",
    "an encrypted Parquet file": rb"PARE\x15|PARE.{0,3}\0",
    "a compressed Parquet file": rb"PAR1[\0-\x1f]",
    "a tar archive": rb".{257}ustar",
    "a Git LFS pointer": rb"version https://git-lfs",
    "an HTML or XML page": rb"\s*<(\?xml|(?i:!doctype|html|table))",
    "JSON": rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
}
_PACKING, _OTHER_FORMAT = (
    re.compile(b"|".join(b"(?P<g%d>%s)" % each for each in enumerate(table.values())), re.DOTALL)
    for table in (_PACKINGS, _OTHER_FORMATS)
)
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\r\n\x1b\x1f\x01"))
_ADVICE = "Save the table as CSV or Parquet."


@contextmanager
def opened(file: InputFile, *, scattered: bool = False) -> Iterator[BinaryIO]:
    """The file's bytes. Whatever is wrong with its content is raised with its name."""
    with open_file(file.url, scattered=scattered) as source:
        try:
            # One read of a small file is quicker than several, above all from object storage.
            yield io.BytesIO(source.read()) if size_of(source) <= _SMALL else source
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
        except Exception as error:
            if not _is_damage(error):
                raise
            reason = redact(str(error).strip().partition("\n")[0][:200])
            raise InputError(f"{file.name} is damaged or cut short: {reason!a}.") from None


def size_of(source: BinaryIO) -> int:
    """The bytes in a file, which is left at its start."""
    size = source.seek(0, io.SEEK_END)
    source.seek(0)
    return size


def _is_damage(error: Exception) -> bool:
    """Arrow raises `OSError` for bad bytes, as a disk or a network does for passing trouble."""
    if isinstance(error, OSError):
        frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
        return error.errno is None and frame.f_code.co_filename.endswith(".pxi")
    damage = pa.ArrowException, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
    return isinstance(error, (*damage, UnicodeDecodeError)) and not isinstance(error, MemoryError)


def is_parquet(source: BinaryIO, name: str) -> bool:
    """Whether the file is Parquet. One that only begins so, or is only named so, is refused."""
    head = source.read(512)
    named = name.lower().endswith((".parquet", ".parq", ".pq"))
    if re.match(rb"PAR1[\0-\x1f]", head) or (named and head and b"PAR1".startswith(head[:4])):
        source.seek(-min(4, len(head)), io.SEEK_END)
        if source.read(4) != b"PAR1" or len(head) < 12:
            raise InputError("This Parquet file is truncated: its end is missing. Copy it again.")
        return True
    source.seek(0)
    if named and head:
        check_is_text(unpacked(source).read(512))
        raise InputError("This is named like a Parquet file, but is not one. If text, rename it.")
    return False


def unpacked(source: BinaryIO) -> IO[bytes]:
    """The bytes within any compression, or else `source` itself."""
    source.seek(0)
    match = _PACKING.match(source.read(16))
    source.seek(0)
    if match is None:
        return source
    packing = list(_PACKINGS)[int(str(match.lastgroup)[1:])]
    if packing == "zip":
        return _only_member(zipfile.ZipFile(source))
    if packing == "xz":
        return lzma.LZMAFile(source)
    return pa.CompressedInputStream(pa.PythonFile(source, mode="r"), packing)


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
    if any(name.startswith("xl/") for name in names):
        raise InputError(f"This is an Excel workbook (.xlsx). {_ADVICE}")
    if "content.xml" in names:
        raise InputError(f"This is an OpenDocument spreadsheet (.ods). {_ADVICE}")
    if len(names) != 1:
        raise InputError(f"This zip archive holds {len(names)} files, not one table. Unpack it.")
    try:
        return archive.open(names[0])
    except RunError:
        raise
    except RuntimeError:
        raise InputError("This zip archive has a password or a rare method. Unpack it.") from None


def check_is_text(head: bytes) -> None:
    """Refuse, by name where it is known, a format that is not read here."""
    if match := _OTHER_FORMAT.match(head):
        raise InputError(
            f"This is {list(_OTHER_FORMATS)[int(str(match.lastgroup)[1:])]}. {_ADVICE}"
        )
    sample = head[:4096]
    controls = len(sample) - len(sample.translate(None, _CONTROL_BYTES))
    if controls > max(len(sample) / 20, 2):
        raise InputError(f"This is neither Parquet nor text. {_ADVICE}")
