"""JSON and JSON Lines: lists of rows at any depth, and the ways in which data frames save themselves."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TextIO

from dpfp.client.errors import Failure
from dpfp.client.reading.decoding import Text
from dpfp.client.reading.records import Table, spelled
from dpfp.client.reading.workspace import CHUNK, Spools, Workspace
from dpfp.client.wording import counted

LONGEST_VALUE = 1 << 27  # characters; a row, or an object that holds the whole table, is parsed in memory

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)  # no digit is lost
_REMARK = r"(?://|```)[^\n]*+\n|```\Z"  # a comment, or the fence around JSON that was pasted
_OPENING = re.compile(rf"(?:\s++|{_REMARK})*+")
_START = re.compile(r'\[\s*([{\[]|]\s*$|("[^"]*"|-?[\d.]+|null)\s*,)|\{\s*"')
_BETWEEN_VALUES = re.compile(rf"(?:[\s,\]]++|{_REMARK})*+")
_LINE_OF_VALUES = re.compile(r'\[(?:[^\[\]{}"\n]++|"(?:[^"\\\n]|\\.)*+")*+]\s*\n\s*\[')
_SETTINGS = {"format", "scheme", "key_columns", "columns"}


def is_json(sample: str) -> bool:
    return bool(_START.match(sample, _skip(_OPENING, sample, 0)))


def _skip(pattern: re.Pattern[str], text: str, place: int) -> int:
    return found.end() if (found := pattern.match(text, place)) else place


def tables(text: Text, workspace: Workspace) -> list[Table]:
    spools, damage = Spools(workspace), list[Failure]()
    start = _skip(_OPENING, text.sample, 0)
    in_array = text.sample[start] == "[" and not _LINE_OF_VALUES.match(text.sample, start)
    try:
        with text.open() as file:
            values = _values(file, start + in_array, damage)
            first, second = next(values, None), next(values, None)
            alone = first[1] if first and not second and not in_array and isinstance(first[1], dict) else None
            if not (alone and _add_document(spools, "", alone)):
                for opening in filter(None, (first, second)):
                    _add_row(spools, "", *opening)
                for line, value in values:
                    _add_row(spools, "", line, value)
    except RecursionError:
        raise Failure("the JSON is nested too deeply", hint="Save its rows as a list of objects.") from None
    found = spools.tables("json")
    if damage and not found:
        raise damage[0]
    if damage:
        workspace.pass_over(damage[0], counted(len(damage), "line"))
    if found and alone and alone.keys() >= _SETTINGS:
        return [replace(found[0], doubt="a copy's settings")]
    return found


def _values(file: TextIO, place: int, damage: list[Failure]) -> Iterator[tuple[int, Any]]:
    """The elements of the outer array, or the values that follow each other, each with its line."""
    buffer, line, more = file.read(place + CHUNK), 1, True
    counted_to = 0
    while True:
        place = _skip(_BETWEEN_VALUES, buffer, place)
        line, counted_to = line + buffer.count("\n", counted_to, place), place
        try:
            value, place = _DECODER.raw_decode(buffer, place)
        except json.JSONDecodeError as error:
            if more and (error.pos > len(buffer) - 16 or error.msg.startswith("Unterminated")):
                if len(buffer) - place >= LONGEST_VALUE:
                    message = f"the JSON value at line {line} is longer than {LONGEST_VALUE:,} characters"
                    raise Failure(message, hint="Save it as a list of rows, or with one row on each line.") from None
                added = file.read(max(CHUNK, len(buffer) - place))
                buffer, place, counted_to, more = buffer[place:] + added, 0, 0, bool(added)
                continue
            if place == len(buffer):
                return
            problem = f"line {line} is not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting')})"
            damage.append(damage[0] if damage else Failure(problem, hint="Get a complete copy, or repair that line."))
            buffer, place, counted_to = _from_next_row(buffer[place:], file), 0, 0
            line += 1
        else:
            yield line, value


def _from_next_row(rest: str, file: TextIO) -> str:
    """What follows the line in which `rest` starts."""
    while rest and "\n" not in rest:
        rest = file.read(CHUNK)
    return rest.partition("\n")[2]


def _add_row(spools: Spools, table: str, line: int, row: Any) -> None:
    if isinstance(row, dict):
        if cells := dict(_cells(spools, table, line, row, "")):
            spools[table].add_named(line, cells)
    elif isinstance(row, list):
        spools[table].add(spools[table].rows + 1, list(map(spelled, row)))


def _cells(spools: Spools, table: str, line: int, row: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    """An object within a row gives columns such as customer.country, and a list of objects is a table of its own."""
    for key, value in row.items():
        if isinstance(value, str):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _cells(spools, table, line, value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            for child in value:
                _add_row(spools, _path(table, prefix + key), line, child)
        elif value != []:
            yield prefix + key, spelled(value)


def _add_document(spools: Spools, name: str, document: dict[str, Any]) -> bool:
    """Finds the tables in an object that is not itself a row, and says whether there are any."""
    if (rows := _frame(document)) is not None:
        for line, row in enumerate(rows, 1):
            _add_row(spools, name, line, row)
        return True
    found = False
    for key, value in document.items():
        if isinstance(value, dict):
            found |= _add_document(spools, _path(name, key), value)
        elif isinstance(value, list) and value and isinstance(value[0], dict | list):
            for line, row in enumerate(value, 1):
                _add_row(spools, _path(name, key), line, row)
            found = True
    if found and "schema" in document and "data" in document:  # pandas describes the columns as if in a table
        spools.pop(_path(name, "schema.fields"), None)
    return found


def _frame(document: dict[str, Any]) -> Iterator[dict[str, Any]] | None:
    """The rows of a table that is saved as names and lists, by column, or by the rows' labels."""
    names, values = document.get("columns"), list(document.values())
    rows = document.get("data", document.get("rows"))
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        names = [spelled(name.get("name") if isinstance(name, dict) else name) for name in names]
        labels = document.get("index")
        if isinstance(labels, list) and len(labels) == len(rows):
            names, rows = ["index", *names], [[label, *row] for label, row in zip(labels, rows, strict=True)]
        return (dict(zip(names, row, strict=False)) for row in rows)
    if values and all(
        isinstance(value, list) and len(value) == len(values[0]) > 0 and _plain(value) for value in values
    ):
        return (dict(zip(document, row, strict=True)) for row in zip(*values, strict=True))
    if len(values) < 2 or not all(isinstance(value, dict) and _plain(value.values()) for value in values):
        return None
    inner, outer = all(map(str.isdigit, values[0])), all(map(str.isdigit, document))
    if inner > outer or (inner == outer and len(values[0]) > len(values)):
        return (
            {"index": label} | {name: column.get(label) for name, column in document.items()} for label in values[0]
        )
    return ({"index": label} | row for label, row in document.items())


def _plain(values: Any) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def _path(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key
