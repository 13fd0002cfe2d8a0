"""Growing a tree a leaf at a time. A search on quick estimates finds candidates, and exact evaluation decides.

The work at one size does not depend on how many are to follow, so more leaves never do worse.
"""

from dataclasses import replace

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation import Evaluation, evaluate
from riskmdp.numerics.tolerances import ESTIMATE
from riskmdp.policies.trees import Node
from riskmdp.solvers.bracket import Bracket
from riskmdp.studies.rules.estimates import Estimator
from riskmdp.studies.rules.exploring import Explorer
from riskmdp.studies.rules.proposals import Proposer
from riskmdp.studies.rules.search import Mark, TreeSearch
from riskmdp.studies.rules.space import ChoiceTable, Space
from riskmdp.studies.rules.tracker import STAGE_WORK

# Work is counted in outcomes visited, at about a nanosecond each.
_FIRST_EFFORT, _LEAST_EFFORT = 2e9, 0.7e9  # for a size; and again on exact evaluations, where estimates are not exact
_LEAST_EVALUATION, _CHAIN_FACTOR, _DISTRIBUTION_FACTOR = 5_000_000, 20, 1_000  # the work of one; and in estimates
_FEWEST_ESTIMATES = 60  # for a size, however large the model
_CALIBRATIONS = 3
_FINALISTS = 6
_FEWEST_TO_EXPLORE = 20  # exact evaluations that the effort must cover, for a whole search on them


class Growth:
    def __init__(self, space: Space, bracket: Bracket) -> None:
        self.space, self._estimator = space, Estimator(space)
        proposer = Proposer(space, self._estimator, bracket.seed)
        self._quick = Explorer(TreeSearch(space, lambda _, table: self._estimator.levels(table), proposer, bracket))
        self._exact = Explorer(TreeSearch(space, self._evaluate, proposer, bracket))
        self._evaluations: dict[bytes, Evaluation | UnsupportedError] = {}
        estimate_work = sum(tracker.value(proposer.table)[1] for tracker in self._estimator.trackers)
        visited = estimate_work - STAGE_WORK * self._estimator.stages * len(self._estimator.trackers)
        distributions = _DISTRIBUTION_FACTOR * visited if self._estimator.normals else 0
        self._evaluation_work = _LEAST_EVALUATION + _CHAIN_FACTOR * estimate_work + distributions
        self._least_effort = max(_LEAST_EFFORT, _FEWEST_ESTIMATES * estimate_work)

    def grow(self, leaves: int) -> None:
        """Look among the trees with at most this many leaves. Call it for 1, 2, 3 and so on."""
        quick, exact = self._quick, self._exact
        effort = max(_FIRST_EFFORT / leaves**0.5, self._least_effort)  # later leaves have less to gain
        quick.explore(leaves, effort)
        if self.check(leaves) and not self._estimator.normals:  # a normal total can be right for one tree by luck
            return
        for _ in range(_CALIBRATIONS * bool(self.space.problem.constraints)):
            quick.meet_limits(leaves, effort / 4)
            self.check(leaves)
        if self._evaluation_work < effort:
            with exact.search.allowing(effort / 2):
                for tree in quick.search.ranked(quick.merit, leaves)[:_FINALISTS]:
                    exact.search.mark(tree)
                exact.search.tuned(exact.best(leaves), exact.merit)
        if _FEWEST_TO_EXPLORE * self._evaluation_work < effort:
            exact.merit = replace(exact.merit, weights=quick.merit.weights) if leaves == 1 else exact.merit
            exact.explore(leaves, effort)

    def check(self, leaves: int) -> bool:
        """Evaluate the tree that looks best, correct the estimates by it, and say whether they were right."""
        quick, exact = self._quick, self._exact
        if not quick.search.marks:
            return False
        found = quick.search.trimmed(quick.best(leaves), quick.merit)
        tree = self.space.plainest(found, self._estimator.stages)
        estimate, truth = quick.search.marks[found].levels, exact.search.mark_anyway(tree).levels
        right = np.isclose(estimate, truth, ESTIMATE, 0)
        with np.errstate(invalid="ignore"):
            quick.allow_for(np.nan_to_num(np.where(right, 0, estimate - truth), posinf=0, neginf=0)[1:])
        return bool(right.all())

    def best(self, leaves: int) -> tuple[Node, Mark] | None:
        """By exact evaluation. If it does not meet the limits, it comes nearest."""
        ranked = self._exact.search.ranked(self._exact.merit, leaves)
        return (ranked[0], self._exact.search.marks[ranked[0]]) if ranked else None

    def evaluation(self, tree: Node) -> Evaluation | UnsupportedError:
        """Of a tree that has been `best`; or why it has none."""
        return self._evaluations[self.space.table(tree, self._estimator.stages).digest]

    def _evaluate(self, tree: Node, table: ChoiceTable) -> tuple[Floats, float]:
        problem, began = self.space.problem, clock.now()
        try:
            found = evaluate(problem, self.space.policy(tree))
        except UnsupportedError as error:  # under this tree a total has no limit, say
            self._evaluations[table.digest] = error
            return np.full(len(problem.criteria), np.inf), self._evaluation_work
        if self._evaluations:  # the first may have had to compile
            self._exact.search.bracket.reserved = 1.5 * (clock.now() - began)
        self._evaluations[table.digest] = replace(found, _subject=None)  # less the policy
        values = np.array([found.value, *(each.value for each in found.constraints)])
        return np.fmin(values * [sign for _, sign in problem.criteria], np.inf), self._evaluation_work
