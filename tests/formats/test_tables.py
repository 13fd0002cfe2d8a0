"""Tables as people save them give the model of the clean file."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.formats.table import Table
from riskmdp.formats.table_files import read_table, write_table

HEADER = ["state", "action", "next_state", "probability", "cost"]
ROWS = [
    ["café", "NA", "01", 0.25, 1234.5],
    ["café", "NA", "1", 0.75, -2.0],
    ["01", "None", "1", 1.0, 0.125],
    ["1", "None", "café", 1.0, 3.0],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *ROWS])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return rm.read_model(tmp_path / name, **options)

    return read


def rows_of(model):
    return sorted(model.to_frame().to_numpy().tolist())


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for position, row in enumerate(rows):
                sheet.write_row(position, 0, row)
    return buffer.getvalue()


def with_costs(*costs, delimiter=";", probability="1"):
    rows = [HEADER, *(["s", f"a{position}", "s", probability, cost] for position, cost in enumerate(costs))]
    return "\n".join(map(delimiter.join, rows))


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac_roman")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "grouped": SEMICOLONS.replace("1234,5", "1.234,5"),
    "quoted grouped": CLEAN.replace("1234.5", '"1,234.50"'),
    "percentages and fractions": CLEAN.replace("0.25", "25%").replace("0.75", "3/4"),
    "title": '"Plan" for May, by state; draft\n\n' + CLEAN,
    "title that lists headings": "State, action, cost\nMay\n\n" + CLEAN,
    "title that lists headings, with commas": "State, action, cost\n" + SEMICOLONS,
    "utf-16 under a title that is not Latin": ("在庫管理の計画表です\n" + CLEAN).encode("utf-16-le"),
    "jotting beside the table": CLEAN.replace("\n", ",,\n") + ",,,,,,checked\n",
    "jotting in a workbook": workbook(plan=[HEADER, *ROWS, [""] * 6 + ["discount", 0.9]]),
    "title of two lines": '"Plan\nfor May",,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},,\n" for line in CLEAN.splitlines()),
    "headings": CLEAN.replace("state,action,next_state", " STATE ,Action,Next State"),
    "padded": CLEAN.replace(",", " , "),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "quoted after spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "reversed": "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
    "accent apart, once": CLEAN.replace("é", "e\u0301", 1),
    "remarks": CLEAN.replace("cost\n", "cost,remark\n").replace("-2.0", "-2.0,see the memo"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "workbook": workbook(plan=[["Plan"], [], ["", *HEADER], [], *(["", *row] for row in ROWS)]),
    "workbook with notes": workbook(notes=[["Read me"]], plan=[HEADER, *ROWS], unused=[]),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_model(read, way):
    assert rows_of(read(SAVED[way])) == sorted(ROWS)


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("Größe", "cp1252"),
        ("склад пуст", "cp1251"),
        ("Вузо Ситазе", "cp1251"),
        ("在庫がありません", "cp932"),
    ],
)
def test_a_code_page_is_guessed_aloud(read, label, encoding):
    model = read(CLEAN.replace("café", label).encode(encoding))
    assert label in model.states
    assert encoding in model.notes[0]
    assert "--encoding" in model.notes[0]


def test_a_named_encoding_is_not_guessed(read):
    model = read(CLEAN.replace("café", "věž").encode("cp1250"), encoding="cp1250")
    assert ("věž" in model.states, model.notes) == (True, ())


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("7%", 0.07), ("12,5 %", 0.125), ("1/3", 1 / 3), ("-1 1/2", -1.5), ("1,5E-3", 0.0015), (",5", 0.5)],
        *[("1 234,5", 1234.5), ("1\u202f234", 1234), ("1'234.5", 1234.5), ("1,234,567", 1234567), ("0,125", 0.125)],
        *[("1.234.567", 1234567), ("12,34,567.5", 1234567.5), ("−4", -4), ("(4)", -4), ("4-", -4), ("+4", 4)],
        *[("-$1,200.50", -1200.5), ("12,50 €", 12.5), ("TRUE", 1)],
    ],
)
def test_numbers_as_people_write_them(read, cell, value):
    assert read(with_costs(cell)).column("cost").tolist() == [value]


@pytest.mark.parametrize("cell", ["n/a", "12 kg", "1,2,3", "1/0", "1_000", "0x10", "--1", "1 2", "#DIV/0!", "1/2/2024"])
def test_a_word_among_numbers_is_quoted(read, cell):
    with pytest.raises(rm.ModelError) as refusal:
        read(with_costs("1", cell))
    assert f"row 3: 'cost' is '{cell}'" in str(refusal.value)


@pytest.mark.parametrize(("cell", "delimiter"), [('"1,234"', ","), ("1,234", ";"), ("1.234", ";"), ("1,234", "\t")])
def test_an_ambiguous_number_names_the_option_that_settles_it(read, cell, delimiter):
    text = with_costs(cell, delimiter=delimiter)
    with pytest.raises(rm.ModelError, match=r"row 2.*ambiguous.*--decimal"):
        read(text)
    assert [read(text, decimal=mark).column("cost")[0] for mark in ".,"] == (
        [1234, 1.234] if "," in cell else [1.234, 1234]
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (with_costs("1.234", delimiter=","), 1.234),
        (with_costs("1.234", delimiter="\t"), 1.234),
        (with_costs("1,234", "0,5"), 1.234),
        (with_costs("1,234", "0.5"), 1234),
        (with_costs("1.234", probability="1,0"), 1234),
        (with_costs("1.234", delimiter="\t", probability="1,0"), 1234),
        (with_costs("1.234", *["1"] * 300, "0,5", delimiter="\t"), 1234),
        (with_costs("1.234", delimiter=",").replace("s,", '"0,5",'), 1.234),  # labels are no evidence
    ],
)
def test_other_cells_settle_a_number(read, text, value):
    assert read(text).column("cost")[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (",".join(HEADER), "has no rows"),
        (CLEAN.replace("0.125", "0,125"), "row 4: there are 6 cells under 5 headings"),
        (
            CLEAN.replace("cost", "cost,remark").replace("-2.0", '-2.0,"big').replace("3.0", '3.0,"small'),
            "row 3.*quote",
        ),
        (CLEAN.replace("\n", ",\n").replace("1234.5", "1,234.5"), "row 2: .* If '1,234.5' is one number"),
        (CLEAN + "stage," + CLEAN, "row 6: there are 6 cells"),  # the first table is no title of the second
        (with_costs("1", "1.02.024"), "not a number"),
        (CLEAN.replace("cost", "Next State"), "two columns for 'next_state'"),
        (CLEAN.encode().replace("café".encode(), b"caf\xe9", 1), "line 2: this is not UTF-8, though"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (with_costs("$1", "€2"), "mixes the currencies"),
        (b"\x89PNG\0\0\0\x01", "not text|not UTF-8"),
        (workbook(plan=[HEADER, *ROWS])[:-30], "not a workbook"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(rm.Error, match=message):
        read(content)


def test_a_workbook_has_typed_cells(read):
    rows = [HEADER, [3.0, True, "3", "0,5", 1.234], ["3", True, 3, 0.5, "1.234"], [3, 1, 3, 1, 0]]
    assert rows_of(read(workbook(plan=rows))) == [
        ["3", "1", "3", 1, 0],
        ["3", "True", "3", 0.5, 1.234],
        ["3", "True", "3", 0.5, 1234],
    ]


def test_merged_cells_count_in_each_row(read):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for position, row in enumerate([HEADER, *ROWS]):
            sheet.write_row(position, 0, row)
        sheet.merge_range("A2:A3", "café")
    assert rows_of(read(buffer.getvalue())) == sorted(ROWS)


def test_a_row_of_spreadsheet_errors_does_not_vanish(read):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for position, row in enumerate([HEADER, *ROWS]):
            sheet.write_row(position, 0, row)
        for column in range(len(HEADER)):
            sheet.write_formula(5, column, "=1/0", value="#DIV/0!")
    with pytest.raises(rm.ModelError, match="row 6: 'probability' is '#DIV/0!'"):
        read(buffer.getvalue())


def with_formulas(*values):
    """A workbook whose costs are formulas, with these saved values."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        for row, value in enumerate(values, 1):
            sheet.write_row(row, 0, ["s", f"a{row}", "s", 1])
            sheet.write_formula(row, 4, "=2+3", value=value)
    return buffer.getvalue()


