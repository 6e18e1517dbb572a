"""The command line, as a user types it."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import ENVIRONMENT, from_rows, sweep

import aaq_jax as aaq
from aaq_jax.cli import main
from aaq_jax.cli.arguments import build_parser


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_solve(cli):
    data = cli("solve", "machine-replacement", "--set", "long_repair_reward=10", "--json")
    assert (data["adherence"], data["discount"], data["converged"]) == (0.7, 0.9, True)
    values = [data[key] for key in ("value", "baseline_value", "blind_value")]
    assert values == pytest.approx([193.9552, 182.0100, 193.9447], abs=1e-4)
    assert data["states"][9].keys() == {"state", "recommendation", "value"}
    assert (data["states"][9]["state"], data["states"][9]["recommendation"]) == ("L", "repair")
    assert "192.8325" in cli("solve", "machine-replacement", "--adherence", 0.3)
    capped = cli("solve", "machine-replacement", "--max-iterations", 1, "--json")
    assert capped["converged"] is False


@pytest.mark.slow
def test_solve_takes_files_and_gymnasium(cli):
    Path("m.csv").write_text("state,action,next_state,probability,reward\na,x,b,1,0\na,y,b,1,4\n")
    Path("theta.csv").write_text("state,adherence\nb,1\na,25%\n")
    data = cli(
        "solve", "m.csv", "--baseline", "always:x", "--adherence-by-state", "theta.csv", "--json"
    )
    assert data["value"] == 1
    assert [row["recommendation"] for row in data["states"]] == ["y", None]
    flags = "--set", "is_slippery=False", "--adherence", 1, "--discount", 0.5, "--json"
    assert cli("solve", "gymnasium:FrozenLake-v1", *flags)["value"] == pytest.approx(0.5**5)


def test_several_items_add_up(cli):
    def value(*parameters):
        return cli("solve", "inventory", "--set", "capacity=5", *parameters, "--json")["value"]

    singles = value("price=3", "max_demand=2") + value("price=6", "max_demand=5")
    assert value("items=2", "price=3:6", "max_demand=2,5") == pytest.approx(singles)


def test_sweep(cli):
    flags = "--adherence", 0, 0.7, "--seeds", 4, "--steps", "1e3", "--learners", "aware", "blind"
    data = cli("sweep", "machine-replacement", *flags, "--json")
    assert data["steps_per_second"] > 0 <= data["compile_seconds"]
    aware, blind = data["results"][2:]
    assert (aware["learner"], aware["adherence"], blind["adherence_estimate"]) == (
        "aware",
        0.7,
        None,
    )
    assert aware["baseline_value"] < aware["value_low"] <= aware["value"] <= aware["value_high"]
    assert aware["value"] <= aware["optimal_value"]
    out = Path(data["out"])
    runs = pd.read_csv(out / "runs.csv").query("learner == 'aware' and adherence == 0.7")
    assert runs[["value", "average_reward"]].mean().tolist() == pytest.approx(
        [aware["value"], aware["average_reward"]]
    )
    assert json.loads((out / "settings.json").read_text())["versions"]["aaq-jax"] == aaq.__version__
    assert aaq.load_sweep(out).settings["note"].startswith("aaq sweep machine-replacement --ad")
    assert is_png(out / "sweep.png")
    assert str(out) in cli("sweep", "machine-replacement", *flags)
    assert str(out) not in cli("sweep", "machine-replacement", *flags, "--epsilon", 0.1)
    assert "another sweep" in cli(
        "sweep", "machine-replacement", *flags, "--learn-baseline", "--out", out, status=2
    )


@pytest.mark.slow
def test_check(cli):
    data = cli("check", "shortcut", "--discount", 0.8, "--out", ".", "--json")
    assert (data["discount"], data["max_ratio"], data["holds"]) == (0.8, pytest.approx(0.8), True)
    assert is_png("check.png")


@pytest.mark.slow
def test_profile(cli):
    data = cli("profile", "machine-replacement", "--range", 0.3, 0.8, "--json")
    assert [round(part["high"], 3) for part in data["segments"]] == [0.186, 0.397, 0.629, 0.934, 1]
    assert data["robust"]["recommendation"] == data["segments"][1]["recommendation"]
    assert data["robust"]["recommendation"][:2] == ["wait", "repair"]
    assert is_png(Path(data["out"]) / "profile.png")


def test_solve_draws_what_rarer_advice_keeps(cli):
    data = cli("solve", "machine-replacement", "--advice-cost", 2, "--out", "rarer", "--json")
    assert [data["cost_profile"][end]["gain"] for end in (0, -1)] == [1, 0]
    assert is_png("rarer/cost-profile.png")


@pytest.mark.slow
def test_simulate_then_fit(cli):
    for _ in range(2):
        cli("simulate", "machine-replacement", "--out", "log.csv")
    assert "--force" in cli(
        "simulate", "machine-replacement", "--out", "log.csv", "--seed", 1, status=2
    )
    data = cli("fit", "log.csv", "--out", "fit", "--json")
    assert data["adherence_low"] < data["adherence"] == pytest.approx(0.7, abs=0.02)
    assert (data["improvement_low"] > 0, data["baseline_value"]) == (True, None)
    assert {"state": 7, "recommendation": "repair"}.items() <= data["states"][6].items()
    assert pd.read_csv("fit/advice.csv").visits.tolist() == [
        row["visits"] for row in data["states"]
    ]
    assert is_png("fit/fit.png")
    Path("one.csv").write_text("state,recommended,action\n=A1,$x^$,$x^$\n=A1,$x^$,$x^$\n")
    data = cli("fit", "one.csv", "--assume", "advice", "--out", "one", "--json")
    assert (data["adherence"], data["value"], data["identified"]) == (None, None, False)
    assert "\n'=A1," in Path("one/advice.csv").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve nothing", "no file"),
        ("solve inventory --adherence 1.2", "adherence must lie in [0, 1]"),
        ("solve machine-replacement --adherence nan", "adherence"),
        ("solve machine-replacement --discount 1", "for ever"),
        ("solve machine-replacement --baseline always:scrap", "no action 'scrap'"),
        ("solve machine-replacement --baseline habit.csv", "'habit.csv' is no file"),
        ("solve machine-replacement --set rust=1", "no parameter 'rust'"),
        ("solve machine-replacement --set wear=fast", "wear must be numeric"),
        (
            "solve inventory --set items=3 price=1,2",
            "price must be one number, or one for each of the 3",
        ),
        ("solve garnet --set states=2e9", "needs about"),
        ("solve gymnasium:Nothing-v0", "Nothing"),
        ("solve . --json", "cannot read"),
        ("sweep shortcut --steps 1.5", "not a whole number"),
        ("sweep shortcut --learners blind --learn-baseline", "applies to none"),
        ("profile shortcut --range 0.8 0.2", "high end"),
        ("check inventory --set items=2 capacity=3", "transition table"),
        ("profile machine-replacement --set signal=0.1", "private signal"),
        ("solve inventory --set items=2 capacity=3 --advice-cost 1", "for one item"),
        ("solve machine-replacement --adherence-by-advice wait=1", "leaves out 'repair'"),
        ("sweep shortcut --learners aware --learn-silence", "applies to none"),
        ("fit missing.csv", "cannot read missing.csv"),
        ("guess", "invalid choice"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, words, message):
    (line,) = cli(*words.split(), status=2).splitlines()
    assert message in line


def test_help_shows_examples_without_loading_jax():
    script = """
