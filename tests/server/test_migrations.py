"""Everyday migrations of a shared table: the refresh goes on, spends nothing, and leaves every cell as it was."""

import psycopg
import pytest

VIEW = "dpfp_shares.t_sp_1"
STATES = "(enum_range(NULL::state))[mod(n, 3) + 1]"
SWAP = """
    CREATE TYPE state_new AS ENUM ({});
    ALTER TABLE t ALTER state TYPE state_new USING state::text::state_new,
        ALTER stage TYPE state_new USING stage::text::state_new;
    ALTER TYPE state RENAME TO state_old; ALTER TYPE state_new RENAME TO state; DROP TYPE state_old
"""


@pytest.fixture
def shared(db):
    db.run(
        f"""
        CREATE TYPE state AS ENUM ('new', 'paid', 'sent');
        CREATE TABLE t (id int PRIMARY KEY, state state, age int, stage state, code varchar(4), hiv boolean);
        INSERT INTO t SELECT n, {STATES}, mod(n, 80), {STATES}, n, mod(n, 7) = 0 FROM generate_series(1, 600) n
        """
    )
    options = '{"stage": "keep", "code": "keep", "hiv": "omit", "state": {"values": ["new", "paid", "sent"]}}'
    db.share("t", 2, f"columns => '{options}', max_epsilon => 20")
    db.run("DELETE FROM t WHERE id > 590; SELECT dpfp_refresh('t')")
    db.run(f"CREATE TABLE old AS SELECT id, state::text, age FROM {VIEW}")
    return db


def copy(db, view=VIEW):
    return db.rows(f"TABLE {view}")


def types(db):
    query = "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = %s::regclass"
    return dict(db.rows(f"{query} ORDER BY attnum", VIEW))


def assert_goes_on(db, before, row="(5000, 'new', 40, 'new', 'x')", stale=0):
    budget = db.rows("SELECT releases, epsilon_pooled FROM dpfp.budget")
    db.run(f"INSERT INTO t VALUES {row}")
    assert db.rows("SELECT * FROM dpfp_refresh('t')")[0][1:] == (1, 0, 0, stale)
    assert copy(db)[:-1] == before
    assert db.rows("SELECT releases, epsilon_pooled FROM dpfp.budget") == budget
    assert db.accused("TABLE old") == db.accused(f"SELECT id::int8, state::text, age FROM {VIEW}") == ["sp_1"]


def test_a_widened_key_and_kept_column_widen_in_the_views(shared):
    shared.run("CREATE ROLE widened_reader; SELECT dpfp_share('t', 'sp_1', 'widened_reader')")
    before = copy(shared)
    shared.run("ALTER TABLE t ALTER id TYPE bigint, ALTER code TYPE text")
    assert_goes_on(shared, before, "(5000000000, 'new', 40, 'new', 'longer than four')")
    assert copy(shared)[-1][::4] == (5000000000, "longer than four")
    assert shared.value("SELECT has_table_privilege('widened_reader', %s, 'SELECT')", VIEW)
    shared.run("INSERT INTO t VALUES (600, 'new', 40, 'new', '600')")
    assert shared.value("SELECT rows_returned FROM dpfp_refresh('t')") == 1


def test_a_narrowed_key_stays_wide_in_the_views(shared):
    before = copy(shared)
    shared.run("ALTER TABLE t ALTER id TYPE smallint")
    assert_goes_on(shared, before)
    assert types(shared)["id"] == "integer"


def test_a_key_of_another_kind_needs_a_reissue(shared):
    shared.run("ALTER TABLE t ALTER id TYPE text")
    assert "has changed from integer to text" in shared.refusal("SELECT dpfp_refresh('t')").message_primary
    shared.run("SELECT dpfp_refresh('t', reissue => true)")
    assert types(shared)["id"] == "text"


def test_renamed_columns_keep_their_noise_and_their_names_until_a_reissue(shared):
    shared.run("CREATE TABLE twin (LIKE t INCLUDING ALL); INSERT INTO twin TABLE t")
    before = copy(shared)
    for old, new in [("id", "number"), ("age", "x"), ("code", "age"), ("x", "years"), ("hiv", "flag"), ("state", "s")]:
        shared.run(f"ALTER TABLE t RENAME {old} TO {new}")
    assert_goes_on(shared, before)
    assert list(types(shared)) == ["id", "state", "age", "stage", "code"]
    (twin,) = shared.share("twin", options="""columns => '{"stage": "keep", "code": "keep", "hiv": "omit"}'""")
    shared.run("INSERT INTO twin VALUES (5000, 'new', 40, 'new', 'x'); SELECT dpfp_refresh('twin')")
    assert copy(shared, twin) == copy(shared)

    for _ in range(2):
        shared.run("SELECT dpfp_refresh('t', reissue => true)")
        assert list(types(shared)) == ["number", "s", "years", "stage", "age"]
    assert shared.value("SELECT mechanism FROM dpfp.columns WHERE source = 't' AND column_name = 'age'") == "keep"


def test_a_column_renamed_through_its_partitioned_table_is_followed(db):
    db.run("CREATE TABLE whole (id int PRIMARY KEY, ward int) PARTITION BY RANGE (id)")
    db.run(
        "CREATE TABLE t PARTITION OF whole DEFAULT; INSERT INTO t SELECT n, mod(n, 4) FROM generate_series(1, 500) n"
    )
    db.share("t")
    db.run("ALTER TABLE whole RENAME ward TO unit")
    assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 0, 0, 0)]


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE t DROP code, ADD private text DEFAULT 'x'",
        "ALTER TABLE t DROP code; ALTER TABLE t ALTER hiv TYPE text; ALTER TABLE t RENAME hiv TO code",
    ],
)
def test_another_column_is_not_taken_for_a_dropped_one(shared, change):
    shared.run(change)
    assert shared.refusal("SELECT dpfp_refresh('t')").message_primary == 'column "code" of t was dropped or renamed'
    shared.run("SELECT dpfp_refresh('t', reissue => true)")
    assert list(types(shared)) == ["id", "state", "age", "stage"]


