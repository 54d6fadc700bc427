"""Sessions that share at the same time, and writers that go on meanwhile."""

import threading

import psycopg
import pytest

from tests.operations.support import (
    COLUMNS,
    PATIENCE,
    add_checkpoint,
    copy_for,
    copy_of,
    create_patients,
    holding_checkpoint,
    patients,
    wait_until_blocked,
)

SESSIONS = 8


@pytest.fixture(params=["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def race(request, connect, background):
    """Shares with each recipient from its own session, all with a snapshot from before the first commit."""
    level, start = request.param, threading.Barrier(SESSIONS)

    def share(session, recipient):
        for attempt in range(20 * SESSIONS):
            try:
                with session.connection.transaction():
                    session.run(f"SET TRANSACTION ISOLATION LEVEL {level}; SELECT")
                    if attempt == 0:
                        start.wait(PATIENCE)
                    return session.value("SELECT dpfp_share('patients', %s)::text", recipient)
            except psycopg.errors.SerializationFailure:
                assert level != "READ COMMITTED"
            except psycopg.Error as error:
                return error
        pytest.fail("the transaction never serialized")

    def run(recipients):
        return [future.result() for future in [background(share, connect(), name) for name in recipients]]

    return run


def test_racing_first_shares_mark_once_and_take_distinct_numbers(db, race):
    create_patients(db)
    recipients = [f"sp_{n}" for n in range(SESSIONS)]
    assert race(recipients) == [f"dpfp_shares.patients_{name}" for name in recipients]
    assert db.column("SELECT sequence_number FROM dpfp.shares ORDER BY 1") == list(range(1, SESSIONS + 1))
    assert db.rows("SELECT recipients, releases FROM dpfp.budget") == [(SESSIONS, 1)]
    assert db.value("SELECT count(*) FROM dpfp_private.sources") == 1
    assert db.accused("TABLE dpfp_shares.patients_sp_5") == ["sp_5"]


def test_racing_shares_stop_at_the_limit(db, race):
    create_patients(db)
    db.run("SELECT dpfp_protect('patients', max_recipients => 5)")
    outcomes = race([f"sp_{n}" for n in range(SESSIONS)])
    refusals = [outcome.diag.message_primary for outcome in outcomes if isinstance(outcome, psycopg.Error)]
    assert refusals == ["patients would pass its limit of 5 recipients"] * 3
    assert db.column("SELECT sequence_number FROM dpfp.shares ORDER BY 1") == [1, 2, 3, 4, 5]
    assert db.rows("SELECT recipients, epsilon_pooled <= max_epsilon FROM dpfp.budget") == [(5, True)]


def test_racing_shares_with_one_recipient_spend_once(db, race):
    create_patients(db)
    assert race(["sp_1"] * SESSIONS) == ["dpfp_shares.patients_sp_1"] * SESSIONS
    assert db.rows("SELECT recipients, releases FROM dpfp.budget") == [(1, 1)]


@pytest.fixture(params=["plain", "partitioned"])
def busy_table(request, db, new_role):
    """`patients`, whose scans stop at row 300 of 3,000, and `twin`, which nobody will write to."""
    if request.param == "plain":
        create_patients(db, rows=3000)
    else:
        db.run(
            f"""
            CREATE TABLE patients ({COLUMNS}, PRIMARY KEY (id)) PARTITION BY RANGE (id);
            CREATE TABLE early PARTITION OF patients FOR VALUES FROM (MINVALUE) TO (1500);
            CREATE TABLE late PARTITION OF patients DEFAULT;
            INSERT INTO patients {patients(1, 3000)};
            """
        )
    add_checkpoint(db, "patients", new_role())
    create_patients(db, "twin", 3000)


def rewrite_every_row(db):
    db.run(
        f"""
        UPDATE patients SET id = id + 10000 WHERE id < 100;
        UPDATE patients SET ward = 'ward 0', age = 50;
        DELETE FROM patients WHERE id BETWEEN 2000 AND 2500;
        INSERT INTO patients {patients(5001, 5100)};
        """
    )
    db.run("VACUUM patients")


def test_marking_sees_one_snapshot_while_writers_go_on(db, busy_table, connect, background):
    marker = connect()
    marker.run("SET dpfp.batch_rows = 100")
    with holding_checkpoint(db):
        copy = background(copy_for, marker, "patients")
        wait_until_blocked(marker, by=db)
        rewrite_every_row(db)
    assert copy.result() == copy_for(db, "twin")


def test_a_refresh_sees_one_snapshot_while_writers_and_readers_go_on(db, busy_table, connect, background):
    before = copy_for(db, "patients")
    copy_for(db, "twin")
    db.run(f"INSERT INTO patients {patients(3001, 3200)}; INSERT INTO twin {patients(3001, 3200)}")
    marker = connect()
    marker.run("SET dpfp.batch_rows = 100")
    with holding_checkpoint(db):
        counts = background(marker.rows, "SELECT rows_added, rows_removed, rows_stale FROM dpfp_refresh('patients')")
        wait_until_blocked(marker, by=db)
        rewrite_every_row(db)
        assert copy_of(db, "dpfp_shares.patients_sp_1") == before
    assert counts.result() == [(200, 0, 0)]
    db.run("SELECT dpfp_refresh('twin')")
    assert copy_of(db, "dpfp_shares.patients_sp_1") == copy_of(db, "dpfp_shares.twin_sp_1")
