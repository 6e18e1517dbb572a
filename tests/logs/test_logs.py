"""`fit` on simulated logs."""

import numpy as np
import pandas as pd
import pytest
from helpers import policy_value

import aaq_jax as aaq
from aaq_jax.files.writing import write_csv
from aaq_jax.humans.contrast import Counts, contrast_interval
from aaq_jax.logs.plug_in.model import EmpiricalMDP

DECISIONS = "state", "recommended", "action"
few_rows = pytest.mark.filterwarnings("ignore:only .* rows value the advice")


def true_value(problem, fit, adherence=0.7):
    advice = {row["state"]: row["recommendation"] for row in fit.rows()}
    shown = np.array([advice.get(state) is not None for state in problem.states])
    indices = [
        problem.actions.index(advice[x]) if told else 0
        for x, told in zip(problem.states, shown, strict=True)
    ]
    return policy_value(problem, indices, adherence * shown) @ problem.mdp.start


def gain(problem, fit):
    baseline, best = (aaq.solve(problem, level).start_value for level in (0, 0.7))
    return (true_value(problem, fit) - baseline) / (best - baseline)


def habit_table(problem):
    state, action = np.nonzero(problem.baseline)
    labels = np.array(problem.states, object)[state], np.array(problem.actions, object)[action]
    return {"state": labels[0], "action": labels[1], "probability": problem.baseline[state, action]}


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("name", ["machine", "mixed_machine"])
def test_a_long_log_gives_adherence_baseline_and_advice(name, given, request):
    problem = request.getfixturevalue(name)
    fit = aaq.fit(
        aaq.simulate(problem, 0.7), baseline=habit_table(problem) if given else None, start=1
    )
    assert fit.adherence == pytest.approx(0.7, abs=0.015)
    assert fit.agreement > 0.8
    assert gain(problem, fit) > 0.95
    assert fit.value == pytest.approx(true_value(problem, fit), abs=fit.value_high - fit.value_low)
    assert fit.improvement_low > 0
    assert fit.visits.sum() == 20_000
    order = np.ix_(
        [fit.states.index(x) for x in problem.states],
        [fit.actions.index(u) for u in problem.actions],
    )
    np.testing.assert_allclose(fit.baseline[order], problem.baseline, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "actions", "rows"), [(5, 2, 500), (100, 20, 600)])
@pytest.mark.parametrize("concentration", [0.02, 1.0])
def test_the_interval_covers_even_when_states_have_few_rows(states, actions, rows, concentration):
    random, covered = np.random.default_rng(0), 0
    baseline = random.dirichlet(np.full(actions, concentration), states)
    for _ in range(400):
        state, advice = random.integers(states, size=rows), random.integers(actions, size=rows)
        shown = random.random(rows) < 0.8
        habit = (random.random((rows, 1)) > baseline[state].cumsum(axis=1)).sum(axis=1)
        action = np.where(shown & (random.random(rows) < 0.4), advice, habit)
        counts = np.zeros((4, states, actions))
        masks = shown, shown & (action == advice), shown & (action != advice), ~shown
        for table, column, mask in zip(
            counts, (advice, action, action, action), masks, strict=True
        ):
            np.add.at(table, (state[mask], column[mask]), 1)
        _, low, high = contrast_interval(Counts(*counts))
        covered += low <= 0.4 <= high
    assert 0.92 <= covered / 400 <= 0.98


def test_raw_agreement_is_not_adherence():
    log = {
        "state": ["case"] * 2000,
        "recommended": ["release"] * 1000 + [None] * 1000,
        "action": ["release"] * 760 + ["hold"] * 240 + ["release"] * 700 + ["hold"] * 300,
    }
    fit = aaq.fit(log)
    assert (fit.agreement, fit.adherence) == pytest.approx((0.76, 0.2))
    assert np.isnan(fit.value)
    with pytest.warns(aaq.InputWarning, match="cannot tell adherence from habit"):
        fit = aaq.fit({name: column[:1000] for name, column in log.items()})
    assert np.isnan(fit.adherence)
    assert (fit.adherence_low, fit.adherence_high) == pytest.approx((0, 0.78), abs=0.005)


