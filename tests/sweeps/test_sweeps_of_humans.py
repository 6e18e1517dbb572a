"""Sweeps whose levels are Humans, and θ̂ beside the mean that it estimates."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_runs, sweep
from mind_oracles import as_own_code

import aaq_jax as aaq
from aaq_jax.humans import fatigue, trust

pytestmark = pytest.mark.slow


def test_humans_of_different_forms_share_a_sweep_and_keep_their_runs(machine):
    humans = fatigue(), trust(), fatigue(tires=1).replace(name="quick")
    together = sweep(machine, humans, seeds=2, steps=500)
    assert together.humans == ("fatigue", "trust", "quick")
    for level, human in enumerate(humans):
        alone = sweep(machine, human, seeds=2, steps=500)
        np.testing.assert_array_equal(together.average_reward[:, level], alone.average_reward[:, 0])
        assert together.optimal_value[level] == pytest.approx(aaq.solve(machine, human).start_value)
        exact = aaq.evaluate(machine, together.recommendation[0, level, 1], human)[0] @ human.start
        assert together.value[0, level, 1, -1] == pytest.approx(exact)


def test_advice_of_two_shapes_is_refused(machine):
    with pytest.raises(aaq.InputError, match="make a sweep for each"):
        sweep(machine, [fatigue(), 0.7], seeds=1, steps=10)


def test_a_number_beside_a_human_is_the_papers_human(machine):
    learners = {"quiet": aaq.learners.blackbox(learn_silence=True)}
    both = sweep(machine, [0.7, fatigue(hidden=True)], learners=learners, seeds=2, steps=500)
    alone = sweep(machine, 0.7, learners=learners, seeds=2, steps=500)
    np.testing.assert_allclose(both.value[:, :1], alone.value)
    assert (both.humans, both.upper_bound) == (("θ = 0.7", "fatigue"), (False, True))
    assert "≤ 196.20" in str(both)
    labels = [text.get_text() for text in aaq.plot.influence(both).get_legend().get_texts()]
    assert {"best advice, exact", "upper bound: if the mind were seen"} <= set(labels)


def test_rollouts_score_a_human_who_has_no_tables(machine):
    result = sweep(machine, as_own_code(fatigue()), seeds=2, steps=2000)
    exact = [aaq.evaluate(machine, own, fatigue())[0, 0] for own in result.recommendation[0, 0]]
    np.testing.assert_allclose(result.value[0, 0, :, -1], exact, atol=0.5)
    assert np.isnan(result.gain).all()


def test_a_stored_sweep_knows_its_humans(machine, tmp_path):
    result = sweep(machine, fatigue(), seeds=2, steps=100, out=tmp_path)
    assert_same_runs(aaq.load_sweep(tmp_path), result)
    by_mind = pd.DataFrame(result.runs()).filter(regex=r"adherence_estimate_\d")
    np.testing.assert_array_equal(by_mind, result.adherence_estimate_by_mind[0, 0, :, -1])
    with pytest.raises(aaq.InputError, match="differs in: the humans"):
        sweep(machine, fatigue(tires=0.4), seeds=2, steps=100, out=tmp_path)
    assert aaq.plot.sweep(result, "fatigue")[0].figure.axes[3].get_title().endswith("by mind")


def test_an_estimate_stands_beside_the_mean_that_it_estimates(machine):
    by_state = np.array([0.05] * 3 + [0.95] * 7)
    result = sweep(machine, [by_state], seeds=8, steps=20_000)
    (row,) = result.rows()
    assert row["adherence_estimate"] == pytest.approx(row["adherence_estimand"], abs=0.005)
    assert abs(row["adherence_estimand"] - by_state.mean()) > 0.05
    assert "weighted θ" in str(result)


def test_a_list_as_long_as_the_states_gets_a_note(machine):
    with pytest.warns(aaq.InputWarning, match="reads it as 10 levels"):
        assert len(sweep(machine, np.linspace(0.1, 1, 10), seeds=1, steps=10).levels) == 10


@pytest.mark.parametrize("learner", ["pooled", "fitted"])
def test_a_learner_that_refits_takes_several_seen_humans_of_ones_own(machine, learner):
    humans = as_own_code(fatigue()), trust()
    together = sweep(machine, humans, learners=learner, seeds=1, steps=100)
    assert np.isfinite(together.value).all() and not together.diverged.any()


def test_a_mind_that_is_never_reached_has_no_estimate(machine):
    result = sweep(machine, fatigue([0.9, 0.1], tires=0), seeds=2, steps=2000)
    rested, tired = result.rows()[0]["adherence_estimate_by_mind"]
    assert rested == pytest.approx(0.9, abs=0.05) and np.isnan(tired)
    assert ", - (true: 0.90, 0.10)" in str(result)


def test_hidden_humans_of_different_forms_keep_their_estimands(machine):
    humans = fatigue([0.9, 0.5, 0.15], hidden=True), trust(hidden=True)
    together, alone = (sweep(machine, h, seeds=2, steps=300) for h in (humans, humans[1]))
    assert np.isfinite(together.adherence_estimand).all()
    np.testing.assert_array_equal(together.adherence_estimand[:, 1:], alone.adherence_estimand)
