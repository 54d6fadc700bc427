"""A common value far from all others, such as 9999-12-31 or -999. It belongs to a column's public domain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_LEAST_ROWS = 10
_LEAST_OTHERS = 10  # different values
_FAR = 0.5  # of the others' range


@dataclass(frozen=True)
class Placeholders:
    """The codes of those below and above, and rounded bounds between which all other codes lie."""

    low: int | None
    high: int | None
    start: int
    end: int


def find(codes: NDArray[np.integer], counts: NDArray[np.integer]) -> Placeholders | None:
    """`codes` rise, and each occurs as often as `counts` says."""
    if len(codes) < _LEAST_OTHERS + 2:
        return None
    least, greatest, far = int(codes[0]), int(codes[-1]), _FAR * (codes[-2] - codes[1])
    low = least if counts[0] >= _LEAST_ROWS and codes[1] - least > far else None
    high = greatest if counts[-1] >= _LEAST_ROWS and greatest - codes[-2] > far else None
    if low is None and high is None:
        return None
    first, last = int(codes[int(low is not None)]), int(codes[-1 - (high is not None)])
    size = 1 << ((last - first) // 8).bit_length()  # up to a quarter of the range, to hide the extreme values
    return Placeholders(low, high, first // size * size, last // size * size + size)


def rests_on_few(found: Placeholders, codes: NDArray[np.integer], counts: NDArray[np.integer], few: int) -> bool:
    """Whether `find` would give other bounds without the `few` least, or the `few` greatest, of the other values."""
    others = (codes != found.low) & (codes != found.high)
    for step in (1, -1):
        rows_so_far = np.cumsum((counts * others)[::step])[::step]
        left = ~others | (rows_so_far > few)
        if find(codes[left], counts[left]) != found:
            return True
    return False
