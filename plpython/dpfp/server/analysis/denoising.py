"""dpfp_denoise(): the query that reads a view and puts the best guess in place of each value.

Like the view itself, the query never makes a value of a user's type, which could run that user's code with the
caller's rights. It takes such a value from a row of the view that has it.
"""

import json
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dpfp.core.analysis.denoising import Denoiser
from dpfp.core.analysis.public import value_text
from dpfp.core.errors import NOT_PERMITTED, Refusal
from dpfp.core.method.mechanisms import Floats
from dpfp.core.planning.domains import Grid
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.analysis import copies
from dpfp.server.analysis.copies import Copy
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import as_text
from dpfp.server.postgres.messages import literal, notice, quoted
from dpfp.server.postgres.operations import operation
from dpfp.server.store import layout


def _array(texts: Iterable[object], sql_type: str) -> str:
    elements = ('"' + str(text).replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts)
    return f"({literal('{' + ','.join(elements) + '}')}::{sql_type}[])"


def _cell(denoiser: Denoiser, value: str) -> str:
    """SQL for the number of a value's cell, from 1, or for NULL if the value passes through."""
    plan, datatype, domain = denoiser.plan, denoiser.plan.type, denoiser.plan.marking.domain
    typed, starts = f"{value}::{datatype.base}", denoiser.starts.tolist()
    if not isinstance(domain, Grid):
        if datatype.ordered:
            code = f"array_position({_array(domain.labels, datatype.base)}, {typed})"
        else:
            places = json.dumps({label: place for place, label in enumerate(domain.labels, 1)}, ensure_ascii=False)
            code = f"({literal(places)}::jsonb ->> {as_text(value, datatype)})::int"
        return f"width_bucket({code} - 1, {_array(starts, 'int')})"
    if datatype.kind in ("real", "double"):  # between two points, since a float may be off by its last digit
        thresholds = [datatype.literal(domain.point(code) - domain.step / 2) for code in starts[1:]]
    else:
        thresholds = [value_text(plan, code) for code in starts[1:]]
    passing = _array(filter(None, datatype.non_finite), datatype.base)
    bucket = f"width_bucket({typed}, {_array(thresholds, datatype.base)})"
    return f"CASE WHEN {typed} <> ALL ({passing}) THEN {bucket} + 1 END"


def _nearest_seen(denoiser: Denoiser, guesses: NDArray[np.intp]) -> NDArray[np.intp]:
    """A guess that no row of the view holds gives way to the nearest that one does, or in a list to the cell itself."""
    seen = denoiser.observed > 0
    if not isinstance(denoiser.plan.marking.domain, Grid) or not seen.any():
        return np.where(seen[guesses], guesses, np.arange(len(guesses)))
    cells = np.flatnonzero(seen)
    return cells[np.searchsorted((cells[:-1] + cells[1:]) / 2, guesses)]


def _guess(copy: Copy, denoiser: Denoiser, prior: Floats) -> tuple[str, str]:
    """SQL for a denoised column, and the join that it needs."""
    plan, guesses = denoiser.plan, denoiser.guesses(prior)
    value = f"copy.{db.quote(plan.name)}"
    cell = _cell(denoiser, value)
    if not layout.typed_columns(plan):
        texts = (value_text(plan, code) for code in denoiser.points[guesses].tolist())
        return f"coalesce({_array(texts, plan.type.base)}[{cell}], {value})::{plan.type.base}", ""
    alias, order = f"example_{plan.position}", f", {value}::{plan.type.base}" * plan.type.ordered
    examples = f"SELECT DISTINCT ON (1) {cell} AS cell, {value} AS value FROM {copy.view.sql} AS copy ORDER BY 1{order}"
    wanted = f"{_array(_nearest_seen(denoiser, guesses) + 1, 'int')}[{cell}]"
    return (
        f"CASE WHEN {alias}.cell IS NULL THEN {value} ELSE {alias}.value END",
        f" LEFT JOIN ({examples}) AS {alias} ON {alias}.cell = {wanted}",
    )


def _copy_of(row_type: int | None) -> Copy:
    if not (oid := db.value("SELECT typrelid::bigint FROM pg_type WHERE oid = $1::oid", row_type)):
        hint = "Name it as a type, so that the result has its columns: SELECT * FROM dpfp_denoise(NULL::dpfp_shares.x)."
        raise Refusal("dpfp_denoise() takes a row of the view, and not its name", hint=hint)
    copy = copies.get(oid)
    if len(copy.plans) < len(copy.view.columns):
        hint = "dpfp_denoise() returns whole rows, so it needs SELECT on all of them."
        raise Refusal(f"permission denied for some columns of {copy.view.label}", hint=hint, sqlstate=NOT_PERMITTED)
    return copy


def _chosen(copy: Copy, columns: list[str] | None) -> list[ColumnPlan]:
    if columns is None:
        return [plan for plan in copy.plans if plan.action == "mark"]
    return [copy.marked(name) for name in dict.fromkeys(columns)]


def _supplied(copy: Copy, denoisers: dict[str, Denoiser], prior: str | None) -> dict[str, Floats]:
    entries = json.loads(prior or "{}", parse_int=float)
    if not isinstance(entries, dict):
        raise Refusal("prior must be a JSON object", hint="""Write prior => '{"column": {"a": 0.7, "b": 0.3}}'.""")
    for name in entries.keys() - denoisers.keys():
        raise Refusal(f'column "{copy.marked(name).name}" has a prior, but is not in columns', hint="Add it there.")
    return {name: denoisers[name].supplied_prior(weights) for name, weights in entries.items()}


@operation
def query(row_type: int | None, prior: str | None, columns: list[str] | None) -> str:
    copy = _copy_of(row_type)
    denoisers = {plan.name: Denoiser(plan) for plan in _chosen(copy, columns)}
    priors = _supplied(copy, denoisers, prior)
    if fine := [name for name, denoiser in denoisers.items() if denoiser.too_fine]:
        notice(f"left as they are: {quoted(fine)}", "Their noise is narrower than 1/250 of their range.")
    active = [denoiser for denoiser in denoisers.values() if not denoiser.too_fine]
    if active:
        copy.scan([denoiser.plan for denoiser in active], lambda plan, codes: denoisers[plan.name].add(codes))
    parts = {plan.name: (f"copy.{db.quote(plan.name)}", "") for plan in copy.plans}
    for denoiser in active:
        db.check_for_interrupts()
        name = denoiser.plan.name
        parts[name] = _guess(copy, denoiser, priors[name] if name in priors else denoiser.estimated_prior())
    values, joins = zip(*parts.values(), strict=True)
    return f"SELECT {', '.join(values)} FROM {copy.view.sql} AS copy{''.join(joins)}"
