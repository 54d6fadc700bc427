"""What happens to one column of a release. This is stored with the release."""

import math
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from dpfp.core.method.mechanisms import MECHANISMS, Mechanism
from dpfp.core.planning.datatypes import DataType
from dpfp.core.planning.domains import Domain, Grid, domain_from_json


@dataclass(frozen=True)
class Marking:
    mechanism_name: str
    domain: Domain
    domain_source: str
    epsilon: float
    sensitivity: int  # in steps of the domain

    @cached_property
    def mechanism(self) -> Mechanism:
        return MECHANISMS[self.mechanism_name](self.domain.size, self.epsilon, self.sensitivity)

    @property
    def sensitivity_in_units(self) -> Fraction:
        return self.sensitivity * (self.domain.step if isinstance(self.domain, Grid) else Fraction(1))

    @property
    def reach(self) -> Fraction | None:
        """Between which values ε holds: those at most this far apart, or any two."""
        return None if self.mechanism.epsilon_full_range <= self.epsilon else self.sensitivity_in_units


@dataclass(frozen=True)
class ColumnPlan:
    """`action` is "key", "keep", "omit" or "mark". `position` counts from 1, in the source's order."""

    position: int
    name: str
    type: DataType
    action: str
    marked_by: Marking | None = None
    reason: str | None = None  # why a rule omitted it

    @property
    def marking(self) -> Marking:
        assert self.marked_by is not None, "only a marked column has a marking"
        return self.marked_by

    @property
    def mechanism_name(self) -> str:
        return self.marking.mechanism_name if self.action == "mark" else self.action

    @property
    def epsilons(self) -> tuple[float, float]:
        """Between values within the sensitivity, and between any two."""
        if self.action == "mark":
            return self.marking.epsilon, self.marking.mechanism.epsilon_full_range
        return (0.0, 0.0) if self.action == "omit" else (math.inf, math.inf)

    def to_json(self) -> dict[str, Any]:
        stored = asdict(self)
        if self.marked_by:
            stored["marked_by"]["domain"] = self.marking.domain.to_json()
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ColumnPlan":
        fields = dict(stored)
        fields["type"] = DataType(**stored["type"] | {"labels": tuple(stored["type"]["labels"])})
        if marking := stored["marked_by"]:
            converted = {"domain": domain_from_json(marking["domain"]), "epsilon": float(marking["epsilon"])}
            fields["marked_by"] = Marking(**marking | converted)
        return cls(**fields)
