"""Runs a command, and turns its result or its failure into output and an exit status."""

import io
import json
import os
import signal
import sys
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict
from datetime import datetime
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import psycopg

from dpfp.client import (
    accusing,
    arguments,
    database,
    exporting,
    hints,
    importing,
    previewing,
    report,
    sources,
    summaries,
)
from dpfp.client.analyst import commands as analyst
from dpfp.client.console import Console, Message
from dpfp.client.database import Connection
from dpfp.client.errors import Failure
from dpfp.client.outputs import Output
from dpfp.client.reading.opening import open_leak, open_tables
from dpfp.client.reading.workspace import Options
from dpfp.client.wording import printable


class Status(IntEnum):
    """Python exits with 1 on a crash and argparse with 2, so neither can be mistaken for a verdict."""

    DONE = 0
    ERROR = 1
    NOBODY_ACCUSED = 3
    INTERRUPTED = 130


class Outcome(NamedTuple):
    fields: dict[str, Any]
    summary: list[str]
    status: Status = Status.DONE


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # cancel the query and clean up, as for Ctrl-C
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    return run(sys.argv[1:])


def run(command_line: list[str]) -> Status:
    options = arguments.parse(command_line)
    console = Console(quiet=options.quiet, unspoken=(summaries.NOBODY,))
    try:
        outcome = _dispatch(options, console)
    except (Failure, psycopg.Error, OSError, UnicodeEncodeError, KeyboardInterrupt) as error:
        with console.rewording(hints.translated) if options.command == "accuse" else nullcontext():
            outcome = _failed(error, console)
    if options.json:
        fields = {**outcome.fields, "messages": [asdict(message) for message in console.messages]}
        _print(json.dumps(fields, indent=2, default=datetime.isoformat) + "\n")
    else:
        _print("".join(f"{printable(line)}\n" for line in outcome.summary))
    return outcome.status


def _dispatch(options: Namespace, console: Console) -> Outcome:
    if options.command in analyst.NAMES:  # these work on a file, with no database
        return Outcome(*analyst.run(options, console))
    command = {"preview": _preview, "export": _export, "import": _import, "accuse": _accuse}[options.command]
    with database.connect(options.dbname, console) as connection:
        return command(connection, options, console)


def _print(text: str) -> None:
    """A reader that stops early, as `head` does, changes nothing about the work or the status."""
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again on exit


def _preview(connection: Connection, options: Namespace, console: Console) -> Outcome:
    with Output(options.output, force=options.force) as page:
        page.keep_private()
        source = sources.find(connection, options.source, dataset=options.dataset or bool(options.tables))
        result = previewing.preview(connection, source, vars(options), console)
        page.write(previewing.render(result, console.messages))
        page.publish()
    fields = result.found | {"call": result.call, "file": str(page.path)}
    return Outcome(fields, summaries.of_preview(result, page.path))


def _export(connection: Connection, options: Namespace, console: Console) -> Outcome:
    source = sources.find(connection, options.source, dataset=options.dataset)
    request = exporting.Request(
        source, options.recipient, options.output, options.format, options.realistic, options.force
    )
    result = exporting.export(connection, request, console)
    return Outcome(asdict(result), summaries.of_export(result))


def _import(connection: Connection, options: Namespace, console: Console) -> Outcome:
    with open_leak(options.file, _reading(connection, options, skip_damaged=False), console) as leak:
        result = importing.import_leak(connection, leak, options.table, console)
    return Outcome(asdict(result), summaries.of_import(result))


def _accuse(connection: Connection, options: Namespace, console: Console) -> Outcome:
    page: Path | None = options.report
    if page and page.exists() and options.file != "-" and page.samefile(options.file):
        raise Failure("the report would replace the leaked file", hint="Give --report another name.")
    with (
        Output(page, force=options.force) if page else nullcontext() as output,
        open_tables(options.file, _reading(connection, options, skip_damaged=True), console) as tables,
    ):
        verdict = accusing.accuse(
            connection,
            tables,
            console,
            source=options.source,
            false_accusation=options.false_accusation,
            columns=options.columns,
        )
        if output:
            output.write(report.render(verdict, console.messages))
            output.publish()
    fields = asdict(verdict)
    del fields["schemes"]
    parts = {key: fields.pop(key) for key in ("tables", "skipped")}
    return Outcome(
        fields | {"report": page and str(page)} | (parts if len(verdict.tables) + len(verdict.skipped) > 1 else {}),
        summaries.of_verdict(verdict, console.messages) + ([f"The report is in {page}."] if page else []),
        Status.DONE if verdict.accused else Status.NOBODY_ACCUSED,
    )


def _reading(connection: Connection, options: Namespace, *, skip_damaged: bool) -> Options:
    return Options(
        options.encoding,
        options.delimiter,
        options.sheet,
        options.header_line,
        options.max_size,
        skip_damaged,
        database.codec(connection),
    )


def _failed(error: BaseException, console: Console) -> Outcome:
    match error:
        case Failure():
            message = Message("ERROR", error.message, hint=error.hint)
        case psycopg.Error() if error.diag.message_primary:
            message = Message.from_server(error.diag)
        case psycopg.Error():
            hint = "Check --dbname, or PGHOST, PGPORT, PGUSER and PGDATABASE."
            message = Message("ERROR", " ".join(str(error).split()), hint=hint)
        case UnicodeEncodeError():
            message = Message("ERROR", f"not valid text: {printable(error.object)}", hint="Use a UTF-8 locale.")
        case KeyboardInterrupt():
            message = Message("ERROR", "interrupted")
        case _:
            message = Message("ERROR", str(error))
    console.tell(message)
    fields = {"error": {**asdict(console.messages[-1]), "sqlstate": getattr(error, "sqlstate", None)}}
    return Outcome(fields, [], Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR)
