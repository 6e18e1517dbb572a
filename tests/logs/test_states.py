"""`fit` on simulated logs with states."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    covers,
    fit_trial,
    policy_value,
    reasons,
    trial,
)

import aaq_jax as aaq
from aaq_jax.humans.contrast import Counts, contrast_interval
from aaq_jax.io.writing import write_csv

DECISIONS = "state", "recommended", "action"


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
    fit = fit_trial(log)
    assert (fit.agreement, fit.adherence) == pytest.approx((0.76, 0.2))
    assert np.isnan(fit.value)
    with pytest.warns(aaq.InputWarning, match="cannot be told from habit"):
        fit = fit_trial({name: column[:1000] for name, column in log.items()})
    assert np.isnan(fit.adherence)
    assert (fit.adherence_low, fit.adherence_high) == pytest.approx((0, 0.78), abs=0.005)


def test_what_if_people_followed_less(machine):
    fit = aaq.fit(aaq.simulate(machine, 0.7, unadvised=0.3), adherence=0.3, start=1)
    assert (fit.planned_adherence, round(fit.adherence, 1)) == (0.3, 0.7)
    assert fit.value == pytest.approx(192.83, abs=1.5)
    assert true_value(machine, fit, 0.3) > 192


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


@pytest.mark.slow
def test_advice_is_rare_and_the_coin_stands_when_all_actions_are_alike():
    random = np.random.default_rng(0)
    fits = [fit_trial(lottery(random, 3, 1000, np.zeros((3, 3))), discount=0) for _ in range(300)]
    assert sum(not fit.keeps_baseline.all() for fit in fits) <= 0.05 * 300
    assert 1 <= sum(fit.coin_p_value < 0.05 for fit in fits) <= 0.07 * 300


@pytest.mark.slow
def test_fitted_makes_a_modest_log_of_a_large_problem_useful():
    shop = aaq.envs.inventory(capacity=50)
    log = aaq.simulate(shop, 0.7, steps=5000)
    assert gain(shop, aaq.fit(log, learner="fitted")) > 0.6
    assert aaq.fit(log).advised_share == 0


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
    assert fit_trial({name: log[name] for name in DECISIONS}).adherence == fit.adherence
    pd.read_csv(path).to_csv(path, na_rep="NA")
    with pytest.warns(aaq.InputWarning, match="'NA' is read as no advice"):
        assert aaq.fit(path).value == fit.value


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("a,go,go,much,a", {}, "line 5: reward 'much'"),
        ("a,go,go,1,", {}, "line 5: next_state is empty"),
        ("a,go,fly,1,a", {"baseline": "always:stay"}, "line 5: action 'fly' is neither"),
        ("a,go,go,1,a", {"discount": 1}, "no terminal row"),
        ("a,go,go,1,a", {"start": "z"}, "no state 'z'"),
        ("a,go,go,1,a", {"learner": "fitted"}, "numeric labels"),
    ],
)
def test_a_bad_log_is_named(tmp_path, row, options, message):
    path = tmp_path / "log.csv"
    path.write_text(
        f"state,recommended,action,reward,next_state\na,go,stay,2,a\na,,stay,2,a\na,,stay,2,a\n{row}\n"
    )
    with pytest.raises(aaq.InputError, match=message):
        fit_trial(path, **options)


def test_fixed_advice_needs_the_baseline_and_the_coin(mixed_machine):
    log, habit = aaq.simulate(mixed_machine, 0.5, epsilon=0), habit_table(mixed_machine)
    with pytest.warns(aaq.InputWarning):
        unknown, compared = aaq.fit(log), aaq.fit(log, baseline=habit)
    assert unknown.adherence_low == 0 < 0.5 < unknown.adherence_high < 0.6
    assert (reasons(compared), compared.adherence) == (["no_overlap"], pytest.approx(0.5, abs=0.03))
    fit = aaq.fit(log, baseline=habit, assume="coin")
    assert (fit.basis, fit.improvement_low > 0) == ("coin", True)


def test_a_barely_supported_advice_is_never_given():
    advice = [None] * 250 + ["usual"] * 250 + ["rare"] * 9
    log = {"recommended": advice, "reward": [0, 1] * 250 + [1000] * 9}
    assert fit_trial(log).advised_share == 0


@pytest.mark.parametrize("basis", ["advice", "informed"])
def test_the_values_are_those_of_the_empirical_advice_mdp(informed, basis):
    log = pd.DataFrame(aaq.simulate(informed, 0.7, steps=5000, unadvised=0.3 * (basis == "advice")))
    rule = {4: "repair", 6: "repair", "L": "wait"}

    def value(rule):
        moves, rewards = np.zeros((10, 10)), np.zeros(10)
        for x, rows in log.groupby("state", sort=False):
            if x in rule or basis == "advice":
                weight = rows.recommended.fillna("none") == rule.get(x, "none")
            else:
                others = {u: (rows.recommended != u).sum() for u in informed.actions}
                weight = (rows.action != rows.recommended) / rows.action.map(others)
            here, weight = informed.states.index(x), weight / weight.sum()
            np.add.at(moves[here], rows.next_state.map(informed.states.index).to_numpy(int), weight)
            rewards[here] = weight @ rows.reward - 0.5 * (x in rule)
        return np.linalg.solve(np.eye(10) - 0.9 * moves, rewards)[0]

    fit = aaq.fit(log, evaluate=rule, start=1, advice_cost=0.5, assume=basis)
    assert (fit.basis, fit.value) == (basis, pytest.approx(value(rule)))
    assert fit.baseline_value == pytest.approx(value({}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
@pytest.mark.parametrize(
    ("unadvised", "options"),
    [
        (0.3, {}),
        (0.3, {"adherence": 0.9}),
        (0, {"assume": "informed"}),
        (0, {"assume": "coin"}),
        (0.3, {"assume": "coin", "adherence": 0.4}),
    ],
)
def test_the_margin_is_the_spread_over_logs(mixed_machine, unadvised, options):
    long = aaq.simulate(mixed_machine, 0.7, steps=100 * 6000, unadvised=unadvised)
    rule, level = dict.fromkeys(range(4, 8), "repair"), options.get("adherence", 0.7)
    logs = (
        {k: x[first : first + 6000] for k, x in long.items()} for first in range(0, 600_000, 6000)
    )
    fits = [aaq.fit(log, evaluate=rule, start=1, **options) for log in logs]
    value, low, high = np.transpose(
        [(x.improvement, x.improvement_low, x.improvement_high) for x in fits]
    )
    with_rule, without = (
        policy_value(mixed_machine, [1] * 10, theta * np.isin(np.arange(10), range(3, 7)))[0]
        for theta in (level, 0)
    )
    assert np.isnan(value).sum() <= 4
    assert abs(np.nanmean(value) - with_rule + without) < 0.35 * np.nanstd(value)
    assert 0.85 < np.nanmean(high - low) / (2 * 1.96 * np.nanstd(value)) < 1.35


@pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
def test_adherence_by_advice_is_reported(mixed_machine):
    levels = {"wait": 0.9, "repair": 0.25}
    fit = aaq.fit(aaq.simulate(mixed_machine, levels, unadvised=0.3))
    assert {a: own.value for a, own in fit.adherence_by_advice.items()} == pytest.approx(
        levels, abs=0.04
    )
    assert not aaq.fit(aaq.simulate(mixed_machine, 0.7, unadvised=0.3)).adherence_by_advice
    assert reasons(aaq.fit(aaq.simulate(mixed_machine, levels), assume="informed")) == [
        "adherence_needed"
    ]


def test_episodes_of_a_fixed_length_are_not_taken_for_ones_that_end_by_chance():
    _, shown, noise = trial(8000)
    episode, step = np.divmod(np.arange(8000), 4)
    log = {"recommended": shown, "reward": shown + noise, "episode": episode, "step": step}
    with pytest.warns(aaq.InputWarning):
        fit = fit_trial(log, last_row="ending", evaluate="as-logged")
    assert covers(fit, "improvement", 1 + 0.9 + 0.81 + 0.729)
    assert fit.improvement_low > 1 / (1 - 0.9 * 0.75)
