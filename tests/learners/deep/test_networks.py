"""Networks, optimisers and masks as users bring them, and a Policy in a file."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ENVIRONMENT, from_rows

import aaq_jax as aaq
from aaq_jax.learners import dqn

KEY = jax.random.key(0)
PLACES = jnp.linspace(-0.9, 0.9, 7)[:, None]


def habit(seen):
    return seen[0] > 0.5


def bet(**changes):
    """One decision: action 1 pays x, and action 0 nothing."""

    def draw(key):
        return jax.random.uniform(key, (1,), minval=-1)

    game = aaq.Environment(draw, lambda key, x, action: (draw(key), x[0] * action, True))
    return aaq.Simulator(game, **{"num_actions": 2, "baseline": habit} | changes)


def line(dtype=jnp.float32, **rest):
    def init(key, seen):
        return {"params": {"slope": jnp.ones(2, dtype), "level": jnp.ones(2, dtype)}, **rest}

    def apply(variables, seen):
        assert variables["params"]["slope"].dtype == dtype
        scale = variables.get("batch_stats", 1.0)
        return variables["params"]["slope"] * seen * scale + variables["params"]["level"]

    return init, apply


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"network": line(jnp.bfloat16), "learning_rate": 2e-3},
        {"optimizer": optax.MultiSteps(optax.adam(3e-3), 2)},
        {"optimizer": optax.chain(optax.adam(3e-3), optax.contrib.reduce_on_plateau(patience=999))},
    ],
    ids=["bfloat16", "MultiSteps", "extra arguments"],
)
def test_it_learns_the_values(options, optimised):
    run = aaq.train(KEY, bet(), 1.0, dqn(**options), steps=3_000)
    np.testing.assert_allclose(run.q(PLACES), PLACES * np.array([0, 1]), atol=0.05)


def test_only_parameters_are_trained():
    network = line(batch_stats=jnp.float32(2), count=jnp.int32(3), key=KEY)
    learner = dqn(network=network, optimizer=optax.adamw(0.01, weight_decay=0.5))
    memory = aaq.train(KEY, bet(), 1.0, learner, steps=50).memory
    for variables in memory.parameters, memory.average_parameters:
        assert (variables["batch_stats"], variables["count"], variables["key"]) == (2, 3, KEY)
        assert (variables["params"]["slope"] != 1).all()


@pytest.mark.slow
def test_of_an_nnx_module_too(optimised):
    nnx = pytest.importorskip("flax.nnx")

    def init(key, seen):
        rngs = nnx.Rngs(key)
        norm = nnx.BatchNorm(16, rngs=rngs)
        dropout = nnx.Dropout(0.1, rngs=rngs)
        first, last = nnx.Linear(1, 16, rngs=rngs), nnx.Linear(16, 2, rngs=rngs)
        return nnx.Sequential(first, norm, dropout, nnx.relu, last)

    run = aaq.train(KEY, bet(), 1.0, dqn(network=(init, lambda model, x: model(x))), steps=3_000)
    np.testing.assert_allclose(run.q(PLACES), PLACES * np.array([0, 1]), atol=0.1)
    norm = run.memory.average_parameters.layers[1]
    assert (norm.mean[...] == 0).all()
    assert (norm.bias[...] != 0).any()


@pytest.mark.slow
def test_a_module_of_equinox_runs_without_its_dropout():
    eqx = pytest.importorskip("equinox")

    def init(key, seen):
        return eqx.nn.Sequential([eqx.nn.Linear(1, 2, key=key), eqx.nn.Dropout(0.5)])

    learner = dqn(network=(init, lambda model, x: model(x)), learning_rate=3e-3)
    run = aaq.train(KEY, bet(), 1.0, learner, steps=3_000)
    np.testing.assert_allclose(run.q(PLACES), PLACES * np.array([0, 1]), atol=0.05)


def can_sell(level):
    return jnp.array([True, jnp.ravel(level)[0] > 0])


def tank(**changes):
    """Selling pays 1. From an empty tank it is not allowed, and would pay 50."""

    def step(key, level, sells):
        return (level + 1 - 2 * sells).clip(0, 3), sells * jnp.where(level == 0, 50.0, 1.0), False

    plant = aaq.Environment(lambda key: jax.random.randint(key, (), 0, 4), step)
    fields = {"num_actions": 2, "baseline": "uniform", "discount": 0.8, "available": can_sell}
    return aaq.Simulator(plant, **fields | changes)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["aware", "blackbox"])
def test_advice_habit_and_target_keep_to_a_mask(target, optimised):
    rows = [(x, 0, min(x + 1, 3), 1, 0) for x in range(4)] + [
        (x, 1, x - 1, 1, 1) for x in (1, 2, 3)
    ]
    table = from_rows(rows, "uniform", discount=0.8)
    plan, shown = aaq.solve(table, 0.6), tank(observe=lambda level: level[None])
    run = aaq.train(KEY, shown, 0.6, target, steps=10_000, episode_length=10)
    levels = np.arange(4)[:, None]
    assert run.q(levels)[0, 1] == -np.inf
    if target == "aware":
        np.testing.assert_allclose(run.q(levels), plan.q, atol=0.1)
    np.testing.assert_array_equal(run.recommendation(levels), plan.recommendation)
    always_selling, error = aaq.evaluate(shown, lambda seen: 1, 0.6, return_error=True)
    assert always_selling == pytest.approx(plan.start_value, abs=4 * error)


def test_a_mask_is_checked():
    assert tank(num_states=4).available[:, 1].tolist() == [False, True, True, True]
    for changes, message in [
        ({"baseline": "always:1"}, r"the available actions are \[0\]"),
        ({"baseline": lambda level: 1}, r"the available actions are \[0\]"),
        ({"available": lambda level: level > 0}, "2 truth values"),
    ]:
        with pytest.raises(aaq.InputError, match=message):
            tank(**changes)


def test_a_saved_policy_needs_its_own_functions(tmp_path):
    path, learner = tmp_path / "policy.npz", dqn(network=line())
    policy = aaq.train(KEY, bet(advice_cost=0.1), 0.7, learner, steps=300).recommendation
    policy.save(path)
    for code in {"network": line()}, {"learner": learner}:
        loaded = aaq.Policy.load(path, baseline=habit, **code)
        np.testing.assert_array_equal(loaded.q(PLACES), policy.q(PLACES))
        np.testing.assert_array_equal(loaded(PLACES), policy(PLACES))
    init, apply = line()
    for code, message in [
        ({"network": line()}, "give load the baseline="),
        ({"baseline": habit}, "give load the network="),
        ({"baseline": lambda seen: seen[0] > 0, "network": line()}, "another baseline"),
        ({"baseline": habit, "learner": dqn()}, "another network"),
        ({"baseline": habit, "network": (init, lambda own, x: apply(own, -x))}, "another network"),
    ]:
        with pytest.raises(aaq.InputError, match=message):
            aaq.Policy.load(path, **code)
    with pytest.raises(aaq.InputError, match="the Policy of one run"):
        jax.tree.map(lambda leaf: leaf[None], policy).save(path)


@pytest.mark.slow
def test_a_policy_for_a_seen_mind_loads_in_another_process(tmp_path):
    simulator, tired = bet(baseline="uniform"), aaq.humans.trust()
    result = aaq.sweep(simulator, tired, learners="aware", seeds=1, steps=200, checkpoints=1)
    result.policy().save(tmp_path / "policy.npz")
    script = "import aaq_jax as aaq; print(*aaq.Policy.load('policy.npz').q([0.5], 3))"
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=ENVIRONMENT,
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    np.testing.assert_allclose(np.float32(done.stdout.split()), result.policy().q([0.5], 3), 1e-5)


def test_a_stored_policy_of_version_1_opens():
    sample = Path(__file__).parents[2] / "samples" / "policy-1.npz"
    assert aaq.Policy.load(sample, baseline=habit)([[-0.8], [0.3]]).tolist() == [aaq.NO_ADVICE, 1]
