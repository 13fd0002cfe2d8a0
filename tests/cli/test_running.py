"""The installed command on a machine that lets it down: no room, no memory, a damaged cache, a kill."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import pytest

import riskmdp as rm
from riskmdp.formats.files import replacing

resource = pytest.importorskip("resource")
COMMAND = [sys.executable, "-c", "from riskmdp.cli import script; script()"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full, /proc or a cap on memory")


def run(*arguments, command=COMMAND, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.run([*command, *map(str, arguments)], text=True, check=False, **pipes | options)


def capped(limit, size):
    return lambda: resource.setrlimit(limit, (size, size))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "m.csv").write_text("state,action,next_state,probability,cost\ns,a,s,1,2\n")
    (tmp_path / "p.toml").write_text('model = "m.csv"\nhorizon = 300\n[minimize]\ncost = "cost"\n')
    return tmp_path / "p.toml"


def test_version(command):
    assert command("--version") == (0, f"riskmdp {version('riskmdp')}\n", "")


@linux_only
@pytest.mark.parametrize("arguments", [["example"], ["--help"]])
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_disk_is_a_message(arguments, unbuffered):
    with open("/dev/full", "w") as full:
        environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
        done = run(*arguments, stdout=full, env=environment)
        assert (done.returncode, done.stderr) == (2, "error: Cannot write the output: No space left on device.\n")
        assert run(*arguments, stdout=full, stderr=full, env=environment).returncode == 2


def test_a_reader_that_has_left_is_no_fault():
    reading, writing = os.pipe()
    os.close(reading)
    assert run("--version", stdout=writing).stderr == ""
    os.close(writing)


def test_a_save_that_runs_out_of_room_leaves_nothing(problem, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}  # which has no room either
    small = capped(resource.RLIMIT_FSIZE, 100)
    done = run("solve", problem, "--out", tmp_path / "out", preexec_fn=small, env=environment)
    assert (done.returncode, "Cannot write" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    assert list(tmp_path.glob("out/*")) == []


def test_a_folder_in_the_way_changes_nothing(problem, tmp_path):
    (tmp_path / "out/solution.json").mkdir(parents=True)
    with pytest.raises(rm.FileError, match="a folder or a device"):
        rm.solve(rm.read_problem(problem)).save(tmp_path / "out")
    assert os.listdir(tmp_path / "out") == ["solution.json"]


def test_a_draft_that_was_abandoned_goes_with_the_next_save(tmp_path):
    old, live = tmp_path / ".0123abcd.t.csv", tmp_path / ".0123abce.t.csv"
    old.touch(), live.touch()
    os.utime(old, (0, 0))
    with replacing(tmp_path / "t.csv", tmp_path / ("x" * 255)) as drafts:
        for draft in drafts:
            draft.touch()
    assert sorted(os.listdir(tmp_path)) == [live.name, "t.csv", "x" * 255]


@linux_only
def test_a_file_too_large_for_memory_is_named(tmp_path):
    (tmp_path / "m.csv.gz").write_bytes(gzip.compress(b"\n" * 2**24) * 40)
    script = (
        "import resource, riskmdp.problem_file, riskmdp.cli\n"
        "size = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + 2**28\n"
        "resource.setrlimit(resource.RLIMIT_AS, (size, size))\n"
        "riskmdp.cli.script()"
    )
    done = run("solve", tmp_path / "m.csv.gz", command=[sys.executable, "-c", script])
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"not enough memory to read {tmp_path}" in done.stderr


def test_memory_that_runs_out_anywhere_is_a_message(command, problem, monkeypatch):
    monkeypatch.setattr(rm, "solve", lambda *_, **__: bytearray(2**62))
    status, _, errors = command("solve", problem)
    assert (status, "not enough memory" in errors) == (2, True)


def test_a_damaged_compile_cache_is_rebuilt(tmp_path):
    script = "import numpy as np, riskmdp.kernels.sampling as s; print(s.pick(np.array([0.2, 1.0]), 0, 2, 0.5))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}

    def loads():
        done = run(command=[sys.executable, "-c", script], env=environment)
        assert (done.stdout.splitlines()[-1], done.stderr) == ("1", "")
        return "data saved" not in done.stdout

    assert not loads()
    for pattern, damage in [
        ("*.nb?", lambda data: data[:20]),
        ("*.nbc", lambda data: data[:200] + bytes(500) + data[700:]),
    ]:
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert [loads(), loads()] == [False, True]


def test_a_ctrl_c_that_python_drops_comes_again():
    script = (
        "import signal, time, riskmdp.cli as cli\n"
        "class Finalised:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGINT)\n"
        "def work():\n"
        "    signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "    Finalised()\n"
        "    for _ in range(1000): time.sleep(0.05)\n"
        "cli.main = work\n"
        "try: cli.script()\n"
        "except KeyboardInterrupt: print('heard')"
    )
    done = run(command=[sys.executable, "-c", script])
    assert (done.stdout, done.stderr) == ("heard\n", "")


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


@linux_only
def test_workers_end_with_their_sweep_and_leave_no_file(problem, tmp_path):
    (tmp_path / "scratch").mkdir()
    arguments = "sweep", problem, "--vary", "weight=1:2:100000", "--workers", "1", "--out", tmp_path / "out"
    environment = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.DEVNULL, env=environment) as sweep:
        try:
            wait_until(lambda: any(tmp_path.glob("out/points/*/checksum")))
            listed = Path(f"/proc/{sweep.pid}/task").glob("*/children")
            children = [child for file in listed for child in file.read_text().split()]
        finally:
            sweep.send_signal(signal.SIGKILL)
    assert children
    wait_until(lambda: not any(map(is_running, children)))
    assert os.listdir(tmp_path / "scratch") == []
    assert json.loads(next(tmp_path.glob("out/points/*/checksum")).with_name("solution.json").read_text())["value"]
