"""Realistic copies of tables with placeholders, long tails, wrong rows and facts that nearly repeat."""

import pytest

from tests.server.test_realistic import REALISTIC, create, tolerance
from tests.server.test_related_columns import broken, notes, share

DAY = "date '2022-01-01' + (random() * 700)::int"


@pytest.mark.parametrize(
    ("placeholder", "share_of_rows", "value", "impossible"),
    [
        ("'9999-12-31'", 0.7, DAY, "x BETWEEN '2024-09-01' AND '9999-12-30'"),
        (
            "'1900-01-01'",
            0.05,
            "date '1950-01-01' + (random() * 18000)::int",
            "x BETWEEN '1900-01-02' AND '1937-01-01'",
        ),
        ("-999", 0.1, "20 + (random() * 300)::int", "x BETWEEN -998 AND -56"),
    ],
)
def test_a_placeholder_stays_itself(db, placeholder, share_of_rows, value, impossible):
    """The other values stay within their own rounded bounds, a quarter of their range wider."""
    column = f"CASE WHEN random() < {share_of_rows} THEN {placeholder} ELSE {value} END"
    create(db, "t", f"date '1800-01-01' + (random() * 900)::int AS founded, {column} AS x", 3000)
    view = share(db)
    shown = db.value(f"SELECT avg((x = {placeholder})::int)::float8 FROM {view}")
    assert shown == pytest.approx(share_of_rows, abs=tolerance(share_of_rows, 3000))
    assert broken(db, view, f"NOT ({impossible})") == 0
    assert bool(db.said('a placeholder for the far future stretches the domain of: "x"')) == ("9999" in placeholder)


def test_a_few_wrong_rows_do_not_turn_a_relation_off(db):
    create(db, "t", f"{DAY} AS came, 'town ' || floor(random() * 12) AS town", 3000)
    db.run("ALTER TABLE t ADD went date, ADD country text")
    db.run("UPDATE t SET went = came + mod(id, 10), country = 'country ' || substr(town, 6)::int / 4")
    db.run("CREATE TABLE pairs AS SELECT DISTINCT town, country FROM t")
    db.run("UPDATE t SET went = came - 400 WHERE id = 1; UPDATE t SET country = 'country 9' WHERE id IN (2, 3)")
    assert broken(db, share(db), "went >= came AND (town, country) IN (TABLE pairs)") == 0
    (said,) = db.said("break a relation that all others keep")
    assert ('"went" in 1 row' in said, '"country" in 2 rows' in said) == (True, True)


def test_dates_that_are_only_mostly_in_order_are_related_if_declared(db):
    create(db, "t", f"{DAY} AS came", 3000)
    db.run("ALTER TABLE t ADD went date; UPDATE t SET went = came + mod(id, 30) - 1")
    assert db.column(f"SELECT mechanism FROM dpfp_plan('t', {REALISTIC})") == ["key", "ranked", "ranked"]
    assert broken(db, share(db, {"went": {"after": "came"}}), "went >= came") == 0


def test_a_fixed_gap_is_kept_before_a_nearer_one(db):
    create(db, "t", f"{DAY} AS ordered", 2000)
    db.run(
        "ALTER TABLE t ADD shipped date, ADD due date; UPDATE t SET shipped = ordered + mod(id, 7), due = ordered + 12"
    )
    assert broken(db, share(db), "due = ordered + 12 AND shipped >= ordered") == 0


@pytest.mark.parametrize(
    ("start", "end", "check"),
    [
        (DAY, "a + 7 + (random() * 300)::int", "b >= a + 7"),
        (
            "timestamptz '2022-01-01' + floor(random() * 7000) * interval '1 hour'",
            "a + (1 + floor(random() * 479)) * interval '1 minute'",
            "b > a AND b <= a + interval '8 hours'",
        ),
        ("date '1951-01-01' + (random() * 15000)::int", f"greatest(a + 6600, {DAY} - 6000)", "b >= a + 6570"),
    ],
)
def test_a_check_on_a_gap_holds(db, start, end, check):
    create(db, "starts", f"{start} AS a", 2000)
    db.run(
        f"CREATE TABLE t AS SELECT *, {end} AS b FROM starts; ALTER TABLE t ADD PRIMARY KEY (id), ADD CHECK ({check})"
    )
    assert broken(db, share(db), check) == 0


def test_a_number_with_too_many_values_for_its_rows_gets_levels(db):
    create(db, "t", "46 + floor(random() ^ 2 * 139)::int AS minutes", 1000)
    assert db.column(f"SELECT mechanism FROM dpfp_plan('t', {REALISTIC})") == ["key", "ranked"]


def test_intervals_of_years_stay_years(db):
    create(db, "t", "(ARRAY[1, 3, 6, 12, 18, 24])[1 + floor(random() * 6)] * interval '1 month' AS term", 1500)
    assert broken(db, share(db), "term IN (SELECT term FROM t)") == 0


def test_a_generated_column_of_a_system_column_is_omitted(db):
    create(db, "t", "random() < 0.5 AS flag", 200)
    db.run("ALTER TABLE t ADD origin bigint GENERATED ALWAYS AS (tableoid::bigint + flag::int) STORED")
    assert db.column(f"SELECT mechanism FROM dpfp_plan('t', {REALISTIC})")[-1] == "omit"


