"""Matching rows by columns that are shared as they are: a part of the key, kept columns and links."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpfp.core.arrays.texts import Texts
from dpfp.core.planning.datatypes import CLOCK_KINDS
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import LeakColumn, Rows, Sample, spread
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.reading.cells import is_nothing
from dpfp.core.tracing.reading.keys import KeyReader, in_other_zones, key_strings
from dpfp.core.tracing.reading.spellings import folded
from dpfp.core.tracing.release import Batch, Release, size
from dpfp.core.tracing.rows import row_pairs
from dpfp.core.tracing.rows.fitting import explain_identified
from dpfp.core.tracing.rows.row_pairs import Pairs

MOST_OPTIONS = 64  # a leaked row that could be more released rows than this needs its contents to find one

_MOST_CELLS = 3_000_000
_GLANCE_ROWS = 1500
_MOST_TRIES = 6
_MIDNIGHT = "0000-00-00 00:00:00"
_CUTS = (10, 13, 16, 19)  # the lengths of a timestamp's text down to the day, hour, minute and second
_TRUTHS = {"t": "true", "yes": "true", "1": "true", "f": "false", "no": "false", "0": "false"}


@dataclass(frozen=True)
class Identifier:
    """A leaked column as a key column or a kept one. If the leak's times were cut short, the release's are too."""

    plan: ColumnPlan
    name: str
    reader: KeyReader
    cut: int | None = None

    @classmethod
    def of(cls, plan: ColumnPlan, column: LeakColumn) -> "Identifier":
        reader = column.key_reader(plan.type)
        if plan.type.kind not in CLOCK_KINDS - {"time"}:
            return cls(plan, column.name, reader)
        times = [text.removesuffix("+00") for text in map(reader.canonical, column.glance.labels) if text]
        cuts = (cut for cut in _CUTS if 2 * sum(text[cut:] == _MIDNIGHT[cut:] for text in times) > len(times) * 1.6)
        return cls(plan, column.name, reader, next(cuts, None))

    def _form(self, text: str | None) -> str:
        if text is None or is_nothing(text):
            return ""
        if self.plan.type.kind in ("integer", "uuid"):
            return text.replace("-", "") if self.plan.type.kind == "uuid" else text
        form = text[: self.cut] if self.plan.type.is_dated else folded(text)
        return _TRUTHS.get(form, form) if self.plan.type.base == "boolean" else form

    def leaked(self, column: LeakColumn) -> tuple[list[str | None], Rows]:
        """Its different values, with None for what is not one, and which of them each row has."""
        found = column.categories
        texts = ["" if is_nothing(label) else self.reader.canonical(label) for label in found.labels]
        return [text and self._form(text) for text in texts], found.indexes.astype(np.intp)

    def released(self, batch: Batch) -> tuple[list[str], Rows]:
        values = batch[self.plan.position]
        if isinstance(values, Texts):
            found = values.categories()
            return list(map(self._form, found.labels)), found.indexes.astype(np.intp)
        return list(map(self._form, key_strings(values))), np.arange(len(values))


class Identity:
    """The combinations of some identifiers that occur in a sample, numbered. Any other is -1."""

    def __init__(self, sample: Sample, identifiers: Sequence[Identifier]) -> None:
        self.identifiers, self.plans = identifiers, [each.plan for each in identifiers]
        read = [each.leaked(sample.columns[each.name]) for each in identifiers]
        self._numbers = [{form: n for n, form in enumerate(forms) if form is not None} for forms, _ in read]
        hashes = self._hashes(read)
        self._known = np.unique(np.append(hashes[hashes > 0], np.uint64(1)))
        self.size, self.of_sample = len(self._known), self._classes(hashes)

    def _hashes(self, read: Sequence[tuple[Sequence[str | None], Rows]]) -> np.ndarray:
        hashes, missing = np.zeros(len(read[0][1]), np.uint64), np.zeros(len(read[0][1]), bool)
        for numbers, (forms, indexes) in zip(self._numbers, read, strict=True):
            found = np.array([-1 if form is None else numbers.get(form, -1) for form in forms])[indexes]
            hashes, missing = (
                hashes * np.uint64(0x9E3779B97F4A7C15) + (found + 2).astype(np.uint64),
                missing | (found < 0),
            )
        return hashes * ~missing

    def _classes(self, hashes: np.ndarray) -> Rows:
        places = np.searchsorted(self._known, hashes)
        return np.where(self._known.take(places, mode="clip") == hashes, places, -1)

    def of_leak(self, rows: Sample) -> Rows:
        return self._classes(self._hashes([each.leaked(rows.columns[each.name]) for each in self.identifiers]))

    def of_release(self, batch: Batch) -> Rows:
        return self._classes(self._hashes([each.released(batch) for each in self.identifiers]))

    def options(self, release: Release, glimpse: Batch) -> float:
        """About how many released rows share the identity of one that is in the sample."""
        classes = self.of_release(glimpse)
        others = np.bincount(classes + 1)[classes[classes >= 0] + 1] - 1
        return 1 + float(np.median(others)) * release.rows / size(glimpse) if len(others) else 1.0


def pair_rows(release: Release, identity: Identity) -> Pairs | None:
    """Each leaked row with the released rows of its identity, unless they are too many."""
    counts, found = np.zeros(identity.size + 1, np.int64), list[Batch]()
    room = _MOST_CELLS // (len(release.marked) + 4)

    def gather(batch: Batch) -> None:
        classes = identity.of_release(batch)
        counts[:] += np.bincount(classes + 1, minlength=len(counts))
        rows = np.flatnonzero((classes >= 0) & (counts[classes + 1] <= MOST_OPTIONS))
        if len(rows) and sum(map(size, found)) < 2 * room:
            found.append(row_pairs.chosen(release, batch, rows) | {0: classes[rows]})

    release.scan(row_pairs.wanted(release, identity.plans), gather)
    if not found:
        return None
    cells = row_pairs.joined(found)
    order, held = np.argsort(cells[0], kind="stable"), np.bincount(cells.pop(0), minlength=identity.size)
    options = np.where(
        (identity.of_sample >= 0) & (counts[identity.of_sample + 1] <= MOST_OPTIONS), held[identity.of_sample], 0
    )
    rows = np.flatnonzero(options)
    rows = rows[spread(len(rows), room * len(rows) // max(int(options.sum()), 1))]
    rows, within = (
        np.repeat(rows, options[rows]),
        np.arange(options[rows].sum()) - np.repeat(np.cumsum(options[rows]) - options[rows], options[rows]),
    )
    groups = identity.of_sample[rows]
    released = order[(np.cumsum(held) - held)[groups] + within]
    return (
        Pairs.grouped(release, rows, {place: each[released] for place, each in cells.items()}, groups)
        if len(rows)
        else None
    )


def _overlap(
    identifier: Identifier, column: LeakColumn, known: dict[int | None, set[str]], glimpse: Batch
) -> tuple[int, int]:
    """How many of a column's different values the release has too, and how many there are."""
    if identifier.cut not in known:
        known[identifier.cut] = set(identifier.released(glimpse)[0]) - {""}
    forms = set(identifier.leaked(column)[0]) - {"", None}
    return len(forms & known[identifier.cut]), len(forms)


