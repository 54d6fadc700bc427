"""One draw for the rows of a parent: when it is inferred, and what the owner is told that it gives away."""

import json
import math

import pytest

from tests.server.test_realistic import REALISTIC, create
from tests.server.test_related_columns import notes, share

CLINICS = """
    CREATE SCHEMA h; SELECT setseed(0.5);
    CREATE TABLE h.clinic AS SELECT n AS id FROM generate_series(0, 29) n; ALTER TABLE h.clinic ADD PRIMARY KEY (id);
    CREATE TABLE h.patient (id int PRIMARY KEY, clinic int REFERENCES h.clinic, positive boolean);
    INSERT INTO h.patient SELECT n, mod(n, 30), random() < CASE WHEN mod(n, 30) < 6 THEN 0.95 ELSE 0.02 END
    FROM generate_series(1, 4500) n
"""
VISITS = """
    CREATE TABLE h.visit (
        id int PRIMARY KEY, patient int REFERENCES h.patient, clinic int REFERENCES h.clinic, positive boolean
    );
    INSERT INTO h.visit SELECT id * 4 + nth, id, clinic, positive FROM h.patient, generate_series(0, 3) nth
"""
ONE_DRAW = "so a copy shows which of them differ"


def plan_notes(db, options="subject => 'h.patient'"):
    return dict(db.rows(f"SELECT table_name || '.' || column_name, note FROM dpfp_plan_dataset('h', {options})"))


def test_those_who_differ_from_their_clinic_are_mostly_noise(db):
    db.run(CLINICS)
    db.run("SELECT dpfp_protect_dataset('h', subject => 'h.patient', secret => sha256('h'))")
    db.run("SELECT dpfp_share_dataset('h', 'a')")
    ((flagged, positive, prior),) = db.rows(
        """
        SELECT count(*) FILTER (WHERE v.positive), count(*) FILTER (WHERE v.positive AND t.positive),
            avg(t.positive::int)::float8
        FROM dpfp_h_a.patient v JOIN h.patient t USING (id) WHERE t.clinic >= 6
        """
    )
    most = prior * math.exp(2) / (prior * math.exp(2) + 1 - prior)
    assert flagged > 200
    assert positive <= flagged * most + 4.5 * math.sqrt(flagged * most * (1 - most))
    (said,) = db.said('repeats a value in the rows of one "clinic", and each row gets its own noise: "positive"')
    assert '"per": ["clinic"]' in said


@pytest.mark.parametrize(
    ("groups", "value", "is_drawn_once"),
    [
        (400, "hashint4(parent) > 0", True),
        (400, "CASE WHEN mod(n, 7) > 0 THEN hashint4(parent) > 0 END", True),
        (400, "(hashint4(parent) > 0) <> (n = 30000)", False),
        (10, "parent < 5", False),
        (100, "parent < 50", False),
    ],
    ids=["exact", "exact but for NULLs", "one row differs", "few groups", "large groups"],
)
def test_without_a_subject_only_an_exact_fact_of_many_small_groups_is_drawn_once(db, groups, value, is_drawn_once):
    create(db, "parents", f"mod(n, {groups}) AS parent", 30_000)
    db.run(f"CREATE TABLE t AS SELECT *, {value} AS fact FROM parents, LATERAL (SELECT id) AS row (n)")
    db.run("ALTER TABLE t DROP n, ADD PRIMARY KEY (id)")
    share(db, {"parent": "keep"})
    assert (notes(db)["fact"] == 'drawn once per "parent"') == is_drawn_once
    assert [said.split(":")[0] for said in db.said(ONE_DRAW)] == ["NOTICE"] * is_drawn_once
    assert bool(db.said("each row gets its own noise")) != is_drawn_once


def test_a_persons_fact_is_drawn_once_for_them_and_not_for_their_clinic(db):
    db.run(f"{CLINICS}; {VISITS}")
    assert plan_notes(db)["visit.positive"] == "drawn once per person"


def test_a_persons_fact_that_changes_is_drawn_once_with_a_warning(db):
    db.run(f"{CLINICS}; {VISITS}; UPDATE h.visit SET positive = NOT positive WHERE mod(id, 400) = 3")
    assert plan_notes(db)["visit.positive"] == "drawn once per person"
    (said,) = db.said(ONE_DRAW)
    assert said.startswith("WARNING: visit has one draw") and '"positive" in 45.' in said
    assert plan_notes(db, "subject => NULL")["visit.positive"] is None


def test_a_declared_per_is_kept_and_says_what_it_gives_away(db):
    db.run(CLINICS)
    columns = json.dumps({"patient": {"positive": {"per": "clinic"}}})
    db.run("SELECT dpfp_protect_dataset('h', columns => %s), dpfp_share_dataset('h', 'a')", columns)
    assert 'drawn once per "clinic"' in notes(db)["positive"]
    (said,) = db.said(ONE_DRAW)
    assert said.startswith("WARNING") and "can give its true value away" in said
    db.run("INSERT INTO h.patient VALUES (0, 9, true); SELECT dpfp_refresh_dataset('h')")
    assert not db.said("different people share")


def test_a_refresh_that_adds_a_row_that_differs_warns_and_its_hint_mends_it(db):
    create(db, "t", "mod(n, 300) AS home, hashint4(mod(n, 300)) > 0 AS insured", 900)
    db.share("t", options=f"""{REALISTIC}, columns => '{{"home": "keep"}}'""")
    db.run("INSERT INTO t SELECT id + 1000, home, insured FROM t; SELECT dpfp_refresh('t')")
    assert not db.said("different people share")
    db.run("INSERT INTO t SELECT 5000, home, NOT insured FROM t WHERE id = 1; SELECT dpfp_refresh('t')")
    db.run("SELECT dpfp_share('t', 'b')")
    first, second = db.said('rows that may be about different people share one draw: "insured"')
    db.notices.clear()
    db.run(f"SELECT {second.split('call ')[1].rstrip('.')}, dpfp_share('t', 'c')")
    assert first == second and notes(db)["insured"] is None and not db.said("different people share")
