"""dpfp_reconfigure_dataset() and dpfp_forget_dataset()."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpfp.core.datasets import links as linking
from dpfp.core.errors import Refusal
from dpfp.core.planning import revising
from dpfp.core.planning.revising import Given
from dpfp.core.planning.settings import bad_option
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import notice, quoted
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import budget, revisions
from dpfp.server.sharing import forget as table_forget
from dpfp.server.sharing.datasets import membership, refresh
from dpfp.server.sharing.datasets.growing import Growth
from dpfp.server.sharing.datasets.members import Member, Outline, aliases, owner_of
from dpfp.server.sharing.revisions import Revision
from dpfp.server.store import configuration, datasets, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source

_EXAMPLES = {"columns": '{"invoice": {"total": "omit"}}', "key_columns": '{"invoice": ["invoice_id"]}'}


@dataclass(frozen=True)
class Changes:
    """The arguments that a single table lacks. None keeps what is there."""

    add_tables: list[int] | None
    remove_tables: list[str] | None
    public_tables: list[int] | None
    subject: int | None
    dates: str | None
    pseudonyms: bool | None
    shift_days: int | None
    columns: str | None
    links: str | None
    key_columns: str | None
    reissue: bool | None

    def by_table(self, argument: str, known: Mapping[str, str]) -> dict[str, Any]:
        found = linking.by_table(argument, getattr(self, argument) or "{}", known, _EXAMPLES[argument])
        if argument == "key_columns":
            keys = {name: key if isinstance(key, list) else [key] for name, key in found.items()}
            if not all(key and all(isinstance(name, str) for name in key) for key in keys.values()):
                raise Refusal("key_columns must name columns", hint=f"Write key_columns => '{_EXAMPLES[argument]}'.")
            return keys
        for name in (name for name, entry in found.items() if not isinstance(entry, dict)):
            hint = f"Write columns => '{_EXAMPLES[argument]}'. To leave a table out, name it in remove_tables."
            raise Refusal(f'the entry of "{name}" in columns must be a JSON object', hint=hint)
        return found


def _change_parts(dataset: Source, current: Mapping[str, Release], changes: Changes) -> list[str]:
    """Store the dataset's new options, and each member's part. Returns the names of those that differ."""
    members, changed = [release.source for release in current.values()], []
    if changes.subject not in (None, *(member.relation for member in members if member.relation)):
        raise Refusal("the subject must be a table of the dataset", hint="Add it in one call, and name it in the next.")
    if not {*(changes.public_tables or ())} <= {*(changes.add_tables or ()), *(member.relation for member in members)}:
        raise Refusal("public_tables must be tables of the dataset", hint="Name a new one in add_tables as well.")
    for member in members:
        parts: db.Row = {} if changes.subject is None else {"subject": member.relation == changes.subject}
        parts |= {} if changes.public_tables is None else {"public": member.relation in changes.public_tables}
        changed += [name.replace("public", "public_tables") for name in parts if parts[name] != member.details[name]]
        datasets.save_details(member, member.details | parts)
        if member.details["public"] and member.details["subject"]:
            raise Refusal("the subject cannot be a public table", hint="Take it out of public_tables.")
    given = {
        name: value for name in ("dates", "pseudonyms", "shift_days") if (value := vars(changes)[name]) is not None
    }
    changed += [name for name, value in given.items() if value != dataset.details[name]]
    details, subject = dataset.details | given, next((each.id for each in members if each.details["subject"]), None)
    Outline(subject=subject, dates=details["dates"], shift_days=details["shift_days"])  # which checks them
    datasets.save_details(dataset, details)
    return changed


def _check_links(revised: Mapping[str, Revision]) -> None:
    """A link that is shown must lead to a column that is shown."""
    omitted = {
        name: {plan.name for plan in each.release.plans if plan.position in each.withheld}
        for name, each in revised.items()
    }
    for name, each in revised.items():
        for link in (link for link in each.release.links if not omitted[name] & {*link.columns}):
            for column in omitted[link.parent] & {*link.parent_columns}:
                raise bad_option(column, f'"{name}" links to it', f"Omit {quoted(link.columns)} of that table as well.")


def _declare_links(text: str | None, members: Sequence[Member]) -> set[str]:
    """Give members the links that they lack, and return those members' names."""
    by_name, gained = {member.name: member for member in members}, set()
    columns = {member.name: [column.name for column in member.relation.columns] for member in members}
    keys = {member.name: member.key for member in members}
    for name, links in linking.declared(text or "{}", aliases(members), columns, keys).items():
        if new := [link for link in links if link not in by_name[name].links]:
            by_name[name].links += new
            gained.add(name)
    return gained


