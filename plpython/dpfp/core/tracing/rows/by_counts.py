"""Tracing how often each combination of values occurs, where no row can be identified.

Stand-in fingerprints, drawn from a fixed seed, give the counts to expect. A slot's vote is how far a 1 there moves the
counts towards the leak's.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from dpfp.core.method.mechanisms import Floats
from dpfp.core.method.schemes import Scheme
from dpfp.core.tracing.columns.grouping import Grouping
from dpfp.core.tracing.columns.recodings import Recoding
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak, Rows, Sample
from dpfp.core.tracing.release import Batch, Release, chance_of_second, marks_of, size
from dpfp.core.tracing.rows.identities import Identity
from dpfp.core.tracing.rows.key_join import forms
from dpfp.core.tracing.voting import Tally

_MOST_CLASSES = 100
_MOST_CELLS = 1 << 20  # more combinations share these by a hash
_WORK = 10**8  # released cells times stand-ins
_STAND_INS = (4, 32)
_LEAST_EVIDENCE = 2.0  # in nats; with less to hope for, the release is not read
_RAKING_ROUNDS = 8


def row_weights(sample: Sample, count: str | None) -> Floats:
    """How many rows each of a sample's stands for."""
    return np.ones(sample.rows) if count is None else np.clip(np.nan_to_num(sample.columns[count].amounts), 0, 1e15)


@functools.lru_cache(maxsize=4)
def _stand_ins(scheme: Scheme, count: int) -> np.ndarray:
    """Each slot is 1 in its due share of them, which leaves less noise than independent draws would."""
    biases, random = chance_of_second(scheme, np.arange(scheme.slots, dtype=np.int32)), np.random.default_rng(0)
    turns = random.permuted(np.tile(np.arange(count, dtype=np.int8)[:, None], scheme.slots), axis=0)
    return turns < (biases * count - random.random(scheme.slots)).astype(np.float32)


