"""Which rungs of the ladder each stage and state needs. This decides how tight the bound is, never whether it holds.

The ratio of two running weights can drift far. But times the ratio of the utilities still to come, it is the rate
of exchange between the two criteria, and along a good policy that moves only by surprises. So the windows follow
a Markov policy's values, and are as wide as its surprises so far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets, members, owners
from riskmdp.criteria.program import Program
from riskmdp.numerics.tolerances import BOUNDLESS
from riskmdp.solvers.oracles.weights.guesses import values_of
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian, Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets

_WIDEST = 120.0  # from a window's centre to its end, in the logarithm of the price
_LEEWAY = 1.5
_FARTHEST = 2**50  # rungs from 0


@dataclass(frozen=True, eq=False)
class Windows:
    """All in the logarithm of the ratio of the second running weight to the first, prices included."""

    regrets: Regrets
    values: list[Sequence[Floats]]  # the Markov policy's, by stage, channel and state
    spread: Floats  # (stages + 1,): the standard deviation of its surprises so far
    rate: float  # of exchange
    first: float  # the ratio at the start
    lead: float = 0.0  # how far the best ratio at the start has been found to lie from the one first guessed
    radius: float = 1.0  # by how much the ratio at the start may still be off
    leeway: float = 0.0  # after the start, for the ways in which the best policy differs from the Markov one

    @classmethod
    def along(cls, leader: Scored, lagrangian: Lagrangian, logs: Floats) -> "Windows":
        """Around a Markov policy, which is the best known at these log weights."""
        regrets, program, bracket = lagrangian.regrets, lagrangian.program, lagrangian.bracket
        values, first = values_of(leader.policy, regrets, bracket), logs[1] - logs[0]
        utilities = [_logs(program, stage, each) for stage, each in enumerate(values)]
        start = program.channels[0].start
        whole = np.logaddexp.reduce(np.log(start[start > 0, None]) + utilities[0][start > 0])
        mass, variance = _surprise(start, utilities[0] - whole)
        variances = [variance]
        for stage, choice in enumerate(leader.policy.choices):
            bracket.carry_on()
            now, (sure, drawn), state = program.process.at(stage), step_logs(program, stage), np.flatnonzero(mass)
            choice = choice[state] - now.first
            outcome, packed = members(now.law_start, now.law[choice])
            edge, target = owners(packed), now.next_state[outcome]
            logs = (sure[choice] - utilities[stage][state])[edge] + drawn[outcome] + utilities[stage + 1][target]
            flow, variance = _surprise(mass[state][edge] * now.probability[outcome], logs)
            mass = np.bincount(target, flow, len(start)).astype(np.float64)
            variances.append(variance)
        known = _logs(program, 0, list(np.transpose([each.values for each in lagrangian.known])))
        spread, rate = np.sqrt(np.cumsum(variances)), first + whole[1] - whole[0]
        windows = cls(regrets, values, spread, rate, first, leeway=min(np.ptp(known, axis=0).sum(), _LEEWAY))
        # The best policy has a lesser objective, by up to this, and so a unit of its utility has another price.
        gain = whole[0] - program.channels[0].aversion * regrets.least()[0]
        gain = min(max(gain, -_WIDEST), _WIDEST)
        return windows.moved(-gain / 2, _LEEWAY + abs(gain) / 2)

    def moved(self, step: float, radius: float) -> "Windows":
        return replace(self, first=self.first + step, lead=self.lead + step, radius=min(radius, _WIDEST / 2))

    def reach(self, rungs: float) -> Floats:
        """(stages + 1,): from a window's centre to its end. A finer ladder can afford to look further.

        The paths that make up one utility drift from those of the other by the variance of the surprises.
        """
        deviations = max(2 + math.log(rungs / 128), 1.5) + self.spread / 2
        leeway = (
            self.leeway * max(rungs / 128, 1) ** 0.5 * (np.arange(len(self.spread)) > 0) + abs(self.lead) * self._doubt
        )
        return np.asarray(np.minimum(self.radius + leeway + deviations * self.spread, _WIDEST))

    def of_states(self, stage: int) -> Floats:
        """The centres."""
        return self._centres(stage, self.values[stage]) if stage else np.full(len(self.values[0][0]), self.first)

    def of_laws(self, stage: int) -> Floats:
        backups = zip(self.regrets.backups, self.values[stage + 1], strict=True)
        return self._centres(stage, [backup.law_values(stage, values) for backup, values in backups])

    def _centres(self, stage: int, values: Sequence[Floats]) -> Floats:
        utilities = _logs(self.regrets.program, stage, values)
        return np.asarray(self.rate + self.lead * (1 - self._doubt[stage]) + utilities[:, 0] - utilities[:, 1])

    @cached_property
    def _doubt(self) -> Floats:
        """The lead may be an error in the rate, which lasts, or what memory gains, which runs out. Cover both."""
        return np.asarray((self.spread / (self.spread[-1] or 1)) ** 2 / 2)


def nearest_rungs(logs: Floats, spacing: float) -> Offsets:
    return np.rint(np.clip(logs / spacing, -_FARTHEST, _FARTHEST)).astype(np.int64)


def step_logs(program: Program, stage: int) -> tuple[Floats, Floats]:
    """What each choice of the stage surely adds to the log running weights, and what each outcome does."""
    sure, drawn = zip(*(each.amounts(program.process, stage) for each in program.channels), strict=True)
    return _logs(program, stage, sure), _logs(program, stage, drawn)


def _logs(program: Program, stage: int, amounts: Sequence[Floats]) -> Floats:
    """(amounts, channels): each channel's, in the money of this stage, times its aversion."""
    logs = np.zeros((len(amounts[0]), len(amounts)))
    with np.errstate(over="ignore"):
        for column, channel, amount in zip(logs.T, program.channels, amounts, strict=True):
            if aversion := channel.aversion_at(stage):
                np.clip(aversion * amount, -BOUNDLESS, BOUNDLESS, out=column)
    return logs


def _surprise(chance: Floats, logs: Floats) -> tuple[Floats, float]:
    """The chances of some events, weighted by their part in the two utilities; and the mean squared surprise."""
    flow = chance * np.exp(logs.clip(-_WIDEST, 600)).sum(axis=1)
    surprise = logs[:, 1] - logs[:, 0]
    surprise[np.abs(surprise) > 2 * _WIDEST] = 0  # after a factor of 0 or a vast penalty, no window would help
    flow /= flow.sum()
    return flow, float(flow @ surprise**2)
