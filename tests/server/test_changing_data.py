"""Refresh, reissue and revoke, and a source that is altered, renamed or dropped."""

import pytest

from tests.support import SECRET

VIEW = "dpfp_shares.t_sp_1"
ROWS = "SELECT n, 'c' || mod(n, 4), mod(n * 7, 100), (enum_range(NULL::size))[mod(n, 2) + 1], 'note ' || n"


@pytest.fixture
def shared(db):
    db.run(
        "CREATE TYPE size AS ENUM ('S', 'L');"
        "CREATE TABLE t (id int PRIMARY KEY, colour text, age int, size size, note text)"
    )
    db.run(f"INSERT INTO t {ROWS} FROM generate_series(1, 500) n")
    db.share("t", 2, """columns => '{"note": "keep"}'""")
    return db


def copy(db, view=VIEW):
    return db.rows(f"TABLE {view} ORDER BY id")


def refresh(db, arguments=""):
    return db.rows(f"SELECT rows_added, rows_removed, rows_returned, rows_stale FROM dpfp_refresh('t'{arguments})")[0]


def reissue(db):
    db.run("SELECT dpfp_set_budget('t', max_epsilon => 50), dpfp_refresh('t', reissue => true)")


def test_a_refresh_adds_and_removes_rows_and_leaves_the_rest(shared):
    before, budget = copy(shared), shared.rows("TABLE dpfp.budget")
    shared.run(f"DELETE FROM t WHERE id <= 100; INSERT INTO t {ROWS} FROM generate_series(501, 900) n")
    shared.run("UPDATE t SET age = 99 - age WHERE id BETWEEN 201 AND 205; UPDATE t SET note = NULL WHERE id = 300")
    shared.run("UPDATE t SET colour = colour WHERE id = 400; SET dpfp.batch_rows = 100")
    assert copy(shared) == before
    assert refresh(shared) == (400, 100, 0, 6)
    assert copy(shared)[:400] == before[100:]
    assert [row[0] for row in copy(shared, "dpfp_shares.t_sp_2")] == list(range(101, 901))
    assert shared.rows("TABLE dpfp.budget") == budget
    assert shared.rows("SELECT rows, hidden_rows FROM dpfp.sources") == [(800, 100)]
    assert refresh(shared) == (0, 0, 0, 6)
    assert shared.accused(f"SELECT * FROM {VIEW} WHERE id > 500") == ["sp_1"]


def test_rows_are_marked_alike_whether_they_come_first_or_by_a_refresh(shared):
    shared.run("CREATE TABLE later (LIKE t INCLUDING ALL); INSERT INTO later SELECT * FROM t WHERE id <= 250")
    shared.run("""SELECT dpfp_protect('later', secret => %s, columns => '{"note": "keep"}')""", SECRET)
    shared.run(
        "INSERT INTO later SELECT * FROM t WHERE id > 250; SELECT dpfp_refresh('later'), dpfp_share('later', 'sp_1')"
    )
    assert copy(shared, "dpfp_shares.later_sp_1") == copy(shared)
    trials = "SELECT density, threshold::numeric(12, 6) FROM dpfp.svt_trials WHERE recipient = 'sp_1' AND source = %s"
    assert shared.rows(trials, "later") == shared.rows(trials, "t")


def test_deleted_rows_stay_as_evidence_and_come_back_stale_with_their_old_cells(shared):
    before = copy(shared)
    shared.run(f"CREATE TABLE old AS TABLE {VIEW}; TRUNCATE t")
    assert refresh(shared) == (0, 500, 0, 0)
    assert copy(shared) == []
    assert shared.accused("TABLE old") == ["sp_1"]
    shared.run("INSERT INTO t VALUES (1, 'c0', 50, 'L', 'new'), (2, 'c2', 14, 'S', 'note 2')")
    assert refresh(shared) == (0, 0, 2, 2)
    assert copy(shared) == before[:2]


def test_new_values_outside_an_inferred_domain_are_brought_into_it(shared):
    shared.run("INSERT INTO t VALUES (501, 'unheard of', 5000, 'S', '')")
    assert refresh(shared) == (1, 0, 0, 0)
    assert shared.said('column "colour" has 1 row outside its domain')
    assert shared.value(f"SELECT colour ~ '^c[0-3]$' AND age <= 100 FROM {VIEW} WHERE id = 501")
    assert refresh(shared) == (0, 0, 0, 0)


def test_new_values_outside_a_declared_domain_stop_the_refresh(db):
    db.run("CREATE TABLE t (id int PRIMARY KEY, age int); INSERT INTO t SELECT n, n FROM generate_series(1, 99) n")
    db.share("t", options="""columns => '{"age": {"min": 0, "max": 110}}'""")
    db.run("DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (100, 111), (101, -1)")
    assert db.refusal("SELECT dpfp_refresh('t')").message_primary == 'column "age" has 2 rows outside its domain'
    assert len(copy(db)) == 99


