"""Comparing a release with its source as it is now, and hiding the rows that have gone."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpfp.core.marking.marker import Marker
from dpfp.server.postgres import db
from dpfp.server.postgres.binary_copy import Values
from dpfp.server.postgres.snapshots import Snapshot
from dpfp.server.store import loading, releases
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import elevated

_ROWS_IN_RANGE = 1 << 16


def _numbered(snapshot: Snapshot, marker: Marker) -> Iterator[list[Values]]:
    start = 0
    for batch in snapshot.batches:
        yield [*batch.keys, marker.digests(batch), np.arange(start, start + len(batch))]
        start += len(batch)


class Comparison:
    """The source's keys and digests in a table of their own, to be compared with the release in SQL."""

    def __init__(self, release: Release) -> None:
        self.release, self.table = release, f"{release.table}_now"
        keys = ", ".join(f"{loading.raw_value(plan)} AS key_{plan.position}" for plan in release.key_plans)
        self.now = f"(SELECT {keys}, digest, number FROM {self.table}) AS now"
        self.same_key = " AND ".join(f"now.key_{plan.position} = old.key_{plan.position}" for plan in release.key_plans)

    @elevated
    def fill(self, snapshot: Snapshot, marker: Marker, check_key: bool) -> None:
        definitions = ", ".join(map(loading.raw_definition, self.release.key_plans))
        db.run(f"CREATE UNLOGGED TABLE {self.table} ({definitions}, digest int8, number int8)")
        loading.copy(self.table, _numbered(snapshot, marker))
        db.run(f"ANALYZE {self.table}")
        if check_key and db.run(f"SELECT FROM {self.now} GROUP BY {self.release.key_list} HAVING count(*) > 1 LIMIT 1"):
            raise releases.duplicate_keys(self.release.source.name, self.release.key_columns)

    def _move(self, origin: str, target: str, condition: str) -> int:
        in_source = f"EXISTS (SELECT FROM {self.now} WHERE {self.same_key})"
        moved = f"DELETE FROM {origin} AS old WHERE {condition} {in_source} RETURNING *"
        columns = ", ".join("0" if name == "digest" else name for name in self.release.column_types())
        return db.run(
            f"WITH moved AS ({moved}) INSERT INTO {target} SELECT {columns} FROM moved ORDER BY {self.release.key_list}"
        )

    @elevated
    def move_rows(self) -> tuple[int, int]:
        """Hide the rows that were deleted and show those that are back. A moved row loses its digest: it is stale."""
        table, hidden = self.release.table, self.release.hidden_table
        returned = self._move(hidden, table, "") if self.release.hidden_rows else 0
        return self._move(table, hidden, "NOT"), returned

    @elevated
    def finish(self, rows: int) -> tuple[NDArray[np.bool_], int]:
        """Which of the snapshot's rows are new, and how many of the others are stale."""
        query = f"""
            SELECT count(old.digest) AS stale, string_agg(int8send(number), '') FILTER (WHERE old.digest IS NULL) AS new
            FROM {self.now} LEFT JOIN {self.release.table} AS old ON {self.same_key}
            WHERE old.digest IS DISTINCT FROM now.digest GROUP BY number / {_ROWS_IN_RANGE}
        """
        new, stale = np.zeros(rows, bool), 0
        for row in db.stream(query):
            new[np.frombuffer(row["new"] or b"", ">i8")] = True
            stale += row["stale"]
        db.run(f"DROP TABLE {self.table}")
        return new, stale
