"""A recursion by stage and state, over a finite horizon or a discounted one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.dp.remainder import stages_that_count
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.nested import tail_means
from riskmdp.model import Process
from riskmdp.policies import Rule
from riskmdp.solvers.bracket import Bracket

Step = Callable[[int, Floats], tuple[Floats, Offsets]]
"""From a stage and the next one's values, to this one's values and choices."""


@dataclass(frozen=True, eq=False)
class Table:
    """Values are in the money of their own stage. The last entry of each list holds from then on."""

    values: Sequence[Floats]  # no policy does better
    choices: Sequence[Offsets]
    error: float = 0.0  # the choices earn within this of the values

    def value(self, stage: int) -> Floats:
        return self.values[min(stage, len(self.values) - 1)]

    def choice(self, stage: int) -> Offsets:
        return self.choices[min(stage, len(self.choices) - 1)]

    def choices_from(self, stage: int) -> Sequence[Offsets]:
        return self.choices[min(stage, len(self.choices) - 1) :]

    def rules(self, process: Process, head: Sequence[Offsets] = ()) -> list[Rule]:
        """The policy that takes the choices of `head`, and then these."""
        endless = len(self.values) == len(self.choices)
        rest = self.choices_from(len(head)) if endless else self.choices[len(head) :]
        return [Rule.taking(process, choice) for choice in (*head, *rest)]


def tabulate(step: Step, process: Process, total: Channel, horizon: int | None, bracket: Bracket) -> Table:
    """`step` must rise with the next values, and pass on the discount times any constant added to them.

    Without a horizon it is repeated until MacQueen's two bounds on its fixed point meet.
    """
    choices, error = [], 0.0
    if horizon is None:
        following, reach = np.zeros(process.size), total.discount / (1 - total.discount)
        for _ in range(stages_that_count(total, None)):
            bracket.carry_on()
            current, best = step(process.settled, following)
            change, following = current - following, current
            if (error := reach * float(np.ptp(change))) <= 1e-13 * np.abs(current).max():
                break
        values, choices = [following + reach * change.min()], [best]
    else:
        values = [total.terminal_at(horizon)]
    for stage in reversed(range(process.settled if horizon is None else horizon)):
        bracket.carry_on()
        current, best = step(stage, values[-1])
        values.append(current)
        choices.append(best)
    return Table(values[::-1], choices[::-1], error)


def optimum(process: Process, channel: Channel, horizon: int | None, bracket: Bracket) -> Table:
    """The best policy for a channel: a mean, unless the horizon is finite."""
    recursion = Backup(process, channel)
    return tabulate(lambda stage, values: recursion.improve(stage, values)[:2], process, channel, horizon, bracket)


def nested_values(process: Process, total: Channel, tail: float, stage: int, following: Floats) -> Floats:
    """By choice of the stage: the CVaR of the step plus what follows. A tail of 0 gives the worst case."""
    first, last = process.choices(stage)[[0, -1]]
    start = process.outcome_start[first : last + 1]
    rows = slice(start[0], start[-1])
    worth = total.step[rows] + total.discount * following[process.next_state[rows]]
    if not tail:
        return np.maximum.reduceat(worth, start[:-1] - start[0])
    return tail_means(start - start[0], worth, process.probability[rows], tail)


def nested_optimum(process: Process, total: Channel, tail: float, horizon: int | None, bracket: Bracket) -> Table:
    """The best policy when `nested_values` is applied at every stage."""

    def step(stage: int, following: Floats) -> tuple[Floats, Offsets]:
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        worth = nested_values(process, total, tail, stage, following)
        select_least(process.choices(stage), worth, 0, process.size, values, best)
        return values, best

    return tabulate(step, process, total, horizon, bracket)


def followed(process: Process, mean: Channel, policy: Table, horizon: int | None, bracket: Bracket) -> Table:
    """What another table's choices earn of this mean."""
    recursion = Backup(process, mean)

    def step(stage: int, following: Floats) -> tuple[Floats, Offsets]:
        choice = policy.choice(stage)
        return recursion.action_values(stage, following)[choice - process.choices(stage)[0]], choice

    return tabulate(step, process, mean, horizon, bracket)
