"""A user's own learner, schedule or simulator: no abort, no stale result, no silent fault."""

import enum
import functools
import json
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import optax
import pytest
from helpers import ENVIRONMENT, ROOT, by_release, papers_human, sweep
from stored_sweeps import SIZE, own_learners

import aaq_jax as aaq
from aaq_jax.learners import aware, fitted, network, pooled
from aaq_jax.learners.registry import as_learner
from aaq_jax.sweeps import compiling, job, rechecks, settings
from aaq_jax.training.testbed import make_testbed
from aaq_jax.training.tracing import trace_run

SAMPLES = ROOT / "tests" / "samples" / "own-code-1"
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def no_trials(monkeypatch):
    """They take seconds each. The scripts below, which could abort, keep them."""
    monkeypatch.setattr(compiling, "survives_compiling", lambda *_: True)


def run_script(*arguments):
    environment = ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))}
    environment.pop("XLA_FLAGS", None)  # what XLA aborts on depends on its flags
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-2000:]
    return done.stdout.decode().split()


@pytest.mark.slow
def test_random_learners_give_the_runs_of_train_in_every_layout():
    ran = run_script(ROOT / "tests" / "random_learners.py", "8", "3")
    assert {"LANES", "SERIAL", "PLAIN", "VMAP"} <= set(ran)


@pytest.mark.slow
def test_a_large_constant_aborts_nothing_even_if_it_is_overlooked():
    script = """
import aaq_jax as aaq, jax.numpy as jnp
from helpers import sweep
from aaq_jax.sweeps import layouts
from aaq_jax.xla import compatibility
rates = jnp.linspace(0.5, 0.1, 5000)
learners = {"x": aaq.learners.aware(step_size=lambda visits: rates[visits])}
for compatibility._LARGEST_CONSTANT in compatibility._LARGEST_CONSTANT, 10**9:
    layouts._SUPPORT.clear()
    result = sweep(aaq.envs.shortcut(), learners=learners, seeds=1, steps=99)
    print(result.estimated_value.item(), compatibility._survives.cache_info().misses)
"""
    foreseen, no_trials, overlooked, trials = map(float, run_script("-c", script))
    assert (no_trials, trials) == (0, 1)
    assert foreseen == pytest.approx(overlooked)


@pytest.mark.slow
def test_a_sweep_sees_an_array_that_was_edited_in_place():
    """In another process, since it clears JAX's caches."""
    script = """
import aaq_jax as aaq, jax.numpy as jnp, numpy as np
from helpers import sweep
rates = np.zeros(2000)
learners = {"x": aaq.learners.aware(step_size=lambda n: jnp.asarray(rates)[n], initial_q=0)}
for rates[:] in 0.5, 0:
    print(sweep(aaq.envs.shortcut(), learners=learners, seeds=1, steps=99, keep_q=True).q.any())
"""
    assert run_script("-c", script) == ["True", "False"]


class Memory(NamedTuple):
    q: jax.Array
    epsilon: object = 0.2


def greedy(task, memory, situation):
    return task.explore(situation, memory.q[situation.state].argmax(), memory.epsilon)


def learner(step_size=lambda: 0.25, recommend=greedy, epsilon=0.2, decay=lambda epsilon: epsilon):
    def update(task, memory, seen):
        q, pair = memory.q, (seen.state, seen.action)
        error = task.target(seen, q[seen.next_state].max()) - q[pair]
        return Memory(q.at[pair].add(step_size() * error), decay(memory.epsilon))

    return aaq.Learner(lambda task, key: Memory(task.initial_q(), epsilon), recommend, update)


def holding(alpha):
    """Learners that keep α where no reading of their code would find it."""

    class Rates:
        shared = alpha

        def __init__(self):
            self._private = alpha

        def __call__(self, count):
            return self.helper()

        def helper(self):
            return self._private

    choice = enum.Enum("Choice", {"USUAL": alpha})
    jitted = jax.jit(functools.partial(lambda rate, count: rate + 0 * count, alpha))
    table = np.full(20_000, 0.5, np.float32)
    table[9_999] = alpha
    optimizer = optax.MultiSteps(optax.sgd(alpha), 2)
    return [
        learner(lambda: Rates.shared),
        learner(lambda: choice.USUAL.value),
        aware(step_size=Rates()),
        aware(step_size=jitted),
        aware(epsilon=jax.jit(lambda step: jnp.asarray(table)[step])),
        fitted(q_function=network(hidden=(2,)), optimizer=optimizer, capacity=1),
    ]


@pytest.mark.slow
def test_code_is_known_by_what_it_computes(machine):
    testbed = make_testbed(machine)

    def digests(alpha):
        learners = map(as_learner, holding(alpha))
        return np.array(
            [trace_run("it", testbed, each, papers_human(0.5)).digest for each in learners]
        )

    half = digests(0.5)
    assert (half == digests(0.5)).all()
    assert (half != digests(0.0)).all()


class Config:
    alpha = 0.5


