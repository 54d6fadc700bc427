"""What the paper compares itself with. Neither is part of dpfp, so both are numpy models."""

import math

import numpy as np
from numpy.typing import NDArray

from experiments.paper.tables import Codes, Table

SLOTS = 128


def flip_probability(epsilon: float) -> float:
    """The paper's p for K = 1."""
    return 1 / (math.exp(epsilon) + 1)


def flip_last_bits(table: Table, codes: Codes, flipped: NDArray[np.bool_]) -> Codes:
    return np.minimum(codes ^ flipped, table.sizes - 1)


def expected_changed(table: Table, epsilon: float) -> float:
    """The share of entries that Algorithm 1 changes at Δ = 1. The paper gives it to `LiMarks` as λ."""
    return flip_probability(epsilon) * float(np.mean(table.codes ^ 1 < table.sizes))


class LiMarks:
    """Li, Swarup and Jajodia (2005), entry by entry: a share λ of last bits is overwritten with mask ⊕ fingerprint."""

    def __init__(self, table: Table, share: float, random: np.random.Generator) -> None:
        self.table = table
        self.selected = random.random(table.codes.shape) < share
        self.masks = random.integers(2, size=table.codes.shape)
        self.slots = random.integers(SLOTS, size=table.codes.shape)
        self.fingerprint = random.integers(2, size=SLOTS)

    def insert(self, codes: Codes) -> Codes:
        marks = self.masks ^ self.fingerprint[self.slots]
        return flip_last_bits(self.table, codes, self.selected & (codes & 1 != marks))

    def extract(self, leak: Codes) -> NDArray[np.int8]:
        """Each slot's majority, or -1. It does not consult the source."""
        votes = 2 * (leak & 1 ^ self.masks) - 1
        margins = np.bincount(self.slots[self.selected], votes[self.selected], SLOTS)
        return np.where(margins == 0, -1, margins > 0).astype(np.int8)


def _fingerprinted(table: Table, private: Codes, epsilon: float, random: np.random.Generator) -> Codes:
    return LiMarks(table, expected_changed(table, epsilon), random).insert(private)


def two_stage(table: Table, epsilon: float, random: np.random.Generator) -> Codes:
    """Randomised response over each attribute's whole domain, then `LiMarks`."""
    shape, sizes = table.codes.shape, table.sizes
    replaced = random.random(shape) < sizes / (math.exp(epsilon) + sizes - 1)
    return _fingerprinted(table, np.where(replaced, random.integers(sizes, size=shape), table.codes), epsilon, random)


def two_stage_last_bit(table: Table, epsilon: float, random: np.random.Generator) -> Codes:
    """Randomised response on the last bit alone, which is the guarantee of Δ = 1, then `LiMarks`."""
    flipped = random.random(table.codes.shape) < flip_probability(epsilon)
    return _fingerprinted(table, flip_last_bits(table, table.codes, flipped), epsilon, random)
