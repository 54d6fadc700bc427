"""Each command's result in a few lines of text."""

import math
from collections import Counter
from pathlib import Path

from dpfp.client.accusing import Match, Verdict
from dpfp.client.console import Message
from dpfp.client.exporting import Export
from dpfp.client.importing import Import
from dpfp.client.previewing import Preview, fate
from dpfp.client.wording import counted, epsilon, percent, quoted, scientific

NOBODY = "nobody is accused: "  # how the server's notice starts; the summary says it instead


def of_export(export: Export) -> list[str]:
    tables = f" in {counted(len(export.tables), 'table')}" * (len(export.tables) > 1)
    wrote = (
        f"Wrote {export.recipient}'s copy of {export.source} to {export.file}: {counted(export.rows, 'row')}{tables}."
    )
    if export.script:
        return [wrote, f"In it, {export.codebook} describes the columns, and {export.script} loads it into PostgreSQL."]
    return [wrote, f"Its public settings are in {export.sidecar}.", f"Its codebook is {export.codebook}."]


def of_preview(preview: Preview, page: Path) -> list[str]:
    found, quickest = preview.found, preview.quickest
    actions = Counter(fate(column) for table in found["tables"] for column in table["columns"])
    fates = {
        "with noise": actions["mark"],
        "as they are": actions["open"],
        "as pseudonyms": actions["pseudonym"],
        "computed": actions["compute"],
        "left out": actions["omit"],
    }
    if quickest:
        tracing = f"{counted(quickest['rows_to_accuse'], 'leaked row')} of {quickest['name']} name their recipient"
    else:
        tracing = f"a whole copy names its recipient with a chance of {percent(found['chance_to_accuse'])}"
    return [
        f"Preview of {found['source']}. Nothing was shared, changed or spent.",
        f"  columns   {', '.join(f'{count} {what}' for what, count in fates.items() if count)}",
        f"  privacy   epsilon {epsilon(found['privacy']['epsilon_copy'])} for one entry of one copy",
        f"  accuracy  in an average column, {percent(preview.changed)} of the entries change, and the distribution "
        f"moves by {percent(preview.gap)}" + " (try --realistic)" * preview.could_be_realistic,
        f"  tracing   {tracing}",
        f"The page is in {page}. It holds true figures, so keep it from recipients.",
    ]


def of_import(result: Import) -> list[str]:
    file = result.file
    return [f"Imported {counted(file.rows, 'row')} into {result.table}, with the columns {quoted(file.columns)}."]


def of_verdict(verdict: Verdict, messages: list[Message]) -> list[str]:
    lines = [] if verdict.accused else [f"Nobody is accused: {verdict.reason}"]
    lines += [each.hint for each in messages if each.message.startswith(NOBODY) and each.hint]
    threshold = _probability(math.log10(verdict.false_accusation))
    for score in verdict.accused:
        lines += [
            f"Accused: {score.recipient}",
            f"  copy      {score.source}, release {score.release}, shared {score.shared_at:%Y-%m-%d %H:%M} UTC",
            f"  p-value   {_probability(score.log10_p)} (threshold {threshold})",
            f"  evidence  {score.bits_matched:,} of {counted(score.bits_recovered, 'fingerprint bit')} match"
            f"{' once inverted' * score.inverted}, from {_basis(verdict.match_of(score))}",
        ]
    return [*lines, f"Recorded in dpfp.accusations as inquiry {verdict.inquiry}."]


def _basis(match: Match) -> str:
    used = [table for table in match.evidence["tables"] if table["rows_matched"]]
    # The tables of a join were all found in the same rows.
    by_leak = {table["leaked"]: table["rows_matched"] for table in sorted(used, key=lambda each: each["rows_matched"])}
    rows = counted(sum(by_leak.values()), "row")
    if all(table["matched_by"] == "counts" for table in used):
        rows = f"the counts of {rows}"
    names = {table["table"] for table in used}
    return rows + f" of {len(names)} tables" * (len(names) > 1)


def _probability(log10_p: float) -> str:
    mantissa, exponent = scientific(log10_p)
    return f"{mantissa}e{exponent}"
