"""Databases as the released versions made them, from what tests/fixtures has recorded."""

import shutil

from dpfp import __version__
from sandbox.installation import PROJECT
from tests.operations.support import run

FOLDERS = sorted(dump.parent for dump in PROJECT.glob("tests/fixtures/*/database.dump"))
EARLIER = [folder for folder in FOLDERS if folder.name != __version__]
UPDATE = "ALTER EXTENSION dpfp UPDATE"


def start_as(folder, cluster, db):
    """Replace the unused extension by an earlier version's. Its functions refuse to run until the update."""
    script = cluster.installation.sharedir / "extension" / f"dpfp--{folder.name}.sql"
    shutil.copyfile(folder / "install.sql", script)
    script.chmod(0o644)
    db.run(f"DROP EXTENSION dpfp; CREATE EXTENSION dpfp VERSION '{folder.name}'")
    script.unlink()


def restore(dump, cluster, db):
    run(cluster.installation.bindir / "pg_restore", "--exit-on-error", "--dbname", cluster.conninfo(db.name), dump)


def dump_and_restore(cluster, db, directory):
    """Dump the database, empty it, and restore it."""
    dump = directory / "moved.dump"
    run(cluster.installation.bindir / "pg_dump", "--format=custom", "--file", dump, cluster.conninfo(db.name))
    db.run("DROP EXTENSION IF EXISTS dpfp, plpython3u, postgres_fdw CASCADE")
    for schema in db.column("SELECT oid::regnamespace::text FROM pg_namespace WHERE nspname !~ '^pg_|^information_'"):
        db.run(f"DROP SCHEMA {schema} CASCADE")
    db.run("CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC")
    restore(dump, cluster, db)
