"""From the best choices on a grid to a policy that keeps a tally, and what that really earns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskmdp.evaluation.tallies import Course, TallyTotal, clipped_to
from riskmdp.kernels.scatter import likely_ends
from riskmdp.kernels.scratch import Scratch
from riskmdp.numerics.tolerances import NEGLIGIBLE_MASS
from riskmdp.policies.tallies import FAR, Lookup, Tallying
from riskmdp.policies.totals import signals_of
from riskmdp.solvers.oracles.totals.curves import Ranges
from riskmdp.solvers.oracles.totals.oracle import Candidate
from riskmdp.solvers.oracles.totals.outlook import Onward, Outlook
from riskmdp.solvers.oracles.totals.ruler import Ruler

_CLIPPED = 0.02  # square cells a stage: what windows may add to a tally's mean square error. Rounding adds 1 / 12.


@dataclass(frozen=True, eq=False)
class Steering:
    outlook: Outlook
    ruler: Ruler
    ranges: Sequence[Ranges]  # by stage
    first: int  # the cell that a run starts in
    bias: float
    tail: Onward

    def candidate(self, parts: int, rounds: bool) -> Candidate:
        """It counts in so many parts of a cell. If it `rounds` even so, whole cells do for finding its windows."""
        outlook, stages, width = self.outlook, len(self.ranges), self.ruler.width / parts
        course = self._with_windows(1 if rounds else parts, _CLIPPED * stages * rounds)
        if rounds:
            coarse, (course, lookup_at) = course.policy.lookups, self._counting(parts)
            spare = [parts // 2 * (stage > 0) for stage in range(stages)]
            lookups = [
                lookup_at(stage).within(parts * each.low - spare[stage], parts * each.high + spare[stage])
                for stage, each in enumerate(coarse)
            ]
            course = replace(course, policy=replace(course.policy, lookups=lookups))
        means = np.zeros(len(outlook.blend.floors))
        for row, mean in outlook.blend.means:
            means[row] += course.mean(mean)

        def total_of(axis: int, side: int) -> TallyTotal:
            return TallyTotal(course, outlook.total(axis, side), side * width * (axis == 0))

        return Candidate(means, total_of, lambda: course.uses[0], course.policy)

    def _with_windows(self, parts: int, clipped: float) -> Course:
        """With windows that runs all but never leave: they may add about `clipped` to the tally's mean square error."""
        (course, lookup_at), stages, stores = self._counting(parts), len(self.ranges), (Scratch(), Scratch())
        lookups = [(first := lookup_at(0)).within(first.low, first.high)]
        rows, negligible = course.first_rows(first), max(clipped, NEGLIGIBLE_MASS) / stages / course.process.size / 4
        for stage in range(1, stages):
            self.outlook.bracket.carry_on()
            rows = course.unclipped(stage - 1, lookups[-1], rows, stores)
            low, high = likely_ends(rows, negligible)
            likeliest = np.searchsorted(rows.start, place := rows.moments[0].argmax(), side="right") - 1
            usual, reached = rows.first[likeliest] + place - rows.start[likeliest], np.diff(rows.start) > 0
            lookups.append(lookup_at(stage).within(np.where(reached, low, usual), np.where(reached, high, usual)))
            rows = clipped_to(rows, (low, high), stores)
        return replace(course, policy=replace(course.policy, lookups=lookups))

    def _counting(self, parts: int) -> tuple[Course, Callable[[int], Lookup]]:
        """A course whose policy has no look-ups yet, and each stage's without its windows."""
        blend, process, meter = self.outlook.blend, self.outlook.blend.process, self.ruler.meter(self.bias, parts)
        signals = signals_of(blend.problem.model, process, meter.columns)
        firsts = np.full(process.size, self.first * parts)

        def lookup_at(stage: int) -> Lookup:
            start, until, choice = self.ranges[stage]
            action, sure = process.action[process.choices(stage)[0] + choice], meter.amounts(process, signals, stage)[0]
            until = np.where(until < FAR, until * parts + parts // 2, FAR)
            return Lookup(firsts, firsts, start, until, action, sure[choice])

        policy = Tallying(meter, [], [process.action[choice] for choice in self.tail.choices])
        rest = partial(self.outlook.rest, policy=self.tail)
        return Course(process, policy, signals, blend.start, blend.horizon, rest), lookup_at
