"""Runs of a policy that keeps the total so far, whose chain would be too large to build."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from riskmdp.arrays import Floats, Integers, Offsets
from riskmdp.errors import PolicyError
from riskmdp.model import Process
from riskmdp.policies import Chain, Layer
from riskmdp.policies.plans import IDLE, Plan
from riskmdp.policies.tallies import FAR, Tallying
from riskmdp.policies.totals import TotalsPolicy, signals_of
from riskmdp.problem import Problem
from riskmdp.simulation.runs import Batch, Runs
from riskmdp.text import quote


class CompactRuns(Runs):
    """A node is a branch and a state, and each run carries its total so far beside that.

    While the policy looks at the total, a stage is walked on a layer of just the choices that the runs take. The draws
    are those of the whole chain, so the runs are too.
    """

    def __init__(self, problem: Problem, policy: TotalsPolicy, batch: Batch) -> None:
        self._model, process = problem.model, problem.reduction.process
        self._branches = policy.branches(self._model, process)
        self._signals = signals_of(self._model, process, policy.columns)
        self._kept = max(len(each.lookups) for each in self._branches)
        chain = _tails(process, self._branches, policy.weights, self._kept)
        for stage in range(self._kept, min(chain.settled + 1, problem.stages or FAR)):
            self._require_actions(stage, chain.layer(stage).state[chain.layer(stage).stuck])
        super().__init__(problem, chain, batch)
        self._so_far = np.full(len(batch.numbers), -FAR)  # the first window lifts it to its low end

    def _step(self, until: Offsets) -> None:
        if (stage := self._reached) >= self._kept:
            return super()._step(until)
        process, (branch, state) = self.chain.process, np.divmod(self.node, self.chain.process.size)
        choice, expected, counting = np.empty(len(state), np.int64), np.empty(len(state)), []
        for number, each in enumerate(self._branches):
            own = np.flatnonzero(branch == number)
            if stage >= len(each.lookups):
                choice[own] = each.tail_choices(process, stage)[state[own]]
                continue
            lookup, here = each.lookups[stage], state[own]
            self._so_far[own] = np.clip(self._so_far[own], lookup.low[here], lookup.high[here])
            choice[own], expected[own] = each.decisions(process, stage, here, self._so_far[own])
            counting.append((each, own[here != self._sink]))
        self._require_actions(stage, state[choice == IDLE])

        taken, node = np.unique(choice, return_inverse=True)
        edges = np.arange(process.widths[taken].sum(), dtype=np.int32)  # as its successors, to show where each run went
        layer = Layer(process, stage, process.owner[taken].astype(np.int32), taken, np.zeros(len(taken), bool), edges)
        self.node = node.astype(np.int32)
        self._walk(layer, until)
        outcome = layer.outcome[self.node]
        for each, own in counting:
            self._so_far[own] += each.steps(process, self._signals, stage, (choice[own], outcome[own]), expected[own])
        following = np.where(state == self._sink, state, process.next_state[outcome])
        self.node = (branch * process.size + following).astype(np.int32)
        return None

    def _require_actions(self, stage: int, lacking: Integers) -> None:
        for state in lacking[:1].tolist():
            raise PolicyError(
                f"The policy has no valid action for state {quote(self._model.states[state])} at stage {stage}."
            )


def _tails(process: Process, branches: Sequence[Tallying], weights: Floats, kept: int) -> Chain:
    """The chain from stage `kept` on, where every branch is Markov. Before that, only its nodes mean anything."""
    settled = max(kept, process.settled, *(len(each.lookups) + len(each.tail) - 1 for each in branches))

    def plan(stage: int) -> Plan:
        return Plan.tossing(process, [[each.tail_choices(process, stage)] for each in branches], weights)

    layer = lru_cache(maxsize=2)(lambda stage: plan(stage).stages[0].layer(process, stage))
    return Chain(process, lambda stage: layer(min(max(stage, kept), settled)), settled, plan(kept).roots, weights)
