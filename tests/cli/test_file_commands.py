"""Bad input, flags, check and convert, through the command line."""

import json

import pytest

import riskmdp as rm

TABLE = """state,action,next_state,probability,cost
working,run,working,0.5,0
working,run,broken,0.5,10
working,service,working,1,6
broken,repair,working,1,20
"""
PROBLEM = 'model = "m.csv"\nhorizon = 1\ninitial = "working"\n\n[minimize]\ncost = "cost"\n'
CAUTIOUS = PROBLEM + 'measure = "entropic"\naversion = 1\n'


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(table=TABLE, problem=PROBLEM):
        (tmp_path / "m.csv").write_text(table, encoding="utf-8")
        (tmp_path / "p.toml").write_bytes(problem.encode() if isinstance(problem, str) else problem)

    write()
    return write


@pytest.fixture
def solved(command):
    def solved(*arguments):
        status, output, errors = command("solve", *arguments, "--json")
        assert (status, errors) == (0, "")
        return json.loads(output)["value"]

    return solved


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("0.5,10", "-0.5,10", ["m.csv, row 3", "'-0.5'"]),
        ("0.5,10", "0.3,10", ["m.csv, row 2", "'working'", "'run'", "0.8", "--rescale"]),
        ("0.5,10", ",10", ["m.csv, row 3", "'probability' is missing"]),
        ("1,6", "1,", ["m.csv, row 4", "'cost' is missing"]),
        ("1,6", "1,-inf", ["m.csv, row 4", "'-inf'"]),
        ("1,6", "1,NaN", ["m.csv, row 4", "'NaN'"]),
        ("1,6", "1,six", ["m.csv, row 4", "'six'"]),
        ("broken,repair", ",repair", ["m.csv, row 5", "'state' is missing"]),
        ("probability", "probabilty", ["m.csv", "'probability'", "'probabilty'"]),
        ("run,broken", "run,borken", ["m.csv, row 3", "'borken'", "Did you mean 'broken'"]),
        ('= "cost"', '= "cots"', ["p.toml, line 6", "'cots'", "Did you mean 'cost'"]),
        ("horizon", "horizn", ["p.toml, line 2", "'horizn'", "Did you mean 'horizon'"]),
        ('"working"', '"workng"', ["p.toml, line 3", "'workng'", "Did you mean 'working'"]),
        ("horizon = 1", "horizon = -1", ["p.toml, line 2", "'-1'"]),
        ("horizon = 1", "horizon = infinite", ["p.toml", "line 2", "double quotes"]),
        ("horizon = 1", "discount = 0,9", ["p.toml", "line 2", "decimal point"]),
        ('"m.csv"', '"n.csv"', ["n.csv: no such file", "Did you mean 'm.csv'"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_output_whole(command, write, tmp_path, old, new, expected):
    assert command("solve", "p.toml", "--out", "out")[0] == 0
    before = {file: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    write(TABLE.replace(old, new), PROBLEM.replace(old, new))
    status, output, errors = command("solve", "p.toml", "--out", "out")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert [part for part in expected if part not in errors] == []
    assert {file: file.read_bytes() for file in (tmp_path / "out").iterdir()} == before


def test_sums_that_miss_by_rounding_are_rescaled_with_a_note(command, write, solved):
    write(TABLE.replace("0.5,", "0.499999,"))
    assert "rescaled" in command("solve", "p.toml")[1]
    assert solved("p.toml") == 5
    write(TABLE.replace("0.5,", "0.4,"))
    assert solved("p.toml", "--rescale") == 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_problem_file_in_any_encoding(write, solved, encoding, ending):
    write(TABLE.replace("working", "réglé"), PROBLEM.replace("working", "réglé").replace("\n", ending).encode(encoding))
    assert solved("p.toml") == 5


def test_a_problem_file_in_a_code_page_goes_by_the_encoding_that_is_named(write, solved, tmp_path):
    problem = PROBLEM.replace("working", "věž")
    for text, flags in [(problem, ["--encoding", "cp1250"]), ('encoding = "cp1250"\n' + problem, [])]:
        for encoding in ("cp1250", "utf-8"):
            write(problem=text.encode(encoding))
            (tmp_path / "m.csv").write_bytes(TABLE.replace("working", "věž").encode("cp1250"))
            assert solved("p.toml", *flags) == 5


def test_naming_the_same_signal_keeps_the_terms_of_the_file(write, solved):
    write(problem=PROBLEM + "terminal = {working = 100, broken = 100}\n")
    assert solved("p.toml", "--minimize", "Cost") == 105


def test_a_table_needs_only_flags(command, solved):
    flags = ["m.csv", "--horizon", 1, "--initial", "working"]
    assert solved(*flags, "--minimize", "cost") == 5
    assert solved(*flags, "--maximize", "cost") == 6
    assert solved(*flags, "--minimize", "cost", "--measure", "entropic", "--aversion", 1) == pytest.approx(6)
    status, _, errors = command("solve", *flags)
    assert status == 2
    assert "--minimize or --maximize with a signal ('cost')" in errors


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ([], 6),
        (["--aversion", 0], 5),
        (["--measure", "mean"], 5),
        (["--measure", "downside", "--target", 5], 0.5),
        (["--initial", "broken", "--horizon", 2, "--discount", 0.5, "--aversion", 0], 22.5),
        (["--initial", "broken=1/4", "--initial", "working=0.75", "--measure", "mean"], 8.75),
        (["--initial", "broken", "--absorbing", "broken"], 0),
        (["--maximize", "cost", "--aversion", -100], 10 - 0.00693147),
    ],
)
def test_flags_override_the_file(write, solved, flags, value):
    write(problem=CAUTIOUS)
    assert solved("p.toml", *flags) == pytest.approx(value)


def test_evaluate_takes_the_same_flags(command, tmp_path):
    (tmp_path / "policy.csv").write_text("state,action\nworking,service\nbroken,repair\n")
    command("convert", "m.csv", "m.xlsx")
    output = command("evaluate", "m.xlsx", "policy.csv", "--minimize", "cost", "--horizon", 2, "--json")[1]
    assert json.loads(output)["value"] == (12 + 26) / 2


def test_check_describes_a_model(command, write):
    write(TABLE + "new,start,working,1,-1\nnew,scrap,gone,1,0\ngone,stay,gone,1,0\n")
    status, output, _ = command("check", "p.toml", "--json")
    facts = json.loads(output)
    assert (status, facts["faults"], facts["states"], facts["outcomes"]) == (0, [], 4, 7)
    assert (facts["signals"], facts["unreachable"], facts["absorbing"]) == (
        {"cost": [-1, 20]},
        ["gone", "new"],
        ["gone"],
    )
    assert facts["recurrent_classes"] == [["broken", "working"], ["gone"]]
    assert "UTF-8 text separated by commas, with the header on row 1; decimal mark '.'" in command("check", "m.csv")[1]


def test_check_lists_every_fault_once(command, write):
    write(TABLE.replace("0.5,10", "0.3,ten").replace("working,1,6", "wroking,1,").replace("1,20", "-1,20"))
    status, _, errors = command("check", "m.csv")
    expected = [
        "5 faults",
        "row 3: 'cost' is 'ten'",
        "row 5: 'probability' is '-1'",
        "row 4: 'cost' is missing",
        "sum to 0.8",
        "'wroking' has no rows of its own. Did you mean 'working'",
    ]
    assert status == 2
    assert all(part in line for part, line in zip(expected, errors.splitlines(), strict=True))
    write(TABLE + "working,wait,working,x,1\n" * 500)
    assert command("check", "m.csv")[2].count("\n") == 51


def test_check_covers_the_problem_file(command, write):
    write(problem=PROBLEM.replace("horizon", "horizn").replace("cost =", "cots ="))
    assert "2 faults" in command("check", "p.toml")[2]
    write(problem=PROBLEM.replace('"cost"', '"price"'))
    assert "no signal column 'price'" in command("check", "p.toml")[2]


def test_labels_do_nothing_in_a_terminal(command, write):
    label = "\x1b[2J[bold]\u202e"
    write(TABLE.replace("broken", label).replace("cost", label))
    flags = ["--minimize", label, "--horizon", 1, "--initial", label]
    for arguments in (
        ["check", "m.csv"],
        ["solve", "m.csv", *flags],
        ["solve", "p.toml"],
        ["convert", "m.csv", "m.drn"],
    ):
        shown = "".join(command(*arguments)[1:])
        assert r"\x1b[2J[bold]\u202e" in shown
        assert not {"\x1b", "\u202e"} & set(shown)


@pytest.mark.parametrize(("target", "averaged"), [("m.drn", True), ("m.tra", False), ("m.pexp", False)])
def test_convert_keeps_the_mean_and_says_what_is_lost(command, solved, tmp_path, target, averaged):
    status, output, _ = command("convert", "p.toml", target)
    assert (status, "averaged" in output, "m.states.csv" in output) == (0, averaged, True)
    assert (tmp_path / "m.states.csv").read_text() == "number,state\n0,broken\n1,working\n"
    assert solved(target, "--minimize", "cost", "--horizon", 5) == pytest.approx(solved("p.toml", "--horizon", 5))
    assert "cannot hold the start: '1'" in command("convert", target, "back.csv")[1]
    assert len(rm.read_model("back.csv").to_frame()) == 4


def test_convert_makes_ends_loop(command, write, solved):
    write(TABLE.replace("broken,repair,working", "broken,sell it,sold"))
    assert "'sell it' as sell_it" in command("convert", "p.toml", "m.drn", "--absorbing", "sold")[1]
    assert solved("m.drn", "--maximize", "cost", "--horizon", 9, "--initial", "absorbing") == 0


@pytest.mark.parametrize(("first", "second"), [("a.tra", "a2.tra"), ("a2.tra", "a.tra")])
def test_convert_leaves_the_rewards_of_a_neighbour_alone(command, write, tmp_path, first, second):
    def convert(target):
        signals = ",x,y\ns,a,s,1,1,2" if target == "a.tra" else ",z\ns,a,s,1,3"
        write("state,action,next_state,probability" + signals)
        return command("convert", "m.csv", target)

    assert [convert(first)[0], convert(first)[0]] == [0, 0]
    before = (tmp_path / "a2.trew").read_text()
    assert "would be mixed up" in convert(second)[2]
    assert (tmp_path / "a2.trew").read_text() == before


def test_convert_refuses_what_would_mislead(command, write, tmp_path):
    (tmp_path / "old.srew").write_text("2 1\n0 99")
    assert "old.srew would be mixed up" in command("convert", "m.csv", "old.tra")[2]
    assert "the model itself" in command("convert", "p.toml", "m.csv")[2]
    assert "End its name with" in command("convert", "m.csv", "m.umb")[2]
    write("stage,state,action,next_state,probability\n0,s,a,s,1")
    assert "depend on the stage" in command("convert", "m.csv", "m.drn")[2]
