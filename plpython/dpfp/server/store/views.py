"""A recipient's view: its name, its definition and who may read it. A `view` is its quoted, qualified name."""

import hashlib
from collections.abc import Iterator
from itertools import count

import plpy

from dpfp.core.errors import Refusal
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import notice, quoted
from dpfp.server.store import layout
from dpfp.server.store.release_tables import make_private
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import SCHEMA_PREFIX

_NAME_BYTES = 63
_SUFFIX_DIGITS = 8


def qualified(name: str) -> str:
    return db.quote("dpfp_shares", name)


def exists(view: str) -> bool:
    return bool(db.value("SELECT to_regclass($1) IS NOT NULL", view))


def _has_schema(name: str) -> bool:
    """Or a role, whose search_path would lead into it."""
    return bool(
        db.run(
            "SELECT FROM pg_namespace WHERE nspname = $1::name UNION SELECT FROM pg_roles WHERE rolname = $1::name",
            name,
        )
    )


def free_names(table: str, source_id: int, recipient: str, for_schema: bool = False) -> Iterator[str]:
    """table_recipient; and where that is too long or taken, as much of it as fits before a short hash."""
    plain = f"{SCHEMA_PREFIX * for_schema}{table}_{recipient}"
    stem = plain.encode()[: _NAME_BYTES - _SUFFIX_DIGITS - 1].decode(errors="ignore")
    for attempt in count():
        digest = hashlib.sha256(f"{source_id} {attempt} {recipient}".encode()).hexdigest()
        name = f"{stem}_{digest[:_SUFFIX_DIGITS]}" if attempt else plain
        if db.value("SELECT octet_length($1)", name) <= _NAME_BYTES and not (
            _has_schema(name) if for_schema else exists(qualified(name))
        ):
            yield name


def _columns(release: Release) -> dict[str, str]:
    present = release.column_types().keys()
    return layout.view_columns([plan for plan in release.shown if present >= set(layout.typed_columns(plan))])


def _query(release: Release, share_id: int, columns: dict[str, str]) -> str:
    targets = ", ".join(f"{value} AS {db.quote(name)}" for name, value in columns.items())
    # The planner folds the one-row relations away. They also keep the view from being updatable.
    detoasted = f"(SELECT fingerprint || '' FROM dpfp_private.shares WHERE id = {share_id})"
    share = f"(SELECT {detoasted} AS fingerprint) AS share"
    return f"SELECT {targets} FROM {release.table}, {release.domains}, {share}"


def _nulls(view: str) -> dict[str, str]:
    """A NULL for each of a view's columns. An empty sub-select gives one without running a domain's checks."""
    query = """
        SELECT attname, format('(SELECT NULL::%s%s WHERE false)', format_type(atttypid, atttypmod),
            ' COLLATE ' || nullif(attcollation, 0)::regcollation) AS value
        FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 ORDER BY attnum
    """
    return {row["attname"]: row["value"] for row in db.rows(query, view)}


def _create(view: str, release: Release, share_id: int) -> None:
    db.run(f"CREATE VIEW {view} AS {_query(release, share_id, _columns(release))}")
    make_private(view)


def grant(view: str, role: str, may_pass_on: bool = False) -> None:
    db.run(f"GRANT SELECT ON {view} TO {db.quote(role)}{' WITH GRANT OPTION' * may_pass_on}")


def withdraw(view: str) -> None:
    """Drop a view. Any role can prevent that by making an object that depends on it, so then it is emptied instead."""
    try:
        db.run(f"DROP VIEW {view}")
    except plpy.spiexceptions.DependentObjectsStillExist as error:
        targets = ", ".join(f"{value} AS {db.quote(name)}" for name, value in _nulls(view).items())
        db.run(f"CREATE OR REPLACE VIEW {view} AS SELECT {targets} WHERE false")
        make_private(view)
        notice(f"{view} is now empty and closed to all, but cannot be dropped", error.spidata[1])


def _keep_shape(view: str, release: Release, share_id: int, blocked: "plpy.SPIError") -> None:
    """For a view that others depend on: a column that goes is NULL instead, and new ones come last."""
    nulls, columns = _nulls(view), _columns(release)
    try:
        db.run(f"CREATE OR REPLACE VIEW {view} AS {_query(release, share_id, nulls | columns)}")
    except plpy.spiexceptions.InvalidTableDefinition:
        hint = "Have those objects dropped first, or revoke that recipient's share."
        raise Refusal(str(blocked), detail=blocked.spidata[1], hint=hint, sqlstate=blocked.sqlstate) from None
    if emptied := [name for name in nulls if name not in columns]:
        notice(f"{view} cannot be made anew, so it has NULL in {quoted(emptied)}", blocked.spidata[1])


def _repoint(view: str, release: Release, share_id: int) -> None:
    """Show another release. A view whose columns change has to be made anew, and gets its readers back."""
    try:
        db.run(f"CREATE OR REPLACE VIEW {view} AS {_query(release, share_id, _columns(release))}")
    except plpy.spiexceptions.InvalidTableDefinition:
        readers = db.rows(
            """
            SELECT CASE grantee WHEN 0 THEN 'public' ELSE pg_get_userbyid(grantee) END AS role, is_grantable
            FROM pg_class, aclexplode(relacl) WHERE oid = $1::regclass AND privilege_type = 'SELECT'
            """,
            view,
        )
        try:
            db.run(f"DROP VIEW {view}")
        except plpy.spiexceptions.DependentObjectsStillExist as blocked:
            _keep_shape(view, release, share_id, blocked)
            return
        _create(view, release, share_id)
        for reader in readers:
            grant(view, reader["role"], reader["is_grantable"])


def show(view: str, release: Release, share_id: int) -> None:
    (_repoint if exists(view) else _create)(view, release, share_id)
