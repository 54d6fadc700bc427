"""Reading a release's rows, visible and hidden, for tracing. Everything here runs elevated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dpfp.core.arrays.joining import Table
from dpfp.core.arrays.texts import Texts
from dpfp.core.marking.marker import KeyValues
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.readers import key_strings
from dpfp.server.postgres import batches, db, fields
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import Progress
from dpfp.server.store import layout
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import elevated

_SAMPLE_ROWS = 4000


@dataclass
class ReleasedRows:
    keys: list[KeyValues]
    cells: Table  # packed, one column for each plan asked for


class Reader:
    """Two narrow cells travel as one bigint, since the cost is in the number of values and not in their size."""

    def __init__(self, release: Release, plans: Sequence[ColumnPlan], with_keys: bool = True) -> None:
        self.release, self.plans, self.key_plans = release, plans, release.key_plans * with_keys
        narrow = [f"cell_{plan.position}" for plan in plans if layout.cell_format(plan).width == 4]
        self.twins = dict(zip(narrow[::2], narrow[1::2], strict=False))
        self.fields: batches.Fields = {
            f"key_{plan.position}": fields.key_field(f"key_{plan.position}", plan.type) for plan in self.key_plans
        }
        for plan in plans:
            name, width = f"cell_{plan.position}", layout.cell_format(plan).width
            if name in self.twins:
                self.fields[name] = fields.FixedField(f"({name}::int8 << 32) | {self.twins[name]}", "int8", "i8")
            elif name not in self.twins.values():
                self.fields[name] = fields.FixedField(name, f"int{width}", f"i{width}")

    def _decode(self, batch: batches.Batch) -> ReleasedRows:
        columns = {name: read if isinstance(read, Texts) else read.values for name, read in batch.columns.items()}
        for high, low in self.twins.items():
            both = batch.columns[high].values
            columns[high], columns[low] = (both >> 32).astype("i4"), both.astype("i4")
        keys = [columns[f"key_{plan.position}"] for plan in self.key_plans]
        return ReleasedRows(keys, [np.asarray(columns[f"cell_{plan.position}"]) for plan in self.plans])

    def _read(self, clause: str, *parameters: object) -> ReleasedRows | None:
        batch = batches.read(clause, self.fields, *parameters)
        return self._decode(batch) if batch.rows else None

    @elevated
    def scan(self, consume: Callable[[ReleasedRows], None]) -> None:
        release = self.release
        progress = Progress(f"reading the release of {release.source.name}", release.rows + release.hidden_rows)

        def decode(batch: batches.Batch) -> None:
            progress.advance(batch.rows)
            consume(self._decode(batch))

        for table in (release.table, release.hidden_table):
            batches.scan(Relation.find(db.value("SELECT $1::regclass::oid::bigint", table)), self.fields, decode)

    @property
    def can_look_up(self) -> bool:
        """Whether any key that a KeyReader accepts is a valid literal of the key's type."""
        types = [plan.type for plan in self.key_plans]
        return not any(each.kind in ("other", "real", "double") or each.base == "boolean" for each in types)

    @elevated
    def look_up(self, keys: Sequence[KeyValues]) -> ReleasedRows | None:
        widest = {"integer": "int8", "numeric": "numeric"}
        types = [widest.get(plan.type.kind, plan.type.base) for plan in self.key_plans]
        arrays = ", ".join(f"${number}::{sql}[]" for number, sql in enumerate(types, 1))
        condition = f"WHERE ({self.release.key_list}) IN (SELECT * FROM unnest({arrays}))"
        both = " UNION ALL ".join(
            f"SELECT * FROM {table} {condition}" for table in (self.release.table, self.release.hidden_table)
        )
        return self._read(f"({both}) AS found", *map(key_strings, keys))

    @elevated
    def sample(self) -> ReleasedRows | None:
        percent = min(100.0, 100 * _SAMPLE_ROWS / max(self.release.rows, 1))
        method = "BERNOULLI" if percent > 2 else "SYSTEM"
        return self._read(f"{self.release.table} TABLESAMPLE {method} ({percent}) REPEATABLE (0)")
