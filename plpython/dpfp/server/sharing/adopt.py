"""dpfp_adopt(), and what happens to a rebuilt table that is shared without it."""

from dataclasses import replace

from dpfp.core.errors import UNDEFINED_OBJECT, WRONG_STATE, Refusal
from dpfp.core.planning import revising
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import counted, literal, notice, warning
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import issuing
from dpfp.server.sharing.refresh import reissue_terms
from dpfp.server.sharing.rereading import current_columns, key_columns
from dpfp.server.store import forgetting, releases, sources, succession
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source


def _predecessor(relation: Relation) -> Source | None:
    found = map(sources.by_id, succession.predecessors(relation))
    return next((source for source in found if source.dataset_id is None), None)


def warn_if_rebuilt(relation: Relation, inherits: bool = False) -> None:
    if forgotten := forgetting.recipients_of_forgotten(relation.label):
        warning(
            f"{relation.label} was shared with {counted(forgotten, 'recipient')} before dpfp_forget dropped its source",
            "If their copies still exist, that loss adds to the one in dpfp.budget.",
            "dpfp.budget_changes has what was spent.",
        )
    former = _predecessor(relation)
    if former and sources.is_member(former.owner) and (former.recipients or inherits):
        settings = "It starts with the same settings, and shows no further column. " * inherits
        warning(
            f"{relation.label} is a new source, and an earlier one had its name",
            f"{settings}The earlier one has {counted(former.recipients, 'recipient')}. If the same people are in "
            "both, the two privacy losses add up, and dpfp.budget does not count that.",
            f"To go on with the earlier source instead, call dpfp_adopt({literal(relation.label)}).",
        )


def start_as_before(source: Source, relation: Relation) -> bool:
    """If a table has an earlier source's name, give its new source a first release that shows no more."""
    if (former := _predecessor(relation)) is None:
        warn_if_rebuilt(relation)
        return False
    hint = f"To share it as a new table, choose its settings first: dpfp_protect({literal(relation.label)})."
    if former.owner != relation.owner:  # whose settings are private, and might show more than the defaults
        raise Refusal(f"a source of another owner had the name {relation.label}", hint=hint, sqlstate=WRONG_STATE)
    settings, key, columns = as_role(relation.owner, lambda: reissue_terms(relation, releases.of(former)[-1]))
    options = {name: entry for name, entry in revising.entries(settings.columns).items() if name in columns}
    options |= {column.name: "omit" for column in relation.columns if column.name not in {*columns, *key}}
    key_setting = None if key == relation.primary_key() else key
    try:
        settings = replace(settings, columns=revising.as_json(options), key_columns=key_setting)
        settings = revising.without_lost_relations(settings, columns)
        issuing.start(source, settings, former.max_recipients, former.max_epsilon)
    except Refusal as error:
        message = f"{relation.label} does not fit the settings of the source that last had its name"
        raise Refusal(message, detail=f"With those, {error.message}.", hint=hint, sqlstate=error.sqlstate) from None
    warn_if_rebuilt(relation, inherits=True)
    return True


def _named(replacement: Relation, oid: int | None) -> list[Source]:
    if oid is None:
        return list(map(sources.by_id, succession.predecessors(replacement)))
    relation = Relation.find(oid)
    shown = sources.behind_view(relation)
    return [shown] if shown else list(map(sources.by_id, succession.of_table(relation))) or [sources.get(oid)]


def _set_aside(own: Source) -> None:
    """The source that a rebuilt table got by being shared before it was adopted."""
    own = sources.lock(own)
    succession.unlink(own.id)
    if own.recipients:
        warning(
            f"the source that {own.name} had until now is listed as dropped",
            f"Its {counted(own.recipients, 'recipient')} can still be traced, but will get no new rows. Its loss "
            "adds to that of the adopted source.",
            "To move a recipient, revoke their view and share the table with them again, at a further loss.",
        )


def _adopt(replacement: Relation, source: Source) -> None:
    sources.lock(source.holder)
    source = sources.lock(source)
    release = releases.of(source)[-1]
    as_role(replacement.owner, replacement.lock)
    key_columns(replacement, release)
    for own in map(sources.by_id, succession.of_table(replacement)):
        if own.dataset_id == source.dataset_id:
            _set_aside(own)
    succession.relink(source.id, replacement)
    release.source = source = sources.lock(sources.by_id(source.id))
    of_dataset = f" in dataset {source.holder.name}" * (source.dataset_id is not None)
    try:
        current_columns(replacement, release)
    except Refusal as error:
        warning(f"{replacement.label} has taken over its source{of_dataset}, but {error.message}", hint=error.hint)
    else:
        notice(
            f"{replacement.label} has taken over the source{of_dataset}, with its settings, budget and "
            f"{counted(source.holder.recipients, 'recipient')}",
            hint=f"{source.call('refresh')} brings its new and deleted rows into the views.",
        )


@operation
def adopt(replacement_oid: int, source_oid: int | None) -> None:
    replacement = Relation.find(replacement_oid)
    sources.require_owner(replacement.label, replacement.owner)
    sources.check_shareable(replacement)
    found = _named(replacement, source_oid)
    if not found and not succession.of_table(replacement):
        raise Refusal(
            f"no source had the name {replacement.label}",
            hint="Name the source as the second argument, by its table or by one of its views.",
            sqlstate=UNDEFINED_OBJECT,
        )
    for source in found:
        sources.require_owner(f"the source that {replacement.label} is to take over", source.owner)
        if source.relation != replacement.oid:
            _adopt(replacement, source)
