"""`dpfp export`: share a table or a dataset, and write the recipient's copy with its settings and a codebook."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import resources
from itertools import count
from pathlib import Path

from psycopg import sql

from dpfp.client import database
from dpfp.client.analyst import companions
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.delivery import csv_files, load_script, parquet_files
from dpfp.client.delivery.bundles import Bundle
from dpfp.client.delivery.views import View
from dpfp.client.errors import Failure, require_pyarrow
from dpfp.client.outputs import Output
from dpfp.client.sources import Source

FORMATS = ("csv", "parquet")

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".gz", ".tgz", ".bz2", ".xz", ".tar", ".sqlite", ".jsonl")
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # no file can have these names on Windows
_MEMBERS = """
    SELECT relname AS table, oid::regclass::text AS view FROM pg_class
    WHERE relnamespace = %s::regnamespace AND relkind = 'v' ORDER BY relname
"""


@dataclass(frozen=True)
class Request:
    source: Source
    recipient: str
    output: str  # as it was typed, since a final slash asks for a folder
    format: str | None = None
    realistic: bool | None = None
    force: bool = False


@dataclass(frozen=True)
class Written:
    table: str
    file: str
    rows: int
    sha256: str


@dataclass
class Export:
    """`view` is a dataset's schema. The files of a folder or zip, `codebook` and `script` too, are named within it."""

    source: str
    recipient: str
    view: str
    file: str
    sidecar: str | None = None
    rows: int = 0
    sha256: str = ""
    format: str = "csv"
    codebook: str = ""
    script: str | None = None
    tables: list[Written] = field(default_factory=list)


def export(connection: Connection, request: Request, console: Console) -> Export:
    path = Path(request.output)
    suffix = path.suffix.lower()
    format = request.format or ("parquet" if suffix == ".parquet" else "csv")
    if suffix in _OTHER_FORMATS:
        hint = "Name a .csv, .parquet or .zip file, or a folder."
        raise Failure(f"export writes Parquet or plain CSV, not {path.suffix}", hint=hint)
    if suffix[1:] in FORMATS and request.source.table is None:
        hint = f"Name a folder or a .zip file, with --format {suffix[1:]}."
        raise Failure(f"a dataset has a file for each table, so it does not fit in one {suffix} file", hint=hint)
    if suffix[1:] in FORMATS and suffix[1:] != format:
        raise Failure(f"--format {format} contradicts the name {path.name}", hint="Leave out --format.")
    if format == "parquet":
        require_pyarrow("writing Parquet")
    bundled = request.source.table is None or suffix == ".zip" or request.output.endswith(("/", "\\"))
    return (_as_bundle if bundled else _as_file)(connection, request, path, format, console)


def _as_file(connection: Connection, request: Request, path: Path, format: str, console: Console) -> Export:
    with (
        Output(path, force=request.force) as copy,
        Output(companions.settings_path(path), force=request.force) as sidecar,
        Output(companions.codebook_path(path), force=request.force) as codebook,
    ):
        with _shared(connection, request, console) as (result, (view,)):
            result.rows = _write(connection, view, copy, format, "Exporting", console)
        sidecar.write(companions.settings_text(view.settings))
        codebook.write(companions.codebook_text({path.name: view.settings}))
        sidecar.publish()
        codebook.publish()
        result.sha256 = copy.publish()
    result.format, result.sidecar, result.codebook = format, str(sidecar.path), str(codebook.path)
    result.tables = [Written(view.table, str(path), result.rows, result.sha256)]
    return result


