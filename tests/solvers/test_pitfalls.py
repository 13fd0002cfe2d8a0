"""Faults that users report in other solvers, over a finite horizon. A long one stands in for ever."""

import pytest
import tiny

import riskmdp as rm

HEADER = "state,action,next_state,probability,reward"
MEAN = rm.Reward("reward").mean()


def solved(rows, criterion=MEAN, **setting):
    return rm.solve(rm.Problem(tiny.table("\n".join([HEADER, *rows])), maximize=criterion, **setting))


def values(solution, states):
    return [solution.details.values.value(state) for state in states]


def test_rounded_probabilities_are_rescaled_with_a_note():
    solution = solved([f"{x},go,{y},0.333333,{3 * (x == 'a')}" for x in "abc" for y in "abc"], horizon=60, discount=0.5)
    assert values(solution, "abc") == pytest.approx([4, 1, 1], rel=1e-12)
    assert "rescaled" in str(solution)


def test_wrong_probabilities_are_refused():
    with pytest.raises(rm.ModelError, match=r"state 's', action 'go' sum to 0\.8.*rescale"):
        solved(["s,go,s,0.4,0", "s,go,s,0.4,1"], horizon=1)


def test_an_action_can_be_absent():
    solution = solved(["A,one,B,1,-1", "A,two,B,1,-2", "B,one,A,1,-4"], horizon=60, discount=0.5)
    assert values(solution, "AB") == pytest.approx([-4, -6])
    assert solution.details.values.action_values("A") == pytest.approx({"one": -4, "two": -5})
    assert solution.details.values.action_values("B", stage=59) == {"one": -4}


def test_repeated_rows_stay_apart():
    rows = ["s,go,s,0.5,0", "s,go,s,0.5,10"]
    assert solved(rows, horizon=1).value == 5
    assert solved(rows, rm.Reward("reward").entropic(aversion=1), horizon=1).value == pytest.approx(0.693102, abs=1e-6)


def test_an_absorbing_state_earns_nothing_whatever_its_rows():
    solution = solved(["A,go,T,1,1", "T,loop,T,1,5"], horizon=9, discount=0.5, absorbing=["T"])
    assert values(solution, "AT") == [1, 0]


def test_values_are_those_of_the_policy():
    rows = ["a,go,a,0.75,1", "a,go,b,0.25,1", "b,go,b,0.75,3", "b,go,a,0.25,3"]
    assert values(solved(rows, horizon=3000, discount=0.99), "ab") == pytest.approx([198.019802, 201.980198], abs=1e-6)


def test_ties_do_not_cycle():
    solution = solved(
        ["s,once,end,1,0.3", "s,twice,m,1,0.1", "m,on,end,1,0.2"], horizon=5, absorbing=["end"], initial="s"
    )
    assert solution.value == pytest.approx(0.3)


def test_large_totals_do_not_overflow():
    solution = solved(["s,go,s,0.5,-1000", "s,go,s,0.5,-1010"], rm.Reward("reward").entropic(aversion=1), horizon=1)
    assert solution.value == pytest.approx(-1009.306898, abs=1e-6)


@pytest.mark.parametrize("aversion", [1e-11, -1e-11, 1e-3, -1, 500])
def test_a_huge_penalty_elsewhere_costs_no_digits(aversion):
    rows = ["s,go,s,0.3,0.1", "s,go,t,0.7,0.1", "t,go,s,1,0.7", "s,fall,pit,1,0", "pit,stay,pit,1,-1e15"]
    setting = {"criterion": rm.Reward("reward").entropic(aversion=aversion), "horizon": 6, "initial": "s"}
    assert solved(rows, **setting).value == pytest.approx(solved(rows[:3], **setting).value, rel=1e-13)


@pytest.mark.parametrize("policy", ["markov", "history"])
@pytest.mark.parametrize(("budget", "value", "share"), [(1, None, None), (2, 2, 0), (3, 4, 0.25)])
def test_feasibility_is_judged_exactly(policy, budget, value, share):
    model = tiny.table(f"{HEADER},cost\ns,A,s,1,10,6\ns,B,s,1,2,2")
    problem = rm.Problem(model, maximize=MEAN, subject_to=[rm.Cost("cost").mean() <= budget], horizon=1, initial="s")
    solution = rm.solve(problem, policy=policy)
    assert (solution.status, solution.value) == ("optimal" if value else "infeasible", pytest.approx(value))
    assert solution.constraints[0].value == pytest.approx(max(budget, 2))
    if value:
        assert solution.policy.probabilities("s", stage=0).get("A", 0) == pytest.approx(share)
    if share:
        assert solution.constraints[0].price == pytest.approx(2)


@pytest.mark.parametrize(("policy", "value", "status"), [("history", 0, "optimal"), ("markov", 1, "feasible")])
def test_means_from_different_starts_need_memory(policy, value, status):
    model = tiny.table(
        "state,action,next_state,probability,cost,use\nU,on,M,1,0,0\nW,on,M,1,0,0\nM,a,M,1,0,1\nM,b,M,1,1,0"
    )
    limit = rm.Cost("use").mean(initial="W") <= 0
    solution = rm.solve(
        rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=[limit], horizon=2, initial="U"), policy=policy
    )
    assert (solution.status, solution.value, solution.bound) == (status, value, 0)
