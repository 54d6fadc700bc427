"""Fitting one leaked column to one marked column, on rows that have been matched."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from dpfp.core.method.mechanisms import Codes, Floats
from dpfp.core.method.schemes import Marks
from dpfp.core.tracing.columns.ranks import Ranks, sums
from dpfp.core.tracing.columns.recodings import RELIABILITIES, Curve, Literal, Recoding, Table
from dpfp.core.tracing.leak import LeakColumn, Rows, Scale
from dpfp.core.tracing.reading.cells import is_nothing
from dpfp.core.tracing.release import Axis

R = TypeVar("R", bound=Recoding)

_BLURS = (0.0004, 0.0015, 0.005, 0.012, 0.03, 0.07, 0.16)  # as shares of a column's range, or of its rows
_BLUR_COST = 3.0  # the costs are in the units of a gain
_CURVE_COST = 10.0
_TABLE_COST = 4.0
_CLEAN_BONUS = 2.0
_MOST_CODES = 4096
_MOST_ENTRIES = 1 << 19
_MOST_BINS = 32
_ROUNDS = 4


@dataclass
class Observations:
    """Pairs of a leaked cell and a released one. A row may be in several pairs, whose `weights` add up to at most 1."""

    column: LeakColumn
    axis: Axis
    rows: Rows  # of `column`, for each pair
    marks: Marks
    chance: Floats  # that the second candidate was shown
    weights: Floats
    counts_for: Floats  # for each row of `column`: less than 1 if others repeat it

    @cached_property
    def _sides(self) -> list[tuple[Codes, Floats]]:
        return [(self.marks.first, 1 - self.chance), (self.marks.second, self.chance)]

    @cached_property
    def _codes(self) -> Codes:
        return np.concatenate([self.marks.first, self.marks.second])

    @cached_property
    def _prior(self) -> Floats:
        """How much each of `_codes` counts before its leaked cell is looked at."""
        weights = self.weights * self.counts_for[self.rows]
        return np.concatenate([weights * chance for _, chance in self._sides]) * self.axis.holds(self._codes)

    @cached_property
    def shown(self) -> Ranks:
        held = self.axis.holds(self._codes)
        return Ranks(self.axis.places(self._codes[held]), self._prior[held])

    def _row_lifts(self, recoding: Recoding, cells: Codes) -> tuple[Floats, list[Floats]]:
        """Each row's lift less 1, and each side's part of a pair's lift."""
        lifts = recoding.lifts(cells[self.rows], self._codes.reshape(2, -1))
        lifts *= recoding.discounts(cells, self.counts_for)[self.rows]
        parts = [chance * each for each, (_, chance) in zip(lifts, self._sides, strict=True)]
        return sums(self.rows, self.weights * (parts[0] + parts[1] - 1), len(cells)), parts

    def gains(self, recoding: Recoding, cells: Codes) -> Floats:
        """For each of RELIABILITIES."""
        excess = np.maximum(self._row_lifts(recoding, cells)[0], -1)
        return (np.log1p(RELIABILITIES[:, None] * excess) * self.counts_for).sum(axis=1)

    def rated(self, recoding: R, cells: Codes, cost: float = 0.0) -> R:
        gains = self.gains(recoding, cells)
        best = int(np.argmax(gains + _CLEAN_BONUS * (RELIABILITIES[-1] == RELIABILITIES)))
        return replace(recoding, reliability=float(RELIABILITIES[best]), gain=float(gains[best]) - cost)

    def _responsibilities(self, recoding: Recoding, cells: Codes) -> Floats:
        """The chance that each of `_codes` is what its leaked cell came from."""
        excess, parts = self._row_lifts(recoding, cells)
        reliability = min(recoding.reliability, 0.95)
        scale = self.weights * (self.counts_for * reliability / (1 + reliability * np.maximum(excess, -1)))[self.rows]
        return np.concatenate([scale * part for part in parts])

    def literal(self, may_blur: bool = True) -> Literal:
        exact = Literal(self.column.name, self.axis, self.column.cell_reader(self.axis.plan), self.shown)
        cells = exact.read(self.column)
        best = self.rated(exact, cells)
        if best.reliability < RELIABILITIES[-1] and self.axis.ordered and may_blur:
            extent = float(np.ptp(self.shown.values))
            blurs = {0.7, *(extent * share for share in _BLURS if extent * share > 1)}
            return likeliest([best, *(self.rated(replace(exact, blur=blur), cells, _BLUR_COST) for blur in blurs)])
        return best

    def table(self) -> Table | None:
        """Each code takes the label that gains most, given what the other candidate of each cell explains."""
        found, size = self.column.categories, self.axis.size
        labels = {label: number for number, label in enumerate(each for each in found.labels if not is_nothing(each))}
        if not 2 <= len(labels) <= min(size + 8, _MOST_ENTRIES // size) or size > _MOST_CODES:
            return None
        table = Table(self.column.name, self.axis, labels, np.full(size, -1), np.ones(len(labels)), reliability=0.9)
        cells = table.read(self.column)
        leaked, codes = np.tile(cells[self.rows], 2), np.clip(self._codes, 0, size - 1)
        weights = np.tile(self.weights * self.counts_for[self.rows], 2) * (leaked >= 0) * self.axis.holds(self._codes)
        leaked, chances = np.maximum(leaked, 0), np.concatenate([chance for _, chance in self._sides])
        shares = (np.bincount(leaked, weights, len(labels)) + 0.5) / (weights.sum() + len(labels) / 2)
        alike, others = np.tile(self.marks.first == self.marks.second, 2), np.roll(codes, len(self.rows))
        seen = np.bincount(codes, self._prior, size)
        for _ in range(_ROUNDS):
            rest = 0.1 + 0.9 * np.where(alike, 0, (1 - chances) * table.lift(leaked, others))
            gains = weights * np.log1p(0.9 * np.where(alike, 1, chances) / shares[leaked] / rest) * (1 - alike / 2)
            scores = np.bincount(codes * len(labels) + leaked, gains, size * len(labels)).reshape(size, -1)
            table.label_of = np.where(seen > 0.05, (scores + np.log(shares)).argmax(axis=1), -1)
            table.shares = np.bincount(table.label_of + 1, seen, len(labels) + 1)[1:] / max(seen.sum(), 1e-9)
        return self.rated(table, cells, _TABLE_COST - float(np.log(shares)[table.label_of[table.label_of >= 0]].sum()))

    def _amounts(self) -> Callable[[LeakColumn], Floats] | None:
        """The column as numbers that rise with the codes. Words for bins take the mean rank of their candidates."""
        ranks = self.shown.middle[self.shown.spots(self.axis.places(self._codes))] - 0.5
        if self.column.is_numeric:
            amounts, scale = np.tile(self.column.amounts[self.rows], 2), self.column.scale
            known = ~np.isnan(amounts)
            leaked = Ranks(amounts[known], self._prior[known])
            together = (self._prior * ranks)[known] @ (leaked.middle[leaked.spots(amounts[known])] - 0.5)
            return rising(scale, 1 if together >= 0 else -1)
        found = self.column.categories
        if len(found.labels) > _MOST_BINS:
            return None
        totals, counts = (
            np.bincount(np.tile(found.indexes[self.rows], 2), w) for w in (self._prior * ranks, self._prior)
        )
        known_labels = zip(found.labels, totals / np.maximum(counts, 1e-9), strict=False)
        means = {label: mean for label, mean in known_labels if not is_nothing(label)}
        return lambda other: np.array([means.get(each, np.nan) for each in other.categories.labels])[
            other.categories.indexes
        ]

    def curve(self) -> Curve | None:
        """Rank is matched to rank, among the candidates that the last round took to be the shown ones."""
        if not self.axis.ordered or (amounts := self._amounts()) is None:
            return None
        leaked, places = np.tile(amounts(self.column)[self.rows], 2), self.axis.places(self._codes)
        usable = ~np.isnan(leaked) & self.axis.holds(self._codes)
        weights, fits = self._prior, list[Curve]()
        for _ in range(_ROUNDS if usable.any() else 0):
            ranks = Ranks(leaked[usable], weights[usable]), Ranks(places[usable], weights[usable])
            curve = Curve(self.column.name, self.axis, amounts, *ranks, blur=1)
            cells, least = curve.read(self.column), 1 / max(ranks[0].total, 8)
            blurs = {max(blur, least) for blur in _BLURS if not fits or fits[-1].blur / 20 < blur <= fits[-1].blur * 3}
            fits.append(
                likeliest(self.rated(replace(curve, blur=blur), cells, _CURVE_COST) for blur in blurs or [least])
            )
            if fits[-1].gain < -_CURVE_COST / 2:
                break
            weights = self._responsibilities(fits[-1], cells) + 0.02 * self._prior
        return likeliest(fits) if fits else None


def rising(scale: Scale, sign: int) -> Callable[[LeakColumn], Floats]:
    return lambda column: sign * column.amounts_by(scale)


def likeliest(recodings: Iterable[R]) -> R:
    return max(recodings, key=lambda recoding: recoding.gain)


def dependence(first: Rows, second: Rows, weights: Floats) -> float:
    """How far two columns of small numbers are from independent, in standard deviations."""
    width = int(second.max()) + 1
    table = np.bincount(first * width + second, weights, (int(first.max()) + 1) * width).reshape(-1, width)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if (freedom := (len(table) - 1) * (table.shape[1] - 1)) <= 0:
        return 0.0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    square = float(((table - expected) ** 2 / expected).sum() * weights.sum() / (weights**2).sum())
    return (square - freedom) / math.sqrt(2 * freedom)
