"""Reading recipients' fingerprints, to score them. Nothing that matches or fits a leak may call this."""

from collections.abc import Sequence

from dpfp.core.method.schemes import mirrored
from dpfp.server.postgres import db
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import elevated


@elevated
def holders(release: Release) -> list[int]:
    """The shares that showed a release."""
    query = """
        SELECT id FROM dpfp_private.shares WHERE source_id = $1 AND $2 BETWEEN first_release AND last_release
        ORDER BY id
    """
    return [row["id"] for row in db.rows(query, release.source.holder.id, release.number)]


@elevated
def read(share_ids: Sequence[int]) -> list[db.Row]:
    """Each share's recipient, number of trials and fingerprint."""
    query = """
        SELECT recipient, trials, substr(varbit_send(fingerprint), 5) AS fingerprint FROM dpfp_private.shares
        WHERE id = ANY ($1::int[]) ORDER BY number
    """
    return [row | {"fingerprint": mirrored(row["fingerprint"])} for row in db.rows(query, list(share_ids))]
