"""Pooling findings into tests, and scoring recipients against them. Only here does tracing meet a fingerprint."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpfp.core.method import scoring
from dpfp.core.method.schemes import Paper
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.release import Release

_FEW_BITS = 100  # too few to accuse one of several colluders
_TIE = 1e-6


class Share(NamedTuple):
    recipient: str
    trials: int
    fingerprint: bytes


@dataclass
class Examination:
    """Findings whose votes add up, as they are on tables that one fingerprint marked. The best is first."""

    findings: list[Finding]

    @property
    def release(self) -> Release:
        return self.findings[0].release

    @property
    def rows_matched(self) -> int:
        return max(finding.tally.rows for finding in self.findings)

    @cached_property
    def votes(self) -> scoring.Votes:
        votes = scoring.Votes(self.release.scheme)
        votes.margins = sum((finding.tally.margins for finding in self.findings), votes.margins)
        return votes

    @cached_property
    def levels(self) -> NDArray[np.int8]:
        return scoring.levels(self.votes.margins)

    @cached_property
    def extracted(self) -> NDArray[np.int8]:
        return np.where(self.levels < len(scoring.CONFIDENCES), self.votes.extract(), -1).astype(np.int8)


def _closeness(finding: Finding) -> tuple[bool, bool, bool, float, bool, int]:
    """Rows found by key come first, since some row fits almost any content."""
    keyed = finding.matched_by in ("key", "columns") and finding.tally.rows > 0
    keyed &= finding.is_significant or all(
        plan.name.casefold() == name.casefold() for plan, name in finding.identifiers
    )
    counted = bool(finding.count_columns)
    tried = finding.key is not None or bool(finding.tally.margins.any())
    return finding.fits, keyed, counted, finding.gain, tried, finding.tally.rows


def pool(findings: Sequence[Finding]) -> list[Examination]:
    """Closest fit first. The n-th examination of a release takes the n-th finding of each table, or its best.

    A table that shows no sign of being in the leak is left out while another does, as its votes would only be noise.
    Counts may be noise too, so tables whose rows were matched are also examined without them.
    """
    grouped: dict[tuple[int, int], dict[tuple[str, int], list[Finding]]] = {}
    for finding in findings:
        tables = grouped.setdefault((finding.release.holder_id, finding.release.number), {})
        tables.setdefault((finding.leaked, finding.release.table_id), []).append(finding)
    examinations = []
    for tables in grouped.values():
        likely = [found for found in tables.values() if any(each.is_likely for each in found)]
        alternatives = likely or list(tables.values())
        by_rows = [found[0] for found in alternatives if found[0].matched_by != "counts"]
        if 0 < len(by_rows) < len(alternatives):
            examinations.append(Examination(sorted(by_rows, key=_closeness, reverse=True)))
        for place in range(max(map(len, alternatives))):
            chosen = (found[place if place < len(found) else 0] for found in alternatives)
            examinations.append(Examination(sorted(chosen, key=_closeness, reverse=True)))
    return sorted(examinations, key=lambda each: _closeness(each.findings[0]), reverse=True)


@dataclass
class Verdict:
    """A recipient's strongest result."""

    recipient: str
    examination: Examination
    log10_p: float
    log_evidence: float
    bits_matched: int
    bits_recovered: int
    inverted: bool


def _scored(examination: Examination, shares: Sequence[Share], tests: int) -> Iterator[Verdict]:
    scheme, extracted = examination.release.scheme, examination.extracted
    recovered = int(np.count_nonzero(extracted >= 0))
    undamaged = all(each.is_undamaged for each in examination.findings) and not isinstance(scheme, Paper)
    fingerprints = [share.fingerprint for share in shares]
    scores = scoring.score(scheme, extracted, fingerprints, examination.levels, undamaged and recovered <= _FEW_BITS)
    log10_p = scoring.log10_p(scores.log_evidence, np.array([share.trials for share in shares]), tests)
    for place, share in enumerate(shares):
        figures = float(log10_p[place]), float(scores.log_evidence[place]), int(scores.matches[place]), recovered
        yield Verdict(share.recipient, examination, *figures, bool(scores.inverted[place] and log10_p[place] < 0))


def score(
    examinations: Sequence[Examination],
    holders: Callable[[Release], int],
    shares: Callable[[Release], Iterable[Sequence[Share]]],
) -> list[Verdict]:
    """Strongest first. Every holder of a release is one test for each examination of it, and all are paid for."""
    tests = sum(holders(each.release) for each in examinations)
    best: dict[tuple[int, str], Verdict] = {}
    for examination in examinations:
        for some in shares(examination.release):
            for verdict in _scored(examination, some, tests):
                key = (examination.release.holder_id, verdict.recipient)
                if key not in best or verdict.log10_p < best[key].log10_p - _TIE:
                    best[key] = verdict
    return sorted(best.values(), key=lambda verdict: (verdict.log10_p, -verdict.log_evidence))