def test_a_formula_that_was_never_computed_is_not_read_as_zero(read):
    assert read(with_formulas(0, 5)).column("cost").tolist() == [0, 5]
    for values, row in [((0, 0), 2), ((5, ""), 3)]:
        with pytest.raises(rm.FileError, match=f"row {row}: 'cost' is a formula that has never been computed"):
            read(with_formulas(*values))


def test_several_sheets_need_a_choice(read):
    book = workbook(May=[HEADER, *ROWS], June=[HEADER, ["s", "a", "s", 1, 7]])
    with pytest.raises(rm.FileError, match=r"'May', 'June'.*--sheet"):
        read(book)
    with pytest.raises(rm.FileError, match="Did you mean 'June'"):
        read(book, sheet="Jun")
    assert rows_of(read(book, sheet="june")) == [["s", "a", "s", 1, 7]]


def test_typed_columns_give_text_labels(read, tmp_path):
    columns = [[3], pa.array(["go"]).dictionary_encode(), [3.0], pa.array([1], pa.decimal128(3, 2)), np.float32([0.1])]
    pyarrow.parquet.write_table(pa.table(columns, HEADER), tmp_path / "model.parquet")
    assert rows_of(rm.read_model(tmp_path / "model.parquet")) == [["3", "go", "3", 1, 0.1]]


