"""The schema that holds one recipient's views of a dataset. Everything here runs elevated."""

import plpy

from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import literal
from dpfp.server.store.release_tables import revoke_all


def _is_ours(schema: str) -> bool | None:
    """None if there is no such schema."""
    query = "SELECT rolsuper FROM pg_namespace JOIN pg_roles ON pg_roles.oid = nspowner WHERE nspname = $1::name"
    ours: bool | None = db.value(query, schema)
    return ours


def _close_schema(schema: str) -> None:
    acl = "SELECT nspacl, nspowner FROM pg_namespace WHERE nspname = $1::name"
    revoke_all(f"SCHEMA {db.quote(schema)}", acl, schema)


def open_schema(schema: str, comment: str, owner: str | None, reader: str | None) -> None:
    """A recipient's schema for a dataset. Nobody but the extension's owner can put anything into it."""
    is_ours = _is_ours(schema)
    if is_ours is None:
        db.run(f"CREATE SCHEMA {db.quote(schema)}")
        db.run(f"COMMENT ON SCHEMA {db.quote(schema)} IS {literal(comment)}")
        _close_schema(schema)
    elif not is_ours:
        hint = "It is this recipient's name for the dataset. Rename or drop that schema."
        raise Refusal(f'schema "{schema}" belongs to another role', hint=hint, sqlstate=WRONG_STATE)
    for role, option in ((owner, " WITH GRANT OPTION"), (reader, "")):
        if role:
            db.run(f"GRANT USAGE ON SCHEMA {db.quote(schema)} TO {db.quote(role)}{option}")


def withdraw_schema(schema: str) -> None:
    """Once its views are withdrawn. It stays, closed to all, if one of them could only be emptied."""
    if _is_ours(schema):
        try:
            db.run(f"DROP SCHEMA {db.quote(schema)}")
        except plpy.spiexceptions.DependentObjectsStillExist:
            _close_schema(schema)
