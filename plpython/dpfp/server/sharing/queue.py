"""dpfp_enqueue(), and the single step that dpfp_run_queue() repeats."""

import plpy

from dpfp.core.errors import UNDEFINED_OBJECT, Refusal
from dpfp.server.postgres import db, session
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import notice, warning
from dpfp.server.postgres.operations import as_refusal, operation
from dpfp.server.sharing import refresh, shares
from dpfp.server.store import jobs, sources
from dpfp.server.store.rights import as_role

_QUERY_CANCELED = "57014"
_DEADLOCK = "40P01"


@operation
def enqueue(
    oid: int, recipients: list[str] | None, grant_to: list[int | None] | None, with_refresh: bool | None
) -> int:
    relation, recipients = Relation.find(oid), recipients or []
    if with_refresh:
        sources.get(oid)
    elif sources.find(relation) is None:
        sources.check_shareable(relation)
    if grant_to is not None and len(grant_to) != len(recipients):
        raise Refusal("grant_to needs one role for each recipient", hint="Write NULL for a recipient without a role.")
    added = jobs.add(relation, None, None, session.caller()) if with_refresh else 0
    for recipient, role in zip(recipients, grant_to or [None] * len(recipients), strict=True):
        shares.check_recipient(recipient)
        added += jobs.add(relation, recipient, shares.role_name(role), session.caller())
    return added


@operation
def enqueue_refreshes() -> int:
    """A refresh for each shared source of the caller's that still has its table."""
    tables = [source.table() for source in sources.owned() if source.relation]
    return sum(jobs.add(table, None, None, table.owner) for table in tables)


def _role(name: str) -> int:
    if (oid := db.value("SELECT oid::bigint FROM pg_roles WHERE rolname = $1::name", name)) is None:
        raise Refusal(f'role "{name}" no longer exists', hint="Queue the job again.", sqlstate=UNDEFINED_OBJECT)
    return int(oid)


def _perform(job: db.Row) -> str:
    if job["recipient"] is None:
        counts = refresh.refresh(job["relation"], False)
        return ", ".join(f"{counts[f'rows_{what}']} {what}" for what in ("added", "removed", "returned", "stale"))
    view = shares.share(job["relation"], job["recipient"], job["grant_to"] and _role(job["grant_to"]))
    return str(db.value("SELECT $1::regclass::text", view))


def _failure(error: Exception) -> Refusal:
    if isinstance(error, Refusal | plpy.SPIError):
        return as_refusal(error)
    return Refusal(f"{type(error).__name__}: {error}", hint="Make the same call directly to see where it fails.")


@operation
def run_next() -> bool:
    """Run one job as the role that queued it, and say whether there was one."""
    if (job := jobs.claim()) is None:
        return False
    task = f'share {job["source"]} with "{job["recipient"]}"' if job["recipient"] else f"refresh {job['source']}"
    heading, left, result, reason = f"job {job['id']}: {task}", f"{job['waiting'] - 1:,} more waiting.", None, None
    try:
        _role(job["enqueued_by"])
        with plpy.subtransaction(), session.on_behalf_of(job["enqueued_by"]):
            result = as_role(job["enqueued_by"], lambda: _perform(job))
        notice(f"{heading}: {result}", left)
    except Exception as error:  # whatever it is, or this job would stay first in line and hold up the rest
        refusal = _failure(error)
        if refusal.sqlstate == _QUERY_CANCELED:
            raise
        if refusal.sqlstate == _DEADLOCK:
            return True
        reason = " ".join(filter(None, [f"{refusal.message}.", refusal.detail, refusal.hint]))
        warning(f"{heading} failed: {refusal.message}", left, refusal.hint)
    jobs.finish(job["id"], result, reason)
    return True
