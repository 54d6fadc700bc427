"""Files that appear whole or not at all."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Self

from dpfp.client.errors import Failure


class Output:
    """A hidden draft beside `path`, which `publish` renames and anything else deletes.

    Open it before the work starts: a path that cannot be written should not cost a share or an inquiry.
    """

    def __init__(self, path: Path, *, force: bool) -> None:
        self.path, self._force = path, force
        self._check()
        self._draft = path.with_name(f".dpfp-{secrets.token_hex(8)}.part")
        try:
            self._file = self._draft.open("x", encoding="utf-8", newline="")
        except OSError as error:
            raise self._unwritable(error) from None
        if path.exists():
            self._draft.chmod(path.stat().st_mode & 0o777)

    def write(self, text: str) -> None:
        try:
            self._file.write(text)
            self._file.flush()
        except OSError as error:
            raise self._unwritable(error) from None

    def publish(self) -> None:
        self._check()
        try:
            os.fsync(self._file.fileno())
            self._file.close()
            self._draft.replace(self.path)
        except OSError as error:
            raise self._unwritable(error) from None

    def _check(self) -> None:
        if self.path.is_symlink() or (self.path.exists() and not self.path.is_file()):
            raise Failure(f'"{self.path}" is not a regular file', hint="Name a file to write.")
        if self.path.exists() and not self._force:
            raise Failure(f'"{self.path}" already exists', hint="Choose another name, or replace it with --force.")

    def _unwritable(self, error: OSError) -> Failure:
        return Failure(f'cannot write "{self.path}": {error.strerror}')

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # a full disk has been reported by write()
            self._file.close()
        self._draft.unlink(missing_ok=True)
