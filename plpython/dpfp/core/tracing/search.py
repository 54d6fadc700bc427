"""Matching a leak to every release that it may come from. What is tried depends on no fingerprint.

The cheap ways come first, on a small sample. Only columns that they leave unexplained go on to the dearer ones.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

from dpfp.core.tracing import choosing
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak, Sample, spread
from dpfp.core.tracing.reading import naming
from dpfp.core.tracing.release import Release
from dpfp.core.tracing.rows import by_key, by_links
from dpfp.core.tracing.rows.by_key import Key
from dpfp.core.tracing.rows.without_key import KeylessSearch

_FIRST_ROWS = 2000
_SAMPLE_ROWS = 50_000
_SAMPLE_CELLS = 1_500_000


class Search:
    def __init__(self, leak: Leak, releases: Sequence[Release], temporary_file: choosing.Files) -> None:
        self.leak, self.temporary_file = leak, temporary_file
        self.releases = by_links.children_first([each for each in releases if each.marked])
        self.found: dict[int, list[Finding]] = {id(release): [] for release in self.releases}
        self.sample = leak.sample(_FIRST_ROWS)
        if (
            self.sample.total > _SAMPLE_ROWS
        ):  # evidence is plentiful, and a look-up costs as much as many rows of a scan
            self.sample = self.sample.take(spread(self.sample.rows, _FIRST_ROWS // 4))
        self.names = list(self.sample.columns)
        self.unmarked = [each for each in releases if not each.marked and self._has_all_columns_of(each)]
        self.most = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(self.names), 1)), _FIRST_ROWS)
        self.first = cache(lambda: self.large if self.large.whole else leak.first(self.most))

    @cached_property
    def large(self) -> Sample:
        return self.sample if self.sample.whole else self.leak.sample(self.most)

    def _has_all_columns_of(self, release: Release) -> bool:
        shown = [*release.key, *release.kept]
        return len(shown) > 1 and all(map(naming.Names(self.sample, release, shown).named, shown))

    @cached_property
    def _namesakes(self) -> list[Release]:
        """If one release accounts for the leak's names, those that share some with it. Otherwise, all."""
        shares, related = [0.0], []
        for release in self.releases:
            plans = [*release.key, *release.kept, *release.marked]
            names = naming.Names(self.sample, release, plans)
            if any(names.closeness(name, plan) > naming.UNRELATED for plan in release.marked for name in self.names):
                shares.append(sum(names.named(plan) is not None for plan in plans) / len(self.names))
                related.append(release)
        return related if max(shares) >= 0.8 else self.releases

    def _findings(self) -> Iterator[Finding]:
        return (finding for found in self.found.values() for finding in found)

    def _is_explained(self, release: Release) -> bool:
        return any(finding.explains for finding in self.found[id(release)])

    def _by_key(self, sample: Sample, names: Sequence[str], key: Key) -> None:
        self.found[id(key.release)].append(by_key.match(self.leak, sample, sample.only(names), key))

    def _by_named_keys(self) -> None:
        for release in self.releases:
            self.found[id(release)].clear()
            if key := by_key.named_key(self.sample, release):
                self._by_key(self.sample, self.names, key)

    def _return_borrowed_columns(self) -> None:
        """In a join, one table's column may be like another's. It belongs to the table that it follows exactly."""
        sharp = ((found, each) for found in self._findings() for each in found.tally.recodings if each.is_sharp)
        owners = {each.name: found.release.table for found, each in sharp if each.gain > 0}
        for finding in list(self._findings()):
            vague = (each.name for each in finding.tally.recodings if each.by == "content" and not each.is_sharp)
            own = finding.release.table
            if finding.key and (borrowed := {name for name in vague if owners.get(name, own) != own}):
                self.found[id(finding.release)].clear()
                self._by_key(self.sample, [name for name in self.names if name not in borrowed], finding.key)

    def _left_over(self, findings: Iterable[Finding] | None = None) -> list[str]:
        """The columns that none of some findings explains, or none at all."""
        taken: set[str | None] = set()
        for other in self.unmarked:
            taken |= set(
                map(naming.Names(self.sample, other, [*other.key, *other.kept]).named, [*other.key, *other.kept])
            )
        for finding in (each for each in (self._findings() if findings is None else findings) if each.explains):
            other = finding.release
            sound = (each for each in finding.tally.recodings if each.reliability >= 0.85 or finding.is_like_source)
            used = [*(each.name for each in sound), *(name for _, name in finding.identifiers)]
            taken |= {part for name in used for part in finding.names(name)}
            taken |= {*map(naming.Names(self.sample, other, other.kept).named, other.kept), *other.other_names}
        return [name for name in self.names if name not in taken]

    def _may_hold(self, release: Release, names: Sequence[str]) -> bool:
        """Once something is explained, other columns must bear a release's names or values to be worth a search."""
        if not names or not release.rows:
            return False
        if len(names) == len(self.names):
            return any(release is each for each in self._namesakes)
        cells, explained = self.sample.only(names), self._is_explained(release)
        close = naming.Names(cells, release, release.marked)
        used = {each.plan.position for found in self.found[id(release)] for each in found.tally.recodings}
        return any(
            close.closeness(name, plan) > naming.UNRELATED or (not explained and column.readable_share(plan) > 0.8)
            for plan in release.marked
            for name, column in cells.columns.items()
            if not (explained and plan.position in used)
        )

    def _by_other_key(self, sample: Sample, release: Release, names: Sequence[str], only_linked: bool) -> None:
        """Under another name, or in the links of the rows that were matched to the release's children."""
        children = (each for each in self._findings() if each.release.number == release.number)
        links = [
            column
            for child in children
            if child.sample.rows == sample.rows and (child.matched_by != "order" or sample.whole)
            for column in by_links.link_columns(child, release)
        ]
        if (
            not names
            or self._is_explained(release)
            or not (links or (not only_linked and self._may_hold(release, names)))
        ):
            return
        sample = sample.plus(links)
        key = by_key.search(self.leak, sample, sample.only(names), release, [column.name for column in links])
        tried = [finding.identifiers for finding in self.found[id(release)]]
        if key and [(part.plan, part.name) for part in key.parts] not in tried:
            self._by_key(sample, names, key)

    def _without_key(self, release: Release, earlier: Sequence[Finding]) -> None:
        """Another release of the same table takes columns from this one only by a finding that both had a chance of."""

        def left_over() -> list[str]:
            others = (each for each in self._findings() if each.key or each.release.table != release.table)
            return self._left_over([*earlier, *others])

        related = (each for each in self._findings() if each.release.holder_id == release.holder_id)
        if any(each.key is None and each.fit for each in related):
            self._by_other_key(self.large, release, left_over(), only_linked=True)
        names = left_over()
        for finding in self._keyless(release, names, plain=False):
            self.found[id(release)].append(finding)

    def _keyless(self, release: Release, names: Sequence[str], plain: bool) -> Iterator[Finding]:
        if self._may_hold(release, names):
            search = KeylessSearch(self.leak, self.large, self.large.only(names), release, self.first)
            for finding in filter(None, search.findings(plain)):
                if finding.tally.recodings:
                    yield finding
                    if finding.explains:
                        return

    def _plainly_without_keys(self) -> None:
        """Of several releases, one that plainly explains the leak spares the others a long search."""
        names = self._left_over()
        if len(suspects := [each for each in self.releases if self._may_hold(each, names)]) > 1:
            for release in suspects:
                self.found[id(release)] += [each for each in self._keyless(release, names, plain=True) if each.explains]

    def _chosen(self, release: Release) -> Iterator[Finding]:
        """Nothing for a table of which there is no sign, if there is of another in its dataset."""
        own = self.found[id(release)]
        others = (each.release for each in self._findings() if each.is_likely and each.release is not release)
        absent = not any(each.is_likely or each.fit is None for each in own)
        if not absent or not any(
            (each.holder_id, each.number) == (release.holder_id, release.number) for each in others
        ):
            for finding in choosing.worth_testing(own):
                yield from choosing.completed(self.leak, finding, self.temporary_file)

    def run(self) -> list[Finding]:
        if not self.sample.rows or not self.names:
            return []
        self._by_named_keys()
        if not any(map(self._is_explained, self.releases)) and not self.sample.whole:
            self.sample = self.large
            self._by_named_keys()
        self._return_borrowed_columns()
        names = self._left_over()
        for release in self.releases:
            self._by_other_key(self.sample, release, names, only_linked=False)
        self._plainly_without_keys()
        earlier = list(self._findings())
        for release in self.releases:
            self._without_key(release, earlier)
        findings = [finding for release in self.releases for finding in self._chosen(release)]
        findings = [each for each in findings if each.tally.recodings or each.unread]
        return [replace(each, leaked=self.leak.label, leak_rows=self.leak.count()) for each in findings]
