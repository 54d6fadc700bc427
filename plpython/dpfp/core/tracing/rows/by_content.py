"""Matching rows by their marked cells. A guess at the columns finds some rows, and those rows correct the guess."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpfp.core.tracing.columns.recodings import Recoding
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak, Sample, spread
from dpfp.core.tracing.release import Release
from dpfp.core.tracing.rows.fitting import SIGNIFICANT, Fit, explain
from dpfp.core.tracing.rows.identities import Identity
from dpfp.core.tracing.rows.nearest_rows import ROUGH_COLUMNS, NearestRows, identifiable

_TRIAL_ROWS = 1000
_MOST_ROWS = 16_000
_MOST_CELLS = 2_000_000  # in all pairs
_FEW = 5
_COMPARISONS = 10**11  # of a leaked cell with a released one; a fifth as many where a trial went well
_ROUNDS = 3


@dataclass
class ContentSearch:
    """`options` is how many released rows a leaked one could be, given its `identity` if there is one."""

    leak: Leak
    sample: Sample
    release: Release
    identity: Identity | None
    options: float

    def _fit(self, recodings: Sequence[Recoding], most: int) -> Fit | None:
        rows = identifiable(self.sample, recodings, self.options)
        if not len(rows):
            return None
        nearest = NearestRows(
            self.sample, rows[spread(len(rows), most)], self.release, recodings, self.identity, self.options
        )
        pairs = nearest.search(self.leak.check_for_interrupts)
        if pairs is None:
            return None
        if (fit := explain(self.sample, pairs, recodings)).gain >= SIGNIFICANT:
            return fit
        # Where some row fits any content, the pairs can neither confirm a guess nor improve it.
        unsure = Fit(fit.sample, pairs, [replace(each, reliability=min(each.reliability, 0.85)) for each in recodings])
        unsure.genuine, unsure.gain = max(unsure.genuine, 0.5), min(unsure.gain, fit.gain)
        return fit if fit.is_clean and fit.gain > 0 else unsure

    def _trial(self, recodings: Sequence[Recoding]) -> Fit | None:
        best = None
        for _ in range(_ROUNDS):
            fit = self._fit(recodings, _TRIAL_ROWS)
            if fit is None or (best and fit.gain < best.gain + SIGNIFICANT):
                break
            best, recodings = fit, fit.recodings
            if _is_sound(fit) or fit.gain < SIGNIFICANT:
                break
        return best

    def run_if_plain(self, recodings: Sequence[Recoding]) -> Finding | None:
        """Only if a first search finds nearly every row beyond doubt."""
        fit = self._fit(recodings, _TRIAL_ROWS) if recodings else None
        return self._finished([(recodings, fit)]) if fit and _is_sound(fit) and not fit.is_unsure else None

    def run(self, guesses: Iterable[Sequence[Recoding]]) -> Finding | None:
        """Guesses are tried on a few rows until one is sound. If none fits, the first is tried on more."""
        trials: list[tuple[Sequence[Recoding], Fit]] = []
        for guess in guesses:
            if guess and (fit := self._trial(guess)):
                trials.append((guess, fit))
                if _is_sound(fit) and fit.gain >= SIGNIFICANT:
                    break
        return self._finished(trials) if trials else None

    def _finished(self, trials: Sequence[tuple[Sequence[Recoding], Fit]]) -> Finding:
        best = max((fit for _, fit in trials), key=lambda fit: fit.gain)
        recodings, best = (best.recodings, best) if best.gain >= SIGNIFICANT else trials[0]
        found_some = best.gain >= SIGNIFICANT and np.count_nonzero(best.weights > 0.9) >= _FEW
        if self.sample.rows > _TRIAL_ROWS and (found_some or any(each.is_evident for each in recodings)):
            budget = _COMPARISONS // (5 if _is_sound(best) else 1) // min(len(recodings), ROUGH_COLUMNS)
            cells = len(self.release.marked) * max(len(best.pairs) / _TRIAL_ROWS, _FEW)
            most = min(budget // max(self.release.rows, 1), _MOST_ROWS, int(_MOST_CELLS / cells))
            best = (most > _TRIAL_ROWS and self._fit(recodings, most)) or best
        if best.is_unsure and 4 * best.sample.rows > self.release.rows:
            sharper = Fit(best.sample, best.pairs.competing(best.log_odds, best.genuine), best.recodings)
            sharper.genuine, sharper.gain, best = best.genuine, best.gain, sharper
        finding = Finding.of("content", self.sample, best)
        finding.identifiers = [(each.plan, each.name) for each in (self.identity.identifiers if self.identity else ())]
        return finding


def _is_sound(fit: Fit) -> bool:
    return fit.genuine >= 0.95 and all(each.reliability >= 0.85 for each in fit.recodings) and bool(fit.recodings)
