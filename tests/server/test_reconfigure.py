"""dpfp_reconfigure() and dpfp_forget()."""

import json
from statistics import correlation

import pytest

from tests.operations.support import footprint

VIEW = "dpfp_shares.t_sp_1"
ROWS = """
    SELECT n, 'town ' || mod(n * 7, 12), 'land ' || mod(n * 7, 12) / 4, 20 + mod(n * 13, 60), mod(n, 7) = 0,
        timestamp '2020-01-01' + mod(n * 37, 900) * interval '1 day',
        timestamp '2020-01-01' + (mod(n * 37, 900) + mod(n, 9)) * interval '1 day', 'note ' || n
    FROM generate_series({}, {}) n
"""


def create(db, options, rows=600):
    db.run(
        """
        CREATE TABLE t (
            id int PRIMARY KEY, town text, land text, age int, hiv boolean, came timestamp, went timestamp, note text,
            months int GENERATED ALWAYS AS (age * 12) STORED
        )
        """
    )
    db.run(f"INSERT INTO t {ROWS.format(1, rows)}")
    db.share("t", 2, options)
    db.run(f"CREATE TABLE old AS TABLE {VIEW}")
    return db


@pytest.fixture
def shared(db):
    return create(db, """epsilon => 1, columns => '{"hiv": "omit", "age": {"epsilon": 0.5, "max": 99}}'""")


def reconfigure(db, arguments="", **columns):
    db.run(f"SELECT dpfp_reconfigure('t', columns => %s {arguments and ', ' + arguments})", json.dumps(columns))


def copy(db, relation=VIEW):
    rows = db.dicts(f"TABLE {relation} ORDER BY id")
    return {name: [row[name] for row in rows] for name in rows[0]}


def spent(db):
    return db.rows("SELECT releases, round(epsilon_pooled::numeric, 1)::float8 FROM dpfp.budget")[0]


def refresh(db):
    return db.rows("SELECT rows_added, rows_removed, rows_returned, rows_stale FROM dpfp_refresh('t')")[0]


def test_omitting_a_column_and_showing_it_again_is_free(shared):
    before = copy(shared)
    reconfigure(shared, age="omit")
    assert copy(shared) == {name: values for name, values in before.items() if name != "age"}
    assert shared.value("SELECT mechanism FROM dpfp.columns WHERE column_name = 'age'") == "omit"
    assert "age" not in copy(shared, shared.value("SELECT dpfp_share('t', 'later')::text"))
    assert shared.accused("SELECT id, age FROM old") == ["sp_1"]
    shared.run(f"INSERT INTO t {ROWS.format(601, 610)}")
    assert refresh(shared) == (10, 0, 0, 0)
    reconfigure(shared, age="ordinal")
    assert {name: values[:600] for name, values in copy(shared).items()} == before
    assert None not in copy(shared)["age"]
    assert spent(shared) == (1, 2)


def test_a_recipients_own_view_does_not_keep_an_omitted_column_open(shared):
    shared.run(f"CREATE VIEW mine AS TABLE {VIEW}")
    reconfigure(shared, town="omit", hiv={})
    assert set(copy(shared, "mine")["town"]) == {None}
    assert list(copy(shared))[-1] == "hiv"
    reconfigure(shared, town={})
    assert copy(shared, "mine") == copy(shared, "old")


def test_an_omitted_column_may_be_dropped_and_stays_out_of_a_reissue(shared):
    shared.run("ALTER TABLE t DROP came")
    reconfigure(shared, came="omit", land="omit")
    shared.run("INSERT INTO t (id, age) VALUES (601, 30)")
    assert refresh(shared)[0] == 1
    again = shared.refusal("""SELECT dpfp_reconfigure('t', columns => '{"came": {}}')""")
    assert "no longer has it" in again.message_primary
    shared.run("SELECT dpfp_set_budget('t', max_epsilon => 9), dpfp_refresh('t', true)")
    assert list(copy(shared)) == ["id", "town", "age", "went"]


def test_a_column_can_be_omitted_after_the_table_is_dropped(shared):
    shared.run(f"""DROP TABLE t; SELECT dpfp_reconfigure('{VIEW}', columns => '{{"age": "omit"}}')""")
    assert "age" not in copy(shared)


