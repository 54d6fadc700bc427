"""pg_upgrade from PostgreSQL 16 to a later version."""

import pytest

from sandbox.cluster import Cluster, as_server_user
from sandbox.installation import Installation, downloaded
from tests.operations.support import copy_of, create_patients, footprint, patients, run
from tests.support import Database


def test_everything_carries_on_in_a_later_postgresql(installation):
    if installation.major <= 16 or not downloaded(16).exists():
        pytest.skip("needs two versions of PostgreSQL, which `make test PG=18` provides")
    with (
        Installation(pg_config=downloaded(16)) as earlier,
        Cluster(earlier) as old,
        Cluster(installation, auto_start=0) as new,
    ):
        with old.connect() as connection:
            db = Database(connection)
            db.run("CREATE EXTENSION dpfp CASCADE; CREATE ROLE analyst LOGIN")
            create_patients(db)
            db.share("patients", 3, "max_epsilon => 9")
            db.run(
                """
                CREATE TABLE found AS TABLE dpfp_shares.patients_sp_2;
                SELECT dpfp_refresh('patients', reissue => true), dpfp_share('patients', 'sp_1', 'analyst');
                REVOKE EXECUTE ON FUNCTION dpfp_share FROM PUBLIC;
                """
            )
            before, copy = footprint(db), copy_of(db, "dpfp_shares.patients_sp_1")
        old.terminate()
        new.setup()
        directories = ["-d", old.get_data_directory(), "-D", new.get_data_directory(), "-s", new.socket_directory]
        upgrade = [installation.bindir / "pg_upgrade", "-b", earlier.bindir, "-U", "postgres", "--no-sync"]
        run(*as_server_user(*upgrade, *directories), cwd=new.base_dir)
        new.start()
        with new.connect() as connection, new.connect(user="analyst") as analyst:
            db = Database(connection)
            assert footprint(db) == before
            assert copy_of(Database(analyst), "dpfp_shares.patients_sp_1") == copy
            assert not db.value("SELECT has_function_privilege('analyst', 'dpfp_share'::regproc, 'EXECUTE')")
            assert db.column("SELECT recipient FROM dpfp_accuse('found')") == ["sp_2"]
            db.run(f"INSERT INTO patients {patients(601, 650)}")
            assert db.rows("SELECT rows_added, rows_stale FROM dpfp_refresh('patients')") == [(50, 0)]
            assert db.accused(f"TABLE {db.value('SELECT dpfp_share(%s, %s)::text', 'patients', 'sp_4')}") == ["sp_4"]
