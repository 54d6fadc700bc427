"""The randomisers. Each works on a column's values encoded as 0 … size-1, and is ε-private for one cell."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method.keys import Uniform

Codes = NDArray[np.int32]
Floats = NDArray[np.float64]


def _words_out_of(exponent: float, others: int) -> int:
    """How many 64-bit words make up probability 1/(e^exponent + others), rounded towards more noise."""
    exact = Context(prec=50)
    words = exact.divide(1 << 64, exact.add(exact.exp(Decimal(exponent)), others))
    return min(int(words.to_integral_value(ROUND_CEILING)), ((1 << 64) - 1) // (others + 1))


@dataclass(frozen=True)
class Mechanism(ABC):
    """`size` is the domain's (d), and `sensitivity` (Δ) is counted in steps of the domain."""

    size: int
    epsilon: float
    sensitivity: int

    name: ClassVar[str]
    max_size: ClassVar[int]

    @abstractmethod
    def draw(self, values: Codes, uniform: Uniform) -> Codes:
        """Two independent draws for each value, in shape (rows, 2)."""

    @abstractmethod
    def probability(self, values: NDArray[np.integer], outputs: NDArray[np.integer]) -> Floats:
        """P(output | value), element by element, with broadcasting."""

    @property
    @abstractmethod
    def epsilon_full_range(self) -> float:
        """The guarantee between any two values of the domain, however far apart."""

    def transitions(self) -> Floats:
        """The matrix of P(output | value): a row for each value. It has size² entries."""
        codes = np.arange(self.size)
        return self.probability(codes[:, None], codes[None, :])

    def distance(self, first: NDArray[np.integer], second: NDArray[np.integer]) -> NDArray[np.integer]:
        return np.abs(first - second)

    def density(self, values: NDArray[np.integer], outputs: NDArray[np.integer]) -> Floats:
        """A cell's part of the fingerprint density, from 0 to 1."""
        return np.minimum(self.distance(values, outputs), self.sensitivity) / self.sensitivity

    def lowest_density(self) -> float:
        """The least expected density of any value in the domain."""
        codes = np.arange(self.size)
        return float((self.transitions() * self.density(codes[:, None], codes[None, :])).sum(axis=1).min())


class Categorical(Mechanism):
    """Randomised response: with probability d/(e^ε + d - 1), a uniform value of the domain replaces the true one."""

    name = "categorical"
    max_size = 4096

    @cached_property
    def _words_per_value(self) -> int:
        return _words_out_of(self.epsilon, self.size - 1)

    def draw(self, values: Codes, uniform: Uniform) -> Codes:
        picked = np.minimum(uniform(0) // np.uint64(self._words_per_value), np.uint64(self.size)).astype(np.int32)
        for draws in picked.T:
            draws += (draws == self.size) * (values - np.int32(self.size))
        return picked

    def probability(self, values: NDArray[np.integer], outputs: NDArray[np.integer]) -> Floats:
        other = self._words_per_value / 2**64
        return np.where(values == outputs, 1 - other * (self.size - 1), other)

    @property
    def epsilon_full_range(self) -> float:
        return self.epsilon

    def distance(self, first: NDArray[np.integer], second: NDArray[np.integer]) -> NDArray[np.integer]:
        return (first != second).astype(np.int8)

    def lowest_density(self) -> float:
        return self._words_per_value / 2**64 * (self.size - 1)


class Ordinal(Mechanism):
    """Two-sided geometric noise, P(n) ∝ e^(-ε·|n|/Δ), clamped into the domain."""

    name = "ordinal"
    max_size = 8_000_000  # a stored cell has 23 bits for a candidate

    @property
    def rate(self) -> float:
        """The privacy loss for one step of the domain."""
        return self.epsilon / self.sensitivity

    def draw(self, values: Codes, uniform: Uniform) -> Codes:
        words = uniform(0)
        tail = ((words >> np.uint64(1)).astype(np.int64) + 0.5) / 2.0**63
        steps = np.floor(np.log(tail * (1 + math.exp(-self.rate)) / 2) / -self.rate)  # inverts P(|n| ≥ steps)
        signs = (words & np.uint64(1)).astype(np.int32) * 2 - 1
        return np.clip(values[:, None] + signs * np.minimum(steps, self.size).astype(np.int32), 0, self.size - 1)

    def probability(self, values: NDArray[np.integer], outputs: NDArray[np.integer]) -> Floats:
        beyond = np.exp(-self.rate * np.abs(values - outputs)) / (1 + math.exp(-self.rate))
        return np.where((outputs == 0) | (outputs == self.size - 1), beyond, beyond * -math.expm1(-self.rate))

    @property
    def epsilon_full_range(self) -> float:
        return self.rate * (self.size - 1)

    def lowest_density(self) -> float:
        """A value at either end moves least, since half of its noise is clamped away."""
        reach = min(self.sensitivity, self.size - 1)
        return -math.expm1(-self.rate * reach) / (2 * math.sinh(self.rate)) / self.sensitivity


class Bitwise(Mechanism):
    """The paper's: flip each of the last K = ⌊log₂Δ⌋ + 1 bits with p = 1/(e^(ε/K) + 1), then clamp into the domain."""

    name = "bitwise"
    max_size = 1024

    @property
    def bits(self) -> int:
        return self.sensitivity.bit_length()

    @cached_property
    def _flip_words(self) -> int:
        return _words_out_of(self.epsilon / self.bits, 1)

    @property
    def flip_probability(self) -> float:
        return self._flip_words / 2**64

    def draw(self, values: Codes, uniform: Uniform) -> Codes:
        flips = np.zeros((len(values), 2), np.int32)
        for bit in range(self.bits):
            flips |= (uniform(bit) < np.uint64(self._flip_words)).astype(np.int32) << bit
        return np.minimum(values[:, None] ^ flips, self.size - 1)

    def draw_complementary(self, values: Codes, uniform: Uniform) -> Codes:
        """Algorithm 1: a bit is selected with probability 2p, and XORed with its mask x, or with x ⊕ 1."""
        flips = np.zeros((len(values), 2), np.int32)
        for bit in range(self.bits):
            words = uniform(bit)
            selected = words[:, :1] < np.uint64(2 * self._flip_words)
            mask = (words[:, 1:] & np.uint64(1)).astype(np.int32)
            flips |= (selected * (mask ^ np.array([0, 1], np.int32))) << bit
        return np.minimum(values[:, None] ^ flips, self.size - 1)

    @cached_property
    def _matrix(self) -> Floats:
        matrix, values, p = np.zeros((self.size, self.size)), np.arange(self.size), self.flip_probability
        for flips in range(1 << self.bits):
            count = flips.bit_count()
            matrix[values, np.minimum(values ^ flips, self.size - 1)] += p**count * (1 - p) ** (self.bits - count)
        return matrix

    def probability(self, values: NDArray[np.integer], outputs: NDArray[np.integer]) -> Floats:
        return self._matrix[values, outputs]

    @property
    def epsilon_full_range(self) -> float:
        """Bits above the last K never move, so values that differ there are told apart with certainty."""
        return self.epsilon if self.size <= 1 << self.bits else math.inf


MECHANISMS: dict[str, type[Mechanism]] = {
    Categorical.name: Categorical,
    Ordinal.name: Ordinal,
    Bitwise.name: Bitwise,
}
