"""Making a Human, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import corridor, random_problem, sweep
from mind_oracles import as_own_code, random_person

import aaq_jax as aaq
from aaq_jax.humans import fatigue, finite, trust

KEY = jax.random.key(0)
STAYS = np.eye(2)


def plain(**changes):
    def act(key, mind, observation, advice, habit):
        return aaq.human_action(key, advice, habit, 0.7)

    return aaq.Human(lambda key: 0, act, lambda key, mind, seen: mind).replace(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fatigue(0.5), "must list θ at each level"),
        (lambda: fatigue([0.5, 1.5]), "adherence"),
        (lambda: fatigue(tires=-0.1), "tires"),
        (lambda: trust(start=5), "start"),
        (lambda: finite([0.5, 0.5], np.eye(3)), "for the 2 minds"),
        (lambda: finite([0.5, 0.5], [STAYS, STAYS / 2]), "event 1, mind 0: .* sum to 0.5"),
        (lambda: finite([0.5, 0.5], [STAYS] * 5), "more than four need a function"),
        (lambda: finite([0.5, 0.5], STAYS, threshold=1), "threshold"),
        (lambda: plain(act=0.5), "act must be a function"),
        (lambda: plain(num_minds=2), "both observe and num_minds"),
    ],
)
def test_a_bad_human_is_refused_by_name(make, message):
    with pytest.raises(aaq.InputError, match=message):
        make()


def test_a_human_must_suit_the_problem(machine):
    with pytest.raises(aaq.InputError, match=r"human 'fatigue'.* 3 entries on the axis of states"):
        aaq.solve(machine, fatigue(np.full((2, 3), 0.5)))
    with pytest.raises(aaq.InputError, match="learn advice with train or sweep"):
        aaq.solve(machine, plain())
    with pytest.raises(aaq.InputError, match=r"must have shape \(10, 5\), not \(10, 4\)"):
        aaq.evaluate(machine, np.zeros((10, 4), int), fatigue())
    with pytest.warns(aaq.InputWarning, match="advice never turns out well"):
        aaq.solve(machine, trust(threshold=1000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"act": lambda key, mind, x, advice, habit: advice}, "act"),  # −1 in silence
        ({"act": lambda key, mind, x, advice, habit: habit + 7}, "act"),
        ({"act": lambda key, mind, x, advice, habit: 0.5}, "act must return an integer"),
        ({"update": lambda key, mind, seen: (mind, mind)}, "update"),
        ({"update": lambda key, mind, seen: None}, "update"),
        ({"observe": lambda mind: mind + 2, "num_minds": 2}, "observe"),
    ],
)
def test_a_fault_in_a_humans_code_is_named(machine, changes, message):
    human, quiet = plain(**changes), aaq.learners.blackbox(learn_silence=True)
    for use in (
        lambda: aaq.train(KEY, machine, human, quiet, steps=200),
        lambda: sweep(machine, human, learners={"quiet": quiet}, seeds=1, steps=200),
        lambda: aaq.evaluate(machine, aaq.NO_ADVICE, human, rollouts=2),
        lambda: aaq.simulate(machine, human, steps=200, unadvised=0.5),
    ):
        with pytest.raises(aaq.InputError, match=message):
            use()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"own_baseline": True}, {"events": 5, "own_event": True}])
def test_rollouts_of_a_humans_functions_agree_with_its_tables(kind, optimised):
    problem = random_problem(2).replace(advice_cost=0.1)
    person = random_person(2, problem, **kind)
    human = person.human()
    plan = aaq.solve(problem, human)
    value, error = aaq.evaluate(
        problem, plan.recommendation, as_own_code(human), rollouts=20_000, return_error=True
    )
    assert (error < 0.03).all()
    assert (np.abs(value - plan.value @ person.start) < 4 * error).all()


@pytest.mark.slow
def test_a_human_works_in_a_simulator(optimised):
    walks_right = np.ones(5, int)
    rested, tired = (
        aaq.evaluate(corridor(), walks_right, fatigue([0.9, 0.1], tires)) for tires in (0, 1)
    )
    assert rested == pytest.approx(aaq.evaluate(corridor(), walks_right, 0.9), abs=0.02)
    assert tired < rested / 5


@pytest.mark.slow
def test_a_simulated_log_has_the_mind_if_it_is_seen(machine):
    log = aaq.simulate(machine, fatigue([1, 0], tires=1, recovers=1), steps=3000, unadvised=0.5)
    was_advised = np.array([advice is not None for advice in log["recommended"]])
    goes_on = np.diff(log["episode"]) == 0
    np.testing.assert_array_equal(log["mind"][1:][goes_on], was_advised[:-1][goes_on])
    assert not log["mind"][1:][~goes_on].any()
    rested = was_advised & (log["mind"] == 0)
    assert (log["action"] == log["recommended"])[rested].all()
    assert "mind" not in aaq.simulate(machine, fatigue(hidden=True), steps=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
def test_a_fit_finds_fatigue_and_advises_sparingly(machine):
    fit = aaq.fit(aaq.simulate(machine, fatigue(), steps=20_000, unadvised=0.3))
    assert ("recent advice" in fit.features, fit.immediate_effect) == (True, 0)
    assert 0.1 < fit.advised_share < 0.5


@pytest.mark.slow
def test_train_can_be_vmapped_over_a_humans_parameters(machine):
    def estimate(level):
        return aaq.train(KEY, machine, fatigue(jnp.stack([level, 1 - level])), steps=8000)

    found = jax.vmap(lambda level: estimate(level).adherence_estimate)(jnp.array([0.2, 0.9]))
    np.testing.assert_allclose(found, [[0.2, 0.8], [0.9, 0.1]], atol=0.07)


def test_a_function_with_the_wrong_parameters_is_named():
    with pytest.raises(aaq.InputError, match=r"init must take \(key\), not \(\)"):
        plain(init=lambda: 0)
    with pytest.raises(aaq.InputError, match=r"update must take \(key, mind, transition\)"):
        plain(update=plain().act)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (fatigue, r"such as aaq.humans.fatigue\(\)"),
        ("trust", r"such as aaq.humans.fatigue\(\)"),
        ([fatigue(), trust()], "only sweep"),
        ({"a": fatigue()}, "go in a list"),
    ],
)
def test_what_was_meant_to_be_a_human_is_told_so(machine, given, words):
    with pytest.raises(aaq.InputError, match=words):
        aaq.solve(machine, given)


def test_an_event_may_not_read_the_step(machine):
    for event in lambda seen: seen.step == 3, jax.jit(lambda seen: seen.step % 2):
        with pytest.raises(aaq.InputError, match="must not read the step"):
            aaq.solve(machine, finite([0.9, 0.1], [STAYS, STAYS], event=event))


@pytest.mark.slow
def test_a_human_counts_the_steps_of_the_episode(machine):
    counting = plain(
        init=lambda key: 0,
        update=lambda key, mind, seen: seen.step + 1,
        observe=lambda mind: mind.clip(0, 9),
        num_minds=10,
    )
    log = aaq.simulate(machine, counting, steps=12, episode_length=4, epsilon=1)
    assert list(log["mind"]) == [0, 1, 2, 3] * 3


@pytest.mark.slow
def test_a_nan_in_the_mind_is_an_error(machine):
    broken = plain(
        init=lambda key: {"belief": 0.0},
        update=lambda key, mind, seen: {"belief": mind["belief"] / mind["belief"]},
    )
    with pytest.raises(aaq.InputError, match="at step 0 the human's mind holds a NaN"):
        aaq.train(KEY, machine, broken, steps=10)


def test_advice_that_reads_both_by_mind_and_as_probabilities_gets_a_note(machine):
    with pytest.warns(aaq.InputWarning, match="to give probabilities, pass floats"):
        aaq.evaluate(machine, [[0, 1]] * 10, finite([0.9, 0.9], STAYS))
    with pytest.raises(aaq.InputError, match="needs a human whose mind is seen"):
        aaq.evaluate(machine, np.array([[1, aaq.NO_ADVICE]] * 10), 0.7)
