"""The device against the CPU and exact answers, for `experiments.accelerator` and `pytest -m gpu`.

Each check raises an AssertionError or says what it found. The exact answers are NumPy's.
"""

import contextlib
import logging
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import aaq_jax as aaq
from aaq_jax.sweeps import hosts
from experiments.common import seconds
from experiments.rivals import dense_model

COLUMNS = ["found"]
LEVELS = 0.3, 0.7
CURVES = "value", "estimated_value", "adherence_estimate", "average_reward", "recommendation"


@contextlib.contextmanager
def standing_in(device):
    """A CPU device that sweeps take for a GPU. It runs a GPU's programs, though not its kernels."""
    devices = {"gpu": [device], "cpu": jax.local_devices(backend="cpu")[:1]}
    with mock.patch.multiple(hosts, backends=lambda: list(devices), devices_of=devices.get):
        yield


@contextlib.contextmanager
def on_device():
    """Gives the back end's name."""
    if jax.default_backend() != "cpu":
        yield jax.default_backend()
        return

    def other_branch(*operands, cpu, default):
        return default(*operands)

    branches = mock.patch.object(jax.lax, "platform_dependent", other_branch)
    with standing_in(jax.local_devices()[0]), branches:
        yield "gpu"


def on_cpu():
    return jax.default_device(jax.local_devices(backend="cpu")[0])


@contextlib.contextmanager
def trial_log():
    """Gives a list of the lines that sweeps log meanwhile."""
    lines, logger, handler = [], logging.getLogger("aaq_jax"), logging.Handler()
    handler.emit, level = lambda record: lines.append(record.getMessage()), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def advice_model(problem, adherence):
    """P [state, advice, state] and r [state, advice], for the paper's human. The last is none."""

    def mixed(table):
        habitual = np.einsum("xu,xu...->x...", problem.baseline, table)[:, None]
        return np.concatenate([adherence * table + (1 - adherence) * habitual, habitual], axis=1)

    return map(mixed, dense_model(problem))


def exact_value(problem, advice, adherence):
    moves, rewards = (x[np.arange(len(advice)), advice] for x in advice_model(problem, adherence))
    return np.linalg.solve(np.eye(len(advice)) - problem.discount * moves, rewards)


def exact_optimum(problem, adherence):
    moves, rewards = advice_model(problem, adherence)
    value = np.zeros(len(rewards))
    for _ in range(int(30 / (1 - problem.discount))):
        value = (rewards + problem.discount * moves @ value).max(axis=1)
    return value


def exact_gains(problem, advice, adherence):
    """Of each run's advice, [run, state]."""
    values = np.array([exact_value(problem, own, adherence) for own in advice]) @ problem.mdp.start
    none, best = (exact_optimum(problem, level) @ problem.mdp.start for level in (0, adherence))
    return (values - none) / (best - none)


def assert_alike(name, device, cpu, slack):
    """Rounding sends some runs their own way, so the seeds' mean must agree, within its error."""
    gaps = np.ravel(device) - np.ravel(cpu)
    allowed = slack + 4 * gaps.std() / np.sqrt(gaps.size)
    assert abs(gaps.mean()) <= allowed, f"{name} is {gaps.mean():+.3g} from the CPU's"


def assert_same_bits(first, second):
    for once, again in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(once, again, "one seed gave two results")


def check_solve(quick):
    shop = aaq.envs.inventory(capacity=9 if quick else 100)
    exact, found = exact_optimum(shop, 0.7), []
    for method in "policy_iteration", "value_iteration":
        found.append(aaq.solve(shop, 0.7, method=method).value)
        with on_cpu():
            np.testing.assert_allclose(found[-1], aaq.solve(shop, 0.7, method=method).value, 1e-9)
    np.testing.assert_allclose(found, [exact] * 2, 1e-9)
    traced = jax.jit(jax.vmap(lambda level: aaq.solve(shop, level).value))(jnp.array(LEVELS))[1]
    np.testing.assert_allclose(traced, exact, 1e-4)
    errors = (np.abs(np.asarray(each) / exact - 1).max() for each in (found, traced))
    return {"found": "relative error {:.0e}; in float32 under `vmap`, {:.0e}".format(*errors)}


def check_contraction(quick):
    shop = aaq.envs.inventory(capacity=9 if quick else 31)
    moves, rewards = (np.float32(table) for table in dense_model(shop))

    def bellman(problem, q, adherence):
        """As a user would write it, with a product that a GPU would do in TF32."""
        return rewards + problem.discount * jnp.matmul(moves, q.max(axis=1))

    check = partial(aaq.check_contraction, shop, pairs=12)
    ours, users = check(0.7), check(0.7, operator=bellman, precision="float32")
    assert ours.holds and users.holds, f"ratios of {ours.max_ratio} and {users.max_ratio}"
    np.testing.assert_allclose(ours.max_ratio, shop.discount, 1e-6)
    broken = check(1.5)
    assert not broken.holds, "θ = 1.5 was not found to break the bound"
    with on_cpu():
        np.testing.assert_allclose(broken.ratios["random"], check(1.5).ratios["random"], 1e-6)
    return {"found": f"ratio {ours.max_ratio:.6f} for λ = 0.9; at θ = 1.5, {broken.max_ratio:.2f}"}


