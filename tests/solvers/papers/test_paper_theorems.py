"""The theorems of the LP, Bilinear and Fixed-point papers, on generated models."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import tiny
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import riskmdp as rm
from riskmdp.evaluation.scoring import chain_of
from riskmdp.solvers.papers import GRC, Bilinear
from riskmdp.solvers.papers.binary import BinaryModel
from riskmdp.solvers.papers.factors import Landscape
from riskmdp.solvers.papers.inspection import factors, is_fixed_point

STATES, START, HORIZON = ["s0", "s1", "s2"], {"s0": 0.6, "s1": 0.4}, 3
TERMINAL = {"s2": 1.5, "s1": -1}
COST, WEAR = rm.Cost("cost", terminal=TERMINAL), rm.Cost("wear")
SEEDS = st.integers(0, 10**6)
few = settings(max_examples=12)


def rows_of(seed, **shape):
    """With a column of factors, some of them 0 and some above 1."""
    return [row | {"factor": max(row["wear"] - 0.5, 0) / 2} for row in tiny.random_rows(seed, **shape)]


def random_policy(rows, seed):
    random, table = np.random.default_rng(seed), {}
    for stage, state in itertools.product(range(HORIZON), STATES):
        actions = list(tiny.choices(rows, state, stage))
        table[stage, state] = dict(zip(actions, random.dirichlet(np.ones(len(actions))).tolist(), strict=True))
    return table


def paths(rows, table, horizon=HORIZON, start=START):
    return tiny.paths(rows, start, horizon, lambda state, stage: table[stage, state])


def problem_of(rows, **question):
    return rm.Problem(tiny.model_of(rows), **{"horizon": HORIZON, "initial": START} | question)


def every_kind(rows):
    """A problem with each kind of expectation, and its criteria as (start, function of a path)."""
    problem = problem_of(
        rows,
        maximize=2 * rm.Product("factor") - COST.mean() - 3 * rm.Visit(["s2"]),
        subject_to=[rm.Cost("wear", initial="s1").exponential(coefficient=-0.3) >= 0, COST.mean() <= 99],
        discount=0.9,
    )

    def cost(taken, last):
        return tiny.total(taken, last, "cost", 0.9, TERMINAL)

    def objective(taken, last):
        visited = "s2" in [last, *(row["state"] for row in taken)]
        return 2 * math.prod(row["factor"] for row in taken) - cost(taken, last) - 3 * visited

    return problem, [
        (START, objective),
        ({"s1": 1}, lambda taken, last: math.exp(-0.3 * tiny.total(taken, last, "wear", 0.9))),
        (START, cost),
    ]


def expectation(rows, table, start, payoff):
    return sum(chance * payoff(taken, last) for chance, taken, last in paths(rows, table, start=start))


# The LP paper.


@given(SEEDS, st.sampled_from([0, 1e-10, -1e-6, 0.3, -0.3, 5, -5, 800, -800]), st.sampled_from([1, 0.6]), st.booleans())
def test_both_linear_programs_equal_the_recursion(seed, aversion, discount, maximize):
    sense = {"maximize" if maximize else "minimize": COST.entropic(aversion=aversion)}
    problem = problem_of(rows_of(seed, actions=3, low=-2), horizon=6, discount=discount, **sense)
    recursion, primal, dual = (rm.solve(problem, method=name) for name in ("auto", "primal-lp", "dual-lp"))
    assert primal.status == dual.status == "optimal"
    assert [primal.value, dual.value] == pytest.approx([recursion.value] * 2, rel=1e-8, abs=1e-9)
    found, exact = primal.details.values.to_frame(), recursion.details.values.to_frame()
    assert found["value"].tolist() == pytest.approx(exact["value"].tolist(), rel=1e-7, abs=1e-8)


@few
@given(SEEDS, st.sampled_from([-1, 1]))
def test_sub_and_super_solutions_bracket_the_value(seed, side):
    """Theorems 1 and 2: u ≤ Lu puts u below the value, and u ≥ Lu puts it above."""
    rows, random = rows_of(seed), np.random.default_rng(seed)
    values = rm.solve(problem_of(rows, minimize=COST.entropic(aversion=0.4)), method="primal-lp").details.values
    u = {state: math.exp(0.4 * TERMINAL.get(state, 0)) for state in STATES}
    for stage in reversed(range(HORIZON)):
        u = {
            state: math.exp(side * 1e-4 * random.uniform(0.1, 1))
            * min(
                sum(row["probability"] * math.exp(0.4 * row["cost"]) * u[row["next_state"]] for row in outcomes)
                for outcomes in tiny.choices(rows, state, stage).values()
            )
            for state in STATES
        }
        assert all(0 < side * (math.log(u[state]) / 0.4 - values.value(state, stage)) < 1e-3 for state in STATES)


@few
@given(SEEDS)
def test_policies_and_occupation_measures_map_to_each_other(seed):
    """Theorem 3, and Lemmas 1 and 2."""
    rows, table = rows_of(seed), random_policy(rows_of(seed), seed)
    frame = factors(problem_of(rows, minimize=WEAR.entropic(aversion=0.4)), table)
    y = {(row.stage, row.state, row.action): row.forward * row.probability for row in frame.itertuples()}
    leaving, arriving = defaultdict(float), defaultdict(float, {(0, state): p for state, p in START.items()})
    for (stage, state, action), measure in y.items():
        leaving[stage, state] += measure
        for row in tiny.choices(rows, state, stage)[action]:
            arriving[stage + 1, row["next_state"]] += measure * row["probability"] * math.exp(0.4 * row["wear"])
    assert dict(leaving) == pytest.approx({place: arriving[place] for place in leaving})
    for (stage, state, action), measure in y.items():
        assert measure == pytest.approx(leaving[stage, state] * table[stage, state][action])
        weighted = [
            chance * math.exp(0.4 * tiny.total(taken[:-1], None, "wear"))
            for chance, taken, _ in paths(rows, table, stage + 1)
            if (taken[-1]["state"], taken[-1]["action"]) == (state, action)
        ]
        assert measure == pytest.approx(sum(weighted))


@few
@given(SEEDS, st.sampled_from([-0.7, 0.4]))
def test_the_duals_measure_is_its_policys_and_gives_the_optimum(seed, aversion):
    """Theorem 4."""
    rows = rows_of(seed)
    solution = rm.solve(problem_of(rows, minimize=WEAR.entropic(aversion=aversion)), method="dual-lp")
    measure, objective = solution.details.occupation, 0
    assert measure[measure.stage == 0].groupby("state").measure.sum().to_dict() == pytest.approx(START)
    for entry in measure.itertuples():
        assert solution.policy.probabilities(entry.state, entry.stage) == {entry.action: 1}
        for row in tiny.choices(rows, entry.state, entry.stage)[entry.action] * (entry.stage == HORIZON - 1):
            objective += entry.measure * row["probability"] * math.exp(aversion * row["wear"])
    assert math.log(objective) / aversion == pytest.approx(solution.bound)


@few
@given(st.integers(1, 3), st.floats(0.1, 0.9), st.floats(0.01, 3), SEEDS)
def test_lost_arrivals_reduce_to_time_spent_full(servers, arrival, aversion, seed):
    """Theorem 5, which takes an arrival at a full queue to be lost whoever leaves in that stage."""
    problem = rm.examples.queue(servers=servers, arrival=arrival, aversion=aversion, horizon=2)
    rows = [
        row | {"probability": row["probability"] * chance, "lost": arrives * (row["state"] == servers)}
        for row in problem.model.to_frame().to_dict("records")
        for arrives, chance in enumerate([1 - arrival, arrival])
    ]
    fast = np.random.default_rng(seed).random((2, servers + 1))
    table = {at: {"fast": fast[at], "slow": 1 - fast[at]} for at in np.ndindex(fast.shape)}
    start = dict.fromkeys(range(servers + 1), 1 / (servers + 1))
    lost = sum(
        chance * last_chance * math.exp(aversion * (tiny.total(taken, last, "lost") + arrives * (last == servers)))
        for chance, taken, last in paths(rows, table, 2, start)
        for arrives, last_chance in enumerate([1 - arrival, arrival])
    )
    assert math.exp(problem.objective.terms[0].aversion * rm.evaluate(problem, table).value) == pytest.approx(lost)


def limited(rows, objective, criterion, share, **question):
    """With a limit this share of the way from the criterion's least to its level without a limit."""
    least = rm.solve(problem_of(rows, minimize=criterion, **question)).value
    free = rm.solve(problem_of(rows, minimize=objective, **question)).policy
    level = rm.evaluate(problem_of(rows, minimize=criterion, **question), free).value
    return problem_of(rows, minimize=objective, subject_to=[criterion <= least + share * (level - least)], **question)


