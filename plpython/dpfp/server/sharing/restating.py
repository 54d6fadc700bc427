"""Working out anew the privacy figures that an earlier version stored with a release. No cell changes."""

from collections.abc import Sequence

from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import budget
from dpfp.server.store import datasets, releases, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import Source


def restate(holder: Source, history: Sequence[Release]) -> None:
    """Bring dpfp.columns and dpfp.budget up to date for a locked table or dataset, whose releases `history` has."""
    if outdated := [release for release in history if not release.restated]:
        for release in outdated:
            releases.restate(release)
        budget.account(holder, history)


@operation
def restate_all() -> None:
    """Restate all of the caller's sources. ALTER EXTENSION dpfp UPDATE calls this."""
    for source in sources.owned(even_unshared=True):
        holder = sources.lock(source)
        restate(holder, datasets.history(holder))