def test_fixed_advice_needs_the_baseline(mixed_machine):
    log = aaq.simulate(mixed_machine, 0.5, epsilon=0)
    with pytest.warns(aaq.InputWarning) as warned:
        fit = aaq.fit(log)
    assert "cannot tell" in str(warned[0].message)
    assert fit.adherence_low == 0 < 0.5 < fit.adherence_high < 0.6
    with pytest.warns(aaq.InputWarning, match="compare rows by the action taken"):
        fit = aaq.fit(log, baseline=habit_table(mixed_machine))
    assert fit.adherence == pytest.approx(0.5, abs=0.03)
    assert (fit.basis, np.isnan(fit.coin_p_value), fit.improvement_low > 0) == ("coin", True, True)
    assert "untested" in next(line for line in repr(fit).splitlines() if "improvement" in line)


@pytest.mark.parametrize("given", [False, True])
def test_adherence_that_differs_by_state_is_flagged(machine, given):
    log = aaq.simulate(machine, np.where(np.arange(10) == 2, 0.3, 0.7))
    with pytest.warns(aaq.InputWarning, match=r"differs by state: about 0\.[23]\d in state 3"):
        aaq.fit(log, baseline=habit_table(machine) if given else None)


def test_what_if_people_followed_less(machine):
    fit = aaq.fit(aaq.simulate(machine, 0.7), adherence=0.3, start=1)
    assert (fit.planned_adherence, round(fit.adherence, 1)) == (0.3, 0.7)
    assert fit.value == pytest.approx(192.83, abs=1)
    assert true_value(machine, fit, 0.3) > 192.3


def lottery(random, states, rows, effect):
    """One decision a row, among three actions, with a quarter of the advice withheld."""
    state, advice, habit = random.integers([[states], [4], [3]], size=(3, rows))
    action = np.where((advice < 3) & (random.random(rows) < 0.7), advice, habit)
    return {
        "state": state,
        "recommended": np.where(advice < 3, advice, None),
        "action": action,
        "reward": effect[state, action] + random.normal(size=rows),
        "next_state": state,
    }


may_reject = pytest.mark.filterwarnings("ignore:the log rejects", "ignore:adherence differs")


@pytest.mark.slow
@may_reject
def test_advice_is_rare_and_the_coin_stands_when_all_actions_are_alike():
    random = np.random.default_rng(0)
    fits = [aaq.fit(lottery(random, 3, 1000, np.zeros((3, 3))), discount=0) for _ in range(300)]
    assert sum(not fit.keeps_baseline.all() for fit in fits) <= 0.05 * 300
    assert 1 <= sum(fit.coin_p_value < 0.05 for fit in fits) <= 0.07 * 300


@pytest.mark.slow
@may_reject
def test_cross_fitting_takes_out_what_the_choice_adds_by_luck():
    random, errors = np.random.default_rng(0), []
    for _ in range(30):
        effect = 0.15 * random.normal(size=(40, 3)) + np.pad([[3]], ((0, 39), (0, 2)))
        log = lottery(random, 40, 8000, effect)
        fit = aaq.fit(log, discount=0)
        advantage = 0.7 * (effect - effect.mean(axis=1, keepdims=True))
        truth = (advantage[range(40), fit.recommendation] * ~fit.keeps_baseline).mean()
        rule = {row["state"]: row["recommendation"] for row in fit.rows()}
        on_the_same_rows = aaq.fit(log, discount=0, evaluate=rule).improvement
        errors.append([fit.improvement - truth, on_the_same_rows - truth])
    corrected, uncorrected = np.mean(errors, axis=0)
    assert abs(corrected) < uncorrected / 3


