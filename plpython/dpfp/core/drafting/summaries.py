"""A column's row of dpfp_plan() and of dpfp.columns."""

from collections.abc import Mapping
from typing import Any

from dpfp.core.arrays.numbers import decimal_text
from dpfp.core.drafting.repeats import describe
from dpfp.core.marking.noise_effects import NoiseEffect
from dpfp.core.method.mechanisms import Bitwise
from dpfp.core.planning.datatypes import CLOCK_KINDS
from dpfp.core.planning.plans import After, ColumnPlan, Follows, Joint, Marking, NotBefore, Shifted

Plans = Mapping[int, ColumnPlan]


def domain_text(plan: ColumnPlan) -> str:
    marking = plan.marking
    text = (marking.domain.up_to(marking.last) if marking.last else marking.domain).describe(plan.type)
    return (
        text
        + " seconds" * (plan.type.measure == "interval")
        + ", and later" * bool(marking.last and plan.type.is_dated)
    )


def relation_text(plan: ColumnPlan, plans: Plans) -> str | None:
    match plan.marking.relation:
        case Follows(parent=parent):
            return f'follows "{plans[parent].name}"'
        case After(bases=bases, gap=gap, tick=tick, fixed=fixed):
            unit = (
                " seconds"
                if plan.type.kind in CLOCK_KINDS or (plan.type.is_dated and tick < 1)
                else " days" * plan.type.is_dated
            )
            ends = (
                [decimal_text(gap.domain.point(code)) for code in (0, gap.domain.size - 1)]
                if gap
                else [decimal_text(fixed)]
            )
            return f'after "{plans[bases[0]].name}", by {"a marked " * bool(gap)}{" to ".join(ends)}{unit}'
        case NotBefore(bases=bases, sign=sign):
            return f'drawn by itself, but always {"after" if sign > 0 else "before"} "{plans[bases[0]].name}"'
        case Joint(members=members):
            others = tuple(member for member in members if member != plan.position)
            return f"drawn as one foreign key with {describe(plans, others)}"
        case Shifted():
            return "moved with all dates of the same person"
    return None


def _note(plan: ColumnPlan, plans: Plans, realistic: bool) -> str | None:
    marking, drawn = plan.marking, plan.marking.drawn
    plain = realistic and drawn and not drawn.weights and drawn.mechanism_name != Bitwise.name
    notes = [
        relation_text(plan, plans),
        marking.per and f"drawn once per {describe(plans, marking.per)}",
        plain and drawn and f"plain noise: {_why_plain(drawn)}",
        marking.rest_unit and "digits finer than a step are shown as they are",
        drawn and drawn.by_rows and "epsilon holds between values a tenth of the rows apart",
    ]
    return "; ".join(note for note in notes if isinstance(note, str)) or None


def _why_plain(marking: Marking) -> str:
    if marking.mechanism.ordered and marking.mechanism.epsilon_full_range > 20 * marking.epsilon:
        return "it is too narrow to bend the distribution"
    return "the table is too small for useful weights"


def _deciding(plan: ColumnPlan, plans: Plans) -> Marking:
    """The marking whose guarantee a column has."""
    relation = plan.marking.relation
    return _deciding(plans[relation.parent], plans) if isinstance(relation, Follows) else plan.marking


def summary(plan: ColumnPlan, plans: Plans, effects: Mapping[int, NoiseEffect], realistic: bool) -> dict[str, Any]:
    row = {"column_name": plan.name, "mechanism": plan.mechanism_name, "note": plan.reason}
    epsilons = dict(zip(("epsilon", "epsilon_full_range"), plan.epsilons, strict=True))
    if plan.formula:
        return row | {"note": f"computed from the shown {describe(plans, plan.formula.inputs)}"}
    if plan.action != "mark":
        return row | epsilons | {"expected_changed": None if plan.action == "omit" else 0}
    marking, deciding = plan.marking, _deciding(plan, plans)
    drawn = marking.drawn or marking
    in_units = drawn.mechanism.ordered and not drawn.by_rows and not isinstance(marking.relation, Follows)
    return row | {
        "mechanism": plan.method,
        "domain": domain_text(plan),
        "domain_source": marking.domain_source,
        "epsilon": marking.epsilon,
        "epsilon_full_range": max(marking.epsilon_full_range, deciding.epsilon_full_range),
        "sensitivity": decimal_text(drawn.sensitivity_in_units) if in_units else None,
        "expected_changed": effects[plan.position].expected_changed,
        "note": _note(plan, plans, realistic),
    }
