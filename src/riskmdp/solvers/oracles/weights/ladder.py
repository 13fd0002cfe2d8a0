"""The oracle for two channels: one pass on a ladder of prices gives a bound, and a policy for each first price.

With two running weights, the least weighted regret is the first weight times a function of their ratio, which is
concave, rising and 0 or more. So a chord between two rungs lies below it, stage by stage, as on the `grid`. The
policy keeps the logarithm of that ratio as its tally, and takes the choice that was least at that rung.

A state's *window* is the rungs that it is given. That decides how tight the bound is, never whether it holds.
The ratio of two running weights can drift far. But times the ratio of the utilities still to come, it is the rate
of exchange between the two criteria, and along a good policy that moves only by surprises. So the windows follow
a Markov policy's values, and are as wide as its surprises so far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from riskmdp.arrays import Floats, Indices, members, owners
from riskmdp.criteria.program import Program
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.ladder import LadderStep, Rungs, back_up_ladder
from riskmdp.model.process import Stage
from riskmdp.numerics.tolerances import BOUNDLESS, REGRET_ROUNDING
from riskmdp.policies.tallies import Tallying
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.branches import lookup_of, meter_of, scored
from riskmdp.solvers.oracles.weights.guesses import values_of
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian, Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets

_WIDEST = 120.0  # from a window's centre to its end, in the logarithm of the price
_LEEWAY = 1.5
_FARTHEST = 2**50  # rungs from 0
_MOST_RUNGS, _MOST_VALUES = 2000, 3e7  # of a state, and of a stage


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
            now, (sure, drawn), state = program.process.at(stage), _step_logs(program, stage), np.flatnonzero(mass)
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


def _step_logs(program: Program, stage: int) -> tuple[Floats, Floats]:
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


@dataclass(frozen=True, eq=False)
class Ladder:
    regrets: Regrets
    first: Rungs  # of stage 0, where all states have one window
    policy: Tallying | None  # whose first look-up still has that whole window
    tail: int
    bracket: Bracket
    tried: dict[int, Scored] = field(default_factory=dict)  # by first rung

    @classmethod
    def of(cls, regrets: Regrets, windows: Windows, rungs: float, bracket: Bracket, tail: int | None) -> "Ladder":
        """Windows have `rungs` on average. Without a `tail` to follow, it keeps no policy."""
        program, stages, process, lookups = regrets.program, regrets.truncation.stage, regrets.program.process, []
        reach, margin = windows.reach(rungs), min(3 * _blur(stages), rungs / 8)
        spacing = float(reach[:-1].mean()) / (rungs / 2 - margin)
        reach, meter, zeros = reach + margin * spacing, meter_of(program, stages, spacing), np.zeros((process.size, 1))
        ladder = Rungs(spacing, np.zeros(process.size, np.int64), np.full(process.size, -np.inf), zeros)
        for stage in reversed(range(stages)):
            bracket.carry_on()
            now, step = process.at(stage), LadderStep(regrets.of_choices(stage), *_step_logs(program, stage))
            if _visits(now, apart=True) < _visits(now, apart=False) / 1.5:  # that reads two chords for one
                drawing, now = _halves(now)
                nothing, centres = np.zeros((len(drawing.law), 2)), windows.of_laws(stage)
                ladder, _ = _before(
                    ladder, drawing, LadderStep(nothing - np.inf, nothing, step.drawn), centres, reach[stage + 1]
                )
                step = step._replace(drawn=nothing)
            ladder, chosen = _before(ladder, now, step, windows.of_states(stage), reach[stage])
            if tail is not None:
                sure = meter.amounts(process, program.channels, stage)[0]
                lookups.append(lookup_of(ladder.bottom, chosen, process.action[now.first :], sure))
        return cls(regrets, ladder, None if tail is None else Tallying(meter, lookups[::-1]), tail or 0, bracket)

    @property
    def reach(self) -> float:
        """Of the first window."""
        return int(self.first.values.shape[1]) // 2 * self.first.spacing

    def bound(self, logs: Floats) -> tuple[None, float]:
        """As an oracle without policies. The draw of the first state is one more step back, at these weights."""
        start, one = self.regrets.program.channels[0].start, np.arange(2)
        state = np.flatnonzero(start).astype(np.int32)
        draw = Stage(0, one, np.zeros(1, np.int32), one * len(state), state, start[state])
        step = LadderStep(np.full((1, 2), -np.inf), logs[None].clip(-1e200), np.zeros((len(state), 2)))
        least = _before(self.first, draw, step, np.zeros(1), 0.0)[0].scale[0]
        return None, float(least) - 2 * REGRET_ROUNDING * (self.regrets.truncation.stage + 1)

    def __call__(self, logs: Floats) -> tuple[Scored | None, float]:
        """Evaluating a policy is dear, so it tries only some first rungs, and steps out from those that it has."""
        if self.policy is None or not np.isfinite(logs).all():
            return self.bound(logs)
        stride, bottom = _blur(len(self.policy.lookups)), int(self.first.bottom[0])
        wanted = (logs[1] - logs[0]) / self.first.spacing
        if self.tried:
            low, high, origin = min(self.tried), max(self.tried), next(iter(self.tried))
            step = max(high - low, stride)
            wanted = origin + stride * round((min(max(wanted, low - step), high + step) - origin) / stride)
        rung = min(max(round(wanted), bottom), bottom + self.first.values.shape[1] - 1)
        if rung not in self.tried:
            start, (first, *later) = np.full_like(self.first.bottom, rung), self.policy.lookups
            branch = replace(self.policy, lookups=[first.within(start, start), *later])
            self.tried[rung] = scored(branch, self.regrets, self.tail, self.bracket)
        return self.tried[rung], self.bound(logs)[1]


def visits_of_a_rung(regrets: Regrets) -> int:
    """What each rung of a window adds to a pass."""
    process, stages = regrets.program.process, range(regrets.truncation.stage)
    blocks = {process.block(stage): stage for stage in stages}
    visits = {block: min(_visits(process.at(t), apart=each) for each in (False, True)) for block, t in blocks.items()}
    return sum(visits[process.block(stage)] for stage in stages)


def most_rungs(regrets: Regrets) -> float:
    return min(_MOST_RUNGS, _MOST_VALUES / regrets.program.process.size)


def _blur(stages: int) -> int:
    """About how many rungs the roundings of a tally add up to. First rungs that are closer would gain little."""
    return math.ceil(math.sqrt(stages / 12))


def _visits(now: Stage, *, apart: bool) -> int:
    """Of one rung, in a step back over the laws and then the choices, or over both at once."""
    return len(now.law) + (len(now.next_state) + len(now.law) if apart else int(np.diff(now.law_start)[now.law].sum()))


def _halves(now: Stage) -> tuple[Stage, Stage]:
    """With the laws as states: a stage in which each draws its outcome, and one before it that leads to them."""
    start = np.arange(len(now.law_start))
    law = start[:-1].astype(np.int32)
    return now._replace(choice_start=start, law=law), now._replace(
        law_start=start, next_state=law, probability=np.ones(len(law))
    )


def _before(following: Rungs, now: Stage, step: LadderStep, centres: Floats, reach: float) -> tuple[Rungs, Indices]:
    """The ladder one step back, on windows that reach this far from their centres; and the choice at each rung."""
    side, size = math.ceil(reach / following.spacing), len(centres)
    rung = np.rint(np.clip(np.nan_to_num(centres / following.spacing), -_FARTHEST, _FARTHEST)).astype(np.int64)
    bottom, chosen = rung - side, np.empty((size, 2 * side + 1), np.int32)
    found = Rungs(following.spacing, bottom, np.empty(size), np.empty(chosen.shape))
    work = (len(now.law) + len(now.next_state)) * (10 + side / 2)
    spread(partial(back_up_ladder, now, step, following, found, chosen), 0, size, work)
    return found, chosen
