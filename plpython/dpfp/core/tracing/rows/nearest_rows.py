"""Finding, for each leaked row, the released rows whose candidates fit it best.

Every pair is first scored roughly, in bytes, by how far it falls short of a perfect fit. Only the few that come near a
row's best are then weighed exactly.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.mechanisms import Codes, Floats
from dpfp.core.tracing.columns.recodings import Curve, Literal, Recoding
from dpfp.core.tracing.leak import Rows, Sample
from dpfp.core.tracing.release import Batch, Release, chance_of_second, marks_of, size
from dpfp.core.tracing.rows import row_pairs
from dpfp.core.tracing.rows.identities import Identity
from dpfp.core.tracing.rows.row_pairs import Pairs, log_odds_of

ROUGH_COLUMNS = 17  # so many shortfalls fit in a byte

_UNIT = 0.5  # of a shortfall, in nats
_MISS, _UNLIKELY, _SLACK = 14, 2, 6  # shortfalls: at most for a miss; for the less likely candidate; from a row's best
_BUCKETS = 256
_BLOCK_ROWS, _BLOCK_BYTES = 8192, 1 << 19
_LOT = 50_000
_CROWD = 128  # a leaked row that fits more rows of one block says nothing
_MOST_PAIRS = 24  # for each leaked row
_LEAST_SHARE = 0.003  # of the odds of a row's best pair
_HOPELESS = 4.5  # nats by which a row's cells may fall short of singling out one released row


class _Rough:
    """One column's shortfalls, by the class of a leaked cell and the bucket of a candidate."""

    def __init__(self, recoding: Recoding, cells: Codes) -> None:
        self.recoding, self.edges = recoding, None
        values, classes = np.unique(np.maximum(cells, 0), return_inverse=True)
        peaks = np.log(np.maximum(recoding.peak(values), 1))
        if (span := recoding.span(values)) is None:
            hits = recoding.lift(values[:, None], np.arange(recoding.axis.size)[None, :]) > 0
            misses = peaks
        else:
            assert isinstance(recoding, Literal | Curve)
            self.edges = np.unique(recoding.shown.quantiles(np.linspace(0, 1, _BUCKETS)))
            low, high = (np.searchsorted(self.edges, end) for end in span)
            _, firsts, merged = np.unique((low + high) // 2 * 8 + np.minimum(high - low, 7), True, True)
            lows, highs = np.full(len(firsts), _BUCKETS), np.zeros(len(firsts), np.intp)
            np.minimum.at(lows, merged, low)
            np.maximum.at(highs, merged, high)
            buckets = np.arange(len(self.edges) + 1)
            hits, misses = (lows[:, None] <= buckets) & (buckets <= highs[:, None]), peaks[firsts]
        self.peaks = np.where(cells < 0, 0, peaks[classes])
        self.classes = np.where(cells < 0, len(hits), classes if span is None else merged[classes])
        odds = min(recoding.reliability, 0.9) / (1 - min(recoding.reliability, 0.9))
        shortfalls = np.minimum(np.log1p(odds * np.exp(misses)) / _UNIT, _MISS).astype(np.uint8)
        self.table = np.pad(~np.pad(hits, ((0, 0), (0, 1))) * shortfalls[:, None], ((0, 1), (0, 0)))

    def shortfalls(self, release: Release, batch: Batch) -> NDArray[np.uint8]:
        """A row for each class, and a column for each released row."""
        axis, marks = self.recoding.axis, marks_of(self.recoding.plan, batch)
        leans = chance_of_second(release.scheme, marks.slots) > 0.5
        sides = []
        for codes in (np.where(leans, marks.second, marks.first), np.where(leans, marks.first, marks.second)):
            buckets = codes if self.edges is None else np.searchsorted(self.edges, axis.places(codes))
            sides.append(self.table.take(np.where(axis.holds(codes), buckets, self.table.shape[1] - 1), axis=1))
        sides[1] += np.uint8(_UNLIKELY * (release.scheme.slots > len(release.scheme.biases) > 1))
        return np.minimum(sides[0], sides[1], out=sides[0])


def identifiable(sample: Sample, recodings: Sequence[Recoding], options: float) -> Rows:
    """The rows whose cells could nearly single out one of so many released rows."""
    total = np.zeros(sample.rows)
    for recoding in recodings:
        cells = recoding.read(sample.columns[recoding.name])
        total += (cells >= 0) * np.maximum(np.log(recoding.peak(np.maximum(cells, 0))) - 0.15, 0)
    return np.flatnonzero((total > 0) & (total >= math.log(max(options, 1)) - _HOPELESS))


class NearestRows:
    """`options` is how many released rows a leaked one could be. With `identity`, only rows of its class can."""

    def __init__(
        self,
        sample: Sample,
        rows: Rows,
        release: Release,
        recodings: Sequence[Recoding],
        identity: Identity | None,
        options: float,
    ) -> None:
        self.rows, self.release, self.recodings, self.identity, self.options = (
            rows,
            release,
            recodings,
            identity,
            options,
        )
        part = sample.take(rows)
        self.cells = [each.read(part.columns[each.name]) for each in recodings]
        rough = map(_Rough, recodings, self.cells)
        self.rough = sorted(rough, key=lambda each: -each.peaks.mean() * each.recoding.reliability)[:ROUGH_COLUMNS]
        room = (sum(each.peaks for each in self.rough) - math.log(max(options / 200, 1))) / _UNIT
        self.limits = np.clip(room, _UNLIKELY + 1, 250).astype(np.uint8)
        self.best = np.full(len(rows), -np.inf)
        self.scanned = 0
        self.found: list[tuple[Rows, Floats, Batch]] = []

    def _near(self, block: Batch, classes: Rows | None) -> Iterator[tuple[Rows, Rows]]:
        """Pairs of a leaked row and one of the block's, in lots of a bounded size."""
        tables, found = [each.shortfalls(self.release, block) for each in self.rough], []
        step = max(_BLOCK_BYTES // size(block), 1)
        for start in range(0, len(self.rows), step):
            part = slice(start, start + step)
            totals = tables[0][self.rough[0].classes[part]]
            for rough, table in zip(self.rough[1:], tables[1:], strict=True):
                totals += table[rough.classes[part]]
            if self.identity is not None:
                totals[self.identity.of_sample[self.rows[part], None] != classes] = 255
            least = totals.min(axis=1)
            self.limits[part] = np.minimum(self.limits[part], np.minimum(least, 240) + _SLACK)
            hopeful = np.flatnonzero(least <= self.limits[part])
            leaked, released = np.divmod(
                np.flatnonzero(totals[hopeful] <= self.limits[part][hopeful, None]), size(block)
            )
            uncrowded = np.bincount(leaked)[leaked] <= _CROWD
            found.append((start + hopeful[leaked[uncrowded]], released[uncrowded]))
            if start + step >= len(self.rows) or sum(len(each[0]) for each in found) > _LOT:
                yield np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])
                found = []

    def _add(self, block: Batch, leaked: Rows, released: Rows) -> None:
        if not len(leaked):
            return
        used = {each.plan.position: block[each.plan.position][released] for each in self.recodings}
        log_odds = np.zeros(len(leaked))
        pairs = Pairs(self.release, leaked, used, np.ones(0), np.ones(0), certain=False)
        for recoding, cells in zip(self.recodings, self.cells, strict=True):
            log_odds += log_odds_of(min(recoding.reliability, 0.95), pairs.lifts(recoding, cells[leaked]))
        firsts = leaked[pairs.starts]
        self.best[firsts] = np.maximum(self.best[firsts], np.maximum.reduceat(log_odds, pairs.starts))
        if len(kept := np.flatnonzero(log_odds >= self.best[leaked] + math.log(_LEAST_SHARE))):
            self.found.append((leaked[kept], log_odds[kept], row_pairs.chosen(self.release, block, released[kept])))
        if sum(len(each[0]) for each in self.found) > 1.25 * _MOST_PAIRS * len(self.rows) + _LOT:
            self._prune()

    def _prune(self) -> None:
        leaked, log_odds = (np.concatenate([each[side] for each in self.found]) for side in (0, 1))
        order = np.lexsort((-log_odds, leaked))
        places = np.arange(len(order)) - np.searchsorted(leaked[order], leaked[order])
        kept = order[(places < _MOST_PAIRS) & (log_odds[order] >= self.best[leaked[order]] + math.log(_LEAST_SHARE))]
        cells = row_pairs.joined([each[2] for each in self.found])
        self.found = [(leaked[kept], log_odds[kept], {place: column[kept] for place, column in cells.items()})]

    def search(self, check_for_interrupts: Callable[[], None]) -> Pairs | None:
        def add(batch: Batch) -> None:
            for start in range(0, size(batch), _BLOCK_ROWS):
                check_for_interrupts()
                rows = np.arange(start, min(start + _BLOCK_ROWS, size(batch)))
                block = {place: column[rows] for place, column in batch.items()}
                block[row_pairs.NUMBERS] = self.scanned + rows
                for pairs in self._near(block, self.identity.of_release(block) if self.identity else None):
                    self._add(block, *pairs)
            self.scanned += size(batch)

        self.release.scan(row_pairs.wanted(self.release, self.identity.plans if self.identity else ()), add)
        if not self.found:
            return None
        self._prune()
        leaked, _, cells = self.found[0]
        prior, unpaired = np.full(len(leaked), 1 / self.options), len(self.rows) - len(np.unique(leaked))
        return Pairs(self.release, self.rows[leaked], cells, prior, np.ones(len(leaked)), False, unpaired)