@pytest.mark.slow
def test_a_changed_attribute_is_never_stale(machine, tmp_path, monkeypatch):
    own = learner(lambda: Config.alpha)

    def learned():
        advisor = aaq.Advisor([0], ["a", "b"], baseline="first", learner=own)
        advisor.report("a", -1.0, 0, state=0)
        swept = sweep(machine, learners={"own": own}, **SIZE, keep_q=True)
        trained = aaq.train(KEY, machine, 0.7, own, steps=9)
        return [swept.q.any(), trained.q.any(), advisor.recommendation()[0] == "b"]

    sweep(machine, learners={"own": own}, **SIZE, out=tmp_path)
    assert all(learned())
    monkeypatch.setitem(globals(), "q", "a notebook's loop variable, named like a field")
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "run", pytest.fail)
        sweep(machine, learners={"own": own}, **SIZE, out=tmp_path)
    monkeypatch.setattr(Config, "alpha", 0.0)
    assert not any(learned())
    with pytest.raises(aaq.InputError, match=r"another sweep \(it differs in: learners\)"):
        sweep(machine, learners={"own": own}, **SIZE, out=tmp_path)


def test_a_changed_operator_is_checked_anew(monkeypatch):
    monkeypatch.setattr("aaq_jax.planning.contraction._SEARCHES", {})

    def scaled(problem, q, adherence):
        return Config.alpha * q

    assert aaq.check_contraction(aaq.envs.shortcut(), operator=scaled, pairs=1).holds
    monkeypatch.setattr(Config, "alpha", 2.0)
    assert not aaq.check_contraction(aaq.envs.shortcut(), operator=scaled, pairs=1).holds


@pytest.mark.slow
def test_a_callback_is_judged_by_its_runs(machine, tmp_path, monkeypatch):
    def in_python():
        return jax.pure_callback(lambda: np.float32(Config.alpha), np.float32(0))

    call = functools.partial(sweep, machine, learners={"own": learner(in_python)}, **SIZE)
    assert call(out=tmp_path).timings == call(out=tmp_path).timings
    monkeypatch.setattr(Config, "alpha", 0.4)
    with pytest.raises(aaq.InputError, match="'own' does not give the runs that it holds"):
        call(out=tmp_path)


@pytest.mark.parametrize("name", ["finished", "unfinished", "traced"])
def test_a_stored_sweep_of_own_code_resumes_only_with_that_code(name, machine, tmp_path):
    shutil.copytree(SAMPLES / name, tmp_path, dirs_exist_ok=True)
    with pytest.raises(aaq.InputError, match="holds another sweep"):
        sweep(machine, learners=own_learners(0.251), **SIZE, out=tmp_path)
    with by_release("0.1.0"):
        resumed = sweep(machine, learners=own_learners(), **SIZE, out=tmp_path)
    unbroken = aaq.load_sweep(SAMPLES / "finished")
    np.testing.assert_allclose(resumed.estimated_value, unbroken.estimated_value, rtol=1e-5)
    steps_run = resumed.timings["steps_per_second"] * resumed.timings["learning_seconds"]
    assert steps_run == pytest.approx(2 * (400 - 64 * (name == "unfinished")))


def test_one_run_that_differs_is_enough_to_refuse(machine, tmp_path):
    shutil.copytree(SAMPLES / "finished", tmp_path, dirs_exist_ok=True)
    stored = aaq.load_sweep(tmp_path)
    stored.average_reward[0, 0, 1, -1] += 0.1
    stored.save(tmp_path / "result.npz")
    with pytest.raises(aaq.InputError, match="does not give the runs that it holds"):
        sweep(machine, learners=own_learners(), **SIZE, out=tmp_path)


def test_runs_that_part_late_are_borne_from_another_release(machine, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES / "finished", tmp_path, dirs_exist_ok=True)
    header = json.loads((tmp_path / "settings.json").read_text())
    header["versions"]["jaxlib"] = jaxlib.__version__  # another jaxlib is borne as well
    (tmp_path / "settings.json").write_text(json.dumps(header))
    monkeypatch.setattr(rechecks, "_STEPS_OTHERWISE", 100)
    stored = aaq.load_sweep(tmp_path)
    stored.average_reward[..., -1] += 0.1
    stored.save(tmp_path / "result.npz")
    with by_release("0.1.0"), pytest.warns(aaq.InputWarning, match="to step 100, and 2 agree"):
        sweep(machine, learners=own_learners(), **SIZE, out=tmp_path)


