"""Recipients read their views on a streaming standby."""

import pytest

from sandbox.cluster import Cluster
from sandbox.installation import Installation
from tests.operations.support import copy_of, create_patients, patients, pid, run, wait_until
from tests.support import Database

VIEW = "dpfp_shares.patients_a"


@pytest.fixture(scope="module")
def primary(installation):
    with Cluster(installation) as cluster, cluster.connect() as connection:
        db = Database(connection)
        db.run("CREATE EXTENSION dpfp CASCADE; CREATE ROLE analyst LOGIN")
        create_patients(db)
        db.run("SELECT dpfp_share('patients', 'a', grant_to => 'analyst')")
        yield cluster, db


@pytest.fixture(scope="module")
def backup(installation, primary, tmp_path_factory):
    directory = tmp_path_factory.mktemp("standby") / "data"
    options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata", directory]
    run(installation.bindir / "pg_basebackup", "--dbname", primary[0].conninfo(), *options)
    return directory


def catch_up(standby, db):
    position = db.value("SELECT pg_current_wal_flush_lsn()::text")
    wait_until(lambda: standby.value("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", position))


def has_loaded_python(db):
    with open(f"/proc/{pid(db)}/maps") as mapped:
        return "python" in mapped.read()


def test_a_standby_without_dpfp_serves_the_views_and_follows_the_primary(primary, backup):
    _, db = primary
    with (
        Installation(with_dpfp=False) as plain,
        Cluster(plain, copy_data_from=backup) as standby,
        standby.connect(user="analyst") as connection,
    ):
        analyst = Database(connection)
        assert analyst.value("SELECT pg_is_in_recovery()")
        assert copy_of(analyst, VIEW) == copy_of(db, VIEW)

        db.run(f"INSERT INTO patients {patients(601, 700)}; SELECT dpfp_refresh('patients')")
        db.run("SELECT dpfp_share('patients', 'b', grant_to => 'analyst')")
        catch_up(analyst, db)
        for view in (VIEW, "dpfp_shares.patients_b"):
            assert copy_of(analyst, view) == copy_of(db, view)
            assert len(copy_of(analyst, view)) == 700
        assert has_loaded_python(db)
        assert not has_loaded_python(analyst)


def test_a_standby_refuses_to_share_until_it_is_promoted(installation, primary, backup):
    with Cluster(installation, copy_data_from=backup) as standby, standby.connect() as connection:
        db = Database(connection)
        assert "primary" in db.refusal("SELECT dpfp_share('patients', 'c')").message_hint
        assert db.value("SELECT pg_promote()")
        db.run("SELECT dpfp_share('patients', 'c')")
        assert db.accused(f"TABLE {VIEW}") == ["a"]
