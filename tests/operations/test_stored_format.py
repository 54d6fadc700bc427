"""What each released version stored (tests/fixtures) must go on working."""

import pytest

from dpfp import __version__
from tests.fixtures.record import AFTER_THE_DUMP, LINKED_AFTER_THE_DUMP, LINKED_VIEWS, as_csv, linked_copy
from tests.operations.versions import EARLIER, FOLDERS, UPDATE, dump_and_restore, restore, start_as

WAYS = [(folder, "restored") for folder in FOLDERS]
WAYS += [(folder, way) for folder in EARLIER for way in ("updated", "updated and moved")]


def label(case):
    return f"{case[0].name} {case[1]}"


def take_over(folder, dump, way, cluster, db, scratch):
    """Make `db` a version's database, in one of the ways there are."""
    if way == "restored":
        db.run("DROP EXTENSION dpfp, plpython3u")
    else:
        start_as(folder, cluster, db)
    restore(dump, cluster, db)
    if way != "restored":
        assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'dpfp'") == folder.name
        db.run(UPDATE)
    if way == "updated and moved":
        dump_and_restore(cluster, db, scratch)


@pytest.fixture(params=WAYS, ids=label)
def folder(request, cluster, db, tmp_path):
    folder, way = request.param
    take_over(folder, folder / "database.dump", way, cluster, db, tmp_path)
    return folder


@pytest.fixture(params=[case for case in WAYS if case[0].name != "0.1.0"], ids=label)
def linked(request, cluster, db, tmp_path):
    folder, way = request.param
    take_over(folder, folder / "linked" / "database.dump", way, cluster, db, tmp_path)
    return folder / "linked"


def accused_by(db, file, view):
    db.run(f"CREATE TABLE found (LIKE {view})")
    with db.connection.cursor().copy("COPY found FROM STDIN (FORMAT csv, HEADER)") as copy:
        copy.write(file.read_bytes())
    return db.column("SELECT recipient FROM dpfp_accuse('found')")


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
    assert accused_by(db, folder / "leak.csv", "dpfp_shares.members_steady") == ["leaker"]


def test_realistic_and_linked_copies_read_refresh_and_share_the_same(db, linked):
    files = linked_copy(db.connection, "steady")
    db.run(LINKED_AFTER_THE_DUMP)
    for name, content in (files | linked_copy(db.connection, "newcomer")).items():
        assert content == (linked / name).read_bytes(), name
    assert db.value("SELECT sum(rows_stale) FROM dpfp_refresh_dataset('clinic')") == 0


@pytest.mark.parametrize("table", LINKED_VIEWS)
def test_their_leaks_are_traced(db, linked, table):
    assert accused_by(db, linked / f"leaker_{table}.csv", LINKED_VIEWS[table].format("steady")) == ["leaker"]
