"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from statistics import mode

from dpfp.client.console import Console
from dpfp.client.errors import Failure
from dpfp.client.reading.content import CONVERT
from dpfp.client.reading.records import Record, trimmed

LONGEST_RECORD = 1 << 24  # characters

_DELIMITERS = ",|;\t"  # a tie goes to the later, which is less likely to be part of a value
_SAMPLE_CHARACTERS = 1 << 18
_SAMPLE_RECORDS = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's way to name the delimiter
_QUOTED = re.compile(r'"[^"]*"')
_NOT_A_TABLE = re.compile(
    r'\s*(?:(?P<JSON>\[\s*[{\[]|\{\s*")|(?P<markup><(?:\?xml|!doctype|html|table)))', re.IGNORECASE
)
_QUOTES = "A value that starts with a double quote must end with one, and those inside it must be doubled."

csv.field_size_limit(LONGEST_RECORD)


class Delimited:
    def __init__(self, text: io.TextIOWrapper, delimiter: str | None, console: Console) -> None:
        self._text, self._console = text, console
        sample = text.read(_SAMPLE_CHARACTERS).removeprefix("\ufeff")
        text.seek(0)
        if found := _NOT_A_TABLE.match(sample):
            raise Failure(f"the file is {'JSON' if found['JSON'] else 'HTML or XML'}", hint=CONVERT)
        self._declared = _DECLARATION.match(sample)
        self.delimiter = delimiter or (self._declared[1] if self._declared else _likeliest_delimiter(sample))
        unquoted = _QUOTED.sub("_", sample)
        self._spaced = unquoted.count(f"{self.delimiter} ") > 0.9 * unquoted.count(self.delimiter)
        self._record_length = 0

    def records(self, damaged: Callable[[int, int, Failure], None]) -> Iterator[Record]:
        """`damaged` is told the first and last line of each record whose quotes make no sense."""
        reader = csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=self._spaced, strict=True)
        while True:
            line, self._record_length = reader.line_num + 1, 0
            try:
                cells = trimmed(next(reader))
            except StopIteration:
                return
            except csv.Error:
                damaged(line, reader.line_num, Failure(f"line {line} has an unmatched quote", hint=_QUOTES))
                continue
            if cells and not (line == 1 and self._declared):
                yield Record(line, cells)

    def _lines(self) -> Iterator[str]:
        warned = False
        for number, line in enumerate(iter(lambda: self._text.readline(LONGEST_RECORD + 1), ""), 1):
            self._record_length += len(line)
            if self._record_length > LONGEST_RECORD:
                raise Failure(f"the row at line {number} is longer than {LONGEST_RECORD:,} characters", hint=_QUOTES)
            if "\0" in line and not warned:
                self._console.warning(f"removed NUL characters, which PostgreSQL cannot store, first in line {number}")
                warned = True
            yield (line.removeprefix("\ufeff") if number == 1 else line).replace("\0", "")


def _likeliest_delimiter(sample: str) -> str:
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
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
