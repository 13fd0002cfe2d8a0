"""Branch and bound, best first: over thresholds, aversions or look-up tables."""

import heapq
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Generic, TypeAlias, TypeVar

from riskmdp.solvers.bracket import Bracket

Node = TypeVar("Node")

Branch: TypeAlias = Callable[[Node], Sequence[tuple[float, Node]]]
"""From a set of policies to smaller sets that cover it, each with a lower bound; none if it cannot be split.

It offers the bracket whatever policies it comes upon.
"""


class Tree(Generic[Node]):
    """The open sets, which together hold every policy. `grow` may be called again, to go on."""

    def __init__(self, root: Node, bound: float, branch: Branch[Node]) -> None:
        self._branch, self._order = branch, count()
        self._open = [(bound, next(self._order), root)]
        self._unsplit = math.inf  # the least bound of the sets that could not be split
        self.splits = 0

    @property
    def bound(self) -> float:
        return min(self._open[0][0], self._unsplit) if self._open else self._unsplit

    def grow(self, bracket: Bracket, enough: Callable[[], bool] = lambda: False) -> None:
        """Split the set with the lowest bound, until none can beat the incumbent by more than the tolerance.

        A set stays open until its parts are known, so the bound holds even if `branch` raises.
        """
        bracket.prove(self.bound)
        while self._open and not (bracket.settles(self._open[0][0]) or bracket.should_stop() or enough()):
            bound, _, node = self._open[0]
            parts = self._branch(node)
            heapq.heappop(self._open)
            if not parts:
                self._unsplit = min(self._unsplit, bound)
            for own, part in parts:
                heapq.heappush(self._open, (own if own > bound else bound, next(self._order), part))
            self.splits += 1
            bracket.prove(self.bound)
