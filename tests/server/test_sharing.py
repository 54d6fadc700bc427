"""Nursery at ε = 2 with 100 recipients: what the views hold, and what they give away."""

import math

import numpy as np
import pytest
from scipy import stats

from dpfp.core.method.mechanisms import Categorical
from experiments import leaks
from sandbox import datasets
from sandbox.datasets import NURSERY


@pytest.fixture(scope="module")
def shared(module_db):
    datasets.create_nursery(module_db.connection)
    module_db.run("CREATE TABLE original AS TABLE nursery")
    module_db.views = module_db.share("nursery", 100)
    return module_db


@pytest.fixture(scope="module")
def codes(shared):
    """For each column, the codes of the source and then of all 100 copies."""
    tables = [leaks.download(shared.connection, name) for name in ["nursery", *shared.views]]
    return {
        column: np.stack([np.searchsorted(sorted(values), table[column]) for table in tables])
        for column, values in NURSERY.items()
    }


def test_the_readme_example(nursery):
    assert nursery.value("SELECT dpfp_share('nursery', 'sp_42')::text") == "dpfp_shares.nursery_sp_42"
    assert nursery.said("nursery: 8 columns of 12,960 rows protected at epsilon 2; about 23.8% of their entries change")
    nursery.run("SELECT dpfp_share('nursery', 'sp_43')")
    assert len(nursery.notices) == 1
    assert nursery.accused("TABLE dpfp_shares.nursery_sp_42") == ["sp_42"]


def test_about_23_8_percent_of_entries_change(codes):
    changed = np.mean([column[1:] != column[0] for column in codes.values()], axis=(0, 2))
    assert changed == pytest.approx(0.238, abs=0.005)


def test_values_stay_in_their_domains_and_the_key_and_source_are_untouched(shared):
    for column, values in NURSERY.items():
        assert set(shared.column(f"SELECT DISTINCT {column} FROM {shared.views[0]}")) == set(values)
    assert shared.column(f"SELECT id FROM {shared.views[0]} ORDER BY id") == list(range(12960))
    assert shared.rows("TABLE nursery ORDER BY id") == shared.rows("TABLE original ORDER BY id")


def test_a_view_reads_the_same_every_time_and_differs_from_the_next(shared, cluster):
    first = shared.rows(f"TABLE {shared.views[0]} ORDER BY id")
    with cluster.connect(shared.name) as other_session:
        assert other_session.execute(f"TABLE {shared.views[0]} ORDER BY id").fetchall() == first
    assert shared.rows(f"TABLE {shared.views[1]} ORDER BY id") != first


@pytest.mark.parametrize("column", NURSERY)
def test_transitions_in_a_real_view_are_the_mechanisms(codes, column):
    size, (truth, copy, *_) = len(NURSERY[column]), codes[column]
    counts = np.bincount(truth * size + copy, minlength=size**2)
    expected = Categorical(size, 2, 1).transitions().ravel() * len(truth) / size
    assert stats.chisquare(counts, expected, ddof=size - 1).pvalue > 1e-5


@pytest.mark.parametrize("column", NURSERY)
def test_all_views_pooled_stay_within_twice_epsilon(codes, column):
    """A coalition sees which values a cell takes, and which is the commoner. Each count gets an exact interval."""
    size, truth, copies = len(NURSERY[column]), codes[column][0], codes[column][1:]
    tallies = np.stack([(copies == value).sum(axis=0) for value in range(size)])
    assert ((tallies > 0).sum(axis=0) <= 2).all()
    commoner, rarer = tallies.argmax(axis=0), np.where(tallies > 0, tallies, 101).argmin(axis=0)
    counts = np.bincount((truth * size + commoner) * size + rarer, minlength=size**3).reshape(size, -1)
    rows, risk = len(truth) // size, 1e-4 / counts.size
    at_least = np.nan_to_num(stats.beta.ppf(risk, counts, rows - counts + 1)).max(axis=0)
    at_most = stats.beta.isf(risk, counts + 1, rows - counts).min(axis=0)
    assert math.exp(2) < (at_least / at_most).max() <= math.exp(4)