def test_a_reissue_is_charged_shows_fresh_noise_and_keeps_old_leaks_traceable(shared):
    before = copy(shared)
    shared.run(
        f"CREATE TABLE old AS TABLE {VIEW}; CREATE VIEW dependent AS TABLE {VIEW}; UPDATE t SET note = 'changed'"
    )
    assert "max_epsilon => 8.11" in shared.refusal("SELECT dpfp_refresh('t', reissue => true)").message_hint
    shared.run("SELECT dpfp_set_budget('t', max_epsilon => 8.11), dpfp_refresh('t', reissue => true)")
    assert shared.rows("SELECT releases, epsilon_pooled FROM dpfp.budget") == [(2, pytest.approx(8.004))]
    assert shared.rows("SELECT max_epsilon, role FROM dpfp.budget_changes") == [(8.11, "postgres")]
    assert {row[4] for row in copy(shared, "dependent")} == {"changed"}
    assert [row[:4] for row in copy(shared)] != [row[:4] for row in before]
    shared.run("SELECT dpfp_share('t', 'late')")
    for leak, release, tested in (("old", 1, 3), (VIEW, 2, 3)):
        scores = shared.rows("SELECT recipient, release, accused FROM dpfp_scores(%s)", leak)
        assert (scores[0], len(scores), sum(row[2] for row in scores)) == (("sp_1", release, True), tested, 1)


def test_a_reissue_follows_changed_columns_but_never_adds_one(shared):
    shared.run("CREATE ROLE reissue_reader; SELECT dpfp_share('t', 'sp_1', 'reissue_reader')")
    shared.run("ALTER TABLE t DROP note, ALTER age TYPE float8, ADD pregnant boolean DEFAULT false")
    assert "was dropped or renamed" in shared.refusal("SELECT dpfp_refresh('t')").message_primary
    reissue(shared)
    assert list(shared.dicts(f"TABLE {VIEW} LIMIT 1")[0]) == ["id", "colour", "age", "size"]
    assert shared.value("SELECT has_table_privilege('reissue_reader', %s, 'SELECT')", VIEW)


def test_a_dropped_columns_name_does_not_share_a_later_one(shared):
    shared.run("ALTER TABLE t DROP note")
    reissue(shared)
    shared.run("ALTER TABLE t ADD note text DEFAULT 'private'")
    reissue(shared)
    assert list(shared.dicts(f"TABLE {VIEW} LIMIT 1")[0]) == ["id", "colour", "age", "size"]


def test_the_figures_for_one_copy_cover_earlier_releases(shared):
    figures = "SELECT epsilon_copy, epsilon_full_range, epsilon_row FROM dpfp.budget"
    shared.run("ALTER TABLE t DROP age")
    reissue(shared)
    assert shared.rows(figures) == [pytest.approx((2.002, 20.002, 6.006))]


def test_a_reissue_warns_if_epsilon_now_holds_between_other_values(shared):
    reissue(shared)
    assert not shared.said("has changed the mechanism")
    shared.run("UPDATE t SET age = 1000 WHERE id = 1")
    reissue(shared)
    assert shared.said('the reissue has changed the mechanism or sensitivity of: "age" ')


@pytest.mark.parametrize(
    ("change", "repeats"),
    [
        ("CREATE INDEX by_age ON t (age); CLUSTER t USING by_age; SET dpfp.batch_rows = 70", True),
        ("UPDATE t SET age = 21 - age WHERE id IN (1, 2)", False),  # they swap 7 and 14
        ("UPDATE t SET age = age * 2", False),  # the same codes on another grid
    ],
)
def test_a_forgotten_reissues_noise_comes_again_only_for_the_same_rows(shared, change, repeats):
    colours = f"SELECT colour FROM {VIEW} ORDER BY id"
    with shared.connection.transaction(force_rollback=True):
        reissue(shared)
        forgotten = shared.column(colours)
    shared.run(change)
    reissue(shared)
    assert (shared.column(colours) == forgotten) is repeats
    assert refresh(shared) == (0, 0, 0, 0)


def test_a_reload_under_new_keys_is_warned_of(shared):
    shared.run("UPDATE t SET id = -id WHERE id <= 50")
    refresh(shared)
    assert not shared.said("under new keys")
    shared.run("UPDATE t SET id = id + 1000")
    refresh(shared)
    assert shared.said("WARNING: 500 keys of t went and 500 came")


