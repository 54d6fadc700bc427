"""Reading a relation in batches of bounded size, all from one snapshot, with the current role's rights."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dpfp.core.errors import Refusal
from dpfp.server.postgres import db, tasks
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.fields import Field

_BATCH_ROWS = 1 << 16
_BATCH_CELLS = 1 << 20
_BATCH_BYTES = 16 << 20
_FIRST_ROWS = 256
_MOST_PAGES = 2048

Fields = dict[Any, Field]


@dataclass
class Batch:
    """`columns` has what each field decoded, under the field's key."""

    rows: int
    size: int  # in bytes
    columns: dict[Hashable, Any]


def _most_rows(fields: Fields) -> int:
    setting = db.value("SELECT current_setting('dpfp.batch_rows', true)") or str(_BATCH_ROWS)
    if not (setting.isascii() and setting.isdigit() and int(setting) > 0):
        raise Refusal("dpfp.batch_rows must be a positive integer", hint="RESET dpfp.batch_rows.")
    return max(1, min(int(setting), _BATCH_CELLS // len(fields)))


def _aggregate(source: str, values: dict[Any, str], fields: Fields, parameters: tuple[Any, ...] = ()) -> Batch:
    aggregates = {key: field.aggregates(values[key]) for key, field in fields.items()}
    targets = ["count(*)", *(aggregate for group in aggregates.values() for aggregate in group)]
    named = ", ".join(f"{target} AS a{index}" for index, target in enumerate(targets))
    rows, *results = db.rows(f"SELECT {named} FROM {source}", *parameters)[0].values()
    if rows == 0:
        return Batch(0, 0, {})
    remaining = iter(results)
    columns = {key: fields[key].decode(list(islice(remaining, len(group))), rows) for key, group in aggregates.items()}
    return Batch(rows, sum(map(len, filter(None, results))), columns)


def read(source: str, fields: Fields, *parameters: Any) -> Batch:
    """One batch from a FROM clause that can be read again."""
    while True:
        batch = _aggregate(source, {key: field.expression for key, field in fields.items()}, fields, parameters)
        if not (failed := [fields[key] for key, column in batch.columns.items() if column is None]):
            return batch
        for field in failed:
            field.careful = True


def _growth(batch: Batch, most_rows: int) -> float:
    """By what factor the next batch may be larger."""
    return min(16.0, most_rows / max(batch.rows, 1), _BATCH_BYTES / max(batch.size, 1))


def _scan_pages(relation: Relation, fields: Fields, consume: Callable[[Batch], None]) -> None:
    """A range of pages is the cheapest slice of a table: no sort, no index and no copy."""
    most_rows, start, pages = _most_rows(fields), 0, 1
    end = db.value("SELECT pg_relation_size($1::oid) / current_setting('block_size')::int", relation.oid)
    while start < end:
        batch = read(f"ONLY {relation.sql} WHERE ctid >= '({start},0)' AND ctid < '({start + pages},0)'", fields)
        start, pages = start + pages, min(_MOST_PAGES, max(1, int(pages * _growth(batch, most_rows))))
        if batch.rows:
            consume(batch)


def _scan_cursor(relation: Relation, fields: Fields, consume: Callable[[Batch], None]) -> None:
    portal, most_rows = f"dpfp_{relation.oid}", _most_rows(fields)
    values = {key: f"v{index}" for index, key in enumerate(fields)}
    definitions = ", ".join(f"{values[key]} {field.sql_type}" for key, field in fields.items())
    expressions = ", ".join(field.expression for field in fields.values())
    db.run(f"DECLARE {portal} NO SCROLL CURSOR FOR SELECT {expressions} FROM {relation.sql}")
    for field in fields.values():  # a cursor's rows come only once
        field.careful = True
    count = min(_FIRST_ROWS, most_rows)
    while True:
        batch = _aggregate(f"dpfp.fetch_rows('{portal}', {count}) AS ({definitions})", values, fields)
        if batch.rows == 0:
            break
        count = max(1, int(count * _growth(batch, most_rows)))
        consume(batch)
    db.run(f"DO $$ DECLARE portal refcursor := '{portal}'; BEGIN CLOSE portal; END $$")  # plain CLOSE fails in as_role


def scan(relation: Relation, fields: Fields, consume: Callable[[Batch], None]) -> None:
    """Hand every row to `consume`, which cannot write, and may delete from `fields` those it no longer needs."""
    relation.lock()
    sliceable = relation.is_heap and not relation.has_children
    if sliceable and db.value("SELECT has_table_privilege($1::oid, 'SELECT')", relation.oid):
        tasks.in_one_snapshot(lambda: _scan_pages(relation, fields, consume))
    else:
        _scan_cursor(relation, fields, consume)
