"""Small, seeded runs of the experiments behind docs/paper.md."""

import math

import numpy as np
import pytest

from experiments.paper import changes, flipping, pooling, published, tables
from experiments.paper.inference import bound
from experiments.paper.informed import joints
from experiments.paper.lab import PAIRED, PAPER, Source, generator
from experiments.paper.mitigation import conform, distance

BIT_MATCHES = {1: 128, 2: 127, 3: 121, 4: 106, 5: 93, 6: 81, 7: 75}


@pytest.mark.parametrize(("epsilon", "percent"), published.PERCENT_CHANGED.items())
def test_entries_changed_are_within_a_point_of_the_paper(module_db, epsilon, percent):
    measured = changes.percent_changed(module_db.connection, PAPER, epsilon)
    assert measured == pytest.approx(percent, abs=1)
    p, movable = 1 / (math.exp(epsilon) + 1), 83_808  # of 103,680 entries; the top value of an odd domain cannot move
    assert measured * 1036.8 == pytest.approx(movable * p, abs=4 * math.sqrt(movable * p * (1 - p)))


def test_the_expected_bit_matches_are_the_targets():
    expected = {epsilon: flipping.expected_matches(tables.nursery(), epsilon) for epsilon in BIT_MATCHES}
    assert expected == pytest.approx(BIT_MATCHES, abs=flipping.TOLERANCE)


def test_bit_matches_after_redrawing_are_as_expected(module_db):
    """Slots are independent, so the matches of several runs are binomial."""
    runs, surplus, variance = 2, 0, 0
    for epsilon in BIT_MATCHES:
        chance = flipping.expected_matches(tables.nursery(), epsilon) / 128
        matches = sum(outcome.matches for outcome in flipping.paper_outcomes(module_db.connection, epsilon, runs))
        mean, spread = runs * 128 * chance, runs * 128 * chance * (1 - chance)
        assert matches == pytest.approx(mean, abs=4 * math.sqrt(spread) + 0.5), epsilon
        surplus, variance = surplus + matches - mean, variance + spread
    assert abs(surplus) < 4 * math.sqrt(variance)


def test_twenty_pooled_copies_give_bits_away_under_paper_and_not_under_paired(module_db):
    paper, paired = (pooling.pooled(module_db.connection, setting, (20,))[20] for setting in (PAPER, PAIRED))
    assert paper.binary > 0.99
    assert paired.binary < bound(2 * pooling.EPSILON) + 4 * math.sqrt(0.25 / 3000)  # each group has more rows than that
    assert paired.sure == 0


def test_the_mitigation_restores_pairwise_distributions_and_leaves_a_copy_traceable(module_db):
    random = generator("mitigation")
    common = random.choice(4, 1500, p=[0.7, 0.15, 0.1, 0.05])
    codes = np.where(random.random((1500, 5)) < 0.7, common[:, None], random.integers(4, size=(1500, 5)))
    table = tables.Table("correlated", tuple("abcde"), codes)
    source, public = Source(module_db.connection, table, PAIRED, 2, "mitigation"), joints(table, codes)
    copy = source.copy()
    conformed = conform(table, copy, public)
    resampled = codes[random.integers(1500, size=1500)]
    assert distance(table, conformed, public) < distance(table, resampled, public) < distance(table, copy, public)
    assert source.trace(0, conformed).traced
