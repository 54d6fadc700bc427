"""What the owner is told about a plan: its table, its warnings, and the values that do not fit it."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpfp.core.arrays.numbers import decimal_text
from dpfp.core.errors import INVALID_DATA, Refusal
from dpfp.core.marking.noise_effects import NoiseEffect
from dpfp.core.method.robustness import CONFIDENCE, Inquiry, expected_votes
from dpfp.core.method.schemes import SCHEMES
from dpfp.core.method.scoring import FALSE_ACCUSATION
from dpfp.core.planning.domains import Labels
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.planning.settings import Settings
from dpfp.server.postgres.messages import counted, listed, literal, notice, quoted, warning
from dpfp.server.sharing.planning import Draft
from dpfp.server.store import sources

RARE = 2  # a value in so few rows says, by being in the domain, that they are in the table

Effects = Mapping[int, NoiseEffect]


def summary(plan: ColumnPlan, effects: Effects) -> dict[str, Any]:
    """A row of dpfp_plan() and of dpfp.columns."""
    row = {"column_name": plan.name, "mechanism": plan.mechanism_name, "note": plan.reason}
    row_epsilons = dict(zip(("epsilon", "epsilon_full_range"), plan.epsilons, strict=True))
    if plan.action != "mark":
        return row | row_epsilons | {"expected_changed": None if plan.action == "omit" else 0}
    marking = plan.marking
    return {
        **row,
        **row_epsilons,
        "domain": marking.domain.describe(plan.type),
        "domain_source": marking.domain_source,
        "sensitivity": None if plan.mechanism_name == "categorical" else decimal_text(marking.sensitivity_in_units),
        "expected_changed": effects[plan.position].expected_changed,
    }


def check_domains(plans: Sequence[ColumnPlan], effects: Effects, settings: Settings) -> None:
    """Refuse values outside a declared domain. Only rows added by a refresh can lie outside an inferred one."""
    options = settings.column_options()
    for plan in plans:
        if plan.action != "mark" or not (outside := effects[plan.position].outside):
            continue
        message = f'column "{plan.name}" has {counted(outside, "row")} outside its domain'
        detail = f"The domain is {plan.marking.domain.describe(plan.type)[:500]}."
        given = options.get(plan.name)
        if given and (given.values, given.min, given.max) != (None, None, None):
            raise Refusal(
                message, detail=detail, hint="Correct the rows, or declare a wider domain.", sqlstate=INVALID_DATA
            )
        stand_in = "a random value of it" if isinstance(plan.marking.domain, Labels) else "its nearer bound"
        warning(message, f"{detail} They were marked as {stand_in}.", "A reissue infers the domain anew.")


def check_reissue(before: Sequence[ColumnPlan], after: Sequence[ColumnPlan]) -> None:
    earlier = {plan.name: plan.marking.reach for plan in before}
    _warn_about(
        [plan for plan in after if plan.marking.reach != earlier.get(plan.name, plan.marking.reach)],
        "the reissue has changed the mechanism or sensitivity of",
        "Across releases, epsilon_pooled holds only between values within the smallest sensitivity.",
        "dpfp.columns has the new ones.",
    )


def _has_rare_value(draft: Draft, plan: ColumnPlan) -> bool:
    counts = draft.profiles[plan.position].counts
    inferred = plan.marking.domain_source == "data" and isinstance(plan.marking.domain, Labels)
    return inferred and counts is not None and min(counts.values()) <= RARE


def _warn_about(plans: Sequence[ColumnPlan], message: str, detail: str, hint: str) -> None:
    if plans:
        warning(f"{message}: {quoted(plan.name for plan in plans)}", detail, hint)


def advise(
    name: str, draft: Draft, effects: Effects, settings: Settings, max_recipients: int, shared: bool = False
) -> None:
    marked = [plan for plan in draft.plans if plan.action == "mark"]
    sources.warn_if_published()
    if omitted := [plan for plan in draft.plans if plan.reason]:
        keep = literal(json.dumps({omitted[0].name: "keep"}, ensure_ascii=False))
        call = f"dpfp_protect({literal(name)}, columns => {keep})"
        notice(
            f"omitting {counted(len(omitted), 'column')} of {name}",
            listed(f'"{plan.name}" is {plan.reason}' for plan in omitted) + ".",
            None if shared else f"To share one unprotected, call {call} before the first share.",
        )
    if settings.scheme == "paper":
        warning(
            "under the paper scheme, recipients who pool their copies learn the true values",
            "Each copy is private by itself, but epsilon_pooled is Infinity.",
            "Use scheme => 'paired' unless you are reproducing the paper.",
        )
    _warn_about(
        [plan for plan in marked if math.isinf(plan.epsilons[1])],
        "a reduced sensitivity leaves the upper bits unprotected",
        "Values that differ in those bits are told apart with certainty, even if they are neighbours.",
        'Leave sensitivity out, or use "ordinal" under the paired scheme.',
    )
    _warn_about(
        [plan for plan in marked if effects[plan.position].drowned],
        "noise takes most of the information in",
        "More than half of the entries change, or the noise is wider than the values' own spread.",
        "Group the values, turn placeholders such as 9999-12-31 into NULL, lower the sensitivity, or raise epsilon.",
    )
    _warn_about(
        [plan for plan in marked if _has_rare_value(draft, plan)],
        f"an inferred domain holds a value that at most {RARE} rows have",
        "Domains are public, so recipients learn that such a value occurs.",
        'Declare the possible "values", or merge the rare ones.',
    )
    scheme = SCHEMES[settings.scheme]
    votes = np.sum([expected_votes(scheme, effect.histogram, redrawn=0) for effect in effects.values()], axis=0)
    if (chance := Inquiry(scheme, max_recipients, FALSE_ACCUSATION).chance(votes)) < CONFIDENCE:
        warning(
            f"{name} is too small to be traced",
            f"A whole, unaltered copy has a chance of about {max(chance, 0):.0%} to name its recipient.",
            "Share more rows or columns, or lower epsilon.",
        )
