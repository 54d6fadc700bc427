"""load.sql: a psql script that makes the copy's tables, fills them, and adds their keys and links."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from psycopg import sql

from dpfp.client import database
from dpfp.client.database import Connection
from dpfp.client.delivery.views import View

NAME = "load.sql"
CONVERTER = "parquet_to_csv.py"

_OPENING = r"""-- Loads this copy into PostgreSQL, whole or not at all. It needs no extension. In this folder, run:
--
--     psql -d DATABASE -f load.sql
--
-- To put the tables in a schema of their own, add: -v schema=NAME
\set ON_ERROR_STOP on
\encoding UTF8
BEGIN;
\if :{?schema}
CREATE SCHEMA IF NOT EXISTS :"schema";
SET LOCAL search_path = :"schema";
\endif
"""
_ORPHANS = "SELECT EXISTS (SELECT FROM {0} AS child WHERE ({1}) IS NOT NULL AND NOT EXISTS ({2}))"


def text(connection: Connection, views: Sequence[View]) -> str:
    for view in views:
        view.read_labels(connection)
    parts = [_OPENING]
    if any(view.file.endswith(".parquet") for view in views):
        parts.append(f"-- PostgreSQL cannot read Parquet, so {CONVERTER} does. It needs python3 with pyarrow.\n")
    elif any(column.type.startswith("money") for view in views for column in view.columns):
        parts.append(f"SET LOCAL lc_monetary = {_literal(database.value(connection, 'SHOW lc_monetary'))};\n")
    enums = _Enums(views)
    parts += [f"CREATE TYPE {name} AS ENUM ({', '.join(map(_literal, labels))});\n" for name, labels in enums.made()]
    parts += [_table(view, enums) for view in views]
    parts += ["".join(_links(connection, views)), "COMMIT;\n"]
    return "\n".join(filter(None, parts))


class _Enums:
    """Columns share a type if theirs have one name and their labels fit one order. A link needs that."""

    def __init__(self, views: Sequence[View]) -> None:
        self._labels: dict[str, list[str]] = {}
        self._names: dict[int, str] = {}
        tables = {view.table for view in views}
        columns = [column for view in views for column in view.columns if column.enum]
        for column in sorted(columns, key=lambda column: -len(column.labels)):
            names = (database.clipped(column.enum or "", f"_{number}" * (number > 1)) for number in count(1))
            name = next(name for name in names if name not in tables and self._fits(name, column.labels))
            self._labels.setdefault(name, column.labels)
            self._names[id(column)] = name

    def _fits(self, name: str, labels: list[str]) -> bool:
        rest = iter(self._labels.get(name, labels))
        return all(label in rest for label in labels)

    def made(self) -> list[tuple[str, list[str]]]:
        return [(_quoted(name), labels) for name, labels in self._labels.items()]

    def types(self, view: View) -> list[str]:
        return [_quoted(self._names[id(column)]) if column.enum else column.type for column in view.columns]


def _table(view: View, enums: _Enums) -> str:
    table, types = _quoted(view.table), enums.types(view)
    columns = ",\n".join(f"    {_quoted(each.name)} {type}" for each, type in zip(view.columns, types, strict=True))
    origin = f"PROGRAM 'python3 {CONVERTER} {view.file}'" if view.file.endswith(".parquet") else f"'{view.file}'"
    lines = [f"CREATE TABLE {table} (\n{columns}\n);"]
    if view.guarded or not view.table.isprintable():  # a line break would end psql's \copy
        places = [f"c{place}" for place in range(1, len(types) + 1)]
        value = "regexp_replace({}, '^''', '')::{}" if view.guarded else "{}::{}"
        values = ",\n".join(f"    {value.format(*pair)}" for pair in zip(places, types, strict=True))
        lines += [
            *["-- An apostrophe keeps a spreadsheet from running a value in the file, and is removed here."]
            * view.guarded,
            f"CREATE TEMPORARY TABLE dpfp_incoming ({', '.join(f'{place} text' for place in places)});",
            rf"\copy pg_temp.dpfp_incoming FROM {origin} (FORMAT csv, HEADER)",
            f"INSERT INTO {table} SELECT\n{values}\nFROM pg_temp.dpfp_incoming;",
            "DROP TABLE pg_temp.dpfp_incoming;",
        ]
    else:
        lines.append(rf"\copy {table} FROM {origin} (FORMAT csv, HEADER)")
    lines.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({_list(view.settings['key_columns'])});")
    return "".join(f"{line}\n" for line in lines)


def _links(connection: Connection, views: Sequence[View]) -> Iterator[str]:
    """After all tables, so that self-references and cycles load."""
    by_name = {view.table: view for view in views}
    unique = {(view.table, frozenset(view.settings["key_columns"])) for view in views}
    for view in views:
        for link in view.settings.get("links", []):
            own, theirs = link["columns"], link["parent_columns"]
            if not (parent := by_name.get(link["parent"])):
                continue
            if (parent.table, frozenset(theirs)) not in unique:
                unique.add((parent.table, frozenset(theirs)))
                yield f"ALTER TABLE {_quoted(parent.table)} ADD UNIQUE ({_list(theirs)});\n"
            child = sql.SQL(", ").join(sql.Identifier("child", name) for name in own)
            match = sql.SQL("SELECT FROM {} AS parent WHERE ({}) = ({})").format(
                parent.relation, sql.SQL(", ").join(sql.Identifier("parent", name) for name in theirs), child
            )
            broken = database.value(connection, sql.SQL(_ORPHANS).format(view.relation, child, match))
            yield (
                f"ALTER TABLE {_quoted(view.table)} ADD FOREIGN KEY ({_list(own)}) "
                f"REFERENCES {_quoted(parent.table)} ({_list(theirs)})"
                + (" NOT VALID;  -- some rows have no parent\n" if broken else ";\n")
            )


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _list(names: Iterable[str]) -> str:
    return ", ".join(map(_quoted, names))


def _literal(text: str) -> str:
    return "E" * ("\\" in text) + "'" + text.replace("\\", "\\\\").replace("'", "''") + "'"
