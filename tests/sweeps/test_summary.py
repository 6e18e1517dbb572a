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
    assert "no advice can raise the value" in parts(result([0], [1, 0]))[0]


def test_diverged_runs_are_counted():
    swept = result([0.5], [1, 0])
    swept.diverged[1] = True
    assert "Runs that diverged (2)" in parts(swept)[1]


def test_learners_names_stay_as_they_are():
    swept = result([0.5, 1], [1, 0, 0], learners=("my_own", "θ", "<b>\x1b"))
    assert parts(swept)[2][0].endswith(r"best value my_own θ <b>\x1b")
    assert "<b>" not in swept._repr_html_()
