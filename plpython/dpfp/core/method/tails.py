"""Keeping noise in the weights of wide, nearly empty levels from moving a column's mean.

This sees the noisy counts alone, so it costs no privacy.
"""

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.mechanisms import Floats

Edges = NDArray[np.integer]

_SURE = 5  # scales of the noise
_NEIGHBOURS = 4
_STEEPEST = 3  # a tail is taken to thin out with at most this power of the distance
_WIDE = 1.3  # a level that ends so many times as far out as it begins is cut into parts
_PARTS = 4


def _distances(edges: Edges, counts: Floats, sure: NDArray[np.bool_]) -> Floats:
    """Of each edge from the median, with a sign, in units of the distance between the quartiles."""
    lower, middle, upper = np.interp([0.25, 0.5, 0.75], np.append(0, np.cumsum(counts * sure) / (counts @ sure)), edges)
    distances: Floats = (edges - middle) / max(upper - lower, 1)
    return distances


def _capped(distances: Floats, counts: Floats, sure: NDArray[np.bool_]) -> Floats:
    """A doubtful count is at most twice what the steepest tail would give, from the nearest sure level further in."""
    tail = np.maximum(np.diff(np.sign(distances) * (1 - (1 + np.abs(distances)) ** (1 - _STEEPEST))), 1e-300)
    places = np.flatnonzero(sure)
    inner = places.take(np.searchsorted(places, np.arange(len(counts))) - (distances[:-1] >= 0), mode="clip")
    return np.where(sure, counts, np.minimum(counts, 2 * counts[inner] * tail / tail[inner]))


def _sloped(edges: Edges, distances: Floats, counts: Floats) -> tuple[Edges, Floats]:
    """A wide level's rows lie nearer to its inner end, as far as it is thinner than the level before it."""
    reach, densities = 1 + np.abs(distances), counts / np.diff(edges)
    middles, cuts, below = np.sqrt(reach[:-1] * reach[1:]), [edges], np.append(0, np.cumsum(counts))
    sums = [below]
    for level in np.flatnonzero((distances[:-1] * distances[1:] > 0) & (counts > 0)):
        (first, last), inner = reach[level : level + 2], level - int(np.sign(distances[level]))
        if max(first, last) < _WIDE * min(first, last) or middles[level] <= middles[inner] or not densities[inner]:
            continue
        power = np.log(densities[inner] / densities[level]) / np.log(middles[level] / middles[inner])
        parts = np.geomspace(first, last, _PARTS + 1)
        shares = np.cumsum(np.abs(np.diff(parts)) * np.sqrt(parts[:-1] * parts[1:]) ** -np.clip(power, 0, _STEEPEST))
        cuts.append(np.round(edges[level] + (parts[1:-1] - first) / (last - first) * (edges[level + 1] - edges[level])))
        sums.append(below[level] + counts[level] * shares[:-1] / shares[-1])
    finer, chosen = np.unique(np.concatenate(cuts).astype(np.int64), return_index=True)
    return finer, np.diff(np.concatenate(sums)[chosen])


def _clustered(distances: Floats, doubtful: Floats, least: float) -> NDArray[np.bool_]:
    """The levels of a small group of rows far out: narrow ones, whose counts together are too large for noise."""
    reach = np.log1p(np.abs(distances))
    narrow = np.abs(np.diff(reach)) < np.log(_WIDE)
    around = np.convolve(doubtful * narrow, np.ones(2 * _NEIGHBOURS + 1))[_NEIGHBOURS:-_NEIGHBOURS]
    clustered: NDArray[np.bool_] = narrow & (around > least)
    return clustered


def tamed(edges: Edges, counts: Floats, scale: float) -> tuple[Edges, Floats]:
    """Level i has `counts[i]` rows from `edges[i]` up to `edges[i + 1]`. `scale` is that of their noise."""
    sure = counts > _SURE * scale
    spread_out = sure & (np.diff(edges) > 1)  # one common value, such as 0, says nothing of the tail
    if spread_out.sum() < 2:
        return edges, counts
    distances = _distances(edges, counts, spread_out)
    capped = np.where(
        _clustered(distances, counts * ~sure, 1.25 * _SURE * scale), counts, _capped(distances, counts, sure)
    )
    return _sloped(edges, distances, capped * counts.sum() / capped.sum())
