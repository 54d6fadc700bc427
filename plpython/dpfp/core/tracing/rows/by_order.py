"""Matching rows by their order, which survives dropping the key or renumbering it."""

from collections.abc import Iterator

import numpy as np

from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Rows, Sample
from dpfp.core.tracing.release import Release, size
from dpfp.core.tracing.rows import row_pairs
from dpfp.core.tracing.rows.fitting import explain
from dpfp.core.tracing.rows.row_pairs import Pairs

_TRIAL_ROWS = 1000
_MOST_COUNTERS = 3


def _orders(first: Sample, released: int) -> Iterator[tuple[Rows, str | None]]:
    """The leak's rows as they stand; without those before a whole copy; and by a column that may number them."""
    yield np.arange(first.rows), None
    if first.whole and first.rows > released:
        yield np.arange(first.rows - released, first.rows), None
    unique = (each for each in first.columns.values() if len(each.categories.labels) == first.rows and each.is_numeric)
    for column, _ in zip(unique if first.whole else (), range(_MOST_COUNTERS), strict=False):
        if (np.diff(column.amounts) < 0).any():
            yield np.argsort(column.amounts), column.name


def match(first: Sample, release: Release) -> Finding | None:
    """`first` holds the leak's first rows."""
    if (batch := release.first(row_pairs.wanted(release, release.key), first.rows)) is None:
        return None

    def paired(order: Rows, most: int) -> Pairs:
        released = np.argsort(order[: min(size(batch), most)])
        return Pairs.grouped(release, order[released], row_pairs.chosen(release, batch, released), released)

    for order, counter in _orders(first, size(batch)):
        cells = first.only(name for name in first.columns if name != counter)
        trial = Finding.of("order", first, explain(cells, paired(order, _TRIAL_ROWS)))
        if trial.is_significant and trial.fit and trial.fit.follows_a_copy:
            return (
                trial
                if len(order) <= _TRIAL_ROWS
                else Finding.of("order", first, explain(cells, paired(order, len(order))))
            )
    return None
