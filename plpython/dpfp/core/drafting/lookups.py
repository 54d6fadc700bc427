"""Columns that another decides, as a town does its country. They are looked up from the value that is shown there."""

from dataclasses import dataclass, field

import numpy as np

from dpfp.core.drafting.draft import Draft
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.domains import MISSING, Labels
from dpfp.core.planning.plans import ColumnPlan, Follows
from dpfp.core.planning.settings import bad_option

_MOST_VALUES = 1 << 16  # of a declared parent
_LEAST_EVIDENCE = 14  # minus the logarithm of the chance that unrelated columns would agree so: one in a million
_GLANCE_ROWS = 256


@dataclass
class _Pairs:
    """For each of the parent's codes: one of the child's that goes with it, and whether another or a NULL does too."""

    parent: ColumnPlan
    child: ColumnPlan
    contradicted: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        size = self.parent.marking.domain.size
        self.table, self.rows, self.has_null = np.full(size, MISSING), np.zeros(size, np.int64), np.zeros(size, bool)

    def add(self, parents: Codes, children: Codes) -> None:
        listed = (parents >= 0) & (parents < len(self.table))
        self.has_null[parents[listed & (children == MISSING)]] = True
        both = listed & (children >= 0) & (children < self.child.marking.domain.size)
        parents, children = parents[both], children[both]
        new = self.table[parents] == MISSING
        self.table[parents[new]] = children[new]
        self.contradicted.update(np.unique(parents[self.table[parents] != children]).tolist())
        self.rows += np.bincount(parents, minlength=len(self.rows))

    @property
    def evidence(self) -> float:
        if not (seen := self.rows > 0).any():
            return 0.0
        commonest = np.bincount(self.table[seen], self.rows[seen]).max() / self.rows.sum()
        return float((self.rows.sum() / self.parent.marking.repeats - seen.sum()) * -np.log(commonest))

    def relation(self) -> Follows:
        """A value that no row has takes the pair of the next one that some row has."""
        seen = np.flatnonzero((self.rows > 0) | self.has_null)
        table = self.table[seen.take(np.searchsorted(seen, np.arange(len(self.table))), mode="clip")]
        return Follows(self.parent.position, tuple(table.tolist()), bool((self.has_null & (self.rows > 0)).any()))


def _declared(draft: Draft, child: ColumnPlan) -> _Pairs:
    parent = draft.named(child, "follows", (draft.requests[child.position].options.follows or ())[0])
    if parent.action != "mark" or parent.marking.domain.size > _MOST_VALUES:
        hint = f'It must be marked, with at most {_MOST_VALUES:,} values. For a column that is kept, use "per".'
        raise bad_option(child.name, f'it cannot follow "{parent.name}"', hint)
    if child.marking.epsilon < parent.marking.epsilon:
        hint = f'It would be protected only as well as "{parent.name}". Give both the same epsilon.'
        raise bad_option(child.name, f'it has a lower epsilon than "{parent.name}", which it follows', hint)
    return _Pairs(parent, child)


def _suspected(draft: Draft) -> list[_Pairs]:
    """The pairs that the sample does not contradict.

    Nothing follows a foreign key unasked, since its pairs would publish a fact about each row of the other table.
    """
    marked = [plan for plan in draft.marked if not plan.marking.relation]
    options = {plan.position: draft.requests[plan.position].options for plan in marked}
    children = [plan for plan in marked if options[plan.position].follows is None and not options[plan.position].after]
    if not children:
        return []
    sample, pairs = np.column_stack([draft.sampled_codes(plan.position) for plan in children]), []
    for parent in marked:
        if not isinstance(parent.marking.domain, Labels) or draft.requests[parent.position].column.foreign_key:
            continue
        parents, left = draft.sampled_codes(parent.position), np.arange(len(children))
        order = np.argsort(parents, kind="stable")
        siblings = np.flatnonzero((np.diff(parents[order]) == 0) & (parents[order][1:] >= 0))
        for rows in (siblings[:: len(siblings) // _GLANCE_ROWS + 1], siblings):
            one, other = sample[order[rows]][:, left], sample[order[rows + 1]][:, left]
            left = left[~((one != other) & (one >= 0) & (other >= 0)).any(axis=0)]
        pairs += [
            _Pairs(parent, child)
            for child in (children[index] for index in left)
            if child is not parent and child.marking.epsilon >= parent.marking.epsilon
        ]
    return pairs


def _rank(pairs: _Pairs) -> tuple[int, bool, int]:
    """The finest parent first. Of two that decide each other a category, whose ε holds between any two values."""
    parent = pairs.parent
    return -int(np.count_nonzero(pairs.rows)), parent.marking.mechanism.ordered, parent.position


def _ancestors(chosen: dict[int, _Pairs], position: int) -> set[int]:
    return {position} | (_ancestors(chosen, chosen[position].parent.position) if position in chosen else set())


def find_lookups(draft: Draft) -> None:
    declared = [_declared(draft, plan) for plan in draft.marked if draft.requests[plan.position].options.follows]
    suspected = _suspected(draft)
    for true in draft.values() if declared or suspected else ():
        for pairs in [*declared, *suspected]:
            pairs.add(true.codes(pairs.parent.position), true.codes(pairs.child.position))
        suspected = [pairs for pairs in suspected if not pairs.contradicted]
    chosen: dict[int, _Pairs] = {}
    for pairs in declared:
        name, child = pairs.parent.name, pairs.child
        if pairs.contradicted or not pairs.rows.any():
            problem = f'it does not follow "{name}": {len(pairs.contradicted):,} of that column\'s values have several'
            raise bad_option(child.name, problem, 'Correct the rows, or leave "follows" out.')
        if child.position in _ancestors(chosen, pairs.parent.position):
            raise bad_option(child.name, f'it and "{name}" follow each other', 'Leave "follows" out for one of them.')
        chosen[child.position] = pairs
    for pairs in sorted(suspected, key=_rank):
        place = pairs.child.position
        if pairs.evidence >= _LEAST_EVIDENCE and place not in chosen.keys() | _ancestors(chosen, pairs.parent.position):
            chosen[place] = pairs
    for position, pairs in chosen.items():
        source = {"owner": "owner and data", "type": "data"}.get(old := pairs.child.marking.domain_source, old)
        draft.mark(position, relation=pairs.relation(), domain_source=source)
