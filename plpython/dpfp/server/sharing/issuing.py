"""Making a release: plan it, charge it, mark the rows and store them."""

import os
from collections.abc import Collection

from dpfp.core.marking.marker import Marker
from dpfp.core.method.keys import SECRET_BYTES, ReleaseKeys
from dpfp.core.method.svt import Densities
from dpfp.core.planning.settings import DEFAULT_MAX_RECIPIENTS, Settings
from dpfp.server.postgres import db
from dpfp.server.sharing import advice, budget
from dpfp.server.sharing.planning import Draft, draft_release
from dpfp.server.store import leftovers, loading, releases, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source


def _salt(source: Source, found: Draft) -> bytes:
    marker = Marker(source.scheme, ReleaseKeys(source.secret, 0), found.plans, Densities.empty(source.scheme))
    return marker.salt(db.interruptible(found.snapshot.batches))


def issue(source: Source, settings: Settings, only: Collection[str] | None = None) -> Release:
    """Mark the source's rows as its next release, with the rights of the table's owner. A reissue gives `only`."""
    relation = source.table()

    def mark() -> Release:
        found = draft_release(relation, settings, only)
        release = releases.create(source, found.plans, found.key_columns, b"" if only is None else _salt(source, found))
        budget.account(source, releases.of(source))
        marker, release.rows = release.marker(), found.snapshot.rows
        loading.load(release, map(marker.mark, found.snapshot.batches), release.rows, found.snapshot.order)
        advice.check_domains(release.plans, marker.effects, settings)
        release.save(marker)
        releases.complete(release, [advice.summary(column, marker.effects) for column in release.plans])
        advice.advise(source.name, found, marker.effects, settings, source.max_recipients, source.recipients > 0)
        return release

    return as_role(relation.owner, mark)


def start(
    source: Source,
    settings: Settings,
    max_recipients: int = DEFAULT_MAX_RECIPIENTS,
    max_epsilon: float | None = None,
    secret: bytes | None = None,
) -> None:
    """Give a locked source that was never shared its settings and first release, in place of any it has."""
    leftovers.clear()
    releases.drop_unshared(source)
    sources.configure(source, settings, secret or os.urandom(SECRET_BYTES))
    source.max_recipients, source.max_epsilon = max_recipients, max_epsilon
    issue(source, settings)
