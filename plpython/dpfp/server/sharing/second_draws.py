"""Charging for values that get a second draw within one release, under another column's or table's name.

Two draws reveal twice as much as one. The second's plan has the first in `other_draws`, which the budget counts.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dpfp.core.arrays.hashing import Index
from dpfp.core.datasets.pseudonyms import Disguise
from dpfp.core.drafting import likeness
from dpfp.core.drafting.likeness import Likeness
from dpfp.core.marking.batches import KeyValues, Sample, SourceBatch, identities
from dpfp.core.marking.true_values import TrueValues
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning import losses, revising
from dpfp.core.planning.domains import MISSING
from dpfp.core.planning.plans import ColumnPlan, Loss
from dpfp.server.postgres.messages import literal, quoted, warning
from dpfp.server.postgres.snapshots import Snapshot
from dpfp.server.sharing.origins import Origin
from dpfp.server.sharing.planning import Planned
from dpfp.server.sharing.rereading import current_columns
from dpfp.server.store import layout
from dpfp.server.store.release_rows import StoredRelease
from dpfp.server.store.releases import Release

_SAME = 0.5  # a likeness above this is charged: halfway between unrelated columns and equal ones
_DUPLICATE = 0.9  # of a column that is still shown
_ADDS_UP = "Those values get a second draw, and the two losses add up. dpfp.budget counts both."


def _true_codes(plan: ColumnPlan, batches: Sequence[SourceBatch]) -> Codes:
    return np.concatenate([TrueValues({plan.position: plan}, batch).codes(plan.position) for batch in batches])


def _stored_codes(release: Release, keys: Sequence[Sequence[KeyValues]]) -> dict[int, Codes]:
    """Return the first candidates of some batches of keys, by position. A row that the release lacks has MISSING."""
    stored, marked = StoredRelease(release, []), release.having("mark")
    parts: dict[int, list[Codes]] = {plan.position: [] for plan in marked}
    for batch in keys:
        wanted, found = identities(batch), stored.look_up(batch, [*release.key_plans, *marked]) or {}
        known = identities([found[plan.position] for plan in release.key_plans]) if found else wanted[:0]
        rows = Index(known).find(wanted)  # -1, for a key that is not there, picks the MISSING at the end
        for plan in marked:
            cells = np.asarray(found.get(plan.position, rows[:0]))
            codes = np.append(layout.cell_format(plan).unpack(cells).first, MISSING)
            parts[plan.position].append(codes[rows].astype(np.int32))
    return {position: np.concatenate(codes) for position, codes in parts.items()}


def _is_same(found: Likeness, if_unsure: bool) -> bool:
    return found.is_above(_SAME) or (if_unsure and not found.is_below(_SAME))


def _charged(plan: ColumnPlan, earlier: Sequence[Loss]) -> ColumnPlan:
    """The latest of several earlier draws has the others in its own loss."""
    return replace(plan, other_draws=max([*earlier, *filter(None, [plan.other_draws])], key=lambda loss: loss.pooled))


def _drawn(plans: Sequence[ColumnPlan]) -> list[ColumnPlan]:
    return [plan for plan in plans if plan.action == "mark" and plan.marking.drawn]


def charge_columns(release: Release, new: Sequence[ColumnPlan], sample: Sample) -> Iterator[ColumnPlan]:
    """Yield the `new` columns that take the place of one that the views no longer show, with that one's loss.

    `sample` has rows of the table, in the release's columns and the new ones.
    """
    source, marked = release.source, release.having("mark")
    if not (source.holder.recipients and marked and len(sample)):
        return
    columns, spent = current_columns(source.table(), release), losses.of_columns(release.plans)
    gone = {plan.position for plan in marked if not columns[plan.position].name}
    stored = _stored_codes(release, [batch.keys for batch in sample.batches]) if gone else {}
    old = {
        plan.position: stored[plan.position] if plan.position in gone else _true_codes(plan, sample.batches)
        for plan in marked
    }
    for plan in _drawn(new):
        codes, replaced, duplicated = _true_codes(plan, sample.batches), [], []
        for other in marked:
            is_gone = other.position in gone
            found = likeness.compare(other, old[other.position], plan, codes, is_noisy=is_gone)
            if other.position in release.withheld:
                replaced += [other] if _is_same(found, is_gone and likeness.have_like_domains(other, plan)) else []
            elif found.is_above(_DUPLICATE) and not plan.marking.relation:
                duplicated.append(other.name)
        if duplicated:
            warning(
                f'"{plan.name}" of {source.name} gets noise of its own on the values of {quoted(duplicated)}',
                "A recipient who compares them learns as much as two entries reveal. epsilon_row counts both.",
                "If one is to take the other's place, omit the old one in the same call, so that it is charged.",
            )
        if replaced:
            renamed = literal(revising.as_json({replaced[-1].name: plan.name}))
            warning(
                f'"{plan.name}" of {source.name} takes the place of {quoted(other.name for other in replaced)}',
                _ADDS_UP,
                f"If it is that column renamed, it can keep its cells at no cost. Call dpfp_adopt("
                f"{literal(source.name)}, renamed => {renamed}) instead.",
            )
            yield _charged(plan, [spent[other.position] for other in replaced])


def _keys_as_stored(planned: Planned, release: Release) -> list[list[KeyValues]] | None:
    """Return the keys of a new table's sample as another table's release would store them, if they are of its kind."""
    plans = [planned.draft.plans[planned.draft.positions[name]] for name in planned.key_columns]
    if [plan.type.kind for plan in plans] != [plan.type.kind for plan in release.key_plans]:
        return None
    secret, stored = release.source.holder.secret, StoredRelease(release, [])
    return [
        stored.disguised(
            [
                Disguise(secret, plan.pseudonym, plan.type.kind, backwards=True)(keys) if plan.pseudonym else keys
                for plan, keys in zip(plans, batch.keys, strict=True)
            ]
        )
        for batch in planned.draft.sample.batches
    ]


def charge_table(planned: Planned, removed: Release) -> None:
    """Charge the columns of a dataset's new table that take the place of those of a removed one, in its draft."""
    draft, label, former = planned.draft, planned.relation.label, removed.source.details["name"]
    keys, spent, charged = _keys_as_stored(planned, removed), losses.of_columns(removed.plans), []
    stored = _stored_codes(removed, keys) if keys else {}
    for plan in _drawn(draft.marked) if stored else ():
        codes, earlier = draft.sampled_codes(plan.position), []
        for other in removed.having("mark"):
            found = likeness.compare(other, stored[other.position], plan, codes, is_noisy=True)
            if _is_same(found, other.name == plan.name and bool((stored[other.position] >= 0).any())):
                earlier.append(spent[other.position])
        if earlier:
            draft.plans[plan.position] = _charged(plan, earlier)
            charged.append(plan.name)
    namesakes = {plan.name for plan in draft.marked} & {plan.name for plan in removed.having("mark")}
    if charged:
        renamed = literal(revising.as_json({former: planned.relation.name}))
        warning(
            f'{label} takes the place of "{former}", in {quoted(charged)}',
            _ADDS_UP,
            f"If it is that table rebuilt, it can keep its cells at no cost. Call dpfp_adopt({literal(label)}, "
            f"renamed => {renamed}) instead.",
        )
    elif 2 * len(namesakes) > len(draft.marked):
        warning(
            f'{label} has the columns of the removed table "{former}", but other rows under its keys',
            "If the same rows are back under new keys, they get fresh noise, which dpfp.budget does not count.",
            "Keep each row's key when you rebuild a table.",
        )


