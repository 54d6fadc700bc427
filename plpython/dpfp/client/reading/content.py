"""A file's bytes: hashed, unpacked and held to the size limit."""

import gzip
import hashlib
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from io import BufferedRandom
from typing import BinaryIO

from dpfp.client import wording
from dpfp.client.errors import Failure

MAX_SIZE = 1 << 30
CHUNK = 1 << 20

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or a workbook with a password",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"PGDMP": "a pg_dump archive",
    b"SQLite format 3\0": "an SQLite database",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"BZh91AY": "compressed with bzip2",
    _GZIP: "compressed with gzip more than once",
}

CONVERT = "dpfp reads CSV, TSV and xlsx, plain or gzipped. Unpack the file, or save it as one of those."


@dataclass(frozen=True)
class Content:
    """`data` is unpacked. `size` and `sha256` are those of the file as it was given."""

    data: BufferedRandom
    size: int
    sha256: str
    gzipped: bool

    @property
    def is_zip(self) -> bool:
        return head(self.data, len(_ZIP)) == _ZIP


@contextmanager
def open_content(path: str, limit: int) -> Iterator[Content]:
    """Work on a private copy, so that the hash is of the very bytes examined and a pipe can be read twice."""
    with ExitStack() as stack:
        try:
            original = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise Failure(f'cannot read "{path}": {error.strerror}') from None
        data = stack.enter_context(tempfile.TemporaryFile())
        size = _copy(original, data, limit, "the file")
        sha256 = hashlib.file_digest(data, "sha256").hexdigest()
        if gzipped := head(data, len(_GZIP)) == _GZIP:
            packed, data = gzip.GzipFile(fileobj=data, mode="rb"), stack.enter_context(tempfile.TemporaryFile())
            try:
                _copy(packed, data, limit, "the unpacked file")
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise Failure(f"the gzip file is damaged: {error}", hint="Get a complete copy of it.") from None
        start = head(data, 512)
        for magic, kind in _UNREADABLE.items():
            if start.startswith(magic):
                raise Failure(f"the file is {kind}", hint=CONVERT)
        if start[257:263] in (b"ustar\0", b"ustar "):
            raise Failure("the file is a tar archive", hint=CONVERT)
        yield Content(data, size, sha256, gzipped)


def head(data: BufferedRandom, count: int) -> bytes:
    data.seek(0)
    start = data.read(count)
    data.seek(0)
    return start


def too_large(what: str, limit: int) -> Failure:
    hint = "Raise the limit with --max-size. Part of a leak is usually enough to trace it."
    return Failure(f"{what} is larger than the limit of {wording.size(limit)}", hint=hint)


def _copy(original: BinaryIO | gzip.GzipFile, copy: BufferedRandom, limit: int, what: str) -> int:
    size = 0
    while chunk := original.read(CHUNK):
        if (size := size + len(chunk)) > limit:
            raise too_large(what, limit)
        copy.write(chunk)
    copy.seek(0)
    return size