def test_showing_columns_for_the_first_time_draws_only_their_cells(shared):
    shared.run("DELETE FROM t WHERE id <= 10; SELECT dpfp_refresh('t'); DELETE FROM t WHERE id = 11")
    shared.run("CREATE DOMAIN grade AS int NOT NULL; ALTER TABLE t ADD secret int DEFAULT 1, ADD grade grade DEFAULT 1")
    shared.run("UPDATE t SET grade = mod(id, 4); ALTER TABLE t RENAME hiv TO flag; ALTER TABLE t RENAME age TO years")
    shared.run(f"UPDATE t SET town = 'town 0' WHERE id = 13; INSERT INTO t {ROWS.format(601, 601)}")
    before = copy(shared)
    reconfigure(shared, flag="categorical", note="keep", grade={})
    after = copy(shared)
    assert list(after) == ["id", "town", "land", "age", "flag", "came", "went", "note", "grade"]
    assert {name: after[name] for name in before} == before
    assert after["note"] == [None, *(f"note {n}" for n in range(12, 601))]
    changed = shared.value(f"SELECT count(*) FROM t JOIN {VIEW} v USING (id) WHERE t.flag <> v.flag")
    assert abs(changed - 589 / 3.718) < 4 * (589 * 0.269 * 0.731) ** 0.5
    assert spent(shared) == (1, 2)
    assert refresh(shared) == (1, 1, 0, 1)
    assert shared.accused("TABLE old") == shared.accused(f"SELECT id, flag, grade FROM {VIEW}") == ["sp_1"]
    shared.run("SELECT dpfp_set_budget('t', max_epsilon => 9), dpfp_refresh('t', true)")
    assert list(copy(shared)) == ["id", "town", "land", "years", "flag", "came", "went", "note", "grade"]


def test_a_new_column_with_a_higher_epsilon_is_charged(shared):
    entry = {"epsilon": 3}
    refusal = shared.refusal("SELECT dpfp_reconfigure('t', columns => %s)", json.dumps({"hiv": entry}))
    assert "privacy budget" in refusal.message_primary
    reconfigure(shared, "max_epsilon => 7", hiv=entry)
    assert spent(shared) == (1, 6)
    assert shared.rows("SELECT action, max_epsilon FROM dpfp.budget_changes") == [("set limits", 7)]


@pytest.mark.parametrize(
    ("arguments", "total"),
    [
        ("epsilon => 0.75", 3.5),
        ("realistic => true", 4),
        ("epsilon_pooled => 1.5", 3.5),
        ("""columns => '{"age": {"min": 0}}'""", 4),
        ("""columns => '{"town": "keep"}'""", 4),
        ("key_columns => '{note}'", 4),
    ],
)
def test_a_new_draw_is_a_reissue_under_settings_that_keep_what_was_left_out(shared, arguments, total):
    state = footprint(shared)
    assert "privacy budget" in shared.refusal(f"SELECT dpfp_reconfigure('t', {arguments})").message_primary
    assert footprint(shared) == state
    shared.run(f"SELECT dpfp_reconfigure('t', {arguments}, max_epsilon => 5)")
    assert spent(shared) == (2, total)
    plan = dict(shared.rows("SELECT column_name, epsilon FROM dpfp.columns"))
    assert (plan["hiv"], plan["age"], plan["came"]) == (0, 0.5, 0.75 if "0.75" in arguments else 1)
    assert shared.accused("TABLE old") == shared.accused(f"TABLE {VIEW}") == ["sp_1"]


def test_the_same_settings_again_change_nothing(shared):
    before = copy(shared)
    reconfigure(shared, "epsilon => 1, key_columns => '{id}'", hiv="omit", age={"epsilon": 0.5}, town="categorical")
    reconfigure(shared, "threshold => 0, max_recipients => 5")
    assert (copy(shared), spent(shared)) == (before, (1, 2))


def test_an_omitted_columns_options_outlast_a_reissue(shared):
    shared.run("ALTER TABLE t RENAME age TO years")
    reconfigure(shared, "epsilon => 1.5, max_epsilon => 9", years="omit")
    reconfigure(shared, years={})
    assert shared.value("SELECT epsilon FROM dpfp.columns WHERE column_name = 'years'") == 0.5
    assert spent(shared) == (2, 5)


