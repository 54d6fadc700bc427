"""What a name on the command line stands for: a table, or a dataset."""

from dataclasses import dataclass

from dpfp.client import database
from dpfp.client.database import Connection
from dpfp.client.errors import Failure

_IS_DATASET = """
    SELECT EXISTS (SELECT FROM dpfp.sources WHERE dataset = %(name)s) AS protected,
        EXISTS (SELECT FROM pg_namespace WHERE nspname = %(name)s) AS schema
"""


@dataclass(frozen=True)
class Source:
    name: str
    table: int | None  # its oid, and None for a dataset


def find(connection: Connection, name: str, *, dataset: bool) -> Source:
    """A table comes before a dataset of the same name, unless `dataset`. A schema can become a dataset."""
    database.function(connection, "dpfp_share")
    (found,) = connection.execute(_IS_DATASET, {"name": name})
    if dataset or any(found.values()):
        if dataset or not database.value(connection, "SELECT to_regclass(quote_ident(%s))", name):
            return Source(name, None)
    elif not database.value(connection, "SELECT to_regclass(%s)", name):
        hint = "Name a table as in SQL, such as sales.orders, or a dataset or schema."
        raise Failure(f'table or dataset "{name}" does not exist', hint=hint, sqlstate="42P01")
    return Source(name, database.relation_oid(connection, name))
