"""Sharing tables that dpfp_import_schema() brought in from servers without dpfp."""

from contextlib import ExitStack

import pytest

from sandbox.cluster import Cluster
from sandbox.installation import Installation
from tests.operations.remotes import add_patients, create_clinic, declared, remote_database
from tests.operations.support import add_checkpoint, footprint, holding_checkpoint, wait_until
from tests.operations.versions import dump_and_restore
from tests.support import SECRET, Database

TABLES = ("patient", "stay", "ward")
IMPORT = "SELECT dpfp_import_schema('server_0', 'clinic', 'clinic')"
REFRESH = "SELECT table_name, rows_added, rows_removed FROM dpfp_refresh_dataset('clinic') ORDER BY 1"
ORPHANS = "SELECT FROM {0}.stay FULL JOIN {0}.patient ON id = patient WHERE id IS NULL OR patient IS NULL"


@pytest.fixture(scope="module")
def servers():
    with Installation(with_dpfp=False) as plain, Cluster(plain) as first, Cluster(plain) as second:
        yield first, second


@pytest.fixture
def remotes(db, servers):
    with ExitStack() as stack:
        yield [stack.enter_context(remote_database(server, db, f"server_{n}")) for n, server in enumerate(servers)]


@pytest.fixture
def shards(db, remotes):
    """`clinic.patient` and `clinic.stay` over two servers, each of which has all the wards."""
    for number, (remote, patients) in enumerate(zip(remotes, ("1, 300", "301, 600"), strict=True)):
        create_clinic(remote, patients)
        db.run(f"SELECT dpfp_import_schema('server_{number}', 'clinic', 'shard_{number}')")
    db.run("CREATE SCHEMA clinic; ALTER TABLE shard_0.ward SET SCHEMA clinic")
    for table, key in (("patient", "id"), ("stay", "patient")):
        db.run(
            f"""
            CREATE TABLE clinic.{table} (LIKE shard_0.{table} INCLUDING GENERATED) PARTITION BY RANGE ({key});
            ALTER TABLE clinic.{table} ATTACH PARTITION shard_0.{table} FOR VALUES FROM (MINVALUE) TO (301);
            ALTER TABLE clinic.{table} ATTACH PARTITION shard_1.{table} FOR VALUES FROM (301) TO (MAXVALUE);
            """
        )
    return remotes


@pytest.fixture
def managed(db, remotes):
    create_clinic(remotes[0])
    db.run(IMPORT)
    return remotes[0]


@pytest.fixture
def local(cluster, db):
    """Another database, in which the same tables are real."""
    with cluster.database(f"{db.name}_local") as connection:
        local = Database(connection)
        create_clinic(local)
        yield local


def share(db, options=""):
    """The schemas of three recipients."""
    db.run(f"SELECT dpfp_protect_dataset('clinic', secret => %s {options and ', ' + options})", SECRET)
    return db.column("SELECT dpfp_share_dataset('clinic', 'sp_' || n)::text FROM generate_series(1, 3) AS n")


def copy_in(db, schema):
    return {table: db.dicts(f"TABLE {schema}.{table} ORDER BY 1, 2") for table in TABLES}


def wait_at_checkpoint(remote):
    wait_until(lambda: remote.rows("SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"))


@pytest.mark.parametrize("options", ["", "subject => 'clinic.patient', dates => 'shift', pseudonyms => true"])
def test_a_managed_database_gives_the_plan_and_the_copies_of_a_local_one(db, managed, local, options):
    plan = f"SELECT * FROM dpfp_plan_dataset('clinic', secret => %s {options and ', ' + options})"
    assert db.rows(plan, SECRET) == local.rows(plan, SECRET)
    schemas = share(db, options)
    assert schemas == share(local, options)
    assert copy_in(db, schemas[0]) == copy_in(local, schemas[0])
    assert list(copy_in(db, schemas[0])["patient"][0]) == ["id", "ward", "triage", "age", "months"]

    for session in (managed, local):
        add_patients(session, "601, 650")
        session.run("DELETE FROM clinic.stay WHERE patient <= 10")
    assert db.rows(REFRESH) == local.rows(REFRESH) == [("patient", 50, 0), ("stay", 100, 20), ("ward", 0, 0)]
    assert copy_in(db, schemas[1]) == copy_in(local, schemas[1])


def test_one_table_needs_no_options(db, managed):
    assert db.accused(f"TABLE {db.share('clinic.stay', 3)[1]}") == ["sp_2"]


def test_the_remote_is_read_with_the_mapping_of_the_tables_owner(db, remotes, new_role):
    create_clinic(remotes[0])
    steward = new_role()
    db.run(
        f"""
        DROP USER MAPPING FOR PUBLIC SERVER server_0;
        CREATE USER MAPPING FOR {steward} SERVER server_0 OPTIONS (user 'reader', password_required 'false');
        GRANT USAGE ON FOREIGN SERVER server_0 TO {steward}; CREATE SCHEMA clinic AUTHORIZATION {steward};
        SET ROLE {steward}; {IMPORT}; SELECT dpfp_share_dataset('clinic', 'a'); RESET ROLE;
        """
    )
    add_patients(remotes[0], "601, 610")
    db.run(REFRESH)
    assert db.value("SELECT count(*) FROM dpfp_clinic_a.stay") == 1220


