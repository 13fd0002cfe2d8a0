import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import tiny

import riskmdp as rm

TABLE = """
state,action,next_state,probability,cost,use
s,safe,s,1,2,1
s,risky,s,0.5,0,0
s,risky,s,0.25,4,0
s,risky,end,0.25,1,0
far,only,s,1,0,0
"""
SETTING = {"horizon": 3, "initial": "s", "absorbing": ["end"]}
MEAN = rm.Problem(tiny.table(TABLE), minimize=rm.Cost("cost").mean(), **SETTING)
LIMITED = rm.Problem(
    MEAN.model, minimize=rm.Cost("cost").entropic(aversion=1), subject_to=[rm.Cost("use").mean() <= 1], **SETTING
)
SAFE_FIRST = 2 + 1.25 * 1.75


@pytest.mark.parametrize(
    ("policy", "value"),
    [
        ({"s": "safe"}, 6),
        (lambda state: "safe" if state == "s" else "only", 6),
        (pd.DataFrame({"state": ["s"], "action": ["safe"]}), 6),
        ({"s": {"safe": 0.5, "risky": 0.5}}, 1.625 * (1 + 0.875 + 0.875**2)),
        ([{"s": "safe"}, {"s": "risky"}], SAFE_FIRST),
        ({(0, "s"): "safe", (1, "s"): "risky"}, SAFE_FIRST),
        (lambda state, stage: "risky" if stage else "safe", SAFE_FIRST),
        (lambda stage, state: "risky" if stage else "safe", SAFE_FIRST),
        (lambda x, t: "risky" if t else "safe", SAFE_FIRST),
    ],
)
def test_a_users_own_policy_is_scored_exactly(policy, value):
    assert rm.evaluate(MEAN, policy).value == pytest.approx(value, rel=1e-14)


def test_a_policy_that_breaks_a_limit_is_said_to():
    evaluation = rm.evaluate(LIMITED, {"s": "safe"})
    assert (evaluation.feasible, evaluation.constraints[0].value) == (False, 3)
    assert "NOT MET" in str(evaluation)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"s": "sefe"}, "Did you mean 'safe'"),
        ({"s": "safe", "fra": "only"}, "Did you mean 'far'"),
        ({"s": "only"}, "state 's' at stage 0"),
        ({(0, "s"): "safe", (1, "far"): "only"}, "state 's' at stage 1"),
        ({"s": {"safe": 0.5}}, "sum to 0.5"),
        ({"s": {"safe": 1.5, "risky": -0.5}}, "-0.5"),
        (pd.DataFrame({"state": ["s"], "action": ["safe"], "stag": [1]}), "Did you mean 'stage'"),
        (7, "not int"),
    ],
)
def test_a_bad_policy_is_refused_by_name(policy, message):
    with pytest.raises(rm.PolicyError, match=message):
        rm.evaluate(MEAN, policy)


def test_a_table_runs_with_its_own_chances():
    policy = rm.solve(LIMITED).policy
    stage = next(stage for stage in range(3) if len(policy.probabilities("s", stage=stage)) > 1)

    def action(seed):
        agent = policy.start("s", seed=seed)
        for _ in range(stage):
            agent.act()
            agent.observe("s")
        assert agent.act() == agent.act()
        return agent.act()

    shares = {name: times / 2000 for name, times in Counter(map(action, range(2000))).items()}
    assert shares == pytest.approx(policy.probabilities("s", stage=stage), abs=0.04)


@pytest.mark.parametrize("kind", ["markov", "history"])
def test_a_saved_policy_is_the_same_policy(tmp_path, kind):
    solution = rm.solve(LIMITED, policy=kind)
    solution.save(tmp_path / "out")
    solution.policy.save(tmp_path / "alone")
    for path in (tmp_path / "out", tmp_path / "out" / solution.policy.file_name, tmp_path / "alone"):
        assert rm.evaluate(LIMITED, rm.load_policy(path)).value == solution.value
    agent = rm.load_policy(tmp_path / "out").start("end")
    for _ in range(5):
        assert agent.act() is None
        agent.observe("end")


def test_memory_asks_for_the_signal_that_it_needs():
    policy = rm.solve(LIMITED, policy="history").policy
    agent = next(agent for agent in (policy.start("s", seed=seed) for seed in range(50)) if agent.act() == "risky")
    with pytest.raises(rm.PolicyError, match="pass signals with 'cost'"):
        agent.observe("s")
    with pytest.raises(rm.PolicyError, match="No outcome"):
        agent.observe("s", {"cost": 2.0})
    with pytest.raises(rm.PolicyError, match="No outcome"):
        agent.observe("far")
    agent.observe("s", {"cost": 4.0000001, "unrelated": 1})
    assert agent.act() == "safe"


def test_memory_is_scored_on_other_chances_but_not_past_its_horizon():
    solution = rm.solve(LIMITED, policy="history")
    rows = [dict(row) for row in MEAN.model.to_frame().to_dict("records")]
    for row in rows:  # the order of the outcomes changes too
        row["probability"] = {0: 0.1, 4: 0.6, 1: 0.3}[row["cost"]] if row["action"] == "risky" else 1
    other = rm.Problem(tiny.model_of(rows), minimize=rm.Cost("cost").mean(), **SETTING)
    random = np.random.default_rng(0)
    totals = [tiny.total(*tiny.run(solution.policy, rows, "s", 3, random, ["end"]), "cost") for _ in range(3000)]
    assert rm.evaluate(other, solution.policy).value == pytest.approx(
        np.mean(totals), abs=3.5 * np.std(totals) / 3000**0.5
    )
    with pytest.raises(rm.PolicyError, match="at stage 3"):
        rm.evaluate(rm.Problem(MEAN.model, minimize=MEAN.minimize, **SETTING | {"horizon": 4}), solution.policy)


def test_saving_again_leaves_no_stale_policy_and_keeps_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    rm.solve(LIMITED).save(tmp_path)
    rm.solve(LIMITED, policy="history").save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notes.txt", "policy.npz", "solution.json"]


def test_a_damaged_or_newer_folder_is_refused(tmp_path):
    rm.solve(LIMITED, policy="history").save(tmp_path)
    (tmp_path / "policy.npz").write_bytes((tmp_path / "policy.npz").read_bytes()[:200])
    with pytest.raises(rm.FileError, match="damaged"):
        rm.load_policy(tmp_path)
    (tmp_path / "solution.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(rm.FileError, match="Upgrade"):
        rm.load_policy(tmp_path)


@pytest.mark.parametrize("name", ["action", "probabilities", "to_frame"])
def test_a_policy_with_memory_says_what_to_use_in_place_of_a_look_up(name):
    policy = rm.solve(LIMITED, policy="history").policy
    assert not hasattr(policy, name)
    with pytest.raises(rm.PolicyError, match=rf"no `{name}`: it has memory.*policy\.start\(state\)"):
        getattr(policy, name)
