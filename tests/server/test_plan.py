"""What the owner learns before anything leaves."""

import math
import re

import pytest

PLAN = "column_name, mechanism, domain, domain_source, epsilon, sensitivity, epsilon_full_range, expected_changed, note"


@pytest.fixture(scope="module")
def people(module_db):
    module_db.run(
        """
        CREATE TABLE wards AS SELECT generate_series(0, 999) AS id;
        ALTER TABLE wards ADD PRIMARY KEY (id);
        CREATE TABLE people (
            id int PRIMARY KEY, smoker boolean, children int, eleven int, city text, name text, essay text, data jsonb,
            tags text[], token uuid, badge int UNIQUE, ward int REFERENCES wards, bed int REFERENCES wards,
            doubled int GENERATED ALWAYS AS (children * 2) STORED, nothing int, constant text, born date
        );
        INSERT INTO people (
            id, smoker, children, eleven, city, name, essay, data, tags, token, badge, ward, bed, constant, born
        )
        SELECT n, true, n % 10, n % 11, 'city ' || n % 256, 'name ' || n % 257, repeat('x', 2000 + n % 2), '{}', '{}',
            md5(n::text)::uuid, n, n % 20, n, 'same', date '1961-03-04' + n * 11 + n % 2
        FROM generate_series(0, 999) n
        """
    )
    return module_db


def test_the_default_rules(people):
    assert people.rows("SELECT column_name, mechanism, coalesce(note, domain_source) FROM dpfp_plan('people')") == [
        ("id", "key", None),
        ("smoker", "categorical", "type"),
        ("children", "categorical", "data"),
        ("eleven", "ordinal", "data"),
        ("city", "categorical", "data"),
        ("name", "omit", "free text"),
        ("essay", "omit", "free text"),
        ("data", "omit", "of type jsonb"),
        ("tags", "omit", "of type text[]"),
        ("token", "omit", "of type uuid"),
        ("badge", "omit", "unique, so it identifies rows"),
        ("ward", "categorical", "data"),
        ("bed", "omit", "a foreign key with many values"),
        ("doubled", "omit", "generated from other columns"),
        ("nothing", "omit", "empty"),
        ("constant", "omit", "constant, so its domain would give it away"),
        ("born", "ordinal", "data"),
    ]
    (omitting,) = people.said("omitting 10 columns of people")
    assert 'keep"' not in omitting


def test_text_needs_twice_as_many_rows_as_values(db):
    db.run("CREATE VIEW v AS SELECT n AS id, 'a' || n % 10 AS few, 'a' || n % 11 AS many FROM generate_series(1, 20) n")
    assert db.column("SELECT mechanism FROM dpfp_plan('v', key_columns => '{id}')") == ["key", "categorical", "omit"]
    assert db.said("v is too small to be traced")


def test_inferred_bounds_are_no_rows_values_and_the_full_range_is_stated(people):
    born = people.dicts("SELECT * FROM dpfp_plan('people') WHERE column_name = 'born'")[0]
    first, last = (str(bound) for bound in people.rows("SELECT min(born), max(born) FROM people")[0])
    lower, _, upper, *_ = born["domain"].split()
    assert lower < first < last < upper
    assert (born["epsilon"], born["epsilon_full_range"]) == (2, pytest.approx(20, rel=1e-3))


def test_a_plan_changes_nothing_and_is_what_protecting_does(people):
    with people.connection.transaction(force_rollback=True):
        people.run("SET TRANSACTION READ ONLY")
        plan = people.rows(f"SELECT {PLAN} FROM dpfp_plan('people', epsilon => 1)")
    with people.connection.transaction(force_rollback=True):
        (view,) = people.share("people", options="epsilon => 1")
        assert people.rows(f"SELECT {PLAN} FROM dpfp.columns") == plan
        for name, *_, expected, _ in (row for row in plan if row[2]):
            changed = people.value(
                f"SELECT avg((s.{name} <> v.{name})::int)::float8 FROM people s JOIN {view} v USING (id)"
            )
            assert changed == pytest.approx(expected, abs=4.5 * math.sqrt(expected * (1 - expected) / 1000))


def test_warnings_name_the_columns_concerned(db):
    db.run(
        """
        CREATE VIEW v AS SELECT n AS id, n % 3 AS fine, 'k' || n % 40 AS many, n AS spread,
            CASE n WHEN 1 THEN 1000000 ELSE n END AS outlier, CASE WHEN n < 3 THEN 'rare' ELSE 'common' END AS diagnosis
        FROM generate_series(1, 1000) n
        """
    )
    db.run("SELECT dpfp_plan('v', key_columns => '{id}')")
    assert [re.split(" More than| Domains are| Rows with| In ", notice)[0] for notice in db.notices] == [
        'WARNING: noise takes most of the information in: "many", "outlier"',
        'WARNING: an inferred domain holds a value that at most 2 rows have: "diagnosis"',
        'WARNING: at most 2 rows set a bound of: "outlier"',
        'WARNING: the order of the key nearly gives away: "spread", "outlier"',
        'WARNING: plain noise distorts the distribution of "outlier", "diagnosis"',
    ]


@pytest.mark.parametrize("datatype", ["date", "timestamp", "timestamptz"])
def test_placeholders_for_never_are_warned_of_and_no_year_passes_theirs(db, datatype):
    db.run(
        f"""
        CREATE VIEW v AS SELECT n AS id, 20000 + n * 30 AS fine,
            CASE WHEN n % 50 = 0 THEN 99999999 ELSE 20000 + n * 30 END AS income,
            CASE n % 5 WHEN 0 THEN '9999-12-31' ELSE date '2020-01-01' + n * interval '25 h' END::{datatype} ends
        FROM generate_series(1, 2000) n
        """
    )
    (view,) = db.share("v", options="key_columns => '{id}'")
    assert db.said('noise takes most of the information in: "income", "ends" ')
    assert db.value(f"SELECT extract(year FROM max(ends)) FROM {view}") == 9999


def test_german_credit_with_no_options(german_credit):
    german_credit.run("SELECT dpfp_share('credit', 'bank')")
    ordinal = german_credit.column("SELECT column_name FROM dpfp.columns WHERE mechanism = 'ordinal'")
    assert ordinal == ["duration", "credit_amount", "age"]
    assert german_credit.value("SELECT count(*) FROM dpfp.columns WHERE mechanism = 'categorical'") == 18
    assert german_credit.value("SELECT epsilon_full_range FROM dpfp.budget") == pytest.approx(20.002)
