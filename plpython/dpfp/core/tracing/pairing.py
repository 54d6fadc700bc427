"""Deciding which column of a leak is which column of a release."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from dpfp.core.planning.plans import ColumnPlan


@dataclass(frozen=True)
class Pair:
    plan: ColumnPlan
    leak: str  # the leak's name for the column
    by: str  # "option", "name" or "content"


def _simplified(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold())) or name


def by_name(plans: Sequence[ColumnPlan], names: Sequence[str], options: Mapping[str, str | None]) -> list[Pair]:
    """By the caller's options, then by equal names, then by names that are equal but for case and punctuation."""
    by_source = {plan.name: plan for plan in plans}
    pairs = [Pair(by_source[source], leak, "option") for leak, source in options.items() if source in by_source]
    for form in (str, _simplified):
        taken = {pair.leak for pair in pairs} | options.keys()
        free = {form(name): name for name in reversed(names) if name not in taken}
        for plan in unpaired(plans, pairs):
            if (leak := free.pop(form(plan.name), None)) is not None:
                pairs.append(Pair(plan, leak, "name"))
    return pairs


def unpaired(plans: Iterable[ColumnPlan], pairs: Iterable[Pair]) -> list[ColumnPlan]:
    positions = {pair.plan.position for pair in pairs}
    return [plan for plan in plans if plan.position not in positions]


def by_content(
    plans: Sequence[ColumnPlan], names: Sequence[str], affinity: Callable[[ColumnPlan, str], float]
) -> list[Pair]:
    """The likeliest pairs first, each column once. An affinity of 0 rules a pair out, and ties keep the order."""
    ranked = sorted(
        (-affinity(plan, name), abs(plan_place - name_place), plan_place, name_place)
        for plan_place, plan in enumerate(plans)
        for name_place, name in enumerate(names)
    )
    chosen: dict[int, int] = {}
    for negated, _, plan_place, name_place in ranked:
        if negated < 0 and plan_place not in chosen and name_place not in chosen.values():
            chosen[plan_place] = name_place
    return [Pair(plans[plan_place], names[name_place], "content") for plan_place, name_place in chosen.items()]
