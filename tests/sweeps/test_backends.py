"""Sweeps on a machine with a GPU, for which the CPU stands in."""

import json
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from helpers import CURVES, ENVIRONMENT, assert_same_runs, corridor, one_hot, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.sweeps import backends, programs, rollout_scores, trials
from aaq_jax.sweeps.job import Job
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.scoring import Scorer
from experiments.accelerator_checks import on_device, standing_in, trial_log

LONG = {"seeds": 5, "steps": 10_000}


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    """Gives the layout and the width of each call that a sweep makes in earnest."""
    calls, advance = [], Job._advance

    def noting(job, device, runs, inputs, *counts):
        calls.append((job.batching.layout, len(inputs.level)))
        return advance(job, device, runs, inputs, *counts)

    monkeypatch.setattr(Job, "_advance", noting)
    monkeypatch.setattr(trials, "_TIMINGS", {})
    backends._say.cache_clear()
    with standing_in(jax.local_devices()[0]):
        yield calls


@pytest.fixture
def paces(monkeypatch):
    """{layout: seconds that a batch takes}, in place of the clock; any CPU's layout is None."""
    seconds = {}
    try:
        jax.jit(abs, compiler_options=Layout.UNROLLED.compiler_options)(1)
    except jax.errors.JaxRuntimeError:
        assert jax.__version_info__ < (0, 10)
        pytest.skip("this XLA cannot unroll a graph's loops")

    def pace(rehearsal):
        layout = rehearsal._layout
        return trials.Pace(layout, seconds[layout if layout.is_for_accelerators else None], 0)

    monkeypatch.setattr(trials._Rehearsal, "pace", pace)
    monkeypatch.setattr(Layout, "slowest_sound_step", property(sound_step))
    return seconds


def sound_step(layout):
    return 1e-11 if layout.is_for_accelerators else 1.0


def gpu_paces(*seconds):
    return dict(zip([Layout.ACCELERATOR, Layout.GRAPH, Layout.UNROLLED], seconds, strict=True))


def test_a_short_sweep_stays_on_the_cpu_compiles_nothing_else_and_says_so_once(
    machine, monkeypatch, capsys
):
    monkeypatch.setattr(backends.Crew, "projected_seconds", lambda _: 1.0)  # in place of the clock
    used, advance = [], programs.advance
    monkeypatch.setattr(programs, "advance", lambda layout: used.append(layout) or advance(layout))
    assert [sweep(machine, **LONG).backend for _ in range(2)] == ["cpu", "cpu"]
    assert not any(layout.is_for_accelerators for layout in used)
    (said,) = capsys.readouterr().err.splitlines()
    assert "runs on the CPU" in said
    assert "backend='gpu'" in said


@pytest.mark.parametrize(
    ("seconds", "backend", "layout"),
    [
        ((30, 10, 20), "gpu", Layout.GRAPH),
        ((200, 150, 20), "gpu", Layout.UNROLLED),
        ((200, 150, 120), "cpu", Layout.SERIAL),
    ],
)
def test_a_long_sweep_goes_where_it_is_fastest(machine, gpu, paces, seconds, backend, layout):
    paces |= {None: 100} | gpu_paces(*seconds)
    result = sweep(machine, **LONG, workers=1)
    assert (result.backend, set(gpu)) == (backend, {(layout, 5)})
    assert_same_runs(result, sweep(machine, **LONG, backend="cpu"))


def test_a_repeated_call_goes_where_the_first_did(machine, paces):
    paces |= {None: 100} | gpu_paces(30, 30, 30)
    assert sweep(machine, **LONG).backend == "gpu"
    paces[None] = 1e-3
    assert sweep(machine, **LONG).backend == "gpu"


