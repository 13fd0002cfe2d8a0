"""Solve one case, and hold every claim of the solution against the truth."""

import itertools
import math
import warnings
from decimal import Decimal, localcontext
from numbers import Number
from random import Random
from unittest.mock import patch

import tiny

import riskmdp as rm
from riskmdp import clock
from riskmdp.dp import backup
from riskmdp.model import detection
from riskmdp.policies import Controller
from riskmdp.solvers import bracket
from riskmdp.solvers.catalog import METHODS
from soundness import cases, witnesses
from soundness.truth import DIGITS, FOR_EVER, UnknownError

_THRESHOLDS = "FEWEST_ROWS", "LEAST_GAIN"
_NAMES = sorted({method.name for method in METHODS})


def posed(seed):
    """The case, its policies without coins, and the settings of `solve`. The time limit is in looks at the clock."""
    random = Random(seed)
    with localcontext(DIGITS):
        case = cases.draw(random)
        pure = witnesses.without_coins(case, random)
    settings = {
        "policy": random.choice(["markov", "history", "history", "deterministic"]),
        "time_limit": random.choice([1000] * 6 + [random.randrange(60)]),
        "method": random.sample(_NAMES, len(_NAMES)) if random.random() < 0.15 else ["auto"],
    }
    return cases.with_limits(case, pure, random), pure, settings


def solved(case, settings, seed):
    """By the first of the methods that takes the case. Effort is counted in looks at the clock, so a seed repeats.

    Some seeds have a deadline that breaks work off, and some take the paths that are meant for large models.
    """
    hurried, large = seed % 2 and settings["time_limit"] < 1000, seed % 3 == 0
    with (
        warnings.catch_warnings(),
        patch.object(clock, "now", itertools.count().__next__),
        patch.object(bracket, "GRACE", 5 if hurried else math.inf),
        patch.object(backup, "_FEW", 0 if seed % 5 < 2 else backup._FEW),
        patch.multiple(detection, **{name: 0 if large else getattr(detection, name) for name in _THRESHOLDS}),
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        problem = case.problem()
        for method in settings["method"]:
            try:
                return rm.solve(problem, **settings | {"method": method})
            except rm.UnsupportedError:
                continue
            except rm.ProblemError as error:
                if not (case.loops and case.discount == 1 and "need not have a limit" in str(error)):
                    raise
    return None


def check(seed):
    """The status, or "refused". Raises AssertionError at a false claim."""
    case, pure, settings = posed(seed)
    solution = solved(case, settings, seed)
    if solution is None:
        return "refused"
    with localcontext(DIGITS):
        for fault in _faults(case, pure, settings["policy"], solution, Random(seed)):
            raise AssertionError(f"{solution.method}: {fault}")
    return solution.status


def _faults(case, pure, kind, solution, random):
    sign = case.goals[0].sign

    def past(claim, true, goal=case.goals[0], share=1e-8):
        """Whether the claim is above the truth by more than rounding."""
        claim, true = float(claim), float(true)
        slack = share * min(abs(claim), abs(true)) + 1e-3 * share * case.unit(goal)
        return claim > true + slack or (claim == math.inf > true) or (true == -math.inf < claim)

    def best(policies):
        feasible = (x.values[0] for x in policies if case.meets(x.values) and not x.values[0].is_nan())
        return min(feasible, default=None)

    # A policy within a limit's allowance can beat a true bound. Judging it takes a second proof, and so more time.
    levels = zip(case.goals[1:], solution.constraints, strict=True)
    unjudged = solution.message.startswith("Stopped") and solution.policy is not None
    unjudged = unjudged and any(goal.sign * (each.value - goal.limit) > 0 for goal, each in levels)
    for words in ("is withdrawn", "failed its exact evaluation")[unjudged:]:
        if words in solution.message:
            yield f"a claim had to be taken back: {solution.message}"
    optimum = best([*pure, *witnesses.lotteries(case, pure)])
    if optimum is not None:
        if solution.status == "infeasible":
            yield f"infeasible, but a policy meets the limits, with {sign * optimum:.12g}"
        if solution.bound is not None and past(sign * solution.bound, optimum):
            yield f"the bound {solution.bound} is past a policy's {sign * optimum:.12g}"
        if solution.status == "optimal" and past(sign * solution.value, optimum, share=1.01e-4):
            yield f"optimal at {solution.value}, but a policy has {sign * optimum:.12g}"
    if (on_tables := solution.details.markov_bound) is not None:
        coins = witnesses.tables(case, random, coins=True) if kind != "deterministic" else ()
        table = best([*witnesses.tables(case, random), *coins])
        if table is not None and past(sign * on_tables, table):
            yield f"markov_bound {on_tables} is past a table's {sign * table:.12g}"
    if solution.policy is None:
        return
    is_table = hasattr(solution.policy, "probabilities")
    if kind != "history" and not is_table:
        yield "the policy is not a table"
    if kind == "deterministic" and (solution.policy.to_frame()["probability"] < 1).any():
        yield "the table tosses a coin"
    try:
        own = witnesses.of_chain(case, (_chain_of_table if is_table else _chain_of_agents)(case, solution.policy))
    except UnknownError:
        return
    claims = [solution.value, *(each.value for each in solution.constraints)]
    for goal, claim, true in zip(case.goals, claims, own.values, strict=True):
        if true.is_nan():
            continue
        if past(true, goal.sign * claim, goal, 1e-7) or (solution.exact and past(goal.sign * claim, true, goal, 1e-6)):
            yield f"the value {claim} is not the policy's {goal.sign * true:.12g}"
        if goal.limit is not None and past(true, goal.level, goal, 2e-9):
            yield f"the limit {goal.limit} is broken by the policy's {goal.sign * true:.12g}"


def _chain_of_table(case, policy):
    return witnesses.chain_of_table(case, policy.probabilities, len(policy.rules) - 1)


def _chain_of_agents(case, policy):
    """By running the policy down every branch. A node is an agent's memory."""
    agents = {}

    def node(agent):
        kept = (x for name, x in vars(agent).items() if name not in ("state", "stage", "_decided"))
        memory = (x if isinstance(x, Number) else id(x) for x in kept)
        key = agent.state, 0 if case.loops and isinstance(policy, Controller) else agent.stage, *memory
        agents.setdefault(key, agent)
        return key

    def decide(key):
        if case.ends(*key[:2]) or key[0] == FOR_EVER:
            return []

        assert agents[key].act() in case.outcomes[key[0]], f"the agent has no action in {key[0]} at stage {key[1]}"
        return [(1, agents[key].act(), lambda row: node(tiny.after(agents[key], row)))]

    first = []
    for chance, state in case.first:
        tosses = [(Decimal(p), node(agent)) for p, agent in tiny.agents(policy, state)]
        first += [(chance * p / sum(q for q, _ in tosses), root) for p, root in tosses]
    return witnesses.explored(case, first, decide)