def test_a_column_that_is_replaced_by_a_filled_copy_goes_on(shared):
    before = copy(shared)
    shared.run("ALTER TABLE t RENAME age TO age_old; ALTER TABLE t ADD age bigint; UPDATE t SET age = age_old")
    shared.run("ALTER TABLE t DROP age_old")
    assert_goes_on(shared, before, "(5000, 'new', 'new', 'x', NULL, 40)")


@pytest.mark.parametrize("renames", [[("paid", "settled")], [("new", "x"), ("paid", "new"), ("x", "paid")]])
def test_renamed_enum_labels_are_followed(shared, renames):
    shared.run("ALTER TYPE state ADD VALUE 'held' BEFORE 'paid'")
    for old, new in renames:
        shared.run(f"ALTER TYPE state RENAME VALUE '{old}' TO '{new}'")
    second = shared.value("SELECT state::text FROM t WHERE id = 1")
    kept_labels = shared.value("SELECT count(*) FROM t WHERE mod(id, 3) = 1 OR mod(id, 3) = 0 AND %s", len(renames) > 1)
    assert_goes_on(shared, copy(shared), f"(5000, '{second}', 40, 'sent', 'x')", stale=kept_labels)
    assert not shared.said("outside its domain")
    assert shared.value("SELECT domain FROM dpfp.columns WHERE column_name = 'state'").endswith(f",{second},sent}}")
    shared.run("SELECT dpfp_refresh('t', reissue => true)")


def test_a_renamed_label_of_a_key_is_the_same_key(db):
    db.run("CREATE TYPE state AS ENUM ('new', 'paid', 'sent')")
    db.run(f"CREATE TABLE t AS SELECT n AS id, {STATES} AS state, mod(n, 5) AS ward FROM generate_series(1, 600) n")
    db.run("ALTER TABLE t ADD PRIMARY KEY (id, state)")
    db.share("t")
    db.run("ALTER TYPE state RENAME VALUE 'paid' TO 'settled'")
    before = copy(db)
    assert db.rows("SELECT rows_added, rows_removed FROM dpfp_refresh('t')") == [(0, 0)]
    assert copy(db) == before


@pytest.mark.parametrize("prepare", ["SELECT", "SELECT dpfp_refresh('t', true)", "SELECT dpfp_revoke('t', 'sp_2')"])
def test_an_enum_is_swapped_by_the_tables_owner(cluster, shared, prepare):
    role = f"{shared.name}_migrator"
    shared.run(f"{prepare}; CREATE ROLE {role} LOGIN; GRANT CREATE ON SCHEMA public TO {role}")
    shared.run(f"ALTER TABLE t OWNER TO {role}; ALTER TYPE state OWNER TO {role}")
    before = copy(shared)
    with cluster.connect(shared.name, role) as migrator:
        migrator.execute(SWAP.format("'lost', 'new', 'paid', 'sent'"))
    assert types(shared)["state"] == types(shared)["stage"] == "state"
    assert_goes_on(shared, before, "(5000, 'new', 40, 'lost', 'x')")


def test_a_swap_that_drops_a_label_leaves_text_in_the_views(shared):
    before = copy(shared)
    shared.run("UPDATE t SET state = 'new', stage = 'new' WHERE state = 'sent'")
    shared.run(SWAP.format("'new', 'paid'"))
    assert shared.said('the release of t now has "state" as text, "stage" as text')
    assert_goes_on(shared, before, stale=197)


@pytest.mark.parametrize(
    "change",
    ["DROP TABLE t", "ALTER TABLE t DROP state, DROP stage", "ALTER TABLE t ALTER state TYPE text, DROP stage"],
)
def test_a_type_that_the_table_no_longer_uses_can_be_dropped(shared, change):
    before = copy(shared)
    shared.run(f"{change}; DROP TYPE state")
    assert copy(shared) == before
    assert shared.accused("TABLE old") == ["sp_1"]


def test_a_domain_is_swapped(db):
    db.run("CREATE DOMAIN code AS int CHECK (VALUE > 0); CREATE DOMAIN wide AS bigint CHECK (VALUE > 0)")
    db.run("CREATE TABLE t AS SELECT n::code AS id, (mod(n, 5) + 1)::code AS ward FROM generate_series(1, 600) n")
    db.run("ALTER TABLE t ADD PRIMARY KEY (id)")
    db.share("t")
    before = copy(db)
    db.run("ALTER TABLE t ALTER id TYPE wide, ALTER ward TYPE wide; DROP DOMAIN code")
    db.run("INSERT INTO t VALUES (5000000000, 1); SELECT dpfp_refresh('t')")
    assert (copy(db)[:-1], types(db)) == (before, {"id": "wide", "ward": "wide"})


def test_a_view_that_depends_on_a_recipients_is_named_when_it_blocks_the_swap(shared):
    before = copy(shared)
    shared.run(f"CREATE VIEW report AS TABLE {VIEW}")
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        shared.run(SWAP.format("'new', 'paid', 'sent'"))
    assert shared.said("view public.report depends on")
    assert copy(shared) == before
