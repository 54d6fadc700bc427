"""Tables that join a dataset after it was protected, and tables that leave it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from dpfp.core.errors import LIMIT_EXCEEDED, UNDEFINED_OBJECT, WRONG_STATE, Refusal
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import notice, quoted
from dpfp.server.sharing.datasets.members import MAX_TABLES, Member
from dpfp.server.sharing.refresh import reissue_terms
from dpfp.server.store import datasets, forgetting, releases, shares, sources
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source


def aliases(members: Sequence[Source], added: Sequence[Relation]) -> dict[str, str]:
    """Every name that a member, or a table that is about to be one, goes by."""
    tables = {each.details["name"]: each.table() for each in members if each.relation}
    tables |= {relation.name: relation for relation in added if relation.oid not in [each.relation for each in members]}
    longer = {form: name for name, each in tables.items() for form in (each.label, f"{each.schema}.{each.name}")}
    listed = {each.name: each.details["name"] for each in members}
    return longer | listed | {name: name for name in [*tables, *listed.values()]}


def remove(dataset: Source, names: Sequence[str], known: Mapping[str, str]) -> None:
    """What a member has shown stays stored, as evidence."""
    members = {each.details["name"]: each for each in sources.members(dataset) if not each.is_removed}
    for name in [name for name in names if name not in known]:
        hint = f"Its tables are {quoted(members)}."
        raise Refusal(f'"{name}" is no table of dataset {dataset.name}', hint=hint, sqlstate=UNDEFINED_OBJECT)
    leaving = {known[name]: members.pop(known[name]) for name in names if known[name] in members}
    ways = [(name, link) for name, each in members.items() for link in releases.of(each)[-1].links if link.to_subject]
    for name, link in (way for way in ways if way[1].parent in leaving):
        message = f'the rows of "{name}" lead to their person through "{link.parent}"'
        hint = "Remove both, or omit the table's columns and leave its key and links."
        raise Refusal(message, hint=hint, sqlstate=WRONG_STATE)
    if not members or any(member.details["subject"] for member in leaving.values()):
        hint = "To show nothing at all, revoke the shares."
        raise Refusal("a dataset cannot lose its subject or its last table", hint=hint, sqlstate=WRONG_STATE)
    for member in leaving.values():
        if dataset.recipients == 0:
            forgetting.delete(member)
        else:
            datasets.save_details(member, member.details | {"removed": True})
            shares.close_member(member)
    if leaving and dataset.recipients:
        detail = "Recipients may have saved those rows. They stay stored, and leaks of them can be traced."
        notice(f"dataset {dataset.name} no longer shows {quoted(leaving)}", detail)


def admit(dataset: Source, relations: Sequence[Relation], public: Sequence[int]) -> list[Member]:
    """Those that need a release. One that was removed from the current release is simply shown again."""
    members, new = sources.members(dataset), []
    others = [member for member in members if not member.is_removed]
    if len(others) + len(relations) > MAX_TABLES:
        raise Refusal(f"a dataset has up to {MAX_TABLES} tables", hint="Start another.", sqlstate=LIMIT_EXCEEDED)
    taken = {member.details["name"] for member in members}
    for relation in relations:
        former = next((member for member in members if member.relation == relation.oid), None)
        if former is None and relation.name in taken:
            hint = "Rename the table. If it is that member rebuilt, dpfp_adopt lets it take over."
            message = f'dataset {dataset.name} has had another table with the name "{relation.name}"'
            raise Refusal(message, hint=hint, sqlstate=WRONG_STATE)
        if former is None:
            taken.add(relation.name)
            settings = replace(dataset.settings, columns="{}", key_columns=None)
            new.append(Member(relation.name, relation, settings, relation.oid in public))
        elif former.is_removed and former.release < dataset.release:
            settings, key, only = as_role(relation.owner, partial(reissue_terms, relation, releases.of(former)[-1]))
            settings = replace(dataset.settings, columns=settings.columns, key_columns=key)
            new.append(Member(former.details["name"], relation, settings, former.details["public"], only=only))
        elif former.is_removed:
            datasets.save_details(former, {name: value for name, value in former.details.items() if name != "removed"})
            shares.open_member(releases.of(former)[-1], others)
    return new
