"""Joining all rows of a large leak to a release by key, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from dpfp.core.arrays import joining
from dpfp.core.arrays.joining import Table
from dpfp.core.arrays.spool import Spool
from dpfp.core.marking.cells import CellFormat
from dpfp.core.marking.marker import KeyValues, key_parts
from dpfp.core.tracing.columns.recodings import Literal, Recoding
from dpfp.core.tracing.leak import Leak, Sample
from dpfp.core.tracing.reading.keys import loosened
from dpfp.core.tracing.release import Batch, can_look_up
from dpfp.core.tracing.rows.by_key import Key
from dpfp.core.tracing.rows.row_pairs import Pairs
from dpfp.core.tracing.voting import Tally

_LOOKUP_CELLS = 400_000  # a smaller leak's rows are fetched by key, and a larger one is joined to the whole release
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def forms(sample: Sample, recodings: Sequence[Recoding]) -> dict[str, str]:
    """How to scan the columns of some recodings: in binary where the sample was read so."""

    def is_binary(recoding: Recoding) -> bool:
        column = sample.columns[recoding.name]
        if isinstance(recoding, Literal):
            return column.is_typed_as(recoding.plan)
        return recoding.kind == "rescaled numbers" and column.type.ordered

    return {each.name: "numbers" if is_binary(each) else "texts" for each in recodings}


class KeyJoin:
    """Reads the leak once into a spool, and adds every row that has its key in the release to `tally`."""

    def __init__(self, leak: Leak, key: Key, tally: Tally, temporary_file: Callable[[], IO[bytes]]) -> None:
        self.leak, self.key, self.tally, self.temporary_file = leak, key, tally, temporary_file
        self.release = key.release
        self.plans = list({each.plan.position: each.plan for each in tally.recodings}.values())
        self.spooled: Spool[tuple[list[KeyValues], Table]] = Spool(temporary_file())
        self.keyed_rows = 0

    def _spool(self, rows: Sample) -> None:
        columns = [(part, rows.columns[part.name]) for part in self.key.parts]
        read = [column.keys or part.reader.read(column.text) for part, column in columns]
        keys, has_key = [values for values, _ in read], np.logical_and.reduce([valid for _, valid in read])
        cells = [each.read(rows.columns[each.name]) for each in self.tally.recodings]
        self.tally.count_unreadable(cells)
        narrow: Table = [
            each.astype(np.int8) if isinstance(recoding, Literal) and recoding.axis.size < 128 else each
            for recoding, each in zip(self.tally.recodings, cells, strict=True)
        ]
        if not has_key.all():
            keys, narrow = [key[has_key] for key in keys], [each[has_key] for each in narrow]
        self.keyed_rows += len(narrow[0])
        if len(narrow[0]):
            self.spooled.append((keys, narrow))

    def _hashes(self, keys: Sequence[KeyValues]) -> np.ndarray:
        if len(keys) == 1 and isinstance(keys[0], np.ndarray) and keys[0].ndim == 1:  # one to one, and much quicker
            return keys[0].astype(np.uint64) * _GOLDEN_RATIO
        return self.release.keys.seeds(key_parts(list(map(loosened, keys)) if self.key.loose else keys))[:, 0].copy()

    def _released(self, batch: Batch) -> Table:
        return [
            self._hashes([batch[plan.position] for plan in self.release.key]),
            *(batch[plan.position] for plan in self.plans),
        ]

    def _looked_up(self) -> Iterator[tuple[Table, Table]]:
        for keys, cells in self.spooled:
            if found := self.release.look_up(keys, [*self.release.key, *self.plans]):
                yield from joining.matches([[self._hashes(keys), *cells]], self._released(found))

    def _scanned(self) -> Iterator[tuple[Table, Table]]:
        row_bytes = 8 + sum(CellFormat.for_domain(plan.marking.domain.size).width for plan in self.plans)
        parts = self.release.rows * row_bytes // joining.PART_BYTES + 1
        leaked: Spool[Table] = Spool(self.temporary_file())
        released: Spool[Table] = Spool(self.temporary_file())
        for keys, cells in self.spooled:
            self.leak.check_for_interrupts()
            joining.split([self._hashes(keys), *cells], parts, leaked)
        self.release.scan(
            [*self.release.key, *self.plans], lambda rows: joining.split(self._released(rows), parts, released)
        )
        return joining.partwise_matches(leaked, released, parts)

    def run(self, sample: Sample, genuine: float) -> None:
        wanted = forms(sample, self.tally.recodings)
        for part in self.key.parts:
            binary = part.plan.type.is_binary_key and sample.columns[part.name].type.kind == part.plan.type.kind
            wanted[part.name] = "keys" if binary else "texts"
        self.leak.scan(wanted, self._spool)
        small = (
            self.keyed_rows * (len(self.plans) + 1) <= _LOOKUP_CELLS
            and can_look_up(self.release)
            and not self.key.loose
        )
        for (_, *narrow), (hashes, *cells) in self._looked_up() if small else self._scanned():
            self.leak.check_for_interrupts()
            if count := len(hashes):
                ones = np.ones(count)
                batch = {plan.position: each for plan, each in zip(self.plans, cells, strict=True)}
                pairs = Pairs(self.release, np.arange(count), batch, ones, ones, certain=True)
                self.tally.add(pairs, narrow, genuine)
