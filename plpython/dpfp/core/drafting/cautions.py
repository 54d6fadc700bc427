"""Columns whose plan promises more than it keeps, or whose domain says much about a few rows."""

import math
import re
from collections import Counter
from fractions import Fraction
from typing import Any

import numpy as np

from dpfp.core.arrays.texts import Texts
from dpfp.core.drafting.draft import Draft
from dpfp.core.drafting.repeats import Firsts
from dpfp.core.marking import ticks
from dpfp.core.marking.batches import KeyValues
from dpfp.core.planning.domains import Grid, Labels
from dpfp.core.planning.plans import SUBJECT, ColumnPlan, Shifted
from dpfp.core.planning.profile import RARE

_STRETCH = Fraction(1, 5)  # of the range: how far its last RARE rows must carry a bound to have set it
_LEAST_ROWS = 40  # in a sample, to judge a step or an order by
_LEAST_PEOPLE, _STANDING_OUT = 10, 5  # on one day, and how many times those of the days around it
_COMMON = 0.02  # of the people
_SMOOTH = 0.2  # neighbours by key differ by at most this share of what any two rows do

_STREETS = (
    r"street|st|road|rd|avenue|ave?|lane|ln|drive|dr|way|boulevard|blvd|court|ct|place|pl|square|terrace|highway|"
    r"rue|via|calle|rua|ulica|\w*(stra(ss|ß)e|str|weg|gasse|platz|straat|laan|gatan?|vej|veien|katu)"
)
_PERSONAL = {
    "e-mail addresses": re.compile(r"\S+@\S+\.\w+").search,
    "phone numbers": re.compile(r"(?!\d{4}-\d\d-\d\d$|\d+[.,]\d+$|\d+ ?- ?\d{5,}$)\+?(?:[ ().\-/]*\d){7,15}").fullmatch,
    "street addresses": re.compile(rf"(?=.*\d)(?=.* ).*\b({_STREETS})\b", re.IGNORECASE).match,
}


def is_inferred(plan: ColumnPlan) -> bool:
    return plan.action == "mark" and "data" in plan.marking.domain_source


def personal_kind(plan: ColumnPlan) -> str | None:
    """What a good part of an inferred list of texts looks like, if that is a way to reach a person."""
    if not is_inferred(plan) or not isinstance(domain := plan.marking.domain, Labels) or plan.type.ordered:
        return None
    labels = [label.strip()[:200] for label in domain.labels]
    return next(
        (kind for kind, fits in _PERSONAL.items() if 4 * sum(map(bool, map(fits, labels))) >= len(labels)), None
    )


def has_rare_value(draft: Draft, plan: ColumnPlan) -> bool:
    counts, domain = draft.profiles[plan.position].counts, plan.marking.domain
    listed = is_inferred(plan) and isinstance(domain, Labels) and not domain.rounds
    return (
        listed and plan.type.kind != "listed" and counts is not None and min(counts.values(), default=RARE + 1) <= RARE
    )


def has_lone_bound(draft: Draft, plan: ColumnPlan) -> bool:
    extremes, options = draft.profiles[plan.position].extremes, draft.requests[plan.position].options
    if not is_inferred(plan) or not isinstance(plan.marking.domain, Grid) or len(extremes) < 2:
        return False
    if len(extremes) < 2 * (RARE + 1):
        return True
    far = _STRETCH * (extremes[-1] - extremes[0])
    lone_min, lone_max = extremes[RARE] - extremes[0] > far, extremes[-1] - extremes[-1 - RARE] > far
    return (lone_min and options.min is None) or (lone_max and options.max is None)


