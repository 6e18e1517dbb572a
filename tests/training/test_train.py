"""`train` as a pure function: under every transformation, and equal to a sweep's run."""

import re
from functools import partial
from typing import NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import corridor, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.learners import aware, fitted, linear

KEY = jax.random.key(3)
train = partial(aaq.train, steps=1000)


def assert_close(first, second):
    """Two programs may fuse a multiplication and an addition differently."""
    np.testing.assert_array_equal(first.recommendation, second.recommendation)
    np.testing.assert_allclose(first.q, second.q, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(first.average_reward, second.average_reward, rtol=1e-6)


def pick(runs, *index):
    return jax.tree.map(lambda leaf: leaf[index], runs)


class Memory(NamedTuple):
    q: jax.Array


def own_learner(step_size=0.1, wrap=lambda function: function):
    def recommend(task, memory, situation):
        return task.explore(situation, memory.q[situation.state].argmax(), 0.3)

    def update(task, memory, seen):
        q, pair = memory.q, (seen.state, seen.action)
        habitual = task.habitual_value(q, seen.next_state)
        value = aaq.state_value(q[seen.next_state].max(), habitual, 0.5)
        return Memory(q.at[pair].add(step_size * (task.target(seen, value) - q[pair])))

    return aaq.Learner(lambda task, key: Memory(task.initial_q()), wrap(recommend), wrap(update))


def small_fitted():
    return fitted(q_function=linear(size=3), capacity=2048)


CASES = {
    "in lanes": lambda: (aaq.envs.machine_replacement(), "aware", 64),
    "long rows in lanes": lambda: (random_problem(0, 6, 40, mixed=False), "blind", 32),
    "a mixed baseline": lambda: (random_problem(1, 6, 9), "blackbox", 4),
    "an unknown baseline": lambda: (random_problem(2), aware(learn_baseline=True), 4),
    "fitted": lambda: (aaq.envs.inventory(capacity=5), small_fitted(), 4),
    "a learner of one's own": lambda: (random_problem(3), own_learner(), 4),
    "a simulator": lambda: (corridor(rollouts=4), aware(epsilon=0.8), 4),
    "several items": lambda: (aaq.envs.multi_item_inventory(3, capacity=5), "aware", 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_matching_key_gives_a_sweeps_run(case):
    problem, learner, seeds = CASES[case]()
    settings = {"steps": 1500, "checkpoints": [7, 200], "episode_length": 30}
    swept = sweep(problem, learners={"x": learner}, seeds=seeds, keep_q=True, workers=1, **settings)
    run = aaq.train(KEY, problem, 0.7, learner, **settings)
    np.testing.assert_allclose(run.q, swept.q[0, 0, 3], rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(run.recommendation, swept.recommendation[0, 0, 3])
    np.testing.assert_array_equal(run.curves.steps, swept.checkpoints)
    np.testing.assert_allclose(run.curves.average_reward, swept.average_reward[0, 0, 3], atol=1e-5)
    if run.adherence_estimate is None:
        assert np.isnan(swept.adherence_estimate).all()
    else:
        expected = swept.adherence_estimate[0, 0, 3]
        np.testing.assert_allclose(run.curves.adherence_estimate, expected, rtol=1e-6)


@pytest.mark.slow
def test_another_family_of_seeds_and_adherence_by_state(machine):
    levels = np.linspace(0, 1, 10)
    swept = sweep(
        machine, levels[None], seeds=[9], seed=5, steps=1000, restart="start", keep_q=True
    )
    key = jax.random.wrap_key_data(jnp.uint32([5, 9]), impl="threefry2x32")
    run = train(key, machine, levels, restart="start")
    np.testing.assert_allclose(run.q, swept.q[0, 0, 0], rtol=1e-5)


def test_it_learns_the_best_advice_and_adherence(machine):
    run = aaq.train(KEY, machine, 0.7, steps=300_000)
    best = aaq.solve(machine, 0.7)
    np.testing.assert_array_equal(run.recommendation, best.recommendation)
    np.testing.assert_allclose(run.q, best.q, atol=1)
    low, high = run.memory.estimate.interval()
    assert low - 0.002 < 0.7 < high + 0.002
    assert low < run.adherence_estimate < high
    assert (run.steps, run.diverged, run.curves) == (300_000, False, None)
    assert "recommendation=<shape (10,)>" in repr(run)


def test_curves_are_the_ends_of_shorter_runs(machine):
    run = train(KEY, machine, 0.7, checkpoints=4)
    assert run.curves.steps.tolist() == [1, 10, 100, 1000]
    assert_close(pick(run.curves, 2), train(KEY, machine, 0.7, steps=100))
    assert_close(pick(run.curves, 3), run)
    assert_close(run, train(KEY, machine, 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "simulator"])
def test_nested_vmap_over_keys_adherence_rates_and_discount(machine, kind):
    problem = machine if kind == "table" else corridor()

    def one(key, adherence, step_size, epsilon, discount):
        learner = aware(step_size=step_size, epsilon=epsilon)
        return train(key, problem.replace(discount=discount), adherence, learner, checkpoints=2)

    axes = jax.random.split(KEY), *jnp.array([[0.3, 0.8], [0.1, 0.5], [0.2, 0.6], [0.5, 0.9]])
    grid = one
    for axis in reversed(range(5)):
        grid = jax.vmap(grid, [0 if other == axis else None for other in range(5)])
    with jax.checking_leaks():
        runs = jax.jit(grid)(*axes)
    assert runs.curves.q.shape == (2, 2, 2, 2, 2, 2, *problem.baseline.shape)
    for index in (0, 1, 0, 1, 0), (1, 1, 1, 0, 1):
        assert_close(
            pick(runs, *index), one(*(axis[i] for axis, i in zip(axes, index, strict=True)))
        )


@pytest.mark.slow
def test_vmap_over_what_a_function_closes_over(machine):
    def one(rate):
        decaying = aware(epsilon=optax.linear_schedule(rate, 0.0, 500))
        return train(KEY, machine, 0.7, decaying), train(KEY, machine, 0.7, own_learner(rate))

    rates = jnp.array([0.25, 0.5])
    with jax.checking_leaks():
        jitted = jax.jit(jax.vmap(one))(rates)
    for runs in jitted, jax.vmap(one)(rates):
        for batched, alone in zip(runs, one(0.5), strict=True):
            assert_close(pick(batched, 1), alone)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aware", "fitted"])
def test_it_can_be_debugged_with_jit_disabled(machine, name):
    expected = train(KEY, machine, 0.7, name, steps=17)
    with jax.disable_jit():
        assert_close(train(KEY, machine, 0.7, name, steps=17), expected)


@pytest.mark.slow
def test_vmap_of_fitted_and_of_several_items():
    shop = aaq.envs.multi_item_inventory(2, capacity=5, price=[4, 6])
    for problem in shop[0], shop:

        def one(key, epsilon, problem=problem):
            return train(key, problem, 0.7, fitted(epsilon=epsilon, capacity=2048), steps=64)

        keys = jax.random.split(KEY)
        runs, alone = jax.jit(jax.vmap(one))(keys, jnp.array([0.5, 1.0])), one(keys[1], 1.0)
        np.testing.assert_allclose(runs.q[1], alone.q, rtol=1e-2, atol=1e-2)
        assert runs.average_reward[1] == pytest.approx(alone.average_reward)


def test_inside_a_scan_that_carries_the_memory(machine):
    learner = aware()

    def phase(memory, inputs):
        key, adherence = inputs
        run = train(key, machine, adherence, learner._replace(init=lambda task, key: memory))
        return run.memory, run.adherence_estimate

    fresh = learner.init(aaq.make_task(machine), KEY)
    memory, estimates = jax.lax.scan(phase, fresh, (jax.random.split(KEY), jnp.array([1.0, 0.0])))
    assert memory.table.visits.sum() == 2000
    assert estimates[0] > 0.99
    followed, chances = memory.estimate.agreement.total, memory.estimate.opportunity.total
    assert followed < chances
    assert estimates[1] == pytest.approx((followed + 0.5) / (chances + 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["machine", "random", "simulator"])
def test_the_problem_and_the_learner_may_be_arguments_of_jit(machine, kind):
    problem = {"machine": machine, "random": random_problem(4, 6, 9), "simulator": corridor()}[kind]
    assert_close(jax.jit(train)(KEY, problem, 0.7, aware()), train(KEY, problem, 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aware", "blackbox", "fitted"])
def test_a_traced_cost_brings_silence_only_where_it_is_not_0(machine, name):
    def run(cost):
        return train(KEY, machine.replace(advice_cost=cost), 0.7, name).recommendation

    free, paid = jax.vmap(run)(jnp.array([0.0, 2.0]))
    np.testing.assert_array_equal(free, run(0.0))
    np.testing.assert_array_equal(paid, run(2.0))
    assert aaq.NO_ADVICE in paid


@pytest.mark.slow
def test_vmap_over_problems_and_over_baselines(machine, mixed_machine):
    problems = [aaq.envs.garnet(states=8, seed=seed) for seed in range(2)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    runs = jax.vmap(lambda problem: train(KEY, problem, 0.7))(stacked)
    assert_close(pick(runs, 1), train(KEY, problems[1], 0.7))
    baselines = jnp.stack([machine.baseline, mixed_machine.baseline])
    runs = jax.vmap(lambda law: train(KEY, machine.replace(baseline=law), 0.7))(baselines)
    assert_close(pick(runs, 0), train(KEY, machine, 0.7))
    assert_close(pick(runs, 1), train(KEY, mixed_machine, 0.7))


def test_vmap_over_a_parameter_of_a_simulator():
    def mean_reward(pay):
        environment = aaq.Environment(lambda key: 0, lambda key, state, action: (state, pay, False))
        return train(KEY, aaq.Simulator(environment, 1, 2, "first"), 0.7).average_reward

    np.testing.assert_allclose(jax.jit(jax.vmap(mean_reward))(jnp.array([2.0, 5.0])), [2, 5])


@pytest.mark.slow
def test_every_kind_of_key_gives_the_run_of_its_seed(machine):
    expected = train(KEY, machine, 0.7)
    assert_close(train(jax.random.PRNGKey(3), machine, 0.7), expected)
    assert_close(train(jax.random.key(3, impl="rbg"), machine, 0.7), expected)
    for generator in "rbg", "unsafe_rbg":
        keys = jax.random.split(jax.random.key(0, impl=generator), 8)
        runs = jax.vmap(lambda key: train(key, machine, 0.7))(keys)
        assert len(np.unique(runs.q, axis=0)) == 8
        assert_close(pick(runs, 5), train(keys[5], machine, 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aware", "fitted", "pooled", "own, jitted and swept before"])
def test_it_is_plain_jax_that_lowers_for_any_platform(name):
    problem, learner = aaq.envs.inventory(capacity=9), name
    if name.startswith("own"):
        learner = own_learner(wrap=jax.jit)
        sweep(problem, learners={"x": learner}, seeds=1, steps=10)
    program = jax.jit(jax.vmap(lambda key: train(key, problem, 0.7, learner).q))
    keys = jax.random.split(KEY)
    assert not re.search("custom_vmap|xla_metadata|callback", str(program.trace(keys).jaxpr))
    for platform in "cpu", "cuda", "tpu":
        text = jax.export.export(program, platforms=[platform])(keys).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search("inlineable|xla_cpu", text)


@pytest.mark.slow
@pytest.mark.parametrize("actions", [3, 7])
def test_no_step_copies_a_table(actions):
    problem = aaq.envs.garnet(states=997, actions=actions)

    def one(key):
        return train(key, problem, 0.7).recommendation

    for function, key in (one, KEY), (jax.vmap(one), jax.random.split(KEY, 4)):
        text = jax.jit(function).lower(key).compile().as_text()
        steps = [body for body in text.split("\n}\n") if body.count(" fusion(") > 15]
        steps = [body for body in steps if "ENTRY" not in body and " while(" not in body]
        assert steps
        assert not re.findall(rf"997(,{actions})?\]\S* copy\(", "".join(steps))


def test_a_diverged_run_gives_no_advice(machine):
    run = train(KEY, machine, 0.7, own_learner(step_size=1e30))
    assert run.diverged
    assert (run.recommendation == aaq.NO_ADVICE).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 0}, "key must be a JAX random key"),
        ({"key": None}, "key must be a JAX random key"),
        ({"key": jax.random.split(KEY, 5)}, r"one key, not an array of shape \(5,\); vmap"),
        ({"problem": "machine-replacement"}, "problem must be a Problem or a Simulator"),
        ({"adherence": 1.5}, r"adherence must lie in \[0, 1\]"),
        ({"adherence": [0.3, 0.7]}, "one for each of the 10 states"),
        ({"learner": "clever"}, "aware, blind, blackbox, fitted"),
        ({"learner": aaq.Learner(*[lambda *_: 0] * 3)}, "attribute q"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"episode_length": 0}, "episode_length"),
        ({"restart": "never"}, "restart"),
        ({"checkpoints": [11]}, "checkpoint"),
    ],
)
def test_bad_arguments(machine, changes, message):
    arguments = {"key": KEY, "problem": machine, "adherence": 0.7, "steps": 10}
    with pytest.raises(aaq.InputError, match=message):
        aaq.train(**arguments | changes)


def test_what_cannot_be_traced_says_so(machine):
    with pytest.raises(aaq.InputError, match=r"steps cannot be traced.*static_argnames"):
        jax.jit(aaq.train)(KEY, machine, 0.7, steps=10)
    with pytest.raises(aaq.InputError, match="use train"):
        jax.vmap(lambda level: sweep(machine, level))(jnp.array([0.5]))
    with pytest.raises(aaq.InputError, match=r"epsilon must have shape \(\)"):
        jax.jit(lambda rates: aware(epsilon=rates))(jnp.ones(3))
    with pytest.raises(aaq.InputError, match=r"wear cannot be traced here.*stack several"):
        jax.jit(aaq.envs.machine_replacement)(wear=0.5)
    whole_row = own_learner()._replace(recommend=lambda task, memory, seen: memory.q[seen.state])
    with pytest.raises(AssertionError, match="recommend must return one action index"):
        train(KEY, machine, 0.7, whole_row)


def test_forward_derivatives_pass_through_a_run(machine):
    def first_q(step_size):
        learner = aware(step_size=step_size, initial_q=0)
        return train(KEY, machine, 1, learner, steps=1, restart="start").q[0].sum()

    assert jax.jvp(first_q, (0.5,), (1.0,)) == (10, 20)  # one step toward a reward of 20
