"""Matching leaked rows to a release by their contents, when the key is gone.

A released row fits a leaked one if each leaked cell is one of its two candidates. Bitmaps over a batch of the release
find the rows that fit on the most telling columns (blocking); those are then weighed on all columns, and a leaked
row's vote is divided among them in proportion to their likelihood.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.joining import Table, concatenated, take
from dpfp.core.marking.cells import CellFormat
from dpfp.core.method.mechanisms import Codes, Floats, Mechanism

MAX_ROWS = 10_000  # of a leak; more would add time and no certainty
LEAST_WEIGHT = 0.02

_BLOCKING_COLUMNS = 12
_BITMAPS = 256  # for each column; further values share them
_MOST_FITS = 64  # a row that fits more rows than this says nothing
_DAMAGE = 0.05  # the assumed chance that a cell was altered
_INVENTED = 0.05  # the assumed odds that a row is not from the release at all
_CHUNK_WORDS = 1 << 15
_ALL = np.uint64(2**64 - 1)


class _Column:
    """A leaked column's values as classes. A candidate is in a class if rounding could have made it that value."""

    def __init__(self, mechanism: Mechanism, leaked: Codes) -> None:
        self.format, self.size = CellFormat.for_domain(mechanism.size), mechanism.size
        usable = (leaked >= 0) & (leaked < mechanism.size)
        self.values, inverse, counts = np.unique(leaked[usable], return_inverse=True, return_counts=True)
        self.classes = np.full(len(leaked), -1)  # -1 fits anything
        self.classes[usable] = inverse
        self.frequencies = np.append(counts / max(usable.sum(), 1), 1.0)
        rounded = mechanism.name != "categorical" and len(self.values) > 1
        self.tolerance = min(int(np.diff(self.values).min()) // 2, mechanism.size // 10) if rounded else 0

    @property
    def collision_rate(self) -> float:
        return float(self.frequencies[self.classes].mean())

    def candidate_classes(self, cells: NDArray[np.integer]) -> list[NDArray[np.intp]]:
        """For the first and the second candidates; -2 where the leak has no such value."""
        classes = []
        for codes in self.format.unpack(cells)[:2]:
            nearest = np.searchsorted(self.values, codes - self.tolerance)
            reached = np.append(self.values, -self.size)[nearest]
            fits = (np.abs(reached - codes) <= self.tolerance) & (codes >= 0) & (codes < self.size)
            classes.append(np.where(fits, nearest, -2))
        return classes

    def bitmaps(self, cells: NDArray[np.integer]) -> NDArray[np.uint64]:
        """A row of bits for each class, and a last one of ones."""
        words = -(-len(cells) // 64)
        bitmaps = np.zeros((min(len(self.values), _BITMAPS) + 1, words), np.uint64)
        for classes in self.candidate_classes(cells):
            rows = np.flatnonzero(classes >= 0)
            bits = np.uint64(1) << (rows % 64).astype(np.uint64)
            np.bitwise_or.at(bitmaps, (classes[rows] % _BITMAPS, rows // 64), bits)
        bitmaps[-1] = _ALL
        return bitmaps

    def bitmap_numbers(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        return np.where(self.classes[rows] < 0, -1, self.classes[rows] % _BITMAPS)

    def log_odds(self, rows: NDArray[np.intp], cells: NDArray[np.integer]) -> Floats:
        """Of each leaked cell under its paired candidates, against under the column's distribution."""
        classes = self.classes[rows]
        first, second = self.candidate_classes(cells)
        chance = ((first == classes) * 0.5 + (second == classes) * 0.5) / self.frequencies[classes]
        return np.where(classes < 0, 0.0, np.log((1 - _DAMAGE) * chance + _DAMAGE))


class Matcher:
    """Feed it the release once for each of `tolerances`, calling `begin` before each pass, then read `result`."""

    def __init__(self, mechanisms: Sequence[Mechanism], leaked: Sequence[Codes], release_rows: int) -> None:
        self._columns = [_Column(*pair) for pair in zip(mechanisms, leaked, strict=True)]
        self._blocking = sorted(range(len(leaked)), key=lambda index: self._columns[index].collision_rate)
        self._blocking = self._blocking[:_BLOCKING_COLUMNS]
        self.tolerances = sorted({0, min(3, len(self._blocking) // 4)})  # how many blocking columns may disagree
        self._log_totals = np.full(len(leaked[0]), math.log(_INVENTED * max(release_rows, 1)))
        self._fits = np.zeros(len(leaked[0]), np.int64)
        self._pairs: list[Table] = []  # leaked row, log odds, then the released row's cells

    def begin(self, tolerance: int) -> bool:
        """Whether any leaked row is still without a likely match."""
        self._tolerance, self._open = tolerance, self._fits <= _MOST_FITS
        for rows, weights, _ in self._weighed():
            self._open &= np.bincount(rows, weights, len(self._open)) < 0.5
        self._pairs = [take(pairs, np.flatnonzero(~self._open[pairs[0]])) for pairs in self._pairs]
        self._fits[self._open] = 0
        return bool(self._open.any())

    def _blocked(self, cells: Table) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """Pairs of a leaked row and the batch's rows that disagree with it on the fewest blocking columns."""
        bitmaps = [self._columns[index].bitmaps(cells[index]) for index in self._blocking]
        open_rows = np.flatnonzero(self._open & (self._fits <= _MOST_FITS))
        words = bitmaps[0].shape[1]
        for rows in np.array_split(open_rows, len(open_rows) * words // _CHUNK_WORDS + 1):
            within = [np.full((len(rows), words), _ALL) for _ in range(self._tolerance + 1)]
            for index, bitmap in zip(self._blocking, bitmaps, strict=True):
                agrees = bitmap[self._columns[index].bitmap_numbers(rows)]
                for misses in range(self._tolerance, 0, -1):
                    within[misses] &= agrees
                    within[misses] |= within[misses - 1]
                within[0] &= agrees
            best = within[-1]
            for closer in within[-2::-1]:
                found = closer.any(axis=1)
                best[found] = closer[found]
            crowded = np.count_nonzero(best, axis=1) > _MOST_FITS
            self._fits[rows[crowded]] += _MOST_FITS + 1
            best[crowded] = 0
            place, word = np.nonzero(best)
            pair, bit = np.nonzero(np.unpackbits(best[place, word][:, None].view(np.uint8), axis=1, bitorder="little"))
            released = word[pair] * 64 + bit
            yield rows[place[pair]][released < len(cells[0])], released[released < len(cells[0])]

    def add(self, cells: Table) -> None:
        """A batch of the release: its packed cells, for each of the leak's columns."""
        leaked, released = (np.concatenate(side) for side in zip(*self._blocked(cells), strict=True))
        if not self._tolerance:
            self._fits += np.bincount(leaked, minlength=len(self._fits))
        log_odds = np.zeros(len(leaked))
        for column, packed in zip(self._columns, cells, strict=True):
            log_odds += column.log_odds(leaked, packed[released])
        np.logaddexp.at(self._log_totals, leaked, log_odds)
        likely = np.flatnonzero(log_odds - self._log_totals[leaked] >= math.log(LEAST_WEIGHT))
        self._pairs.append([leaked[likely], log_odds[likely], *take(cells, released[likely])])

    def _weighed(self) -> Iterator[tuple[NDArray[np.intp], Floats, Table]]:
        if pairs := concatenated(self._pairs):
            weights = np.exp(pairs[1] - self._log_totals[pairs[0]])
            kept = np.flatnonzero((weights >= LEAST_WEIGHT) & (self._fits[pairs[0]] <= _MOST_FITS))
            yield pairs[0][kept], weights[kept], take(pairs[2:], kept)

    def result(self) -> tuple[NDArray[np.intp], Floats, Table] | None:
        """For each match: the leaked row, the probability that it came from the released one, and that one's cells."""
        return next(self._weighed(), None)
