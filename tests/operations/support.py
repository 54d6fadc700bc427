"""Tables to share, ways to hold a session at a chosen point, and what to compare before and after."""

import subprocess
import time
from contextlib import contextmanager

from tests.support import SECRET, Database

COLUMNS = "id int, ward text, age int, seen date"
PATIENCE = 120  # seconds after which a test gives up; no result depends on it


def patients(first, last):
    return f"""
        SELECT n AS id, 'ward ' || n % 5 AS ward, 20 + n * 7 % 60 AS age, date '2020-01-01' + n * 13 % 900 AS seen
        FROM generate_series({first}, {last}) AS n
    """


def create_patients(db, table="patients", rows=600):
    db.run(f"CREATE TABLE {table} ({COLUMNS}, PRIMARY KEY (id)); INSERT INTO {table} {patients(1, rows)}")


def copy_of(db, view):
    return db.rows(f"SELECT * FROM {view} ORDER BY id")


def copy_for(db, table, recipient="sp_1", options=""):
    """What a recipient sees of a table that is protected under the fixed secret."""
    db.run(f"SELECT dpfp_protect(%s, secret => %s {options and ', ' + options})", table, SECRET)
    return copy_of(db, db.value("SELECT dpfp_share(%s, %s)::text", table, recipient))


def footprint(db):
    """Every relation in dpfp's schemas, with its rows if it is a table or a view."""
    relations = db.rows(
        """
        SELECT oid::regclass::text, relkind IN ('r', 'v') FROM pg_class
        WHERE relnamespace::regnamespace::text IN ('dpfp', 'dpfp_private', 'dpfp_shares')
        """
    )
    digest = "SELECT count(*), md5(string_agg(r::text, ',' ORDER BY r::text)) FROM {} AS r"
    return {name: db.rows(digest.format(name)) if has_rows else None for name, has_rows in relations}


def run(*command, **options):
    """The output of a program that must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def new_database(cluster, name):
    """A session in a new database without dpfp, which lasts as long as its cluster."""
    with cluster.connect() as admin:
        admin.execute(f"CREATE DATABASE {name}")
    with cluster.connect(name) as connection:
        yield Database(connection)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def pid(db):
    return db.connection.info.backend_pid


def wait_until_blocked(db, by):
    wait_until(lambda: by.value("SELECT pg_backend_pid() = ANY (pg_blocking_pids(%s))", pid(db)))


def add_checkpoint(db, table, owner, row=300):
    """Make the owner's scans of a table stop at one row for as long as a session is `holding_checkpoint`."""
    db.run(
        f"""
        CREATE OR REPLACE FUNCTION pass_checkpoint() RETURNS boolean LANGUAGE sql
            AS 'SELECT pg_advisory_xact_lock_shared(1); SELECT true';
        ALTER TABLE {table} OWNER TO {owner}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY checkpoint ON {table} USING (id <> {row} OR pass_checkpoint());
        """
    )


@contextmanager
def holding_checkpoint(db):
    db.run("SELECT pg_advisory_lock(1)")
    try:
        yield
    finally:
        db.run("SELECT pg_advisory_unlock(1)")


@contextmanager
def holding_shares(db):
    """Stop any share at its last step: the release is written, and the recipient is about to be recorded."""
    with db.connection.transaction():
        db.run("LOCK dpfp_private.shares IN SHARE MODE")
        yield
