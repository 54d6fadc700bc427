"""Gathering a leak's votes on one release, by key or by content. Nothing here sees a fingerprint."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays import joining
from dpfp.core.arrays.joining import Table
from dpfp.core.arrays.spool import Spool
from dpfp.core.marking.marker import KeyValues, key_parts
from dpfp.core.method.keys import Blocks
from dpfp.core.method.mechanisms import Codes, Floats
from dpfp.core.method.scoring import Votes
from dpfp.core.planning.domains import OUTSIDE
from dpfp.core.tracing import keyless
from dpfp.core.tracing.agreement import Agreement
from dpfp.core.tracing.readers import loosened
from dpfp.server.postgres import db, session
from dpfp.server.store import layout
from dpfp.server.store.release_rows import Reader, ReleasedRows
from dpfp.server.tracing.column_matching import ColumnMatch
from dpfp.server.tracing.leaks import Leak, LeakedRows

_LOOKUP_CELLS = 400_000  # a smaller leak's rows are fetched by key, and a larger one is joined to the whole release
_DIAGNOSED_ROWS = 5000
_CONTENT_CELLS = 1 << 21
_LEAST_CONTENT_MARGIN = 0.1


@dataclass
class Examination:
    match: ColumnMatch
    matched_by: str  # "key" or "content"
    leak_rows: int = 0
    rows_matched: int = 0
    agreement: Agreement = field(default_factory=Agreement)
    like_source: int = 0  # of the agreement's cells, those that marking would turn into the released candidates

    def __post_init__(self) -> None:
        self.release, self.cells = self.match.release, self.match.cells
        self.votes = Votes(self.release.source.scheme)
        self.voted, self.unreadable = np.zeros((2, len(self.cells)), np.int64)

    def count_leaked(self, codes: list[Codes]) -> None:
        self.leak_rows += len(codes[0])
        self.unreadable += [np.count_nonzero(column == OUTSIDE) for column in codes]

    def vote(self, codes: Table, cells: Table, weights: Floats | None = None) -> None:
        for index, pair in enumerate(self.cells):
            marks = layout.cell_format(pair.plan).unpack(cells[index])
            self.voted[index] += self.votes.add(pair.plan.marking.mechanism, codes[index], marks, weights)

    def diagnose(self, codes: Table, cells: Table, seeds: Blocks) -> None:
        scheme, keys = self.release.source.scheme, self.release.keys
        for pair, leaked, packed in zip(self.cells, codes, cells, strict=True):
            mechanism, marks = pair.plan.marking.mechanism, layout.cell_format(pair.plan).unpack(packed)
            self.agreement.add(mechanism, leaked, marks)
            again = scheme.mark(keys, seeds, pair.plan.name, mechanism, leaked)
            same = (again.first == marks.first) & (again.second == marks.second)
            self.like_source += int(np.count_nonzero(same & (leaked >= 0) & (leaked < mechanism.size)))

    @property
    def extracted(self) -> NDArray[np.int8]:
        return self.votes.extract(_LEAST_CONTENT_MARGIN if self.matched_by == "content" else 0.0)

    @property
    def closeness(self) -> tuple[bool, float, int]:
        """For ranking: rows found by key come first, since some row fits almost any content."""
        return self.agreement.cells > 0, self.agreement.significance, self.rows_matched

    @property
    def explains_leak(self) -> bool:
        """Whether nearly every leaked row is, by its key, a lightly altered row of this release."""
        return self.rows_matched >= 0.9 * self.leak_rows and self.agreement.share >= 0.8

    def evidence(self, leak: Leak) -> dict[str, Any]:
        keys = self.match.keys if self.matched_by == "key" else []
        used = {pair.leak for pair in [*keys, *self.cells]}
        return {
            "leak_rows": self.leak_rows,
            "matched_by": self.matched_by,
            "key_columns": [{"source": pair.plan.name, "leak": pair.leak} for pair in keys],
            "columns": [
                {"source": pair.plan.name, "leak": pair.leak, "by": pair.by, "votes": votes, "unreadable": unreadable}
                for pair, votes, unreadable in zip(
                    self.cells, self.voted.tolist(), self.unreadable.tolist(), strict=True
                )
            ],
            "skipped": [name for name in leak.types if name not in used],
        }


class _KeyJoin:
    """The leak's rows, spooled, and joined to the release by their exact keys or by loosened ones."""

    def __init__(self, leak: Leak, match: ColumnMatch) -> None:
        self.examination = Examination(match, "key")
        self.release = match.release
        self.reader = Reader(self.release, [pair.plan for pair in match.cells])
        self.leaked: Spool[tuple[list[KeyValues], Table]] = Spool(session.temporary_file())
        self.rows = 0
        self.code_types = [np.int8 if layout.cell_format(plan).width == 4 else np.int32 for plan in self.reader.plans]
        leak.read(match.keys, match.cells, self._spool)

    def _spool(self, rows: LeakedRows) -> None:
        self.examination.count_leaked(rows.codes)
        keys = rows.keys
        codes: Table = [column.astype(dtype) for column, dtype in zip(rows.codes, self.code_types, strict=True)]
        if not rows.has_key.all():
            keys, codes = [key[rows.has_key] for key in keys], [column[rows.has_key] for column in codes]
        if len(codes[0]):
            self.leaked.append((keys, codes))
            self.rows += len(codes[0])

    def _hashes(self, keys: list[KeyValues], loose: bool) -> Blocks:
        return self.release.keys.seeds(key_parts(list(map(loosened, keys)) if loose else keys))

    def _released_table(self, rows: ReleasedRows, loose: bool) -> Table:
        seeds = self._hashes(rows.keys, False)
        return [(self._hashes(rows.keys, True) if loose else seeds)[:, 0].copy(), seeds, *rows.cells]

    def _looked_up(self) -> Iterator[tuple[Table, Table]]:
        for keys, codes in self.leaked:
            if found := self.reader.look_up(keys):
                yield from joining.matches(
                    [[self._hashes(keys, False)[:, 0], *codes]], self._released_table(found, False)
                )

    def _scanned(self, loose: bool) -> Iterator[tuple[Table, Table]]:
        row_bytes = layout.row_bytes(self.reader.plans)
        parts = (self.release.rows + self.release.hidden_rows) * row_bytes // joining.PART_BYTES + 1
        leaked: Spool[Table] = Spool(session.temporary_file())
        released: Spool[Table] = Spool(session.temporary_file())
        for keys, codes in db.interruptible(self.leaked):
            joining.split([self._hashes(keys, loose)[:, 0], *codes], parts, leaked)
        self.reader.scan(lambda rows: joining.split(self._released_table(rows, loose), parts, released))
        return joining.partwise_matches(leaked, released, parts)

    def run(self, loose: bool) -> Examination:
        counted = self.examination
        examination = Examination(counted.match, "key", counted.leak_rows)
        examination.unreadable = counted.unreadable
        small = self.rows * (len(self.reader.plans) + 1) <= _LOOKUP_CELLS and self.reader.can_look_up and not loose
        matches = self._looked_up() if small else self._scanned(loose)
        for (_, *narrow), (_, seeds, *cells) in db.interruptible(matches):
            codes = [column.astype(np.int32) for column in narrow]
            examination.vote(codes, cells)
            if (wanted := min(_DIAGNOSED_ROWS - examination.rows_matched, len(seeds))) > 0:
                examination.diagnose(
                    [column[:wanted] for column in codes], [column[:wanted] for column in cells], seeds[:wanted]
                )
            examination.rows_matched += len(seeds)
        return examination


