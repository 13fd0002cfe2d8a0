"""One bank of exactly solved problems, through every method that accepts each."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import pytest
import tiny
from scipy.optimize import minimize_scalar

import riskmdp as rm
from riskmdp.examples.two_stage import two_stage
from riskmdp.solvers.catalog import METHODS

COST, USAGE, REWARD = rm.Cost("cost"), rm.Cost("usage"), rm.Reward("reward")
LOCAL = {"grc", "markov-search"}  # they do not claim the best Markov policy


class Solved(NamedTuple):
    problem: rm.Problem
    best: float | None  # over all policies; None if none is feasible
    markov: float | None = None  # where Markov policies do worse


def model(signals, rows):
    return tiny.table(f"state,action,next_state,probability,{signals}\n" + rows.replace(";", "\n"))


def bank():
    lottery = model("reward", "A,go,A,.5,0; A,go,A,.5,10")
    yield "repeated rows", Solved(rm.Problem(lottery, maximize=REWARD.mean(), horizon=1), 5)
    averse = rm.Problem(lottery, maximize=REWARD.entropic(aversion=1), horizon=1)
    yield "repeated rows, entropic", Solved(averse, -math.log((1 + math.exp(-10)) / 2))
    losses = model("reward", "A,go,A,.5,-1000; A,go,A,.5,-1010")
    yield "overflow", Solved(replace(averse, model=losses), -1010 - math.log((1 + math.exp(-10)) / 2))

    final = model("reward", "A,go,T,1,1; T,loop,T,1,5")
    absent = model("reward", "A,one,B,1,-1; A,two,B,1,-2; B,back,A,1,-4")
    for horizon, value in [(4, -3.75), ("infinite", -4)]:
        question = {"maximize": REWARD.mean(), "horizon": horizon, "discount": 0.5, "initial": "A"}
        yield f"a final state, {horizon}", Solved(rm.Problem(final, absorbing=["T"], **question), 1)
        yield f"an absent action, {horizon}", Solved(rm.Problem(absent, **question), value)

    shop = model("reward,cost", "S,A,S,1,10,6; S,B,S,1,2,2")
    for (budget, value), horizon in itertools.product([(1, None), (2, 2), (3, 4)], [1, "average"]):
        question = {"maximize": REWARD.mean(), "subject_to": [COST.mean() <= budget], "initial": "S"}
        yield f"a budget of {budget}, {horizon}", Solved(rm.Problem(shop, horizon=horizon, **question), value)

    tight = model("cost,usage", "S,safe,S,1,1,0; S,cheap,S,1,0,1")
    for horizon, value in [(3, 2.71), ("infinite", 10)]:
        question = {"minimize": COST.mean(), "subject_to": [USAGE.mean() <= 0], "discount": 0.9, "initial": "S"}
        yield f"a limit of 0, {horizon}", Solved(rm.Problem(tight, horizon=horizon, **question), value)

    meeting = model("cost,usage", "U,go,M,1,0,0; W,go,M,1,0,0; M,a,M,1,0,1; M,b,M,1,1,0")
    from_w = rm.Cost("usage", initial="W").mean() <= 0
    starts = rm.Problem(meeting, minimize=COST.mean(), subject_to=[from_w], horizon=2, initial="U")
    yield "different starts", Solved(starts, 0, 1)

    detour = model("cost", "U,go,W,.5,0; U,go,V,.5,0; W,go,M,1,0; V,go,M,1,0; M,risky,W,1,0; M,safe,V,1,1")
    visits = [rm.Visit(["U"]) <= 1, rm.Visit(["W"]) <= 0.5]
    zero = rm.Problem(detour, minimize=COST.mean(), subject_to=visits, horizon=3, initial="U")
    yield "a factor of 0", Solved(zero, 0.5, 1)

    swap = model("reward", "A,go,B,1,6; B,go,A,1,2")
    yield "a periodic chain", Solved(rm.Problem(swap, maximize=REWARD.mean(), horizon="average", initial="A"), 4)
    waiting = model("reward", "S,wait,S,1,-1; S,try,S,.5,-3; S,try,T,.5,-3")
    ending = rm.Problem(waiting, maximize=REWARD.mean(), horizon="infinite", initial="S", absorbing=["T"])
    yield "a policy that never ends", Solved(ending, -6)
    draw = model("cost", "S,go,S,.9,0; S,go,S,.08,10; S,go,S,.02,100")
    yield "a tail", Solved(rm.Problem(draw, minimize=COST.cvar(tail=0.05), horizon=1, initial="S"), 46)
    at_risk = rm.Problem(draw, minimize=COST.var(tail=0.05), horizon=1, initial="S")
    yield "a value at risk", Solved(at_risk, 10)
    yield from tails()

    yield "example C, downside", Solved(two_stage(), 1.5)
    yield "example C, semivariance", Solved(two_stage(measure="semivariance"), 10.5)
    yield from generated()


def tails():
    """A gamble loses 10 one time in ten, and insurance costs 3."""
    gamble = model("cost", "S,gamble,S,.9,0; S,gamble,S,.1,10; S,insure,S,1,3")

    def problem(objective, horizon, discount=1):
        return rm.Problem(gamble, minimize=objective, horizon=horizon, discount=discount, initial="S")

    def evar(sizes, tail):
        """Of gambling at each of these sizes, which is best for the tails and horizons below."""

        def dual(z):
            return z * (sum(math.log(0.9 + 0.1 * math.exp(10 * size / z)) for size in sizes) - math.log(tail))

        return minimize_scalar(dual, bounds=(1, 1000), options={"xatol": 1e-9}).fun

    yield "EVaR of many gambles", Solved(problem(COST.evar(tail=0.5), 10), evar([1] * 10, 0.5))
    sizes = [0.9**stage for stage in range(400)]
    yield "EVaR, discounted", Solved(problem(COST.evar(tail=0.5), "infinite", discount=0.9), evar(sizes, 0.5))
    yield "EVaR at the worst case", Solved(problem(COST.evar(tail=0.01), 2), 6)
    # Two gambles lose nothing 81 times in 100, and one does 90 times.
    yield "VaR of two gambles", Solved(problem(COST.var(tail=0.2), 2), 0)
    yield "VaR of one gamble in two", Solved(problem(COST.var(tail=0.15), 2), 3)
    for horizon, annuity in [(3, 1.75), ("infinite", 2)]:
        for tail, step in [(0.5, 2), (0.2, 3)]:
            nested = problem(COST.nested_cvar(tail=tail), horizon, discount=0.5)
            yield f"nested CVaR at {tail}, {horizon}", Solved(nested, step * annuity)


def generated():
    """The optimum is that of the tree of histories. The best Markov value is not known, where it may differ."""
    rows, start = tiny.random_rows(5, actions=3, signals=("cost", "usage", "wear")), {"s0": 0.5, "s1": 0.5}

    def of(column, aversion=0.0):
        return start, lambda taken, last: tiny.utility(tiny.total(taken, last, column), aversion)

    def problem(objective, *limits):
        return rm.Problem(tiny.model_of(rows), minimize=objective, subject_to=limits, horizon=3, initial=start)

    for aversion in (0.7, -0.7):
        best = tiny.certain(tiny.tree_optimum(rows, 3, [of("cost", aversion)]), aversion)
        yield f"generated, aversion {aversion}", Solved(problem(COST.entropic(aversion=aversion)), best)
    even = tiny.paths(rows, start, 3, lambda *at: dict.fromkeys(found := tiny.choices(rows, *at), 1 / len(found)))
    usage, wear = (sum(p * tiny.total(*path, column) for p, *path in even) for column in ("usage", "wear"))
    limits = [USAGE.mean() <= usage, rm.Cost("wear").mean() <= wear]
    best = tiny.tree_optimum(rows, 3, [of("cost"), of("usage"), of("wear")], [usage, wear])
    yield "generated, two limits", Solved(problem(COST.mean(), *limits), best)
    best = tiny.certain(tiny.tree_optimum(rows, 3, [of("cost", 0.7), of("usage"), of("wear")], [usage, wear]), 0.7)
    yield "generated, entropic under two limits", Solved(problem(COST.entropic(aversion=0.7), *limits), best, math.nan)


BANK = dict(bank())
RUNS = [
    pytest.param(solved, method, policy, id=f"{name}-{method.name}-{policy}")
    for name, solved in BANK.items()
    for method in METHODS
    for policy in ("markov", "history")
    if method.refusal(solved.problem, policy) is None
    and (policy == "markov" or solved.markov is not None or method.refusal(solved.problem, "markov"))
]


@pytest.mark.parametrize(("solved", "method", "policy"), RUNS)
def test_every_method_is_right_about_what_it_accepts(solved, method, policy):
    problem, best, markov = solved
    solution = rm.solve(problem, method=method, policy=policy)
    assert solution.method == method.name
    if best is None:
        assert (solution.status, solution.policy) == ("infeasible", None)
        return
    check, sign, rounding = rm.evaluate(problem, solution.policy), problem.sign, 1e-8 * max(abs(best), 1)
    assert check.feasible
    assert solution.value == pytest.approx(check.value, rel=1e-6)
    assert sign * solution.bound - rounding <= sign * best <= sign * solution.value + rounding
    assert solution.bound == pytest.approx(best, rel=1e-3, abs=1e-8)

    tabular = markov is not None and (policy == "markov" or method.name in ("grc", "bilinear"))
    if tabular and not math.isnan(markov):
        assert solution.value == pytest.approx(markov, rel=1e-4)
        assert solution.status == "feasible"
    elif not tabular and (method.name not in LOCAL or not problem.constraints):
        assert solution.status == "optimal"
    if solution.details.markov_bound is not None and not (markov and math.isnan(markov)):
        proved, table = solution.details.markov_bound, best if markov is None else markov
        assert sign * solution.bound <= sign * proved <= sign * table + rounding
        assert method.name != "bilinear" or proved == pytest.approx(table, rel=1e-4)


def test_the_bank_reaches_every_method_of_the_papers():
    reached = {run.values[1].name for run in RUNS}
    assert reached >= {"primal-lp", "dual-lp", "augmented-lp", "grc", "bilinear", "value-iteration"}
