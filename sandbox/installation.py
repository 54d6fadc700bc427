"""A private copy of the PostgreSQL installation, so that trying dpfp leaves the machine's own copy alone."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

PROJECT = Path(__file__).resolve().parent.parent


def pg_config(option: str) -> Path:
    command = [os.environ.get("PG_CONFIG", "pg_config"), option]
    return Path(subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip())


class Installation:
    """PostgreSQL finds its files relative to its own executable, so a copied tree is a complete installation."""

    def __init__(self, *, with_dpfp: bool = True) -> None:
        self._directory = tempfile.TemporaryDirectory(prefix="dpfp-install-")
        self.root = Path(self._directory.name)
        self.root.chmod(0o755)
        self.bindir = self._mirror(pg_config("--bindir"))
        self.sharedir = self._mirror(pg_config("--sharedir"))
        libraries = pg_config("--pkglibdir")
        self.root.joinpath(*libraries.parts[1:]).symlink_to(libraries)
        if with_dpfp:
            self.install(PROJECT)

    def _mirror(self, directory: Path) -> Path:
        copy = self.root.joinpath(*directory.parts[1:])
        shutil.copytree(directory, copy, ignore=shutil.ignore_patterns("dpfp*", "man"), ignore_dangling_symlinks=True)
        subprocess.run(["chmod", "-R", "a+rX", self.root], check=True)
        return copy

    def install(self, checkout: Path) -> None:
        """Run `make install` from a source tree into this installation."""
        command = ["make", "-s", "install", f"DESTDIR={self.root}", f"BUILD={self.root}/build"]
        subprocess.run(command, cwd=checkout, check=True, umask=0o022)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._directory.cleanup()
