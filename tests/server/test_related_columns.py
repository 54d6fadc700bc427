"""No impossible rows: columns that follow, come after or repeat for another, CHECKs, and generated columns."""

import json
import math

import pytest

from tests.server.test_realistic import REALISTIC, create


def share(db, columns=None):
    (view,) = db.share("t", options=f"{REALISTIC}, columns => '{json.dumps(columns or {})}'")
    return view


def notes(db):
    return dict(db.rows("SELECT column_name, note FROM dpfp.columns"))


def broken(db, view, condition):
    return db.value(f"SELECT count(*) FROM {view} WHERE NOT ({condition})")


@pytest.fixture
def stays(db):
    create(db, "t", "date '2023-01-01' + (random() * 700)::int AS came, 'town ' || floor(random() * 12) AS town", 3000)
    db.run("ALTER TABLE t ADD went date, ADD country text")
    db.run("UPDATE t SET went = came + id % 10, country = 'country ' || substr(town, 6)::int / 4")
    return db


def test_stays_end_after_they_begin_and_towns_lie_in_their_countries(stays):
    view = share(stays)
    assert broken(stays, view, "went >= came AND (town, country) IN (SELECT town, country FROM t)") == 0
    assert stays.value(f"SELECT avg(went - came)::float8 FROM {view}") == pytest.approx(4.5, rel=0.1)
    assert notes(stays)["went"].startswith('after "came"')
    assert notes(stays)["country"] == 'follows "town"'
    assert stays.accused(f"SELECT id, went, country FROM {view}") == ["sp_1"]


def test_relations_can_be_turned_off(stays):
    view = share(stays, {"went": {"after": False}, "country": {"follows": None}})
    assert broken(stays, view, "went >= came") > 1000
    assert broken(stays, view, "(town, country) IN (SELECT town, country FROM t)") > 1000


def test_plain_noise_warns_of_a_check_with_about_the_number_of_rows_that_break_it(stays):
    stays.run("ALTER TABLE t ADD CONSTRAINT in_order CHECK (went >= came)")
    (view,) = stays.share("t")
    (said,) = stays.said('rows of a copy break the constraint "in_order"')
    assert int(said.split()[2].replace(",", "")) == pytest.approx(
        broken(stays, view, "went >= came"), abs=4.5 * math.sqrt(1500)
    )


@pytest.mark.parametrize("datatype", ["date", "timestamp", "timestamptz"])
def test_a_chain_holds_with_missing_ends_and_middles_and_after_a_refresh(db, datatype):
    db.run(
        f"""
        CREATE TABLE t (id int PRIMARY KEY, delivered {datatype}, ordered {datatype}, shipped {datatype},
            CHECK (shipped >= ordered), CHECK (delivered IS NULL OR delivered > shipped), CHECK (delivered > ordered));
        CREATE FUNCTION fill(first int, start timestamptz) RETURNS void LANGUAGE sql AS $$
            INSERT INTO t SELECT n, CASE WHEN mod(n, 5) > 0 THEN ordered + (4 + random() * 5) * interval '1 day' END,
                ordered, CASE WHEN mod(n, 7) > 0 THEN ordered + random() * interval '2 days' END
            FROM (SELECT n, start + random() * interval '500 days' FROM generate_series(first, first + 2999) n)
                AS orders (n, ordered)
        $$;
        SELECT setseed(0.5), fill(1, '2022-01-01')
        """
    )
    view = share(db)
    db.run("SELECT fill(3001, '2023-06-01'); SELECT dpfp_refresh('t')")
    assert broken(db, view, "shipped >= ordered AND delivered > shipped") + broken(db, view, "delivered > ordered") == 0
    assert not db.said("break the constraint")
    assert (
        db.value(f"SELECT count(*) FROM t JOIN {view} v USING (id) WHERE (t.shipped IS NULL) <> (v.shipped IS NULL)")
        == 0
    )
    for gap in ("shipped::timestamp - ordered::timestamp", "delivered::timestamp - shipped::timestamp"):
        true, shown = (db.value(f"SELECT extract(epoch FROM avg({gap}))::float8 FROM {each}") for each in ("t", view))
        assert shown == pytest.approx(true, rel=0.1)


