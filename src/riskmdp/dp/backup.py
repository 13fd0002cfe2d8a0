"""The Bellman recursion on one channel, which every other method builds on."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats, Indices, Integers, Offsets, offsets
from riskmdp.channels import Channel
from riskmdp.kernels.backup import improve_means, lumps, select_least, tilt
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.forward import push
from riskmdp.kernels.laws import STEEPEST, find_levels, over_drawn_laws, over_sure_laws, redo, select_among_laws
from riskmdp.model import Process

_FEW = 1000  # outcomes, whose exponentials cost less than preparing to do without
_MOST_LEVELS = 1 << 12  # distinct amounts whose exponentials stay in the processor's cache


class Backup:
    """One step back: over the outcomes of each law, then over the choices of each state.

    Values are in the money of their own stage, so late stages keep their digits under a discount.
    """

    def __init__(self, process: Process, channel: Channel) -> None:
        self.process, self.channel = process, channel
        self._width = len(process.next_state) / (len(process.law_start) - 1)  # of a law, on average
        self._exponentials: tuple[float, Floats, Floats] | None = None

    def action_values(self, stage: int, following: Floats) -> Floats:
        """The value of each of the stage's choices, given that of each state at the next stage."""
        return self.improve(stage, following)[2]

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets, Floats]:
        """Each state's least value, its first choice that attains it, and the value of every choice."""
        process, choices = self.process, self.process.choices(stage)
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        if process.sharing is None and not self.channel.aversion:  # the commonest case, in one pass that streams
            q_values, rows = np.empty(choices[-1] - choices[0]), process.law_start[choices[[0, -1]]]
            arrays = process.law_start, process.next_state, process.probability, self._mixed(self._by_law, stage)
            kernel = partial(improve_means, *arrays, self.channel.discount * following, choices, q_values, values, best)
            spread(kernel, 0, process.size, rows[1] - rows[0])
            return values, best, q_values
        q_values = self.law_values(stage, following)
        if process.sharing:
            own = slice(choices[0], choices[-1])
            q_values = self._with_sure(stage, own, q_values.take(process.law_of(own) - process.laws(stage)[0]))
        spread(lambda low, high: select_least(choices, q_values, low, high, values, best), 0, len(best), len(q_values))
        return values, best, q_values

    def least(self, stage: int, following: Floats) -> tuple[Floats, Offsets]:
        """As `improve`, without the value of every choice."""
        process = self.process
        if process.sharing is None:
            return self.improve(stage, following)[:2]
        choices = process.choices(stage)
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        laws = process.sharing.law, process.laws(stage)[0]
        amounts = self._sure(stage), self.law_values(stage, following)
        spread(
            partial(select_among_laws, choices, *laws, *amounts, values, best), 0, len(best), choices[-1] - choices[0]
        )
        return values, best

    def law_values(self, stage: int, following: Floats) -> Floats:
        """For each law of ``process.at(stage)``, the value of its drawn amount and of what follows."""
        process, (low, high) = self.process, self.process.laws(stage)
        return self._over(stage, following, self._laws[low:high], process.law_start[low:high], process.next_state)

    def choice_values(
        self, stage: int, following: Floats, choice: Integers, successor: Indices | None = None
    ) -> Floats:
        """The values of these choices alone, which may repeat.

        With a `successor` for each outcome of each in turn, `following` is by successor instead of by next state.
        """
        process, laws = self.process, self.process.law_of(choice).astype(np.int32, copy=False)
        if successor is None:
            values = self._over(stage, following, laws, process.law_start[laws], process.next_state)
        else:
            values = self._over(stage, following, laws, offsets(process.widths[choice]), successor)
        return self._with_sure(stage, choice, values)

    def mean_steps(self, stage: int, choice: Integers) -> Floats:
        """The mean step of each of these choices, for a channel without aversion."""
        if self.process.chances_vary:
            return self.choice_values(stage, np.zeros(self.process.size), choice)
        steps = self._mixed([each[self.process.law_of(choice)] for each in self._by_law], stage)
        return self._with_sure(stage, choice, steps)

    def backward(self, horizon: int, values: Floats | None = None, until: int = 0) -> Iterator[tuple[Floats, Offsets]]:
        """The optimal values and choices at each stage from horizon − 1 down to `until`."""
        values = self.channel.terminal_at(horizon) if values is None else values
        for stage in range(horizon - 1, until - 1, -1):
            values, best = self.least(stage, values)
            yield values, best

    def follow(self, choices: Sequence[Offsets], horizon: int, values: Floats | None = None) -> Floats:
        """The values of a deterministic policy, whose last choices are those of stage horizon − 1."""
        values = self.channel.terminal_at(horizon) if values is None else values
        for stage, choice in zip(range(horizon - 1, -1, -1), reversed(choices), strict=False):
            values = self.choice_values(stage, values, choice)
        return values

    def _over(self, stage: int, following: Floats, laws: Indices, edge: Offsets, target: Indices) -> Floats:
        """The value of each of these laws. See `kernels.laws` for `edge` and `target`."""
        process, channel, aversion = self.process, self.channel, float(self.channel.aversion_at(stage))
        following, out, work = channel.discount * following, np.empty(len(laws)), len(laws) * self._width
        arrays = process.law_start, process.probability_at(stage), target
        quick = () if channel.aversion and work < _FEW else self._quick_kernel(stage, following, aversion, arrays[1])

        def task(low: int, high: int) -> None:
            piece = laws[low:high], edge[low:high], out[low:high], *arrays
            if quick:
                quick[0](*piece, *quick[1:])
            if channel.aversion:
                redo(*piece, following, aversion, channel.drawn, np.empty(process.widest), not quick)

        spread(task, 0, len(laws), work)
        return out

    def _quick_kernel(self, stage: int, following: Floats, aversion: float, probability: Floats) -> tuple[Any, ...]:
        """One that takes no exponential for each outcome, then its own arguments. Empty if there is none."""
        process, channel = self.process, self.channel
        if not channel.aversion:
            amounts = self._by_law
            if process.chances_vary:
                (low, high), amounts = process.laws(stage), [np.empty(len(self._laws)) for _ in self._parts]
                for amount, part in zip(amounts, self._parts, strict=True):
                    amount[low:high] = lumps(process.law_start[low : high + 1], probability, part.drawn, True)
            return over_sure_laws, following, 0.0, 0.0, 0.0, self._mixed(amounts, stage)
        tilted = np.empty(len(following))
        shared = tilted, *tilt(following, aversion, tilted), aversion
        if len(self._by_law[0]):
            return over_sure_laws, *shared, self._by_law[0]
        if self._levels is None or not aversion:
            return ()
        if self._exponentials is None or self._exponentials[0] != aversion:
            with np.errstate(over="ignore"):
                exponent = aversion * self._levels[1]
            exponent[exponent > STEEPEST] = np.inf
            self._exponentials = aversion, np.exp(exponent), np.expm1(exponent)
        return over_drawn_laws, *shared, self._levels[0], *self._exponentials[1:]

    def _with_sure(self, stage: int, choice: Integers | slice, values: Floats) -> Floats:
        if self.process.sharing is None:
            return values
        with np.errstate(over="ignore"):  # penalties may add up to infinity
            return values + self._sure(stage)[choice]

    def _sure(self, stage: int) -> Floats:
        return self._mixed([part.sure for part in self._parts if part.sure is not None], stage)

    def _mixed(self, amounts: Sequence[Floats], stage: int) -> Floats:
        """From an array for each part of the channel, their sum in the money of this stage."""
        total = amounts[0]
        if len(amounts) == 1:
            return total
        for amount, part in zip(amounts[1:], self.channel.faster, strict=True):
            total = total + amount * (part.discount / self.channel.discount) ** stage
        return total

    @property
    def _parts(self) -> tuple[Channel, ...]:
        return self.channel, *self.channel.faster

    @cached_property
    def _laws(self) -> Indices:
        return np.arange(len(self.process.law_start) - 1, dtype=np.int32)

    @cached_property
    def _by_law(self) -> list[Floats]:
        """By part, then law: the mean drawn amount. Under an aversion it is the only one, or empty if any has two."""
        process, averaged = self.process, not self.channel.aversion
        if averaged and process.chances_vary:
            return []
        return [lumps(process.law_start, process.probability, part.drawn, averaged) for part in self._parts]

    @cached_property
    def _levels(self) -> tuple[Indices, Floats] | None:
        """The drawn amounts as places in a list, if taking the list's exponentials saves taking theirs."""
        drawn, process = self.channel.drawn, self.process
        level, levels = np.empty(len(drawn), np.int32), np.empty(_MOST_LEVELS)
        if (count := find_levels(drawn, level, levels)) >= 0:
            return level, levels[:count]
        reused = self.channel.discount == 1 and process.block(process.settled) <= process.settled // 2
        return (np.arange(len(drawn), dtype=np.int32), drawn) if reused else None


def pushed(process: Process, stage: int, choice: Offsets, mass: Floats) -> Floats:
    """One step forward: the distribution over next states, when each state takes its one choice."""
    clock.check()
    law = process.law_of(choice).astype(np.int64, copy=False)
    return push(law, process.law_start, process.next_state, process.probability_at(stage), mass)
