"""Reading a source again, in the columns of one of its releases."""

from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.core.planning.datatypes import Column
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import literal
from dpfp.server.postgres.snapshots import Snapshot, take_snapshot
from dpfp.server.store.releases import Release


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
