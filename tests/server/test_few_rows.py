"""Settings that rest on a few rows are warned of, and those that do not are not."""

import pytest

from tests.server.test_realistic import REALISTIC, create

DAY = "date '2024-01-01' + mod(n * 37, 700)"
TIME = "timestamp '2024-01-01' + mod(n * 37, 700) * interval '1 day' + mod(n, 1440) * interval '1 min'"
SPREAD = "30000 + mod(n * 7919, 90000)"


def warnings(db):
    return db.said("WARNING: at most") + db.said("WARNING: the settings")


# The columns, with {} for a condition on the rows that stand out, and words of the warning.
CASES = {
    "bound": (f"CASE WHEN {{}} THEN 137000 ELSE {SPREAD} END AS pay", '"pay" reaches up to 140000'),
    "lower bound": (f"CASE WHEN {{}} THEN 24000 ELSE {SPREAD} END AS pay", '"pay" reaches down to 20000'),
    "pair": (
        "CASE WHEN {0} THEN 'chief' ELSE 't' || mod(n, 9) END AS title, "
        "CASE WHEN {0} THEN 4 ELSE mod(mod(n, 9), 5) END AS band",
        '"band" is "4" where "title" is "chief"',
    ),
    "listed duration": (
        f"{DAY} AS came, {DAY} + CASE WHEN {{}} THEN 187 ELSE mod(n, 6) END AS went",
        'duration of: "went" The domain of a duration is public: "went" has one that lists 187',
    ),
    "bound of a duration": (
        f"{TIME} AS came, {TIME} + CASE WHEN {{}} THEN 99000 ELSE 60 + mod(n * 79, 7000) END * interval '1 s' AS went",
        '"went" has one that reaches up to 100000',
    ),
    "step of a duration": (
        f"{TIME} AS came, {TIME} + CASE WHEN {{}} THEN 601 ELSE 60 + 60 * mod(n, 500) END * interval '1 s' AS went",
        '"went" has one that has a step of 1',
    ),
    "duration of 0": (
        f"{TIME} AS came, {TIME} + CASE WHEN {{}} THEN 0 ELSE 60 + mod(n * 7919, 7000) END * interval '1 s' AS went",
        '"went" has one that holds 0',
    ),
    "range beside a placeholder": (
        "CASE WHEN mod(n, 10) = 0 THEN -9000 WHEN {} THEN 1900 ELSE mod(n * 37, 1000) END AS level",
        'beside a placeholder, in: "level"',
    ),
}


@pytest.mark.parametrize(("columns", "words"), CASES.values(), ids=CASES)
def test_what_one_row_sets_is_named_and_what_many_set_is_not(db, columns, words):
    create(db, "many", columns.format("mod(n, 50) = 7"), 3000)
    db.run(f"SELECT dpfp_plan('many', {REALISTIC})")
    assert warnings(db) == []
    create(db, "one", columns.format("n = 7"), 3000)
    db.run(f"SELECT dpfp_plan('one', {REALISTIC})")
    assert any(words in said for said in warnings(db))


@pytest.mark.parametrize(("rows", "is_named"), [(1, True), (5, True), (6, False)])
def test_a_foreign_key_that_few_rows_use_is_named(db, rows, is_named):
    db.run("CREATE TABLE ward AS SELECT * FROM unnest('{N,E}'::text[]) site, unnest('{a,b,c}'::text[]) ward")
    site = f"CASE WHEN n <= {rows} OR mod(n, 2) = 1 THEN 'E' ELSE 'N' END AS site"
    create(
        db,
        "t",
        f"{site}, CASE WHEN n <= {rows} OR mod(n, 6) = 0 THEN 'c' ELSE chr(97 + mod(n / 2, 2)) END AS ward",
        3000,
    )
    db.run("ALTER TABLE ward ADD PRIMARY KEY (site, ward); ALTER TABLE t ADD FOREIGN KEY (site, ward) REFERENCES ward")
    db.run(f"SELECT dpfp_plan('t', {REALISTIC})")
    assert ['"site" is "E"; "ward" is "c"' in said for said in warnings(db)] == [True] * is_named


def test_a_placeholder_in_a_declared_domain_is_named(db):
    create(db, "t", "CASE WHEN mod(n, 100) = 0 THEN 7777 ELSE mod(n * 37, 100) END AS level", 3000)
    db.run(f"""SELECT dpfp_plan('t', {REALISTIC}, columns => '{{"level": {{"min": 0, "max": 9999}}}}')""")
    assert db.said('beside a placeholder, in: "level"')


@pytest.mark.parametrize(("rows", "is_named"), [(1, True), (3, False)])
def test_a_bound_that_a_refresh_moves_for_one_row_is_named(db, rows, is_named):
    create(db, "t", f"{DAY} AS seen", 2000)
    db.share("t", options=REALISTIC)
    db.run(f"INSERT INTO t SELECT 5000 + n, '2029-01-01' FROM generate_series(1, {rows}) n; SELECT dpfp_refresh('t')")
    assert bool(db.said('new rows of t have moved the upper bound of: "seen"')) == is_named