@pytest.mark.parametrize("fault", ["other runs", "fails", "does not compile"])
def test_a_faulty_alternative_is_passed_over(machine, gpu, paces, monkeypatch, fault):
    paces |= gpu_paces(30, 20, 10)
    advance, take_steps = programs.advance, Job.take_steps
    unknown = jax.jit(programs._advance_in(Layout.ACCELERATOR), compiler_options={"xla_new": 1})

    def faulty(job, layout, device, runs, inputs, used, start, stop):
        if layout is Layout.UNROLLED and fault == "fails":
            raise jax.errors.JaxRuntimeError("INTERNAL: no such graph")
        stop -= layout is Layout.UNROLLED and stop > start
        return take_steps(job, layout, device, runs, inputs, used, start, stop)

    if fault == "does not compile":
        monkeypatch.setattr(
            programs, "advance", lambda x: unknown if x is Layout.UNROLLED else advance(x)
        )
    else:
        monkeypatch.setattr(Job, "take_steps", faulty)
    with trial_log() as lines:
        sweep(machine, **LONG, backend="gpu")
    assert {layout for layout, _ in gpu} == {Layout.GRAPH}
    assert any(fault in line and "UNROLLED" in line for line in lines)


def test_the_projected_time_counts_every_refit(machine, monkeypatch):
    """By a clock on which a step takes 1 ms, and a refit 1 s and 1 ms for each of its rows."""
    now, due = [0.0], {*range(16, 512, 16), *range(512, 1001, 32)}
    take_steps = Job.take_steps

    def timed(job, layout, device, runs, inputs, used, start, stop):
        now[0] += 1e-3 * (stop - start) + sum(1 + 1e-3 * x for x in due if start < x <= stop)
        return take_steps(job, layout, device, runs, inputs, used, start, stop)

    monkeypatch.setattr(Job, "take_steps", timed)
    monkeypatch.setattr(trials, "_shortest", lambda work, _: -now[0] + (work(), now[0])[1])
    monkeypatch.setattr(backends, "_COMPILING_REFITS", np.inf)
    with trial_log() as lines:
        sweep(machine, learners="fitted", seeds=3, steps=1000, workers=1)
    (projected,) = (float(line.split()[-2]) for line in lines if "CPU would take" in line)
    assert projected == pytest.approx(3 * (1 + sum(1 + 1e-3 * x for x in due)), rel=0.02)


@pytest.mark.slow
def test_the_projected_time_counts_every_rollout(paces, monkeypatch):
    """By a clock on which the rollouts of a run take 2 s, and its steps nothing."""
    paces |= {None: 0} | gpu_paces(0, 0, 0)
    now = [0.0]

    def score(scorer, advice, believed, levels):
        now[0] += 2 * len(advice) if scorer._player.batch is None else 3
        return {}

    monkeypatch.setattr(Scorer, "of_tables", score)
    monkeypatch.setattr(trials, "_shortest", lambda work, _: -now[0] + (work(), now[0])[1])
    with trial_log() as lines:
        result = sweep(corridor(rollouts=4), seeds=10, steps=50, checkpoints=3, workers=1)
    assert {"the CPU would take 60 s", "the GPU would take 9 s"} <= set(lines)
    assert result.backend == "gpu"


def test_a_gpu_that_fails_its_trial_leaves_the_sweep_to_the_cpu(
    machine, paces, monkeypatch, capsys
):
    paces[None], begin = 100, Job.begin

    def with_no_memory(job, device, inputs):
        if job.backend == "gpu":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return begin(job, device, inputs)

    monkeypatch.setattr(Job, "begin", with_no_memory)
    assert sweep(machine, **LONG).backend == "cpu"
    assert "RESOURCE_EXHAUSTED" in capsys.readouterr().err


def test_the_caller_can_name_the_back_end(machine, gpu, cli, capsys):
    assert sweep(machine, seeds=2, steps=70, backend="gpu").backend == "gpu"
    assert {layout for layout, _ in gpu} == {Layout.ACCELERATOR}
    with jax.default_device(jax.local_devices()[0]):
        assert sweep(machine, seeds=2, steps=70).backend == "cpu"
    assert capsys.readouterr().err == ""
    with pytest.raises(aaq.InputError, match="sees no TPU"):
        sweep(machine, backend="tpu")
    words = "machine-replacement --learners aware --adherence 0.7 --seeds 2 --steps 70".split()  # noqa: SIM905
    assert "a second on the GPU" in cli("sweep", *words, "--backend", "gpu")


