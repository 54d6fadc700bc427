"""Public tables for tests and experiments. Nursery (V. Rajkovič) and German Credit (H. Hofmann) are CC BY 4.0."""

import csv
import os
import re
from pathlib import Path

from psycopg import sql

from sandbox.cluster import Connection
from sandbox.installation import PROJECT

NURSERY = {
    "parents": ["usual", "pretentious", "great_pret"],
    "has_nurs": ["proper", "less_proper", "improper", "critical", "very_crit"],
    "form": ["complete", "completed", "incomplete", "foster"],
    "children": ["1", "2", "3", "more"],
    "housing": ["convenient", "less_conv", "critical"],
    "finance": ["convenient", "inconv"],
    "social": ["nonprob", "slightly_prob", "problematic"],
    "health": ["recommended", "priority", "not_recom"],
}


def create_nursery(connection: Connection, table: str = "nursery") -> None:
    """Nursery's 12,960 rows are every combination of its attributes' values; `id` follows the UCI file's order."""
    names = [sql.Identifier(name) for name in NURSERY]
    factors = [
        sql.SQL("unnest({}::text[]) WITH ORDINALITY AS {} (value, place)").format(values, name)
        for name, values in zip(names, NURSERY.values(), strict=True)
    ]
    connection.execute(
        sql.SQL(
            "CREATE TABLE {table} AS SELECT (row_number() OVER (ORDER BY {order}) - 1)::int AS id, {columns} "
            "FROM {factors}; ALTER TABLE {table} ADD PRIMARY KEY (id)"
        ).format(
            table=sql.Identifier(table),
            order=sql.SQL(", ").join(sql.SQL("{}.place").format(name) for name in names),
            columns=sql.SQL(", ").join(sql.SQL("{0}.value AS {0}").format(name) for name in names),
            factors=sql.SQL(" CROSS JOIN ").join(factors),
        )
    )


def data_file(name: str) -> Path:
    """Where a data file would be. The files are not part of the project and may be absent."""
    return Path(os.environ.get("DPFP_DATA", PROJECT.parent / "shared" / "data"), name)


def load_csv(connection: Connection, path: Path, table: str) -> None:
    """Load one of the data files, with lower-case names, integer columns where they fit, and `id` as the key."""
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    columns = [
        sql.SQL("{} int" if all(value.isdigit() for value in values) else "{} text").format(
            sql.Identifier(name.lower())
        )
        for name, values in zip(header, zip(*rows, strict=True), strict=True)
    ]
    target = sql.Identifier(table)
    connection.execute(sql.SQL("CREATE TABLE {} ({}, PRIMARY KEY (id))").format(target, sql.SQL(", ").join(columns)))
    with connection.cursor().copy(sql.SQL("COPY {} FROM STDIN").format(target)) as copy:
        for row in rows:
            copy.write_row(row)


def load_chinook(connection: Connection, schema: str) -> None:
    """The sample music shop Chinook (L. Rocha, MIT), whose schema.sql lists its tables in an order that loads."""
    definitions = data_file("chinook/schema.sql").read_text()
    with connection.transaction():
        connection.execute(sql.SQL("CREATE SCHEMA {0}; SET LOCAL search_path = {0}").format(sql.Identifier(schema)))
        connection.execute(definitions.encode())
        for table in re.findall(r"CREATE TABLE (\w+)", definitions):
            with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER)".encode()) as copy:
                copy.write(data_file(f"chinook/{table}.csv").read_bytes())
