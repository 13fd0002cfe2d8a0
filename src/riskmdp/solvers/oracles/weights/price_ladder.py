"""One criterion under one limit, on a model too large for its frontiers."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # its optimize loads on first use, which is slow

from riskmdp.arrays import Floats
from riskmdp.criteria.program import Program
from riskmdp.criteria.term import finite
from riskmdp.errors import ProblemError
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.markov.search import search_tables
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion
from riskmdp.solvers.oracles.weights.aims import Aim, add_greedy_policies
from riskmdp.solvers.oracles.weights.axes import Groups, extents, place_grids, sample_weights
from riskmdp.solvers.oracles.weights.grid import GridPricer
from riskmdp.solvers.oracles.weights.heads import Candidate
from riskmdp.solvers.oracles.weights.ladder import Ladder
from riskmdp.solvers.oracles.weights.refinement import Budget, refine
from riskmdp.solvers.oracles.weights.regrets import Regrets
from riskmdp.solvers.oracles.weights.search import Search
from riskmdp.solvers.program_method import Found, ProgramMethod

_RUNGS_A_NODE = 30  # a rung costs far less than a node of the controller
_FEWEST_RUNGS, _MOST_RUNGS = 64, 1000
_FEWEST_NODES, _MOST_NODES = 24, 128  # with fewer, rounding the price loses what memory gains
_MOST_LADDERS = 4
_WIDEST = 50.0  # from a ladder's centre to its end, in the logarithm of the price


@dataclass(frozen=True)
class PriceLadder(ProgramMethod):
    """One pass on a fine ladder of prices for the bound, and one on a coarse grid of them for a controller.

    `work` is the outcomes of all stages together, times the controller's nodes for each state. Where that leaves
    too few nodes, the policy is the best look-up table that a search finds.
    """

    work: float = 4e8

    name = "price-ladder"

    def __post_init__(self) -> None:
        if finite(self.work, "work") < 0:
            raise ProblemError(f"work must be 0 or more, not {self.work:g}.")

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if len(program.constraints) != 1 or len(program.channels) != 2:
            return "it takes one criterion under one constraint, with no sum that has a product in it"
        return None if policy == "history" else "its policy has memory, so it needs policy='history'"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Found:
        if (regrets := Regrets.of(program, truncation, bracket)) is None:
            return Found(None, message="The criteria had not yet been solved one by one.")
        search = Search(regrets, bracket)
        budget = Budget(search.heads, self.work / 10)
        if search.gap > bracket.tolerance and not search.infeasible:
            self._narrow(search, budget)
        if search.gap <= bracket.tolerance:
            return search.found("No policy of any kind that meets the limit does better, to the tolerance.")
        if search.infeasible:
            return search.found("The level shown is the nearest that any can reach.")
        if bracket.cut_short:
            return search.found("More time would narrow the gap.")
        found = search.found(
            "Prices were tracked on a ladder. To narrow the gap, at a cost in time and memory, "
            f"use policy='history' with method=riskmdp.methods.{self._finer(program, budget)}."
        )
        if self.work >= _FEWEST_NODES * budget.per_node or bracket.parent is not None:
            return found
        return search_tables(program, truncation, bracket, lambda: found)

    def _finer(self, program: Program, budget: Budget) -> str:
        """The method to try next. Once the controller has all its nodes, more work changes nothing here."""
        if self.work < _MOST_NODES * budget.per_node:
            return f"PriceLadder(work={max(4 * self.work, 1.5 * _FEWEST_NODES * budget.per_node):.1e})"
        exact = FrontierRecursion(work=max(FrontierRecursion.work, 10 * self.work))
        if exact.uncovered(program, "history") is None:
            return f"FrontierRecursion(work={exact.work:.1e})"
        return f"RunningWeights(work={self.work:.1e})"

    def _narrow(self, search: Search, budget: Budget) -> None:
        bracket, heads = search.bracket, search.heads
        add_greedy_policies(search)
        weights = Aim.of_values(search).weights(search)
        groups = Groups.of(heads, search.log_weights(weights))
        if search.incumbent is None or sorted(groups.members) != [[0], [1]] or bracket.should_stop():
            refine(search, budget)  # the running weights do not lie along one axis
            return
        nodes = min(self.work / budget.per_node, _MOST_NODES)
        logs = sample_weights(heads, search.lowest(weights)[0], groups, np.random.default_rng(bracket.seed))
        # The greedy policy's price of a unit of utility is off by about what it falls short of the optimum.
        radius = 2 + abs(search.tangents[0].bend) * min(search.incumbent.values[0] - search.bound, 1e300)
        centre, half_width, stray = (each[:, 0] for each in extents(groups, logs))
        rungs, offset = min(max(_RUNGS_A_NODE * nodes, _FEWEST_RUNGS), _MOST_RUNGS), 0.0
        for _ in range(_MOST_LADDERS):
            radius = min(radius, _WIDEST / 2)
            reach = np.minimum(2 * half_width + stray / 2 + radius, _WIDEST)
            if (ladder := Ladder.of(search.regrets, groups, centre, reach, rungs, bracket)) is None:
                return
            step = _raise_bound(search, ladder, groups, weights, radius)
            weights, offset = weights * [1, math.exp(step)], offset + step
            groups = Groups.of(heads, search.log_weights(weights))
            if abs(step) < 0.99 * radius or search.gap <= bracket.tolerance:
                break
            radius *= 2  # the best price lies beyond those that were searched
        if nodes < _FEWEST_NODES or bracket.parent is not None or search.gap <= bracket.tolerance:
            return  # a run that serves another is wanted for its bound
        # That error in the price is made up along the way, as the totals so far part from the greedy policy's.
        money = max(channel.discount for channel in groups.channels) ** np.arange(len(logs) - 1.0)
        logs[1:, :, groups.members.index([1])] -= offset * (np.cumsum(money) / money.sum())[:, None]
        if pricer := GridPricer.of(search.regrets, heads, groups, place_grids(groups, logs, 0.5, nodes), bracket):
            search.price(pricer, weights)
            search.improve(pricer)


def _raise_bound(search: Search, ladder: Ladder, groups: Groups, weights: Floats, radius: float) -> float:
    """Search for the price that gives the best bound. Returns its logarithm, less that of the price in `weights`."""

    def pricer(logs: Floats) -> tuple[Candidate, float]:
        return search.candidates[0], ladder.bound(search.heads, groups, logs)

    def shortfall(offset: float) -> float:
        tried = weights * [1, math.exp(offset)]
        return min(-search.dual(tried, search.price(pricer, tried)[1]), 1e300)

    offset = scipy.optimize.minimize_scalar(shortfall, bounds=(-radius, radius), options={"xatol": 1e-4}).x
    search.bracket.report(None, search.bound)
    return float(offset)
