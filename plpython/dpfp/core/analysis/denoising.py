"""The paper's Bayesian denoising: each value of a copy gives way to the best guess at the true one, under a prior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpfp.core.errors import Refusal
from dpfp.core.method.mechanisms import Categorical, Codes, Floats, Ordinal
from dpfp.core.planning.domains import Grid
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.planning.settings import bad_option

_MOST_CELLS = 1001
_FINEST_CELL = 0.25  # of the scale of ordinal noise: detail finer than that is lost in it
_FEWEST_OUTCOMES = 64
_MOST_ROUNDS = 1000
_LEAST_GAIN = 1e-3  # in the log-likelihood of the whole column, for one round


class Denoiser:
    """For one column. An ordinal domain too large for its matrix is cut into cells around evenly spread `points`."""

    def __init__(self, plan: ColumnPlan) -> None:
        self.plan, mechanism = plan, plan.marking.mechanism
        cells = min(mechanism.size, _MOST_CELLS) if isinstance(mechanism, Ordinal) else mechanism.size
        self.spacing = (mechanism.size - 1) / (cells - 1)
        self.points = np.rint(np.arange(cells) * self.spacing).astype(np.int64)
        self.starts = np.append(0, (self.points[:-1] + self.points[1:]) // 2 + 1)
        self.mechanism = replace(mechanism, size=cells, epsilon=mechanism.epsilon * self.spacing)
        self.observed = np.zeros(cells)

    @property
    def too_fine(self) -> bool:
        """Whether the noise is so narrow that rounding to a cell would add more than denoising takes away."""
        return isinstance(self.mechanism, Ordinal) and self.spacing > 1 and self.mechanism.rate > _FINEST_CELL

    def cells(self, codes: NDArray[np.integer]) -> NDArray[np.intp]:
        return np.searchsorted(self.starts, codes, side="right") - 1

    def add(self, codes: Codes) -> None:
        marked = codes[(codes >= 0) & (codes < self.plan.marking.domain.size)]
        self.observed += np.bincount(self.cells(marked), minlength=len(self.observed))

    def supplied_prior(self, weights: object) -> Floats:
        """From an object of values and their weights. A value that it leaves out has none."""
        hint = 'Give an object of values and their weights, such as {"a": 3, "b": 1}.'
        if not isinstance(weights, Mapping):
            raise bad_option(self.plan.name, "its prior is not an object", hint)
        if not all(type(weight) is float and 0 <= weight < math.inf for weight in weights.values()):
            raise bad_option(self.plan.name, "a weight in its prior is not a number from 0 up", hint)
        if not any(weights.values()):
            raise bad_option(self.plan.name, "its prior has no weight", hint)
        shares = np.array(list(weights.values())) / max(weights.values())
        cells = self.cells(np.array([self._code(value) for value in weights]))
        return np.bincount(cells, shares, len(self.points)) / shares.sum()

    @cached_property
    def _listed(self) -> dict[str | Fraction, int]:
        domain = self.plan.marking.domain
        assert not isinstance(domain, Grid)
        values: Sequence[str | Fraction] = domain.numbers or domain.labels
        return {value: code for code, value in enumerate(values)}

    def _code(self, text: str) -> int:
        domain, datatype = self.plan.marking.domain, self.plan.type
        try:
            if not isinstance(domain, Grid):
                return self._listed[datatype.number(text) if datatype.ordered else text]
            number = (replace(datatype, kind="timestamp") if domain.zone else datatype).number(text)
            if 0 <= (code := round((number - domain.origin) / domain.step)) < domain.size:
                return code
        except (KeyError, ValueError):
            pass
        raise Refusal(
            f'column "{self.plan.name}": "{text}" in its prior is not in its domain',
            hint="dpfp_settings() shows the domain. Write dates and times in ISO 8601.",
        )

    def _outcomes(self) -> tuple[Floats, Floats | None]:
        """The copy's counts and their matrix, with outputs merged that the noise cannot tell apart."""
        if isinstance(self.mechanism, Categorical):
            return self.observed, None  # its matrix has only two different entries
        run = math.ceil(_FINEST_CELL / self.mechanism.rate) if isinstance(self.mechanism, Ordinal) else 1
        starts = np.arange(0, len(self.points), min(run, math.ceil(len(self.points) / _FEWEST_OUTCOMES)))
        return np.add.reduceat(self.observed, starts), np.add.reduceat(self.mechanism.transitions(), starts, axis=1)

    def estimated_prior(self) -> Floats:
        """The distribution under which the copy is likeliest, by expectation maximisation from a uniform start."""
        observed, matrix = self._outcomes()
        prior, likelihood, seen = np.full(len(self.points), 1 / len(self.points)), -math.inf, observed > 0
        same, other = self.mechanism.probability(np.zeros(2, int), np.arange(2))
        for _ in range(_MOST_ROUNDS if seen.any() else 0):
            expected = other + (same - other) * prior if matrix is None else prior @ matrix
            before, likelihood = likelihood, float(observed[seen] @ np.log(expected[seen]))
            if likelihood - before < _LEAST_GAIN:
                break
            ratios = np.divide(observed, expected, out=np.zeros(len(observed)), where=seen) / observed.sum()
            prior = prior * (other * ratios.sum() + (same - other) * ratios if matrix is None else matrix @ ratios)
            prior[prior < 1e-100] = 0  # arithmetic on subnormal numbers is slow
        return prior

    def guesses(self, prior: Floats) -> NDArray[np.intp]:
        """For each cell of the copy: the posterior mean where distances count, and otherwise the likeliest value."""
        own = np.arange(len(prior))
        if isinstance(self.mechanism, Categorical):
            same, other = self.mechanism.probability(np.zeros(2, int), np.arange(2))
            return np.where(prior * same >= prior.max() * other, own, prior.argmax())
        joint = prior[:, None] * self.mechanism.transitions()
        if isinstance(self.mechanism, Ordinal) or isinstance(self.plan.marking.domain, Grid):
            total = joint.sum(axis=0)
            return np.rint(np.divide(own @ joint, total, out=own.astype(float), where=total > 0)).astype(np.intp)
        return np.where(joint.diagonal() >= joint.max(axis=0), own, joint.argmax(axis=0))
