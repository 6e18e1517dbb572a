"""The live advisor."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT

import aaq_jax as aaq


def work(advisor, steps):
    """A person with θ = 0.6 who rests by habit, though repairing a worn machine pays."""
    advices = []
    for _ in range(steps):
        coin, wear = np.random.default_rng(advisor.steps).random(2)
        state = "worn" if advisor.steps % 2 else "ok"
        advices.append(advisor.advise(state))
        action = advices[-1] if coin < 0.6 else "rest"
        reward = (3 if state == "worn" else -3) * (action == "repair") + wear
        advisor.report(action, reward, "ok" if state == "worn" else "worn")
    return advices


def new(**options):
    return aaq.Advisor(["ok", "worn"], ["rest", "repair"], discount=0.5, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"baseline": {"ok": "rest", "worn": {"rest": 1}}},
        {"baseline": "first", "learner": "fitted"},
    ],
    ids=["unknown baseline", "known baseline", "fitted"],
)
def test_it_learns_and_goes_on_exactly_after_loading(options, tmp_path):
    advisor = new(**options, options={"epsilon": 0.4}, seed=3)
    assert np.isnan(advisor.adherence.value)
    work(advisor, 1500)
    assert advisor.recommendation() == {"ok": "rest", "worn": "repair"}
    assert advisor.advise("worn", explore=False) == "repair"
    value, low, high = advisor.adherence
    assert value == pytest.approx(0.6, abs=0.06)
    assert low < value < high < low + 0.15
    advisor.save(tmp_path / "advisor.npz")
    loaded = aaq.Advisor.load(tmp_path / "advisor.npz")
    for each in advisor, loaded:
        each.report("repair", 3.0, terminal=True)
    assert work(loaded, 100) == work(advisor, 100)
    assert loaded.adherence == advisor.adherence


def test_another_process_goes_on_exactly(tmp_path):
    advisor = new()
    work(advisor, 50)
    advisor.save(tmp_path / "a.npz")
    script = (
        "import sys, aaq_jax, test_advisor; advisor = aaq_jax.Advisor.load(sys.argv[1]);"
        "test_advisor.work(advisor, 50); advisor.save(sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.npz"]
    subprocess.run(command, cwd=ROOT / "tests", env=ENVIRONMENT, check=True)
    work(advisor, 50)
    advisor.save(tmp_path / "b.npz")
    np.testing.assert_equal(dict(np.load(tmp_path / "a.npz")), dict(np.load(tmp_path / "b.npz")))


def test_a_learner_of_your_own_must_be_passed_again(tmp_path):
    learner = aaq.learners.blind(epsilon=0.5)
    advisor = new(baseline="first", learner=learner)
    work(advisor, 20)
    advisor.save(tmp_path / "a.npz")
    with pytest.raises(aaq.InputError, match="pass it as"):
        aaq.Advisor.load(tmp_path / "a.npz")
    assert work(aaq.Advisor.load(tmp_path / "a.npz", learner=learner), 20) == work(advisor, 20)


def test_a_bad_report_changes_nothing():
    advisor = new(baseline="first", options={"epsilon": 0})
    with pytest.raises(aaq.InputError, match="no advice to report on"):
        advisor.report("rest", 0, "ok")
    with pytest.raises(aaq.InputError, match="no state 'new'"):
        advisor.advise("new")
    assert advisor.advise("ok") == "rest"
    for arguments, message in [
        (("rest", np.nan, "ok"), "reward"),
        (("rest", 0), "next_state"),
        (("sell", 0, "ok"), "no action 'sell'"),
        (("repair", 0, "ok"), "neither the advice nor the baseline"),
    ]:
        with pytest.raises(aaq.InputError, match=message):
            advisor.report(*arguments)
    advisor.report("rest", -1, "ok")
    advisor.report("rest", -1, "ok", state="worn")
    assert advisor.steps == 2
    assert advisor.recommendation() == {"ok": "repair", "worn": "repair"}
    assert advisor.adherence[1:] == (0, 1)
