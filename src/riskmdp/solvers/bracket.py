"""The best policy and the best bound so far, with the effort that is left."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from riskmdp.criteria.program import relative_gap

PolicyKind: TypeAlias = Literal["markov", "deterministic", "history"]


class StoppedError(Exception):
    """Time ran out in the middle of a pass, which is then worth nothing."""


@dataclass
class Bracket:
    """The optimum lies from `bound` to `value`. Both are turned, so that less is better."""

    policy: PolicyKind
    tolerance: float
    seed: int = 0
    time_limit: float | None = None
    listener: Callable[[float | None, float | None], None] | None = None
    began: float = field(default_factory=time.perf_counter)
    parent: "Bracket | None" = None
    floor: float = 0.0  # sizes below this count as zero in the gap
    incumbent: Any = None  # the best policy known to meet the limits, in its method's own form
    value: float = math.inf  # the incumbent does at least this well
    bound: float = -math.inf  # proved; +∞ where no policy meets the limits
    interrupted: bool = False
    cut_short: bool = False  # whether a method was told to stop
    trace: list[tuple[float, float | None, float | None]] = field(default_factory=list)

    def offer(self, value: float, incumbent: Any) -> bool:
        """Keep a policy that meets the limits, if it is the best so far."""
        if better := self.incumbent is None or value < self.value:
            self.value, self.incumbent = value, incumbent
            self.report(value, self.bound if self.bound > -math.inf else None)
        return better

    def prove(self, bound: float) -> None:
        """Keep a bound on every policy, if it is the best so far."""
        if bound > self.bound:
            self.bound = bound
            self.report(None if self.incumbent is None else self.value, bound)

    def settles(self, bound: float) -> bool:
        """Whether nothing above this bound can beat the incumbent by more than the tolerance."""
        return bound >= self.value or relative_gap(self.value, bound, self.floor) <= self.tolerance

    @property
    def closed(self) -> bool:
        return self.settles(self.bound)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def should_stop(self) -> bool:
        """Ask often. Once this is true, return the best answer so far."""
        late = self.time_limit is not None and self.seconds >= self.time_limit
        if (self.parent is not None and self.parent.should_stop()) or self.interrupted or late:
            self.cut_short = True
        return self.cut_short

    def carry_on(self) -> None:
        """As `should_stop`, from deep inside a pass."""
        if self.should_stop():
            raise StoppedError

    def part(self, policy: PolicyKind, tolerance: float, time_limit: float | None) -> "Bracket":
        """That of a method that serves this one with a bound. It has the same clock, and stops when this does."""

        def listener(value: float | None, bound: float | None) -> None:
            self.report(None, bound)

        return Bracket(policy, tolerance, self.seed, time_limit, listener, self.began, self, self.floor)

    def report(self, value: float | None = None, bound: float | None = None) -> None:
        """Record progress, for the trace and the terminal."""
        self.trace.append((self.seconds, value, bound))
        if self.listener:
            self.listener(value, bound)
