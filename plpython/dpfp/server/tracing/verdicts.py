"""Scoring recipients against examinations, and saying what came of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dpfp.core.method import scoring
from dpfp.core.method.robustness import Inquiry
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import counted, listed, notice, quoted
from dpfp.server.store import fingerprints, sources
from dpfp.server.tracing.leaks import Leak
from dpfp.server.tracing.voting import Examination

_FINGERPRINTS_AT_ONCE = 500


@dataclass
class Verdict:
    """A recipient's strongest result."""

    recipient: str
    examination: Examination
    log10_p: float
    log_evidence: float
    bits_matched: int
    bits_recovered: int

    def row(self) -> db.Row:
        return {
            "recipient": self.recipient,
            "source": self.examination.release.source.name,
            "log10_p": self.log10_p,
            "bits_matched": self.bits_matched,
            "bits_recovered": self.bits_recovered,
            "rows_matched": self.examination.rows_matched,
            "release": self.examination.release.number,
            "inverted": self.log10_p < 0 and 2 * self.bits_matched < self.bits_recovered,
        }


def _scored(examination: Examination, share_ids: list[int], tests: int) -> Iterator[Verdict]:
    extracted, scheme = examination.extracted, examination.release.source.scheme
    recovered = int(np.count_nonzero(extracted >= 0))
    for start in range(0, len(share_ids), _FINGERPRINTS_AT_ONCE):
        shares = fingerprints.read(share_ids[start : start + _FINGERPRINTS_AT_ONCE])
        scores = scoring.score(scheme, extracted, [share["fingerprint"] for share in shares])
        log10_p = scoring.log10_p(scores.log_evidence, np.array([share["trials"] for share in shares]), tests)
        for share, p, evidence, matches in zip(shares, log10_p, scores.log_evidence, scores.matches, strict=True):
            yield Verdict(share["recipient"], examination, float(p), float(evidence), int(matches), recovered)


def score(examinations: Sequence[Examination]) -> list[Verdict]:
    """Strongest first. Every holder of a release is one test for each examination of it, and all are paid for."""
    holders = [fingerprints.holders(each.release) for each in examinations]
    best: dict[tuple[int, str], Verdict] = {}
    for examination, share_ids in zip(examinations, holders, strict=True):
        for verdict in _scored(examination, share_ids, sum(map(len, holders))):
            key = (examination.release.source.id, verdict.recipient)
            if key not in best or verdict.log10_p < best[key].log10_p:
                best[key] = verdict
    return sorted(best.values(), key=lambda verdict: (verdict.log10_p, -verdict.log_evidence))


def report_match(leak: Leak, examination: Examination) -> None:
    release, evidence = examination.release, examination.evidence(leak)
    how = f"key {quoted(pair['leak'] for pair in evidence['key_columns'])}" if evidence["key_columns"] else "content"
    columns = [
        f'"{column["leak"]}"' + f' as "{column["source"]}"' * (column["leak"] != column["source"])
        for column in evidence["columns"]
    ]
    details = [f"Columns used: {listed(columns)}."]
    if evidence["skipped"]:
        details.append(f"Columns skipped: {quoted(evidence['skipped'])}.")
    if unreadable := int(examination.unreadable.sum()):
        details.append(f"{counted(unreadable, 'cell')} could not be read.")
    notice(
        f"matched {examination.rows_matched:,} of {counted(examination.leak_rows, 'row')} to release {release.number} "
        f"of {release.source.name} by {how}",
        " ".join(details),
    )


def why_nobody(leak: Leak, closest: Examination | None, false_accusation: float) -> tuple[str, str]:
    """The reason for an empty result, and a hint."""
    if leak.sample_rows == 0:
        return f"{leak.relation.label} has no rows", "Load the leaked rows first."
    if closest is None and not sources.owned():
        return "you own no protected table", "Ask as the owner of the table that was shared."
    if closest is None or not closest.cells:
        reason = "its columns match no table that you have shared, so it may be the wrong table"
        return (
            reason,
            """If columns were renamed, pair them: columns => '{"name in the leak": "name in the source"}'.""",
        )
    source, agreement = closest.release.source, closest.agreement
    if 2 * closest.unreadable.sum() > closest.leak_rows * len(closest.cells):
        reason = f"most of its cells cannot be read as values of {source.name}"
        return reason, "Unless it is the wrong table, examine a view of it that spells the values as the source does."
    zoned = any(plan.type.kind == "timestamptz" for plan in closest.release.key_plans)
    utc = " A time without an offset is read as UTC." * zoned
    if closest.rows_matched == 0:
        reason = f"none of its rows could be matched to {source.name}, so it may be the wrong table"
        return reason, f"If it has the key under another name, pair that in columns.{utc}"
    if closest.like_source >= 0.95 * agreement.cells and closest.like_source > agreement.hits:
        reason = f"its values match {source.name} itself rather than any copy"
        return reason, "Look at who can read the table, its backups or its exports."
    if agreement.significance < 3 and agreement.cells >= 500:
        reason = f"its values fit the rows of {source.name} no better than chance, so it may be the wrong table"
        return reason, f"Check that it derives from a view of this source.{utc}"
    votes_of_row = np.array([closest.voted.sum() / closest.rows_matched, 0])
    needed = Inquiry(source.scheme, max(source.recipients, 1), false_accusation).rows_needed(votes_of_row)
    if closest.rows_matched < needed:
        enough = f", and an accusation takes about {needed:,}" if math.isfinite(needed) else ""
        reason = f"it has too few rows: {closest.rows_matched:,} matched{enough}"
        return reason, "Find more of the leak, or accept a larger false_accusation."
    reason = f"it resembles {source.name}, but is too small, too altered, or not from one of its copies"
    return reason, "dpfp_scores() shows how near each recipient comes."
