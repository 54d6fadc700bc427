"""Deciding, on matched rows, which marked column each leaked column comes from, and how it was recoded."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dpfp.core.method.mechanisms import Floats
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.columns.learning import Observations, dependence, likeliest
from dpfp.core.tracing.columns.ranks import Ranks
from dpfp.core.tracing.columns.recodings import CLEAN, Recoding
from dpfp.core.tracing.leak import LeakColumn, Rows, Sample
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.release import Axis, chance_of_second, likelier
from dpfp.core.tracing.rows.row_pairs import Pairs

_DEPENDENT = 2.5  # standard deviations, from which a recoding is worth learning
_MOST_LABELS = 64
_FEW_ROWS = 200  # below this, only a literal reading can show that columns belong together
_LITERAL_TRIES = 3000  # in all, on so few rows
_LIKELIEST_PLANS = 2


def _classes(values: Floats, ordered: bool) -> Rows:
    """Few enough for a table of counts. NaN is a class of its own."""
    known = ~np.isnan(values)
    ranks, classes = Ranks(values[known]), np.zeros(len(values), np.intp)
    if ordered and len(ranks.values) > _MOST_LABELS // 4:
        classes[known] = 1 + ranks.bins(values[known], 4 if len(values) < _FEW_ROWS else 10)
    else:
        commonest = np.argsort(np.argsort(-np.diff(ranks.below)))
        classes[known] = 1 + np.minimum(commonest, _MOST_LABELS)[ranks.spots(values[known]) // 2]
    return classes


class ColumnPairing:
    """`sample` has one row for each of `pairs.starts`. `weights` gives pairs' chances but for one column."""

    def __init__(self, sample: Sample, pairs: Pairs, weights: Callable[[str], Floats]) -> None:
        self.sample, self.pairs, self.weights, self.plans = sample, pairs, weights, pairs.release.marked
        self.names = naming.Names(sample, pairs.release, self.plans)

    @cached_property
    def _released_classes(self) -> dict[int, Rows]:
        found = {}
        for axis in map(Axis, self.plans):
            codes = likelier(self.pairs.release.scheme, self.pairs.marks(axis.plan))
            found[axis.plan.position] = _classes(np.where(axis.holds(codes), axis.places(codes), np.nan), axis.ordered)
        return found

    def _observations(self, name: str, plan: ColumnPlan) -> Observations:
        pairs, marks = self.pairs, self.pairs.marks(plan)
        weights = self.weights(name), pairs.counts_for[pairs.starts]
        return Observations(self.sample.columns[name], Axis(plan), pairs.owners, marks, pairs.chance(marks), *weights)

    def _dependences(self, column: LeakColumn, plans: Sequence[ColumnPlan]) -> list[float]:
        """Numbers may be amounts, or arbitrary codes for labels."""
        views = [_classes(column.categories.indexes.astype(float), False)]
        if column.is_numeric and len(column.categories.labels) > _MOST_LABELS // 4:
            views = [_classes(column.amounts, True), *views[: 2 * len(column.categories.labels) < self.sample.rows]]
        weights = self.weights(column.name) * self.pairs.counts_for + 1e-12
        views = [view[self.pairs.owners] for view in views]
        return [
            max(dependence(view, self._released_classes[plan.position], weights) for view in views) for plan in plans
        ]

    def _cost(self, name: str, plan: ColumnPlan) -> float:
        """Of having picked this plan among all."""
        return {naming.UNRELATED: 2 + math.log(len(self.plans)), naming.SIMILAR: 1.0}.get(
            self.names.closeness(name, plan), 0
        )

    def _best(self, name: str, plans: Sequence[ColumnPlan], known: Sequence[Recoding]) -> Recoding | None:
        column, fits = self.sample.columns[name], list(known)
        plans = [plan for plan in plans if self.names.closeness(name, plan) != naming.RULED_OUT]
        if not plans or len(column.categories.labels) < 2:
            return likeliest(fits) if fits else None
        ranked = sorted(zip(self._dependences(column, plans), plans, strict=True), key=lambda each: -each[0])
        tries = _LITERAL_TRIES // len(self.sample.columns) if self.sample.rows < _FEW_ROWS else 0
        for place, (strength, plan) in enumerate(ranked):
            similar = self.names.closeness(name, plan) > naming.UNRELATED
            promising = strength > _DEPENDENT and (similar or place < _LIKELIEST_PLANS)
            if not (similar or promising or place < tries):
                continue
            observations, found = self._observations(name, plan), list[Recoding | None]()
            if self.names.named(plan) != name and column.readable_share(plan) > 0.3:
                found.append(observations.literal(may_blur=similar or strength > 1))
            if promising and not any(each and each.is_sharp and each.gain > 0 for each in found):
                found += [observations.table(), observations.curve()]
            fits += [replace(each, gain=each.gain - self._cost(name, plan)) for each in found if each]
        fits = [each for each in fits if each.gain > 0 or each.by != "content"]
        return likeliest(fits) if fits else None

    def _claim(self, recoding: Recoding) -> float:
        """Where columns vie for a plan, one may hold true values. Only a copy's follow the slots' biases."""
        marks, scheme = self.pairs.marks(recoding.plan), self.pairs.release.scheme
        cells = recoding.read(self.sample.columns[recoding.name])[self.pairs.owners]
        first, second = (0.1 + recoding.lifts(cells, codes) for codes in marks[:2])
        leaning = (chance_of_second(scheme, marks.slots) - 0.5) * (second - first) / (first + second)
        return recoding.gain + float(np.log1p(1.8 * leaning) @ (self.weights(recoding.name) * self.pairs.counts_for))

    def choose(self, earlier: Sequence[Recoding]) -> list[Recoding]:
        """A column that bears a plan's name keeps its literal reading unless something fits better."""
        known: dict[str, list[Recoding]] = {name: [] for name in self.sample.columns}
        for plan in self.plans:
            if (name := self.names.named(plan)) is not None:
                known[name].append(replace(self._observations(name, plan).literal(), by=self.names.by(name, plan)))
        settled = {name: fits[0] for name, fits in known.items() if fits and _is_settled(fits[0])}
        for recoding in (each for each in earlier if each.name not in settled):
            observations = self._observations(recoding.name, recoding.plan)
            cost = self._cost(recoding.name, recoding.plan) + 5 * (recoding.kind != "values")
            cells = recoding.read(observations.column)
            known[recoding.name].append(observations.rated(replace(recoding, by="content"), cells, cost))
        taken = {each.plan.position for each in settled.values()}
        found = list(settled.values())
        for name in (name for name in self.sample.columns if name not in settled):
            free = [plan for plan in self.plans if plan.position not in taken or self.names.closeness(name, plan) > 0]
            found += filter(None, [self._best(name, free, known[name])])
        wanted = Counter(each.plan.position for each in found)
        chosen: list[Recoding] = []
        for recoding in sorted(found, key=lambda each: -self._claim(each) if wanted[each.plan.position] > 1 else 0):
            rivals = [other for other in chosen if other.plan is recoding.plan]
            if not rivals or (recoding.gain > 0 and not any(other.is_sharp for other in rivals)):
                chosen.append(replace(recoding, by=self.names.by(recoding.name, recoding.plan)))
        return sorted(chosen, key=lambda each: each.plan.position)


def _is_settled(recoding: Recoding) -> bool:
    return recoding.is_sharp and recoding.reliability == CLEAN and recoding.gain > 0