def likely_identifiers(
    sample: Sample, release: Release, plan: ColumnPlan, glimpse: Batch
) -> list[tuple[Identifier, bool]]:
    """The columns that may be a plan's, likeliest first, and whether that is nearly sure."""
    names, known, found = naming.Names(sample, release, [plan]), dict[int | None, set[str]](), []
    for name, column in sample.take(spread(sample.rows, _GLANCE_ROWS)).columns.items():
        closeness = names.closeness(name, plan)
        if closeness == naming.RULED_OUT or (
            plan.type.ordered and column.scale is None and closeness == naming.UNRELATED
        ):
            continue
        identifier = Identifier.of(plan, column)
        shared, distinct = _overlap(identifier, column, known, glimpse)
        expected = distinct * size(glimpse) / release.rows
        if 2 * shared < expected and identifier.cut != _CUTS[0] and closeness > naming.UNRELATED:
            few = column.take(spread(len(column.text), 100))
            zoned = (
                replace(identifier, reader=each)
                for each in [identifier.reader, *in_other_zones(identifier.reader, few.glance)]
            )
            identifier = max(zoned, key=lambda each: _overlap(each, few, known, glimpse)[0])
            shared = _overlap(identifier, column, known, glimpse)[0]
        named = names.named(plan) == name and (shared > 0 or expected < 3)
        if named or shared >= 2:
            alike = (
                shared >= 0.8 * expected
                and shared
                >= 0.5 * min(len(known[identifier.cut]), sample.rows, _GLANCE_ROWS) * size(glimpse) / release.rows
            )
            found.append(((named, closeness, shared), identifier, named or alike))
    return [(identifier, sure) for _, identifier, sure in sorted(found, key=lambda each: each[0], reverse=True)]


def identities(sample: Sample, release: Release, plans: Sequence[ColumnPlan], glimpse: Batch) -> Iterator[Identity]:
    """All likely identifiers together, then those that bear their names, and then each alone."""
    likely = [found for plan in plans if (found := likely_identifiers(sample, release, plan, glimpse))]
    sure = list({found[0][0].name: found[0][0] for found in reversed(likely) if found[0][1]}.values())[::-1]
    named = [each for each in sure if naming.closeness(sample, each.name, release, each.plan) >= naming.SAME]
    singles = [[found[place][0]] for place in range(2) for found in likely if place < len(found)]
    tried: list[list[Identifier]] = []
    for identifiers in [sure, named, *singles]:
        if identifiers and identifiers not in tried and len(tried) < _MOST_TRIES:
            tried.append(identifiers)
            yield Identity(sample, identifiers)


def match(sample: Sample, cells: Sample, release: Release, identity: Identity) -> Finding | None:
    """`cells` has those of the sample's columns that may be marked ones."""
    if (pairs := pair_rows(release, identity)) is None:
        return None
    used = {each.name for each in identity.identifiers}
    finding = Finding.of(
        "columns", sample, explain_identified(cells.only(name for name in cells.columns if name not in used), pairs)
    )
    finding.identifiers = [(each.plan, each.name) for each in identity.identifiers]
    return finding