def _as_bundle(connection: Connection, request: Request, path: Path, format: str, console: Console) -> Export:
    with Bundle(path, force=request.force) as bundle:
        with _shared(connection, request, console) as (result, views):
            for number, view in enumerate(views, 1):
                view.file = _file_name(view.table, format, views)
                with bundle.open(view.file) as output:
                    step = f"Exporting {view.file} ({number} of {len(views)})"
                    rows = _write(connection, view, output, format, step, console)
                    bundle.sha256[view.file] = output.publish()
                bundle.add(companions.settings_path(Path(view.file)).name, companions.settings_text(view.settings))
                result.tables.append(Written(view.table, view.file, rows, bundle.sha256[view.file]))
            with console.step("Writing the script"):
                bundle.add(load_script.NAME, load_script.text(connection, views))
        if format == "parquet":
            converter = resources.files("dpfp.client.delivery") / load_script.CONVERTER
            bundle.add(load_script.CONVERTER, converter.read_text("utf-8"))
        result.codebook = companions.codebook_path(path, folder=True).name
        bundle.add(result.codebook, companions.codebook_text({view.file: view.settings for view in views}))
        with console.step("Packing"):
            result.sha256 = bundle.publish()
    result.file += "/" * path.is_dir()
    result.format, result.script, result.rows = format, load_script.NAME, sum(each.rows for each in result.tables)
    return result


@contextmanager
def _shared(connection: Connection, request: Request, console: Console) -> Iterator[tuple[Export, list[View]]]:
    """The recipient's views, within one snapshot in which their rows, links and settings belong together."""
    source, dataset = request.source, request.source.table is None
    if dataset and request.realistic is not None:
        _require_noise(connection, source.name, request.realistic)
    call = sql.SQL("SELECT {}({}, {}{})::text").format(
        database.function(connection, "dpfp_share_dataset" if dataset else "dpfp_share"),
        source.name if dataset else sql.SQL("{}::oid").format(source.table),
        request.recipient,
        sql.SQL("" if dataset or request.realistic is None else f", realistic => {request.realistic}"),
    )
    with console.step("Sharing"):  # This commits. No row may leave before the fingerprint that traces it is stored.
        shared = database.value(connection, call)
    if dataset:
        name, members = source.name, connection.execute(_MEMBERS, [shared]).fetchall()
    else:
        name = database.value(connection, "SELECT source FROM dpfp.shares WHERE view = %s::regclass", shared)
        table = database.value(
            connection, "SELECT (parse_ident(%s, false))[cardinality(parse_ident(%s, false))]", name, name
        )
        members = [{"table": table, "view": shared}]
    with connection.transaction():
        # LOCK takes no snapshot, so a reissue that it waits for is seen whole.
        connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        with console.step("Sharing"):
            connection.execute(f"LOCK {', '.join(member['view'] for member in members)} IN ACCESS SHARE MODE")
        views = [View.describe(connection, **member) for member in members]
        yield Export(name, request.recipient, shared, str(Path(request.output))), views


def _require_noise(connection: Connection, dataset: str, realistic: bool) -> None:
    """A new dataset is realistic unless told otherwise, and a protected one keeps the noise that it has."""
    present = database.value(connection, "SELECT bool_or(realistic) FROM dpfp.sources WHERE dataset = %s", dataset)
    if present is None:
        connection.execute("SELECT pg_catalog.dpfp_protect_dataset(%s, realistic => %s)", (dataset, realistic))
    elif present != realistic:
        hint = "Leave that option out, or change its noise with dpfp_reconfigure_dataset."
        raise Failure(f"dataset {dataset} is protected with {'plain' if realistic else 'realistic'} noise", hint=hint)


def _write(connection: Connection, view: View, output: Output, format: str, name: str, console: Console) -> int:
    with console.step(name) as step:
        if format == "parquet":
            parquet_files.write(connection, view, output, step, console)
        else:
            csv_files.write(connection, view, output, step)
    return step.rows


def _file_name(table: str, format: str, views: list[View]) -> str:
    """One that is safe in a shell and on any file system, and that differs from the others in more than case."""
    stem = re.sub(r"\W+", "_", table, flags=re.ASCII).strip("_") or "table"
    stem += "_" * bool(_DEVICES.fullmatch(stem))
    names = (f"{stem}{f'_{number}' * (number > 1)}.{format}" for number in count(1))
    return next(name for name in names if name.lower() not in {view.file.lower() for view in views})
