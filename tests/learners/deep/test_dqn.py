"""`dqn` against exact answers, and with networks of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import one_hot, random_problem

import aaq_jax as aaq
from aaq_jax.learners import dqn

KEY = jax.random.key(0)
SETTLING = {
    "hidden": (32,),
    "learning_rate": optax.cosine_decay_schedule(3e-3, 30_000, alpha=0.02),
    "epsilon": 1.0,
}


def learned(problem, human, **options):
    learner = dqn(**SETTLING | options)
    run = aaq.train(KEY, one_hot(problem), human, learner, steps=30_000, episode_length=10)
    return run, np.eye(len(problem.states))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["aware", "blind", "blackbox"])
def test_on_one_hot_observations_each_target_reaches_the_values_of_solve(target, optimised):
    problem = random_problem(3, discount=0.8, masked=False)
    q, obedient = aaq.solve(problem, 0.4).q, aaq.solve(problem, 1.0).q
    of_advice = 0.4 * q + 0.6 * (problem.baseline * q).sum(axis=1, keepdims=True)
    exact = {"aware": q, "blind": obedient, "blackbox": of_advice}
    run, codes = learned(problem, 0.4, target=target)
    errors = {name: np.abs(run.q(codes) - values).max() for name, values in exact.items()}
    assert errors.pop(target) < 0.12 < 0.3 < min(errors.values())
    assert (run.adherence_estimate is None) == (target != "aware")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["aware", "blackbox"])
def test_it_keeps_silent_where_advice_costs_more_than_it_gains(target, optimised):
    problem = aaq.envs.shortcut().replace(advice_cost=0.1)
    plan = aaq.solve(problem, 0.7)
    run, codes = learned(problem, 0.7, target=target)
    assert plan.recommendation[:2].tolist() == [aaq.NO_ADVICE, 1]
    assert run.recommendation(codes)[:2].tolist() == [aaq.NO_ADVICE, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fatigue", "trust"])
def test_with_a_seen_mind_it_reaches_the_value_of_the_exact_plan(name, optimised):
    problem = random_problem(3, discount=0.8, masked=False)
    human = getattr(aaq.humans, name)(adherence=[0.9, 0.1][:: 1 if name == "fatigue" else -1])
    plan = aaq.solve(problem, human)
    run, codes = learned(problem, human)
    advice = run.recommendation(codes[:, None], np.arange(2))
    np.testing.assert_allclose(aaq.evaluate(problem, advice, human), plan.value, atol=0.03)
    speaks = np.asarray(plan.recommendation) != aaq.NO_ADVICE
    believed = np.asarray(run.q(codes[:, None], np.arange(2))).max(axis=-1)
    np.testing.assert_allclose(believed[speaks], plan.value[speaks], atol=0.12)


@pytest.mark.slow
def test_on_numbered_states_it_gives_tables_in_any_unit_of_reward(optimised):
    problem = random_problem(1, discount=0.8)
    mdp, exact = problem.mdp, aaq.solve(problem, 0.5).q
    assert not mdp.available.all()
    for unit in 1e-4, 1e4:
        scaled = aaq.MDP(
            mdp.next_state, mdp.probability, unit * mdp.reward, mdp.terminal, mdp.available
        )
        learner = dqn(**SETTLING)
        run = aaq.train(
            KEY, problem.replace(mdp=scaled), 0.5, learner, steps=30_000, episode_length=10
        )
        np.testing.assert_allclose(run.q / unit, exact, atol=0.1)


def flax_network(outputs):
    nn = pytest.importorskip("flax.linen")  # it comes with gymnax, and may move JAX
    return nn.Sequential([nn.Dense(16), nn.relu, nn.Dense(outputs)])


def equinox_network(outputs):
    return lambda key, seen: eqx.nn.MLP(seen.size, outputs, 16, 1, key=key), lambda net, x: net(x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flax", "equinox", "outputs"])
def test_a_network_of_flax_or_equinox_learns_under_jit_and_vmap(kind):
    make = equinox_network if kind == "equinox" else flax_network
    network = make if kind == "outputs" else make(2)
    simulator = one_hot(aaq.envs.shortcut())
    target = "blackbox" if network is flax_network else "aware"
    learner = dqn(
        target=target,
        network=network,
        optimizer=optax.adam(3e-3),
        learn_silence=network is flax_network,
    )

    def policy(key):
        return aaq.train(key, simulator, 0.7, learner, steps=3_000).recommendation

    advice = jax.jit(jax.vmap(policy))(jax.random.split(KEY, 2))(np.eye(3)[:2])
    assert (advice[:, 0] != 1).all()  # keep to the road
    assert (advice[:, 1] == 1).all()  # on the ledge, turn


def test_a_step_moves_q_toward_the_papers_target():
    """With a table for a network and one row to draw, plain gradient descent is Algorithm 1."""
    q = np.array([[1.0, 2.0], [3.0, 7.0], [0.0, 0.0]], np.float32)
    table = lambda key, code: jnp.asarray(q), lambda q, code: code @ q
    task = aaq.make_task(one_hot(aaq.envs.shortcut()))
    codes = jnp.eye(3)
    advised, habit = 1, int(aaq.envs.shortcut().baseline[1].argmax())
    seen = aaq.Transition(codes[0], advised, 0, 0.5, codes[1], False, 0)  # the advice is ignored
    values = {"aware": 0.25 * 7 + 0.75 * q[1, habit], "blind": 7, "blackbox": 7}
    for target, value in values.items():
        learner = dqn(target=target, network=table, optimizer=optax.sgd(0.05), normalise=False)
        memory = jax.jit(learner.update)(task, learner.init(task, KEY), seen)
        expected, column = q.copy(), advised if target == "blackbox" else 0
        centred = 0.0  # the first reward is the mean of all so far
        expected[0, column] += 0.1 * (centred + 0.9 * value - q[0, column])
        np.testing.assert_allclose(memory.parameters, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_diverges_says_so_and_gives_no_advice():
    learner = dqn(hidden=(4,), optimizer=optax.sgd(1e6))
    run = aaq.train(KEY, one_hot(aaq.envs.shortcut()), 0.7, learner, steps=300)
    assert run.diverged
    assert run.recommendation(np.eye(3)).tolist() == [aaq.NO_ADVICE] * 3


@pytest.mark.slow
def test_an_advisor_runs_it_and_stores_it(tmp_path):
    options = {"baseline": "always:rest", "learner": "dqn", "advice_cost": 0.1}
    advisor = aaq.Advisor(["here"], ["rest", "work"], **options)
    for _ in range(150):
        action = advisor.advise("here") or "rest"
        advisor.report(action, float(action == "work"), terminal=True)
    advisor.save(tmp_path / "advisor.npz")
    assert aaq.Advisor.load(tmp_path / "advisor.npz").recommendation() == {"here": "work"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "double"}, "target must be one of aware, blind, blackbox"),
        ({"hidden": (64, 0)}, "a hidden layer's width"),
        ({"network": eqx.nn.Identity()}, "let init build the module"),
        ({"network": aaq.learners.network()}, "a QFunction is for fitted"),
        ({"network": "mlp"}, "network must be a pair"),
        ({"network": equinox_network(2), "hidden": (4,)}, "not both"),
        ({"optimizer": optax.adam(1e-3), "learning_rate": 0.1}, "give yours its own"),
        ({"optimizer": optax.adam}, "one of optax's"),
        ({"network": equinox_network(3)}, r"must return 2 values here, not shape \(3,\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.train(KEY, aaq.envs.shortcut(), 0.7, dqn(**options), steps=1)
