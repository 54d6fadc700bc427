"""dpfp_repair(): mending sources after a dump was restored over a live database."""

from collections.abc import Iterator

from dpfp.server.postgres import db
from dpfp.server.postgres.operations import operation
from dpfp.server.store import damage, release_tables, releases, row_order, shares, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import Source


def _mend(release: Release) -> None:
    release.rows, release.hidden_rows = damage.drop_repeated_rows(
        release.id, release.table, release.hidden_table, release.key_list
    )
    release_tables.index(release)
    release.save(release.marker())
    release.in_order = False
    row_order.restore(release)


def _repair(holder: Source, restored: bool) -> Iterator[str]:
    damaged, members = damage.damaged_releases(holder.id), sources.members(holder)
    for member in members:
        for release in releases.of(member):
            if release.id in damaged:
                _mend(release)
                yield f"release {release.number} of {member.name} has each of its {release.rows:,} rows once again"
    if (restored or damaged) and holder.recipients:
        for share in shares.revoked(holder):
            shares.close_view(share)
        for member in members:
            shares.repoint_all(releases.of(member)[-1])
            if member.is_removed:
                shares.close_member(member)
        yield "its views show the current release, and the revoked ones are closed"


@operation
def repair() -> list[db.Row]:
    restored = damage.mend_records()
    done: list[db.Row] = [
        {"source": None, "repaired": "the counters of ids were wound back, and are right again"}
    ] * restored
    for holder in sources.owned(even_unshared=True):
        locked = sources.lock(holder, even_if_damaged=True)
        done += [{"source": locked.name, "repaired": step} for step in _repair(locked, restored)]
    return done