def test_raising_max_recipients_raises_a_default_max_epsilon_with_it(shared):
    shared.run("SELECT dpfp_set_budget('t', max_recipients => 2)")
    shared.refusal("SELECT dpfp_share('t', 'third')")
    shared.run("SELECT dpfp_set_budget('t', max_recipients => 3), dpfp_share('t', 'third')")
    assert shared.rows("SELECT recipients, max_epsilon FROM dpfp.budget") == [(3, pytest.approx(4.006))]
    assert "limit of 2 recipients" in shared.refusal("SELECT dpfp_set_budget('t', max_recipients => 2)").message_primary


def test_revoking_drops_the_view_keeps_the_evidence_and_refunds_nothing(shared):
    before, budget = copy(shared), shared.rows("TABLE dpfp.budget")
    shared.run(f"CREATE TABLE old AS TABLE {VIEW}; SELECT dpfp_revoke('t', 'sp_1')")
    assert shared.rows("SELECT view, revoked_at IS NOT NULL FROM dpfp.shares WHERE recipient = 'sp_1'") == [
        (None, True)
    ]
    assert shared.accused("TABLE old") == ["sp_1"]
    shared.run("SELECT dpfp_share('t', 'sp_1')")
    assert (copy(shared), shared.rows("TABLE dpfp.budget")) == (before, budget)


def test_a_recipient_cannot_hold_off_a_revoke_with_a_view_of_its_own(shared):
    before = copy(shared)
    shared.run("CREATE ROLE clinging; SELECT dpfp_share('t', 'sp_1', 'clinging')")
    shared.run(f"SET ROLE clinging; CREATE TEMP VIEW mine AS TABLE {VIEW}; RESET ROLE")
    for _ in range(2):
        shared.run("SELECT dpfp_revoke('t', 'sp_1')")
        assert copy(shared) == []
        assert not shared.value("SELECT has_table_privilege('clinging', %s, 'SELECT')", VIEW)
    assert shared.said("is now empty and closed to all")
    with shared.connection.transaction(force_rollback=True):
        reissue(shared)
        assert copy(shared) == []
    shared.run("SELECT dpfp_share('t', 'sp_1', 'clinging')")
    assert copy(shared, "mine") == before
    shared.run("DROP VIEW mine; SELECT dpfp_revoke('t', 'sp_1')")
    assert shared.value("SELECT to_regclass(%s)", VIEW) is None


def test_a_reissue_does_not_reach_a_revoked_recipient(shared):
    shared.run("SELECT dpfp_revoke('t', 'sp_1')")
    reissue(shared)
    assert shared.rows("SELECT view::text, last_release FROM dpfp.shares ORDER BY recipient") == [
        (None, 1),
        ("dpfp_shares.t_sp_2", 2),
    ]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ("UPDATE t SET age = 0; ALTER TABLE t DROP colour, ALTER age TYPE text", "t"),
        ("CREATE SCHEMA archive; ALTER TABLE t SET SCHEMA archive; ALTER TABLE archive.t RENAME TO u", "archive.u"),
        ("ALTER TYPE size RENAME TO fit; ALTER TYPE fit ADD VALUE 'XS' BEFORE 'S'", "t"),
        ("DROP TABLE t", "t (dropped)"),
    ],
)
def test_views_and_tracing_outlive_changes_to_the_source(shared, change, name):
    before = copy(shared)
    shared.run(change)
    assert copy(shared) == before
    assert shared.rows("SELECT source, recipient FROM dpfp_accuse(%s)", VIEW) == [(name, "sp_1")]
    assert len(copy(shared, shared.value("SELECT dpfp_share(%s, 'later')::text", VIEW))) == 500


def test_dropping_a_type_with_its_views_leaves_the_evidence(shared):
    shared.run(f"CREATE TABLE old AS SELECT id, size::text FROM {VIEW}; DROP TYPE size CASCADE")
    assert shared.accused("TABLE old") == ["sp_1"]


def test_a_new_table_with_the_old_name_is_a_new_source(shared):
    shared.run(
        "CREATE TABLE rows AS TABLE t; DROP TABLE t; ALTER TABLE rows RENAME TO t; ALTER TABLE t ADD PRIMARY KEY (id)"
    )
    assert "not protected" in shared.refusal("SELECT dpfp_refresh('t')").message_primary
    assert "no longer exists" in shared.refusal("SELECT dpfp_refresh(%s)", VIEW).message_primary
    view = shared.value("SELECT dpfp_share('t', 'sp_1')::text")
    assert shared.column("SELECT source FROM dpfp_accuse(%s)", view) == ["t"]
    assert shared.column("SELECT source FROM dpfp_accuse(%s)", VIEW) == ["t (dropped)"]