def test_seconds_between_times_that_span_years_survive(db):
    create(db, "t", "timestamp '2015-01-01' + floor(random() * 3e8) * interval '1 s' AS began", 3000)
    db.run("ALTER TABLE t ADD ended timestamp; UPDATE t SET ended = began + (1 + id % 40) * interval '1 s'")
    seconds = db.column(f"SELECT extract(epoch FROM ended - began)::float8 FROM {share(db)}")
    assert set(seconds) <= set(range(1, 41))
    assert sum(seconds) / 3000 == pytest.approx(20.5, rel=0.1)


def test_a_distant_date_keeps_its_own_distribution(db):
    create(
        db,
        "t",
        "date '1950-01-01' + (random() * 19000)::int AS born, date '2005-01-01' + (random() * 2000)::int AS hired",
        3000,
    )
    view = share(db)
    assert broken(db, view, "hired > born") == 0
    assert broken(db, view, "hired BETWEEN '2004-01-01' AND '2011-01-01'") < 30


@pytest.mark.parametrize("start", ["keep", "key", "mark"])
@pytest.mark.parametrize("value", ["floor(random() * 5)::int", "(random() * 900)::numeric(6, 2)", "random()"])
def test_numbers_in_order_by_a_check(db, start, value):
    create(db, "t", f"{value} AS low, {value} AS high", 2000)
    db.run("UPDATE t SET high = greatest(low, high), low = least(low, high); ALTER TABLE t ADD CHECK (low <= high)")
    if start == "key":
        db.run("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, low)")
    view = share(db, {"low": "keep"} if start == "keep" else {})
    assert broken(db, view, "low <= high") == 0
    assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 0, 0, 0)]


def test_bounds_and_lists_of_a_check_hold_and_any_other_is_counted(db):
    db.run("CREATE TYPE state AS ENUM ('new', 'old', 'void')")
    columns = """3 + floor(random() * 994)::int AS score, (0.01 + random() * 90)::numeric(4, 2) AS price,
        (enum_range(NULL::state))[1 + n % 2] AS state, date '2020-01-01' + (random() * 900)::int AS seen"""
    create(db, "t", columns, 3000)
    holds = "score BETWEEN 3 AND 996 AND price > 0 AND state <> 'void' AND seen <= '2022-06-20'"
    db.run("DELETE FROM t WHERE score + price * 10 > 1500")
    db.run(f"ALTER TABLE t ADD CHECK ({holds}), ADD CONSTRAINT total CHECK (score + price * 10 <= 1500)")
    view = share(db)
    assert broken(db, view, holds) == 0
    (said,) = db.said("break the constraint")
    actual = broken(db, view, "score + price * 10 <= 1500")
    assert '"total"' in said
    assert int(said.split()[2]) == pytest.approx(actual, abs=4.5 * math.sqrt(2 * actual))


def test_a_composite_foreign_key_takes_only_keys_that_exist(db):
    db.run("CREATE TABLE wards (site int, ward text, PRIMARY KEY (site, ward))")
    db.run(
        "INSERT INTO wards SELECT s, 'w' || w FROM generate_series(1, 4) s, generate_series(1, 6) w "
        "WHERE mod(s + w, 3) = 0"
    )
    db.run(
        """
        CREATE TABLE t (id int PRIMARY KEY, site int, ward text, FOREIGN KEY (site, ward) REFERENCES wards);
        INSERT INTO t SELECT row_number() OVER (ORDER BY random()), site, CASE WHEN n > 9 THEN ward END
        FROM wards, generate_series(1, 200) n
        """
    )
    view = share(db)
    assert broken(db, view, "ward IS NULL OR (site, ward) IN (TABLE wards)") == 0
    assert db.value(f"SELECT count(*) FROM t JOIN {view} v USING (id) WHERE t.site <> v.site") > 400


def test_a_country_without_states_shows_none(db):
    create(db, "t", "floor(random() * 8)::int AS town", 2000)
    db.run("ALTER TABLE t ADD state text; UPDATE t SET state = CASE WHEN town < 6 THEN 's' || town / 2 END")
    db.run("UPDATE t SET town = NULL WHERE id % 50 = 0")
    assert (
        broken(db, share(db), "town IS NULL OR state IS NOT DISTINCT FROM CASE WHEN town < 6 THEN 's' || town / 2 END")
        == 0
    )


