"""Matching a sample's rows by the whole key, under its own name or any other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from dpfp.core.arrays.hashing import Index
from dpfp.core.marking.marker import key_parts
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.columns.ranks import Ranks
from dpfp.core.tracing.columns.recodings import Literal, Recoding
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak, Sample, spread
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.reading.keys import in_other_zones
from dpfp.core.tracing.release import Axis, Release, can_look_up
from dpfp.core.tracing.rows import by_columns, row_pairs
from dpfp.core.tracing.rows.fitting import Fit, explain_identified
from dpfp.core.tracing.rows.identities import Identifier, Identity
from dpfp.core.tracing.rows.row_pairs import Pairs
from dpfp.core.tracing.voting import Tally

_GLANCE_ROWS = 1000
_ZONE_ROWS = 100
_NAMES_FOR_KEY_PART = 4
_MOST_LOOK_UPS = 64
_MOST_FITS = 8
_LEAST_GAIN = 3.0
_PLENTY = 200.0  # a gain after which no other key is tried


@dataclass
class Key:
    """Which of a leak's columns are a release's key. `loose` keys are compared without case and padding."""

    release: Release
    parts: list[Identifier]
    loose: bool = False
    real: bool = False  # whether they are the source's own keys, where copies have pseudonyms

    def look_up(self, sample: Sample) -> Pairs | None:
        release = self.release
        if self.loose or not can_look_up(release):
            return by_columns.pair_rows(release, Identity(sample, self.parts))
        read = [part.reader.read(sample.columns[part.name].text) for part in self.parts]
        rows = np.flatnonzero(np.logical_and.reduce([valid for _, valid in read]))
        keys = [values[rows] for values, _ in read]
        keys = release.disguised(keys) if self.real and len(rows) else keys
        if not len(rows) or (batch := release.look_up(keys, row_pairs.wanted(release, release.key))) is None:
            return None
        released = release.keys.seeds(key_parts([batch[plan.position] for plan in release.key]))[:, 0]
        found = Index(released.copy()).find(release.keys.seeds(key_parts(keys))[:, 0].copy())
        rows, found = rows[found >= 0], found[found >= 0]
        return Pairs.grouped(release, rows, row_pairs.chosen(release, batch, found), found) if len(rows) else None

    def others(self, cells: Sample) -> Sample:
        return cells.only(name for name in cells.columns if all(name != part.name for part in self.parts))


def _part(sample: Sample, plan: ColumnPlan, name: str) -> Identifier:
    return Identifier(plan, name, sample.columns[name].key_reader(plan.type))


def named_key(sample: Sample, release: Release) -> Key | None:
    names = naming.Names(sample, release, release.key)
    parts = [_part(sample, plan, name) for plan in release.key if (name := names.named(plan)) is not None]
    return Key(release, parts) if len(parts) == len(release.key) else None


def as_named(sample: Sample, release: Release) -> list[Recoding]:
    """The columns that bear marked columns' names, taken at their word."""
    names, found = naming.Names(sample, release, release.marked), list[Recoding]()
    for plan in release.marked:
        if (name := names.named(plan)) is not None:
            axis, column = Axis(plan), sample.columns[name]
            even = Ranks(axis.places(np.linspace(0, axis.size - 1, 64).astype(np.int32)))
            literal = Literal(name, axis, column.cell_reader(plan), even, by=names.by(name, plan))
            found += [literal] * bool((literal.read(column) >= 0).any())
    return found


