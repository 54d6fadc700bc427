import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.support import Database

_role_numbers = itertools.count()


@pytest.fixture
def connect(cluster, db):
    """Opens further sessions in the test's database."""
    with ExitStack() as stack:
        yield lambda user="postgres": Database(stack.enter_context(cluster.connect(db.name, user)))


@pytest.fixture
def new_role(db):
    def create():
        name = f"operator_{next(_role_numbers)}"
        db.run(f"CREATE ROLE {name} LOGIN")
        return name

    return create


@pytest.fixture
def background():
    """Starts a call in a thread, and returns its future."""
    with ThreadPoolExecutor(8) as threads:
        yield threads.submit