def test_the_budget(shared):
    (budget,) = shared.dicts("TABLE dpfp.budget")
    assert budget["recipients"] == budget["max_recipients"] == 100
    assert budget["epsilon_copy"] == pytest.approx(2.002)
    assert budget["epsilon_pooled"] == pytest.approx(
        4 + 0.002 * math.sqrt(200 * math.log(1e6)) + 0.2 * math.expm1(0.002)
    )
    assert budget["epsilon_pooled"] == budget["max_epsilon"] < 4.2 < budget["epsilon_nominal"]


def test_sharing_again_spends_nothing_and_recipient_101_is_refused(shared):
    before = shared.rows("TABLE dpfp.budget"), shared.rows("TABLE dpfp.svt_trials")
    assert shared.value("SELECT dpfp_share('nursery', 'sp_7')::text") == shared.views[6]
    refusal = shared.refusal("SELECT dpfp_share('nursery', 'sp_101')")
    assert refusal.sqlstate == "53400"
    assert "dpfp_set_budget('nursery', max_recipients => 101)" in refusal.message_hint
    assert (shared.rows("TABLE dpfp.budget"), shared.rows("TABLE dpfp.svt_trials")) == before


def test_every_trial_is_on_record_with_the_copys_true_density(shared, codes):
    trials = shared.dicts("TABLE dpfp.svt_trials")
    accepted = {trial["recipient"]: trial["density"] for trial in trials if trial["accepted"]}
    changed = sum((column[1:] != column[0]).sum(axis=1) for column in codes.values())
    assert accepted == {f"sp_{n}": density for n, density in enumerate(changed, 1)}
    expected = sum(12960 * (len(values) - 1) / (math.exp(2) + len(values) - 1) for values in NURSERY.values())
    assert {round(trial["threshold"]) for trial in trials} == {round((1 / 2 + 12**-0.5) * expected)}


@pytest.mark.parametrize(("order", "batch_rows"), [("md5(id::text)", 65536), ("id DESC", 300)])
def test_copies_depend_on_neither_row_order_nor_batch_size(shared, db, order, batch_rows):
    datasets.create_nursery(db.connection, "rows")
    db.run(f"CREATE TABLE reordered AS SELECT * FROM rows ORDER BY {order}; ALTER TABLE reordered ADD PRIMARY KEY (id)")
    db.run(f"CREATE VIEW by_cursor AS TABLE reordered; SET dpfp.batch_rows = {batch_rows}")
    for table in ("reordered", "by_cursor"):
        view = db.share(table, 3, "key_columns => '{id}'")[2]
        assert db.rows(f"TABLE {view} ORDER BY id") == shared.rows(f"TABLE {shared.views[2]} ORDER BY id")


def test_a_rolled_back_share_never_frames_the_next_recipient(nursery):
    nursery.share("nursery")
    with nursery.connection.transaction(force_rollback=True):
        copy = leaks.download(nursery.connection, nursery.value("SELECT dpfp_share('nursery', 'early')::text"))
    nursery.run("SELECT dpfp_share('nursery', 'next')")
    assert leaks.accused(nursery.connection, copy) == set()
    nursery.run("SELECT dpfp_share('nursery', 'early')")
    assert leaks.accused(nursery.connection, copy) == {"early"}


def test_keep_and_omit(nursery):
    (view,) = nursery.share("nursery", options="""columns => '{"health": "keep", "social": "omit"}'""")
    assert "social" not in nursery.dicts(f"TABLE {view} LIMIT 1")[0]
    assert nursery.rows(f"SELECT id, health FROM {view} ORDER BY id") == nursery.rows(
        "SELECT id, health FROM nursery ORDER BY id"
    )
    assert nursery.said('Shared as they are: "id", "health"')


def test_queries_on_a_view_use_the_key_index_and_parallel_workers(shared):
    def plan(query):
        return "\n".join(shared.column(f"EXPLAIN {query}"))

    assert "Index Scan" in plan(f"SELECT * FROM {shared.views[0]} WHERE id = 7")
    with shared.connection.transaction():
        shared.run("SET LOCAL parallel_setup_cost = 0; SET LOCAL min_parallel_table_scan_size = 0")
        assert "Partial HashAggregate" in plan(f"SELECT form, health, count(*) FROM {shared.views[0]} GROUP BY 1, 2")