import atexit, sys, aaq_jax.cli
atexit.register(lambda: print("jax" in sys.modules))
aaq_jax.cli.main(["--help"])
"""
    out = subprocess.check_output([sys.executable, "-c", script], env=ENVIRONMENT, text=True)
    assert "aaq sweep machine-replacement" in out
    assert out.endswith("False\n")


@pytest.mark.slow
def test_fit_and_advise_do_not_load_jax(tmp_path):
    rows = [
        f"{k % 3},{'go' * (k % 2)},{'go' if k % 4 == 1 else 'stay'},{k % 7}" for k in range(300)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["state,recommended,action,reward", *rows]))
    script = """
import sys
from aaq_jax.cli import main
fit = "fit log.csv --randomised advice"
for words in fit, f"{fit} --features state --out found", "advise found log.csv":
    assert main(words.split()) == 0
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, cwd=tmp_path, check=True)


def test_every_flag_is_explained():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert all(action.help for command in commands.values() for action in command._actions)


@pytest.mark.slow
def test_labels_stay_text_in_tables_and_figures(machine):
    plan = aaq.solve(from_rows([("<b>\x1b", 0, "<b>\x1b", 1, 1)]), 1)
    assert "&lt;b&gt;" in plan._repr_html_()
    assert "\x1b" not in repr(plan)
    assert len(repr(aaq.solve(aaq.envs.garnet(), 1)).splitlines()) < 45
    ax = plt.subplots()[1]
    result = sweep(machine, learners={r"_$\bad{$": "aware"}, seeds=2, steps=10)
    assert aaq.plot.convergence(result, ax=ax) is ax
    ax.figure.canvas.draw()
    assert r"_\$\bad{\$" in ax.get_legend().get_texts()[0].get_text()
    plt.close("all")


def test_garbage_is_collected_rarely_only_in_the_commands_own_process(monkeypatch):
    calls = []
    monkeypatch.setattr("gc.set_threshold", calls.append)
    monkeypatch.setattr("atexit.register", calls.append)
    monkeypatch.setattr(sys, "argv", ["aaq", "--help"])
    for argv, changes in (["--help"], 0), (None, 2):
        with pytest.raises(SystemExit):
            main(argv)
        assert len(calls) == changes


@pytest.mark.slow
def test_a_command_imports_no_library_that_only_others_need():
    script = """
import sys
from aaq_jax.cli import load_command
for name in "solve", "check", "simulate":
    load_command(name)
assert "matplotlib" not in sys.modules
for name in "sweep", "profile":
    load_command(name)
assert not {"aaq_jax.logs", "scipy.interpolate", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, check=True)


def test_speed_lengthens_the_runs_until_they_take_long_enough(cli):
    found = cli("speed", "machine-replacement", "--runs", 2, "--seconds", 0.02, "--json")
    (row,) = found["results"]
    assert (found["platform"], row["learner"], row["runs"]) == ("cpu", "aware", 2)
    assert row["steps"] > 64
    assert row["runs"] * row["steps"] / row["steps_per_second"] >= 0.02
    assert "--runs must be" in cli("speed", "shortcut", "--runs", 0, status=2)
    assert "needs about" in cli("speed", "shortcut", "--runs", 2 * 10**9, status=2)


def test_speed_keeps_the_rows_before_a_failure(cli):
    told = cli("speed", "shortcut", "--runs", 2, 2 * 10**9, "--seconds", 0, status=2)
    assert told.startswith("measured aware, 2 runs of 64 steps: ")


@pytest.mark.slow
def test_a_sweep_says_what_its_learners_are(cli):
    text = cli("sweep", "shortcut", "--learners", "blind", "--seeds", 2, "--steps", 10)
    assert "blind expects to be always followed" in text
    assert "aware" not in text


@pytest.mark.slow
def test_the_first_sweep_fits_a_screen(cli):
    lines = cli("sweep", "machine-replacement", "--seeds", 2, "--steps", 100).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert "raises the value from 183.11 to 196.49" in " ".join(lines[:3])
