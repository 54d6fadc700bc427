"""The rows in a dump's INSERT statements and COPY blocks. The dump is only read as text, and none of it is run."""

import re
from collections.abc import Iterator

from dpfp.client.errors import Failure
from dpfp.client.reading.decoding import Text
from dpfp.client.reading.records import LONGEST_RECORD, NoRows, Table
from dpfp.client.reading.sql_tokens import END, Scanner, Token, unescaped
from dpfp.client.reading.workspace import Spools, Workspace

_OPENING = re.compile(
    r"(?:[\s;]++|(?:--|#|\\[a-z])[^\n]*+|/\*.*?\*/)*+"
    r"(?:INSERT|REPLACE|COPY|CREATE|DROP|SET|BEGIN|START|PRAGMA|USE|LOCK|SELECT|ALTER|DELETE|TRUNCATE)(?=[\s;])"
    r"(?:\s+TABLE\b|[^,\n]*?[(;=\n])",
    re.IGNORECASE | re.DOTALL,
)
_SIGN_OF_DUMP = re.compile(
    r"\b(INSERT|REPLACE)\s[^;]{1,4000}?\bVALUES\s*\(|\bCREATE TABLE\s|\sFROM stdin;|^-- .* dump\b",
    re.IGNORECASE | re.MULTILINE,
)
# MySQL writes a quote as \', where the standard lets a string end in a backslash.
_SIGN_OF_MYSQL = re.compile(r"^-- (MySQL|MariaDB|phpMyAdmin)|^/\*M?!\d|\b(INTO|TABLE) `|\w\\'\w", re.MULTILINE)
_SIGN_OF_STANDARD = re.compile(r"^(-- PostgreSQL database dump|PRAGMA foreign_keys)", re.MULTILINE)
_MODIFIERS = {"INTO", "IGNORE", "OR", "REPLACE", "ABORT", "LOW_PRIORITY", "DELAYED", "IF", "NOT", "EXISTS"}
_CONSTRAINTS = {"CONSTRAINT", "PRIMARY", "UNIQUE", "FOREIGN", "CHECK", "LIKE"}
_MYSQL_CONSTRAINTS = {"KEY", "INDEX", "FULLTEXT", "SPATIAL"}
_CONVERSIONS = {"CAST", "CONVERT", "TO_DATE", "TO_TIMESTAMP"}
_UNISTR = re.compile(r"\\(?:\\|u?([0-9A-Fa-f]{4}))")


def is_dump(sample: str) -> bool:
    return bool(_OPENING.match(sample) and _SIGN_OF_DUMP.search(sample))


def tables(text: Text, workspace: Workspace) -> list[Table]:
    mysql = bool(_SIGN_OF_MYSQL.search(text.sample)) and not _SIGN_OF_STANDARD.search(text.sample)
    with text.open() as file:
        dump = _Dump(Scanner(file, mysql=mysql), Spools(workspace), mysql)
        try:
            dump.read()
        except EOFError:
            damage = Failure(f"the dump breaks off in line {dump.scanner.line}", hint="Get a complete copy of it.")
            if not any(spool.rows for spool in dump.spools.values()):
                raise damage from None
            workspace.pass_over(damage, "its end")
    if not (found := dump.spools.tables("sql")):
        raise NoRows("the file is SQL with no rows in it", hint="Rows are read from INSERT … VALUES and from COPY.")
    return found


