"""Dropping all that is stored of a source, and the record that is left of it. Everything here runs elevated."""

from dpfp.server.postgres import db, session
from dpfp.server.store import releases, shares, sources
from dpfp.server.store.rights import elevated
from dpfp.server.store.sources import Source


@elevated
def delete(source: Source) -> None:
    releases.drop_all(source)
    for statement in (
        """
        DELETE FROM dpfp_private.inquiries WHERE id IN (
            SELECT inquiry_id FROM dpfp_private.findings GROUP BY 1 HAVING bool_and(source_id = $1)
        )
        """,
        *(
            f"DELETE FROM dpfp_private.{table} WHERE source_id = $1"
            for table in ("findings", "budget_changes", "shares", "links", "secrets")
        ),
        "DELETE FROM dpfp_private.sources WHERE id = $1",
    ):
        db.run(statement, source.id)


@elevated
def forget(holder: Source) -> None:
    """A waiting share would start the source afresh with the defaults, so its jobs fail."""
    record = """
        INSERT INTO dpfp_private.forgotten (source_id, name, owner, recipients, releases, budget, forgotten_by)
        SELECT id, name, owner, ARRAY(SELECT recipient FROM dpfp_private.shares WHERE source_id = $1 ORDER BY number),
            release, budget, $2::name
        FROM dpfp_private.sources WHERE id = $1
    """
    db.run(record, holder.id, session.caller())
    jobs = """
        UPDATE dpfp_private.queue
        SET status = 'failed', error = 'The source was forgotten.', finished_at = now(),
            table_name = NULL, table_oid = NULL
        WHERE status = 'pending' AND (table_oid = $1::oid OR (of_dataset AND source = $2))
    """
    db.run(jobs, holder.relation, holder.name if holder.is_dataset else None)
    for share in [*shares.unrevoked(holder), *shares.revoked(holder)]:
        shares.close_view(share)
    for source in {source.id: source for source in [*sources.members(holder), holder]}.values():
        delete(source)


@elevated
def recipients_of_forgotten(name: str) -> int:
    """How many recipients the caller's forgotten sources of this name had."""
    query = """
        SELECT coalesce(sum(cardinality(recipients)), 0) FROM dpfp_private.forgotten JOIN pg_roles ON rolname = owner
        WHERE name = $1 AND pg_has_role($2::name, oid, 'USAGE')
    """
    return int(db.value(query, name, session.caller()))
