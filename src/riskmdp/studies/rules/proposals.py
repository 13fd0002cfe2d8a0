"""Where a search gets its ideas: changes to a tree, and a tree that is fitted to the best table."""

from functools import lru_cache

import numpy as np

from riskmdp.policies.trees import Node, Split, count_leaves, grafted, walk
from riskmdp.studies.rules.estimates import Estimator, best_table
from riskmdp.studies.rules.regrets import Change, Regrets, vocabulary
from riskmdp.studies.rules.space import Space, Table

Weights = tuple[float, ...]  # of the objective, then of each constraint

_FITTING_ROUNDS = 4  # for each size
_STAGE_WORK, _COST_WORK, _TEST_WORK = 150_000, 100, 400_000  # of a backup; of an entry of the costs; of a node's test


class Proposer:
    """`work` counts what it has done, in outcomes visited."""

    def __init__(self, space: Space, estimator: Estimator, seed: int) -> None:
        self._space, self._estimator, self._random = space, estimator, np.random.default_rng(seed)
        self.table = best_table(space, [(1.0, estimator.trackers[0])])
        self._leaves = vocabulary(space, estimator.trackers, self.table)
        self._fitted, self.work = self._leaves[0], 0.0
        self.changes = lru_cache(16)(self._changes)
        self._against_the_best = lru_cache(1)(self._regrets_of_the_best)

    def fitted(self, weights: Weights, leaves: int) -> Node:
        """The last such tree, grown and mended to have less regret against the best table at these weights."""
        for _ in range(_FITTING_ROUNDS):
            room = leaves - count_leaves(self._fitted)
            changes = self._ranked(self._against_the_best(weights), self._fitted)
            change = next((each for each in changes if each.growth <= room), None)
            if change is None or change.promise >= 0:
                break
            self._fitted = grafted(self._fitted, change.route, change.branch)
        return self._fitted

    def _changes(self, tree: Node, weights: Weights) -> list[Change]:
        own = (node for _, node in walk(tree) if not isinstance(node, Split))
        table = self._space.table(tree, self._estimator.stages)
        return self._ranked(self._regrets(table, weights, list(dict.fromkeys([*self._leaves, *own]))), tree)

    def _regrets_of_the_best(self, weights: Weights) -> Regrets:
        self.table = best_table(self._space, self._estimator.linearised(self.table, weights))
        return self._regrets(self.table, weights, self._leaves)

    def _regrets(self, table: Table, weights: Weights, leaves: list[Node]) -> Regrets:
        weighted, stage = self._estimator.linearised(table, weights), self._space.process.at(0)
        regrets = Regrets.of(self._space, weighted, table, leaves, self._random)
        backups = len(table.choices) * (_STAGE_WORK + 5 * len(stage.law) + 3 * len(stage.next_state))
        self.work += len(weighted) * (backups + _COST_WORK * regrets.costs.size)
        return regrets

    def _ranked(self, regrets: Regrets, tree: Node) -> list[Change]:
        self.work += len(regrets.features) * (2 * count_leaves(tree) * _TEST_WORK + 10 * regrets.costs.size)
        return regrets.changes(tree)
