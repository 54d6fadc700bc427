"""From a path to the tables in it."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path, PurePosixPath

from dpfp.client.console import Console
from dpfp.client.errors import Failure, Fatal
from dpfp.client.reading import formats
from dpfp.client.reading.decoding import CONVERT
from dpfp.client.reading.leak import SAMPLE_RECORDS, File, Leak, filled_records
from dpfp.client.reading.records import NoRows, Table
from dpfp.client.reading.unpacking import Unpacker
from dpfp.client.reading.workspace import Options, Workspace
from dpfp.client.wording import printable, quoted

# Within an archive or folder, a name tells a table of one column from prose, and prose with commas from a table.
_DOUBTS = {".md": "plain text", ".rst": "plain text", ".py": "a program", ".csv": None, ".tsv": None}


@dataclass(frozen=True)
class Skipped:
    name: str
    reason: str


class Tables:
    """`file` is the whole of what was given, `found` the tables in it, and `skipped` the parts that are not used."""

    def __init__(self, path: str, workspace: Workspace) -> None:
        self.workspace, self.options = workspace, workspace.options
        content = Unpacker(path, workspace).content
        self.file = File(content.name, content.size, content.sha256, content.packing[:1] == ["gzip"])
        self.found: list[Table] = []
        self.skipped: list[Skipped] = []
        failures = content.unreadable
        for name, file in content.files:
            try:
                self.found += self._tables_in(name, file)
            except Failure as failure:
                if isinstance(failure, Fatal) or not name:
                    raise
                failures.append((name, failure))
        if not self.found:
            raise nothing_to_read(failures)
        self.file.format = content.packing[-1] if any(name for name, _ in content.files) else self.found[0].format
        if self.options.sheet is not None:
            self.found = [self._named(self.options.sheet)]
            return
        for each in failures:
            self.skip(*each)
        if sure := [table for table in self.found if not table.doubt]:
            doubted = [Skipped(table.name, table.doubt) for table in self.found if table.doubt]
            if doubted:
                workspace.console.notice(f"left out what is not a table: {quoted(each.name for each in doubted)}")
            self.found, self.skipped = sure, self.skipped + doubted
        workspace.tables = len(self.found)

    def skip(self, name: str, failure: Failure) -> None:
        self.skipped.append(Skipped(name, failure.message))
        if isinstance(failure, NoRows):
            self.workspace.console.notice(f'left out "{name}": {failure.message}')
        else:
            self.workspace.console.warning(f'left out "{name}": {failure.message}', hint=failure.hint)

    def leak(self, table: Table) -> Leak:
        return Leak(replace(self.file), table, self.workspace)

    def only(self) -> Table:
        """For a command that takes one table. A workbook's or a page's other tables are often mere notes."""
        if len(self.found) == 1 and (self.options.sheet or self.file.format not in formats.WORKBOOKS):
            return self.found[0]
        names = [table.name for table in self.found]
        if self.file.format not in (*formats.WORKBOOKS, "html"):
            raise Failure(f"the file holds {len(names)} tables: {quoted(names)}", hint="Choose one with --table.")
        cells = {table.name: self._sample_cells(table) for table in self.found}
        if not any(cells.values()):
            raise Failure("the workbook is empty")
        chosen = max(self.found, key=lambda table: cells[table.name])
        if others := [name for name in names if cells[name] and name != chosen.name]:
            message = f'read {"sheet " * (chosen.format != "html")}"{chosen.name}" only, not {quoted(others)}'
            self.workspace.console.warning(message, hint="Choose another with --sheet.")
        return chosen

    def _tables_in(self, name: str, path: Path) -> list[Table]:
        with self.workspace.console.about(name):
            tables = formats.tables_in(path, self.workspace)
        for table in tables:
            within = printable(table.name) if len(tables) > 1 or not name else ""
            table.name = "/".join(filter(None, (name, within))) or "rows" * (len(tables) > 1)
            table.doubt = _DOUBTS.get(PurePosixPath(name).suffix.lower(), table.doubt)
        return tables

    def _named(self, wanted: str) -> Table:
        names = [table.name for table in self.found]
        if names == [""]:
            raise Failure("the file is a single table, so it has no sheets", hint="Leave out --sheet and --table.")
        chosen = [table for table in self.found if table.name == wanted] or [
            table for table in self.found if wanted in _short_names(table.name)
        ]
        if len(chosen) == 1:
            return chosen[0]
        whole, part = ("workbook", "sheet") if self.file.format in formats.WORKBOOKS else ("file", "table")
        problem = f'the {whole} has {"more than one" if chosen else "no"} {part} "{wanted}"'
        raise Failure(problem, hint=f"Its {part}s are {quoted(names)}.")

    def _sample_cells(self, table: Table) -> int:
        records = filled_records(table, table.records(lambda *_: None), self.workspace, "samples")
        return sum(len(record.cells) for record in islice(records, SAMPLE_RECORDS))


def _short_names(name: str) -> list[str]:
    """shop/invoice.csv and shop.invoice can both be called invoice."""
    last = PurePosixPath(name).name
    return [last, *last.split(".")]


def nothing_to_read(failures: list[tuple[str, Failure]]) -> Failure:
    if not failures:
        return Failure("the file holds no table", hint=CONVERT)
    name, first = failures[0]
    return Failure(f"no table in it can be read; {name}: {first.message}", hint=first.hint)


@contextmanager
def open_tables(path: str, options: Options, console: Console) -> Iterator[Tables]:
    """`path` is a file, a folder, or "-" for standard input."""
    with tempfile.TemporaryDirectory(prefix="dpfp-") as folder:
        with console.step("Reading"):
            tables = Tables(path, Workspace(Path(folder), options, console))
        yield tables


@contextmanager
def open_leak(path: str, options: Options, console: Console) -> Iterator[Leak]:
    """The file's one table, or the one that `options.sheet` names."""
    with open_tables(path, options, console) as tables:
        with console.step("Reading"):
            leak = tables.leak(tables.only())
        yield leak
