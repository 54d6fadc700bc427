"""What one way of matching a leak to one release has found."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.columns.recodings import Literal
from dpfp.core.tracing.leak import Sample
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.release import Release
from dpfp.core.tracing.rows.fitting import SIGNIFICANT, Fit
from dpfp.core.tracing.rows.row_pairs import SEEDS
from dpfp.core.tracing.voting import Tally

if TYPE_CHECKING:
    from dpfp.core.tracing.rows.by_key import Key

_COMPARED_ROWS = 2000


@dataclass
class Finding:
    release: Release
    matched_by: str  # "key", "columns", "order", "content" or "counts"
    tally: Tally
    sample: Sample  # that it was found in
    fit: Fit | None = None
    identifiers: list[tuple[ColumnPlan, str]] = field(
        default_factory=list
    )  # keys and kept columns, with their leaked names
    key: "Key | None" = None  # if the rows were matched by one
    counts: int = 0  # how many different counts were traced
    count_columns: tuple[str, ...] = ()  # the leak's columns that hold them, if it has any
    leaked: str = ""  # the leak's label
    leak_rows: int = 0

    @classmethod
    def of(cls, matched_by: str, sample: Sample, fit: Fit) -> "Finding":
        """With the votes of the rows that were fitted."""
        tally = Tally(fit.pairs.release, fit.recodings)
        tally.count_unreadable([cells[fit.pairs.starts] for cells in fit.cells])
        tally.add(fit.pairs, fit.cells, fit.genuine)
        return cls(fit.pairs.release, matched_by, tally, sample, fit)

    @property
    def gain(self) -> float:
        return self.fit.gain if self.fit else 0.0

    @property
    def is_significant(self) -> bool:
        return self.gain >= SIGNIFICANT

    @property
    def is_undamaged(self) -> bool:
        """Whether its rows are known, and their cells are nearly all one of their candidates."""
        known = self.fit is not None and self.fit.genuine == 1 and not self.fit.is_unsure
        return known and all(each.reliability >= 0.95 for each in self.tally.recodings)

    @property
    def is_likely(self) -> bool:
        """Whether there is any sign that the release's table is in the leak."""
        if self.matched_by == "counts":
            return self.fits and bool(self.tally.margins.any())
        return self.gain > 0 or (self.fits and self.tally.rows > 0 and (self.fit is None or self.is_undamaged))

    @property
    def fits(self) -> bool:
        """Whether the leak has anything to do with the release."""
        return self.is_significant or any(each.is_evident for each in self.tally.recodings)

    def names(self, name: str) -> tuple[str, ...]:
        """The leak's own columns behind one of the sample's."""
        return self.sample.columns[name].parts or (name,)

    @cached_property
    def unread(self) -> list[str]:
        """The leak's columns that bear a marked column's name, and fit none."""
        names = naming.Names(self.sample, self.release, self.release.marked)
        used = {part for each in self.tally.recodings for part in self.names(each.name)}
        return [name for name in map(names.named, self.release.marked) if name is not None and name not in used]

    @cached_property
    def explains(self) -> bool:
        """Whether nearly every sampled row is known to be a released row, so that no other way would add much."""
        if (fit := self.fit) is None:
            return False
        if self.matched_by == "key":
            sure = self.is_significant or any(each.by != "content" for each in fit.recodings)
            if fit.sample.rows < 0.9 * self.sample.rows or not sure:
                return False
            return (
                fit.is_clean
                or self.is_like_source
                or (self.is_significant and fit.genuine >= 0.9 and fit.follows_a_copy)
            )
        whole = self.matched_by == "content" or (fit.sample.rows >= 0.9 * self.sample.rows and fit.follows_a_copy)
        return self.is_significant and fit.is_clean and not fit.is_unsure and whole

    @cached_property
    def is_like_source(self) -> bool:
        """Whether marking the leaked values gives the released candidates, as only true values do."""
        if self.fit is None or SEEDS not in self.fit.pairs.cells:
            return False
        pairs, release = self.fit.pairs.take(np.arange(min(len(self.fit.pairs), _COMPARED_ROWS))), self.release
        compared = reproduced = at_candidate = 0
        for recoding, cells in zip(self.fit.recodings, self.fit.cells, strict=True):
            plan, cells = recoding.plan, cells[: len(pairs)]
            if isinstance(recoding, Literal) and plan.marking.relation is None and not plan.marking.per:
                marks, read = pairs.marks(plan), cells >= 0
                again = release.scheme.mark(
                    release.keys, pairs.cells[SEEDS], plan.noise_name, plan.marking.mechanism, cells
                )
                compared += int(read.sum())
                reproduced += int((read & (again.first == marks.first) & (again.second == marks.second)).sum())
                at_candidate += int((read & ((cells == marks.first) | (cells == marks.second))).sum())
        return reproduced >= 0.95 * compared and reproduced > at_candidate
