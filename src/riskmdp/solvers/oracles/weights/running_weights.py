"""Any number of channels and constraints, over policies with memory.

The gap is closed with exact pricing, or by passes through grids that get finer as the prices settle.
"""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import weight_groups
from riskmdp.criteria.program import Program
from riskmdp.errors import ProblemError
from riskmdp.numerics.tolerances import SAME_REGRET
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.weights.augmented import TooManyEdgesError, augment
from riskmdp.solvers.oracles.weights.exact import ExactOracle
from riskmdp.solvers.oracles.weights.graphs import PolicyGraphs, crowded_out
from riskmdp.solvers.oracles.weights.grid import GridOracle, WeightGroups, place_knots, sample_weights
from riskmdp.solvers.oracles.weights.guesses import NOT_STARTED, PriceGuess, add_greedy_policies, starting
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian, Oracle
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.text import count, option, quote

_FIRST_NODES, _GROWTH = 16.0, 4.0
_FEWEST_PASSES, _MOST_PASSES = 12, 400
_STAGE_WORK = 10_000  # what a stage costs a pass, however small it is
_NODE_WORK = 8  # the least that a node is counted as, which bounds the memory
_WIDEST_RADIUS = 2.0
_PRICE_STEPS = np.array([-16, -8, -4, -2, -1, -0.5, -0.25, 0, 0.1])  # in their logarithms


@dataclass(frozen=True)
class RunningWeights(ProgramMethod):
    """Column generation over controllers that remember each criterion's running product.

    If the model with those products in its state has at most `edges` transitions, the answer is exact.
    Otherwise they are tracked on a grid, with a proved bound. The grid is refined until the tolerance is
    met, or the passes have made `work` visits of an outcome from a node.

    >>> method = rm.methods.RunningWeights(work=2e8)
    """

    name = "running-weights"

    edges: float = 3e6
    work: float = 5e7

    def __post_init__(self) -> None:
        for name, value in (("edges", self.edges), ("work", self.work)):
            if not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise ProblemError(f"{name} must be a finite number from 0, not {quote(value)}.")

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        return None if policy == "history" else f"its policies have memory, so it needs {option('policy', 'history')}"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        if (lagrangian := starting(program, truncation, bracket)) is None:
            return NOT_STARTED
        graphs = PolicyGraphs(lagrangian.regrets)
        try:
            message = self._narrow(lagrangian, graphs)
        except StoppedError:
            lagrangian.improve()
            message = "More time would narrow the gap."
        return lagrangian.answer(graphs.plan, message)

    def _narrow(self, lagrangian: Lagrangian, graphs: PolicyGraphs) -> str:
        bracket = lagrangian.bracket
        if bracket.incumbent and bracket.value <= bracket.bound + SAME_REGRET * abs(bracket.bound):
            return "The objective is at the least that it could be without any limit."
        try:
            augmented = augment(graphs.program, graphs.truncation, self.edges, bracket.should_stop)
        except TooManyEdgesError:
            return self._on_grids(lagrangian, GridSchedule(graphs, self.work))
        if augmented is None:
            raise StoppedError
        _settle(lagrangian, ExactOracle.of(augmented, graphs))
        message = f"Column generation ran on the exact model of running products, of {count(augmented.nodes, 'node')}."
        if not (bracket.closed or lagrangian.infeasible or bracket.cut_short):
            message += " What is left open comes from rounding, or from cutting the horizon."
        return message

    def _on_grids(self, lagrangian: Lagrangian, schedule: "GridSchedule") -> str:
        finished, passes = refine(lagrangian, schedule), f"{schedule.passes} pass{'es' * (schedule.passes != 1)}"
        if finished:
            return f"The running products were tracked on a grid, in {passes}."
        return (
            f"The grid of running products reached its work limit after {passes}. To narrow the gap in Python, use "
            f"method=riskmdp.methods.RunningWeights(work={10 * max(self.work, RunningWeights.work):.0e})."
        )


