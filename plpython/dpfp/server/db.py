"""Running SQL. Values travel as parameters, and names go through `quote`."""

from collections.abc import Iterator
from typing import Any

import plpy

Row = dict[str, Any]

_PARAMETER_TYPES = {bool: "boolean", int: "bigint", float: "float8", bytes: "bytea", list: "text[]"}


def quote(*names: str) -> str:
    """An identifier, qualified if there are several names."""
    return ".".join('"' + name.replace('"', '""') + '"' for name in names)


def _execute(query: str, parameters: tuple[Any, ...]) -> Any:
    """A parameter's SQL type follows from its Python type. None is text, so cast it where it stands for another."""
    if not parameters:
        return plpy.execute(query)
    types = [_PARAMETER_TYPES.get(type(parameter), "text") for parameter in parameters]
    return plpy.execute(plpy.prepare(query, types), parameters)


def run(query: str, *parameters: Any) -> int:
    """Returns how many rows the statement processed."""
    return int(_execute(query, parameters).nrows())


def rows(query: str, *parameters: Any) -> list[Row]:
    return list(_execute(query, parameters))


def stream(query: str) -> Iterator[Row]:
    """One row in memory at a time."""
    yield from plpy.cursor(query)


def row(query: str, *parameters: Any) -> Row | None:
    return next(iter(rows(query, *parameters)), None)


def value(query: str, *parameters: Any) -> Any:
    """The first column of the first row, or None if there is no row."""
    return next(iter((row(query, *parameters) or {}).values()), None)


def check_for_interrupts() -> None:
    """PostgreSQL notices a cancel or a timeout only while it runs a statement."""
    plpy.execute("SELECT 1")
