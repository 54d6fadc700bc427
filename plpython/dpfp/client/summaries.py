"""Each command's result in a few lines of text."""

import math

from dpfp.client.accusing import Verdict
from dpfp.client.exporting import Export
from dpfp.client.importing import Import
from dpfp.client.wording import counted, quoted, scientific


def of_export(export: Export) -> list[str]:
    return [
        f"Wrote {export.recipient}'s copy of {export.source} to {export.file}: {counted(export.rows, 'row')}.",
        f"Its public settings are in {export.sidecar}.",
    ]


def of_import(result: Import) -> list[str]:
    file = result.file
    return [f"Imported {counted(file.rows, 'row')} into {result.table}, with the columns {quoted(file.columns)}."]


def of_verdict(verdict: Verdict) -> list[str]:
    lines = [] if verdict.accused else [f"Nobody is accused: {verdict.reason}"]
    threshold = _probability(math.log10(verdict.false_accusation))
    for score in verdict.accused:
        lines += [
            f"Accused: {score.recipient}",
            f"  copy      {score.source}, release {score.release}, shared {score.shared_at:%Y-%m-%d %H:%M} UTC",
            f"  p-value   {_probability(score.log10_p)} (threshold {threshold})",
            f"  evidence  {score.bits_matched:,} of {counted(score.bits_recovered, 'fingerprint bit')} match"
            f"{' once inverted' * score.inverted}, from {counted(score.rows_matched, 'row')}",
        ]
    return [*lines, f"Recorded in dpfp.accusations as inquiry {verdict.inquiry}."]


def _probability(log10_p: float) -> str:
    mantissa, exponent = scientific(log10_p)
    return f"{mantissa}e{exponent}"