def test_null_and_reset_go_back_to_the_defaults(shared):
    reconfigure(shared, "epsilon_pooled => 1.5, max_epsilon => 9")
    reconfigure(shared, "reset => '{epsilon_pooled}'", age={"epsilon": None})
    assert shared.value("SELECT epsilon FROM dpfp.columns WHERE column_name = 'age'") == 1
    assert spent(shared) == (3, 5.5)


def test_before_the_first_share_anything_changes_for_free(db):
    db.run("CREATE TABLE t AS SELECT n AS id, mod(n, 3) AS a, mod(n, 4) AS b FROM generate_series(1, 600) n")
    db.run("""SELECT dpfp_protect('t', key_columns => '{id}', columns => '{"b": "omit"}')""")
    db.run("ALTER TABLE t ADD c int; UPDATE t SET c = b")
    reconfigure(db, "epsilon => 1, scheme => 'paper'")
    assert list(copy(db, db.value("SELECT dpfp_share('t', 'a')::text"))) == ["id", "a"]
    assert db.rows("SELECT scheme, epsilon, release FROM dpfp.sources") == [("paper", 1, 1)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("scheme => 'paper'", "scheme of t cannot change"),
        ("secret => sha256('')", "secret of t cannot change"),
        ("epsilon2 => 1e-5", "cannot be lowered"),
        ("epsilon => 0", "epsilon must be"),
        ("max_recipients => 1", "limit of 1 recipient"),
        ("reset => '{epsilon}'", "reset cannot take"),
        ("key_columns => '{}'", "must name columns"),
        ("key_columns => '{nope}'", "must name columns"),
        ("columns => '[]'", "JSON object"),
        ("""columns => '{"nope": "omit"}'""", '"nope" of t does not exist'),
        ("""columns => '{"id": "omit"}'""", "part of the key"),
        ("""columns => '{"age": 3}'""", "expected a mechanism"),
        ("""columns => '{"hiv": {"mechanism": ["x"]}}'""", "unknown mechanism"),
        ("""columns => '{"note": {"values": ["a", "b"]}}'""", "outside its domain"),
        (
            f"columns => '{json.dumps(dict.fromkeys(['town', 'land', 'age', 'came', 'went'], 'omit'))}'",
            "no marked column",
        ),
    ],
)
def test_a_refusal_changes_nothing(shared, arguments, cause):
    before = footprint(shared)
    assert cause in shared.refusal(f"SELECT dpfp_reconfigure('t', {arguments})").message_primary
    assert footprint(shared) == before


IMPOSSIBLE = f"SELECT count(*) FROM {VIEW} WHERE went < came OR (town, land) NOT IN (SELECT town, land FROM t)"
UNRELATED = """realistic => true, columns => '{"land": "omit", "went": "omit", "months": "omit"}'"""


def test_a_column_that_is_shown_later_is_related_to_those_shown_before(db):
    before = copy(create(db, UNRELATED, 3000))
    reconfigure(db, land={}, went={}, months={})
    assert {name: copy(db)[name] for name in before} == before
    db.run(f"INSERT INTO t {ROWS.format(3001, 3100)}")
    assert refresh(db) == (100, 0, 0, 0)
    assert db.value(f"{IMPOSSIBLE} OR months <> 12 * age") == 0
    assert db.accused(f"SELECT id, land, went FROM {VIEW}") == ["sp_1"]


def test_it_is_not_if_that_would_draw_a_changed_cell_again(db):
    create(db, UNRELATED, 3000).run("UPDATE t SET town = 'town 0', land = 'land 0' WHERE id = 1")
    reconfigure(db, land={"follows": "town"}, went={})
    assert db.said("cannot be related")
    assert db.rows("SELECT FROM dpfp.columns WHERE column_name IN ('land', 'went') AND note ~ 'follows|after'") == []