class Counts:
    """A table of counts over the classes of some columns. `count` is the leak's column of them, if it has one."""

    def __init__(
        self,
        sample: Sample,
        release: Release,
        recodings: Sequence[Recoding],
        count: str | None,
        identity: Identity | None,
    ) -> None:
        self.sample, self.release, self.count, self.identity = sample, release, count, identity
        self.tally, weights = Tally(release, recodings), row_weights(sample, count)
        self.groupings = [
            Grouping(each, each.read(sample.columns[each.name]), weights, _MOST_CLASSES) for each in recodings
        ]
        self.shape = [each.size for each in self.groupings] + [identity.size + 1 if identity else 1]
        self.hashed = math.prod(self.shape) > _MOST_CELLS
        if self.hashed:
            self.strides = (np.random.default_rng(0).integers(_MOST_CELLS, size=len(self.shape)) | 1).tolist()
        else:
            self.strides = [math.prod(self.shape[place + 1 :]) for place in range(len(self.shape))]
        self.observed = np.zeros(min(math.prod(self.shape), _MOST_CELLS))

    def _observe(self, rows: Sample) -> None:
        cells = [each.recoding.read(rows.columns[each.recoding.name]) for each in self.groupings]
        self.tally.count_unreadable(cells)
        classes = [each.of_cells(column) for each, column in zip(self.groupings, cells, strict=True)]
        classes.append(self.identity.of_leak(rows) if self.identity else np.zeros(rows.rows, np.intp))
        places = sum(each.astype(np.int64) * stride for each, stride in zip(classes, self.strides, strict=True))
        weights = row_weights(rows, self.count) * np.logical_and.reduce([each >= 0 for each in classes])
        self.observed += np.bincount(np.asarray(places) % len(self.observed), weights, len(self.observed))

    def _copies(
        self, batch: Batch, stand_ins: np.ndarray
    ) -> tuple[list[tuple[Rows, Rows]], Iterator[tuple[Rows, list[np.ndarray]]]]:
        """Each column's slots, with how far a 1 moves a row; and for each stand-in, the rows' places and bits."""
        start = self.identity.of_release(batch) % self.shape[-1] * self.strides[-1] if self.identity else 0
        places, moves = np.zeros(size(batch), np.int64) + start, list[tuple[Rows, Rows]]()
        for grouping, stride in zip(self.groupings, self.strides, strict=False):
            marks = marks_of(grouping.axis.plan, batch)
            first, second = (grouping.of_codes(codes).astype(np.int64) * stride for codes in marks[:2])
            places += first
            if related := [move for slots, move in moves if np.array_equal(slots, marks.slots)]:
                related[0] += second - first
            else:
                moves.append((marks.slots.astype(np.intp), second - first))

        def copies() -> Iterator[tuple[Rows, list[np.ndarray]]]:
            for stand_in in stand_ins:
                bits = [stand_in[slots] for slots, _ in moves]
                yield places + sum(bit * move for bit, (_, move) in zip(bits, moves, strict=True)), bits

        return moves, copies()

    def _wrapped(self, places: Rows) -> Rows:
        return places & (_MOST_CELLS - 1) if self.hashed else places

    def _scales(self, expected: Floats) -> Floats:
        """What share of each cell's rows leaked. It varies only with columns that the leak was clearly filtered by."""
        observed = self.observed * (expected > 0)
        scales = np.full(len(expected), observed.sum() / max(expected.sum(), 1e-9))
        if self.hashed:
            return scales
        scales, table = scales.reshape(self.shape), observed.reshape(self.shape)
        for _ in range(_RAKING_ROUNDS):
            fitted = expected.reshape(self.shape) * scales
            others = [tuple(each for each in range(len(self.shape)) if each != axis) for axis in range(len(self.shape))]
            margins = [(table.sum(axes, keepdims=True), fitted.sum(axes, keepdims=True)) for axes in others]
            misfits = [((seen - due) ** 2 / (due + 1)).sum() / (3 * due.size + 15) for seen, due in margins]
            if max(misfits) < 1:
                break
            seen, due = margins[int(np.argmax(misfits))]
            scales = scales * seen / np.maximum(due, 1e-9)
        return scales.ravel()

    def _residuals(self, expected: Floats) -> Floats:
        """A count that is far off, or missing where many were due, was suppressed or made up, and is not trusted."""
        scales = self._scales(expected)
        usable = (scales > 0) & (expected > 0) & ((self.observed > 0) | (self.count is None) | (expected < 1))
        if not usable.any():
            return np.zeros(len(expected))
        excess, variances = (self.observed - scales * expected) * usable, np.maximum(scales, 1e-12) * (expected + 1)
        squares = excess**2 / variances
        well_filled = squares[usable & (self.observed > 0) & (expected * scales > 5)]
        dispersion = max(float(np.median(well_filled)) / 0.455, 1e-9) if len(well_filled) > 20 else 1.0
        limits = 4 * np.sqrt(dispersion * variances) + 3 * (dispersion > 0.01)
        return np.clip(excess, -limits, limits) / ((expected + 1) * max(dispersion, float(scales.max()) / 4))

    def _vote(self, leak: Leak) -> None:
        release, plans = self.release, [each.axis.plan for each in self.groupings]
        count = int(np.clip(_WORK // max(release.rows * len(plans), 1), *_STAND_INS))
        stand_ins, slot_count = _stand_ins(release.scheme, count), release.scheme.slots
        expected = np.zeros(len(self.observed))

        def expect(batch: Batch) -> None:
            places = [self._wrapped(each) for each, _ in self._copies(batch, stand_ins)[1]]
            expected[:] += np.bincount(np.concatenate(places), minlength=len(expected)) / count

        def vote(batch: Batch) -> None:
            moves, copies = self._copies(batch, stand_ins)
            moving = [np.flatnonzero(move) for _, move in moves]
            sums = [np.zeros(len(rows)) for rows in moving]
            steps = [move[rows] for (_, move), rows in zip(moves, moving, strict=True)]
            for places, bits in copies:
                leak.check_for_interrupts()
                for rows, step, bit, total in zip(moving, steps, bits, sums, strict=True):
                    without = places[rows] - bit[rows] * step
                    total += residuals[self._wrapped(without + step)] - residuals[self._wrapped(without)]
            for (slots, _), rows, total in zip(moves, moving, sums, strict=True):
                self.tally.margins += np.bincount(slots[rows], total / count, slot_count)
            self.tally.voted += [
                np.count_nonzero(each.first != each.second) for each in (marks_of(plan, batch) for plan in plans)
            ]

        read = plans + (self.identity.plans if self.identity else [])
        release.scan(read, expect)
        residuals = self._residuals(expected)
        release.scan(read, vote)

    def trace(self, leak: Leak, whole: bool) -> Finding:
        """With `whole`, all of the leak is counted, and otherwise only the sample."""
        identifiers = self.identity.identifiers if self.identity else []
        if whole and not self.sample.whole and self.count is None:
            leak.scan(
                forms(self.sample, self.tally.recodings) | {each.name: "texts" for each in identifiers}, self._observe
            )
        else:
            self._observe(self.sample)
        self.tally.rows, cells = round(float(self.observed.sum())), math.prod(max(each - 1, 1) for each in self.shape)
        share = 1 if self.count else min(self.tally.rows / max(self.release.rows, 1), 1)
        if self.tally.rows and share * min(cells, self.release.rows) / 2 >= _LEAST_EVIDENCE:
            self._vote(leak)
        finding = Finding(self.release, "counts", self.tally, self.sample, counts=int(np.count_nonzero(self.observed)))
        finding.identifiers = [(each.plan, each.name) for each in identifiers]
        finding.count_columns = finding.names(self.count) if self.count else ()
        return finding
