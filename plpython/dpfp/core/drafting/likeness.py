"""Whether a new column holds the values of an earlier one, in any spelling or unit, or something finer.

Sort the rows by the new column. If it holds the earlier values, neighbours then have the same earlier value, so their
earlier cells are as close as two draws from one value. If it is unrelated, they are as far apart as any two cells.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfp.core.drafting.trial import TRIAL_KEYS
from dpfp.core.method.keys import integer_part
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.domains import Labels
from dpfp.core.planning.plans import ColumnPlan

_LEAST_PAIRS = 20
_DEVIATIONS = 3


class Likeness(NamedTuple):
    """`share` is 0 for unrelated columns and 1 for the same values. `margin` is how far chance may have moved it."""

    share: float
    margin: float

    def is_above(self, limit: float) -> bool:
        return self.share > max(limit, self.margin)

    def is_below(self, limit: float) -> bool:
        return self.share + self.margin < limit


UNKNOWN = Likeness(0, math.inf)


def _two_draws(plan: ColumnPlan, codes: Codes) -> list[Codes]:
    seeds = TRIAL_KEYS.seeds([integer_part(np.arange(len(codes)))])
    return [plan.marking.mechanism.draw(codes, TRIAL_KEYS.uniform(seeds, plan.name, each))[:, 0] for each in "ab"]


def compare(earlier: ColumnPlan, old: Codes, new_plan: ColumnPlan, new: Codes, is_noisy: bool) -> Likeness:
    """`old` and `new` are codes of the same rows. `new` are true ones, and so are `old` unless `is_noisy`."""
    valid = (old >= 0) & (old < earlier.marking.domain.size) & (new >= 0) & (new < new_plan.marking.domain.size)
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(valid))
    by_chance, order = old[shuffled], shuffled[np.argsort(new[shuffled], kind="stable")]
    neighbours = np.flatnonzero((np.diff(new[order]) == 0) | new_plan.marking.mechanism.ordered)
    if len(neighbours) < _LEAST_PAIRS:
        return UNKNOWN
    rising = np.sort(by_chance)

    def distances(one: Codes, other: Codes) -> Codes:
        """For numbers they count ranks, which a far value cannot sway."""
        if not earlier.marking.mechanism.ordered:
            return (one != other).astype(np.int32)
        return np.abs(np.searchsorted(rising, one) - np.searchsorted(rising, other)).astype(np.int32)

    unrelated = distances(by_chance[1:], by_chance[:-1])
    found = distances(old[order[neighbours]], old[order[neighbours + 1]])
    room = unrelated.mean() - (distances(*_two_draws(earlier, by_chance)).mean() if is_noisy else 0)
    if room <= 0:
        return UNKNOWN
    error = unrelated.std() * math.sqrt(1 / len(found) + 1 / len(unrelated))
    return Likeness(float((unrelated.mean() - found.mean()) / room), float(_DEVIATIONS * error / room))


def have_like_domains(one: ColumnPlan, other: ColumnPlan) -> bool:
    """Whether two marked columns could hold the same values unchanged."""
    first, second = one.marking.domain, other.marking.domain
    if isinstance(first, Labels) and isinstance(second, Labels):
        return not {*first.labels}.isdisjoint(second.labels)
    return one.type.kind == other.type.kind