def test_a_partial_recheck_is_said(machine, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES / "finished", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(rechecks, "_STEPS_OTHERWISE", 100)
    versions = settings._versions() | {"jaxlib": "another"}
    monkeypatch.setattr(settings, "_versions", lambda: versions)
    with (
        by_release("0.1.0"),
        pytest.warns(aaq.InputWarning, match="2 of its 2 stored runs were made again, to step 100"),
    ):
        sweep(machine, learners=own_learners(), **SIZE, out=tmp_path)


@pytest.mark.slow
def test_a_changed_simulator_is_never_stale_and_one_that_strays_is_reported(tmp_path, monkeypatch):
    def step(key, clock, action):
        return clock + 1, Config.alpha, False

    environment = aaq.Environment(lambda key: 0, step)
    simulator = aaq.Simulator(environment, 2, 1, "first", 0, observe=lambda clock: clock // 600)
    assert sweep(simulator, seeds=1, steps=9, out=tmp_path).value.item() == 0.5
    monkeypatch.setattr(Config, "alpha", 0.25)
    assert sweep(simulator, seeds=1, steps=9).value.item() == 0.25
    with pytest.raises(aaq.InputError, match="differs in: learners or the simulator"):
        sweep(simulator, seeds=1, steps=9, out=tmp_path)
    with pytest.raises(aaq.InputError, match="at step 1,199 the simulator reached state 2"):
        aaq.train(KEY, simulator, 0.7, steps=2000, episode_length=2000)


@pytest.mark.slow
def test_an_integer_that_decays_is_promoted(machine, tmp_path):
    def decaying(start):
        return learner(epsilon=start, decay=lambda epsilon: epsilon * 0.999)

    result = sweep(machine, learners={"int": decaying(1), "float": decaying(1.0)}, **SIZE)
    np.testing.assert_array_equal(*result.estimated_value)
    with pytest.raises(
        aaq.InputError, match=r"memory\.epsilon starts as int32\[\], but .* float32"
    ):
        sweep(machine, learners={"x": decaying(jnp.int32(1))}, **SIZE)
    advisor = aaq.Advisor([0], ["a"], baseline="first", learner=decaying(1))
    advisor.report("a", 1.0, 0, state=0)
    advisor.save(tmp_path / "advisor.npz")
    assert aaq.Advisor.load(tmp_path / "advisor.npz", learner=decaying(1)).steps == 1


def late(advice):
    return learner(recommend=lambda task, memory, now: jnp.where(now.step == 7, advice, 0))


def with_max(task, memory, situation):
    return task.explore(situation, memory.q[situation.state].max() / 99, 0.2)


FAULTY = {
    "at step 7 the learner advised 2. Its recommend must return an action index from 0": late(2),
    "advised -2": late(-2),
    "returned None; for silence, return NO_ADVICE": learner(recommend=lambda *_: None),
    "advised 0.5.* a max where an argmax was meant": late(0.5),
    "a greedy action that is no whole number": learner(recommend=with_max),
    "epsilon of the learner .* at count 46,341 .* overflows": aware(
        epsilon=lambda n: 1 / (1 + n * n)
    ),
    "step_size of the learner .* at count 101 its schedule gives -0.0": aware(
        step_size=lambda n: 1 - n / 100
    ),
}


@pytest.mark.parametrize(("message", "faulty"), FAULTY.items(), ids=range(len(FAULTY)))
def test_a_fault_is_reported(machine, message, faulty):
    with pytest.raises(aaq.InputError, match=message):
        aaq.train(KEY, machine, 0.7, faulty, steps=50_000)


@pytest.mark.slow
def test_a_fault_shows_in_a_sweep_under_jit_and_in_an_advisor(machine, tmp_path):
    rising = aware(step_size=lambda visits: visits / 5)
    for faulty, message in (late(2), "learner 'x' advised 2"), (rising, "'x' .* at count 6 "):
        with pytest.raises(aaq.InputError, match=message):
            sweep(machine, learners={"x": faulty}, **SIZE, out=tmp_path)
        assert not list(tmp_path.iterdir())
    run = jax.jit(lambda: aaq.train(KEY, machine, 0.7, late(2), steps=9, checkpoints=[7]))()
    assert run.curves.diverged.tolist() == [False, True]
    assert np.isnan(run.average_reward)
    for faulty, message in (late(-2), "at step 7 the learner advised -2"), (rising, "at count 6 "):
        advisor = aaq.Advisor([0], ["a"], baseline="first", learner=faulty)
        with pytest.raises(aaq.InputError, match=message):
            for _ in range(9):
                advisor.report(advisor.advise(0), 1.0, 0)


def test_pooled_advises_nothing_from_a_failed_schedule(machine):
    own = pooled(epsilon=lambda step: 0.5 - step, capacity=1)
    task = make_testbed(machine).task
    memory = jax.eval_shape(own.init, task, KEY)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), memory)
    memory = memory._replace(plan=memory.plan._replace(epsilon=own.init.args[0](jnp.int32(1))))
    assert own.recommend(task, memory, aaq.Situation(0, 1, 0.5)) < aaq.NO_ADVICE


def test_a_schedule_that_divides_by_its_count_is_told_where_that_starts():
    with pytest.raises(aaq.InputError, match="step_size divides by 0: its count starts at 0"):
        aware(step_size=lambda visits: 1 / visits)


def test_whole_floats_and_a_schedule_that_ends_at_zero_are_no_faults(machine):
    assert not aaq.train(KEY, machine, 0.7, late(1.0), steps=9).diverged
    fading = aware(epsilon=optax.linear_schedule(1, 0, 1000))
    assert not aaq.train(KEY, machine, 0.7, fading, steps=2000).diverged
