"""dpfp_utility(): a recipient's view beside the source as it is now."""

from dataclasses import asdict, dataclass, replace

from dpfp.core.analysis.utility import Comparison
from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.analysis import copies
from dpfp.server.postgres import batches, db, fields
from dpfp.server.postgres.catalog import Relation, as_text
from dpfp.server.postgres.messages import literal
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import shares
from dpfp.server.sharing.rereading import current_column
from dpfp.server.store import sources, views
from dpfp.server.store.rights import as_role


@dataclass(frozen=True)
class _Joined(Relation):
    """A table joined to a view, to be read through a cursor like any relation that is not a heap."""

    clause: str

    @property
    def sql(self) -> str:
        return self.clause


def _same_key(table: Relation, plan: ColumnPlan) -> str:
    sides = {
        f"source.{db.quote(plan.name)}": current_column(table, plan).type,
        f"copy.{db.quote(plan.name)}": plan.type,
    }
    if plan.type.is_binary_key:
        return " = ".join(f"{value}::{datatype.base}" for value, datatype in sides.items())
    return " = ".join(f'({as_text(value, datatype)}) COLLATE "C"' for value, datatype in sides.items())


def _compare(table: Relation, view_oid: int) -> list[db.Row]:
    table.lock()
    copy = copies.get(view_oid)
    condition = " AND ".join(_same_key(table, plan) for plan in copy.plans if plan.action == "key")
    clause = f"{table.sql} AS source JOIN {copy.view.sql} AS copy ON {condition}"
    marked = [plan for plan in copy.plans if plan.action == "mark"]
    types = {("source", plan.name): current_column(table, plan).type for plan in marked}
    types |= {("copy", plan.name): plan.type for plan in marked}
    comparisons = {plan.name: Comparison(plan) for plan in marked}

    def consume(batch: batches.Batch) -> None:
        vectors = {column: fields.to_vector(batch.columns[column], datatype) for column, datatype in types.items()}
        for name, comparison in comparisons.items():
            comparison.add(vectors["source", name], vectors["copy", name])

    if wanted := {column: fields.value_field(db.quote(*column), datatype) for column, datatype in types.items()}:
        batches.scan(_Joined(**asdict(replace(table, is_heap=False)), clause=clause), wanted, consume)
    return [comparison.row() for comparison in comparisons.values()]


@operation
def utility(oid: int | None, recipient: str) -> list[db.Row]:
    shares.check_recipient(recipient)
    source = sources.get(oid)
    table, view = source.table(), views.qualified(shares.get(source, recipient).view_name)
    query = "SELECT view::oid::bigint FROM to_regclass($1) AS view WHERE has_table_privilege($2::name, view, 'SELECT')"
    if (view_oid := db.value(query, view, table.owner)) is None:
        raise Refusal(
            f'the view of "{recipient}" is revoked, or the owner of {source.name} cannot read it',
            hint=f"dpfp_share({literal(source.name)}, {literal(recipient)}) opens it again, and spends nothing.",
            sqlstate=WRONG_STATE,
        )
    return as_role(table.owner, lambda: _compare(table, view_oid))
