"""Everyday uses of pg_dump other than a whole backup."""

import subprocess

import pytest

from tests.operations.support import copy_of, create_patients, new_database, patients, run
from tests.operations.versions import EARLIER, UPDATE, restore, start_as
from tests.support import SECRET

VIEW = "dpfp_shares.patients_sp_1"


@pytest.fixture
def dump(installation, cluster, db, tmp_path):
    def take(*options, user="postgres"):
        file = tmp_path / "dump"
        run(installation.bindir / "pg_dump", "-Fc", "--file", file, *options, cluster.conninfo(db.name, user))
        return file

    return take


@pytest.fixture
def other(cluster, db):
    with new_database(cluster, f"{db.name}_other") as database:
        yield database


def test_the_owner_of_the_database_dumps_its_own_tables_without_a_secret(installation, cluster, db, other, dump):
    role = f"{db.name}_app"
    db.run(f"CREATE ROLE {role} LOGIN; ALTER DATABASE {db.name} OWNER TO {role}; SET ROLE {role}")
    create_patients(db)
    db.share("patients")
    file = dump("--exclude-schema=dpfp*", user=role)
    script = run(installation.bindir / "pg_restore", "--file=-", file)
    assert SECRET.hex() not in script
    assert "dpfp_private" not in script
    restore(file, cluster, other)
    assert copy_of(other, "patients") == copy_of(db, "patients")


def test_a_database_that_is_built_from_the_schema_alone_starts_afresh(cluster, db, other, dump, new_role):
    reader = new_role()
    create_patients(db)
    db.run(f"SELECT dpfp_share('patients', 'a', '{reader}'), dpfp_share('patients', 'b', '{reader}')")
    db.run("CREATE VIEW report AS TABLE dpfp_shares.patients_b")
    restore(dump("--schema-only"), cluster, other)
    other.run(f"INSERT INTO patients {patients(1, 600)}")
    assert other.value("SELECT dpfp_share('patients', 'a')::text") == "dpfp_shares.patients_a"
    other.run("SELECT dpfp_share('patients', 'c')")
    assert other.accused("TABLE dpfp_shares.patients_a") == ["a"]
    assert other.rows("TABLE report") == []
    assert not other.value("SELECT has_table_privilege(%s, 'dpfp_shares.patients_a', 'SELECT')", reader)


def test_a_table_that_is_left_out_cuts_off_no_other_source(cluster, db, other, dump):
    db.run("CREATE SCHEMA clinic")
    for table in ("clinic.patients", "huge"):
        create_patients(db, table)
        db.run(f"SELECT dpfp_share('{table}', 'a'), dpfp_enqueue('{table}', '{{b}}')")
    db.run("ALTER TABLE clinic.patients RENAME TO people; ALTER SCHEMA clinic RENAME TO ward")
    restore(dump("--exclude-table=huge"), cluster, other)
    other.run("CALL dpfp_run_queue()")
    assert other.column("SELECT status FROM dpfp.queue ORDER BY id") == ["done", "failed"]
    assert other.column("SELECT source FROM dpfp.sources ORDER BY source_id") == ["ward.people", "huge (dropped)"]
    other.run("ALTER TABLE ward.people RENAME age TO years")
    assert other.value("SELECT rows_stale FROM dpfp_refresh('ward.people')") == 0


def test_a_rename_that_no_trigger_saw_links_no_other_table(cluster, db, other, dump):
    create_patients(db)
    db.run("SELECT dpfp_share('patients', 'a'); ALTER EVENT TRIGGER dpfp_after_alter DISABLE")
    db.run("ALTER TABLE patients RENAME TO people; CREATE TABLE patients ()")
    restore(dump(), cluster, other)
    assert other.column("SELECT source FROM dpfp.sources") == ["people"]


