"""Warnings of what a copy shows exactly, where that gives a marked column away."""

import json

import pytest

from tests.server.test_realistic import REALISTIC, create

GIVES_AWAY = "nearly gives away"
ANSWERS = """random() < 0.1 AS used, (ARRAY['never', 'former', 'current'])[1 + floor(random() * 3)] AS smoker,
    floor(random() * 90)::int AS age, floor(random() * 40)::int AS noise, random() AS lot"""


def survey(db, extra, rows=4000):
    create(db, "answers", ANSWERS, rows)
    db.run(f"CREATE TABLE t AS SELECT *, {extra} AS extra FROM answers; ALTER TABLE t DROP lot, ADD PRIMARY KEY (id)")


def told(db):
    """Each column that a warning says is given away, with the names of its clues."""
    lines = [line for said in db.said(GIVES_AWAY) for line in said.splitlines()[1:]]
    return {line.split('"')[1]: line.split(". ")[0].split('"')[3::2] for line in lines}


@pytest.mark.parametrize("options", ["", f", {REALISTIC}"])
@pytest.mark.parametrize(
    ("condition", "column"),
    [
        ("used", "used"),
        ("NOT used", "used"),
        ("used AND lot < 0.3", "used"),
        ("used <> (lot < 0.01)", "used"),
        ("smoker = 'former'", "smoker"),
        ("smoker <> 'never'", "smoker"),
        ("age >= 16", "age"),
        ("age BETWEEN 20 AND 44 AND lot < 0.5", "age"),
        ("lot < 0.3", None),
        ("lot < CASE WHEN used THEN 0.6 ELSE 0.3 END", None),
        ("lot < age / 120.0", None),
    ],
)
def test_nulls_that_predict_a_column_are_named_with_it(db, condition, column, options):
    survey(db, f"CASE WHEN {condition} THEN floor(random() * 30)::int END")
    db.run(f"SELECT dpfp_plan('t' {options})")
    assert told(db) == ({column: ["extra"]} if column else {})


@pytest.mark.parametrize(
    "call",
    ["dpfp_plan('t')", "dpfp_share('t', 'a')", "dpfp_preview('t')", "dpfp_preview_dataset('public', tables => '{t}')"],
)
def test_the_plan_the_share_and_the_preview_all_warn(db, call):
    survey(db, "CASE WHEN used THEN floor(random() * 30)::int END")
    db.run(f"SELECT {call}")
    (said,) = db.said("WARNING: the pattern of NULLs nearly gives away")
    assert 'used": the value for 100% of its entries, from "' in said


@pytest.mark.parametrize(
    "extra",
    [
        "CASE WHEN used THEN floor(random() * 30) ELSE 'NaN' END",
        "CASE WHEN used THEN date '2020-01-01' + (random() * 900)::int ELSE 'infinity' END",
        "CASE WHEN lot < 0.5 THEN random() WHEN used THEN 'Infinity'::float8 END",
    ],
)
def test_nan_and_infinity_are_clues_as_nulls_are(db, extra):
    survey(db, extra)
    db.run(f"SELECT dpfp_plan('t', {REALISTIC})")
    assert told(db) == {"used": ["extra"]}


def test_nulls_that_narrow_a_category_to_a_few_values_are_named(db):
    create(db, "t", "'d' || floor(random() * 12) AS dx", 4000)
    db.run("ALTER TABLE t ADD stage int; UPDATE t SET stage = random() * 4 WHERE dx IN ('d1', 'd2', 'd3')")
    db.run(f"SELECT dpfp_plan('t', {REALISTIC})")
    assert told(db) == {"dx": ["stage"]} and db.said('"dx": a few values for')


@pytest.mark.parametrize(("rows", "is_tried"), [(3000, True), (10, False)])
def test_a_refresh_tries_the_clues_again_when_the_table_has_grown_much(db, rows, is_tried):
    survey(db, "floor(random() * 30)::int", rows=1000)
    db.share("t")
    db.run(f"INSERT INTO t SELECT 1000 + n, false, 'never', mod(n, 90), mod(n, 40) FROM generate_series(1, {rows}) n")
    db.run("SELECT dpfp_refresh('t')")
    assert told(db).get("used") == (["extra"] if is_tried else None)


