import json
import subprocess
import sys

import pytest

import riskmdp as rm


@pytest.fixture
def queue(command, tmp_path):
    assert command("example", "queue", tmp_path)[0] == 0
    return tmp_path / "queue.toml"


@pytest.mark.parametrize("name", [name for name in rm.examples.summaries() if not rm.examples.is_code(name)])
def test_a_written_example_is_the_bundled_one(command, tmp_path, name):
    assert command("example", name, tmp_path)[0] == 0
    written, bundled = rm.read_problem(tmp_path / f"{name}.toml"), rm.examples.load(name)
    first = bundled.model.to_frame().drop_duplicates(bundled.model.to_frame().columns.intersection(["stage", "state"]))
    policy = first[first.columns.intersection(["stage", "state", "action"])]
    read, built = rm.evaluate(written, policy), rm.evaluate(bundled, policy)
    assert read.value == pytest.approx(built.value, rel=1e-9)
    assert [(each.value, each.limit) for each in read.constraints] == [
        (pytest.approx(each.value), each.limit) for each in built.constraints
    ]


def test_advice_names_a_flag_that_works(command, queue):
    status, _, error = command("solve", queue, "--method", "frontier")
    assert status == 2
    assert "policy='history' (--policy history)" in error
    assert command("solve", queue, "--method", "frontier", "--policy", "history")[0] == 0


def test_an_edited_example_is_not_overwritten(command, queue):
    queue.write_text("# mine")
    status, _, error = command("example", "queue", queue.parent)
    assert (status, queue.read_text()) == (2, "# mine")
    assert "--force" in error


@pytest.mark.parametrize("policy", ["markov", "history"])
def test_solve_then_evaluate(command, queue, tmp_path, policy):
    status, output, _ = command("solve", queue, "--json", "--out", tmp_path / "out", "--policy", policy)
    solved = json.loads(output)
    assert status == 0
    assert solved.keys() >= {"value", "exact", "bound", "gap", "status", "constraints", "method", "seconds", "message"}
    assert json.loads((tmp_path / "out" / "solution.json").read_text())["format_version"] == 1
    evaluated = json.loads(command("evaluate", queue, tmp_path / "out", "--json")[1])
    assert (evaluated["value"], evaluated["feasible"]) == (solved["value"], True)


def test_no_policy_exits_with_one(command, queue):
    queue.write_text(queue.read_text().replace("at_most = 2.5", "at_most = -1"))
    status, output, _ = command("solve", queue)
    assert status == 1
    assert "INFEASIBLE" in output


def test_a_folder_that_cannot_be_written_is_bad_input(command, queue):
    status, _, error = command("solve", queue, "--policy", "history", "--out", queue)
    assert status == 2
    assert "Cannot write" in error


def test_help_loads_no_heavy_library():
    script = "import sys, riskmdp.cli as c; c.application(); print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_every_public_name_imports():
    assert all(getattr(rm, name) is not None for name in rm.__all__)
