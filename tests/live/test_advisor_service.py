"""An advisor in service: late reports, threads, interrupts, and copies that share a file."""

import contextlib
import copy
import inspect
import io
import pickle
import random
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import ENVIRONMENT

import aaq_jax as aaq
from aaq_jax.io import shared_files
from aaq_jax.live import memory as live

STATES = ["ok", "worn"]


def new(**options):
    return aaq.Advisor(STATES, ["rest", "repair"], discount=0.5, **options)


def stored(advisor):
    content = advisor._stored(advisor._progress)
    return {name: array.tobytes() for name, array in np.load(io.BytesIO(content)).items()}


@contextlib.contextmanager
def interrupted_at(count):
    """Ctrl-C as the package enters or leaves a function, which is where Python looks for signals.

    Yields whether it came.
    """
    moments, came = iter(range(count)), []

    def interrupt(frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("aaq_jax")
        is_yield = event != "c_return" and frame.f_code.co_flags & inspect.CO_GENERATOR
        if is_ours and event != "c_call" and not is_yield and next(moments, None) is None:
            came.append(True)
            raise KeyboardInterrupt

    sys.setprofile(interrupt)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield came
    finally:
        sys.setprofile(None)


def test_late_reports_in_any_order_give_the_true_adherence():
    advisor, chance = new(baseline="first", options={"epsilon": 1}), random.Random(0)
    waiting = []
    for case in range(2000):
        advice = advisor.advise(chance.choice(STATES), decision_id=case)
        waiting.append((case, advice if chance.random() < 0.8 else "rest"))
        if len(waiting) > 30:
            case, action = waiting.pop(chance.randrange(30))
            advisor.report(action, 0, "ok", decision_id=case)
    assert advisor.adherence.value == pytest.approx(0.8, abs=0.04)
    assert list(advisor.open_decisions) == [case for case, _ in waiting]


def test_open_decisions_survive_a_save_and_can_be_dropped(tmp_path):
    advisor, names = new(), [np.int64(7), "007", uuid.UUID(int=1), 2**70]
    advice = [advisor.advise("worn", decision_id=name) for name in names]
    advisor.save(tmp_path / "a.npz")
    loaded = aaq.Advisor.load(tmp_path / "a.npz")
    assert loaded.open_decisions == {
        name: {"state": "worn", "recommended": own}
        for name, own in zip([7, "007", str(names[2]), 2**70], advice, strict=True)
    }
    loaded.report("rest", 0, "ok", decision_id="7")
    loaded.drop(names[2])
    assert (loaded.steps, list(loaded.open_decisions)) == (1, ["007", 2**70])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda a: a.advise("ok", decision_id="1"), "'1' is still open"),
        (lambda a: a.advise("ok", decision_id=1.5), "must be an integer"),
        (lambda a: a.report("rest", 0, "ok", decision_id=2), "2 is not open"),
        (lambda a: a.report("rest", 0, "ok"), "say which one"),
        (lambda a: a.report("rest", 0, "ok", decision_id=1, state="ok"), "leave `state` out"),
        (lambda a: a.report("sell", 0, "ok", decision_id=1), "no action 'sell'"),
        (lambda a: a.drop(2), "2 is not open"),
    ],
)
def test_a_wrong_identifier_changes_nothing(use, message):
    advisor = new()
    advisor.advise("ok", decision_id=1)
    before = stored(advisor)
    with pytest.raises(aaq.InputError, match=message):
        use(advisor)
    assert stored(advisor) == before


def test_an_ambiguous_report_is_warned_of_also_after_a_save(tmp_path):
    advisor = new()
    advisor.advise("ok"), advisor.advise("worn")
    advisor.save(tmp_path / "a.npz")
    for each in advisor, aaq.Advisor.load(tmp_path / "a.npz"):
        with pytest.warns(aaq.InputWarning, match="decision_id"):
            each.report("rest", 0, "ok")
        each.advise("ok"), each.drop(), each.advise("worn")
        each.report("rest", 0, "ok")
        assert each.steps == 2


@pytest.mark.parametrize("learner", ["aware", pytest.param("pooled", marks=pytest.mark.slow)])
def test_advice_with_no_report_is_drawn_afresh_with_its_true_chance(learner):
    advisor = new(learner=learner, options={"epsilon": 1})
    advice = [advisor.advise("ok", decision_id=case) for case in range(1000)]
    chances = {"rest": 0.5, "repair": 0.5}
    if learner == "pooled":
        for case in range(1000):
            advisor.report("rest", case % 3, "ok", decision_id=case)
        history = advisor.history()
        assert history["recommended"].tolist() == advice
        chances = dict(set(zip(advice, history["propensity"], strict=True)))
    assert sum(chances.values()) == pytest.approx(1)
    for own, chance in chances.items():
        assert advice.count(own) / 1000 == pytest.approx(chance, abs=0.05)


