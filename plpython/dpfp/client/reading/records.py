"""What each format is read into."""

import datetime
import errno
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from dpfp.client.errors import Failure
from dpfp.client.wording import excerpt

MOST_COLUMNS = 1600  # PostgreSQL's limit
LONGEST_RECORD = 1 << 24  # characters


class NoRows(Failure):
    """Among several tables, an empty one is no cause for alarm."""


class Record(NamedTuple):
    """A line of text or a row of a table. Cells that are missing at its end are empty."""

    line: int
    cells: list[str]


Damaged = Callable[[int, int, Failure], None]  # is told the first and last line of a record that cannot be read


@dataclass
class Table:
    """`name` is empty for a format that holds one table. Without `columns`, the header is among the records."""

    name: str
    format: str
    records: Callable[[Damaged], Iterator[Record]]
    columns: list[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    doubt: str | None = None  # why it is left out if there are other tables


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def spelled(value: object) -> str:
    """A typed value in PostgreSQL's spelling, whatever format it was displayed in."""
    match value:
        case str():
            return value
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return repr(value).removesuffix(".0")
        case datetime.datetime():
            return str(value).removesuffix(" 00:00:00")
        case bytes():
            return f"\\x{value.hex()}"
        case list() | dict():
            return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


@contextmanager
def damage_explained(what: str) -> Iterator[None]:
    """A library meets a malformed file with whichever exception its code runs into."""
    try:
        yield
    except Failure:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):  # not the file's fault
            raise
        cause = excerpt(str(error.__cause__ or error) or type(error).__name__, 200)
        raise Failure(f"{what} is damaged: {cause}", hint="Get a complete copy, or save it again.") from None
