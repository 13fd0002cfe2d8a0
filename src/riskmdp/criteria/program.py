"""A problem of expectations, with the labels gone: what most solvers take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.channels import Channel, Goal, Part, merged
from riskmdp.model import Process
from riskmdp.numerics.tolerances import FEASIBILITY


def allowance(limit: float, floor: float) -> float:
    """By how much a value may pass its limit, and still meet it."""
    return FEASIBILITY * max(abs(limit), floor)


def relative_gap(value: float, bound: float, floor: float) -> float:
    if value == bound:
        return 0.0
    size = max(abs(value), abs(bound), floor)
    return np.inf if size == np.inf else abs(value - bound) / size


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `objective`, keeping each of `constraints` at most its limit."""

    process: Process
    horizon: int | None  # None where it is infinite
    objective: Goal
    constraints: tuple[Goal, ...] = ()
    limits: tuple[float, ...] = ()

    @property
    def goals(self) -> tuple[Goal, ...]:
        return (self.objective, *self.constraints)

    @property
    def parts(self) -> list[Part]:
        return [part for goal in self.goals for part in goal.parts]

    @property
    def channels(self) -> list[Channel]:
        return [part.channel for part in self.parts]

    @property
    def fades(self) -> bool:
        """Whether a horizon or a discount ends every total."""
        return self.horizon is not None or all(channel.discount < 1 for channel in self.channels)

    @property
    def is_additive(self) -> bool:
        """Whether every channel is a mean from one start, so that a Markov policy is optimal."""
        start = self.channels[0].start
        return all(not channel.aversion and np.array_equal(channel.start, start) for channel in self.channels)

    def rewritten(self, process: Process, change: Callable[[Part], Part]) -> "Program":
        """On this process, with each part changed."""
        objective, *constraints = (replace(goal, parts=merged([*map(change, goal.parts)])) for goal in self.goals)
        return replace(self, process=process, objective=objective, constraints=tuple(constraints))

    def meets(self, levels: Sequence[float]) -> bool:
        """Whether these values of the constraints are within their limits."""
        return all(
            level <= limit + allowance(limit, goal.floor)
            for level, limit, goal in zip(levels, self.limits, self.constraints, strict=True)
        )
