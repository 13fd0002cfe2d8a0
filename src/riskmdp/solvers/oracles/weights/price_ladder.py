"""One criterion under one limit, on a model too large for its frontiers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import Program, relative_gap
from riskmdp.errors import ProblemError
from riskmdp.evaluation.score import Score
from riskmdp.measures.measure import finite
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import Truncation, finite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion, outcomes_that_count, outside_the_plane
from riskmdp.solvers.oracles.weights.augmented import vanishes
from riskmdp.solvers.oracles.weights.branches import as_plan, as_policy, can_keep_totals, edges_of_a_rung
from riskmdp.solvers.oracles.weights.graphs import PolicyGraphs
from riskmdp.solvers.oracles.weights.guesses import NOT_STARTED, PriceGuess, add_greedy_policies, starting
from riskmdp.solvers.oracles.weights.ladder import Ladder, Windows, most_rungs, visits_of_a_rung
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian
from riskmdp.solvers.oracles.weights.running_weights import GridSchedule, RunningWeights, refine
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.text import option

_VISITS, _EDGES = 30, 1 / 8  # for each unit of work: of an outcome from a rung; and of a policy kept as a graph
_COARSE, _FINE = 40, 128  # rungs: of the passes that look for the price, and of the first with a policy
_RUNGS_A_ROOT = 18  # of the stages, over which the errors add up
_FINER = 1.3  # than the last pass, or another is not worth making
_MOST_MOVES = 8
_FEW_OUTCOMES = 500_000  # over all stages


@dataclass(frozen=True)
class PriceLadder(ProgramMethod):
    """Passes on ever finer ladders of prices. Each gives a bound, and a policy that keeps its price on the ladder.

    The passes may visit an outcome from a rung 30 × `work` times in all. A coarse one is always made.

    >>> method = rm.methods.PriceLadder(work=1e6)
    """

    work: float = 4e8

    name = "price-ladder"
    shares_laws = True

    def __post_init__(self) -> None:
        if finite(self.work, "work") < 0:
            raise ProblemError(f"work must be 0 or more, not {self.work:g}.")

    def posed(self, problem: Problem) -> Problem:
        return problem if problem.has_program and _has_one_axis(problem.program) else problem.spelled_out

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if reason := outside_the_plane(program):
            return reason
        return None if policy == "history" else f"its policy has memory, so it needs {option('policy', 'history')}"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = problem.program
        if not (_has_one_axis(program) and can_keep_totals(problem)):
            return super().run(problem, bracket)
        if (lagrangian := starting(program, finite_truncation(program, bracket.tolerance), bracket)) is None:
            return NOT_STARTED
        message, best = self._narrow(lagrangian, math.inf), lagrangian.bracket.incumbent
        answer = lagrangian.answer(partial(as_policy, problem, lagrangian.regrets), message)
        if best is None or not all(column.policy.exact for column in best.mixture.columns):
            return answer
        goals = zip(program.goals, best.values, strict=True)
        return replace(answer, scores=[Score(goal.sign * value + 0.0) for goal, value in goals])

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        if program.is_additive or not np.array_equal(program.channels[0].start, program.channels[1].start):
            return RunningWeights(work=self.work / 10).optimise(program, truncation, bracket)
        if (lagrangian := starting(program, truncation, bracket)) is None:
            return NOT_STARTED
        regrets, wanted = lagrangian.regrets, bracket.outermost.policy == "history"  # a table needs only the bound
        if wanted and not _has_one_axis(program):  # a tally cannot stay at a weight of 0, as a node of a grid can
            graphs = PolicyGraphs(regrets)
            message = self._narrow(lagrangian, 0, partial(refine, lagrangian, GridSchedule(graphs, self.work / 10)))
            return lagrangian.answer(graphs.plan, message)
        message = self._narrow(lagrangian, wanted * _EDGES * self.work / edges_of_a_rung(regrets))
        return lagrangian.answer(partial(as_plan, regrets), message)

    def _narrow(self, lagrangian: Lagrangian, policy_rungs: float, then: Callable[[], object] = lambda: None) -> str:
        """Returns why it ended. A ladder of more than `policy_rungs` gives only a bound."""
        bracket, finest = lagrangian.bracket, False
        try:
            if not (bracket.closed or lagrangian.infeasible):
                finest = _climb(lagrangian, _VISITS * self.work / visits_of_a_rung(lagrangian.regrets), policy_rungs)
                then()
        except StoppedError:
            lagrangian.improve()
        if bracket.closed:
            return "No policy of any kind that meets the limit does better, to the tolerance."
        if lagrangian.infeasible:
            return "The level shown is the nearest that any can reach."
        if bracket.cut_short:
            return "More time would narrow the gap."
        return (
            "Prices were tracked on a ladder. To narrow the gap in Python, at a cost in time and memory, "
            f"use policy='history' with method=riskmdp.methods.{self._finer(lagrangian, finest)}."
        )

    def _finer(self, lagrangian: Lagrangian, finest: bool) -> str:
        """The method to try next."""
        if not finest:
            enough = 2 * _FINE * visits_of_a_rung(lagrangian.regrets) / _VISITS
            return f"PriceLadder(work={max(4 * self.work, enough):.1e})"
        exact = FrontierRecursion(work=max(FrontierRecursion.work, 10 * self.work))
        if exact.uncovered(lagrangian.program, "history") is None:
            return f"FrontierRecursion(work={exact.work:.1e})"
        return f"RunningWeights(work={self.work:.1e})"


@dataclass(frozen=True)
class LadderFirst(PriceLadder):
    """The same method, where "auto" should prefer it to frontiers that could be afforded but would be slower."""

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if reason := super().uncovered(program, policy):
            return reason
        large = program.horizon is not None and outcomes_that_count(program) > _FEW_OUTCOMES
        return None if large and _has_one_axis(program) else "frontiers serve a model of this size"


def _has_one_axis(program: Program) -> bool:
    """Whether there are two running weights that start alike, and whose ratio moves but never reaches 0."""
    parts = program.parts
    if len(parts) != 2 or program.is_additive or any(map(vanishes, parts)):
        return False
    return np.array_equal(parts[0].channel.start, parts[1].channel.start)


def _climb(lagrangian: Lagrangian, left: float, policy_rungs: float) -> bool:
    """Make passes of `left` rungs in all. True if more work would not help."""
    regrets, bracket = lagrangian.regrets, lagrangian.bracket
    add_greedy_policies(lagrangian, 0.02 * min(bracket.gap, 0.25))
    weights = PriceGuess.of_values(lagrangian).weights(lagrangian)
    if bracket.closed or not weights.all():
        return True  # what is left open comes from cutting the horizon, or from rounding
    leader = lagrangian.lowest(weights)[0]
    windows = Windows.along(leader, lagrangian, lagrangian.log_weights(weights))
    rungs, moves, most = float(_COARSE), 0, most_rungs(regrets)
    first = max(_FINE, min(_RUNGS_A_ROOT * math.sqrt(regrets.truncation.stage), left / 3, most))
    last_bound, last_spacing, narrower = -math.inf, 0.0, (-math.inf, windows.leeway)
    while True:
        ladder = Ladder.of(
            regrets, windows, rungs, bracket, leader.policy.tail if _COARSE < rungs <= policy_rungs else None
        )
        steps, left = np.linspace(-ladder.reach, ladder.reach, 9), left - rungs
        step, bound = lagrangian.raise_bound(ladder.bound, _at(lagrangian, windows.first), steps)
        spacing, lost = ladder.first.spacing, relative_gap(min(bound, last_bound), last_bound, bracket.floor)
        narrow = spacing < 0.6 * last_spacing and lost > bracket.tolerance / 10  # or a finer ladder would prove more
        if -math.inf < bound <= narrower[0]:  # widening did not help: the coarser rungs had chanced to lie on a kink
            windows, narrow = replace(windows, leeway=narrower[1]), False
        narrower = bound if narrow else -math.inf, windows.leeway
        if (narrow or abs(step) > 0.9 * ladder.reach) and moves < _MOST_MOVES and rungs <= max(left, _COARSE):
            wider = replace(windows, leeway=2 * windows.leeway + windows.spread[1])
            windows, moves = wider if narrow else windows.moved(step, 2 * ladder.reach), moves + 1
            continue
        windows, last_bound, last_spacing = windows.moved(step, 1.5 * spacing), bound, spacing
        if ladder.policy is not None:
            lagrangian.price(ladder, _at(lagrangian, windows.first))
            lagrangian.improve(ladder)
        finer = min(_wanted_rungs(rungs, first, policy_rungs, bracket), left if policy_rungs else left / 2, most)
        if bracket.closed or finer < _FINER * rungs:
            return most < _FINER * rungs <= _FINER * policy_rungs
        rungs = finer


def _wanted_rungs(last: float, first: float, policy_rungs: float, bracket: Bracket) -> float:
    if policy_rungs < _FINER * last:  # no finer policy can be kept, so one more pass is for the bound
        return 2 * _FINE if last < 2 * _FINE else 0
    # The gap falls with the square of the spacing, and a finer ladder is also a little wider.
    growth = min(max(1.5 * math.sqrt(bracket.gap / bracket.tolerance), 1.5), 6)
    return min(first if last == _COARSE else growth * last, policy_rungs)


def _at(lagrangian: Lagrangian, ratio: float) -> Floats:
    """The weights on the goals that give the running weights this log ratio at the start."""
    logs = lagrangian.log_weights(np.ones(2))
    return np.array([1.0, math.exp(min(max(ratio - logs[1] + logs[0], -500), 500))])
