"""The recursion on totals where a run goes on until it is absorbed.

A run can wait out any horizon for nothing, so the graph has no stages: a state and its totals are one node whenever
they occur. It is explored outward from the start. At a node that is left unexplored, the bound gives each loss its
most favourable future, and a policy goes on without memory. What remains is a mean on a finite process.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, offsets, owners
from riskmdp.channels import Channel
from riskmdp.dp.infinite.optimum import Optimum, optimum
from riskmdp.errors import Error
from riskmdp.measures.losses import Ends, Minorant
from riskmdp.model import Process
from riskmdp.numerics.tolerances import LARGEST
from riskmdp.policies import Controller, Policy
from riskmdp.policies.plans import Nodes, Plan
from riskmdp.reductions.unfolding import Arrows, Memories, advance, first_memories, keys_of, merged
from riskmdp.solvers.oracles.totals.oracle import Candidate, Oracle, Priced
from riskmdp.solvers.oracles.totals.outlook import Onward

_WORK_OF_AN_ARROW = 2_000  # against a grid's visit: policy iteration comes back to it often
_PATIENCE = 200  # steps, after which a way that still gains is taken to gain without end


@dataclass(eq=False)
class Absorbed(Oracle):
    """It needs a plain process that is the same at every stage."""

    most: float = 5_000  # arrows
    _nodes: Memories = field(init=False)
    _explored: int = field(init=False)  # they come first
    _larger: Process = field(init=False)  # of the nodes. An unexplored one only waits.
    _choice: Offsets = field(init=False)  # by pair of the explored nodes, that of the blend's process

    def __post_init__(self) -> None:
        blend, totals, known = self.blend, [axis.channel for axis in self.blend.axes], dict[tuple[float, ...], int]()

        def numbered(arrivals: Memories) -> tuple[Memories, Indices]:
            """The nodes that are new, and the number of each arrival's among all."""
            nodes, own = merged(arrivals, [0.0] * len(totals))
            keys, before = zip(nodes.state.tolist(), *keys_of(nodes.low, 0).tolist(), strict=True), len(known)
            number = np.array([known.setdefault(key, len(known)) for key in keys], np.int32)
            distinct, first = np.unique(number, return_index=True)
            new = first[distinct >= before]
            return Memories(nodes.state[new], nodes.low[:, new], nodes.high[:, new]), number[own]

        shells, arrows = [numbered(first_memories(blend.start, len(totals)))[0]], list[Arrows]()
        while len(shells[-1].state) and sum(each.transition.nnz for each in arrows) < self.most:
            self.bracket.carry_on()
            more, shell = advance(blend.process, 0, totals, shells[-1], numbered)
            arrows.append(more)
            shells.append(shell)
        self._nodes = Memories(*(np.concatenate(each, axis=-1) for each in zip(*shells, strict=True)))
        self._explored, self._choice = len(known) - len(shells[-1].state), np.concatenate([x.choice for x in arrows])
        waiting = np.arange(self._explored, len(known), dtype=np.int32)
        one = np.ones(len(waiting), np.int64)
        choice_start = offsets(np.concatenate([*(np.diff(x.start) for x in arrows), one]))
        self._larger = Process(
            len(known),
            choice_start,
            (np.arange(choice_start[-1]) - choice_start[owners(choice_start)]).astype(np.int32),
            offsets(np.concatenate([*(np.diff(x.transition.indptr) for x in arrows), one])),
            np.concatenate([*(x.transition.indices for x in arrows), waiting]).astype(np.int32),
            np.concatenate([*(x.transition.data for x in arrows), one]),
        )

    def finer(self, shrink: float) -> "Absorbed | None":
        if self._explored == self._larger.size or 4 * self.most > self.room.cells / 20:
            return None
        return replace(self, most=4 * self.most)

    def describe(self) -> str:
        if self._explored == self._larger.size:
            return "Every total that can occur was listed, so the recursion on them is exact."
        return f"The first {self._explored:,} states and totals were listed, and the bound allows for the others."

    def least(self, weights: Floats, minorants: Sequence[Minorant]) -> float:
        return self._solve(weights, minorants)[0]

    def price(self, weights: Floats, thresholds: Floats) -> Priced:
        outlook, minorants = self.outlook, self.at(thresholds)
        least, best = self._solve(weights, minorants)
        slopes = outlook.slopes(weights, minorants, [spread for _, spread in outlook.usual])
        additive = outlook.additive(weights, slopes)
        tail = outlook.onward_for(additive, 0) if additive else outlook.neutral[0]
        try:
            return Priced([self._candidate(best.choices[0], tail)], least)
        except Error:  # its totals do not settle. If those of the best mean do not either, the problem is refused.
            return Priced([self._candidate(None, outlook.neutral[0])], least)

    def mixture(self, candidates: Sequence[Candidate], weights: Floats) -> Policy:
        plans = [each.policy for each in candidates if isinstance(each.policy, Plan)]
        return Controller.of(self.blend.problem.reduction, Plan.joined(plans, weights, self.blend.columns))

    def _solve(self, weights: Floats, minorants: Sequence[Minorant]) -> tuple[float, Optimum]:
        """A run that comes to rest is paid its losses there."""
        blend, larger, state, additive = self.blend, self._larger, self._nodes.state, self.outlook.additive(weights)
        resting = sum((weight * mean.terminal for weight, mean in additive), np.zeros(blend.process.size))
        onward = self.outlook.onward_for(additive, 0).least if additive else resting
        last = np.append(resting[state[: self._explored]], onward[state[self._explored :]])
        with np.errstate(over="ignore", invalid="ignore"):
            for risk, minorant in zip(blend.risks, minorants, strict=True):
                if weights[risk.row]:
                    last += weights[risk.row] * blend.loss(risk, minorant, self._ends[risk.axis])
        costs, start = np.zeros(len(larger.action)), np.zeros(larger.size)
        costs[: len(self._choice)] = self.outlook.stage_costs(additive, 0)[self._choice]
        start[: np.count_nonzero(blend.start)] = blend.start[blend.start > 0]
        bounded, last = bool((last > -LARGEST).all()), np.clip(np.nan_to_num(last), -LARGEST, LARGEST)
        channel = Channel(0.0, 1.0, np.repeat(costs, larger.widths), last, start)
        best = optimum(larger, channel, should_stop=self.bracket.should_stop)
        self.work += _WORK_OF_AN_ARROW * len(larger.next_state)
        return best.bound if bounded and not math.isnan(best.bound) else -math.inf, best

    def _candidate(self, pairs: Offsets | None, tail: Onward) -> Candidate:
        """Its nodes are the states, which follow the tail; and then, unless there are no `pairs`, the explored ones."""
        blend, process, outlook, nodes = self.blend, self.blend.process, self.outlook, self._nodes
        stage, roots = Nodes.taking(process, tail.choices[-1]), np.arange(process.size, dtype=np.int32)
        if pairs is not None:
            pairs = pairs[: self._explored]
            target = self._larger.next_state[members(self._larger.law_start, pairs)[0]]
            successor = np.where(target < self._explored, process.size + target, nodes.state[target]).astype(np.int32)
            state, choice = (
                np.append(stage.state, nodes.state[: self._explored]),
                np.append(stage.choice, self._choice[pairs]),
            )
            stage = Nodes(state, choice, np.append(stage.successor, successor))
            roots[blend.start > 0] = process.size + np.arange(np.count_nonzero(blend.start))
        plan = Plan([stage], roots[None], np.ones(1))
        chain, means = plan.chain(process), np.zeros(len(blend.floors))
        for row, mean in blend.means:
            means[row] += outlook.on_chain(chain, mean).mean.upper

        def uses() -> list[tuple[Offsets, Floats]]:
            """Each state's choice at the first of its nodes to be explored."""
            order = np.roll(np.arange(len(stage.state)), -process.size)
            return [(stage.choice[order[np.unique(stage.state[order], return_index=True)[1]]], np.ones(process.size))]

        candidate = Candidate(means, lambda axis, side: outlook.on_chain(chain, outlook.total(axis, side)), uses, plan)
        for risk in blend.risks:
            _ = candidate.total(risk).distribution
        return candidate

    @cached_property
    def _ends(self) -> list[Ends]:
        """By axis, then node: the whole total of a run that rests at an explored one, or goes on from another."""
        state, found, explored = self._nodes.state, [], np.arange(self._larger.size) < self._explored
        for axis, (low, high) in enumerate(zip(self._nodes.low, self._nodes.high, strict=True)):
            total, process = self.outlook.total(axis, 1), self.blend.process
            least, most = _best_case(process, total), -_best_case(process, self.outlook.total(axis, -1))
            rest = least, np.fmax(self.outlook.neutral[axis].least, least), most
            low_end, mean, high_end = (np.where(explored, total.terminal[state], each[state]) for each in rest)
            found.append(Ends(low + low_end, low + mean, high + high_end))
        return found


def _best_case(process: Process, total: Channel) -> Floats:
    """By state, no run's total is lower, wherever it comes to rest."""
    first, values = process.outcome_start[process.choice_start[:-1]], total.terminal
    for step in range(_PATIENCE + process.size + 1):
        with np.errstate(over="ignore"):
            lower = np.minimum(values, np.minimum.reduceat(total.step + values[process.next_state], first))
        if np.array_equal(lower, values):
            break
        values = lower if step < _PATIENCE else np.where(lower < values, -np.inf, values)
    return values
