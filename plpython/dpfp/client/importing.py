"""`dpfp import`: a file's rows as a new table of text columns."""

from dataclasses import dataclass

import psycopg
from psycopg import sql

from dpfp.client import database
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.errors import Failure
from dpfp.client.reading.leak import File, Leak


@dataclass(frozen=True)
class Import:
    table: str
    file: File


def import_leak(connection: Connection, leak: Leak, name: str, console: Console) -> Import:
    table = database.new_table_name(connection, name)
    try:
        with connection.transaction():
            file = load(connection, leak, table, console)
    except psycopg.errors.DuplicateTable:
        raise Failure(f"{name} already exists", hint="Import into a new table, or drop that one first.") from None
    return Import(name, file)


def load(connection: Connection, leak: Leak, table: sql.Identifier, console: Console) -> File:
    """Create and fill `table` in the caller's transaction."""
    columns = sql.SQL(", ").join(sql.SQL("{} text").format(sql.Identifier(name)) for name in leak.file.columns)
    connection.execute(sql.SQL("CREATE TABLE {} ({})").format(table, columns))
    with console.step("Loading") as step, connection.cursor().copy(sql.SQL("COPY {} FROM STDIN").format(table)) as copy:
        for row in leak.rows():
            copy.write_row(row)
            step.rows += 1
    connection.execute(sql.SQL("ANALYZE {}").format(table))
    return leak.file
