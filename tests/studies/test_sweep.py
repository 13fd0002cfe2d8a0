import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context

import pandas as pd
import pytest
import tiny

import riskmdp as rm
from riskmdp.simulation.executors import executor_for
from riskmdp.simulation.simulating import simulate
from riskmdp.studies import sweeping
from riskmdp.studies.sweeping import sweep

COST = rm.Cost("cost")
ROWS = tiny.random_rows(1)
PROBLEM = rm.Problem(tiny.model_of(ROWS), minimize=COST.entropic(aversion=1), horizon=3, initial=ROWS[0]["state"])
GRID = {"aversion": [0.1, 0.5, 2], "horizon": [2, 5]}


def gamble(stake, chance=0.5):
    rows = f"state,action,next_state,probability,cost\ns,a,s,{chance},{stake}\ns,a,s,0.5,0"
    return rm.Problem(tiny.table(rows), minimize=COST.mean(), horizon=1)


def same(one, other):
    timeless = (table.drop(columns=["seconds", "folder"], errors="ignore") for table in (one, other))
    pd.testing.assert_frame_equal(*timeless, check_exact=True)


@pytest.fixture
def solved(monkeypatch):
    """The problems that reach `solve`."""
    problems = []
    monkeypatch.setattr(
        sweeping, "solve", lambda problem, **rest: problems.append(problem) or rm.solve(problem, **rest)
    )
    return problems


def test_each_row_is_that_points_solution():
    table = sweep(PROBLEM, GRID)
    assert table[["aversion", "horizon"]].values.tolist() == [[a, h] for a in GRID["aversion"] for h in GRID["horizon"]]
    for row in table.itertuples():
        solution = rm.solve(replace(PROBLEM, minimize=COST.entropic(aversion=row.aversion), horizon=row.horizon))
        assert (row.status, row.value, row.bound) == ("optimal", solution.value, solution.bound)


def test_a_builders_parameters_mix_with_the_problems():
    table = sweep(gamble, {"horizon": [1, 3], "stake": [2, 10]})
    assert table["value"].tolist() == [1, 5, 3, 15]


def test_a_failing_point_is_recorded_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="3 of 4 points failed"):
        table = sweep(gamble, {"stake": [2], "chance": [0.1, 0.5], "horizon": [0, 2]})
    assert table["status"].tolist() == ["error", "error", "error", "optimal"]
    assert "sum to 0.6" in table["message"][0]
    assert "horizon must" in table["message"][2]


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"aversoin": [1]}, "Did you mean 'aversion'"),
        ({"limit": [1]}, "'constraint.0.limit', 'constraint.1.limit'"),
        ({"constraint.2.limit": [1]}, "has no"),
        ({"tail": [0.1]}, "has no 'tail'"),
        ({"horizon": []}, "no values"),
        ({"horizon": 3}, "list of values"),
        ({"horizon": range(10**12)}, "past the limit"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, words):
    with pytest.raises(rm.Error, match=words):
        sweep(replace(PROBLEM, subject_to=[COST.mean() <= 9, COST.mean() >= 0]), grid)


@pytest.mark.parametrize("setting", [{"policy": "tabular"}, {"method": "guess"}, {"tolerance": 2}])
def test_a_bad_setting_is_refused_once_and_not_at_each_point(setting):
    with pytest.raises(rm.ProblemError, match=next(iter(setting))):
        sweep(PROBLEM, GRID, **setting)


def test_an_interrupted_sweep_resumes_with_nothing_lost(tmp_path, solved, monkeypatch):
    solve_with = rm.solving.solve_with

    def interrupting(*arguments):
        if len(solved) == 4:
            signal.raise_signal(signal.SIGINT)
        return solve_with(*arguments)

    monkeypatch.setattr(rm.solving, "solve_with", interrupting)
    with pytest.raises(KeyboardInterrupt):
        sweep(PROBLEM, GRID, store=tmp_path)
    resumed = sweep(PROBLEM, GRID, store=tmp_path)
    assert len(solved) == 4 + 3  # the three that had finished are not solved again
    same(resumed, sweep(PROBLEM, GRID))
    last = replace(PROBLEM, minimize=COST.entropic(aversion=2), horizon=5)
    assert rm.evaluate(last, resumed["folder"][5]).value == pytest.approx(resumed["value"][5])


