"""What a search for the best stationary policy is given, and gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from riskmdp.arrays import Offsets
from riskmdp.evaluation.infinite.walk import Estimate

Watch: TypeAlias = Callable[[float | None, float | None], bool]
"""Told a value and a bound, where they are known. It answers whether to stop."""


@dataclass(frozen=True, eq=False)
class Stationary:
    """Everything is by state."""

    choices: Offsets
    own: Estimate  # what these choices earn
    best: Estimate  # the least that any policy earns
    finished: bool = True  # if not, nothing is proved about `best`
    loop: int | None = None  # a state of a loop whose total has no limit
