"""What marking does to a column's actual values, for the figures and warnings of a plan."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfp.core.domains import OUTSIDE
from dpfp.core.keys import ReleaseKeys, integer_part
from dpfp.core.mechanisms import Codes, Mechanism, Ordinal
from dpfp.core.schemes import Scheme

_SIMULATED_CELLS = 1 << 14
_LARGEST_HISTOGRAM = 1 << 16


def voting_share(scheme: Scheme, mechanism: Mechanism) -> float:
    """About what share of cells have two different candidates, from marking evenly spread values under a public key."""
    keys, rows = ReleaseKeys(b"", 0), np.arange(_SIMULATED_CELLS)
    values = (rows * mechanism.size // _SIMULATED_CELLS).astype(np.int32)
    marks = scheme.mark(keys, keys.seeds([integer_part(rows)]), "", mechanism, values)
    return float(np.mean(marks.first != marks.second))


@dataclass
class Census:
    """A histogram of a column's codes, in which a bin of a large grid holds several neighbours."""

    mechanism: Mechanism
    outside: int = 0  # values that the domain does not hold
    unlisted: int = 0  # those of them that have no code

    def __post_init__(self) -> None:
        self._shift = ((self.mechanism.size - 1) // _LARGEST_HISTOGRAM).bit_length()
        self.counts = np.zeros(((self.mechanism.size - 1) >> self._shift) + 1, np.int64)

    def add(self, codes: Codes, outside: NDArray[np.bool_]) -> None:
        marked = codes[(codes >= 0) & (codes < self.mechanism.size)]
        self.counts += np.bincount(marked >> self._shift, minlength=len(self.counts))
        self.outside += int(np.count_nonzero(outside))
        self.unlisted += int(np.count_nonzero(codes == OUTSIDE))

    @property
    def cells(self) -> int:
        return int(self.counts.sum())

    @property
    def expected_changed(self) -> float:
        """The share of entries that a copy changes, not counting those that pass through."""
        codes = np.arange(len(self.counts)) << self._shift
        weights = self.counts if self.cells else None
        return float(1 - np.average(self.mechanism.probability(codes, codes), weights=weights))

    @property
    def drowned(self) -> bool:
        """Whether most of the column's information is lost: most entries change, or noise outweighs its variance."""
        if not isinstance(self.mechanism, Ordinal) or not self.cells:
            return self.expected_changed > 0.5
        codes = np.arange(len(self.counts)) << self._shift
        variance = np.average((codes - np.average(codes, weights=self.counts)) ** 2, weights=self.counts)
        return bool(0.5 / math.sinh(self.mechanism.rate / 2) ** 2 > variance)