@pytest.mark.filterwarnings("ignore:advice was given more than once")
@pytest.mark.parametrize("has_identifiers", [True, False])
def test_threads_are_all_counted_each_for_its_own_advice(has_identifiers, tmp_path):
    advisor, start = new(baseline="first", options={"epsilon": 1}), threading.Barrier(4)

    def serve(thread):
        start.wait()
        for case in range(200):
            name = f"{thread}-{case}" if has_identifiers else None
            advice = advisor.advise(STATES[case % 2], decision_id=name)
            advisor.recommendation(), advisor.adherence
            advisor.report(advice, 1, "ok", decision_id=name)
        advisor.save(tmp_path / "a.npz")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(serve, range(4)))
    assert aaq.Advisor.load(tmp_path / "a.npz").steps == 800
    assert advisor.adherence.value > 0.99


def test_another_thread_may_report():
    advisor = new()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(advisor.advise, "ok").result()
    advisor.report("rest", 0, "ok")
    assert advisor.steps == 1


def test_the_second_copy_to_save_is_told_and_can_overwrite(tmp_path):
    path, link = tmp_path / "a.npz", tmp_path / "link.npz"
    new().save(path)
    new().save(path)  # it never read the file, so this is a fresh start
    link.symlink_to(path)
    first, second = aaq.Advisor.load(path), aaq.Advisor.load(link)
    for each, reports in (first, 1), (second, 2):
        for _ in range(reports):
            each.report("rest", 0, "ok", state="ok")
    first.save(path), first.save(path)
    with pytest.raises(aaq.InputError, match=r"has changed since.*overwrite=True"):
        second.save(path)
    assert aaq.Advisor.load(path).steps == 1
    second.save(path, overwrite=True), second.save(link)
    assert aaq.Advisor.load(path).steps == 2
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.npz", "link.npz"]


@pytest.mark.slow
def test_processes_that_race_to_save_lose_no_report(tmp_path):
    script = """
import contextlib, sys, aaq_jax as aaq
saved = 0
while saved < 60:
    advisor = aaq.Advisor.load(sys.argv[1])
    advisor.report("rest", 0, "ok", state="ok")
    with contextlib.suppress(aaq.InputError):
        advisor.save(sys.argv[1])
        saved += 1
"""
    new().save(tmp_path / "a.npz")
    command = [sys.executable, "-c", script, tmp_path / "a.npz"]
    processes = [subprocess.Popen(command, env=ENVIRONMENT) for _ in range(3)]
    assert [process.wait(200) for process in processes] == [0, 0, 0]
    assert aaq.Advisor.load(tmp_path / "a.npz").steps == 180


def test_a_signals_handler_may_save_during_a_save(tmp_path, monkeypatch):
    advisor, path, read = new(), tmp_path / "a.npz", shared_files._content_of
    advisor.save(path)
    advisor.report("rest", 0, "ok", state="ok")

    def read_and_be_signalled(path):
        monkeypatch.undo()
        return read(path), advisor.save(path)

    monkeypatch.setattr(shared_files, "_content_of", lambda path: read_and_be_signalled(path)[0])
    advisor.save(path)
    assert aaq.Advisor.load(path).steps == 1


def test_an_ending_may_come_as_text():
    advisor = new()
    advisor.report("rest", 0, terminal="True", state="ok")
    for terminal, message in ("false", "next_state is needed"), (np.nan, "true or false"):
        with pytest.raises(aaq.InputError, match=message):
            advisor.report("rest", 0, terminal=terminal, state="ok")


def test_a_copy_goes_its_own_way():
    advisor = new()
    for _ in range(3):
        advisor.report("rest", 1, "ok", state="ok")
    before = stored(advisor)
    for other in copy.copy(advisor), copy.deepcopy(advisor), pickle.loads(pickle.dumps(advisor)):
        assert stored(other) == before
        other.report("rest", 1, "ok", state="ok")
    assert stored(advisor) == before


