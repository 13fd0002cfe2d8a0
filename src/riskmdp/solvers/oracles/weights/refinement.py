"""Closing the gap: with exact pricing, or by passes through grids that get finer as the prices settle."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # its optimize loads on first use, which is slow

from riskmdp.arrays import Floats
from riskmdp.solvers.oracles.weights.aims import Aim, add_greedy_policies
from riskmdp.solvers.oracles.weights.axes import Groups, place_grids, sample_weights
from riskmdp.solvers.oracles.weights.grid import GridPricer
from riskmdp.solvers.oracles.weights.heads import Heads
from riskmdp.solvers.oracles.weights.search import Pricer, Search

_FIRST_NODES, _GROWTH = 16.0, 4.0
_FEWEST_PASSES, _MOST_PASSES = 12, 400
_STAGE_WORK = 10_000  # what a stage costs a pass, however small it is
_NODE_WORK = 8  # the least that a node is counted as, which bounds the memory
_WIDEST_RADIUS = 2.0
_LOWERINGS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # of the log prices


class Budget:
    """Work is counted in visits of an outcome from a node. A few passes on the coarsest grid are always allowed."""

    def __init__(self, heads: Heads, work: float) -> None:
        process, stages = heads.program.process, range(heads.truncation.stage)
        outcomes = sum(int(np.ptp(process.outcome_start[process.choices(stage)[[0, -1]]])) for stage in stages)
        self.per_node, self._per_pass = (
            max(outcomes, _NODE_WORK * process.size * len(stages)),
            _STAGE_WORK * len(stages),
        )
        self._most = 2**31 / process.size / len(stages)  # so that nodes can be numbered
        means = [channel.start.tobytes() for channel in heads.program.channels if not channel.aversion]
        self._repeats = 1 + 4 * (len(means) - len(set(means)))  # one pass tries one price for each mean that it folds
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
class Progress:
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


def settle(search: Search, pricer: Pricer) -> None:
    """With exact pricing one round is enough, unless the utilities span more than a linear program can resolve."""
    search.improve(pricer)
    if search.gap <= search.bracket.tolerance or search.infeasible or not any(each.bend for each in search.tangents):
        return
    add_greedy_policies(search)
    for _ in range(_FEWEST_PASSES):
        known = len(search.candidates)
        search.price(pricer, Aim.of_values(search).weights(search))
        search.improve(pricer)
        if search.gap <= search.bracket.tolerance or search.bracket.should_stop() or len(search.candidates) == known:
            return


def refine(search: Search, budget: Budget) -> bool:
    """False if the work ran out first."""
    bracket, random = search.bracket, np.random.default_rng(search.bracket.seed)
    add_greedy_policies(search)
    aim, radius, finer = Aim.of_values(search), 1.0, False
    while search.gap > bracket.tolerance and not bracket.should_stop():
        if not budget.next_pass(finer):
            return search.infeasible
        weights = aim.weights(search)
        logs, curvature = search.log_weights(weights), search.curvature(weights)
        if (progress := _make_pass(search, weights, radius, budget, random)) is None:
            break
        if search.infeasible and not progress.gain > 0.01 * (progress.mixture - weights[1:] @ search.program.limits):
            break
        finer = progress.is_coarse
        far = progress.room > 0.15 * curvature > 0 and (finer or progress.gain > 0.05 * progress.room)
        aim = (Aim.of_values(search) if far else Aim.of_utilities(search)).after(aim)
        with np.errstate(invalid="ignore"):
            moves = np.nan_to_num(search.log_weights(aim.weights(search)) - logs, posinf=1, neginf=-1)
        radius = float(np.clip(np.ptp(moves), radius / 2, _WIDEST_RADIUS))
    return True


def _make_pass(
    search: Search, weights: Floats, radius: float, budget: Budget, random: np.random.Generator
) -> Progress | None:
    """The knots follow the policy that is best at these weights so far."""
    groups, (leader, before) = Groups.of(search.heads, search.log_weights(weights)), search.lowest(weights)
    grids = place_grids(groups, sample_weights(search.heads, leader, groups, random), radius, budget.nodes)
    if (pricer := GridPricer.of(search.regrets, search.heads, groups, grids, search.bracket)) is None:
        return None
    budget.spend(float(np.mean([grid.size for grid in grids])))
    least = search.price(pricer, weights)[1]
    progress = Progress(search.weighted(search.latest.values, weights), before, search.lowest(weights)[1], least)
    if weights[0] and weights[1:].any():
        _raise_bound(search, pricer, weights)
    search.improve(pricer)
    return progress


def _raise_bound(search: Search, pricer: Pricer, weights: Floats) -> None:
    """A grid flatters every policy, so its best bound is at lower prices than the mixture's. Search along them."""

    def shortfall(log: float) -> float:
        lowered = np.append(weights[0], weights[1:] * math.exp(-log))
        return min(-search.dual(lowered, search.price(pricer, lowered)[1]), 1e300)

    best = min(_LOWERINGS, key=shortfall)
    scipy.optimize.minimize_scalar(shortfall, bounds=(best / 2 - 0.1, 2 * best + 0.1), options={"maxiter": 8})