class _Dump:
    def __init__(self, scanner: Scanner, spools: Spools, mysql: bool) -> None:
        self.scanner, self.spools = scanner, spools
        self._constraints = _CONSTRAINTS | _MYSQL_CONSTRAINTS if mysql else _CONSTRAINTS
        self._declared: dict[tuple[str, int], list[str]] = {}  # by table, and by how many values a row has

    def read(self) -> None:
        readers = {"INSERT": self._insert, "REPLACE": self._insert, "COPY": self._copy, "TABLE": self._table}
        while (token := self.scanner.take()) is not END:
            if reader := readers.get(token.keyword):
                reader()
        if self.scanner.cut_short:
            raise EOFError

    def _table(self) -> None:
        """For an INSERT that does not name its columns. Some dumps give no value for a generated one."""
        if (name := self._name()) and self.scanner.token.text == "(":
            columns = [item for item in self._list() if item and item[0].keyword not in self._constraints]
            stored = [item for item in columns if not any(token.keyword == "AS" for token in item)]
            for each in (stored, columns):
                self._declared[name, len(each)] = [item[0].identifier for item in each]

    def _insert(self) -> None:
        scanner = self.scanner
        if not (name := self._name()):
            return
        columns = self._columns()
        while scanner.token.keyword in ("OVERRIDING", "SYSTEM", "USER", "VALUE"):
            scanner.take()
        if scanner.token.keyword == "VALUES":
            scanner.take()
        elif scanner.token.text != "(":
            return
        while scanner.token.text == "(":
            line, items = scanner.line, list(self._list())
            if not any(len(item) > 2 and item[0].keyword in ("NEW", "OLD") for item in items):  # a trigger's body
                self._add(name, columns, line, list(map(_value, items)))
            if scanner.token.text != ",":
                return
            scanner.take()

    def _copy(self) -> None:
        scanner, name, columns = self.scanner, self._name(), self._columns()
        if not name or scanner.token.keyword != "FROM" or not scanner.take() or scanner.token.keyword != "STDIN":
            return
        for number, line in enumerate(scanner.lines(), scanner.line + 1):
            if line == "\\.":
                scanner.take()
                return
            cells = ["" if cell == "\\N" else unescaped(cell) for cell in line.split("\t")]
            if columns is None or len(cells) == len(columns):
                self._add(name, columns, number, cells)
            elif line:
                raise EOFError
        raise EOFError

    def _add(self, table: str, columns: list[str] | None, line: int, cells: list[str]) -> None:
        names = columns or self._declared.get((table, len(cells))) or []
        if len(names) != len(cells):
            names = [f"column_{number}" for number in range(1, len(cells) + 1)]
        self.spools[table].add_named(line, dict(zip(names, cells, strict=True)))

    def _name(self) -> str:
        scanner, parts = self.scanner, list[str]()
        while scanner.token.keyword in _MODIFIERS:
            scanner.take()
        while scanner.token.kind in ("word", "name", "string"):
            parts.append(scanner.take().identifier)
            if scanner.token.text != ".":
                break
            scanner.take()
        return ".".join(parts)

    def _columns(self) -> list[str] | None:
        return [item[0].identifier for item in self._list() if item] if self.scanner.token.text == "(" else None

    def _list(self) -> Iterator[list[Token]]:
        """The tokens between the commas of the parenthesis that comes next."""
        take, item, depth = self.scanner.take, list[Token](), 0
        take()
        for _ in range(LONGEST_RECORD >> 4):
            token = take()
            if token.kind != "sign":
                if token is END:
                    break
            elif depth == 0 and token.text in ",)":
                yield item
                if token.text == ")":
                    return
                item = []
                continue
            else:
                depth += (token.text in "([") - (token.text in ")]")
            item.append(token)
        raise EOFError


def _value(tokens: list[Token]) -> str:
    """A constant, whatever type it is cast to. Any other expression stays as the text that it is."""
    if not tokens:
        return ""
    first = tokens[0]
    if (literal := first.literal) is not None and (len(tokens) == 1 or tokens[1].text == "::"):
        return literal
    if first.keyword in ("NULL", "DEFAULT", "TRUE", "FALSE"):
        return first.text.lower() if first.keyword in ("TRUE", "FALSE") else ""
    literals = [literal for token in tokens if (literal := token.literal) is not None]
    if literals and (first.keyword in _CONVERSIONS or all(token.kind == "word" for token in tokens[:-1])):
        return literals[0]
    if literals and first.keyword == "UNISTR":  # this and the next are how sqlite3 writes line breaks
        return _UNISTR.sub(lambda found: chr(int(found[1], 16)) if found[1] else "\\", literals[0])
    if first.keyword == "REPLACE" and literals[2::2] and set(literals[2::2]) <= {"10", "13"}:
        for stand_in, code in zip(literals[1:5:2], literals[2::2], strict=False):
            literals[0] = literals[0].replace(stand_in, chr(int(code)))
        return literals[0]
    return "".join(token.text for token in tokens) if len(tokens) > 1 else first.identifier
