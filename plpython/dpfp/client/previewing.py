"""`dpfp preview`: what sharing would do, as one page for the owner. The server only rehearses, and stores nothing."""

import json
import math
from dataclasses import dataclass
from datetime import datetime
from statistics import fmean
from typing import Any

from psycopg import sql

from dpfp.client import database, pages
from dpfp.client.bars import Bars
from dpfp.client.console import Console, Message
from dpfp.client.database import Connection
from dpfp.client.errors import Failure
from dpfp.client.sources import Source

# The options that are arguments of dpfp_preview() or dpfp_preview_dataset(), with their types.
SETTINGS = {
    "epsilon": "float8",
    "realistic": "boolean",
    "changed": "float8",
    "epsilon_pooled": "float8",
    "columns": "jsonb",
    "max_recipients": "integer",
}
TABLE_SETTINGS = {"key_columns": "text[]"}
DATASET_SETTINGS = {
    "key_columns": "jsonb",
    "links": "jsonb",
    "tables": "regclass[]",
    "public_tables": "regclass[]",
    "subject": "regclass",
    "dates": "text",
    "pseudonyms": "boolean",
}
_SPENT = "SELECT recipients, epsilon_pooled::text FROM dpfp.budget WHERE source = %s AND recipients > 0"


@dataclass(frozen=True)
class Preview:
    found: dict[str, Any]  # as the server returned it
    call: str | None  # the SQL that applies these settings, unless the source has them
    time: datetime
    database: str

    @property
    def marked(self) -> list[dict[str, Any]]:
        return [column for table in self.found["tables"] for column in table["columns"] if column["action"] == "mark"]

    @property
    def changed(self) -> float:
        """The mean over the columns, as in the notice of a first share."""
        return fmean(column["expected_changed"] for column in self.marked)

    @property
    def gap(self) -> float:
        return fmean(Bars.of(column["distribution"]).distance for column in self.marked)

    @property
    def could_be_realistic(self) -> bool:
        return not self.found["settings"]["realistic"] and self.gap > 0.05

    @property
    def quickest(self) -> dict[str, Any] | None:
        """The table of which the fewest rows are enough to trace a leak."""
        enough = (table for table in self.found["tables"] if float(table["rows_to_accuse"]) <= table["rows"])
        return min(enough, key=lambda table: table["rows_to_accuse"], default=None)


def preview(connection: Connection, source: Source, options: dict[str, Any], console: Console) -> Preview:
    dataset = source.table is None
    own = DATASET_SETTINGS if dataset else TABLE_SETTINGS
    if wrong := [name for name in DATASET_SETTINGS if name not in own and options[name] is not None]:
        message = f"--{wrong[0].replace('_', '-')} is not for a single table"
        raise Failure(message, hint="Leave it out, or name a schema, which stands for all its tables.")
    if options["key_columns"] is not None and isinstance(options["key_columns"], list) == dataset:
        example = """'{"invoice": ["id"]}' for a dataset""" if dataset else "id,day for a single table"
        raise Failure("--key-columns has the wrong form", hint=f"Write --key-columns {example}.")
    types = {name: type for name, type in (SETTINGS | own).items() if options[name] is not None}
    given = {name: options[name] for name in types}
    for name in (name for name, type in types.items() if type.startswith("regclass")):
        tables = [
            _in_schema(connection, source.name, each) for each in ([given[name]] if name == "subject" else given[name])
        ]
        given[name] = tables[0] if name == "subject" else tables
    call = sql.SQL("SELECT {}({}{}) AS found, now()").format(
        database.function(connection, "dpfp_preview" + "_dataset" * dataset),
        source.name if dataset else sql.SQL("{}::oid").format(source.table),
        sql.Composed([sql.SQL(f", {name} => {{}}::{type}").format(given[name]) for name, type in types.items()]),
    )
    with connection.transaction(force_rollback=True), console.step("Previewing"):
        (row,) = connection.execute(call)
        found = row["found"]
        found["spent"] = connection.execute(_SPENT, [found["source"]]).fetchone() if found["protected"] else None
    return Preview(found, _call(found, given, dataset), row["now"], connection.info.dbname)


def _in_schema(connection: Connection, dataset: str, table: str) -> str:
    """A bare name is first looked for in the schema that the dataset is named after."""
    query = """
        SELECT to_regclass(format('%%I.%%I', %s::text, parts[1]))::text FROM parse_ident(%s) AS parts
        WHERE cardinality(parts) = 1
    """
    return database.value(connection, query, dataset, table) or table


def _call(found: dict[str, Any], given: dict[str, Any], dataset: bool) -> str | None:
    """dpfp_reconfigure_dataset() adds and removes tables, and takes no list of all of them."""
    if found["release"] or (found["protected"] and "tables" in given):
        return None
    function = ("dpfp_reconfigure" if found["protected"] else "dpfp_protect") + "_dataset" * dataset
    arguments = [_literal(found["source"]), *(f"{name} => {_literal(value)}" for name, value in given.items())]
    return f"SELECT {function}({', '.join(arguments)});"


def _literal(value: object) -> str:
    if isinstance(value, list):
        items = (
            item if item.replace(".", "_").isidentifier() else json.dumps(item, ensure_ascii=False) for item in value
        )
        value = "{" + ",".join(items) + "}"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return json.dumps(value).removesuffix(".0")


def render(result: Preview, messages: list[Message]) -> str:
    return pages.render(
        "preview.html",
        **result.found | {"tables": sorted(result.found["tables"], key=_importance)},
        preview=result,
        bars=Bars.of,
        fates=lambda table: list(map(fate, table["columns"])),
        certainty=_certainty,
        warnings=[message for message in messages if message.severity == "WARNING"],
    )


def fate(column: dict[str, Any]) -> str:
    """Its action, with keys and kept columns told apart by whether their true values show."""
    action: str = column["action"]
    return action if action not in ("key", "keep") else "pseudonym" if column["pseudonym"] else "open"


def _importance(table: dict[str, Any]) -> tuple[bool, bool, bool]:
    return not table["subject"], all(column["action"] != "mark" for column in table["columns"]), table["public"]


def _certainty(epsilon: float) -> str:
    """How sure of one of two values anyone can get who thought them equally likely. It is rounded up."""
    percent = 100 / (1 + math.exp(-float(epsilon)))
    if percent > 99.9:
        return "all but certain"
    return f"{math.ceil(percent)}% sure" if percent < 99 else f"{math.ceil(10 * percent) / 10}% sure"
