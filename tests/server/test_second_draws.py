"""Values that come back under another name: they keep their cells, or their second draw is charged or warned of."""

import json

import pytest

from tests.server.test_realistic import create

COLUMNS = "(18 + random() * 70)::int AS age, 'd' || floor(random() * 4) AS dx"
VIEW = "dpfp_shares.t_sp_1"
REBUILD = "DROP TABLE t; CREATE TABLE t AS SELECT {} FROM truth; ALTER TABLE t ADD PRIMARY KEY ({})"
DATASET = """
    CREATE SCHEMA d; CREATE TABLE d.person AS SELECT id, age FROM truth; ALTER TABLE d.person ADD PRIMARY KEY (id);
    CREATE TABLE d.dx (id int PRIMARY KEY, person int REFERENCES d.person, dx text);
    INSERT INTO d.dx SELECT id, id, dx FROM truth
"""


def source(db, options="realistic => true", rows=3000):
    create(db, "truth", COLUMNS, rows)
    db.run("CREATE TABLE t AS TABLE truth; ALTER TABLE t ADD PRIMARY KEY (id)")
    db.share("t", options=options)
    return db


def dataset(db, options=""):
    create(db, "truth", COLUMNS, 3000)
    db.run(f"{DATASET}; SELECT dpfp_protect_dataset('d', subject => 'd.person', secret => sha256('d') {options})")
    db.run("SELECT dpfp_share_dataset('d', 'a')")
    return db


def pooled(db):
    return db.value("SELECT round(epsilon_pooled::numeric, 1)::float8 FROM dpfp.budget")


def show(db, columns, arguments=", max_epsilon => 99"):
    db.run(f"SELECT dpfp_reconfigure('t', columns => %s {arguments})", json.dumps(columns))


@pytest.mark.parametrize("adopted_before", [False, True])
def test_renamed_columns_keep_their_cells_and_the_call_can_be_repeated(db, adopted_before):
    before = source(db, "max_epsilon => 9").rows(f"TABLE {VIEW}")
    key, renamed = ("id", {}) if adopted_before else ("number", {"id": "number"})
    db.run(REBUILD.format(f"id AS {key}, dx AS diagnosis, age", key))
    if adopted_before:
        db.run("SELECT dpfp_adopt('t')")
        assert db.said("dpfp_adopt in renamed")
    adopt = f"SELECT dpfp_adopt('t', renamed => '{json.dumps(renamed | {'dx': 'diagnosis'})}')"
    db.run(f"{adopt}; {adopt}; INSERT INTO t VALUES (9000, 'd1', 40)")
    assert db.rows("SELECT rows_added, rows_stale FROM dpfp_refresh('t')") == [(1, 0)]
    show(db, {"diagnosis": {}}, "")
    assert (db.rows(f"TABLE {VIEW}")[:-1], pooled(db)) == (before, 4)
    db.run(f"SELECT dpfp_refresh('t', reissue => true); {adopt}")
    assert db.value(f"SELECT count(diagnosis) FROM {VIEW}") == 3001


def test_two_columns_can_swap_their_names(db):
    source(db, "max_epsilon => 9").run(REBUILD.format("id, age AS dx, dx AS age", "id"))
    for reissue in (False, True, False):
        db.run("""SELECT dpfp_adopt('t', renamed => '{"age": "dx", "dx": "age"}')""")
        assert db.value("SELECT rows_stale FROM dpfp_refresh('t', reissue => %s)", reissue) == 0


@pytest.mark.parametrize("old", ['"P t"', "P t", 'public."P t"'])
def test_the_old_name_of_a_table_is_found_however_it_is_written(db, old):
    create(db, "q", COLUMNS, 200)
    db.run('CREATE TABLE "P t" AS TABLE q; ALTER TABLE "P t" ADD PRIMARY KEY (id)')
    db.run("""SELECT dpfp_share('"P t"', 'a'); DROP TABLE "P t";""")
    assert '"P t" (dropped)' in db.refusal("""SELECT dpfp_adopt('q', renamed => '{"p": "q"}')""").message_detail
    db.run("SELECT dpfp_adopt('q', renamed => %s)", json.dumps({old: "q"}))
    assert db.column("SELECT source FROM dpfp.sources") == ["q"]


def test_a_column_can_take_the_name_of_its_table(db):
    source(db, rows=200).run(REBUILD.format("id, age, dx AS t", "id"))
    assert (
        "no column of the source" in db.refusal("""SELECT dpfp_adopt('t', renamed => '{"x": "t"}')""").message_primary
    )
    db.run("""SELECT dpfp_adopt('t', renamed => '{"dx": "t"}')""")
    assert db.value("SELECT rows_stale FROM dpfp_refresh('t')") == 0


