"""One leaked table: its columns, its rows, and how it was read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, dropwhile, islice
from statistics import mode

from dpfp.client.database import storable
from dpfp.client.errors import Failure
from dpfp.client.reading import header
from dpfp.client.reading.records import MOST_COLUMNS, NoRows, Record, Table, trimmed
from dpfp.client.reading.workspace import Workspace
from dpfp.client.wording import counted, excerpt, quoted

SAMPLE_RECORDS = 200

_ONE_WORD = re.compile(r"[\w.-]+")


@dataclass
class File:
    """What is known of a file. The counts are final once its rows have been read."""

    name: str
    size: int
    sha256: str
    gzip: bool
    format: str = "csv"
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None  # the table's name within the file
    header_line: int | None = None
    columns: list[str] = field(default_factory=list)
    rows: int = 0
    damaged_lines: int = 0


def filled_records(table: Table, records: Iterator[Record], workspace: Workspace, stage: str) -> Iterator[Record]:
    """Those that are not blank. A few bytes can repeat a long string or span many columns, so count them as CSV."""
    what = f'sheet "{table.name}"' if workspace.tables == 1 and table.format == "xlsx" else "the data in the file"
    for record in records:
        if table.format != "csv":
            workspace.spend(stage, len(record.cells) + sum(map(len, record.cells)), what)
        if trimmed(record.cells):
            yield record


class Leak:
    def __init__(self, file: File, table: Table, workspace: Workspace) -> None:
        self.file, self.options, self._console = file, workspace.options, workspace.console
        file.format, file.encoding, file.delimiter = table.format, table.encoding, table.delimiter
        file.sheet = table.name or None
        self._first_damage: Failure | None = None
        self._removed: set[str] = set()
        self._records: Iterator[Record]
        records = filled_records(table, table.records(self._damaged), workspace, "rows")
        records = map(self._storable, map(_within_column_limit, records))
        if table.columns is not None:
            self._name_columns(self._storable(_within_column_limit(Record(1, table.columns))).cells, len(table.columns))
            self._records, self._no_rows = records, NoRows("the table has no rows")
            return
        if chosen := self.options.header_line:
            records = dropwhile(lambda record: record.line < chosen, records)
        self._records = chain(self._read_header(list(islice(records, SAMPLE_RECORDS))), records)
        self._no_rows = NoRows(
            "the file has a header but no rows", hint="If its only line is data, use --header-line 0."
        )

    def rows(self) -> Iterator[list[str | None]]:
        """One value for each column, with None for an empty cell. Can be called once."""
        file, width = self.file, len(self.file.columns)
        for line, cells in self._records:
            if len(cells) > width:
                hint = "Put quotes around a value that holds the delimiter, or check --delimiter and --header-line."
                problem = f"line {line} has {len(cells)} cells, but the table has {counted(width, 'column')}"
                self._damaged(line, line, Failure(problem, hint=hint))
                continue
            file.rows += 1
            yield [cell or None for cell in cells] + [None] * (width - len(cells))
        if self._first_damage and file.damaged_lines > file.rows:
            raise self._first_damage
        if self._first_damage:
            self._console.warning(
                f"left out {counted(file.damaged_lines, 'line')} as damaged; {self._first_damage.message}",
                hint=self._first_damage.hint,
            )
        if not file.rows:
            raise self._no_rows

    def _read_header(self, sample: list[Record]) -> list[Record]:
        """Name the columns, and return the records of the sample that are data."""
        chosen = self.options.header_line
        if chosen and (not sample or sample[0].line != chosen):
            raise Failure(f"there is no header in line {chosen}", hint="Count from 1, blank lines included.")
        if not sample:
            raise self._first_damage or NoRows(f"the {'file' if self.file.format == 'csv' else 'sheet'} is empty")
        start, has_header = header.find(sample) if chosen is None else (0, chosen > 0)
        titles, body = sample[start].cells if has_header else [], sample[start + has_header :]
        widths = [len(record.cells) for record in body] or [0]
        width = max(len(titles), mode(widths)) if has_header else max(widths)
        self.file.header_line = sample[start].line if has_header else None

        hint = "If that is wrong, give the header's line with --header-line, or 0 for none."
        if start:
            above = excerpt(" ".join(sample[0].cells).strip())
            self._console.notice(f'the table starts at line {sample[start].line}, below "{above}"', hint=hint)
        if chosen is None and not has_header:
            self._console.warning("found no header, so the columns are numbered", hint=hint)
        if width == 1 and self.file.format == "csv" and not _ONE_WORD.fullmatch(sample[start].cells[0]):
            self._console.warning(
                "the file reads as a single column",
                hint="Name its delimiter with --delimiter, or remove the quotes if each whole line is in them.",
            )
        self._name_columns(titles, width)
        return body

    def _name_columns(self, titles: list[str], width: int) -> None:
        self.file.columns = header.column_names(titles, width)
        pairs = zip(self.file.columns, chain(titles, [""] * width), strict=False)
        if titles and (renamed := [name for name, title in pairs if name not in title]):
            self._console.notice(f"columns whose names were missing or not usable are called {quoted(renamed)}")

    def _damaged(self, first_line: int, last_line: int, failure: Failure) -> None:
        if not self.options.skip_damaged:
            raise failure
        self.file.damaged_lines += last_line - first_line + 1
        self._first_damage = self._first_damage or failure

    def _storable(self, record: Record) -> Record:
        whole, codec = "".join(record.cells), self.options.database_codec
        if "\0" not in whole and (whole.isascii() or storable(whole, codec) == whole):
            return record
        what = "NUL characters, which PostgreSQL" if "\0" in whole else "characters that the database's encoding"
        if what not in self._removed:
            self._console.warning(f"removed {what} cannot store, first in line {record.line}")
            self._removed.add(what)
        return Record(record.line, [storable(cell.replace("\0", ""), codec) for cell in record.cells])


def _within_column_limit(record: Record) -> Record:
    if len(record.cells) > MOST_COLUMNS:
        message = f"line {record.line} has {len(record.cells):,} cells, and a table holds at most {MOST_COLUMNS:,}"
        raise Failure(message, hint="Check --delimiter, or remove the columns that are not needed.")
    return record
