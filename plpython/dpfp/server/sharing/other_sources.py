"""Warnings that a table's rows are, or were, shared by another source too, whose loss adds to this one's."""

from collections.abc import Sequence

from dpfp.server.postgres import lineage
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import counted, listed, literal, warning
from dpfp.server.sharing import origins
from dpfp.server.store import forgetting, sources, succession
from dpfp.server.store.sources import Source


def _place(table: Relation, other: Source) -> str:
    name = other.name if other.relation == table.oid else f"{table.label} has rows of {other.name}, which"
    return f"{name} is in dataset {other.holder.name}" if other.dataset_id else f"{name} is shared by itself"


def _warn_of_present(holder: Source, tables: Sequence[Relation], found: dict[int, origins.Origin]) -> None:
    """A table can be a source by itself and in any number of datasets, and so can its views, parents and children."""
    linked = succession.tables_outside(holder.id)
    read_by = {oid: origins.tables_of(reads) for oid, reads in lineage.reads(set(linked.values())).items()}
    places: list[str] = []
    for table in tables:
        origin = found[table.oid]
        overlapping = origin.tables | origin.remote_parents
        ids = [source_id for source_id, oid in linked.items() if read_by.get(oid, set()) & overlapping]
        ids += set(succession.dropped_readers(origin.local_oids)) - set(succession.predecessors(table))
        others = (other for other in map(sources.by_id, ids) if other.holder.id != holder.id)
        places += [_place(table, other) for other in others if sources.is_member(other.owner)]
    if places:
        warning(
            f"{holder.name} shares rows that another source shares too, so the privacy losses add up",
            f"{listed(dict.fromkeys(places))}. Each has its own noise and its own row in dpfp.budget, which does not "
            "count the other.",
            "Add their epsilon_pooled to get the loss of those rows.",
        )


def _warn_of_forgotten(table: Relation, oids: list[int]) -> None:
    if recipients := forgetting.recipients_of_forgotten(table, oids):
        warning(
            f"{table.label} was shared with {counted(recipients, 'recipient')} before dpfp_forget dropped its source",
            "If their copies still exist, that loss adds to the one in dpfp.budget.",
            "dpfp.budget_changes has what was spent.",
        )


def _warn_of_rebuilt(holder: Source, table: Relation, inherits: bool) -> None:
    earlier = (source for source in map(sources.by_id, succession.predecessors(table)) if source.relation != table.oid)
    for former in earlier:
        recipients, has_inherited = former.holder.recipients, inherits and former.dataset_id is None
        if former.holder.id == holder.id or not sources.is_member(former.owner) or not (recipients or has_inherited):
            continue
        settings = "It starts with the same settings, and shows no further column. " if has_inherited else ""
        place = f", in dataset {former.holder.name}," if former.dataset_id else ""
        warning(
            f"{table.label} is a new source, and an earlier one had its name",
            f"{settings}The earlier one{place} has {counted(recipients, 'recipient')}. If the same people are in "
            "both, the two privacy losses add up, and dpfp.budget does not count that.",
            f"To go on with the earlier source instead, call dpfp_adopt({literal(table.label)}).",
        )


def warn(holder: Source, tables: Sequence[Relation], inherits: bool = False) -> None:
    """Warn for tables that are new to a source or a dataset, and record what they read.

    One that `inherits` has its predecessor's settings.
    """
    found = origins.find(tables)
    _warn_of_present(holder, tables, found)
    for table in tables:
        succession.record_tables(holder.id, table, found[table.oid].local_oids)
        _warn_of_forgotten(table, found[table.oid].local_oids)
        _warn_of_rebuilt(holder, table, inherits)
