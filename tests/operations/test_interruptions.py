"""A share that is cancelled, times out, is killed or meets a crash."""

import os
import signal

import psycopg
import pytest

from sandbox.cluster import Cluster
from tests.operations.support import (
    add_checkpoint,
    copy_of,
    create_patients,
    footprint,
    holding_checkpoint,
    holding_shares,
    patients,
    pid,
    wait_until,
    wait_until_blocked,
)
from tests.support import Database

SHARE = "SELECT dpfp_share('patients', 'sp_1')"


@pytest.fixture(params=[holding_checkpoint, holding_shares], ids=["while reading", "after marking"])
def holding(request, db, new_role):
    create_patients(db)
    add_checkpoint(db, "patients", new_role())
    return request.param


def assert_shares_as_if_new(db):
    db.run(SHARE)
    assert db.rows("SELECT recipients, releases FROM dpfp.budget") == [(1, 1)]
    assert len(copy_of(db, "dpfp_shares.patients_sp_1")) == 600


def test_cancel_leaves_no_trace(db, holding, connect, background):
    before, session = footprint(db), connect()
    with holding(db):
        share = background(session.run, SHARE)
        wait_until_blocked(session, by=db)
        session.connection.cancel()
        error = share.exception()
    assert isinstance(error, psycopg.errors.QueryCanceled)
    assert "Traceback" not in str(error)
    assert footprint(db) == before
    assert_shares_as_if_new(session)


def test_statement_timeout_leaves_no_trace(db, holding, connect):
    before, session = footprint(db), connect()
    session.run("SELECT dpfp_plan('patients'); SET statement_timeout = '1s'")
    with holding(db), pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        session.run(SHARE)
    assert footprint(db) == before
    session.run("RESET statement_timeout")
    assert_shares_as_if_new(session)


def test_a_terminated_backend_leaves_no_trace(db, holding, connect, background):
    before, session = footprint(db), connect()
    with holding(db):
        share = background(session.run, SHARE)
        wait_until_blocked(session, by=db)
        db.run("SELECT pg_terminate_backend(%s)", pid(session))
        assert isinstance(share.exception(), psycopg.errors.AdminShutdown)
    assert footprint(db) == before
    assert db.rows("SELECT * FROM pg_ls_tmpdir()") == []
    assert_shares_as_if_new(db)


def test_a_crash_keeps_what_was_committed_and_nothing_else(installation, background):
    with Cluster(installation) as cluster:
        db, victim = Database(cluster.connect()), Database(cluster.connect())
        db.run("CREATE EXTENSION dpfp CASCADE")
        create_patients(db)
        create_patients(db, "unshared")
        db.run("CHECKPOINT")  # so that all of the shares must come back from the write-ahead log
        db.share("patients", 3)
        db.run(f"INSERT INTO patients {patients(601, 700)}; DELETE FROM patients WHERE id < 50")
        db.run("SELECT dpfp_refresh('patients')")
        before = footprint(db)

        db.run("BEGIN; LOCK dpfp_private.shares IN SHARE MODE")
        share = background(victim.run, "SELECT dpfp_share('unshared', 'sp_1')")
        wait_until_blocked(victim, by=db)
        os.kill(pid(victim), signal.SIGKILL)
        assert isinstance(share.exception(), psycopg.OperationalError)
        wait_until(lambda: "redo done" in cluster.read_bootlog() and cluster.is_server_available())
        db.connection.close()

        with cluster.connect() as connection:
            db = Database(connection)
            assert footprint(db) == before
            assert db.accused("TABLE dpfp_shares.patients_sp_2") == ["sp_2"]
            db.run("SELECT dpfp_share('patients', 'sp_4'), dpfp_share('unshared', 'sp_1')")
            assert db.rows("SELECT source, recipients FROM dpfp.budget ORDER BY 1") == [
                ("patients", 4),
                ("unshared", 1),
            ]
