"""The tables of an HTML page, as a browser lays them out. Nothing is run or fetched."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser
from itertools import zip_longest

from dpfp.client.errors import Failure
from dpfp.client.reading.decoding import CONVERT, Text
from dpfp.client.reading.records import LONGEST_RECORD, MOST_COLUMNS, NoRows, Table, damage_explained, trimmed
from dpfp.client.reading.workspace import CHUNK, Spool, Spools, Workspace

_SPACE = re.compile(r"[ \t\r\n\f]+")
_PADDED_BREAK = re.compile(r" ?\n ?")


@dataclass
class _Grid:
    """A table that is still open."""

    spool: Spool
    row: list[str] = field(default_factory=list)
    cell: list[str] | None = None
    span: tuple[int, int] = (1, 1)  # the cell's columns and rows
    hanging: dict[int, tuple[str, int]] = field(default_factory=dict)  # cells from above, and their last rows
    line: int = 1
    in_head: bool = False
    head: list[list[str]] = field(default_factory=list)

    def end_cell(self) -> None:
        if self.cell is None:
            return
        text, self.cell = _PADDED_BREAK.sub("\n", "".join(self.cell)).strip(), None
        self._take_hanging()
        for _ in range(min(self.span[0], MOST_COLUMNS + 1 - len(self.row))):
            if self.span[1] > 1:
                self.hanging[len(self.row)] = (text, self.line + self.span[1] - 1)
            self.row.append(text)

    def end_row(self) -> None:
        self.end_cell()
        if not self.row:
            return
        self._take_hanging()
        if self.in_head and not self.spool.rows:
            self.head.append(self.row)
        else:
            self.end_head()
            self.spool.add(self.spool.rows + 1, trimmed(self.row))
        self.row, self.line = [], self.line + 1

    def end_head(self) -> None:
        """Several rows of headings become one, in which the lowest heading names each column."""
        if self.head:
            columns = zip_longest(*reversed(self.head), fillvalue="")
            self.spool.add(1, [next(filter(None, headings), "") for headings in columns])
        self.head, self.in_head = [], False

    def _take_hanging(self) -> None:
        while (above := self.hanging.get(len(self.row))) and above[1] >= self.line:
            self.row.append(above[0])


class _Page(HTMLParser):
    def __init__(self, spools: Spools) -> None:
        super().__init__()
        self._spools, self._open, self._hidden = spools, list[_Grid](), False

    def handle_starttag(self, tag: str, attributes: list[tuple[str, str | None]]) -> None:
        self._hidden = tag in ("script", "style")
        if tag == "table":
            self._open.append(_Grid(self._spools[f"table {len(self._spools) + 1}"]))
        elif self._open:
            grid = self._open[-1]
            if tag in ("td", "th"):
                grid.end_cell()
                given = dict(attributes)
                grid.cell, grid.span = [], (_span(given.get("colspan")), _span(given.get("rowspan")))
            elif tag in ("tr", "thead", "tbody", "tfoot"):
                grid.end_row()
                grid.in_head = grid.in_head if tag == "tr" else tag == "thead"
            elif tag == "br" and grid.cell is not None:
                grid.cell.append("\n")

    def handle_endtag(self, tag: str) -> None:
        self._hidden = False
        if self._open and tag in ("td", "th"):
            self._open[-1].end_cell()
        elif self._open and tag in ("tr", "thead", "table"):
            self._open[-1].end_row()
            if tag != "tr":
                (self._open.pop() if tag == "table" else self._open[-1]).end_head()

    def handle_data(self, data: str) -> None:
        if self._open and not self._hidden and (cell := self._open[-1].cell) is not None:
            cell.append(_SPACE.sub(" ", data))

    def close(self) -> None:
        super().close()
        while self._open:
            self.handle_endtag("table")


def _span(text: str | None) -> int:
    return max(int(text), 1) if text and text.isdecimal() and len(text) < 8 else 1


def tables(text: Text, workspace: Workspace) -> list[Table]:
    spools = Spools(workspace)
    page = _Page(spools)
    with text.open() as file, damage_explained("the HTML page"):
        while chunk := file.read(CHUNK):
            page.feed(chunk)
            if len(page.rawdata) > LONGEST_RECORD:
                raise Failure(f"the page has a tag or comment of over {LONGEST_RECORD:,} characters", hint=CONVERT)
        page.close()
    if not (found := spools.tables("html")):
        raise NoRows("the file is HTML or XML with no table in it", hint=CONVERT)
    for table in found:
        table.doubt = "a single row" if spools[table.name].rows == 1 else None
    return found
