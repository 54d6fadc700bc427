"""Exact hash grouping and hash lookup on whole arrays, several times faster than sorting them.

Each round scatters rows into a table, keeps those that find their equal there, and retries the rest with another hash.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]


def _buckets(columns: Sequence[Words], attempt: int, bits: int) -> NDArray[np.intp]:
    multiplier = np.uint64(pow(0x9E3779B97F4A7C15, attempt + 1, 1 << 64))
    mixed = columns[0] * multiplier
    for column in columns[1:]:
        mixed ^= column
        mixed *= multiplier
    return (mixed >> np.uint64(64 - bits)).astype(np.intp)


def representatives(columns: Sequence[Words]) -> NDArray[np.intp]:
    """For each row, the index of one row that stands for all the rows equal to it in every column."""
    pending = np.arange(len(columns[0]))
    result = np.empty_like(pending)
    attempt = 0
    while len(pending):
        bits = len(pending).bit_length() + 1
        buckets = _buckets(columns, attempt, bits)
        table = np.empty(1 << bits, np.intp)
        table[buckets] = np.arange(len(pending))
        found = table[buckets]
        result[pending] = pending[found]
        different = np.logical_or.reduce([column != column[found] for column in columns])
        pending, columns, attempt = pending[different], [column[different] for column in columns], attempt + 1
    return result


def lookup(haystack: Words, needles: Words) -> NDArray[np.intp]:
    """For each needle, the index of an equal word in the haystack, or -1."""
    result = np.full(len(needles), -1, np.intp)
    places, seekers = np.arange(len(haystack)), np.arange(len(needles))
    attempt = 0
    while len(haystack) and len(needles):
        bits = len(haystack).bit_length() + 1
        buckets = _buckets([haystack], attempt, bits)
        table = np.zeros(1 << bits, np.int32)
        table[buckets] = np.arange(len(haystack))
        found = table[_buckets([needles], attempt, bits)]
        hit = haystack[found] == needles
        result[seekers[hit]] = places[found[hit]]
        evicted = haystack[table[buckets]] != haystack
        haystack, places, needles, seekers = haystack[evicted], places[evicted], needles[~hit], seekers[~hit]
        attempt += 1
    return result
