"""Workbooks with a sheet for each action and each signal."""

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.model.writing import write_model

RUN = [["", "up", "down"], ["up", 0.9, 0.1], ["down", "", ""]]
FIX = [["", "up", "down"], ["up", 1, 0], ["down", 0.7, 0.3]]
COST = [["state", "run", "fix"], ["up", 5, 8], ["down", "", 30]]
BOOK = {"run": RUN, "fix": FIX, "cost": COST}
ROWS = [
    ["down", "fix", "down", 0.3, 30],
    ["down", "fix", "up", 0.7, 30],
    ["up", "fix", "up", 1, 8],
    ["up", "run", "down", 0.1, 5],
    ["up", "run", "up", 0.9, 5],
]


@pytest.fixture
def read(tmp_path):
    def read(sheets):
        with xlsxwriter.Workbook(tmp_path / "model.xlsx") as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for position, row in enumerate(rows):
                    sheet.write_row(position, 0, row)
        return rm.read_model(tmp_path / "model.xlsx")

    return read


def rows_of(model):
    return sorted(model.to_frame().astype({"state": str, "action": str, "next_state": str}).values.tolist())


KEPT = {
    "plain": {},
    "titles": {name: [["Yearly", "figures"], [], *(["", *row] for row in rows)] for name, rows in BOOK.items()},
    "from and to": {"fix": [["", "", "To"], *([side, *row] for side, row in zip(["", "From", ""], FIX, strict=True))]},
    "any order": {
        "fix": [["From/To", "down", "up"], ["up", 0, 1], ["down", 0.3, 0.7]],
        "cost": [["", "Fix", "Run"], ["down", 30], ["up", 8, 5]],
    },
    "totals": {
        "fix": [[*FIX[0], "Total"], [*FIX[1], 1], [*FIX[2], 1], ["Total", 1.7, 0.3, 2], [], ["Source: the log"]],
        "cost": [*COST, ["Sum", 5, 38]],
    },
    "text": {"run": [RUN[0], ["up", "90%", "0,1"], ["down", "-", "0%"]], "cost": [COST[0], ["up", "$5", 8], COST[2]]},
    "remarks, and capitals": {
        "fix": [["", "UP", "Down", "Remarks"], [*FIX[1], "see the log"], FIX[2]],
        "cost": [[*COST[0], "Source"], [*COST[1], "invoices"], COST[2]],
    },
    "a row left out": {"run": RUN[:2]},
    "forbidden": {"run": [*RUN[:2], ["down", 0, 1]], "cost": [*COST[:2], ["down", "inf", 30]]},
    "other sheets": {"Read me": [["About this model"], ["Version", 3]], "empty": []},
}


@pytest.mark.parametrize("way", KEPT)
def test_every_way_of_keeping_it_gives_the_same_model(read, way):
    assert rows_of(read(BOOK | KEPT[way])) == ROWS


def test_a_sheet_that_is_left_out_is_named(read):
    assert "'Read me'" in read(BOOK | KEPT["other sheets"]).notes[0]


def test_a_signal_by_state_and_a_duration(read):
    model = read(BOOK | {"utility": [["state", "QALY"], ["up", 1], ["down", 0.5]], "duration": COST})
    assert model.column("utility").tolist() == [0.5, 0.5, 1, 1, 1]
    assert model.column("duration").tolist() == model.column("cost").tolist()


def test_states_and_actions_with_the_same_numbers(read):
    sheets = {"0": [[1, 0], [0, 1]], "1": [[0, 1], [1, 0]], "cost": [[1, 0], [0.5, 0.5]]}
    model = read({name: [["", 0, 1], [0, *rows[0]], [1, *rows[1]]] for name, rows in sheets.items()})
    assert rows_of(model) == rows_of(rm.Model.from_arrays([sheets["0"], sheets["1"]], cost=sheets["cost"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fix": [*FIX[:2], ["donw", 0.7, 0.3]]}, "sheet 'fix': the row 'donw' has no column. Did you mean 'down'"),
        ({"fix": [*FIX[:2], ["down", 0.7, 0.2]]}, "action 'fix', from 'down'.*sum to 0.9"),
        ({"fix": [*FIX[:2], ["down", 0.7, "rest"]]}, "action 'fix', from 'down' to 'down': 'probability' is 'rest'"),
        ({"fix": [*FIX[:2], ["down", 0.7, "=1-B3"]]}, "never been computed"),
        ({"fix": [*FIX, [], *FIX]}, "two rows for 'up'"),
        ({"cost": [["", "run", "fixx"], *COST[1:]]}, "the action 'fixx' has no sheet.*Did you mean 'fix'"),
        ({"cost": COST[:2]}, "action 'fix', from 'down'.*'cost' is missing"),
        ({"run": [[1, 0], [0, 1]], "fix": [[1, 0], [0, 1]]}, "the names of their states|no 'action' column"),
    ],
)
def test_a_slip_is_named(read, change, message):
    with pytest.raises(rm.Error, match=message):
        read(BOOK | change)


def test_a_table_with_a_fault_is_not_taken_for_a_matrix(read):
    with pytest.raises(rm.ModelError, match="no 'action' column"):
        read({"plan": [["state", "next_state", "probability"], ["a", "b", 1], ["b", "a", 1], ["b", "b", 1]]})
    with pytest.raises(rm.ModelError, match="has no rows"):
        read({"plan": [["state", "action", "next_state", "probability"]]})


@given(seed=st.integers(0, 10**6), states=st.integers(1, 4), actions=st.integers(1, 4), named=st.booleans())
def test_writing_then_reading_gives_the_same_model(tmp_path, seed, states, actions, named):
    random = np.random.default_rng(seed)
    moves = random.multinomial(2, np.full(states, 1 / states), (actions, states)) / 2
    moves[1:] *= random.integers(0, 2, (actions - 1, states, 1))
    labels = {
        "state_labels": ["=a", "'b ", "cost", "Total"][:states],
        "action_labels": ["+1", "a", "s", "Sum"][:actions],
    }
    signals = {name: random.integers(1, 3, (states, actions)) for name in ("cost", "duration")}
    model = rm.Model.from_arrays(moves, **signals, **labels if named else {})
    write_model(model, tmp_path / "model.xlsx", matrices=True)
    assert rows_of(rm.read_model(tmp_path / "model.xlsx")) == rows_of(model)


def test_convert_says_what_matrices_cannot_hold(command, tmp_path):
    table, book = tmp_path / "model.csv", tmp_path / "model.xlsx"
    table.write_text("state,action,next_state,probability,cost\ns,a,s,0.5,1\ns,a,s,0.5,3\n")
    assert "'cost' had to be averaged" in command("convert", table, book, "--matrices")[1]
    assert rows_of(rm.read_model(book)) == [["s", "a", "s", 1, 2]]
    assert "must end in .xlsx" in command("convert", table, tmp_path / "m.tsv", "--matrices")[2]
    table.write_text("state,action,next_state,probability\ns,on/off,s,1\n")
    assert "'on/off' cannot name a sheet" in command("convert", table, book, "--matrices")[2]
