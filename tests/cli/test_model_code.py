"""Problem files whose model is a Python function."""

import json
import sys
from pathlib import Path

import pytest

import riskmdp as rm

PLAN = """
from pathlib import Path

Path(__file__).with_name("ran").touch()
print("loading")


def shop(price=2, most=3, horizon=None):
    return dict(
        states={"stock": range(most + 1)},
        actions={"sell": range(2)},
        noise={"luck": [0, 1]},
        allowed=lambda stock, sell: sell <= stock,
        decide=lambda stock, sell: {"stock": stock - sell, "profit": price * sell},
        probability=lambda luck: 0.5 + 0 * luck,
        step=lambda luck: {"profit": luck},
    )
"""
PROBLEM = """model = "plan.py:shop"
horizon = 2
initial = 3

[parameters]
price = 5

[maximize]
reward = "profit"
"""


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(plan=PLAN, problem=PROBLEM):
        Path("plan.py").write_text(plan, encoding="utf-8")
        Path("p.toml").write_text(problem, encoding="utf-8")

    write()
    Path("policy.csv").write_text("state,action\n3,1\n2,1\n", encoding="utf-8")
    return write


COMMANDS = [
    ("solve", "p.toml", "--json"),
    ("solve", "plan.py:shop", "--maximize", "profit", "--horizon", 2, "--json"),
    ("check", "p.toml", "--json"),
    ("evaluate", "p.toml", "policy.csv", "--json"),
    ("simulate", "p.toml", "policy.csv", "--runs", 100, "--json"),
    ("frontier", "p.toml", "--measure", "entropic", "--aversion", 1, "--points", 2, "--json"),
    ("sweep", "p.toml", "--vary", "price=1,2", "--json"),
    ("convert", "p.toml", "table.csv"),
]


@pytest.mark.parametrize("arguments", [*COMMANDS, ("learn", "p.toml")])
def test_no_code_runs_without_leave(command, arguments):
    status, _, errors = command(*arguments)
    assert (status, "--allow-code" in errors, Path("ran").exists()) == (2, True, False)


@pytest.mark.parametrize("arguments", COMMANDS)
def test_each_command_takes_it_with_leave(command, arguments):
    status, output, errors = command(*arguments, "--allow-code")
    assert (status, "loading" in errors, "loading" in output) == (0, True, False)


def test_a_file_cannot_allow_itself(write):
    with pytest.raises(rm.ProblemError, match="allow_code=True"):
        rm.read_problem("p.toml")
    write(problem="allow_code = true\n" + PROBLEM)
    with pytest.raises(rm.ProblemError, match="unknown key 'allow_code'"):
        rm.read_problem("p.toml")
    assert not Path("ran").exists()


def test_check_describes_shared_laws_as_their_table(command):
    command("convert", "p.toml", "table.csv", "--allow-code")
    code, table = (
        json.loads(command("check", *file, "--json")[1]) for file in (["p.toml", "--allow-code"], ["table.csv"])
    )
    assert code["signals"] == table["signals"] == {"profit": [0, 6]}
    assert (code["absorbing"], code["outcomes"]) == (table["absorbing"], table["outcomes"]) == (["0"], 14)


def test_a_sweep_varies_parameters_and_notices_changed_code(write):
    def swept(grid):
        return rm.sweep(rm.read_problem("p.toml", allow_code=True), grid, store="kept")

    first = swept({"price": [1, 5], "problem.horizon": [1, 2]})
    assert first.value.tolist() == [1.5, 3, 5.5, 11]
    assert swept({"parameters.most": [3]}).folder[0] == first.folder[3]
    write(PLAN.replace("price * sell", "price + sell"))
    assert swept({"price": [5]}).value[0] == 13
    with pytest.raises(rm.ProblemError, match=r"could mean 'parameters\.horizon' or 'problem\.horizon'"):
        swept({"horizon": [1]})
    with pytest.raises(rm.ProblemError, match="Did you mean 'price'"):
        swept({"prise": [1]})


def test_workers_get_labels_whose_class_is_in_the_file(command, write):
    plan = """
from typing import NamedTuple
import riskmdp as rm

class Shelf(NamedTuple):
    stock: int

def shop(price):
    return rm.Model.from_function(lambda state, action: [(state, 1, {"profit": price})], initial=Shelf(3), actions=[0])
"""
    write(plan, PROBLEM.replace("initial = 3", ""))
    arguments = "--vary", "price=1,4", "--workers", 1, "--out", "kept", "--json", "--allow-code"
    assert [x["value"] for x in json.loads(command("sweep", "p.toml", *arguments)[1])["points"]] == [2, 8]


def test_each_folder_has_its_own_neighbours():
    path = list(sys.path)
    for price in (1, 7):
        (folder := Path(f"at{price}")).mkdir()
        (folder / "prices.py").write_text(f"PRICE = {price}\n")
        (folder / "plan.py").write_text("from prices import PRICE\n" + PLAN.replace("price * sell", "PRICE * sell"))
        (folder / "p.toml").write_text(PROBLEM)
        assert rm.solve(rm.read_problem(folder / "p.toml", allow_code=True)).value == 2 * price + 1
    assert sys.path == path


@pytest.mark.parametrize(
    ("plan", "problem", "message"),
    [
        (PLAN, PROBLEM.replace(":shop", ":shoop"), "no function 'shoop'. Did you mean 'shop'"),
        (PLAN, PROBLEM.replace(":shop", ""), "Name the function"),
        (PLAN, PROBLEM.replace("plan.py", "gone.py"), "gone.py"),
        (PLAN, PROBLEM.replace("price", "prise"), "no parameter 'prise'. Did you mean 'price'"),
        (PLAN, PROBLEM.replace("plan.py:shop", "policy.csv"), "[parameters] go to a function"),
        ("def shop(price, most): pass", PROBLEM, "'most'. Give it under [parameters]"),
        ("def shop(price):\n    return 1 / 0", PROBLEM, "plan.py, line 2: ZeroDivisionError"),
        ("def shop(price:", PROBLEM, "SyntaxError"),
        ("raise SystemExit(0)", PROBLEM, "line 1: SystemExit"),
        ("def shop(price): return 3", PROBLEM, "must return a Model"),
        (PLAN.replace("noise=", "noize="), PROBLEM, "Did you mean 'noise'"),
        ("def shop(price): return {}", PROBLEM, "which from_dynamics needs"),
    ],
)
def test_a_fault_is_named(command, write, plan, problem, message):
    write(plan, problem)
    status, _, errors = command("solve", "p.toml", "--allow-code")
    assert (status, message in errors, "Traceback" in errors) == (2, True, False), errors
