"""Warnings of values inside a key of several columns, which get no noise."""

import json
from collections.abc import Collection, Sequence

from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import as_text
from dpfp.server.postgres.messages import literal, quoted, warning
from dpfp.server.sharing import prerequisites
from dpfp.server.sharing.planning import Planned

_GLANCE_ROWS = 20_000
_COUNTED_UP = 0.9  # of the parents: deleted rows leave gaps in the numbers of the others


def _is_value(planned: Planned, plan: ColumnPlan) -> bool:
    """Whether a part of a key says something, and is neither an identifier nor a line number within the rest."""
    if plan.type.is_dated or plan.type.kind == "uuid":
        return plan.type.is_dated
    others = [db.quote(name) for name in planned.key_columns if name != plan.name]
    part, rest = as_text(db.quote(plan.name), plan.type), ", ".join(others)
    number = "part::numeric" if plan.type.kind == "integer" else "NULL::numeric"
    query = f"""
        WITH glance AS (
            SELECT ROW({rest})::text AS parent, {part} AS part FROM {planned.relation.sql}
            ORDER BY {", ".join(f"{planned.relation.sql}.{name}" for name in others)} LIMIT {_GLANCE_ROWS}
        ), parents AS (
            SELECT min({number}) AS lowest, max({number}) AS highest, count(*) AS rows,
                min(min({number})) OVER () AS start
            FROM glance GROUP BY parent
        )
        SELECT count(*) AS rows, count(DISTINCT part) AS different, count(DISTINCT parent) AS parents, (
            SELECT avg((start IN (0, 1, 10) AND lowest = start AND highest - start = step * (rows - 1))::int)::float8
            FROM parents, greatest(start, 1) AS step WHERE highest > start
        ) AS counted_up
        FROM glance
    """
    found = db.rows(query)[0]
    is_identifier = 2 * found["different"] > found["rows"] or (
        prerequisites.is_named_like_key(plan.name) and found["different"] >= found["parents"]
    )
    return found["different"] > 1 and not is_identifier and (found["counted_up"] or 0) < _COUNTED_UP


def _hint(planned: Planned, member: str | None) -> str:
    relation = planned.relation
    if relation.kind not in "rp":
        return "If that is private, name a key without them in key_columns. They then get noise."
    name = prerequisites.free_key_name(relation)
    key = json.dumps({member: [name]}, ensure_ascii=False) if member else f"{{{name}}}"
    statement = f"ALTER TABLE {relation.label} ADD {name} uuid NOT NULL DEFAULT gen_random_uuid()"
    advice = f"protect or reconfigure with key_columns => {literal(key)}"
    return f"If that is private, run {statement}; then {advice}. They then get noise."


def warn_of_values_in_key(planned: Planned, member: str | None = None, links: Collection[str] = ()) -> None:
    """For a member of a dataset, give its name and the columns of its links. Run this as the table's owner."""
    if len(planned.key_columns) < 2:
        return
    linked = {*links, *(name for key in planned.relation.foreign_keys for name in key.columns)}
    parts = (plan for plan in planned.plans if plan.action == "key" and plan.name not in linked)
    values = [plan for plan in parts if _is_value(planned, plan)]

    def names(plans: Sequence[ColumnPlan]) -> str:
        return quoted(f"{member}.{plan.name}" if member else plan.name for plan in plans)

    if dates := [plan for plan in values if plan.type.is_dated]:
        warning(
            f"dates that are part of a key are shown as they are: {names(dates)}",
            "They have no noise, and can give away the marked dates of the same events.",
            _hint(planned, member),
        )
    if others := [plan for plan in values if not plan.type.is_dated]:
        warning(
            f"a key holds values, which get no noise: {names(others)}",
            "Every recipient sees which rows have each value. A pseudonym does not hide it: how common each is tells "
            "which is which.",
            _hint(planned, member),
        )
