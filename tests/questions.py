"""What the tests of dpfp_tabulate() and dpfp_regress() share, in SQL and on files."""

import json
import math

from scipy import stats

from experiments.utility import tables
from tests.support import SECRET

ROWS = 6000
SOURCES = {"plain": False, "realistic": True}
COLUMNS = [
    *("kind", "code", "ill", "sex", "smokes", "mood", 'odd " name', "town", "country", "age", "price", "weight"),
    *("percent", "admitted", "discharged", "seen", "woke", "midnight", "paid", "waited", "ward", "team"),
]


def create_visits(db):
    """Two tables with the same skewed columns of every type, protected with each kind of noise."""
    db.run(f"""
        CREATE SCHEMA hidden;
        CREATE TYPE hidden.mood AS ENUM ('calm', 'sad', 'glad');
        CREATE DOMAIN hidden.percent AS numeric(5, 1) CHECK (VALUE BETWEEN 0 AND 100);
        SELECT setseed(0.3);
        CREATE TABLE plain AS SELECT n AS id,
            CASE WHEN n % 10 > 0 THEN (ARRAY['a', '=b''s', 'NULL', ''])[k + 1 + (n % 8 = 1)::int] END AS kind,
            chr(65 + k)::char(3) AS code, v < u + 0.2 AS ill, CASE WHEN v < 0.5 THEN 'f' ELSE 'm' END AS sex,
            (v > 0.7)::int AS smokes, (enum_range(NULL::hidden.mood))[k + 1] AS mood,
            (ARRAY['007', E'a,\\n"b', '-x'])[n / 7 % 3 + 1] AS "odd "" name",
            'town ' || town AS town, 'country ' || town / 4 AS country, 18 + (u * 60)::int2 AS age,
            (20 + (u + v) * 500)::numeric(8, 2) AS price,
            CASE WHEN n <= 5 THEN 'NaN' WHEN n <= 7 THEN '-Infinity' WHEN n > 10 THEN round(500 + u * 200 + v
                * 200) / 10
            END::real AS weight, (v * 100)::hidden.percent AS percent,
            date '2023-01-01' + day AS admitted, CASE WHEN n % 13 > 0 THEN date '2023-01-01' + day + (v *
                9)::int END AS discharged,
            timestamptz '2023-01-01 00:00Z' + n * 7919 % 700000 * interval '90 s' AS seen,
            time '00:00' + v * interval '20 hours' AS woke,
            timezone('Europe/Berlin', timestamp '2023-01-01' + n * 11 % 700 * interval '1 day') AS midnight,
            (n * 7 % 1500)::numeric::money AS paid, n * 13 % 2000 * interval '1 min' AS waited,
            n % 3 AS ward, CASE WHEN n % 17 > 0 THEN (ARRAY['+x', 'y'])[n % 2 + 1] END AS team,
                (n % 50 / 4.0)::numeric(5, 2) AS fee,
            date '2022-01-01' + n % 90 AS opened, n % 5 AS secret
        FROM (
            SELECT n, u, v, (u > 0.4)::int + (v > 0.8)::int AS k, floor(12 * random() ^ 1.5)::int AS town,
                n * 37 % 700 AS day
            FROM (SELECT n, random() ^ 2 AS u, random() AS v FROM generate_series(1,
                {ROWS}) n OFFSET 0) AS drawn OFFSET 0
        ) AS classed;
        ALTER TABLE plain ADD PRIMARY KEY (id);
        CREATE TABLE realistic (LIKE plain INCLUDING ALL);
        INSERT INTO realistic TABLE plain
    """)
    columns = json.dumps({**dict.fromkeys(("ward", "team", "fee", "opened"), "keep"), "secret": "omit"})
    for table, realistic in SOURCES.items():
        db.run(
            "SELECT dpfp_protect(%s, columns => %s, realistic => %s, secret => %s)", table, columns, realistic, SECRET
        )


def assert_near(question, db, view, table):
    """Most figures are told, and each of those is within the errors that one figure in 100,000 exceeds."""
    source = tables.frame(db.connection, table).replace(-math.inf, math.nan)
    figures = list(question.figures(question.ask(db.connection, view), source))
    told = [each for each in figures if each.estimate is not None]
    assert len(told) > len(figures) / 2
    assert [each for each in told if not abs(each.estimate - each.true) <= stats.norm.isf(5e-6) * each.error] == []