def test_omitting_what_others_are_made_from_leaves_those_as_they_are(db):
    before = copy(create(db, """realistic => true, columns => '{"land": {"follows": "town"}}'""", 3000))
    reconfigure(db, town="omit", came="omit", age="omit")
    assert copy(db) == {name: before[name] for name in ("id", "land", "hiv", "went")}
    db.run(f"INSERT INTO t {ROWS.format(3001, 3100)}")
    assert refresh(db) == (100, 0, 0, 0)
    reconfigure(db, came={}, age={})
    assert db.value(f"SELECT count(*) FROM {VIEW} WHERE went < came OR months <> 12 * age") == 0
    reconfigure(db, "epsilon => 1, max_epsilon => 9")
    assert "town" not in copy(db)


def test_omitting_a_kept_column_takes_along_what_is_drawn_after_it(db):
    before = copy(create(db, """realistic => true, columns => '{"came": "keep"}'""", 3000))
    reconfigure(db, came="omit")
    assert before.keys() - copy(db).keys() == {"came", "went"}
    assert db.said('made from an omitted column: "went"')
    reconfigure(db, came={})
    assert copy(db) == before


def test_settings_that_change_after_a_rolled_back_share_get_other_random_numbers(db):
    db.run("CREATE TABLE t AS SELECT n AS id, mod(n * 7919, 100003) AS pay FROM generate_series(1, 3000) n")
    db.run("SELECT dpfp_protect('t', 1, key_columns => '{id}', secret => sha256(''))")
    noise = f"SELECT v.pay - t.pay FROM t JOIN {VIEW} v USING (id) WHERE t.pay BETWEEN 30000 AND 70000 ORDER BY id"
    with db.connection.transaction(force_rollback=True):
        db.run("SELECT dpfp_share('t', 'sp_1')")
        first = db.column(noise)
    db.run("SELECT dpfp_reconfigure('t', 2), dpfp_share('t', 'sp_1')")
    assert abs(correlation(first, db.column(noise))) < 4 / len(first) ** 0.5


def test_forgetting_leaves_only_a_record(db):
    empty = footprint(db)
    create(db, "epsilon => 1")
    db.run("SELECT dpfp_accuse('old'), dpfp_set_budget('t', 9), dpfp_revoke('t', 'sp_2'), dpfp_enqueue('t', '{x}')")
    for confirm in ("'other'", "NULL"):
        assert "confirm must be" in db.refusal(f"SELECT dpfp_forget('t', {confirm})").message_primary
    db.run("SELECT dpfp_forget('t', 't')")
    db.run("CALL dpfp_run_queue()")
    left = {name for name, rows in footprint(db).items() if rows != empty.get(name, "new")}
    assert left == {"dpfp.budget_changes", "dpfp_private.forgotten", "dpfp.queue", "dpfp_private.queue"}
    record = "SELECT source, action, role, recipients, releases, epsilon_pooled FROM dpfp.budget_changes"
    assert db.rows(record) == [("t", "forget", "postgres", ["sp_1", "sp_2"], 1, 2.004)]
    db.run("SELECT dpfp_share('t', 'sp_1')")
    assert db.said("WARNING: t was shared with 2 recipients before dpfp_forget")


def test_only_the_owner_forgets_and_sees_the_record(shared):
    role = f"{shared.name}_stranger"
    shared.run(f"CREATE ROLE {role}; CREATE VIEW mine AS TABLE {VIEW}; SET ROLE {role}")
    for call in ("forget('t', 't')", f"forget('{VIEW}', 't')", "reconfigure('t')"):
        assert shared.refusal(f"SELECT dpfp_{call}").sqlstate == "42501"
    shared.run(f"RESET ROLE; SELECT dpfp_forget('{VIEW}', 't')")
    assert shared.rows("TABLE mine") == []
    shared.run(f"SET ROLE {role}")
    assert shared.rows("TABLE dpfp.budget_changes") == []


def test_a_source_without_table_or_views_is_forgotten_by_its_name(shared):
    shared.run("SELECT dpfp_revoke('t', 'sp_1'), dpfp_revoke('t', 'sp_2'); DROP TABLE t")
    shared.refusal("SELECT dpfp_forget(NULL, 'other')")
    shared.run("SELECT dpfp_forget(NULL, 't (dropped)')")
    assert shared.rows("TABLE dpfp.sources") == []
