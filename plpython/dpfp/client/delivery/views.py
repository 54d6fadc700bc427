"""A recipient's view, described for those who have no access to the owner's database."""

from collections.abc import Generator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from psycopg import sql

from dpfp.client import database
from dpfp.client.database import Connection

_BATCH_ROWS = 2000
_BATCH_BYTES = 1 << 24

# A domain stands for its base type.
_COLUMNS = """
    WITH RECURSIVE typed AS (
        SELECT attnum, attname, atttypid AS type, atttypmod AS modifier FROM pg_attribute
        WHERE attrelid = %s::regclass AND attnum > 0
        UNION ALL
        SELECT attnum, attname, typbasetype, typtypmod FROM typed JOIN pg_type ON oid = type WHERE typtype = 'd'
    )
    SELECT
        attname AS name,
        CASE
            WHEN typnamespace = 'pg_catalog'::regnamespace THEN format_type(type, modifier)
            WHEN typcategory = 'A' THEN 'text[]'
            ELSE 'text'
        END AS type,
        CASE WHEN typtype = 'e' THEN typname END AS enum
    FROM typed JOIN pg_type ON oid = type WHERE typtype <> 'd' ORDER BY attnum
"""
# Only the labels that the recipient learns anyway, from the rows or the settings.
_LABELS = """
    SELECT array_agg(enumlabel::text ORDER BY enumsortorder) FROM pg_enum
    WHERE enumtypid = (SELECT pg_typeof(coalesce((SELECT {0} FROM {1} LIMIT 0), NULL)))
        AND (enumlabel::text = ANY ({2}) OR enumlabel::text IN (SELECT DISTINCT {0}::text FROM {1}))
"""


@dataclass
class Column:
    """`type` is one that every PostgreSQL has. An enum is text, with its `labels` in order."""

    name: str
    type: str
    enum: str | None
    labels: list[str] = field(default_factory=list)


@dataclass
class View:
    table: str  # the name that it has for the recipient
    relation: sql.SQL
    settings: dict[str, Any]
    columns: list[Column]
    file: str = ""
    guarded: bool = False  # whether the file has an apostrophe before some value

    @classmethod
    def describe(cls, connection: Connection, table: str, view: str) -> "View":
        """`view` is a regclass as the server spells it, and so is quoted."""
        settings = database.value(connection, "SELECT pg_catalog.dpfp_settings(%s::regclass)", view)
        return cls(table, sql.SQL(view), settings, [Column(**row) for row in connection.execute(_COLUMNS, [view])])

    def read_labels(self, connection: Connection) -> None:
        domains = {each["name"]: each.get("domain", {}).get("values", []) for each in self.settings["columns"]}
        for column in (column for column in self.columns if column.enum):
            listed = sql.SQL("{}::text[]").format(domains.get(column.name, []))
            query = sql.SQL(_LABELS).format(sql.Identifier(column.name), self.relation, listed)
            column.labels = database.value(connection, query) or []


def csv_batches(connection: Connection, query: sql.Composed, *, header: bool) -> Generator[list[bytes], None, None]:
    """The records of PostgreSQL's CSV, a few at a time. Close it before the connection is used again."""
    statement = sql.SQL("COPY ({}) TO STDOUT (FORMAT csv, HEADER {})").format(query, sql.SQL(str(header)))
    with connection.cursor().copy(statement) as stream:
        records, rows = map(bytes, stream), 16
        while batch := list(islice(records, rows)):
            yield batch
            rows = max(1, min(_BATCH_ROWS, 4 * rows, _BATCH_BYTES // max(map(len, batch))))
