"""The queue, migrations, new owners and dumps, for a dataset."""

import subprocess

import pytest

from tests.operations.shop import SCHEMA, add_rows, copies, create_shop, refreshed
from tests.operations.support import new_database, run
from tests.operations.versions import restore

REBUILD = """
    CREATE TABLE shop.new (LIKE shop.sale INCLUDING ALL); INSERT INTO shop.new TABLE shop.sale;
    DROP TABLE shop.sale; ALTER TABLE shop.new RENAME TO sale
"""


@pytest.fixture
def dump(installation, cluster, db, tmp_path):
    def take(*options):
        run(installation.bindir / "pg_dump", "-Fc", "--file", tmp_path / "dump", *options, cluster.conninfo(db.name))
        return tmp_path / "dump"

    return take


def test_the_queue_shares_and_refreshes_a_dataset(db, new_role, connect):
    reader = new_role()
    add_rows(create_shop(db), 301, 310)
    for expected in (1, 0):
        assert db.value("SELECT dpfp_enqueue_dataset('shop', '{b}', %s::regrole[])", [reader]) == expected
    assert "has no tables" in db.refusal("SELECT dpfp_enqueue_dataset('nope', '{b}')").message_primary
    db.run("CALL dpfp_run_queue(refresh => true)")
    assert db.rows("SELECT source, result FROM dpfp.queue ORDER BY id") == [
        ("shop", "dpfp_shop_b"),
        ("shop", "50 added, 0 removed, 0 returned, 0 stale, 0 updated"),
    ]
    assert connect(reader).value("SELECT count(*) FROM dpfp_shop_b.sale") == 1240


def test_a_rebuilt_member_is_reported_and_adopted(db):
    before = copies(create_shop(db, "pseudonyms => true"))
    db.run(REBUILD)
    db.run("CALL dpfp_run_queue(refresh => true)")
    assert "dpfp_adopt('shop.sale')" in db.value("SELECT error FROM dpfp.queue")
    db.run("SELECT dpfp_adopt('shop.sale')")
    assert (refreshed(db), copies(db)) == ((0, 0, 0), before)


@pytest.mark.parametrize("pseudonyms", [False, True])
def test_widened_and_renamed_keys_keep_their_links(db, pseudonyms):
    before = copies(create_shop(db, f"pseudonyms => {pseudonyms}, max_epsilon => 9"))
    db.run("ALTER TABLE shop.customer ALTER id TYPE bigint; ALTER TABLE shop.sale ALTER customer TYPE bigint")
    db.run("ALTER TABLE shop.customer RENAME id TO number; ALTER TABLE shop.sale RENAME customer TO buyer")
    assert (refreshed(db), copies(db)) == ((0, 0, 0), before)
    db.run("INSERT INTO shop.customer VALUES (5000000000); INSERT INTO shop.sale VALUES (1, 5000000000)")
    assert refreshed(db) == (2, 0, 0)
    assert db.value(f"SELECT count(*) FROM {SCHEMA}.sale JOIN {SCHEMA}.customer c ON c.id = customer") == 1201
    db.run("SELECT dpfp_refresh_dataset('shop', true)")
    assert db.value(f"SELECT count(*) FROM {SCHEMA}.sale JOIN {SCHEMA}.customer ON number = buyer") == 1201


def test_a_dataset_changes_hands_with_the_last_of_its_tables(db, new_role):
    alice, bob, rita = new_role(), new_role(), new_role()
    db.run(f"GRANT CREATE ON DATABASE {db.name} TO {alice}; SET ROLE {alice}")
    create_shop(db, grant_to=rita).run("RESET ROLE")
    reads = f"SELECT has_schema_privilege(%s, '{SCHEMA}', 'USAGE'), has_table_privilege(%s, '{SCHEMA}.sale', 'SELECT')"
    for table, owner, other in (("customer", alice, bob), ("product", alice, bob), ("sale", bob, alice)):
        db.run(f"ALTER TABLE shop.{table} OWNER TO {bob}")
        db.run(f"SET ROLE {owner}")
        assert db.column("SELECT source FROM dpfp.budget") == ["shop"]
        db.run("RESET ROLE")
        for role in (owner, rita, other):
            assert db.rows(reads, role, role) == [(role != other,) * 2]
    db.run(f"SET ROLE {alice}")
    for call in ("share_dataset('shop', 'x')", "reconfigure_dataset('shop')", "forget_dataset('shop', 'shop')"):
        assert db.refusal(f"SELECT dpfp_{call}").sqlstate == "42501"


def test_dropping_the_other_tables_does_not_hand_a_dataset_to_the_owner_of_one(db, new_role):
    other = new_role()
    create_shop(db).run(f"ALTER TABLE shop.product OWNER TO {other}; DROP TABLE shop.sale, shop.customer")
    db.run(f"SET ROLE {other}")
    assert db.refusal("SELECT dpfp_share_dataset('shop', 'mine')").sqlstate == "42501"
    assert not db.value("SELECT has_schema_privilege(%s, 'USAGE')", SCHEMA)


def test_a_dump_keeps_a_dataset_and_its_waiting_job(cluster, db, dump):
    create_shop(db, "pseudonyms => true").run("SELECT dpfp_enqueue_dataset('shop', '{b}', refresh => true)")
    with new_database(cluster, f"{db.name}_restored") as restored:
        restore(dump(), cluster, restored)
        assert copies(restored) == copies(db)
        for each in (db, restored):
            add_rows(each, 301, 310)
            each.run("CALL dpfp_run_queue()")
        assert copies(restored, "dpfp_shop_b") == copies(db, "dpfp_shop_b")
        assert restored.accused(f"TABLE {SCHEMA}.sale") == ["acme"]


def test_a_database_that_is_built_from_the_schema_alone_shares_under_the_same_names(cluster, db, dump):
    create_shop(db)
    with new_database(cluster, f"{db.name}_staging") as staging:
        restore(dump("--schema-only"), cluster, staging)
        staging.run("INSERT INTO shop.product SELECT 'p' || n FROM generate_series(0, 6) n")
        add_rows(staging, 1, 100)
        assert staging.value("SELECT dpfp_share_dataset('shop', 'acme')::text") == SCHEMA
        assert staging.value("SELECT to_regnamespace('dpfp_shop_other')") is None


def test_a_restore_over_the_live_database_is_repaired(installation, cluster, db, dump):
    before, file = copies(create_shop(db)), dump()
    db.run("SELECT dpfp_share_dataset('shop', 'later'), dpfp_revoke_dataset('shop', 'other')")
    command = [installation.bindir / "pg_restore", "--clean", "--if-exists", "-d", cluster.conninfo(db.name), file]
    assert subprocess.run(command, capture_output=True).returncode == 1
    assert db.refusal("SELECT dpfp_refresh_dataset('shop')").message_hint == "Call dpfp_repair()."
    db.run("SELECT dpfp_repair()")
    assert (refreshed(db), copies(db), copies(db, "dpfp_shop_other")) == ((0, 0, 0), before, {})
