"""Every figure names its marks, hides none of them, and keeps its legend off the data."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import sweep
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import aaq_jax as aaq
from aaq_jax.figures.style import new_panels

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def swept(machine):
    return sweep(machine, [0.3, 0.7], learners=["aware", "blind"], seeds=4, steps=200)


def legend(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def assert_readable(figure):
    figure.draw_without_rendering()
    for ax in figure.axes:
        box = ax.get_legend().get_window_extent()
        assert figure.bbox.contains(*box.min)
        assert figure.bbox.contains(*box.max)
        assert not box.overlaps(ax.xaxis.label.get_window_extent())
        assert not any(box.overlaps(other.bbox) for other in figure.axes)
        assert ax.bbox.height > 2 * figure.dpi
        named = {to_rgb(line.get_color()) for line in ax.get_legend().get_lines()}
        for line in ax.lines:
            assert to_rgb(line.get_color()) in named
            points = line.get_transform().transform(line.get_xydata())
            assert all(ax.bbox.padded(1).contains(*p) for p in points if np.isfinite(p).all())


def test_a_sweeps_figure_shows_the_estimate_of_adherence_and_names_its_bands(swept):
    first, _, _ = aaq.plot.sweep(swept)
    assert_readable(first.figure)
    estimates = first.figure.axes[3]
    assert legend(estimates) == ["aware", "true θ: 0.7", "95% interval of the mean of 4 seeds"]
    expected = swept.adherence_estimate[0, 1].mean(axis=0)
    np.testing.assert_allclose(estimates.lines[0].get_ydata(), expected)


def test_a_sweep_is_drawn_on_three_given_axes_too(swept):
    axes = Figure().subplots(1, 3)
    assert aaq.plot.sweep(swept, axes=axes) is axes
    assert axes[0].figure.get_suptitle() == ""


def test_a_sweeps_figure_names_the_problem_as_text(machine, swept):
    assert aaq.plot.sweep(swept)[0].figure.get_suptitle() == "machine-replacement"
    priced = sweep(machine.replace(name=r"$5 to $\bad{"), seeds=4, steps=200)
    figure = aaq.plot.convergence(priced).figure
    assert_readable(figure)
    assert figure.get_suptitle() == r"\$5 to \$\bad{"


def test_a_panel_among_others_does_not_name_the_whole_figure(swept):
    assert aaq.plot.convergence(swept, ax=new_panels(2)[0]).figure.get_suptitle() == ""


def test_a_sweep_with_one_seed_and_no_estimate_says_so(machine):
    axes = aaq.plot.sweep(sweep(machine, learners="blind", seeds=1, steps=20))
    assert axes[0].figure.axes[3].get_title() == "No learner here estimates θ, one seed"
    assert not any("interval" in entry for entry in legend(axes[0]))


def test_a_profile_says_what_changes_at_each_threshold(machine):
    values, slopes = aaq.plot.profile(aaq.profile(machine))
    assert_readable(values.figure)
    assert legend(slopes)[2:] == [
        f'from θ = {level}, "wait", not "repair", in state {state}'
        for state, level in enumerate([0.186, 0.397, 0.629, 0.934], 1)
    ]


def test_a_profile_with_many_thresholds_names_some_and_counts_the_rest(machine):
    found, edges = aaq.profile(machine), np.linspace(0, 1, 32)
    advice = np.random.default_rng(0).integers(2, size=(31, 10))
    segments = tuple(map(type(found.segments[0]), edges[:-1], edges[1:], advice))
    names = tuple(f"a rather long name of state {number}" for number in range(10))
    _, slopes = aaq.plot.profile(dataclasses.replace(found, segments=segments, states=names))
    assert_readable(slopes.figure)
    named = sum(entry.startswith("from θ") for entry in legend(slopes))
    assert named > 3
    assert f"{30 - named} more changes; the printed profile lists them" in legend(slopes)


def test_a_check_names_its_pairs_even_where_a_ratio_is_not_finite(machine):
    report = aaq.check_contraction(machine, [0.7, 1.3], pairs=2)
    ratios = report.ratios | {"random": np.full((2, 2), np.inf)}
    ax = aaq.plot.contraction(dataclasses.replace(report, ratios=ratios))
    assert_readable(ax.figure)
    assert legend(ax) == [
        "a pair within the bound",
        "a pair that breaks it",
        "a ratio that is not finite",
        "the bound, λ = 0.9",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("adherence", [0.7, {"wait": 0.9, "repair": 0.3}])
def test_the_figures_of_a_fit_are_readable(machine, adherence):
    log = aaq.simulate(machine, adherence, steps=3000, unadvised=0.3)
    found = aaq.fit(log | {"person": np.arange(3000) % 5})
    assert_readable(aaq.plot.fit(found)[0].figure)
    assert_readable(aaq.plot.people(found).figure)


@pytest.mark.parametrize("is_users_figure", [False, True])
def test_a_fits_figure_keeps_its_assumption_off_the_data(machine, is_users_figure):
    log = aaq.simulate(machine, 0.7, steps=3000, unadvised=0.3)
    found = aaq.fit(log)
    given = Figure((15, 6), layout="constrained").subplots(1, 3) if is_users_figure else None
    ax = aaq.plot.fit(found, axes=given)[0]
    ax.figure.draw_without_rendering()
    (caption,) = (text for text in ax.figure.findobj(Text) if "This assumes" in text.get_text())
    assert "depended only on chance" in caption.get_text().replace("\n", " ")
    box = caption.get_window_extent()
    assert ax.figure.bbox.contains(*box.min)
    assert not box.overlaps(ax.bbox)
    assert not box.overlaps(ax.get_legend().get_window_extent())


def test_the_figure_of_a_cost_profile_is_readable(informed):
    assert_readable(aaq.plot.cost_profile(aaq.cost_profile(informed, 0.7)).figure)
