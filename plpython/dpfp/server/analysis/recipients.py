"""dpfp_settings() and dpfp_estimate()."""

import math
from fractions import Fraction

import numpy as np

from dpfp.core.analysis import estimation, public
from dpfp.core.analysis.estimation import MAX_BINS, Bins, Counts
from dpfp.core.arrays.numbers import decimal_text
from dpfp.core.errors import LIMIT_EXCEEDED, Refusal
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.datatypes import parse_decimal
from dpfp.core.planning.domains import EXTRA_CODES, MISSING, Grid
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.analysis import copies
from dpfp.server.analysis.copies import Copy
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import counted, notice
from dpfp.server.postgres.operations import operation


@operation
def settings(oid: int | None) -> db.Row:
    copy = copies.get(oid)
    columns = [public.describe(plan) for plan in copy.plans]
    return {"format": public.FORMAT, "scheme": copy.scheme, "key_columns": copy.key_columns, "columns": columns}


def _step(plan: ColumnPlan) -> Fraction:
    domain = plan.marking.domain
    return domain.step if isinstance(domain, Grid) else Fraction(1)


def _width_in_steps(plan: ColumnPlan, bin_width: str) -> int:
    if plan.mechanism_name == "categorical":
        hint = "Leave bin_width out. Estimates of its values can be added up."
        raise Refusal(f'column "{plan.name}" is categorical, and has no bins', hint=hint)
    try:
        steps = parse_decimal(bin_width) / _step(plan)
    except ValueError:
        steps = Fraction(0)
    if steps <= 0 or steps.denominator > 1:
        hint = "Widths count days for dates, seconds for times, and positions for a list of values."
        raise Refusal(f"bin_width must be a positive multiple of {decimal_text(_step(plan))}", hint=hint)
    return int(steps)


def _bins(plan: ColumnPlan, bin_width: str | None, sharp: bool) -> Bins:
    mechanism = plan.marking.mechanism
    width = None if bin_width is None else _width_in_steps(plan, bin_width)
    if width and mechanism.size > width * MAX_BINS:
        hint = f"Choose a bin_width of {decimal_text(math.ceil(mechanism.size / MAX_BINS) * _step(plan))} or more."
        raise Refusal(f"that makes more than {MAX_BINS:,} bins", hint=hint, sqlstate=LIMIT_EXCEEDED)
    return Bins.choose(mechanism, isinstance(plan.marking.domain, Grid) or mechanism.size > MAX_BINS, width, sharp)


def _histogram(copy: Copy, plan: ColumnPlan) -> Counts:
    """The count of each code. MISSING, being -1, is the last."""
    counts = np.zeros(plan.marking.domain.size + EXTRA_CODES, np.int64)

    def add(_: ColumnPlan, codes: Codes) -> None:
        present, times = np.unique(codes[codes >= MISSING], return_counts=True)
        counts[present] += times

    copy.scan([plan], add)
    return counts


@operation
def estimate(oid: int | None, column_name: str | None, bin_width: str | None, sharp: bool | None) -> list[db.Row]:
    copy = copies.get(oid)
    plan = copy.marked(column_name)
    mechanism, bins = plan.marking.mechanism, _bins(plan, bin_width, bool(sharp))
    counts, blur = _histogram(copy, plan), decimal_text(bins.blur * _step(plan))
    found = estimation.estimate(mechanism, counts[: mechanism.size], bins)
    if bins.blur or (bins.width > 1 and bin_width is None):
        soft = f"A true value within {blur} of an edge between bins counts partly in each, as if it were jittered."
        notice(
            f'column "{plan.name}" is counted in {counted(len(found), "bin")}{" with soft edges" * bool(bins.blur)}',
            soft if bins.blur else "The noise leaves too little to count its values one by one.",
            "bin_width sets the bins." + " sharp => true gives exact edges, and larger errors." * bool(bins.blur),
        )
    if any(row.rows is None for row in found):
        notice(
            f'some counts of column "{plan.name}" cannot be estimated',
            "Its matrix of transitions is singular to machine precision.",
            "Choose a wider bin_width that is the step times a power of two.",
        )
    marked = [
        (public.value_text(plan, first), public.value_text(plan, last), *figures, blur)
        for first, last, *figures in found
    ]
    passed = [
        (name, name, count, count, 0, 0)
        for name, count in zip([*plan.type.non_finite, None], counts[mechanism.size :].tolist(), strict=True)
        if count
    ]
    names = ("value", "last_value", "observed", "estimate", "standard_error", "blur")
    return [dict(zip(names, row, strict=True)) for row in [*marked, *passed]]
