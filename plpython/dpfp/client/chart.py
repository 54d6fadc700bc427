"""Where each recipient and the threshold lie on the report's chart."""

import math
from dataclasses import dataclass

from dpfp.client.accusing import Score, Verdict

_NAMED_OTHERS = 5


@dataclass(frozen=True)
class Chart:
    """Evidence is -log₁₀ p. It runs from 0 to many thousands, so the axis is logarithmic in it once more."""

    named: list[Score]  # one bar each
    rest: list[Score]  # these share the last row
    threshold: float
    longest: float

    @classmethod
    def of(cls, verdict: Verdict) -> "Chart":
        threshold, scores = math.log10(verdict.false_accusation), verdict.scores
        count = len(verdict.accused) + _NAMED_OTHERS
        # To pick a few out of many with no evidence against them would point at somebody.
        count = sum(score.log10_p < 0 for score in scores[:count]) if len(scores) > count + 1 else len(scores)
        longest = max([10, -2 * threshold, *(-1.1 * score.log10_p for score in scores)])
        return cls(scores[:count], scores[count:], threshold, longest)

    @property
    def ticks(self) -> list[int]:
        """Values of log₁₀ p."""
        return [0, *(-(10**power) for power in range(int(math.log10(self.longest)) + 1))]

    def position(self, log10_p: float) -> str:
        return f"{math.log1p(abs(log10_p)) / math.log1p(self.longest):.2%}"
