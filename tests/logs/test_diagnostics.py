"""Diagnostics are data, and the notes, the caveat and the printed result come from them."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, codes, reasons, trial

import aaq_jax as aaq
from aaq_jax.logs.messages import TEMPLATES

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
        (offers(1).assign(terminal=np.arange(2000) % 2), {}, "no_next_state"),
        (offers(1).head(1), {}, "one_row"),
        (offers(1).drop(columns="recommended"), {}, "adherence_needed"),
    ],
)
def test_whenever_no_advice_is_chosen_the_reason_is_listed_and_printed(log, options, reason):
    found = aaq.fit(log, **options)
    assert (reasons(found), found.advised_share) == (([reason], 0) if reason else ([], 1))
    printed = " ".join(repr(found).split())
    assert all(str(each) in printed for each in found.diagnostics if each.blocks_rule)


def test_nothing_blocks_a_rule_that_is_given():
    found = aaq.fit(offers(1).drop(columns="recommended"), evaluate="always:go")
    assert (reasons(found), "adherence_range" in codes(found)) == ([], True)


def test_notes_are_warned_once_and_hold_what_the_reader_found():
    log = offers(1).replace({"recommended": {"": "NA"}}).assign(remark="x")
    log.loc[0, "state"] = log.state[0].upper()
    with pytest.warns(aaq.InputWarning) as warned:
        found = aaq.fit(log)
    assert {"missing_as_no_advice", "labels_merged", "unused_columns"} <= set(codes(found))
    assert [str(each.message) for each in warned] == list(found.notes)
    assert list(found.notes) == [str(each) for each in found.diagnostics if each.kind == "note"]


def test_the_readers_notes_are_not_lost_ahead_of_an_error():
    log = offers(1).replace({"recommended": {"": "NA"}})
    with pytest.warns(aaq.InputWarning, match="read as no advice"), pytest.raises(aaq.InputError):
        aaq.fit(log, start="nowhere")


def test_a_label_is_never_read_as_a_template():
    log = offers(1).replace({"recommended": {"go": "{rows} {0"}})
    (found,) = (each for each in aaq.fit(log).diagnostics if each.code == "advice_never_taken")
    assert "'{rows} {0'" in found.message


def test_the_json_lists_them(cli):
    log = offers(1).assign(step=range(2000))
    log.query("(recommended == 'go') == (step > 1000) or step % 3 == 0").to_csv("log.csv")
    data = cli("fit", "log.csv", "--json")
    (found,) = (each for each in data["diagnostics"] if each["blocks_rule"])
    assert list(found) == ["code", "message", "remedy", "figures", "blocks_rule", "kind"]
    assert (found["code"], found["figures"]["column"]) == ("advice_by_period", "step")
    assert f"the estimate {data['caveat']}" == f"{found['message']}; {found['remedy']}"


def test_every_code_is_documented_and_used():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "aaq_jax").rglob("*.py"))
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/diagnostics.md").read_text("utf-8")))
    assert set(re.findall(r'diagnose\(\s*"(\w+)"', source)) == set(TEMPLATES)
    assert set(TEMPLATES) <= documented
