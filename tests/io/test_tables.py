"""Tables as people really save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import aaq_jax as aaq
from aaq_jax.io import containers
from aaq_jax.io.writing import write_csv

CLEAN = """state,action,next_state,probability,reward
neuf,wait,neuf,0.25,1500.5
neuf,wait,usé,0.75,10
neuf,repair,neuf,1,-2.5
usé,wait,usé,1,0
usé,repair,neuf,1,-5
"""
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "moves.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return aaq.read_problem(path, **{"baseline": "always:wait"} | options)


def assert_is_clean(problem):
    assert (problem.states, problem.actions) == (("neuf", "usé"), ("wait", "repair"))
    assert problem.mdp.probability.tolist() == [[[0.25, 0.75], [1, 0]], [[1, 0], [1, 0]]]
    assert problem.mdp.reward.tolist() == [[[1500.5, 10], [-2.5, 0]], [[0, 0], [-5, 0]]]
    assert problem.mdp.next_state.tolist() == [[[0, 1], [0, 0]], [[1, 0], [0, 0]]]


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "zero bytes": CLEAN.replace("neuf,", "neuf\0,") + "\0" * 99,
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("1500", "1\u202f500"),
    "thousands commas": CLEAN.replace("1500.5", '"1,500.5"'),
    "percentages": CLEAN.replace("0.25", "25%").replace("0.75", "75 %"),
    "other minus signs": CLEAN.replace("-2.5", "(2.5)").replace("-5", "−5"),
    "padding": CLEAN.replace(",", " , "),
    "header in words": CLEAN.replace(LINES[0], "STATE,Action,Next State,Probability,reward"),
    "numbered header": CLEAN.replace(
        LINES[0], '"idstatefrom","idaction","idstateto",probability,reward'
    ),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "title": "Machines, by state; 2026\n\n" + CLEAN,
    "an index": "\n".join(f"{n or ''},{line}," for n, line in enumerate(LINES)),
    "split accent": CLEAN.replace("é", "e\u0301", 1),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_saved_table_reads_like_the_clean_one(tmp_path, content):
    assert_is_clean(read(tmp_path, content))


def test_guesses_are_announced(tmp_path):
    extra_columns = "\n".join(f"{n or ''},{line},note," for n, line in enumerate(LINES))
    with pytest.warns(aaq.InputWarning, match="not used, in case it is misspelt: 'note'$"):
        assert_is_clean(read(tmp_path, extra_columns))
    with pytest.warns(aaq.InputWarning, match="read as Windows-1252"):
        assert_is_clean(read(tmp_path, CLEAN.encode("cp1252")))
    with pytest.warns(aaq.InputWarning, match="'Repair' is read as 'repair'"):
        assert_is_clean(read(tmp_path, CLEAN.replace("usé,repair", "usé,Repair")))
    with pytest.warns(aaq.InputWarning, match=r"'repair\.' and 'repair' are read as two"):
        read(tmp_path, CLEAN.replace("usé,repair", "usé,repair."))
    with pytest.warns(aaq.InputWarning, match="uniform"):
        assert (read(tmp_path, CLEAN, baseline=None).baseline == 0.5).all()
    russian = CLEAN.replace("usé", "износ").encode("cp1251")
    assert read(tmp_path, russian, encoding="cp1251").states[1] == "износ"


def test_a_named_encoding_is_the_only_one_tried_but_a_mark_outranks_it(tmp_path):
    assert_is_clean(read(tmp_path, CLEAN.encode("utf-16-be"), encoding="utf-16-be"))
    assert_is_clean(read(tmp_path, CLEAN.encode("cp1252"), encoding="latin-1"))
    assert_is_clean(read(tmp_path, CLEAN.encode("utf-8-sig"), encoding="cp1251"))
    for encoding in "utf-8", "misspelt":
        with pytest.raises(aaq.InputError, match=f"the text is not {encoding};"):
            read(tmp_path, CLEAN.encode("cp1252"), encoding=encoding)


def test_workbooks_and_data_frames(tmp_path):
    (tmp_path / "moves.csv").write_text(CLEAN, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "moves.csv")
    assert_is_clean(aaq.read_problem(frame, baseline="first"))
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("moves")
    for row in [["A title"], [], list(frame), *frame.values.tolist()]:
        sheet.append(row)
    book.save(tmp_path / "moves.xlsx")
    assert_is_clean(aaq.read_problem(tmp_path / "moves.xlsx", baseline="first"))
    sheet["E5"] = "lots"
    book.save(tmp_path / "moves.xlsx")
    with pytest.raises(aaq.InputError, match="line 5: reward 'lots'"):
        aaq.read_problem(tmp_path / "moves.xlsx", baseline="first")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "moves.xlsx")
    with pytest.raises(aaq.InputError, match="each hold such a table"):
        aaq.read_problem(tmp_path / "moves.xlsx", baseline="first")


REFUSED = {
    "line 2: state 'neuf', action 'wait': the probabilities sum to 0.9,": CLEAN.replace(
        "0.75", "0.65"
    ),
    "line 4: reward 'n/a' is not a finite number": CLEAN.replace("-2.5", "n/a"),
    "line 4: reward 'NaN' is not": CLEAN.replace("-2.5", "NaN"),
    "line 5: reward is empty": CLEAN.replace("1,0\n", "1\n"),
    "line 3: probability '-0.75' is negative": CLEAN.replace("0.75", "-0.75"),
    "line 2: 6 cells under 5 column names; is there a decimal comma": CLEAN.replace("0.25", "0,25"),
    "line 2: reward '1,500' may have": f'{LINES[0]}\na,wait,a,1,"1,500"',
    "line 2: reward '1.500' may have": f"{LINES[0].replace(',', ';')}\na;wait;a;1;1.500",
    "line 3: a quotation mark is not closed": CLEAN.replace(",10", ',"10'),
    "give --encoding utf-16-le": CLEAN.encode("utf-16-le"),
    "the text is not utf-8;": CLEAN.encode("utf-8-sig") + b"\xe9",
    "the text is not utf-8 or windows-1252": CLEAN.encode("cp1252") + b"\x81",
    "the text is only partly UTF-8": CLEAN.encode().replace(b"\xc3\xa9,rep", b"\xe9,rep"),
    "line 7: action is empty": CLEAN + "Total,,,5,1503",
    "no column named reward": CLEAN.replace("reward", "pay"),
    "2 columns are named state": CLEAN.replace("reward", "reward,State"),
    "line 2: terminal 'perhaps'": f"{LINES[0]},terminal\na,wait,a,1,0,perhaps",
    "column model, which tells 2": f"{LINES[0]},model\na,wait,a,1,0,x\na,wait,a,1,1,y",
    "2 columns are named done": f"{LINES[0]},done,done\na,wait,a,1,0,1,0",
    "no rows": LINES[0],
    "is empty": "",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, message, content):
    with pytest.raises(aaq.InputError, match=rf"moves\.csv.*{message}"):
        read(tmp_path, content)


def test_the_size_limit_is_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "LARGEST_FILE", 10)
    with pytest.raises(aaq.InputError, match="the limit for a table"):
        read(tmp_path, CLEAN)


def test_a_state_that_is_only_a_destination_is_terminal(tmp_path):
    with pytest.warns(aaq.InputWarning, match="terminal.*state 'sold'"):
        problem = read(tmp_path, f"{LINES[0]}\nnew,wait,new,1,0\nnew,sell,sold,1,7", discount=0.5)
    plan = aaq.solve(problem, 1)
    assert (plan.value.tolist(), plan.start_value) == ([7, 0], 7)


def test_numbered_labels_are_sorted_and_can_be_coordinates(tmp_path):
    rows = f"{LINES[0]}\n10,1,9.0,1,0\n9,1,-2,1,0\n-2,1.0,10,1,0"
    problem = read(tmp_path, rows, baseline="always:1", coordinates=True, start="9")
    assert problem.states == (-2, 9, 10)
    assert problem.state_coordinates.ravel().tolist() == [-2, 9, 10]
    assert problem.mdp.start.tolist() == [0, 1, 0]
    with pytest.raises(aaq.InputError, match="numeric labels, but one state is 'neuf'"):
        read(tmp_path, CLEAN, coordinates=True)


def test_baselines_use_the_same_reader(tmp_path):
    def law(content):
        (tmp_path / "habit.csv").write_text(content, encoding="utf-16")
        return read(tmp_path, CLEAN, baseline=tmp_path / "habit.csv").baseline.tolist()

    assert law("state,action\nusé,repair\nneuf,wait") == [[1, 0], [0, 1]]
    assert law("State;Action;Probability\nneuf;wait;1\nusé;wait;25%\nusé;repair;0,75")[1] == [
        0.25,
        0.75,
    ]
    for rows, message in [
        ("neuf,wait", "no row for state 'usé'"),
        ("neuf,wait\nusé,scrap", "line 3: there is no action 'scrap'"),
        ("neuf,wait\nusé,wait\nusé,repair", "line 3: state 'usé' has several rows"),
    ]:
        with pytest.raises(aaq.InputError, match=message):
            law(f"state,action\n{rows}")


def test_written_labels_stay_text_and_read_back(tmp_path):
    labels = ["=1+1", "@home", "-x", 'a "b", c', "é", -3]
    ones = np.ones(6)
    columns = {
        "state": labels,
        "action": ones,
        "next_state": labels,
        "probability": ones,
        "reward": -ones,
    }
    write_csv(tmp_path / "out.csv", columns)
    assert pd.read_csv(tmp_path / "out.csv").state.tolist() == [
        "'=1+1",
        "'@home",
        "'-x",
        *labels[3:5],
        "-3",
    ]
    assert set(aaq.read_problem(tmp_path / "out.csv", baseline="first").states) == set(labels)
