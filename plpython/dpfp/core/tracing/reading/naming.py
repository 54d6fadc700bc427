"""What a leaked column's name says about which column of a release it is. Contents have the last word."""

import functools
import re
from collections.abc import Iterable, Sequence

from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.leak import Sample
from dpfp.core.tracing.release import Release

OPTION, QUALIFIED, EXACT, SAME, SIMILAR, UNRELATED, RULED_OUT = 5, 4, 3, 2, 1, 0, -1

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """In lower case, with a space before and after each."""
    return f" {' '.join(_WORD.findall(name)).casefold() or name} "


def _squeezed(name: str) -> str:
    return words(name).replace(" ", "")


def short_name(release: Release) -> str:
    return release.table.removesuffix(" (dropped)").rpartition(".")[2].strip('"')


def _spellings(release: Release, names: Iterable[str]) -> set[str]:
    return {prefix + name for name in names for prefix in ("", f"{short_name(release)}.", f"{release.table}.")}


def all_spellings(release: Release) -> set[str]:
    """How the caller's `columns` may name a release's columns."""
    stored = (plan.name for plan in [*release.key, *release.marked, *release.kept])
    return _spellings(release, [*stored, *release.other_names, *release.later_names.values()])


@functools.lru_cache(maxsize=4096)
def _likeness(name: str, table: str, own: str) -> int:
    if name == own:
        return EXACT
    leaked, column, table = _squeezed(name), _squeezed(own), _squeezed(table)
    if leaked == column:
        return SAME
    if any(leaked in (prefix + column, column + prefix) for prefix in (table, table.removesuffix("s"))):
        return QUALIFIED
    return SIMILAR if words(own) in words(name) else UNRELATED


def closeness(sample: Sample, name: str, release: Release, plan: ColumnPlan) -> int:
    later = release.later_names.get(plan.position)
    if sample.options:
        spellings = _spellings(release, filter(None, [plan.name, later]))
        if name in sample.options:
            return OPTION if sample.options[name] in spellings else RULED_OUT
        if not spellings.isdisjoint(sample.options.values()):
            return RULED_OUT
    table = short_name(release)
    return max(_likeness(name, table, plan.name), min(_likeness(name, table, later), SAME) if later else UNRELATED)


class Names:
    """The closeness of each of a sample's columns to each of some plans."""

    def __init__(self, sample: Sample, release: Release, plans: Sequence[ColumnPlan]) -> None:
        self._closeness = {
            plan.position: {name: closeness(sample, name, release, plan) for name in sample.columns} for plan in plans
        }
        self._named: dict[int, str] = {}
        close = [
            (level, plan, name) for plan, row in self._closeness.items() for name, level in row.items() if level >= SAME
        ]
        for _, position, name in sorted(close, key=lambda each: -each[0]):
            if position not in self._named and name not in self._named.values():
                self._named[position] = name

    def closeness(self, name: str, plan: ColumnPlan) -> int:
        return self._closeness[plan.position].get(name, UNRELATED)

    def named(self, plan: ColumnPlan) -> str | None:
        """The one column that bears a plan's name, but for case, punctuation and the table's name."""
        return self._named.get(plan.position)

    def by(self, name: str, plan: ColumnPlan) -> str:
        level = self.closeness(name, plan)
        return "option" if level == OPTION else "name" if level >= SAME else "content"
