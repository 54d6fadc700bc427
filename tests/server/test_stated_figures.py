"""The figures of related and ranked columns, against the exact loss of the mechanisms that the settings describe."""

import json
import math

import numpy as np
import pytest

from dpfp.core.analysis.rebuilding import rebuild
from tests.server.test_realistic import REALISTIC, create

TABLE = """
    CASE WHEN random() < 0.6 THEN 2000 + random() * 100 ELSE exp(7 + 2 * random()) END::int AS pay,
    date '2024-01-01' + (random() * 700)::int AS came, floor(random() * 101)::int AS score,
    'town ' || floor(random() * 6) AS town
"""
RELATED = """
    ALTER TABLE t ADD went date, ADD due date, ADD high boolean, ADD land text;
    UPDATE t SET went = came + least(floor(-ln(random()) * 7), 45)::int, due = came + 60, high = score >= 70,
        land = 'land ' || substr(town, 6)::int / 2
"""


@pytest.fixture(scope="module")
def shared(module_db):
    create(module_db, "t", TABLE)
    module_db.run(RELATED)
    module_db.share("t", options=REALISTIC)
    return module_db


@pytest.fixture(scope="module")
def settings(shared):
    return shared.value("SELECT dpfp_settings('dpfp_shares.t_sp_1')")


def stated(db, column):
    (row,) = db.dicts("SELECT * FROM dpfp.columns WHERE column_name = %s", column)
    return row


def described(settings, column):
    return next(each for each in settings["columns"] if each["name"] == column)


def log_ratios(marking, firsts, seconds):
    """The exact loss of the draw for each pair of codes, with the cost of the weights."""
    outputs = np.arange(marking.domain.size)
    one, other = (marking.mechanism.probability(np.asarray(codes)[:, None], outputs) for codes in (firsts, seconds))
    possible = (one > 1e-12) & (other > 1e-12)
    ratios = np.abs(np.log(np.where(possible, one, 1) / np.where(possible, other, 1)))
    return ratios.max(axis=1) + marking.weights.epsilon


def test_a_start_that_moves_alone_loses_no_more_than_its_full_range(shared, settings):
    plans = rebuild(settings).plans
    start, gap = plans["came"].marking, plans["went"].marking.drawn
    exact = log_ratios(start, [0], [start.last])[0] + log_ratios(gap, [0], [gap.domain.size - 1])[0]
    figure = stated(shared, "came")["epsilon_full_range"]
    assert start.epsilon_full_range < exact <= figure * (1 + 1e-9)
    assert described(settings, "came")["epsilon_full_range"] == figure
    assert shared.value("SELECT epsilon_full_range FROM dpfp.budget") >= figure + 0.002
    assert 'together with "went"' in stated(shared, "came")["note"]
    assert shared.said('Moving "came" alone changes a duration too')


def test_a_column_at_a_fixed_gap_has_the_loss_of_its_start(shared):
    due, came = stated(shared, "due"), stated(shared, "came")
    assert due["epsilon"] >= came["epsilon_full_range"] and due["sensitivity"] is None


def test_a_flag_that_follows_a_number_loses_no_more_than_is_listed(shared, settings):
    score = rebuild(settings).plans["score"].marking
    shown_high = score.mechanism.transitions()[:, 70:].sum(axis=1)
    exact = max(np.ptp(np.log(shown_high)), np.ptp(np.log(1 - shown_high)))
    assert 4 < exact <= stated(shared, "high")["epsilon"] == described(settings, "high")["epsilon_full_range"]
    assert shared.said('"high", epsilon holds between nearby values only')
    bound = shared.value("SELECT value FROM dpfp_bounds('t') WHERE quantity = 'inference' AND column_name = 'high'")
    assert bound >= 1 / (1 + math.exp(-exact))


def test_a_column_that_follows_a_category_keeps_its_epsilon(shared):
    assert (stated(shared, "land")["epsilon"], stated(shared, "land")["epsilon_full_range"]) == (2, 2)


@pytest.mark.parametrize("column", ["pay", "score", "came"])
def test_epsilon_holds_everywhere_within_the_sensitivity_of_the_settings(settings, column):
    marking = rebuild(settings).plans[column].marking
    distance, last = int(described(settings, column)["sensitivity"]), marking.last or marking.domain.size - 1
    firsts = np.arange(last - distance + 1)
    places = marking.mechanism.places(np.arange(marking.domain.size))
    assert (
        (places[distance:] - places[:-distance]).max() <= 64 < (places[distance + 1 :] - places[: -distance - 1]).max()
    )
    worst = firsts[np.argsort(places[firsts + distance] - places[firsts])[-50:]]
    assert log_ratios(marking, worst, worst + distance).max() <= 2 + 1e-6


def test_a_fixed_gap_after_a_kept_date_and_a_shifted_date_promise_nothing_by_themselves(db):
    create(db, "t", TABLE, 500)
    db.run(RELATED)
    figures = "SELECT epsilon, epsilon_full_range FROM {} WHERE column_name = 'due'"
    plan = f"dpfp_plan('t', {REALISTIC}, columns => '{json.dumps({'came': 'keep', 'due': {'per': False}})}')"
    assert db.rows(figures.format(plan)) == [(math.inf, math.inf)]
    assert db.rows(figures.format("dpfp_plan_dataset('public', subject => 't', dates => 'shift')")) == [(2, math.inf)]
