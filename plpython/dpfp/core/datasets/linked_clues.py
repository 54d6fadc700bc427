"""The clues to a table's marked columns that lie across a link (see core/drafting/predictors.py)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpfp.core.arrays.hashing import Index
from dpfp.core.arrays.numbers import FINITE
from dpfp.core.datasets.people import Rows
from dpfp.core.drafting.predictors import CHILDREN, NULLS, VALUES, Clue, as_clues, gaps, read_clues, shows_gaps
from dpfp.core.marking.batches import SourceBatch
from dpfp.core.planning.plans import ColumnPlan


@dataclass
class End:
    """One end of a link: a table, its shown columns, and those of them that the link joins."""

    name: str
    rows: Rows
    shown: Sequence[ColumnPlan]
    joined: tuple[str, ...]


def across(sample: Sequence[SourceBatch], here: End, there: End, to_children: bool) -> Iterator[Clue]:
    """Yield what a row's parent shows exactly. Of its children: their number, their NULLs, and the first's values."""
    others = [plan for plan in there.shown if plan.name not in there.joined]
    hashes, linked = map(np.concatenate, zip(*(here.rows.identify(each, here.joined) for each in sample), strict=True))
    keys, key_of_row = np.unique(hashes, return_inverse=True)
    index, matches = Index(keys), np.zeros(len(keys), np.intp)
    first_match, fetched = np.full(len(keys), -1), 0
    columns: dict[tuple[str, int], list[Any]] = defaultdict(list)
    gapped = [plan for plan in others if to_children and shows_gaps(plan)]
    filled = {plan.position: np.zeros(len(keys), np.intp) for plan in gapped}
    for batch in there.rows.read():
        hashes, present = there.rows.identify(batch, there.joined)
        places = np.where(present, index.find(hashes), -1)
        rows = np.flatnonzero(places >= 0)
        found, firsts, times = np.unique(places[rows], return_index=True, return_counts=True)
        is_new = matches[found] == 0
        matches[found] += times
        for plan in gapped:
            filled[plan.position] += np.bincount(places[rows[gaps(batch, plan)[rows] == FINITE]], minlength=len(keys))
        if is_new.any():
            first_match[found[is_new]] = fetched + np.arange(is_new.sum())
            fetched += int(is_new.sum())
            for clue, values in read_clues(others, batch[rows[firsts[is_new]]]).items():
                columns[clue] += values
    if to_children:
        yield Clue(CHILDREN, there.name, np.where(linked, matches[key_of_row], 0))
    in_fetched_order = np.argsort(first_match)[len(keys) - fetched :]
    for position, counts in filled.items():  # none of the children has a value, some have, or all
        columns[NULLS, position] = (np.sign(counts) + (counts == matches))[in_fetched_order].tolist()
    picked, plans = np.where(linked, first_match[key_of_row], -1).tolist(), {plan.position: plan for plan in others}
    for (kind, position), values in columns.items():
        if kind == VALUES and not plans[position].type.ordered and len(set(values)) == len(values):
            continue  # a name, which tells no more than the link does
        aligned = [values[row] if row >= 0 else None for row in picked]
        yield from as_clues(kind, f"{there.name}.{plans[position].name}", plans[position], aligned)
