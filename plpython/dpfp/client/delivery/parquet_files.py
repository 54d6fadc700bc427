"""A view as Parquet. Each column keeps its type where Parquet has one that holds all its values, and else is text."""

import re
from contextlib import closing
from typing import Any

from psycopg import sql

from dpfp.client.console import Console, Step
from dpfp.client.database import Connection
from dpfp.client.delivery.views import Column, View, csv_batches
from dpfp.client.outputs import Output

_GROUP_BYTES = 1 << 24
_MODIFIER = re.compile(r"\((\d+)(?:,(-?\d+))?\)")
_WIDEST_DECIMAL = 76

_CALENDAR = "bool_and({0} >= '0001-01-01' AND {0} < '10000-01-01') IS NOT FALSE"
_DIGITS = """
    CASE WHEN bool_and(scale({0}::numeric) IS NOT NULL) FILTER (WHERE {0} IS NOT NULL) IS NOT FALSE
    THEN ARRAY[coalesce(length(trunc(max(abs({0}::numeric)))::text), 1), coalesce(max(scale({0}::numeric)), 0)] END
"""
# What must be known of the values before a type can be chosen. NULL or false means that they do not fit.
_SURVEYS = {
    "date": _CALENDAR,
    "timestamp without time zone": _CALENDAR,
    "timestamp with time zone": _CALENDAR,
    "time without time zone": "bool_and({0} < '24:00') IS NOT FALSE",
    "numeric": _DIGITS,
    "money": _DIGITS,
}


def write(connection: Connection, view: View, output: Output, step: Step, console: Console) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    types = _types(connection, view, console)
    schema = pa.schema(pa.field(name, type, name not in view.settings["key_columns"]) for name, type in types.items())
    values = (sql.SQL("{}::numeric" if each.type == "money" else "{}").format(_name(each)) for each in view.columns)
    query = sql.SQL("SELECT {} FROM {}").format(sql.SQL(", ").join(values), view.relation)
    pending = bytearray()
    with ParquetWriter(output.file, schema) as writer, closing(csv_batches(connection, query, header=False)) as batches:
        for batch in batches:
            pending += b"".join(batch)
            step.rows += len(batch)
            if len(pending) > _GROUP_BYTES:
                writer.write_table(_parsed(pending, schema))
                pending = bytearray()
        if pending:
            writer.write_table(_parsed(pending, schema))


def _parsed(records: bytearray, schema: Any) -> Any:
    import pyarrow as pa
    from pyarrow import csv

    table = csv.read_csv(
        pa.BufferReader(b"\n" + records),  # or a first value that starts like a byte-order mark would lose it
        csv.ReadOptions(column_names=schema.names, skip_rows=1, block_size=len(records) + 2, use_threads=False),
        csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=schema,
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
            true_values=["t"],
            false_values=["f"],
        ),
    )

    def decoded(column: Any) -> Any:
        return pa.array([text and bytes.fromhex(text[2:].decode()) for text in column.to_pylist()], pa.binary())

    columns = [decoded(column) if pa.types.is_binary(column.type) else column for column in table.columns]
    return pa.Table.from_arrays(columns, schema=schema)


def _types(connection: Connection, view: View, console: Console) -> dict[str, Any]:
    import pyarrow as pa

    fixed = {
        "boolean": pa.bool_(),
        "smallint": pa.int16(),
        "integer": pa.int32(),
        "bigint": pa.int64(),
        "real": pa.float32(),
        "double precision": pa.float64(),
        "bytea": pa.binary(),
        "date": pa.date32(),
        "time without time zone": pa.time64("us"),
        "timestamp without time zone": pa.timestamp("us"),
        "timestamp with time zone": pa.timestamp("us", "UTC"),
    }
    types = {column.name: fixed.get(_kind(column), pa.string()) for column in view.columns}
    surveyed = [column for column in view.columns if _kind(column) in _SURVEYS]
    parts = [sql.SQL(f"{_SURVEYS[_kind(each)]} AS {{0}}").format(_name(each)) for each in surveyed]
    query = sql.SQL("SELECT {} FROM {}").format(sql.SQL(", ").join(parts), view.relation)
    found = (connection.execute(query).fetchone() or {}) if surveyed else {}
    for column in surveyed:
        if isinstance(fits := found[column.name], list):
            whole, scale = fits
            if (declared := _MODIFIER.search(column.type)) and int(declared[1]) <= _WIDEST_DECIMAL:
                scale = max(int(declared[2]), 0)
                whole = max(int(declared[1]) - int(declared[2]), 0)
            if fits := whole + scale <= _WIDEST_DECIMAL:
                types[column.name] = (pa.decimal128 if whole + scale <= 38 else pa.decimal256)(whole + scale, scale)
        if not fits:
            types[column.name] = pa.string()
            console.warning(
                f'column "{column.name}" of {view.table} is written as text',
                hint="It holds a value that Parquet's type cannot, such as infinity or NaN.",
            )
    return types


def _kind(column: Column) -> str:
    return _MODIFIER.sub("", column.type)


def _name(column: Column) -> sql.Identifier:
    return sql.Identifier(column.name)
