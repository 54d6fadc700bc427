"""`changed`: a share of changed entries in place of an ε."""

import math

import pytest

from sandbox import datasets
from tests.server.test_realistic import create
from tests.support import SECRET

ROWS = 20_000
COLUMNS = {
    "cash": "(random() * 1e6)::numeric::money",
    "amount": "exp(random() * 20)::numeric(14, 2)",
    "third": "random()::numeric / 3",
    "single": "(random() * 100)::real",
    "tiny": "exp(random() * 30 - 20)",
    "big": "(random() * 1e15)::bigint",
    "came": "timestamptz '2015-01-01' + random() * interval '3000 days'",
    "day": "date '2020-01-01' + (random() * 900)::int",
    "clock": "time '00:00' + random() * interval '1 day'",
    "term": "(1 + floor(random() * 30)) * interval '1 month'",
    "mostly_zero": "CASE WHEN random() < 0.9 THEN 0 ELSE (random() * 500)::int END",
    "stars": "1 + floor(random() * 5)::int",
    "kind": "'kind ' || floor(random() * 7)",
    "flag": "random() < 0.2",
}


@pytest.fixture(scope="module", params=["plain", "realistic"])
def copy(request, module_db):
    table = request.param
    create(module_db, table, ", ".join(f"{value} AS {name}" for name, value in COLUMNS.items()), ROWS)
    module_db.run(f"ALTER TABLE {table} ADD went timestamptz, ADD CHECK (amount >= 0)")
    module_db.run(f"UPDATE {table} SET went = came + random() * interval '1 hour' WHERE mod(id, 9) > 0")
    (view,) = module_db.share(table, options=f"changed => 0.01, realistic => {table == 'realistic'}")
    return f"{table} AS t JOIN {view} AS v USING (id)"


@pytest.mark.parametrize("column", [*COLUMNS, "went"])
def test_each_column_changes_as_often_as_asked(module_db, copy, column):
    """The share at a bound is rounded, which moves the chance by up to a twentieth."""
    changed = module_db.value(f"SELECT avg((t.{column} <> v.{column})::int)::float8 FROM {copy}")
    assert changed == pytest.approx(0.01, abs=4.5 * math.sqrt(0.01 / ROWS) + 0.0005)


def test_numbers_move_by_small_steps_and_stay_within_their_bounds(module_db, copy):
    moves = "max(abs(t.cash::numeric - v.cash::numeric)), max(abs(extract(epoch FROM t.came - v.came)))"
    ((cash, seconds, least),) = module_db.rows(f"SELECT {moves}, min(v.amount) FROM {copy}")
    assert (0 < cash <= 4, 0 < seconds <= 4 * 60, least >= 0) == (True, True, True)
    if copy.startswith("realistic"):
        assert module_db.value(f"SELECT bool_and(v.went >= v.came) FROM {copy}")


def test_the_weak_privacy_is_reported(module_db, copy):
    query = "SELECT column_name, epsilon, epsilon_full_range FROM dpfp.columns WHERE source = %s"
    figures = {name: tuple(both) for name, *both in module_db.rows(query, copy.split()[0])}
    assert figures["flag"] == pytest.approx((math.log(99),) * 2, abs=1e-3)
    assert figures["kind"] == pytest.approx((math.log(6 * 99),) * 2, abs=1e-3)
    assert figures["stars"][1] == pytest.approx(4 * figures["stars"][0])
    assert figures["came"] == (pytest.approx(math.log(199), abs=1e-3), math.inf)
    assert module_db.said("changed => 0.01 gives weak privacy")


def test_exact_values_are_traced(module_db, copy):
    leak = f"SELECT id, v.cash, v.tiny, v.came, v.big FROM {copy} LIMIT 3000"
    assert module_db.accused(leak, f"source => '{copy.split()[0]}'") == ["sp_1"]


def test_a_refresh_and_a_column_that_is_shown_later_change_as_seldom(db):
    create(db, "t", f"{COLUMNS['came']} AS came, {COLUMNS['cash']} AS cash", 5000)
    (view,) = db.share("t", options="""changed => 0.05, columns => '{"cash": "omit"}'""")
    db.run("INSERT INTO t SELECT id + 5000, came + '4 years', cash FROM t; SELECT dpfp_refresh('t')")
    db.run("""SELECT dpfp_reconfigure('t', columns => '{"cash": null}')""")
    shares = "avg((t.came <> v.came)::int)::float8, avg((t.cash <> v.cash)::int)::float8"
    (changed,) = db.rows(f"SELECT {shares} FROM t JOIN {view} AS v USING (id) WHERE id > 5000")
    assert changed == pytest.approx((0.05, 0.05), abs=4.5 * math.sqrt(0.05 / 5000))


def test_adult(db):
    if not (path := datasets.data_file("adult.csv")).exists():
        pytest.skip("adult.csv is not in the folder that DPFP_DATA names")
    datasets.load_csv(db.connection, path, "adult")
    db.run("SELECT dpfp_protect('adult', changed => 0.01, secret => %s)", SECRET)
    view = db.value("SELECT dpfp_share('adult', 'vendor')::text")
    cells = f"adult AS t JOIN {view} AS v USING (id), jsonb_each(to_jsonb(v) - 'id')"
    assert db.value(f"SELECT avg((value <> to_jsonb(t) -> key)::int)::float8 FROM {cells}") == pytest.approx(
        0.01, rel=0.2
    )
    assert db.accused(f"SELECT * FROM {view} LIMIT 500") == ["vendor"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("dpfp_plan('t', changed => 0.1, epsilon => 2)", "epsilon and changed both"),
        ("dpfp_plan_dataset('public', changed => 0.1, epsilon => 2)", "epsilon and changed both"),
        ("dpfp_bounds('t', changed => 0.1, epsilon => 2)", "epsilon and changed both"),
        ("dpfp_plan('t', changed => 0.1, sensitivity => 2)", "sensitivity and changed both"),
        ("dpfp_plan('t', changed => 0.6)", "no epsilon changes 0.6"),
        ("""dpfp_plan('t', changed => 0.1, columns => '{"flag": "bitwise"}')""", "under changed"),
        ("dpfp_plan_dataset('public', subject => 't', dates => 'shift', changed => 0.1)", "cannot go with dates"),
    ],
)
def test_refusal(db, call, cause):
    create(db, "t", "random() < 0.5 AS flag", 100)
    assert cause in db.refusal(f"SELECT {call}").message_primary
