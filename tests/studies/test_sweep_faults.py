"""A sweep hears every Ctrl-C, and trusts no damaged point."""

import signal
from contextlib import suppress
from pathlib import Path

import pytest

import riskmdp as rm
from riskmdp.studies import sweeping

PROBLEM = rm.Problem(rm.Model.from_arrays([[[0, 1], [1, 0]]], cost=[1, 2]), minimize=rm.Cost("cost").mean(), horizon=3)


@pytest.mark.parametrize("name", ["policy.csv", "solution.json", "checksum"])
@pytest.mark.parametrize(
    "damage",
    [lambda text: "".join(text.splitlines(keepends=True)[:-1]), lambda text: text.replace("4", "7").replace("0", "1")],
)
def test_a_point_that_was_cut_short_or_changed_is_solved_again(tmp_path, name, damage):
    folder = Path(rm.sweep(PROBLEM, {"horizon": [3]}, store=tmp_path)["folder"][0])
    policy = (folder / "policy.csv").read_text()
    (folder / name).write_text(damaged := damage((folder / name).read_text()))
    assert rm.sweep(PROBLEM, {"horizon": [3]}, store=tmp_path)["value"][0] == 4.5
    assert (folder / "policy.csv").read_text() == policy
    assert (folder / name).read_text() != damaged


@pytest.mark.parametrize("instead", [None, SystemError])
@pytest.mark.parametrize("horizons", [[1], [1, 2, 3]])
def test_a_ctrl_c_that_is_swallowed_or_disguised_still_ends_it(monkeypatch, tmp_path, instead, horizons):
    def solve(problem, **settings):
        solved.append(problem)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if instead:
            raise instead
        return rm.solve(problem, **settings)

    solved = []
    monkeypatch.setattr(sweeping, "solve", solve)
    with pytest.raises(KeyboardInterrupt):
        rm.sweep(PROBLEM, {"horizon": horizons}, store=tmp_path)
    assert (len(solved), list(tmp_path.rglob("solution.json"))) == (1, [])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
