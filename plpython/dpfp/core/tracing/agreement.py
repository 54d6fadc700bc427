"""How well leaked cells fit a release. It guides which columns and rows are matched, and sees no fingerprint."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.mechanisms import Codes, Mechanism
from dpfp.core.method.schemes import Marks

_BUCKETS = 32


def _buckets(mechanism: Mechanism, codes: Codes, count: int) -> NDArray[np.intp]:
    """Neighbouring codes fall together, so that a rounded number still counts."""
    if mechanism.name == "categorical" or mechanism.size <= count:
        return codes.astype(np.intp)
    return codes.astype(np.intp) * count // mechanism.size


def _usable(mechanism: Mechanism, codes: Codes) -> NDArray[np.bool_]:
    return (codes >= 0) & (codes < mechanism.size)


@dataclass
class Agreement:
    """Of `cells` leaked cells, `hits` are at one of their row's candidates. Unrelated rows would give `chance`."""

    cells: int = 0
    hits: int = 0
    chance: float = 0.0

    def add(self, mechanism: Mechanism, leaked: Codes, marks: Marks) -> "Agreement":
        rows = np.flatnonzero(_usable(mechanism, leaked) & _usable(mechanism, marks.first))
        if len(rows):
            seen, first, second = (_buckets(mechanism, codes[rows], _BUCKETS) for codes in (leaked, *marks[:2]))
            offered = np.bincount(np.concatenate([first, second[second != first]]), minlength=seen.max() + 1)
            self.cells += len(rows)
            self.hits += int(np.count_nonzero((seen == first) | (seen == second)))
            self.chance += float(offered[seen].sum()) / len(rows)
        return self

    @property
    def share(self) -> float:
        """1 for an unaltered copy and about 0 for unrelated data (Cohen's kappa)."""
        return (self.hits - self.chance) / max(self.cells - self.chance, 1e-9)

    @property
    def significance(self) -> float:
        """In standard deviations of the hits of unrelated data."""
        return (self.hits - self.chance) / math.sqrt(max(self.chance * (1 - self.chance / max(self.cells, 1)), 1.0))


def resemblance(mechanism: Mechanism, leaked: Codes, released: Codes) -> float:
    """The overlap of two columns' distributions, from 0 to 1, for when their rows cannot be paired."""
    samples = [_buckets(mechanism, codes[_usable(mechanism, codes)], 8) for codes in (leaked, released)]
    if not all(map(len, samples)):
        return 0.0
    size = max(int(sample.max()) for sample in samples) + 1
    first, second = (np.bincount(sample, minlength=size) / len(sample) for sample in samples)
    return float(np.minimum(first, second).sum())
