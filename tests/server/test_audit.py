"""A quick part of make audit, and the proof that it can fail."""

import math

import numpy as np
import pytest
from scipy import stats

from experiments.audit import controls, guessing, scenarios
from experiments.audit.game import audit

QUICK = [
    *((scenarios.CATEGORY, noise) for noise in scenarios.NOISES),
    (scenarios.NUMBER, scenarios.PLAIN),
    (scenarios.NUMBER, scenarios.REALISTIC),
    (scenarios.CLINICS, scenarios.DATASET),
    (scenarios.LOOKUP, scenarios.REALISTIC),
    (scenarios.REPLACED_COLUMN, scenarios.REALISTIC),
]


def names(games):
    return [f"{scenario.name}, {noise.name}" for scenario, noise in games]


@pytest.mark.parametrize("epsilon", [0.5, 2, 3])
def test_the_bound_passes_a_true_epsilon_no_more_often_than_its_risk(epsilon):
    guesses, right = 300, np.arange(301)
    chances = stats.binom.pmf(right, guesses, 1 / (1 + math.exp(-epsilon)))
    assert 0 < chances[guessing.lower_bound(right, guesses) > epsilon].sum() <= guessing.RISK
    assert guessing.lower_bound(guesses, guesses) == pytest.approx(-math.log(guessing.RISK ** (-1 / guesses) - 1))


@pytest.mark.parametrize(("scenario", "noise"), QUICK, ids=names(QUICK))
def test_the_stated_epsilon_holds(module_db, scenario, noise):
    outcome = audit(module_db.connection, scenario, noise)
    assert 0.5 < outcome.bound <= outcome.stated


def test_what_is_public_is_found_and_the_owner_is_told(module_db):
    outcome = audit(module_db.connection, scenarios.FOLLOW_UP, scenarios.REALISTIC)
    assert outcome.bound > outcome.stated
    assert not outcome.is_fault


@pytest.mark.parametrize(("scenario", "noise"), controls.WEAKENED, ids=names(controls.WEAKENED))
def test_it_catches_noise_that_is_too_weak(cluster, scenario, noise):
    with controls.weakened(cluster) as connection:
        assert audit(connection, scenario, noise).is_fault


def test_it_catches_the_shared_draws_and_the_silent_nulls_of_0_2_0():
    if not controls.has_flawed_release():
        pytest.skip("this checkout lacks the commit of 0.2.0")
    with controls.flawed_release() as connection:
        for scenario in (scenarios.CLINICS, scenarios.FOLLOW_UP):
            assert audit(connection, scenario, scenarios.REALISTIC).is_fault