def by_key(leak: Leak, match: ColumnMatch) -> Examination:
    """Keys of text are compared loosely too if most of them are not found as they stand."""
    join = _KeyJoin(leak, match)
    exact = join.run(loose=False)
    has_text = not all(pair.plan.type.is_binary_key for pair in match.keys)
    if has_text and 2 * exact.rows_matched < join.rows:
        return max(exact, join.run(loose=True), key=lambda examination: examination.rows_matched)
    return exact


def by_content(leak: Leak, match: ColumnMatch) -> Examination:
    examination, release = Examination(match, "content"), match.release
    plans = [pair.plan for pair in match.cells]
    read: list[LeakedRows] = []
    leak.read([], match.cells, read.append, limit=min(keyless.MAX_ROWS, _CONTENT_CELLS // len(plans)))
    if not read:
        return examination
    codes = read[0].codes
    examination.count_leaked(codes)
    matcher = keyless.Matcher([plan.marking.mechanism for plan in plans], codes, release.rows + release.hidden_rows)
    for tolerance in matcher.tolerances:
        if matcher.begin(tolerance):
            Reader(release, plans, with_keys=False).scan(lambda batch: matcher.add(batch.cells))
    if result := matcher.result():
        numbers, weights, cells = result
        examination.vote(joining.take(codes, numbers), cells, weights)
        examination.rows_matched = len(np.unique(numbers))
    return examination