def test_no_change_is_given_an_old_result(tmp_path, solved):
    nudged = tiny.model_of([ROWS[0] | {"cost": ROWS[0]["cost"] + 1e-12}, *ROWS[1:]])
    questions = [
        (PROBLEM, {}),
        (replace(PROBLEM, model=nudged), {}),
        (replace(PROBLEM, minimize=COST.entropic(aversion=1 + 1e-12)), {}),
        (replace(PROBLEM, minimize=COST.entropic(aversion=1, terminal={ROWS[0]["state"]: 1})), {}),
        (replace(PROBLEM, minimize=None, maximize=PROBLEM.minimize), {}),
        (replace(PROBLEM, initial=ROWS[-1]["state"]), {}),
        (replace(PROBLEM, absorbing=[ROWS[-1]["state"]]), {}),
        (PROBLEM, {"tolerance": 1e-3}),
    ]
    for problem, settings in [*questions, (replace(PROBLEM, model=tiny.model_of(ROWS[::-1])), {}), *questions]:
        sweep(problem, {"horizon": [2]}, store=tmp_path, **settings)
    assert len(solved) == len(questions)


@pytest.mark.parametrize(
    "damage",
    [lambda folder: (folder / "solution.json").write_text("{"), lambda folder: (folder / "policy.csv").unlink()],
)
def test_a_damaged_result_is_solved_again(tmp_path, solved, damage):
    first = sweep(PROBLEM, GRID, store=tmp_path)
    damage(tmp_path / first["folder"][0])
    same(sweep(PROBLEM, GRID, store=tmp_path), first)
    assert len(solved) == 7


def test_processes_give_the_same_table(monkeypatch):
    pickled = []
    monkeypatch.setattr(rm.Model, "__getstate__", lambda model: pickled.append(1) or vars(model), raising=False)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        same(sweep(PROBLEM, GRID, executor=pool), sweep(PROBLEM, GRID))
    assert len(pickled) == 1


def test_an_interrupt_does_not_wait_for_the_commands_workers():
    def interrupted():
        with executor_for(None, 1) as pool:
            tasks.extend(pool.submit(time.sleep, 100) for _ in range(4))
            wait_until(tasks[0].running)
            raise KeyboardInterrupt

    tasks, began = [], time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    wait_until(tasks[0].done)
    assert time.monotonic() - began < 50


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path, command):
    distributed = pytest.importorskip("distributed")
    contact, store = tmp_path / "scheduler.json", tmp_path / "store"
    grid = {"aversion": [tenth / 10 for tenth in range(1, 41)], "horizon": [30]}
    with ExitStack() as stack:

        def start(*arguments):
            local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
            line = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", str(contact)]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
            process = stack.enter_context(subprocess.Popen(line, env=environment, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        victim, _ = (start("worker", "--no-nanny", "--nthreads", "1", "--name", name) for name in ("victim", "other"))
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        stored_at_the_kill = []

        def kill():
            wait_until(lambda: any(store.glob("points/*/solution.json")))
            victim.kill()
            stored_at_the_kill.append(len(list(store.glob("points/*/solution.json"))))

        killer = threading.Thread(target=kill)
        killer.start()
        table = sweep(PROBLEM, grid, executor=client, store=store)
        killer.join()
        assert stored_at_the_kill[0] < len(table)
        same(table, sweep(PROBLEM, grid))
        wait_until(lambda: len(client.nthreads()) == 1)

        policy = rm.solve(PROBLEM).policy
        assert (
            simulate(PROBLEM, policy, executor=client.get_executor()).objective == simulate(PROBLEM, policy).objective
        )
        arguments = "sweep", write_problem(tmp_path), "--vary", "horizon=1,2", "--scheduler", address, "--json"
        assert [point["value"] for point in json.loads(command(*arguments)[1])["points"]] == [1, 2]


def write_problem(folder):
    (folder / "m.csv").write_text("state,action,next_state,probability,cost\ns,a,s,0.5,0\ns,a,s,0.5,2\n")
    (folder / "p.toml").write_text('model = "m.csv"\nhorizon = 4\n[minimize]\ncost = "cost"\n')
    return folder / "p.toml"


def test_the_command(command, tmp_path):
    arguments = "sweep", write_problem(tmp_path), "--vary", "horizon=0:4:3", "--vary", "weight=1,0.5"
    status, output, errors = command(*arguments, "--out", tmp_path / "out")
    assert status == 1
    assert "2 of 6 points failed" in errors
    assert output.count("optimal") == 4
    assert pd.read_csv(tmp_path / "out/sweep.csv")["value"].fillna(-1).tolist() == [-1, -1, 2, 1, 4, 2]
    status, _, errors = command("sweep", tmp_path / "p.toml", "--vary", "horizon=1:2")
    assert (status, "FIRST:LAST:COUNT" in errors) == (2, True)
