"""Running the queue from pg_cron, and from psql as plain cron would."""

import pytest

from sandbox.cluster import Cluster
from tests.operations.support import copy_of, create_patients, patients, run, wait_until
from tests.support import Database

COMMAND = "CALL dpfp_run_queue(refresh => true)"


def queue_work(db):
    create_patients(db)
    db.run(f"SELECT dpfp_share('patients', 'a'); INSERT INTO patients {patients(601, 610)}")
    db.run("SELECT dpfp_enqueue('patients', '{b, c}')")


def assert_work_is_done(db):
    jobs = db.rows("SELECT action, status FROM dpfp.queue ORDER BY id")
    assert jobs == [("share", "done"), ("share", "done"), ("refresh", "done")]
    assert [len(copy_of(db, f"dpfp_shares.patients_{name}")) for name in "abc"] == [610] * 3


@pytest.mark.parametrize("background_workers", ["off", "on"])
def test_pg_cron_runs_the_queue(installation, background_workers):
    if installation.major > 15 and not (installation.libdir / "pg_cron.so").exists():
        pytest.skip("this build of PostgreSQL has no pg_cron")
    config = {"shared_preload_libraries": "pg_cron", "cron.use_background_workers": background_workers}
    with Cluster(installation, config, auto_start=0) as cluster:
        cluster.config["cron.host"] = cluster.socket_directory
        cluster.setup()
        cluster.start()
        with cluster.connect() as connection:
            db = Database(connection)
            db.run("CREATE EXTENSION pg_cron; CREATE EXTENSION dpfp CASCADE")
            queue_work(db)
            db.run("SELECT cron.schedule('dpfp', '@reboot', %s)", COMMAND)  # any other schedule waits for the minute
        cluster.terminate()
        cluster.start()
        with cluster.connect() as connection:
            db = Database(connection)
            ended = "SELECT status, return_message FROM cron.job_run_details WHERE status IN ('succeeded', 'failed')"
            assert wait_until(lambda: db.rows(ended)) == [("succeeded", "CALL")]
            assert_work_is_done(db)


def test_psql_runs_the_queue(installation, cluster, db):
    queue_work(db)
    run(installation.bindir / "psql", "-Xq", cluster.conninfo(db.name), "-c", COMMAND)
    assert_work_is_done(db)
