"""The command line's grammar."""

import argparse
import codecs
import json
import math
import re
from pathlib import Path

from dpfp import __version__
from dpfp.client import wording
from dpfp.client.accusing import FALSE_ACCUSATION
from dpfp.client.reading.workspace import MAX_SIZE

_EXIT_CODES = "exit status: 0 done (for accuse: somebody is accused), 1 error, 2 wrong usage, 3 nobody is accused"


def parse(arguments: list[str] | None) -> argparse.Namespace:
    description = "Share private, fingerprinted copies of PostgreSQL tables, and find out whose copy leaked."
    parser = argparse.ArgumentParser("dpfp", description=description, epilog=_EXIT_CODES, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dpfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES, allow_abbrev=False)

    export = command("export", "share a table with a recipient and write their copy as CSV")
    export.add_argument("source", metavar="SOURCE", help="the table, named as in SQL")
    export.add_argument("recipient", metavar="RECIPIENT", help="the name that an accusation will give")
    export.add_argument(
        "-o", "--output", metavar="FILE", type=_output, required=True, help="the copy; its settings go to FILE.json"
    )
    export.add_argument("--force", action="store_true", help="replace those files if they exist")

    accuse = command("accuse", "find out whose copy a leaked file was made from")
    _add_file(accuse)
    accuse.add_argument("--source", metavar="TABLE", help="test this source only (default: all that you own)")
    accuse.add_argument(
        "--false-accusation",
        metavar="P",
        type=_probability,
        default=FALSE_ACCUSATION,
        help="the highest chance of accusing any innocent recipient (default: %(default)g)",
    )
    accuse.add_argument(
        "--columns", metavar="JSON", type=_mapping, help='renamed columns: {"in file": "in source", "to ignore": null}'
    )
    accuse.add_argument("--report", metavar="FILE.html", type=_output, help="also write the verdict as a web page")
    accuse.add_argument("--force", action="store_true", help="replace the report if it exists")

    load = command("import", "load a leaked file into a new table of text columns")
    _add_file(load)
    load.add_argument("table", metavar="TABLE", help="the table to create, named as in SQL")

    for each in (export, accuse, load):
        each.add_argument("-d", "--dbname", help="database name, connection string or URI (default: libpq's variables)")
        each.add_argument("--json", action="store_true", help="print the result as one JSON object")
        each.add_argument("-q", "--quiet", action="store_true", help="show no notices and no progress")
    return parser.parse_args(arguments)


def _add_file(parser: argparse.ArgumentParser) -> None:
    formats = "CSV, xlsx, xls, ods, Parquet, JSON, HTML, SQLite or an SQL dump, or an archive or folder of those"
    parser.add_argument("file", metavar="FILE", help=f"{formats}; - for standard input")
    group = parser.add_argument_group("reading the file (detected unless given)")
    group.add_argument("--encoding", metavar="NAME", type=_encoding, help="such as cp1252 or utf-16-le")
    group.add_argument("--delimiter", metavar="CHAR", type=_delimiter, help="one character, or the word tab")
    group.add_argument("--sheet", "--table", metavar="NAME", dest="sheet", help="read this sheet or table only")
    group.add_argument("--header-line", metavar="N", type=_line, help="the line of the column names; 0 for none")
    group.add_argument(
        "--max-size",
        metavar="SIZE",
        type=_size,
        default=MAX_SIZE,
        help=f"refuse a file that is or unpacks to more (default: {wording.size(MAX_SIZE)})",
    )


def _output(text: str) -> Path:
    if text == "-":
        raise argparse.ArgumentTypeError("name a file; standard output could be left half written")
    return Path(text)


def _probability(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 1e-9")
    return value


def _mapping(text: str) -> str:
    try:
        value = json.loads(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"not JSON: {error}") from None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError('not a JSON object, such as {"Years": "age"}')
    return text


def _encoding(text: str) -> str:
    try:
        "a".encode(text)  # unlike codecs.lookup, this refuses codecs such as zip and base64
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"unknown encoding {text!r}") from None
    return codecs.lookup(text).name


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} cannot separate cells; give one character, or the word tab")
    return character


def _line(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a line number or 0")
    return int(text)


def _size(text: str) -> int:
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?) *([KMG]?)B?", text.upper())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 500MB or 4GB")
    return int(float(found[1]) * wording.SIZE_UNITS.get(f"{found[2]}B", 1))
