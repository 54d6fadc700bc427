"""scheme => 'paper' through SQL: real views against tests/reference.py, and what the owner is told."""

import json
import math

import pytest

from sandbox.datasets import NURSERY
from tests import reference
from tests.reference import Attribute, Reference
from tests.support import SECRET

POOLING = "WARNING: under the paper scheme, recipients who pool their copies learn the true values"
UPPER_BITS = "WARNING: a reduced sensitivity leaves the upper bits unprotected"
each_width = pytest.mark.parametrize("sensitivity", [1, None], ids=["K=1", "K>1"])


def share_nursery(db, epsilon, sensitivity, recipients=1):
    """The views, and the reference algorithm with the same settings."""
    columns = json.dumps({name: {"values": values} for name, values in NURSERY.items()})
    options = f"scheme => 'paper', epsilon => {epsilon}, sensitivity => {sensitivity or 'NULL'}, columns => '{columns}'"
    attributes = [Attribute(name, len(values), sensitivity or len(values) - 1) for name, values in NURSERY.items()]
    return db.share("nursery", recipients, options), Reference(SECRET, attributes, epsilon)


def encoded(db, relation):
    return {
        (key,): [values.index(value) for values, value in zip(NURSERY.values(), row, strict=True)]
        for key, *row in db.rows(f"SELECT id, {', '.join(NURSERY)} FROM {relation}")
    }


def fingerprint(db, recipient):
    trial = db.value("SELECT trial FROM dpfp.svt_trials WHERE recipient = %s AND accepted", recipient)
    return reference.fingerprint(SECRET, recipient, trial)


@each_width
def test_views_are_algorithm_1(nursery, sensitivity):
    views, algorithm = share_nursery(nursery, 1, sensitivity, recipients=2)
    source, copies = encoded(nursery, "nursery"), [encoded(nursery, view) for view in views]
    assert copies == [algorithm.insert(source, fingerprint(nursery, recipient)) for recipient in ("sp_1", "sp_2")]
    assert source != copies[0] != copies[1]


@each_width
def test_extraction_and_bit_matches_are_the_majority_vote(nursery, sensitivity):
    (view,), algorithm = share_nursery(nursery, 1, sensitivity)
    nursery.run(f"CREATE TABLE leak AS SELECT * FROM {view} WHERE id % 307 = 0")
    nursery.run("UPDATE leak SET form = 'foster', has_nurs = 'improper', finance = 'inconv' WHERE id % 3 > 0")
    expected = algorithm.extract(encoded(nursery, "nursery"), encoded(nursery, "leak"))
    assert nursery.value("SELECT dpfp_extract('leak')") == expected
    matched = sum(symbol == str(bit) for symbol, bit in zip(expected, fingerprint(nursery, "sp_1"), strict=True))
    recovered = 128 - expected.count("?")
    assert nursery.rows("SELECT bits_matched, bits_recovered FROM dpfp_scores('leak')") == [(matched, recovered)]
    assert matched < recovered < 128


def test_a_view_is_algorithm_1_with_a_composite_key_a_grid_and_nulls(db):
    db.run("""
        CREATE TABLE visits (clinic text, number bigint, age int, PRIMARY KEY (clinic, number));
        INSERT INTO visits SELECT repeat('é', n % 20), n - 100, nullif(n % 101, 7) FROM generate_series(1, 1000) n
    """)
    columns = json.dumps({"age": {"min": 0, "max": 100, "sensitivity": 5}})
    (view,) = db.share("visits", options=f"scheme => 'paper', columns => '{columns}'")
    source, copy = ({(c, n): [age] for c, n, age in db.rows(f"TABLE {name}")} for name in ("visits", view))
    assert copy == Reference(SECRET, [Attribute("age", 101, 5)], 2).insert(source, fingerprint(db, "sp_1"))
    assert copy != source


def test_the_paper_scheme_warns_of_pooling_and_reports_it_as_unbounded(nursery):
    share_nursery(nursery, 1, None)
    assert len(nursery.said(POOLING)) == 1
    assert not nursery.said(UPPER_BITS)
    budget = nursery.rows("SELECT epsilon_copy, epsilon_full_range, epsilon_pooled FROM dpfp.budget")
    assert budget == [pytest.approx((1.002, 1.002, math.inf))]


@pytest.mark.parametrize(
    ("sensitivity", "exposed"), [(1, set(NURSERY) - {"finance"}), (2, {"has_nurs"}), (3, {"has_nurs"})]
)
def test_a_reduced_sensitivity_is_reported_for_the_columns_with_upper_bits(nursery, sensitivity, exposed):
    share_nursery(nursery, 1, sensitivity)
    (warning,) = nursery.said(UPPER_BITS)
    assert {name for name in NURSERY if f'"{name}"' in warning} == exposed
    guarantees = dict(
        nursery.rows("SELECT column_name, epsilon_full_range FROM dpfp.columns WHERE mechanism = 'bitwise'")
    )
    assert guarantees == {name: math.inf if name in exposed else 1 for name in NURSERY}
    assert nursery.value("SELECT epsilon_full_range FROM dpfp.budget") == math.inf


def test_the_bitwise_mechanism_under_the_paired_scheme_is_bounded_and_silent(nursery):
    columns = json.dumps(dict.fromkeys(NURSERY, "bitwise"))
    nursery.share("nursery", 3, f"columns => '{columns}'")
    assert not nursery.said(POOLING) + nursery.said(UPPER_BITS)
    assert nursery.value("SELECT epsilon_pooled FROM dpfp.budget") == pytest.approx(2 * 2 + 3 * 0.002)


def test_the_paper_scheme_refuses_other_mechanisms(nursery):
    refusal = nursery.refusal("""SELECT dpfp_protect('nursery', 1, '{"health": "categorical"}', 'paper')""")
    assert "bitwise only" in refusal.message_primary


def test_the_nominal_loss_is_the_papers_theorem_and_is_what_max_epsilon_limits(nursery):
    def theorem(copies):
        return sum(math.sqrt(2 * copies * math.log(1000)) * e + copies * e * math.expm1(e) for e in (0.5, 0.002))

    limit = (theorem(3) + theorem(4)) / 2
    nursery.share("nursery", 3, f"scheme => 'paper', epsilon => 0.5, delta => 0.001, max_epsilon => {limit}")
    assert nursery.value("SELECT epsilon_nominal FROM dpfp.budget") == pytest.approx(theorem(3))
    assert "privacy budget" in nursery.refusal("SELECT dpfp_share('nursery', 'sp_4')").message_primary
