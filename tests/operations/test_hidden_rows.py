"""Rows that a copy lacks or has twice: row policies and inheritance, here and on a remote server."""

import pytest

from sandbox.cluster import Cluster
from tests.operations.remotes import remote_database

TABLE = """
    CREATE TABLE {0} (id int PRIMARY KEY, tenant int, tier text);
    INSERT INTO {0} SELECT n, mod(n, 4), 'tier ' || mod(n / 4, 3) FROM generate_series(1, 800) n
"""
POLICY = "ALTER TABLE {0} ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON {0} USING (tenant = 1)"
FORCE = "ALTER TABLE {0} FORCE ROW LEVEL SECURITY"
HIDES = "WARNING: a row security policy may hide rows of"
FAMILY = """
    CREATE SCHEMA far; CREATE TABLE far.person (id int PRIMARY KEY, dx text);
    CREATE TABLE far.inpatient (PRIMARY KEY (id)) INHERITS (far.person);
    CREATE TABLE far.critical (PRIMARY KEY (id)) INHERITS (far.inpatient);
    INSERT INTO far.critical SELECT n, 'd' || mod(n * n, 5) FROM generate_series(1, 600) n
"""


@pytest.fixture(scope="module")
def server(installation):
    with Cluster(installation) as running:
        yield running


@pytest.fixture
def remote(server, db):
    with remote_database(server, db, "managed") as session:
        yield session


@pytest.fixture
def owned(db, new_role):
    role = new_role()
    db.run(f"CREATE SCHEMA r AUTHORIZATION {role}; GRANT USAGE ON SCHEMA r TO PUBLIC; SET ROLE {role}")
    db.run(f"{TABLE}; {POLICY}".format("r.t"))
    return db


@pytest.mark.parametrize(
    "call",
    ["dpfp_plan('r.t')", "dpfp_share('r.t', 'a')", "dpfp_preview('r.t')", "dpfp_share_dataset('r', 'a')"],
)
def test_a_policy_that_binds_the_owner_is_warned_of_even_to_a_superuser(owned, call):
    owned.run("SELECT dpfp_plan('r.t')")
    assert not owned.said(HIDES)
    owned.run(f"{FORCE.format('r.t')}; RESET ROLE; SELECT {call}")
    assert len(owned.said(f"{HIDES} r.t ")) == 1


@pytest.mark.parametrize(
    ("policies", "hides"),
    [
        ("CREATE POLICY everything ON r.t USING (true)", False),
        ("CREATE POLICY everything ON r.t TO postgres USING (true)", True),
        ("CREATE POLICY everything ON r.t FOR DELETE USING (true)", True),
        ("CREATE POLICY a ON r.t USING (true); CREATE POLICY b ON r.t AS RESTRICTIVE USING (id > 9)", True),
    ],
)
def test_the_warning_is_given_exactly_when_rows_are_missing(owned, policies, hides):
    owned.run(f"{FORCE.format('r.t')}; {policies}; SELECT dpfp_share('r.t', 'a')")
    assert (bool(owned.said(HIDES)), owned.value("SELECT rows < 800 FROM dpfp.sources")) == (hides, hides)


def test_a_policy_behind_a_view_is_warned_of(owned, new_role):
    owned.run("GRANT SELECT ON r.t TO PUBLIC; RESET ROLE; CREATE VIEW v AS TABLE r.t; CREATE VIEW w AS TABLE v")
    owned.run("SELECT dpfp_plan('w', key_columns => '{id}')")
    assert not owned.said(HIDES)
    owned.run(f"ALTER VIEW v OWNER TO {new_role()}; SELECT dpfp_plan('w', key_columns => '{{id}}')")
    assert owned.said(f"{HIDES} r.t ")


@pytest.mark.parametrize("suffix", ["('r.t'", "_dataset('r'"])
def test_a_refresh_says_that_a_policy_has_emptied_the_copy(owned, suffix):
    owned.run(f"SELECT dpfp_share{suffix}, 'a'); {FORCE.format('r.t')}; DROP POLICY own ON r.t")
    owned.run(f"SELECT dpfp_refresh{suffix})")
    assert owned.said(HIDES) and owned.said("lose most of their rows: 0 are left of 800")


