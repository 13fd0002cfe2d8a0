"""The outcomes that a policy with memory expects, so that it can tell which one happened."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers, Offsets, owners
from riskmdp.model import Model, Process
from riskmdp.numerics.tolerances import SAME_SIGNAL, largest_ordinary


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Some choices of a model, with the next states and the signals that set their outcomes apart."""

    state: Indices  # (choices,)
    action: Indices  # (choices,)
    start: Offsets  # (choices + 1,)
    next_state: Indices  # (outcomes,)
    signals: Mapping[str, Floats]  # (outcomes,) each

    @classmethod
    def of(cls, model: Model, process: Process, choices: Integers, columns: Iterable[str]) -> "Outcomes":
        outcome, start = process.outcomes_of(choices)
        choice = np.repeat(choices, np.diff(start))
        signals = {name: model.signal(name, process, choice, outcome) for name in sorted(set(columns))}
        return cls(process.owner[choices], process.action[choices], start, process.next_state[outcome], signals)

    def matching(self, choice: int, next_state: int, signals: Mapping[str, float]) -> list[int]:
        """The places, within the choice, of the outcomes that fit what was seen.

        Signals are consulted only among outcomes that share the next state.
        """
        first, end = self.start[choice : choice + 2].tolist()
        places: list[int] = (self.next_state[first:end] == next_state).nonzero()[0].tolist()
        for name, column in self.signals.items():
            values = [column.item(first + place) for place in places] if name in signals and len(places) > 1 else []
            if values and min(values) < max(values):
                distances = [abs(value - signals[name]) for value in values]
                reach = min(distances) and min(
                    *distances, SAME_SIGNAL * max(abs(signals[name]), largest_ordinary(values))
                )
                places = [place for place, distance in zip(places, distances, strict=True) if distance <= reach]
        return places

    def translate(self, theirs: "Outcomes", own: Integers) -> Offsets | None:
        """For each of their outcomes, its place within our choice, or −1. None if all are in the same places.

        Their choice i stands for our choice ``own[i]``, and their states are numbered as ours.
        """
        choice = owners(theirs.start)
        place = np.arange(len(choice)) - theirs.start[choice]
        ours = np.minimum(self.start[own[choice]] + place, len(self.next_state) - 1)
        same = (ours < self.start[own[choice] + 1]) & (self.next_state[ours] == theirs.next_state)
        for name, column in self.signals.items():
            same &= column[ours] == theirs.signals[name]
        if same.all() and np.array_equal(np.diff(self.start)[own], np.diff(theirs.start)):
            return None
        for outcome in np.flatnonzero(~same):
            seen = {name: column[outcome] for name, column in theirs.signals.items()}
            place[outcome] = next(iter(self.matching(own[choice[outcome]], theirs.next_state[outcome], seen)), -1)
        return place
