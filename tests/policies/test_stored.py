"""What version 1 wrote must load for good. Never write tests/stored again: a new version adds its own files."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from tiny import entropic, paths, run, total

import riskmdp as rm
from riskmdp.formats.archive import read_archive, write_archive

STORED = Path(__file__).parents[1] / "stored"
SETTING = {"horizon": 3, "initial": "réglé", "absorbing": ["01"]}
ROWS = [
    dict(zip(("state", "action", "next_state", "probability", "cost", "downtime"), row, strict=True))
    for row in [
        ("=worn", "repair", "=worn", 0.5, 5, 1),
        ("=worn", "repair", "réglé", 0.5, 1, 1),
        ("=worn", "sell", "01", 1, 7, 0),
        ("réglé", "run", "=worn", 0.25, 6, 1),
        ("réglé", "run", "réglé", 0.5, 0, 0),
        ("réglé", "run", "réglé", 0.25, 4, 0),
        ("réglé", "service", "réglé", 1, 4, 0),
    ]
]


@pytest.fixture(scope="module")
def problem():
    return rm.read_problem(STORED / "machine.toml")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def neutral(problem, horizon=3):
    return rm.Problem(problem.model, minimize=rm.Cost("cost").mean(), **SETTING | {"horizon": horizon})


def test_a_problem_file_and_its_table(problem):
    assert problem.model.to_frame().sort_values(["state", "action", "next_state", "cost"]).to_dict("records") == ROWS
    assert rm.solve(problem, policy="history").value == pytest.approx(10.2366945604, rel=1e-6)


def test_a_markov_solution(problem):
    policy = rm.load_policy(STORED / "markov")
    assert policy.probabilities("réglé", stage=2) == {"run": 0.6666666676635098, "service": 0.3333333323364902}
    assert policy.start("01").act() is None
    found = paths(ROWS, {"réglé": 1}, 3, lambda state, stage: policy.probabilities(state, stage=stage), ["01"])
    lottery = [(chance, total(taken, last, "cost", terminal={"=worn": 1})) for chance, taken, last in found]
    assert [entropic(lottery, 0.125), rm.evaluate(problem, policy).value] == pytest.approx([10.274064818] * 2, rel=1e-9)


def test_a_solution_with_memory(problem):
    evaluation = rm.evaluate(problem, rm.load_policy(STORED / "history"))
    assert [evaluation.value, evaluation.constraints[0].value] == pytest.approx([10.2366945604, 0.375], rel=1e-9)


@pytest.mark.filterwarnings("ignore:tail = 0.625")
def test_a_policy_that_keeps_a_budget(problem):
    policy, random = rm.load_policy(STORED / "budget"), np.random.default_rng(0)
    cautious = rm.Problem(problem.model, minimize=rm.Cost("cost").cvar(tail=0.625), **SETTING)
    assert rm.evaluate(cautious, policy).value == pytest.approx(10.35, rel=1e-9)
    runs = [run(policy, ROWS, "réglé", 3, random, ["01"])[0] for _ in range(100)]
    second = {first["cost"]: then["action"] for first, then, *_ in runs if then["state"] == "réglé"}
    assert second == {0: "service", 4: "run"}  # the same state, told apart by what has been spent


def test_a_sweep(problem, copy):
    points = [folder for folder in (copy / "sweep/points").iterdir() if folder.is_dir()]
    folders = {json.loads((folder / "solution.json").read_text())["value"]: folder for folder in points}
    for horizon, value in [(1, 2.5), (2, 5.125)]:
        assert rm.evaluate(neutral(problem, horizon), folders[value]).value == pytest.approx(value)
    before = {path: path.read_bytes() for folder in points for path in folder.iterdir()}
    table = rm.sweep(neutral(problem), {"horizon": [1, 2]}, store=copy / "sweep")
    assert table["value"].tolist() == pytest.approx([2.5, 5.125])
    assert {path: path.read_bytes() for folder in points for path in folder.iterdir()} == before
    assert set(map(Path, table["folder"])).isdisjoint(points)  # without a checksum, a point cannot be shown to be whole
    assert rm.sweep(neutral(problem), {"horizon": [1, 2]}, store=copy / "sweep").equals(table)


def test_a_table_that_was_cut_short_is_refused(problem, tmp_path):
    rm.solve(neutral(problem)).save(tmp_path)
    lines = (table := tmp_path / "policy.csv").read_bytes().splitlines(keepends=True)
    assert rm.load_policy(tmp_path).rows == len(lines) - 1
    for kept in range(2, len(lines)):
        table.write_bytes(b"".join(lines[:kept]))
        with pytest.raises(rm.FileError, match=rf"policy.csv is cut short: it has {kept - 1} of the {len(lines) - 1}"):
            rm.load_policy(tmp_path)
    assert rm.load_policy(table).rows == len(lines) - 2


def test_what_is_written_today_carries_its_version(problem, tmp_path, command):
    rm.solve(neutral(problem), policy="history").save(tmp_path / "solution")
    rm.load_policy(STORED / "history").save(tmp_path / "policy.npz")
    rm.sweep(neutral(problem), {"horizon": [1]}, store=tmp_path)
    command("example", "queue", tmp_path)
    assert json.loads((tmp_path / "solution/solution.json").read_text())["format_version"] == 1
    assert read_archive(tmp_path / "policy.npz")[0]["format_version"] == 1
    assert (tmp_path / "points/format_version").read_text() == "1\n"
    assert "\nformat_version = 1\n" in (tmp_path / "queue.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("machine.toml", ["solve", "machine.toml"]),
        ("markov/solution.json", ["evaluate", "machine.toml", "markov"]),
        ("history/policy.npz", ["evaluate", "machine.toml", "history"]),
        ("sweep/points/format_version", ["sweep", "machine.toml", "--vary", "horizon=1", "--out", "sweep"]),
    ],
)
def test_a_newer_version_is_refused_and_left_alone(copy, command, monkeypatch, name, arguments):
    monkeypatch.chdir(copy)
    path = Path(name)
    if path.suffix == ".npz":
        header, arrays = read_archive(path)
        write_archive(path, header | {"format_version": 2}, arrays)
    else:
        path.write_bytes(path.read_bytes().replace(b"1", b"2", 1))
    before = path.read_bytes()
    status, _, errors = command(*arguments)
    assert (status, path.name in errors, "Upgrade riskmdp" in errors) == (2, True, True)
    assert path.read_bytes() == before


@pytest.mark.parametrize("shape", ["(1000000000000000,)}", "((", "(-1, 'x')}"])
def test_an_archive_with_a_damaged_array_is_refused(copy, shape):
    with zipfile.ZipFile(copy / "history/policy.npz", "a") as archive, archive.open("extra.npy", "w") as member:
        header = "{'descr': '<f8', 'fortran_order': False, 'shape': " + shape
        member.write(b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode())
    with pytest.raises(rm.FileError, match="damaged"):
        rm.load_policy(copy / "history")


@pytest.mark.parametrize(
    "change", [{"policy_file": "\0"}, {"policy_file": ""}, {"absorbing": 5}, {"absorbing": [[]]}, {"policy_rows": "9"}]
)
def test_a_damaged_record_is_refused(copy, change):
    path = copy / "markov/solution.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(rm.FileError):
        rm.load_policy(copy / "markov")


def test_the_limit_on_unpacked_size_covers_archives(copy, monkeypatch):
    write_archive(copy / "big.npz", {}, {"zeros": np.zeros(10_000)})
    monkeypatch.setattr(rm.limits, "unpacked_bytes", 50_000)
    with pytest.raises(rm.LimitError):
        rm.load_policy(copy / "big.npz")
