"""A file or folder as plain files in the temporary folder: hashed, unpacked and held to the size limit."""

import bz2
import gzip
import hashlib
import lzma
import os
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path, PurePath
from typing import IO

from dpfp.client.errors import Failure, Fatal
from dpfp.client.reading.records import damage_explained
from dpfp.client.reading.workspace import CHUNK, Workspace
from dpfp.client.wording import printable

MOST_FILES = 10_000
DEEPEST = 4  # a gzipped file in a tar.gz takes three

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Path], BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.GzipFile),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ", lzma.LZMAFile),
}
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.git/|\._|\.DS_Store$|Thumbs\.db$|_SUCCESS$|\.[^/]*\.crc$)")
_UNPACK_FIRST = "Unpack it yourself, and give dpfp the folder."


@dataclass
class Content:
    """`size` and `sha256` are of what was given. `files` have their names in it, and a lone file's name is empty."""

    name: str
    size: int = 0
    sha256: str = ""
    packing: list[str] = field(default_factory=list)  # from the outside in, such as gzip and tar
    files: list[tuple[str, Path]] = field(default_factory=list)
    unreadable: list[tuple[str, Failure]] = field(default_factory=list)


def head(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def workbook_format(path: Path) -> str | None:
    """Whether a zip file is really a spreadsheet."""
    if not zipfile.is_zipfile(path):
        what = "workbook" if re.search(rb"\[Content_Types]|docProps/|mimetype", head(path, 64)) else "zip archive"
        raise Failure(f"the {what} is damaged: File is not a zip file, or is cut short", hint="Get a complete copy.")
    with damage_explained("the zip archive"), zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    if "[Content_Types].xml" in names:
        return "xlsx"
    return "ods" if {"content.xml", "mimetype"} <= names else None


class Unpacker:
    """Works on private copies, so that the hash is of the very bytes examined and a pipe can be read twice."""

    def __init__(self, path: str, workspace: Workspace) -> None:
        name = "standard input" if path == "-" else printable(PurePath(os.path.abspath(path)).name)
        self.content, self._workspace, self._entries = Content(name), workspace, 0
        if path != "-" and os.path.isdir(path):
            self._add_folder(Path(path))
        else:
            copy = self._copy(sys.stdin.buffer, 0, "the file") if path == "-" else self._fetch(Path(path), "the file")
            self.content.size, self.content.sha256 = copy.stat().st_size, _sha256(copy)
            self._add("", copy, 1)

    def _add_folder(self, folder: Path) -> None:
        """Its hash is that of sha256sum's lines for its files, in the order of their names. Links are not followed."""
        self.content.packing.append("folder")
        found = {}
        for path in folder.rglob("*"):
            if self._wanted(name := path.relative_to(folder).as_posix()) and path.is_file() and not path.is_symlink():
                found[os.fsencode(name)] = path
        digest = hashlib.sha256()
        for spelling, path in sorted(found.items()):
            copy = self._fetch(path, "the folder")
            self.content.size += copy.stat().st_size
            digest.update(b"%s  %s\n" % (_sha256(copy).encode(), spelling))
            self._add_member("", os.fsdecode(spelling), copy, 1)
        self.content.sha256 = digest.hexdigest()

    def _add(self, name: str, path: Path, depth: int) -> None:
        if (packing := _packing(path)) is None:
            self.content.files.append((name, path))
            return
        if depth > DEEPEST:
            raise Failure(f"the file is packed more than {DEEPEST} times over", hint=_UNPACK_FIRST)
        self.content.packing += [packing] * (not name)
        if packing in _COMPRESSIONS:
            with damage_explained(f"the {packing} file"), _COMPRESSIONS[packing][1](path) as packed:
                self._add(name, self._copy(packed, depth, "the unpacked file"), depth + 1)
        else:
            with damage_explained(f"the {packing} archive"):
                for member, stream in self._zipped(path) if packing == "zip" else self._tarred(path):
                    self._add_member(name, member, self._copy(stream, depth, "the unpacked archive"), depth + 1)
        path.unlink()

    def _add_member(self, archive: str, member: str, path: Path, depth: int) -> None:
        name = f"{archive}/" * bool(archive) + printable(member.removeprefix("./"))
        try:
            self._add(name or "unnamed", path, depth)
        except Fatal:
            raise
        except Failure as failure:
            self.content.unreadable.append((name, failure))

    def _zipped(self, path: Path) -> Iterator[tuple[str, IO[bytes]]]:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not self._wanted(entry.filename) or entry.is_dir():
                    continue
                if entry.flag_bits & 1:
                    raise Failure("the zip archive has a password", hint=_UNPACK_FIRST)
                # zipfile unpacks the other methods in memory, with no bound on how much comes out.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise Failure("the zip archive is compressed with a method other than deflate", hint=_UNPACK_FIRST)
                with archive.open(entry) as stream:
                    yield entry.filename, stream

    def _tarred(self, path: Path) -> Iterator[tuple[str, IO[bytes]]]:
        with tarfile.open(path, "r:") as archive:
            for entry in archive:
                if self._wanted(entry.name) and entry.isfile() and (stream := archive.extractfile(entry)):
                    yield entry.name, stream

    def _wanted(self, name: str) -> bool:
        self._entries += 1
        if self._entries > MOST_FILES:
            message = f"{self.content.name} holds more than {MOST_FILES:,} files"
            raise Fatal(message, hint="Put the files that matter in a folder of their own.")
        return not _LITTER.search(name)

    def _fetch(self, path: Path, what: str) -> Path:
        try:
            original = path.open("rb")
        except OSError as error:
            raise Failure(f'cannot read "{path}": {error.strerror}') from None
        with original:
            return self._copy(original, 0, what)

    def _copy(self, original: IO[bytes] | BufferedIOBase, depth: int, what: str) -> Path:
        path = self._workspace.new_path()
        with path.open("xb") as copy:
            while chunk := original.read(CHUNK):
                self._workspace.spend(depth, len(chunk), what)
                copy.write(chunk)
        return path


def _packing(path: Path) -> str | None:
    start = head(path, 512)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None if workbook_format(path) else "zip"
    if start[257:263] in (b"ustar\0", b"ustar "):
        return "tar"
    return next((name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