def test_the_nulls_of_any_child_are_a_clue(db):
    create(db, "patient", "random() < 0.1 AS died", 2000)
    db.run(
        """
        CREATE TABLE stay (id serial PRIMARY KEY, patient int REFERENCES patient, cause int);
        INSERT INTO stay (patient, cause) SELECT id, CASE WHEN died AND n = 3 THEN random() * 5 END
        FROM patient, generate_series(1, 3) n ORDER BY n;
        SELECT dpfp_plan_dataset('public', subject => 'patient')
        """
    )
    assert told(db) == {"patient.died": ["stay.cause"]}


def test_a_rare_answer_in_a_large_table_is_not_missed(db):
    create(db, "t", "mod(n * 7919::int8, 5003) = 0 AS used", 200_000)
    db.run("ALTER TABLE t ADD extra int; UPDATE t SET extra = mod(id, 3) WHERE used; SELECT dpfp_plan('t')")
    assert told(db) == {"used": ["extra"]}


def test_nulls_that_a_lookup_replaces_are_no_clue(db):
    create(db, "t", "floor(random() * 8)::int AS town", 2000)
    db.run("ALTER TABLE t ADD state text; UPDATE t SET state = CASE WHEN town < 7 THEN 's' || town / 2 END")
    db.run(f"SELECT dpfp_plan('t', {REALISTIC})")
    assert told(db) == {}
    db.run("SELECT dpfp_plan('t')")
    assert told(db) == {"town": ["state"]}


@pytest.mark.parametrize(
    ("kept", "column"),
    [
        ("upper(smoker)", "smoker"),
        ("date '2024-01-01' - age * 365 - (lot * 365)::int", "age"),
        ("age * 1000 + lot * 3000", "age"),
        ("CASE WHEN lot < 0.3 THEN age ELSE random() * 90 END", None),
        ("md5(id::text)", None),
    ],
)
def test_a_kept_column_that_predicts_another_is_named_with_it(db, kept, column):
    survey(db, kept)
    db.run("""SELECT dpfp_plan('t', columns => '{"extra": "keep"}')""")
    assert told(db) == ({column: ["extra"]} if column else {})


@pytest.mark.parametrize("hidden", ["used", "extra"])
@pytest.mark.parametrize("options", ["realistic => false", REALISTIC])
def test_a_column_that_is_shown_later_is_tried_against_the_others(db, hidden, options):
    survey(db, "CASE WHEN used THEN floor(random() * 30)::int END")
    db.share("t", options=f"{options}, columns => '{json.dumps({hidden: 'omit'})}'")
    assert told(db) == {}
    db.run("SELECT dpfp_reconfigure('t', columns => %s)", json.dumps({hidden: {}}))
    assert told(db) == {"used": ["extra"]}


@pytest.fixture
def shop(db):
    db.run(
        """
        CREATE SCHEMA s; SELECT setseed(0.5);
        CREATE TABLE s.product (id int PRIMARY KEY, list_price int, shelf int);
        CREATE TABLE s.customer (id int PRIMARY KEY, complained boolean, tier int);
        CREATE TABLE s.sale (id int PRIMARY KEY, customer int REFERENCES s.customer, product int REFERENCES s.product,
            paid int, gift boolean);
        CREATE TABLE s.survey (id int PRIMARY KEY REFERENCES s.customer, grievance text);
        INSERT INTO s.product SELECT n, 5 * (1 + floor(random() * 8)), random() * 5 FROM generate_series(1, 500) n;
        INSERT INTO s.customer SELECT n, random() < 0.2, random() * 3 FROM generate_series(1, 1500) n;
        INSERT INTO s.sale SELECT n, 1 + floor(random() * 1500), id, list_price, random() < 0.5
        FROM (SELECT n, 1 + floor(random() * 500) FROM generate_series(1, 4000) n) AS sales (n, id)
        JOIN s.product USING (id);
        INSERT INTO s.survey SELECT id, CASE WHEN complained THEN 'kind ' || floor(random() * 3) END FROM s.customer
        """
    )
    return db


