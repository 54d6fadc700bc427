import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from dpfp.client import cli
from sandbox import datasets
from tests.support import Database


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """An empty working directory, and no libpq variable that could lead to another server."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("PG") and name != "PG_CONFIG"]:
        monkeypatch.delenv(name)


@pytest.fixture
def dpfp(cluster, module_db, capsys):
    """Runs the command on the module's database."""

    def run(command, *arguments, user="postgres"):
        status = cli.run([command, "-d", cluster.conninfo(module_db.name, user), *arguments])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def copies(module_db):
    """Nursery shared with sp_1 … sp_12. Gives a recipient's first 1,000 rows, below a header."""
    datasets.create_nursery(module_db.connection)
    module_db.share("nursery", 12)

    def rows_of(recipient):
        view = module_db.value("SELECT dpfp_share('nursery', %s)::text", recipient)
        rows = module_db.rows(f"SELECT * FROM {view} ORDER BY id LIMIT 1000")
        return [["id", *datasets.NURSERY], *map(list, rows)]

    return rows_of


@pytest.fixture
def load(cluster):
    """Runs a folder's script in a new database that has no dpfp."""
    with cluster.database("receiving") as connection:
        connection.execute("DROP EXTENSION dpfp")

        def run(folder, *options):
            command = [cluster.installation.bindir / "psql", "-Xq", cluster.conninfo("receiving"), *options]
            path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
            subprocess.run([*command, "-f", "load.sql"], cwd=folder, check=True, env={**os.environ, "PATH": path})
            return Database(connection)

        yield run
