"""Reading a source again, in the columns of one of its releases."""

from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.core.planning.datatypes import Column
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import literal
from dpfp.server.postgres.snapshots import Snapshot, take_snapshot
from dpfp.server.store.releases import Release

_OWN_EQUALITY = """
    WITH RECURSIVE resolved AS (
        SELECT atttypid AS type, attcollation FROM pg_attribute WHERE attrelid = $1::oid AND attname = $2
        UNION ALL
        SELECT typbasetype, attcollation FROM resolved JOIN pg_type ON oid = type WHERE typtype = 'd'
    )
    SELECT concat('::', format_type(type, -1), ' COLLATE ' || nullif(attcollation, 0)::regcollation)
    FROM resolved JOIN pg_type AS base ON base.oid = type LEFT JOIN pg_collation ON pg_collation.oid = attcollation
    WHERE typtype NOT IN ('d', 'e') AND (typnamespace <> 'pg_catalog'::regnamespace OR NOT collisdeterministic)
"""


def current_column(relation: Relation, plan: ColumnPlan) -> Column:
    """The source's column for a plan. Codes survive any change of type within a kind, and stored values none."""
    column = next((column for column in relation.columns if column.name == plan.name), None)
    if column is None:
        change = "was dropped or renamed"
    elif column.type.kind != plan.type.kind or (plan.action != "mark" and column.type.base != plan.type.base):
        change = f"has changed from {plan.type.sql} to {column.type.sql}"
    else:
        return column
    hint = f"Undo that, or call dpfp_refresh({literal(relation.label)}, reissue => true)."
    raise Refusal(f'column "{plan.name}" of {relation.label} {change}', hint=hint, sqlstate=WRONG_STATE)


def reread(relation: Relation, release: Release) -> Snapshot:
    """The source as it is now, in the columns of a release."""
    relation.lock()
    kept, marked = (
        {plan.position: current_column(relation, plan) for plan in release.having(action)}
        for action in ("keep", "mark")
    )
    return take_snapshot(relation, [current_column(relation, plan) for plan in release.key_plans], kept, marked)


def key_casts(relation: Relation, release: Release) -> dict[int, str]:
    """A release stores keys in built-in types. These casts give them back an equality that such types lack."""
    casts = {
        plan.position: db.value(_OWN_EQUALITY, relation.oid, current_column(relation, plan).name)
        for plan in release.key_plans
    }
    return {position: cast for position, cast in casts.items() if cast}
