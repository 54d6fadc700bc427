"""The ways of matching a leak to one release when the whole key is not to be had, surest first."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

from dpfp.core.tracing.columns import guessing, guessing_recodings, reshaping
from dpfp.core.tracing.columns.recodings import Literal, Recoding
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak, Sample
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.release import Release, can_look_up
from dpfp.core.tracing.rows import by_columns, by_order
from dpfp.core.tracing.rows.by_columns import MOST_OPTIONS
from dpfp.core.tracing.rows.by_content import ContentSearch
from dpfp.core.tracing.rows.by_counts import Counts, row_weights
from dpfp.core.tracing.rows.identities import Identity

_GLIMPSE_ROWS = 60_000
_GLIMPSE_CELLS = 1_500_000


@dataclass
class KeylessSearch:
    """`cells` has those of the sample's columns that nothing has explained yet."""

    leak: Leak
    sample: Sample
    cells: Sample
    release: Release
    first: Callable[[], Sample]

    def __post_init__(self) -> None:
        release = self.release
        stored = [*release.key, *release.kept, *release.marked]
        self.glimpse = release.sample(stored, min(_GLIMPSE_ROWS, _GLIMPSE_CELLS // len(stored))) or {}
        self.shown = guessing.shown_columns(release, self.glimpse) if self.glimpse else []
        self.broad: list[Identity] = []  # identities that many released rows share

    def _by_columns(self) -> Iterator[Finding | None]:
        release = self.release
        tried = len(release.key) == 1 and can_look_up(release) and release.key[0].type.is_binary_key
        for identity in by_columns.identities(
            self.sample, release, [*release.key * (not tried), *release.kept], self.glimpse
        ):
            if identity.options(release, self.glimpse) <= MOST_OPTIONS:
                yield by_columns.match(self.sample, self.cells, release, identity)
            else:
                self.broad.append(identity)

    def _identity(self, sample: Sample) -> Identity | None:
        """Of the columns that bear the names of kept ones, or hold their words."""
        for identity in self.broad:
            sure = (
                naming.closeness(self.sample, each.name, self.release, each.plan) > naming.UNRELATED
                or not each.plan.type.ordered
                for each in identity.identifiers
            )
            if all(sure) and all(each.name in sample.columns for each in identity.identifiers):
                return Identity(sample, identity.identifiers)
        return None

    def _guesses(
        self, sample: Sample, count: str | None, identity: Identity | None
    ) -> list[Callable[[], Sequence[Recoding]]]:
        """As written, and then as if recoded. That takes a large part of the table, or columns with its names."""
        weights, cells = row_weights(sample, count), _without(sample, identity, count)
        keys = set(map(naming.Names(cells, self.release, self.release.key).named, self.release.key))
        cells = cells.only(name for name in cells.columns if name not in keys)

        @cache
        def written() -> Sequence[Recoding]:
            return guessing.as_written(cells, weights, self.release, self.shown)

        @cache
        def recoded() -> Sequence[Recoding]:
            names = naming.Names(cells, self.release, self.release.marked)
            large = weights.sum() * sample.total / sample.rows >= min(self.release.rows / 2, 300)
            if not large and not any(map(names.named, self.release.marked)):
                return []
            found = guessing_recodings.guess(cells, weights, self.release, self.shown, self.leak.check_for_interrupts)
            same = {(each.name, each.plan.position) for each in found if isinstance(each, Literal)}
            return (
                []
                if len(same) == len(found) and same == {(each.name, each.plan.position) for each in written()}
                else found
            )

        return [written, recoded]

    def _by_counts(self, sample: Sample, count: str | None, guesses: Iterable[Sequence[Recoding]]) -> Iterator[Finding]:
        for recodings in filter(None, guesses):
            own = not any(sample.columns[each.name].parts for each in recodings)
            counts = Counts(sample, self.release, recodings, count, self._identity(sample))
            yield counts.trace(self.leak, whole=own)

    def _as_table_of_counts(self, table: Sample, count: str) -> Iterator[Finding]:
        return self._by_counts(table, count, (guess() for guess in self._guesses(table, count, self._identity(table))))

    def _as_rows(self, rows: Sample, plain: bool) -> Iterator[Finding | None]:
        """By content, and then by counts, with the recodings that the content has taught if there are any."""
        identity = self._identity(rows)
        written, recoded = self._guesses(rows, None, identity)
        options = identity.options(self.release, self.glimpse) if identity else self.release.rows
        guesses = (guess() for guess in (written, lambda: guessing.blurred(rows, written()), recoded))
        search = ContentSearch(self.leak, _without(rows, identity), self.release, identity, options)
        found = search.run_if_plain(written()) if plain else search.run(guesses)
        yield found and replace(found, sample=rows)
        if plain:
            return
        learned = found.tally.recodings if found and found.is_significant and found.fit and found.fit.is_clean else []
        one_each = list({each.plan.position: each for each in learned}.values())
        yield from self._by_counts(rows, None, [one_each] if one_each else [written(), recoded()])

    def findings(self, plain: bool) -> Iterator[Finding | None]:
        """The caller stops at one that explains the leak. With `plain`, the dear guesses and counts are left out."""
        if not self.glimpse:
            return
        yield from self._by_columns()
        yield by_order.match(self.first().only(self.cells.columns), self.release)
        wanted = {*self.cells.columns, *(each.name for identity in self.broad for each in identity.identifiers)}
        rows = reshaping.without_junk(self.sample.only(filter(wanted.__contains__, self.sample.columns)), self.release)
        if not plain and (pivot := reshaping.unpivoted(rows, self.release)):
            yield from self._as_table_of_counts(*pivot)
        if not plain and (count := reshaping.count_column(rows, self.release)):
            yield from self._as_table_of_counts(rows, count)
        yield from self._as_rows(reshaping.with_one_hots_merged(rows), plain)


def _without(sample: Sample, identity: Identity | None, count: str | None = None) -> Sample:
    used = {count, *(each.name for each in (identity.identifiers if identity else ()))}
    return sample.only(name for name in sample.columns if name not in used)
