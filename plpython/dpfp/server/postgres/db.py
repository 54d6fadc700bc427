"""Running SQL. Values travel as parameters, and names go through `quote`."""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import plpy

Row = dict[str, Any]
T = TypeVar("T")

_QUOTED = re.compile(r"""(?:'[^']*')+|(?:"[^"]*")+""")
_PARAMETER_TYPES = {bool: "boolean", int: "bigint", float: "float8", bytes: "bytea", list: "text[]"}


def quote(*names: str) -> str:
    """An identifier, qualified if there are several names."""
    return ".".join('"' + name.replace('"', '""') + '"' for name in names)


def _escaped(token: re.Match[str]) -> str:
    if token[0].isascii():
        return token[0]
    return "U&" + "".join(char if char.isascii() and char != "\\" else f"\\+{ord(char):06x}" for char in token[0])


@functools.cache
def _pin() -> Any:
    return plpy.prepare("SELECT pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true)")


def _ready(query: str) -> str:
    """Pin search_path anew. A user's view may have changed it, and what one query returns goes into the next."""
    plpy.execute(_pin())
    return _encodable(query)


def _encodable(query: str) -> str:
    """PL/Python passes a query on as UTF-8 whatever the database's encoding, so elsewhere text must be escaped."""
    if query.isascii() or value("SELECT getdatabaseencoding()") in ("UTF8", "SQL_ASCII"):
        return query
    return _QUOTED.sub(_escaped, query)


def _execute(query: str, parameters: tuple[Any, ...]) -> Any:
    """A parameter's SQL type follows from its Python type. None is text, so cast it where it stands for another."""
    if not parameters:
        return plpy.execute(_ready(query))
    types = [_PARAMETER_TYPES.get(type(parameter), "text") for parameter in parameters]
    return plpy.execute(plpy.prepare(_ready(query), types), parameters)


def run(query: str, *parameters: Any) -> int:
    """Returns how many rows the statement processed."""
    return int(_execute(query, parameters).nrows())


def rows(query: str, *parameters: Any) -> list[Row]:
    return list(_execute(query, parameters))


def stream(query: str) -> Iterator[Row]:
    """One row in memory at a time."""
    yield from plpy.cursor(_ready(query))


def row(query: str, *parameters: Any) -> Row | None:
    return next(iter(rows(query, *parameters)), None)


def value(query: str, *parameters: Any) -> Any:
    """The first column of the first row, or None if there is no row."""
    return next(iter((row(query, *parameters) or {}).values()), None)


def check_for_interrupts() -> None:
    """PostgreSQL notices a cancel or a timeout only while it runs a statement."""
    plpy.execute("SELECT 1")


def interruptible(items: Iterable[T]) -> Iterator[T]:
    for item in items:
        check_for_interrupts()
        yield item
