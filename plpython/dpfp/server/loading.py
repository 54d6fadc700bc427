"""Putting marked batches into a release's table."""

from collections.abc import Iterable, Sequence

import plpy

from dpfp.core.errors import INVALID_DATA, LIMIT_EXCEEDED, Refusal
from dpfp.core.marker import MarkedBatch
from dpfp.core.plans import ColumnPlan
from dpfp.server import db, layout
from dpfp.server.copying import Copier
from dpfp.server.gates import elevated
from dpfp.server.messages import Progress
from dpfp.server.releases import Release


def is_binary(plan: ColumnPlan) -> bool:
    return plan.action == "key" and plan.type.kind in ("integer", "uuid")


def raw_definition(plan: ColumnPlan) -> str:
    """A key or kept column as COPY delivers it. Text comes as bytes, which no client encoding can reinterpret."""
    return f"raw_{plan.position} {plan.type.base if is_binary(plan) else 'bytea'}"


def raw_value(plan: ColumnPlan) -> str:
    """SQL for the same column in a built-in type."""
    raw = f"raw_{plan.position}"
    return raw if is_binary(plan) else f"convert_from({raw}, 'UTF8')::{plan.type.base}"


def _copy(table: str, release: Release, batches: Iterable[MarkedBatch], total: int) -> None:
    copier, progress = Copier(table), Progress(f"marking {release.source.name}", total)
    for batch in batches:
        kept = [batch.kept[plan.position] for plan in release.having("keep")]
        copier.copy([*batch.keys, batch.digests, *batch.cells.values(), *kept])
        progress.advance(len(batch.digests))


def _staged_values(release: Release) -> dict[str, str]:
    """For each column of the release, SQL over the staging table that gives its value in a built-in type."""
    values = {f"key_{plan.position}": raw_value(plan) for plan in release.key_plans} | {"digest": "digest"}
    for plan in release.plans:
        if plan.action == "mark":
            values[f"cell_{plan.position}"] = f"cell_{plan.position}"
        for bit, name in enumerate(layout.typed_columns(plan)):
            values[name] = layout.candidate(release.id, plan, str(bit)) if plan.action == "mark" else raw_value(plan)
    return values


@elevated
def _run_all(statements: Sequence[str]) -> None:
    for statement in statements:
        db.run(statement)


def _load_through_staging(release: Release, batches: Iterable[MarkedBatch], total: int) -> None:
    """The last casts may run a user's code, so the current role makes them, between two views lent to it.

    The staging table and the views are dropped again before any other transaction can see them.
    """
    staging, outlet, inlet = f"{release.table}_staging", f"dpfp.outlet_{release.id}", f"dpfp.inlet_{release.id}"
    role, types, values = db.quote(db.value("SELECT current_user")), release.column_types(), _staged_values(release)
    definitions = [
        *map(raw_definition, release.key_plans),
        "digest int8",
        *(f"cell_{plan.position} {layout.cell_type(plan)}" for plan in release.having("mark")),
        *map(raw_definition, release.having("keep")),
    ]
    _run_all(
        [
            f"CREATE UNLOGGED TABLE {staging} ({', '.join(definitions)})",
            f"CREATE VIEW {outlet} AS SELECT {', '.join(f'{values[name]} AS {name}' for name in types)} FROM {staging}",
            f"CREATE VIEW {inlet} AS TABLE {release.table}",
            f"GRANT SELECT ON {outlet} TO {role}",
            f"GRANT INSERT ON {inlet} TO {role}",
        ]
    )
    _copy(staging, release, batches, total)
    try:
        db.run(f"INSERT INTO {inlet} SELECT {', '.join(f'{name}::{sql}' for name, sql in types.items())} FROM {outlet}")
    except plpy.spiexceptions.CheckViolation as error:
        hint = 'Give the column of that type a list of "values", or a "min", "max" and "step", that the type allows.'
        raise Refusal(f"a marked value is not allowed: {error}", hint=hint, sqlstate=INVALID_DATA) from None
    except plpy.spiexceptions.ProgramLimitExceeded as error:
        hint = "Omit some columns. Enums, domains and citext take the most room."
        raise Refusal(f"a marked {error}", hint=hint, sqlstate=LIMIT_EXCEEDED) from None
    _run_all([f"DROP VIEW {outlet}, {inlet}", f"DROP TABLE {staging}"])


def load(release: Release, batches: Iterable[MarkedBatch], total: int) -> None:
    if all(map(is_binary, release.key_plans)) and not any(map(layout.typed_columns, release.plans)):
        _copy(release.table, release, batches, total)
    else:
        _load_through_staging(release, batches, total)
