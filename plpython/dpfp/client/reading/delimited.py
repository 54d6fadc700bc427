"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from statistics import mode

from dpfp.client.errors import Failure
from dpfp.client.reading.decoding import Text
from dpfp.client.reading.records import LONGEST_RECORD, Damaged, Record, Table
from dpfp.client.reading.workspace import Workspace

_DELIMITERS = ",|;\t"  # a tie goes to the later, which is less likely to be part of a value
_SAMPLE_RECORDS = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's way to name the delimiter
_QUOTED = re.compile(r'"[^"]*"')
_QUOTES = "A value that starts with a double quote must end with one, and those inside it must be doubled."

csv.field_size_limit(LONGEST_RECORD)


def tables(text: Text, workspace: Workspace) -> list[Table]:
    declared = _DECLARATION.match(text.sample)
    found = workspace.options.delimiter or (declared[1] if declared else _likeliest_delimiter(text.sample))
    file = _Delimited(Text(text.path, text.encoding, text.errors), found or ",", text.sample)
    return [Table("", "csv", file.records, delimiter=found or ",", doubt=None if found else "plain text")]


class _Delimited:
    def __init__(self, text: Text, delimiter: str, sample: str) -> None:
        self._text, self._delimiter, self._declared = text, delimiter, bool(_DECLARATION.match(sample))
        unquoted = _QUOTED.sub("_", sample)
        self._spaced = unquoted.count(f"{delimiter} ") > 0.9 * unquoted.count(delimiter)
        self._record_length = 0

    def records(self, damaged: Damaged) -> Iterator[Record]:
        reader = csv.reader(self._lines(), delimiter=self._delimiter, skipinitialspace=self._spaced, strict=True)
        while True:
            line, self._record_length = reader.line_num + 1, 0
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error:
                damaged(line, reader.line_num, Failure(f"line {line} has an unmatched quote", hint=_QUOTES))
                continue
            if not (line == 1 and self._declared):
                yield Record(line, cells)

    def _lines(self) -> Iterator[str]:
        with self._text.open() as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_RECORD + 1), ""), 1):
                self._record_length += len(line)
                if self._record_length > LONGEST_RECORD:
                    message = f"the row at line {number} is longer than {LONGEST_RECORD:,} characters"
                    raise Failure(message, hint=_QUOTES)
                yield line


def _likeliest_delimiter(sample: str) -> str | None:
    """The one that splits the most lines into the same number of cells. csv.Sniffer is misled by a title."""

    def agreement(delimiter: str) -> int:
        widths: list[int] = []
        with suppress(csv.Error):
            reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
            widths.extend(map(len, islice(filter(any, reader), _SAMPLE_RECORDS)))
        usual = mode([width for width in widths if width > 1] or [0])
        start = next((index for index, pair in enumerate(pairwise(widths)) if pair == (usual, usual)), 0)
        return widths[start:].count(usual)

    scores = {delimiter: agreement(delimiter) for delimiter in reversed(_DELIMITERS)}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None
