import contextlib
import itertools

import psycopg
import pytest
from hypothesis import settings

from sandbox import datasets
from sandbox.cluster import Cluster
from sandbox.installation import Installation
from tests.support import Database

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_database_numbers = itertools.count()


@pytest.fixture(scope="session")
def installation():
    with Installation() as installed:
        yield installed


@pytest.fixture(scope="session")
def cluster(installation):
    with Cluster(installation) as running:
        yield running


def _roles(connection):
    return {name for (name,) in connection.execute("SELECT oid::regrole::text FROM pg_roles")}


def _database(cluster):
    """Roles outlive a database, so those that it came with are dropped too, unless another still needs them."""
    with cluster.database(f"test_{next(_database_numbers)}") as connection:
        earlier = _roles(connection)
        yield Database(connection)
    with cluster.connect() as connection:
        for role in _roles(connection) - earlier:
            with contextlib.suppress(psycopg.errors.DependentObjectsStillExist):
                connection.execute(f"DROP ROLE {role}")


@pytest.fixture
def db(cluster):
    """A superuser's session in a new database with dpfp installed."""
    yield from _database(cluster)


@pytest.fixture(scope="module")
def module_db(cluster):
    """The same, shared by a module's tests."""
    yield from _database(cluster)


@pytest.fixture
def nursery(db):
    datasets.create_nursery(db.connection)
    return db


@pytest.fixture(scope="session")
def german_credit_file():
    path = datasets.data_file("german_credit.csv")
    if not path.exists():
        pytest.skip("german_credit.csv is not in the folder that DPFP_DATA names")
    return path


@pytest.fixture
def german_credit(db, german_credit_file):
    datasets.load_csv(db.connection, german_credit_file, "credit")
    return db
