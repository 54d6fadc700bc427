"""dpfp_refresh(): following a source's inserts and deletes, or marking it anew."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dpfp.core.marking.marker import MarkedBatch, Marker
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import counted, literal, notice
from dpfp.server.postgres.operations import operation
from dpfp.server.postgres.snapshots import Snapshot
from dpfp.server.sharing import advice, issuing
from dpfp.server.sharing.planning import key_is_enforced
from dpfp.server.sharing.rereading import reread
from dpfp.server.store import loading, releases, shares, sources
from dpfp.server.store.comparison import Comparison
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role


def _marked(snapshot: Snapshot, marker: Marker, chosen: NDArray[np.bool_]) -> Iterator[MarkedBatch]:
    start = 0
    for batch in db.interruptible(snapshot.batches):
        rows, start = chosen[start : start + len(batch)], start + len(batch)
        if rows.any():
            yield marker.mark(batch, rows)


def _follow(relation: Relation, release: Release) -> db.Row:
    snapshot = reread(relation, release)
    marker, comparison = release.marker(), Comparison(release)
    comparison.fill(snapshot, marker, check_key=not key_is_enforced(relation, release.key_columns))
    removed, returned = comparison.move_rows()
    new, stale = comparison.finish(snapshot.rows)
    if added := int(new.sum()):
        loading.load(release, _marked(snapshot, marker, new), added, snapshot.order)
        advice.check_domains(release.plans, marker.effects, release.source.settings)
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
    release = issuing.issue(source, replace(source.settings, key_columns=first.key_columns), columns)
    advice.check_reissue(previous, release.having("mark"))
    shares.repoint_all(release)
    return {"rows_added": release.rows, "rows_removed": history[-1].rows, "rows_returned": 0, "rows_stale": 0}


@operation
def refresh(oid: int, reissue: bool | None) -> db.Row:
    source = sources.lock(sources.get(oid))
    relation, history = source.table(), releases.of(source)
    counts = _reissue(history) if reissue else as_role(relation.owner, lambda: _follow(relation, history[-1]))
    return {"release": source.release, **counts}