def check_train(learner, steps, quick):
    machine = aaq.envs.machine_replacement()

    def runs():
        def one(seed):
            run = aaq.train(jax.random.key(seed), machine, 0.7, learner, steps=steps)
            return run.recommendation, run.adherence_estimate, run.q

        return partial(jax.jit(jax.vmap(one)), np.arange(4 if quick else 32))

    with on_device():
        work = runs()
        assert_same_bits(found := jax.device_get(work()), work())
    with on_cpu():
        expected = jax.device_get(runs()())
    gains, cpu_gains = (exact_gains(machine, each[0], 0.7) for each in (found, expected))
    assert_alike("the gain", gains, cpu_gains, 0.02)
    assert gains.mean() > 0.9, f"a gain of {gains.mean():.3f}"
    np.testing.assert_allclose(found[1].mean(), 0.7, atol=0.04, err_msg="θ̂")
    return {"found": f"gain {gains.mean():.3f}, and {cpu_gains.mean():.3f} on the CPU"}


def compared_sweep(problem, human, learner, seeds, steps):
    """A sweep on the device, which must repeat itself and agree with the CPU; and some words."""
    settings = {"learners": learner, "seeds": seeds, "steps": steps, "progress": False}
    sweep = partial(aaq.sweep, problem, human, checkpoints=[100, steps], **settings)

    def twice(backend):
        results = [sweep(backend=backend)]
        taken = seconds(lambda: results.append(sweep(backend=backend)))
        assert_same_bits(*([getattr(result, name) for name in CURVES] for result in results))
        return results[0], taken

    with on_device() as backend, trial_log() as lines:
        found, taken = twice(backend)
    assert not (faults := [x for x in lines if " fails in" in x or " other runs" in x]), faults[0]
    expected, cpu_taken = twice("cpu")
    assert not found.diverged.any(), "some runs diverged"
    early = np.isclose(found.average_reward[..., 0], expected.average_reward[..., 0], 1e-4).mean()
    assert early >= 0.5, f"only {early:.0%} of the runs earn as on the CPU in their first 100 steps"
    for name, slack in ("value", 1e-3), ("estimated_value", 1e-2), ("adherence_estimate", 1e-2):
        device, cpu = (getattr(result, name)[..., -1] for result in (found, expected))
        assert_alike(name, device, cpu, slack * np.abs(cpu).mean())
    refused = "".join(f"; {x.partition(' does ')[2]}" for x in lines if " does not " in x)
    times = f"{taken:.2g} s, and {cpu_taken:.2g} s on the CPU"
    return found, f"{early:.0%} of the runs begin as on the CPU; {times}{refused}"


def check_sweep(learner, seeds, steps, quick):
    machine = aaq.envs.machine_replacement()
    result, words = compared_sweep(machine, LEVELS, learner, 4 if quick else seeds, steps)
    gains = [
        exact_gains(machine, *pair) for pair in zip(*result.recommendation, LEVELS, strict=True)
    ]
    np.testing.assert_allclose(result.gain[0, ..., -1], gains, atol=1e-8, err_msg="the scores")
    assert np.mean(gains) > 0.9, f"a gain of {np.mean(gains):.3f}"
    estimates = result.adherence_estimate[0, ..., -1].mean(axis=1)
    np.testing.assert_allclose(estimates, LEVELS, atol=0.03, err_msg="θ̂")
    return {"found": f"gain {np.mean(gains):.3f}; {words}"}


def check_fatigue(quick):
    machine, adherence = aaq.envs.machine_replacement(), (0.9, 0.5, 0.1)
    human = aaq.humans.fatigue(adherence)
    result, words = compared_sweep(machine, human, "aware", 4 if quick else 32, 20_000)
    estimates = result.adherence_estimate_by_mind[0, 0, :, -1].mean(axis=0)
    np.testing.assert_allclose(estimates, adherence, atol=0.05, err_msg="θ̂ by mind")
    gains = result.gain[..., -1]
    assert gains.mean() > 0.9 and gains.max() < 1 + 1e-8, f"a gain of {gains.mean():.3f}"
    return {"found": f"gain {gains.mean():.3f}; {words}"}


def with_observations(problem):
    """The problem as a Simulator that shows each state as its one-hot code."""
    habits = problem.baseline.argmax(axis=1).astype(np.int32)
    return aaq.Simulator(
        aaq.envs.environment(problem),
        num_actions=len(problem.actions),
        baseline=lambda seen: jnp.asarray(habits)[seen.argmax()],
        observe=lambda state: jax.nn.one_hot(state, len(habits), dtype=jnp.float32),
        discount=problem.discount,
        rollouts=1024,
        horizon=150,
    )


def check_dqn(quick):
    machine, seeds = aaq.envs.machine_replacement(), 2 if quick else 8
    simulator = with_observations(machine)
    result, words = compared_sweep(simulator, 0.7, "dqn", seeds, 500 if quick else 10_000)
    advice = [result.policy("dqn", 0, seed)(np.eye(10)) for seed in range(seeds)]
    exact = [exact_value(machine, np.asarray(own), 0.7) @ machine.mdp.start for own in advice]
    np.testing.assert_allclose(result.value[0, 0, :, -1], exact, 0.01, err_msg="the rollouts")
    gain = exact_gains(machine, np.array(advice), 0.7).mean()
    assert quick or gain > 0.5, f"a gain of {gain:.3f}"
    return {"found": f"gain {gain:.3f}; {words}"}


CHECKS = {
    "`solve`": check_solve,
    "`check_contraction`": check_contraction,
    "`train` of `aware`": partial(check_train, "aware", 20_000),
    "`sweep` of `aware`": partial(check_sweep, "aware", 32, 20_000),
    "`sweep` with fatigue": check_fatigue,
    "`sweep` of `pooled`": partial(check_sweep, "pooled", 8, 10_000),
    "`sweep` of `dqn`": check_dqn,
}


def rows(quick):
    return {title: partial(check, quick) for title, check in CHECKS.items()}
