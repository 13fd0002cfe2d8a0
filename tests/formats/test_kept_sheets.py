"""Sheets as people keep them give the model of the clean table, with a note on what was left out."""

import pytest

import riskmdp as rm

HEADER = "state,action,next_state,probability,cost"
ROWS = ["up,run,up,0.9,0", "up,run,down,0.1,50", "up,service,up,1,8", "down,repair,up,1,30"]


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "model.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return rm.read_model(tmp_path / "model.csv")

    return read


def beside(heading, *cells):
    return [f"{line},{cell}" for line, cell in zip([HEADER, *ROWS], [heading, *cells], strict=True)]


def padded(before, after):
    return [",".join(f'{before}"{cell}"{after}' for cell in line.split(",")) for line in [HEADER, *ROWS]]


SHEETS = {
    "remarks with a number": (beside("why", "see manual", "2019", "", "urgent"), "'why' holds few numbers"),
    "one jotted number": (beside("seen", "", "2019", "", ""), "'seen' holds few numbers"),
    "remarks with dashes": (beside("why", "-", "2019", "ask", "later"), "'why' holds few numbers"),
    "remarks by their heading": (beside("Notes", "1", "2", "3", "new"), "'Notes' holds few numbers"),
    **{
        f"dash {dash}": ([HEADER, f"up,run,up,0.9,{dash}", *ROWS[1:]], "dash in 'cost'")
        for dash in (" $-   ", "-", "–", "- €", " £ -?? ")
    },
    "dash for no chance": ([HEADER, *ROWS, "up,service,down,-,-"], "dash in 'probability'"),
    "spaces round quotes": (padded(" ", " "), ""),
    "tabs round quotes": (padded("\t", "\t"), ""),
    "totals": ([HEADER, *ROWS, "Total,,,3,88"], "totals: row 6"),
    "totals named elsewhere": ([HEADER, *ROWS, "", ",,Grand total:,,88"], "totals: row 7"),
    "totals without a name": ([HEADER, *ROWS, ",,,3,88"], "totals: row 6"),
    "subtotals": ([HEADER, *ROWS[:3], "up Total,,,2,58", ROWS[3], "down,Subtotal,,1,30"], "totals: rows 5, 7"),
    "footer": ([HEADER, *ROWS, "", "Source: the maintenance log"], "remarks: row 7"),
    "units": ([HEADER, ",,,share,EUR", *ROWS], "units: row 2"),
    "fenced": (["```csv", HEADER, *ROWS, "```"], "remarks: row 7"),
    "wide digits": ([HEADER, "up,run,up,０．９,0", *ROWS[1:]], ""),
    "comment": ([HEADER, "#healthy", *ROWS], "remarks: row 2"),
    "usual headings": (["Plan, May", "From,Action,To,Prob.,cost", *ROWS], "'To' is read as 'next_state'"),
    "textbook headings": (["s,a,s',p,cost", *ROWS], "'p' is read as 'probability'"),
    "long headings": (["Current state,Decision,To state,Chance,cost", *ROWS], "'Decision' is read as 'action'"),
    "empty duration": (beside("Duration", "", "", "", ""), "'duration' is empty"),
    "empty rate": (beside("rate", "", " ", "-", ""), "'rate' is empty"),
    "empty shape": (beside("duration_shape", "", "", "", ""), "'duration_shape' is empty"),
}


@pytest.mark.parametrize("name", SHEETS)
def test_the_same_model_as_the_clean_table(read, name):
    lines, note = SHEETS[name]
    model = read(*lines)
    assert model.to_frame().equals(read(HEADER, *ROWS).to_frame())
    assert note in " ".join(model.notes)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (beside("time", "1", "2", "3O", "4"), "row 4: 'time' is '3O'"),
        (beside("time", "1", "l", "", "two"), "row 3: 'time' is 'l'"),
        (beside("duration", "1", "", "1", "1"), "row 3: 'duration' is missing"),
        ([HEADER, *ROWS, ",,,1,5"], "row 6: the 'state' is missing"),
        ([HEADER, *ROWS, "#REF!"], "row 6: the 'next_state' is missing"),
        ([HEADER, *ROWS, "dow"], "row 6: the 'next_state' is missing"),
        ([HEADER, *ROWS, "total,go,up,1,1", "total,stay,,1,1"], "row 7: the 'next_state' is missing"),
        (["state,action,To,Next,probability,cost", "up,go,up,up,1,1"], "no 'next_state' column"),
    ],
)
def test_a_slip_stays_an_error(read, lines, message):
    with pytest.raises(rm.Error, match=message):
        rm.Problem(read(*lines), minimize=rm.Cost("time").mean(), horizon=1)


def test_a_usual_heading_beside_our_own_is_a_signal(read):
    assert read(*beside("To", 1, 2, 3, 4)).signals == ("cost", "To")
    assert read("state,action,next_state,probability,rate", "a,go,a,,4").to_frame()["duration"][0] == 0.25


def test_spaces_and_separators_inside_quotes_stay(read):
    assert list(read(HEADER, '"a"" ,b" , "go" , "a"" ,b" ,1,1').states) == ['a" ,b']


@pytest.mark.parametrize("rows", [("1,go,2.0,1,1", "2,go,3.0,1,3"), ("1.0,go,2,1,1", "2.00,go,3,1,3")])
def test_whole_numbers_saved_with_a_point(read, rows):
    model = read(HEADER, *rows)
    assert list(model.states) == ["1", "2", "3"]
    assert rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=3, initial=1.0, absorbing=3)).value == 4


def test_two_spellings_with_rows_of_their_own_stay_two_states(read):
    model = read(HEADER, "2,go,2.0,1,1", "2.0,go,2,1,3", "3.0,go,2,1,3")
    assert (list(model.states), model.states.find(3)) == (["2", "2.0", "3.0"], 2)
    assert "look alike" in model.notes[0]