@settings(max_examples=25)
@given(SEEDS, st.sampled_from([-1, 1e-7, 0.8]), st.sampled_from([0, 0.5, -0.5]), st.booleans())
def test_the_augmented_program_equals_the_frontier_recursion_and_the_tree(seed, aversion, second, whole):
    rows = rows_of(seed, actions=3, whole=whole)
    problem = limited(rows, COST.entropic(aversion=aversion), WEAR.entropic(aversion=second), 0.4)
    frontier, program = (
        rm.solve(problem, policy="history", method=name, tolerance=1e-7) for name in ("auto", "augmented-lp")
    )
    payoffs = [
        (START, lambda taken, last: tiny.utility(tiny.total(taken, last, "cost", 1, TERMINAL), aversion)),
        (START, lambda taken, last: tiny.utility(tiny.total(taken, last, "wear"), second)),
    ]
    best = tiny.tree_optimum(rows, HORIZON, payoffs, [tiny.utility(problem.constraints[0].limit, second) + 1e-12])
    assert program.status == "optimal"
    assert [program.value, frontier.value] == pytest.approx([tiny.certain(best, aversion)] * 2, rel=1e-6)


# The Bilinear paper.


@few
@given(SEEDS)
def test_the_binary_model_has_the_originals_values(seed):
    """Theorem 3."""
    rows = rows_of(seed)
    (problem, payoffs), table = every_kind(rows), random_policy(rows, seed)
    landscape = Landscape.of(problem.program)
    binary = BinaryModel.of(landscape)
    flow = binary.flow(landscape.graph.following(chain_of(problem, table)))
    assert binary.copies == 4 + 2
    assert flow.min() >= -1e-15
    assert flow.sum() == pytest.approx(2 * HORIZON)  # a distribution at each stage, from each of two starts
    for goal, totals, payoff in zip(problem.program.goals, landscape.totals, payoffs, strict=True):
        linear = binary.linear(goal, totals)
        assert goal.sign * linear.value(linear.row @ flow) == pytest.approx(expectation(rows, table, *payoff))