@pytest.fixture
def visits(db):
    create(db, "t", f"mod(n, 200) AS person, n / 200 AS nth, {DAY} AS seen, floor(random() * 4)::int AS side", 4000)
    return db


@pytest.mark.parametrize("seen", ["keep", {}])
def test_a_fact_of_a_parent_does_not_depend_on_what_varies_between_its_rows(visits, seen):
    visits.run("ALTER TABLE t ADD covered date, ADD town text, ADD land text, ADD CHECK (covered >= seen)")
    visits.run("UPDATE t SET covered = date '2024-03-01' + person, land = 'land ' || mod(person, 3)")
    visits.run("UPDATE t SET town = land || ' town ' || side")
    view = share(visits, {"person": "keep", "nth": "omit", "seen": seen})
    assert 'drawn once per "person"' in notes(visits)["covered"]
    assert visits.value(f"SELECT count(DISTINCT (person, covered, land)) FROM {view}") == 200


def test_a_fact_that_changes_for_some_parents_is_still_judged_by_parents(visits):
    visits.run("ALTER TABLE t ADD employer text, ADD insured boolean, ADD married boolean")
    moved = "mod(person, 3) = 0 AND nth > 13"
    visits.run(
        f"UPDATE t SET employer = 'Firm ' || person || CASE WHEN {moved} THEN 'b' ELSE '' END WHERE person < 150"
    )
    for column, one_in in (("insured", 6), ("married", 2)):
        visits.run(
            f"UPDATE t SET {column} = (hashint4(person * {one_in}) > 0) <> (mod(person, {one_in}) = 0 AND nth > 13)"
        )
    share(visits, {"person": "keep", "nth": "omit"})
    assert notes(visits)["employer"] == 'nearly unique to each "person"'
    assert notes(visits)["insured"] is None  # nothing says that a "person" is one, and some of their rows differ
    (said,) = visits.said('repeats a value in the rows of one "person", and each row gets its own noise')
    assert '"married"' in said and '"insured"' in said


def test_plain_noise_says_what_it_distorts_and_the_call_in_its_hint_avoids_that(db):
    skewed = "random() < 0.02 AS rare, CASE WHEN random() < 0.9 THEN 0 ELSE (random() * 500)::int END AS gain"
    create(db, "t", f"{DAY} AS came, {skewed}, random() < 0.5 AS even", 3000)
    db.run("ALTER TABLE t ADD went date; UPDATE t SET went = came + mod(id, 9)")
    hints = []
    db.connection.add_notice_handler(lambda notice: hints.append(notice.message_hint or ""))
    view = db.value("SELECT dpfp_share('t', 'a')::text")
    (distorted,) = db.said('plain noise distorts the distribution of "rare", "gain"')
    assert '"false" goes from 98% of the rows to 87%' in distorted
    (reversal,) = db.said('"went" is before "came" in ')
    said = int(reversal.split('"came" in ')[1].split("%")[0]) / 100
    assert said == pytest.approx(broken(db, view, "went >= came") / 3000, abs=tolerance(0.5, 3000))
    (call,) = {hint.split("Call ")[1].rstrip(".") for hint in hints if "realistic => true" in hint}
    db.run(f"SELECT {call}")
    assert broken(db, view, "went >= came") == 0


def test_plain_noise_that_distorts_nothing_gets_no_such_warning(nursery):
    nursery.run("SELECT dpfp_plan('nursery')")
    assert not nursery.said("plain noise reverses") + nursery.said('distribution of "parents"')


@pytest.mark.parametrize("total", ["keep", {}])
@pytest.mark.parametrize("value", ["(random() * 500)::int", "(random() * 500)::numeric(8, 2)"])
def test_two_columns_stay_below_a_third(db, total, value):
    create(db, "parts", f"{value} AS paid, {value} AS refunded", 2000)
    check = "paid <= total AND refunded < total"
    db.run("CREATE TABLE t AS SELECT *, greatest(paid, refunded) + 1 + mod(id, 20) AS total FROM parts")
    db.run(f"ALTER TABLE t ADD PRIMARY KEY (id), ADD CHECK ({check})")
    view = share(db, {"total": total})
    assert broken(db, view, check) == 0
    assert db.accused(f"SELECT * FROM {view}") == ["sp_1"]
    for column in ("paid", "refunded"):
        ((mean, error),) = db.rows("SELECT mean, mean_error FROM dpfp_tabulate(%s, measure => %s)", view, column)
        assert abs(mean - db.value(f"SELECT avg({column})::float8 FROM t")) <= 4.5 * error


def test_a_start_stays_before_an_end_that_is_kept(db):
    create(db, "t", f"{DAY} AS came", 2000)
    db.run("ALTER TABLE t ADD went timestamp, ADD CHECK (went >= came)")
    db.run("UPDATE t SET went = came + mod(id, 200) * interval '1 hour'")
    assert broken(db, share(db, {"went": "keep"}), "went >= came") == 0
    assert 'always before "went"' in notes(db)["came"]