def test_a_stopped_sweep_goes_on_where_it_began(machine, tmp_path, monkeypatch):
    settings = {"seeds": 70, "steps": 3000, "checkpoints": 6}
    advance, score = Job._advance, Scorer._values

    def stopping(job, device, runs, inputs, used, start, stop):
        if stop == 3000:
            raise MemoryError
        return advance(job, device, runs, inputs, used, start, stop)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Job, "_advance", stopping)
        patch.setattr(Scorer, "_values", lambda *given: (time.sleep(0.02), score(*given))[1])
        sweep(machine, **settings, out=tmp_path, save_every=0, backend="gpu")
    resumed = sweep(machine, **settings, out=tmp_path)
    assert resumed.backend == aaq.load_sweep(tmp_path).backend == "gpu"
    assert resumed.timings["steps_per_second"] * resumed.timings["learning_seconds"] < 70 * 2900
    assert_same_runs(resumed, sweep(machine, **settings, backend="cpu"))
    with pytest.warns(aaq.InputWarning, match="was begun on the GPU"):
        sweep(machine, **settings, out=tmp_path, backend="cpu")


def test_settings_that_are_written_again_keep_the_hardware(machine, tmp_path):
    made = sweep(machine, seeds=2, steps=70, out=tmp_path, backend="gpu")
    (tmp_path / "settings.json").unlink()
    sweep(machine, seeds=2, steps=70, out=tmp_path)
    written = json.loads((tmp_path / "settings.json").read_bytes())["versions"]
    assert written["backend"] == "gpu"
    assert written == made.settings["versions"]


def test_the_device_learns_on_while_the_host_scores(monkeypatch):
    """No score of a run comes before the last step, and the first checkpoint's comes last."""
    problem, settings = random_problem(0, 4, 9), {"seeds": 3, "steps": 99, "checkpoints": [2, 99]}
    usual = sweep(problem, **settings, backend="cpu")
    score, calls, is_done = Scorer._values, iter(range(9)), threading.Event()

    def late(scorer, advice, levels):
        if threading.current_thread() is not threading.main_thread() and not next(calls):
            assert is_done.wait(30)
            time.sleep(0.1)
        return score(scorer, advice, levels)

    monkeypatch.setattr(Scorer, "_values", late)
    monkeypatch.setattr(Job, "_record_q", lambda *_: is_done.set())
    monkeypatch.setattr(backends.hosts, "cores", lambda: 2)
    assert_same_runs(sweep(problem, **settings, backend="gpu"), usual)


def test_an_error_in_scoring_reaches_the_caller(machine, monkeypatch):
    monkeypatch.setattr(Scorer, "_start", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sweep(machine, seeds=2, steps=70, backend="gpu")


@pytest.mark.slow
def test_a_batch_may_be_wider_than_65536_runs(machine, gpu):
    result = sweep(machine, seeds=70_000, steps=20, backend="gpu")
    assert {width for _, width in gpu} == {70_000}
    some = sweep(machine, seeds=[0, 32_768, 69_999], steps=20, backend="cpu")
    for name in CURVES:
        np.testing.assert_array_equal(getattr(result, name)[:, :, some.seeds], getattr(some, name))


@pytest.mark.slow
def test_a_gpus_forms_give_the_same_runs_in_whole_blocks_and_the_rest():
    problem = random_problem(0, 6, 9)
    settings = {"learners": ["aware", "fitted"], "seeds": 2, "steps": 300, "checkpoints": [70, 300]}
    usual = sweep(problem, **settings, backend="cpu")
    with on_device() as backend:
        other = sweep(problem, **settings, backend=backend)
    for name in CURVES[:4]:
        np.testing.assert_allclose(getattr(other, name), getattr(usual, name), rtol=1e-4)


def stubborn():
    """A Human of the user's own, whose sweeps are scored by rollouts."""
    fatigue = aaq.humans.fatigue([0.9, 0.4], hidden=True)
    return aaq.Human(fatigue.init, lambda *given: fatigue.act(*given), fatigue.update)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["simulator", "arrays", "arrays and humans", "own human"])
