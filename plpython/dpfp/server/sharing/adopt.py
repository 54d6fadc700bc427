"""dpfp_adopt(), and what happens to a rebuilt table that is shared without it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dpfp.core.errors import UNDEFINED_COLUMN, UNDEFINED_OBJECT, WRONG_STATE, Refusal
from dpfp.core.planning import revising
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import counted, listed, literal, notice, quoted, warning
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import issuing
from dpfp.server.sharing.refresh import reissue_terms
from dpfp.server.sharing.rereading import current_columns, key_columns
from dpfp.server.store import releases, sources, succession
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source

_NAME_IT = "Name the source as the second argument, by its table or by one of its views."


def _predecessor(relation: Relation) -> Source | None:
    found = map(sources.by_id, succession.predecessors(relation))
    return next((source for source in found if source.dataset_id is None), None)


def start_as_before(source: Source, relation: Relation) -> bool:
    """If a table has an earlier source's name, give its new source a first release that shows no more."""
    if (former := _predecessor(relation)) is None:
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
    return True


def _renamings(text: str | None) -> dict[str, str]:
    hint = """Write renamed => '{"old name": "new name"}'."""
    given = revising.entries(text or "{}", Refusal("renamed must be a JSON object", hint=hint))
    if not all(isinstance(name, str) for name in given.values()):
        raise Refusal("renamed must give each old name a new one", hint=hint)
    return given


def _plain(name: str) -> str:
    return name.removesuffix(" (dropped)").replace('"', "").removeprefix("public.")


def _own_sources() -> list[Source]:
    return [member for holder in sources.owned(even_unshared=True) for member in sources.members(holder)]


def _called(name: str) -> list[Source]:
    """Return the caller's source that has this name as a table or as a member of a dataset, quoted or not."""
    found = [each for each in _own_sources() if _plain(name) == _plain(each.name) or name == each.details.get("name")]
    if len({each.relation or each.name for each in found}) > 1:
        names = listed(each.name for each in found)
        raise Refusal(f'several sources have the name "{name}"', detail=names, hint=_NAME_IT)
    return found


def _named(replacement: Relation, oid: int | None, former_name: str | None) -> list[Source]:
    """Return the sources that a call means: by `oid`, by the table's name now or before, or else the table's own."""
    if oid is not None:
        relation = Relation.find(oid)
        shown = sources.behind_view(relation)
        return [shown] if shown else list(map(sources.by_id, succession.of_table(relation))) or [sources.get(oid)]
    found = _called(former_name) if former_name else []
    return found or list(map(sources.by_id, succession.predecessors(replacement) or succession.of_table(replacement)))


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


def _rename_columns(replacement: Relation, history: Sequence[Release], renamed: Mapping[str, str]) -> set[str]:
    """Record what the table now calls the last release's columns. Returns the old names that the release knows.

    A build can repeat the call: a swap of names that any release has recorded is not made again.
    """
    release = history[-1]
    names = {plan.position: release.source_names.get(plan.position, plan.name) for plan in release.plans}
    by_name = {plan.name: plan.position for plan in release.plans} | {name: place for place, name in names.items()}
    made = {(plan.name, each.source_names.get(plan.position, plan.name)) for each in history for plan in each.plans}
    done = {column.name for column in replacement.columns if (column.name, renamed.get(column.name)) in made}
    changes = {by_name[old]: new for old, new in renamed.items() if old in by_name.keys() - done}
    stored = {plan.position for plan in release.plans if plan.action != "omit"}
    for position, name in list(changes.items()):
        for other in [place for place in names if place != position and (names | changes)[place] == name]:
            if other in changes or other in stored:
                message = f'column "{name}" of {replacement.label} would stand for two columns of its source'
                raise Refusal(message, hint="Give each old name a new one of its own.")
            changes[other] = ""  # it was never shown, and has no cells to keep
    if changes:
        releases.save_source_names(release, changes)
        release.source_names |= changes
    shown = {names[position] for position in stored}
    return {old for old, new in renamed.items() if old in by_name or new in shown}


def _adopt(replacement: Relation, source: Source, renamed: Mapping[str, str]) -> set[str]:
    """Give a source the table, and the new names of its columns. Returns the old names that the source knows."""
    sources.lock(source.holder)
    source = sources.lock(source)
    history = releases.of(source)
    release = history[-1]
    as_role(replacement.owner, replacement.lock)
    known = _rename_columns(replacement, history, renamed)
    key_columns(replacement, release)
    if source.relation != replacement.oid:
        _take_over(replacement, release)
    return known


def _take_over(replacement: Relation, release: Release) -> None:
    source = release.source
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
def adopt(replacement_oid: int, source_oid: int | None, renamed_json: str | None = None) -> None:
    replacement, renamed = Relation.find(replacement_oid), _renamings(renamed_json)
    sources.require_owner(replacement.label, replacement.owner)
    sources.check_shareable(replacement)
    columns = [column.name for column in replacement.columns]
    own_names = (replacement.name, replacement.label, f"{replacement.schema}.{replacement.name}")
    if unknown := [new for new in renamed.values() if new not in (*columns, *own_names)]:
        message = f'renamed names "{unknown[0]}", which is no column of {replacement.label}'
        raise Refusal(message, hint=f"Its columns are {quoted(columns)}.", sqlstate=UNDEFINED_COLUMN)
    former_names = [old for old, new in renamed.items() if new in own_names and (new not in columns or _called(old))]
    former_name = next(iter(former_names), None)
    if not (found := _named(replacement, source_oid, former_name)):
        dropped = listed(each.name for each in _own_sources() if not each.relation)
        raise Refusal(
            f"no source had the name {former_name or replacement.label}",
            detail=f"These have no table: {dropped}." if dropped else None,
            hint=_NAME_IT,
            sqlstate=UNDEFINED_OBJECT,
        )
    of_columns, known = {old: new for old, new in renamed.items() if new in columns}, {former_name}
    for source in found:
        sources.require_owner(f"the source that {replacement.label} is to take over", source.owner)
        if source.relation != replacement.oid or of_columns:
            known |= _adopt(replacement, source, of_columns)
    if unknown := [old for old in of_columns if old not in known]:
        message = f'renamed names "{unknown[0]}", which is no column of the source'
        raise Refusal(message, hint="Give the name that dpfp.columns has for it.", sqlstate=UNDEFINED_COLUMN)
