import itertools

import numpy as np
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import riskmdp as rm

AVERSIONS = [sign * size for size in (0, 1e-11, 1e-6, 0.3, 5, 500) for sign in (1, -1)]
START = {"s0": 0.6, "s1": 0.4}


@given(
    st.integers(0, 10**6),
    st.sampled_from(AVERSIONS),
    st.sampled_from([1, 0.7]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_the_optimum_is_the_best_of_all_deterministic_policies(seed, aversion, discount, reward, maximize, absorbs):
    rows, terminal, absorbing = tiny.random_rows(seed, low=-2), {"s2": 3.5, "s1": -1}, ["s2"] * absorbs
    criterion = (rm.Reward if reward else rm.Cost)("cost", terminal=terminal).entropic(aversion=aversion)
    sense = {"maximize" if maximize else "minimize": criterion}
    problem = rm.Problem(tiny.model_of(rows), horizon=2, discount=discount, initial=START, absorbing=absorbing, **sense)

    def worth(chances):
        paths = tiny.paths(rows, START, 2, chances, absorbing)
        lottery = [(p, tiny.total(taken, last, "cost", discount, terminal)) for p, taken, last in paths]
        return tiny.entropic(lottery, -aversion if reward else aversion)

    places = list(itertools.product(["s0", "s1", "s2"], range(2)))
    tables = [
        dict(zip(places, actions, strict=True))
        for actions in itertools.product(*(tiny.choices(rows, *at) for at in places))
    ]
    best = (max if maximize else min)(worth(lambda *at, table=table: {table[at]: 1}) for table in tables)
    solution = rm.solve(problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(best, rel=1e-12, abs=1e-13)
    assert worth(solution.policy.probabilities) == pytest.approx(best, rel=1e-12, abs=1e-13)
    assert rm.evaluate(problem, solution.policy).value == pytest.approx(best, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("aversion", [1e20, -1e20])
@pytest.mark.parametrize("chance", [0.2, 0.3, 0.7])
def test_a_sure_cost_is_itself_at_any_aversion(aversion, chance):
    rows = {"state": [0, 0], "action": [0, 0], "next_state": [0, 0], "probability": [chance, 1 - chance]}
    criterion = rm.Cost("cost").entropic(aversion=aversion)
    problem = rm.Problem(rm.Model.from_table(rows | {"cost": [3, 3]}), minimize=criterion, horizon=2)
    assert rm.evaluate(problem, {0: 0}).value == pytest.approx(6)


@pytest.mark.parametrize("aversion", [0, 1, -2])
@pytest.mark.parametrize("stay", [0.0, 0.999])
def test_a_long_horizon_is_right_whether_or_not_the_values_settle(aversion, stay):
    """Where the chain mixes fast, most stages are extrapolated. Where it hardly moves, they must not be."""
    generator, size, horizon = np.random.default_rng(0), 8, 300
    moves = stay * np.eye(size) + (1 - stay) * generator.dirichlet(np.ones(size), (3, size))
    cost, values = generator.random((size, 3)), np.zeros(size)
    for _ in range(horizon):
        following = logsumexp(aversion * values + 0 * moves, 2, moves) / aversion if aversion else moves @ values
        values = (cost + following.T).min(axis=1)
    criterion = rm.Cost("cost").entropic(aversion=aversion)
    problem = rm.Problem(rm.Model.from_arrays(moves, cost=cost), minimize=criterion, horizon=horizon, initial=2)
    solution = rm.solve(problem)
    found = solution.value, solution.bound, rm.evaluate(problem, solution.policy).value
    assert (*found, solution.details.values.value(2, stage=0)) == pytest.approx([values[2]] * 4, rel=3e-12)
