"""What a recipient may know about a column. Every field is listed by hand, so that nothing private comes along."""

import math
from typing import Any

from dpfp.core.arrays.numbers import decimal_text
from dpfp.core.method.mechanisms import Bitwise, Mechanism, Ordinal
from dpfp.core.planning.domains import Grid, Labels
from dpfp.core.planning.plans import ColumnPlan

FORMAT = 1


def value_text(plan: ColumnPlan, code: int) -> str:
    """A value of the domain as PostgreSQL reads it under any DateStyle and TimeZone."""
    domain = plan.marking.domain
    if isinstance(domain, Labels):
        return domain.labels[code]
    text = plan.type.literal(domain.point(code))
    return text.replace("+00", f" {domain.zone}") if domain.zone else text


def _domain(plan: ColumnPlan) -> dict[str, Any]:
    domain = plan.marking.domain
    if not isinstance(domain, Grid):
        return {"size": domain.size, "values": domain.labels}
    ends = {"min": value_text(plan, 0), "max": value_text(plan, domain.size - 1)}
    return {"size": domain.size, **ends, "step": decimal_text(domain.step), "time_zone": domain.zone}


def _noise(mechanism: Mechanism) -> dict[str, float]:
    if isinstance(mechanism, Bitwise):
        return {"bits": mechanism.bits, "flip": mechanism.flip_probability}
    if isinstance(mechanism, Ordinal):
        return {"decay": math.exp(-mechanism.rate)}
    other = mechanism.lowest_density() / (mechanism.size - 1)
    return {"same": 1 - mechanism.lowest_density(), "other": other}


def describe(plan: ColumnPlan) -> dict[str, Any]:
    """An element of "columns" in dpfp_settings()."""
    assert plan.action != "omit", "even the name of an omitted column is private"
    described = {"name": plan.name, "type": plan.type.sql, "mechanism": plan.mechanism_name}
    if plan.action != "mark":
        return described
    marking = plan.marking
    return {
        **described,
        "domain": _domain(plan),
        "epsilon": marking.epsilon,
        "epsilon_full_range": marking.mechanism.epsilon_full_range,
        "sensitivity": None if plan.mechanism_name == "categorical" else decimal_text(marking.sensitivity_in_units),
        "noise": _noise(marking.mechanism),
    }
