"""Each person's adherence."""

import numpy as np
import pytest
from helpers import (
    fit_trial,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def crowd(seed, spread, people=30, rows=3000):
    random = np.random.default_rng(seed)
    own, eager = random.normal(0.6, spread, people).clip(0, 1), random.beta(2, 4, people)
    person = random.choice(people, rows, p=random.dirichlet(np.full(people, 2)))
    advice = random.integers(-1, 2, rows)
    follows = (advice >= 0) & (random.random(rows) < own[person])
    action = np.where(follows, advice, random.random(rows) < eager[person])
    log = {"state": random.integers(3, size=rows), "recommended": advice, "action": action}
    return own, log | {"person": person}


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.15])
def test_each_persons_adherence_and_the_spread_between_them(spread):
    covers, errors = [], []
    for seed in range(60):
        own, log = crowd(seed, spread)
        found = fit_trial(log, no_advice=-1)
        people = [each for each in found.people if each.advised]
        each = np.mean([p.adherence_low <= own[p.person] <= p.adherence_high for p in people])
        spreads = found.adherence_spread_low - 0.01 <= spread <= found.adherence_spread_high
        errors += [p.adherence - own[p.person] for p in people]
        covers.append([each, found.adherence_low <= 0.6 <= found.adherence_high, spreads])
    assert (np.mean(covers, axis=0) >= 0.88).all()
    assert np.sqrt(np.mean(np.square(errors))) < (0.1 if spread else 0.04)
    alone = fit_trial(log, no_advice=-1, columns={"person": None})
    widening = (found.adherence_high - found.adherence_low) / (
        alone.adherence_high - alone.adherence_low
    )
    assert widening > 1.8 if spread else widening < 1.5


def test_without_outcomes_there_is_adherence_alone():
    found = fit_trial(crowd(0, 0.1)[1], no_advice=-1)
    assert [ax.get_title() for ax in aaq.plot.fit(found)[1:]] == ["Adherence", "No rule"]
    assert "Between 30 people" in repr(found)


def estimates(levels, rows, seed):
    """[person, (θ, low, high)]. Half of the rows advise what habit seldom does."""
    random, person = np.random.default_rng(seed), np.repeat(np.arange(len(levels)), rows)
    shown, follows, habit = random.random((3, len(person))) < np.broadcast_arrays(
        0.5, levels[person], 0.2
    )
    log = {"state": 0 * person, "person": person, "recommended": 1 * shown}
    found = fit_trial(log | {"action": 1 * (shown & follows | habit)}, no_advice=0)
    return np.array([each[2:] for each in found.people])


@pytest.mark.parametrize("level", [0.1, 0.9, 0.95])
@pytest.mark.parametrize("rows", [10, 100])
def test_people_who_are_alike_are_not_biased_at_any_adherence(level, rows):
    own, low, high = np.vstack([estimates(np.full(300, level), rows, seed) for seed in range(10)]).T
    assert np.nanmean(own) == pytest.approx(level, abs=0.015)
    assert np.mean((low <= level) & (level <= high)) > 0.92
    assert np.nanmean(high - low) < 0.4


@pytest.mark.parametrize("rows", [10, 100])
def test_the_intervals_hold_for_people_at_either_end(rows):
    levels = np.resize([0.1, 0.5, 0.95], 1500)
    _, low, high = estimates(levels, rows, 0).T
    assert (((low <= levels) & (levels <= high)).reshape(-1, 3).mean(axis=0) > 0.92).all()


def test_one_person_who_differs_is_not_lost_among_many_who_are_alike():
    _, low, high = estimates(np.array([0.3, *[0.9] * 500]), 100, 0)[0]
    assert low < 0.3 < high