def test_clues_across_links_are_found_in_both_directions(shop):
    shop.run(
        "SELECT dpfp_plan_dataset('s', subject => 's.customer', public_tables => '{s.product}', pseudonyms => true)"
    )
    assert told(shop) == {"customer.complained": ["survey.grievance"], "sale.paid": ["product.list_price"]}


def test_a_table_that_is_added_later_is_tried_against_the_others(shop):
    shop.run("SELECT dpfp_protect_dataset('s', '{s.customer}'), dpfp_share_dataset('s', 'a')")
    shop.run("SELECT dpfp_reconfigure_dataset('s', add_tables => '{s.survey}')")
    assert told(shop) == {"customer.complained": ["survey.grievance"]}


@pytest.mark.parametrize(
    ("part", "is_value"),
    [
        ("(ARRAY['I10', 'E11', 'B20'])[nth]", True),
        ("nth * 100 + mod(id, 3)", True),
        ("nth + (mod(id, 2) = 0)::int * 3", True),
        ("nth", False),
        ("nth - 1", False),
        ("id * 4 + nth", False),
    ],
)
def test_a_value_in_a_key_is_warned_of_and_the_hint_gives_it_noise(db, part, is_value):
    db.run("CREATE SCHEMA s")
    create(db, "s.patient", "floor(random() * 70)::int AS age", 900)
    db.run(
        f"""
        CREATE TABLE s.finding AS SELECT id AS patient, {part} AS code
        FROM s.patient, generate_series(1, 1 + mod(id, 3)) nth;
        ALTER TABLE s.finding ADD PRIMARY KEY (patient, code), ADD FOREIGN KEY (patient) REFERENCES s.patient;
        SELECT dpfp_protect_dataset('s', subject => 's.patient', pseudonyms => true, max_epsilon => 9);
        SELECT dpfp_share_dataset('s', 'a')
        """
    )
    warnings = db.said('a key holds values, which get no noise: "finding.code" ')
    assert len(warnings) == is_value
    for said in warnings:
        statement, argument = said.split("run ")[1].removesuffix(". They then get noise.").split("; then ")
        db.run(f"{statement}; SELECT dpfp_reconfigure_dataset('s', {argument.split('with ')[1]})")
        assert db.value("SELECT epsilon FROM dpfp.columns WHERE column_name = 'code'") == 2


def test_a_table_by_itself_gets_that_warning_for_its_values_and_not_its_identifiers(db):
    db.run(
        """
        CREATE TABLE t AS SELECT n / 3 AS patient_id, 'code ' || mod(n, 3) AS code, random() < 0.5 AS flag
        FROM generate_series(1, 900) n;
        ALTER TABLE t ADD PRIMARY KEY (patient_id, code); SELECT dpfp_plan('t')
        """
    )
    assert db.said('get no noise: "code" Every')


def test_the_links_beyond_a_persons_own_row_are_named_and_pseudonyms_join(db):
    db.run(
        """
        CREATE SCHEMA s;
        CREATE TABLE s.region (id int PRIMARY KEY); INSERT INTO s.region VALUES (1);
        CREATE TABLE s.town (id int PRIMARY KEY, region int REFERENCES s.region);
        CREATE TABLE s.home (id int PRIMARY KEY, town int REFERENCES s.town);
        CREATE TABLE s.office (id int PRIMARY KEY, town int REFERENCES s.town);
        CREATE TABLE s.person (id int PRIMARY KEY, home int REFERENCES s.home, age int);
        INSERT INTO s.town SELECT n, 1 FROM generate_series(1, 200) n; INSERT INTO s.home SELECT id, id FROM s.town;
        INSERT INTO s.person SELECT id, id, mod(id * 7, 60) FROM s.town;
        SELECT dpfp_protect_dataset('s', subject => 's.person', public_tables => '{s.town}', pseudonyms => true);
        SELECT dpfp_share_dataset('s', 'a')
        """
    )
    assert db.said('says something about a person, and has no noise: "home.town", "person.home" Every')
    pseudonym = "dpfp_pseudonym('s', 's.person', t.id::text)::int"
    join = f"SELECT count(*) FROM s.person t JOIN dpfp_s_a.person v ON v.id = {pseudonym}"
    assert db.value(join) == 200
    assert not any("Join Filter" in line for line in db.column(f"EXPLAIN {join}"))