@few_rows
def test_a_barely_supported_action_is_never_advised():
    action = ["usual"] * 500 + ["rare"] * 9
    log = {"state": [0] * 509, "recommended": action, "action": action, "next_state": [0] * 509}
    log["reward"] = [0, 1] * 250 + [1000] * 9
    options = {"baseline": "always:usual", "assume": "coin"}
    (row,) = aaq.fit(log, **options).rows()
    assert (row["recommendation"], row["keeps_baseline"]) == ("usual", True)
    assert aaq.fit(log, **options, min_visits=2).rows()[0]["recommendation"] == "rare"


@pytest.mark.slow
def test_small_logs_of_a_mixed_habit_rarely_make_things_worse(mixed_machine):
    log, worse = aaq.simulate(mixed_machine, 0.7), 0
    for first in range(0, 20_000, 200):
        with pytest.warns(aaq.InputWarning):
            fit = aaq.fit({name: column[first : first + 200] for name, column in log.items()})
        worse += gain(mixed_machine, fit) < -1e-9
    assert worse <= 5


@pytest.mark.slow
def test_fitted_makes_a_modest_log_of_a_large_problem_useful():
    shop = aaq.envs.inventory(capacity=50)
    log = aaq.simulate(shop, 0.7, steps=5000)
    assert gain(shop, aaq.fit(log, learner="fitted")) > 0.6
    assert gain(shop, aaq.fit(log)) == pytest.approx(0, abs=0.05)


def test_episodes_that_end_and_discount_one():
    problem = aaq.envs.shortcut(discount=1)
    fit = aaq.fit(aaq.simulate(problem, 0.97, restart="start"), discount=1)
    assert [row["recommendation"] for row in fit.rows()[:2]] == ["turn", "turn"]
    assert fit.value == pytest.approx(aaq.solve(problem, 0.97).start_value, abs=0.1)


@pytest.mark.slow
def test_files_frames_and_columns_agree(machine, tmp_path):
    log, path = aaq.simulate(machine, 0.7, unadvised=0.3), tmp_path / "log.csv"
    write_csv(path, log)
    fit = aaq.fit(log)
    assert fit.adherence == pytest.approx(0.7, abs=0.02)
    for other in path, pd.read_csv(path), pd.read_csv(path).convert_dtypes():
        assert (aaq.fit(other).value, aaq.fit(other).rows()) == (fit.value, fit.rows())
    assert aaq.fit({name: log[name] for name in DECISIONS}).adherence == fit.adherence
    pd.read_csv(path).to_csv(path, na_rep="NA")
    with pytest.warns(aaq.InputWarning, match="'NA' is read as no advice"):
        assert aaq.fit(path).value == fit.value


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("a,go,,1,a", {}, "line 3: action is empty"),
        ("a,go,go,much,a", {}, "line 3: reward 'much'"),
        ("a,go,go,1,", {}, "line 3: next_state is empty"),
        ("a,go,fly,1,a", {"baseline": "always:stay"}, "line 3: action 'fly' is neither"),
        ("a,go,go,1,a", {"discount": 1}, "no terminal row"),
        ("a,go,go,1,a", {"start": "z"}, "no state 'z'"),
        ("a,go,go,1,a", {"learner": "fitted"}, "numeric labels"),
    ],
)
def test_a_bad_log_is_named(tmp_path, row, options, message):
    path = tmp_path / "log.csv"
    path.write_text(f"state,recommended,action,reward,next_state\na,go,stay,0,a\n{row}\n")
    with pytest.raises(aaq.InputError, match=message):
        aaq.fit(path, **options)


@pytest.mark.parametrize("adherence", [None, 0.3])
def test_no_advice_is_evaluated_twice_on_the_same_rows(machine, monkeypatch, adherence):
    evaluated, evaluate = [], EmpiricalMDP._evaluate

    def noting(model, advice, level):
        if model.log.weights.sum() == 20_000:
            weights = model.coin_weight.tobytes()
            evaluated.append((weights, advice.tobytes(), level.adherence, level.scale.tobytes()))
        return evaluate(model, advice, level)

    monkeypatch.setattr(EmpiricalMDP, "_evaluate", noting)
    assert aaq.fit(aaq.simulate(machine, 0.7), adherence=adherence).improvement > 0
    assert len(set(evaluated)) == len(evaluated) >= 4
