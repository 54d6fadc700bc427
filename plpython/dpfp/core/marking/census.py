"""What marking does to a column's actual values, for the figures and warnings of a plan."""

import math

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method import bounds
from dpfp.core.method.mechanisms import Codes, Mechanism, Ordinal
from dpfp.core.planning.domains import OUTSIDE


class Census:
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
        """Whether most of the column's information is lost: most entries change, or noise outweighs its variance."""
        if not isinstance(self.mechanism, Ordinal) or not self.histogram.cells:
            return self.expected_changed > 0.5
        variance = np.cov(self.histogram.codes, aweights=self.histogram.counts, bias=True)
        return bool(0.5 / math.sinh(self.mechanism.rate / 2) ** 2 > variance)
