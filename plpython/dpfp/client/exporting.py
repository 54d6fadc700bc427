"""`dpfp export`: a recipient's view as a CSV file, with its public settings beside it."""

import hashlib
import json
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from psycopg import sql

from dpfp.client import database, formulas
from dpfp.client.console import Console, Step
from dpfp.client.database import Connection
from dpfp.client.errors import Failure
from dpfp.client.outputs import Output

_BATCH_ROWS = 2000
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".parquet", ".gz", ".zip")


@dataclass(frozen=True)
class Export:
    source: str
    recipient: str
    view: str
    file: str
    sidecar: str
    rows: int
    sha256: str


def export(connection: Connection, source: str, recipient: str, path: Path, console: Console, *, force: bool) -> Export:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise Failure(f"export writes plain CSV, not {path.suffix}", hint="Name a .csv file, and convert that.")
    with Output(path, force=force) as copy, Output(Path(f"{path}.json"), force=force) as sidecar:
        # This commits. No row may leave before the fingerprint that traces it is safely stored.
        with console.step("Sharing"):
            call = sql.SQL("SELECT {}(%s::oid, %s)::text").format(database.function(connection, "dpfp_share"))
            view = database.value(connection, call, database.relation_oid(connection, source), recipient)
        with connection.transaction(), console.step("Exporting") as step:
            # The view stays locked from here on, so the settings are those of the release whose rows were read.
            sha256 = _write_rows(connection, view, copy, step)
            call = sql.SQL("SELECT {}(%s::regclass)").format(database.function(connection, "dpfp_settings"))
            settings = database.value(connection, call, view)
            name = database.value(connection, "SELECT source FROM dpfp.shares WHERE view = %s::regclass", view)
        sidecar.write(json.dumps(settings, indent=2, ensure_ascii=False) + "\n")
        sidecar.publish()
        copy.publish()
    return Export(name, recipient, view, str(path), str(sidecar.path), step.rows, sha256)


def _write_rows(connection: Connection, view: str, output: Output, step: Step) -> str:
    """Returns the SHA-256 of what was written. `view` is a regclass as the server spells it, and so is quoted."""
    statement = sql.SQL("COPY (TABLE {}) TO STDOUT (FORMAT csv, HEADER)").format(sql.SQL(view))
    digest, written = hashlib.sha256(), 0
    with connection.cursor().copy(statement) as stream:
        records = (formulas.guard(str(record, "utf-8")) for record in stream)
        while batch := list(islice(records, _BATCH_ROWS)):
            text = "".join(batch)
            output.write(text)
            digest.update(text.encode())
            written += len(batch)
            step.rows = written - 1  # the first record is the header
    return digest.hexdigest()