def test_money_and_intervals(db):
    create(
        db,
        "t",
        "(random() * 900)::numeric(8, 2)::money AS cost, floor(random() * 3000) * interval '1 min' AS took",
        5000,
    )
    view = share(db)
    assert db.rows(f"SELECT pg_typeof(cost)::text, pg_typeof(took)::text FROM {view} LIMIT 1") == [
        ("money", "interval")
    ]
    for value in ("cost::numeric", "extract(epoch FROM took)"):
        true, shown = (db.value(f"SELECT avg({value})::float8 FROM {each}") for each in ("t", view))
        assert shown == pytest.approx(true, rel=0.05)
    assert broken(db, view, "extract(second FROM took) = 0 AND cost >= 0::money") == 0
    assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 0, 0, 0)]


def test_generated_columns_are_computed_from_what_is_shown(db):
    create(
        db,
        "t",
        "1 + floor(random() * 5)::int AS quantity, (random() * 90)::numeric(4, 2) AS price, md5(n::text) AS name",
        1000,
    )
    db.run(
        """
        CREATE FUNCTION own(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
        ALTER TABLE t ADD total numeric(8, 2) GENERATED ALWAYS AS (quantity * price) STORED,
            ADD initial text GENERATED ALWAYS AS (left(name, 1)) STORED,
            ADD mine int GENERATED ALWAYS AS (own(quantity)) STORED
        """
    )
    assert broken(db, share(db), "total = quantity * price") == 0
    assert db.column("SELECT mechanism FROM dpfp.columns WHERE ordinal_position > 4") == ["compute", "omit", "omit"]


@pytest.fixture
def orders(db):
    db.run("CREATE TABLE customers AS SELECT generate_series(0, 199) AS id; ALTER TABLE customers ADD PRIMARY KEY (id)")
    create(db, "t", "floor(random() * 200)::int AS customer, random() < 0.5 AS gift", 4000)
    db.run("ALTER TABLE t ADD FOREIGN KEY (customer) REFERENCES customers, ADD tier int, ADD home text")
    db.run("UPDATE t SET tier = abs(hashint4(customer)) % 4, home = 'house ' || customer")
    return db


def test_a_fact_that_repeats_for_a_parent_is_drawn_once_and_judged_by_parents(orders):
    view = share(orders, {"customer": "keep"})
    assert notes(orders)["home"] == 'nearly unique to each "customer"'
    orders.run("INSERT INTO t SELECT id + 4000, customer, gift, tier FROM t; SELECT dpfp_refresh('t')")
    assert orders.value(f"SELECT count(DISTINCT (customer, tier)) FROM {view}") == 200
    right = orders.value(f"SELECT count(DISTINCT t.customer) FROM t JOIN {view} v USING (id) WHERE t.tier = v.tier")
    most = math.exp(2) / (math.exp(2) + 3)
    assert right <= 200 * most + 4.5 * math.sqrt(200 * most * (1 - most))


def test_plain_noise_omits_what_names_a_parent_and_warns_of_the_rest(orders):
    orders.share("t", options="""columns => '{"customer": "keep"}'""")
    assert orders.rows("SELECT column_name, mechanism FROM dpfp.columns WHERE ordinal_position > 3") == [
        ("tier", "categorical"),
        ("home", "omit"),
    ]
    assert orders.said('repeats a value in the rows of one "customer", and each row gets its own noise: "tier"')


def test_nothing_follows_a_foreign_key_unasked(orders):
    share(orders)
    assert not [note for note in notes(orders).values() if "follows" in (note or "")]
    assert notes(orders)["home"] == 'nearly unique to each "customer"'


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"town": {"follows": "country"}}, 'does not follow "country"'),
        ({"came": {"after": "went"}}, 'is before "went" in 2,700 of its rows'),
        ({"went": {"after": "town"}}, "cannot be drawn after"),
        ({"went": {"after": "nope"}}, "does not exist"),
        ({"went": {"after": "went"}}, "another column"),
        ({"country": {"per": "town"}}, "shown as they are"),
        ({"country": {"follows": "town", "epsilon": 1}}, "lower epsilon"),
        ({"country": {"follows": "town"}, "town": "omit"}, "cannot follow"),
    ],
)
def test_refusal(stays, columns, cause):
    assert (
        cause
        in stays.refusal(f"SELECT dpfp_plan('t', {REALISTIC}, columns => %s)", json.dumps(columns)).message_primary
    )
