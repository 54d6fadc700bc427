"""What the readers share: the user's options, the size limit and a temporary folder."""

import marshal
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from dpfp.client import wording
from dpfp.client.console import Console
from dpfp.client.errors import Failure, Fatal
from dpfp.client.reading.records import MOST_COLUMNS, Damaged, Record, Table

MAX_SIZE = 1 << 30
_MOST_SPOOLS = 2000
CHUNK = 1 << 20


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


class Workspace:
    def __init__(self, folder: Path, options: Options, console: Console) -> None:
        self.options, self.console = options, console
        self.tables = 1  # how many are to be read
        self._paths = (folder / str(number) for number in count())
        self._spent: Counter[Hashable] = Counter()

    def new_path(self) -> Path:
        """Files are numbered, so no name in an archive decides where anything is written."""
        return next(self._paths)

    def spend(self, stage: Hashable, size: int, what: str) -> None:
        """Each stage of unpacking and reading is held to the size limit, over all files and tables together."""
        self._spent[stage] += size
        if self._spent[stage] > self.options.max_size:
            hint = "Raise the limit with --max-size. Part of a leak is usually enough to trace it."
            raise Fatal(f"{what} is larger than the limit of {wording.size(self.options.max_size)}", hint=hint)

    def pass_over(self, damage: Failure, what: str) -> None:
        """Tracing makes do with the rest of a damaged file, and importing does not."""
        if not self.options.skip_damaged:
            raise damage
        self.console.warning(f"left out {what} as damaged; {damage.message}", hint=damage.hint)


def too_many_tables(limit: int) -> Fatal:
    return Fatal(f"the file holds more than {limit:,} tables", hint="Save those that matter on their own.")


class Spool:
    """A table on disk, for formats in which tables follow or interrupt each other, or a column can come late."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._path = workspace, workspace.new_path()
        self._batch: list[tuple[int, list[str]]] = []
        self._batches = self._size = 0
        self.places: dict[str, int] = {}  # of the named columns
        self.rows = 0

    def add(self, line: int, cells: list[str]) -> None:
        size = len(cells) + sum(map(len, cells))
        self._workspace.spend("spooled", size, "the data in the file")
        self._batch.append((line, cells))
        self.rows += 1
        self._size += size
        if self._size > CHUNK // 16:
            with self._path.open("ab") as file:
                marshal.dump(marshal.dumps(self._batch), file)
            self._batch, self._batches, self._size = [], self._batches + 1, 0

    def add_named(self, line: int, row: Mapping[str, str]) -> None:
        if not row.keys() <= self.places.keys():
            self.name_columns(row)
        self.add(line, [row.get(name, "") for name in self.places])

    def name_columns(self, names: Iterable[str]) -> None:
        for name in names:
            self.places.setdefault(name, len(self.places))
        if len(self.places) > MOST_COLUMNS:
            message = f"it has over {MOST_COLUMNS:,} columns, which is the most that a table holds"
            raise Failure(message, hint="Remove the columns that are not needed.")

    def records(self, _: Damaged) -> Iterator[Record]:
        if self._batches:
            with self._path.open("rb") as file:
                for _number in range(self._batches):
                    yield from map(Record._make, marshal.loads(marshal.load(file)))
        yield from map(Record._make, self._batch)


class Spools(dict[str, Spool]):
    """A file's tables by name, each made when it is first asked for."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def __missing__(self, name: str) -> Spool:
        if len(self) >= _MOST_SPOOLS:
            raise too_many_tables(_MOST_SPOOLS)
        return self.setdefault(name, Spool(self._workspace))

    def tables(self, format: str) -> list[Table]:
        filled = ((name, spool) for name, spool in self.items() if spool.rows)
        return [Table(name, format, spool.records, list(spool.places) or None) for name, spool in filled]
