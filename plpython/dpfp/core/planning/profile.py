"""What one pass over a column tells about it. Nothing here depends on the order of rows or the size of batches."""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from dpfp.core.arrays.numbers import Numbers, common_divisor
from dpfp.core.arrays.texts import Categories
from dpfp.core.planning.datatypes import DAY
from dpfp.core.planning.domains import Vector

LONGEST_LABEL = 1000  # bytes
_ZONE_OFFSETS = 4  # midnights in one zone fall on at most so many times of day in UTC
_MOST_MIDNIGHTS = 100_000


@dataclass
class Profile:
    """`counts` is given up (None) past `most_distinct` values, and `midnights` once they cannot be any zone's."""

    most_distinct: int
    midnights: set[Fraction] | None = None
    counts: Counter[Any] | None = field(default_factory=Counter)
    least: Fraction | None = None
    greatest: Fraction | None = None
    spacing: Fraction | None = Fraction(0)  # divides every difference; None for floats with no such step

    def add(self, vector: Vector) -> None:
        if isinstance(vector, Categories):
            self._add_categories(vector)
        elif len(vector.values):
            self._add_range(vector)
            if self.counts is not None or self.midnights is not None:
                self._add_distinct(vector)
        if self.counts is not None and len(self.counts) > self.most_distinct:
            self.counts = None

    def _add_categories(self, vector: Categories) -> None:
        if self.counts is None or any(label and len(label.encode()) > LONGEST_LABEL for label in vector.labels):
            self.counts = None
            return
        self.counts.update(dict(zip(vector.labels, np.bincount(vector.indexes).tolist(), strict=True)))
        del self.counts[None]

    def _add_range(self, vector: Numbers) -> None:
        least, greatest = vector.exact(vector.values.min()), vector.exact(vector.values.max())
        if self.least is None or self.greatest is None:
            self.least, self.greatest = least, greatest
        if self.spacing is not None:
            within, between = vector.spacing(), common_divisor(self.spacing, least - self.least)
            self.spacing = None if within is None else common_divisor(within, between)
        self.least, self.greatest = min(self.least, least), max(self.greatest, greatest)

    def _add_distinct(self, vector: Numbers) -> None:
        values, indexes = vector.distinct()
        if self.counts is not None and len(values) <= self.most_distinct:
            self.counts.update(dict(zip(map(vector.exact, values), np.bincount(indexes).tolist(), strict=True)))
        else:
            self.counts = None
        if self.midnights is not None and len(np.unique(values % int(DAY / vector.unit))) <= _ZONE_OFFSETS:
            self.midnights.update(map(vector.exact, values))
        else:
            self.midnights = None
        if self.midnights is not None and len(self.midnights) > _MOST_MIDNIGHTS:
            self.midnights = None
