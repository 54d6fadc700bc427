"""xlsx, through openpyxl, which uses defusedxml against entity expansion when it is installed."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedRandom
from itertools import islice

from dpfp.client.console import Console
from dpfp.client.errors import Failure
from dpfp.client.reading.content import CONVERT, too_large
from dpfp.client.reading.records import Record, trimmed
from dpfp.client.wording import excerpt, quoted

_MOST_ROWS = 1 << 20  # Excel's limit
_SAMPLE_RECORDS = 200
# Styles and strings are parsed whole, so a part must also be no better compressed than real XML is.
_SMALL_PART = 1 << 22
_HIGHEST_RATIO = 100


class Workbook:
    def __init__(self, data: BufferedRandom, sheet: str | None, limit: int, console: Console) -> None:
        import openpyxl  # slow to load

        self._limit = self._allowance = limit
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which play no part here
        with _damage_explained():
            _check_archive(data, limit)
            book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
            self._sheets = {found.title: found for found in book.worksheets}
        if sheet is not None and sheet not in self._sheets:
            raise Failure(f'the workbook has no sheet "{sheet}"', hint=f"Its sheets are {quoted(self._sheets)}.")
        self.sheet = sheet or self._fullest_sheet(console)

    def records(self) -> Iterator[Record]:
        self._allowance = self._limit
        return self._records(self.sheet)

    def _fullest_sheet(self, console: Console) -> str:
        cells = {
            name: sum(len(record.cells) for record in islice(self._records(name), _SAMPLE_RECORDS))
            for name in self._sheets
        }
        if not any(cells.values()):
            raise Failure("the workbook is empty")
        chosen = max(cells, key=cells.__getitem__)
        if others := [name for name in cells if cells[name] and name != chosen]:
            console.warning(f'read sheet "{chosen}" only, not {quoted(others)}', hint="Choose another with --sheet.")
        return chosen

    def _records(self, name: str) -> Iterator[Record]:
        sheet = self._sheets[name]
        sheet.reset_dimensions()  # some programs record a wrong size
        with _damage_explained():
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                if line > _MOST_ROWS:
                    raise Failure(f'sheet "{name}" has more rows than a workbook can hold', hint=CONVERT)
                cells = [_text(value) for value in values]
                # A few bytes of XML can repeat a long string or span many columns, so count the sheet as CSV.
                self._allowance -= len(cells) + sum(map(len, cells))
                if self._allowance < 0:
                    raise too_large(f'sheet "{name}"', self._limit)
                if trimmed(cells):
                    yield Record(line, cells)


def _check_archive(data: BufferedRandom, limit: int) -> None:
    """The declared sizes can be relied on, because zipfile never unpacks more than was declared."""
    with zipfile.ZipFile(data) as archive:
        parts = archive.infolist()
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise Failure("the file is a zip archive, but not an xlsx workbook", hint=CONVERT)
    if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
        raise Failure("the workbook is compressed in a way that xlsx does not allow", hint=CONVERT)
    if sum(part.file_size for part in parts) > limit:
        raise too_large("the unpacked workbook", limit)
    for part in parts:
        if part.file_size > max(_SMALL_PART, _HIGHEST_RATIO * part.compress_size):
            raise Failure(
                f'"{part.filename}" in the workbook unpacks to more than {_HIGHEST_RATIO} times its size',
                hint="It may have been made to exhaust memory. If you trust the file, save it as CSV.",
            )


@contextmanager
def _damage_explained() -> Iterator[None]:
    """openpyxl meets a malformed workbook with whichever exception its code runs into."""
    try:
        yield
    except Failure:
        raise
    except Exception as error:
        cause = excerpt(str(error.__cause__ or error), 200)
        raise Failure(f"the workbook is damaged: {cause}", hint="Get a complete copy, or save it again.") from None


def _text(value: object) -> str:
    """A cell's value in PostgreSQL's spelling, whatever format it was displayed in."""
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return repr(value).removesuffix(".0")
        case datetime.datetime():
            return str(value).removesuffix(" 00:00:00")
    return str(value)
