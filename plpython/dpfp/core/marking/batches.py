"""A source's rows in memory, a batch at a time, and a small sample of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.texts import Indexes, Texts
from dpfp.core.method.keys import KeyPart, integer_part
from dpfp.core.planning.domains import Vector
from dpfp.core.planning.profile import LONGEST_LABEL

KeyValues = NDArray[Any] | Texts  # integers, rows of a uuid's sixteen bytes, or anything else as text

_SAMPLE_ROWS = 4096


@dataclass
class SourceBatch:
    """`kept` and `vectors` are indexed by the column's position, and `key_places` has the positions of `keys`."""

    keys: list[KeyValues]
    kept: dict[int, Texts]
    vectors: dict[int, Vector]
    key_places: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.keys[0])

    def __getitem__(self, rows: Indexes) -> "SourceBatch":
        kept = {position: texts[rows] for position, texts in self.kept.items()}
        vectors = {position: vector[rows] for position, vector in self.vectors.items()}
        return SourceBatch([key[rows] for key in self.keys], kept, vectors, self.key_places)

    def public(self, position: int) -> KeyValues:
        """A key column or a kept one."""
        return self.kept[position] if position in self.kept else self.keys[self.key_places.index(position)]

    def has_all(self, positions: Sequence[int]) -> NDArray[np.bool_]:
        """Which rows have no NULL in these public columns."""
        present = np.ones(len(self), bool)
        for position in self.kept.keys() & positions:
            present &= self.kept[position].lengths >= 0
        return present


def key_parts(keys: Sequence[KeyValues]) -> list[KeyPart]:
    return [key if isinstance(key, Texts) or key.ndim == 2 else integer_part(key) for key in keys]


def _compact(texts: Texts, longest: int) -> Texts:
    """In a buffer of their own, with NULL for those that are too long."""
    short = Texts(texts.data, texts.starts, np.where(texts.lengths > longest, -1, texts.lengths))
    return Texts.of(short.strings())


class Sample:
    """Every row of a small source, and of a large one a few thousand, each as likely as any other."""

    def __init__(self) -> None:
        self.batches: list[SourceBatch] = []
        self._rate, self._random = 1.0, np.random.default_rng(0)

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def _thinned(self, batch: SourceBatch, rate: float) -> SourceBatch:
        count = self._random.binomial(len(batch), rate)
        return batch[np.sort(self._random.choice(len(batch), count, replace=False, shuffle=False))]

    def add(self, batch: SourceBatch) -> None:
        while len(self) + len(batch) * self._rate > 2 * _SAMPLE_ROWS:
            self._rate /= 2
            self.batches = list(filter(len, (self._thinned(each, 0.5) for each in self.batches)))
        if len(taken := self._thinned(batch, self._rate)):
            taken.keys = [Texts.of(key.strings()) if isinstance(key, Texts) else key for key in taken.keys]
            taken.kept = {position: _compact(texts, LONGEST_LABEL) for position, texts in taken.kept.items()}
            self.batches.append(taken)
