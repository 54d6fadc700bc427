"""Reading a leak, with the current role's rights."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.texts import Texts
from dpfp.core.errors import LIMIT_EXCEEDED, UNDEFINED_COLUMN, Refusal
from dpfp.core.marking.marker import KeyValues
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.datatypes import NUMBER_KINDS
from dpfp.core.tracing.pairing import Pair
from dpfp.core.tracing.readers import CellReader, KeyReader
from dpfp.server.postgres import batches, db, fields
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import Progress, quoted

MAX_COLUMNS = 800
SAMPLE_ROWS = 2000


@dataclass
class LeakedRows:
    keys: list[KeyValues]
    has_key: NDArray[np.bool_]
    codes: list[Codes]


def _options(columns: str | None, names: Sequence[str]) -> dict[str, str | None]:
    """Each leaked column's name in the source, or None to ignore it. A pair given the other way round is turned."""
    given = json.loads(columns or "{}")
    if not isinstance(given, dict) or not all(isinstance(value, str | None) for value in given.values()):
        hint = """Write columns => '{"name in the leak": "name in the source"}', or null to ignore a column."""
        raise Refusal("columns must be a JSON object of column names", hint=hint)
    options = {}
    for leak, source in given.items():
        if leak not in names and source not in names:
            hint = f"Its columns are {quoted(names)}."
            raise Refusal(f'the leak has no column "{leak}"', hint=hint, sqlstate=UNDEFINED_COLUMN)
        options[leak if leak in names else source] = source if leak in names else leak
    targets = list(filter(None, options.values()))
    if len(set(targets)) < len(targets):
        raise Refusal("columns names a column of the source twice", hint="Pair each column once.")
    return options


class Leak:
    """`sample` holds the first rows as text, for working out what the columns are."""

    def __init__(self, relation: Relation, columns: str | None) -> None:
        relation.lock()
        self.relation, self.types = relation, {column.name: column.type for column in relation.columns}
        if len(self.types) > MAX_COLUMNS:
            message = f"{relation.label} has {len(self.types)} columns, and the limit is {MAX_COLUMNS}"
            raise Refusal(message, hint="Examine a view of the columns that matter.", sqlstate=LIMIT_EXCEEDED)
        self.options = _options(columns, list(self.types))
        self.names = [name for name in self.types if self.options.get(name, name) is not None]
        texts: batches.Fields = {name: self._text(name) for name in self.names}
        first = batches.read(self._first(self.names, SAMPLE_ROWS), texts)
        self.sample_rows = first.rows
        self.sample: dict[str, Texts] = {str(name): column for name, column in first.columns.items()}
        self.categories = {name: column.categories() for name, column in self.sample.items()}

    def _text(self, name: str) -> fields.Field:
        return fields.text_field(db.quote(name), self.types[name], capped=True)

    def _first(self, names: Sequence[str], rows: int) -> str:
        return f"(SELECT {', '.join(map(db.quote, names))} FROM {self.relation.sql} LIMIT {rows}) AS first_rows"

    def sample_keys(self, pairs: Sequence[Pair]) -> LeakedRows:
        read = [self.key_reader(pair).read(self.sample[pair.leak]) for pair in pairs]
        return LeakedRows([keys for keys, _ in read], np.logical_and.reduce([valid for _, valid in read]), [])

    def key_reader(self, pair: Pair) -> KeyReader:
        if self._is_typed(pair):
            return KeyReader(pair.plan.type)
        return KeyReader.fitted(pair.plan.type, self.categories[pair.leak])

    def cell_reader(self, pair: Pair) -> CellReader:
        if self._is_typed(pair):
            return CellReader(pair.plan)
        return CellReader.fitted(pair.plan, self.categories[pair.leak])

    def _is_typed(self, pair: Pair) -> bool:
        """Whether the leaked column can be read in binary, with no spelling to guess."""
        leaked, released = self.types[pair.leak].kind, pair.plan.type.kind
        if pair.plan.action == "key":
            return leaked == released and pair.plan.type.is_binary_key
        return {leaked, released} <= NUMBER_KINDS or (leaked == released and pair.plan.type.ordered)

    def read(
        self, keys: Sequence[Pair], cells: Sequence[Pair], consume: Callable[[LeakedRows], None], limit: int = 0
    ) -> None:
        """All rows in batches, or the first `limit`."""
        wanted: batches.Fields = {}
        for pair in [*keys, *cells]:
            typed_field = fields.key_field if pair in keys else fields.value_field
            typed = self._is_typed(pair) and typed_field(db.quote(pair.leak), self.types[pair.leak])
            wanted[pair.leak] = typed or self._text(pair.leak)
        key_readers, cell_readers = list(map(self.key_reader, keys)), list(map(self.cell_reader, cells))
        progress = Progress(f"reading {self.relation.label}")

        def decode(batch: batches.Batch) -> None:
            rows = LeakedRows([], np.ones(batch.rows, bool), [])
            for pair, key_reader in zip(keys, key_readers, strict=True):
                column = batch.columns[pair.leak]
                values, valid = key_reader.read(column) if isinstance(column, Texts) else column.filled()
                rows.keys.append(values)
                rows.has_key &= valid
            for pair, reader in zip(cells, cell_readers, strict=True):
                column = batch.columns[pair.leak]
                vector = (
                    fields.to_vector(column, self.types[pair.leak]) if self._is_typed(pair) else column.categories()
                )
                rows.codes.append(reader.read(vector))
            progress.advance(batch.rows)
            consume(rows)

        if not limit:
            batches.scan(self.relation, wanted, decode)
        elif (batch := batches.read(self._first(list(wanted), limit), wanted)).rows:
            decode(batch)
