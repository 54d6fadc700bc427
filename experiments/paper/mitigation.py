"""The paper's defence against the correlation attack: bring a copy's pairwise distributions back to known ones.

It reads the copy and public distributions, and nothing else, so the copy's ε stands. The paper's version spares the
marked entries and aims at the source's own distributions; both are secret, so that is not post-processing.
"""

import numpy as np

from experiments.paper.informed import Floats, Joints, joint, joints
from experiments.paper.tables import Codes, Table

ROUNDS = 15
STEP = 0.05  # the largest share of an attribute's entries that one round moves


def distance(table: Table, copy: Codes, public: Joints) -> float:
    """The total variation distance, averaged over the pairs of attributes."""
    return float(np.mean([np.abs(shown - public[pair]).sum() / 2 for pair, shown in joints(table, copy).items()]))


def _surpluses(sizes: Codes, copy: Codes, public: Joints, t: int) -> dict[int, Floats]:
    return {z: joint(sizes, copy, t, z) - public[t, z] for z in range(len(sizes)) if z != t}


def _squared(surpluses: dict[int, Floats]) -> float:
    return sum(float(np.square(surplus).sum()) for surplus in surpluses.values())


def _improved(sizes: Codes, copy: Codes, public: Joints, t: int) -> Codes:
    """Make the moves in attribute t that most lower the squared distance, and fewer if together they overshoot."""
    surpluses = _surpluses(sizes, copy, public, t)
    crowding = np.sum([surplus[:, copy[:, z]].T for z, surplus in surpluses.items()], axis=0)  # by row and value
    gains = crowding[np.arange(len(copy)), copy[:, t]] - crowding.min(axis=1)
    rows = np.argsort(-gains, kind="stable")[: round(STEP * len(copy))]
    while len(rows):
        moved = copy.copy()
        moved[rows, t] = crowding[rows].argmin(axis=1)
        if _squared(_surpluses(sizes, moved, public, t)) < _squared(surpluses):
            return moved
        rows = rows[: len(rows) // 2]
    return copy


def conform(table: Table, copy: Codes, public: Joints) -> Codes:
    sizes = table.sizes
    for _ in range(ROUNDS):
        for t in range(len(sizes)):
            copy = _improved(sizes, copy, public, t)
    return copy
