"""dpfp_enqueue() and dpfp_run_queue()."""

import psycopg
import pytest

from tests.operations.support import (
    add_checkpoint,
    copy_of,
    create_patients,
    holding_checkpoint,
    patients,
    pid,
    wait_until,
    wait_until_blocked,
)

RUN = "CALL dpfp_run_queue()"


def statuses(db):
    return db.column("SELECT status FROM dpfp.queue ORDER BY id")


@pytest.fixture
def slow_second_job(db, new_role):
    """Three jobs, of which the second stops at the checkpoint."""
    create_patients(db)
    create_patients(db, "slow")
    add_checkpoint(db, "slow", new_role())
    db.run("SELECT dpfp_enqueue('patients', '{a}'), dpfp_enqueue('slow', '{b}'), dpfp_enqueue('patients', '{c}')")


def test_jobs_wait_for_the_runner_which_reports_its_progress(db, new_role, connect):
    create_patients(db)
    reader = new_role()
    assert db.value("SELECT dpfp_enqueue('patients', '{a, b}', %s::regrole[])", [reader, None]) == 2
    assert db.value("SELECT dpfp_enqueue('patients', '{b, c, c}')") == 1
    assert db.rows("TABLE dpfp.shares") == []
    db.run(RUN)
    assert db.rows("SELECT status, result FROM dpfp.queue ORDER BY id") == [
        ("done", f"dpfp_shares.patients_{name}") for name in "abc"
    ]
    assert db.said('job 1: share patients with "a": dpfp_shares.patients_a 2 more waiting.')
    assert db.said('job 3: share patients with "c": dpfp_shares.patients_c 0 more waiting.')
    assert len(copy_of(connect(reader), "dpfp_shares.patients_a")) == 600


def test_a_failure_is_recorded_and_the_runner_goes_on(db):
    create_patients(db)
    create_patients(db, "gone")
    db.run("CREATE TABLE keyless AS TABLE patients; SELECT dpfp_protect('patients', max_recipients => 2)")
    db.run("SELECT dpfp_enqueue('keyless', '{a}'), dpfp_enqueue('gone', '{a}'), dpfp_enqueue('patients', '{a, b, c}')")
    db.run("DROP TABLE gone")
    db.run(RUN)
    assert statuses(db) == ["failed", "failed", "done", "done", "failed"]
    keyless, gone, over = db.column("SELECT error FROM dpfp.queue WHERE status = 'failed' ORDER BY id")
    assert "primary key" in keyless
    assert "no longer exists" in gone
    assert "dpfp_set_budget('patients', max_recipients => 3)" in over
    assert db.said('WARNING: job 5: share patients with "c" failed')
    assert db.column("SELECT name FROM dpfp_private.sources") == ["patients"]

    db.run("SELECT dpfp_set_budget('patients', max_recipients => 3), dpfp_enqueue('patients', '{c}')")
    db.run(RUN)
    assert statuses(db)[-2:] == ["failed", "done"]


def test_a_failure_outside_postgresql_does_not_hold_up_the_queue(db):
    create_patients(db)
    create_patients(db, "unmarked")
    db.run("SELECT dpfp_protect('patients'), dpfp_enqueue('unmarked', '{a}'), dpfp_enqueue('patients', '{a}')")
    broken = 'from dpfp.server.postgres import session; session._TEMPORARY_DIRECTORY = "PG_VERSION"'
    db.run(f"DO LANGUAGE plpython3u '{broken}'")
    db.run(RUN)
    assert statuses(db) == ["failed", "done"]
    assert "File exists" in db.value("SELECT error FROM dpfp.queue WHERE status = 'failed'")
    assert db.column("SELECT name FROM dpfp_private.sources") == ["patients"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'patients', '{a, \"\"}'", "name is empty"),
        ("'patients', '{a, NULL}'", "name is empty"),
        ("'patients', '{a, b}', '{postgres}'", "one role for each recipient"),
        ("'patients', refresh => true", "not protected"),
        ("NULL, '{a}'", "is NULL"),
    ],
)
def test_a_job_that_cannot_work_is_refused_at_once(db, arguments, message):
    create_patients(db)
    assert message in db.refusal(f"SELECT dpfp_enqueue({arguments})").message_primary
    assert statuses(db) == []


def test_a_job_refreshes_one_source_and_the_runner_all(db):
    for table in ("patients", "others", "gone"):
        create_patients(db, table)
        db.run(f"SELECT dpfp_share('{table}', 'a'); INSERT INTO {table} {patients(601, 610)}")
    db.run("DROP TABLE gone; SELECT dpfp_enqueue('patients', '{b}', refresh => true)")
    db.run(RUN)
    assert [len(copy_of(db, f"dpfp_shares.{view}")) for view in ("patients_b", "others_a")] == [610, 600]
    db.run("CALL dpfp_run_queue(refresh => true)")
    assert db.rows("SELECT source, result FROM dpfp.queue WHERE action = 'refresh' ORDER BY id") == [
        ("patients", "10 added, 0 removed, 0 returned, 0 stale"),
        ("patients", "0 added, 0 removed, 0 returned, 0 stale"),
        ("others", "10 added, 0 removed, 0 returned, 0 stale"),
    ]


