"""Diagnostics are data, and the notes, the caveat and the printed result come from them."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ROOT,
    codes,
    fit_trial,
    reasons,
    trial,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def offers(effect, rows=2000):
    random, shown, noise = trial(rows)
    takes = shown & (random.random(rows) < 0.6)
    log = {"state": random.choice(["low", "high"], rows), "recommended": np.where(shown, "go", "")}
    return pd.DataFrame(
        log | {"action": np.where(takes, "go", "stay"), "reward": effect * takes + noise}
    )


@pytest.mark.parametrize(
    ("log", "options", "reason"),
    [
        (offers(1), {}, None),
        (offers(-1), {}, "no_gain"),
        (offers(1), {"advice_cost": 5}, "no_gain"),
        (offers(1), {"min_visits": 2000}, "no_overlap"),
        (offers(1).drop(columns="reward"), {}, "no_outcome"),
        (offers(1).drop(columns="recommended"), {}, "no_overlap"),
        (offers(1).drop(columns="recommended"), {"assume": "coin"}, "adherence_needed"),
        (offers(-1), {"evaluate": "always:go"}, "no_gain"),
    ],
)
def test_whenever_no_advice_is_chosen_the_reason_is_listed_and_printed(log, options, reason):
    found = fit_trial(log, **options)
    assert (reasons(found), found.advised_share) == (([reason], 0) if reason else ([], 1))
    assert set(found.advise(log)) == {None if reason else "go"}
    printed = " ".join(repr(found).split())
    assert all(str(each) in printed for each in found.diagnostics if each.blocks_rule)


def test_notes_are_warned_once_and_hold_what_the_reader_found():
    log = offers(1).replace({"recommended": {"": "NA"}}).assign(remark="x")
    log.loc[0, "state"] = log.state[0].upper()
    with pytest.warns(aaq.InputWarning) as warned:
        found = fit_trial(log)
    assert {"missing_as_no_advice", "labels_merged", "unused_columns"} <= set(codes(found))
    assert [str(each.message) for each in warned] == list(found.notes)
    assert list(found.notes) == [str(each) for each in found.diagnostics if each.kind == "note"]


def test_the_readers_notes_are_not_lost_ahead_of_an_error():
    log = offers(1).replace({"recommended": {"": "NA"}})
    with pytest.warns(aaq.InputWarning, match="read as no advice"), pytest.raises(aaq.InputError):
        fit_trial(log, start="nowhere")


def test_the_json_lists_them(cli):
    log = offers(1).assign(step=range(2000))
    log.query("(recommended == 'go') == (step > 1000) or step % 3 == 0").to_csv("log.csv")
    data = cli("fit", "log.csv", "--randomised", "advice", "--json")
    (found,) = (each for each in data["diagnostics"] if each["blocks_rule"])
    assert list(found) == ["code", "message", "remedy", "figures", "blocks_rule", "kind"]
    assert (found["code"], found["figures"]["column"]) == ("advice_by_period", "step")
    assert (data["caveat"], data["as_logged"], data["adherence"]) == (found["message"], None, None)


def test_every_code_is_documented_and_every_documented_code_is_used():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "aaq_jax").rglob("*.py"))
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/diagnostics.md").read_text("utf-8"), re.M)
    documented = set(re.findall(r"`(\w+)`", " ".join(rows)))
    blocking = set(re.findall(r'(?:Veto\.\w+|veto),\s*"(\w+)"', source))
    assert len(blocking) > 15
    assert blocking <= documented
    assert not {code for code in documented if f'"{code}"' not in source}