def test_a_learner_that_fails_as_it_runs_leaves_the_advisor_whole():
    def check(reward):
        if reward == 13:
            raise RuntimeError("unlucky")
        return reward

    def update(task, memory, seen):
        reward = jax.pure_callback(check, seen.reward, seen.reward)
        return aaq.learners.aware().update(task, memory, seen._replace(reward=reward))

    advisor = new(baseline="first", learner=aaq.learners.aware()._replace(update=update))
    for reward in range(3):
        advisor.report("rest", reward, "ok", state="ok")
    before = stored(advisor)
    with pytest.raises(Exception, match="unlucky"):
        advisor.report("rest", 13, "ok", state="ok")
    assert stored(advisor) == before


LOG = {"state": STATES, "recommended": ["rest", None], "action": ["rest"] * 2, "reward": [1, 2]}
CALLS = {
    "advise": lambda advisor: advisor.advise("ok", decision_id="new"),
    "report": lambda advisor: advisor.report("rest", 1, "ok", decision_id=0),
    "learn_from": lambda advisor: advisor.learn_from(LOG | {"next_state": STATES}),
    "save": lambda advisor: advisor.save("a.npz"),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_an_interrupt_at_any_moment_leaves_it_as_before_or_after(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def prepared():
        advisor = copy.copy(start)
        advisor.save("a.npz", overwrite=True)
        advisor.report("rest", 2, "worn", state="ok")
        return advisor

    start = new(learner=aaq.learners.pooled(learn_baseline=True, capacity=2048))
    start.advise("worn", decision_id=0)
    CALLS[call](after := prepared())
    allowed = [stored(prepared()), stored(after)]
    for moment in range(10_000):
        advisor = prepared()
        with interrupted_at(moment) as came:
            CALLS[call](advisor)
        advisor.save("a.npz")
        assert stored(advisor) in allowed
        if not came:
            break
    assert 20 < moment < 9_999


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_random_mix_of_events_ends_as_the_calls_that_counted_would(seed, tmp_path, monkeypatch):
    """Its twin gets just those calls, in peace; and a plain list says what the history must be."""
    monkeypatch.setattr(live, "_JOURNAL_LENGTH", 16)
    learner = aaq.learners.pooled(learn_baseline=True, capacity=2048)
    advisor, twin, chance = new(learner=learner), new(learner=learner), random.Random(seed)
    path, waiting, rows = tmp_path / "a.npz", {}, []

    def counts(call):
        """The call is made as it is, in another thread, or with an interrupt somewhere."""
        before, way = (advisor.steps, len(advisor.open_decisions)), chance.randrange(3)
        if way == 0:
            call(advisor)
        elif way == 1:
            with interrupted_at(chance.randrange(90)):
                call(advisor)
        else:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(call, advisor).result()
        return before != (advisor.steps, len(advisor.open_decisions))

    def advise(case, state):
        if counts(lambda each: each.advise(state, decision_id=case)):
            waiting[case] = state, twin.advise(state, decision_id=case)

    def report(case, action):
        if counts(lambda each: each.report(action, case, "ok", decision_id=case)):
            twin.report(action, case, "ok", decision_id=case)
            rows.append((*waiting.pop(case), action, case))

    def drop(case):
        if counts(lambda each: each.drop(case)):
            twin.drop(case)
            del waiting[case]

    advisor.report("rest", -1, "ok", state="ok"), twin.report("rest", -1, "ok", state="ok")
    for case in range(1500):
        event = chance.choices(["advise", "report", "drop", "err", "reload"], [9, 7, 1, 1, 0.3])[0]
        if event == "advise" or not waiting:
            advise(case, chance.choice(STATES))
        elif event == "report":
            report(chance.choice(list(waiting)), chance.choice(["rest", "repair"]))
        elif event == "drop":
            drop(chance.choice(list(waiting)))
        elif event == "err":
            with pytest.raises(aaq.InputError):
                advisor.report("rest", np.nan, "ok", decision_id=chance.choice(list(waiting)))
        else:
            advisor.save(path)
            stale, advisor = advisor, aaq.Advisor.load(path, learner=learner)
            advisor.advise("ok"), advisor.drop(), twin.advise("ok"), twin.drop()
            advisor.save(path)
            with pytest.raises(aaq.InputError, match="has changed"):
                stale.save(path)
    assert stored(advisor) == stored(twin)
    assert {case: tuple(own.values()) for case, own in advisor.open_decisions.items()} == waiting
    columns = (advisor.history()[name][1:] for name in ("state", "recommended", "action", "reward"))
    assert list(zip(*columns, strict=True)) == rows
