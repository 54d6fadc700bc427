"""`dpfp import`: a file's rows as a new table of text columns. `dpfp accuse` loads its tables in the same way."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count

import psycopg
from psycopg import sql

from dpfp.client import database
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.errors import Failure, Fatal
from dpfp.client.reading.leak import File, Leak
from dpfp.client.reading.opening import Tables, nothing_to_read
from dpfp.client.reading.workspace import too_many_tables

MOST_TABLES = 200  # in one inquiry

_NUMBERING = re.compile(r"\d+")


@dataclass(frozen=True)
class Import:
    table: str
    file: File


def import_leak(connection: Connection, leak: Leak, name: str, console: Console) -> Import:
    table = database.new_table_name(connection, name)
    try:
        with connection.transaction():
            _create(connection, table, leak.file.columns)
            _fill(connection, table, leak, console)
            connection.execute(sql.SQL("ANALYZE {}").format(table))
    except psycopg.errors.DuplicateTable:
        raise Failure(f"{name} already exists", hint="Import into a new table, or drop that one first.") from None
    return Import(name, leak.file)


def load_all(connection: Connection, tables: Tables, console: Console) -> tuple[list[sql.Identifier], list[File]]:
    """Temporary tables for the caller's transaction, and what was read into them.

    Numbered parts with the same columns, such as part-1 and part-2, make one table. One table of several that cannot
    be read is left out.
    """
    targets: dict[tuple[str, ...], sql.Identifier] = {}
    files, failures, several = [], [], len(tables.found) > 1
    for table in tables.found:
        try:
            with console.about(table.name * several), connection.transaction():
                leak = tables.leak(table)
                kind = (_NUMBERING.sub("", table.name), *leak.file.columns)
                if not (target := targets.get(kind)):
                    if len(targets) >= MOST_TABLES:
                        raise too_many_tables(MOST_TABLES)
                    target = _temporary_name(table.name if several else tables.file.name, tables, targets.values())
                    _create(connection, target, leak.file.columns)
                _fill(connection, target, leak, console)
        except Failure as failure:
            if isinstance(failure, Fatal) or not several:
                raise
            failures.append((table.name, failure))
            tables.skip(table.name, failure)
            continue
        targets[kind] = target
        files.append(leak.file)
    if not files:
        raise nothing_to_read(failures)
    for target in targets.values():
        connection.execute(sql.SQL("ANALYZE {}").format(target))
    return list(targets.values()), files


def _temporary_name(name: str, tables: Tables, taken: Collection[sql.Identifier]) -> sql.Identifier:
    """The audit trail keeps the table's name, which so ties the inquiry to the file."""
    name, digest = database.storable(name, tables.options.database_codec), f" sha256:{tables.file.sha256[:16]}"
    suffixes = (f" ({number})" * (number > 1) + digest for number in count(1))
    names = (sql.Identifier("pg_temp", database.clipped(name, suffix)) for suffix in suffixes)
    return next(each for each in names if each not in taken)


def _create(connection: Connection, table: sql.Identifier, names: list[str]) -> None:
    columns = sql.SQL(", ").join(sql.SQL("{} text").format(sql.Identifier(name)) for name in names)
    connection.execute(sql.SQL("CREATE TABLE {} ({})").format(table, columns))


def _fill(connection: Connection, table: sql.Identifier, leak: Leak, console: Console) -> None:
    with console.step("Loading") as step, connection.cursor().copy(sql.SQL("COPY {} FROM STDIN").format(table)) as copy:
        for row in leak.rows():
            copy.write_row(row)
            step.rows += 1
