"""Finding a parent's rows through its child's, where a join has dropped the parent's key."""

from collections.abc import Iterator, Sequence

import numpy as np

from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import LeakColumn
from dpfp.core.tracing.reading.keys import key_strings
from dpfp.core.tracing.release import Release
from dpfp.core.tracing.rows.row_pairs import link_plans


def children_first(releases: Sequence[Release]) -> list[Release]:
    ordered, pending = [], list(releases)
    while pending:
        parents = {parent for each in pending for _, parent in each.links if parent != each.table_id}
        ordered += [each for each in pending if each.table_id not in parents] or pending[:1]
        pending = [each for each in pending if all(each is not other for other in ordered)]
    return ordered


def link_columns(child: Finding, parent: Release) -> Iterator[LeakColumn]:
    """The links of a child's matched rows, as further columns of the sample that it was found in."""
    if (fit := child.fit) is None or not child.is_likely:
        return
    sure, plans = np.flatnonzero(fit.weights > 0.6), {each.name: each for each in link_plans(child.release)}
    parts = tuple(part for _, name in child.identifiers for part in child.names(name)) or tuple(
        each.name for each in fit.recodings
    )
    for columns, table_id in child.release.links:
        for name in columns if table_id == parent.table_id and plans.keys() >= set(columns) else ():
            values, linked = np.full(child.sample.rows, None), fit.pairs.cells[plans[name].position][sure]
            values[fit.pairs.rows[sure]] = linked if linked.dtype == object else key_strings(linked)
            yield LeakColumn.of(f"{child.release.table} -> {name}", values, parts)