def test_rollouts_side_by_side_score_as_in_turn(case, machine, monkeypatch):
    problem, humans = {
        "simulator": (corridor(rollouts=64, baseline="uniform"), [0.3, 0.9]),
        "arrays": (one_hot(machine, rollouts=64, horizon=30), [0.3, 0.9]),
        "arrays and humans": (one_hot(machine, rollouts=64, horizon=30), [0.3, stubborn()]),
        "own human": (machine, [0.3, stubborn()]),
    }[case]
    settings = {"seeds": 5, "steps": 200, "checkpoints": 2}
    usual, widths, stacked = sweep(problem, humans, **settings), [], rollout_scores._stacked
    monkeypatch.setattr(rollout_scores, "_ROLLOUTS_AT_ONCE", 3 * getattr(problem, "rollouts", 1024))
    monkeypatch.setattr(rollout_scores, "_stacked", lambda *x: widths.append(x[1]) or stacked(*x))
    other = sweep(problem, humans, **settings, backend="gpu")
    assert set(widths) == {3}
    assert len(np.unique(usual.value)) > 3
    for name in CURVES[:4]:
        np.testing.assert_allclose(getattr(other, name), getattr(usual, name), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_budget_holds_a_refits_temporaries(backend, gpu):
    """One layer's output for every pair is 4 MB, and a run's state less than half of that."""
    problem = aaq.envs.garnet(states=200, actions=20, outcomes=1)
    learner = aaq.learners.fitted(
        q_function=aaq.learners.network(hidden=(256, 4)), capacity=1, gradient_steps=1
    )
    settings = {"learners": {"x": learner}, "seeds": 12, "steps": 16, "workers": 1}
    usual = sweep(problem, **settings, backend=backend)
    gpu.clear()
    tight = sweep(problem, **settings, backend=backend, memory_budget=4e7)
    assert all(width * 200 * 20 * 256 * 4 < 4e7 for layout, width in gpu if layout.is_vmapped)
    np.testing.assert_allclose(tight.estimated_value, usual.estimated_value, rtol=1e-4)
    with pytest.raises(aaq.InputError, match=r"temporaries, needs about 0\.0\d+ GB.* is 0\.004 GB"):
        sweep(problem, **settings, backend=backend, memory_budget=4e6)


WITH_A_SECOND_DEVICE = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 2)
host, device = jax.local_devices()
local_devices = jax.local_devices
jax.local_devices = lambda backend=None: [host if backend == "cpu" else device]
jax.config.update("jax_default_device", device)  # as JAX's own default would be

import aaq_jax as aaq
from aaq_jax.sweeps import exact_scores, hosts, job, rollout_scores
hosts.backend_of = lambda each: "cpu" if each == host else "gpu"
places = set()

def watch(owner, name):
    function = getattr(owner, name)
    def noting(*arguments, **options):
        result = function(*arguments, **options)
        places.update((name, hosts.backend_of(x.device)) for x in jax.tree.leaves(result))
        return result
    noting.lower = getattr(function, "lower", None)
    setattr(owner, name, noting)

watch(job.Job, "take_steps"), watch(exact_scores, "_start_values")
watch(rollout_scores, "roll_out_each")
sys.path.append("tests")
from helpers import corridor
rate = jax.device_put(jax.numpy.float32(0.2), device)
learner = aaq.learners.aware()._replace(
    recommend=jax.tree_util.Partial(aaq.learners.aware().recommend.func, rate)
)
for backend in "cpu", "gpu":
    for problem in aaq.envs.machine_replacement(), corridor(rollouts=8):
        aaq.sweep(problem, 0.7, learners={"x": learner}, seeds=2, steps=70, backend=backend)
    print(json.dumps(sorted(places)))
    places.clear()
"""


@pytest.mark.slow
def test_each_program_runs_on_its_own_device():
    command, folder = [sys.executable, "-c", WITH_A_SECOND_DEVICE], ENVIRONMENT["PYTHONPATH"]
    done = subprocess.run(command, env=ENVIRONMENT, cwd=folder, stdout=subprocess.PIPE, check=True)
    on_cpu, on_gpu = map(json.loads, done.stdout.splitlines())
    assert on_cpu == [["_start_values", "cpu"], ["take_steps", "cpu"]]
    assert on_gpu == [["_start_values", "cpu"], ["roll_out_each", "gpu"], ["take_steps", "gpu"]]