def test_nan_is_no_label(tmp_path):
    pyarrow.parquet.write_table(pa.table([[1.0], [np.nan], [1.0], [1.0], [0]], HEADER), tmp_path / "model.parquet")
    with pytest.raises(rm.ModelError, match="row 1: the 'action' is missing"):
        rm.read_model(tmp_path / "model.parquet")


def test_a_long_column_is_read_at_once_whatever_its_first_rows_show(read, monkeypatch):
    monkeypatch.setattr(Table, "_written_numbers", None)  # cell by cell, which takes a hundred times as long
    for costs in (["7"] * 300 + ["0.5"], ["1.234"] * 300):
        assert sorted(read(with_costs(*costs, delimiter=",")).column("cost")) == sorted(map(float, costs))


LABELS = st.text(st.sampled_from(" \t\r\n\"',;|=+-@01.eé\xa0\ufeff\x1b\x1a\x00_x"), min_size=1, max_size=6) | st.text(
    min_size=1
)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "parquet", "arrow"])
@given(labels=st.lists(LABELS, min_size=1, max_size=5, unique=True), cost=st.floats(-1e300, 1e300))
def test_writing_then_reading_gives_the_same_model(tmp_path, suffix, labels, cost):
    cost = float(f"{cost:.15g}") if suffix == "xlsx" else cost
    rows = [[state, state, following, 1.0, cost] for state, following in zip(labels, labels[::-1], strict=True)]
    write_table(pd.DataFrame(rows, columns=HEADER, dtype=object).astype({"cost": float}), tmp_path / f"m.{suffix}")
    assert rows_of(rm.read_model(tmp_path / f"m.{suffix}")) == sorted(rows)


def test_nothing_that_we_write_runs_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "+A1", "-2+3", "\t=1", "'s", "a;=1", "-3", "+1.5e3"]
    write_table(pd.DataFrame({"=state": labels, "n": 1}), tmp_path / "t.csv")
    cells = [line.rpartition(",")[0] for line in (tmp_path / "t.csv").read_text().splitlines()]
    assert cells == ["'=state", "'=1+1", "'@SUM(A1)", "'+A1", "'-2+3", '"\'\t=1"', "''s", '"a;=1"', "-3", "+1.5e3"]
    write_table(pd.DataFrame({"state": labels}), tmp_path / "t.xlsx")
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "t.xlsx").read("xl/worksheets/sheet1.xml")
    assert read_table(tmp_path / "t.xlsx").labels("state")[1] == labels


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_missing_value_is_an_empty_cell(tmp_path, suffix):
    columns = {"state": pd.Series([None, "", "s"], dtype=object), "value": [np.nan, -np.inf, 1.5]}
    columns |= {"exact": pd.array([None, True, False]), "message": pd.Series([None, "", np.nan], dtype=object)}
    write_table(pd.DataFrame(columns), tmp_path / f"t.{suffix}")
    table = read_table(tmp_path / f"t.{suffix}")
    assert table.labels("state")[1] == ["None", "", "s"]
    np.testing.assert_equal(table.numbers("value"), [np.nan, -np.inf, 1.5])
    np.testing.assert_equal(table.numbers("exact"), [np.nan, 1, 0])
    assert [table.cell("message", row) for row in range(3)] == ["missing"] * 3


@pytest.mark.parametrize("twin", ["Run on", "run\xa0on", "run  on", "run on\u200b", "ｒｕｎ on"])
def test_labels_that_look_alike_stay_apart_with_a_note(read, twin):
    model = read(f"{','.join(HEADER)}\ns,run on,s,1,1\ns,{twin},s,1,2")
    assert len(model.actions) == 2
    assert "look alike, and are read as two actions" in model.notes[0]
    assert read(CLEAN).notes == ()


