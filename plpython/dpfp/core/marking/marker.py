"""Marking batches of a source's rows for one release."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.texts import Texts
from dpfp.core.marking.cells import CellFormat
from dpfp.core.marking.noise_effects import NoiseEffect
from dpfp.core.method.keys import Blocks, KeyPart, ReleaseKeys, derive, encrypt, integer_part, row_seeds
from dpfp.core.method.mechanisms import Codes
from dpfp.core.method.schemes import Scheme
from dpfp.core.method.svt import Densities
from dpfp.core.planning.domains import OUTSIDE, Vector
from dpfp.core.planning.plans import ColumnPlan

KeyValues = NDArray[Any] | Texts  # integers, rows of a uuid's sixteen bytes, or anything else as text
Rows = NDArray[np.bool_]


@dataclass
class SourceBatch:
    """`kept` and `vectors` are indexed by the column's position."""

    keys: list[KeyValues]
    kept: dict[int, Texts]
    vectors: dict[int, Vector]

    def __len__(self) -> int:
        return len(self.keys[0])


@dataclass
class MarkedBatch:
    keys: list[KeyValues]
    digests: NDArray[np.int64]
    kept: dict[int, Texts]
    cells: dict[int, NDArray[np.integer]]


def key_parts(keys: Sequence[KeyValues]) -> list[KeyPart]:
    return [key if isinstance(key, Texts) or key.ndim == 2 else integer_part(key) for key in keys]


class Marker:
    """Gathers `effects` and `densities` over the rows that it marks."""

    def __init__(self, scheme: Scheme, keys: ReleaseKeys, plans: Sequence[ColumnPlan], densities: Densities) -> None:
        self.scheme, self.keys, self.densities = scheme, keys, densities
        self.marked = [plan for plan in plans if plan.action == "mark"]
        self.effects = {plan.position: NoiseEffect(plan.marking.mechanism) for plan in self.marked}

    def digests(self, batch: SourceBatch) -> NDArray[np.int64]:
        codes = {plan.position: plan.marking.domain.encode(batch.vectors[plan.position])[0] for plan in self.marked}
        return self._digests(self.keys.seeds(key_parts(batch.keys)), codes, batch.kept)

    def _digests(self, seeds: Blocks, codes: dict[int, Codes], kept: dict[int, Texts]) -> NDArray[np.int64]:
        """A keyed checksum of each row's true values, by which a refresh counts the rows that have changed."""
        key = derive(self.keys.key, "digest")
        parts: list[KeyPart] = [seeds.view(np.uint8), *(kept[position] for position in sorted(kept))]
        digests = row_seeds(key, parts)[:, 0].astype(np.int64)
        for position, column in codes.items():
            digests += column.astype(np.int64) * (int.from_bytes(derive(key, position)[:8], "big", signed=True) | 1)
        return digests

    def salt(self, batches: Iterable[SourceBatch]) -> bytes:
        """A keyed checksum of all rows and of how they are marked, whatever their order.

        A restore or a rollback gives a release's number out again. The same noise on other values, or at another
        scale, would reveal the true ones, so a reissue's keys depend on this too.
        """
        key, total = derive(self.keys.key, "salt"), np.zeros(2, np.uint64)
        for batch in batches:
            total += encrypt(key, np.repeat(self.digests(batch).view(np.uint64), 2)).sum(axis=0, dtype=np.uint64)
        markings = json.dumps([[plan.name, plan.to_json()["marked_by"]] for plan in self.marked], sort_keys=True)
        return derive(key, total.astype("<u8").tobytes(), markings)

    def mark(self, batch: SourceBatch, rows: Rows | None = None) -> MarkedBatch:
        """Mark all rows of a batch, or the chosen ones."""
        keys = batch.keys if rows is None else [key[rows] for key in batch.keys]
        kept = batch.kept if rows is None else {position: texts[rows] for position, texts in batch.kept.items()}
        seeds = self.keys.seeds(key_parts(keys))
        codes, cells = {}, {}
        for plan in self.marked:
            mechanism = plan.marking.mechanism
            values, outside = plan.marking.domain.encode(batch.vectors[plan.position])
            if rows is not None:
                values, outside = values[rows], outside[rows]
            codes[plan.position] = values
            self.effects[plan.position].add(values, outside)
            if outside.any():  # an unlisted value is marked as a random listed one, which is as private as any
                random = self.keys.uniform(seeds, plan.name, "unlisted")(0)[:, 0] % np.uint64(mechanism.size)
                values = np.where(values == OUTSIDE, random.astype(np.int32), values)
            marks = self.scheme.mark(self.keys, seeds, plan.name, mechanism, values)
            self.densities.add(mechanism, values, marks)
            cells[plan.position] = CellFormat.for_domain(mechanism.size).pack(marks)
        return MarkedBatch(keys, self._digests(seeds, codes, kept), kept, cells)

    @property
    def least_density(self) -> float:
        """The expected density if every cell held the value that moves least. It depends on no cell's value."""
        return sum(
            (effect.histogram.cells + effect.unlisted) * effect.mechanism.lowest_density()
            for effect in self.effects.values()
        )
