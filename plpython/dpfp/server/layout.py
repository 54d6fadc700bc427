"""The table that holds a release, and the SQL that turns its cells into values.

    key_P               the key, in built-in types, so that dropping a user's type cannot take the evidence along
    digest              a checksum of the row's true values
    cell_P              a marked column (core/cells.py)
    value_P             a kept column; or a key column once more, if its type is not built in
    first_P, second_P   a marked column's candidates once more, if its type is not built in

P is the column's position. Thanks to the typed copies, reading a view never runs a user's cast or domain check.
"""

from fractions import Fraction

from dpfp.core.cells import SLOT_BITS, SLOT_MASK, CellFormat
from dpfp.core.datatypes import CLOCK_KINDS
from dpfp.core.domains import Grid, Labels
from dpfp.core.numbers import decimal_text
from dpfp.core.plans import ColumnPlan

_EXACT_POWERS_OF_TEN = 22


def cell_format(plan: ColumnPlan) -> CellFormat:
    return CellFormat.for_domain(plan.marking.domain.size)


def cell_type(plan: ColumnPlan) -> str:
    return f"int{cell_format(plan).width}"


def typed_columns(plan: ColumnPlan) -> list[str]:
    """The columns of the release that have this column's own type."""
    if plan.action == "mark":
        needed = not plan.type.built_in or plan.type.kind == "other"
        return [f"first_{plan.position}", f"second_{plan.position}"] * needed
    return [f"value_{plan.position}"] * (plan.action == "keep" or (plan.action == "key" and not plan.type.built_in))


def _arithmetic(plan: ColumnPlan, grid: Grid) -> tuple[str, int]:
    """The type in which origin + steps · step is exact, and for floats the power of ten that makes both integers."""
    kind, last = plan.type.kind, grid.point(grid.size - 1)
    if kind in ("real", "double"):
        places = max(len(decimal_text(value).partition(".")[2]) for value in (grid.origin, grid.step))
        exact = places <= _EXACT_POWERS_OF_TEN and max(-grid.origin, last, last - grid.origin) * 10**places < 2**53
        return ("float8", 10**places) if exact else ("numeric", 1)
    if kind == "integer":
        return "int8" if last - grid.origin < 2**63 else "numeric", 1
    return "timestamp" if grid.zone else plan.type.base, 1


def parameters(plan: ColumnPlan) -> list[str | None] | None:
    """The domain as a view reads it. It is kept out of the view's definition, which every role can read."""
    if plan.action != "mark":
        return None
    domain = plan.marking.domain
    if isinstance(domain, Labels):
        return [*domain.labels, *plan.type.non_finite]
    scale = Fraction(_arithmetic(plan, domain)[1])
    return [plan.type.literal(domain.origin * scale), decimal_text(domain.step * scale), domain.zone]


def candidate(release_id: int, plan: ColumnPlan, bit: str) -> str:
    """SQL for the candidate that `bit` picks, in a built-in type."""
    cell, bits, domain = f"cell_{plan.position}", cell_format(plan).code_bits, plan.marking.domain
    code = f"(({cell} << ({bit} * {bits})) >> {SLOT_BITS + bits})"
    stored = f"FROM dpfp_private.columns WHERE release_id = {release_id} AND place = {plan.position}"
    base = "text" if plan.type.kind == "other" else plan.type.base
    if isinstance(domain, Labels):
        return f"(ARRAY(SELECT unnest(parameters)::{base} {stored}))[{code}]::{base}"

    arithmetic, scale = _arithmetic(plan, domain)
    origin = f"(SELECT parameters[1]::{arithmetic} {stored})"
    if plan.type.kind in CLOCK_KINDS:
        value = f"{origin} + ({code} - 1) * (SELECT (parameters[2] || ' seconds')::interval {stored})"
        value = f"timezone((SELECT parameters[3] {stored}), {value})" if domain.zone else value
    elif plan.type.kind == "date":
        value = f"{origin} + ({code} - 1)::int4 * (SELECT parameters[2]::int4 {stored})"
    else:
        value = f"{origin} + ({code} - 1) * (SELECT parameters[2]::{arithmetic} {stored})"
        value = value if scale == 1 else f"({value}) / {scale}::float8"
    first = f"({cell} >> {SLOT_BITS + bits})"
    others = ",".join(name or "NULL" for name in plan.type.non_finite)
    other = f"('{{{others}}}'::{base}[])[{first} - {domain.size}]"
    return f"CASE WHEN {first} BETWEEN 1 AND {domain.size} THEN ({value})::{base} ELSE {other} END::{base}"


def visible_value(release_id: int, plan: ColumnPlan, share_id: int) -> str:
    """SQL for a column of a recipient's view."""
    typed = typed_columns(plan)
    if plan.action != "mark":
        return typed[0] if typed else f"key_{plan.position}"
    fingerprint = f"(SELECT fingerprint || '' FROM dpfp_private.shares WHERE id = {share_id})"  # || detoasts it once
    bit = f"get_bit({fingerprint}, cell_{plan.position} & {SLOT_MASK})"
    return f"CASE WHEN {bit} = 0 THEN {typed[0]} ELSE {typed[1]} END" if typed else candidate(release_id, plan, bit)
