"""Working out which of a leak's columns are a release's key and marked columns, whatever they are called."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, product
from operator import itemgetter

import numpy as np

from dpfp.core.arrays import joining
from dpfp.core.arrays.texts import Categories
from dpfp.core.marking.marker import KeyValues, key_parts
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.domains import MISSING
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing import pairing
from dpfp.core.tracing.agreement import Agreement, resemblance
from dpfp.core.tracing.pairing import Pair
from dpfp.core.tracing.readers import CellReader, key_strings
from dpfp.server.postgres import db
from dpfp.server.store import layout
from dpfp.server.store.release_rows import Reader
from dpfp.server.store.releases import Release
from dpfp.server.tracing.leaks import Leak

_SIGNIFICANT = 3.0  # standard deviations
_READABLE = 0.7  # the least share of a column's cells that must lie in a domain
_RESEMBLING = 0.3
_GLANCE_ROWS = 16
_KEY_GLANCE_ROWS = 200
_NAMES_FOR_KEY_PART = 4
_KEY_GUESSES = 64  # for a key of which several columns were renamed
_PAIRINGS_BUDGET = 400_000  # cells parsed in all, which bounds the time for wide tables


@dataclass
class ColumnMatch:
    release: Release
    pairs: list[Pair]

    @property
    def cells(self) -> list[Pair]:
        return sorted((pair for pair in self.pairs if pair.plan.action == "mark"), key=lambda pair: pair.plan.position)

    @property
    def keys(self) -> list[Pair]:
        """In the key's order, or none if a part of it is missing."""
        found = {pair.plan.name: pair for pair in self.pairs}
        return (
            [found[name] for name in self.release.key_columns] if found.keys() >= set(self.release.key_columns) else []
        )


def by_name(leak: Leak, release: Release) -> ColumnMatch:
    shared = [plan for plan in release.plans if plan.action != "omit"]
    return ColumnMatch(release, pairing.by_name(shared, leak.names, leak.options))


def _spare_names(leak: Leak, pairs: Sequence[Pair]) -> list[str]:
    taken = {pair.leak for pair in pairs} | leak.options.keys()
    return [name for name in leak.names if name not in taken]


def _sample_matches(leak: Leak, reader: Reader, keys: Sequence[Pair]) -> tuple[np.ndarray, joining.Table] | None:
    """The numbers of the sample's rows whose key is in the release, and their released cells."""
    sample, seeds = leak.sample_keys(keys), reader.release.keys.seeds
    rows = np.flatnonzero(sample.has_key)
    values = [key[rows] for key in sample.keys]
    if not len(rows) or not reader.can_look_up or (found := reader.look_up(values)) is None:
        return None
    leaked, released = [seeds(key_parts(values))[:, 0], rows], [seeds(key_parts(found.keys))[:, 0], *found.cells]
    (_, numbers), (_, *cells) = next(joining.matches([leaked], released))
    return (numbers, cells) if len(numbers) else None


def _likeliest_names(leak: Leak, plan: ColumnPlan, names: Sequence[str], released: KeyValues) -> list[str]:
    """The few columns that most look like one part of a key, of which `released` is a sample."""
    known, rows = set(key_strings(released)), np.arange(min(leak.sample_rows, _KEY_GLANCE_ROWS))

    def likeness(name: str) -> tuple[int, int]:
        db.check_for_interrupts()
        values, readable = leak.key_reader(Pair(plan, name, "content")).read(leak.sample[name][rows])
        return len(known.intersection(key_strings(values[readable]))), int(readable.sum())

    return sorted(names, key=likeness, reverse=True)[:_NAMES_FOR_KEY_PART]


def _key_choices(leak: Leak, reader: Reader, missing: Sequence[ColumnPlan], names: list[str]) -> list[list[str]]:
    """For each missing part of the key, the columns that are worth a look-up."""
    key_columns = reader.release.key_columns
    if len(key_columns) == 1:
        return [[name for name in names if 2 * len(leak.categories[name].labels) >= leak.sample_rows]]
    if len(missing) == 1:
        return [names]
    if (sample := reader.sample()) is None:
        return [[] for _ in missing]
    return [_likeliest_names(leak, plan, names, sample.keys[key_columns.index(plan.name)]) for plan in missing]


