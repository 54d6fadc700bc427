"""A private copy of the PostgreSQL installation, so that trying dpfp leaves the machine's own copy alone."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

PROJECT = Path(__file__).resolve().parent.parent


def downloaded(major: int) -> Path:
    """The pg_config of a version that sandbox/download.sh provides."""
    return PROJECT / ".venv" / "postgresql" / str(major) / "bin" / "pg_config"


def has_commit(commit: str) -> bool:
    """Whether this checkout has the history that `Installation.install_commit` needs."""
    command = ["git", "-C", str(PROJECT), "cat-file", "-e", commit]
    return bool(shutil.which("git")) and subprocess.run(command, capture_output=True).returncode == 0


def _unwanted(directory: str, names: list[str]) -> set[str]:
    dangling = {name for name in names if not Path(directory, name).exists()}
    return dangling | shutil.ignore_patterns("dpfp*", "man", "bitcode", "*.a")(directory, names)


class Installation:
    """PostgreSQL finds its files relative to its own executable, so a copied tree is a complete installation."""

    def __init__(self, *, with_dpfp: bool = True, pg_config: Path | None = None) -> None:
        self._pg_config = pg_config or os.environ.get("PG_CONFIG", "pg_config")
        self._directory = tempfile.TemporaryDirectory(prefix="dpfp-install-")
        self.root = Path(self._directory.name)
        self.major = int(re.findall(r"\d+", self._ask("--version"))[0])
        self.bindir, self.sharedir, self.libdir = map(self._mirror, ("--bindir", "--sharedir", "--pkglibdir"))
        subprocess.run(["chmod", "-R", "a+rX", self.root], check=True)
        if with_dpfp:
            self.install(PROJECT)
            self._compile()

    def _ask(self, option: str) -> str:
        return subprocess.run([self._pg_config, option], check=True, capture_output=True, text=True).stdout.strip()

    def _mirror(self, option: str) -> Path:
        directory = Path(self._ask(option))
        copy = self.root.joinpath(*directory.parts[1:])
        shutil.copytree(directory, copy, ignore=_unwanted, dirs_exist_ok=True)
        return copy

    def _compile(self) -> None:
        """The server cannot write bytecode here, so each session would compile the package again."""
        command = [sys.executable, "-m", "compileall", "-q", "--invalidation-mode=checked-hash"]
        subprocess.run([*command, str(self.sharedir / "dpfp-python")], check=True, umask=0o022)

    def install(self, checkout: Path, *variables: str) -> None:
        """Run `make install` from a source tree into this installation."""
        places = [f"PG_CONFIG={self._pg_config}", f"DESTDIR={self.root}", f"BUILD={self.root}/build"]
        subprocess.run(["make", "-s", "install", *places, *variables], cwd=checkout, check=True, umask=0o022)

    def install_commit(self, commit: str) -> None:
        """Install an earlier version from the project's history."""
        archive = subprocess.run(["git", "-C", PROJECT, "archive", commit], capture_output=True, check=True)
        with tempfile.TemporaryDirectory() as checkout:
            subprocess.run(["tar", "--extract"], input=archive.stdout, cwd=checkout, check=True)
            self.install(Path(checkout))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._directory.cleanup()
