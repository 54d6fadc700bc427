"""What plain noise would visibly get wrong, and realistic noise would not."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dpfp.core.drafting.draft import Draft
from dpfp.core.drafting.orders import MOST_DATES, common_tick, is_in_order
from dpfp.core.drafting.trial import trial_drawing
from dpfp.core.method import weights
from dpfp.core.method.bounds import Histogram
from dpfp.core.planning.plans import ColumnPlan

_VISIBLE = 0.1  # of the rows: how many must end up in other categories, or in other tenths of a number's values
_REVERSED = 0.02  # of the rows
_MOST_CODES = 512  # that are followed through the noise


@dataclass(frozen=True)
class Distortion:
    """The codes from `first` to `last` are those whose share of the rows moves most."""

    first: int
    last: int
    true: float
    shown: float


def distortion(plan: ColumnPlan, histogram: Histogram) -> Distortion | None:
    marking, mechanism = plan.marking, plan.marking.mechanism
    if not weights.cost(marking.epsilon, int(histogram.cells), mechanism.size, mechanism.ordered):
        return None
    codes, shares = histogram.codes, histogram.counts / histogram.cells
    if mechanism.ordered:
        below, ends = np.cumsum(shares), np.append((codes[:-1] + codes[1:] + 2) // 2, mechanism.size)
        tenths = np.unique(np.append(np.searchsorted(below, np.arange(1, 10) / 10), len(codes) - 1))
        edges, true = np.append(0, ends[tenths]), np.diff(below[tenths], prepend=0)
        picked = codes[np.searchsorted(below, (np.arange(_MOST_CODES) + 0.5) / _MOST_CODES)]
        shown = np.diff(mechanism.cumulative(picked[:, None], edges), axis=1).mean(axis=0)
    else:
        edges, other = np.arange(mechanism.size + 1), mechanism.lowest_density() / (mechanism.size - 1)
        true = np.bincount(codes, shares, mechanism.size)
        shown = other + (1 - other * mechanism.size) * true
    if np.abs(shown - true).sum() / 2 < _VISIBLE:
        return None
    worst = int(np.argmax(np.abs(shown - true) + 1e-9 * true))
    return Distortion(int(edges[worst]), int(edges[worst + 1]) - 1, float(true[worst]), float(shown[worst]))


def reversed_dates(draft: Draft) -> Iterator[tuple[ColumnPlan, ColumnPlan, float]]:
    """Each start and end that are in order in the table, with the share of a copy's rows in which they are not."""
    dates = [plan for plan in draft.marked if plan.type.is_dated][:MOST_DATES]
    drawings = [trial_drawing(draft, batch) for batch in draft.sample.batches] if len(dates) > 1 else []
    for start, end in itertools.permutations(dates, 2):
        if not (tick := common_tick([start, end])):
            continue
        rows = broken = shown = 0
        for drawing in drawings:
            (starts, started), (ends, ended) = (drawing.true.ticks(plan.position, tick) for plan in (start, end))
            shown_starts, shown_ends = (drawing.shown_ticks(plan.position, tick)[0][0] for plan in (start, end))
            both = started & ended
            rows, broken = rows + int(both.sum()), broken + int(np.sum(both & (ends < starts)))
            shown += int(np.sum(both & (shown_ends < shown_starts)))
        if is_in_order(rows, broken) and shown > _REVERSED * rows:
            yield start, end, shown / rows
