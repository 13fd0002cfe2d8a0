"""What is wrong with an input: the first thing, or a list."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from riskmdp.arrays import Flags
from riskmdp.errors import Error, FileError


@dataclass
class Faults:
    """Gathers messages, and raises `error` with them once there are `most`. By default that is at the first."""

    error: type[Error] = FileError
    most: int = 1
    found: dict[Hashable, str] = field(default_factory=dict)  # by culprit, so that each is blamed once

    def add(self, message: str, culprit: Hashable = None) -> None:
        self.found.setdefault(message if culprit is None else culprit, message)
        if len(self.found) >= self.most:
            self.settle()

    def add_rows(self, column: str, bad: Flags, message: Callable[[int], str]) -> None:
        """One fault for each bad cell of a column."""
        for row in np.flatnonzero(bad)[: self.most].tolist():
            self.add(message(row), (column, row))

    def settle(self) -> None:
        """Raise if anything was found: what follows needs sound input."""
        if self.found:
            raise self.error("\n".join(self.found.values()))
