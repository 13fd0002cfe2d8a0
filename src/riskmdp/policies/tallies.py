"""Deterministic policies whose memory is one whole number: the total so far, rounded at every step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, offsets, owners
from riskmdp.channels import Channel
from riskmdp.model import Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.plans import IDLE, Nodes, Plan

FAR = 2**61  # beyond every tally
LONGEST_STEP = 2**40

# What is added before rounding down. An agent's arithmetic and a solver's differ in the last digit, so each keeps
# the jump of the rounding a little off the halves and the wholes, where real amounts fall.
_NUDGE = 6.180339887e-7
DOWN, NEAREST, UP = _NUDGE, 0.5 + _NUDGE, 1 - _NUDGE


class Accrual(NamedTuple):
    """A signal, plus one that accrues per unit of holding time."""

    name: str | None
    per_time: str | None = None


@dataclass(frozen=True, eq=False)
class Meter:
    """What a step adds to the tally. Its sure part and its drawn part are rounded apart, so laws stay shared."""

    columns: tuple[Accrual, ...]
    weights: Floats  # (stages, columns): units of the tally for each unit of the signal
    biases: Floats  # (stages, 2): added to the sure part and to the drawn part, before each is rounded down

    def amounts(self, process: Process, signals: Sequence[Channel], stage: int) -> tuple[Floats, Floats]:
        """As `Channel.amounts`, in units of the tally and not yet rounded. `signals` has a channel for each column."""
        parts = [each.amounts(process, stage) for each in signals]
        weighted = list(zip(self.weights[stage], parts, strict=True))
        with np.errstate(over="ignore"):  # a penalty stays finite, so that two of them can be added
            sure, drawn = (sum((w * part[i]).clip(-1e300, 1e300) for w, part in weighted) for i in (0, 1))
        return np.asarray(sure), np.asarray(drawn)

    def sure_step(self, stage: int, sure: Floats) -> Offsets:
        return whole_steps(sure + self.biases[stage, 0])

    def drawn_step(self, stage: int, drawn: Floats) -> Offsets:
        return whole_steps(drawn + self.biases[stage, 1])


def whole_steps(amounts: Floats) -> Offsets:
    return np.asarray(np.clip(np.floor(amounts), -LONGEST_STEP, LONGEST_STEP), np.int64)


class Lookup(NamedTuple):
    """One stage. On arriving in a state the tally is clipped to its window, and picks one of its *entries*."""

    low: Offsets  # (states,) the window
    high: Offsets
    start: Offsets  # (states + 1,) into the entries
    until: Offsets  # (entries,) the greatest tally of each, rising; a state's last is at least its `high`
    action: Indices  # (entries,)
    sure: Floats  # (entries,) the part of the step that is known on acting, in units of the tally

    def spans(self, low: Offsets, high: Offsets) -> tuple[Offsets, Offsets, Offsets]:
        """The entries that each state's tallies from low to high pick; and the least and greatest that pick each."""
        state, since = owners(self.start), np.append(-FAR, self.until[:-1] + 1)
        since[self.start[:-1][np.diff(self.start) > 0]] = -FAR
        least, most = np.maximum(since, low[state]), np.minimum(self.until, high[state])
        entry = np.flatnonzero(least <= most)
        return entry, least[entry], most[entry]

    def picked(self, state: Integers, tally: Offsets) -> Offsets:
        """The entry for each state and tally within its window, by bisection; −1 where the state has none."""
        low, high = self.start[state], self.start[state + 1] - 1
        while len(open_ := np.flatnonzero(low < high)):
            middle = (low[open_] + high[open_]) // 2
            later = self.until[middle] < tally[open_]
            low[open_[later]], high[open_[~later]] = middle[later] + 1, middle[~later]
        return np.where(low == high, low, -1)

    def within(self, low: Offsets, high: Offsets) -> "Lookup":
        """With these windows, and only the entries that they need."""
        entry, _, until = self.spans(low, high)
        return Lookup(low, high, np.searchsorted(entry, self.start), until, self.action[entry], self.sure[entry])

    def of_states(self, states: Integers) -> "Lookup":
        """For these states, in order. One that is −1 gets no entries."""
        entry, start = members(np.append(self.start, self.start[-1]), states % (len(self.low) + 1))
        low, high = (np.append(each, 0)[states] for each in (self.low, self.high))
        return Lookup(low, high, start, self.until[entry], self.action[entry], self.sure[entry])


