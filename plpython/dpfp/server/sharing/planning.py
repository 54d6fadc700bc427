"""Planning a release from one pass over its source."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from dpfp.core.errors import LIMIT_EXCEEDED, UNDEFINED_COLUMN, WRONG_STATE, Refusal
from dpfp.core.marking.marker import SourceBatch
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.planning.profile import Profile
from dpfp.core.planning.rules import Request
from dpfp.core.planning.settings import Options, Settings
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import listed, literal, quoted
from dpfp.server.postgres.snapshots import Snapshot, take_snapshot
from dpfp.server.postgres.type_checks import TypeChecks

MAX_COLUMNS = 400
MAX_KEY_COLUMNS = 32
NOT_RELEASED = "not in the earlier releases"


@dataclass
class Draft:
    snapshot: Snapshot
    key_columns: list[str]
    plans: list[ColumnPlan]
    profiles: dict[int, Profile]


def key_is_enforced(relation: Relation, key_columns: Sequence[str]) -> bool:
    """A primary key does not reach into inheritance children."""
    return set(relation.primary_key()) == set(key_columns) and (relation.kind == "p" or not relation.has_children)


def _key_columns(relation: Relation, settings: Settings) -> list[str]:
    names = relation.primary_key() if settings.key_columns is None else settings.key_columns
    if not names:
        raise Refusal(
            f"{relation.label} has no primary key",
            detail="A row's noise is tied to its key, and a leak is matched by it.",
            hint=f"Add one, or call dpfp_protect({literal(relation.label)}, key_columns => ARRAY['id']).",
            sqlstate=WRONG_STATE,
        )
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names) or len(names) > MAX_KEY_COLUMNS:
        raise Refusal(f"key_columns must name up to {MAX_KEY_COLUMNS} different columns", hint="Name each column once.")
    return names


def _requests(
    relation: Relation, settings: Settings, key_columns: list[str], only: Collection[str] | None
) -> list[Request]:
    options, names = settings.column_options(), [column.name for column in relation.columns]
    for name in [*key_columns, *(options if only is None else ())]:
        if name not in names:
            hint = f"Its columns are {quoted(names)}."
            raise Refusal(f'column "{name}" of {relation.label} does not exist', hint=hint, sqlstate=UNDEFINED_COLUMN)
    return [
        Request(position, column, options.get(column.name, Options()), settings, column.name in key_columns)
        for position, column in enumerate(relation.columns, 1)
    ]


def _require_marked(relation: Relation, plans: Sequence[ColumnPlan]) -> None:
    if not any(plan.action == "mark" for plan in plans):
        fates = (f'"{plan.name}": {plan.action}' + (f" ({plan.reason})" if plan.reason else "") for plan in plans)
        raise Refusal(
            f"{relation.label} has no column to mark",
            detail=f"{listed(fates)}.",
            hint="""Give a column a mechanism: dpfp_protect(..., columns => '{"name": "categorical"}').""",
            sqlstate=WRONG_STATE,
        )


def draft_release(relation: Relation, settings: Settings, only: Collection[str] | None = None) -> Draft:
    """Plan a release. With `only`, the columns not in it are omitted."""
    relation.lock()
    key_columns = _key_columns(relation, settings)
    requests = {request.position: request for request in _requests(relation, settings, key_columns, only)}
    plans = {
        position: request.early_plan()
        if only is None or request.column.name in only or request.options.mechanism == "omit"
        else request.omitted(NOT_RELEASED)
        for position, request in requests.items()
    }
    profiles = {position: requests[position].new_profile() for position, plan in plans.items() if plan is None}
    kept = {position: requests[position].column for position, plan in plans.items() if plan and plan.action == "keep"}
    if len(profiles) + len(kept) > MAX_COLUMNS:
        raise Refusal(
            f"{relation.label} has {len(profiles) + len(kept)} columns to share, and the limit is {MAX_COLUMNS}",
            hint="Omit some columns, or share several views of the table.",
            sqlstate=LIMIT_EXCEEDED,
        )

    def inspect(batch: SourceBatch) -> list[int]:
        for position, vector in batch.vectors.items():
            profiles[position].add(vector)
        return [position for position in batch.vectors if requests[position].is_hopeless(profiles[position])]

    by_name = {column.name: column for column in relation.columns}
    marked = {position: requests[position].column for position in profiles}
    snapshot = take_snapshot(relation, [by_name[name] for name in key_columns], kept, marked, inspect)
    snapshot.require_rows(relation)
    final = [
        plan or requests[position].final_plan(TypeChecks(), profiles[position], snapshot.rows)
        for position, plan in plans.items()
    ]
    _require_marked(relation, final)
    return Draft(snapshot, key_columns, final, profiles)
