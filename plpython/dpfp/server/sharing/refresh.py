"""dpfp_refresh(): following a source's inserts and deletes, or marking it anew."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dpfp.core.marking.marker import MarkedBatch, Marker
from dpfp.server import db, gates
from dpfp.server.dispatch import operation
from dpfp.server.messages import counted, literal, notice
from dpfp.server.rows.catalog import Relation
from dpfp.server.rows.copying import Copier
from dpfp.server.sharing import advice, loading, protection, releases, shares, sources
from dpfp.server.sharing.releases import Release
from dpfp.server.sharing.snapshots import Snapshot, reread
from dpfp.server.sharing.survey import key_is_enforced

_ROWS_IN_RANGE = 1 << 16


class _Comparison:
    """The source's keys and digests in a table of their own, to be compared with the release in SQL."""

    def __init__(self, release: Release) -> None:
        self.release, self.table = release, f"{release.table}_now"
        keys = ", ".join(f"{loading.raw_value(plan)} AS key_{plan.position}" for plan in release.key_plans)
        self.now = f"(SELECT {keys}, digest, number FROM {self.table}) AS now"
        self.same_key = " AND ".join(f"now.key_{plan.position} = old.key_{plan.position}" for plan in release.key_plans)

    @gates.elevated
    def fill(self, snapshot: Snapshot, marker: Marker, check_key: bool) -> None:
        definitions = ", ".join(map(loading.raw_definition, self.release.key_plans))
        db.run(f"CREATE UNLOGGED TABLE {self.table} ({definitions}, digest int8, number int8)")
        copier, start = Copier(self.table), 0
        for batch in snapshot.batches:
            copier.copy([*batch.keys, marker.digests(batch), np.arange(start, start + len(batch))])
            start += len(batch)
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

    @gates.elevated
    def move_rows(self) -> tuple[int, int]:
        """Hide the rows that were deleted and show those that are back. A moved row loses its digest: it is stale."""
        table, hidden = self.release.table, self.release.hidden_table
        returned = self._move(hidden, table, "") if self.release.hidden_rows else 0
        return self._move(table, hidden, "NOT"), returned

    @gates.elevated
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


def _marked(snapshot: Snapshot, marker: Marker, chosen: NDArray[np.bool_]) -> Iterator[MarkedBatch]:
    start = 0
    for batch in db.interruptible(snapshot.batches):
        rows, start = chosen[start : start + len(batch)], start + len(batch)
        if rows.any():
            yield marker.mark(batch, rows)


def _follow(relation: Relation, release: Release) -> db.Row:
    snapshot = reread(relation, release)
    marker, comparison = release.marker(), _Comparison(release)
    comparison.fill(snapshot, marker, check_key=not key_is_enforced(relation, release.key_columns))
    removed, returned = comparison.move_rows()
    new, stale = comparison.finish(snapshot.rows)
    if added := int(new.sum()):
        loading.load(release, _marked(snapshot, marker, new), added, snapshot.order)
        advice.check_domains(release.plans, marker.censuses, release.source.settings)
    advice.check_turnover(relation.label, release.rows, added, removed)
    release.rows, release.hidden_rows = snapshot.rows, release.hidden_rows + removed - returned
    release.save(marker)
    if stale:
        notice(
            f"{counted(stale, 'row')} of {relation.label} changed since marking; the views show them as they were",
            hint=f"dpfp_refresh({literal(relation.label)}, reissue => true) marks them anew, and spends budget.",
        )
    return {"rows_added": added, "rows_removed": removed, "rows_returned": returned, "rows_stale": stale}


def _reissue(history: list[Release]) -> db.Row:
    """Only the first release's columns go out, and none that was ever dropped: adding one never shares it unasked."""
    first, source = history[0], history[0].source
    columns = {plan.name for plan in first.plans if plan.action != "omit"}
    columns = columns.intersection(*({plan.name for plan in release.plans} for release in history))
    previous = history[-1].having("mark")
    if source.recipients == 0:
        releases.drop_unshared(source)
    release = protection.issue(source, replace(source.settings, key_columns=first.key_columns), columns)
    advice.check_reissue(previous, release.having("mark"))
    shares.repoint_all(release)
    return {"rows_added": release.rows, "rows_removed": history[-1].rows, "rows_returned": 0, "rows_stale": 0}


@operation
def refresh(oid: int, reissue: bool | None) -> db.Row:
    source = sources.lock(sources.get(oid))
    relation, history = source.table(), releases.of(source)
    counts = _reissue(history) if reissue else gates.as_role(relation.owner, lambda: _follow(relation, history[-1]))
    return {"release": source.release, **counts}
