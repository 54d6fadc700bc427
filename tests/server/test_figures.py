"""The figures that users rely on, worked out again from their definitions in docs/guarantees.md."""

import math

import numpy as np
import pytest

from dpfp.core.method.schemes import SCHEMES


@pytest.fixture
def table(db):
    db.run("CREATE TABLE t (id int PRIMARY KEY, a int, b int, c int)")
    db.run("INSERT INTO t SELECT n, mod(n, 2), mod(n, 3), mod(n, 101) FROM generate_series(1, 900) n")
    return db


def evidence(extracted, fingerprint):
    biases = np.repeat(SCHEMES["paired"].biases, 256)
    slots = [slot for slot, bit in enumerate(extracted) if bit != "?"]
    upright, own = (np.array([bits[slot] == "1" for slot in slots]) for bits in (extracted, fingerprint))
    products = []
    for bits in (upright, ~upright):
        q = np.where(bits, biases[slots], 1 - biases[slots])
        for s in (0.025, 0.05, 0.1, 0.15, 0.22, 0.32, 0.45, 0.6, 0.8, 0.98):
            products += [np.prod((s * (bits == own) + r) / (s * q + r)) for r in ((1 - s) * q, (1 - s) / 2)]
    return np.mean(products)


def test_the_p_value_pays_for_every_recipient_release_and_trial(table):
    table.share("t", 12, "max_epsilon => 9")
    table.run("SELECT dpfp_refresh('t', reissue => true), dpfp_share('t', 'late')")
    ((leaker, trial, fingerprint),) = table.rows(
        "SELECT recipient, trials, fingerprint FROM dpfp_private.shares ORDER BY trials DESC, id LIMIT 1"
    )
    assert trial > 1
    table.run(f"CREATE TABLE leak AS SELECT * FROM dpfp_shares.t_{leaker} WHERE id <= 100")
    tests = 12 + 13
    p = tests * trial * (trial + 1) / evidence(table.value("SELECT dpfp_extract('leak')"), fingerprint)
    assert table.rows("SELECT recipient, log10_p FROM dpfp_accuse('leak')") == [(leaker, pytest.approx(math.log10(p)))]


def test_the_budget_takes_the_weakest_column(table):
    columns = '{"a": {"epsilon": 3}, "c": {"epsilon": 0.5, "min": 0, "max": 100, "sensitivity": 5}}'
    table.share("t", 4, f"epsilon => 1, epsilon2 => 0.01, epsilon3 => 0.02, columns => '{columns}'")
    figures = table.rows("SELECT epsilon_copy, epsilon_pooled, epsilon_full_range, epsilon_row FROM dpfp.budget")
    assert figures == [pytest.approx((3 + 0.03, 2 * 3 + 4 * 0.03, 0.5 * 100 / 5 + 0.03, 3 + 1 + 0.5 + 3 * 0.03))]
    assert table.said("protected at epsilon 0.5 to 3;")
