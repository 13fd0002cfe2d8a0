"""The policy that keeps the total so far is simulated and drawn without its chain, and just as with it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tiny import model_of, random_rows

import riskmdp as rm
from riskmdp.evaluation import compact
from riskmdp.policies.tallies import NEAREST, Accrual, Lookup, Meter, Tallying
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.report.plots.cells import reached_entries

COST = rm.Cost("cost")
SETTINGS = {
    "finite": {"horizon": 4},
    "shorter": {"horizon": 2},
    "longer": {"horizon": 9, "absorbing": [2]},
    "discounted": {"horizon": "infinite", "discount": 0.6},
    "absorbed": {"horizon": "infinite", "discount": 0.6, "absorbing": [2]},
}


def arbitrary(problem, *, tails=2):
    """Two branches that keep the total for 4 and 3 stages, in windows that runs do leave."""
    random, process, size = np.random.default_rng(0), problem.model.process, len(problem.model.states)

    def actions(state):
        return process.action[random.integers(process.choices(0)[state], process.choices(0)[state + 1])]

    def lookup(stage):
        low = 2 * stage + random.integers(3, size=size)
        until = (low[:, None] + [0, 2, 3, 7]).ravel()
        action = actions(np.arange(size).repeat(4))
        return Lookup(low, low + 7, 4 * np.arange(size + 1), until, action, random.random(len(until)))

    def branch(stages):
        meter = Meter((Accrual("cost"),), np.full((stages, 1), 1.7), np.full((stages, 2), NEAREST))
        tail = [actions(np.arange(size)) for _ in range(tails)]
        return Tallying(meter, [*map(lookup, range(stages))], tail)

    return TotalsPolicy.of(replace(problem, absorbing=()).reduction, [branch(4), branch(3)], np.array([0.3, 0.7]))


def posed(**setting):
    model = model_of(random_rows(1, states=4, actions=3, outcomes=3))
    labels = {"initial": model.states[0], "absorbing": [model.states[x] for x in setting.get("absorbing", ())]}
    return rm.Problem(model, minimize=COST.cvar(tail=0.3), subject_to=rm.Cost("wear").mean() <= 9, **setting | labels)


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_runs_and_the_picture_are_those_of_the_chain(setting, monkeypatch):
    problem = posed(**SETTINGS[setting])
    policy = arbitrary(problem)
    with monkeypatch.context() as patch:
        patch.delattr(TotalsPolicy, "bind")
        direct, drawn = rm.simulate(problem, policy, runs=300, paths=True), list(reached_entries(problem, policy))
    monkeypatch.setattr(compact, "can_follow", lambda problem: False)
    chained = rm.simulate(problem, policy, runs=300, paths=True)
    pd.testing.assert_frame_equal(direct.paths, chained.paths)
    pd.testing.assert_frame_equal(direct.totals, chained.totals)
    assert len(drawn) >= (problem.stages or 10)
    for own, other in zip(drawn, reached_entries(problem, policy), strict=False):
        assert np.array(own) == pytest.approx(np.array(other))


@pytest.mark.parametrize("horizon", [4, 9])
def test_a_policy_that_runs_out_of_stages_is_refused(horizon):
    problem = posed(horizon=horizon)
    with pytest.raises(rm.PolicyError, match=r"no valid action for state .* at stage [34]"):
        rm.simulate(problem, arbitrary(problem, tails=0))
