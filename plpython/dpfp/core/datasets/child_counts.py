"""Marked values that the number of a row's children nearly gives away, since links are public."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.hashing import Index
from dpfp.core.datasets.links import Link
from dpfp.core.datasets.people import Rows
from dpfp.core.drafting.draft import Draft
from dpfp.core.planning.plans import ColumnPlan

_LEAST_ROWS = 30
_TELLING = 0.75  # of what a guess without the count gets wrong: how much the count must put right


def _counts(draft: Draft, parent: Rows, link: Link, child: Rows) -> NDArray[np.intp]:
    """For each row of the parent's sample."""
    keys = np.concatenate([parent.identify(batch, link.parent_columns)[0] for batch in draft.sample.batches])
    index, counts = Index(keys), np.zeros(len(keys) + 1, np.intp)
    for batch in child.read():
        found, present = child.identify(batch, link.columns)
        counts += np.bincount(index.find(found[present]) + 1, minlength=len(counts))
    return counts[1:]


def _best_guesses(groups: NDArray[np.intp], codes: NDArray[np.int32]) -> int:
    """How many rows have the commonest code of their group."""
    pairs, times = np.unique(groups.astype(np.int64) << 32 | codes, return_counts=True)
    return int(np.maximum.reduceat(times, np.flatnonzero(np.diff(pairs >> 32, prepend=-1))).sum())


def _explained(groups: NDArray[np.intp], codes: NDArray[np.int32]) -> float:
    """The share of the ranks' variance that lies between the groups, less what chance would give."""
    ranks, sizes = np.searchsorted(np.sort(codes), codes).astype(np.float64), np.bincount(groups)
    within = np.sum((ranks - (np.bincount(groups, ranks) / sizes)[groups]) ** 2) / (len(codes) - len(sizes))
    return float(1 - within / ranks.var(ddof=1))


def told_by_count(draft: Draft, parent: Rows, link: Link, child: Rows) -> Iterator[tuple[ColumnPlan, float]]:
    """The parent's columns in question, each with the share of its rows in which the count gives the exact value."""
    if not draft.marked or len(draft.sample) < _LEAST_ROWS:
        return
    counts = _counts(draft, parent, link, child)
    for plan in draft.marked:
        codes = draft.sampled_codes(plan.position)
        rows = (codes >= 0) & (codes < plan.marking.domain.size)
        (distinct, groups), codes = np.unique(counts[rows], return_inverse=True), codes[rows]
        if len(codes) < max(_LEAST_ROWS, 2 * len(distinct)):
            continue
        right, blind = _best_guesses(groups, codes), _best_guesses(groups * 0, codes)
        if len(codes) - blind < _LEAST_ROWS // 3:
            continue
        exact = right - (len(distinct) - 1) - blind >= _TELLING * (len(codes) - (len(distinct) - 1) - blind) > 0
        if exact or (plan.marking.mechanism.ordered and _explained(groups, codes) >= _TELLING):
            yield plan, right / len(codes)
