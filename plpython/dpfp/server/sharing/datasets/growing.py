"""Adding columns and tables to a dataset's current release. No cell that has left is drawn again."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

from dpfp.core.datasets.links import Link
from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.server.postgres.catalog import Relation
from dpfp.server.sharing import issuing, migrations, other_sources, plan_warnings, second_draws, settled
from dpfp.server.sharing.datasets import advice as dataset_advice
from dpfp.server.sharing.datasets import refresh
from dpfp.server.sharing.datasets.member_planner import MemberPlanner
from dpfp.server.sharing.datasets.members import Member, naming
from dpfp.server.sharing.datasets.planning import Table, plan_members
from dpfp.server.sharing.rereading import present_columns
from dpfp.server.sharing.revisions import Revision
from dpfp.server.sharing.showing import Addition
from dpfp.server.store import configuration, datasets, releases, shares, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import Source


class _Beside(settled.Beside, MemberPlanner):
    pass


class Growth:
    """Run its steps as the dataset's owner. It keeps `current` and `tables` up to date."""

    def __init__(self, dataset: Source, current: dict[str, Release], tables: dict[str, Relation]) -> None:
        self.dataset, self.current, self.tables = dataset, current, tables
        for name, release in current.items():
            migrations.catch_up(tables[name], release)

    def _plan(self, showing: Mapping[str, Revision], related: bool, added: Sequence[Member] = ()) -> dict[str, Table]:
        """All members, since links decide pseudonyms and whose row is whose."""
        members, setups = refresh.next_members(self.current, self.tables), {}
        for member in members:
            release, revision = self.current[member.name], showing.get(member.name)
            settings, names = (revision.present_settings, revision.new_names) if revision else (member.settings, set())
            setup = settled.set_up(member.relation, release, settings, names, related or not revision)
            member.relation, member.settings, setups[member.name] = setup.relation, setup.settings, setup
            member.only = [column.name for column in setup.relation.columns]

        def planner(member: Member, referenced: set[str], shift_days: int | None) -> MemberPlanner:
            beside = _Beside(member, referenced, shift_days)
            beside.marked = setups[member.name].marked if member.name in setups else {}
            return beside

        dataset = self.dataset
        planned = plan_members([*members, *added], dataset.details, dataset.secret, dataset.release, planner)
        for table in planned[: len(members)]:
            setups[table.member.name].restore(table.planned)
        return {table.member.name: table for table in planned}

    def _stored_names(self, member: str, names: tuple[str, ...]) -> tuple[str, ...]:
        """What a member's release calls some columns of its table."""
        if member not in self.current:
            return names
        release = self.current[member]
        present = present_columns(self.tables[member], release)
        stored = {present[plan.position].name: plan.name for plan in release.plans if plan.position in present}
        return tuple(stored.get(name, name) for name in names)

    def _links(self, member: Member) -> list[Link]:
        """A planned member's links, as its release stores them."""
        return [
            replace(
                link,
                columns=self._stored_names(member.name, link.columns),
                parent_columns=self._stored_names(link.parent, link.parent_columns),
            )
            for link in member.links
        ]

    def _relink(self, release: Release, member: Member, new: set[str]) -> None:
        """Add the links that have a new column. A row must stay with the person whom it has been about."""
        planned = {(link.columns, link.parent): link for link in self._links(member)}
        known = {(link.columns, link.parent): link for link in release.links}
        links = known | {ends: link for ends, link in planned.items() if ends in known or new & {*link.columns}}
        ways = [{ends for ends, link in each.items() if link.to_subject} for each in (known, planned, links)]
        if not ways[0] <= ways[1] == ways[2]:
            raise Refusal(
                f'the rows of "{member.name}" would lead to their person by another link',
                detail="That needs new noise for all tables.",
                hint="Add reissue => true, which spends budget.",
                sqlstate=WRONG_STATE,
            )
        releases.save_links(release, list(links.values()))

    def _charge_moved_columns(self, table: Table, names: Collection[str], others: Sequence[Release]) -> None:
        for release in others if self.dataset.recipients else ():
            if release.number == self.dataset.release:
                second_draws.charge_table(table.planned, names, release)

    def show(self, showing: Mapping[str, Revision], related: bool = True) -> None:
        """Show each revision's columns for the first time."""
        planned, history = self._plan(showing, related), datasets.history(self.dataset)
        for name, revision in showing.items():
            others = [each for each in history if each.source.id != revision.release.source.id]
            self._charge_moved_columns(planned[name], revision.new_names, others)
        additions = {
            name: Addition(self.current[name], planned[name].planned, each.new_names) for name, each in showing.items()
        }
        widened = self.current | {name: addition.widened for name, addition in additions.items()}
        before, self.current = self.current, widened
        for name, release in widened.items():
            self._relink(release, planned[name].member, additions[name].names if name in additions else set())
            before[name].links = release.links
        self.current = before
        snapshots, rows = refresh.read_members(widened, self.tables)
        waiting = {}
        for name, addition in additions.items():
            with naming(self.tables[name]):
                if not addition.add(snapshots[name], partial(dataset_advice.summary_rows, planned[name])):
                    waiting[name] = showing[name]
        refresh.record_person_loss(self.dataset, widened, rows)
        added = {name: each.names for name, each in additions.items() if name not in waiting}
        names = {f"{table}.{column}" for table, columns in added.items() for column in columns}
        linked = [planned[name] for name in added if any(added[name] & {*link.columns} for link in widened[name].links)]
        dataset_advice.warn_about_links(planned, linked)
        dataset_advice.warn_about_keys([planned[name] for name in added], self.dataset.details, only=names)
        dataset_advice.warn_of_new_clues(planned, {}, names | {table.member.name for table in linked})
        if waiting:
            self.show(waiting, related=False)

    def _record(self, member: Member) -> Source:
        """A table that was a member in an earlier release has a record already."""
        former = (each for each in sources.members(self.dataset) if each.details["name"] == member.name)
        if (source := next(former, None)) is None:
            return datasets.add_member(self.dataset, member.relation, member.details, member.settings)
        datasets.save_details(source, member.details)
        configuration.configure(source, member.settings, source.secret)
        return source

    def add(self, members: Sequence[Member]) -> None:
        """Their first release has the dataset's number, and its salt, by which a person's dates move together."""
        dataset, others = self.dataset, [release.source for release in self.current.values()]
        first = next(release for release in self.current.values() if release.having("mark"))
        planned, effects = self._plan({}, True, members), {}
        history = datasets.history(dataset)
        for member in members:
            table, source = planned[member.name], self._record(member)
            self._charge_moved_columns(table, table.planned.draft.positions, history)
            source.release = dataset.release - 1
            release = releases.create(source, table.planned.plans, table.planned.key_columns, first.salt)
            releases.save_links(release, self._links(table.member))
            configuration.save_budget(source, {})
            with naming(member.relation):
                effects[member.name] = issuing.fill(release, table.planned, partial(dataset_advice.summary_rows, table))
            self.current[member.name], self.tables[member.name] = release, member.relation
            shares.open_member(release, others)
        refresh.record_person_loss(dataset, self.current, refresh.read_members(self.current, self.tables)[1])
        for name, measured in effects.items():
            draft = planned[name].planned.draft
            plan_warnings.advise_on(self.tables[name].label, draft, measured, set(draft.positions))
        other_sources.warn(dataset, [member.relation for member in members])
        dataset_advice.warn_about_links(planned, [planned[name] for name in effects])
        dataset_advice.warn_about_keys([planned[name] for name in effects], dataset.details)
        names = {f"{name}.{plan.name}" for name in effects for plan in planned[name].planned.plans}
        dataset_advice.warn_of_new_clues(planned, effects, names | effects.keys())
