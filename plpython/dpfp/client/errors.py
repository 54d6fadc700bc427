"""What stops a command."""

from importlib.util import find_spec


class Failure(Exception):
    """`message` names the cause, and `hint` the way out."""

    def __init__(self, message: str, *, hint: str | None = None, sqlstate: str | None = None) -> None:
        super().__init__(message)
        self.message, self.hint, self.sqlstate = message, hint, sqlstate


class Fatal(Failure):
    """Stops the command even when it arises in one file of many, which would otherwise be left out."""


def require_pyarrow(purpose: str) -> None:
    if find_spec("pyarrow") is None:
        hint = 'Run pip install pyarrow, or install dpfp with its extra "parquet": pip install ".[parquet]"'
        raise Fatal(f"{purpose} needs the library pyarrow", hint=hint)
