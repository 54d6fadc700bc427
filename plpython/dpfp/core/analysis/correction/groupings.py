"""Cutting a column into groups: value by value, at edges, in bins of one width, or by the calendar."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpfp.core.analysis.correction.columns import MOST_GROUPS, NOT_A_NUMBER, Column, Notice, Rows, is_finite, quoted
from dpfp.core.analysis.correction.terms import Term, labels_of, read_number
from dpfp.core.analysis.public import value_text
from dpfp.core.arrays.numbers import FINITE, Numbers, decimal_text
from dpfp.core.arrays.texts import Indexes
from dpfp.core.errors import LIMIT_EXCEEDED, Refusal
from dpfp.core.method.mechanisms import Floats
from dpfp.core.planning.datatypes import DAY, parse_decimal
from dpfp.core.planning.domains import Grid

PASSING = ["NaN", "Infinity", "-Infinity", None]  # the last labels of every grouping

_FEW_VALUES = 32  # of a grid with noise: these are not binned unless the question says so
_FEW_EXACT_VALUES = 1000  # the same for fractions and times with no noise
_DEFAULT_BINS = 10
_PERIODS = {"day": ("D", 1), "month": ("M", 1), "quarter": ("M", 3), "year": ("Y", 1)}
_EPOCH = np.datetime64("2000-01-01")


def too_many_groups(terms: Sequence[str], count: int | None = None) -> Refusal:
    return Refusal(
        f"grouping by {quoted(terms)} makes more than {MOST_GROUPS:,} groups",
        detail=None if count is None else f"It makes {count:,}.",
        hint="Group by fewer columns, or in wider bins: 'age by 10', 'age at 30 50' or 'seen by year'.",
        sqlstate=LIMIT_EXCEEDED,
    )


@dataclass(frozen=True)
class Grouping:
    """Group i has the values from `edges[i - 1]` up to `edges[i]`."""

    term: Term
    labels: list[str | None]
    edges: Floats
    notice: Notice | None = None
    known: Indexes | None = None  # each row's group, where floats may be too coarse to tell it

    def classify(self, values: Floats) -> Indexes:
        groups = np.searchsorted(self.edges, values, side="right")
        if is_finite(values).all():
            return groups
        passing = [values == NOT_A_NUMBER, values == np.inf, values == -np.inf, np.isnan(values)]
        return np.select(passing, list(range(len(self.edges) + 1, len(self.labels))), groups)

    def shown(self, rows: Rows) -> Indexes:
        return self.classify(rows.values(self.term.column)) if self.known is None else self.known


def expected_codes(column: Column) -> range:
    """Those among which the settings expect a marked column's values."""
    marking = column.plan.marking
    if marking.weights is None or not marking.mechanism.ordered:
        return range(marking.domain.size if marking.last is None else marking.last + 1)
    filled = np.flatnonzero(marking.weights.counts)
    return range(marking.weights.edges[filled[0]], marking.weights.edges[filled[-1] + 1])


def is_by_value(term: Term) -> bool:
    """As far as the settings tell."""
    column = term.column
    if term.word in ("at", "by"):
        return term.text.endswith(" by value")
    if not column.is_marked:
        return column.plan.action == "key" or not column.plan.type.ordered or column.plan.type.kind == "integer"
    return not isinstance(column.plan.marking.domain, Grid) or len(expected_codes(column)) <= _FEW_VALUES


def least_groups(term: Term) -> int:
    """How many groups the settings alone show a term to make."""
    if term.word == "at":
        return len(term.argument.split()) + 1
    if not term.column.is_marked or term.column.relation or not is_by_value(term):
        return 1
    return len(expected_codes(term.column))


def _exact_values(term: Term, rows: Rows) -> Grouping:
    vector, (distinct, places) = rows.vectors[term.column], rows.distinct(term.column)
    if len(distinct) > MOST_GROUPS:
        raise too_many_groups([term.text], len(distinct))
    assert isinstance(vector, Numbers)
    numbers = [vector.exact(value) for value in distinct] or [Fraction(0)]
    edges = np.array([(low + high) / 2 for low, high in itertools.pairwise(numbers)], float)
    known = np.where(vector.states == FINITE, places, len(numbers) + (vector.states - 2) % 4)
    return Grouping(term, [*map(term.column.plan.type.literal, numbers), *PASSING], edges, known=known)


def _by_value(term: Term, rows: Rows) -> Grouping:
    column = term.column
    if not column.plan.type.ordered:
        labels = labels_of(column, rows) or [""]
        return Grouping(term, [*labels, *PASSING], np.arange(0.5, len(labels) - 1, dtype=np.float64))
    if not column.is_marked:
        return _exact_values(term, rows)
    marking, shown = column.plan.marking, rows.codes(column)
    first, last = 0, marking.domain.size - 1 if marking.last is None else marking.last
    last = max(last, int(shown[shown < marking.domain.size].max(initial=0)))
    if last - first >= MOST_GROUPS:
        raise too_many_groups([term.text], last - first + 1)
    values = column.values_of(np.arange(first, last + 1))
    order = np.argsort(values)
    labels = [value_text(column.plan, first + code) for code in order.tolist()]
    return Grouping(term, [*labels, *PASSING], (values[order][:-1] + values[order][1:]) / 2)