@pytest.mark.parametrize("trigger", ["ENABLE", "DISABLE"])
def test_a_restore_over_the_live_database_is_reported_and_repaired(installation, cluster, db, dump, trigger):
    db.run(f"ALTER EVENT TRIGGER dpfp_before_alter {trigger}")
    create_patients(db)
    db.share("patients", 2)
    db.run("DELETE FROM patients WHERE id <= 10; SELECT dpfp_refresh('patients'), dpfp_set_budget('patients', 50)")
    file, before = dump(), db.rows(f"TABLE {VIEW}")
    db.run("SELECT dpfp_share('patients', 'later'), dpfp_revoke('patients', 'sp_2')")
    db.run(f"INSERT INTO patients {patients(1, 2)}; SELECT dpfp_refresh('patients')")
    command = [installation.bindir / "pg_restore", "--clean", "--if-exists", "-d", cluster.conninfo(db.name), file]
    assert subprocess.run(command, capture_output=True).returncode == 1
    assert db.value(f"SELECT count(*) FROM {VIEW}") == (592 if trigger == "ENABLE" else 1182)
    for call in ("share('patients', 'x')", "refresh('patients')"):
        assert db.refusal(f"SELECT dpfp_{call}").message_hint == "Call dpfp_repair()."
    assert len(db.rows("SELECT * FROM dpfp_repair()")) == 3
    assert db.rows(f"TABLE {VIEW}")[2:] == before
    assert db.rows("SELECT * FROM dpfp_repair()") == []
    assert db.column("SELECT view::text FROM dpfp.shares WHERE recipient = 'sp_2'") == [None]
    assert db.value("SELECT count(*) FROM dpfp.budget_changes") == 1
    assert db.rows("SELECT rows_added, rows_removed FROM dpfp_refresh('patients')") == [(0, 2)]
    db.run("SELECT dpfp_share('patients', 'x')")
    for recipient in ("later", "x"):
        assert db.accused(f"TABLE dpfp_shares.patients_{recipient}") == [recipient]


@pytest.mark.parametrize("way", ["update", "restore"])
def test_a_release_that_0_1_0_refreshed_comes_in_key_order(installation, cluster, db, other, dump, way):
    folder = EARLIER[0]
    start_as(folder, cluster, db)
    restore_over = [installation.bindir / "pg_restore", "--exit-on-error", "-d", cluster.conninfo(db.name)]
    run(*restore_over, folder / "database.dump")
    moved = "WITH moved AS (DELETE FROM dpfp_private.release_2 WHERE mod(key_1, 7) = 0 RETURNING *)"
    db.run(f"{moved} INSERT INTO dpfp_private.release_2 TABLE moved")  # as its refreshes left them
    ids = "SELECT id FROM dpfp_shares.members_steady"
    assert db.column(ids) != sorted(db.column(ids))
    if way == "update":
        db.run(UPDATE)
    else:
        restore(dump(), cluster, other)
        db = other
    assert db.column(ids) == list(range(6, 151))
    db.run("ALTER TABLE members RENAME id TO number")
    assert db.rows("SELECT rows_added, rows_stale FROM dpfp_refresh('members')") == [(20, 0)]


def test_a_source_of_0_1_0_is_reconfigured_and_migrated(cluster, db):
    db.run("DROP EXTENSION dpfp, plpython3u")
    restore(EARLIER[0] / "database.dump", cluster, db)
    copy = "SELECT id, plan::text, age, batch FROM dpfp_shares.members_steady"
    before = db.rows(copy)
    db.run("""SELECT dpfp_reconfigure('members', columns => '{"region": "omit", "note": "keep"}')""")
    db.run("CREATE TYPE tier AS ENUM ('free', 'basic', 'plus', 'gold')")
    db.run("ALTER TABLE members ALTER plan TYPE tier USING plan::text::tier, ALTER id TYPE bigint; DROP TYPE plan")
    assert db.rows("SELECT * FROM dpfp_refresh('members')") == [(2, 20, 0, 0, 0)]
    assert db.rows(copy)[:-20] == before
    assert db.accused("TABLE dpfp_shares.members_steady") == ["steady"]
