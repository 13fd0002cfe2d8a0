"""Which class to end in: a stopping problem on a process whose end components are single nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Floats, Indices, Offsets, members, offsets, owners
from riskmdp.evaluation.long_run.equations import EPSILON, least_of
from riskmdp.evaluation.long_run.linear import Strategy, System
from riskmdp.model import Process

STAY = -1

_MOST_POLICIES = 200
_SLACK = 8 * EPSILON


@dataclass(frozen=True, eq=False)
class Stopping:
    """A node's options are the choices that can leave it, and for a component, to stay. Every policy stops.

    The components are the first nodes. Moves from a node to itself are left out, as they change nothing.
    """

    node: Offsets  # (states,)
    start: Offsets  # (nodes + 1,) into the options
    choice: Offsets  # (options,) of the process, or STAY
    moves: sparse.csr_array  # options × nodes

    @classmethod
    def of(cls, process: Process, component: Indices, staying: Flags) -> "Stopping":
        count, exits = int(component.max()) + 1, np.flatnonzero(~staying)
        node = np.where(component >= 0, component, count + np.cumsum(component < 0) - 1)
        owner, size = np.append(np.arange(count), node[process.owner[exits]]), int(node.max()) + 1
        outcome, packed = members(process.outcome_start, exits)
        option, target = count + owners(packed), node[process.next_state[outcome]]
        away = target != owner[option]
        option, target, chance = option[away], target[away], process.probability[outcome[away]]
        moves = sparse.csr_array((chance / np.bincount(option, chance)[option], (option, target)), (len(owner), size))
        order = np.argsort(owner, kind="stable")
        return cls(node, offsets(np.bincount(owner)), np.append(np.full(count, STAY), exits)[order], moves[order])

    def only(self, option: Offsets) -> "Stopping":
        """With these options alone, which are in order and leave no node without one."""
        start = offsets(np.bincount(owners(self.start)[option]))
        return Stopping(self.node, start, self.choice[option], self.moves[option])

    def solve(self, payoff: Floats, strategy: Strategy) -> tuple[Offsets, Floats]:
        """The best option of each node, and a proved lower bound on the mean payoff, which is by component.

        Each move earns a little slack. A solution then satisfies the true inequalities in spite of rounding.
        The slack is in proportion to the payoffs that lie ahead, so a huge one that is avoided costs no digits.
        """
        stays, owner = self.choice == STAY, owners(self.start)
        option, reachable = self._toward_least(payoff)
        if stays.all() or not np.ptp(payoff):
            return option, reachable
        centre, paid = payoff[np.abs(payoff).argmin()], np.zeros(len(stays))
        paid[stays] = payoff[owner[stays]] - centre
        option, _ = self._improve(option, paid, None, strategy)
        slack = self._slack(self._values(option, np.abs(paid), strategy), paid)
        _, values = self._improve(option, paid - slack * ~stays, slack, strategy)
        if not (values[owner] <= paid + self.moves @ values + slack * stays).all():
            return option, reachable
        return option, np.maximum(centre + values, reachable)

    def _slack(self, values: Floats, paid: Floats) -> Floats:
        """By option, more than the rounding in its worth."""
        size = np.abs(values) + np.abs(paid[paid != 0]).min(initial=np.abs(paid).max())
        return np.asarray(_SLACK * (size[owners(self.start)] + self.moves @ size))

    def _values(self, option: Offsets, paid: Floats, strategy: Strategy) -> Floats:
        moves, values = self.moves[option], np.zeros(len(option))
        system = System(moves, (self.choice[option] == STAY).astype(float), strategy)
        for _ in range(4):
            values = values + system.solve(paid[option] + moves @ values - values)
        return values

    def _improve(
        self, option: Offsets, paid: Floats, slack: Floats | None, strategy: Strategy
    ) -> tuple[Offsets, Floats]:
        """Policy iteration. It stops short at a policy that lingers too long to be evaluated."""
        for _ in range(_MOST_POLICIES):
            values = self._values(option, paid, strategy)
            worth = paid + self.moves @ values
            least, best = least_of(self.start, worth + (self._slack(values, paid) if slack is None else slack) / 2)
            better = least < worth[option]
            if not better.any() or not np.abs(values).max() < 2 * np.abs(paid).max() or strategy.should_stop():
                break
            option = np.where(better, best, option)
        return option, values

    def _toward_least(self, payoff: Floats) -> tuple[Offsets, Floats]:
        """By node: a first move on a shortest way to the least payoff within reach, and that payoff."""
        stays, owner, size = self.choice == STAY, owners(self.start), len(self.start) - 1
        levels, rank = np.unique(payoff, return_inverse=True)
        mover = owners(self.moves.indptr.astype(np.int64))
        back = sparse.csr_array((np.ones(len(mover)), (self.moves.indices, owner[mover])), (size, size + 1))
        back.data[:] = 1
        cost = np.full(len(stays), np.inf)
        cost[stays] = rank[owner[stays]] * (size + 1.0) + 1  # one rank outweighs any number of moves
        entries = sparse.csr_array((cost[stays], owner[stays], [0, stays.sum()]), (1, size + 1))
        distance = csgraph.dijkstra(sparse.vstack([back, entries], format="csr"), indices=[size])[0, :size]
        np.minimum.at(cost, mover, distance[self.moves.indices] + 1)
        return least_of(self.start, cost)[1], levels[(distance // (size + 1)).astype(np.int64)]
