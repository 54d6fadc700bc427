"""Why an inquiry accuses nobody, and what its record says of the evidence."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dpfp.core.method.robustness import Inquiry
from dpfp.core.tracing.verdicts import Examination

PAIR_THEM = """pair them: columns => '{"name in the leak": "name in the source"}'."""

_ENOUGH_CELLS = 500  # to tell that values do not fit


def evidence(examination: Examination, columns: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """For dpfp.accusations. `columns` names those of each leaked table."""
    found: dict[str, list[dict[str, Any]]] = {"key_columns": [], "columns": [], "tables": []}
    for finding in examination.findings:
        tally, where = finding.tally, {"table": finding.release.table, "leaked": finding.leaked}
        found["tables"].append(where | {"matched_by": finding.matched_by, "rows_matched": tally.rows})
        for plan, name in finding.identifiers:
            found["key_columns"] += [{"source": plan.name, "leak": part} | where for part in finding.names(name)]
        for each, votes, unreadable in zip(
            tally.recodings, tally.voted.tolist(), tally.unreadable.tolist(), strict=True
        ):
            for place, part in enumerate(finding.names(each.name)):
                counts = {"votes": votes * (place == 0), "unreadable": unreadable * (place == 0), "read_as": each.kind}
                found["columns"].append({"source": each.plan.name, "leak": part, "by": each.by} | counts | where)
        found["counts"] = found.get("counts", []) + [{"leak": part} | where for part in finding.count_columns]
    used = {(each["leaked"], each["leak"]) for each in [*found["key_columns"], *found["columns"], *found.pop("counts")]}
    rows = {each.leaked: each.leak_rows for each in examination.findings}
    skipped = [name for leaked in rows for name in columns[leaked] if (leaked, name) not in used]
    misfits = {name for finding in examination.findings for name in finding.unread}
    summary = {"leak_rows": sum(rows.values()), "matched_by": examination.findings[0].matched_by}
    for entry in found["tables"]:
        entry["skipped"] = [name for name in columns[entry["leaked"]] if (entry["leaked"], name) not in used]
    return summary | found | {"skipped": skipped, "unread": [name for name in skipped if name in misfits]}


def _too_little(examination: Examination, recipients: int, false_accusation: float) -> tuple[str, str] | None:
    closest, release, matched = examination.findings[0], examination.release, examination.rows_matched
    hint = "Find more of the leak, or accept a larger false_accusation."
    if closest.matched_by == "counts":
        if matched < release.rows / 2 and not closest.count_columns:
            return f"it identifies no row, and the counts of its {matched:,} rows say too little", hint
        return (
            f"it identifies no row, and its {closest.counts:,} counts are too few, too coarse or not from a copy",
            hint,
        )
    bits = int((examination.extracted >= 0).sum())
    votes = sum(int(each.tally.voted.sum()) for each in examination.findings)
    votes_of_row = np.array([(bits if 4 * bits < release.scheme.slots else votes) / matched, 0])
    needed = Inquiry(release.scheme, max(recipients, 1), false_accusation).rows_needed(votes_of_row)
    if matched >= needed:
        return None
    largest = max(each.release.rows for each in examination.findings)
    if matched >= 0.9 * largest or needed > largest:
        reason = f"even a whole copy of these columns of {release.holder} holds too little of a fingerprint"
        return reason, "Find more of the leak's columns, or accept a larger false_accusation."
    if closest.leak_rows >= max(needed, 2 * matched):
        reason = f"only {matched:,} of its {closest.leak_rows:,} rows could be matched to {release.table}"
        return reason, f"If it has the key's columns under other names, {PAIR_THEM}"
    enough = f", and an accusation takes about {needed:,}" if math.isfinite(needed) else ""
    return f"it has too few rows: {matched:,} matched{enough}", hint


def why_nobody(
    examinations: Sequence[Examination],
    recipients: int,
    false_accusation: float,
    quoted: Callable[[Iterable[str]], str],
    scores_call: str,
) -> tuple[str, str]:
    """The reason for an empty result, and a hint. `recipients` are those of the closest examination."""
    closest = examinations[0].findings[0] if examinations else None
    if closest is None or not (closest.fits or closest.unread):
        reason = "its columns match no table that you have shared, so it may be the wrong table"
        return reason, f"If columns were renamed, {PAIR_THEM}"
    table, tally, misfits = closest.release.table, closest.tally, closest.unread
    if any(finding.is_like_source for each in examinations for finding in each.findings):
        reason = f"its values match {table} itself rather than any copy"
        return reason, "Look at who can read the table, its backups or its exports."
    partly = [
        each.name
        for each, count in zip(tally.recodings, tally.unreadable, strict=True)
        if 2 * count > closest.leak_rows
    ]
    if misfits + partly and len(misfits + partly) >= len(tally.recodings) and (closest.fit or not tally.recodings):
        reason = f"most of its cells cannot be read as values of {table}: {quoted(misfits + partly)}"
        return reason, "Examine a view of it that spells the values as the source does."
    if examinations[0].rows_matched == 0:
        reason = f"its columns fit {table}, but none of its rows could be matched"
        return reason, f"If it has the key's columns under other names, {PAIR_THEM}"
    if (
        closest.fit
        and closest.gain < 4
        and closest.matched_by != "content"
        and tally.rows * len(tally.recodings) >= _ENOUGH_CELLS
    ):
        reason = f"its values fit the rows of {table} no better than chance"
        return reason, "Check that it derives from a view of this source."
    reason = f"it resembles {table}, but is too small, too altered, or not from one of its copies"
    return _too_little(examinations[0], recipients, false_accusation) or (
        reason,
        f"{scores_call} shows how near each recipient comes.",
    )
