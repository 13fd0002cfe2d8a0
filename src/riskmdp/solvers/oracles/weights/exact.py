"""Pricing by the recursion on the augmented model, which is exact."""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.kernels.backup import select_least
from riskmdp.policies.plans import Nodes
from riskmdp.solvers.oracles.weights.augmented import Augmented
from riskmdp.solvers.oracles.weights.graphs import PolicyGraphs
from riskmdp.solvers.oracles.weights.lagrangian import Scored

_LARGEST = 680.0  # exponent: capping a regret here only lowers the bound


@dataclass(frozen=True, eq=False)
class ExactOracle:
    augmented: Augmented
    graphs: PolicyGraphs
    stages: list[Floats]  # (channels, pairs): log of running weight × regret
    tails: Floats  # (channels, tails, last nodes): likewise

    @classmethod
    def of(cls, augmented: Augmented, graphs: PolicyGraphs) -> "ExactOracle":
        regrets, stages, last = graphs.regrets, [], augmented.memories[-1]
        for stage, (nodes, moves) in enumerate(zip(augmented.memories, augmented.moves, strict=False)):
            stages.append(_weighted(regrets.of_choices(stage)[moves.choice], nodes.low.T[owners(moves.start)]))
        return cls(augmented, graphs, stages, _weighted(regrets.of_tails()[:, last.state], last.low.T))

    def __call__(self, logs: Floats) -> tuple[Scored, float]:
        augmented = self.augmented
        tail = _total(self.tails, logs)
        bound, guide, picks = np.zeros(tail.shape[1]), tail.min(axis=0), []
        cut = bool(guide.any())  # then the policy pays for its tail, and the bound does not
        for moves, regret in zip(reversed(augmented.moves), reversed(self.stages), strict=True):
            cost = _total(regret, logs)
            guide, pick = select_least(moves.start, cost + moves.transition @ guide)
            bound = select_least(moves.start, cost + moves.transition @ bound)[0] if cut else guide
            picks.append(pick)
        least = float(augmented.entry @ bound)
        return self._policy(picks[::-1], tail.argmin(axis=0)), math.log(least) if least > 0 else -math.inf

    def _policy(self, picks: list[Offsets], tail: Offsets) -> Scored:
        augmented, graphs = self.augmented, self.graphs
        stages = [
            Nodes(nodes.state, graphs.program.process.choices(stage)[0] + moves.choice[pick], moves.successors(pick))
            for stage, (nodes, moves, pick) in enumerate(zip(augmented.memories, augmented.moves, picks, strict=False))
        ]
        last, exits = stages.pop(), (tail * graphs.program.process.size + augmented.memories[-1].state).astype(np.int32)
        stages.append(Nodes(last.state, last.choice, exits[last.successor]))
        roots = np.arange(len(augmented.entry), dtype=np.int32)
        return graphs.scored(graphs.reached(stages, roots), roots)


def _weighted(regrets: Floats, weights: Floats) -> Floats:
    """Their product in logarithms, with the channels first."""
    return np.ascontiguousarray(np.moveaxis(regrets + weights, -1, 0))


def _total(regrets: Floats, logs: Floats) -> Floats:
    terms = (np.exp(np.minimum(own + log, _LARGEST)) for own, log in zip(regrets, logs, strict=True) if log > -np.inf)
    return sum(terms, np.zeros(regrets.shape[1:]))
