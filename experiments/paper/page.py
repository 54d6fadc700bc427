"""The parts of the page, as plain data: an experiment returns a Section and draws nothing itself."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from experiments import pages

WIDTH = 120


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    x: Sequence[float]
    lines: Mapping[str, Sequence[float]]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Figure:
    name: str
    description: str
    panels: Sequence[Panel]

    @property
    def path(self) -> str:
        return f"img/paper-{self.name}.png"

    def __str__(self) -> str:
        return f"![{self.description}]({self.path})"


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        return pages.table(self.header, self.rows)


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]

    def __str__(self) -> str:
        return "\n".join(_wrapped(f"- {item}", "  ") for item in self.items)


Block = str | Bullets | Grid | Figure


@dataclass(frozen=True)
class Section:
    """`finding` is its line in the page's summary."""

    title: str
    finding: str
    blocks: Sequence[Block]

    @property
    def link(self) -> str:
        return f"[{self.title}](#{self.title.lower().replace(' ', '-')})"

    def __str__(self) -> str:
        return "\n\n".join([f"## {self.title}", *map(_rendered, self.blocks)])


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _rendered(block: Block) -> str:
    return _wrapped(block) if isinstance(block, str) else str(block)


def listed(items: Iterable[object]) -> str:
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def at_epsilons(outcomes: Mapping[float, bool]) -> str:
    """Where something holds, such as "at ε = 1 and 2"."""
    holding = [epsilon for epsilon, holds in outcomes.items() if holds]
    if len(holding) in (0, len(outcomes)):
        return "at every ε" if holding else "at no ε"
    return f"at ε = {listed(holding)}"


def innocents(accused: int, leaks: int) -> str:
    if accused:
        return f"In these {leaks} leaks, an innocent recipient was accused {accused} times."
    return f"No innocent recipient was accused in these {leaks} leaks."


def span(values: Iterable[float], form: str) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, form) for value in (ordered[0], ordered[-1])))


def missing_file(name: str) -> str:
    return f"`{name}` is not in the folder that `DPFP_DATA` names"
