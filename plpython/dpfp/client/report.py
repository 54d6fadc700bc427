"""`dpfp accuse --report`: the verdict as one page, for a reader who does not know dpfp."""

import re
from statistics import median

from dpfp.client import pages
from dpfp.client.accusing import Verdict
from dpfp.client.chart import Chart
from dpfp.client.console import Message
from dpfp.client.reading.leak import File

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs"}
_FORMATS = {
    "xlsx": "A workbook",
    "xls": "A workbook",
    "ods": "A workbook",
    "parquet": "Parquet",
    "json": "JSON",
    "html": "A web page",
    "sqlite": "An SQLite database",
    "sql": "An SQL dump, none of which was run",
    "zip": "A zip archive",
    "tar": "A tar archive",
    "folder": "A folder",
}


def render(verdict: Verdict, messages: list[Message]) -> str:
    sources = {score.source for score in verdict.accused}
    others = [each for each in verdict.scores if each.source in sources and each.bits_recovered and not each.accused]
    return pages.render(
        "report.html",
        **vars(verdict),
        names=list(dict.fromkeys(score.recipient for score in verdict.accused)),
        others_match=median(each.bits_matched / each.bits_recovered for each in others) if others else None,
        chart=Chart.of(verdict),
        warnings=[message for message in messages if message.severity == "WARNING"],
        read_as=_read_as,
        part_name=_part_name,
    )


def _part_name(label: str) -> str:
    """A table of the file, from the name of the temporary table that held it."""
    found = re.fullmatch(r'[^"]*"(.*) sha256:\w+"', label, re.DOTALL)
    return found[1].replace('""', '"') if found else label


def _read_as(file: File) -> str:
    how = _FORMATS.get(file.format) or f"Text in {(file.encoding or '').upper()}"
    if file.delimiter:
        how += f", separated by {_DELIMITERS.get(file.delimiter, f'“{file.delimiter}”')}"
    return how + f", with column names in line {file.header_line}" * bool(file.header_line)