def test_an_omitted_column_stays_omitted_under_its_new_name(db):
    source(db, """columns => '{"dx": "omit"}', max_epsilon => 9""").run(REBUILD.format("id, age, dx AS b", "id"))
    db.run("""SELECT dpfp_adopt('t', renamed => '{"dx": "b"}'); SELECT dpfp_refresh('t', reissue => true)""")
    assert list(db.dicts(f"TABLE {VIEW} LIMIT 1")[0]) == ["id", "age"]


@pytest.mark.parametrize(
    ("renamed", "cause"),
    [
        ("[]", "must be a JSON object"),
        ('{"dx": 1}', "a new one"),
        ('{"dx": "nope"}', '"nope", which is no column of t'),
        ('{"nope": "diagnosis"}', '"nope", which is no column of the source'),
        ('{"dx": "age"}', "would stand for two columns"),
        ('{"dx": "diagnosis", "age": "diagnosis"}', "would stand for two columns"),
    ],
)
def test_a_wrong_renaming_is_refused_and_changes_nothing(db, renamed, cause):
    source(db, rows=200).run(REBUILD.format("id, age, dx AS diagnosis", "id"))
    assert cause in db.refusal("SELECT dpfp_adopt('t', renamed => %s)", renamed).message_primary
    assert db.column("SELECT source FROM dpfp.sources") == ["t (dropped)"]


@pytest.mark.parametrize("is_dropped", [True, False])
@pytest.mark.parametrize("options", ["realistic => false", "realistic => true"])
@pytest.mark.parametrize(
    ("old", "new", "is_charged"),
    [
        ("dx", "dx", True),
        ("dx", "7 - substr(dx, 2)::int", True),
        ("dx", "(dx < 'd2')::int", True),
        ("age", "2024 - age", True),
        ("age", "(age >= 65)::int", True),
        ("age", "'band ' || age / 5", True),
        ("dx", "'d' || floor(random() * 4)", False),
        ("age", "(age + random() * 150)::int", False),
    ],
)
def test_a_column_that_takes_anothers_place_is_charged(db, old, new, is_charged, options, is_dropped):
    source(db, options).run(
        f"ALTER TABLE t ADD new {'text' if new[0] in 'd' + chr(39) else 'int'}; UPDATE t SET new = {new}"
    )
    db.run(f"ALTER TABLE t DROP {old}" if is_dropped else "SELECT")
    show(db, {old: "omit"})
    show(db, {"new": {}})
    assert pooled(db) == (8 if is_charged else 4)
    assert bool(db.said(f'"new" of t takes the place of "{old}"')) == is_charged


@pytest.mark.parametrize("options", ["realistic => false", "realistic => true"])
@pytest.mark.parametrize(
    ("new", "loss"), [("CASE WHEN flag THEN 'pos' ELSE 'neg' END", 8), ("random() < 0.5", 4), ("random() < 0.03", 4)]
)
def test_a_rare_flag_is_told_from_another_after_it_is_dropped(db, new, loss, options):
    create(db, "t", "random() < 0.03 AS flag, floor(random() * 50)::int AS age", 6000)
    db.share("t", options=options)
    db.run(f"ALTER TABLE t ADD new {'text' if loss == 8 else 'boolean'}; UPDATE t SET new = {new}")
    db.run("ALTER TABLE t DROP flag")
    show(db, {"flag": "omit", "new": {}})
    assert pooled(db) == loss


def test_a_replaced_column_is_found_under_any_kind_of_key(db):
    create(db, "truth", COLUMNS, 1000)
    db.run("CREATE TABLE t AS SELECT ARRAY[id] AS id, age, dx FROM truth; ALTER TABLE t ADD PRIMARY KEY (id)")
    db.share("t")
    db.run("ALTER TABLE t ADD b text; UPDATE t SET b = upper(dx); ALTER TABLE t DROP dx")
    show(db, {"dx": "omit", "b": {}})
    assert pooled(db) == 8


@pytest.mark.parametrize(("options", "each"), [("epsilon => 0.2", 0.4), ("epsilon_pooled => 2.2", 2.2)])
def test_every_round_is_charged_whatever_the_noise(db, options, each):
    source(db, options)
    for rounds, (old, new) in enumerate([("dx", "b"), ("b", "c")], 2):
        db.run(f"ALTER TABLE t ADD {new} text; UPDATE t SET {new} = {old}; ALTER TABLE t DROP {old}")
        show(db, {old: "omit", new: {}})
        assert pooled(db) == pytest.approx(rounds * each)


