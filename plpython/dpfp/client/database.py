"""The connection, and finding things through it."""

from typing import Any

import psycopg
from psycopg import sql
from psycopg.rows import dict_row

from dpfp.client.console import Console, Message
from dpfp.client.errors import Failure

Row = dict[str, Any]
Connection = psycopg.Connection[Row]

NAME_BYTES = 63

_SESSION = """
    SET DateStyle = 'ISO, YMD'; SET IntervalStyle = postgres; SET TimeZone = UTC; SET extra_float_digits = 3;
    SET bytea_output = hex; SET client_min_messages = notice;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""


def connect(dbname: str | None, console: Console) -> Connection:
    """`dbname` is a name, a connection string or a URI, as for psql. libpq's variables supply the rest."""
    is_conninfo = dbname is not None and ("=" in dbname or dbname.startswith(("postgresql://", "postgres://")))
    connection = psycopg.connect(
        dbname if dbname and is_conninfo else "",
        dbname=None if is_conninfo else dbname,
        client_encoding="UTF8",
        fallback_application_name="dpfp",
        autocommit=True,
        row_factory=dict_row,
    )
    connection.execute(_SESSION)
    connection.add_notice_handler(lambda diagnostic: console.tell(Message.from_server(diagnostic)))
    return connection


def codec(connection: Connection) -> str:
    """Python's name for the database's encoding."""
    with connection.transaction(force_rollback=True):
        name = "replace(getdatabaseencoding(), 'SQL_ASCII', 'UTF8')"
        connection.execute(f"SELECT set_config('client_encoding', {name}, true)")
        return connection.info.encoding


def value(connection: Connection, query: str | sql.Composed, *parameters: object) -> Any:
    """The first value of the first row, or None if there is no row."""
    row = connection.execute(query, parameters or None).fetchone()
    return next(iter(row.values())) if row else None


def function(connection: Connection, name: str) -> sql.Identifier:
    """One of the extension's functions."""
    if not value(connection, "SELECT true FROM pg_extension WHERE extname = 'dpfp'"):
        raise Failure(
            f'dpfp is not installed in database "{connection.info.dbname}"',
            hint="Choose the database with --dbname, or have a superuser run CREATE EXTENSION dpfp CASCADE in it.",
        )
    return sql.Identifier("pg_catalog", name)


def relation_oid(connection: Connection, name: str) -> int:
    return int(value(connection, "SELECT %s::text::regclass::oid", name))


def new_table_name(connection: Connection, name: str) -> sql.Identifier:
    """Read a name as SQL does, but refuse one that PostgreSQL would cut short."""
    parts = value(connection, "SELECT parse_ident(%s)", name)
    if any(len(part.encode()) > NAME_BYTES for part in parts):
        raise Failure(f"the name {name} is longer than {NAME_BYTES} bytes", hint="Choose a shorter one.")
    return sql.Identifier(*parts)


def storable(text: str, codec: str) -> str:
    return text.encode(codec, "ignore").decode(codec)


def clipped(name: str, suffix: str = "") -> str:
    """As much of `name` as fits in an identifier before `suffix`."""
    return name.encode()[: NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix
