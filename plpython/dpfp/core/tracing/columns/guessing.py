"""Pairing columns before any row is matched, from how their values are distributed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dpfp.core.method.mechanisms import Codes, Floats
from dpfp.core.tracing.columns.ranks import Ranks
from dpfp.core.tracing.columns.recodings import Literal, Recoding
from dpfp.core.tracing.leak import Sample, spread
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.release import Axis, Batch, Release, chance_of_second, likelier, marks_of

_RESEMBLING = 0.3
_READABLE = 0.7  # of the share of cells that the typical column can read
_PARSED_CELLS = 400_000  # in all, which bounds the time for wide tables
_MOVED = 0.007  # of its range: the blur for a number that was moved a little


class ShownColumn:
    """A marked column in a sample of the release, as recipients tend to see it."""

    def __init__(self, release: Release, axis: Axis, glimpse: Batch) -> None:
        self.axis, self.plan, self._scheme = axis, axis.plan, release.scheme
        self._marks = marks_of(axis.plan, glimpse)
        chance = chance_of_second(release.scheme, self._marks.slots)
        self.codes: Codes = np.concatenate(self._marks[:2])
        self.weights: Floats = np.concatenate([1 - chance, chance])
        held = axis.holds(self.codes)
        self.ranks = Ranks(axis.places(self.codes[held]), self.weights[held])

    @cached_property
    def likelier(self) -> Codes:
        return likelier(self._scheme, self._marks)

    def resemblance(self, cells: Codes, weights: Floats) -> float:
        """The overlap of its distribution with that of leaked codes, from 0 to 1."""
        count, read = 8 if self.axis.ordered else 32, cells >= 0
        own = np.bincount(self.ranks.bins(self.ranks.values, count), np.diff(self.ranks.below), count)
        leaked = np.bincount(self.ranks.bins(self.axis.places(cells[read]), count), weights[read], count)
        return float(np.minimum(own, leaked / max(leaked.sum(), 1e-9)).sum())


def shown_columns(release: Release, glimpse: Batch) -> list[ShownColumn]:
    return [ShownColumn(release, Axis(plan), glimpse) for plan in release.marked]


def as_written(sample: Sample, weights: Floats, release: Release, shown: Sequence[ShownColumn]) -> list[Recoding]:
    """Literal readings: by name, and then by resemblance, where ties keep the columns' order."""
    names, found = naming.Names(sample, release, release.marked), []
    named = {names.named(plan) for plan in release.marked}
    rows = spread(sample.rows, max(_PARSED_CELLS // max(len(shown) * len(sample.columns), 1), 64))
    few = sample.take(rows)
    for plan_place, each in enumerate(shown):
        for name_place, (name, column) in enumerate(few.columns.items()):
            is_named, closeness = names.named(each.plan) == name, names.closeness(name, each.plan)
            if not is_named and (
                name in named or names.named(each.plan) or closeness < 0 or not column.readable_share(each.plan)
            ):
                continue
            literal = Literal(
                name,
                each.axis,
                column.cell_reader(each.plan),
                each.ranks,
                by=names.by(name, each.plan),
                reliability=0.95,
            )
            cells = literal.read(column)
            readable = np.count_nonzero(cells >= 0) / max(int(column.filled.sum()), 1)
            overlap = each.resemblance(cells, weights[rows])
            if readable and overlap >= _RESEMBLING * (not is_named or each.axis.ordered):
                rank = (-closeness, -round(overlap, 1) - readable, abs(plan_place - name_place))
                found.append((rank, readable, literal))
    best = {name: max((share for _, share, each in found if each.name == name), default=0) for name in few.columns}
    typical = float(np.median([share for share in best.values() if share] or [1]))
    chosen: list[Recoding] = []
    for _, readable, literal in sorted(found, key=lambda each: each[0]):
        free = all(literal.name != other.name and literal.plan is not other.plan for other in chosen)
        if free and readable >= _READABLE * typical * (1 if literal.by == "content" else 0.5):
            chosen.append(literal)
    return sorted(chosen, key=lambda each: each.plan.position)


def blurred(sample: Sample, recodings: Sequence[Recoding]) -> list[Recoding]:
    """The same, if numbers were rounded or moved a little. It is empty if there are none."""

    def loosen(recoding: Recoding) -> Recoding:
        if not isinstance(recoding, Literal) or not recoding.axis.ordered:
            return recoding
        cells = recoding.read(sample.columns[recoding.name])
        gaps = np.diff(np.unique(recoding.axis.places(cells[cells >= 0])))
        blur = max(float(np.ptp(recoding.shown.values)) * _MOVED, float(np.quantile(gaps, 0.2)) / 3 if len(gaps) else 0)
        return replace(recoding, blur=blur) if blur > 0.35 else recoding

    loosened = list(map(loosen, recodings))
    return loosened if any(new is not old for new, old in zip(loosened, recodings, strict=True)) else []
