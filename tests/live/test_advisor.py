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
        action = advices[-1] if coin < 0.6 and advices[-1] else "rest"
        reward = (3 if state == "worn" else -3) * (action == "repair") + wear
        advisor.report(action, reward, "ok" if state == "worn" else "worn")
    return advices


def new(**options):
    return aaq.Advisor(["ok", "worn"], ["rest", "repair"], discount=0.5, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"baseline": {"ok": "rest", "worn": {"rest": 1}}},
        {"baseline": "first", "learner": "fitted"},
        {"learner": "pooled"},
    ],
    ids=["unknown baseline", "known baseline", "fitted", "pooled"],
)
def test_it_learns_and_goes_on_exactly_after_loading(options, tmp_path):
    advisor = new(**options, options={"epsilon": 0.4}, seed=3)
    assert np.isnan(advisor.adherence.value)
    work(advisor, 1500)
    assert advisor.recommendation() == {"ok": "rest", "worn": "repair"}
    assert advisor.advise("worn", explore=False) == "repair"
    value, low, high = advisor.adherence
    assert value == pytest.approx(0.6, abs=0.06)
    # `pooled` soon tries little other advice, and so is less sure of θ.
    assert low < value < high < low + (0.2 if options.get("learner") == "pooled" else 0.15)
    advisor.save(tmp_path / "advisor.npz")
    assert (tmp_path / "advisor.npz").stat().st_size < 100_000
    loaded = aaq.Advisor.load(tmp_path / "advisor.npz")
    for each in advisor, loaded:
        each.report("repair", 3.0, terminal=True)
    assert work(loaded, 100) == work(advisor, 100)
    assert loaded.adherence == advisor.adherence


@pytest.mark.slow
def test_another_process_goes_on_exactly(tmp_path):
    advisor = new()
    work(advisor, 50)
    advisor.save(tmp_path / "a.npz")
    script = (
        "import sys, aaq_jax; from live import test_advisor;"
        "advisor = aaq_jax.Advisor.load(sys.argv[1]);"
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
    advisor = new(baseline="first", options={"epsilon": 0, "initial_q": 0})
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the weights of")
def test_the_history_is_a_log_that_fit_reads_and_it_survives_saving(tmp_path):
    advisor = new(learner="pooled")
    assert len(advisor.history()["state"]) == 0
    advices = work(advisor, 3000)
    advisor.advise("ok")
    advisor.save(tmp_path / "a.npz")
    loaded = aaq.Advisor.load(tmp_path / "a.npz")
    for each in advisor, loaded:
        each.report("rest", 0.1, terminal=True)
    history = loaded.history(tmp_path / "history.csv")
    np.testing.assert_equal(history, advisor.history())
    assert history["recommended"][:-1].tolist() == advices
    # If the chances are right, the inverse chances of each advice add up to about all the rows.
    for advice in "rest", "repair", None:
        inverse = 1 / history["propensity"][history["recommended"] == advice]
        assert inverse.sum() == pytest.approx(3001, abs=3.5 * np.linalg.norm(inverse))
    result = aaq.fit(tmp_path / "history.csv", discount=0.5)
    assert result.basis == "advice"
    assert not any("read as the chance" in note for note in result.notes)
    assert result.rule.advise({"state": ["worn"]}) == ["repair"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the weights of")
@pytest.mark.filterwarnings("ignore:in .* of the rows the advice was certain")
def test_decisions_that_were_not_randomised_can_be_left_out_of_the_history():
    advisor = new(learner="pooled")
    for _ in range(60):
        work(advisor, 30)
        for state in ["ok", "worn"] * 3:
            advisor.report("rest", 0.5, "worn" if state == "ok" else "ok", state=state)
    whole, drawn = (
        aaq.fit(advisor.history(randomised_only=x), discount=0.5) for x in (False, True)
    )
    assert whole.advised_share == 0 < drawn.improvement_low
    assert "leave those rows" in whole.notes[0]


@pytest.mark.slow
def test_it_starts_from_a_log_and_a_bad_log_changes_nothing(informed):
    advisor = aaq.Advisor(informed.states, informed.actions, learner="pooled", advice_cost=0.1)
    log = aaq.simulate(informed, 0.7, steps=20_000, unadvised=0.3)
    for column, cell, message in [
        ("state", "new", "row 7.*'new'.*unknown to the advisor"),
        ("action", "sell", "row 7.*'sell'"),
        ("reward", 1e35, "row 7.*too large"),
    ]:
        bad = log | {column: log[column].copy()}
        bad[column][7] = cell
        with pytest.raises(aaq.InputError, match=message):
            advisor.learn_from(bad)
    with pytest.raises(aaq.InputError, match="needs its reward"):
        advisor.learn_from({name: log[name] for name in ("state", "recommended", "action")})
    assert advisor.steps == 0
    advisor.learn_from(log)
    assert (advisor.steps, len(advisor.history()["state"])) == (20_000, 0)
    assert advisor.adherence.value == pytest.approx(0.7, abs=0.03)
    costly = informed.replace(advice_cost=0.1)
    value = aaq.evaluate(costly, list(advisor.recommendation().values()), 0.7)[0]
    assert value == pytest.approx(aaq.solve(costly, 0.7).start_value, abs=0.2)


def test_a_log_teaches_any_learner_what_its_reports_would():
    rows = {"state": ["ok", "worn"] * 20, "recommended": None, "action": ["rest"] * 39 + ["repair"]}
    rows |= {
        "recommended": [None] * 40,
        "reward": np.arange(40.0),
        "next_state": ["worn", "ok"] * 20,
    }
    told, taught = new(), new()
    for state, _, action, reward, next_state in zip(*rows.values(), strict=True):
        told.report(action, reward, next_state, state=state)
    taught.learn_from(rows)
    assert work(told, 50) == work(taught, 50)
    assert told.recommendation() == taught.recommendation()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: new(learner="fitted"), "can learn the baseline"),
        (lambda: new(learner=aaq.learners.pooled()), "learn_baseline=True"),
        (
            lambda: new(
                advice_cost=1, baseline="first", learner=aaq.learners.blackbox(learn_silence=False)
            ),
            "can keep silent",
        ),
        (lambda: new(learner="pooled").history("history.xlsx"), "written as CSV"),
        (lambda: new().history(), "only the learner 'pooled'"),
    ],
)
def test_what_a_learner_cannot_do_is_refused(use, message):
    with pytest.raises(aaq.InputError, match=message):
        use()
