"""The oracle for two channels: one pass on a ladder of prices gives a bound, and a policy for each first price.

With two running weights, the least weighted regret is the first weight times a function of their ratio, which is
concave, rising and 0 or more. So a chord between two rungs lies below it, stage by stage, as on the `grid`. The
policy keeps the logarithm of that ratio as its tally, and takes the choice that was least at that rung.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, Indices
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.ladder import LadderStep, Rungs, back_up_ladder
from riskmdp.model.process import Stage
from riskmdp.numerics.tolerances import REGRET_ROUNDING
from riskmdp.policies.tallies import Tallying
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.branches import lookup_of, meter_of, scored
from riskmdp.solvers.oracles.weights.lagrangian import Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets
from riskmdp.solvers.oracles.weights.windows import Windows, nearest_rungs, step_logs

_MOST_RUNGS, _MOST_VALUES = 2000, 3e7  # of a state, and of a stage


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
            now, step = process.at(stage), LadderStep(regrets.of_choices(stage), *step_logs(program, stage))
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
    bottom, chosen = nearest_rungs(centres, following.spacing) - side, np.empty((size, 2 * side + 1), np.int32)
    found = Rungs(following.spacing, bottom, np.empty(size), np.empty(chosen.shape))
    work = (len(now.law) + len(now.next_state)) * (10 + side / 2)
    spread(partial(back_up_ladder, now, step, following, found, chosen), 0, size, work)
    return found, chosen