@pytest.mark.parametrize("stop", ["pg_cancel_backend", "pg_terminate_backend"])
def test_a_stopped_runner_keeps_finished_jobs_and_can_be_rerun(db, slow_second_job, connect, background, stop):
    runner = connect()
    with holding_checkpoint(db):
        running = background(runner.run, RUN)
        wait_until_blocked(runner, by=db)
        assert statuses(db) == ["done", "pending", "pending"]
        db.run(f"SELECT {stop}(%s)", pid(runner))
        assert isinstance(running.exception(), psycopg.OperationalError)
    db.run("SELECT FROM dpfp_private.queue FOR UPDATE")  # waits until the runner has let go of its job
    assert statuses(db) == ["done", "pending", "pending"]
    db.run(RUN)
    assert statuses(db) == ["done"] * 3
    assert db.rows("SELECT source, recipients FROM dpfp.budget ORDER BY 1") == [("patients", 2), ("slow", 1)]


def test_a_second_runner_passes_the_job_that_the_first_is_on(db, slow_second_job, connect, background):
    runner = connect()
    with holding_checkpoint(db):
        running = background(runner.run, RUN)
        wait_until_blocked(runner, by=db)
        db.run(RUN)
        assert statuses(db) == ["done", "pending", "done"]
    running.result()
    assert statuses(db) == ["done"] * 3


def test_runners_at_once_run_each_job_once_whatever_their_isolation_level(db, connect, background):
    create_patients(db)
    db.run("SELECT dpfp_enqueue('patients', array_agg('sp_' || n)) FROM generate_series(1, 20) AS n")
    runners = [connect() for _ in range(3)]
    for runner, level in zip(runners, ["read committed", "repeatable read", "serializable"], strict=True):
        runner.run(f"SET default_transaction_isolation = '{level}'")
    for running in [background(runner.run, RUN) for runner in runners]:
        running.result()
    assert statuses(db) == ["done"] * 20
    assert sum(len(runner.said("NOTICE: job")) for runner in runners) == 20
    assert db.column("SELECT sequence_number FROM dpfp.shares ORDER BY 1") == list(range(1, 21))


def test_a_job_that_loses_a_deadlock_is_tried_again(db, slow_second_job, connect, background):
    runner, rival = connect(), connect()
    runner.run("SET deadlock_timeout = '10ms'")
    rival.run("SET deadlock_timeout = '1h'")
    with holding_checkpoint(db):
        running = background(runner.run, RUN)
        wait_until_blocked(runner, by=db)
        sharing = background(rival.run, "BEGIN; LOCK dpfp_private.shares IN SHARE MODE; SELECT dpfp_share('slow', 'x')")
        wait_until(lambda: db.value("SELECT pg_blocking_pids(%s)", pid(rival)) == [pid(runner)])
    sharing.result()
    rival.run("COMMIT")
    running.result()
    assert statuses(db) == ["done"] * 3
    assert db.column("SELECT recipient FROM dpfp.shares WHERE source = 'slow' ORDER BY sequence_number") == ["x", "b"]


@pytest.fixture
def owner(db, new_role, connect):
    """The session of an ordinary role that owns `patients`, may see its first 400 rows, and has queued a share."""
    role = new_role()
    create_patients(db)
    db.run(
        f"""
        ALTER TABLE patients OWNER TO {role}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY first_rows ON patients USING (id <= 400);
        """
    )
    session = connect(role)
    session.run("SELECT dpfp_enqueue('patients', '{a}')")
    return session


def test_a_superusers_runner_acts_as_the_role_that_queued_the_job(db, owner):
    db.run(RUN)
    assert owner.column("SELECT shared_by::text FROM dpfp.shares") == [owner.connection.info.user]
    assert len(copy_of(owner, "dpfp_shares.patients_a")) == 400


def test_a_job_fails_once_its_role_no_longer_owns_the_table(db, owner):
    db.run("ALTER TABLE patients OWNER TO postgres")
    db.run(RUN)
    assert "must be owner of patients" in db.value("SELECT error FROM dpfp.queue")
    assert db.rows("TABLE dpfp.shares") == []


def test_a_job_fails_once_its_role_is_dropped(db, owner):
    db.run(f"ALTER TABLE patients OWNER TO postgres; DROP ROLE {owner.connection.info.user}")
    db.run(RUN)
    assert "no longer exists" in db.value("SELECT error FROM dpfp.queue")


def test_an_owners_runner_takes_only_its_own_jobs(db, owner):
    db.run("SELECT dpfp_enqueue('patients', '{b}')")
    owner.run(RUN)
    assert statuses(db) == ["done", "pending"]


def test_a_job_that_passes_the_timeout_fails_and_lets_the_others_run(db, slow_second_job, connect):
    runner = connect()
    runner.run("SELECT dpfp_protect('patients'); SET statement_timeout = '2s'")
    with holding_checkpoint(db):
        for expected in (["done", "pending", "pending"], ["done", "failed", "pending"]):
            with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
                runner.run(RUN)
            assert statuses(db) == expected
        runner.run(RUN)
    assert statuses(db) == ["done", "failed", "done"]
    assert "longer statement_timeout" in db.value("SELECT error FROM dpfp.queue WHERE status = 'failed'")
