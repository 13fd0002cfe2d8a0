"""The grid's bound (see `grid`) on one axis with evenly spaced knots, where a fine pass is cheap."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.ladder import back_up_ladder
from riskmdp.model import Process
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import log_factors
from riskmdp.solvers.oracles.weights.axes import Groups
from riskmdp.solvers.oracles.weights.grid import ROUNDING, in_units
from riskmdp.solvers.oracles.weights.heads import Heads
from riskmdp.solvers.oracles.weights.regrets import Regrets

_SMALLEST = 1e-150  # of a state's unit: less may come from a subnormal number, whose rounding can raise it by half


@dataclass(frozen=True, eq=False)
class Ladder:
    """At one stage, lower bounds on the least regret at the weights (1, exp(bottom + rung × spacing))."""

    bottom: float
    spacing: float
    values: Floats  # (states, rungs), in units of exp(scale)
    scale: Floats  # (states,), −∞ where every value is 0. With one for all, a costly state would underflow the rest.

    @classmethod
    def of(
        cls, regrets: Regrets, groups: Groups, centre: Floats, reach: Floats, rungs: float, bracket: Bracket
    ) -> "Ladder | None":
        """That of stage 0; None if told to stop. A stage's spans its centre ± reach, in `rungs` on average."""
        process, spacing = regrets.program.process, 2 * float(reach.mean()) / rungs
        ladder = cls(0.0, spacing, np.zeros((process.size, 1)), np.full(process.size, -np.inf))
        for stage in reversed(range(regrets.truncation.stage)):
            if bracket.should_stop():
                return None
            choices, side = process.choices(stage), math.ceil(reach[stage] / spacing)
            outcomes = slice(process.outcome_start[choices[0]], process.outcome_start[choices[-1]])
            own, factors = (
                groups.regrets(regrets.of_choices(stage)),
                groups.weights(log_factors(groups.channels, stage, outcomes)),
            )
            ladder = ladder._before(process, choices, own, factors, centre[stage] - side * spacing, 2 * side + 1)
        return ladder

    def bound(self, heads: Heads, groups: Groups, logs: Floats) -> float:
        """The log of a bound on any policy's regret at these log weights, by channel: one more step back."""
        one, factors = np.arange(2), groups.weights(heads.first.logs) + groups.shares(logs)
        draw = Process(1, one, np.zeros(1, np.int32), one * len(heads.entry), heads.first.state, heads.entry)
        least = self._before(draw, one, np.full((1, 2), -np.inf), factors, 0.0, 1).scale[0]
        return float(least) - ROUNDING * (heads.truncation.stage + 1)

    def _before(
        self, process: Process, choices: Offsets, regrets: Floats, factors: Floats, bottom: float, rungs: int
    ) -> "Ladder":
        """The ladder one step back, from log regrets by choice and log factors by outcome."""
        regrets, values = regrets + np.array([0, bottom]), np.empty((process.size, rungs))
        start, own = process.outcome_start[choices[0] : choices[-1] + 1], choices - choices[0]
        carried = factors[:, 0] + self.scale[process.next_state[start[0] : start[-1]]]
        largest = np.maximum(np.maximum(*regrets.T), np.maximum.reduceat(carried, start[:-1] - start[0]))
        scale = np.minimum.reduceat(largest, own[:-1])  # near the value, which is the least over choices
        scale[np.abs(scale) > 1e100] = 0  # any unit is right
        unit = np.repeat(scale, np.diff(own))
        regret, factor = in_units(regrets - unit[:, None], 0), in_units(carried - np.repeat(unit, np.diff(start)), 0)
        shift = factors[:, 1] - factors[:, 0] + (bottom - self.bottom)
        rows = choices, process.outcome_start, process.next_state, process.probability
        kernel = partial(back_up_ladder, *rows, regret, factor, shift, self.spacing, self.values, values)
        spread(kernel, 0, process.size, len(factors) * (10 + rungs / 4))
        values[values < _SMALLEST] = 0
        size = values[:, -1].copy()
        values /= np.where(size, size, 1)[:, None]
        with np.errstate(divide="ignore"):
            return Ladder(bottom, self.spacing, values, scale + np.log(size))