@pytest.mark.parametrize("seed", range(6))
def test_neither_linear_program_of_the_bilinear_papers_algorithm_can_move(seed):
    """With w fixed where the product survives, or where it does not, the other part has one feasible value."""
    rows = tiny.random_rows(seed, outcomes=6)
    problem = problem_of(rows, minimize=COST.mean() + WEAR.exponential(coefficient=-0.3))
    landscape = Landscape.of(problem.program)
    binary, graph = BinaryModel.of(landscape), landscape.graph
    flow = binary.flow(graph.following(chain_of(problem, random_policy(rows, seed)))).reshape(2, -1)
    balance, same_node = np.hsplit(binary.balance.toarray(), 2), graph.node[:, None] == graph.node
    for free, fixed in [(0, 1), (1, 0)]:
        tie = np.diag(same_node @ flow[fixed]) - flow[fixed][:, None] * same_node  # the paper's own constraint
        rest = np.append(binary.arrivals - balance[fixed] @ flow[fixed], np.zeros(len(tie)))
        direction = np.random.default_rng(seed).normal(size=len(tie))
        for cost in (direction, -direction):
            assert linprog(cost, A_eq=np.vstack([balance[free], tie]), b_eq=rest).x == pytest.approx(
                flow[free], abs=1e-7
            )


# The Fixed-point paper.


@few
@given(SEEDS, st.integers(0, HORIZON - 1))
def test_a_criterion_is_linear_in_one_stages_rule(seed, stage):
    """Lemma 1."""
    rows = rows_of(seed)
    (problem, payoffs), table, other = every_kind(rows), random_policy(rows, seed), random_policy(rows, seed + 1)
    changed = table | {place: rule for place, rule in other.items() if place[0] == stage}
    frame = factors(problem, table).query("stage == @stage")
    shift = [changed[stage, row.state][row.action] - row.probability for row in frame.itertuples()]
    moved = (frame.forward * shift * frame.backward).groupby([frame.criterion, frame.term]).sum()

    landscape = Landscape.of(problem.program)
    before, after = (landscape.graph.following(chain_of(problem, each)) for each in (table, changed))
    slopes = landscape.at(before).slopes
    for position, ((criterion, sign), payoff) in enumerate(zip(problem.criteria, payoffs, strict=True)):
        change = expectation(rows, changed, *payoff) - expectation(rows, table, *payoff)
        assert sum(term.weight * moved[position, str(term)] for term in criterion.terms) == pytest.approx(change)
        assert sign * slopes[position] @ after == pytest.approx(change)


@few
@given(SEEDS, st.sampled_from([-1, 0.8]), st.sampled_from([0, 0.5]))
def test_a_proved_markov_optimum_is_a_fixed_point(seed, aversion, second):
    """Theorem 1."""
    rows = rows_of(seed, states=2, actions=3)
    objective = rm.Cost("cost").entropic(aversion=aversion)
    problem = limited(rows, objective, WEAR.entropic(aversion=second), 0.5, horizon=2)
    solution = rm.solve(problem, method=Bilinear(warm_start=False), tolerance=1e-5)
    assert "proved to be the best Markov policy" in solution.message
    assert solution.bound - 1e-9 <= solution.details.markov_bound <= solution.value
    assert solution.details.markov_bound <= rm.solve(problem, method=GRC(iterations=20)).value + 1e-9
    assert is_fixed_point(problem, solution.policy, tolerance=1e-5)
    if rm.solve(replace(problem, subject_to=[])).value < solution.value - 1e-3:  # the limit binds
        looser = replace(problem, subject_to=[problem.constraints[0].criterion <= problem.constraints[0].limit + 99])
        assert not is_fixed_point(looser, solution.policy)
