"""A folder or a zip file that appears whole or not at all."""

import hashlib
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Self

from dpfp.client.errors import Failure
from dpfp.client.outputs import Output, unwritable

MANIFEST = "SHA256SUMS"


class Bundle:
    """A hidden draft folder beside `path`, which `publish` renames or packs and anything else deletes."""

    def __init__(self, path: Path, *, force: bool) -> None:
        self.path, self._force = path, force
        self.sha256: dict[str, str] = {}
        self._zip = Output(path, force=force) if path.suffix.lower() == ".zip" else None
        if not self._zip:
            self._check()
        self._draft = path.parent / f".dpfp-{secrets.token_hex(8)}.part"
        try:
            self._draft.mkdir()
            if path.exists():  # the draft is no more open than what it replaces
                self._draft.chmod(0o700 if self._zip else path.stat().st_mode & 0o777)
        except OSError as error:
            self.__exit__()
            raise unwritable(path, error) from None

    def open(self, name: str) -> Output:
        return Output(self._draft / name, force=False, label=self.path / name)

    def add(self, name: str, text: str) -> None:
        with self.open(name) as output:
            output.write(text)
            self.sha256[name] = output.publish()

    def publish(self) -> str:
        """Returns the SHA-256 that `dpfp accuse` gives the zip file or the folder."""
        self.add(MANIFEST, self._manifest())
        try:
            if self._zip:
                with zipfile.ZipFile(self._zip.file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
                    for name in self.sha256:
                        archive.write(self._draft / name, name)
                return self._zip.publish()
            self._check()
            self._swap()
        except OSError as error:
            raise unwritable(self.path, error) from None
        return hashlib.sha256(self._manifest().encode()).hexdigest()

    def _manifest(self) -> str:
        return "".join(f"{digest}  {name}\n" for name, digest in sorted(self.sha256.items()))

    def _swap(self) -> None:
        old = self._draft.with_suffix(".old")
        try:
            if self.path.exists():
                self.path.rename(old)
            self._draft.rename(self.path)
        finally:
            if old.exists() and not self.path.exists():
                old.rename(self.path)
            shutil.rmtree(old, ignore_errors=True)

    def _check(self) -> None:
        """Even --force deletes only what an export wrote."""
        path = self.path
        if path.is_symlink() or (path.exists() and not path.is_dir()):
            raise Failure(f'"{path}" is not a folder', hint="Name a new folder, or a .zip file.")
        if path.exists() and path.samefile("."):
            raise Failure("the copy cannot replace the current folder", hint="Name a new folder, or a .zip file.")
        if not (present := set(os.listdir(path)) if path.exists() else set()):
            return
        listed = (path / MANIFEST).read_text("utf-8", "replace").splitlines() if MANIFEST in present else []
        if others := present - {MANIFEST, *(line[66:] for line in listed)}:
            raise Failure(f'"{path}" holds "{min(others)}", which no export wrote', hint="Name a new or empty folder.")
        if not self._force:
            raise Failure(f'"{path}" already exists', hint="Choose another name, or replace it with --force.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._draft, ignore_errors=True)
        if self._zip:
            self._zip.__exit__()
