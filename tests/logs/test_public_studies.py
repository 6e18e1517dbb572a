"""Real studies, against ordinary regressions with robust or clustered errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_trial, public_file

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")

DOTS = {
    "person": "participant",
    "recommended": "advice",
    "action": "final",
    "reward": "final_correct",
}


def interval(found, name):
    return [getattr(found, name + end) for end in ("", "_low", "_high")]


def test_sesame_street():
    columns = {"recommended": "encouraged", "action": "watched", "reward": "postlet"}
    found = fit_trial(public_file("sesame.csv"), columns=columns, no_advice=0)
    assert (found.arms[0].mean, found.first_stage, found.adherence) == pytest.approx(
        (24.92, 0.362, 0.797), abs=0.001
    )
    assert interval(found, "as_logged") == pytest.approx([2.88, -0.73, 6.48], abs=0.03)
    assert interval(found, "complier_effect") == pytest.approx([7.93, -1.11, 16.98], abs=0.12)
    assert found.advised_share == 0


@pytest.mark.slow
def test_the_dots():
    path, first = public_file("dots.csv"), {"initial": "first", "initial_reward": "first_correct"}
    found = aaq.fit(path, columns=DOTS | first, features=["confidence"])
    assert 0.25 < found.adherence < found.switching_toward == pytest.approx(0.262, abs=0.001)
    assert interval(found, "as_logged") == pytest.approx([0.023, 0.009, 0.037], abs=0.001)
    assert (found.groups[0].effect, found.groups[3].effect) == pytest.approx(
        (0.136, 0.006), abs=0.001
    )
    dots = pd.read_csv(path)
    assert not (np.array(found.advise(dots)) == dots["first"]).any()
    unadvised = aaq.fit(path, columns=DOTS, randomised="showing")
    assert interval(unadvised, "as_logged") == pytest.approx([-0.009, -0.039, 0.021], abs=0.001)


@pytest.mark.slow
def test_a_placebo_of_the_dots_shows_no_adherence():
    columns = DOTS | {"action": "first", "reward": "first_correct"}
    found = aaq.fit(
        public_file("dots.csv"), columns=columns, features=["confidence"], randomised="showing"
    )
    assert (found.identified, found.adherence_low, found.advised_share) == (False, 0, 0)


@pytest.mark.parametrize("design", [{"assume": "advice"}, {"randomised": "showing"}])
def test_the_robot_gets_no_rule(design):
    columns = {
        "person": "participant",
        "recommended": "robot_saw",
        "action": "decision",
        "reward": "result",
    }
    assert (
        aaq.fit(public_file("robot.csv"), columns=columns, no_advice="", **design).advised_share
        == 0
    )


@pytest.mark.slow
def test_heartsteps_fades():
    columns = {"person": "user", "step": "decision.index.nogap", "recommended": "send"}
    columns |= {"eligible": "avail", "reward": "jbsteps30.log"}
    found = fit_trial(public_file("heartsteps.csv"), columns=columns, features=["jbsteps30pre.log"])
    assert found.as_logged == pytest.approx(0.131, abs=0.005)
    (fading,) = (each for each in found.changes if each.is_clear)
    assert fading.at_start == pytest.approx(0.51, abs=0.02)
    assert 5 * fading.slope == pytest.approx(-0.0185, abs=0.003)  # a day has five decisions
    assert aaq.plot.changes(found)[0].get_title().startswith("The effect falls with time")


def test_thornton():
    columns = {"person": "villnum", "recommended": "any", "reward": "got"}
    found = fit_trial(public_file("thornton_hiv.dta"), columns=columns, skip_incomplete=True)
    assert interval(found, "as_logged") == pytest.approx([0.452, 0.407, 0.497], abs=0.003)


@pytest.mark.slow
def test_the_401k_survey():
    found = aaq.fit(
        public_file("401k.csv"),
        columns={"recommended": "e401", "action": "p401", "reward": "net_tfa"},
        features=["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"],
        no_advice=0,
        assume="advice",
    )
    assert interval(found, "as_logged") == pytest.approx([7821, 7821 - 2227, 7821 + 2227], abs=600)
