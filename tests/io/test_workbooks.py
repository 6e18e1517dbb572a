"""Workbooks with formulas, errors and merged cells; and files that are no plain table."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest

import aaq_jax as aaq
from aaq_jax.io import containers
from aaq_jax.io.table_reader import read_table

ROWS = [
    ["state", "action", "next_state", "probability", "reward", "terminal"],
    ["a", "go", "a", 0.5, 1, 0],
    ["a", "go", "b", 0.5, 2, 0],
    ["b", "go", "a", 1, 3, 1],
]
TEXT = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
CLEAN = [1, 2, 3], 1


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(cells=(), merged=(), xml=(b"", b"")):
    """`xml` is a replacement to make in the sheet's XML."""
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for address, value in dict(cells).items():
        book.active[address] = value
    for each in merged:
        book.active.merge_cells(each)
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    plain = members[sheet].replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
    assert xml[0] in plain
    return zipped(members | {sheet: plain.replace(*xml)})


@pytest.fixture
def read(tmp_path):
    def rewards_and_endings(content):
        (tmp_path / "moves").write_bytes(content.encode() if isinstance(content, str) else content)
        mdp = aaq.read_problem(tmp_path / "moves", baseline="first").mdp
        return mdp.reward[mdp.probability > 0].tolist(), mdp.terminal.sum()

    return rewards_and_endings


@pytest.mark.parametrize("address", ["A3", "E3", "F3"])
@pytest.mark.parametrize("stored", [b"<v/>", b"", b"<v>0</v>"])
def test_a_formula_with_no_stored_value_is_refused(read, address, stored):
    with pytest.raises(aaq.InputError, match=f"cell {address} is a formula with no"):
        read(workbook({address: "=1"}, xml=(b"<v/>", stored)))


def test_a_formula_with_a_value_and_an_unused_error_are_no_fault(read):
    assert read(workbook({"E3": "=1+1"}, xml=(b"<v/>", b"<v>2</v>"))) == CLEAN
    assert read(workbook({"F2": '=""'}, xml=(b'<c r="F2"', b'<c r="F2" t="str"'))) == CLEAN
    with pytest.warns(aaq.InputWarning, match="'check'"):
        assert read(workbook({"G1": "check", "G3": "#REF!"})) == CLEAN


def test_cells_keep_their_spelling(tmp_path):
    cells = {"A2": "007", "A3": 3, "A4": datetime.date(2024, 1, 31), "A5": "None"}
    (tmp_path / "a.xlsx").write_bytes(workbook(cells))
    column = read_table(tmp_path / "a.xlsx", ["state"]).columns["state"]
    assert list(map(str, column)) == ["007", "3", "2024-01-31 00:00:00", "None"]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
@pytest.mark.parametrize("column", "ABCEF")
def test_an_error_cell_is_no_label_and_no_value(read, column, error):
    with pytest.raises(aaq.InputError, match=f"line 3: .*'{error}' is a spreadsheet's error"):
        read(workbook({f"{column}3": error}))


@pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
def test_error_cells_in_a_log():
    columns = "state", "recommended", "action", "reward", "episode", "person"
    log = {name: np.random.default_rng(0).integers(2, size=60).tolist() for name in columns}
    for name in columns:
        with pytest.raises(aaq.InputError, match=f"row 0.*{name} '#REF!' is a spreadsheet's"):
            aaq.fit(log | {name: ["#REF!", *log[name][1:]]}, columns={"step": None})
    gaps = {name: ["#N/A", *log[name][1:]] for name in columns[:3]}
    with pytest.warns(aaq.InputWarning, match="'#N/A' is read as no advice"):
        found = aaq.fit(gaps, randomised="advice", skip_incomplete=True)
    assert (found.states, found.actions, found.visits.sum()) == ((0, 1), (0, 1), 59)


def test_a_merged_cell_holds_for_its_whole_range(read):
    assert read(workbook(merged=["A2:A3", "B2:B4", "D2:D3"])) == CLEAN
    assert read(workbook({"F3": 1}, merged=["F3:F4"])) == ([1, 2, 3], 2)
    tall_row = [f"{column}4:{column}5" for column in "ABCDEF"]
    assert read(workbook({"A6": " "}, merged=tall_row)) == CLEAN


SAVED = {
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "spaces": TEXT.replace(",", " "),
    "aligned": "The state of things\n" + TEXT.replace(",", "   ").replace("\n", " \n  "),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_other_ways_to_save_a_table(read, content):
    assert read(content) == CLEAN


REFUSED = {
    "a workbook that is damaged": workbook(xml=(b"</sheetData>", b"")),
    "is damaged": workbook(xml=(b"<v>3</v>", b"<v>x</v>")),
    "a workbook that is damaged or cannot be read .File is not": workbook()[:-100],
    "a compressed file that is damaged": gzip.compress(TEXT.encode())[:-10],
    "an R data file": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "a Parquet file": b"PAR1\x15\x04",
    "a binary file": np.random.default_rng(0).bytes(5000),
    "no .xlsx workbook; unpack": zipped({"moves.csv": TEXT}),
    "holds JSON": '[{"state": "a", "action": "go"}]',
    "line 3: 5 cells under 6 .* spaces": TEXT.replace("0.5,2", "0.5,").replace(",", " "),
    "line 4: reward 'x{80}…' is not": TEXT.replace("3", "x" * 1000),
    "line 4: .* a cell is too long": TEXT.replace("3", "x" * 140_000),
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_the_true_cause_is_named(read, message, content):
    with pytest.raises(aaq.InputError, match=message):
        read(content)


def test_the_size_limit_holds_for_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(containers, "LARGEST_FILE", 1000)
    with pytest.raises(aaq.InputError, match="over the limit"):
        read(gzip.compress(TEXT.encode() * 100))
