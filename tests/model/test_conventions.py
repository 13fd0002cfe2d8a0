"""Dust below zero, infinite penalties and flags that end a run, from every source."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import riskmdp as rm

HEADER = "state,action,next_state,probability,reward"


@pytest.fixture
def read(tmp_path):
    def read(rows, header=HEADER, **options):
        (tmp_path / "model.csv").write_text("\n".join([header, *rows.split()]), encoding="utf-8")
        return rm.read_model(tmp_path / "model.csv", **options)

    return read


def best(model, **settings):
    return rm.solve(rm.Problem(model, maximize=rm.Reward("reward").mean(), **settings)).value


@pytest.mark.parametrize("dust", [1 - 0.9 - 0.1, -1.2e-7])
def test_dust_below_zero_is_zero(read, tmp_path, dust):
    moves = np.array([[1, dust], [0, 1]])
    (tmp_path / "m.tra").write_text(f"2 2 3\n0 0 0 1\n0 0 1 {dust}\n1 0 1 1\n")
    models = [
        rm.Model.from_arrays([moves]),
        rm.Model.from_pairs([0, 1], [0, 0], sparse.csr_array(moves)),
        read(f"0,0,0,1,0 0,0,1,{dust},0 1,0,1,1,0"),
        read(f"0,0,0,3,0 0,0,1,{dust / 1e6},0 1,0,1,2,0", HEADER.replace("probability", "rate")),
        rm.read_model(tmp_path / "m.tra"),
    ]
    assert [model.to_frame()["probability"].tolist() for model in models] == [[1, 1]] * 5


def test_dust_leads_nowhere_and_a_real_negative_is_refused(read):
    assert list(rm.Model.from_function(lambda x, _: [(x, 1), (x + 1, -3e-17)], initial=0, actions=[0]).states) == [0]
    with pytest.raises(rm.ModelError, match="0 or more"):
        read("0,0,0,1,0 0,0,1,-1e-6,0")


def test_dust_in_a_policy(tmp_path):
    (tmp_path / "policy.csv").write_text("state,action,probability\ns,a,1\ns,b,-3e-17\n")
    assert rm.load_policy(tmp_path / "policy.csv").probabilities("s") == {"a": 1}


@pytest.mark.parametrize(
    "bad", ["s,b,s,1,-inf", "s,b,s,,-Inf", "s,b,s,0,−∞", "s,b,s,0.2,-inf", "s,b,s,0.5,9 s,b,nowhere,0.5,-inf"]
)
def test_an_infinitely_bad_action_is_absent(read, bad):
    model = read(f"s,a,s,1,1 {bad}")
    assert model.to_frame().values.tolist() == [["s", "a", "s", 1, 1]]
    assert model.notes == ("Left out as infinitely bad: 1 action where 'reward' is -inf.",)


@pytest.mark.parametrize(("amount", "bad", "good"), [("inf", "minimize", "maximize"), ("-inf", "maximize", "minimize")])
@pytest.mark.parametrize("signal", [rm.Cost("points"), rm.Reward("points")])
def test_an_action_is_not_left_out_for_being_infinitely_good(read, amount, bad, good, signal):
    model = read(f"s,a,s,1,1,0 s,b,s,1,{amount},0", "state,action,next_state,probability,points,wear")
    problem = rm.Problem(model, **{bad: signal.mean()}, horizon=2)
    assert rm.evaluate(problem, rm.solve(problem).policy).distribution().mean == 2
    wear, wrong = rm.Cost("wear").mean(), signal.mean() >= 0 if amount == "inf" else signal.mean() <= 9
    for asked in ({good: signal.mean()}, {bad: wear - signal.mean()}, {"minimize": wear, "subject_to": wrong}):
        with pytest.raises(rm.ProblemError, match=f"'points' is {amount}, .* infinitely good"):
            rm.Problem(model, **asked, horizon=2, initial="s")


def test_infinite_penalties_in_arrays_and_functions():
    def outcomes(state, action):
        return [(state + action, 1, {"cost": np.inf if state + action > 2 else 1})]

    moves = np.array([np.eye(2), [[np.nan, 7], [0, 1]]])
    assert best(rm.Model.from_arrays(moves, reward=[[1, -np.inf], [2, 3]]), horizon=2, initial=0) == 2
    assert len(rm.Model.from_pairs([0, 0], [0, 1], [[1], [1]], cost=[np.inf, 1]).to_frame()) == 1
    assert list(rm.Model.from_function(outcomes, initial=0, actions=[0, 1]).states) == [0, 1, 2]


def test_a_function_may_reuse_one_dict_of_signals():
    def outcomes(*_):
        signals = {}
        for signals["cost"] in (1, 2):
            yield 0, 0.5, signals

    assert rm.Model.from_function(outcomes, initial=0, actions=[0]).column("cost").tolist() == [1, 2]


def test_an_action_forbidden_at_one_stage_only(read):
    model = read(",s,a,s,1,1 ,s,b,s,1,10 1,s,b,s,1,-inf", f"stage,{HEADER}")
    assert best(model, horizon=3, initial="s") == 21


def test_infinity_on_an_impossible_outcome_forbids_nothing(read):
    assert best(read("s,a,s,1,1 s,b,s,1,5 s,b,s,0,-inf"), horizon=1) == 5


@pytest.mark.parametrize(
    ("signal", "rows", "message"),
    [
        ("reward", "s,a,s,1,1 s,b,s,1,inf", "row 3: 'reward' is 'inf'"),
        ("fuel cost", "s,a,s,1,1 s,b,s,1,-inf", "row 3: 'fuel cost' is '-inf'"),
        ("x", "s,a,s,1,1 s,b,s,1,-inf s,c,s,1,inf", "row 3: 'x' is '-inf'"),
        ("reward", "s,a,s,1,-inf", "Every action"),
        ("reward", "s,a,t,1,1 t,a,t,1,-inf", "row 3.*forbids every action of this state"),
    ],
)
def test_infinity_that_cannot_be_a_ban(read, signal, rows, message):
    with pytest.raises(rm.Error, match=message):
        best(read(rows, HEADER.replace("reward", signal)), horizon=2, initial="s")


@pytest.mark.parametrize(("yes", "no"), [("True", "False"), ("1", "0"), ("yes", "no"), ("1.0", "")])
def test_terminated_ends_the_run(read, yes, no):
    model = read(f"a,go,b,1,1,{yes} b,go,a,1,5,{no}", f"{HEADER},Terminated")
    assert [best(model, horizon=4, initial=state) for state in "ab"] == [1, 6]
    assert [best(rm.Model.from_table(model.to_frame()), horizon=4, initial=state) for state in "ab"] == [1, 6]


@pytest.mark.parametrize("rest", ["", "goal,go,goal,1,0,true"])
def test_an_end_keeps_its_name_where_nothing_else_happens_there(read, command, tmp_path, rest):
    model = read(f"a,go,a,0.5,1,false a,go,goal,0.5,1,true {rest}", f"{HEADER},terminated")
    assert list(model.states) == ["a", "goal"]
    assert best(model, horizon="infinite", initial="a") == pytest.approx(2)
    assert command("check", tmp_path / "model.csv")[0] == 0


def test_terminated_in_arrays_and_functions():
    def outcomes(state, _):
        return [(state + 1, 1, {"reward": 1} | ({"terminated": True} if state == 2 else {}))]

    assert best(rm.Model.from_function(outcomes, initial=0, actions=["on"]), horizon=9) == 3
    assert best(rm.Model.from_arrays([[[1]]], reward=[2], terminated=[True]), horizon=9, initial=0) == 2


@pytest.mark.parametrize(("name", "value"), [("done", "true"), ("is_terminal", 1), ("terminated", 3), ("discount", 2)])
def test_a_column_with_two_readings_stays_a_signal_and_says_so(read, name, value):
    model = read(f"a,go,a,1,1,{value}", f"{HEADER},{name}")
    assert best(model, horizon=4) == 4
    assert f"'{name}' is read as a signal" in model.notes[0]


def test_a_flag_that_is_neither_true_nor_false(read):
    with pytest.raises(rm.ModelError, match="row 2: 'terminated' is 'maybe'"):
        read("a,go,a,1,1,maybe", f"{HEADER},terminated")


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize(("name", "first", "second"), [("idoutcome", 0, 1), ("Scenario", "low", "high")])
def test_several_models_in_one_table_are_refused(read, rescale, name, first, second):
    with pytest.raises(rm.ModelError, match=f"several models, told apart by '{name}'"):
        read(f"s,a,s,1,5,{first} s,a,s,1,7,{second}", f"{HEADER},{name}", rescale=rescale)
    assert best(read(f"s,a,s,0.5,5,{first} s,a,s,0.5,7,{second}", f"{HEADER},{name}"), horizon=1) == 6


def test_a_log_has_no_forbidden_actions():
    log = pd.DataFrame({"state": 0, "action": [0, 1], "next_state": 0, "reward": [1, -np.inf]})
    with pytest.raises(rm.ModelError, match="row 1: 'reward' is -inf"):
        rm.Model.from_samples(log)
