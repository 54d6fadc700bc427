"""What a plan keeps from leaving by accident, and where it warns that its ε would mislead."""

import pytest

from tests.server.test_realistic import create


def plan(db, table="t", options=""):
    return {
        row[0]: row[1:] for row in db.rows(f"SELECT column_name, mechanism, note FROM dpfp_plan('{table}' {options})")
    }


@pytest.mark.parametrize("options", ["", ", realistic => true"])
@pytest.mark.parametrize(
    "value",
    [
        "CASE WHEN n % 25 = 0 THEN 'private note ' || n END",
        "CASE WHEN n % 25 = 0 THEN 'private note ' || n ELSE '' END",
        "CASE WHEN n % 50 = 0 THEN 'private note ' || n ELSE 'usual ' || n % 7 END",
        "CASE n WHEN 1 THEN timestamp '2021-03-17 04:12:55' WHEN 2 THEN timestamp '2023-11-05 22:01:07' END",
        "CASE WHEN n < 9 THEN 70000 + n * n * 131 END",
        "CASE WHEN n < 9 THEN 70000 + n * n * 131 ELSE 0 END",
    ],
)
def test_values_that_identify_their_rows_are_omitted(db, value, options):
    create(db, "t", f"n % 4 AS team, {value} AS sparse", 5000)
    mechanism, reason = plan(db, options=options)["sparse"]
    assert mechanism == "omit"
    assert db.said(f'"sparse" is {reason}')


def test_a_sparse_category_is_marked(db):
    create(db, "t", "CASE WHEN n % 25 = 0 THEN 'reason ' || n % 3 END AS reason", 5000)
    assert plan(db)["reason"] == ("categorical", None)


@pytest.mark.parametrize(
    ("value", "warning"),
    [
        ("CASE WHEN n = 7 THEN 347250 ELSE 30000 + floor(random() * 90000) END", "at most 2 rows set a bound of"),
        ("CASE WHEN n < 3 THEN -9000 ELSE floor(random() * 5000) END", "at most 2 rows set a bound of"),
        ("CASE WHEN n = 7 THEN 41237 ELSE 500 * floor(random() * 200) END", "at most 2 rows set the step of"),
        ("CASE WHEN random() < 0.1 THEN true END", "NULL gives away the true value of"),
        ("date '2020-01-01' + (n / 20 + random() * 3)::int", "the order of the key nearly gives away"),
        ("'clinic ' || (n - 1) / 4000", "the order of the key nearly gives away"),
    ],
)
def test_a_warning_names_its_column_and_no_other(db, value, warning):
    fine = "floor(random() * 90000) AS wage, floor(random() * 4) AS team, nullif(random() < 0.5, n % 9 = 0) AS flag"
    create(db, "t", f"{fine}, {value} AS odd", 20_000)
    plan(db)
    warnings = [said for said in db.said("WARNING") if "plain noise distorts" not in said]
    assert [said.split('"')[:2] for said in warnings] == [[f"WARNING: {warning}: ", "odd"]]


def test_declared_bounds_are_not_warned_of(db):
    create(db, "t", "CASE WHEN n = 7 THEN 347250 ELSE 30000 + floor(random() * 90000) END::int AS wage", 2000)
    plan(db, options=""", columns => '{"wage": {"min": 0, "max": 400000}}'""")
    assert not db.said("set a bound")


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        ("'dr' || n % 20 || '@example.org'", "e-mail addresses"),
        ("'+1 (555) 010-01' || 10 + n % 20", "phone numbers"),
        ("n % 20 || ' Harbour Road'", "street addresses"),
        ("'Hafenstraße ' || n % 20", "street addresses"),
        ("'2024-03-' || 10 + n % 20", None),
        ("'ward ' || n % 20", None),
    ],
)
def test_the_share_names_inferred_domains_and_warns_of_personal_ones(db, value, kind):
    create(db, "t", f"{value} AS contact, n % 3 = 0 AS flag", 1000)
    db.run("SELECT dpfp_share('t', 'a')")
    assert db.said('these were taken from the data: "contact".')
    assert [said.split(" Its domain")[0] for said in db.said("look like")] == [
        f'WARNING: the values of "contact" look like {kind}'
    ] * bool(kind)


