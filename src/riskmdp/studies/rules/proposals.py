"""Where a search gets its ideas: changes to a tree, and a tree that is fitted to the best table."""

from functools import lru_cache

import numpy as np

from riskmdp.policies.trees import Node, Split, count_leaves, grafted, walk
from riskmdp.studies.rules.estimates import Estimator, best_table
from riskmdp.studies.rules.regrets import Change, LeafRegrets, vocabulary
from riskmdp.studies.rules.space import ChoiceTable, Space

Weights = tuple[float, ...]  # of the objective, then of each constraint

_FITTING_ROUNDS = 3  # for each size
_STAGE_WORK, _COST_WORK, _TEST_WORK = 150_000, 100, 400_000  # of a backup; of an entry of the costs; of a node's test


class Proposer:
    """`work` counts what it has done, in outcomes visited."""

    def __init__(self, space: Space, estimator: Estimator, seed: int) -> None:
        self._space, self._estimator, self._random = space, estimator, np.random.default_rng(seed)
        self.table = best_table(space, [(1.0, estimator.trackers[0])])
        self._leaves = vocabulary(space, estimator.trackers, self.table)
        self._fitted, self.work = self._leaves[0], 0.0
        self.changes = lru_cache(16)(self._changes)
        self._weights: Weights | None = None  # that `table` is best for

    def fitted(self, tree: Node | None, weights: Weights, leaves: int) -> list[Node]:
        """The last fitted tree and this one, each grown and mended to have less regret against the best table.

        A tree's loss is its regret in the places where it goes itself, so those of both are counted too.
        """
        if weights != self._weights:
            self._weights = weights
            self.table = best_table(self._space, self._estimator.linearised(self.table, weights))
        trees = [self._fitted] if tree is None else [self._fitted, tree]
        visitors = [self._space.table(each, self._estimator.stages) for each in trees] if leaves > 1 else []
        regrets = self._regrets([self.table, *visitors], weights, trees)
        trees = [self._mended(each, regrets, leaves) for each in trees]
        self._fitted = trees[0]
        return trees

    def _mended(self, tree: Node, regrets: LeafRegrets, leaves: int) -> Node:
        for _ in range(_FITTING_ROUNDS):
            room = leaves - count_leaves(tree)
            change = next((each for each in self._ranked(regrets, tree) if each.growth <= room), None)
            if change is None or change.promise >= 0:
                break
            tree = grafted(tree, change.route, change.branch)
        return tree

    def _changes(self, tree: Node, weights: Weights) -> list[Change]:
        return self._ranked(self._regrets([self._space.table(tree, self._estimator.stages)], weights, [tree]), tree)

    def _regrets(self, tables: list[ChoiceTable], weights: Weights, trees: list[Node]) -> LeafRegrets:
        own = (node for tree in trees for _, node in walk(tree) if not isinstance(node, Split))
        weighted, stage = self._estimator.linearised(tables[0], weights), self._space.process.at(0)
        regrets = LeafRegrets.of(
            self._space, weighted, tables, list(dict.fromkeys([*self._leaves, *own])), self._random
        )
        backups = self._estimator.stages * (_STAGE_WORK + 5 * len(stage.law) + 3 * len(stage.next_state))
        self.work += len(weighted) * (backups + _COST_WORK * regrets.costs.size)
        return regrets

    def _ranked(self, regrets: LeafRegrets, tree: Node) -> list[Change]:
        self.work += len(regrets.features) * (2 * count_leaves(tree) * _TEST_WORK + 10 * regrets.costs.size)
        return regrets.changes(tree)
