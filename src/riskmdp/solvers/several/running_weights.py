"""Any number of channels and constraints, over policies with memory."""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.criteria.program import Program
from riskmdp.errors import ProblemError
from riskmdp.solvers.ending import Ending
from riskmdp.solvers.finite.program_method import Found, ProgramMethod
from riskmdp.solvers.method import PolicyKind, Run
from riskmdp.solvers.several.augmented import TooLargeError, augment
from riskmdp.solvers.several.axes import Groups, place_grids, sample_weights
from riskmdp.solvers.several.exact import ExactPricer
from riskmdp.solvers.several.grid import GridPricer
from riskmdp.solvers.several.regrets import Regrets
from riskmdp.solvers.several.search import Search
from riskmdp.text import count, quote

_FIRST_NODES = 16.0  # for each state and stage
_GROWTH = 4.0
_FEWEST_PASSES, _MOST_PASSES = 12, 400
_STAGE_WORK = 20_000  # what a stage costs a pass, however small it is
_PASS_NODES = 0.06  # of the work limit: the most nodes in one pass, which bounds the memory


@dataclass(frozen=True)
class RunningWeights(ProgramMethod):
    """Column generation over controllers that remember each criterion's running product.

    If the model with those products in its state has at most `edges` transitions, the answer is exact.
    Otherwise they are tracked on a grid, with a proved bound. The grid is refined until the tolerance is
    met, or the passes have made `work` visits of an outcome from a node.
    """

    name = "running-weights"

    edges: float = 3e6
    work: float = 5e7

    def __post_init__(self) -> None:
        for name, value in (("edges", self.edges), ("work", self.work)):
            if not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise ProblemError(f"{name} must be a finite number from 0, not {quote(value)}.")

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        return None if policy == "history" else "its policies have memory, so it needs policy='history'"

    def optimise(self, program: Program, ending: Ending, run: Run) -> Found:
        if (regrets := Regrets.of(program, ending, run)) is None:
            return Found(None, message="The criteria had not yet been solved one by one.")
        search = Search(regrets, run)
        if search.gap <= min(run.tolerance, 1e-12):
            return search.found("The objective is at the least that it could be without any limit.")
        try:
            augmented = augment(program, ending, self.edges, run.should_stop)
        except TooLargeError:
            return search.found(_refine(search, self.work))
        if augmented is None:
            return search.found("The running products had not yet been listed.")
        search.improve(ExactPricer.of(augmented, regrets, search.heads))
        message = f"Column generation ran on the exact model of running products, of {count(augmented.nodes, 'node')}."
        if search.gap > run.tolerance and not (search.infeasible or run.cut_short):
            message += " What is left open comes from rounding, or from cutting the horizon."
        return search.found(message)


def _refine(search: Search, work: float) -> str:
    """Pass through grids at the latest prices, finer whenever the grid is what holds the gap open."""
    program, run, heads = search.program, search.run, search.heads
    process, stages = program.process, heads.ending.stage
    outcomes = sum(int(np.ptp(process.outcome_start[process.choices(stage)[[0, -1]]])) for stage in range(stages))
    most = min(work / 2 / outcomes, _PASS_NODES * work / process.size / stages, 2**31 / process.size / stages)
    nodes, radius, spent, passes = max(min(_FIRST_NODES, work / _FEWEST_PASSES / outcomes), 2), 1.0, 0.0, 0
    random, coarse = np.random.default_rng(run.seed), False
    while search.gap > run.tolerance and not run.should_stop():
        affordable = (work - spent - stages * _STAGE_WORK) / outcomes
        if passes >= _MOST_PASSES or (affordable < nodes and (passes >= _FEWEST_PASSES or nodes > _FIRST_NODES)):
            return (
                f"The grid of running products reached its work limit after {passes} passes. To narrow the gap, "
                f"use method=riskmdp.methods.RunningWeights(work={10 * max(work, spent):.0e})."
            )
        nodes = max(nodes, min(nodes * _GROWTH, most, affordable)) if coarse else nodes
        weights, before = search.weights, search.latest.mixture
        groups = Groups.of(heads, search.log_weights(weights))
        plan = heads.joined([column.policy for column in before.columns], before.weights)
        grids = place_grids(groups, sample_weights(heads, plan, groups, random), radius, nodes)
        if (pricer := GridPricer.of(search.regrets, heads, groups, grids, run)) is None:
            break
        passes += 1
        spent += outcomes * float(np.mean([grid.size for grid in grids])) + stages * _STAGE_WORK
        column, least = search.price(pricer, weights)
        used = weights > 0
        own, whole = (float(weights[used] @ each.values[used]) - least for each in (column, before))
        search.improve(pricer)
        if search.infeasible and not whole - own > 0.01 * (whole + least - weights[1:] @ program.limits):
            break
        left = search.incumbent.values[0] - search.bound if search.incumbent and before.feasible else math.inf
        coarse = not own < 0.3 * min(whole, left)
        with np.errstate(invalid="ignore"):
            moves = search.log_weights(search.weights) - groups.logs
        radius = float(np.clip(np.ptp(np.nan_to_num(moves, posinf=1, neginf=-1)), radius / 2, 2))
    return f"The running products were tracked on a grid, in {passes} passes."
