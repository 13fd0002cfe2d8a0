"""The best policy and the best bound so far, with the effort that is left."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

from riskmdp import clock
from riskmdp.criteria.program import relative_gap
from riskmdp.numerics.tolerances import AGREEMENT, FLOOR

PolicyKind: TypeAlias = Literal["markov", "deterministic", "history"]
Passes: TypeAlias = Literal["nothing", "policies", "bounds", "both"]
Status: TypeAlias = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]

OVERRUN, GRACE = 1.1, 0.6
"""The deadline is OVERRUN × the time limit + GRACE seconds. That leaves 0.4 s to notice it."""


class StoppedError(Exception):
    """Time ran out in the middle of a pass, which is then worth nothing."""


class Verdict(NamedTuple):
    status: Status
    bound: float | None = None
    gap: float | None = None


@dataclass
class Bracket:
    """The optimum lies from `bound` to `value`. Both are turned, so that less is better.

    At the time limit, or on Ctrl-C, `should_stop` asks the method for its best answer so far. That answer must be
    made and evaluated by the `deadline`, at which any work is broken off.
    """

    policy: PolicyKind
    tolerance: float
    seed: int = 0
    time_limit: float | None = None
    listener: Callable[[float | None, float | None], None] | None = None
    began: float = field(default_factory=lambda: clock.now())
    parent: "Bracket | None" = None
    passes: Passes = "nothing"  # to the parent
    floor: float = 0.0  # sizes below this count as zero in the gap
    incumbent: Any = None  # the best policy known to meet the limits, in its method's own form
    value: float = math.inf  # the incumbent does at least this well
    bound: float = -math.inf  # proved; +∞ where no policy meets the limits
    interrupted: bool = False
    cut_short: bool = False  # whether a method was told to stop
    reserved: float = 0.0  # the seconds that a method will need once told to stop, with its policy's evaluation
    trace: list[tuple[float, float | None, float | None]] = field(default_factory=list)
    _left: float = math.inf  # until the deadline, when `should_stop` was last asked

    def offer(self, value: float, incumbent: Any) -> bool:
        """Keep a policy that meets the limits, if it is the best so far."""
        if better := self.incumbent is None or value < self.value:
            self.value, self.incumbent = value, incumbent
            if self.parent and self.passes in ("policies", "both"):
                self.parent.offer(value, incumbent)
            else:
                self.report(value, self.proved)
        return better

    def prove(self, bound: float | None) -> None:
        """Keep a bound on every policy, if it is the best so far."""
        if bound is not None and bound > self.bound:
            self.bound = bound
            if self.parent and self.passes in ("bounds", "both"):
                self.parent.prove(bound)
            else:
                self.report(None if self.incumbent is None else self.value, bound)

    def note(self, value: float, bound: float) -> None:
        """Keep a bound, and show the value of a policy that is not yet in a form to be offered."""
        self.report(value)
        self.prove(bound)

    @property
    def proved(self) -> float | None:
        """The bound, if there is one."""
        return self.bound if self.bound > -math.inf else None

    @property
    def gap(self) -> float:
        """The relative one. It is infinite without an incumbent."""
        return math.inf if self.incumbent is None else relative_gap(self.value, min(self.bound, self.value), self.floor)

    def settles(self, bound: float) -> bool:
        """Whether nothing above this bound can beat the incumbent by more than the tolerance."""
        return bound >= self.value or relative_gap(self.value, bound, self.floor) <= self.tolerance

    @property
    def closed(self) -> bool:
        return self.settles(self.bound)

    def beats(self, value: float, bound: float) -> bool:
        """Whether a policy's value is below a bound by more than rounding, so that the bound is false."""
        return value < bound and relative_gap(value, bound, 1e-3 * self.floor / FLOOR) > AGREEMENT

    def verdict(self, value: float | None, bound: float | None) -> Verdict:
        """What a policy's value and a bound prove together. A bound that the policy `beats` is withdrawn."""
        if bound is None or math.isnan(bound) or (value is not None and self.beats(value, bound)):
            return Verdict("unknown" if value is None else "unbounded" if value == -math.inf else "feasible")
        if value is None:
            return Verdict("unbounded" if bound == math.inf else "unknown", bound)
        if value < bound:  # two roundings of one number
            bound = value
        gap = relative_gap(value, bound, self.floor)
        if value == -math.inf or bound == math.inf:
            return Verdict("unbounded", bound, gap)
        return Verdict("optimal" if gap <= self.tolerance else "feasible", bound, gap)

    @property
    def seconds(self) -> float:
        return clock.now() - self.began

    @property
    def outermost(self) -> "Bracket":
        """That of the user's own call, which has the time limit and hears Ctrl-C."""
        return self if self.parent is None else self.parent.outermost

    @property
    def deadline(self) -> float:
        """On the `clock`."""
        run = self.outermost
        return math.inf if run.time_limit is None else run.began + OVERRUN * run.time_limit + GRACE

    @property
    def has_time_to_fill(self) -> bool:
        """Whether the user gave this very run a time limit, so that a proof may go on past its usual effort."""
        return self.parent is None and self.deadline < math.inf

    def share(self, fraction: float) -> float | None:
        """That much of the time that is left, as the time limit of a `child`."""
        return None if self.time_limit is None else fraction * max(self.time_limit - self.seconds, 0)

    def should_stop(self) -> bool:
        """Ask often. Once this is true, return the best answer so far."""
        late = self.time_limit is not None and self.seconds >= self.time_limit
        late = late or (self.parent is None and self.time_limit is not None and self._is_last_chance())
        late = late or (self.reserved > 0 and clock.now() + self.reserved >= self.deadline)
        if (self.parent is not None and self.parent.should_stop()) or self.interrupted or late:
            self.cut_short = True
        return self.cut_short

    def _is_last_chance(self) -> bool:
        """Whether another step like the last, and as much again to finish, would pass the deadline."""
        before, self._left = self._left, clock.left()
        return before < math.inf and self._left < 2 * (before - self._left)

    def carry_on(self) -> None:
        """As `should_stop`, from deep inside a pass."""
        if self.should_stop():
            raise StoppedError

    @contextmanager
    def hearing_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks the method to stop. The second is Python's own."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

        def interrupt(number: int, frame: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        if ours:
            signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def why_stopped(self) -> str:
        """The start of a sentence, for a run that was `cut_short`."""
        run = self.outermost
        return "Interrupted" if run.interrupted else f"Stopped at the time limit of {run.time_limit:g} s"

    def child(self, passes: Passes = "nothing", **settings: Any) -> "Bracket":
        """That of work which is done on the way. It has its own incumbent and bound, and stops when this does.

        `settings` may give it another `policy`, `tolerance` or `floor`, and a `time_limit`. What it `passes` to this
        one must hold here: work among freer policies passes only bounds, a search among tables only policies, and
        work on another problem nothing.
        """
        same = Bracket(self.policy, self.tolerance, self.seed, parent=self, passes=passes, floor=self.floor)
        return replace(same, **settings)

    def report(self, value: float | None = None, bound: float | None = None) -> None:
        """Record progress, for the trace and the terminal."""
        if self.parent is None or self.passes == "nothing":
            self.trace.append((self.seconds, value, bound))
            if self.listener:
                self.listener(value, bound)
            return
        shown = None if self.passes == "bounds" else value, None if self.passes == "policies" else bound
        if shown != (None, None):
            self.parent.report(*shown)
