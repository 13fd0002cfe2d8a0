"""What is known of each total without remembering it: its best mean, its usual spread, and what a cut leaves out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.channels import Channel, fold
from riskmdp.dp.backup import Backup
from riskmdp.dp.infinite.optimum import optimum
from riskmdp.dp.remainder import remainder, stages_that_count, stages_to_fade, typical_step
from riskmdp.evaluation.forward import WORK
from riskmdp.evaluation.rest import Rest
from riskmdp.evaluation.tails import ChainTotal
from riskmdp.measures import Total
from riskmdp.measures.losses import Ends, Minorant
from riskmdp.numerics.tolerances import SUM_ROUNDING
from riskmdp.policies import Chain
from riskmdp.reductions.blend import Blend
from riskmdp.solvers.bracket import Bracket


class Onward(NamedTuple):
    """The best Markov policy for a mean, from some stage on."""

    stage: int
    least: Floats  # by state at that stage, in the money of stage 0: no policy's mean is lower
    choices: Sequence[Offsets]  # by stage from there, then state. Without a horizon, the last holds for ever.

    def at(self, stage: int) -> Offsets:
        return self.choices[min(stage - self.stage, len(self.choices) - 1)]


@dataclass(frozen=True, eq=False)
class Outlook:
    blend: Blend
    bracket: Bracket
    _rests: dict[object, tuple[Channel, Rest]] = field(default_factory=dict)  # held, so that no id is reused
    _costs: dict[object, Floats] = field(default_factory=dict)

    def onward(self, mean: Channel, stage: int) -> Onward:
        process, horizon = self.blend.process, self.blend.horizon
        if horizon is None:
            best = optimum(process, mean, stage=stage)
            return Onward(stage, mean.discount**stage * best.lower, best.choices)
        least, choices = mean.terminal_at(horizon), []
        for least, best_choices in Backup(process, mean).backward(horizon, until=stage):  # noqa: B007
            self.bracket.carry_on()
            choices.append(best_choices)
        return Onward(stage, mean.discount**stage * least, choices[::-1])

    def rest(self, channel: Channel, policy: Onward) -> Rest:
        """What one of the blend's channels earns under that policy. It needs a horizon or a discount."""
        key = id(channel.drawn), channel.aversion, policy.stage, hash(tuple(each.tobytes() for each in policy.choices))
        if key not in self._rests:
            rest = Rest.of(self.blend.process, channel, policy.at, policy.stage, self.blend.horizon)
            self._rests[key] = channel, rest
        return self._rests[key][1]

    def total(self, axis: int, side: int) -> Channel:
        return self.blend.axes[axis].channel if side > 0 else self._turned[axis]

    def on_chain(self, chain: Chain, total: Channel) -> Total:
        return ChainTotal(self.blend.problem, chain, self.blend.axes[0].term, WORK / 10, total)

    def additive(self, weights: Floats, slopes: Sequence[float] = ()) -> list[tuple[float, Channel]]:
        """The rows' means and each axis's total, with the weights and slopes that are not 0."""
        parts = [(float(weights[row]), mean) for row, mean in self.blend.means]
        parts += [(slope, axis.channel) for slope, axis in zip(slopes, self.blend.axes, strict=False)]
        return [each for each in parts if each[0]]

    def onward_for(self, additive: Sequence[tuple[float, Channel]], stage: int) -> Onward:
        if stage == self.blend.horizon:
            ends = (weight * mean.discount**stage * mean.terminal for weight, mean in additive)
            return Onward(stage, sum(ends, np.zeros(self.blend.process.size)), [])
        weights, means = zip(*(additive or [(0.0, self.blend.axes[0].channel)]), strict=True)
        return self.onward(fold(means, weights), stage)

    def stage_costs(self, additive: Sequence[tuple[float, Channel]], stage: int) -> Floats:
        """By choice, what that weighted sum gains at this stage on average, in the money of stage 0."""
        process = self.blend.process
        costs = np.zeros(np.ptp(process.choices(stage)))
        for weight, mean in additive:
            if (key := (id(mean), process.layer(stage))) not in self._costs:
                now, (sure, drawn) = process.at(stage), mean.amounts(process, stage)
                self._costs[key] = sure + np.bincount(owners(now.law_start), now.probability * drawn)[now.law]
            with np.errstate(over="ignore", invalid="ignore"):
                costs += weight * mean.discount**stage * self._costs[key]
        return costs

    def slopes(self, weights: Floats, minorants: Sequence[Minorant], scales: Sequence[float]) -> list[float]:
        """By axis, how steeply the weighted losses rise across their kinks, over this distance. It is only a guide."""
        slopes = [0.0] * len(scales)
        for risk, minorant in zip(self.blend.risks, minorants, strict=True):
            middle = risk.side * minorant.kinks[0] if len(minorant.kinks) else self.usual[risk.axis][0]
            totals = middle + scales[risk.axis] * np.array([-1.0, 1.0])
            low, high = self.blend.loss(risk, minorant, Ends(totals, totals, totals)).tolist()
            slope = float(weights[risk.row]) * (high - low) / 2 / scales[risk.axis]
            slopes[risk.axis] += slope if math.isfinite(slope) else 0.0
        return slopes

    @cached_property
    def size(self) -> float:
        """About that of the objective, until a policy is known."""
        return max(abs(self.plain_bound) if self.plain_bound > -math.inf else 0.0, 1e3 * self.blend.floors[0])

    @cached_property
    def plain_bound(self) -> float:
        """On the objective, without any memory or limit: a loss counts by its slope, or else by its least value."""
        blend, slopes, least = self.blend, [0.0] * len(self.blend.axes), 0.0
        for risk in (each for each in blend.risks if each.row == 0):
            slopes[risk.axis] += risk.side * risk.loss.slope
            least += 0.0 if risk.loss.slope else blend.least_loss(risk)
        values = self.onward_for(self.additive(np.eye(len(blend.floors))[0], slopes), 0).least[blend.start > 0]
        with np.errstate(over="ignore", invalid="ignore"):
            bound = float(least + blend.start[blend.start > 0] @ (values - SUM_ROUNDING * np.abs(values)))
        return bound if bound < math.inf else -math.inf

    def by_mean(self, axis: int) -> bool:
        """Whether every loss of this total is convex and rising, so that what is still to come counts by its mean."""
        return all(risk.loss.slope and risk.side > 0 for risk in self.blend.risks if risk.axis == axis)

    @cached_property
    def _turned(self) -> list[Channel]:
        return [axis.channel.scaled(-1.0) for axis in self.blend.axes]

    @cached_property
    def neutral(self) -> list[Onward]:
        """By axis, the policy with the best mean. Its choices win ties, so that a policy is sensible throughout."""
        return [self.onward(axis.channel, 0) for axis in self.blend.axes]

    @cached_property
    def usual(self) -> list[tuple[float, float]]:
        """By axis: that policy's mean, and the scale on which the total varies. Neither bears on a bound."""
        found, start = [], self.blend.start
        for (channel, _, _), policy in zip(self.blend.axes, self.neutral, strict=True):
            mean, spread = float(start[start > 0] @ policy.least[start > 0]), 0.0
            if self.blend.horizon is not None or channel.discount < 1:
                with np.errstate(over="ignore", invalid="ignore"):
                    rest = self.rest(channel, policy)
                    spread = math.sqrt(start[start > 0] @ (rest.variance + (rest.mean - mean) ** 2)[start > 0])
            mean = mean if math.isfinite(mean) else 0.0
            found.append((mean, max(spread if spread < math.inf else abs(mean), typical_step(channel) / 4) or 1.0))
        return found

    def ends(self, axis: int, stage: int) -> Ends:
        """By state, what any policy can add to the total from this stage on."""
        channel, horizon, size = self.blend.axes[axis].channel, self.blend.horizon, self.blend.process.size
        least = self.onward(channel, stage).least
        if stage == horizon or self.by_mean(axis):
            return Ends(least, least, least)
        low, high = remainder(channel, stage, horizon)
        return Ends(np.full(size, low), np.clip(least, low, high), np.full(size, high))

    def cut(self, axes: Sequence[int], widths: Sequence[float]) -> int:
        """The stage from which the discount leaves these totals too little to be worth remembering at these widths."""
        blend, stages = self.blend, [1]
        last = max(stages_that_count(blend.axes[axis].channel, blend.horizon) for axis in axes)
        for axis, width in zip(axes, widths, strict=True):
            channel, scale = blend.axes[axis].channel, self.usual[axis][1]
            if channel.discount == 1:
                return last
            low, high = remainder(channel, 0, blend.horizon)
            share = width / (
                scale if self.by_mean(axis) else min(max(high - low, scale), 1e300)
            )  # a mean errs to second order
            share = min(share, 10 * (width / scale) ** 2) if blend.means else share
            stages.append(stages_to_fade(1.0, max(share, 1e-300), channel.discount))
        return min(max(stages), last)