def test_the_default_budget_refuses_it_and_the_hint_keeps_the_cells(db):
    before = source(db).rows(f"TABLE {VIEW}")
    db.run(f"{REBUILD.format('id, age, dx AS b', 'id')}; SELECT dpfp_adopt('t')")
    call = """SELECT dpfp_reconfigure('t', columns => '{"dx": "omit", "b": {}}')"""
    assert "privacy budget" in db.refusal(call).message_primary
    (said,) = db.said("takes the place of")
    db.run(f"SELECT {said.split('Call ')[1].removesuffix(' instead.')}")
    assert db.value("SELECT rows_stale FROM dpfp_refresh('t')") == 0
    assert (db.rows(f"TABLE {VIEW}"), pooled(db)) == (before, 4)


def test_a_copy_of_a_column_that_is_still_shown_is_warned_of(db):
    source(db, "realistic => false").run("ALTER TABLE t ADD b text; UPDATE t SET b = dx")
    show(db, {"b": {}})
    assert db.said('"b" of t gets noise of its own on the values of "dx"')


@pytest.mark.parametrize("options", ["", ", pseudonyms => true"])
@pytest.mark.parametrize(
    ("rows", "outcome"),
    [("id, person, dx", "charged"), ("3001 - id, person, dx", "warned of"), ("id + 5000, person, dx", "warned of")],
)
def test_a_table_that_takes_anothers_place_is_charged(db, rows, outcome, options):
    person = dataset(db, options).value("SELECT epsilon_person_worst FROM dpfp.budget")
    db.run("CREATE TABLE d.new (id int PRIMARY KEY, person int REFERENCES d.person, dx text)")
    db.run(
        f"INSERT INTO d.new SELECT {rows} FROM d.dx; SELECT dpfp_reconfigure_dataset('d', remove_tables => '{{dx}}')"
    )
    db.run("SELECT dpfp_reconfigure_dataset('d', add_tables => '{d.new}', max_epsilon => 9)")
    if outcome == "charged":
        assert (pooled(db), db.value("SELECT epsilon_person_worst FROM dpfp.budget")) == (8, pytest.approx(person + 2))
    else:
        assert pooled(db) == 4 and db.said('has the columns of the removed table "dx", but other rows')


@pytest.mark.parametrize(
    "move",
    [
        """CREATE TABLE d.more AS SELECT id, dx AS b FROM truth; ALTER TABLE d.more ADD PRIMARY KEY (id);
        SELECT dpfp_reconfigure_dataset('d', add_tables => '{d.more}', max_epsilon => 9)""",
        """ALTER TABLE d.person ADD b text; UPDATE d.person SET b = dx FROM truth WHERE truth.id = person.id;
        SELECT dpfp_reconfigure_dataset('d', columns => '{"person": {"b": {}}}', max_epsilon => 9)""",
    ],
)
@pytest.mark.parametrize("leaving", ["remove_tables => '{dx}'", """columns => '{"dx": {"dx": "omit"}}'"""])
def test_a_column_that_moves_to_another_table_is_charged(db, leaving, move):
    dataset(db).run(f"SELECT dpfp_reconfigure_dataset('d', {leaving}); {move}")
    assert pooled(db) == 8 and db.said('takes the place of "dx", in "b"')


def test_a_copy_of_a_table_that_is_still_shown_is_warned_of(db):
    dataset(db).run("CREATE TABLE d.new AS SELECT id, dx FROM d.dx; ALTER TABLE d.new ADD PRIMARY KEY (id)")
    db.run("SELECT dpfp_reconfigure_dataset('d', add_tables => '{d.new}')")
    assert db.said('"dx" of d.new gets noise of its own on the values of "dx.dx"')


def test_an_unrelated_table_in_place_of_a_removed_one_is_free(db):
    dataset(db).run("CREATE TABLE d.mood AS SELECT id, 'd' || floor(random() * 4) AS mood FROM d.dx")
    db.run("ALTER TABLE d.mood ADD PRIMARY KEY (id)")
    db.notices.clear()
    db.run("SELECT dpfp_reconfigure_dataset('d', remove_tables => '{dx}', add_tables => '{d.mood}')")
    assert pooled(db) == 4 and not db.said("WARNING")