def test_an_apostrophe_of_the_users_own_stays(read):
    assert "'s-Hertogenbosch" in read(CLEAN.replace("café", "'s-Hertogenbosch")).states


def test_a_policy_comes_through_the_same_reader(tmp_path):
    text = "Our plan\nState;Action;Probability;Status\ncafé;NA;25%;a hunch\ncafé;01;0,75\n"
    (tmp_path / "policy.csv").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="read as cp1252"):
        policy = rm.load_policy(tmp_path / "policy.csv")
    assert policy.probabilities("café") == {"NA": 0.25, "01": 0.75}


def test_policies_and_logs_take_the_options_that_messages_name(tmp_path):
    path, header = tmp_path / "table", ["state", "action", "next_state", "cost"]
    path.write_bytes("state;action\nvěž;go\n".encode("cp1250"))
    assert rm.load_policy(path, encoding="cp1250").action("věž") == "go"
    path.write_bytes("state;action;next_state;cost\nvěž;go;věž;1.234\n".encode("cp1250"))
    assert rows_of(rm.Model.from_samples(path, encoding="cp1250", decimal=",")) == [["věž", "go", "věž", 1, 1234]]
    path.write_bytes(workbook(log=[header, ["s", "a", "s", 2]], plan=[header[:2], ["s", "b"]]))
    assert rm.load_policy(path, sheet="plan").action("s") == "b"
    assert rows_of(rm.Model.from_samples(path, sheet="log")) == [["s", "a", "s", 1, 2]]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "arrow"])
def test_the_limit_on_rows(tmp_path, monkeypatch, suffix):
    write_table(pd.DataFrame(ROWS, columns=HEADER), tmp_path / f"m.{suffix}")
    monkeypatch.setattr(rm.limits, "rows", 4)
    assert len(read_table(tmp_path / f"m.{suffix}")) == 4
    monkeypatch.setattr(rm.limits, "rows", 3)
    with pytest.raises(rm.LimitError, match="RISKMDP_LIMIT_ROWS"):
        read_table(tmp_path / f"m.{suffix}")


def test_the_limit_on_unpacked_size(read, monkeypatch):
    with pytest.raises(rm.LimitError, match="unpacked size"):
        read(workbook(plan=[HEADER, *ROWS, *[[]] * 100_000, [None] * 16_000 + ["stray"]]))
    monkeypatch.setattr(rm.limits, "unpacked_bytes", 20_000)
    for packed in (gzip.compress(b"\n" * 20_001), workbook(plan=[["x" * 30_000]])):
        with pytest.raises(rm.LimitError, match="unpacked size"):
            read(packed)


def test_the_limits_on_exploring_and_on_stages(read, monkeypatch):
    with pytest.raises(rm.LimitError, match="horizon"):
        rm.Problem(read(CLEAN), minimize=rm.Cost("cost").mean(), horizon=10**12)
    monkeypatch.setattr(rm.limits, "stage_states", 29)
    with pytest.raises(rm.LimitError, match="Horizon × states comes to 30"):
        rm.Problem(read(CLEAN), minimize=rm.Cost("cost").mean(), horizon=10)
    monkeypatch.setattr(rm.limits, "explored_states", 100)
    with pytest.raises(rm.LimitError, match="comes to 101"):
        rm.Model.from_function(lambda state, _: [(state + 1, 1.0)], initial=0, actions=["on"])


def test_a_problem_finds_a_signal_however_its_heading_is_spelt(tmp_path):
    (tmp_path / "m.csv").write_text("State,Action,Next State,Probability,Running Cost\na,go,a,1,3\n")
    problem = rm.Problem(rm.read_model(tmp_path / "m.csv"), minimize=rm.Cost("running_cost").mean(), horizon=2)
    assert rm.solve(problem).value == 6


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "must return or yield"),
        ({(0, 1): 1.0}, "must return or yield"),
        ([], "no outcome"),
        ([((0, [1]), 1.0)], "hashable"),
        *(([(0, 1.0, {name: 2})], f"a signal '{name}'") for name in ("stage", "probability", "Next State")),
    ],
)
def test_what_a_function_gives_is_checked(given, message):
    with pytest.raises(rm.ModelError, match=message):
        rm.Model.from_function(lambda *_: given, initial=0, actions=["on"])
