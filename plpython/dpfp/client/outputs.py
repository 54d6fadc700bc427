"""Files that appear whole or not at all."""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Self

from dpfp.client.errors import Failure


def unwritable(path: Path, error: OSError) -> Failure:
    return Failure(f'cannot write "{path}": {error.strerror}')


class Output:
    """A hidden draft beside `path`, which `publish` renames and anything else deletes.

    Open it before the work starts: a path that cannot be written should not cost a share or an inquiry.
    """

    def __init__(self, path: Path, *, force: bool, label: Path | None = None) -> None:
        self.path, self._force, self._label = path, force, label or path
        self._check()
        self._draft = path.with_name(f".dpfp-{secrets.token_hex(8)}.part")
        try:
            self.file = self._draft.open("x+b")
        except OSError as error:
            raise unwritable(self._label, error) from None
        if path.exists():
            self._draft.chmod(path.stat().st_mode & 0o777)

    def keep_private(self) -> None:
        self._draft.chmod(0o600)

    def write(self, text: str) -> None:
        try:
            self.file.write(text.encode())
            self.file.flush()
        except OSError as error:
            raise unwritable(self._label, error) from None

    def publish(self) -> str:
        """Returns the file's SHA-256."""
        self._check()
        try:
            self.file.seek(0)
            os.fsync(self.file.fileno())
            sha256 = hashlib.file_digest(self.file, "sha256").hexdigest()
            self.file.close()
            self._draft.replace(self.path)
        except OSError as error:
            raise unwritable(self._label, error) from None
        return sha256

    def _check(self) -> None:
        if self.path.is_symlink() or (self.path.exists() and not self.path.is_file()):
            hint = "Name a file to write." + " To export into a folder, end its name with a slash." * self.path.is_dir()
            raise Failure(f'"{self.path}" is not a regular file', hint=hint)
        if self.path.exists() and not self._force:
            raise Failure(f'"{self.path}" already exists', hint="Choose another name, or replace it with --force.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # a full disk has been reported by write()
            self.file.close()
        self._draft.unlink(missing_ok=True)