def _share_rows(tables: Sequence[tuple[Sequence[ColumnPlan], Snapshot]]) -> bool:
    """Two views can split a table between them. Their keys tell, unless those differ in name or are pseudonyms."""
    keys = [[plan for plan in plans if plan.action == "key"] for plans, _ in tables]
    smaller, larger = sorted((snapshot for _, snapshot in tables), key=lambda snapshot: snapshot.rows)
    names = {tuple(plan.name for plan in key) for key in keys}
    if len(names) > 1 or any(plan.pseudonym for key in keys for plan in key) or not smaller.rows:
        return smaller.rows > 0
    index = Index(np.concatenate([identities(batch.keys) for batch in smaller.read()]))
    return any((index.find(identities(batch.keys)) >= 0).any() for batch in larger.read())


def _overlaps(
    plans: Mapping[str, Sequence[ColumnPlan]], snapshots: Mapping[str, Snapshot], origins: Mapping[str, Origin]
) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each pair of members that read the same rows of one table, with the columns that both mark."""
    for one, other in itertools.combinations(sorted(origins), 2):
        if origins[one].tables & origins[other].tables:
            marked = [{plan.name for plan in plans[name] if plan.action == "mark"} for name in (one, other)]
            common = sorted(marked[0] & marked[1])
            if common and _share_rows([(plans[name], snapshots[name]) for name in (one, other)]):
                yield one, other, common


def _warn_of_overlap(one: str, other: str, columns: Sequence[str], budget: str) -> None:
    warning(
        f'"{one}" and "{other}" read rows of the same table, so a copy has two draws of {quoted(columns)}',
        f"The two losses add up, and dpfp.budget {budget}.",
        "Leave one of them out of the dataset, or omit those columns in one.",
    )


def charge_overlaps(members: Mapping[str, Planned], origins: Mapping[str, Origin]) -> None:
    """Charge, in their drafts, the columns that two members both read, as a remote table and its child do."""
    plans = {name: planned.plans for name, planned in members.items()}
    for one, other, columns in _overlaps(plans, {name: each.snapshot for name, each in members.items()}, origins):
        for own, twin in ((members[one].draft, other), (members[other].draft, one)):
            spent = losses.of_columns(plans[twin])
            for column in columns:
                plan, loss = own.plans[own.positions[column]], spent[members[twin].draft.positions[column]]
                own.plans[plan.position] = replace(plan, other_draws=loss.plus(plan.other_draws))
        _warn_of_overlap(one, other, columns, "counts both")


def warn_of_uncounted(
    current: Mapping[str, Release], origins: Mapping[str, Origin], snapshots: Mapping[str, Snapshot]
) -> None:
    """Warn of members that overlap though they were not charged for it, as in a release of 0.2.0."""
    charged = {name: {plan.name for plan in each.plans if plan.other_draws} for name, each in current.items()}
    for one, other, columns in _overlaps({name: each.shown for name, each in current.items()}, snapshots, origins):
        if uncounted := [column for column in columns if column not in charged[one] | charged[other]]:
            _warn_of_overlap(one, other, uncounted, "counts only one of them")
