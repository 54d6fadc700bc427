"""What each released version stored (tests/fixtures) must go on working."""

import pytest

from dpfp import __version__
from tests.fixtures.record import AFTER_THE_DUMP, as_csv
from tests.operations.versions import EARLIER, FOLDERS, UPDATE, dump_and_restore, restore, start_as

WAYS = [(folder, "restored") for folder in FOLDERS]
WAYS += [(folder, way) for folder in EARLIER for way in ("updated", "updated and moved")]


@pytest.fixture(params=WAYS, ids=lambda case: f"{case[0].name} {case[1]}")
def folder(request, cluster, db, tmp_path):
    """A version's folder, whose database has become `db` in one of the ways there are."""
    folder, way = request.param
    if way == "restored":
        db.run("DROP EXTENSION dpfp, plpython3u")
    else:
        start_as(folder, cluster, db)
    restore(folder / "database.dump", cluster, db)
    if way != "restored":
        assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'dpfp'") == folder.name
        db.run(UPDATE)
    if way == "updated and moved":
        dump_and_restore(cluster, db, tmp_path)
    return folder


def test_this_version_is_recorded():
    assert __version__ in [folder.name for folder in FOLDERS]


def test_it_reads_the_same(db, folder):
    assert as_csv(db.connection, "dpfp_shares.members_steady") == (folder / "steady.csv").read_bytes()
    assert db.rows("SELECT recipients, releases, max_epsilon FROM dpfp.budget") == [(2, 2, 9)]
    assert db.column("SELECT recipient FROM dpfp.shares WHERE revoked_at IS NOT NULL") == ["leaker"]
    assert db.rows("SELECT leaked, recipient FROM dpfp.accusations") == [("leak", "leaker")]


def test_it_refreshes_and_shares_as_that_version_did(db, folder):
    db.run(AFTER_THE_DUMP)
    assert as_csv(db.connection, "dpfp_shares.members_newcomer") == (folder / "newcomer.csv").read_bytes()
    assert db.value("SELECT rows_stale FROM dpfp_refresh('members')") == 0
    assert db.accused("TABLE dpfp_shares.members_newcomer") == ["newcomer"]


def test_a_leak_of_its_first_release_is_traced(db, folder):
    db.run("CREATE TABLE found (LIKE dpfp_shares.members_steady)")
    with db.connection.cursor().copy("COPY found FROM STDIN (FORMAT csv, HEADER)") as copy:
        copy.write((folder / "leak.csv").read_bytes())
    assert db.column("SELECT recipient FROM dpfp_accuse('found')") == ["leaker"]
