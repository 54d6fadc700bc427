"""Weighted distributions of numbers: where a value ranks, and how much lies near it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.mechanisms import Floats

_KNOTS = 32


class Ranks:
    """A value's *spot* is an integer: odd for one of `values`, and even for a gap between them.

    A spot covers the ranks within `half[spot]` of `middle[spot]`, on a scale from 0 to 1.
    """

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        self.values, inverse = np.unique(values if len(values) else np.zeros(1), return_inverse=True)
        amounts = np.bincount(inverse, weights if len(values) else None) + 1e-12
        self.total = float(amounts.sum())
        self.below = np.append(0, np.cumsum(amounts)) / self.total
        ends = np.repeat(self.below, 2)
        self.middle, self.half = (ends[:-1] + ends[1:]) / 2, (ends[1:] - ends[:-1]) / 2

    def spots(self, values: Floats) -> NDArray[np.intp]:
        left = np.searchsorted(self.values, values)
        return 2 * left + (self.values.take(left, mode="clip") == values)

    def quantiles(self, ranks: Floats) -> Floats:
        return self.values.take(np.searchsorted(self.below[1:], ranks), mode="clip")

    def bins(self, values: Floats, count: int) -> NDArray[np.intp]:
        """Numbers below `count`, for bins that are about equally full."""
        return np.minimum((self.middle[self.spots(values)] * count).astype(np.intp), count - 1)

    @cached_property
    def _outline(self) -> tuple[Floats, Floats]:
        knots = np.unique(self.quantiles(np.linspace(0, 1, _KNOTS + 1)))
        return knots, self.middle[self.spots(knots)]

    def share(self, low: Floats, high: Floats, size: int) -> Floats:
        """From `low` to `high` inclusive, on an axis of that size. It is smoothed where the values are sparse."""
        counted = (
            self.below[np.searchsorted(self.values, high, "right")] - self.below[np.searchsorted(self.values, low)]
        )
        smooth = np.interp(high + 0.5, *self._outline) - np.interp(low - 0.5, *self._outline)
        least = np.minimum((high - low + 1) / size, 1) / (1 + self.total / 8)
        return np.maximum(
            np.maximum(counted - 1 / max(self.total, 1), np.minimum(smooth, 2 / max(self.total, 2))), least
        )


def sums(groups: NDArray[np.integer], weights: Floats, count: int) -> Floats:
    return np.bincount(groups, weights, count).astype(np.float64, copy=False)
