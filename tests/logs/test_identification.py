"""What `fit` claims about people who are not the paper's coin, and on which basis."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import advice_value, codes, random_informed_problem, reasons

import aaq_jax as aaq
from aaq_jax.humans.contrast import Counts
from aaq_jax.logs.adherence_by_advice import adherence_by_advice
from aaq_jax.logs.plug_in.smoothers import Coordinates, LeastSquares

pytestmark = pytest.mark.filterwarnings("ignore:the log rejects")
quietly = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
BY_ADVICE = {"wait": 0.9, "repair": 0.25}


def trial(*cells, state="all"):
    """One decision a row, from (advice, action, rows with a reward of 0, rows with 1)."""
    rows = [
        (state, advice, action, reward, None, True)
        for advice, action, *counts in cells
        for reward, count in enumerate(counts)
        for _ in range(count)
    ]
    names = "state", "recommended", "action", "reward", "next_state", "terminal"
    return pd.DataFrame(rows, columns=names)


@pytest.fixture(scope="module")
def vitamin_a():
    """Deaths and survivors in the trial that Sommer and Zeger (1991) report."""
    return trial((None, "no", 74, 11_514), ("yes", "no", 34, 2385), ("yes", "yes", 12, 9663))


def harmful(state="all"):
    """Those who take the treatment would have done well anyway."""
    cells = (None, "skip", 900, 1100), ("treat", "skip", 700, 300), ("treat", "treat", 300, 700)
    return trial(*cells, state=state)


def true_improvement(problem, fit, adherence=0.7):
    advice = {row["state"]: row["recommendation"] for row in fit.rows()}
    indices = [
        -1 if advice[x] is None else problem.actions.index(advice[x]) for x in problem.states
    ]
    silence = [-1] * len(indices)
    return (advice_value(problem, indices, adherence) - advice_value(problem, silence, adherence))[
        0
    ]


@pytest.mark.slow
def test_vitamin_a_gives_the_effect_of_the_randomised_offer(vitamin_a):
    seen = 'those who did "no" against advice fared worse than those who did it unasked'
    with pytest.warns(aaq.InputWarning, match=seen):
        fits = [aaq.fit(vitamin_a, seed=seed) for seed in range(8)]
    for fit in fits:
        assert (fit.basis, fit.caveat, fit.rows()[0]["recommendation"]) == ("advice", "", "yes")
        assert fit.improvement == pytest.approx(0.0026, abs=0.0006)
        assert fit.improvement_low < 0.00258 < fit.improvement_high < 0.0045
    table = scipy.stats.chi2_contingency([[74, 11_514], [34, 2385]], correction=False)
    assert fit.coin_p_value == pytest.approx(table.pvalue, rel=0.01)
    assert fit.coin_evidence[0].difference == pytest.approx(74 / 11_588 - 34 / 2419)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_vitamin_a_gives_the_same_with_features(vitamin_a, seed):
    fit = aaq.fit(vitamin_a, features=["state"], seed=seed)
    assert (fit.advised_share, fit.improvement) == (1, pytest.approx(0.00258, abs=1e-4))


def test_a_given_rule_gets_the_difference_in_means(vitamin_a):
    offered, others = (vitamin_a.reward[vitamin_a.recommended.notna() == arm] for arm in (1, 0))
    fit = aaq.fit(vitamin_a, evaluate="always:yes")
    assert (fit.value, fit.baseline_value) == pytest.approx((offered.mean(), others.mean()))
    margin = 1.96 * np.hypot(offered.sem(), others.sem())
    assert fit.improvement_high - fit.improvement == pytest.approx(margin, rel=1e-3)
    dear = aaq.fit(vitamin_a, evaluate="always:yes", advice_cost=0.001)
    assert dear.improvement == pytest.approx(fit.improvement - 0.001)
    assert aaq.fit(vitamin_a, advice_cost=0.003).rows()[0]["recommendation"] is None


def test_stronger_assumptions_say_that_the_log_rejects_them(vitamin_a):
    by_coin = aaq.fit(vitamin_a, assume="coin")
    assert by_coin.improvement == pytest.approx(0.0052, abs=1e-4)
    assert "this log rejects" in repr(by_coin).splitlines()[1]
    what_if = aaq.fit(vitamin_a, adherence=1, evaluate="always:yes")
    assert what_if.improvement == pytest.approx(0.00258 / 0.8, rel=2e-3)
    assert (what_if.basis, "newly follow" in what_if.assumption) == ("informed", True)
    assert "this log rejects" in what_if.caveat


def test_advice_that_does_harm_is_not_given():
    fit = aaq.fit(harmful())
    assert (fit.rows()[0]["recommendation"], fit.improvement_high) == (None, 0)
    assert aaq.fit(harmful(), evaluate="always:treat").improvement == pytest.approx(-0.05)
    assert aaq.fit(harmful(), assume="coin").rows()[0]["recommendation"] == "treat"


def test_the_command_gives_no_advice_that_does_harm(cli):
    harmful().to_csv("trial.csv", index=False)
    data = cli("fit", "trial.csv", "--json")
    assert (data["states"][0]["recommendation"], data["improvement"]) == (None, 0)


@quietly
def test_a_state_that_was_always_advised_gets_no_advice_and_no_stronger_assumption():
    always_advised = harmful("other").dropna(subset="recommended")
    helpful = harmful().assign(reward=lambda log: 1 - log.reward)
    fit = aaq.fit(pd.concat([helpful, always_advised]))
    assert (fit.basis, fit.advise({"state": ["all", "other"]})) == ("advice", ["treat", None])
    assert "in state 'other' the log does not show" in " ".join(fit.notes).replace(",", "")


@quietly
def test_a_rejected_coin_is_not_trusted_where_it_alone_is_left():
    unfollowed = trial((None, "skip", 600, 400), (None, "treat", 200, 800))
    unfollowed = pd.concat(
        [unfollowed, trial(("treat", "skip", 900, 100), ("treat", "treat", 0, 1000))]
    )
    fit = aaq.fit(unfollowed, adherence=0.5)
    assert (fit.basis, reasons(fit), fit.advised_share) == ("coin", ["coin_rejected"], 0)
    assert "adherence_too_low_to_scale" in codes(fit)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("features", [None, ["state"]])
def test_a_rare_alert_with_a_holdout_needs_no_stronger_assumption(features):
    usual = trial((None, "skip", 15_000, 15_000), state="usual")
    risky = trial((None, "skip", 300, 200), ("treat", "skip", 100, 50), ("treat", "treat", 50, 300))
    fit = aaq.fit(pd.concat([usual, risky]), features=features)
    assert (fit.basis, fit.advise({"state": ["usual", "all"]})) == ("advice", [None, "treat"])
    assert fit.improvement == pytest.approx(0.3 / 31, rel=0.05)


def test_a_small_holdout_in_many_strata_is_still_used():
    cells = (None, "skip", 2, 2), ("treat", "skip", 49, 21), ("treat", "treat", 30, 40)
    log = pd.concat([trial(*cells, state=stratum) for stratum in range(40)])
    fit = aaq.fit(log, evaluate="always:treat")
    assert (fit.basis, fit.improvement) == ("advice", pytest.approx(61 / 140 - 0.5))


def test_a_mean_of_few_rows_gets_students_interval():
    fit = aaq.fit(trial((None, "no", 2, 3), ("yes", "yes", 1000, 1000)), evaluate="always:yes")
    margin = scipy.stats.t.ppf(0.975, 4) * scipy.stats.sem([0, 0, 1, 1, 1])
    assert fit.improvement - fit.improvement_low == pytest.approx(margin, rel=0.02)


@quietly
def test_an_unknown_adherence_gives_advice_only_on_request_and_over_its_range():
    log = trial(("yes", "no", 400, 100), ("yes", "yes", 300, 1200))
    assert reasons(aaq.fit(log)) == ["adherence_needed"]
    fit = aaq.fit(log, assume="coin")
    assert (fit.improvement_low, fit.tentative.all()) == (pytest.approx(0, abs=1e-9), True)
    assert fit.improvement_high > 0.75 * (0.8 - 0.2)


def test_an_outcome_that_hardly_varies_is_flagged():
    log = trial((None, "no", 1, 999), ("yes", "no", 0, 400), ("yes", "yes", 0, 600))
    with pytest.warns(aaq.InputWarning, match="in only 1 of the rows"):
        aaq.fit(log, evaluate="always:yes")


def test_a_rare_state_does_not_force_the_coin_on_a_trial(vitamin_a):
    rare = trial(("yes", "yes", 0, 40), ("yes", "no", 30, 10), state="rare")
    with pytest.warns(aaq.InputWarning, match="in state 'rare', the log does not show"):
        fit = aaq.fit(pd.concat([vitamin_a, rare]), start="all")
    assert (fit.basis, fit.keeps_baseline.tolist()) == ("advice", [False, True])
    with pytest.warns(aaq.InputWarning):
        there = aaq.fit(pd.concat([vitamin_a, rare]), start="rare", evaluate="always:yes")
    assert (there.improvement, "rule_outside_overlap" in codes(there)) == (pytest.approx(0), True)
    assert there.value_high - there.value > 2 * vitamin_a.reward.std()


@pytest.mark.filterwarnings("ignore:adherence differs")
def test_a_state_with_one_action_does_not_force_the_coin():
    problem = random_informed_problem(0, states=8)
    assert problem.mdp.available.sum(axis=1).min() == 1
    assert aaq.fit(aaq.simulate(problem, 0.6, steps=5000), evaluate={0: None}).basis == "informed"


@pytest.mark.filterwarnings("ignore:adherence differs")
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
                other_advice = rows.action.map(
                    {u: (rows.recommended != u).sum() for u in BY_ADVICE}
                )
                weight = (rows.action != rows.recommended) / other_advice
            here, weight = informed.states.index(x), weight / weight.sum()
            np.add.at(moves[here], rows.next_state.map(informed.states.index).to_numpy(int), weight)
            rewards[here] = weight @ rows.reward - 0.5 * (x in rule)
        return np.linalg.solve(np.eye(10) - 0.9 * moves, rewards)[0]

    fit = aaq.fit(log, evaluate=rule, start=1, advice_cost=0.5)
    assert (fit.basis, fit.value) == (basis, pytest.approx(value(rule)))
    assert fit.baseline_value == pytest.approx(value({}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:adherence differs", "ignore:people change")  # by chance
@pytest.mark.parametrize(("unadvised", "what_if"), [(0.3, None), (0, None), (0.3, 0.9)])
def test_the_margin_is_the_spread_over_logs(informed, unadvised, what_if):
    long = aaq.simulate(informed, 0.7, steps=100 * 6000, unadvised=unadvised)
    fits = [
        aaq.fit(
            {name: column[first : first + 6000] for name, column in long.items()},
            evaluate=dict.fromkeys(range(4, 8), "repair"),
            adherence=what_if,
            start=1,
        )
        for first in range(0, 100 * 6000, 6000)
    ]
    errors = np.array([fit.improvement for fit in fits]) - true_improvement(
        informed, fits[0], what_if or 0.7
    )
    margin = np.mean([fit.improvement_high - fit.improvement_low for fit in fits]) / 2
    assert abs(errors.mean()) < 0.35 * errors.std()
    assert 0.85 < margin / (1.96 * errors.std()) < 1.35


@pytest.mark.slow
def test_the_informed_operator_gets_silence_where_they_know_better(informed):
    log = aaq.simulate(informed, 0.7, steps=100_000, unadvised=1 / 3)
    with pytest.warns(aaq.InputWarning, match='"wait" as advised fared worse'):
        fit = aaq.fit(log, start=1)
    truth = true_improvement(informed, fit)
    assert [row["recommendation"] for row in fit.rows()[:3]] == [None] * 3
    assert fit.improvement_low < truth < fit.improvement_high
    assert truth > 0.97 * (195.8105 - 191.6408)
    by_coin = aaq.fit(log, start=1, assume="coin")
    assert true_improvement(informed, by_coin) < 0.6 * truth < truth < by_coin.improvement_low


def test_a_cost_makes_advice_rarer(machine):
    fit = aaq.fit(aaq.simulate(machine, 0.7, unadvised=0.3), advice_cost=2, start=1)
    assert [row["recommendation"] for row in fit.rows()[:3]] == [None] * 3
    truth = true_improvement(machine.replace(advice_cost=2), fit)
    assert truth == pytest.approx(192.3326 - 183.1144, rel=0.05)
    assert fit.improvement == pytest.approx(truth, abs=fit.improvement_high - fit.improvement_low)


@pytest.mark.parametrize("unadvised", [0, 0.3])
def test_adherence_by_advice_is_reported(mixed_machine, unadvised):
    log = aaq.simulate(mixed_machine, BY_ADVICE, unadvised=unadvised)
    with pytest.warns(aaq.InputWarning, match=r'θ is 0\.2\d .* for "repair", 0\.[89]\d .* "wait"'):
        fit = aaq.fit(log)
    levels = {advice: level.value for advice, level in fit.adherence_by_advice.items()}
    assert (levels, fit.coin_p_value < 1e-6) == (pytest.approx(BY_ADVICE, abs=0.04), True)


def test_the_intervals_by_advice_cover():
    random, levels, covered = np.random.default_rng(0), np.array([0.8, 0.3, 0.5]), []
    for _ in range(150):
        baseline = random.dirichlet(np.ones(3), 5)
        laws = levels[:, None] * np.eye(3) + (1 - levels[:, None]) * baseline[:, None]
        taken = random.multinomial(100, laws).astype(float)  # [state, advice, action]
        followed = taken.diagonal(axis1=1, axis2=2)
        unadvised = random.multinomial(40, baseline).astype(float)
        counts = Counts(taken.sum(axis=2), followed, taken.sum(axis=1) - followed, unadvised)
        found = adherence_by_advice(counts, None).adherence
        covered += [level.low <= levels[advice] <= level.high for advice, level in found.items()]
    assert len(covered) > 400
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.filterwarnings("ignore:for .* of the rows", "ignore:state has 500 values")
def test_a_bias_that_many_small_states_share_is_found():
    random = np.random.default_rng(0)
    state, frail, shown = random.integers(500, size=4000), *(random.random((2, 4000)) < 0.5)
    log = {"state": state, "recommended": np.where(shown, "yes", None), "next_state": state}
    log |= {"action": np.where(shown & ~frail, "yes", "no"), "reward": random.normal(state - frail)}
    assert aaq.fit(log, discount=0).coin_p_value < 1e-6


def test_least_squares_on_factors_is_ridge_regression_on_their_products():
    random = np.random.default_rng(0)
    features = Coordinates(random.normal(size=(6, 3)), random.normal(size=(4, 2)), ridge=1.0)
    counts, noise, law = random.integers(4, size=(6, 4)) * 1.0, *random.random((2, 6, 4))
    smoother, design = LeastSquares(counts, features), np.kron(*features[:2])
    inverse = np.linalg.inv(design.T * counts.ravel() @ design + np.eye(6))
    totals = counts * noise
    mean = totals.sum() / counts.sum()
    fitted = mean + design @ inverse @ design.T @ (totals - mean * counts).ravel()
    np.testing.assert_allclose(smoother.project(totals).ravel(), fitted)
    covariance = inverse @ (design.T * totals.ravel() @ design + mean * np.eye(6)) @ inverse
    by_pair = design.reshape(6, 4, 6)
    gap = by_pair - np.einsum("xu,xuk->xk", law, by_pair)[:, None]
    expected = ((gap @ covariance) * gap).sum(axis=-1)
    np.testing.assert_allclose(smoother.variances(noise, law).of_difference, expected)


@pytest.mark.slow
def test_a_rule_from_a_file_and_the_json_keys(cli):
    cli("simulate", "machine-replacement", "--unadvised", 0.3, "--out", "log.csv")
    chosen = cli("fit", "log.csv", "--advice-cost", 0.5, "--out", "chosen", "--json")
    flags = "fit", "log.csv", "--advice-cost", 0.5, "--evaluate", "chosen/advice.csv"
    given = cli(*flags, "--json")
    assert (given["basis"], given["evaluated"], given["advice_cost"]) == ("advice", True, 0.5)
    assert given["improvement_high"] == pytest.approx(chosen["improvement_high"])
    assert given["improvement"] >= chosen["improvement"]
    assert 0 < given["coin_p_value"] == chosen["coin_p_value"] <= 1
    assert "one of the inputs" in cli(*flags, "--out", "chosen", status=2)


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("always:fly", {}, "no action 'fly'"),
        ("nothing.csv", {}, "is no file"),
        ("state,note\nall,treat", {}, "needs the columns state and recommended"),
        ("state,action\nall,fly", {}, "line 2: there is no action 'fly'"),
        ("state,action\nall,treat\nall,skip", {}, "line 2: state 'all' has several rows"),
        ("state,action\nsome,treat", {}, "none of the log's states"),
        ("always:skip", {"assume": "advice"}, "the weakest that it allows is coin"),
        (None, {"assume": "luck"}, "assume must be one of"),
        (None, {"assume": "advice", "adherence": 0.9}, "needs the basis informed"),
        (None, {"advice_cost": -1}, "advice_cost"),
    ],
)
def test_a_bad_rule_or_assumption_is_named(tmp_path, rule, options, message):
    if rule and "\n" in rule:
        Path(tmp_path / "rule.csv").write_text(rule)
        rule = tmp_path / "rule.csv"
    with pytest.raises(aaq.InputError, match=f"(?i){message}"):
        aaq.fit(harmful(), evaluate=rule, **options)
