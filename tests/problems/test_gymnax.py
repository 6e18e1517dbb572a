"""gymnax, with either form of its `step`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aaq_jax as aaq

gymnax = pytest.importorskip("gymnax")
purerl = pytest.importorskip("gymnax.wrappers.purerl")

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Limits:
    max_steps_in_episode: int = 3
    falls_at: int = 99


class OldClock:
    """As up to gymnax 0.0.9: one flag for both kinds of end, and the next episode's observation."""

    default_params = Limits()

    def action_space(self, params):
        return gymnax.environments.spaces.Discrete(2)

    def reset(self, key, params):
        return jnp.zeros(1), jnp.int32(0)

    def step(self, key, time, action, params):
        done = (time + 1 >= params.max_steps_in_episode) | (time + 1 == params.falls_at)
        time = jnp.where(done, 0, time + 1)
        return jnp.ones(1) * time, time, 1.0, done, {}


class NewClock(OldClock):
    """As from gymnax 1.0 on: two flags, and the episode's last observation in `info`."""

    def step(self, key, time, action, params):
        seen, after, reward, _, _ = super().step(key, time, action, params)
        flags = time + 1 == params.falls_at, time + 1 >= params.max_steps_in_episode
        return seen, after, reward, *flags, {"final_observation": jnp.ones(1) * (time + 1)}


class Doubled(NewClock):
    """As under a wrapper that forgets the copy in `info`."""

    def step(self, *arguments):
        seen, *rest = super().step(*arguments)
        return 2 * seen, *rest


def episode(simulator, steps):
    reset, step = simulator.environment
    position, rows = reset(KEY), []
    for _ in range(steps):
        position, _, terminal, truncated = step(KEY, position, 1)
        rows.append((simulator.observe(position), bool(terminal), bool(truncated and not terminal)))
    return zip(*rows, strict=True)


@pytest.mark.parametrize(("clock", "unit"), [(OldClock(), 1), (NewClock(), 1), (Doubled(), 2)])
def test_a_limit_keeps_the_last_observation_and_an_end_at_the_limit_is_one(clock, unit):
    seen, terminal, truncated = episode(aaq.envs.from_gymnax(clock, baseline="uniform"), 3)
    assert np.ravel(seen).tolist() == [unit, 2 * unit, 3 * unit]
    assert (terminal, truncated) == ((False,) * 3, (False, False, True))
    falls = aaq.envs.from_gymnax(clock, baseline="uniform", params={"falls_at": 3})
    assert list(episode(falls, 3))[1] == (False, False, True)


def test_a_wrapper_that_leaves_the_first_step_alone_still_counts_at_the_limit():
    class Clipped(NewClock):
        def step(self, *arguments):
            seen, *rest = super().step(*arguments)
            return seen.clip(max=1.5), *rest

    seen, _, _ = episode(aaq.envs.from_gymnax(Clipped(), baseline="uniform"), 3)
    assert np.ravel(seen).tolist() == [1, 1.5, 1.5]


def test_last_observations_that_a_wrapper_has_lost_are_refused():
    class OwnRule(Doubled):
        def is_truncated(self, state, params):
            return state > 1

    with pytest.raises(aaq.InputError, match="final_observation"):
        aaq.envs.from_gymnax(OwnRule(), baseline="uniform")


def test_an_old_environment_may_ignore_the_limit_that_it_inherits():
    class Unlimited(OldClock):
        def step(self, key, time, action, params):
            return super().step(key, time, action, Limits(99, falls_at=10))

    settings = {"baseline": "uniform", "discount": 1, "params": Limits(1), "horizon": 50}
    assert aaq.evaluate(aaq.envs.from_gymnax(Unlimited(), **settings), aaq.NO_ADVICE, 0.5) == 10


@pytest.mark.slow
def test_a_time_limit_is_no_termination_and_keeps_the_last_observation():
    env, params = gymnax.make("CartPole-v1")
    short = params.replace(max_steps_in_episode=3)
    cut = aaq.envs.from_gymnax(
        purerl.LogWrapper(purerl.FlattenObservationWrapper(env)), baseline="uniform", params=short
    )
    seen, terminal, truncated = episode(cut, 3)
    uncut, _, _ = episode(aaq.envs.from_gymnax((env, params), baseline="uniform"), 3)
    np.testing.assert_allclose(seen, uncut, rtol=1e-5)
    assert (terminal, truncated, cut.horizon) == ((False,) * 3, (False, False, True), 3)
    # So the value of three safe steps is that of going on for ever, 1 / (1 − λ).
    learner = aaq.learners.dqn(hidden=(8,), learning_rate=0.01)
    unseen = cut.replace(discount=0.8, observe=lambda position: 0.0)
    run = aaq.train(KEY, unseen, 0.5, learner, steps=3_000)
    np.testing.assert_allclose(run.q(0.0), 5, atol=0.05)


@pytest.mark.slow
def test_dqn_keeps_the_pole_up_far_longer_than_the_habit(optimised):
    cart = aaq.envs.from_gymnax("CartPole-v1", baseline=lambda seen: seen[2] > 0)
    run = aaq.train(KEY, cart, 0.3, aaq.learners.dqn(), steps=10_000)
    steps = cart.replace(discount=1)
    assert aaq.evaluate(steps, aaq.NO_ADVICE, 0.3) == pytest.approx(42, abs=2)
    assert aaq.evaluate(steps, run.recommendation, 0.3) > 150


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("Pendulum-v1", "continuous"),
        ("CartPole-v9", "cannot make"),
        (object(), "gymnax environment"),
    ],
)
def test_what_cannot_be_advised_on_is_refused(env, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.envs.from_gymnax(env, baseline="uniform")
