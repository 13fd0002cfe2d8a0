"""A problem with one CVaR or VaR and any number of means, as the budget method sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, fold
from riskmdp.criteria import Term
from riskmdp.dp.remainder import remainder, stages_that_count
from riskmdp.evaluation.tails import turned_total
from riskmdp.measures import VaR
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.tail.lattice import Lattice, Rounding
from riskmdp.solvers.tail.scope import tail_term
from riskmdp.solvers.tail.table import Table, followed, nested_optimum, optimum

_SMOOTH_CUT = 128  # in widths: where a CVaR takes the future's mean for the future, the error is of second order


class Rest(NamedTuple):
    """What a policy may follow once the discount has made its budget negligible."""

    table: Table
    earned: Sequence[Table]  # by mean


@dataclass(frozen=True, eq=False)
class Question:
    """Everything is turned so that less is better."""

    problem: Problem
    place: int  # of the tail measure among the objective and the constraints; the means fill the other places
    term: Term
    total: Channel
    means: Sequence[Channel]
    neutral: Table  # the best mean of the total
    least: Sequence[Table]  # the best of each mean
    tails: Sequence[Rest]  # those that suit the means
    safest: Rest | None  # the best worst case of the total, for a lattice that is rounded up

    @classmethod
    def of(cls, problem: Problem, bracket: Bracket) -> "Question":
        (place, term), process, horizon = tail_term(problem), problem.reduction.process, problem.stages
        goals = [problem.reduction.goal(*each) for index, each in enumerate(problem.criteria) if index != place]
        means = [fold(goal.channels, [part.weight for part in goal.parts]) for goal in goals]
        total = turned_total(problem, term)
        neutral, *least = (optimum(process, each, horizon, bracket) for each in (total, *means))
        tails = list(least) or [neutral]
        if len(limited := means[place > 0 :]) > 1:
            tails.append(optimum(process, fold(limited, [1.0] * len(limited)), horizon, bracket))

        def rest(table: Table) -> Rest:
            return Rest(table, [followed(process, mean, table, horizon, bracket) for mean in means])

        safest = None
        if total.discount < 1 and (place or (isinstance(term.measure, VaR) and not means)):
            safest = rest(nested_optimum(process, total, 0.0, horizon, bracket))
        return cls(problem, place, term, total, means, neutral, least, [*map(rest, tails)], safest)

    @property
    def is_var(self) -> bool:
        return isinstance(self.term.measure, VaR)

    @cached_property
    def limits(self) -> list[float]:
        return [each.sign * each.limit for each in self.problem.constraints]

    @cached_property
    def floors(self) -> list[float]:
        return [self.problem.reduction.floor(criterion) for criterion, _ in self.problem.criteria]

    @cached_property
    def extent(self) -> float:
        """A span that holds every total."""
        low, high = remainder(self.total, 0, self.problem.stages)
        return max(high - low, 1e-3 * max(abs(low), abs(high))) or 1.0

    def lattice(self, width: float, rounding: Rounding, whole: bool = False) -> Lattice:
        """Unless `whole`, it ends where the discount has left little against the width, or a like share of a mean.

        Rounded down, no policy's tail measure is lower in truth than on the lattice; rounded up, none is higher.
        """
        horizon, total = self.problem.stages, self.total
        stages = stages_that_count(total, horizon)
        if not whole:
            share = width / self.extent * (1 if rounding == "up" or self.is_var else _SMOOTH_CUT)
            stages = min(max(self._head(each, share) for each in (total, *self.means)), stages)
        future = total.discount**stages * self.neutral.value(stages)  # by Jensen's inequality, a bound for CVaR
        if stages != horizon and rounding == "up" and self.safest:
            future = total.discount**stages * self.safest.table.value(stages)
        elif stages != horizon and (rounding == "up" or (rounding == "down" and self.is_var)):
            future = np.full(len(future), remainder(total, stages, horizon)[rounding == "up"])
        return Lattice(self.problem.reduction.process, total, stages, future, width, rounding)

    def rests(self, lattice: Lattice) -> Sequence[Rest]:
        """Those that may follow the lattice's last stage."""
        return [self.safest] if lattice.rounding == "up" and self.safest else self.tails

    def futures(self, lattice: Lattice) -> Floats:
        """(tails, means, states): what follows the lattice's last stage. Rounding down, the best of each mean."""
        stage, hopeful = lattice.stages, lattice.rounding == "down"
        futures = [
            [
                mean.discount**stage * (table.value(stage) + (0 if hopeful else table.error))
                for mean, table in zip(self.means, tables, strict=True)
            ]
            for tables in ([self.least] if hopeful else [rest.earned for rest in self.rests(lattice)])
        ]
        return np.reshape(futures, (len(futures), len(self.means), lattice.process.size))

    def _head(self, channel: Channel, share: float) -> int:
        if channel.discount in (0, 1):
            return stages_that_count(channel, self.problem.stages) if channel.discount else 1
        return max(int(np.log(min(share, 1)) / np.log(channel.discount)) + 1, 1)