def _reissue(dataset: Source, revised: Mapping[str, Revision], members: Sequence[Member], causes: list[str]) -> None:
    for member in members:
        revision = revised[member.name]
        linked = {name for link in member.links for name in link.columns}
        member.only = {*(member.only or ()), *revision.new_names, *linked}
        member.pseudonyms = member.pseudonyms if dataset.details["pseudonyms"] else {}
        member.links = [link for link in member.links if link.parent in revised]
        if "key_columns" in revision.redrawn:
            member.settings = replace(member.settings, key_columns=revision.present_settings.key_columns)
    refresh.reissue_members(dataset, {name: each.release for name, each in revised.items()}, members)
    revisions.announce_reissue(dataset, causes)


def _draw(
    dataset: Source, revised: Mapping[str, Revision], new: list[Member], links: str | None, causes: list[str]
) -> None:
    """All that needs the tables."""
    current = {name: each.release for name, each in revised.items()}
    tables = refresh.tables_of(dataset, current)[0]
    owner = owner_of(dataset.name, [*tables.values(), *(member.relation for member in new)])
    showing = {name: each for name, each in revised.items() if each.first_shown}

    def draw() -> None:
        members = refresh.next_members(current, tables)
        causes.extend(["links"] * bool(_declare_links(links, [*members, *new]) & current.keys()))
        if causes:
            _reissue(dataset, revised, members, causes)
        elif showing:
            Growth(dataset, current, tables).show(showing)
            for revision in showing.values():
                revisions.finish_showing(revision)
        if new:
            Growth(dataset, refresh.current_releases(dataset), tables).add(new)
            notice(f"dataset {dataset.name} now shows {quoted(member.name for member in new)}")

    as_role(owner, draw)


@operation
def reconfigure(
    name: str, max_recipients: int | None, max_epsilon: float | None, changes: Changes, given: Given
) -> None:
    dataset = sources.lock(datasets.get(name))
    settings, added = (
        given.applied_to(dataset.settings),
        list(map(Relation.find, dict.fromkeys(changes.add_tables or ()))),
    )
    if dataset.recipients:
        revisions.check_fixed(dataset, settings, None)
    has_new_limits, limit = revisions.set_limits(dataset, max_recipients, max_epsilon), budget.limit(dataset)
    configuration.configure(dataset, settings, dataset.secret)
    for relation in added:
        sources.require_owner(relation.label, relation.owner)
    known = membership.aliases(sources.members(dataset), added)
    membership.remove(dataset, changes.remove_tables or [], known)
    new = membership.admit(dataset, added, changes.public_tables or [])
    columns, keys = changes.by_table("columns", known), changes.by_table("key_columns", known)
    for member in new:
        merged = revising.merged_columns(member.settings.columns, {}, columns.get(member.name, {}))[0]
        member.settings = replace(
            member.settings, columns=merged, key_columns=keys.get(member.name, member.settings.key_columns)
        )
        member.only = member.only and {*member.only, *columns.get(member.name, {})}
    current, revised = refresh.current_releases(dataset), {}
    causes = ["reissue"] * bool(changes.reissue) + _change_parts(dataset, current, changes)
    for table, release in current.items():
        own = replace(
            settings,
            columns=release.source.settings.columns,
            key_columns=keys.get(table, release.source.settings.key_columns),
        )
        revised[table] = revisions.revise(release, own, columns.get(table, {}))
        causes += revised[table].redrawn
        revisions.save(revised[table])
    _check_links(revised)
    for revision in [] if causes else revised.values():
        revisions.withhold(revision)
    if causes or new or changes.links or any(each.first_shown for each in revised.values()):
        _draw(dataset, revised, new, changes.links, causes)
    current = refresh.current_releases(dataset)
    revisions.require_marked(dataset, current.values())
    entries = {table: revising.entries(release.source.settings.columns) for table, release in current.items()}
    by_table = revising.as_json({table: entry for table, entry in entries.items() if entry})
    configuration.configure(dataset, replace(settings, columns=by_table), dataset.secret)
    revisions.hold_default_limit(dataset, limit)
    budget.account(dataset, datasets.history(dataset))
    if has_new_limits:
        configuration.record_budget_change(dataset)


@operation
def forget(name: str, confirm: str | None) -> None:
    table_forget.forget_holder(datasets.get(name), confirm)
