"""Local search among trees, on any way of scoring them. Every tree that was scored is remembered."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.policies.trees import Node, Route, Split, count_leaves, grafted, node_at, walk
from riskmdp.solvers.bracket import Bracket
from riskmdp.studies.rules.proposals import Proposer
from riskmdp.studies.rules.regrets import Change
from riskmdp.studies.rules.space import ChoiceTable, Space

Rank: TypeAlias = tuple[float, ...]

_TRIED = 10  # of the changes that one pass proposes
_LEAF_WORK = 30_000  # of spelling out a tree, in outcomes visited
_STRIDES = 40  # a first stride is this share of its ladder
_MULTIPLES = np.array([-8, -5, -3, -2, -1, 0, 1, 2, 3, 5, 8])


class Mark(NamedTuple):
    """A tree's score."""

    leaves: int
    misfits: int
    levels: Floats  # the objective, then each constraint; less is better


@dataclass(frozen=True, eq=False)
class Ranking:
    """An order on trees: by their weighted levels; or, with `limits`, by their excess and then their objective."""

    weights: Floats
    limits: Floats | None = None
    units: Floats | None = None  # that an excess is measured in

    def __call__(self, mark: Mark) -> Rank:
        if self.limits is None:
            used = self.weights > 0
            return mark.misfits, float(self.weights[used] @ mark.levels[used])
        return mark.misfits, float(self.excess(mark.levels)), float(mark.levels[0])

    def excess(self, levels: Floats) -> Floats:
        assert self.limits is not None
        return np.asarray((np.maximum(levels[..., 1:] - self.limits, 0) / self.units).sum(axis=-1))


class _SpentError(Exception):
    """An allowance of effort ran out."""


