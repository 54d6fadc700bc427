"""Matching rows by columns that are shared as they are: a part of the key, kept columns and links."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import LeakColumn, Sample, spread
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.reading.keys import in_other_zones
from dpfp.core.tracing.release import Batch, Release, size
from dpfp.core.tracing.rows import row_pairs
from dpfp.core.tracing.rows.fitting import explain_identified
from dpfp.core.tracing.rows.identities import DAY_CUT, Identifier, Identity
from dpfp.core.tracing.rows.row_pairs import Pairs

MOST_OPTIONS = 64  # a leaked row that could be more released rows than this needs its contents to find one

_MOST_CELLS = 3_000_000
_GLANCE_ROWS = 1500
_MOST_TRIES = 6


def pair_rows(release: Release, identity: Identity) -> Pairs | None:
    """Each leaked row with the released rows of its identity, unless they are too many."""
    counts, found = np.zeros(identity.size + 1, np.int64), list[Batch]()
    room = _MOST_CELLS // (len(release.marked) + 4)

    def gather(batch: Batch) -> None:
        classes = identity.of_release(batch)
        counts[:] += np.bincount(classes + 1, minlength=len(counts))
        rows = np.flatnonzero((classes >= 0) & (counts[classes + 1] <= MOST_OPTIONS))
        if len(rows) and sum(map(size, found)) < 2 * room:
            found.append(row_pairs.chosen(release, batch, rows) | {0: classes[rows]})

    release.scan(row_pairs.wanted(release, identity.plans), gather)
    if not found:
        return None
    cells = row_pairs.joined(found)
    order, held = np.argsort(cells[0], kind="stable"), np.bincount(cells.pop(0), minlength=identity.size)
    options = np.where(
        (identity.of_sample >= 0) & (counts[identity.of_sample + 1] <= MOST_OPTIONS), held[identity.of_sample], 0
    )
    rows = np.flatnonzero(options)
    rows = rows[spread(len(rows), room * len(rows) // max(int(options.sum()), 1))]
    within = np.arange(options[rows].sum()) - np.repeat(np.cumsum(options[rows]) - options[rows], options[rows])
    rows = np.repeat(rows, options[rows])
    groups = identity.of_sample[rows]
    released = order[(np.cumsum(held) - held)[groups] + within]
    cells = {place: each[released] for place, each in cells.items()}
    return Pairs.grouped(release, rows, cells, groups) if len(rows) else None


def _overlap(
    identifier: Identifier, column: LeakColumn, known: dict[int | None, set[str]], glimpse: Batch
) -> tuple[int, int]:
    """How many of a column's different values the release has too, and how many there are."""
    if identifier.cut not in known:
        known[identifier.cut] = set(identifier.released(glimpse)[0]) - {""}
    forms = set(identifier.leaked(column)[0]) - {"", None}
    return len(forms & known[identifier.cut]), len(forms)


def likely_identifiers(
    sample: Sample, release: Release, plan: ColumnPlan, glimpse: Batch
) -> list[tuple[Identifier, bool]]:
    """The columns that may be a plan's, likeliest first, and whether that is nearly sure."""
    names, known, found = naming.Names(sample, release, [plan]), dict[int | None, set[str]](), []
    for name, column in sample.take(spread(sample.rows, _GLANCE_ROWS)).columns.items():
        closeness = names.closeness(name, plan)
        if closeness == naming.RULED_OUT or (
            plan.type.ordered and column.scale is None and closeness == naming.UNRELATED
        ):
            continue
        identifier = Identifier.of(plan, column)
        shared, distinct = _overlap(identifier, column, known, glimpse)
        expected = distinct * size(glimpse) / release.rows
        if 2 * shared < expected and identifier.cut != DAY_CUT and closeness > naming.UNRELATED:
            few = column.take(spread(len(column.text), 100))
            zoned = (
                replace(identifier, reader=each)
                for each in [identifier.reader, *in_other_zones(identifier.reader, few.glance)]
            )
            identifier = max(zoned, key=lambda each: _overlap(each, few, known, glimpse)[0])
            shared = _overlap(identifier, column, known, glimpse)[0]
        named = names.named(plan) == name and (shared > 0 or expected < 3)
        if named or shared >= 2:
            varied = 2 * distinct >= min(len(known[identifier.cut]), len(column.text))
            alike = varied and shared >= 0.8 * expected
            found.append(((named, closeness, shared), identifier, named or alike))
    return [(identifier, sure) for _, identifier, sure in sorted(found, key=lambda each: each[0], reverse=True)]


def identities(sample: Sample, release: Release, plans: Sequence[ColumnPlan], glimpse: Batch) -> Iterator[Identity]:
    """All likely identifiers together, then those that bear their names, and then each alone."""
    likely = [found for plan in plans if (found := likely_identifiers(sample, release, plan, glimpse))]
    sure = list({found[0][0].name: found[0][0] for found in reversed(likely) if found[0][1]}.values())[::-1]
    named = [each for each in sure if naming.closeness(sample, each.name, release, each.plan) >= naming.SAME]
    singles = [[found[place][0]] for place in range(2) for found in likely if place < len(found)]
    tried: list[list[Identifier]] = []
    for identifiers in [sure, named, *singles]:
        if identifiers and identifiers not in tried and len(tried) < _MOST_TRIES:
            tried.append(identifiers)
            yield Identity(sample, identifiers)


def match(sample: Sample, cells: Sample, release: Release, identity: Identity) -> Finding | None:
    """`cells` has those of the sample's columns that may be marked ones."""
    if (pairs := pair_rows(release, identity)) is None:
        return None
    used = {each.name for each in identity.identifiers}
    finding = Finding.of(
        "columns", sample, explain_identified(cells.only(name for name in cells.columns if name not in used), pairs)
    )
    finding.identifiers = [(each.plan, each.name) for each in identity.identifiers]
    return finding
