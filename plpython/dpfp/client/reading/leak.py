"""A leaked file, opened: its columns, its rows, and how it was read."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain, dropwhile, islice
from pathlib import PurePath
from statistics import mode

from dpfp.client.console import Console
from dpfp.client.database import storable
from dpfp.client.errors import Failure
from dpfp.client.reading import decoding, header
from dpfp.client.reading.content import MAX_SIZE, Content, open_content
from dpfp.client.reading.delimited import Delimited
from dpfp.client.reading.records import MOST_COLUMNS, Record
from dpfp.client.reading.workbook import Workbook
from dpfp.client.wording import counted, excerpt, printable, quoted

_SAMPLE_RECORDS = 200


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header_line: int | None = None  # 0 for none
    max_size: int = MAX_SIZE
    skip_damaged: bool = False
    database_codec: str = "utf-8"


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
    sheet: str | None = None
    header_line: int | None = None
    columns: list[str] = field(default_factory=list)
    rows: int = 0
    damaged_lines: int = 0


class Leak:
    def __init__(self, name: str, content: Content, options: Options, console: Console) -> None:
        self.file = File(name, content.size, content.sha256, content.gzipped)
        self.options, self._console = options, console
        self._first_damage: Failure | None = None
        records: Iterator[Record] = map(_within_column_limit, self._open(content))
        if options.database_codec != "utf-8":
            records = _storable(records, options.database_codec, console)
        if options.header_line:
            records = dropwhile(lambda record: record.line < (options.header_line or 0), records)
        self._records = chain(self._read_header(list(islice(records, _SAMPLE_RECORDS))), records)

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
            raise Failure("the file has a header but no rows", hint="If its only line is data, use --header-line 0.")

    def _open(self, content: Content) -> Iterator[Record]:
        file, options = self.file, self.options
        if content.is_zip:
            workbook = Workbook(content.data, options.sheet, options.max_size, self._console)
            file.format, file.sheet = "xlsx", workbook.sheet
            return workbook.records()
        if options.sheet is not None:
            raise Failure("the file is not a workbook, so it has no sheets", hint="Leave out --sheet.")
        text = decoding.decode(content.data, options.encoding, self._console)
        delimited = Delimited(text, options.delimiter, self._console)
        file.encoding, file.delimiter = text.encoding, delimited.delimiter
        return delimited.records(self._damaged)

    def _read_header(self, sample: list[Record]) -> list[Record]:
        """Name the columns, and return the records of the sample that are data."""
        chosen = self.options.header_line
        if chosen and (not sample or sample[0].line != chosen):
            raise Failure(f"there is no header in line {chosen}", hint="Count from 1, blank lines included.")
        if not sample:
            raise self._first_damage or Failure("the file is empty")
        start, has_header = header.find(sample) if chosen is None else (0, chosen > 0)
        titles, body = sample[start].cells if has_header else [], sample[start + has_header :]
        widths = [len(record.cells) for record in body] or [0]
        width = max(len(titles), mode(widths)) if has_header else max(widths)
        self.file.columns = header.column_names(titles, width)
        self.file.header_line = sample[start].line if has_header else None

        hint = "If that is wrong, give the header's line with --header-line, or 0 for none."
        if start:
            above = excerpt(" ".join(sample[0].cells).strip())
            self._console.notice(f'the table starts at line {sample[start].line}, below "{above}"', hint=hint)
        if chosen is None and not has_header:
            self._console.warning("found no header, so the columns are numbered", hint=hint)
        if width == 1 and self.file.format == "csv":
            self._console.warning(
                "the file reads as a single column",
                hint="Name its delimiter with --delimiter, or remove the quotes if each whole line is in them.",
            )
        pairs = zip(self.file.columns, chain(titles, [""] * width), strict=False)
        if has_header and (renamed := [name for name, title in pairs if name not in title]):
            self._console.notice(f"columns whose names were missing or not usable are called {quoted(renamed)}")
        return body

    def _damaged(self, first_line: int, last_line: int, failure: Failure) -> None:
        if not self.options.skip_damaged:
            raise failure
        self.file.damaged_lines += last_line - first_line + 1
        self._first_damage = self._first_damage or failure


def _storable(records: Iterator[Record], codec: str, console: Console) -> Iterator[Record]:
    warned = False
    for line, cells in records:
        kept = [cell if cell.isascii() else storable(cell, codec) for cell in cells]
        if kept != cells and not warned:
            console.warning(f"removed characters that the database's encoding cannot store, first in line {line}")
            warned = True
        yield Record(line, kept)


def _within_column_limit(record: Record) -> Record:
    if len(record.cells) > MOST_COLUMNS:
        message = f"line {record.line} has {len(record.cells):,} cells, and a table holds at most {MOST_COLUMNS:,}"
        raise Failure(message, hint="Check --delimiter, or remove the columns that are not needed.")
    return record


@contextmanager
def open_leak(path: str, options: Options, console: Console) -> Iterator[Leak]:
    """`path` may be "-", for standard input."""
    name = "standard input" if path == "-" else printable(PurePath(path).name)
    with ExitStack() as stack:
        with console.step("Reading"):
            leak = Leak(name, stack.enter_context(open_content(path, options.max_size)), options, console)
        yield leak
