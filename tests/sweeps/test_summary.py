"""What a sweep prints, from results whose means are known."""

import dataclasses

import numpy as np
import pytest

import aaq_jax as aaq


def result(levels, gains, learners=("aware", "blind"), baseline=100.0, scale=1.0):
    """Advice can add 10·θ. Of two seeds, one gains 0.01 less than `gains`, and one as much more."""
    levels = np.array(levels)
    gain = np.reshape(gains, (-1, 1, 1, 1)) + np.array([[-0.01], [0.01]])
    value = scale * (baseline + 10 * levels[:, None, None] * gain)
    estimate = np.full(value.shape, np.nan)
    estimate[0] = levels[:, None, None]
    return aaq.SweepResult(
        learners=learners,
        adherence=levels,
        seeds=np.arange(2),
        checkpoints=np.array([5000]),
        value=value,
        estimated_value=value,
        adherence_estimate=estimate,
        average_reward=value / 10,
        diverged=np.zeros(value.shape, bool),
        recommendation=np.zeros(value.shape, int),
        optimal_value=scale * (baseline + 10 * levels),
        blind_value=levels,
        baseline_value=scale * baseline,
        baseline_reward=0.0,
        settings={"problem": "pump"},
        timings={},
    )


def parts(swept):
    """The finding, the caption, and the table's lines with single spaces."""
    finding, caption, table = repr(swept).split("\n\n")
    rows = [" ".join(line.split()) for line in table.splitlines()]
    return finding.replace("\n", " "), caption.replace("\n", " "), rows


def test_it_leads_with_the_finding_and_leaves_out_levels_that_say_nothing():
    finding, caption, table = parts(result([0, 0.25, 0.75], [0.9, 0.5]))
    assert finding == (
        "pump: at adherence θ = 0.75, the best advice raises the value from 100.00 to 107.50. "
        "After 5,000 decisions, aware gets 90.0% of that gain and blind 50.0%."
    )
    assert "mean of 2 seeds" in caption
    assert table == [  # Student's quantile for two seeds is 12.7
        "θ estimated θ best value aware blind",
        "0.25 0.250 102.50 90.0 ± 12.7 50.0 ± 12.7",
        "0.75 0.750 107.50 90.0 ± 12.7 50.0 ± 12.7",
    ]


def test_one_level_has_a_row_for_each_learner():
    assert parts(result([0.7], [0.9, -0.5]))[2][1:] == [
        "aware 90.0 ± 12.7 106.30 0.700 10.630",
        "blind -50.0 ± 12.7 96.50 - 9.650",
    ]


def test_many_levels_are_thinned_and_it_says_so():
    _, caption, table = parts(result(np.linspace(0, 1, 101), [1, 1]))
    assert "at 11 of 101 levels" in caption
    assert [table[1].split()[0], table[-1].split()[0], len(table)] == ["0.01", "1.00", 12]


@pytest.mark.parametrize(("scale", "best"), [(1e-5, "0.0010500"), (1e7, "1,050,000,000")])
def test_a_column_has_one_format_at_any_scale(scale, best):
    assert parts(result([0.5, 1], [1, 1], scale=scale))[2][1].split()[2] == best


def test_with_no_optimum_or_nothing_to_gain_it_gives_values():
    swept = result([0.5, 1], [1, 0])
    finding, _, table = parts(dataclasses.replace(swept, optimal_value=np.full(2, np.nan)))
    assert finding.endswith("After 5,000 decisions, aware reaches 105.00 and blind 100.00.")
    assert table[:2] == ["θ estimated θ aware blind", "0.5 0.500 105.00 ± 0.64 100.00 ± 0.64"]
    assert "even the best advice adds nothing" in parts(result([0], [1, 0]))[0]


def test_harm_is_shown_where_advice_cannot_help():
    swept = dataclasses.replace(result([0.7, 1], [0, -1]), optimal_value=np.array([100.0, 110]))
    finding, caption, table = parts(swept)
    assert finding == (
        "pump: at adherence θ = 0.7, even the best advice adds nothing to the habit's value of "
        "100.00. After 5,000 decisions, aware reaches 100.00 and blind 93.00."
    )
    assert caption.startswith("Value")
    assert table[1:] == [
        "0.7 0.700 100.00 100.00 ± 0.89 93.00 ± 0.89",
        "1.0 1.000 110.00 100.00 ± 1.27 90.00 ± 1.27",
    ]


def test_the_cost_of_advice_that_nobody_follows_is_shown():
    swept = result([0, 0.5], [1, 1])
    swept.value[:, 0] -= 20
    assert parts(swept)[2][1] == "0.0 0.000 100.00 80.00 ± 0.00 80.00 ± 0.00"


def test_a_rise_too_small_to_have_a_gain_is_not_denied():
    assert "from 1.0000e-10 to 1.0700e-10" in parts(result([0.7], [1, 1], scale=1e-12))[0]


def test_five_learners_fit_the_width():
    swept = result([0.5, 1], [0.9] * 5, learners=("aware", "blind", "blackbox", "fitted", "pooled"))
    assert max(map(len, repr(swept).splitlines())) <= 80


def test_diverged_runs_are_counted():
    swept = result([0.5], [1, 0])
    swept.diverged[1] = True
    assert "Runs that diverged (2)" in parts(swept)[1]


def test_learners_names_stay_as_they_are():
    swept = result([0.5, 1], [1, 0, 0], learners=("my_own", "θ", "<b>\x1b"))
    assert parts(swept)[2][0].endswith(r"best value my_own θ <b>\x1b")
    assert "<b>" not in swept._repr_html_()
