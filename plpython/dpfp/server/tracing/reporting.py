"""Telling the owner what was matched."""

from typing import Any

from dpfp.core.tracing.findings import Finding
from dpfp.core.tracing.verdicts import Examination
from dpfp.server.postgres.messages import counted, listed, notice, quoted

_HOW = {"key": "key", "columns": "columns", "order": "their order", "content": "content", "counts": "their counts"}


def _column(entry: dict[str, Any]) -> str:
    renamed = f' as "{entry["source"]}"' * (entry["leak"] != entry["source"])
    return f'"{entry["leak"]}"{renamed}' + f" ({entry['read_as']})" * (entry["read_as"] != "values")


def _links_followed(finding: Finding) -> bool:
    return finding.key is not None and any(finding.sample.columns[part.name].parts for part in finding.key.parts)


def report_match(examination: Examination, evidence: dict[str, Any]) -> None:
    """A NOTICE for each table. The last for a leaked table says what was left unused."""
    findings = sorted((each for each in examination.findings if each.tally.recodings), key=_links_followed)
    last = {finding.leaked: finding for finding in findings}
    for finding in findings:
        release, tally = finding.release, finding.tally
        keys, columns = (
            [each for each in evidence[kind] if (each["table"], each["leaked"]) == (release.table, finding.leaked)]
            for kind in ("key_columns", "columns")
        )
        how, names = _HOW[finding.matched_by], quoted(dict.fromkeys(each["leak"] for each in keys))
        details = [f"Columns used: {listed(dict.fromkeys(map(_column, columns)))}."]
        if finding is last[finding.leaked]:
            unused = next(each["skipped"] for each in evidence["tables"] if each["leaked"] == finding.leaked)
            unread = [name for name in unused if name in evidence["unread"]]
            skipped = [name for name in unused if name not in unread]
            details += [f"Columns that could not be read: {quoted(unread)}."] * bool(unread)
            details += [f"Columns skipped: {quoted(skipped)}."] * bool(skipped)
        if unreadable := int(tally.unreadable.sum()):
            details.append(f"{counted(unreadable, 'cell')} could not be read.")
        if finding.matched_by != "key" and not finding.sample.whole and tally.rows <= finding.sample.rows:
            details.append("Without the key, only a sample of the rows is matched.")
        what = f"{tally.rows:,} of {counted(max(finding.leak_rows, tally.rows), 'row')}"
        if finding.count_columns:
            what, how = counted(finding.counts, "count"), "their values"
        by = f"{how} {names}" if finding.matched_by in ("key", "columns") else how + f" and {names}" * bool(keys)
        if _links_followed(finding):
            by = "the links of other tables' rows"
        notice(f"matched {what} to release {release.number} of {release.table} by {by}", " ".join(details))
