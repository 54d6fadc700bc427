"""Guessing coins from what a recipient sees, and the lower bound on ε that follows from the guesses.

Each coin is fair, and decides one entry of a table. If a copy is ε-private, then among any r guesses at the coins the
number that are right is at most as large, in distribution, as a binomial count with probability e^ε/(1 + e^ε). That
holds even when one table has many coins, and when the guesser may pass (Steinke, Nasr and Jagielski, 2023). So the
lower end p of a Clopper-Pearson interval for the share of right guesses gives ε ≥ ln(p/(1 - p)).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

RISK = 0.001  # the chance that one bound is above the true ε

_THRESHOLDS = 64  # of each feature

Features = Mapping[str, float]  # what is seen of one coin; a feature that is absent is 0
Sides = NDArray[np.bool_]


def lower_bound(right: Any, guesses: Any) -> Any:
    """Return the least ε that so many right guesses allow. It takes arrays too."""
    share = stats.beta.ppf(RISK, np.maximum(right, 1), guesses - right + 1)
    return np.where(right > 0, np.maximum(special.logit(share), 0), 0)


@dataclass(frozen=True)
class Rule:
    """Guess `heads` where a feature is at least a threshold, or with a `sign` of -1 at most."""

    feature: str
    sign: int
    threshold: float
    heads: bool

    def applies(self, seen: Sequence[Features]) -> Sides:
        return self.sign * _column(seen, self.feature) >= self.sign * self.threshold


def _column(seen: Sequence[Features], feature: str) -> NDArray[np.float64]:
    return np.array([each.get(feature, 0.0) for each in seen])


def score(rules: Sequence[Rule], seen: Sequence[Features], coins: Sides) -> tuple[int, int]:
    """Count the right guesses, and all guesses. Where rules disagree, or none applies, there is no guess."""
    votes = sum((1 if rule.heads else -1) * rule.applies(seen) for rule in rules) + np.zeros(len(coins))
    return int(np.sum((votes != 0) & ((votes > 0) == coins))), int(np.count_nonzero(votes))


def _best_rules(seen: Sequence[Features], coins: Sides, heads: bool) -> Iterator[tuple[tuple[float, int], Rule]]:
    """Yield each feature's best rule for one side, after its bound and its lead of right over wrong guesses."""
    for feature in sorted({name for each in seen for name in each}):
        values = _column(seen, feature)
        thresholds = np.unique(np.quantile(values, np.linspace(0, 1, _THRESHOLDS), method="nearest"))
        for sign in (1, -1):
            chosen = sign * values >= sign * thresholds[:, None]
            right, guesses = (chosen & (coins == heads)).sum(axis=1), chosen.sum(axis=1)
            bounds, leads = lower_bound(right, guesses), 2 * right - guesses
            best = np.lexsort((leads, bounds))[-1]
            yield (float(bounds[best]), int(leads[best])), Rule(feature, sign, float(thresholds[best]), heads)


def learn(seen: Sequence[Features], coins: Sides) -> list[Rule]:
    """Choose a rule for heads, one for tails, or both: whichever gives the highest bound on these coins."""
    best = [max(_best_rules(seen, coins, heads), key=lambda found: found[0])[1] for heads in (True, False)]
    return max([best, best[:1], best[1:]], key=lambda rules: float(lower_bound(*score(rules, seen, coins))))


def flattened(value: Any, path: str = "") -> dict[str, float]:
    """Turn JSON into features: each number, each list's length and last element, and whether each text is there."""
    if isinstance(value, dict):
        return {name: each for key, item in value.items() for name, each in flattened(item, f"{path}.{key}").items()}
    if isinstance(value, list):
        items = {"" if isinstance(item, str) else index: item for index, item in enumerate(value)}
        texts = {f"{path} has {item}": 1.0 for item in value if isinstance(item, str)}
        return flattened(items | {"length": len(value), "last": value[-1] if value else None}, path) | texts
    if isinstance(value, str):
        return {f"{path} is {value}": 1.0}
    return {} if value is None else {path: float(value)}
