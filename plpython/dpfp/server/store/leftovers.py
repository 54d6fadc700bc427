"""Releases and views without a record, as a dump of the schema alone brings them."""

from dpfp.server.postgres import db
from dpfp.server.store import schemas, views
from dpfp.server.store.rights import elevated

_UNRECORDED = """
    SELECT oid::regclass::text AS name, substr(relname, 9)::bigint AS id FROM pg_class
    WHERE relnamespace = 'dpfp_private'::regnamespace AND relkind = 'r' AND relname ~ '^release_[0-9]+$'
        AND substr(relname, 9) NOT IN (SELECT id::text FROM dpfp_private.releases)
"""
_VIEWS = """
    SELECT DISTINCT ev_class::regclass::text AS name, nspname AS schema
    FROM pg_depend JOIN pg_rewrite ON pg_rewrite.oid = objid JOIN pg_class ON pg_class.oid = ev_class
    JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = $1::regclass
"""


@elevated
def clear() -> None:
    """Such a view would show a later share's fingerprint, so it goes. A table that has rows stays, and keeps its id."""
    emptied = set()
    for release in db.rows(_UNRECORDED):
        table = release["name"]
        for view in db.rows(_VIEWS, table):
            views.withdraw(view["name"])
            if view["schema"] != "dpfp_shares":
                emptied.add(view["schema"])
        if db.run(f"SELECT FROM {table} UNION ALL SELECT FROM {table}_hidden LIMIT 1"):
            counter = "dpfp_private.releases_id_seq"
            db.run(f"SELECT setval('{counter}', greatest(last_value, $1)) FROM {counter}", release["id"])
        else:
            db.run(f"DROP VIEW {table}_domains; DROP TABLE {table}, {table}_hidden")
    for schema in emptied:
        schemas.withdraw_schema(schema)