def test_a_pseudonym_is_looked_up_anew_for_another_role_or_secret(db):
    db.run("CREATE SCHEMA s; CREATE ROLE pseudonym_stranger")
    create(db, "s.t", "random() < 0.5 AS flag", 100)
    first, second = (f"dpfp_protect_dataset('s', pseudonyms => true, secret => sha256('{n}'))::text" for n in (1, 2))
    ask = "dpfp_pseudonym('s', 's.t', '1')"
    db.run(f"CREATE TABLE found AS SELECT {first} AS a, {ask} AS one, {second} AS b, {ask} AS two")
    assert db.value("SELECT one <> two FROM found")
    db.run("GRANT USAGE ON SCHEMA s TO pseudonym_stranger")
    block = f"DO $$BEGIN PERFORM {ask}; SET ROLE pseudonym_stranger; PERFORM {ask}; END$$"
    assert db.refusal(block).sqlstate == "42501"


def test_shifted_dates_are_warned_of_at_first_and_whenever_a_refresh_adds_some(db):
    db.run("CREATE SCHEMA s")
    create(db, "s.patient", "date '1950-01-01' + (random() * 9000)::int AS born", 300)
    db.run("CREATE TABLE s.visit (id serial PRIMARY KEY, patient int REFERENCES s.patient, seen date)")
    db.run("INSERT INTO s.visit (patient, seen) SELECT id, date '2024-01-01' + (random() * 700)::int FROM s.patient")
    db.run("SELECT dpfp_protect_dataset('s', subject => 's.patient', dates => 'shift'), dpfp_share_dataset('s', 'a')")
    assert db.said('so does a row that a refresh adds: "patient.born", "visit.seen"')
    for seen, warnings in (("NULL", 0), ("'2026-01-01'", 1), ("'2026-01-02'", 2)):
        db.run(f"INSERT INTO s.visit (patient, seen) VALUES (1, {seen})")
        db.run("SELECT dpfp_refresh_dataset('s'); SELECT dpfp_refresh_dataset('s')")
        said = db.said('''new rows of s.visit can give away their people's shifts: "seen"''')
        assert len(said) == warnings
    db.run(f"SELECT {said[0].split('spends budget: ')[1].rstrip('.')}")
    assert db.column("SELECT DISTINCT dates FROM dpfp.sources") == ["noise"]


def test_hints_for_shifted_dates_keep_the_shift_and_a_date_that_is_kept_later_is_warned_of(db):
    create(db, "t", "CASE n WHEN 7 THEN date '1915-01-01' ELSE date '1960-01-01' + n * 5 END AS born", 2000)
    db.run("SELECT dpfp_protect_dataset('public', subject => 't', dates => 'shift'), dpfp_share_dataset('public', 'a')")
    assert db.said('a bound of the shifted dates: "t.born"') and not db.said('Declare a "min"')
    db.run("ALTER TABLE t ADD seen date; UPDATE t SET seen = born + 10")
    db.run("""SELECT dpfp_reconfigure_dataset('public', columns => '{"t": {"seen": "keep"}}')""")
    assert db.said("""can give away a person's shift: "t.seen\"""")


def test_lines_that_count_in_tens_are_no_values(db):
    db.run(
        """
        CREATE TABLE t AS SELECT n AS order_id, 10 * k AS line, floor(random() * 50)::int AS quantity
        FROM generate_series(1, 1000) n, generate_series(1, 1 + mod(n, 4)) k;
        SELECT dpfp_plan('t', key_columns => '{order_id,line}')
        """
    )
    assert not db.said("a key holds values")


def test_one_clue_is_found_among_many_columns_with_nulls(db):
    others = ", ".join(f"CASE WHEN random() < 0.8 THEN floor(random() * 9)::int END AS c{n}" for n in range(80))
    create(db, "t", f"{others}, random() < 0.05 AS used", 3000)
    db.run("ALTER TABLE t ADD extra int; UPDATE t SET extra = mod(id, 7) WHERE used; SELECT dpfp_plan('t')")
    assert told(db) == {"used": ["extra"]}
