"""What a change to a tree promises, to first order.

Changing the action in one state at one stage changes a value by the chance of being there, times the change in the
Q-value. Summed over a sample of such *places*, that makes the choice of a tree a small classification problem with
costs. It leaves out that a change also moves the chances, so its best changes are only proposals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskmdp.arrays import Flags, Floats, Indices, Integers
from riskmdp.policies.features import Feature
from riskmdp.policies.trees import Bring, Node, Route, Split, count_leaves, walk
from riskmdp.studies.rules.space import ChoiceTable, Space
from riskmdp.studies.rules.tracker import Tracker, Weighted

_ENTRIES, _FEWEST_PLACES = 300_000, 500  # places × leaves
_RUNGS = 24  # of a long ladder that are tried, evenly spaced; and as many again where the best table is
_RAREST = 1e-6  # of the root of the greatest chance
_HUGE = 1e100
_STEEPEST = 30.0  # of aversion × advantage


class Change(NamedTuple):
    promise: float  # the change in the weighted goals; below 0 is better
    route: Route
    branch: Node
    growth: int  # in the number of leaves


def vocabulary(space: Space, trackers: Sequence[Tracker], table: ChoiceTable) -> list[Node]:
    """The leaves that proposals are made of: on each ladder a spread of rungs, and those that this table uses."""
    if space.numbers is None:
        return list(space.takes)
    stage, state, _ = _places({x: x.masses(table) for x in trackers}, 2_000, np.random.default_rng(0))
    taken = np.array([space.menu(t).number[table.choices[t][x]] for t, x in zip(stage, state, strict=True)])

    def rungs(ladder: Floats, used: Floats) -> list[int]:
        usual = np.searchsorted(ladder, np.quantile(used, np.linspace(0, 1, _RUNGS), method="nearest"))
        spread = np.linspace(0, len(ladder) - 1, _RUNGS).round().astype(int)
        return list(np.union1d(np.minimum(usual, len(ladder) - 1), spread).tolist())

    leaves: list[Node] = [space.takes[rung] for rung in rungs(np.sort(space.numbers), taken)]
    for name, levels in space.levels.items():
        leaves += [Bring(name, levels[rung].item()) for rung in rungs(levels, space.amount(name)[state] + taken)]
    return leaves


@dataclass(frozen=True, eq=False)
class LeafRegrets:
    """What each leaf would add to the weighted goals at each place, in place of a table's own action."""

    features: list[tuple[Feature, Integers]]  # each with its rank at each place
    leaves: list[Node]
    costs: Floats  # (places, leaves)

    @classmethod
    def of(
        cls,
        space: Space,
        weighted: Weighted,
        tables: list[ChoiceTable],
        leaves: list[Node],
        random: np.random.Generator,
    ) -> "LeafRegrets":
        """Against the first table, in the places where any of them goes."""
        table, most = tables[0], max(_ENTRIES // len(leaves), _FEWEST_PLACES)
        masses = {tracker: np.mean([*map(tracker.masses, tables)], axis=0) for _, tracker in weighted}
        stage, state, stands_for = _places(masses, most, random, everywhere=space.is_restricted)
        start = np.searchsorted(stage, np.arange(len(table.choices) + 1))
        choice = np.concatenate(list(_choices(space, leaves, state, start)))
        misfit, costs = choice < 0, np.zeros(choice.shape)
        choice = np.where(misfit, ~choice, choice)
        with np.errstate(all="ignore"):
            for slope, tracker in weighted:
                costs += slope * _advantages(tracker, table, masses[tracker], state, start, choice)
            costs = np.clip(np.nan_to_num(costs * stands_for[:, None]), -_HUGE, _HUGE)
        if misfit.any():
            costs[misfit] = 2 * np.abs(costs).max(axis=1).sum() or 1.0
        ranks = ((each, np.broadcast_to(each.at(stage, state), len(state))) for each in space.features.values())
        return cls([(each, rank) for each, rank in ranks if len(each.values) > 1], leaves, costs)

    def changes(self, tree: Node) -> list[Change]:
        """For each node, feature and way to rebuild that node, the best; the most promising first."""
        cost: dict[Node, Floats] = {}
        for _, node in reversed(list(walk(tree))):
            if isinstance(node, Split):
                cost[node] = np.where(self._holds(node), cost[node.then], cost[node.otherwise])
            else:
                cost[node] = self.costs[:, self.leaves.index(node)]
        found = self._changes(tree, (), np.arange(len(self.costs)), cost)
        return sorted(dict.fromkeys(found), key=lambda change: change.promise)

    def _holds(self, split: Split) -> Flags:
        feature, rank = next(each for each in self.features if each[0].name == split.feature)
        return rank <= feature.rank_of(split.at_most)

    def _changes(self, node: Node, route: Route, places: Integers, cost: dict[Node, Floats]) -> Iterator[Change]:
        if not len(places):
            return
        now, size = float(cost[node][places].sum()), count_leaves(node)
        kept = [node, node.then, node.otherwise] if isinstance(node, Split) else [node]
        totals = np.bincount(places, minlength=len(self.costs)) @ self.costs
        branches: list[tuple[float, Node]] = [(totals[i], self.leaves[i]) for i in totals.argsort(kind="stable")[:2]]
        branches += [(cost[child][places].sum(), child) for child in kept[1:]]
        for feature, rank in self.features:
            branches += self._splits(feature, rank, places, {each: cost[each] for each in kept})
        for total, branch in branches:
            if branch != node:
                yield Change(float(total) - now, route, branch, count_leaves(branch) - size)
        if isinstance(node, Split):
            holds = self._holds(node)[places]
            yield from self._changes(node.then, (*route, True), places[holds], cost)
            yield from self._changes(node.otherwise, (*route, False), places[~holds], cost)

    def _splits(
        self, feature: Feature, rank: Integers, places: Integers, kept: dict[Node, Floats]
    ) -> Iterator[tuple[float, Node]]:
        """Tests on this feature, each of whose sides is the best leaf there, the node as it is, or a child of it."""
        places = places[np.argsort(rank[places], kind="stable")]
        first = np.flatnonzero(np.diff(rank[places], prepend=-1))
        if len(first) < 2:
            return
        present, shape = rank[places[first]], (len(first), len(self.costs))
        by_value = sparse.csr_array((np.ones(len(places)), places, np.append(first, len(places))), shape)
        own = [np.add.reduceat(cost[places], first) for cost in kept.values()]
        sums = np.column_stack([by_value @ self.costs, *own])
        low, high = (
            _Side.all(each, self.leaves, list(kept))
            for each in (np.cumsum(sums[:-1], axis=0), np.cumsum(sums[:0:-1], axis=0)[::-1])
        )
        pairs = [(0, 0), (0, 1), (1, 0), (2, 3), (3, 2), (0, 2), (2, 0), (0, 3), (3, 0)]
        for then, otherwise in ((low[i], high[j]) for i, j in pairs if max(i, j) < len(low)):
            cut = int((then.total + otherwise.total).argmin())
            if then.node(cut) != otherwise.node(cut):
                between = int(present[cut] + present[cut + 1] - 1) // 2
                yield (
                    then.total[cut] + otherwise.total[cut],
                    feature.split(between, then.node(cut), otherwise.node(cut)),
                )


class _Side(NamedTuple):
    """One side of a test, for each cut between two of the feature's values."""

    total: Floats
    nodes: Sequence[Node]
    best: Integers | None = None

    @classmethod
    def all(cls, sums: Floats, leaves: list[Node], kept: list[Node]) -> list["_Side"]:
        best = sums[:, : len(leaves)].argmin(axis=1)
        others = (cls(sums[:, column], [node]) for column, node in enumerate(kept, len(leaves)))
        return [cls(sums[np.arange(len(sums)), best], leaves, best), *others]

    def node(self, cut: int) -> Node:
        return self.nodes[0 if self.best is None else self.best[cut]]


def _places(
    masses: dict[Tracker, Floats], most: int, random: np.random.Generator, everywhere: bool = False
) -> tuple[Integers, Integers, Floats]:
    """A systematic sample: stages in order, states, and how many places each stands for.

    Places are drawn by the square root of their chance, since rare ones often have the largest regrets.
    """
    weight = np.sqrt(np.nan_to_num(sum(mass * x.discounts[:-1, None] for x, mass in masses.items())))
    if everywhere:  # an action that is not allowed counts even where no run goes
        weight += weight.mean() / 4
    possible = np.flatnonzero(weight > _RAREST * weight.max())
    chance = weight.flat[possible] / weight.sum() * most
    for _ in range(3):  # what the certain places do not use goes to the others
        sure = chance >= 1
        chance = np.where(sure, 1, chance * max((most - sure.sum()) / max(chance[~sure].sum(), 1e-9), 1))
    chance = np.minimum(chance, 1)
    order = random.permutation(len(chance))  # in their own order, a stride could keep in step with a variable
    drawn = np.sort(order[np.diff(np.floor(random.random() + np.cumsum(chance[order])), prepend=0) > 0])
    stage, state = np.divmod(possible[drawn], weight.shape[1])
    return stage, state, 1 / chance[drawn]


def _choices(space: Space, leaves: list[Node], state: Integers, start: Integers) -> Iterator[Indices]:
    """(places, leaves) for each run of stages that have one menu."""
    for menu, run in groupby(range(len(start) - 1), space.menu):
        stages = list(run)
        states = state[start[stages[0]] : start[stages[-1] + 1]]
        yield np.array([space.choice_of(menu, leaf)[states] for leaf in leaves]).T.copy()


def _advantages(
    tracker: Tracker, table: ChoiceTable, masses: Floats, state: Integers, start: Integers, choice: Indices
) -> Floats:
    """(places, leaves): the derivative of the channel's value in the chance of taking that choice there."""
    values, result = tracker.terminal, np.zeros(choice.shape)
    for stage in reversed(range(len(masses))):
        q_values = tracker.backup.action_values(stage, values)
        values, weight, rows = q_values[table.choices[stage]], masses[stage], slice(start[stage], start[stage + 1])
        change = q_values[choice[rows]] - values[state[rows], None]
        if aversion := tracker.channel.aversion_at(stage):
            exponent = np.where(weight > 0, aversion * values, -np.inf)
            weight = weight * np.exp(exponent - exponent.max())
            weight, change = weight / weight.sum(), np.expm1(np.minimum(aversion * change, _STEEPEST)) / aversion
        result[rows] = tracker.discounts[stage] * weight[state[rows], None] * change
    return result
