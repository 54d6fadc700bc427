"""Asking a remote server which of its tables hide rows by a policy, and which inherit from which.

That takes foreign tables on its catalogs, which a table's owner may have no right to make. So they are made here for
the moment, and read through a view of that owner's, whose user mapping then applies.
"""

import secrets
from dataclasses import dataclass

from dpfp.server.postgres import db
from dpfp.server.postgres.lineage import is_restricted
from dpfp.server.postgres.messages import literal
from dpfp.server.store.rights import elevated

Name = tuple[str, str]  # a schema and a table

_CATALOGS = {
    "pg_catalog.pg_namespace": "oid oid, nspname text",
    "pg_catalog.pg_class": "oid oid, relname text, relnamespace oid, relowner oid, relrowsecurity bool, "
    "relforcerowsecurity bool",
    "pg_catalog.pg_inherits": "inhrelid oid, inhparent oid",
    "pg_catalog.pg_roles": "oid oid, rolname text, rolsuper bool, rolbypassrls bool",
    "pg_catalog.pg_policies": "schemaname text, tablename text, permissive text, roles text[], cmd text, qual text",
    "information_schema.enabled_roles": "role_name text",
}
_REMOTE_USER = """
    SELECT coalesce((SELECT option_value FROM pg_options_to_table(umoptions) WHERE option_name = 'user'), $2)
    FROM pg_user_mappings WHERE srvname = $1 AND usename IN ($2, 'public') ORDER BY umuser = 0 LIMIT 1
"""


@dataclass
class RemoteTables:
    hiding_rows: set[Name]
    parents: list[tuple[Name, Name]]  # of a child or a partition: its name, and its parent's


def _query(tables: dict[str, str], user: str) -> str:
    """The WITH queries fetch each catalog once, however many tables there are."""
    restricted = is_restricted("policies WHERE schemaname = nspname AND tablename = relname", "role IN (TABLE enabled)")
    return f"""
        WITH roles AS MATERIALIZED (TABLE {tables["pg_roles"]}),
        enabled AS MATERIALIZED (TABLE {tables["enabled_roles"]}),
        policies AS MATERIALIZED (TABLE {tables["pg_policies"]}),
        classes AS MATERIALIZED (
            SELECT class.*, nspname FROM {tables["pg_class"]} AS class
            JOIN {tables["pg_namespace"]} AS namespace ON namespace.oid = relnamespace
        )
        SELECT ARRAY[nspname, relname] AS name, NULL::text[] AS parent FROM classes
        WHERE relrowsecurity AND {restricted}
            AND NOT EXISTS (SELECT FROM roles WHERE rolname = {literal(user)} AND (rolsuper OR rolbypassrls))
            AND (relforcerowsecurity OR relowner NOT IN (SELECT oid FROM roles WHERE rolname IN (TABLE enabled)))
        UNION ALL
        SELECT ARRAY[child.nspname, child.relname], ARRAY[parent.nspname, parent.relname] FROM {tables["pg_inherits"]}
        JOIN classes AS child ON child.oid = inhrelid JOIN classes AS parent ON parent.oid = inhparent
    """


@elevated
def describe(server: str, reader: str) -> RemoteTables:
    """Describe a server of postgres_fdw as a local role sees it. This needs a transaction that may write."""
    prefix, tables = f"dpfp_private.remote_{secrets.token_hex(8)}", {}
    for catalog, columns in _CATALOGS.items():
        schema, name = catalog.split(".")
        tables[name] = f"{prefix}_{name}"
        options = f"schema_name '{schema}', table_name '{name}', fetch_size '10000'"
        db.run(f"CREATE FOREIGN TABLE {tables[name]} ({columns}) SERVER {db.quote(server)} OPTIONS ({options})")
    listed, user = ", ".join(tables.values()), db.value(_REMOTE_USER, server, reader) or reader
    db.run(f"GRANT SELECT ON {listed} TO {db.quote(reader)}")
    db.run(f"CREATE VIEW {prefix} AS {_query(tables, user)}")
    db.run(f"ALTER VIEW {prefix} OWNER TO {db.quote(reader)}")
    rows = db.rows(f"TABLE {prefix}")
    db.run(f"DROP VIEW {prefix}; DROP FOREIGN TABLE {listed}")
    return RemoteTables(
        {tuple(row["name"]) for row in rows if not row["parent"]},
        [(tuple(row["name"]), tuple(row["parent"])) for row in rows if row["parent"]],
    )