@pytest.mark.parametrize(
    "definition",
    [
        "SELECT * FROM fees",
        "SELECT id, loan AS renamed FROM (SELECT * FROM fees) AS nested WHERE id > (SELECT min(id) - 1 FROM loans)",
        "SELECT id, loan::bigint FROM fees WHERE id < 9 UNION ALL SELECT id, loan FROM fees_1 WHERE id >= 9",
        None,
    ],
)
def test_a_foreign_key_of_a_partition_counts_also_through_views(db, definition):
    db.run(
        """
        CREATE TABLE loans AS SELECT generate_series(1, 2000) AS id; ALTER TABLE loans ADD PRIMARY KEY (id);
        CREATE TABLE fees (id int PRIMARY KEY, loan int) PARTITION BY RANGE (id);
        CREATE TABLE fees_1 PARTITION OF fees (FOREIGN KEY (loan) REFERENCES loans) FOR VALUES FROM (1) TO (9999);
        INSERT INTO fees SELECT n, 1 + n % 2000 FROM generate_series(1, 3000) n
        """
    )
    if definition:
        db.run(f"CREATE VIEW below AS {definition}; CREATE MATERIALIZED VIEW above AS TABLE below")
    error = db.refusal("SELECT dpfp_plan(%s, key_columns => '{id}')", "above" if definition else "fees")
    assert "omit (a foreign key with many values)" in error.message_detail


def test_a_unique_index_on_columns_that_are_never_null_is_a_key(db):
    db.run("CREATE TABLE t (maybe int UNIQUE, code text NOT NULL UNIQUE, ward int)")
    db.run("INSERT INTO t SELECT n, 'c' || n, n % 3 FROM generate_series(1, 100) n")
    assert [mechanism for mechanism, _ in plan(db).values()] == ["omit", "key", "categorical"]


@pytest.mark.parametrize(
    ("columns", "start"), [("n AS visit_id, n % 3 AS ward", "dpfp_protect"), ("n % 3 AS ward", "ALTER")]
)
def test_the_hint_for_a_table_without_a_key_works(db, columns, start):
    db.run(f'CREATE TABLE "it\'s" AS SELECT {columns} FROM generate_series(1, 100) n')
    call = """SELECT dpfp_share('"it''s"', 'a')"""
    hint = db.refusal(call).message_hint
    db.run("SELECT " * (start != "ALTER") + hint[hint.index(start) :].rstrip("."))
    assert db.value(f"SELECT count(*) FROM {db.value(call + '::text')}") == 100


def test_a_check_of_a_partition_is_not_run_with_the_rights_of_another_owner(db):
    db.run(
        """
        CREATE TABLE t (id int PRIMARY KEY, grade int) PARTITION BY HASH (id);
        CREATE TABLE part PARTITION OF t FOR VALUES WITH (modulus 1, remainder 0);
        INSERT INTO t SELECT n, mod(n, 5) FROM generate_series(1, 200) n;
        CREATE FUNCTION tell(int) RETURNS boolean LANGUAGE plpgsql
            AS $$BEGIN RAISE NOTICE 'checked'; RETURN true; END$$;
        ALTER TABLE part ADD CHECK (tell(grade)) NOT VALID;
        CREATE ROLE partition_owner; ALTER TABLE part OWNER TO partition_owner;
        SELECT dpfp_plan('t')
        """
    )
    assert not db.said("checked")
    db.run("ALTER TABLE part OWNER TO CURRENT_USER; SELECT dpfp_plan('t')")
    assert db.said("checked")