def has_lone_step(draft: Draft, plan: ColumnPlan) -> bool:
    """Whether all but RARE rows lie on a coarser grid. Most parts of the sample then lack those rows, and show it."""
    domain = plan.marking.domain
    if not is_inferred(plan) or not isinstance(domain, Grid) or draft.requests[plan.position].options.step:
        return False
    codes = draft.sampled_codes(plan.position)
    if len(codes := codes[(codes >= 0) & (codes < domain.size)]) < _LEAST_ROWS:
        return False
    parts = np.array_split(np.random.default_rng(0).permutation(codes), 2 * RARE + 1)
    steps = ((int(np.gcd.reduce(part - part[0])), int(part[0])) for part in parts)
    (step, phase), votes = Counter((step, step and first % step) for step, first in steps).most_common(1)[0]
    if step < 2 or votes <= RARE:
        return False
    read = (true.codes(plan.position) for true in draft.values())
    return (
        0 < sum(int(np.sum((codes >= 0) & (codes < domain.size) & (codes % step != phase))) for codes in read) <= RARE
    )


def is_told_by_null(draft: Draft, plan: ColumnPlan) -> bool:
    """Whether every value that is there is the same, as in a flag that is true or NULL."""
    profile = draft.profiles[plan.position]
    return (
        profile.counts is not None
        and len(profile.counts) == 1
        and profile.filled * plan.marking.repeats < draft.rows - 0.5
    )


def has_late_placeholder(draft: Draft, plan: ColumnPlan) -> bool:
    """Plain noise has another warning for it."""
    found = plan.type.is_dated and plan.marking.weights and draft.sampled_placeholders(plan.position)
    return bool(found and found.high is not None)


def has_common_date(draft: Draft, plan: ColumnPlan) -> bool:
    """Whether many people have a shifted date on a day that stands out from its neighbours, as a default does."""
    if not isinstance(plan.marking.relation, Shifted):
        return False
    firsts, size = Firsts((SUBJECT,)), plan.marking.domain.size
    people, (first, last) = np.zeros(size), ticks.shifted_range(plan)
    for true in draft.values():
        codes, (values, valid) = true.codes(plan.position), true.ticks(plan.position, ticks.rest_unit(plan))
        rows = firsts.among(true, codes)
        people += np.bincount(codes[rows[(valid & (values >= first) & (values < last))[rows]]], minlength=size)
    around = np.convolve(people, np.array([1, 1, 1, 0, 1, 1, 1]) / 6, "same")
    standing_out = people[(people >= _LEAST_PEOPLE) & (people > _STANDING_OUT * around)]
    return bool(standing_out.sum() > _COMMON * people.sum())


def _sortable(key: KeyValues) -> list[Any]:
    if isinstance(key, Texts):
        return key.strings()
    return list(map(bytes, key)) if key.ndim == 2 else list(key.tolist())


def _key_order(draft: Draft) -> list[int]:
    keys = [key for batch in draft.sample.batches for key in zip(*map(_sortable, batch.keys), strict=True)]
    return sorted(range(len(keys)), key=keys.__getitem__)


def following_the_key(draft: Draft) -> list[ColumnPlan]:
    """The columns in which neighbours by key have nearly the same value, so that their noise can be averaged away.

    A table with one row for each combination of its values lists cases, and its order tells of no observation.
    """
    if len(draft.marked) > 1 and math.prod(plan.marking.domain.size for plan in draft.marked) == draft.rows:
        return []
    order, found = _key_order(draft), []
    for plan in draft.marked:
        codes = draft.sampled_codes(plan.position)[order]
        codes = codes[(codes >= 0) & (codes < plan.marking.domain.size)]
        if (
            len(codes) < _LEAST_ROWS
            or plan.marking.per
            or (plan.marking.relation and not isinstance(plan.marking.relation, Shifted))
        ):
            continue
        if plan.marking.mechanism.ordered:
            codes = np.searchsorted(np.sort(codes), codes).astype(np.int32)  # ranks, which a far value cannot sway
        distance, shuffled = plan.marking.mechanism.distance, np.random.default_rng(0).permutation(codes)
        by_chance = distance(shuffled[1:], shuffled[:-1])
        if (
            np.count_nonzero(by_chance) >= _LEAST_ROWS // 2
            and distance(codes[1:], codes[:-1]).sum() <= _SMOOTH * by_chance.sum()
        ):
            found.append(plan)
    return found
