"""Discounting by time, as a discount by decision and a chance that the run ends.

A step that takes the time T leaves exp(−rate · T) of all that follows. To a mean, that is the same as going on with
that probability. Whatever all steps lose alike becomes an ordinary discount, and the rest a chance of the sink. States
and choices keep their numbers, so a table for either process is a table for both.

This reduction stands below `evaluation`, which needs it too.
"""

from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets, offsets, owners
from riskmdp.channels import Channel
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION


@dataclass(frozen=True, eq=False)
class ByDecision:
    timed: Process  # plain, with a sink
    process: Process  # its `origin` is the outcome of `timed`, or −1 for an added one, which is the last of its choice
    discount: float
    span: Floats  # by outcome of `timed`: the mean of ∫ exp(−rate · t) dt over the step

    @classmethod
    def of(cls, model: Model, timed: Process, rate: float) -> "ByDecision":
        assert model.duration is not None
        assert timed.sink is not None
        exponent = rate * timed.lift(model.duration)
        if model.shape is not None:  # for a gamma time, E[exp(−rate · T)] = (1 + rate · mean / shape) ^ −shape
            shape = timed.lift(model.shape, np.inf)
            drawn = np.isfinite(shape)
            exponent[drawn] = shape[drawn] * np.log1p(exponent[drawn] / shape[drawn])
        lost = np.add.reduceat(timed.probability * -np.expm1(-exponent), timed.outcome_start[:-1])
        real = timed.action != NO_ACTION
        discount = max(float(np.nextafter(1 - lost[real].min(initial=1), 1)), 0.5)  # so that no chance is below 0
        stopping = np.where(real, np.maximum(lost - (1 - discount), 0) / discount, 0)
        going = np.where(np.repeat(real, timed.widths), timed.probability * np.exp(-exponent) / discount, 1)
        places = timed.outcome_start[1:][stopping > 0]
        process = replace(
            timed,
            law_start=offsets(timed.widths + (stopping > 0)),
            next_state=np.insert(timed.next_state, places, timed.sink),
            probability=np.insert(np.maximum(going, 5e-324), places, stopping[stopping > 0]),
            origin=np.insert(np.arange(len(going)), places, -1),
        )
        return cls(timed, process, discount, -np.expm1(-exponent) / rate)

    def channel(self, lump_sum: Floats, per_time: Floats | float, start: Floats) -> Channel:
        """Of what each outcome of `timed` pays at its start, and what accrues through it."""
        weighted = self.timed.probability * (lump_sum + per_time * self.span)
        step = np.add.reduceat(weighted, self.timed.outcome_start[:-1])[owners(self.process.outcome_start)]
        return Channel(0.0, self.discount, step, np.zeros(self.process.size), start)

    def own(self, choice: Offsets) -> Flags:
        """Over the outcomes of these choices, in order: those that `timed` has too."""
        assert self.process.origin is not None
        return np.asarray(self.process.origin[self.process.outcomes_of(choice)[0]] >= 0)

    def successors(self, choice: Offsets, timed: Indices, sink: int) -> Indices:
        """From a node for each outcome of these choices in `timed`, to the same here."""
        own = self.own(choice)
        successor = np.full(len(own), sink, np.int32)
        successor[own] = timed
        return successor
