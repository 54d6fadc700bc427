"""Dropping all that is stored of a source, and the record that is left of it. Everything here runs elevated."""

from dpfp.server.postgres import db, lineage, session
from dpfp.server.postgres.catalog import Relation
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
        INSERT INTO dpfp_private.forgotten
            (source_id, name, owner, recipients, releases, budget, forgotten_by, table_names, table_oids)
        SELECT id, name, owner, ARRAY(SELECT recipient FROM dpfp_private.shares WHERE source_id = $1 ORDER BY number),
            release, budget, $2::name,
            ARRAY(
                SELECT DISTINCT unnest(member.other_names || member.name) FROM dpfp_private.sources AS member
                WHERE $1 IN (member.id, member.dataset_id) AND member.dataset_id IS DISTINCT FROM member.id
            ),
            $3::oid[] || ARRAY(
                SELECT unnest(member.table_oids) FROM dpfp_private.sources AS member
                WHERE $1 IN (member.id, member.dataset_id)
            )
        FROM dpfp_private.sources WHERE id = $1
    """
    reads = lineage.reads(member.relation for member in sources.members(holder) if member.relation)
    db.run(record, holder.id, session.caller(), sorted({read.oid for each in reads.values() for read in each}))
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
def recipients_of_forgotten(table: Relation, read: list[int]) -> int:
    """Count the recipients of the caller's forgotten sources that had this table, or one of those that it has `read`.

    0.2.0 recorded only a source's name, which for a dataset is usually that of its tables' schema.
    """
    query = """
        SELECT coalesce(sum(cardinality(recipients)), 0) FROM dpfp_private.forgotten JOIN pg_roles ON rolname = owner
        WHERE pg_has_role($1::name, oid, 'USAGE')
            AND ($2 = ANY (table_names) OR table_oids && $4::oid[] OR (table_names = '{}' AND name IN ($2, $3)))
    """
    return int(db.value(query, session.caller(), table.label, table.schema, read))
