"""The policy that keeps the total so far on a grid: run, stored, loaded, evaluated and simulated."""

from pathlib import Path

import blends
import numpy as np
import pytest
from blends import Term

import riskmdp as rm
from riskmdp.formats.archive import read_archive, write_archive
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.solvers.blends import method
from riskmdp.solvers.oracles.totals.grid import Grid

STORED = Path(__file__).parents[2] / "stored" / "totals"
MEAN, WEAR, CVAR = Term("mean"), Term("mean", column="wear"), Term("cvar", 0.3)
OTHERS = [MEAN, CVAR, Term("var", 0.2), Term("variance"), Term("evar", 0.4), Term("cvar", 0.3, column="wear")]
WORLDS = {
    "lattice": blends.random_world(4, "tenths"),
    "discounted": blends.random_world(3, discount=0.8, terminal={"s1": 1.5}, absorbing=("s2",)),
    "for ever": blends.ending_world(7, discount=0.7, whole=False),
}
COLUMNS = "state", "action", "next_state", "probability", "cost", "wear"
GAMBLES = [("safe", "s0", 1, 1.3, 1), ("bold", "s0", 0.6, 0.1, 0), ("bold", "s0", 0.4, 2.5, 0)]
GAMBLE = blends.World([dict(zip(COLUMNS, ("s0", *row), strict=True)) for row in GAMBLES])


@pytest.fixture(autouse=True)
def on_a_grid(monkeypatch):
    monkeypatch.setattr(method, "_oracles", lambda *given: iter([Grid.first(*given)]))


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("limited", [False, True])
def test_a_loaded_policy_earns_what_the_solution_claimed(world, limited, tmp_path):
    world = WORLDS[world]
    limits = [blends.halfway(world, [MEAN, CVAR], [WEAR])] * limited
    solution = rm.solve(world.problem([MEAN, CVAR], limits), tolerance=1e-2)
    solution.save(tmp_path)
    policy = rm.load_policy(tmp_path)
    assert isinstance(policy, TotalsPolicy)
    runs = world.runs(policy)
    assert np.array_equal(runs, world.runs(solution.policy))
    true, evaluation = blends.value([MEAN, CVAR], runs), rm.evaluate(solution.problem, policy)
    assert evaluation.feasible
    assert [solution.value, evaluation.value] == pytest.approx([true] * 2, rel=1e-7 if solution.exact else 1e-2)
    assert true <= min(solution.value, evaluation.value) + 1e-9
    for term in OTHERS:
        assert -1e-7 <= rm.evaluate(world.problem([term]), policy).value - term.of(runs) <= 0.05
    assert rm.simulate(solution.problem, policy, runs=20_000, seed=1).objective.value == pytest.approx(true, rel=0.03)


def test_a_tally_that_its_windows_clip_still_tells_the_chance_and_the_quantile():
    world = blends.random_world(3, stages=9)
    policy = rm.solve(world.problem([CVAR]), tolerance=1e-2).policy
    runs = world.runs(policy)
    order = np.argsort(runs[:, 1])
    median = runs[order[np.searchsorted(runs[order, 0].cumsum(), 0.5)], 1]
    chance, var = (rm.evaluate(world.problem([x]), policy).value for x in (Term("chance", median), Term("var", 0.5)))
    assert -1e-9 <= chance - Term("chance", median).of(runs) < 0.2
    assert -1e-9 <= var - median < 0.5


def test_a_policy_asks_for_a_step_that_it_cannot_infer():
    agent = rm.load_policy(STORED).start("s0")
    assert agent.act() == "bold"
    with pytest.raises(rm.PolicyError, match="pass signals with"):
        agent.observe("s0")


def test_what_version_2_wrote_loads_for_good():
    """Never write tests/stored/totals again."""
    header, policy = read_archive(STORED / "policy.npz")[0], rm.load_policy(STORED)
    assert (header["format_version"], header["kind"]) == (2, "totals")
    problem, runs = GAMBLE.problem([WEAR], [([CVAR], 4.9)]), GAMBLE.runs(policy)
    evaluation = rm.evaluate(problem, policy)
    assert [WEAR.of(runs), CVAR.of(runs)] == pytest.approx([0.8125, 4.9], rel=1e-7)
    assert [evaluation.value, evaluation.constraints[0].value] == pytest.approx([0.8125, 4.9], rel=1e-7)
    assert GAMBLE.witness([WEAR], [([CVAR], 4.9)]) == pytest.approx(0.8125)


def test_a_newer_version_is_refused(tmp_path):
    header, arrays = read_archive(STORED / "policy.npz")
    write_archive(tmp_path / "policy.npz", header | {"format_version": 3}, arrays)
    with pytest.raises(rm.FileError, match="Upgrade riskmdp"):
        rm.load_policy(tmp_path / "policy.npz")


@pytest.mark.parametrize("name", ["weights", "until_0", "start_0", "action_0", "low_0", "biases_0", "known_keys"])
def test_arrays_that_disagree_are_refused(name, tmp_path):
    header, arrays = read_archive(STORED / "policy.npz")
    write_archive(tmp_path / "policy.npz", header, dict(arrays) | {name: arrays[name][:-1]})
    with pytest.raises(rm.FileError, match="damaged"):
        rm.load_policy(tmp_path / "policy.npz")