@dataclass(eq=False)
class TreeSearch:
    space: Space
    score: Callable[[Node, ChoiceTable], tuple[Floats, float]]  # the levels, and the work that they took
    proposer: Proposer
    bracket: Bracket
    marks: dict[Node, Mark] = field(default_factory=dict)
    _levels: dict[bytes, Floats] = field(default_factory=dict)  # by table, since many trees spell one
    _scoring: float = 0.0  # the work that it has taken
    _allowed: float = np.inf

    @property
    def spent(self) -> float:
        return self._scoring + self.proposer.work

    @contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """The block ends once it has done this much work, or all that an outer one had left."""
        outer, self._allowed = self._allowed, min(self._allowed, self.spent + work)
        try:
            yield
        except _SpentError:
            pass
        finally:
            self._allowed = outer

    def mark(self, tree: Node) -> Mark:
        if tree not in self.marks:
            self._carry_on()
            self.mark_anyway(tree)
        return self.marks[tree]

    def mark_anyway(self, tree: Node) -> Mark:
        """Even if the time or the effort is spent."""
        table, leaves = self.space.table(tree, len(self.proposer.table.choices)), count_leaves(tree)
        if table.digest not in self._levels:
            self._levels[table.digest], work = self.score(tree, table)
            self._scoring += work
        self._scoring += (leaves + 10) * _LEAF_WORK
        return self.marks.setdefault(tree, Mark(leaves, table.misfits, self._levels[table.digest]))

    def changes(self, tree: Node, merit: Ranking) -> list[Change]:
        self._carry_on()
        return self.proposer.changes(tree, tuple(merit.weights.tolist()))

    def fitted(self, merit: Ranking, leaves: int) -> list[Node]:
        self._carry_on()
        return self.proposer.fitted(next(iter(self.ranked(merit, leaves)), None), tuple(merit.weights.tolist()), leaves)

    def ranked(self, merit: Ranking, leaves: int) -> list[Node]:
        """The trees so far with at most that many leaves, the best first, and the smaller of two equals."""
        small = {tree: (merit(mark), mark.leaves) for tree, mark in self.marks.items() if mark.leaves <= leaves}
        return sorted(small, key=small.__getitem__)

    def descend(self, tree: Node, merit: Ranking, leaves: int) -> Node:
        """A tree with at most that many leaves, which neither a proposal nor a step of one setting improves."""
        while True:
            start, tree = tree, self._changed(tree, merit, leaves)
            if tree is start:
                tree = self.tuned(tree, merit)
            if tree is start and merit.limits is not None and len(merit.limits):
                tree = self._exchanged(tree, merit)
            if tree is start:
                return tree

    def tuned(self, tree: Node, merit: Ranking, routes: list[Route] | None = None) -> Node:
        """One pass over the settings of these nodes, or of all. A stride doubles while it gains, and then shrinks."""
        for route in [route for route, _ in walk(tree)] if routes is None else routes:
            stride, direction = max(self.space.ladder(node_at(tree, route))[1] // _STRIDES, 1), 1
            while stride:
                for step in (direction * stride, -direction * stride):
                    moved = self._moved(tree, route, step)
                    if self._beats(moved, tree, merit):
                        tree, stride, direction = moved, 2 * stride, 1 if step > 0 else -1
                        break
                else:
                    stride = (stride + 1) // 3
        return tree

    def prunings(self, tree: Node, merit: Ranking) -> list[Node]:
        """The trees with one leaf less, the best first."""
        splits = [(route, node) for route, node in walk(tree) if isinstance(node, Split)]
        pruned = [
            grafted(tree, route, kept)
            for route, split in splits
            for kept, dropped in ((split.then, split.otherwise), (split.otherwise, split.then))
            if not isinstance(dropped, Split)
        ]
        return sorted(dict.fromkeys(pruned), key=lambda each: merit(self.mark(each)))

    def trimmed(self, tree: Node, merit: Ranking) -> Node:
        """Without the tests that gain nothing, if there is time."""
        while not self.bracket.cut_short and (pruned := self.prunings(tree, merit)):
            if self._beats(tree, pruned[0], merit):
                break
            tree = pruned[0]
        return tree

    def _carry_on(self) -> None:
        self.bracket.carry_on()
        if self.spent >= self._allowed:
            raise _SpentError

    def _beats(self, tree: Node, other: Node, merit: Ranking) -> bool:
        return merit(self.mark(tree)) < merit(self.mark(other))

    def _moved(self, tree: Node, route: Route, step: int) -> Node:
        node = node_at(tree, route)
        rung, rungs = self.space.ladder(node)
        new = min(max(rung + step, 0), rungs - 1)
        return tree if new == rung else grafted(tree, route, self.space.at_rung(node, new))

    def _changed(self, tree: Node, merit: Ranking, leaves: int) -> Node:
        """The best of the proposals, then those of the others that are elsewhere and gain too; each one tuned."""
        changes = (x for x in self.changes(tree, merit) if x.promise < 0 and count_leaves(tree) + x.growth <= leaves)
        tried = {change: self.mark(grafted(tree, change.route, change.branch)) for change in islice(changes, _TRIED)}
        start, taken = tree, list[Route]()
        for change in sorted(tried, key=lambda change: merit(tried[change])):
            apart = all(change.route[: len(route)] != route[: len(change.route)] for route in taken)
            if not apart or count_leaves(tree) + change.growth > leaves:
                continue
            if taken and merit(tried[change]) >= merit(self.mark(start)):
                break
            changed = self.tuned(grafted(tree, change.route, change.branch), merit, around(change))
            if self._beats(changed, tree, merit):
                tree = changed
            taken.append(change.route)
        return tree

    def _exchanged(self, tree: Node, merit: Ranking) -> Node:
        """Two settings at once: against a limit, one pays for the other. A parabola in each predicts the pairs."""
        routes = [route for route, _ in walk(tree)]
        here = self.mark(tree).levels
        up, down = (np.array([self.mark(self._moved(tree, x, step)).levels for x in routes]) for step in (1, -1))
        with np.errstate(all="ignore"):
            slope, bend, multiple = (up - down)[:, None] / 2, (up + down)[:, None] / 2 - here, _MULTIPLES[:, None]
            single = (multiple * slope + multiple**2 * bend).reshape(-1, len(here))
            setting, step = np.divmod(np.arange(len(single)), len(_MULTIPLES))
            first, second = np.nonzero(setting[:, None] < setting)
            levels = here + single[first] + single[second]
            order = np.lexsort((levels[:, 0], merit.excess(levels)))
        trees = [tree]
        for pair in order[:_TRIED].tolist():
            trees.append(tree)
            for move in (first[pair], second[pair]):
                trees[-1] = self._moved(trees[-1], routes[setting[move]], int(_MULTIPLES[step[move]]))
        return min(trees, key=lambda each: merit(self.mark(each)))


def around(change: Change) -> list[Route]:
    """The new node, and the leaves just under it."""
    return [route for route, node in walk(change.branch, change.route) if _is_near(route, node, change.route)]


def _is_near(route: Route, node: Node, top: Route) -> bool:
    return route == top or (len(route) == len(top) + 1 and not isinstance(node, Split))