@dataclass(frozen=True, eq=False)
class Tallying:
    """The tally starts at the low end of the first state's window. After the look-ups, the policy is Markov."""

    meter: Meter
    lookups: Sequence[Lookup]  # by stage
    tail: Sequence[Indices] = ()  # by later stage, then state: the action. The last holds for ever.

    @property
    def nodes(self) -> int:
        return sum(int((each.high - each.low + 1).sum()) for each in self.lookups)

    def tail_choices(self, process: Process, stage: int) -> Offsets:
        """(states,): those of a stage after the look-ups, or IDLE where the policy has none."""
        if not self.tail:
            return np.full(process.size, IDLE)
        action = self.tail[min(stage - len(self.lookups), len(self.tail) - 1)]
        return choices_of(process, stage, np.arange(process.size), action)

    def decisions(self, process: Process, stage: int, state: Integers, tally: Offsets) -> tuple[Offsets, Floats]:
        """For tallies within their windows: the choice, or IDLE; and the part of its step that is taken as sure."""
        lookup = self.lookups[stage]
        entry = lookup.picked(state, tally)
        choice = choices_of(process, stage, state, np.append(lookup.action, np.int32(NO_ACTION))[entry])
        return choice, np.append(lookup.sure, 0.0)[entry]

    def steps(
        self, process: Process, signals: Sequence[Channel], stage: int, taken: tuple[Offsets, Offsets], expected: Floats
    ) -> Offsets:
        """What each of the process's choices and outcomes in `taken` adds to the tally. `decisions` gave `expected`."""
        (choice, outcome), (sure, drawn) = taken, self.meter.amounts(process, signals, stage)
        rest = drawn[outcome - process.outcomes(stage).start] + (sure[choice - process.at(stage).first] - expected)
        return self.meter.sure_step(stage, expected) + self.meter.drawn_step(stage, rest)

    def plan(self, process: Process, signals: Sequence[Channel]) -> Plan:
        """The same policy as a graph, with a node for each tally of each window."""
        stages, flat = [], np.zeros(process.size, np.int64)
        windows = [*((each.low, each.high) for each in self.lookups), (flat, flat)]
        for stage, (lookup, (low, high)) in enumerate(zip(self.lookups, windows[1:], strict=True)):
            places = offsets(lookup.high - lookup.low + 1)
            state = owners(places)
            tally = lookup.low[state] + np.arange(len(state)) - places[state]
            choice, expected = self.decisions(process, stage, state, tally)
            acting = np.flatnonzero(choice != IDLE)
            outcome, start = process.outcomes_of(choice[acting])
            node, following = acting[owners(start)], process.next_state[outcome]
            tally = tally[node] + self.steps(process, signals, stage, (choice[node], outcome), expected[node])
            node = offsets(high - low + 1)[following] + np.clip(tally, low[following], high[following]) - low[following]
            stages.append(Nodes(state.astype(np.int32), choice, node.astype(np.int32)))
        for stage in range(len(stages), max(len(stages) + max(len(self.tail), 1), process.settled + 1)):
            stages.append(Nodes.taking(process, self.tail_choices(process, stage)))
        roots = offsets(windows[0][1] - windows[0][0] + 1)[:-1]
        return Plan(stages, roots[None].astype(np.int32), np.ones(1))


def choices_of(process: Process, stage: int, state: Integers, action: Integers) -> Offsets:
    """The choice for each state and action, or IDLE. Where the run is over, there is only the way out."""
    first = process.choices(stage)[state]
    return np.where(process.action[first] == NO_ACTION, first, process.find(stage, state, action))
