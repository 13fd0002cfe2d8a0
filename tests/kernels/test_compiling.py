"""The compiled cache, and threads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import riskmdp as rm
from riskmdp.kernels import compiling

SCRIPT = "import numpy as np, riskmdp.kernels.backup as b; print(b.over(np.array([1.0, 3.0]), np.full(2, 0.5), 0))"


def started(**variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, text=True, **pipes)


@pytest.mark.parametrize(("has_home", "notes"), [(True, 0), (False, 1)])
def test_a_read_only_package_caches_elsewhere_or_says_so_once(tmp_path, has_home, notes):
    package = shutil.copytree(
        Path(rm.__file__).parent, tmp_path / "riskmdp", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "kernels" / "__pycache__").touch()  # a file in the folder's place stops even the superuser
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    output, errors = started(PYTHONPATH=str(tmp_path), HOME=str(home), XDG_CACHE_HOME=str(home)).communicate()
    assert (output, errors.count("Set NUMBA_CACHE_DIR")) == ("2.0\n", notes)
    assert any(home.rglob("*.nbi")) == has_home


def test_processes_that_start_at_once_share_a_cache(tmp_path):
    together = [started(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    assert [process.communicate() for process in together] == [("2.0\n", "")] * 3
    assert "data loaded" in started(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1").communicate()[0]


def test_the_answer_is_the_same_on_any_number_of_threads(monkeypatch):
    random = np.random.default_rng(0)
    transitions = [sparse.csr_array(random.dirichlet(np.ones(12), 12)) for _ in range(3)]
    model = rm.Model.from_arrays(transitions, cost=random.random((12, 3)), wear=random.random((12, 3)))
    cost, wear = (rm.Cost(name).entropic(aversion=1) for name in ("cost", "wear"))
    problem = rm.Problem(model, minimize=cost, subject_to=[wear <= 2], horizon=6, initial=0)
    monkeypatch.setattr(compiling, "_WORTH_A_THREAD", 1)
    answers = set()
    for threads in (1, 2, 5):
        monkeypatch.setattr(compiling, "thread_count", lambda threads=threads: threads)
        solution = rm.solve(problem, policy="history")
        answers.add((solution.status, solution.value, solution.bound))
    assert [status for status, _, _ in answers] == ["optimal"]