def _likeliest(leak: Leak, few: Sample, cells: Sample, keys: Sequence[Key], most_fits: int) -> tuple[Key, Fit] | None:
    """The key whose rows explain most. Only those that come first, or find the most different rows, are fitted."""
    found, fits = [], []
    for place, key in enumerate(keys):
        leak.check_for_interrupts()
        if (pairs := key.look_up(few)) is not None:
            found.append((place >= most_fits // 2, -pairs.counts_for.sum(), place, pairs))
    for *_, place, pairs in sorted(found, key=lambda each: each[:3])[:most_fits]:
        leak.check_for_interrupts()
        fit = explain_identified(keys[place].others(few.only(cells.columns)), pairs)
        fits.append((keys[place], fit))
        if fit.is_clean and fit.sample.rows >= 0.95 * few.rows and fit.follows_a_copy and fit.gain > _PLENTY:
            break
    return max(fits, key=lambda each: each[1].gain, default=None)


def _respelled(leak: Leak, sample: Sample, cells: Sample, key: Key, matched: int) -> Iterator[Key]:
    """The same columns, read in the time zone that fits best, or loosely."""
    zoned = [in_other_zones(part.reader, sample.columns[part.name].glance) for part in key.parts]
    if readers := next(filter(None, zoned), None):
        place = zoned.index(readers)
        parts = [
            [*key.parts[:place], replace(key.parts[place], reader=each), *key.parts[place + 1 :]] for each in readers
        ]
        keys, few = [replace(key, parts=each) for each in parts], sample.take(spread(sample.rows, _ZONE_ROWS))
        if can_look_up(key.release) and (
            best := _likeliest(leak, few, cells.only(_few_names(cells, key)), keys, len(keys))
        ):
            yield best[0]
    if (
        2 * matched < sample.rows
        and can_look_up(key.release)
        and any(plan.type.kind == "text" for plan in key.release.key)
    ):
        yield replace(key, loose=True)


def _few_names(cells: Sample, key: Key) -> list[str]:
    return [each.name for each in as_named(cells, key.release)][:6] or list(cells.columns)[:12]


def match(leak: Leak, sample: Sample, cells: Sample, key: Key) -> Finding:
    """`cells` has those of the sample's columns that may be marked ones."""

    def attempt(key: Key) -> Finding:
        if (pairs := key.look_up(sample)) is None:  # the sample may have missed the leak's few genuine rows
            tally = Tally(key.release, as_named(key.others(cells), key.release), nearest=True)
            finding = Finding(key.release, "key", tally, sample)
        else:
            finding = Finding.of("key", sample, explain_identified(key.others(cells), pairs))
        return replace(finding, key=key, identifiers=[(part.plan, part.name) for part in key.parts])

    tried = [attempt(key)]
    if not tried[0].explains:
        disguised = can_look_up(key.release) and any(plan.pseudonym for plan in key.release.key)
        if disguised and (real := attempt(replace(key, real=True))).is_like_source:
            return real
        tried += map(attempt, _respelled(leak, sample, cells, key, tried[0].fit.sample.rows if tried[0].fit else 0))
    return max(tried, key=lambda each: (each.fit is not None, each.gain))


def _candidates(sample: Sample, release: Release, plan: ColumnPlan, hints: Sequence[str]) -> list[Identifier]:
    """Hinted and similar names first, and then the columns with most different values."""
    names = naming.Names(sample, release, [plan])
    table = naming.words(naming.short_name(release).removesuffix("s")).strip()

    def rank(name: str) -> tuple[bool, bool, int, int]:
        closeness = names.closeness(name, plan)
        return (
            name in hints,
            closeness > 0 and table in naming.words(name),
            closeness,
            len(sample.columns[name].categories.labels),
        )

    allowed = [name for name in sample.columns if names.closeness(name, plan) != naming.RULED_OUT]
    parts = (_part(sample, plan, name) for name in sorted(allowed, key=rank, reverse=True))
    return [part for part in parts if any(map(part.reader.canonical, sample.columns[part.name].categories.labels))]


def _may_be_key(sample: Sample, name: str) -> bool:
    """A key's values differ, or else they decide some other column, as a parent's do in a join."""
    own = sample.columns[name].categories
    if len(own.labels) >= sample.rows / 4:
        return True
    firsts = np.unique(own.indexes, return_index=True)[1][own.indexes]
    others = (column.categories.indexes for other, column in sample.columns.items() if other != name)
    varied = ((np.mean(each != each[firsts]), np.mean(each != np.bincount(each).argmax())) for each in others)
    return len(own.labels) > 2 and any(within < overall / 4 for within, overall in varied)


def search(leak: Leak, sample: Sample, cells: Sample, release: Release, hints: Sequence[str]) -> Key | None:
    """A key under other names. `hints` are columns that are known to link to it."""
    if not can_look_up(release):
        return None
    few = sample.take(spread(sample.rows, _GLANCE_ROWS))
    if len(release.key) == 1:
        choices = [[each for each in _candidates(few, release, release.key[0], hints) if _may_be_key(few, each.name)]]
    elif (glimpse := release.sample(release.key, 4 * _GLANCE_ROWS)) is None:
        return None
    else:
        likely = (by_columns.likely_identifiers(few, release, plan, glimpse) for plan in release.key)
        choices = [[replace(part, cut=None) for part, _ in each[:_NAMES_FOR_KEY_PART]] for each in likely]
        choices = [
            each or _candidates(few, release, plan, hints)[:_NAMES_FOR_KEY_PART]
            for each, plan in zip(choices, release.key, strict=True)
        ]
    distinct = (parts for parts in product(*choices) if len({part.name for part in parts}) == len(parts))
    best = _likeliest(
        leak, few, cells, [Key(release, list(parts)) for parts in islice(distinct, _MOST_LOOK_UPS)], _MOST_FITS
    )
    if best is None or best[1].gain <= (0 if best[0].parts[0].name in hints else _LEAST_GAIN):
        return None
    return replace(
        best[0],
        parts=[
            part if part.reader.style and part.reader.style.zone else _part(sample, part.plan, part.name)
            for part in best[0].parts
        ],
    )
