"""Explaining paired rows: how each column was recoded, and which rows are genuine. Each improves the other in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpfp.core.method.mechanisms import Codes, Floats
from dpfp.core.tracing.columns import guessing
from dpfp.core.tracing.columns.pairing import ColumnPairing
from dpfp.core.tracing.columns.recodings import CLEAN, RELIABILITIES, Recoding
from dpfp.core.tracing.leak import Sample, spread
from dpfp.core.tracing.release import chance_of_second
from dpfp.core.tracing.rows.row_pairs import Pairs, log_odds_of
from dpfp.core.tracing.voting import log_ratios

SIGNIFICANT = 8.0  # a gain that chance gives with probability e^-8 at most

_SHARES = np.array([1, 0.99, 0.95, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003, 0.001])
_SLACK = 3.0  # by how much an explanation must beat a simpler one
_LEARNING_ROWS = 4000
_LEARNING_PAIRS = 24_000
_ROUNDS = 3
_HIDING_ROWS = 300


@dataclass
class Fit:
    """`sample` has one row for each of `pairs.starts`."""

    sample: Sample
    pairs: Pairs
    recodings: list[Recoding]

    def __post_init__(self) -> None:
        self.cells, self.lifts, pairs = list[Codes](), list[Floats](), self.pairs
        for recoding in self.recodings:
            cells = recoding.read(self.sample.columns[recoding.name])
            discounts = recoding.discounts(cells, pairs.counts_for[pairs.starts])
            self.cells.append(cells[pairs.owners])
            self.lifts.append(pairs.lifts(recoding, self.cells[-1]) * discounts[pairs.owners])
        self.genuine, self.gain = self._rate([each.reliability for each in self.recodings])

    def _log_odds(self, reliabilities: Sequence[float]) -> Floats:
        return sum(map(log_odds_of, reliabilities, self.lifts), np.zeros(len(self.pairs)))

    def _rate(self, reliabilities: Sequence[float]) -> tuple[float, float]:
        gains = self.pairs.gains(self._log_odds(reliabilities), _SHARES)
        best = int(np.argmax(gains + _SLACK * (_SHARES == 1)))
        best *= not self.pairs.certain or gains[best] >= SIGNIFICANT
        return float(_SHARES[best]), float(gains[best])

    def _pooled(self) -> list[float]:
        """Reliabilities from all rows. Columns share one, unless theirs is clearly another."""
        counts_for = self.pairs.counts_for
        gains = np.array(
            [[(log_odds_of(each, lifts) * counts_for).sum() for each in RELIABILITIES] for lifts in self.lifts]
        )
        shared = int(
            np.argmax(np.maximum(gains, gains.max(axis=1, keepdims=True) - _SLACK).sum(axis=0) + 1e-3 * RELIABILITIES)
        )
        return [float(RELIABILITIES[shared if row[shared] >= row.max() - _SLACK else row.argmax()]) for row in gains]

    def tune(self) -> "Fit":
        """Weak columns may be damaged in every row, or be sound in a few genuine rows among junk."""
        own = [each.reliability for each in self.recodings]
        if not own or min(own) == CLEAN:
            return self
        options = [own, [max(each, 0.95) for each in own]]
        gains = [self._rate(each)[1] - _SLACK * place for place, each in enumerate(options)]
        if self.pairs.certain:
            options.append(self._pooled())
            gains.append(self._rate(options[-1])[1] + _SLACK * (1 + len(own) / 2))
        best = options[int(np.argmax(gains))]
        self.recodings = [replace(each, reliability=value) for each, value in zip(self.recodings, best, strict=True)]
        self.genuine, self.gain = self._rate(best)
        return self

    @cached_property
    def log_odds(self) -> Floats:
        return self._log_odds([each.reliability for each in self.recodings])

    @cached_property
    def weights(self) -> Floats:
        """The chance of each pair."""
        return self.pairs.posterior(self.log_odds, self.genuine)

    @cached_property
    def row_weights(self) -> Floats:
        return np.add.reduceat(self.weights, self.pairs.starts)

    @property
    def is_clean(self) -> bool:
        """Whether nearly all paired rows follow some column closely."""
        return self.genuine >= 0.9 and any(each.reliability >= 0.95 and each.gain > 0 for each in self.recodings)

    @property
    def is_unsure(self) -> bool:
        """Whether genuine rows tend to have several possible origins."""
        return float((self.weights**2).sum()) < 0.8 * float(self.weights.sum())

    def refitted(self) -> "Fit":
        most = min(_LEARNING_ROWS, _LEARNING_PAIRS * len(self.pairs.starts) // len(self.pairs) + 1)
        likely = np.flatnonzero(self.row_weights >= min(0.02, self.row_weights.max()))
        rows = likely[spread(len(likely), most)]
        among = np.flatnonzero(np.isin(self.pairs.owners, rows))
        pairs, log_odds = self.pairs.take(among), self.log_odds[among]
        own = {
            each.name: log_odds_of(each.reliability, lifts[among])
            for each, lifts in zip(self.recodings, self.lifts, strict=True)
        }
        genuine = min(max(self.genuine, float(self.row_weights[rows].mean())), 1)
        with_all = pairs.posterior(log_odds, genuine)
        without = {name: pairs.posterior(log_odds - part, genuine) for name, part in own.items()}
        pairing = ColumnPairing(self.sample.take(rows), pairs, lambda name: without.get(name, with_all))
        return Fit(self.sample, self.pairs, pairing.choose(self.recodings)).tune()

    def _leanings(self) -> tuple[Floats, Floats]:
        """How far each column's votes lean as the slots' biases do, with errors: 1 for a copy's, 0 for true values."""
        scheme, estimates = self.pairs.release.scheme, []
        biases = 2 * chance_of_second(scheme, np.arange(scheme.slots, dtype=np.int32)) - 1
        for recoding, cells in zip(self.recodings, self.cells, strict=True):
            marks = self.pairs.marks(recoding.plan)
            ratios = log_ratios(recoding, cells, marks, self.weights, 0.5)
            leanings = biases * np.tanh(np.bincount(marks.slots, ratios * self.pairs.counts_for, scheme.slots) / 2)
            estimates.append((leanings.sum(), (leanings**2).sum() + 1e-9))
        sums, squares = np.array(estimates).T
        return sums / squares, squares**-0.5

    @cached_property
    def follows_a_copy(self) -> bool:
        """Whether the cells are clearly some copy's, and not only like the true values, as sorted rows can be."""
        leanings, errors = self._leanings() if self.recodings else (np.zeros(1), np.ones(1))
        return bool((leanings / errors**2).sum() > 4 * np.sqrt((errors**-2).sum()))

    def without_misfits(self) -> "Fit":
        """A column gets no vote if it fits nothing, or follows only the true values, while others follow a copy."""
        useful = np.array([(cells >= 0).any() for cells in self.cells], bool)
        reliabilities = np.array([each.reliability for each in self.recodings])
        if any(each.reliability >= 0.35 and each.gain > 0 for each in self.recodings):
            useful &= reliabilities > RELIABILITIES[0]
        named = {each.plan.position for each in self.recodings if each.by != "content" and each.kind == "values"}
        doubts = (
            each.by == "content" and (each.plan.position in named or not each.is_close) for each in self.recodings
        )
        exact = (reliabilities == CLEAN) & np.array([each.is_sharp for each in self.recodings], bool)
        doubtful = np.fromiter(doubts, bool)
        if doubtful.any() or (self.pairs.certain and useful.sum() > 1 and not exact.all()):
            leanings, errors = self._leanings()
            useful &= ~doubtful | (leanings > 2.5 * errors)
            if self.pairs.certain and (telling := leanings > 3 * errors).any():
                due = min(float(np.average(leanings[telling], weights=errors[telling] ** -2)), 1)
                log_odds = (due / 2 - leanings) * due / errors**2  # that it leans not at all, rather than as others do
                useful &= log_odds < _SLACK * (1 + exact) / 2
        if useful.all():
            return self
        return Fit(self.sample, self.pairs, [each for each, keep in zip(self.recodings, useful, strict=True) if keep])


def explain(sample: Sample, pairs: Pairs, start: Sequence[Recoding] = ()) -> Fit:
    fit = Fit(sample.take(pairs.rows[pairs.starts]), pairs, list(start))
    for number in range(_ROUNDS):
        before, fit = fit, fit.refitted()
        if number and fit.gain < before.gain + _SLACK:
            return max(before, fit, key=lambda each: each.gain).without_misfits()
        if (pairs.certain and fit.genuine == 1) or not fit.recodings:
            break
    return fit.without_misfits()


def explain_identified(sample: Sample, pairs: Pairs) -> Fit:
    """Junk with real keys can hide which column is which, so columns that look like marked ones are tried too."""
    fit, release = explain(sample, pairs), pairs.release
    if (
        fit.is_clean
        or fit.sample.rows < _HIDING_ROWS
        or len(fit.recodings) >= min(len(sample.columns), len(release.marked))
    ):
        return fit
    guess = guessing.as_written(
        fit.sample, np.ones(fit.sample.rows), release, guessing.shown_columns(release, pairs.cells)
    )
    if Fit(fit.sample, pairs, guess).gain < max(fit.gain, 0) + SIGNIFICANT:
        return fit
    return explain(sample, pairs, guess)
