"""Telling a file's format by its bytes, whatever it is called."""

import re
from pathlib import Path

from dpfp.client.errors import Failure
from dpfp.client.reading import decoding, delimited, dumps, json_tables, parquet, sqlite, web_pages, workbook
from dpfp.client.reading.decoding import CONVERT
from dpfp.client.reading.records import Table
from dpfp.client.reading.unpacking import head, workbook_format
from dpfp.client.reading.workspace import Workspace

WORKBOOKS = ("xlsx", "xls", "ods")

_UNREADABLE = {
    b"%PDF-": ("a PDF document", CONVERT),
    b"PGDMP": ("a pg_dump archive", "Turn it into text, which runs none of it: pg_restore -f dump.sql FILE"),
    b"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it yourself, and give dpfp the folder."),
    b"Rar!\x1a\x07": ("a RAR archive", "Unpack it yourself, and give dpfp the folder."),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "Unpack it on the way in: zstd -dc FILE | dpfp accuse -"),
}
_BINARY = {b"\xd0\xcf\x11\xe0": workbook.xls, b"PAR1\x15": parquet.tables, b"SQLite format 3\0": sqlite.tables}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|!--|(html|head|body|meta|table|div|style|p|h[1-6])[\s>])", re.IGNORECASE)


def tables_in(path: Path, workspace: Workspace) -> list[Table]:
    start, options = head(path, 32), workspace.options
    for magic, (kind, hint) in _UNREADABLE.items():
        if start.startswith(magic):
            raise Failure(f"the file is {kind}", hint=hint)
    for magic, reader in _BINARY.items():
        if start.startswith(magic):
            return reader(path, workspace)
    if start.startswith(b"PK\x03\x04"):
        return (workbook.xlsx if workbook_format(path) == "xlsx" else workbook.ods)(path, workspace)

    text = decoding.decode(path, options.encoding, workspace.console)
    if options.delimiter is None and json_tables.is_json(text.sample):
        found = json_tables.tables(text, workspace)
    elif options.delimiter is None and _MARKUP.match(text.sample):
        found = web_pages.tables(text, workspace)
    elif options.delimiter is None and dumps.is_dump(text.sample):
        found = dumps.tables(text, workspace)
    else:
        found = delimited.tables(text, workspace)
    for table in found:
        table.encoding = text.encoding
    return found