@pytest.mark.parametrize("reissue", [False, True])
@pytest.mark.parametrize(("left", "warns"), [(399, True), (400, False)])
def test_a_refresh_that_removes_most_rows_warns(db, left, warns, reissue):
    db.run(TABLE.format("t"))
    db.share("t", options="max_epsilon => 9")
    db.run(f"DELETE FROM t WHERE id > {left}; SELECT dpfp_refresh('t', {reissue})")
    assert bool(db.said("lose most of their rows")) == warns


def test_a_remote_policy_is_warned_of_from_the_moment_that_it_binds_the_reader(db, remote, new_role):
    remote.run(f"CREATE SCHEMA far; {TABLE.format('far.t')}")
    role = new_role()
    db.run(f"SELECT dpfp_import_schema('managed', 'far', 'near'); ALTER FOREIGN TABLE near.t OWNER TO {role}")
    db.run(f"GRANT USAGE ON SCHEMA near TO {role}; SET ROLE {role}; SELECT dpfp_share('near.t', 'a')")
    assert not db.said(HIDES) + db.said("cannot tell")
    remote.run(POLICY.format("far.t"))
    db.run("SELECT dpfp_refresh('near.t'); RESET ROLE; SELECT dpfp_import_schema('managed', 'far', 'near')")
    assert len(db.said(f'{HIDES} near.t (on server "managed")')) == 2
    remote.run("CREATE POLICY everything ON far.t TO reader USING (true)")
    db.notices.clear()
    assert db.value("SELECT rows_returned FROM dpfp_refresh('near.t')") == 600
    assert not db.said(HIDES)
    assert db.rows("SELECT FROM pg_class WHERE relname ~ '^remote_'") == []


def test_a_plan_that_may_not_write_says_that_it_cannot_ask_the_remote(db, remote):
    remote.run(f"CREATE SCHEMA far; {TABLE.format('far.t')}")
    db.run("SELECT dpfp_import_schema('managed', 'far', 'near'); SET default_transaction_read_only = on")
    assert len(db.rows("SELECT FROM dpfp_plan('near.t')")) == 3
    assert db.said('cannot tell whether server "managed" hides rows')


@pytest.mark.parametrize("tables", ["NULL", "'{person,critical}'"])
def test_an_imported_child_is_read_through_its_parent_and_only_once(db, remote, tables):
    remote.run(FAMILY)
    assert db.column(f"SELECT relation::text FROM dpfp_import_schema('managed', 'far', 'near', {tables})") == [
        "near.person"
    ]
    assert db.said("whose rows are read through a parent table")
    db.run("SELECT dpfp_share_dataset('near', 'a')")
    assert db.rows("SELECT rows, epsilon_copy FROM dpfp.sources, dpfp.budget") == [(600, 2.002)]


def test_a_child_that_was_imported_by_itself_is_counted_beside_its_parent(db, remote):
    remote.run(FAMILY)
    db.run(
        "SELECT dpfp_import_schema('managed', 'far', 'near', ARRAY[name]) FROM unnest('{critical,person}'::text[]) name"
    )
    db.run("SELECT dpfp_share_dataset('near', 'a')")
    assert db.said('"critical" and "person" read rows of the same table, so a copy has two draws of "dx"')
    assert db.rows("SELECT epsilon_copy, epsilon_pooled FROM dpfp.budget") == [pytest.approx((4.002, 8.002))]


@pytest.mark.parametrize(("first", "second"), [("person", "critical"), ("critical", "person")])
def test_a_remote_parent_and_child_that_are_shared_apart_are_warned_of(db, remote, first, second):
    remote.run(FAMILY)
    for name in (first, second):
        db.run(
            f"SELECT dpfp_import_schema('managed', 'far', 'near', '{{{name}}}'); SELECT dpfp_share('near.{name}', 'a')"
        )
    assert db.said(f"near.{second} has rows of near.{first}, which is shared by itself")
