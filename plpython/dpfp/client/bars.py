"""The preview's chart of one column: the share of true and of shown values in each bin."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from dpfp.client.wording import counted


class Bar(NamedTuple):
    label: str
    true: float
    shown: float
    open: bool = False  # whether it gathers all that the others leave
    tick: str = ""  # the value at its left edge, for a few bars


@dataclass(frozen=True)
class Bars:
    bars: list[Bar]
    on_axis: bool

    @classmethod
    def of(cls, distribution: dict[str, Any]) -> "Bars":
        true, shown = (
            [count / max(sum(counts), 1) for count in counts]
            for counts in (distribution["true"], distribution["shown"])
        )
        if edges := distribution.get("edges"):
            edges = _shortened(edges)
            labels = [
                f"below {edges[0]}",
                *(f"{low} to below {high}" for low, high in pairwise(edges)),
                f"{edges[-1]} and above",
            ]
            every = -(-(len(edges) - 1) * (max(map(len, edges)) + 3) // 40)
            ticks = ["", *(edge * (place % every == 0) for place, edge in enumerate(edges[:-1])), ""]
            opens = [True, *[False] * (len(edges) - 1), True]
        else:
            others = distribution["other_values"]
            labels = [*distribution["values"], counted(others, "other value") if others else "rare values"]
            ticks, opens = [""] * len(labels), [*[False] * (len(labels) - 1), True]
        bars = map(Bar, labels, true, shown, opens, ticks)
        return cls([bar for bar in bars if not bar.open or bar.true or bar.shown], bool(edges))

    @property
    def distance(self) -> float:
        """Total variation: the share of entries that would have to move to another bar for the two to agree."""
        return sum(abs(bar.true - bar.shown) for bar in self.bars) / 2

    @property
    def tallest(self) -> float:
        return max((max(bar.true, bar.shown) for bar in self.bars), default=0)

    def length(self, share: float) -> str:
        return f"{share / (self.tallest or 1):.1%}"


def _shortened(edges: list[str]) -> list[str]:
    """Without the day, month or seconds that all of them share, and with thousands grouped."""
    if all(edge.lstrip("-").isdecimal() for edge in edges) and max(map(len, edges)) > 4:
        return [f"{int(edge):,}" for edge in edges]
    for ending in ("-01", "-01", ":00"):
        if all(edge.endswith(ending) for edge in edges):
            edges = [edge.removesuffix(ending) for edge in edges]
    return edges