def _find_key(leak: Leak, named: ColumnMatch) -> list[Pair]:
    """A renamed key is in the columns whose values make the most different keys of the release."""
    release = named.release
    if not (missing := pairing.unpaired(release.key_plans, named.pairs)):
        return []
    reader, names = Reader(release, []), _spare_names(leak, named.pairs)

    def affinity(pairs: list[Pair]) -> int:
        found = _sample_matches(leak, reader, ColumnMatch(release, named.pairs + pairs).keys)
        if found is None or 2 * len(found[0]) < leak.sample_rows:
            return 0
        return len(found[0]) + sum(len(np.unique(leak.categories[pair.leak].indexes[found[0]])) for pair in pairs)

    tried = [
        [Pair(plan, name, "content") for plan, name in zip(missing, chosen, strict=True)]
        for chosen in islice(product(*_key_choices(leak, reader, missing, names)), max(len(names), _KEY_GUESSES))
        if len(set(chosen)) == len(chosen)
    ]
    best, pairs = max(zip(map(affinity, tried), tried, strict=True), key=itemgetter(0), default=(0, []))
    return pairs if best else []


def _readable_codes(leak: Leak, plan: ColumnPlan, name: str, rows: np.ndarray) -> Codes | None:
    """Some of the sample's cells as a column's codes, unless too many of them are not in its domain."""
    values = leak.categories[name]
    for part in (rows[:_GLANCE_ROWS], rows):
        used, indexes = np.unique(values.indexes[part], return_inverse=True)
        subset = Categories([values.labels[index] for index in used], indexes)
        codes = CellReader.fitted(plan, subset).read(subset)
        present = codes[codes != MISSING]
        if len(present) and np.mean(present >= 0) < (_READABLE if part is rows else _READABLE / 3):
            return None
    return codes


def _find_cells(
    leak: Leak,
    plans: Sequence[ColumnPlan],
    names: Sequence[str],
    rows: np.ndarray,
    affinity: Callable[[int, Codes], float],
) -> list[Pair]:
    def readable_affinity(plan: ColumnPlan, name: str) -> float:
        db.check_for_interrupts()
        codes = _readable_codes(leak, plan, name, rows)
        return 0.0 if codes is None else affinity(plans.index(plan), codes)

    return pairing.by_content(plans, names, readable_affinity)


def _rows_to_try(plans: Sequence[ColumnPlan], names: Sequence[str]) -> int:
    return max(_PAIRINGS_BUDGET // (len(plans) * len(names)), 4 * _GLANCE_ROWS)


def with_key(leak: Leak, named: ColumnMatch) -> ColumnMatch:
    """Add the key if it was renamed, and the columns that agree with the rows that the key points to."""
    release = named.release
    keyed = ColumnMatch(release, named.pairs + _find_key(leak, named))
    plans, names = pairing.unpaired(release.having("mark"), keyed.pairs), _spare_names(leak, keyed.pairs)
    if keyed.keys and plans and names and (found := _sample_matches(leak, Reader(release, plans), keyed.keys)):
        rows, cells = found[0][: _rows_to_try(plans, names)], found[1]

        def affinity(index: int, codes: Codes) -> float:
            marks = layout.cell_format(plans[index]).unpack(cells[index][: len(rows)])
            agreement = Agreement().add(plans[index].marking.mechanism, codes, marks)
            return agreement.share * (agreement.significance >= min(_SIGNIFICANT, len(rows) ** 0.5 / 3))

        keyed.pairs += _find_cells(leak, plans, names, rows, affinity)
    return keyed


def despite_names(leak: Leak, keyed: ColumnMatch) -> ColumnMatch | None:
    """The pairing by contents alone, if it has pairs that `keyed` lacks: a header may be shifted or shuffled."""
    if not any(pair.by == "name" for pair in keyed.pairs):
        return None
    found = with_key(leak, ColumnMatch(keyed.release, [pair for pair in keyed.pairs if pair.by == "option"]))
    earlier = {(pair.plan.name, pair.leak) for pair in keyed.pairs}
    return found if any((pair.plan.name, pair.leak) not in earlier for pair in found.pairs) else None


def without_key(leak: Leak, named: ColumnMatch) -> ColumnMatch:
    """Add the columns whose values are distributed like a released column's."""
    plans, names = pairing.unpaired(named.release.having("mark"), named.pairs), _spare_names(leak, named.pairs)
    pairs = [pair for pair in named.pairs if pair.plan.action != "key"]
    if plans and names and (sample := Reader(named.release, plans, with_keys=False).sample()):

        def affinity(index: int, codes: Codes) -> float:
            released = layout.cell_format(plans[index]).unpack(sample.cells[index]).first
            overlap = resemblance(plans[index].marking.mechanism, codes, released)
            return (round(overlap, 1) + float(np.mean(codes >= MISSING))) * (overlap >= _RESEMBLING)

        rows = np.arange(min(leak.sample_rows, _rows_to_try(plans, names)))
        pairs += _find_cells(leak, plans, names, rows, affinity)
    return ColumnMatch(named.release, pairs)