class GridSchedule:
    """Work is counted in visits of an outcome from a node. A few passes on the coarsest grid are always allowed."""

    def __init__(self, graphs: PolicyGraphs, work: float) -> None:
        self.graphs = graphs
        process, stages = graphs.program.process, range(graphs.truncation.stage)
        outcomes = sum(len(process.at(stage).next_state) for stage in stages)
        self.per_node = max(outcomes, _NODE_WORK * process.size * len(stages))
        self._per_pass = _STAGE_WORK * len(stages)
        self._most = 2**31 / process.size / len(stages)  # so that nodes can be numbered
        folded = len(graphs.program.channels) - len(weight_groups(graphs.program.channels))
        self._repeats = 1 + 4 * folded  # one pass tries one price for each mean that it folds
        self._left, self.passes = work, 0
        self.nodes = self._fewest = max(min(_FIRST_NODES, work / _FEWEST_PASSES / self.per_node), 2)

    def next_pass(self, finer: bool) -> bool:
        """Set `nodes`, the average for each state and stage. False if the work is spent."""
        affordable = min((self._left - self._per_pass) / self.per_node, self._most)
        if self.passes >= _MOST_PASSES or (
            affordable < self.nodes and (self.passes >= _FEWEST_PASSES or self.nodes > self._fewest)
        ):
            return False
        if finer and (most := affordable / self._repeats) >= 1.5 * self.nodes:
            last = most < 2.5 * _GROWTH * self.nodes  # no finer grid could follow this one
            self.nodes = most if last else _GROWTH * self.nodes
        return True

    def spend(self, nodes: float) -> None:
        self._left -= self.per_node * nodes + self._per_pass
        self.passes += 1


@dataclass(frozen=True)
class PassResult:
    """What a pass found. Each is a weighted sum of the goals' linear forms, at the pass's weights."""

    mixture: float  # of the best mixture before it
    before: float  # of the best policy before it
    after: float  # of the best policy now
    least: float  # proved, for every policy

    @property
    def gain(self) -> float:
        return self.before - self.after

    @property
    def room(self) -> float:
        return self.mixture - self.least

    @property
    def is_coarse(self) -> bool:
        """Whether the grid's own error is much of what was open."""
        return not self.after - self.least < max(0.3 * (self.before - self.least), 0.05 * self.room)


def _settle(lagrangian: Lagrangian, oracle: Oracle) -> None:
    """With an exact oracle one round is enough, unless the utilities span more than a linear program can resolve."""
    bracket = lagrangian.bracket
    lagrangian.improve(oracle)
    if bracket.closed or lagrangian.infeasible or not any(each.bend for each in lagrangian.tangents):
        return
    add_greedy_policies(lagrangian)
    for _ in range(_FEWEST_PASSES):
        lagrangian.forget(crowded_out(lagrangian.known))
        known = len(lagrangian.known)
        lagrangian.price(oracle, PriceGuess.of_values(lagrangian).weights(lagrangian))
        lagrangian.improve(oracle)
        if bracket.closed or bracket.should_stop() or len(lagrangian.known) == known:
            return


def refine(lagrangian: Lagrangian, schedule: GridSchedule) -> bool:
    """False if the work ran out first."""
    bracket, limits = lagrangian.bracket, lagrangian.program.limits
    add_greedy_policies(lagrangian)
    guess, radius, finer = PriceGuess.of_values(lagrangian), 1.0, False
    random = np.random.default_rng(bracket.seed)
    while not bracket.closed:
        if not schedule.next_pass(finer):
            return lagrangian.infeasible
        weights = guess.weights(lagrangian)
        logs, curvature = lagrangian.log_weights(weights), lagrangian.curvature(weights)
        result = _make_pass(lagrangian, weights, radius, schedule, random)
        if lagrangian.infeasible and not result.gain > 0.01 * (result.mixture - weights[1:] @ limits):
            break
        finer = result.is_coarse
        far = result.room > 0.15 * curvature > 0 and (finer or result.gain > 0.05 * result.room)
        guess = (PriceGuess.of_values if far else PriceGuess.of_utilities)(lagrangian).after(guess)
        with np.errstate(invalid="ignore"):
            moves = np.nan_to_num(lagrangian.log_weights(guess.weights(lagrangian)) - logs, posinf=1, neginf=-1)
        radius = float(np.clip(np.ptp(moves), radius / 2, _WIDEST_RADIUS))
    return True


def _make_pass(
    lagrangian: Lagrangian, weights: Floats, radius: float, schedule: GridSchedule, random: np.random.Generator
) -> PassResult:
    """The knots follow the policy that is best at these weights so far."""
    graphs, (leader, before) = schedule.graphs, lagrangian.lowest(weights)
    groups = WeightGroups.of(graphs, lagrangian.log_weights(weights))
    knots = place_knots(groups, sample_weights(graphs, leader, groups, random), radius, schedule.nodes)
    oracle = GridOracle.of(graphs, groups, knots, lagrangian.bracket)
    schedule.spend(float(np.mean([each.size for each in knots])))
    least, mixture = lagrangian.price(oracle, weights)[1], lagrangian.weighted(lagrangian.latest.values, weights)
    result = PassResult(mixture, before, lagrangian.lowest(weights)[1], least)
    if weights[0] and weights[1:].any():
        lagrangian.raise_bound(oracle, weights, _PRICE_STEPS)
    lagrangian.improve(oracle)
    lagrangian.forget(crowded_out(lagrangian.known))
    return result
