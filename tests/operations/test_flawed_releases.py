"""Releases that 0.2.0 made with shared draws or low figures, after an update or a restore. This needs the history."""

import pytest

from experiments.audit.controls import FLAWED_RELEASE
from sandbox.cluster import Cluster
from sandbox.installation import PROJECT, Installation, has_commit
from tests.operations.support import run
from tests.operations.versions import UPDATE, restore, start_as
from tests.server.test_shared_draws import CLINICS, VISITS
from tests.support import Database

MADE = f"""
    {CLINICS}; {VISITS}; UPDATE h.visit SET clinic = NULL, positive = positive <> (mod(id, 400) = 3);
    SELECT dpfp_protect_dataset('h', subject => 'h.patient'), dpfp_share_dataset('h', 'a');

    CREATE TABLE "it's" AS TABLE h.patient; CREATE TABLE declared AS TABLE h.patient;
    CREATE TABLE exact AS SELECT id, id / 5 AS clinic, hashint4(id / 5) > 0 AS positive FROM h.patient;
    SELECT dpfp_protect(name::regclass, realistic => true, key_columns => '{{id}}', columns => columns::jsonb),
        dpfp_share(name::regclass, 'a')
    FROM (VALUES
        ('"it''s"', '{{"clinic": "keep"}}'), ('exact', '{{"clinic": "keep"}}'),
        ('declared', '{{"clinic": "keep", "positive": {{"per": "clinic"}}}}')
    ) AS sources (name, columns);

    CREATE TABLE stay AS SELECT n AS id, day AS came, day + mod(n, 30) AS went
    FROM generate_series(1, 3000) n, LATERAL (SELECT date '2024-01-01' + mod(n * 37, 700)) AS days (day);
    SELECT dpfp_protect('stay', realistic => true, key_columns => '{{id}}'), dpfp_share('stay', 'a')
"""
SHARED = "rows that may be about different people share one draw"
FULL_RANGE = """
    SELECT epsilon_full_range, (SELECT epsilon_full_range FROM dpfp.budget WHERE source = 'stay')
    FROM dpfp.columns WHERE column_name = 'came'
"""
FOLDER = PROJECT / "tests" / "fixtures" / "0.2.0"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A dump, the figure that 0.2.0 gave a start, and the messages of an update in the session that made it."""
    if not has_commit(FLAWED_RELEASE):
        pytest.skip("this checkout lacks the commit of 0.2.0")
    dump = tmp_path_factory.mktemp("flawed") / "database.dump"
    with Installation(with_dpfp=False) as installation, Cluster(installation) as cluster:
        installation.install_commit(FLAWED_RELEASE)
        with cluster.database("running") as connection:
            db = Database(connection)
            db.run(MADE)
            run(installation.bindir / "pg_dump", "--format=custom", "--file", dump, cluster.conninfo("running"))
            ((figure, _),) = db.rows(FULL_RANGE)
            installation.install(PROJECT)
            db.notices.clear()
            db.run(UPDATE)
    return dump, figure, db


def flawed(db):
    return sorted(said.split(" of ")[1].split(",")[0] for said in db.said(SHARED))


def is_restated(db, earlier):
    ((figure, of_budget),) = db.rows(FULL_RANGE)
    return figure > earlier + 10 and of_budget == pytest.approx(figure + 0.002)


def test_an_update_warns_even_in_a_session_that_has_run_the_old_package(made):
    assert flawed(made[2]) == ['"it\'s"', "h.patient"]
    assert made[2].said("may understate the loss of related columns")


def test_an_update_corrects_the_figures_and_its_hints_mend_the_releases(made, cluster, db):
    start_as(FOLDER, cluster, db)
    restore(made[0], cluster, db)
    copy = db.rows("TABLE dpfp_h_a.patient")
    db.run(f"{UPDATE}; CREATE TABLE leak AS TABLE dpfp_h_a.visit")
    assert flawed(db) == ['"it\'s"', "h.patient"]
    assert is_restated(db, made[1]) and db.rows("TABLE dpfp_h_a.patient") == copy
    for said in db.said(SHARED):
        db.run(f"SELECT {said.split('call ')[1].rstrip('.')}")
    db.notices.clear()
    db.run("""SELECT dpfp_share_dataset('h', 'b'), dpfp_share('"it''s"', 'b')""")
    assert flawed(db) == []
    drawn_once = "SELECT source FROM dpfp.columns WHERE note ~ 'drawn once' ORDER BY 1"
    assert db.column(drawn_once) == ["declared", "exact", "h.visit"]
    assert db.column("SELECT recipient FROM dpfp_accuse('leak')") == ["a"]


def test_a_dump_that_is_restored_without_an_update_is_examined_by_the_next_share(made, cluster, db):
    db.run("DROP EXTENSION dpfp, plpython3u")
    restore(made[0], cluster, db)
    assert not is_restated(db, made[1])
    for recipient in "bc":
        db.notices.clear()
        db.run("SELECT dpfp_share(relation, %s) FROM dpfp.sources WHERE dataset IS NULL", recipient)
        db.run("SELECT dpfp_share_dataset('h', %s)", recipient)
        assert flawed(db) == ['"it\'s"', "h.patient"]
    assert is_restated(db, made[1])
