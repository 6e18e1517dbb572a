"""Exports that could be misread in silence, and the files that `fit` and `advise` write."""

import csv
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import (
    fit_trial,
    trial,
)

import aaq_jax as aaq
from aaq_jax.cli import log_commands
from aaq_jax.io import table_reader, text
from aaq_jax.io.table_reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.fixture
def log():
    """Everyone follows the advice, which adds exactly 1."""
    random, shown, _ = trial(400)
    return pd.DataFrame(
        {
            "state": random.choice(["low", "high"], 400),
            "recommended": np.where(shown, "treat", None),
            "action": np.where(shown, "treat", "wait"),
            "reward": shown * 1,
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize(("separator", "marks"), [("\t", ".,"), (",", ",.")])
def test_other_features_show_the_thousands_mark(separator, marks, tmp_path):
    random, shown, noise = trial(1500)
    income, bmi = random.integers(1, 4000, 1500), random.uniform(18, 35, 1500)
    style = str.maketrans(",.", marks)
    columns = {
        "income": [f"{own:,}".translate(style) for own in income],
        "bmi": [f"{own:.1f}".translate(style) for own in bmi],
        "recommended": np.where(shown, 1, None),
        "action": shown * 1,
        "reward": (10 * shown * np.sign(income - 2000) + noise).astype(int),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "log.txt", sep=separator, index=False)
    result = fit_trial(tmp_path / "log.txt", features=["income", "bmi"])
    assert result.advise({"income": ["950", "3.200"], "bmi": ["22,5", "22"]}) == [None, 1]
    with pytest.warns(aaq.InputWarning, match="'3.200' may have a thousands mark"):
        assert result.advise({"income": "3.200", "bmi": "22"}) == [None]


def test_a_mark_that_only_an_unused_column_shows_gets_a_note():
    table = read_table({"reward": ["2.113", "950"], "weight": ["70,5", "NA"]}, ["reward"])
    with pytest.warns(aaq.InputWarning, match="'2.113'.*is read as 2113"):
        assert table.numbers("reward").tolist() == [2113, 950]


@pytest.mark.parametrize(("amount", "code"), [("1.500 €", "2.1"), ("$1,500", "1,2")])
def test_an_unused_column_never_shrinks_an_amount(amount, code):
    with pytest.raises(aaq.InputError, match="thousands mark"):
        read_table({"reward": [amount], "version": [code]}, ["reward"]).numbers("reward")


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_the_row_names_and_truth_values_of_r(separator, log, tmp_path):
    def line(*cells):
        return separator.join(cells) + "\n"

    rows = [
        line(f'"{i + 1}"', f'"{x}"', '"treat"' if r else "NA", f'"{u}"', "TRUE" if r else "FALSE")
        for i, x, _, u, r in log.itertuples()
    ]
    (tmp_path / "r.txt").write_text(line(*(f'"{name}"' for name in log)) + "".join(rows))
    result = fit_trial(tmp_path / "r.txt")
    assert (set(result.states), result.improvement) == ({"low", "high"}, pytest.approx(1))


def test_a_header_below_too_many_empty_lines_is_a_message(tmp_path):
    (tmp_path / "a.csv").write_text("\n" * 120 + "state,action\nlow,wait\n")
    with pytest.raises(aaq.InputError, match="no column named"):
        fit_trial(tmp_path / "a.csv")


def test_a_decimal_comma_is_no_row_name(tmp_path):
    (tmp_path / "a.csv").write_text("state,adherence\n1,0,5\n2,0,7\n")
    with pytest.raises(aaq.InputError, match="decimal comma"):
        read_table(tmp_path / "a.csv", ["state", "adherence"])


@pytest.mark.parametrize(
    ("advice", "action"), [(0.5, "0.50"), ("0,5", ".5"), (1, "1.000"), ("1e+05", 100000)]
)
def test_spellings_of_a_number_are_one_label(advice, action, log):
    spelled = log.assign(
        recommended=np.where(log.reward, np.array(advice, object), None),
        action=np.where(log.reward, np.array(action, object), 0),
    )
    result = fit_trial(spelled, evaluate=f"always:{advice}")
    assert (len(result.actions), result.adherence) == (2, pytest.approx(1, abs=0.01))


def test_codes_that_are_equal_as_numbers_stay_apart(log):
    with pytest.warns(aaq.InputWarning, match="are read as two labels"):
        result = fit_trial(log.replace({"low": "1.1", "high": "1.10"}))
    assert set(result.states) == {"1.1", "1.10"}


@pytest.mark.parametrize("blank", [None, "NA"])
def test_a_blank_beside_a_value_for_no_advice_is_a_missing_assignment(blank, log):
    unknown = log.head(100).assign(recommended=blank, action="wait", reward=1)
    both = pd.concat([log.fillna("off"), unknown])
    result = fit_trial(both, no_advice="off")
    assert result.improvement == pytest.approx(1)
    assert any("100 of 500 rows have a blank recommended" in note for note in result.notes)
    assert fit_trial(both, no_advice=["off", ""]).as_logged < 0.8
    assert fit_trial(both.assign(shown=both.action == "treat"), no_advice="off").visits.sum() == 500


def test_advised_rows_keep_every_column_and_cell(log, cli):
    fit_trial(log).rule.save("rule.npz")
    pairs = [
        *[("", "P1"), ("state", " low"), ("Ca", "-4.5e-05"), ("Ca++", "-1,234.50"), ("a", "-5%")],
        *[("a", " padded "), ("advice", "mine"), ("new_advice", "x\ry"), ("format_version", "v2")],
        *[("=1+1", "-2+3"), ("#", "007"), ("reward", "1"), ("reward %", "2"), ("", "unnamed")],
    ]
    with open("rows.csv", "w", newline="") as file:
        csv.writer(file).writerows(zip(*pairs, strict=True))
    assert "new_advice_2" in cli("advise", "rule.npz", "rows.csv", "--out", "out.csv")
    pairs[9] = "'=1+1", "'-2+3"
    with open("out.csv", newline="") as file:
        written = list(zip(*csv.reader(file), strict=True))
    assert written == [*pairs, ("new_advice_2", "treat"), ("new_format_version", "1")]


def test_a_sheets_last_column_needs_no_name(log, cli):
    fit_trial(log).rule.save("rule.npz")
    book = openpyxl.Workbook()
    book.active.append(["state"]), book.active.append(["low", "mine"]), book.save("rows.xlsx")
    cli("advise", "rule.npz", "rows.xlsx", "--out", "out.csv")
    assert Path("out.csv").read_text().splitlines()[1] == "low,mine,treat,1"


@pytest.mark.slow
def test_a_refit_replaces_all_of_its_files_or_none(log, cli, monkeypatch):
    def files():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    log.assign(person=log.index % 10).to_csv("people.csv")
    log.assign(reward=-log.reward).to_csv("other.csv")
    cli("fit", "people.csv", "--randomised", "advice", "--out", "out")
    before = files()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        assert "cannot write" in cli(
            "fit", "other.csv", "--randomised", "advice", "--out", "out", status=2
        )
    assert files() == before
    cli("fit", "other.csv", "--randomised", "advice", "--out", "out")
    assert sorted(files()) == ["advice.csv", "fit.png", "report.json", "report.txt", "rule.npz"]
    cli("fit", "other.csv", "--randomised", "advice", "--out", ".")
    assert Path("people.csv").exists()


def test_too_little_memory_is_a_message(log, cli, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    log.to_csv("log.csv")
    for owner, name, stand_in, message in [
        (text, "machine_memory", lambda: 1000, "reading log.csv needs about"),
        (table_reader, "_read_body", exhaust, "too little memory to read log.csv"),
        (log_commands, "fit_log", exhaust, "too little memory for this command"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, stand_in)
            assert message in cli("fit", "log.csv", "--randomised", "advice", status=2)