@pytest.mark.parametrize("refresh", [False, True])
def test_all_tables_are_read_in_one_snapshot(db, managed, background, refresh):
    if refresh:
        share(db)
    add_checkpoint(managed, "clinic.patient", "postgres")
    with holding_checkpoint(managed):
        call = background(db.run, REFRESH) if refresh else background(share, db)
        wait_at_checkpoint(managed)
        add_patients(managed, "601, 650")
        managed.run("DELETE FROM clinic.stay WHERE patient <= 10; INSERT INTO clinic.ward VALUES (9, 1)")
    call.result()
    assert [len(rows) for rows in copy_in(db, "dpfp_clinic_sp_1").values()] == [600, 1200, 8]
    assert db.rows(ORPHANS.format("dpfp_clinic_sp_1")) == []


@pytest.mark.parametrize("call", [REFRESH, "SELECT dpfp_share_dataset('again', 'a')"])
def test_a_remote_that_goes_down_leaves_nothing_and_is_not_needed(db, servers, background, call):
    with Cluster(servers[0].installation) as doomed, remote_database(doomed, db, "server_0") as remote:
        create_clinic(remote)
        db.run(f"{IMPORT}; SELECT dpfp_import_schema('server_0', 'clinic', 'again')")
        schemas = share(db)
        add_patients(remote, "601, 650")
        add_checkpoint(remote, "clinic.ward", "postgres", row=5)
        before = footprint(db), copy_in(db, schemas[1]), db.rows("SELECT nspname FROM pg_namespace ORDER BY 1")
        remote.run("SELECT pg_advisory_lock(1)")
        failing = background(db.refusal, call)
        wait_at_checkpoint(remote)
        for session in remote.column("SELECT pid FROM pg_stat_activity WHERE usename = 'reader'"):
            remote.run("SELECT pg_terminate_backend(%s)", session)  # first, or the lock's release would let it finish
        doomed.terminate()
        assert failing.result().sqlstate[:2] in ("08", "57")
        assert "could not connect" in db.refusal(call).message_primary
        assert (
            footprint(db),
            copy_in(db, schemas[1]),
            db.rows("SELECT nspname FROM pg_namespace ORDER BY 1"),
        ) == before

        db.run("SELECT dpfp_share_dataset('clinic', 'late')")
        assert db.accused(f"TABLE {schemas[1]}.stay") == ["sp_2"]
        assert db.accused("TABLE dpfp_clinic_late.patient") == ["late"]


def test_a_dataset_goes_on_after_a_dump_and_a_new_import(db, cluster, managed, tmp_path):
    schemas = share(db)
    copy = copy_in(db, schemas[0])
    dump_and_restore(cluster, db, tmp_path)
    managed.run("ALTER TABLE clinic.patient ADD phone text")
    db.run(IMPORT)
    assert db.rows(REFRESH) == [(table, 0, 0) for table in TABLES]
    assert copy_in(db, schemas[0]) == copy


def test_the_tables_of_a_dataset_may_be_on_several_servers(db, remotes, local):
    for remote in remotes:
        create_clinic(remote)
    remotes[0].run("DROP TABLE clinic.stay")
    remotes[1].run("DROP TABLE clinic.patient, clinic.ward CASCADE")
    db.run(f"{IMPORT}; SELECT dpfp_import_schema('server_1', 'clinic', 'clinic')")
    db.run(
        """
        ALTER FOREIGN TABLE clinic.stay ADD CONSTRAINT dpfp_foreign_key_patient
            CHECK (num_nulls(patient, (NULL::clinic.patient).id) >= 0)
        """
    )
    options = "subject => 'clinic.patient', pseudonyms => true"
    assert copy_in(db, share(db, options)[0]) == copy_in(local, share(local, options)[0])
    assert db.rows(ORPHANS.format("dpfp_clinic_sp_1")) == []


def test_shards_give_the_copies_of_whole_tables(db, shards, local):
    assert copy_in(db, share(db)[0]) == copy_in(local, share(local)[0])
    for session in (shards[1], local):
        add_patients(session, "601, 650")
    assert db.rows(REFRESH) == local.rows(REFRESH)
    assert copy_in(db, "dpfp_clinic_sp_2") == copy_in(local, "dpfp_clinic_sp_2")


def test_a_primary_key_that_is_on_two_shards_is_refused(db, shards):
    share(db)
    add_patients(shards[1], "7, 7")
    assert "is not unique" in db.refusal(REFRESH).message_primary


def test_a_sharded_table_has_what_all_its_shards_have(db, shards):
    shards[0].run("ALTER TABLE clinic.stay ADD UNIQUE (patient, number, cost), ADD CHECK (cost < 1000)")
    db.run("SELECT dpfp_import_schema('server_0', 'clinic', 'shard_0', '{patient, stay}')")
    assert len(declared(db, "shard_0.stay")["checks"]) == 2
    stay = declared(db, "clinic.stay")
    assert stay["primary_key"] == ["number", "patient"]
    assert stay["unique"] == [["number", "patient"]]
    assert stay["foreign_keys"] == [(["patient"], "clinic.patient", ["id"])]
    assert list(stay["checks"]) == ["CHECK ((discharged >= admitted))"]
    assert (["ward"], "clinic.ward", ["id"]) in declared(db, "clinic.patient")["foreign_keys"]
