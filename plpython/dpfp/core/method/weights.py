"""A column's distribution, measured privately. Weights are public, so their ε is part of the column's."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.keys import derive, stream
from dpfp.core.method.mechanisms import UNCUT, Floats, geometric

Counts = NDArray[np.integer]

MOST_LISTED = 256  # an ordered domain with more codes than this is cut into levels

_LARGEST_SHARE, _LEAST_SHARE = 1 / 4, 1 / 50  # of a column's ε
_LEVELS = 64  # about how many a large domain needs
_SIGNIFICANT = 5  # scales of the noise: a level with a larger count is not empty


@dataclass(frozen=True)
class Weights:
    """Level i has the codes from `edges[i]` up to `edges[i + 1]`, and about `counts[i]` rows.

    Where the edges end before the domain does, the codes beyond them are dates that no row has reached yet.
    """

    epsilon: float  # what measuring them cost
    edges: tuple[int, ...]
    counts: tuple[float, ...]

    @property
    def shares(self) -> Floats:
        return np.array(self.counts) / sum(self.counts)


def cost(epsilon: float, rows: int, size: int, ordered: bool) -> float | None:
    """The part of ε to spend on weights, or None if the rows are too few for any part to buy useful ones.

    It makes the weights' error smaller than the sampling error of a copy. Ordered values get more, because a few rows
    at one end can carry their mean. It depends on public figures only.
    """
    most, levelled = epsilon * _LARGEST_SHARE, ordered and size > MOST_LISTED
    if rows * most < (150 if levelled else max(60, 4 * size)):
        return None
    wanted = (12 if levelled else 8 if ordered else 4) * math.sqrt((_LEVELS if levelled else size) / rows)
    return min(most, max(wanted, epsilon * _LEAST_SHARE))


def _words(key: bytes, count: int) -> NDArray[np.uint64]:
    return np.frombuffer(stream(key, 8 * count), "<u8")


def _noisy(counts: Counts, epsilon: float, key: bytes) -> Counts:
    """A changed entry moves two counts by one each."""
    return counts + geometric(_words(key, len(counts)), epsilon / 2, UNCUT)


def _levels(below: Counts, epsilon: float, key: bytes) -> Counts:
    """The edges of PrivTree's leaves (Zhang, Xiao and Xie, 2016). `below[c]` counts the rows with a code under c.

    A binary tree needs a scale of 3/ε for one row added or removed, and a changed entry is one of each.
    """
    scale = 6 / epsilon
    bias = scale * math.log(2)
    starts, ends = np.array([0]), np.array([len(below) - 1])
    edges, depth = [starts, ends], 0
    while len(starts):
        words = _words(derive(key, depth), len(starts))
        laplace = np.log(((words >> np.uint64(1)) + 0.5) / 2.0**63) * np.where(words & np.uint64(1), scale, -scale)
        biased = np.maximum(below[ends] - below[starts] - depth * bias, -bias)
        halved = (biased + laplace > 0) & (ends - starts > 1)
        middles = (starts[halved] + ends[halved]) // 2
        starts, ends = np.concatenate([starts[halved], middles]), np.concatenate([middles, ends[halved]])
        edges.append(middles)
        depth += 1
    return np.unique(np.concatenate(edges))


def _lowered(noisy: Counts, rows: int) -> Floats:
    """All counts less one amount, chosen so that those above zero add up to the rows."""
    descending = np.sort(noisy)[::-1]
    amounts = (np.cumsum(descending) - rows) / np.arange(1, len(noisy) + 1)
    return np.round(np.maximum(noisy - amounts[descending > amounts][-1], 0), 3)


def measure(counts: Counts, epsilon: float, key: bytes, ordered: bool, open_ended: bool = False) -> Weights:
    """From the true count of each code, which this overwrites. The number of rows is public."""
    rows = int(counts.sum())
    if ordered and len(counts) > MOST_LISTED:
        below = np.concatenate([np.zeros(1, counts.dtype), np.cumsum(counts, out=counts)])
        edges, counting = _levels(below, epsilon / 2, derive(key, "levels")), epsilon / 2
        counts = np.diff(below[edges])
    else:
        edges, counting = np.arange(len(counts) + 1), epsilon
    noisy = _noisy(counts, counting, derive(key, "counts"))
    if open_ended and len(filled := np.flatnonzero(noisy > _SIGNIFICANT * 2 / counting)):
        beyond = noisy[filled[-1] + 1 :]  # thinly filled levels stay if together they clearly hold rows
        if beyond.sum() <= _SIGNIFICANT * 2 / counting * math.sqrt(len(beyond)):
            noisy, edges = noisy[: filled[-1] + 1], edges[: filled[-1] + 2]
    return Weights(epsilon, tuple(edges.tolist()), tuple(_lowered(noisy, rows).tolist()))
