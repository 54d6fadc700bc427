"""Which of a release's findings are worth a test, and casting the votes of the rows beyond the sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO

from dpfp.core.method.schemes import Paper
from dpfp.core.tracing.columns.recodings import Literal
from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.leak import Leak
from dpfp.core.tracing.rows import by_key
from dpfp.core.tracing.rows.fitting import SIGNIFICANT
from dpfp.core.tracing.rows.key_join import KeyJoin
from dpfp.core.tracing.voting import Tally

Files = Callable[[], IO[bytes]]


def worth_testing(found: Sequence[Finding]) -> list[Finding]:
    """The best match of rows comes first. Others follow if they use other columns, or if it leaves doubt."""
    matched = [each for each in found if each.matched_by != "counts"]
    matched.sort(key=lambda each: -each.gain - SIGNIFICANT * (each.matched_by == "key"))
    chosen = matched[:1]
    for other in matched[1:]:
        used = {each.name for kept in chosen for each in kept.tally.recodings}
        adds = not used.issuperset(each.name for each in other.tally.recodings)
        named = other is found[0] and other.matched_by == "key"  # it may hold a few genuine rows that no sample shows
        rivals = other.is_significant and all(other.matched_by != each.matched_by for each in chosen)
        if (other.is_significant and (adds or named)) or ((rivals or named) and not chosen[0].explains):
            chosen.append(other)
    return chosen + [each for each in found if each.matched_by == "counts"]


def completed(leak: Leak, finding: Finding, temporary_file: Files) -> list[Finding]:
    """With the votes of all rows that have the key. The paper's scheme is first read as the paper has it."""
    key, recodings = finding.key, finding.tally.recodings
    if key is None or key.real or any(finding.sample.columns[part.name].parts for part in key.parts):
        return [finding]

    def joined(tally: Tally) -> Finding:
        KeyJoin(leak, key, tally, temporary_file).run(finding.sample, finding.fit.genuine if finding.fit else 1)
        return replace(finding, tally=tally)

    found = []
    if isinstance(key.release.scheme, Paper) and (named := by_key.as_named(key.others(finding.sample), key.release)):
        found.append(joined(Tally(key.release, named, nearest=True)))
        if all(isinstance(each, Literal) and each.by != "content" for each in recodings):
            return found
    if finding.sample.whole or not recodings:
        return [*found, finding]
    return [*found, joined(Tally(key.release, recodings, finding.tally.nearest))]
