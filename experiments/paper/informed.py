"""Leakers who know the source's true joint distribution for every pair of attributes, though none of its rows."""

import itertools

import numpy as np
from numpy.typing import NDArray

from experiments.paper.baselines import flip_last_bits
from experiments.paper.tables import Codes, Table

Floats = NDArray[np.float64]
Joints = dict[tuple[int, int], Floats]

_UNSEEN = 0.5  # rows added to each pair of values, so that none is impossible


def joint(sizes: Codes, codes: Codes, t: int, z: int) -> Floats:
    counts = np.bincount(codes[:, t] * sizes[z] + codes[:, z], minlength=sizes[t] * sizes[z]) + _UNSEEN
    return (counts / counts.sum()).reshape(sizes[t], sizes[z])


def joints(table: Table, codes: Codes) -> Joints:
    sizes = table.sizes
    return {(t, z): joint(sizes, codes, t, z) for t, z in itertools.permutations(range(len(sizes)), 2)}


def _highest(scores: Floats, share: float) -> NDArray[np.bool_]:
    return scores > np.quantile(scores, 1 - share)


class Informed:
    """`transitions` has each attribute's public matrix of P(shown | true)."""

    def __init__(self, table: Table, transitions: list[Floats]) -> None:
        self.table, self.true, self.transitions = table, joints(table, table.codes), transitions

    def _summed(self, copy: Codes, by_pair: Joints) -> Floats:
        """For each entry, the sum over the pairs of values that it is part of."""
        sums = np.zeros(copy.shape)
        for (t, z), figures in by_pair.items():
            sums[:, t] += figures[copy[:, t], copy[:, z]]
        return sums

    def _beliefs(self, copy: Codes, t: int) -> Floats:
        """For each row, a weight for each value of attribute t, from the row's other entries (naive Bayes)."""
        weights = np.tile(np.bincount(self.table.codes[:, t]).astype(float), (len(copy), 1))
        for z, noise in enumerate(self.transitions):
            if z != t:
                given = self.true[t, z] / self.true[t, z].sum(axis=1, keepdims=True)
                weights *= (given @ noise)[:, copy[:, z]].T
        return weights

    def flip(self, copy: Codes, share: float) -> Codes:
        """The paper's correlation attack: flip the last bit where the joint distributions are furthest off.

        `share` stands in for its threshold τ.
        """
        gaps = {pair: np.abs(shown - self.true[pair]) for pair, shown in joints(self.table, copy).items()}
        return flip_last_bits(self.table, copy, _highest(self._summed(copy, gaps), share))

    def repair(self, copy: Codes, share: float) -> Codes:
        """A sharper one: where pairs of values are too frequent, put the likeliest other value."""
        excess = {pair: np.log(shown / self.true[pair]) for pair, shown in joints(self.table, copy).items()}
        others = []
        for t in range(copy.shape[1]):
            beliefs = self._beliefs(copy, t)
            beliefs[np.arange(len(copy)), copy[:, t]] = 0
            others.append(beliefs.argmax(axis=1))
        return np.where(_highest(self._summed(copy, excess), share), np.column_stack(others), copy)

    def denoise(self, copy: Codes) -> Codes:
        """The likeliest true value of each entry, given its whole row."""
        posteriors = (self._beliefs(copy, t) * noise[:, copy[:, t]].T for t, noise in enumerate(self.transitions))
        return np.column_stack([posterior.argmax(axis=1) for posterior in posteriors])
