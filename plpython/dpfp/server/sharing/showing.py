"""Showing columns for the first time in a release that has left. Only their own cells are drawn."""

import hashlib
from collections.abc import Collection
from copy import copy
from dataclasses import replace

from dpfp.core.marking.batches import SourceBatch
from dpfp.core.planning import revising
from dpfp.core.planning.datatypes import Column
from dpfp.core.planning.plans import SUBJECT, After, ColumnPlan, Follows, NotBefore
from dpfp.core.planning.rules import Request
from dpfp.core.planning.settings import Options, Settings
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.json_values import to_json
from dpfp.server.postgres.messages import counted, notice, quoted
from dpfp.server.sharing import advice, hints, migrations, plan_warnings
from dpfp.server.sharing.planning import Planned, Planner
from dpfp.server.sharing.rereading import current_columns, present_columns, reread
from dpfp.server.store.releases import Release
from dpfp.server.store.widening import Marked, Widening


class _Beside(Planner):
    """Plans some columns beside others whose plans are settled, and which they may follow or come after."""

    def __init__(self, relation: Relation, settings: Settings, settled: dict[int, ColumnPlan], new: set[str]) -> None:
        self.settled, self.new = settled, new
        super().__init__(relation, settings, new)

    def _request(self, position: int, column: Column, options: Options, only: Collection[str] | None) -> Request:
        if (plan := self.settled.get(position)) and plan.action == "mark":
            options = Options(epsilon=plan.marking.epsilon, follows=(), after=(), per=())
        elif column.name not in self.new:
            options = Options("keep" if plan else "omit")
        return super()._request(position, column, options, None)

    def _early_plan(self, request: Request) -> ColumnPlan | None:
        plan = self.settled.get(request.position)
        return None if plan and plan.action == "mark" else super()._early_plan(request)

    def _inspect(self, batch: SourceBatch) -> list[int]:
        return [position for position in super()._inspect(batch) if position not in self.settled]

    def _final_plan(self, request: Request) -> ColumnPlan:
        return self.settled.get(request.position) or super()._final_plan(request)

    def _foreign_keys(self) -> list[tuple[int, ...]]:
        drawn = {position for position, plan in self.settled.items() if plan.action == "mark"}
        return [key for key in super()._foreign_keys() if len(key) == 1 or not drawn & {*key}]


def _arranged(relation: Relation, release: Release) -> Relation:
    """The table with its columns at the release's positions, a stand-in for each that has gone, and new ones last."""
    present, known = present_columns(relation, release), {column.name: column for column in relation.columns}
    columns = [
        known.pop(present[plan.position].name) if plan.position in present else Column(f"\0{plan.name}", plan.type)
        for plan in release.plans
    ]
    arranged = copy(relation)
    vars(arranged)["columns"] = [*columns, *known.values()]
    return arranged


def _plan(relation: Relation, release: Release, settings: Settings, names: set[str], related: bool) -> Planned:
    """Without `related`, the marked columns that are shown already are left out of account."""
    columns = current_columns(relation, release)
    settled = {
        plan.position: replace(plan, name=columns[plan.position].name)
        for plan in release.shown
        if plan.action in ("key", "keep") or (related and plan.action == "mark")
    }
    key_columns = [settled[plan.position].name for plan in release.key_plans]
    if settings.changed is not None:  # the share of changed entries was turned into an ε when the release was made
        options = release.source.settings.column_options()
        found = (plan for plan in release.having("mark") if not options.get(plan.name, Options()).epsilon)
        settings = replace(
            settings, changed=None, epsilon=next((plan.marking.epsilon for plan in found), release.epsilon)
        )
    if not related:
        settings = revising.without_lost_relations(settings, {plan.name for plan in settled.values()} | names)
    planner = _Beside(_arranged(relation, release), replace(settings, key_columns=key_columns), settled, names)
    planned = planner.settle(planner.read(), release.keys)
    planned.draft.plans.update({place: plan for place, plan in settled.items() if plan.action == "mark"})
    return planned


def _labelled(plan: ColumnPlan) -> ColumnPlan:
    """After a rollback the column may be shown under other options, and must then get other random numbers."""
    if plan.action != "mark" or plan.marking.label:
        return plan
    label = hashlib.sha256(to_json(plan.to_json()).encode()).hexdigest()
    return replace(plan, marked_by=replace(plan.marking, label=label))


def _leans_on(plan: ColumnPlan, positions: set[int]) -> bool:
    relation = plan.marking.relation if plan.action == "mark" else None
    if isinstance(relation, After | NotBefore):
        return bool(positions & {*relation.bases})
    return isinstance(relation, Follows) and relation.parent in positions


def _add(relation: Relation, release: Release, planned: Planned, names: set[str]) -> int:
    """Returns 0, or else the number of stale rows that keep a related column from being added.

    Such a column is made from another's candidates, which are drawn again for it. In a stale row that would be the
    same noise on another value.
    """
    new = [_labelled(plan) for plan in planned.plans if plan.name in names and plan.action != "omit"]
    plans = {plan.position: plan for plan in [*planned.plans, *release.plans, *new]}
    widened = copy(release)
    widened.plans = list(plans.values())
    widened.source_names = release.source_names | {plan.position: plan.name for plan in new}
    settings = planned.draft.settings
    before, after = release.marker(), widened.marker()
    kept = {SUBJECT, *(plan.position for plan in release.having("keep"))}

    def mark(batch: SourceBatch) -> Marked:
        narrow = replace(batch, kept={position: texts for position, texts in batch.kept.items() if position in kept})
        return before.digests(narrow), after.mark(batch)

    widening = Widening(release, new)
    stale = widening.stage(map(mark, reread(relation, widened).batches))
    if stale and any(_leans_on(plan, {each.position for each in release.having("mark")}) for plan in new):
        widening.discard()
        return stale
    advice.check_domains(new, after.effects, settings)
    migrations.in_types_that_fit(release, widened.plans, {plan.position for plan in new}, widening.apply)
    widening.record(dict(zip(plans, advice.summary_rows(widened.plans, after.effects, settings), strict=True)))
    plan_warnings.advise_on(relation.label, planned.draft, after.effects, names)
    advice.warn_about(
        (plan.name for plan in new if plan.action == "keep"),
        "the views now show the true values of",
        "A kept column has no protection, and can be used to guess the others.",
        'To take it out of the views again, set it to "omit".',
    )
    return 0


def show(relation: Relation, release: Release, settings: Settings, names: set[str]) -> None:
    """`settings` and `names` go by the table's present names. Run this as its owner."""
    migrations.catch_up(relation, release)
    related = bool(settings.realistic)
    if stale := _add(relation, release, _plan(relation, release, settings, names, related), names):
        notice(
            f"{quoted(sorted(names))} cannot be related to the columns that are shown already",
            f"{counted(stale, 'row')} of {relation.label} changed since marking, so it gets noise of its own.",
            f"A reissue relates them, and spends budget: {hints.reissue(release.source)}.",
        )
        _add(relation, release, _plan(relation, release, settings, names, related=False), names)
