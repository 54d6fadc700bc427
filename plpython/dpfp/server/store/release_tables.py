"""Creating and indexing the tables that hold a release's rows. Everything here runs elevated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import plpy

from dpfp.core.errors import INVALID_DATA, Refusal
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import quoted
from dpfp.server.store import layout
from dpfp.server.store.rights import elevated

if TYPE_CHECKING:
    from dpfp.server.store.releases import Release

_QUICK_TO_SORT = 20_000  # rows


def revoke_all(target: str, acl: str, name: str) -> None:
    """Take back every grant on an object. `acl` is a query for its privileges and its owner, given `name` as $1."""
    query = f"""
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM ({acl}) AS object (privileges, owner), aclexplode(privileges) WHERE grantee <> owner
    """
    for row in db.rows(query, name):
        db.run(f"REVOKE ALL ON {target} FROM {row['grantee']} CASCADE")


def make_private(relation: str) -> None:
    """Take back every grant, such as those that default privileges make on a new relation."""
    revoke_all(relation, "SELECT relacl, relowner FROM pg_class WHERE oid = $1::regclass", relation)


def create(release: "Release") -> None:
    marked = release.having("mark")
    typed = {name: plan.type for plan in release.plans for name in layout.typed_columns(plan)}
    definitions = [
        *(f"key_{plan.position} {plan.type.base} NOT NULL" for plan in release.key_plans),
        "digest int8 NOT NULL",
        *(f"{name} {sql} NOT NULL" for name, sql in layout.cell_columns(marked).items()),
        *(f"{name} {datatype.sql} {datatype.collation}" for name, datatype in typed.items()),
    ]
    # ANALYZE runs as the table's owner, a superuser, and would call a user's range type's own function.
    tuning = [
        f"ALTER {name} SET STATISTICS 0"
        for name, datatype in typed.items()
        if datatype.kind == "other" and not datatype.built_in
    ]
    tuning.append("ALTER digest SET STATISTICS 0")
    for plan in marked:  # the planner takes an expression to have as many values as the column under it
        cell = f"ALTER cell_{plan.position}"
        tuning += [f"{cell} SET STATISTICS 1", f"{cell} SET (n_distinct = {plan.marking.domain.size})"]
    tuning += [f"ALTER key_{plan.position} SET STATISTICS 10" for plan in release.key_plans]
    links = (plan for plan in release.plans if plan.live and plan.type.is_binary_key)
    tuning += [f"ALTER value_{plan.position} SET STATISTICS 10" for plan in links]
    for table in (release.table, release.hidden_table):
        db.run(f"CREATE TABLE {table} ({', '.join(definitions)})")
        db.run(f"ALTER TABLE {table} {', '.join(tuning)}")
        make_private(table)
    domains = [column for plan in marked for column in layout.domain_columns(release.id, plan)]
    db.run(f"CREATE VIEW {release.domains} AS SELECT {', '.join(domains)}")
    make_private(release.domains)


def duplicate_keys(name: str, key_columns: Sequence[str]) -> Refusal:
    hint = "Choose key_columns whose values identify a row."
    return Refusal(f"key {quoted(key_columns)} of {name} is not unique", hint=hint, sqlstate=INVALID_DATA)


def _linked_columns(release: "Release") -> list[list[str]]:
    """The links that the table has an index on, unless the key serves as one."""
    plans = {plan.name: plan for plan in release.plans}
    ends = (
        [link.columns for link in release.links if link.indexed and not link.marked]
        if release.source.dataset_id
        else []
    )
    ends = [names for names in dict.fromkeys(ends) if list(names) != release.key_columns[: len(names)]]
    return [[layout.visible_value(plans[name]) for name in names] for names in ends]


@elevated
def index(release: "Release") -> None:
    try:
        for table in (release.table, release.hidden_table):
            db.run(f"ALTER TABLE {table} ADD PRIMARY KEY ({release.key_list})")
    except plpy.spiexceptions.UniqueViolation:
        raise duplicate_keys(release.source.name, release.key_columns) from None
    if release.rows <= _QUICK_TO_SORT:  # a short row may have filled a gap in an earlier page, which shows nothing
        db.run("SELECT dpfp_private.sort_release($1::regclass)", release.table)
    if any(layout.typed_columns(plan) for plan in release.key_plans):
        visible = ", ".join(layout.visible_value(plan) for plan in release.key_plans)
        db.run(f"CREATE INDEX ON {release.table} ({visible})")
    for columns in _linked_columns(release):
        db.run(f"CREATE INDEX ON {release.table} ({', '.join(columns)})")
    db.run(f"ANALYZE {release.table}, {release.hidden_table}")