@pytest.mark.parametrize("renamed", ['{"dx": "finding"}', '{"d.dx": "d.finding", "dx": "finding"}'])
def test_a_renamed_member_keeps_its_cells(db, renamed):
    before = dataset(db).rows("TABLE dpfp_d_a.dx")
    db.run("CREATE TABLE d.finding AS SELECT id, person, dx AS finding FROM d.dx; DROP TABLE d.dx")
    db.run("SELECT dpfp_adopt('d.finding', renamed => %s)", renamed)
    assert db.value("SELECT sum(rows_stale + rows_added) FROM dpfp_refresh_dataset('d')") == 0
    assert (db.rows("TABLE dpfp_d_a.dx"), pooled(db)) == (before, 4)


FORGET = "SELECT dpfp_forget_dataset('d', 'd')"
ALONE, IN_DATASET = "SELECT dpfp_share('d.person', 'b')", "SELECT dpfp_protect_dataset('e', '{d.person}')"
REBUILT = "DROP TABLE d.person CASCADE; CREATE TABLE d.person AS TABLE truth; ALTER TABLE d.person ADD PRIMARY KEY (id)"
ADDED = "SELECT dpfp_protect_dataset('e', '{truth}'), dpfp_reconfigure_dataset('e', add_tables => '{d.person}')"
VIEWED = "CREATE VIEW v AS TABLE d.person; SELECT dpfp_protect('v', key_columns => '{id}')"


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (f"{FORGET}; {ALONE}", "d.person was shared with 1 recipient before dpfp_forget"),
        (f"{FORGET}; {IN_DATASET}", "d.person was shared with 1 recipient before dpfp_forget"),
        (f"{FORGET}; {ADDED}", "d.person was shared with 1 recipient before dpfp_forget"),
        (f"{FORGET}; {REBUILT}; {ALONE}", "d.person was shared with 1 recipient before dpfp_forget"),
        (f"{FORGET}; {VIEWED}", "v was shared with 1 recipient before dpfp_forget"),
        (f"{FORGET}; ALTER TABLE d.person RENAME TO p; SELECT dpfp_share('d.p', 'b')", "d.p was shared with 1"),
        (f"{REBUILT}; {ALONE}", "The earlier one, in dataset d, has 1 recipient"),
        (f"{REBUILT}; {IN_DATASET}", "The earlier one, in dataset d, has 1 recipient"),
        (ADDED, "d.person is in dataset d"),
        (f"{VIEWED}, dpfp_share('v', 'b'); DROP VIEW v; {ALONE}", "d.person has rows of v (dropped)"),
        (VIEWED, "v has rows of d.person, which is in dataset d"),
    ],
)
def test_a_table_that_was_ever_shared_warns_when_it_is_shared_anew(db, steps, words):
    dataset(db).run(steps)
    assert len(db.said(words)) == 1


@pytest.mark.parametrize(("condition", "loss"), [("id > 1000", 8), ("id > 2000", 4)])
def test_two_members_that_read_the_same_rows_are_both_counted(db, condition, loss):
    create(db, "truth", COLUMNS, 3000)
    db.run(
        f"CREATE VIEW a AS SELECT * FROM truth WHERE id <= 2000; CREATE VIEW b AS SELECT * FROM truth WHERE {condition}"
    )
    db.run("""SELECT dpfp_protect_dataset('d', '{a,b}', key_columns => '{"a": "id", "b": "id"}')""")
    db.run("SELECT dpfp_share_dataset('d', 'a'), dpfp_refresh_dataset('d')")
    assert pooled(db) == loss
    assert len(db.said('"a" and "b" read rows of the same table')) == (loss == 8)


def test_two_members_that_only_look_names_up_in_one_table_are_free(db):
    create(db, "both_rows", "floor(random() * 4)::int AS a, floor(random() * 4)::int AS b", 2000)
    db.run("CREATE TABLE names AS SELECT code, 'name ' || code AS name FROM generate_series(0, 3) code")
    for name in "ab":
        db.run(f"CREATE TABLE {name}_rows AS SELECT id, {name} AS code FROM both_rows")
        db.run(f"CREATE VIEW {name} AS SELECT id, name FROM {name}_rows JOIN names USING (code)")
    db.run("""SELECT dpfp_protect_dataset('d', '{a,b}', key_columns => '{"a": "id", "b": "id"}')""")
    db.run("SELECT dpfp_share_dataset('d', 'a'), dpfp_refresh_dataset('d')")
    assert pooled(db) == 4 and not db.said("read rows of the same table")
