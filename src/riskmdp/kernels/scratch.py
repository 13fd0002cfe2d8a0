"""Memory that is used again at every stage. Fresh pages can cost more than the arithmetic that fills them."""

import numpy as np

from riskmdp.arrays import Floats


class Scratch:
    """One array, which only grows."""

    def __init__(self) -> None:
        self._held = np.empty(0)

    def first(self, size: int, kept: int = 0) -> Floats:
        """Its first `size` numbers. The first `kept` are as they were, and the others are anything."""
        if size > len(self._held):
            before, self._held = self._held, np.empty(2 * size)  # pages that are never touched cost nothing
            self._held[:kept] = before[:kept]
        return self._held[:size]

    def holds(self, array: Floats) -> bool:
        return bool(np.may_share_memory(array, self._held))
