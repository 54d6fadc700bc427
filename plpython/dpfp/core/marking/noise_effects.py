"""What marking does to a column's actual values, for the figures and warnings of a plan."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method import bounds
from dpfp.core.method.mechanisms import Codes, Floats, Mechanism, Ordinal
from dpfp.core.planning.domains import OUTSIDE

_DEVIATIONS = 3  # median deviations: two standard deviations of a normal distribution


def _median(values: NDArray[Any], counts: Floats) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)])


class NoiseEffect:
    def __init__(self, mechanism: Mechanism) -> None:
        self.mechanism, self.histogram = mechanism, bounds.Histogram(mechanism)
        self.outside = 0  # values that the domain does not hold
        self.unlisted = 0  # those of them that have no code

    def add(self, codes: Codes, outside: NDArray[np.bool_]) -> None:
        self.histogram.add(codes)
        if outside.any():
            self.outside += int(np.count_nonzero(outside))
            self.unlisted += int(np.count_nonzero(codes == OUTSIDE))

    @property
    def expected_changed(self) -> float:
        """The share of entries that a copy changes, not counting those that pass through."""
        return bounds.changed(self.histogram).value

    @property
    def drowned(self) -> bool:
        """Whether most of the column's information is lost: most entries change, or noise outweighs its spread.

        A few far values, such as 9999-12-31, inflate the variance as they do the noise, but not the median deviation.
        """
        if not isinstance(self.mechanism, Ordinal) or not self.histogram.cells:
            return self.expected_changed > 0.5
        codes, counts = self.histogram.codes, self.histogram.counts
        deviation = max(_median(np.abs(codes - _median(codes, counts)), counts), 1)
        spread = min(float(np.cov(codes, aweights=counts, bias=True)), (_DEVIATIONS * deviation) ** 2)
        return 0.5 / math.sinh(self.mechanism.rate / 2) ** 2 > spread