def _cut(term: Term, edges: Sequence[Fraction], labels: Sequence[str]) -> Grouping:
    """A value that equals an edge must not fall short of it by the rounding of floats."""
    offsets = np.array([edge - term.column.origin for edge in edges], float)
    return Grouping(term, [*labels, *PASSING], offsets - 4 * np.spacing(np.abs(offsets)))


def _ranges(term: Term, ends: Sequence[Fraction | None]) -> Grouping:
    """Labelled as PostgreSQL writes ranges."""
    texts = ["" if end is None else term.column.plan.type.literal(end) for end in ends]
    labels = [f"{'[' if low else '('}{low},{high})" for low, high in itertools.pairwise(texts)]
    return _cut(term, [end for end in ends[1:-1] if end is not None], labels)


def _at_edges(term: Term) -> Grouping:
    edges = [read_number(term, text) for text in term.argument.replace(",", " ").split()]
    if not edges or any(low >= high for low, high in itertools.pairwise(edges)):
        raise Refusal(f'the edges in "{term.text}" do not rise', hint="Give each edge once, from the least up.")
    return _ranges(term, [None, *edges, None])


def _by_period(term: Term, period: str, least: Fraction, greatest: Fraction) -> Grouping:
    (unit, step), per_day = _PERIODS[period], 1 if term.column.plan.type.kind == "date" else DAY
    first, last = (
        int((_EPOCH + np.timedelta64(int(end // per_day), "D")).astype(f"M8[{unit}]").astype(int)) // step
        for end in (least, greatest)
    )
    if last - first >= MOST_GROUPS:
        raise too_many_groups([term.text], last - first + 1)
    starts = (np.arange(first, last + 1) * step).astype(f"M8[{unit}]")
    labels = starts.astype(str).tolist()
    if period == "quarter":
        labels = [f"{label[:-2]}Q{int(label[-2:]) // 3 + 1}" for label in labels]
    days = (starts[1:].astype("M8[D]") - _EPOCH).astype(int).tolist()
    return _cut(term, [Fraction(day * per_day) for day in days], labels)


def _by_width(term: Term, width: str, least: Fraction, greatest: Fraction) -> Grouping:
    if width in _PERIODS and term.column.plan.type.is_dated:
        return _by_period(term, width, least, greatest)
    try:
        size = parse_decimal(width)
    except ValueError:
        size = Fraction(0)
    if size <= 0 or (term.column.plan.type.kind == "date" and size.denominator > 1):
        periods = f"{', '.join(_PERIODS)}, " * term.column.plan.type.is_dated
        hint = f'After "by" write {periods}value, or the width of a bin. That counts days for dates, seconds for times.'
        raise Refusal(f'cannot read "{width}" in "{term.text}"', hint=hint)
    first, last = math.floor(least / size), math.floor(greatest / size)
    if last - first >= MOST_GROUPS:
        raise too_many_groups([term.text], last - first + 1)
    return _ranges(term, [size * index for index in range(first, last + 2)])


def round_width(span: Fraction | int) -> Fraction:
    """Of bins, so that about ten cover the span."""
    power = Fraction(10) ** math.floor(math.log10(span / _DEFAULT_BINS))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit * _DEFAULT_BINS >= span)


def _default_width(column: Column, span: Fraction) -> str:
    datatype = column.plan.type
    if datatype.is_dated:
        days = span / (1 if datatype.kind == "date" else DAY)
        return "day" if days <= 31 else "month" if days <= 3 * 366 else "year"
    if datatype.kind == "time":
        return "3600" if span <= DAY / 2 else "10800"
    return decimal_text(round_width(span))


def grouping(term: Term, rows: Rows) -> Grouping:
    column = term.column
    if is_by_value(term):
        return _by_value(term, rows)
    if not column.plan.type.ordered:
        raise Refusal(f'column "{term.name}" is no number or date, and has no bins', hint="Give its name alone.")
    if term.word == "at":
        return _at_edges(term)
    values = rows.values(column)
    values = values[is_finite(values)] if is_finite(values).any() else np.zeros(1)
    least, greatest = (Fraction(f"{end:.15g}") + column.origin for end in (values.min(), values.max()))
    if term.word == "by":
        return _by_width(term, term.argument, least, greatest)
    if not column.is_marked and len(np.unique(values)) <= _FEW_EXACT_VALUES:
        return _by_value(term, rows)
    span = greatest - least
    if column.is_marked:  # from the settings, so that all recipients get the same bins
        domain, codes = column.plan.marking.domain, expected_codes(column)
        span = domain.point(codes[-1]) - domain.point(codes[0])
    width = _default_width(column, span)
    found = _by_width(term, width, least, greatest)
    others = "another period, such as quarter" if column.plan.type.is_dated else "another width"
    hint = f"Write '{term.name} by {width}' with {others}, or give edges after '{term.name} at'."
    return Grouping(term, found.labels, found.edges, Notice(f'"{term.name}" is grouped by {width}', hint=hint))


def two_values(term: Term, rows: Rows) -> list[str] | None:
    """The values of an ordered column that has just two, the lower first."""
    column = term.column
    count = column.plan.marking.domain.size if column.is_marked else len(rows.distinct(column)[0])
    return [str(label) for label in _by_value(term, rows).labels[:2]] if count == 2 and not term.minus else None
