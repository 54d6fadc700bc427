"""From leaked cells to votes, from votes to an extracted fingerprint, and from that to a p-value for each recipient.

Voting never sees a fingerprint. The bound on false accusation rests on that alone (docs/guarantees.md).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfp.core.mechanisms import Codes, Floats, Mechanism
from dpfp.core.schemes import Marks, Scheme

FALSE_ACCUSATION = 1e-6  # the default of dpfp_accuse()
STRENGTHS = np.array([0.025, 0.05, 0.1, 0.15, 0.22, 0.32, 0.45, 0.6, 0.8, 0.98])  # the grid of s

_ONES_IN_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1, dtype=np.uint8)
_ONES_IN_WORD = np.add.outer(_ONES_IN_BYTE, _ONES_IN_BYTE).ravel()


def preference(mechanism: Mechanism, leaked: Codes, marks: Marks) -> NDArray[np.integer]:
    """+1 where a leaked cell is nearer to the second candidate, -1 where to the first, and 0 for no vote."""
    nearer = np.sign(mechanism.distance(leaked, marks.first) - mechanism.distance(leaked, marks.second))
    return nearer * ((leaked >= 0) & (leaked < mechanism.size))


class Votes:
    """The paper's counting arrays, kept as their difference c₁ - c₀."""

    def __init__(self, scheme: Scheme) -> None:
        self.margins = np.zeros(scheme.slots)

    def add(self, mechanism: Mechanism, leaked: Codes, marks: Marks, weights: Floats | None = None) -> int:
        """Count one column's cells, and return how many of them voted."""
        votes = preference(mechanism, leaked, marks)
        self.margins += np.bincount(marks.slots, votes if weights is None else votes * weights, len(self.margins))
        return int(np.count_nonzero(votes))

    def extract(self, least_margin: float = 0.0) -> NDArray[np.int8]:
        """Each slot's majority: 0, 1, or -1 where there is none."""
        return np.where(np.abs(self.margins) > least_margin, self.margins > 0, -1).astype(np.int8)


def spell(extracted: NDArray[np.int8]) -> str:
    return np.frombuffer(b"01?", np.uint8)[extracted].tobytes().decode()


@dataclass
class Scores:
    """One element for each fingerprint."""

    log_evidence: Floats  # the logarithm of a variable whose mean is 1 for an innocent
    matches: NDArray[np.int64]


def score(scheme: Scheme, extracted: NDArray[np.int8], fingerprints: Sequence[bytes]) -> Scores:
    """Multiply 1 - s + s/q over the matching slots and 1 - s over the others, then average over s and over inversion.

    q is the chance that a random fingerprint has the extracted bit, so each factor has mean 1 for an innocent.
    """
    words = np.frombuffer(b"".join(fingerprints), "<u2").reshape(len(fingerprints), len(scheme.biases), -1)
    counts = []  # for the slots extracted as 0 and as 1: how many ones and zeros a fingerprint has there, by bias
    for bit in (0, 1):
        mask = np.packbits(extracted == bit, bitorder="little").view("<u2").reshape(words.shape[1:])
        ones = _ONES_IN_WORD[words & mask].sum(axis=2, dtype=np.int64)
        counts.append((_ONES_IN_WORD[mask].sum(axis=1, dtype=np.int64) - ones, ones))
    recovered = np.count_nonzero(extracted >= 0)
    odds = STRENGTHS / (1 - STRENGTHS)
    gain_of_one, gain_of_zero = (np.log1p(odds / q[:, None]) for q in (scheme.biases, 1 - scheme.biases))
    terms = np.hstack(
        [
            counts[flipped][0] @ gain_of_zero + counts[1 - flipped][1] @ gain_of_one + recovered * np.log1p(-STRENGTHS)
            for flipped in (0, 1)
        ]
    )
    log_evidence = np.logaddexp.reduce(terms, axis=1) - math.log(terms.shape[1])
    return Scores(log_evidence, (counts[0][0] + counts[1][1]).sum(axis=1))


def log10_p(log_evidence: Floats, trials: NDArray[np.integer], tests: int) -> Floats:
    """Markov's inequality, with a union bound over the tests made and over the SVT trials i, weighted 1/(i(i+1))."""
    return np.minimum(0.0, (np.log(tests * trials * (trials + 1.0)) - log_evidence) / math.log(10))


def votes_needed(scheme: Scheme, recipients: int, false_accusation: float) -> float:
    """How many cells of an unaltered copy must vote for its recipient to be accused about 19 times in 20."""
    strength, biases = STRENGTHS[-1], np.concatenate([scheme.biases, 1 - scheme.biases])
    gains, weights = np.log(1 - strength + strength / biases), biases / biases.sum()
    mean = float(weights @ gains)
    spread = 1.645 * math.sqrt(max(float(weights @ gains**2) - mean**2, 0.0))
    target = math.log(recipients * 2 * 3 * 2 * len(STRENGTHS) / false_accusation)  # allowing for a second SVT trial
    slots = ((spread + math.sqrt(spread**2 + 4 * mean * target)) / (2 * mean)) ** 2
    return -scheme.slots * math.log1p(-slots / scheme.slots) if slots < scheme.slots else math.inf
