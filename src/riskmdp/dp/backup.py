"""The Bellman recursion on one channel, which every other method builds on."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from riskmdp import clock
from riskmdp.arrays import Floats, Indices, Integers, Offsets, offsets
from riskmdp.channels import Channel
from riskmdp.kernels import backup as kernels
from riskmdp.kernels.backup import Draws, Exponentials, Laws, Tilted, amounts_by_law, select_least
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.forward import push
from riskmdp.model import Process

_FEW = 1000  # outcomes, whose exponentials cost less than preparing to do without
_STEEPEST = 150.0  # k × amount past which its exponential could magnify a value that has underflowed
_MOST_LEVELS = 1 << 12  # distinct amounts whose exponentials stay in the processor's cache


class Backup:
    """One step back: over the outcomes of each law, then over the choices of each state.

    Values are in the money of their own stage, so late stages keep their digits under a discount.
    """

    def __init__(self, process: Process, channel: Channel) -> None:
        self.process, self.channel = process, channel
        self._width = len(process.next_state) / (len(process.law_start) - 1)  # of a law, on average
        self._exponentials: tuple[float, Exponentials] | None = None  # at the latest aversion

    def action_values(self, stage: int, following: Floats) -> Floats:
        """The value of each of the stage's choices, given that of each state at the next stage."""
        return self.improve(stage, following)[2]

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets, Floats]:
        """Each state's least value, its first choice that attains it, and the value of every choice."""
        process, choices = self.process, self.process.choices(stage)
        if process.sharing is None and not self.channel.aversion:  # the commonest case, in one pass that streams
            values, best = np.empty(process.size), np.empty(process.size, np.int64)
            q_values = np.empty(choices[-1] - choices[0])
            laws, cost = Laws(process.law_start, process.next_state, process.probability), self._by_law
            steps = laws, self._mixed(cost, stage), self.channel.discount * following
            kernel = partial(kernels.improve_means, *steps, choices, q_values, values, best)
            spread(kernel, 0, process.size, laws.start[choices[-1]] - laws.start[choices[0]])
            return values, best, q_values
        q_values = self.law_values(stage, following)
        if process.sharing:
            own = slice(choices[0], choices[-1])
            q_values = self._with_sure(stage, own, q_values.take(process.law_of(own) - process.laws(stage)[0]))
        return *select_least(choices, q_values), q_values

    def least(self, stage: int, following: Floats) -> tuple[Floats, Offsets]:
        """As `improve`, without the value of every choice."""
        process = self.process
        if process.sharing is None:
            return self.improve(stage, following)[:2]
        choices = process.choices(stage)
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        laws = process.sharing.law, process.laws(stage)[0]
        amounts = self._sure(stage), self.law_values(stage, following)
        kernel = partial(kernels.select_among_laws, choices, *laws, *amounts, values, best)
        spread(kernel, 0, len(best), choices[-1] - choices[0])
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

    def optimal(self, horizon: int, values: Floats | None = None, until: int = 0) -> tuple[list[Offsets], Floats]:
        """The optimal choices by stage from `until`, where equal stages share an array; and the values there."""
        least, choices = self.channel.terminal_at(horizon) if values is None else values, list[Offsets]()
        for least, best in self.backward(horizon, values, until):  # noqa: B007
            choices.append(choices[-1] if choices and (best == choices[-1]).all() else best)
        return choices[::-1], least

    def follow(self, choices: Sequence[Offsets], horizon: int, values: Floats | None = None) -> Floats:
        """The values of a deterministic policy, whose last choices are those of stage horizon − 1."""
        values = self.channel.terminal_at(horizon) if values is None else values
        for stage, choice in zip(range(horizon - 1, -1, -1), reversed(choices), strict=False):
            values = self.choice_values(stage, values, choice)
        return values

    def _over(self, stage: int, following: Floats, law: Indices, edge: Offsets, target: Indices) -> Floats:
        """The value of each of these `Draws`."""
        process, channel, aversion = self.process, self.channel, float(self.channel.aversion_at(stage))
        following, out, work = channel.discount * following, np.empty(len(law)), len(law) * self._width
        laws = Laws(process.law_start, target, process.probability_at(stage))
        quick = None if channel.aversion and work < _FEW else self._quick_kernel(stage, laws, following, aversion)

        def task(low: int, high: int) -> None:
            draws, piece = Draws(law[low:high], edge[low:high]), out[low:high]
            if quick:
                quick(draws, piece)
            if channel.aversion:
                scratch = np.empty(process.widest)
                kernels.over_outcomes(laws, draws, channel.drawn, following, aversion, not quick, scratch, piece)

        spread(task, 0, len(law), work)
        return out

    def _quick_kernel(
        self, stage: int, laws: Laws, following: Floats, aversion: float
    ) -> Callable[[Draws, Floats], None] | None:
        """One that takes no exponential for each outcome, if there is one."""
        if not self.channel.aversion:
            tilted, amount = Tilted(following, 0.0, 0.0, 0.0), self._mean_amounts(stage, laws)
        else:
            values, amount = np.empty(len(following)), self._by_law[0]
            tilted = Tilted(values, *kernels.tilt(following, aversion, values), aversion)
        if len(amount):
            return lambda draws, out: kernels.over_sure_laws(laws, draws, tilted, amount, out)
        if self._levels is None or not aversion:
            return None
        if self._exponentials is None or self._exponentials[0] != aversion:
            with np.errstate(over="ignore"):
                exponent = aversion * self._levels[1]
            exponent[exponent > _STEEPEST] = np.inf
            self._exponentials = aversion, Exponentials(self._levels[0], np.exp(exponent), np.expm1(exponent))
        exponentials = self._exponentials[1]
        return lambda draws, out: kernels.over_drawn_laws(laws, draws, tilted, exponentials, out)

    def _mean_amounts(self, stage: int, laws: Laws) -> Floats:
        """By law: the mean drawn amount, which is right for the stage's own laws only."""
        amounts = self._by_law
        if self.process.chances_vary:
            (low, high), amounts = self.process.laws(stage), [np.empty(len(self._laws)) for _ in self._parts]
            for amount, part in zip(amounts, self._parts, strict=True):
                amount[low:high] = amounts_by_law(laws.start[low : high + 1], laws.probability, part.drawn, True)
        return self._mixed(amounts, stage)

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
        return [amounts_by_law(process.law_start, process.probability, part.drawn, averaged) for part in self._parts]

    @cached_property
    def _levels(self) -> tuple[Indices, Floats] | None:
        """The drawn amounts as places in a list, if taking the list's exponentials saves taking theirs."""
        drawn, process = self.channel.drawn, self.process
        if (
            len(pd.unique(drawn[:: len(drawn) // (4 * _MOST_LEVELS) + 1])) <= _MOST_LEVELS
        ):  # a first look, which is cheap
            level, levels = pd.factorize(drawn, use_na_sentinel=False)
            if len(levels) <= _MOST_LEVELS:
                return level.astype(np.int32), levels
        reused = self.channel.discount == 1 and process.block(process.settled) <= process.settled // 2
        return (np.arange(len(drawn), dtype=np.int32), drawn) if reused else None


def greedy(
    backups: Sequence[Backup], stages: int, values: Sequence[Floats], score: Callable[[Sequence[Floats], int], Floats]
) -> tuple[list[Offsets], Sequence[Floats]]:
    """One policy for several channels, which have these `values` after the last stage; and their values under it.

    At each stage it takes the choices with the least ``score(Q-values by channel, stage)``.
    """
    policy = []
    for stage in reversed(range(stages)):
        q_values = [backup.action_values(stage, each) for backup, each in zip(backups, values, strict=True)]
        choices = backups[0].process.choices(stage)
        policy.append(select_least(choices, score(q_values, stage))[1])
        values = [each[policy[-1] - choices[0]] for each in q_values]
    return policy[::-1], values


def pushed(process: Process, stage: int, choice: Offsets, mass: Floats) -> Floats:
    """One step forward: the distribution over next states, when each state takes its one choice."""
    clock.check()
    law = process.law_of(choice).astype(np.int64, copy=False)
    return push(law, process.law_start, process.next_state, process.probability_at(stage), mass)
