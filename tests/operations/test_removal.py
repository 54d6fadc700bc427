"""DROP EXTENSION."""

import psycopg
import pytest

from tests.operations.support import create_patients, footprint


@pytest.mark.parametrize("before", ["SELECT", "SELECT dpfp_revoke('patients', 'a')", "DROP TABLE patients"])
def test_drop_extension_refuses_while_there_is_evidence(db, before):
    create_patients(db)
    db.run(f"SELECT dpfp_share('patients', 'a'); {before}")
    with pytest.raises(psycopg.errors.DependentObjectsStillExist, match="release_1"):
        db.run("DROP EXTENSION dpfp")


def test_cascade_says_what_it_destroys_and_spares_the_source(db):
    create_patients(db)
    db.run("SELECT dpfp_share('patients', 'a'); DROP EXTENSION dpfp CASCADE")
    assert db.said("drop cascades to table dpfp_private.release_1")
    assert db.said("drop cascades to view dpfp_shares.patients_a")
    assert footprint(db) == {}
    assert db.value("SELECT count(*) FROM patients") == 600


def test_an_unused_extension_drops_cleanly_and_can_come_back(db):
    db.run("DROP EXTENSION dpfp")
    assert db.rows("SELECT FROM pg_namespace WHERE nspname LIKE 'dpfp%'") == []
    assert db.rows("SELECT FROM pg_proc WHERE proname LIKE 'dpfp%'") == []
    db.run("CREATE EXTENSION dpfp")
    assert db.value("SHOW search_path") == '"$user", public'
    create_patients(db)
    assert db.value("SELECT dpfp_share('patients', 'a')::text") == "dpfp_shares.patients_a"


def test_resetting_the_public_schema_spares_the_evidence(db):
    create_patients(db)
    db.run("SELECT dpfp_share('patients', 'a'); DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    assert db.accused("TABLE dpfp_shares.patients_a") == ["a"]
